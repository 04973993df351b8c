//! srp and its peers, measured on the same topologies in the same run.

mod contender;
mod healing;
mod mobility;
mod quiet;
mod report;
mod speed;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use serde::{Deserialize, Serialize};

use self::contender::Contender::{self, *};
use crate::lab::Lab;
use crate::testbed::Backend::{self, *};

#[derive(Subcommand)]
pub enum Bench {
    /// Take measurements, and print each as a line of JSON
    Measure {
        backend: Backend,
        /// Run only the trials whose name contains one of these
        names: Vec<String>,
        /// Measure only these
        #[arg(long, value_delimiter = ',')]
        only: Vec<Contender>,
    },
    /// Sum up files of such lines as a table, and as JSON and a chart in a folder
    Report { folder: PathBuf, samples: Vec<PathBuf> },
}

/// One figure from one run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Figure {
    /// Ends in the unit.
    pub measure: String,
    pub value: f64,
    /// The run gave up waiting, so the true value is higher.
    #[serde(default)]
    pub at_least: bool,
}

impl Figure {
    fn new(measure: impl Into<String>, value: f64) -> Self {
        Self { measure: measure.into(), value, at_least: false }
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Sample {
    backend: String,
    contender: String,
    #[serde(flatten)]
    figure: Figure,
}

/// One run's setting.
pub struct Round {
    pub lab: Lab,
    pub contender: Contender,
    /// The same for every contender.
    pub seed: u64,
}

struct Trial {
    name: &'static str,
    nodes: usize,
    /// Who runs it where, and how often.
    entries: &'static [(Backend, &'static [Contender], u64)],
    run: fn(&mut Round) -> Result<Vec<Figure>>,
}

const WIRED: &[Contender] = &[Srp, Babeld, Babeld1s];
const ALL: &[Contender] = &[Srp, Babeld, Babeld1s, BatmanAdv, Mesh11s];
const ON_BOTH: &[(Backend, &[Contender], u64)] = &[(Namespaces, WIRED, 3), (Hwsim, ALL, 3)];
const SRP_ALONE: &[(Backend, &[Contender], u64)] = &[(Namespaces, &[Srp], 5)];

const TRIALS: &[Trial] = &[
    Trial { name: "start", nodes: 5, entries: ON_BOTH, run: speed::start },
    Trial {
        name: "first_ping",
        nodes: 5,
        entries: &[(Namespaces, &[Srp], 9)],
        run: speed::first_ping,
    },
    Trial {
        name: "silent_link",
        nodes: 7,
        entries: &[
            (Namespaces, &[Srp], 9),
            (Namespaces, &[Babeld, Babeld1s], 3),
            (Hwsim, &[Srp, Mesh11s], 7),
            (Hwsim, &[Babeld, Babeld1s, BatmanAdv], 3),
        ],
        run: healing::silent_link,
    },
    Trial {
        name: "dropping_relay",
        nodes: 7,
        entries: &[
            (Namespaces, &[Srp], 9),
            (Namespaces, &[Babeld, Babeld1s], 3),
            (Hwsim, &[Srp], 3),
        ],
        run: healing::dropping_relay,
    },
    Trial {
        name: "half_dropping_relay",
        nodes: 7,
        entries: &[(Namespaces, &[Srp], 9)],
        run: healing::half_dropping_relay,
    },
    Trial { name: "gateway", nodes: 5, entries: SRP_ALONE, run: healing::gateway },
    Trial { name: "revocation", nodes: 49, entries: SRP_ALONE, run: healing::revocation },
    Trial {
        name: "host_faults",
        nodes: 3,
        entries: &[(Namespaces, &[Srp], 3), (Hwsim, &[Srp], 1)],
        run: healing::host_faults,
    },
    Trial { name: "upkeep", nodes: 7, entries: &[(Namespaces, &[Srp], 1)], run: quiet::upkeep },
    Trial {
        name: "mobility",
        nodes: mobility::NODES,
        entries: &[(Namespaces, WIRED, 2), (Hwsim, ALL, 2)],
        run: mobility::delivery,
    },
    Trial {
        name: "idle_49",
        nodes: 49,
        entries: &[(Namespaces, &[Srp, Babeld], 1)],
        run: quiet::grid_of_49,
    },
    Trial {
        name: "idle_196",
        nodes: 196,
        entries: &[(Namespaces, &[Srp, Babeld], 1)],
        run: quiet::grid_of_196,
    },
    Trial {
        name: "cell_50",
        nodes: 50,
        entries: &[(Namespaces, &[Srp, Babeld], 1)],
        run: quiet::cell_of_50,
    },
    Trial {
        name: "throughput",
        nodes: 205,
        entries: &[(Namespaces, &[Srp], 1)],
        run: speed::throughput,
    },
];

impl Bench {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Measure { backend, names, only } => measure(backend, &names, &only),
            Self::Report { folder, samples } => report::write(&folder, &samples),
        }
    }
}

fn measure(backend: Backend, names: &[String], only: &[Contender]) -> Result<()> {
    let mut failures = 0;
    for trial in TRIALS
        .iter()
        .filter(|it| names.is_empty() || names.iter().any(|name| it.name.contains(name)))
    {
        for (_, contenders, rounds) in trial.entries.iter().filter(|entry| entry.0 == backend) {
            let chosen: Vec<_> =
                contenders.iter().filter(|it| only.is_empty() || only.contains(it)).collect();
            for (seed, contender) in
                (1..=*rounds).flat_map(|seed| chosen.iter().map(move |it| (seed, **it)))
            {
                let mut lab = Lab::new(backend, trial.nodes)?;
                lab.log_level = "info";
                let outcome = (trial.run)(&mut Round { lab, contender, seed });
                match outcome.with_context(|| format!("{} for {}", trial.name, contender.name())) {
                    Ok(figures) => {
                        for figure in figures {
                            let (backend, contender) = (backend.name(), contender.name().into());
                            println!(
                                "{}",
                                serde_json::json!(Sample { backend, contender, figure })
                            );
                        }
                    }
                    Err(error) => {
                        failures += 1;
                        eprintln!("FAILED {error:#}");
                    }
                }
            }
        }
    }
    ensure!(failures == 0, "{failures} rounds failed");
    Ok(())
}

/// Lets a measurement run. Tests never do this.
fn pass(seconds: f64) {
    std::thread::sleep(std::time::Duration::from_secs_f64(seconds.max(0.0)));
}
