//! A link's metric, from one reading at each end.
//!
//! Each end sends its reading by Send_L when it has moved by more than noise, and both compute the
//! metric from the two readings last sent. So they agree exactly, except while a report is in the
//! air, and a steady link costs no traffic.

use super::window::{WIDTH, Window};
use crate::metric::{LinkMetric, Measure, Metric, ONE, from_fixed, to_fixed};

/// The delivery ratio below which all links count as equally bad.
const WORST_DELIVERY: f64 = 0.05;
/// Until this many broadcasts have been sent, the rest are taken to arrive.
const MIN_SAMPLES: u32 = 32;
/// The change in a delivery ratio that is worth a report. Small steps keep the two ends within ε
/// of each other while one is in the air.
const DELIVERY_STEP: u32 = 15;

#[derive(Clone, Debug)]
pub struct Quality {
    measure: Measure,
    /// The reading that we last reported.
    ours: u32,
    /// The neighbour's reading, and the counter of the frame that brought it.
    theirs: Option<(u32, u64)>,
}

impl Quality {
    /// `given` is the host's reading, for the metrics that do not count loss.
    pub fn new(measure: Measure, given: u32) -> Self {
        let ours = if counts_loss(measure) { ONE } else { given };
        Self { measure, ours, theirs: None }
    }

    pub fn reading(&self) -> u32 {
        self.ours
    }

    /// `None` until the neighbour has reported.
    pub fn metric(&self) -> Option<LinkMetric> {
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

    /// Whether more than a twentieth of the broadcasts get lost, either way.
    pub fn is_lossy(&self, broadcasts: &Window) -> bool {
        let (arrived, sent) = broadcasts.delivery(WIDTH);
        let theirs = self.theirs.filter(|_| counts_loss(self.measure));
        arrived * 20 < sent * 19 || theirs.is_some_and(|(reading, _)| reading < ONE / 20 * 19)
    }

    pub fn hear_report(&mut self, reading: u32, counter: u64) {
        if self.theirs.is_none_or(|(_, newest)| counter > newest) {
            self.theirs = Some((reading, counter));
        }
    }

    /// Takes a reading from the host. True if it must be reported.
    pub fn take_given(&mut self, given: u32) -> bool {
        let noise = match self.measure {
            Measure::Reported(Metric::Bandwidth) => self.ours / 4,
            Measure::Reported(Metric::Cost) | Measure::Given => 0,
            Measure::Reported(_) => return false,
        };
        self.move_to(given, noise)
    }

    /// Takes a reading from the neighbour's broadcasts. True if it must be reported.
    pub fn take_broadcasts(&mut self, broadcasts: &Window) -> bool {
        if !counts_loss(self.measure) {
            return false;
        }
        let (arrived, sent) = broadcasts.delivery(WIDTH);
        let samples = sent.max(MIN_SAMPLES);
        let delivery = f64::from(samples - (sent - arrived)) / f64::from(samples);
        self.move_to(to_fixed(delivery), DELIVERY_STEP)
    }

    /// Whether the latest broadcasts are too unlikely under our reading for the link to be as it
    /// was. At the idle rate of hellos the window would take minutes to follow.
    pub fn is_surprised_by(&self, broadcasts: &Window) -> bool {
        let delivery = ratio(self.ours);
        let (arrived, sent) = broadcasts.delivery(8);
        let expected = f64::from(sent) * (1.0 - delivery);
        let worse = f64::from(sent - arrived) > expected + 3.0 * (expected * delivery).sqrt() + 1.0;
        let better = broadcasts.delivery(16) == (16, 16) && delivery.powi(16) < 0.002;
        counts_loss(self.measure) && (worse || better)
    }

    /// Whether a frame should not have needed this many tries on a link as good as ours reads.
    pub fn is_surprised_by_tries(&self, tries: usize) -> bool {
        let theirs = self.theirs.map_or(0, |(reading, _)| reading);
        let failure = 1.0 - ratio(self.ours) * ratio(theirs);
        counts_loss(self.measure) && tries > 2 && failure.powi(tries as i32 - 1) < 0.002
    }

    fn move_to(&mut self, reading: u32, noise: u32) -> bool {
        let moved = reading.abs_diff(self.ours) > noise;
        if moved {
            self.ours = reading;
        }
        moved
    }
}

/// Whether readings are delivery ratios.
pub fn counts_loss(measure: Measure) -> bool {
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
    fn a_reading_is_the_share_that_arrived_and_moves_only_beyond_noise() {
        let (mut quality, mut window) =
            (Quality::new(Measure::Reported(Metric::Etx), 0), Window::default());
        for counter in (0..400).filter(|counter| counter % 4 != 0) {
            window.record(counter);
        }
        assert!(quality.take_broadcasts(&window) && !quality.take_broadcasts(&window));
        assert_eq!(quality.reading(), 750);

        let mut rate = Quality::new(Measure::Reported(Metric::Bandwidth), 24_000);
        assert_eq!(
            [18_000, 30_000, 36_000].map(|given| rate.take_given(given)),
            [false, false, true]
        );
    }

    #[test]
    fn many_tries_are_a_surprise_only_on_a_link_that_reads_well() {
        let surprises = |metric, delivery| {
            let mut quality = Quality::new(Measure::Reported(metric), 0);
            quality.ours = delivery;
            quality.hear_report(delivery, 1);
            (1..=10).find(|tries| quality.is_surprised_by_tries(*tries))
        };
        assert_eq!([1000, 900, 600].map(|it| surprises(Metric::Etx, it)), [Some(3), Some(5), None]);
        assert_eq!(surprises(Metric::Cost, 1000), None);
    }

    #[test]
    fn an_overtaken_report_is_ignored() {
        let mut quality = Quality::new(Measure::Reported(Metric::Cost), 0);
        quality.hear_report(2, 8);
        quality.hear_report(1, 7);
        assert_eq!(quality.metric(), Some(2));
    }

    #[test]
    fn a_clean_link_needs_no_reports_and_a_change_is_noticed() {
        let mut quality = Quality::new(Measure::Reported(Metric::Etx), 0);
        let mut window = Window::default();
        for counter in 0..300 {
            window.record(counter);
            assert!(!quality.take_broadcasts(&window) && !quality.is_surprised_by(&window));
        }
        window.record(301);
        assert!(!quality.is_surprised_by(&window));
        window.record(303);
        assert!(quality.is_surprised_by(&window));
    }
}
