//! What one interface's control traffic costs and suffers, for the operator to read. The protocol
//! decides nothing by it.

use std::time::Duration;

use crate::time::Time;

/// Every figure is an average in which what happened this long ago has 1/e of the weight.
const MEMORY: Duration = Duration::from_secs(10);
/// An acknowledgement takes this long only if its message was queued or lost on the way.
const LATE: Duration = Duration::from_millis(20);
/// The channel is congested when, of at least this many recent messages, this share were late.
const ENOUGH_MESSAGES: f64 = 5.0;
pub const CONGESTED_SHARE: f64 = 0.25;

/// The state of one interface's channel.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ChannelUse {
    /// The share of the time taken by the control frames that this node sent, and that it
    /// received, by the pacer's estimate of their airtime.
    pub sent: f64,
    pub heard: f64,
    /// The share of the messages on good links whose acknowledgement was late.
    pub late: f64,
    pub congested: bool,
}

#[derive(Clone, Copy, Default)]
struct FadingSum {
    sum: f64,
    as_of: Time,
}

impl FadingSum {
    fn at(self, now: Time) -> f64 {
        self.sum * libm::exp(-(now - self.as_of).div_duration_f64(MEMORY))
    }

    fn add(&mut self, now: Time, amount: f64) {
        *self = Self { sum: self.at(now) + amount, as_of: now };
    }
}

#[derive(Default)]
pub(super) struct Gauge {
    sent: FadingSum,
    heard: FadingSum,
    acknowledged: FadingSum,
    late: FadingSum,
}

impl Gauge {
    pub(crate) fn note_sent(&mut self, now: Time, airtime: Duration) {
        self.sent.add(now, airtime.div_duration_f64(MEMORY));
    }

    pub(super) fn note_heard(&mut self, now: Time, airtime: Duration) {
        self.heard.add(now, airtime.div_duration_f64(MEMORY));
    }

    pub(super) fn note_acknowledged(&mut self, now: Time, took: Duration) {
        self.acknowledged.add(now, 1.0);
        self.late.add(now, f64::from(u8::from(took >= LATE)));
    }

    /// `rationed` if the pacer has run out of savings and is holding queries back.
    pub(crate) fn read(&self, now: Time, rationed: bool) -> ChannelUse {
        let late = self.late.at(now) / self.acknowledged.at(now).max(ENOUGH_MESSAGES);
        let congested = rationed || late >= CONGESTED_SHARE;
        ChannelUse { sent: self.sent.at(now), heard: self.heard.at(now), late, congested }
    }
}
