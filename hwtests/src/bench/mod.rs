//! Benchmarks that measure srp and other routing protocols on the same topologies, in the same run.
//!
//! A *trial* is one experiment, and a *contender* is a routing protocol with its settings. A
//! *round* is one run of a trial, for one contender and one seed. Each round yields *figures*,
//! which are printed as JSON *samples* for `report` to summarise.

mod cipher;
mod contender;
mod groups;
mod healing;
mod hidden;
mod leipzig;
mod measure;
mod mobility;
mod new_pairs;
mod quiet;
mod report;
mod ring;
mod roster;
mod sharing;
mod speed;
mod strain;

use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use serde::{Deserialize, Serialize};

use self::contender::Contender;
use self::contender::Contender::*;
use crate::lab::Lab;
use crate::testbed::Backend::*;
use crate::testbed::{Backend, LossyLink, Radios};

#[derive(Subcommand)]
pub(crate) enum Bench {
    /// Take measurements, and print each as a line of JSON
    Measure(measure::Measure),
    /// Sum up files of such lines as a table, and as JSON and a chart in a folder
    Report { folder: PathBuf, samples: Vec<PathBuf> },
}

/// One measured value from one round.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Figure {
    /// The name of the quantity, ending in its unit. The report groups samples by this text.
    pub measure: String,
    pub value: f64,
    /// The round timed out, so `value` is only a lower bound.
    #[serde(default)]
    pub at_least: bool,
}

impl Figure {
    fn new(measure: impl Into<String>, value: f64) -> Self {
        Self { measure: measure.into(), value, at_least: false }
    }
}

/// A figure and the round that produced it. Each is one line of `measure`'s output.
#[derive(Debug, Serialize, Deserialize)]
struct Sample {
    #[serde(default)]
    trial: String,
    #[serde(default)]
    seed: u64,
    backend: String,
    contender: String,
    #[serde(flatten)]
    figure: Figure,
}

/// The network and the parameters for one run of a trial.
struct Round {
    pub lab: Lab,
    pub contender: Contender,
    /// Determines the random choices of the trial. Every contender gets the same seeds, and so the
    /// same pairs, movement and fault times.
    pub seed: u64,
    /// Whether to report control airtime for each kind of frame, as well as the total.
    pub breakdown: bool,
}

/// The medium that connects a trial's nodes.
#[derive(Clone, Copy)]
enum Medium {
    /// The chosen back end with its default settings, as the scenarios use it.
    Usual,
    /// The simulated shared 802.11 channel, with these radio settings.
    Air(Radios),
    /// Network namespaces joined by the links that this function returns, each with its own loss
    /// rate.
    Lossy(fn() -> Result<Vec<LossyLink>>),
}

/// One experiment. The comment on its `run` function states the method.
struct Trial {
    name: &'static str,
    nodes: usize,
    medium: Medium,
    /// For each back end, the contenders to measure and the number of rounds for each. The rounds
    /// use the seeds 1, 2, 3 and so on.
    entries: &'static [(Backend, &'static [Contender], u64)],
    run: fn(&mut Round) -> Result<Vec<Figure>>,
}

/// The contenders that are measured on veth links as well as on radios.
const WIRED: &[Contender] = &[Srp, Babeld, Babeld1s];
const ALL: &[Contender] = &[Srp, Babeld, Babeld1s, BatmanAdv, Mesh11s];
/// Three rounds for each contender, on network namespaces and on hwsim radios.
const ON_BOTH: &[(Backend, &[Contender], u64)] = &[(Namespaces, WIRED, 3), (Hwsim, ALL, 3)];
/// Three rounds each for srp and babeld, on the simulated shared channel.
const ON_AIR: &[(Backend, &[Contender], u64)] = &[(Channel, &[Srp, Babeld], 3)];
const SRP_ALONE: &[(Backend, &[Contender], u64)] = &[(Namespaces, &[Srp], 5)];

