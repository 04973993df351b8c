//! The checks of one radio.

use srp_proto::identity::Channel;

use super::{Findings, Level};
use crate::daemon::config::InterfaceConfig;
use crate::daemon::interface::cell::{Cell, RECENT_MS};
use crate::linux::Error;
use crate::linux::nl80211::{
    Capabilities, IFTYPE_ADHOC, IFTYPE_P2P_DEVICE, Nl80211, WirelessInterface,
};
use crate::linux::rfkill::Switch;

/// The regulatory domain that applies until a country is set.
const WORLD: &str = "00";

pub(super) fn check(
    findings: &mut Findings,
    wifi: &mut Nl80211,
    config: &InterfaceConfig,
    own: &WirelessInterface,
    switch: Option<Switch>,
) -> Result<(), Error> {
    let (name, index) = (&config.name, own.index.unwrap_or_default());
    let (radio, country) = (wifi.capabilities(index)?, wifi.country()?);
    if !radio.ibss {
        let message = format!("the driver of {name} has no ad hoc (IBSS) mode");
        findings.problem(
            "driver",
            message,
            "use another Wi-Fi adapter: see the table of drivers in the manual",
        );
        return Ok(());
    }
    let runner = if radio.soft_mac { "the kernel" } else { "its firmware" };
    findings.ok("driver", format!("{name} has ad hoc mode, run by {runner}"));

    let set_country = "set the country, with `raspi-config nonint do_wifi_country CC` on a \
            Raspberry Pi \
                       and `iw reg set CC` elsewhere";
    match switch {
        Some(Switch::Hard) => findings.problem(
            "rfkill",
            format!("a switch or the BIOS has turned {name} off"),
            "turn it on there",
        ),
        Some(Switch::Soft) => {
            let first = if country == WORLD && !radio.soft_mac {
                format!("{set_country}, then ")
            } else {
                String::new()
            };
            findings.problem(
                "rfkill",
                format!("{name} is blocked"),
                first + "run `rfkill unblock wifi`",
            );
        }
        Some(Switch::On) => findings.ok("rfkill", format!("{name} is not blocked")),
        None => {}
    }
    let place = if country == WORLD {
        "no country is set".to_owned()
    } else {
        format!("the country is {country}")
    };
    match Cell::plan(config, &radio) {
        Ok(cell) => findings.ok("channel", format!("channel {} is allowed; {place}", cell.channel)),
        Err(failure) => {
            findings.problem("channel", format!("{name} cannot join; {place}"), failure)
        }
    }
    check_siblings(findings, wifi, config, own)?;
    check_cell(findings, wifi, config, own, &radio)
}

/// Reports other interfaces on the same physical radio, because most drivers cannot run an ad hoc
/// cell beside one.
fn check_siblings(
    findings: &mut Findings,
    wifi: &mut Nl80211,
    config: &InterfaceConfig,
    own: &WirelessInterface,
) -> Result<(), Error> {
    let name = &config.name;
    for other in wifi
        .interfaces()?
        .iter()
        .filter(|other| other.radio == own.radio && other.index != own.index)
    {
        let level = if own.kind == IFTYPE_ADHOC && own.ssid.is_some() {
            Level::Note
        } else {
            Level::Problem
        };
        let (what, cure) = match &other.name {
            _ if other.kind == IFTYPE_P2P_DEVICE => (
                "a P2P device".to_owned(),
                format!(
                    "stop wpa_supplicant, which makes it, or run `iw wdev {:#x} del`",
                    other.device
                ),
            ),
            Some(other) => (format!("the interface {other}"), format!("run `iw dev {other} del`")),
            None => ("another device".to_owned(), format!("run `iw wdev {:#x} del`", other.device)),
        };
        findings.add(level, "holder", format!("{what} shares the radio of {name}"), cure);
    }
    Ok(())
}

