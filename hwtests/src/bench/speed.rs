//! How soon a route is there, and how well it carries.

use anyhow::{Context, Result, ensure};

use super::report::median;
use super::{Figure, Round, pass};
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{Lab, chain};
use crate::testbed::Backend;
use crate::traffic::pings::GAP;

const CHAIN: [usize; 5] = [0, 1, 2, 3, 4];

pub(super) fn start(round: &mut Round) -> Result<Vec<Figure>> {
    round.prepare(5, &chain(&CHAIN))?;
    let pings = round.probe(0, 4, GAP, 6000)?;
    pings.0.wait_for_output("probing")?;
    let began = round.start(5)?;
    let first = eventually("a ping is answered", || {
        pass(0.5);
        pings.answers()?.first().copied().context("not yet")
    })?;
    Ok(vec![Figure::new("Start to first answer, 4 hops, s", (first.at - began).max(0.0))])
}

pub(super) fn first_ping(round: &mut Round) -> Result<Vec<Figure>> {
    round.form(5, &chain(&CHAIN))?;
    pass(2.0);
    let pings = round.probe(0, 4, 0.001, 50)?;
    pass(0.5);
    let answers = pings.answers()?;
    ensure!(answers.len() == 50, "{} of 50 were answered", answers.len());
    Ok(vec![Figure::new(
        "First ping to a new destination, 4 hops, ms",
        answers[0].round_trip * 1000.0,
    )])
}

/// Bytes a second over TCP, and seconds for a round trip.
fn carry(lab: &Lab) -> Result<[f64; 2]> {
    let address = lab.address(4, V4);
    let mut sink = lab.ours(4, "hwtests", &format!("traffic tcp-sink {address}")).start()?;
    sink.wait_for_output("listening")?;
    lab.ours(0, "hwtests", &format!("traffic tcp-pour {address} 0.5")).run()?;
    let rate: f64 = sink.finish()?.lines().last().context("no rate")?.parse()?;
    let mut pings = crate::traffic::pings::Pings(
        lab.ours(0, "hwtests", &format!("traffic probe {address} 0.0005 500")).start()?,
    );
    pings.0.finish()?;
    Ok([rate, median(pings.answers()?.iter().map(|it| it.round_trip).collect())])
}

/// The same chain with routes set by hand, and as many idle ports on its bridge.
fn static_chain() -> Result<Lab> {
    let mut lab = Lab::new(Backend::Namespaces, 205)?;
    lab.connect(&chain(&CHAIN))?;
    CHAIN.into_iter().for_each(|node| lab.assign(node));
    for node in CHAIN {
        let mut script = format!(
            "sysctl -qw net.ipv4.ip_forward=1 net.ipv4.conf.all.send_redirects=0 \
             net.ipv4.conf.$IF.send_redirects=0; ip link set $IF up; ip address add {}/32 dev $IF",
            lab.address(node, V4)
        );
        for far in CHAIN.into_iter().filter(|far| *far != node) {
            let next = if far > node { node + 1 } else { node - 1 };
            let (far, next) = (lab.address(far, V4), lab.address(next, V4));
            script += &format!("; ip route add {far} via {next} dev $IF onlink");
        }
        lab.script(node, &script)?;
    }
    Ok(lab)
}

/// Against static routes in turn, so that both meet the same moods of the machine.
fn compare(srp: &Lab, plain: &Lab, setting: &str) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for _ in 0..25 {
        let ([rate, trip], [plain_rate, plain_trip]) = (carry(srp)?, carry(plain)?);
        figures.extend([
            Figure::new(
                format!("TCP throughput, {setting}, % of static routes"),
                rate / plain_rate * 100.0,
            ),
            Figure::new(
                format!("Round trip, {setting}, % of static routes"),
                trip / plain_trip * 100.0,
            ),
            Figure::new(
                format!("Round trip, {setting}, µs over static routes"),
                (trip - plain_trip) * 1e6,
            ),
        ]);
    }
    Ok(figures)
}

pub(super) fn throughput(round: &mut Round) -> Result<Vec<Figure>> {
    let plain = static_chain()?;
    round.prepare(205, &chain(&CHAIN))?;
    let lab = &mut round.lab;
    lab.start(&CHAIN)?;
    lab.wait_for_mesh()?;
    lab.ping(0, 4, V4)?;
    pass(5.0);
    let mut figures = compare(lab, &plain, "4 hops")?;

    // Two hundred more members reach the last of them through node 2. They start from the highest
    // address, so that our rules come late in the relay's lists.
    let others: Vec<_> = (5..205).collect();
    lab.connect(&others.iter().map(|node| (2, *node)).collect::<Vec<_>>())?;
    lab.start(&others)?;
    lab.wait_for_mesh()?;
    eventually("our routes expire", || {
        ensure!(lab.transit_rules(2)?.is_empty(), "not yet");
        Ok(())
    })?;
    let flows =
        (5..204).rev().map(|node| lab.pings_every(15.0, node, 204, V4).inspect(|_| pass(0.05)));
    let _flows = flows.collect::<Result<Vec<_>>>()?;
    pass(25.0);
    eventually("the relay has rules for them all", || {
        let rules = lab.transit_rules(2)?;
        let sources = rules.iter().filter(|it| it.contains("from 10.") && it.contains("lookup"));
        let sources = sources.count();
        ensure!(sources >= 200, "it has them for {sources}");
        Ok(())
    })?;
    figures.extend(compare(lab, &plain, "200 other sources")?);

    // A veth is as fast as the processor. This is the most that a radio in the cell can send.
    for lab in [&*lab, &plain] {
        let pace = "tc qdisc add dev $IF root tbf rate 54mbit burst 32kb latency 50ms";
        CHAIN.into_iter().try_for_each(|node| lab.script(node, pace))?;
    }
    figures.extend(compare(lab, &plain, "the same at 54 Mbit/s")?);
    Ok(figures)
}
