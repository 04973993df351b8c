//! A radio's broadcast rate, and its cell's basic rates, which every station in the cell must
//! support.

use srp_proto::identity::{Channel, RadioMode};
use srp_proto::metric::from_fixed;

use crate::daemon::config::{InterfaceConfig, Quantity};

/// The rates that every 802.11b station has, in kbit/s. Channel 14 allows no others.
const MANDATORY_DSSS: [u32; 4] = [1000, 2000, 5500, 11_000];
/// The rates that every 802.11a or 802.11g station has.
const MANDATORY_OFDM: [u32; 3] = [6000, 12_000, 24_000];

/// Which setting determines the rate of a driver's broadcasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RateControl {
    /// The multicast rate in the join request, as in most mac80211 drivers.
    MulticastRate,
    /// The cell's lowest basic rate, as in iwlwifi.
    BasicRates,
    /// The firmware ignores both settings, as in a Raspberry Pi's brcmfmac.
    Firmware,
}

/// The rates chosen for one radio, all in kbit/s.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Rates {
    pub broadcast: u32,
    /// Slowest first, and never empty.
    pub basic: Vec<u32>,
    /// The lowest rate that the radio supports on this channel.
    lowest: u32,
}

impl Rates {
    /// Chooses the rates from the configuration and from `offered`, the rates that the radio
    /// supports in the channel's band. An error gives the cause and the remedy.
    pub(crate) fn plan(
        config: &InterfaceConfig,
        channel: Channel,
        offered: &[u32],
    ) -> Result<Self, String> {
        let mut usable = offered.to_vec();
        usable.retain(|rate| channel.allows_ofdm() || MANDATORY_DSSS.contains(rate));
        usable.sort_unstable();
        let Some(&lowest) = usable.first() else {
            return Err(format!("its driver lists no rate for channel {channel}: choose another"));
        };
        let checked = |key: &str, Quantity(rate): Quantity| {
            usable.contains(&rate).then_some(rate).ok_or_else(|| {
                let choices: Vec<_> =
                    usable.iter().map(|rate| from_fixed(*rate).to_string()).collect();
                format!(
                    "{key}: this radio has no rate of {} Mbit/s on channel {channel}: use {}",
                    from_fixed(rate),
                    choices.join(", ")
                )
            })
        };
        let listed = config.basic_rates.iter().flat_map(|list| list.iter());
        let mut basic =
            listed.map(|rate| checked("basic_rates", rate)).collect::<Result<Vec<_>, _>>()?;
        basic.sort_unstable();
        basic.dedup();
        let broadcast = match config.broadcast_rate {
            Some(rate) => checked("broadcast_rate", rate)?,
            // A faster default would save airtime but cost range: `docs/benchmarks.md` has the
            // measurements.
            None => basic.first().copied().unwrap_or(lowest),
        };
        if basic.is_empty() {
            let slowest = match config.mode {
                // Drivers then broadcast at the same rate whichever of the two settings they obey.
                RadioMode::Adhoc => broadcast,
                // Mesh points peer only if their basic rates are equal, and members may differ in
                // their broadcast rates.
                RadioMode::Mesh => lowest,
            };
            let is_dsss = MANDATORY_DSSS.contains(&slowest);
            let mandatory: &[u32] = if is_dsss { &MANDATORY_DSSS } else { &MANDATORY_OFDM };
            let faster = mandatory.iter().filter(|rate| **rate > slowest && usable.contains(rate));
            basic = [slowest].iter().chain(faster).copied().collect();
        }
        Ok(Self { broadcast, basic, lowest })
    }

    /// The rate at which the radio actually broadcasts. A radio that joins an existing cell adopts
    /// that cell's basic rates, of which `heard_basic` is the lowest. Beacons are not
    /// authenticated, so `heard_basic` may only lower the result.
    pub(super) fn in_force(&self, control: RateControl, heard_basic: Option<u32>) -> u32 {
        match control {
            RateControl::MulticastRate => self.broadcast,
            RateControl::BasicRates => {
                let basic = self.basic.iter().copied().chain(heard_basic);
                basic.min().unwrap_or(0).max(self.lowest)
            }
            RateControl::Firmware => self.lowest,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OFDM: [u32; 8] = [6000, 9000, 12_000, 18_000, 24_000, 36_000, 48_000, 54_000];

    fn plan(channel: u32, keys: &str) -> Result<Rates, String> {
        let config = toml::from_str(&format!("name = 'wlan0'\n{keys}")).unwrap();
        let dsss: &[u32] = if channel <= 14 { &MANDATORY_DSSS } else { &[] };
        Rates::plan(&config, channel.try_into().unwrap(), &[dsss, &OFDM].concat())
    }

    #[test]
    fn each_key_follows_the_other_unless_both_are_set() {
        for (channel, keys, broadcast, basic) in [
            (1, "", 1000, MANDATORY_DSSS.as_slice()),
            (36, "", 6000, &MANDATORY_OFDM),
            (14, "broadcast_rate = 5.5", 5500, &[5500, 11_000]),
            (1, "broadcast_rate = 9", 9000, &[9000, 12_000, 24_000]),
            (1, "broadcast_rate = 9\nmode = 'mesh'", 9000, &MANDATORY_DSSS),
            (1, "basic_rates = [24, 12, 24]", 12_000, &[12_000, 24_000]),
            (1, "broadcast_rate = 11\nbasic_rates = [1, 2]", 11_000, &[1000, 2000]),
        ] {
            let rates = plan(channel, keys).unwrap();
            assert_eq!((rates.broadcast, rates.basic.as_slice()), (broadcast, basic), "{keys}");
        }
    }

    #[test]
    fn a_rate_that_the_band_lacks_is_named_with_those_that_it_has() {
        for (channel, keys, start, end) in [
            (36, "broadcast_rate = 5.5", "broadcast_rate:", "5.5 Mbit/s on channel 36: use 6, 9"),
            (14, "basic_rates = [1, 6]", "basic_rates:", "on channel 14: use 1, 2, 5.5, 11"),
            (1, "broadcast_rate = 7", "broadcast_rate:", "use 1, 2, 5.5, 6, 9, 11, 12"),
        ] {
            let message = plan(channel, keys).unwrap_err();
            assert!(message.starts_with(start) && message.contains(end), "{message}");
        }
    }

    #[test]
    fn the_rate_in_force_depends_on_what_the_driver_reads() {
        let rates = plan(1, "broadcast_rate = 24\nbasic_rates = [6, 24]").unwrap();
        assert_eq!(rates.in_force(RateControl::MulticastRate, Some(1000)), 24_000);
        assert_eq!(rates.in_force(RateControl::Firmware, None), 1000);
        let heard = [None, Some(2000), Some(54_000), Some(0)];
        let in_force = heard.map(|basic| rates.in_force(RateControl::BasicRates, basic));
        assert_eq!(in_force, [6000, 2000, 6000, 1000]);
    }
}
