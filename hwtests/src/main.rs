//! Scenarios that run the real `srpd` and `srpctl`, and judge them by real traffic and the
//! kernel's own tables. `hwtests/run` builds and starts this.

mod judge;
mod lab;
mod scenarios;
mod shell;
mod testbed;
mod traffic;

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Parser;

use crate::lab::Lab;
use crate::scenarios::Scenario;
use crate::testbed::Backend;

#[derive(Parser)]
enum Options {
    /// Run the scenarios
    Test {
        backend: Backend,
        /// Run only those whose name contains one of these
        names: Vec<String>,
    },
    /// Send or check traffic on a node
    #[command(subcommand)]
    Traffic(traffic::Traffic),
}

fn main() -> Result<()> {
    match Options::parse() {
        Options::Test { backend, names } => test(backend, &names),
        Options::Traffic(traffic) => traffic.run(),
    }
}

fn test(backend: Backend, names: &[String]) -> Result<()> {
    let named =
        |scenario: &Scenario| names.is_empty() || names.iter().any(|it| scenario.name.contains(it));
    let chosen: Vec<_> =
        scenarios::all().filter(|it| it.backends.contains(&backend) && named(it)).collect();
    ensure!(!chosen.is_empty(), "no scenario for {backend:?} matches {names:?}");
    let (total, queue, passed) =
        (chosen.len(), Mutex::new(chosen.into_iter()), AtomicUsize::new(0));
    // Scenarios mostly wait, but there is only one hwsim module.
    let workers = if backend == Backend::Hwsim { 1 } else { 4 };
    std::thread::scope(|scope| {
        for _ in 0..workers {
            scope.spawn(|| {
                while let Some(scenario) = queue.lock().ok().and_then(|mut queue| queue.next()) {
                    passed.fetch_add(usize::from(attempt(backend, scenario)), Ordering::Relaxed);
                }
            });
        }
    });
    let passed = passed.into_inner();
    println!("{backend:?}: {passed} passed, {} failed", total - passed);
    ensure!(passed == total, "some scenarios failed");
    Ok(())
}

fn attempt(backend: Backend, scenario: &Scenario) -> bool {
    let began = Instant::now();
    let outcome = Lab::new(backend, scenario.nodes).map_err(|error| format!("{error:#}")).and_then(
        |mut lab| {
            let outcome = (scenario.run)(&mut lab).and_then(|()| lab.finish());
            outcome.map_err(|error| format!("{error:#}\n{}", lab.logs()))
        },
    );
    let (name, took) = (scenario.name, began.elapsed());
    match &outcome {
        Ok(()) => println!("ok     {name} ({took:.1?})"),
        Err(report) => println!("FAILED {name} ({took:.1?})\n{report}"),
    }
    outcome.is_ok()
}
