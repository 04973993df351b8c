//! Computes a link's metric from the two ends' *readings*: each end's own measurement of the link.
//!
//! Each end sends its reading in a report when the reading has changed by more than noise, and both
//! compute the metric from the two readings last reported. So the ends agree exactly, except while
//! a report is in transit, and a steady link needs no reports, however lossy it is.

use super::loss::Sample;
use crate::context::Delivery;
use crate::metric::{LinkMetric, Measure, Metric, ONE, from_fixed, to_fixed};

/// The delivery ratio below which all links count as equally bad.
const WORST_DELIVERY: f64 = 0.05;
/// A change in the delivery ratio is significant if it exceeds this many standard deviations of the
/// sampling noise.
const DEVIATIONS: f64 = 1.5;
/// The smallest change in the delivery ratio that is reported. The change must also be significant,
/// or rest on four times as many broadcasts as the last report did.
const LEAST_STEP: f64 = 0.04;
/// A link is *clean* if the neighbour reports at least this delivery ratio, in thousandths.
const CLEAN: u32 = 950;
/// A sample of at least this many broadcasts with no loss is reported as a perfect link, however
/// small the change.
const CLEAN_RUN: u32 = 16;

#[derive(Clone, Debug)]
pub(super) struct Quality {
    measure: Measure,
    /// The reading that this node last reported.
    ours: u32,
    /// The number of broadcasts in the sample behind `ours`.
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
        let two_way_ratio = || ratio(self.ours) * ratio(theirs);
        Some(match self.measure {
            Measure::Given => self.ours,
            Measure::Reported(Metric::Hops) => ONE,
            Measure::Reported(Metric::Etx) => to_fixed(1.0 / two_way_ratio()),
            Measure::Reported(Metric::Reliability) => to_fixed(-libm::log(two_way_ratio())),
            Measure::Reported(Metric::Bandwidth) => self.ours.min(theirs),
            Measure::Reported(Metric::Cost) => self.ours.max(theirs),
        })
    }

    /// The two-way delivery ratio, given the sample of the neighbour's `broadcasts`. If the
    /// neighbour has not reported, or its readings are not delivery ratios, the link is assumed to
    /// be symmetric.
    pub(crate) fn delivery(&self, broadcasts: Sample) -> Delivery {
        let ours = broadcasts.share().max(WORST_DELIVERY);
        let theirs = self.theirs.filter(|_| counts_loss(self.measure));
        Delivery(to_fixed(ours * theirs.map_or(ours, |(reading, _)| ratio(reading))))
    }

    /// Whether the metric counts loss, and the neighbour has reported hearing nearly all of this
    /// node's hellos or has not reported yet.
    pub(super) fn is_clean(&self) -> bool {
        counts_loss(self.measure) && self.theirs.is_none_or(|(reading, _)| reading >= CLEAN)
    }

    /// Stores the neighbour's reading, unless a report with a higher frame counter has arrived
    /// already.
    pub(super) fn hear_report(&mut self, reading: u32, counter: u64) {
        if self.theirs.is_none_or(|(_, newest)| counter > newest) {
            self.theirs = Some((reading, counter));
        }
    }

    pub(super) fn set_given(&mut self, given: u32) {
        self.given = given;
        // In the paper's model each end uses its own reading alone, so no report is needed.
        if self.measure == Measure::Given {
            self.ours = given;
        }
    }

    /// Whether this node's measurement differs enough from its last report to need a new one.
    pub(super) fn is_outdated(&self, broadcasts: Sample) -> bool {
        match self.measure {
            Measure::Reported(Metric::Hops) | Measure::Given => false,
            Measure::Reported(Metric::Bandwidth) => self.given.abs_diff(self.ours) > self.ours / 4,
            Measure::Reported(Metric::Cost) => self.given != self.ours,
            Measure::Reported(Metric::Etx | Metric::Reliability) => {
                let reported = from_fixed(self.ours);
                let moved = (broadcasts.share() - reported).abs() >= LEAST_STEP;
                let has_larger_sample = broadcasts.sent >= 4 * self.counted.max(CLEAN_RUN);
                let clean = broadcasts.arrived == broadcasts.sent && broadcasts.sent >= CLEAN_RUN;
                (moved && (has_larger_sample || broadcasts.contradicts(reported, DEVIATIONS)))
                    || (clean && self.ours != ONE)
            }
        }
    }

    /// Returns the reading for a report that is being sent now. The link's metric uses this reading
    /// from now on.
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
