//! One station's radio: its transmit queues, its back-off, and what it hears.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use srp_proto::Time;

use super::minstrel::Minstrel;
use super::phy::{CARRIER_RATIO, PREAMBLE_RATIO};
use crate::dice::Dice;

pub(super) const SLOT: Duration = Duration::from_micros(20);
pub(super) const SIFS: Duration = Duration::from_micros(10);
const QUEUE_LENGTH: usize = 64;
/// A frame that has been queued for this long is dropped.
const QUEUE_TIME: Duration = Duration::from_millis(500);
const ATTEMPTS: u32 = 7;

/// A frame in a transmit queue.
pub(super) struct Queued<C> {
    /// The receiving station, or `None` for a broadcast.
    pub to: Option<usize>,
    pub bytes: usize,
    pub is_control: bool,
    pub cargo: C,
    pub since: Time,
    pub failures: u32,
    /// The receiver already has the frame, so it acknowledges a retransmission without delivering
    /// it.
    pub delivered: bool,
}

/// The frame that a receiver has locked on to.
struct Reception {
    transmission: u64,
    power: f64,
    /// The lowest ratio of its power to noise and interference so far.
    worst_ratio: f64,
}

pub(super) struct Radio<C> {
    /// The voice queue, then the best-effort queue.
    queues: [VecDeque<Queued<C>>; 2],
    /// The frame that is on the air, or waits for its acknowledgement.
    pub sending: Option<Queued<C>>,
    pub transmitting: bool,
    /// Back-off slots still to count down, once they have been drawn.
    slots: Option<u32>,
    /// When the countdown began, and when it ends if the channel stays idle.
    pub countdown: Option<(Time, Time)>,
    /// The network allocation vector: an overheard frame has reserved the channel until this time.
    pub reserved_until: Time,
    /// The number and power of each transmission that reaches the radio now. Power is a multiple of
    /// the noise.
    signals: Vec<(u64, f64)>,
    reception: Option<Reception>,
    pub rates: BTreeMap<usize, Minstrel>,
}

impl<C> Queued<C> {
    /// mac80211 sends an ad hoc cell's broadcasts as best effort, whatever their priority.
    fn is_voice(&self) -> bool {
        self.is_control && self.to.is_some()
    }
}

impl<C> Radio<C> {
    pub(super) fn new() -> Self {
        Self {
            queues: Default::default(),
            sending: None,
            transmitting: false,
            slots: None,
            countdown: None,
            reserved_until: Time::ZERO,
            signals: Vec::new(),
            reception: None,
            rates: BTreeMap::new(),
        }
    }

    /// A frame that finds its queue full is lost.
    pub(super) fn enqueue(&mut self, frame: Queued<C>) {
        let queue = &mut self.queues[usize::from(!frame.is_voice())];
        if queue.len() < QUEUE_LENGTH {
            queue.push_back(frame);
        }
    }

    pub(super) fn dequeue(&mut self, now: Time) -> Option<Queued<C>> {
        (self.slots, self.countdown) = (None, None);
        self.queues.iter_mut().find_map(|queue| {
            queue.retain(|frame| now - frame.since < QUEUE_TIME);
            queue.pop_front()
        })
    }

    /// Puts an unacknowledged frame back for another attempt, if it has one left.
    pub(super) fn retry(&mut self, mut frame: Queued<C>) {
        frame.failures += 1;
        if frame.failures < ATTEMPTS {
            self.queues[usize::from(!frame.is_voice())].push_front(frame);
        }
    }

    fn senses_carrier(&self) -> bool {
        self.transmitting
            || self.reception.is_some()
            || self.signals.iter().any(|(_, power)| *power >= CARRIER_RATIO)
    }

    /// Pauses or resumes the back-off as the channel demands. Returns when to transmit, if that has
    /// just been decided.
    pub(super) fn contend(&mut self, now: Time, dice: &mut Dice) -> Option<Time> {
        if self.senses_carrier() {
            // A radio cannot sense a frame that starts in the very slot in which its own does.
            let paused = self.countdown.take_if(|(_, ends)| *ends > now || self.transmitting);
            if let (Some((began, _)), Some(slots)) = (paused, &mut self.slots) {
                *slots = slots.saturating_sub((now - began).div_duration_f64(SLOT) as u32);
            }
            return None;
        }
        let next = self.queues.iter().find_map(VecDeque::front);
        let next = next.filter(|_| self.countdown.is_none() && self.sending.is_none())?;
        let (aifs_slots, window, max_window) =
            if next.is_voice() { (2, 4, 8) } else { (3, 16, 1024) };
        let window = usize::min(window << next.failures, max_window);
        let slots = *self.slots.get_or_insert_with(|| dice.below(window) as u32);
        let begins = now.max(self.reserved_until) + SIFS + SLOT * aifs_slots;
        Some(self.countdown.insert((begins, begins + SLOT * slots)).1)
    }

    pub(super) fn begin_transmitting(&mut self) {
        (self.transmitting, self.reception) = (true, None);
    }

    pub(super) fn signal_begins(&mut self, transmission: u64, power: f64) {
        self.signals.push((transmission, power));
        let total: f64 = self.signals.iter().map(|(_, power)| power).sum();
        let ratio = |power: f64| power / (1.0 + total - power);
        match &mut self.reception {
            Some(locked) => locked.worst_ratio = locked.worst_ratio.min(ratio(locked.power)),
            None if !self.transmitting && ratio(power) >= PREAMBLE_RATIO => {
                self.reception = Some(Reception { transmission, power, worst_ratio: ratio(power) });
            }
            None => {}
        }
    }

    /// The frame's lowest ratio to noise and interference, if the radio was receiving it.
    pub(super) fn signal_ends(&mut self, transmission: u64) -> Option<f64> {
        self.signals.retain(|(other, _)| *other != transmission);
        let received = self.reception.take_if(|locked| locked.transmission == transmission);
        received.map(|reception| reception.worst_ratio)
    }
}
