//! Chooses and joins the ad hoc cell (IBSS).
//!
//! Radios that start together and pick their own BSSID each create a separate cell, and mac80211
//! may never merge those cells. A fixed BSSID does not solve this, because a Raspberry Pi's
//! firmware ignores a requested BSSID.
//!
//! A mac80211 radio therefore starts in the *home* cell, whose BSSID is derived from the SSID. If
//! the radio hears other cells with the same SSID, it moves to the one with the lowest BSSID,
//! because such a cell was created by a radio that cannot move.

use nix::errno::Errno;
use srp_proto::Mac;
use srp_proto::identity::{Channel, Ssid, sha256};

use super::rates::{RateControl, Rates};
use crate::daemon::config::InterfaceConfig;
use crate::failure::{Failure, Kind};
use crate::linux::links::LinkInfo;
use crate::linux::nl80211::{Capabilities, HeardCell, IFTYPE_ADHOC, Join, Nl80211, Permission};
use crate::linux::{Error, Netlink};

/// A cell whose last beacon is older than this may no longer exist.
pub(crate) const RECENT_MS: u32 = 3000;
/// How many times to send the deauthentication after a join, since a broadcast is not acknowledged.
const RESTART_ANNOUNCEMENTS: usize = 4;

/// The parameters with which one radio joins the cell.
#[derive(Clone, Debug)]
pub(crate) struct Cell {
    pub ssid: Ssid,
    pub channel: Channel,
    /// `None` lets the firmware choose the BSSID.
    pub bssid: Option<Mac>,
    /// The daemon chose the BSSID, and may move the radio to another cell.
    pub movable: bool,
    pub soft_mac: bool,
    /// Request HT20 when joining. Becomes false if the driver refuses HT.
    pub ht: bool,
    rates: Rates,
    rate_control: RateControl,
    /// The lowest basic rate in the beacons of the cell that was last joined, in kbit/s.
    heard_basic_rate: Option<u32>,
}

fn home_bssid(ssid: &Ssid) -> Mac {
    let [a, b, c, d, e] = sha256(&[b"srp bssid", ssid.as_str().as_bytes()]);
    Mac([0x02, a, b, c, d, e])
}

fn rate_control(radio: &Capabilities) -> RateControl {
    match radio.driver.as_deref() {
        _ if !radio.soft_mac => RateControl::Firmware,
        Some("iwlwifi") => RateControl::BasicRates,
        _ => RateControl::MulticastRate,
    }
}

impl Cell {
    /// Chooses the cell's parameters, or explains why the radio cannot do what the configuration
    /// asks.
    pub(crate) fn plan(config: &InterfaceConfig, radio: &Capabilities) -> Result<Self, Failure> {
        let refuse = |cause: String| Err(Failure::new(Kind::Configuration, cause));
        let (Some(ssid), Some(channel)) = (config.ssid.clone(), config.channel) else {
            return refuse("it is a radio: give it an ssid and a channel in srpd.toml".into());
        };
        if !radio.ibss {
            return refuse(
                "its driver has no ad hoc (IBSS) mode: use another Wi-Fi adapter".into(),
            );
        }
        let found = radio.channels.iter().find(|(frequency, _)| *frequency == channel.megahertz());
        let cause = match found.map(|(_, permission)| permission) {
            Some(Permission::Allowed) => {
                let movable = config.bssid.is_none() && radio.soft_mac;
                let bssid = config.bssid.or(movable.then(|| home_bssid(&ssid)));
                let band = if channel.is_5_ghz() { &radio.band_5_ghz } else { &radio.band_2_ghz };
                return Ok(Self {
                    ssid,
                    channel,
                    bssid,
                    movable,
                    soft_mac: radio.soft_mac,
                    ht: config.ht && radio.ht_ibss && band.ht && channel.allows_ofdm(),
                    rates: Rates::plan(config, channel, &band.rates)
                        .map_err(|cause| Failure::new(Kind::Configuration, cause))?,
                    rate_control: rate_control(radio),
                    heard_basic_rate: None,
                });
            }
            None => "is not one that this radio has: choose",
            Some(Permission::Radar) => "needs radar detection, which ad hoc cells lack: choose",
            Some(Permission::Disabled | Permission::ListenOnly) => {
                "is not allowed for ad hoc use in the radio's present country: set the country \
                 (`iw reg set CC`), or choose"
            }
        };
        let allowed: Vec<_> = (radio.channels.iter())
            .filter(|(_, permission)| *permission == Permission::Allowed)
            .filter_map(|(frequency, _)| Some(Channel::from_megahertz(*frequency)?.to_string()))
            .collect();
        refuse(format!(
            "channel {channel} {cause} one of these on every member: {}",
            allowed.join(", ")
        ))
    }

