//! Light traffic on the shared channel, and the airtime that routing takes from it.

use anyhow::Result;

use super::contender::Contender;
use super::{Figure, Round};
use crate::dice::Dice;
use crate::testbed::Airtime;
use crate::traffic::echoes::{Delivery, Echoes, Kind};
use crate::traffic::field;
use crate::traffic::field::{FLOW_SECONDS, Outcome, SETTLING_SECONDS};

const ROOM_NODES: usize = 24;
const ROOM_LOSS_DB: f64 = 70.0;
const CROWD_PATIENCE_SECONDS: u32 = 90;

pub(super) fn delivery_figures(setting: &str, delivery: Delivery) -> [Figure; 2] {
    [
        Figure::new(format!("Delivery, {setting}, %"), delivery.at_all),
        Figure::new(format!("Delivery within 1 s, {setting}, %"), delivery.within_a_second),
    ]
}

impl Round {
    pub(super) fn airtime_figures(&self, setting: &str, airtime: &Airtime) -> Vec<Figure> {
        let total = airtime.control_seconds();
        let mut figures = vec![Figure::new(format!("Control airtime, {setting}, s"), total)];
        for (kind, sent) in airtime.control_by_kind().into_iter().filter(|_| self.breakdown) {
            let (tries, frames, bytes) = (sent.tries as f64, sent.frames as f64, sent.bytes as f64);
            let values = [("s", sent.seconds), ("frames", frames), ("tries", tries), ("B", bytes)];
            figures.extend(
                values
                    .map(|(unit, value)| Figure::new(format!("{kind}, {setting}, {unit}"), value)),
            );
        }
        figures
    }
}

fn on_grid(round: &mut Round, name: &str, width: usize, flows: usize) -> Result<Vec<Figure>> {
    field::lay_out(&round.lab, width)?;
    round.switch_on(width * width)?;
    let Outcome { delivery, during, .. } =
        field::run_flows(&round.lab, round.seed, SETTLING_SECONDS, flows, FLOW_SECONDS)?;
    let delivery = delivery_figures(name, delivery).into_iter().filter(|_| flows > 0);
    Ok(delivery.chain(round.airtime_figures(name, &during)).collect())
}

pub(super) fn small(round: &mut Round) -> Result<Vec<Figure>> {
    on_grid(round, "small", 3, 4)
}

pub(super) fn field(round: &mut Round) -> Result<Vec<Figure>> {
    on_grid(round, "field", 4, 16)
}

pub(super) fn idle(round: &mut Round) -> Result<Vec<Figure>> {
    on_grid(round, "idle", 4, 0)
}

fn fill_room(round: &mut Round) -> Result<()> {
    let channel = round.lab.testbed.channel()?;
    field::all_pairs(ROOM_NODES).try_for_each(|link| channel.set_loss(link, ROOM_LOSS_DB))?;
    round.switch_on(ROOM_NODES)
}

pub(super) fn room(round: &mut Round) -> Result<Vec<Figure>> {
    fill_room(round)?;
    let Outcome { delivery, before, during } =
        field::run_flows(&round.lab, round.seed, 30.0, 12, 20.0)?;
    let mut figures = delivery_figures("room", delivery).to_vec();
    figures.extend(round.airtime_figures("room's first 30 s", &before));
    figures.extend(round.airtime_figures("room", &during));
    Ok(figures)
}

/// How many of the room's links srp has a session on, 20 s after the start.
fn links_up(round: &Round, setting: &str) -> Result<Option<Figure>> {
    if round.contender != Contender::Srp {
        return Ok(None);
    }
    let neighbors = |node| Ok(round.lab.list(node, "neighbors", "name")?.len());
    let link_ends = (0..ROOM_NODES).map(neighbors).sum::<Result<usize>>()?;
    let share = link_ends as f64 * 100.0 / (ROOM_NODES * (ROOM_NODES - 1)) as f64;
    Ok(Some(Figure::new(format!("Links that are up after 20 s, {setting}, %"), share)))
}

/// From the moment they are switched on, each pair sends an echo a second until one is answered.
pub(super) fn crowd(round: &mut Round) -> Result<Vec<Figure>> {
    fill_room(round)?;
    let (mut echoes, mut dice) = (Echoes::new(&round.lab)?, Dice::new(round.seed));
    let either_way = |(a, b)| *dice.pick(&[(a, b), (b, a)]);
    let mut silent: Vec<_> = field::all_pairs(ROOM_NODES).map(either_way).collect();
    let (began, pairs) = (echoes.now(), silent.len());
    let (mut last_answer, mut talking_at_20) = (began, pairs);
    let mut links = None;
    for second in 1..=CROWD_PATIENCE_SECONDS {
        let so_far = 0..echoes.plan_flows(Kind::Echo, &silent, 1.0, 1.0, &mut dice).end;
        echoes.run_for(1.0)?;
        silent.retain(|pair| {
            let own = echoes.datagrams(&so_far).iter().filter(|it| it.pair == *pair);
            let first = own.filter_map(|it| it.delivered).reduce(f64::min);
            last_answer = last_answer.max(first.unwrap_or(began));
            first.is_none()
        });
        if second == 20 {
            talking_at_20 -= silent.len();
            links = links_up(round, "crowd")?;
        }
        if silent.is_empty() {
            break;
        }
    }
    let at_least = !silent.is_empty();
    let took = if at_least { CROWD_PATIENCE_SECONDS.into() } else { last_answer - began };
    let share = talking_at_20 as f64 * 100.0 / pairs as f64;
    let mut figures = vec![
        Figure { at_least, ..Figure::new("Until every pair has talked, crowd, s", took) },
        Figure::new("Pairs that have talked after 20 s, crowd, %", share),
    ];
    figures.extend(links);
    figures.extend(round.airtime_figures("crowd", &round.lab.testbed.channel()?.take_airtime()?));
    Ok(figures)
}

/// The same crowd has no traffic for 20 s. Then each pair sends a single echo, all within 10 s.
pub(super) fn gathering(round: &mut Round) -> Result<Vec<Figure>> {
    fill_room(round)?;
    let (lab, mut dice) = (&round.lab, Dice::new(round.seed));
    let mut echoes = Echoes::new(lab)?;
    echoes.run_for(20.0)?;
    let mut figures = Vec::from_iter(links_up(round, "gathering")?);
    let either_way = |(a, b)| *dice.pick(&[(a, b), (b, a)]);
    let pairs: Vec<_> = field::all_pairs(ROOM_NODES).map(either_way).collect();
    let batch = echoes.plan_flows(Kind::Echo, &pairs, 0.1, 10.0, &mut dice);
    echoes.run_for(15.0)?;
    figures.extend(delivery_figures("gathering", echoes.delivery(&batch)));
    figures.extend(round.airtime_figures("gathering", &lab.testbed.channel()?.take_airtime()?));
    Ok(figures)
}
