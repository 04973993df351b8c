//! Refuses a scenario with more links than fit in memory, before any of it is played.
//!
//! A field's links are counted or estimated from its geometry, so the answer is immediate and does
//! not depend on the seed.

use std::f64::consts::PI;

use super::format::{Field, Scenario};

/// The most links that may be up at once. Each holds a session and queues at both its ends.
const MAX_LINKS: usize = 100_000;
/// The most pairs of moving nodes that may meet during a run. Each leaves a link history.
const MAX_PAIRS_MET: usize = 1_000_000;
/// Random-waypoint movement gathers nodes in the middle of the square, which makes about this many
/// times as many links as an even spread does.
const WAYPOINT_CROWDING: f64 = 1.5;

pub(super) fn check(scenario: &Scenario) -> Result<(), String> {
    let chained: usize = scenario.chains.iter().map(|chain| chain.len().saturating_sub(1)).sum();
    let listed = scenario.links.len() + chained;
    if listed > MAX_LINKS {
        return Err(format!(
            "it has {listed} links, and the simulator holds {MAX_LINKS}: play a part of it"
        ));
    }
    let Some(field) = scenario.field else { return Ok(()) };
    let links = links_at_once(&field);
    if links > MAX_LINKS as f64 {
        return Err(format!(
            "its field has about {links:.0} links at once, and the simulator holds {MAX_LINKS}: \
             use fewer `nodes`, a shorter `range` or a larger `size`"
        ));
    }
    let met = (links + links_formed(&field, scenario.seconds)).min(pairs(&field));
    if met > MAX_PAIRS_MET as f64 {
        return Err(format!(
            "up to {met:.0} pairs of its nodes meet, and the simulator holds {MAX_PAIRS_MET}: \
             use fewer `nodes` or `seconds`, a lower `speed` or a shorter `range`"
        ));
    }
    Ok(())
}

fn pairs(field: &Field) -> f64 {
    (field.nodes * (field.nodes - 1) / 2) as f64
}

fn links_at_once(field: &Field) -> f64 {
    // The chance that two random points in a unit square are within `reach` of each other. The
    // formula holds up to a reach of 1, where it is already 0.975.
    let reach = field.range / field.size;
    let in_range = match reach <= 1.0 {
        true => PI * reach.powi(2) - 8.0 / 3.0 * reach.powi(3) + reach.powi(4) / 2.0,
        false => 1.0,
    };
    let at_start = if field.grid { grid_links(field) as f64 } else { pairs(field) * in_range };
    match field.speed {
        Some(_) => at_start.max(pairs(field) * (in_range * WAYPOINT_CROWDING).min(1.0)),
        None => at_start,
    }
}

fn grid_links(field: &Field) -> usize {
    let places: Vec<_> = (0..field.nodes).map(|node| field.grid_place(node)).collect();
    let links_to_earlier = |(node, (x, y)): (usize, &(f64, f64))| {
        let metres = |(a, b): &(f64, f64)| ((x - a) * (x - a) + (y - b) * (y - b)).sqrt();
        places[..node].iter().filter(|other| metres(other) <= field.range).count()
    };
    places.iter().enumerate().map(links_to_earlier).sum()
}

/// How many times two nodes come into range. Relative to another node, each sweeps a strip that is
/// twice the range wide, at 4/π times the mean speed.
fn links_formed(field: &Field, seconds: f64) -> f64 {
    let (least, most) = field.speed.unwrap_or_default();
    let swept = 2.0 * field.range * (4.0 / PI) * (least + most) / 2.0 * seconds;
    pairs(field) * WAYPOINT_CROWDING * swept / field.size.powi(2)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mobility::Mobility;

    #[test]
    fn the_estimates_are_near_what_a_field_really_has() {
        for (grid, speed) in [(true, None), (false, None), (false, Some((9.0, 11.0)))] {
            let field = Field { nodes: 400, size: 1000.0, range: 60.0, grid, speed, pause: 0.0 };
            let mut mobility = Mobility::new(field, 1);
            let (mut links, mut most, mut formed) = (mobility.links(), 0, 0);
            for _ in 0..200 {
                mobility.advance(0.5);
                let before = std::mem::replace(&mut links, mobility.links());
                most = most.max(links.len());
                formed += links.difference(&before).count();
            }
            let is_near =
                |real: usize, estimate: f64| (real as f64 - estimate).abs() <= estimate / 4.0;
            assert!(is_near(most, links_at_once(&field)), "{field:?}: {most}");
            assert!(is_near(formed, links_formed(&field, 100.0)), "{field:?}: {formed}");
        }
    }
}