fn check_cell(
    findings: &mut Findings,
    wifi: &mut Nl80211,
    config: &InterfaceConfig,
    own: &WirelessInterface,
    radio: &Capabilities,
) -> Result<(), Error> {
    let (name, Some(ssid)) = (&config.name, &config.ssid) else { return Ok(()) };
    if config.bssid.is_some() && !radio.soft_mac {
        let message = format!(
            "the firmware of {name} may ignore `bssid`, and never meet radios that obey it"
        );
        findings.problem("cell", message, "take `bssid` out of srpd.toml on every member");
    }
    if let Some(other) = own.ssid.as_ref().filter(|joined| *joined != ssid.as_str().as_bytes()) {
        let message = format!("{name} is in the network {:?}", String::from_utf8_lossy(other));
        findings.problem(
            "holder",
            message,
            "stop the program that put it there, or use another adapter",
        );
    }
    let mut cells = wifi.heard_cells(own.index.unwrap_or_default())?;
    cells.retain(|cell| {
        cell.ssid == ssid.as_str().as_bytes() && (cell.joined || cell.age_ms < RECENT_MS)
    });
    let Some(ours) = cells.iter().find(|cell| cell.joined) else { return Ok(()) };
    for other in cells.iter().filter(|cell| !cell.joined) {
        let channel = Channel::from_megahertz(other.megahertz)
            .map_or("?".into(), |channel| channel.to_string());
        let cure = if other.megahertz != ours.megahertz {
            "give every member the same channel"
        } else if config.bssid.is_some() {
            "take `bssid` out of srpd.toml on every member, or give them all the same"
        } else {
            "restart srpd here, so that it joins the other cell, and see that no member sets \
             `bssid`"
        };
        let message = format!(
            "the cell is split: {name} is in {}, and hears {} on channel {channel}",
            ours.bssid, other.bssid
        );
        findings.problem("cell", message, cure);
    }
    if cells.len() == 1 {
        findings.ok(
            "cell",
            format!("{name} is in {}, and hears no other cell of that name", ours.bssid),
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::nl80211::stand_in::{INDEX, Radio};

    /// Each problem as `check: message: cure`.
    fn problems(radio: Radio, settings: &str, switch: Switch) -> Vec<String> {
        let config = toml::from_str(&format!("name = 'wlan0'\nssid = 'farm'\n{settings}")).unwrap();
        let (mut wifi, mut findings) = (radio.open(), Findings::default());
        let own = wifi.interface(INDEX).unwrap().unwrap();
        check(&mut findings, &mut wifi, &config, &own, Some(switch)).unwrap();
        let problems = findings.0.into_iter().filter(|finding| finding.level == Level::Problem);
        problems
            .map(|finding| {
                format!("{}: {}: {}", finding.check, finding.message, finding.cure.unwrap())
            })
            .collect()
    }

    #[track_caller]
    fn expect(found: Vec<String>, expected: &[[&str; 2]]) {
        let matches =
            |(found, parts): (&String, &[&str; 2])| parts.iter().all(|part| found.contains(part));
        assert!(
            found.len() == expected.len() && found.iter().zip(expected).all(matches),
            "{found:#?}"
        );
    }

    #[test]
    fn a_pi_out_of_the_box_needs_a_country_and_loses_its_p2p_device() {
        expect(
            problems(Radio::raspberry_pi(), "channel = 36", Switch::Soft),
            &[
                ["rfkill: wlan0 is blocked", "do_wifi_country CC"],
                [
                    "channel: wlan0 cannot join; no country is set",
                    "one of these on every member: 1, 6",
                ],
                ["holder: a P2P device", "iw wdev 0x2 del"],
            ],
        );
    }

    #[test]
    fn a_pi_that_is_set_up_has_no_problem_unless_its_cell_is_pinned_or_split() {
        let ready =
            |cells| Radio { country: "GB", p2p_device: false, cells, ..Radio::raspberry_pi() };
        expect(problems(ready(vec![(0x12, 5180)]), "channel = 36", Switch::On), &[]);
        expect(
            problems(ready(vec![]), "channel = 1", Switch::Hard),
            &[["rfkill: a switch", "turn it on"]],
        );
        expect(
            problems(ready(vec![]), "channel = 1\nbssid = '02:00:00:00:00:01'", Switch::On),
            &[["may ignore `bssid`", "on every member"]],
        );
        expect(
            problems(
                ready(vec![(0x12, 2412), (0x22, 2412), (0x32, 2437)]),
                "channel = 1",
                Switch::On,
            ),
            &[
                ["is in 12:00:00:00:00:01, and hears 22:", "restart srpd here"],
                ["on channel 6", "the same channel"],
            ],
        );
    }

    #[test]
    fn a_driver_without_ibss_is_the_only_finding_that_matters() {
        let radio = Radio { ibss: false, ..Radio::raspberry_pi() };
        expect(
            problems(radio, "channel = 1", Switch::On),
            &[["no ad hoc (IBSS) mode", "another Wi-Fi adapter"]],
        );
    }
}
