//! Plays a scenario, and sums up what happened.

mod summary;
mod terrain;

use std::collections::BTreeMap;
use std::time::Duration;

pub use summary::{Counts, Summary};

use self::terrain::Terrain;
use super::cast::{Cast, id};
use super::dice::Dice;
use super::mobility::Point;
use super::scenario::Scenario;
use super::world::World;
use crate::node::TRAFFIC_INTERVAL;
use crate::spec::Trace;
use crate::time::Time;

/// How often links are updated and each flow sends a packet.
const TICK: Duration = Duration::from_millis(100);
const TICKS_PER_TRAFFIC_REPORT: u32 = (TRAFFIC_INTERVAL.as_millis() / TICK.as_millis()) as u32;

/// A source that keeps sending. A packet counts as delivered if the kernels' routes, over links
/// that are up, lead to the destination.
pub struct Flow {
    pub source: usize,
    pub destination: usize,
    start: f64,
    asked: f64,
    sent: u64,
    delivered: u64,
}

/// A finished run.
pub struct Run {
    pub names: Vec<String>,
    pub world: World,
    pub flows: Vec<Flow>,
    /// Where the nodes ended up, if the scenario places them.
    pub places: Option<Vec<Point>>,
    seed: u64,
}

impl Run {
    /// The scenario must have passed its check. `progress` is told the fraction done.
    pub fn play(scenario: &Scenario, seed: u64, mut progress: impl FnMut(f64)) -> Self {
        let names = scenario.names();
        let index: BTreeMap<&str, usize> = names.iter().map(String::as_str).zip(0..).collect();
        let mut dice = Dice::new(seed);
        let cast = Cast::acquainted(names.len(), scenario.metric);
        let mut world = World::new(&cast.keyrings, scenario.metric.rules(), dice.seed());
        for hostile in &scenario.adversaries {
            let partners = hostile.partners.iter().map(|name| id(index[name.as_str()])).collect();
            world.stations[index[hostile.node.as_str()]].adversary =
                Some(hostile.behaviour.adversary(partners, dice.seed()));
        }
        let mut terrain = Terrain::new(scenario, &index, dice.seed());
        let mut flows = flows(scenario, &index, &world, &mut dice);

        let ticks = (scenario.seconds / TICK.as_secs_f64()).round() as u32;
        for tick in 0..ticks {
            let now = (TICK * tick).as_secs_f64();
            terrain.update(&mut world, now);
            for flow in flows.iter_mut().filter(|flow| flow.start <= now) {
                flow.send(&mut world, now, tick, scenario.rediscover);
            }
            world.run_until(Time::ZERO + TICK * (tick + 1));
            for flow in flows.iter_mut().filter(|flow| flow.start <= now) {
                flow.delivered += u64::from(
                    world.trace(flow.source, flow.destination).last() == Some(&flow.destination),
                );
            }
            progress(f64::from(tick + 1) / f64::from(ticks));
        }
        Self { places: terrain.places(), names, world, flows, seed }
    }

    /// Every route that a correct node discovered or used, with the ground truth.
    pub fn trace(&self) -> Trace {
        let hearing = self.world.hearing(&self.names);
        Trace::new(hearing.links, hearing.routes.into_iter().map(|judged| judged.route).collect())
    }

    /// The route that the flow's source has at the end.
    pub fn route(&self, flow: &Flow) -> Option<Vec<usize>> {
        let route = self.world.stations[flow.source].node.route(id(flow.destination))?;
        Some(route.path.iter().copied().map(super::cast::index).collect())
    }
}

/// Random flows join correct nodes, and start at random in the second after the warm-up.
fn flows(
    scenario: &Scenario,
    index: &BTreeMap<&str, usize>,
    world: &World,
    dice: &mut Dice,
) -> Vec<Flow> {
    let flow = |source, destination, start| Flow {
        source,
        destination,
        start,
        asked: start,
        sent: 0,
        delivered: 0,
    };
    let named = (scenario.flows.iter()).map(|it| {
        flow(index[it.from.as_str()], index[it.to.as_str()], it.start.unwrap_or(scenario.warm_up))
    });
    let correct: Vec<_> = (0..index.len()).filter(|node| world.is_correct(*node)).collect();
    let random = (0..scenario.random_flows).filter(|_| correct.len() >= 2).map(|_| {
        let (a, b) = dice.two_of(correct.len());
        flow(correct[a], correct[b], scenario.warm_up + dice.fraction())
    });
    named.chain(random).collect()
}

impl Flow {
    fn send(&mut self, world: &mut World, now: f64, tick: u32, rediscover: Option<f64>) {
        self.sent += 1;
        world.send_packet(self.source, self.destination);
        if rediscover.is_some_and(|interval| now - self.asked >= interval) {
            self.asked = now;
            world.ask(self.source, self.destination, true);
        }
        if tick.is_multiple_of(TICKS_PER_TRAFFIC_REPORT) {
            world.report_traffic(self.source, self.destination);
        }
    }
}
