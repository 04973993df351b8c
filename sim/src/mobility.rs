//! Random-waypoint movement: each node goes straight to a random place, waits, and picks another.

use std::collections::BTreeSet;

use crate::dice::Dice;
use crate::scenario::Field;

pub(crate) type Point = (f64, f64);

struct Walker {
    at: Point,
    goal: Point,
    speed: f64,
    /// Seconds still to wait at the last waypoint.
    waiting: f64,
}

pub(crate) struct Crowd {
    field: Field,
    walkers: Vec<Walker>,
    dice: Dice,
}

fn distance(a: Point, b: Point) -> f64 {
    let (dx, dy) = (a.0 - b.0, a.1 - b.1);
    (dx * dx + dy * dy).sqrt()
}

impl Crowd {
    pub(crate) fn new(field: Field, seed: u64) -> Self {
        let mut crowd = Self { field, walkers: Vec::new(), dice: Dice::new(seed) };
        for node in 0..field.nodes {
            let at = if field.grid { field.grid_place(node) } else { crowd.place() };
            let walker = crowd.set_out(at, 0.0);
            crowd.walkers.push(walker);
        }
        crowd
    }

    pub(crate) fn moves(&self) -> bool {
        self.field.speed.is_some()
    }

    fn place(&mut self) -> Point {
        (self.dice.fraction() * self.field.size, self.dice.fraction() * self.field.size)
    }

    fn set_out(&mut self, at: Point, waiting: f64) -> Walker {
        let (least, most) = self.field.speed.unwrap_or_default();
        Walker {
            at,
            goal: self.place(),
            speed: least + (most - least) * self.dice.fraction(),
            waiting,
        }
    }

    pub(crate) fn advance(&mut self, seconds: f64) {
        for index in 0..self.walkers.len() {
            let walker = &mut self.walkers[index];
            let (stride, left) = (walker.speed * seconds, distance(walker.at, walker.goal));
            if walker.waiting > 0.0 {
                walker.waiting -= seconds;
            } else if stride < left {
                let towards = |from: f64, to: f64| from + (to - from) * stride / left;
                walker.at =
                    (towards(walker.at.0, walker.goal.0), towards(walker.at.1, walker.goal.1));
            } else {
                let arrived = walker.goal;
                self.walkers[index] = self.set_out(arrived, self.field.pause);
            }
        }
    }

    pub(crate) fn places(&self) -> Vec<Point> {
        self.walkers.iter().map(|walker| walker.at).collect()
    }

    pub(crate) fn metres_between(&self, a: usize, b: usize) -> f64 {
        distance(self.walkers[a].at, self.walkers[b].at)
    }

    /// The pairs in range, lower node first.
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
        let mut crowd = Crowd::new(field, 1);
        let (mut paused, mut walked) = (0, 0);
        for _ in 0..300 {
            let before = crowd.places();
            crowd.advance(0.1);
            let (places, links) = (crowd.places(), crowd.links());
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
