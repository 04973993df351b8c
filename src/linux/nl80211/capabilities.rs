//! What a radio supports, and what the regulatory rules let it do.

use neli::consts::nl::NlmF;

use super::constants::*;
use super::{Nl80211, on};
use crate::linux::links;
use crate::linux::netlink::{Attributes, Error};

/// mac80211 sets all of these for each of its drivers. Transmit status alone does not identify
/// mac80211, because mwifiex, which leaves the cell to its firmware, reports it too.
pub(super) const MAC80211_FEATURES: u32 =
    FEATURE_SK_TX_STATUS | FEATURE_VIF_TXPOWER | FEATURE_USERSPACE_MPM;

/// What the regulatory rules allow on one channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Permission {
    Allowed,
    Disabled,
    /// The radio may not initiate transmissions (`NO_IR`), so it cannot start a cell.
    ListenOnly,
    Radar,
}

/// What a radio and its driver support.
#[derive(Clone, Debug, Default)]
pub(crate) struct Capabilities {
    pub ibss: bool,
    pub mesh_point: bool,
    /// The kernel's mac80211 runs the cell, rather than the adapter's firmware. Only such drivers
    /// report transmit status, honour a requested BSSID and keep statistics for each station.
    pub soft_mac: bool,
    /// Each channel's frequency in MHz, and what the regulatory rules allow on the channel.
    pub channels: Vec<(u32, Permission)>,
    /// The driver can use HT (802.11n) in an ad hoc cell, in any band that supports HT.
    pub ht_ibss: bool,
    pub band_2_ghz: Band,
    pub band_5_ghz: Band,
    /// The driver's name, if sysfs gives it.
    pub driver: Option<String>,
    pub domain: Domain,
}

/// Whose rules decide a radio's channels. A country is `None` unless it is a real one: the kernel
/// gives digits for the world domain, and for a driver's built-in rules.
#[derive(Clone, Debug, Default)]
pub(crate) struct Domain {
    /// The country that `iw reg set` sets, for all the machine's radios.
    pub system: Option<String>,
    /// The country that this radio's driver or firmware has chosen for it.
    pub own: Option<String>,
    /// The radio's firmware applies its own rules in place of the system's, as Intel's does.
    pub self_managed: bool,
}

/// What a radio supports in one band.
#[derive(Clone, Debug, Default)]
pub(crate) struct Band {
    /// The legacy (non-HT) rates, in kbit/s.
    pub rates: Vec<u32>,
    pub ht: bool,
}

impl Band {
    /// Merges in one message of a split dump, which describes a band over several messages.
    fn add(&mut self, part: &Attributes) {
        let rates = part.nested(BAND_ATTR_RATES).each();
        let rates = rates.iter().filter_map(|rate| rate.get_u32(BITRATE_ATTR_RATE));
        self.rates.extend(rates.map(|rate| rate.saturating_mul(100)));
        self.ht |= part.get(BAND_ATTR_HT_CAPA).is_some();
    }
}

impl Nl80211 {
    /// `index` must be a radio's.
    pub(crate) fn capabilities(&mut self, index: u32) -> Result<Capabilities, Error> {
        let (mut found, mut wiphy) = (Capabilities::default(), None);
        for part in
            self.ask(CMD_GET_WIPHY, NlmF::DUMP, on(index).bytes(ATTR_SPLIT_WIPHY_DUMP, []))?
        {
            wiphy = wiphy.or(part.get_u32(ATTR_WIPHY));
            let modes = part.nested(ATTR_SUPPORTED_IFTYPES);
            found.ibss |= modes.get(IFTYPE_ADHOC as u16).is_some();
            found.mesh_point |= modes.get(IFTYPE_MESH_POINT as u16).is_some();
            let features = part.get_u32(ATTR_FEATURE_FLAGS).unwrap_or(0);
            found.soft_mac |= features & MAC80211_FEATURES == MAC80211_FEATURES;
            found.ht_ibss |= features & FEATURE_HT_IBSS != 0;
            found.domain.self_managed |= part.get(ATTR_WIPHY_SELF_MANAGED_REG).is_some();
            let bands = part.nested(ATTR_WIPHY_BANDS);
            found.band_2_ghz.add(&bands.nested(BAND_2GHZ));
            found.band_5_ghz.add(&bands.nested(BAND_5GHZ));
            for band in bands.each() {
                found
                    .channels
                    .extend(band.nested(BAND_ATTR_FREQS).each().iter().filter_map(channel));
            }
        }
        // The dump is empty if the radio has just been unplugged.
        let wiphy = wiphy.ok_or(nix::errno::Errno::ENODEV)?;
        found.domain.system = self.country(None);
        found.domain.own = self.country(Some(wiphy));
        found.driver = links::driver(index);
        Ok(found)
    }

    /// The country of one radio's own regulatory domain, or of the system's.
    fn country(&mut self, wiphy: Option<u32>) -> Option<String> {
        let asked = wiphy.iter().fold(Attributes::default(), |all, id| all.u32(ATTR_WIPHY, *id));
        let answer = self.ask(CMD_GET_REG, NlmF::empty(), asked).ok()?;
        // For a radio with no domain of its own, the kernel gives the system's and names no radio.
        let domain = answer.first().filter(|domain| domain.get_u32(ATTR_WIPHY) == wiphy)?;
        let is_country = |code: &String| code.bytes().all(|byte| byte.is_ascii_uppercase());
        domain.get_text(ATTR_REG_ALPHA2).filter(is_country)
    }
}

fn channel(attributes: &Attributes) -> Option<(u32, Permission)> {
    let limits = [
        (FREQUENCY_ATTR_DISABLED, Permission::Disabled),
        (FREQUENCY_ATTR_RADAR, Permission::Radar),
        (FREQUENCY_ATTR_NO_IR, Permission::ListenOnly),
    ];
    let limit = limits.into_iter().find(|(flag, _)| attributes.get(*flag).is_some());
    Some((
        attributes.get_u32(FREQUENCY_ATTR_FREQ)?,
        limit.map_or(Permission::Allowed, |(_, limit)| limit),
    ))
}