    /// Puts the interface in ad hoc mode, and asks the driver to join. An nl80211 event later
    /// reports the result.
    pub(crate) fn join(
        &mut self,
        netlink: &mut Netlink,
        wifi: &mut Nl80211,
        link: LinkInfo,
    ) -> Result<(), Failure> {
        let index = link.index;
        if wifi.interface_type(index).map_err(explain("read its mode"))? != Some(IFTYPE_ADHOC) {
            // mac80211 accepts the power saving setting only before the change to ad hoc mode.
            let _ = wifi.set_power_save(index, false);
            netlink.set_up(index, false).map_err(explain("take it down"))?;
            wifi.set_interface_type(index, IFTYPE_ADHOC).map_err(explain("set ad hoc mode"))?;
        }
        netlink.set_up(index, true).map_err(explain("bring it up"))?;
        self.request_best(wifi, index).map_err(explain("join the cell"))
    }

    /// Requests the join with HT if wanted, and again without HT if the driver or the regulatory
    /// rules refuse.
    fn request_best(&mut self, wifi: &mut Nl80211, index: u32) -> Result<(), Error> {
        match self.request(wifi, index, self.ht) {
            Err(error) if self.ht && matches!(error.errno, Errno::EINVAL | Errno::EOPNOTSUPP) => {
                self.request(wifi, index, false).map(|()| self.ht = false)
            }
            other => other,
        }
    }

    fn request(&self, wifi: &mut Nl80211, index: u32, ht: bool) -> Result<(), Error> {
        let cell = Join {
            ssid: self.ssid.as_str(),
            megahertz: self.channel.megahertz(),
            bssid: self.bssid,
            ht,
            broadcast_rate: self.rates.broadcast,
            basic_rates: &self.rates.basic,
        };
        match wifi.join(index, cell) {
            Err(error) if error.errno == Errno::EALREADY => {
                wifi.leave(index).and_then(|()| wifi.join(index, cell))
            }
            other => other,
        }
    }

    /// Does the work that follows a successful join of the cell `bssid`.
    pub(super) fn note_joined(&mut self, wifi: &mut Nl80211, link: LinkInfo, bssid: Mac) {
        let index = link.index;
        // Neighbours keep their HT aggregation state for a radio that has left and rejoined. The
        // stale state makes them discard the radio's data, while control frames, which are never
        // aggregated, still pass. A deauthentication clears the state.
        if let Some(own) = link.mac.filter(|_| self.soft_mac) {
            let announce = |_| wifi.announce_restart(index, own, bssid);
            if let Err(error) = (0..RESTART_ANNOUNCEMENTS).try_for_each(announce) {
                tracing::warn!(%error, "cannot announce the join: if data is lost, set ht = false");
            }
        }
        // The radio may have adopted the basic rates of the station that created the cell.
        if self.rate_control == RateControl::BasicRates {
            let mut heard = wifi.heard_cells(index).unwrap_or_default().into_iter();
            self.heard_basic_rate =
                heard.find(|cell| cell.joined).and_then(|cell| cell.lowest_basic_rate);
        }
    }

    /// The rate at which the radio actually broadcasts, in kbit/s.
    pub(crate) fn broadcast_rate(&self) -> u32 {
        self.rates.in_force(self.rate_control, self.heard_basic_rate)
    }

    /// The BSSID to move to, if a recently heard cell is preferable to the current one. Any other
    /// cell is preferred to the home cell, and a lower BSSID to a higher one.
    pub(super) fn better(&self, heard: &[HeardCell]) -> Option<Mac> {
        let (current, home) = (self.bssid.filter(|_| self.movable)?, home_bssid(&self.ssid));
        let order = |bssid: &Mac| (*bssid == home, *bssid);
        let ours = heard.iter().filter(|cell| {
            cell.ssid == self.ssid.as_str().as_bytes()
                && cell.megahertz == self.channel.megahertz()
                && cell.age_ms < RECENT_MS
                && cell.bssid.is_unicast()
        });
        ours.map(|cell| cell.bssid).min_by_key(order).filter(|best| order(best) < order(&current))
    }
}

