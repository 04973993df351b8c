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
    /// On a shared channel, the longest that one of those took.
    pub slowest: Option<Duration>,
    start: Time,
    stop: Option<Time>,
    /// When it last forced a discovery.
    asked: Time,
    /// On a shared channel: the time between its packets, their size and their purpose.
    gap: Duration,
    bytes: usize,
    purpose: Purpose,
}

fn at(seconds: f64) -> Time {
    Time::ZERO + Duration::from_secs_f64(seconds)
}

/// Random flows join correct nodes, and start at random in the second after the warm-up.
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
            asked: start,
            gap: Duration::from_secs_f64(1.0 / wanted.per_second.unwrap_or(usual_rate)),
            bytes: wanted.bytes.unwrap_or(DEFAULT_PAYLOAD) + IP_AND_UDP_HEADERS,
            purpose: if wanted.one_way { Purpose::OneWay } else { Purpose::Echo },
        }
    };
    let named =
        (scenario.flows.iter()).map(|it| flow(index[it.from.as_str()], index[it.to.as_str()], it));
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
        let elapsed = (world.now - self.asked).as_secs_f64();
        if self.is_active(world.now) && interval.is_some_and(|interval| elapsed >= interval) {
            self.asked = world.now;
            world.ask(self.source, self.destination, true);
        }
    }

    /// Sends the packets that are due by now. `flow` is the number that they carry.
    pub fn offer(&mut self, world: &mut World, flow: usize) {
        let Self { source, destination, bytes, purpose, start, gap, .. } = *self;
        let now = world.now;
        while self.is_active(now) && start + gap.mul_f64(self.sent as f64) <= now {
            self.sent += 1;
            world.originate(Packet {
                flow,
                ..Packet::new(now, (source, destination), bytes, purpose)
            });
        }
    }
}
