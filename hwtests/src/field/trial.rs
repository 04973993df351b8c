//! The checks of a trial. They run on a new network, whose keys are deleted afterwards. The
//! machines need not all hear each other, and their clocks need not agree.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Args;
use nix::sys::signal::Signal;

use super::machine::Machine;
use super::report::{Check, Report, Table, Verdict};
use crate::exec::{Run, eventually};
use crate::lab::{Family, Lab};
use crate::testbed::Link;
use crate::traffic::pings::{GAP, Pings};

/// How many echoes measure the delivery between two machines.
const ECHOES: u32 = 100;
/// How many of those must be answered.
const ENOUGH_ANSWERS: usize = 80;
/// A flow has recovered once this many echoes in a row are answered.
const STEADY_RUN: usize = 10;

#[derive(Args)]
pub(super) struct Settings {
    /// The Wi-Fi channel
    #[arg(long, value_name = "N", default_value_t = 1)]
    channel: u32,
    /// The radios' mode
    #[arg(long, default_value = "adhoc", value_parser = ["adhoc", "mesh"])]
    mode: String,
    /// The length of each throughput test
    #[arg(long, value_name = "N", default_value_t = 5)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=60))]
    seconds: u8,
}

struct Trial<'a> {
    lab: &'a mut Lab,
    nodes: usize,
    settings: &'a Settings,
}

/// A check adds its figures to the table as it gets them.
type Step<'a> = fn(&mut Trial<'a>, &mut Table) -> Result<Verdict>;

pub(super) fn run(lab: &mut Lab, machines: &[Machine], settings: &Settings) -> Result<Report> {
    let mut trial = Trial { lab, nodes: machines.len(), settings };
    trial.set_up()?;
    let mut report = Report {
        settings: format!("Channel {}, in {} mode.", settings.channel, settings.mode),
        machines: trial.describe(machines)?,
        checks: Vec::new(),
        diagnoses: Vec::new(),
    };
    let steps: [(_, &[_], Step); 7] = [
        ("Joining", &["Machine", "Up within", "Radio"], Trial::join),
        ("Neighbours", &["Machine", "Hears (ETX)"], Trial::meet),
        ("Delivery", &["Path", "Echoes answered", "Median round trip"], Trial::deliver),
        ("Throughput", &["Path", "TCP"], Trial::pour_between_all),
        ("Repair by a relay", &["Link cut", "Outage", "New path", "TCP"], Trial::cut_a_link),
        ("Repair after a silence", &["Machine", "Answers again within"], Trial::silence_a_machine),
        ("Repair after a restart", &["Machine", "Answers again within"], Trial::restart_a_daemon),
    ];
    for (name, headings, step) in steps {
        let mut figures = Table::new(headings);
        // The later checks can all be tried once the first two have shown that there is a mesh.
        let no_mesh = report.checks.iter().take(2).any(|it| !matches!(it.verdict, Verdict::Passed));
        let verdict = if no_mesh {
            Verdict::Skipped("the mesh did not form")
        } else {
            (step(&mut trial, &mut figures))
                .unwrap_or_else(|error| Verdict::Failed(format!("{error:#}")))
        };
        println!("{name}: {verdict}");
        let is_first_failure = matches!(verdict, Verdict::Failed(_)) && report.passed();
        report.checks.push(Check { name, verdict, figures });
        if is_first_failure {
            report.diagnoses = trial.diagnose();
        }
    }
    // A daemon that is stopped gently takes its radio out of the cell itself.
    for daemon in trial.lab.daemons.values_mut() {
        let _ = daemon.signal(Signal::SIGTERM).and_then(|()| daemon.wait());
    }
    Ok(report)
}

fn seconds_since(start: Instant) -> String {
    format!("{:.1} s", start.elapsed().as_secs_f64())
}

