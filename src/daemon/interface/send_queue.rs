//! Retries the control frames that this host's full transmit queue refused, so that local
//! congestion is not mistaken for a broken link.

use std::collections::VecDeque;
use std::time::Duration;

use srp_proto::{Mac, Time};

use crate::linux::frames::Unsent;

/// How often to retry. A full qdisc gives no notification when it has room again.
pub(crate) const RETRY_INTERVAL: Duration = Duration::from_millis(2);
/// A frame that still finds no room after this long is dropped, and the protocol's own
/// retransmissions take over.
const MAX_WAIT: Duration = Duration::from_millis(250);
const MAX_FRAMES: usize = 64;

struct Waiting {
    to: Mac,
    frame: Vec<u8>,
    expires: Time,
}

/// The control frames that wait for room on one interface. Frames for one MAC address keep their
/// order. They do not delay frames for other addresses, because a firewall that blocks a single
/// address causes the same error as a full queue.
#[derive(Default)]
pub(super) struct Outbox {
    waiting: VecDeque<Waiting>,
    due: Option<Time>,
}

impl Outbox {
    /// Sends the frame, or queues it for `retry`. Returns the number of frames dropped.
    pub(crate) fn send(
        &mut self,
        now: Time,
        to: Mac,
        frame: Vec<u8>,
        mut send: impl FnMut(Mac, &[u8]) -> Result<(), Unsent>,
    ) -> u64 {
        if !self.waiting.iter().any(|earlier| earlier.to == to) {
            match send(to, &frame) {
                Ok(()) => return 0,
                Err(Unsent::Failed) => return 1,
                Err(Unsent::NoRoom) => {}
            }
        }
        if self.waiting.len() >= MAX_FRAMES {
            return 1;
        }
        self.waiting.push_back(Waiting { to, frame, expires: now + MAX_WAIT });
        self.due.get_or_insert(now + RETRY_INTERVAL);
        0
    }

    pub(crate) fn due(&self) -> Option<Time> {
        self.due
    }

    /// Sends the queued frames that there is now room for. Returns the number of frames dropped.
    pub(super) fn retry(
        &mut self,
        now: Time,
        mut send: impl FnMut(Mac, &[u8]) -> Result<(), Unsent>,
    ) -> u64 {
        let (mut refused, mut lost) = (Vec::new(), 0);
        self.waiting.retain(|Waiting { to, frame, expires }| {
            let outcome = if refused.contains(to) { Err(Unsent::NoRoom) } else { send(*to, frame) };
            let waits = outcome == Err(Unsent::NoRoom) && now < *expires;
            if waits {
                refused.push(*to);
            }
            lost += u64::from(outcome.is_err() && !waits);
            waits
        });
        self.due = (!self.waiting.is_empty()).then(|| now + RETRY_INTERVAL);
        lost
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: Mac = Mac([2; 6]);
    const B: Mac = Mac([4; 6]);

    fn full(_: Mac, _: &[u8]) -> Result<(), Unsent> {
        Err(Unsent::NoRoom)
    }

    #[test]
    fn refused_frames_leave_later_in_order_and_hold_up_no_other_address() {
        let (mut outbox, mut sent) = (Outbox::default(), Vec::new());
        let mut free = |_, frame: &[u8]| {
            sent.push(frame[0]);
            Ok(())
        };
        let lost = outbox.send(Time::ZERO, A, vec![1], full)
            + outbox.send(Time::ZERO, A, vec![2], &mut free)
            + outbox.send(Time::ZERO, B, vec![3], &mut free)
            + outbox.retry(outbox.due().unwrap(), full)
            + outbox.retry(outbox.due().unwrap(), &mut free);
        assert_eq!((sent, lost, outbox.due()), (vec![3, 1, 2], 0, None));
    }

    #[test]
    fn waiting_is_bounded_in_frames_and_in_time() {
        let mut outbox = Outbox::default();
        assert_eq!(outbox.send(Time::ZERO, A, vec![0], |_, _| Err(Unsent::Failed)), 1);
        assert_eq!((0..100).map(|n| outbox.send(Time::ZERO, A, vec![n], full)).sum::<u64>(), 36);
        assert_eq!(outbox.retry(Time::ZERO + (MAX_WAIT - RETRY_INTERVAL), full), 0);
        assert_eq!((outbox.retry(Time::ZERO + MAX_WAIT, full), outbox.due()), (64, None));
    }
}
