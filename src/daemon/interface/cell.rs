//! Chooses, joins and surveys a radio's *cell*: its ad hoc cell (IBSS), or its 802.11s mesh. The
//! methods that take an `Nl80211` wait for the driver, and belong on the interface's worker.
//!
//! Ad hoc radios that start together and pick their own BSSID each create a separate cell, and
//! mac80211 may never merge those cells. A fixed BSSID does not solve this, because a Raspberry
//! Pi's firmware ignores a requested BSSID.
//!
//! A mac80211 radio therefore starts in the *home* cell, whose BSSID is derived from the SSID. If
//! the radio hears other cells with the same SSID, it moves to the one with the lowest BSSID,
//! because such a cell was created by a radio that cannot move.

use nix::errno::Errno;
use srp_proto::Mac;
use srp_proto::identity::{Channel, RadioMode, Ssid, sha256};
use tracing::warn;

use super::country;
use super::rates::{RateControl, Rates};
use crate::daemon::config::InterfaceConfig;
use crate::daemon::kernel::workers::holding_rtnl;
use crate::failure::{Failure, Kind};
use crate::linux::Error;
use crate::linux::links::LinkInfo;
use crate::linux::nl80211::{
    Capabilities, HeardCell, IFTYPE_ADHOC, IFTYPE_MESH_POINT, Join, Nl80211, Permission, Station,
};

/// A cell whose last beacon is older than this may no longer exist.
pub(crate) const RECENT_MS: u32 = 3000;
/// How many times to send the deauthentication after a join, since a broadcast is not acknowledged.
const RESTART_ANNOUNCEMENTS: usize = 4;

/// The parameters with which one radio joins the cell.
#[derive(Clone, Debug)]
pub(crate) struct Cell {
    pub mode: RadioMode,
    /// A mesh point uses this as its mesh ID.
    pub ssid: Ssid,
    pub channel: Channel,
    /// The BSSID to request, and after the join the one that the driver reported. `None` for a mesh
    /// point, and to let firmware choose.
    pub bssid: Option<Mac>,
    /// The daemon chose the BSSID, and may move the radio to another cell.
    movable: bool,
    pub soft_mac: bool,
    /// Request HT20 when joining. Becomes false if the driver refuses HT.
    ht: bool,
    rates: Rates,
    rate_control: RateControl,
    /// The lowest basic rate in the beacons of the cell that was last joined, in kbit/s.
    heard_basic_rate: Option<u32>,
}

/// What a check of a mac80211 radio found.
pub(super) enum Survey {
    /// The radio is no longer in its cell, or is no longer a bare link.
    Left,
    /// The radio should move to the cell with this BSSID.
    Better(Mac),
    /// All is well.
    Stations(Vec<Station>),
    /// The driver gave an error.
    Unanswered,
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

/// Why the radio cannot be used in `mode`, and what to do about it. `None` if it can.
pub(crate) fn missing_mode(mode: RadioMode, radio: &Capabilities) -> Option<[&'static str; 2]> {
    let lack = match mode {
        RadioMode::Adhoc if !radio.ibss => "no ad hoc (IBSS) mode",
        RadioMode::Mesh if !radio.mesh_point => "no mesh point (802.11s) mode",
        _ => return None,
    };
    let cure = match (radio.ibss, radio.mesh_point) {
        (_, true) => {
            "set `mode = \"mesh\"` in srpd.toml, here and on each radio that this one should meet, \
             or use another Wi-Fi adapter"
        }
        (true, _) => {
            "take `mode` out of srpd.toml, here and on each radio that this one should meet, or \
             use another Wi-Fi adapter"
        }
        _ => "use another Wi-Fi adapter",
    };
    Some([lack, cure])
}

/// Fails with `Kind::Unavailable` if a change of country could make the channel usable.
fn check_channel(name: &str, channel: Channel, radio: &Capabilities) -> Result<(), Failure> {
    let found = radio.channels.iter().find(|(frequency, _)| *frequency == channel.megahertz());
    let (kind, cause, cure) = match found.map(|(_, permission)| permission) {
        Some(Permission::Allowed) => return Ok(()),
        None => (Kind::Configuration, "is not one that this radio has".to_owned(), None),
        Some(Permission::Radar) => {
            (Kind::Configuration, "needs radar detection, which srpd does not do".to_owned(), None)
        }
        Some(Permission::Disabled | Permission::ListenOnly) => (
            Kind::Unavailable,
            format!("is not allowed while {}", country::describe(&radio.domain)),
            country::cure(&radio.domain, name),
        ),
    };
    let allowed: Vec<_> = (radio.channels.iter())
        .filter(|(_, permission)| *permission == Permission::Allowed)
        .filter_map(|(frequency, _)| Some(Channel::from_megahertz(*frequency)?.to_string()))
        .collect();
    let choice = match allowed.join(", ") {
        none if none.is_empty() => "use another Wi-Fi adapter".to_owned(),
        list => format!("choose one of these on every member: {list}"),
    };
    let cure = cure.map(|cure| cure + ", or ").unwrap_or_default();
    Err(Failure::new(kind, format!("channel {channel} {cause}: {cure}{choice}")))
}

impl Cell {
    /// Chooses the cell's parameters, or explains why the radio cannot do what the configuration
    /// asks.
    pub(crate) fn plan(config: &InterfaceConfig, radio: &Capabilities) -> Result<Self, Failure> {
        let refusal = |cause: String| Failure::new(Kind::Configuration, cause);
        let (Some(ssid), Some(channel)) = (config.ssid.clone(), config.channel) else {
            return Err(refusal(
                "it is a radio: give it an ssid and a channel in srpd.toml".into(),
            ));
        };
        if let Some([lack, cure]) = missing_mode(config.mode, radio) {
            return Err(refusal(format!("its driver has {lack}: {cure}")));
        }
        check_channel(config.name.as_str(), channel, radio)?;
        let is_adhoc = config.mode == RadioMode::Adhoc;
        let movable = is_adhoc && config.bssid.is_none() && radio.soft_mac;
        let band = if channel.is_5_ghz() { &radio.band_5_ghz } else { &radio.band_2_ghz };
        Ok(Self {
            mode: config.mode,
            bssid: config.bssid.filter(|_| is_adhoc).or(movable.then(|| home_bssid(&ssid))),
            ssid,
            channel,
            movable,
            soft_mac: radio.soft_mac,
            // A mesh point gets no HT. Its peers would keep stale aggregation state when it
            // restarts, as `settle` describes, and a mesh point ignores a deauthentication.
            ht: config.ht && is_adhoc && radio.ht_ibss && band.ht && channel.allows_ofdm(),
            rates: Rates::plan(config, channel, &band.rates).map_err(refusal)?,
            rate_control: rate_control(radio),
            heard_basic_rate: None,
        })
    }