impl Trial<'_> {
    fn pairs(&self) -> Vec<Link> {
        (0..self.nodes).flat_map(|b| (0..b).map(move |a| (a, b))).collect()
    }

    fn set_up(&mut self) -> Result<()> {
        self.lab.log_level = "info";
        let options = format!("--ssid srp-field --channel {}", self.settings.channel);
        self.lab.prepare(&options, &self.pairs())?;
        if self.settings.mode == "mesh" {
            let add_mode = |text: String| text.replace("\nchannel", "\nmode = \"mesh\"\nchannel");
            (0..self.nodes).try_for_each(|node| self.lab.edit_config(node, add_mode))?;
        }
        Ok(())
    }

    fn describe(&self, machines: &[Machine]) -> Result<Table> {
        let names = (0..self.nodes).map(|node| format!("n{node}"));
        let mut table = Table::new([String::new()].into_iter().chain(names));
        for name in
            "Model System Kernel Architecture Interface Driver Adapter Firmware Country".split(' ')
        {
            let facts = machines.iter().map(|machine| machine.fact(&name.to_lowercase()));
            table.add([name].into_iter().chain(facts));
        }
        let mut versions = vec!["Daemon".to_owned()];
        for node in 0..self.nodes {
            versions.push(self.lab.ours(node, "srpd", "--version").run()?.trim().to_owned());
        }
        table.add(versions);
        Ok(table)
    }

    fn diagnose(&self) -> Vec<(String, String)> {
        let doctor = |node| {
            let mut doctor = self.lab.srpctl(node, "doctor");
            doctor.arg("--config-dir").arg(self.lab.file(node, ""));
            let ended = doctor.start().and_then(|mut it| it.wait());
            let text = ended.map_or_else(|error| format!("{error:#}"), |it| it.stdout + &it.stderr);
            (format!("srpctl doctor on n{node}"), text)
        };
        (0..self.nodes).map(doctor).chain([("The daemons' logs".into(), self.lab.logs())]).collect()
    }

    /// Starts the node's daemon, without waiting for it.
    fn start(&mut self, node: usize) -> Result<()> {
        let daemon = self.lab.srpd(node).start()?;
        self.lab.daemons.insert(node, daemon);
        Ok(())
    }

    /// Waits until the node's interface is up, and returns srpd's description of it.
    fn wait_until_up(&mut self, node: usize) -> Result<String> {
        let detail = eventually(&format!("the interface of n{node} is up"), || {
            if self.lab.daemon(node)?.has_ended()? {
                return Ok(None);
            }
            let interface = self.lab.ask(node, "status")?["interfaces"][0].take();
            ensure!(interface["state"] == "up", "{} {}", interface["state"], interface["detail"]);
            Ok(Some(interface["detail"].as_str().unwrap_or("not a radio").to_owned()))
        })?;
        let log = self.lab.daemon(node)?.stderr()?;
        detail
            .with_context(|| format!("srpd on n{node} ended: {}", log.lines().last().unwrap_or("")))
    }

    /// The machines join in turn, so that each finds the cell of those before it.
    fn join(&mut self, figures: &mut Table) -> Result<Verdict> {
        for node in 0..self.nodes {
            let began = Instant::now();
            self.start(node)?;
            let detail = self.wait_until_up(node)?;
            figures.add([format!("n{node}"), seconds_since(began), detail]);
        }
        Ok(Verdict::Passed)
    }

    /// A radio can join a cell and still carry nothing. Certificates spread only between
    /// neighbours, so a machine that knows every member is part of one connected mesh.
    fn meet(&mut self, figures: &mut Table) -> Result<Verdict> {
        let connected = (0..self.nodes).try_for_each(|node| {
            eventually(&format!("n{node} has heard of every machine"), || {
                let members = self.lab.list(node, "members", "name")?;
                ensure!(members.len() == self.nodes, "it knows only {}", members.join(", "));
                Ok(())
            })
        });
        for node in 0..self.nodes {
            let neighbours = self.lab.ask(node, "neighbors")?;
            let heard = neighbours.as_array().into_iter().flatten().map(|neighbour| {
                let etx = neighbour["metric"].as_f64().map(|etx| format!(" ({etx:.2})"));
                format!("{}{}", neighbour["name"].as_str().unwrap_or("?"), etx.unwrap_or_default())
            });
            figures.add([format!("n{node}"), Vec::from_iter(heard).join(", ")]);
        }
        connected.map(|()| Verdict::Passed)
    }

    /// The names along the present route, once there is one.
    fn path(&self, (from, to): Link) -> Result<Vec<String>> {
        let mut route = eventually(&format!("n{from} has a route to n{to}"), || {
            self.lab.ask(from, &format!("route n{to}"))
        })?;
        Ok(serde_json::from_value(route["path"].take())?)
    }

    fn echoes(&self, (from, to): Link, count: u32) -> Result<Pings> {
        let probe = format!("traffic probe {} {GAP} {count}", self.lab.address(to, Family::V4));
        self.lab.ours(from, "hwtests", &probe).start().map(Pings)
    }

    fn deliver(&mut self, figures: &mut Table) -> Result<Verdict> {
        let mut poor = Vec::new();
        for pair in self.pairs() {
            let path = self.path(pair)?.join(" > ");
            // The extra echoes give the counted ones a second in which to be answered.
            let mut echoes = self.echoes(pair, ECHOES + (1.0 / GAP) as u32)?;
            echoes.0.finish()?;
            let mut answers = echoes.answers()?;
            answers.retain(|answer| answer.sequence <= ECHOES);
            answers.sort_by_key(|answer| answer.sequence);
            answers.dedup_by_key(|answer| answer.sequence);
            answers.sort_by(|a, b| a.round_trip.total_cmp(&b.round_trip));
            let median = answers.get(answers.len() / 2);
            let median = median.map(|answer| format!("{:.1} ms", answer.round_trip * 1000.0));
            let answered = format!("{} of {ECHOES}", answers.len());
            figures.add([&path, &answered, &median.unwrap_or_default()]);
            poor.extend((answers.len() < ENOUGH_ANSWERS).then_some(path));
        }
        ensure!(poor.is_empty(), "under {ENOUGH_ANSWERS} answers on {}", poor.join(", and on "));
        Ok(Verdict::Passed)
    }

    /// Sends over TCP as fast as possible, and returns the rate at which the data arrived.
    fn pour(&self, (from, to): Link) -> Result<String> {
        let address = self.lab.address(to, Family::V4);
        let mut sink =
            self.lab.ours(to, "hwtests", &format!("traffic tcp-sink {address}")).start()?;
        sink.wait_for_output("listening")?;
        let pour = format!("traffic tcp-pour {address} {}", self.settings.seconds);
        (self.lab.ours(from, "hwtests", &pour).run())
            .with_context(|| format!("check that the firewall of n{to} allows TCP port 5001"))?;
        let bytes_a_second: f64 = sink.finish()?.lines().last().context("no rate")?.parse()?;
        ensure!(bytes_a_second > 0.0, "no data from n{from} reached n{to}");
        Ok(format!("{:.2} Mbit/s", bytes_a_second * 8e-6))
    }

    /// Measures both directions between n0 and each other machine.
    fn pour_between_all(&mut self, figures: &mut Table) -> Result<Verdict> {
        for pair in (1..self.nodes).flat_map(|other| [(0, other), (other, 0)]) {
            figures.add([self.path(pair)?.join(" > "), self.pour(pair)?]);
        }
        Ok(Verdict::Passed)
    }

    /// Starts echoes that last for ten minutes at most, and waits until they are answered.
    fn flow(&self, pair: Link) -> Result<Pings> {
        let flow = self.echoes(pair, (600.0 / GAP) as u32)?;
        wait_until_steady(&flow).map(|_| flow)
    }

    /// Two machines whose route is their direct link, and which a third machine hears too.
    fn link_with_a_detour(&self) -> Result<Option<Link>> {
        for (a, b) in self.pairs() {
            let (of_a, of_b) =
                (self.lab.list(a, "neighbors", "name")?, self.lab.list(b, "neighbors", "name")?);
            if of_a.iter().any(|name| of_b.contains(name)) && self.path((a, b))?.len() == 2 {
                return Ok(Some((a, b)));
            }
        }
        Ok(None)
    }

    /// Runs `work` while the two ends of each of these links drop each other's frames.
    fn without<T>(&mut self, links: &[Link], work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let kept = Vec::from_iter(self.pairs().into_iter().filter(|link| !links.contains(link)));
        self.lab.testbed.set_links(&kept)?;
        let (outcome, all) = (work(self), self.pairs());
        self.lab.testbed.set_links(&all).and(outcome)
    }

    fn cut_a_link(&mut self, figures: &mut Table) -> Result<Verdict> {
        let Some(link @ (a, b)) = self.link_with_a_detour()? else {
            return Ok(Verdict::Skipped("it needs three machines that all hear each other"));
        };
        let flow = self.flow(link)?;
        self.without(&[link], |trial| {
            let path = eventually("the route takes a relay", || {
                Some(trial.path(link)?).filter(|path| path.len() > 2).context("it is direct")
            })?;
            wait_until_steady(&flow)?;
            let outage = format!("{:.2} s", flow.longest_silence(0.0)?);
            drop(flow);
            figures.add([format!("n{a} - n{b}"), outage, path.join(" > "), trial.pour(link)?]);
            Ok(Verdict::Passed)
        })
    }

    /// Cuts the last machine off until it has lost all its neighbours, as if it were carried out of
    /// range and back.
    fn silence_a_machine(&mut self, figures: &mut Table) -> Result<Verdict> {
        let last = self.nodes - 1;
        let flow = self.flow((0, last))?;
        self.without(&Vec::from_iter((0..last).map(|other| (other, last))), |trial| {
            eventually(&format!("n{last} has lost its neighbours"), || {
                let neighbours = trial.lab.list(last, "neighbors", "name")?;
                ensure!(neighbours.is_empty(), "it still has {}", neighbours.join(", "));
                Ok(())
            })
        })?;
        figures.add([format!("n{last}"), wait_until_steady(&flow)?]);
        Ok(Verdict::Passed)
    }

    /// The last machine's radio leaves the cell, and joins it again.
    fn restart_a_daemon(&mut self, figures: &mut Table) -> Result<Verdict> {
        let last = self.nodes - 1;
        let flow = self.flow((0, last))?;
        self.lab.stop(last)?;
        self.start(last)?;
        figures.add([format!("n{last}"), wait_until_steady(&flow)?]);
        Ok(Verdict::Passed)
    }
}

/// Waits until `STEADY_RUN` more echoes in a row are answered, and returns how long that took.
fn wait_until_steady(flow: &Pings) -> Result<String> {
    let began = Instant::now();
    // The times in the answers are on the sender's clock, which may differ from this machine's.
    let latest = flow.answers()?.last().map_or(f64::MIN, |answer| answer.at);
    let what = format!("{STEADY_RUN} echoes in a row are answered");
    eventually(&what, || flow.run_since(latest, STEADY_RUN)).map(|_| seconds_since(began))
}
