//! A link's metric, from one reading at each end.
//!
//! Each end sends its reading by Send_L when it has moved by more than noise, and both compute the
//! metric from the two readings last sent. So they agree exactly, except while a report is in the
//! air, and a steady link costs no traffic, however lossy it is.

use super::loss::Sample;
use crate::context::Delivery;
use crate::metric::{LinkMetric, Measure, Metric, ONE, from_fixed, to_fixed};

/// The delivery ratio below which all links count as equally bad.
const WORST_DELIVERY: f64 = 0.05;
/// A delivery ratio is reported when the broadcasts counted put it this many standard deviations
/// from the last one reported or are four times as many, and the difference is at least
/// `LEAST_STEP`.
const DEVIATIONS: f64 = 1.5;
const LEAST_STEP: f64 = 0.04;
/// The least delivery ratio of a link that counts as losing nothing, in thousandths.
const CLEAN: u32 = 950;
/// With this many broadcasts and none lost, a link reads as perfect whatever it read before.
const CLEAN_RUN: u32 = 16;

#[derive(Clone, Debug)]
pub(super) struct Quality {
    measure: Measure,
    /// The reading that we last reported.
    ours: u32,
    /// How many broadcasts that reading rests on.
    counted: u32,
    /// The host's latest reading, for the metrics that do not count loss.
    given: u32,
    /// The neighbour's reading, and the counter of the frame that brought it.
    theirs: Option<(u32, u64)>,
}

impl Quality {
    /// `given` is the host's reading, for the metrics that do not count loss.
    pub(crate) fn new(measure: Measure, given: u32) -> Self {
        let ours = if counts_loss(measure) { ONE } else { given };
        Self { measure, ours, counted: 0, given, theirs: None }
    }

    pub(crate) fn reading(&self) -> u32 {
        self.ours
    }

    /// `None` until the neighbour has reported.
    pub(crate) fn metric(&self) -> Option<LinkMetric> {
        let (theirs, _) = self.theirs?;
        let round_trip = || ratio(self.ours) * ratio(theirs);
        Some(match self.measure {
            Measure::Given => self.ours,
            Measure::Reported(Metric::Hops) => ONE,
            Measure::Reported(Metric::Etx) => to_fixed(1.0 / round_trip()),
            Measure::Reported(Metric::Reliability) => to_fixed(-libm::log(round_trip())),
            Measure::Reported(Metric::Bandwidth) => self.ours.min(theirs),
            Measure::Reported(Metric::Cost) => self.ours.max(theirs),
        })
    }

    /// The chance that a broadcast each way arrives. Where the neighbour reports no loss, its
    /// direction is taken to be like ours.
    pub(crate) fn delivery(&self, broadcasts: Sample) -> Delivery {
        let ours = broadcasts.share().max(WORST_DELIVERY);
        let theirs = self.theirs.filter(|_| counts_loss(self.measure));
        Delivery(to_fixed(ours * theirs.map_or(ours, |(reading, _)| ratio(reading))))
    }

    /// Whether the neighbour has reported that it hears nearly all our hellos, or nothing yet.
    pub(super) fn is_clean(&self) -> bool {
        counts_loss(self.measure) && self.theirs.is_none_or(|(reading, _)| reading >= CLEAN)
    }

    pub(super) fn hear_report(&mut self, reading: u32, counter: u64) {
        if self.theirs.is_none_or(|(_, newest)| counter > newest) {
            self.theirs = Some((reading, counter));
        }
    }

    pub(super) fn set_given(&mut self, given: u32) {
        self.given = given;
        // In the paper's model each end goes by its own value alone.
        if self.measure == Measure::Given {
            self.ours = given;
        }
    }

    /// Whether our reading has moved by more than noise since we reported it.
    pub(super) fn is_outdated(&self, broadcasts: Sample) -> bool {
        match self.measure {
            Measure::Reported(Metric::Hops) | Measure::Given => false,
            Measure::Reported(Metric::Bandwidth) => self.given.abs_diff(self.ours) > self.ours / 4,
            Measure::Reported(Metric::Cost) => self.given != self.ours,
            Measure::Reported(Metric::Etx | Metric::Reliability) => {
                let reported = from_fixed(self.ours);
                let moved = (broadcasts.share() - reported).abs() >= LEAST_STEP;
                let is_surer = broadcasts.sent >= 4 * self.counted.max(CLEAN_RUN);
                let clean = broadcasts.arrived == broadcasts.sent && broadcasts.sent >= CLEAN_RUN;
                (moved && (is_surer || broadcasts.contradicts(reported, DEVIATIONS)))
                    || (clean && self.ours != ONE)
            }
        }
    }

    /// The reading for a report that leaves now. From here on it is our half of the metric.
    pub(crate) fn update(&mut self, broadcasts: Sample) -> u32 {
        if self.is_outdated(broadcasts) {
            self.counted = broadcasts.sent;
            self.ours =
                if counts_loss(self.measure) { to_fixed(broadcasts.share()) } else { self.given };
        }
        self.ours
    }
}

/// Whether readings are delivery ratios.
fn counts_loss(measure: Measure) -> bool {
    matches!(measure, Measure::Reported(Metric::Etx | Metric::Reliability))
}

fn ratio(reading: u32) -> f64 {
    from_fixed(reading).clamp(WORST_DELIVERY, 1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn metric(metric: Metric, ours: u32, theirs: u32) -> LinkMetric {
        let mut quality = Quality::new(Measure::Reported(metric), 0);
        quality.ours = ours;
        assert_eq!(quality.metric(), None);
        quality.hear_report(theirs, 1);
        quality.metric().unwrap()
    }

    #[test]
    fn both_ends_get_the_same_value() {
        for (name, a, b, expected) in [
            (Metric::Etx, 1000, 1000, 1000),
            (Metric::Etx, 500, 800, 2500),
            (Metric::Etx, 0, u32::MAX, 20_000),
            (Metric::Reliability, 500, 1000, 693),
            (Metric::Bandwidth, 54_000, 6000, 6000),
            (Metric::Cost, 1000, 7000, 7000),
            (Metric::Hops, 3, 4, 1000),
        ] {
            assert_eq!([metric(name, a, b), metric(name, b, a)], [expected; 2], "{name:?}");
        }
    }

    #[test]
    fn a_reading_moves_only_beyond_noise() {
        let mut quality = Quality::new(Measure::Reported(Metric::Etx), 0);
        let samples = [(9, 10), (6, 8), (26, 32), (175, 256), (176, 256), (250, 256), (16, 16)];
        assert_eq!(
            samples.map(|(arrived, sent)| quality.update(Sample { arrived, sent })),
            [1000, 750, 750, 684, 684, 977, 1000]
        );

        let mut rate = Quality::new(Measure::Reported(Metric::Bandwidth), 24_000);
        let reported = [18_000, 30_000, 36_000].map(|given| {
            rate.set_given(given);
            rate.update(Sample { arrived: 0, sent: 0 })
        });
        assert_eq!(reported, [24_000, 24_000, 36_000]);
    }

    #[test]
    fn an_overtaken_report_is_ignored() {
        let mut quality = Quality::new(Measure::Reported(Metric::Cost), 0);
        quality.hear_report(2, 8);
        quality.hear_report(1, 7);
        assert_eq!(quality.metric(), Some(2));
    }
}