/// Converts a driver's error to a `Failure` that includes the usual remedy.
pub(crate) fn explain(doing: &'static str) -> impl Fn(Error) -> Failure {
    move |error| {
        let cure = match error.errno {
            Errno::ERFKILL => {
                "run `rfkill unblock wifi`, and on a Raspberry Pi set the Wi-Fi country first"
            }
            Errno::EBUSY => {
                "something else holds the radio: stop NetworkManager, iwd or wpa_supplicant (its \
                 P2P device counts too) from using it, and take it out of any bridge"
            }
            Errno::EINVAL => "check the country (`iw reg get`), or choose another channel",
            Errno::EOPNOTSUPP => "the driver does not really do ad hoc mode: use another adapter",
            _ => return Failure::system(doing, error),
        };
        Failure::system(doing, error).advise(cure)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::nl80211::{Band, stand_in};

    fn plan(channel: &str, radio: &Capabilities) -> Result<Cell, Failure> {
        let text = format!("name = 'wlan0'\nssid = 'farm'\nchannel = {channel}");
        Cell::plan(&toml::from_str(&text).unwrap(), radio)
    }

    fn radio(soft_mac: bool) -> Capabilities {
        use Permission::*;
        let channels = vec![
            (2412, Allowed),
            (2437, Allowed),
            (2484, Disabled),
            (5180, ListenOnly),
            (5260, Radar),
        ];
        let band_2_ghz = Band { rates: vec![1000, 2000, 6000, 12_000], ht: true };
        let ht_ibss = soft_mac;
        Capabilities { ibss: true, soft_mac, channels, ht_ibss, band_2_ghz, ..Default::default() }
    }

    #[test]
    fn ht_is_asked_for_only_where_it_can_be_had() {
        let in_japan = Capabilities { channels: vec![(2484, Permission::Allowed)], ..radio(true) };
        let mut before_802_11n = radio(true);
        before_802_11n.band_2_ghz.ht = false;
        assert!(plan("1", &radio(true)).unwrap().ht);
        assert!(!plan("1\nht = false", &radio(true)).unwrap().ht);
        assert!(!plan("14", &in_japan).unwrap().ht);
        assert!(!plan("1", &before_802_11n).unwrap().ht);
    }

    #[test]
    fn a_driver_that_refuses_ht_joins_without_it() {
        let mut wifi = stand_in::Radio::raspberry_pi().open();
        let pi = wifi.capabilities(stand_in::INDEX).unwrap();
        assert!(pi.band_2_ghz.ht && !plan("1", &pi).unwrap().ht);
        let mut cell = plan("1", &Capabilities { ht_ibss: true, ..pi }).unwrap();
        assert!(cell.ht);
        cell.request_best(&mut wifi, stand_in::INDEX).unwrap();
        assert!(!cell.ht);
    }

    #[test]
    fn the_broadcast_rate_is_the_one_that_the_driver_obeys() {
        let intel = Capabilities { driver: Some("iwlwifi".into()), ..radio(true) };
        let keys = "1\nbroadcast_rate = 12\nbasic_rates = [6, 12]";
        let in_force = |radio| plan(keys, &radio).unwrap().broadcast_rate();
        assert_eq!([radio(true), intel, radio(false)].map(in_force), [12_000, 6000, 1000]);
    }

    #[test]
    fn each_obstacle_is_named_with_its_cure() {
        for (channel, expected) in [
            ("14", "set the country"),
            ("36", "set the country"),
            ("52", "needs radar detection"),
            ("149", "not one that this radio has"),
        ] {
            let message = plan(channel, &radio(true)).unwrap_err().message;
            assert!(message.contains(expected) && message.ends_with("member: 1, 6"), "{message}");
        }
        let no_ibss = Capabilities { ibss: false, ..radio(true) };
        assert!(plan("1", &no_ibss).unwrap_err().message.contains("no ad hoc (IBSS) mode"));
        assert!(explain("set ad hoc mode")(Errno::EBUSY.into()).message.contains("P2P device"));
    }

    #[test]
    fn firmware_is_given_no_bssid() {
        let cell = plan("1", &radio(false)).unwrap();
        assert_eq!((cell.bssid, cell.movable), (None, false));
    }

    #[test]
    fn a_radio_moves_to_the_lowest_foreign_cell_and_never_back() {
        let mut cell = plan("1", &radio(true)).unwrap();
        let home = cell.bssid.unwrap();
        let [low, high] = [0x12, 0xf2].map(|first| Mac([first, 0, 0, 0, 0, 1]));
        let heard = |bssid| HeardCell {
            bssid,
            ssid: b"farm".to_vec(),
            megahertz: 2412,
            age_ms: 0,
            joined: false,
            lowest_basic_rate: None,
        };
        assert_eq!(cell.better(&[heard(home)]), None);
        assert_eq!(cell.better(&[heard(home), heard(high)]), Some(high));
        cell.bssid = Some(high);
        assert_eq!(cell.better(&[heard(home), heard(high)]), None);
        assert_eq!(cell.better(&[heard(high), heard(low)]), Some(low));
        for other in [
            HeardCell { ssid: b"barn".to_vec(), ..heard(low) },
            HeardCell { megahertz: 2437, ..heard(low) },
            HeardCell { age_ms: RECENT_MS, ..heard(low) },
        ] {
            assert_eq!(cell.better(&[other]), None);
        }
    }
}
