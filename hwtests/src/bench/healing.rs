//! How long traffic stops when something goes wrong.

use anyhow::{Result, ensure};

use super::contender::Contender;
use super::{Figure, Round, pass};
use crate::dice::Dice;
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{chain, faults, grid};
use crate::scenarios::grants;
use crate::testbed::Backend;
use crate::traffic::pings::{GAP, Pings};

pub(super) const RING: [usize; 8] = [0, 1, 2, 3, 4, 5, 6, 0];
const PATIENCE: f64 = 30.0;

/// Pings across a ring of seven, and finds two neighbouring relays that carry the requests.
fn busy_ring(round: &mut Round) -> Result<(Pings, [usize; 2])> {
    round.form(7, &chain(&RING))?;
    let pings = round.probe(0, 3, GAP, 15_000)?;
    pings.wait_for_run(50)?;
    // Time to learn the other way round too. The fault then falls at any phase of any timer.
    let settling = match round.contender {
        Contender::Babeld => 16.0,
        Contender::Babeld1s | Contender::BatmanAdv => 6.0,
        Contender::Srp | Contender::Mesh11s => 2.0,
    };
    pass(settling + Dice::new(round.seed).below(1000) as f64 / 1000.0);
    if round.contender == Contender::Mesh11s {
        // What 802.11s relays passes no interface's counters.
        let lab = &round.lab;
        let mac =
            |node| Ok::<_, anyhow::Error>(lab.link(node, &lab.interface(node))?["address"].take());
        let (far, near) = (mac(3)?, mac(1)?);
        let command = format!("iw {} mpath get {}", lab.interface(0), far.as_str().unwrap_or("?"));
        let short_way = lab.on(0, &command).run()?.contains(near.as_str().unwrap_or("?"));
        return Ok((pings, if short_way { [1, 2] } else { [5, 6] }));
    }
    let relayed = || [2, 5].map(|node| round.lab.daemons[&node].sent(&round.lab.interface(node)));
    let before = relayed();
    pass(1.0);
    let mut packets = Vec::new();
    for (then, now) in before.into_iter().zip(relayed()) {
        packets.push(now?.packets - then?.packets);
    }
    ensure!(packets.iter().any(|count| *count > 40), "no relay carries the pings: {packets:?}");
    Ok((pings, if packets[0] > packets[1] { [1, 2] } else { [5, 6] }))
}

/// The time until answers are steady again, if that is within `PATIENCE`.
fn recovery(pings: &Pings, since: f64) -> Option<f64> {
    loop {
        match pings.run_since(since, 25) {
            Ok(first) => return Some(first.at - since),
            Err(_) if crate::clock::now() > since + PATIENCE => return None,
            // Seldom enough to leave an emulated processor to the nodes.
            Err(_) => pass(1.0),
        }
    }
}

fn outage(measure: &str, pings: &Pings, since: f64) -> Result<Vec<Figure>> {
    let Some(took) = recovery(pings, since) else {
        return Ok(vec![Figure { at_least: true, ..Figure::new(measure, PATIENCE) }]);
    };
    let value = took.max(pings.longest_silence(since)?);
    ensure!(pings.lost_since(since - 0.5)? > 0, "the fault missed the route in use");
    Ok(vec![Figure::new(measure, value)])
}

pub(super) fn silent_link(round: &mut Round) -> Result<Vec<Figure>> {
    let (pings, [a, b]) = busy_ring(round)?;
    round.lab.cut((a, b))?;
    outage("Outage when a link in use goes silent, s", &pings, crate::clock::now())
}

pub(super) fn dropping_relay(round: &mut Round) -> Result<Vec<Figure>> {
    let (pings, [relay, _]) = busy_ring(round)?;
    round.lab.discard_forwarded(relay, "")?;
    outage("Outage when a relay drops data, s", &pings, crate::clock::now())
}

pub(super) fn half_dropping_relay(round: &mut Round) -> Result<Vec<Figure>> {
    let (pings, [relay, _]) = busy_ring(round)?;
    round.lab.discard_forwarded(relay, "numgen random mod 2 0")?;
    outage("Time to leave a relay that drops half, s", &pings, crate::clock::now())
}

/// Node 0 has a gateway one hop off and another two hops off, and node 4 is the outside.
pub(super) fn gateway(round: &mut Round) -> Result<Vec<Figure>> {
    let lab = &mut round.lab;
    grants::form_two_gateways(lab)?;
    let probe = format!("traffic probe {} {GAP} 5000", grants::far()[0]);
    let pings = Pings(lab.ours(0, "hwtests", &probe).start()?);
    let mut figures = Vec::new();
    for measure in
        ["Outage when a gateway loses its uplink, s", "Outage when a gateway vanishes, s"]
    {
        pings.wait_for_run(50)?;
        pass(3.0 + Dice::new(round.seed).below(1000) as f64 / 1000.0);
        if figures.is_empty() {
            lab.script(1, "ip route delete default")?;
        } else {
            lab.cut((2, 3))?;
        }
        figures.extend(outage(measure, &pings, crate::clock::now())?);
        lab.script(1, "ip route replace default via 192.168.1.2")?;
    }
    Ok(figures)
}

/// Published in one corner of a grid, for a member in its middle.
pub(super) fn revocation(round: &mut Round) -> Result<Vec<Figure>> {
    round.form(49, &grid(49))?;
    pass(10.0);
    let (lab, file) = (&round.lab, round.lab.revoke(24)?);
    let began = crate::clock::now();
    lab.srpctl(0, "publish").arg(file).run()?;
    for (_, daemon) in lab.daemons.iter().filter(|(node, _)| **node != 24) {
        daemon.wait_for_output("key revoked")?;
    }
    Ok(vec![Figure::new("Revocation across a grid of 49, s", crate::clock::now() - began)])
}

/// From the end of each fault, at a relay and at the source, to steady answers.
pub(super) fn host_faults(round: &mut Round) -> Result<Vec<Figure>> {
    round.form(3, &chain(&[0, 1, 2]))?;
    let gap = if round.lab.backend == Backend::Hwsim { 0.05 } else { GAP };
    let (lab, mut figures) = (&mut round.lab, Vec::new());
    let pings = lab.pings_every(gap, 0, 2, V4)?;
    for (node, fault) in [1, 0]
        .into_iter()
        .flat_map(|node| faults::on(lab.backend).map(move |it| (node, it)))
        .collect::<Vec<_>>()
    {
        eventually("all is calm", || pings.run_since(crate::clock::now() - 2.0, 25))?;
        (fault.inflict)(lab, node)?;
        figures.push(Figure::new(format!("Recovery: {}, s", fault.name), pings.wait_for_run(25)?));
    }
    Ok(figures)
}