    /// Puts the interface in the cell's mode, and asks the driver to join. A mesh point has then
    /// joined. For an ad hoc radio, an nl80211 event later reports the result.
    pub(super) fn join(&mut self, wifi: &mut Nl80211, index: u32) -> Result<(), Failure> {
        let (kind, setting) = match self.mode {
            RadioMode::Adhoc => (IFTYPE_ADHOC, "set ad hoc mode"),
            RadioMode::Mesh => (IFTYPE_MESH_POINT, "set mesh point mode"),
        };
        if wifi.interface_type(index).map_err(explain("read its mode"))? != Some(kind) {
            // mac80211 accepts the power saving setting only before the change of mode.
            let _ = wifi.set_power_save(index, false);
            holding_rtnl(|| {
                wifi.set_up(index, false).map_err(explain("take it down"))?;
                wifi.set_interface_type(index, kind).map_err(explain(setting))
            })?;
        }
        holding_rtnl(|| wifi.set_up(index, true)).map_err(explain("bring it up"))?;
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
        let join = Join {
            name: self.ssid.as_str(),
            megahertz: self.channel.megahertz(),
            ht,
            broadcast_rate: self.rates.broadcast,
            basic_rates: &self.rates.basic,
        };
        match self.mode {
            RadioMode::Adhoc => wifi.join_ibss(index, join, self.bssid),
            RadioMode::Mesh => wifi.join_mesh(index, join),
        }
    }

    /// Does the work that follows a successful join of the ad hoc cell `bssid`.
    pub(super) fn settle(&mut self, wifi: &mut Nl80211, link: LinkInfo, bssid: Mac) {
        let index = link.index;
        self.bssid = Some(bssid);
        // A Raspberry Pi's driver can turn power saving back on by itself, so turn it off after
        // every join.
        if let Err(error) = wifi.set_power_save(index, false) {
            warn!(%error, "cannot turn power saving off: expect delays");
        }
        // Neighbours keep their HT aggregation state for a radio that has left and rejoined. The
        // stale state makes them discard the radio's data, while control frames, which are never
        // aggregated, still pass. A deauthentication clears the state.
        if let Some(own) = link.mac.filter(|_| self.soft_mac) {
            let announce = |_| wifi.announce_restart(index, own, bssid);
            if let Err(error) = (0..RESTART_ANNOUNCEMENTS).try_for_each(announce) {
                warn!(%error, "cannot announce the join: if data is lost, set ht = false");
            }
        }
        // The radio may have adopted the basic rates of the station that created the cell.
        if self.rate_control == RateControl::BasicRates {
            let mut heard = wifi.heard_cells(index).unwrap_or_default().into_iter();
            self.heard_basic_rate =
                heard.find(|cell| cell.joined).and_then(|cell| cell.lowest_basic_rate);
        }
    }

