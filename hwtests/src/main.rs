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
mod released;
mod remote;
mod scenarios;
mod shell;
mod soak;
mod suite;
mod testbed;
mod traffic;

use anyhow::Result;
use clap::Parser;

use crate::lab::Lab;
use crate::testbed::Backend;

#[derive(Parser)]
enum Options {
    /// Run the scenarios
    Test(suite::Suite),
    /// Run one program for the ssh back end
    Agent,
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
        Options::Test(suite) => suite.run(),
        Options::Agent => remote::agent(),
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
