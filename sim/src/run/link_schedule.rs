//! Keeps a world's links as its scenario says they are at each moment.

use std::collections::{BTreeMap, BTreeSet};
use std::f64::consts::TAU;
use std::time::Duration;

use srp_proto::metric::to_fixed;

use crate::channel::phy::path_loss;
use crate::medium::Conditions;
use crate::mobility::{Mobility, Point};
use crate::scenario::{Link, Medium, Scenario};
use crate::world::World;

const DRIFT_PERIOD: f64 = 60.0;

pub(super) struct LinkSchedule<'a> {
    scenario: &'a Scenario,
    listed: BTreeMap<(usize, usize), &'a Link>,
    mobility: Option<Mobility>,
    /// The time of the last update, and the links that were up then.
    last: Option<(f64, BTreeSet<(usize, usize)>)>,
}

impl<'a> LinkSchedule<'a> {
    pub(super) fn new(scenario: &'a Scenario, index: &BTreeMap<&str, usize>, seed: u64) -> Self {
        let ends = |link: &Link| {
            let (a, b) = (index[link.a.as_str()], index[link.b.as_str()]);
            (a.min(b), a.max(b))
        };
        let listed = scenario.links.iter().map(|link| (ends(link), link)).collect();
        Self {
            scenario,
            listed,
            mobility: scenario.field.map(|field| Mobility::new(field, seed)),
            last: None,
        }
    }

    pub(super) fn places(&self) -> Option<Vec<Point>> {
        self.mobility.as_ref().map(Mobility::places)
    }

    pub(super) fn update(&mut self, world: &mut World, now: f64) {
        let (then, before) = self.last.take().unwrap_or_default();
        let is_up = |link: &Link| {
            link.up
                .as_ref()
                .is_none_or(|up| up.iter().any(|(from, to)| (*from..*to).contains(&now)))
        };
        let up = match &mut self.mobility {
            Some(mobility) if mobility.moves() || now == 0.0 => {
                mobility.advance(now - then);
                mobility.links()
            }
            Some(_) => before.clone(),
            None => {
                self.listed.iter().filter(|(_, link)| is_up(link)).map(|(ends, _)| *ends).collect()
            }
        };
        for (a, b) in before.difference(&up) {
            world.cut(*a, *b);
        }
        let fades =
            self.scenario.channel.is_some() && self.mobility.as_ref().is_some_and(Mobility::moves);
        let changing = self.scenario.medium.drift > 0.0 || fades;
        for ends in up.iter().filter(|ends| changing || !before.contains(ends)) {
            world.connect(ends.0, ends.1, self.conditions(*ends, now));
        }
        self.last = Some((now, up));
    }

    fn conditions(&self, (a, b): (usize, usize), now: f64) -> Conditions {
        let Medium { loss, delay_ms, jitter_ms, drift } = self.scenario.medium;
        let own = |value: fn(&Link) -> Option<f64>, otherwise| {
            self.listed.get(&(a, b)).and_then(|link| value(link)).unwrap_or(otherwise)
        };
        // Steps of the golden angle spread the links' phases evenly.
        let phase = (a * 7 + b) as f64 * 2.399_963;
        let swing = drift * (now / DRIFT_PERIOD * TAU + phase).sin();
        let by_distance =
            self.mobility.as_ref().map(|mobility| path_loss(mobility.metres_between(a, b)));
        let usual = self.scenario.channel.and_then(|channel| channel.path_loss_db.or(by_distance));
        Conditions {
            path_loss_db: own(
                |link| link.path_loss_db,
                usual.unwrap_or(Conditions::default().path_loss_db),
            ),
            loss: (own(|link| link.loss, loss) + swing).clamp(0.0, 1.0),
            delay: Duration::from_secs_f64(own(|link| link.delay_ms, delay_ms) / 1000.0),
            jitter: Duration::from_secs_f64(own(|link| link.jitter_ms, jitter_ms) / 1000.0),
            metric: to_fixed(own(|link| link.metric, 1.0)),
        }
    }
}
