//! A source that keeps sending to one destination.

use std::collections::BTreeMap;
use std::time::Duration;

use srp_proto::Time;

use crate::dice::Dice;
use crate::packets::{Packet, Purpose};
use crate::scenario;
use crate::scenario::Scenario;
use crate::world::World;

const DEFAULT_PAYLOAD: usize = 64;
const IP_AND_UDP_HEADERS: usize = 28;

pub struct Flow {
    pub source: usize,
    pub destination: usize,
    pub sent: u64,
    pub delivered: u64,
    /// On a shared channel, the longest that a delivered packet took.
    pub slowest: Option<Duration>,
    start: Time,
    stop: Option<Time>,
    /// When the flow last forced a discovery.
    last_discovery: Time,
    /// On a shared channel, the time between packets.
    packet_interval: Duration,
    bytes: usize,
    purpose: Purpose,
}

fn at(seconds: f64) -> Time {
    Time::ZERO + Duration::from_secs_f64(seconds)
}

/// The scenario's listed flows, then its random ones. A random flow joins two correct nodes, and
/// starts within a second of the warm-up's end.
pub(super) fn flows(
    scenario: &Scenario,
    index: &BTreeMap<&str, usize>,
    world: &World,
    dice: &mut Dice,
) -> Vec<Flow> {
    let usual_rate = scenario.channel.unwrap_or_default().per_second;
    let flow = |source, destination, wanted: &scenario::Flow| {
        let start = at(wanted.start.unwrap_or(scenario.warm_up));
        Flow {
            source,
            destination,
            sent: 0,
            delivered: 0,
            slowest: None,
            start,
            stop: wanted.stop.map(at),
            last_discovery: start,
            packet_interval: Duration::from_secs_f64(1.0 / wanted.per_second.unwrap_or(usual_rate)),
            bytes: wanted.bytes.unwrap_or(DEFAULT_PAYLOAD) + IP_AND_UDP_HEADERS,
            purpose: if wanted.one_way { Purpose::OneWay } else { Purpose::Echo },
        }
    };
    let named = (scenario.flows.iter())
        .map(|listed| flow(index[listed.from.as_str()], index[listed.to.as_str()], listed));
    let correct: Vec<_> = (0..index.len()).filter(|node| world.is_correct(*node)).collect();
    let random = (0..scenario.random_flows).filter(|_| correct.len() >= 2).map(|_| {
        let (a, b) = dice.two_of(correct.len());
        let start = Some(scenario.warm_up + dice.fraction());
        flow(correct[a], correct[b], &scenario::Flow { start, ..Default::default() })
    });
    named.chain(random).collect()
}

impl Flow {
    pub fn is_active(&self, now: Time) -> bool {
        self.start <= now && self.stop.is_none_or(|stop| now < stop)
    }

    /// Forces a discovery if `interval` seconds have passed since the last.
    pub fn rediscover(&mut self, world: &mut World, interval: Option<f64>) {
        let elapsed = (world.now - self.last_discovery).as_secs_f64();
        if self.is_active(world.now) && interval.is_some_and(|interval| elapsed >= interval) {
            self.last_discovery = world.now;
            world.ask(self.source, self.destination, true);
        }
    }

    /// Sends the packets that are due by now. `flow` is this flow's index, which its packets carry.
    pub fn offer(&mut self, world: &mut World, flow: usize) {
        let Self { source, destination, bytes, purpose, start, packet_interval, .. } = *self;
        let now = world.now;
        while self.is_active(now) && start + packet_interval.mul_f64(self.sent as f64) <= now {
            self.sent += 1;
            world.originate(Packet {
                flow,
                ..Packet::new(now, (source, destination), bytes, purpose)
            });
        }
    }
}