    /// Checks that a mac80211 radio is still in its cell, which a suspend leaves without any event.
    /// Looks for a better cell if `may_move`, reads the stations, and pins a mesh point's peers.
    pub(super) fn survey(&self, wifi: &mut Nl80211, index: u32, may_move: bool) -> Survey {
        let is_joined = match self.mode {
            RadioMode::Adhoc => wifi.is_in_ibss(index, self.ssid.as_str()),
            RadioMode::Mesh => wifi.is_bare_mesh_point(index),
        };
        if is_joined.is_ok_and(|joined| !joined) {
            return Survey::Left;
        }
        if self.movable
            && may_move
            && let Some(better) = self.better(&wifi.heard_cells(index).unwrap_or_default())
        {
            return Survey::Better(better);
        }
        let Ok(stations) = wifi.stations(index) else { return Survey::Unanswered };
        if self.mode == RadioMode::Mesh {
            // A peer may have gone since it was listed. The next survey tries the others again.
            let peers = stations.iter().filter(|station| station.is_peer);
            let _ = wifi.pin_peers(index, peers.map(|peer| peer.mac));
        }
        Survey::Stations(stations)
    }

    /// What `srpctl status` says of a radio that has joined.
    pub(super) fn describe(&self) -> String {
        let (ssid, width) = (self.ssid.as_str(), if self.ht { " with HT20" } else { "" });
        let place =
            self.bssid.map_or("as a mesh point".to_owned(), |bssid| format!("cell {bssid}"));
        format!("joined {ssid:?} on channel {}{width}, {place}", self.channel)
    }

    /// The rate at which the radio actually broadcasts, in kbit/s.
    pub(crate) fn broadcast_rate(&self) -> u32 {
        self.rates.in_force(self.rate_control, self.heard_basic_rate)
    }

    /// The BSSID to move to, if a recently heard cell is preferable to the current one. Any other
    /// cell is preferred to the home cell, and a lower BSSID to a higher one.
    fn better(&self, heard: &[HeardCell]) -> Option<Mac> {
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
            Errno::EOPNOTSUPP => "the driver does not really have this mode: use another adapter",
            _ => return Failure::system(doing, error),
        };
        Failure::system(doing, error).advise(cure)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::nl80211::{Band, Domain, stand_in};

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
        assert!(
            !plan("1\nmode = 'mesh'", &Capabilities { mesh_point: true, ..radio(true) })
                .unwrap()
                .ht
        );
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
    fn a_missing_mode_is_named_with_the_one_that_the_radio_has() {
        let mesh_only = Capabilities { ibss: false, mesh_point: true, ..radio(true) };
        assert!(plan("1", &mesh_only).unwrap_err().message.contains("set `mode = \"mesh\"`"));
        let mesh = "1\nmode = 'mesh'\nbssid = '02:00:00:00:00:01'";
        assert_eq!(plan(mesh, &mesh_only).unwrap().bssid, None);
        let message = plan(mesh, &radio(true)).unwrap_err().message;
        assert!(message.contains("no mesh point (802.11s) mode: take `mode` out"), "{message}");
    }

    #[test]
    fn a_forbidden_channel_has_the_cure_that_works_on_this_radio() {
        let code = |code: &str| Some(code.to_owned()).filter(|code| !code.is_empty());
        for (system, own, self_managed, expected) in [
            ("", "", false, "while no country is set: set the country"),
            ("JP", "", false, "while the country is JP: choose"),
            ("DE", "CN", false, "its driver adds the rules of CN: choose"),
            ("DE", "", true, "not yet chosen a country: let it learn the country"),
            ("DE", "FR", true, "its firmware has chosen the country FR: choose"),
        ] {
            let domain = Domain { system: code(system), own: code(own), self_managed };
            let failure = plan("36", &Capabilities { domain, ..radio(true) }).unwrap_err();
            assert!(failure.message.contains(expected), "{failure}");
            assert_eq!(failure.kind, Kind::Unavailable);
        }
    }

    #[test]
    fn firmware_is_given_no_bssid_even_if_it_reports_transmit_status() {
        for firmware in [stand_in::Radio::raspberry_pi(), stand_in::Radio::mwifiex()] {
            let radio = firmware.open().capabilities(stand_in::INDEX).unwrap();
            let cell = plan("1", &radio).unwrap();
            assert_eq!((cell.bssid, cell.movable), (None, false));
        }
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
