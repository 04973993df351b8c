//! How long a busy flow stops when its route fails, on a ring of seven on the shared channel.

use anyhow::{Result, ensure};

use super::healing::RING;
use super::{Figure, Round};
use crate::dice::Dice;
use crate::lab::{Lab, chain};
use crate::testbed::Link;
use crate::traffic::echoes::{Datagram, Echoes, Kind};
use crate::traffic::pings::GAP;

const SETTLING_SECONDS: f64 = 30.0;
const WARMING_SECONDS: f64 = 10.0;
const PATIENCE_SECONDS: u32 = 60;
/// The flow has recovered when this many echoes in a row are answered.
const STEADY_RUN: usize = 25;

/// When the first steady run began to be answered.
fn recovered(datagrams: &[Datagram]) -> Option<f64> {
    let mut runs = datagrams.split(|it| it.delivered.is_none());
    runs.find(|run| run.len() >= STEADY_RUN)?[0].delivered
}

/// `inflict` is given two neighbouring relays that carry the flow.
fn outage(
    round: &mut Round,
    measure: &str,
    inflict: fn(&Lab, Link) -> Result<()>,
) -> Result<Vec<Figure>> {
    round.lab.connect(&chain(&RING))?;
    round.switch_on(7)?;
    let (lab, mut dice) = (&round.lab, Dice::new(round.seed));
    let (channel, mut echoes) = (lab.testbed.channel()?, Echoes::new(lab)?);
    // The fault falls at any phase of any timer.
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
    let sent_before = echoes.datagrams(&flow).partition_point(|it| it.due < fault);
    for _ in 0..PATIENCE_SECONDS {
        echoes.run_for(1.0)?;
        if let Some(at) = recovered(&echoes.datagrams(&flow)[sent_before..]) {
            return Ok(vec![Figure::new(measure, at - fault)]);
        }
    }
    Ok(vec![Figure { at_least: true, ..Figure::new(measure, PATIENCE_SECONDS.into()) }])
}

pub(super) fn silent_link(round: &mut Round) -> Result<Vec<Figure>> {
    outage(round, "Outage when a link in use goes silent, s", |lab, link| {
        lab.testbed.channel()?.silence(link)
    })
}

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