const TRIALS: &[Trial] = &[
    Trial { name: "start", nodes: 5, medium: Medium::Usual, entries: ON_BOTH, run: speed::start },
    Trial {
        name: "first_ping",
        nodes: 5,
        medium: Medium::Usual,
        entries: &[(Namespaces, &[Srp], 9)],
        run: speed::first_ping,
    },
    Trial {
        name: "silent_link",
        nodes: 7,
        medium: Medium::Usual,
        entries: &[
            (Namespaces, &[Srp], 9),
            (Namespaces, &[Babeld, Babeld1s], 3),
            (Hwsim, &[Srp, SrpEncrypted, Mesh11s], 7),
            (Hwsim, &[Babeld, Babeld1s, BatmanAdv], 3),
        ],
        run: healing::silent_link,
    },
    Trial {
        name: "dropping_relay",
        nodes: 7,
        medium: Medium::Usual,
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
        medium: Medium::Usual,
        entries: &[(Namespaces, &[Srp], 9)],
        run: healing::half_dropping_relay,
    },
    Trial {
        name: "gateway",
        nodes: 5,
        medium: Medium::Usual,
        entries: SRP_ALONE,
        run: healing::gateway,
    },
    Trial {
        name: "revocation",
        nodes: 49,
        medium: Medium::Usual,
        entries: SRP_ALONE,
        run: healing::revocation,
    },
    Trial {
        name: "largest_roster",
        nodes: 5,
        medium: Medium::Usual,
        entries: &[(Namespaces, &[Srp], 3)],
        run: roster::largest,
    },
    Trial {
        name: "host_faults",
        nodes: 3,
        medium: Medium::Usual,
        entries: &[(Namespaces, &[Srp], 3), (Hwsim, &[Srp], 1)],
        run: healing::host_faults,
    },
    Trial {
        name: "upkeep",
        nodes: 7,
        medium: Medium::Usual,
        entries: &[(Namespaces, &[Srp], 1)],
        run: quiet::upkeep,
    },
    Trial {
        name: "mobility",
        nodes: mobility::NODES,
        medium: Medium::Usual,
        entries: &[(Namespaces, WIRED, 2), (Hwsim, ALL, 2)],
        run: mobility::delivery,
    },
    Trial {
        name: "idle_49",
        nodes: 49,
        medium: Medium::Usual,
        entries: &[(Namespaces, &[Srp, Babeld], 1)],
        run: quiet::grid_of_49,
    },
    Trial {
        name: "idle_196",
        nodes: 196,
        medium: Medium::Usual,
        entries: &[(Namespaces, &[Srp, Babeld], 1)],
        run: quiet::grid_of_196,
    },
    Trial {
        name: "cell_50",
        nodes: 50,
        medium: Medium::Usual,
        entries: &[(Namespaces, &[Srp, Babeld], 1)],
        run: quiet::cell_of_50,
    },
    Trial {
        name: "throughput",
        nodes: 205,
        medium: Medium::Usual,
        entries: &[(Namespaces, &[Srp], 1)],
        run: speed::throughput,
    },
    Trial {
        name: "encryption",
        nodes: 5,
        medium: Medium::Usual,
        entries: &[(Hwsim, &[Srp, SrpEncrypted, Wireguard], 3)],
        run: cipher::costs,
    },
    Trial {
        name: "encrypted_pairs",
        nodes: cipher::PAIRS_NODES,
        medium: Medium::Usual,
        entries: &[(Hwsim, &[Srp, SrpEncrypted], 2)],
        run: cipher::first_pings,
    },
    Trial {
        name: "small",
        nodes: 9,
        medium: Medium::Air(Radios::FADING),
        entries: ON_AIR,
        run: sharing::small,
    },
    Trial {
        name: "field",
        nodes: 16,
        medium: Medium::Air(Radios::FADING),
        entries: ON_AIR,
        run: sharing::field,
    },
    Trial {
        name: "idle",
        nodes: 16,
        medium: Medium::Air(Radios::FADING),
        entries: ON_AIR,
        run: sharing::idle,
    },
    Trial {
        name: "walking",
        nodes: 16,
        medium: Medium::Air(Radios::FADING),
        entries: ON_AIR,
        run: sharing::walking,
    },
    Trial {
        name: "room",
        nodes: 24,
        medium: Medium::Air(Radios::STEADY),
        entries: ON_AIR,
        run: sharing::room,
    },
    Trial {
        name: "crowd",
        nodes: 24,
        medium: Medium::Air(Radios::STEADY),
        entries: ON_AIR,
        run: sharing::crowd,
    },
    Trial {
        name: "gathering",
        nodes: 24,
        medium: Medium::Air(Radios::STEADY),
        entries: ON_AIR,
        run: sharing::gathering,
    },
    Trial {
        name: "overload",
        nodes: 16,
        medium: Medium::Air(Radios::FADING),
        entries: ON_AIR,
        run: strain::overload,
    },
    Trial {
        name: "flooder",
        nodes: 16,
        medium: Medium::Air(Radios::FADING),
        entries: &[(Channel, &[Srp], 3)],
        run: strain::flooder,
    },
    Trial {
        name: "silent_link",
        nodes: 7,
        medium: Medium::Air(Radios::FADING),
        entries: ON_AIR,
        run: ring::silent_link,
    },
    Trial {
        name: "dropping_relay",
        nodes: 7,
        medium: Medium::Air(Radios::FADING),
        entries: ON_AIR,
        run: ring::dropping_relay,
    },
    Trial {
        name: "positions",
        nodes: 16,
        medium: Medium::Air(Radios::FADING),
        entries: &[(Channel, &[Srp], 3)],
        run: groups::positions,
    },
    Trial {
        name: "voice",
        nodes: 16,
        medium: Medium::Air(Radios::FADING),
        entries: &[(Channel, &[Srp], 3)],
        run: groups::voice,
    },
    Trial {
        name: "hidden",
        nodes: 9,
        medium: Medium::Air(hidden::RADIOS),
        entries: ON_AIR,
        run: hidden::tcp,
    },
    Trial {
        name: "burst",
        nodes: new_pairs::BURST_NODES,
        medium: Medium::Lossy(new_pairs::any_two),
        entries: &[(Namespaces, &[Srp, Babeld], 3)],
        run: new_pairs::burst,
    },
    Trial {
        name: "new_pairs",
        nodes: new_pairs::GRID_NODES,
        medium: Medium::Lossy(new_pairs::grid_links),
        entries: &[(Namespaces, &[Srp], 3)],
        run: new_pairs::on_grid,
    },
    Trial {
        name: "leipzig",
        nodes: leipzig::NODES,
        medium: Medium::Lossy(leipzig::links),
        entries: &[(Namespaces, &[Srp, Babeld], 3)],
        run: leipzig::delivery,
    },
];

impl Bench {
    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::Measure(measure) => measure.run(),
            Self::Report { folder, samples } => report::write(&folder, &samples),
        }
    }
}

/// Sleeps for `seconds` of real time, or not at all if that is negative. Benchmarks measure over
/// fixed intervals, whereas a scenario must wait for a condition with `eventually`.
fn pass(seconds: f64) {
    std::thread::sleep(std::time::Duration::from_secs_f64(seconds.max(0.0)));
}
