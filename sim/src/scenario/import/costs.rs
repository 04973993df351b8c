//! What a NetJSON link's `cost` means. The format names a metric but no unit, and exporters differ.

use clap::ValueEnum;
use srp_proto::metric::Metric;

use super::graph::Quality;
use crate::scenario::format::LINK_METRICS;

/// olsrd's fixed-point form of an ETX of 1.
const OLSR_ONE: f64 = 1024.0;
/// olsrd's cost for a link that is down. It exports the same number whether or not it scales.
const OLSR_BROKEN: f64 = 4_194_304.0;
/// Babel's cost for a perfect wired link, the least that any known scale gives a perfect link. A
/// lower ETX must be unscaled.
const LEAST_SCALED_ETX: f64 = 96.0;
/// batman-adv's transmit quality (TQ) for a perfect link.
const TQ_MAX: f64 = 255.0;

/// The unit of the costs in a NetJSON graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum CostUnit {
    /// Expected transmissions: 1 is a perfect link
    Etx,
    /// Expected transmissions times 1024, as olsrd keeps them
    #[value(name = "etx-1024")]
    Etx1024,
    /// The share of frames that arrive, from 0 to 1
    Tq,
    /// The share of frames that arrive, from 0 to 255
    #[value(name = "tq-255")]
    Tq255,
    /// The share of frames that arrive, from 0 to 100
    Percent,
    /// 1 divided by the share of frames that arrive, as batadv-vis prints it
    InverseTq,
    /// The chance that a frame and its answer both arrive, from 0 to 1
    Reliability,
    /// A data rate: more is better
    Bandwidth,
    /// An additive cost: less is better
    Cost,
    /// Treat every link as perfect
    Ignore,
}

impl CostUnit {
    /// Works out the unit from the metric's name and the costs, or says why the user must name it.
    pub(super) fn infer(metric: &str, costs: &[f64]) -> Result<Self, String> {
        let name = metric.to_ascii_lowercase();
        let words: Vec<_> = name.split(|c: char| !c.is_ascii_alphanumeric()).collect();
        let mentions = |known: &[&str]| words.iter().any(|word| known.contains(word));
        let (unit, choices) = if mentions(&["etx"]) {
            (Self::infer_etx(costs), "etx, etx-1024 or cost")
        } else if mentions(&["cost", "airtime", "dat"]) {
            return Ok(Self::Cost);
        } else if mentions(&["tq", "lq", "nlq", "quality", "pdr", "delivery"]) {
            (Self::infer_tq(costs), "tq, tq-255, percent or inverse-tq")
        } else if mentions(&["reliability"]) {
            let are_shares = costs.iter().all(|cost| *cost <= 1.0);
            (are_shares.then_some(Self::Reliability), "percent or tq-255")
        } else if mentions(&["bandwidth", "throughput", "bitrate", "rate", "speed", "capacity"])
            && !mentions(&["loss", "error", "inverse"])
        {
            return Ok(Self::Bandwidth);
        } else if mentions(&["rssi", "snr", "sinr", "signal", "dbm", "lqi"]) {
            (None, "ignore, percent or tq-255")
        } else {
            // NetJSON's own rule is that a lower cost is better.
            return Ok(Self::Cost);
        };
        unit.ok_or_else(|| {
            let least = costs.iter().copied().reduce(f64::min).unwrap_or(1.0);
            let most = costs.iter().copied().reduce(f64::max).unwrap_or(1.0);
            format!(
                "the metric {metric:?} with costs from {least} to {most} does not show how good \
                 each link is: give the unit with --costs {choices}"
            )
        })
    }

    fn infer_etx(costs: &[f64]) -> Option<Self> {
        let working = || costs.iter().copied().filter(|cost| *cost < OLSR_BROKEN);
        // etx_ffeth gives an Ethernet link a tenth of a perfect radio link's cost.
        let is_scaled = |cost: f64| cost >= OLSR_ONE || cost.floor() == (OLSR_ONE / 10.0).floor();
        // A converter that divides every cost by 1024 leaves 4096 for a link that is down.
        let is_unscaled = |cost: f64| cost < OLSR_ONE || cost == OLSR_BROKEN / OLSR_ONE;
        if working().all(is_scaled) {
            Some(Self::Etx1024)
        } else {
            let has_good_link = working().any(|cost| cost < LEAST_SCALED_ETX);
            (has_good_link && working().all(is_unscaled)).then_some(Self::Etx)
        }
    }

