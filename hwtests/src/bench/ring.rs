//! Trials that measure how long a busy flow is interrupted when its route fails. They use the ring
//! of seven from `healing`, but on the simulated shared channel, with fading and virtual time.

use anyhow::{Result, ensure};

use super::healing::RING;
use super::{Figure, Round};
use crate::dice::Dice;
use crate::lab::{Lab, chain};
use crate::testbed::Link;
use crate::traffic::echoes::{Datagram, Echoes, Kind};
use crate::traffic::pings::GAP;

const SETTLING_SECONDS: f64 = 30.0;
/// How long the flow runs before the fault.
const WARMING_SECONDS: f64 = 10.0;
/// How long to wait for the flow to recover before reporting a lower bound.
const PATIENCE_SECONDS: u32 = 60;
/// The flow has recovered when this many echoes in a row are answered.
const STEADY_RUN: usize = 25;

/// The time of the first answer in the first run of `STEADY_RUN` consecutive answered echoes.
fn recovered(datagrams: &[Datagram]) -> Option<f64> {
    let mut runs = datagrams.split(|datagram| datagram.delivered.is_none());
    runs.find(|run| run.len() >= STEADY_RUN)?[0].delivered
}

/// Measures the time from a fault until the flow recovers. Node 0 sends 50 echoes a second to node
/// 3. The frame counts of the last second before the fault show which side of the ring carries
/// them, and `inflict` is called with two adjacent relays on that side. Fails if the first
/// `STEADY_RUN` echoes after the fault are all answered, because the fault then missed the route.
fn outage(
    round: &mut Round,
    measure: &str,
    inflict: fn(&Lab, Link) -> Result<()>,
) -> Result<Vec<Figure>> {
    round.lab.connect(&chain(&RING))?;
    round.switch_on(7)?;
    let (lab, mut dice) = (&round.lab, Dice::new(round.seed));
    let (channel, mut echoes) = (lab.testbed.channel()?, Echoes::new(lab)?);
    // The random extra delay of up to 4 s, which is babeld's hello interval, varies the phase of
    // the fault relative to the protocol's timers.
    echoes.run_for(SETTLING_SECONDS + 4.0 * dice.fraction())?;
    let length = WARMING_SECONDS + f64::from(PATIENCE_SECONDS);
    let flow = echoes.plan_flows(Kind::Echo, &[(0, 3)], 1.0 / GAP, length, &mut dice);
    echoes.run_for(WARMING_SECONDS - 1.0)?;
    channel.take_airtime()?;
    echoes.run_for(1.0)?;
    let airtime = channel.take_airtime()?;
    let relayed = [2, 5].map(|node| airtime.nodes[node].data.frames);
    ensure!(relayed.iter().any(|count| *count > 40), "no relay carries the flow: {relayed:?}");

    inflict(lab, if relayed[0] > relayed[1] { (1, 2) } else { (5, 6) })?;
    let fault = echoes.now();
    let sent_before = echoes.datagrams(&flow).partition_point(|datagram| datagram.due < fault);
    for _ in 0..PATIENCE_SECONDS {
        echoes.run_for(1.0)?;
        let since_fault = &echoes.datagrams(&flow)[sent_before..];
        if let Some(at) = recovered(since_fault) {
            let lost_any = since_fault[..STEADY_RUN].iter().any(|echo| echo.delivered.is_none());
            ensure!(lost_any, "the fault missed the route in use");
            return Ok(vec![Figure::new(measure, at - fault)]);
        }
    }
    Ok(vec![Figure { at_least: true, ..Figure::new(measure, PATIENCE_SECONDS.into()) }])
}

/// Measures the outage when two adjacent relays of a flow of 50 echoes a second go out of range of
/// each other. The outage ends at the first of 25 consecutive answers.
pub(super) fn silent_link(round: &mut Round) -> Result<Vec<Figure>> {
    outage(round, "Outage when a link in use goes silent, s", |lab, link| {
        lab.testbed.channel()?.silence(link)
    })
}

/// Measures the outage when a relay of a flow of 50 echoes a second starts to drop all forwarded
/// packets, while its routing daemon keeps running. The outage ends at the first of 25 consecutive
/// answers.
pub(super) fn dropping_relay(round: &mut Round) -> Result<Vec<Figure>> {
    outage(round, "Outage when a relay drops data, s", |lab, (relay, _)| {
        lab.discard_forwarded(relay, "")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_answers_are_no_recovery() {
        let echo = |number: u32| {
            let delivered = (![0, 1, 10].contains(&number)).then_some(f64::from(number) + 0.5);
            Datagram { kind: Kind::Echo, pair: (0, 3), due: number.into(), delivered }
        };
        let flow: Vec<_> = (0..36).map(echo).collect();
        assert_eq!(recovered(&flow[..35]), None);
        assert_eq!(recovered(&flow), Some(11.5));
    }
}
