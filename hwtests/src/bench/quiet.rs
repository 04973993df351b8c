//! What routing costs on the air and on the host.

use anyhow::{Result, ensure};

use super::contender::Contender;
use super::healing::RING;
use super::{Figure, Round, pass};
use crate::dice::Dice;
use crate::exec::{Run, eventually};
use crate::lab::{chain, grid};
use crate::traffic::pings::{GAP, Pings};

/// Three of babeld's rounds of updates.
const IDLE_SECONDS: f64 = 48.0;
const ACTIVE_SECONDS: f64 = 60.0;

/// Both ways at fifty packets a second, which is as much upkeep as any flow gets.
pub(super) fn upkeep(round: &mut Round) -> Result<Vec<Figure>> {
    round.form(7, &chain(&RING))?;
    let pings = round.probe(0, 3, GAP, 5000)?;
    pass(15.0);
    ensure!(round.lab.ask(0, "route n3")?["hops"] == 3, "the route is not the short one");
    let lab = &round.lab;
    let mut counters = Vec::new();
    for (from, to) in [(1, 2), (2, 1)] {
        let mac = lab.link(to, &lab.interface(to))?["address"].take();
        let selector =
            format!("ether daddr {{ {}, ff:ff:ff:ff:ff:ff }}", mac.as_str().unwrap_or(""));
        counters.push(lab.count_control_frames(from, &selector)?);
    }
    pass(ACTIVE_SECONDS);
    let bytes = counters.iter().map(|counter| Ok(counter.read()?.1)).sum::<Result<u64>>()?;
    pings.expect_none_lost()?;
    let share = bytes as f64 / ACTIVE_SECONDS / 125_000.0;
    Ok(vec![Figure::new("Upkeep on a link in use, % of 1 Mbit/s", share * 100.0)])
}

/// Bytes sent and processor nanoseconds, over all nodes.
fn totals(round: &Round) -> Result<[u64; 2]> {
    round.lab.daemons.iter().try_fold([0, 0], |[bytes, nanos], (node, daemon)| {
        Ok([
            bytes + daemon.sent(&round.lab.interface(*node))?.bytes,
            nanos + daemon.processor_nanos()?,
        ])
    })
}

fn idle(round: &mut Round, name: &str) -> Result<Vec<Figure>> {
    let nodes = round.lab.daemons.len();
    if round.contender != Contender::Srp {
        // A large grid takes babeld minutes.
        let knows_all = |node| -> Result<bool> {
            Ok(round.lab.on(node, "ip -4 route show proto babel").run()?.matches("via").count() + 1
                == nodes)
        };
        let converged = || {
            eventually("babeld converges", || {
                ensure!(knows_all(0)? && knows_all(nodes - 1)?, "not yet");
                Ok(())
            })
        };
        converged().or_else(|_| converged())?;
    }
    pass(30.0);
    let before = totals(round)?;
    pass(IDLE_SECONDS);
    let after = totals(round)?;
    let [bytes, nanos] =
        [0, 1].map(|it| (after[it] - before[it]) as f64 / IDLE_SECONDS / nodes as f64);
    let resident = round.lab.daemons.values().map(|it| it.resident_kib()).sum::<Result<u64>>()?;
    Ok(vec![
        Figure::new(format!("Idle bytes sent per node, {name}, B/s"), bytes),
        Figure::new(format!("Idle processor time, {name}, µs/s"), nanos / 1000.0),
        Figure::new(
            format!("Resident memory, {name}, MiB"),
            resident as f64 / nodes as f64 / 1024.0,
        ),
    ])
}

/// Starts a ping a second between random pairs, spread over `seconds`.
fn start_pairs(
    round: &Round,
    dice: &mut Dice,
    pairs: usize,
    seconds: f64,
    count: u32,
) -> Result<Vec<Pings>> {
    let start = |_| {
        let (from, to) = dice.two_of(round.lab.daemons.len());
        pass(seconds / pairs as f64 * 0.9);
        round.probe(from, to, 1.0, count)
    };
    (0..pairs).map(start).collect()
}

/// Control bytes with this many pairs active: from their first packet on, and in the next minute.
fn active(round: &Round, name: &str, pairs: usize) -> Result<Vec<Figure>> {
    let lab = &round.lab;
    let counters = lab.daemons.keys().map(|node| lab.count_control_frames(*node, ""));
    let counters = counters.collect::<Result<Vec<_>>>()?;
    let (mut since, mut before, mut figures) = (crate::clock::now(), 0, Vec::new());
    let flows = start_pairs(round, &mut Dice::new(pairs as u64), pairs, pairs as f64 / 8.0, 125)?;
    for minute in ["first", "second"] {
        pass(since + ACTIVE_SECONDS - crate::clock::now());
        let until = crate::clock::now();
        let bytes = counters.iter().map(|counter| Ok(counter.read()?.1)).sum::<Result<u64>>()?;
        let rate = (bytes - before) as f64 / (until - since) / counters.len() as f64;
        let measure =
            format!("Control bytes per node, {name}, {pairs} pairs, {minute} minute, B/s");
        figures.push(Figure::new(measure, rate));
        (since, before) = (until, bytes);
    }
    flows.iter().try_for_each(Pings::expect_none_lost).map(|()| figures)
}

fn first_answers(round: &Round, name: &str) -> Result<Figure> {
    let flows = start_pairs(round, &mut Dice::new(round.seed), 100, 10.0, 1)?;
    pass(1.5);
    let prompt =
        |flow: &&Pings| flow.answers().is_ok_and(|all| all.iter().any(|it| it.round_trip < 1.0));
    let measure = format!("100 new pairs in 10 s answered within 1 s, {name}, %");
    Ok(Figure::new(measure, flows.iter().filter(prompt).count() as f64))
}

pub(super) fn grid_of_49(round: &mut Round) -> Result<Vec<Figure>> {
    round.form(49, &grid(49))?;
    let mut figures = idle(round, "grid of 49")?;
    for pairs in [4, 16].into_iter().filter(|_| round.contender == Contender::Srp) {
        figures.extend(active(round, "grid of 49", pairs)?);
    }
    Ok(figures)
}

pub(super) fn grid_of_196(round: &mut Round) -> Result<Vec<Figure>> {
    round.form(196, &grid(196))?;
    let mut figures = idle(round, "grid of 196")?;
    if round.contender == Contender::Srp {
        figures.extend(active(round, "grid of 196", 64)?);
    }
    figures.push(first_answers(round, "grid of 196")?);
    Ok(figures)
}

pub(super) fn cell_of_50(round: &mut Round) -> Result<Vec<Figure>> {
    let links: Vec<_> = (0..50).flat_map(|b| (0..b).map(move |a| (a, b))).collect();
    round.form(50, &links)?;
    let mut figures = idle(round, "cell of 50")?;
    if round.contender == Contender::Srp {
        figures.extend(active(round, "cell of 50", 16)?);
    }
    figures.push(first_answers(round, "cell of 50")?);
    Ok(figures)
}