    fn infer_tq(costs: &[f64]) -> Option<Self> {
        let working = || costs.iter().copied().filter(|cost| *cost > 0.0);
        let (least, most) = (working().fold(f64::MAX, f64::min), working().fold(0.0, f64::max));
        let are_whole = working().all(|cost| cost.fract() == 0.0);
        if most <= 1.0 {
            Some(Self::Tq)
        } else if are_whole {
            // Up to 100 they could be percentages, and a 1 could be a perfect link's inverse.
            (least > 1.0 && most > 100.0 && most <= TQ_MAX).then_some(Self::Tq255)
        } else {
            (1.0..2.0).contains(&least).then_some(Self::InverseTq)
        }
    }

    /// The metric that simulated nodes route such a graph by.
    pub(super) fn metric(self) -> Metric {
        match self {
            Self::Reliability => Metric::Reliability,
            Self::Bandwidth => Metric::Bandwidth,
            Self::Cost => Metric::Cost,
            _ => Metric::Etx,
        }
    }

    /// `costs` are all those of the graph.
    pub(super) fn reader(self, costs: &[f64]) -> CostReader {
        let (most, mut divisor) = (costs.iter().copied().fold(0.0, f64::max), 1.0);
        while most / divisor > *LINK_METRICS.end() {
            divisor *= 1000.0;
        }
        CostReader { unit: self, divisor }
    }
}

/// Converts the costs of one graph.
pub(super) struct CostReader {
    unit: CostUnit,
    /// Brings additive costs and data rates into the range of a link metric. It is the same for
    /// all links, so routes rank as they did.
    divisor: f64,
}

impl CostReader {
    /// A link with no cost loses nothing, and has a cost or data rate of 1.
    pub(super) fn quality(&self, cost: Option<f64>) -> Result<Quality, String> {
        let scaled = |value: f64| (value / self.divisor).max(*LINK_METRICS.start());
        let Some(cost) = cost else {
            return Ok(match self.unit {
                CostUnit::Cost => Quality::Cost(scaled(1.0)),
                CostUnit::Bandwidth => Quality::Bandwidth(scaled(1.0)),
                _ => Quality::Delivery(1.0),
            });
        };
        let share_of = |perfect: f64| match cost <= perfect {
            true => Ok(cost / perfect),
            false => Err(format!("its `cost` is {cost}: use 0 to {perfect}, or other --costs")),
        };
        // A transmission counts if the frame and its acknowledgement both arrive.
        let from_etx = |etx: f64| Quality::Delivery(etx.max(1.0).sqrt().recip());
        Ok(match self.unit {
            CostUnit::Ignore => Quality::Delivery(1.0),
            _ if cost < 0.0 => return Err(format!("its `cost` is {cost}: use 0 or more")),
            CostUnit::Etx | CostUnit::Etx1024 if cost >= OLSR_BROKEN => Quality::Down,
            CostUnit::Etx => from_etx(cost),
            CostUnit::Etx1024 => from_etx(cost / OLSR_ONE),
            CostUnit::Tq => Quality::Delivery(share_of(1.0)?),
            CostUnit::Tq255 => Quality::Delivery(share_of(TQ_MAX)?),
            CostUnit::Percent => Quality::Delivery(share_of(100.0)?),
            CostUnit::Reliability => Quality::Delivery(share_of(1.0)?.sqrt()),
            CostUnit::InverseTq | CostUnit::Bandwidth if cost == 0.0 => Quality::Down,
            CostUnit::InverseTq => Quality::Delivery(cost.max(1.0).recip()),
            CostUnit::Bandwidth => Quality::Bandwidth(scaled(cost)),
            CostUnit::Cost => Quality::Cost(scaled(cost)),
        })
    }
}
