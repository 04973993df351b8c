//! Random-waypoint movement: each node goes straight to a random place, waits, and picks another.

use std::collections::BTreeSet;

use crate::dice::Dice;
use crate::scenario::Field;

pub(crate) type Point = (f64, f64);

/// One moving node. Places are in metres, and the speed in metres a second.
struct Mover {
    at: Point,
    goal: Point,
    speed: f64,
    /// Seconds still to wait at the last waypoint.
    waiting: f64,
}

/// The places and movement of all the nodes in a field.
pub(crate) struct Mobility {
    field: Field,
    movers: Vec<Mover>,
    dice: Dice,
}

fn distance(a: Point, b: Point) -> f64 {
    let (dx, dy) = (a.0 - b.0, a.1 - b.1);
    (dx * dx + dy * dy).sqrt()
}

impl Mobility {
    pub(crate) fn new(field: Field, seed: u64) -> Self {
        let mut mobility = Self { field, movers: Vec::new(), dice: Dice::new(seed) };
        for node in 0..field.nodes {
            let at = if field.grid { field.grid_place(node) } else { mobility.random_place() };
            let mover = mobility.next_leg(at, 0.0);
            mobility.movers.push(mover);
        }
        mobility
    }

    pub(crate) fn moves(&self) -> bool {
        self.field.speed.is_some()
    }

    fn random_place(&mut self) -> Point {
        (self.dice.fraction() * self.field.size, self.dice.fraction() * self.field.size)
    }

    /// Picks the next waypoint and speed for a node that first waits at `at` for `waiting` seconds.
    fn next_leg(&mut self, at: Point, waiting: f64) -> Mover {
        let (least, most) = self.field.speed.unwrap_or_default();
        Mover {
            at,
            goal: self.random_place(),
            speed: least + (most - least) * self.dice.fraction(),
            waiting,
        }
    }

    pub(crate) fn advance(&mut self, seconds: f64) {
        for index in 0..self.movers.len() {
            let mover = &mut self.movers[index];
            let (stride, left) = (mover.speed * seconds, distance(mover.at, mover.goal));
            if mover.waiting > 0.0 {
                mover.waiting -= seconds;
            } else if stride < left {
                let towards = |from: f64, to: f64| from + (to - from) * stride / left;
                mover.at = (towards(mover.at.0, mover.goal.0), towards(mover.at.1, mover.goal.1));
            } else {
                let arrived = mover.goal;
                self.movers[index] = self.next_leg(arrived, self.field.pause);
            }
        }
    }

    pub(crate) fn places(&self) -> Vec<Point> {
        self.movers.iter().map(|mover| mover.at).collect()
    }

    pub(crate) fn metres_between(&self, a: usize, b: usize) -> f64 {
        distance(self.movers[a].at, self.movers[b].at)
    }

    /// The pairs of nodes that are within range of each other, the lower number first.
    pub(crate) fn links(&self) -> BTreeSet<(usize, usize)> {
        let mut from_west: Vec<_> = self.places().into_iter().enumerate().collect();
        from_west.sort_by(|(_, a), (_, b)| a.0.total_cmp(&b.0));
        let mut links = BTreeSet::new();
        for (rank, (a, here)) in from_west.iter().enumerate() {
            let near = from_west[rank + 1..]
                .iter()
                .take_while(|(_, there)| there.0 - here.0 <= self.field.range);
            let in_range = near.filter(|(_, there)| distance(*here, *there) <= self.field.range);
            links.extend(in_range.map(|(b, _)| (*a.min(b), *a.max(b))));
        }
        links
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nodes_keep_to_their_speed_and_field_and_link_by_distance() {
        let field = Field {
            nodes: 30,
            size: 100.0,
            range: 25.0,
            grid: false,
            speed: Some((5.0, 10.0)),
            pause: 1.0,
        };
        let mut mobility = Mobility::new(field, 1);
        let (mut paused, mut walked) = (0, 0);
        for _ in 0..300 {
            let before = mobility.places();
            mobility.advance(0.1);
            let (places, links) = (mobility.places(), mobility.links());
            for (a, here) in places.iter().enumerate() {
                let step = distance(before[a], *here);
                assert!(
                    step <= 1.0 + 1e-9
                        && (0.0..=100.0).contains(&here.0)
                        && (0.0..=100.0).contains(&here.1)
                );
                *if step == 0.0 { &mut paused } else { &mut walked } += 1;
                for (b, there) in places.iter().enumerate().skip(a + 1) {
                    assert_eq!(links.contains(&(a, b)), distance(*here, *there) <= 25.0);
                }
            }
        }
        assert!(paused > 300 && walked > 4 * paused, "{paused} {walked}");
    }
}
