//! A sliding window that records which of a sender's recent frame counters have arrived.

/// How many counters a window remembers.
pub(crate) const WIDTH: u32 = 2 * u128::BITS;

/// Whether a counter has been seen before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Arrival {
    New,
    Repeat,
    /// The counter is older than the window, so it may or may not have been seen.
    TooOld,
}

/// A replay window. Counting its gaps also measures loss.
#[derive(Clone, Debug, Default)]
pub(super) struct Window {
    newest: u64,
    /// Bit n is set if the counter `newest - n` has arrived. Element 0 holds bits 0 to 127.
    seen: [u128; 2],
    /// How many bits are in use: the counters from the first one seen to `newest`, up to `WIDTH`.
    span: u32,
}

impl Window {
    pub(crate) fn newest(&self) -> u64 {
        self.newest
    }

    pub(crate) fn classify(&self, counter: u64) -> Arrival {
        match self.newest.checked_sub(counter) {
            Some(behind) if behind >= u64::from(WIDTH) => Arrival::TooOld,
            Some(behind) if self.seen[behind as usize / 128] >> (behind % 128) & 1 == 1 => {
                Arrival::Repeat
            }
            _ => Arrival::New,
        }
    }

    /// Marks `counter` as seen, and returns whether it had been. Call only for an authenticated
    /// frame.
    pub(crate) fn record(&mut self, counter: u64) -> Arrival {
        let arrival = self.classify(counter);
        if self.span == 0 || counter > self.newest {
            let advance = if self.span == 0 { 1 } else { counter - self.newest };
            for _ in 0..advance.min(u64::from(WIDTH)) {
                let [low, high] = self.seen;
                self.seen = [low << 1, high << 1 | low >> 127];
                self.span = (self.span + 1).min(WIDTH);
            }
            self.newest = counter;
        }
        if arrival == Arrival::New {
            let behind = self.newest - counter;
            self.seen[behind as usize / 128] |= 1 << (behind % 128);
        }
        arrival
    }

    /// Of the last `count` counters: how many arrived, and how many were sent.
    pub(crate) fn delivery(&self, count: u32) -> (u32, u32) {
        let sent = count.min(self.span);
        let ones = |half: u128, bits: u32| half.unbounded_shl(128 - bits.min(128)).count_ones();
        (ones(self.seen[0], sent) + ones(self.seen[1], sent.saturating_sub(128)), sent)
    }
}

#[cfg(test)]
mod tests {
    use super::Arrival::*;
    use super::*;

    #[test]
    fn each_counter_is_new_once_in_any_order() {
        let mut window = Window::default();
        let counters = [500, 500, 502, 501, 501, 502, 247, 247, 246, 757, 502, 501];
        let expected =
            [New, Repeat, New, New, Repeat, Repeat, New, Repeat, TooOld, New, Repeat, TooOld];
        assert_eq!(counters.map(|counter| window.record(counter)), expected);
    }

    #[test]
    fn the_extremes_do_not_overflow() {
        let mut window = Window::default();
        let counters = [0, 0, u64::MAX, u64::MAX, 0];
        assert_eq!(counters.map(|n| window.record(n)), [New, Repeat, New, Repeat, TooOld]);
    }

    #[test]
    fn gaps_since_the_first_counter_are_losses() {
        let mut window = Window::default();
        assert_eq!(window.delivery(WIDTH), (0, 0));
        for counter in [1000, 1001, 1004] {
            window.record(counter);
        }
        assert_eq!(window.delivery(WIDTH), (3, 5));
        assert_eq!(window.delivery(2), (1, 2));
        window.record(1256);
        assert_eq!((window.delivery(WIDTH), window.delivery(253)), ((3, 256), (2, 253)));
    }
}
