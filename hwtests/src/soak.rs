//! Many daemons under random cuts, restarts, unicast and multicast, for a long time.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;

use crate::dice::Dice;
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::groups::Listener;
use crate::lab::{FAMILIES, Lab, grid};
use crate::traffic::pings::Pings;

const STEP: Duration = Duration::from_millis(250);
const FLOWS: usize = 12;
const GROUPS: &str = "239.2.3.1 ff05::77";
/// Another node becomes the listener after this many steps.
const LISTENING_STEPS: u32 = 120;
/// A shorter run reports no progress.
const LEAST_REPORTED_SECONDS: u32 = 60;
/// One node in this many is never restarted, so that a memory leak has time to show.
const STEADY: usize = 5;

#[derive(Args, Clone, Copy)]
#[command(args_override_self = true)]
pub(crate) struct Soak {
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u16).range(9..=400))]
    pub nodes: u16,
    #[arg(long, default_value_t = 1800)]
    pub seconds: u32,
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    /// Make an encrypted network
    #[arg(long)]
    pub encrypt: bool,
    /// Space the events and the pings this many times further apart, for an emulated processor
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=100))]
    pub slowdown: u32,
}

#[derive(Debug, Default)]
struct Tally {
    cuts: u32,
    restarts: u32,
    flows: u32,
    pings_sent: u64,
    pings_answered: u64,
    datagrams_sent: usize,
    datagrams_heard: usize,
}

impl Tally {
    fn add_datagrams(&mut self, listener: &Listener, labels: &[String]) -> Result<()> {
        for label in labels {
            let heard = listener.heard(label)?;
            ensure!(heard.windows(2).all(|two| two[0] != two[1]), "{label} came twice: {heard:?}");
            self.datagrams_sent += GROUPS.split(' ').count();
            self.datagrams_heard += heard.len();
        }
        Ok(())
    }

    fn add(&mut self, pings: &Pings) -> Result<()> {
        let answers = pings.answers()?;
        self.flows += 1;
        self.pings_answered += answers.len() as u64;
        self.pings_sent +=
            answers.iter().map(|answer| u64::from(answer.sequence)).max().unwrap_or(0);
        Ok(())
    }
}

fn expired_packets(lab: &Lab) -> Result<u64> {
    lab.daemons.values().map(|daemon| daemon.expired_packets()).sum()
}

/// The mean private memory of the daemons that are never restarted.
fn private_kib(lab: &Lab) -> Result<u64> {
    let steady: Vec<_> = lab.daemons.values().step_by(STEADY).collect();
    Ok(steady.iter().map(|daemon| daemon.private_kib()).sum::<Result<u64>>()? / steady.len() as u64)
}

fn descriptors(lab: &Lab) -> Result<Vec<usize>> {
    lab.daemons.values().map(|daemon| daemon.descriptors()).collect()
}

impl Soak {
    /// Runs the soak test, and returns a summary of it.
    pub(crate) fn run(self, lab: &mut Lab) -> Result<String> {
        let nodes = usize::from(self.nodes);
        (lab.log_level, lab.encrypted) = ("info", self.encrypt);
        lab.form("", &grid(nodes))?;
        // Check that the counter used to detect loops works, by sending one packet in each family
        // with a hop limit of 1. ESP's outer header takes the host's default.
        let set_default = |ttl| lab.script(0, &format!("sysctl net.ipv4.ip_default_ttl={ttl}"));
        for family in FAMILIES {
            lab.ping(0, nodes - 1, family)?;
            set_default(1)?;
            lab.start_ping(0, nodes - 1, family, "-c 1 -W 0.5 -t 1")?.wait()?;
            set_default(64)?;
        }
        ensure!(expired_packets(lab)? == 2, "expired packets are not counted");
        let fewest_descriptors = descriptors(lab)?.into_iter().min();

        let (tally, memory) = self.apply_random_events(lab)?;

        ensure!(expired_packets(lab)? == 2, "{} packets went round", expired_packets(lab)? - 2);
        lab.wait_for_mesh()?;
        eventually("every route, rule and descriptor has been given back", || {
            for node in 0..nodes {
                let left = [lab.member_routes(node)?, lab.transit_rules(node)?].concat();
                ensure!(left.is_empty(), "n{node} has {left:?}");
                let pinned = lab.on(node, "ip neigh show nud permanent").run()?.lines().count();
                let neighbors = lab.list(node, "neighbors", "name")?.len();
                ensure!(pinned == 2 * neighbors, "n{node} has {pinned} pins for {neighbors}");
            }
            let open = descriptors(lab)?;
            ensure!(open.iter().copied().max() <= fewest_descriptors, "descriptors: {open:?}");
            Ok(())
        })?;
        (1..nodes).try_for_each(|node| lab.ping(node, node - 1, V6))?;
        let (middle, end) = (memory[memory.len() / 2], memory[memory.len() - 1]);
        let summary = format!("{tally:?}\nheap in KiB, at each tenth of the run: {memory:?}");
        ensure!(tally.datagrams_heard > 0, "no datagram arrived: {summary}");
        ensure!(end <= middle + middle / 20 + 128, "memory grows: {summary}");
        Ok(summary)
    }

