//! Joining the ad hoc cell, and choosing which one.
//!
//! Radios that start together and pick their own BSSID each found a cell, and mac80211 may never
//! merge them. A Raspberry Pi's firmware ignores a BSSID, so it never meets radios that fix one.
//! So a mac80211 radio joins the BSSID that the SSID gives, and moves to any other cell of that
//! SSID that it hears, the lowest first: such a cell was founded by a radio that cannot move.

use nix::errno::Errno;

use super::config::InterfaceConfig;
use crate::failure::{Failure, Kind};
use crate::identity::{Channel, Ssid, sha256};
use crate::linux::links::LinkInfo;
use crate::linux::nl80211::{Capabilities, HeardCell, IFTYPE_ADHOC, Nl80211, Permission};
use crate::linux::{Error, Netlink};
use crate::wire::Mac;

/// A cell last heard longer ago than this may be gone.
pub const RECENT_MS: u32 = 3000;

#[derive(Clone, Debug)]
pub struct Cell {
    pub ssid: Ssid,
    pub channel: Channel,
    /// `None` leaves it to the firmware.
    pub bssid: Option<Mac>,
    /// We chose the BSSID, and may choose another.
    pub movable: bool,
    pub soft_mac: bool,
}

fn home_bssid(ssid: &Ssid) -> Mac {
    let [a, b, c, d, e] = sha256(&[b"srp bssid", ssid.as_str().as_bytes()]);
    Mac([0x02, a, b, c, d, e])
}

impl Cell {
    /// Checks that the radio can do what the configuration asks.
    pub fn plan(config: &InterfaceConfig, radio: &Capabilities) -> Result<Self, Failure> {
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
                return Ok(Self { ssid, channel, bssid, movable, soft_mac: radio.soft_mac });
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

    /// Asks the driver to join. An event gives the result.
    pub fn join(
        &self,
        netlink: &mut Netlink,
        wifi: &mut Nl80211,
        link: LinkInfo,
    ) -> Result<(), Failure> {
        let index = link.index;
        if wifi.interface_type(index).map_err(explain("read its mode"))? != Some(IFTYPE_ADHOC) {
            // mac80211 takes this setting only before the change of mode.
            let _ = wifi.set_power_save(index, false);
            netlink.set_up(index, false).map_err(explain("take it down"))?;
            wifi.set_interface_type(index, IFTYPE_ADHOC).map_err(explain("set ad hoc mode"))?;
        }
        netlink.set_up(index, true).map_err(explain("bring it up"))?;
        let join = |wifi: &mut Nl80211| {
            wifi.join(index, self.ssid.as_str(), self.channel.megahertz(), self.bssid)
        };
        match join(wifi) {
            Err(error) if error.errno == Errno::EALREADY => {
                wifi.leave(index).and_then(|()| join(wifi))
            }
            other => other,
        }
        .map_err(explain("join the cell"))
    }

    /// A cell to move to, if one that comes before ours has been heard.
    pub fn better(&self, heard: &[HeardCell]) -> Option<Mac> {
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

/// Adds the usual cure to a driver's refusal.
pub fn explain(doing: &'static str) -> impl Fn(Error) -> Failure {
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
        Capabilities { ibss: true, soft_mac, channels }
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
