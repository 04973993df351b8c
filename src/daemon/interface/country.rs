//! Words for a radio's regulatory domain, and for how to change it.

use crate::linux::nl80211::Domain;

/// `iw reg set` alone is lost at the next boot.
pub(crate) const SET_COUNTRY: &str = "set the country (on a Raspberry Pi, run \
    `raspi-config nonint do_wifi_country CC`; elsewhere install wireless-regdb, run \
    `iw reg set CC`, and keep it across reboots with the line \
    `options cfg80211 ieee80211_regdom=CC` in /etc/modprobe.d/cfg80211.conf)";

/// Says which country's rules apply to the radio.
pub(crate) fn describe(domain: &Domain) -> String {
    match (&domain.own, &domain.system) {
        (Some(own), _) if domain.self_managed => {
            format!("its firmware has chosen the country {own}")
        }
        (None, _) if domain.self_managed => "its firmware has not yet chosen a country".to_owned(),
        (Some(own), Some(system)) if own != system => {
            format!("the country is {system}, and its driver adds the rules of {own}")
        }
        (Some(own), None) => format!("its driver has set the country {own}"),
        (_, Some(system)) => format!("the country is {system}"),
        (None, None) => "no country is set".to_owned(),
    }
}

/// What could lift the ban on a channel of the radio `name`. `None` if its rules are a country's,
/// and so are presumably the right ones.
pub(super) fn cure(domain: &Domain, name: &str) -> Option<String> {
    match domain {
        Domain { own: Some(_), .. } => None,
        Domain { self_managed: true, .. } => Some(format!(
            "let it learn the country from an access point in range, with \
             `ip link set {name} up; iw dev {name} scan` (it may ignore `iw reg set`)"
        )),
        Domain { system: None, .. } => Some(SET_COUNTRY.to_owned()),
        Domain { system: Some(_), .. } => None,
    }
}
