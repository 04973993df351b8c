//! The cost of encryption, on a chain of four hops.

use anyhow::{Context, Result};

use super::contender::{Contender, logged_at};
use super::leipzig::bytes_sent;
use super::report::median;
use super::speed::{CHAIN, pour, route_statically};
use super::{Figure, Round, pass};
use crate::exec::eventually;
use crate::lab::Family::V4;
use crate::lab::chain;

pub(super) const PAIRS_NODES: usize = 9;
/// By then a radio has advertised its links.
const SETTLING_SECONDS: f64 = 30.0;
const IDLE_SECONDS: f64 = 24.0;
const DAY: f64 = 86_400.0;

/// Measures TCP for 3 s, three times: first as fast as the processor allows, and then with the
/// first hop held to 2 Mbit/s, which the processor can fill.
fn throughput(round: &Round, address: &str) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for (limit, setting) in [
        ("true", "limited by the processor"),
        ("tc qdisc add dev $IF root tbf rate 2mbit burst 4kb latency 100ms", "on a 2 Mbit/s link"),
    ] {
        round.lab.script(0, limit)?;
        for _ in 0..3 {
            let rate = pour(&round.lab, address, 3.0)? * 8e-6;
            figures.push(Figure::new(format!("TCP over 4 hops, {setting}, Mbit/s"), rate));
        }
    }
    Ok(figures)
}

/// Measures the first of ten pings between new pairs, and the median of the others. Fails if one is
/// lost. Three sources and three destinations hang on the two ends of a chain of three relays.
pub(super) fn first_pings(round: &mut Round) -> Result<Vec<Figure>> {
    let (sources, destinations) = ([0, 5, 6], [4, 7, 8]);
    let ends = sources.map(|it| (it, 1)).into_iter().chain(destinations.map(|it| (3, it)));
    round.form(PAIRS_NODES, &Vec::from_iter(ends.chain(chain(&[1, 2, 3]))))?;
    pass(SETTLING_SECONDS);
    let mut figures = Vec::new();
    for (from, to) in sources.into_iter().flat_map(|from| destinations.map(|to| (from, to))) {
        let mut pings = round.probe(from, to, 0.3, 10)?;
        pings.0.finish()?;
        let times = Vec::from_iter(pings.answers()?.iter().map(|it| it.round_trip * 1000.0));
        anyhow::ensure!(times.len() == 10, "{} of 10 were answered", times.len());
        figures.extend([
            Figure::new("First ping to a new destination, 4 hops, ms", times[0]),
            Figure::new("Later pings, 4 hops, ms", median(times[1..].to_vec())),
        ]);
    }
    Ok(figures)
}

/// Kills the far end's daemon under ten pings a second, and starts it again in 1970. Measures from its
/// first route to the first answer.
fn restart(round: &mut Round) -> Result<Figure> {
    let pings = round.probe(0, 4, 0.1, 900)?;
    pings.wait_for_run(5)?;
    round.lab.crash(4);
    round.lab.set_date_to_1970()?;
    round.lab.start_dated(4)?;
    let started = crate::clock::now();
    let installed = format!("route installed source={} ", round.lab.address(4, V4));
    let seconds = eventually("a ping is answered along the new route", || {
        pass(0.5);
        let routed = logged_at(&round.lab.daemons[&4], &installed)?;
        let answers = pings.answers()?.into_iter().filter(|answer| answer.at > started);
        let mut delays = answers.map(|it| (it.at - routed + DAY / 2.0).rem_euclid(DAY) - DAY / 2.0);
        // An earlier answer took a route that the crash left in the kernel.
        delays.find(|delay| *delay >= 0.0).context("not yet")
    })?;
    Ok(Figure::new("From a restarted member's first route to its first answer, s", seconds))
}

/// Measures throughput. For srp it also measures the bytes sent after a ping, while its route goes
/// idle, and the recovery from a restart.
pub(super) fn costs(round: &mut Round) -> Result<Vec<Figure>> {
    round.lab.log_level = "debug";
    round.form(CHAIN.len(), &chain(&CHAIN))?;
    if round.contender == Contender::Wireguard {
        route_statically(&round.lab)?;
        eventually("the chain is joined", || round.lab.quick_ping(0, 4, V4))?;
        round.lab.join_by_wireguard([0, 4])?;
        return throughput(round, "172.30.0.2");
    }
    pass(SETTLING_SECONDS);
    round.lab.ping(0, 4, V4)?;
    let before = bytes_sent(round)?;
    pass(IDLE_SECONDS);
    let idle = (bytes_sent(round)? - before) as f64 / IDLE_SECONDS / CHAIN.len() as f64;
    let mut figures = vec![Figure::new("Idle bytes sent per node, chain of 5, B/s", idle)];
    figures.extend(throughput(round, round.lab.address(4, V4))?);
    figures.push(restart(round)?);
    Ok(figures)
}
