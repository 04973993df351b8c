//! Which of a sender's recent counters have arrived.

/// How many counters a window remembers.
pub const WIDTH: u32 = u128::BITS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    New,
    Repeat,
    /// Too far behind to tell.
    Ancient,
}

/// A replay window. Its gaps also measure loss.
#[derive(Clone, Debug, Default)]
pub struct Window {
    newest: u64,
    /// Bit n stands for `newest - n`.
    seen: u128,
    /// How many of the bits lie at or after the first counter seen.
    span: u32,
}

impl Window {
    /// Call only for an authenticated frame.
    pub fn record(&mut self, counter: u64) -> Arrival {
        if self.span == 0 || counter > self.newest {
            let advance = if self.span == 0 { 1 } else { counter - self.newest };
            let advance = u32::try_from(advance).unwrap_or(u32::MAX);
            self.seen = self.seen.checked_shl(advance).unwrap_or(0) | 1;
            self.span = self.span.saturating_add(advance).min(WIDTH);
            self.newest = counter;
            return Arrival::New;
        }
        let behind = u32::try_from(self.newest - counter).unwrap_or(u32::MAX);
        match 1u128.checked_shl(behind) {
            None => Arrival::Ancient,
            Some(bit) if self.seen & bit != 0 => Arrival::Repeat,
            Some(bit) => {
                self.seen |= bit;
                Arrival::New
            }
        }
    }

    /// Of the last `count` counters: how many arrived, and how many were sent.
    pub fn delivery(&self, count: u32) -> (u32, u32) {
        let sent = count.min(self.span);
        let mask = u128::MAX.checked_shr(WIDTH - sent).unwrap_or(0);
        ((self.seen & mask).count_ones(), sent)
    }
}

#[cfg(test)]
mod tests {
    use super::Arrival::*;
    use super::*;

    #[test]
    fn each_counter_is_new_once_in_any_order() {
        let mut window = Window::default();
        let counters = [500, 500, 502, 501, 501, 502, 375, 375, 374, 629, 502, 501];
        let expected =
            [New, Repeat, New, New, Repeat, Repeat, New, Repeat, Ancient, New, Repeat, Ancient];
        assert_eq!(counters.map(|counter| window.record(counter)), expected);
    }

    #[test]
    fn the_extremes_do_not_overflow() {
        let mut window = Window::default();
        let counters = [0, 0, u64::MAX, u64::MAX, 0];
        assert_eq!(counters.map(|n| window.record(n)), [New, Repeat, New, Repeat, Ancient]);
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
    }
}
