//! Trials that measure how soon a route is available, and its throughput and latency, on a chain of
//! four hops.

use anyhow::{Context, Result, ensure};

use super::report::median;
use super::{Figure, Round, pass};
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{Lab, chain};
use crate::testbed::Backend;
use crate::traffic::pings::GAP;

pub(super) const CHAIN: [usize; 5] = [0, 1, 2, 3, 4];

/// Measures convergence from a cold start. One end of the chain is already sending 50 pings a
/// second when the protocol starts. The figure is the time until the first answer from the other
/// end. `Round::start` defines when the clock starts for each contender.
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

/// Measures the delay that on-demand route discovery adds. In a formed chain with no routes, one
/// end sends 50 pings 1 ms apart, and the figure is the round trip of the first answer. All 50 must
/// be answered, which shows that packets were held during discovery and not dropped.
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

/// The bytes a second of a TCP transfer from node 0 to `address`, which is node 4's.
pub(super) fn pour(lab: &Lab, address: &str, seconds: f64) -> Result<f64> {
    let mut sink = lab.ours(4, "hwtests", &format!("traffic tcp-sink {address}")).start()?;
    sink.wait_for_output("listening")?;
    lab.ours(0, "hwtests", &format!("traffic tcp-pour {address} {seconds}")).run()?;
    Ok(sink.finish()?.lines().last().context("no rate")?.parse()?)
}

/// Measures the path from node 0 to node 4. Returns the bytes a second of a 0.5 s TCP transfer, and
/// the median round trip of 500 pings in seconds.
fn carry(lab: &Lab) -> Result<[f64; 2]> {
    let address = lab.address(4, V4);
    let rate = pour(lab, address, 0.5)?;
    let mut pings = crate::traffic::pings::Pings(
        lab.ours(0, "hwtests", &format!("traffic probe {address} 0.0005 500")).start()?,
    );
    pings.0.finish()?;
    Ok([rate, median(pings.answers()?.iter().map(|answer| answer.round_trip).collect())])
}

/// Builds the baseline: the same chain with static routes and no daemons. Its bridge has as many
/// ports as the one that srp is measured on, so that bridging costs the same in both.
fn static_chain() -> Result<Lab> {
    let mut lab = Lab::new(Backend::Namespaces, 205)?;
    lab.connect(&chain(&CHAIN))?;
    CHAIN.into_iter().for_each(|node| lab.assign(node));
    route_statically(&lab).map(|()| lab)
}

pub(super) fn route_statically(lab: &Lab) -> Result<()> {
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
    Ok(())
}

/// Measures srp's throughput and round trip relative to static routes, 25 times. The two networks
/// are measured alternately, so that changes in the host's load affect both alike.
fn compare(srp: &Lab, plain: &Lab, setting: &str) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for _ in 0..25 {
        let ([rate, round_trip], [plain_rate, plain_round_trip]) = (carry(srp)?, carry(plain)?);
        figures.extend([
            Figure::new(
                format!("TCP throughput, {setting}, % of static routes"),
                rate / plain_rate * 100.0,
            ),
            Figure::new(
                format!("Round trip, {setting}, % of static routes"),
                round_trip / plain_round_trip * 100.0,
            ),
            Figure::new(
                format!("Round trip, {setting}, µs over static routes"),
                (round_trip - plain_round_trip) * 1e6,
            ),
        ]);
    }
    Ok(figures)
}

/// Measures what srp's kernel routes and policy rules cost the data path, by comparing TCP
/// throughput and round trip over four hops with static routes. It compares three times: with no
/// other traffic, with the middle relay holding rules for 200 other sources, and then also with the
/// chain's interfaces limited to 54 Mbit/s.
pub(super) fn throughput(round: &mut Round) -> Result<Vec<Figure>> {
    let plain = static_chain()?;
    round.prepare(205, &chain(&CHAIN))?;
    let lab = &mut round.lab;
    lab.start(&CHAIN)?;
    lab.wait_for_mesh()?;
    lab.ping(0, 4, V4)?;
    pass(5.0);
    let mut figures = compare(lab, &plain, "4 hops")?;

    // Attach 200 more members to node 2, and have the others ping the last of them through it. The
    // measured pair's routes expire first, and the flows start from the highest address, so that
    // the measured pair's rules come late in the relay's rule lists, which is the worst case.
    //
    // A real relay has a processor to itself. Here its routing task would get no more time than
    // each of its 202 neighbours, whose queries could then swamp it, so it is given priority.
    lab.on(2, &format!("renice -n -20 -p {}", lab.daemons[&2].pid())).run()?;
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
        let sources =
            rules.iter().filter(|rule| rule.contains("from 10.") && rule.contains("lookup"));
        let sources = sources.count();
        ensure!(sources >= 200, "it has them for {sources}");
        Ok(())
    })?;
    figures.extend(compare(lab, &plain, "200 other sources")?);

    // A veth link is limited only by the processor. Repeat at 54 Mbit/s, the highest rate of
    // 802.11g, to show the cost when the link is the bottleneck.
    for lab in [&*lab, &plain] {
        let pace = "tc qdisc add dev $IF root tbf rate 54mbit burst 32kb latency 50ms";
        CHAIN.into_iter().try_for_each(|node| lab.script(node, pace))?;
    }
    figures.extend(compare(lab, &plain, "the same at 54 Mbit/s")?);
    Ok(figures)
}
