//! Single echoes across a real community network's links, with the loss that each link reported.

use anyhow::{Result, bail, ensure};

use super::sharing::delivery_figures;
use super::{Figure, Round};
use crate::dice::Dice;
use crate::testbed::LossyLink;
use crate::traffic::echoes::{Echoes, Kind};
use crate::traffic::field::GRACE_SECONDS;

pub(super) const NODES: usize = 210;
const SETTLING_SECONDS: f64 = 110.0;
const ECHOES: u32 = 200;
const ECHO_SECONDS: f64 = 60.0;
/// A host that keeps the sender waiting for longer would also make answers miss their second.
const MAX_LAG_SECONDS: f64 = 0.25;
/// Daemons that wait longer for the processor, on average, take the delay for a fault of the link.
const MAX_WAIT_MILLIS: f64 = 5.0;

pub(super) fn links() -> Result<Vec<LossyLink>> {
    let parse = |line: &str| {
        let [a, b, there, back] = line.split(',').collect::<Vec<_>>()[..] else {
            bail!("not a link: {line}");
        };
        Ok(LossyLink { ends: (a.parse()?, b.parse()?), delivery: [there.parse()?, back.parse()?] })
    };
    include_str!("../../data/leipzig.csv").lines().skip(1).map(parse).collect()
}

fn bytes_sent(round: &Round) -> Result<u64> {
    let daemons = round.lab.daemons.iter();
    daemons.map(|(node, daemon)| Ok(daemon.sent(&round.lab.interface(*node))?.bytes)).sum()
}

/// The mean time from a daemon's waking to its running, since the daemons started.
fn mean_wait_millis(round: &Round) -> Result<f64> {
    let waits = round.lab.daemons.values().map(|daemon| daemon.processor_waits());
    let waits = waits.collect::<Result<Vec<_>>>()?;
    let [nanos, turns] = [0, 1].map(|it| waits.iter().map(|wait| wait[it]).sum::<u64>() as f64);
    Ok(nanos / turns / 1e6)
}

pub(super) fn delivery(round: &mut Round) -> Result<Vec<Figure>> {
    let links: Vec<_> = links()?.iter().map(|link| link.ends).collect();
    round.prepare(NODES, &links)?;
    round.start(NODES)?;
    let (mut echoes, mut dice) = (Echoes::new(&round.lab)?, Dice::new(round.seed));
    echoes.run_for(SETTLING_SECONDS)?;

    let distant = std::iter::repeat_with(|| dice.two_of(NODES))
        .filter(|&(a, b)| !links.contains(&(a, b)) && !links.contains(&(b, a)));
    let (before, began) = (bytes_sent(round)?, echoes.now());
    let times = (0..ECHOES).map(|it| began + f64::from(it) * ECHO_SECONDS / f64::from(ECHOES));
    let batch = echoes.plan(Kind::Echo, distant.zip(times));
    echoes.run_for(ECHO_SECONDS)?;
    let rate = (bytes_sent(round)? - before) as f64 / ECHO_SECONDS / NODES as f64;
    echoes.run_for(GRACE_SECONDS)?;

    let lag = echoes.worst_lag;
    ensure!(lag <= MAX_LAG_SECONDS, "the host is too busy: an echo left {lag:.3} s late");
    let wait = mean_wait_millis(round)?;
    ensure!(wait <= MAX_WAIT_MILLIS, "the host is too busy: daemons waited {wait:.1} ms a turn");
    let mut figures = delivery_figures("leipzig", echoes.delivery(&batch)).to_vec();
    figures.push(Figure::new("Bytes sent per node, leipzig, B/s", rate));
    figures.push(Figure::new("Mean wait for the processor, leipzig, ms", wait));
    Ok(figures)
}
