//! The `channel` back end: network namespaces on one 802.11g channel, which the program
//! `hwtests/air` simulates with ns-3.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use tempfile::NamedTempFile;

use super::namespace::Namespace;
use super::{Airtime, Link, Testbed};
use crate::exec::Run;
use crate::paths::program;

const INTERFACE: &str = "air";
/// Path losses in dB.
const IN_RANGE: f64 = 85.0;
const OUT_OF_RANGE: f64 = 1000.0;
/// The most that a real-time simulation may lag behind the wall clock before its results are
/// considered distorted.
const MAX_LAG_SECONDS: f64 = 0.1;

/// A rate of 802.11g.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Mbps {
    #[value(name = "1")]
    Dsss1,
    #[value(name = "2")]
    Dsss2,
    #[value(name = "5.5")]
    Cck5,
    #[value(name = "11")]
    Cck11,
    #[value(name = "6")]
    Ofdm6,
    #[value(name = "12")]
    Ofdm12,
    #[value(name = "24")]
    Ofdm24,
    #[value(name = "54")]
    Ofdm54,
}

impl Mbps {
    /// ns-3's name for this rate.
    fn mode(self) -> &'static str {
        match self {
            Self::Dsss1 => "DsssRate1Mbps",
            Self::Dsss2 => "DsssRate2Mbps",
            Self::Cck5 => "DsssRate5_5Mbps",
            Self::Cck11 => "DsssRate11Mbps",
            Self::Ofdm6 => "ErpOfdmRate6Mbps",
            Self::Ofdm12 => "ErpOfdmRate12Mbps",
            Self::Ofdm24 => "ErpOfdmRate24Mbps",
            Self::Ofdm54 => "ErpOfdmRate54Mbps",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Clock {
    /// Time advances only in `Channel::run`. The daemons follow this clock, but the kernel's timers
    /// do not.
    Virtual,
    Real,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Radios {
    pub clock: Clock,
    /// The parameter m of Nakagami fading, where a lower value gives deeper fades. Zero turns
    /// fading off.
    pub fading: f64,
    /// The rate for unicast frames. `None` uses Minstrel rate control.
    pub unicast: Option<Mbps>,
    pub broadcast: Mbps,
    /// The distance between neighbouring nodes, in metres, where they are laid out on a grid.
    pub spacing: f64,
    pub seed: u64,
}

impl Radios {
    pub(crate) const STEADY: Self = Self {
        clock: Clock::Virtual,
        fading: 0.0,
        unicast: None,
        broadcast: Mbps::Dsss1,
        spacing: 110.0,
        seed: 1,
    };
    pub(crate) const FADING: Self = Self { fading: 3.0, ..Self::STEADY };
}

pub(crate) struct Channel {
    pub radios: Radios,
    air: Child,
    pipes: RefCell<(ChildStdin, BufReader<ChildStdout>)>,
    clock_file: NamedTempFile,
    now: Cell<f64>,
    nodes: Vec<Namespace>,
    links: Vec<Link>,
}

/// The path of a file of the channel simulator, which `hwtests/run` builds in a folder beside
/// Cargo's profile folders.
fn air_file(name: &str) -> PathBuf {
    program("../air").join(name)
}

impl Channel {
    pub(crate) fn new(count: usize, radios: Radios) -> Result<Self> {
        for path in ["air", "clock.so"].map(air_file) {
            ensure!(path.exists(), "{path:?} is missing: `hwtests/run channel` builds it");
        }
        let nodes = (0..count).map(|_| Namespace::new()).collect::<Result<_>>()?;
        let (hub, clock_file) = (Namespace::new()?, NamedTempFile::new()?);
        let mut command = hub.command(air_file("air"));
        command.args([
            format!("--nodes={count}"),
            format!("--seed={}", radios.seed),
            format!("--fading={}", radios.fading),
            format!("--rate={}", radios.unicast.map_or("minstrel", Mbps::mode)),
            format!("--broadcast={}", radios.broadcast.mode()),
        ]);
        if radios.clock == Clock::Virtual {
            command.arg(format!("--clock={}", clock_file.path().display()));
        }
        let mut air = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let (orders, answers) = air.stdin.take().zip(air.stdout.take()).context("no pipes")?;
        let pipes = RefCell::new((orders, BufReader::new(answers)));
        let (now, links) = Default::default();
        let channel = Self { radios, air, pipes, clock_file, now, nodes, links };
        ensure!(channel.answer()? == "ready", "air did not start");
        for (node, namespace) in channel.nodes.iter().enumerate() {
            let order = format!("link set air{node} netns {} name {INTERFACE}", namespace.path());
            hub.command("ip").args(order.split(' ')).run()?;
            // Turn off router solicitations, which the kernel would repeat by the wall clock and
            // not by the simulation's.
            let path = format!("/proc/sys/net/ipv6/conf/{INTERFACE}/router_solicitations");
            namespace.enter(|| std::fs::write(&path, "0"))?;
        }
        Ok(channel)
    }

    fn answer(&self) -> Result<String> {
        let mut line = String::new();
        ensure!(self.pipes.borrow_mut().1.read_line(&mut line)? > 0, "air has ended");
        Ok(line.trim_end().to_owned())
    }

    fn order(&self, line: String) -> Result<String> {
        self.pipes.borrow_mut().0.write_all((line + "\n").as_bytes()).context("air has ended")?;
        self.answer()
    }

    /// Sets the path loss between two nodes, both ways.
    pub(crate) fn set_loss(&self, (a, b): Link, decibels: f64) -> Result<()> {
        self.order(format!("loss {a} {b} {decibels}")).map(drop)
    }

    pub(crate) fn silence(&self, link: Link) -> Result<()> {
        self.set_loss(link, OUT_OF_RANGE)
    }

    /// The channel's statistics since the last call. Fails if the simulation lagged too far behind
    /// in that period.
    pub(crate) fn take_airtime(&self) -> Result<Airtime> {
        let airtime = self.take_airtime_despite_lag()?;
        let lag = airtime.lag_seconds;
        ensure!(lag <= MAX_LAG_SECONDS, "the host is too busy: the channel lagged by {lag:.3} s");
        Ok(airtime)
    }

    pub(crate) fn take_airtime_despite_lag(&self) -> Result<Airtime> {
        Ok(serde_json::from_str(&self.order("stats".to_owned())?)?)
    }

    /// Waits until a newly started daemon has attached to the virtual clock.
    pub(crate) fn admit(&self, node: usize) -> Result<()> {
        self.order(format!("admit {node}")).map(drop)
    }

    /// Virtual seconds since the channel was made.
    pub(crate) fn now(&self) -> f64 {
        self.now.get()
    }

    /// Lets virtual time pass until `until`, or until some node receives data. `senders` are the
    /// nodes on which the caller has sent something since the last run.
    pub(crate) fn run(&self, until: f64, senders: &BTreeSet<usize>) -> Result<()> {
        let senders: String = senders.iter().map(|node| format!(" {node}")).collect();
        let reached = self.order(format!("run {}{senders}", (until * 1e9).ceil() as u64))?;
        self.now.set(reached.parse::<u64>()? as f64 / 1e9);
        Ok(())
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        let _ = self.air.kill();
        let _ = self.air.wait();
    }
}

impl Testbed for Channel {
    fn command(&self, node: usize, program: &OsStr) -> Command {
        self.nodes[node].command(program)
    }

    fn interface(&self, _: usize) -> String {
        INTERFACE.to_owned()
    }

    fn set_links(&mut self, links: &[Link]) -> Result<()> {
        let old = std::mem::replace(&mut self.links, links.to_vec());
        old.iter().filter(|link| !links.contains(link)).try_for_each(|link| self.silence(*link))?;
        links.iter().try_for_each(|link| self.set_loss(*link, IN_RANGE))
    }

    fn set_plugged(&mut self, _: usize, _: bool) -> Result<()> {
        bail!("a radio cannot leave the channel")
    }

    fn daemon_environment(&self, node: usize) -> Vec<(&'static str, OsString)> {
        match self.radios.clock {
            Clock::Real => Vec::new(),
            Clock::Virtual => vec![
                ("LD_PRELOAD", air_file("clock.so").into()),
                ("AIR_CLOCK", self.clock_file.path().into()),
                ("AIR_NODE", node.to_string().into()),
            ],
        }
    }

    fn namespace(&self, node: usize) -> Result<&Namespace> {
        Ok(&self.nodes[node])
    }

    fn channel(&self) -> Result<&Channel> {
        Ok(self)
    }
}
