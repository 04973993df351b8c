//! The choice of a unicast rate for one link, after Linux's Minstrel: use the rate that has given
//! the most throughput, and try another for one frame in ten.

use super::phy::{RATES, Rate};
use crate::dice::Dice;

/// The share of frames that try a random rate.
const SAMPLING: f64 = 0.1;
/// The weight of the newest attempt in the moving average of a rate's chance of success.
const GAIN: f64 = 0.25;

/// Each rate's chance of success, once it has been tried. A link starts at the slowest.
#[derive(Default)]
pub(super) struct Minstrel([Option<f64>; RATES.len()]);

impl Minstrel {
    /// The rate for a frame that has already failed this many times.
    pub(super) fn choose(&self, failures: u32, dice: &mut Dice) -> Rate {
        let best = |worth: fn(Rate, f64) -> f64| {
            let tried =
                RATES.into_iter().zip(self.0).filter_map(|(rate, chance)| Some((rate, chance?)));
            let best = tried.max_by(|a, b| worth(a.0, a.1).total_cmp(&worth(b.0, b.1)));
            best.map_or(RATES[0], |(rate, _)| rate)
        };
        match failures {
            0 if dice.chance(SAMPLING) => RATES[dice.below(RATES.len())],
            0..4 => best(|rate, chance| chance / rate.airtime(1200).as_secs_f64()),
            4..6 => best(|_, chance| chance),
            _ => RATES[0],
        }
    }

    pub(super) fn note(&mut self, rate: Rate, acknowledged: bool) {
        let outcome = f64::from(u8::from(acknowledged));
        for (_, chance) in RATES.iter().zip(&mut self.0).filter(|(known, _)| **known == rate) {
            *chance = Some(chance.map_or(outcome, |old| old + (outcome - old) * GAIN));
        }
    }
}
