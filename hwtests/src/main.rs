//! Scenarios that run the real `srpd` and `srpctl`, and judge them by real traffic and the
//! kernel's own tables. `hwtests/run` builds and starts this.

mod bench;
mod dice;
mod faults;
mod forge;
mod judge;
mod lab;
mod pings;
mod process;
mod scenarios;
mod shell;
mod soak;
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
    /// Measure srp and its peers
    #[command(subcommand)]
    Bench(bench::Bench),
    /// Run many daemons under random cuts, restarts and traffic
    Soak(soak::Soak),
    /// Send forged frames on a node
    #[command(subcommand)]
    Forge(forge::Forge),
    /// Send or check traffic on a node
    #[command(subcommand)]
    Traffic(traffic::Traffic),
}

fn main() -> Result<()> {
    match Options::parse() {
        Options::Test { backend, names } => test(backend, &names),
        Options::Soak(soak) => {
            let mut lab = Lab::new(Backend::Namespaces, soak.nodes.into())?;
            let summary = soak.run(&mut lab).inspect_err(|_| eprintln!("{}", lab.logs()))?;
            lab.finish().map(|()| println!("passed: {summary}"))
        }
        Options::Bench(bench) => bench.run(),
        Options::Forge(forge) => forge.run(),
        Options::Traffic(traffic) => traffic.run(),
    }
}

fn test(backend: Backend, names: &[String]) -> Result<()> {
    let named =
        |scenario: &Scenario| names.is_empty() || names.iter().any(|it| scenario.name.contains(it));
    let chosen: Vec<_> =
        scenarios::all().filter(|it| it.venue.backends.contains(&backend) && named(it)).collect();
    ensure!(!chosen.is_empty(), "no scenario for {backend:?} matches {names:?}");
    let (total, passed) = (chosen.len(), AtomicUsize::new(0));
    // Most scenarios mostly wait, but there is only one hwsim module.
    let (alone, together): (Vec<_>, Vec<_>) =
        chosen.into_iter().partition(|it| it.venue.alone || backend != Backend::Namespaces);
    for (scenarios, workers) in [(together, 4), (alone, 1)] {
        let queue = Mutex::new(scenarios.into_iter());
        let work = || {
            while let Some(scenario) = queue.lock().ok().and_then(|mut queue| queue.next()) {
                passed.fetch_add(usize::from(attempt(backend, scenario)), Ordering::Relaxed);
            }
        };
        std::thread::scope(|scope| (0..workers).for_each(|_| drop(scope.spawn(work))));
    }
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