    /// Cuts links, restarts daemons and starts flows at random. Returns the totals, and the
    /// daemons' mean private memory at each tenth of the run.
    fn apply_random_events(self, lab: &mut Lab) -> Result<(Tally, Vec<u64>)> {
        let (nodes, steps) = (usize::from(self.nodes), self.seconds * 4 / self.slowdown);
        let (links, mut dice) = (grid(nodes), Dice::new(self.seed));
        let (mut cut, mut flows, mut memory) = (Vec::new(), Vec::new(), Vec::new());
        let (mut tally, began) = (Tally::default(), Instant::now());
        let groups = format!("{GROUPS} --interface srp0");
        let mut listening: Option<(Listener, Vec<String>)> = None;
        for step in 1..=steps {
            let ((a, b), link) = (dice.two_of(nodes), *dice.pick(&links));
            match dice.below(10) {
                0..4 if !cut.contains(&link) => {
                    lab.cut(link)?;
                    cut.push(link);
                    tally.cuts += 1;
                    if cut.len() > links.len() / 8 {
                        lab.connect(&[cut.remove(0)])?;
                    }
                }
                choice @ 4..6 if a % STEADY != 0 => {
                    if choice == 4 {
                        lab.stop(a)?
                    } else {
                        lab.crash(a)
                    }
                    lab.start(&[a])?;
                    tally.restarts += 1;
                }
                6..8 => {
                    let (gap, family) = (*dice.pick(&[0.02, 0.1, 1.0]), *dice.pick(&[V4, V6]));
                    flows.push(lab.pings_every(gap * f64::from(self.slowdown), a, b, family)?);
                    if flows.len() > FLOWS {
                        tally.add(&flows.remove(0))?;
                    }
                }
                8 => {
                    if let Some((_, labels)) = &mut listening {
                        let label = format!("step{step}");
                        lab.send_datagrams(a, &label, &groups)?;
                        labels.push(label);
                    }
                }
                _ => {}
            }
            let is_over = step % (LISTENING_STEPS / self.slowdown) == 0 || step == steps;
            if let Some((listener, labels)) = listening.take_if(|_| is_over) {
                tally.add_datagrams(&listener, &labels)?;
            } else if listening.is_none() {
                listening = Some((lab.listen(b - b % STEADY, &groups)?, Vec::new()));
            }
            for (node, daemon) in &mut lab.daemons {
                ensure!(!daemon.has_ended()?, "n{node} has crashed, at step {step}");
            }
            if step % (steps / 10).max(1) == 0 {
                memory.push(private_kib(lab)?);
                if self.seconds >= LEAST_REPORTED_SECONDS {
                    eprintln!("step {step} of {steps}, after {:.0?}: {tally:?}", began.elapsed());
                }
            }
            std::thread::sleep((STEP * step * self.slowdown).saturating_sub(began.elapsed()));
        }
        ensure!(!memory.is_empty(), "the run is too short");
        flows.iter().try_for_each(|flow| tally.add(flow))?;
        lab.connect(&cut)?;
        Ok((tally, memory))
    }
}
