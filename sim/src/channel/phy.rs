//! 802.11g's rates: how long a frame takes at each, and how strong a signal each needs.

use std::time::Duration;

use crate::dice::Dice;

/// A sender's 16 dBm over a noise floor of -94 dBm.
const LINK_BUDGET_DB: f64 = 110.0;
/// The least ratio of signal to noise and interference at which a receiver finds a preamble: 4 dB.
pub(super) const PREAMBLE_RATIO: f64 = 2.512;
/// A signal this far above the noise makes the channel busy even if its preamble was missed: 12 dB.
pub(super) const CARRIER_RATIO: f64 = 15.85;
/// The MAC header, the LLC header and the checksum.
pub(super) const FRAMING_BYTES: usize = 38;
const ACK_BYTES: usize = 14;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    pub megabits: f64,
    /// The least ratio of signal to noise and interference at which a frame is decoded.
    needs_db: f64,
    ofdm: bool,
}

const fn dsss(megabits: f64, needs_db: f64) -> Rate {
    Rate { megabits, needs_db, ofdm: false }
}

const fn ofdm(megabits: f64, needs_db: f64) -> Rate {
    Rate { megabits, needs_db, ofdm: true }
}

/// The rates of 802.11g, slowest first.
pub const RATES: [Rate; 12] = [
    dsss(1.0, -3.0),
    dsss(2.0, 1.5),
    dsss(5.5, 4.0),
    ofdm(6.0, 1.0),
    ofdm(9.0, 3.0),
    dsss(11.0, 7.0),
    ofdm(12.0, 4.0),
    ofdm(18.0, 6.5),
    ofdm(24.0, 9.5),
    ofdm(36.0, 13.0),
    ofdm(48.0, 17.0),
    ofdm(54.0, 18.5),
];

impl Rate {
    pub(crate) fn of(megabits: f64) -> Option<Self> {
        RATES.into_iter().find(|rate| rate.megabits == megabits)
    }

    pub(crate) fn airtime(self, bytes: usize) -> Duration {
        let preamble = if self.ofdm { 30 } else { 192 };
        Duration::from_micros(preamble + (bytes as f64 * 8.0 / self.megabits) as u64)
    }

    /// The rate of the radio's acknowledgement for a frame at this rate.
    pub(super) fn for_ack(self) -> Self {
        if self.ofdm { RATES[3] } else { RATES[0] }
    }

    pub(super) fn ack_airtime(self) -> Duration {
        self.for_ack().airtime(ACK_BYTES)
    }

    pub(super) fn is_decoded_at(self, ratio: f64) -> bool {
        10.0 * libm::log10(ratio) >= self.needs_db
    }
}

/// The path loss over this distance, in dB.
pub(crate) fn path_loss(metres: f64) -> f64 {
    34.0 + 30.0 * libm::log10(metres.max(1.0))
}

/// One frame's power at a receiver, as a multiple of the noise. `fading` is Nakagami's m, or zero
/// for a steady signal.
pub fn signal(path_loss_db: f64, fading: u8, dice: &mut Dice) -> f64 {
    let mean = libm::pow(10.0, (LINK_BUDGET_DB - path_loss_db) / 10.0);
    if fading == 0 {
        return mean;
    }
    // The mean of m exponential variables has the gamma distribution that Nakagami's power has.
    let product: f64 = (0..fading).map(|_| 1.0 - dice.fraction()).product();
    mean * -libm::log(product) / f64::from(fading)
}
