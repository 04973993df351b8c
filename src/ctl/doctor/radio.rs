//! The checks of one radio.

use srp_proto::identity::{Channel, RadioMode};

use super::{Findings, Level};
use crate::daemon::config::InterfaceConfig;
use crate::daemon::interface::cell::{Cell, RECENT_MS, missing_mode};
use crate::daemon::interface::country::{SET_COUNTRY, describe};
use crate::linux::Error;
use crate::linux::nl80211::{
    Capabilities, IFTYPE_ADHOC, IFTYPE_MESH_POINT, IFTYPE_P2P_DEVICE, Nl80211, WirelessInterface,
};
use crate::linux::rfkill::Switch;

/// How long the kernel keeps the result of a scan, in milliseconds.
const SCAN_LIFETIME_MS: u32 = 30_000;

pub(super) fn check(
    findings: &mut Findings,
    wifi: &mut Nl80211,
    config: &InterfaceConfig,
    own: &WirelessInterface,
    switch: Option<Switch>,
) -> Result<(), Error> {
    let (name, index) = (&config.name, own.index.unwrap_or_default());
    let radio = wifi.capabilities(index)?;
    let modes = match (radio.ibss, radio.mesh_point) {
        (true, true) => "both ad hoc mode and mesh point mode",
        (true, false) => "ad hoc mode and no mesh point (802.11s) mode",
        (false, true) => "mesh point mode and no ad hoc (IBSS) mode",
        (false, false) => "no ad hoc (IBSS) mode and no mesh point (802.11s) mode",
    };
    if let Some([_, cure]) = missing_mode(config.mode, &radio) {
        findings.problem("driver", format!("the driver of {name} has {modes}"), cure);
        return Ok(());
    }
    let runner = if radio.soft_mac { "the kernel" } else { "its firmware" };
    findings.ok("driver", format!("{name} has {modes}, run by {runner}"));

    match switch {
        Some(Switch::Hard) => findings.problem(
            "rfkill",
            format!("a switch or the BIOS has turned {name} off"),
            "turn it on there",
        ),
        Some(Switch::Soft) => {
            let first = if radio.domain.system.is_none() && !radio.soft_mac {
                format!("{SET_COUNTRY}, then ")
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
    let place = describe(&radio.domain);
    match Cell::plan(config, &radio) {
        Ok(cell) => findings.ok("channel", format!("channel {} is allowed; {place}", cell.channel)),
        Err(failure) => {
            findings.problem("channel", format!("{name} cannot join; {place}"), failure)
        }
    }
    check_siblings(findings, wifi, config, own)?;
    match config.mode {
        RadioMode::Adhoc => check_cell(findings, wifi, config, own, &radio),
        RadioMode::Mesh => check_mesh(findings, wifi, config, own),
    }
}

/// Reports other interfaces on the same physical radio, because most drivers cannot run an ad hoc
/// cell or a mesh point beside one.
fn check_siblings(
    findings: &mut Findings,
    wifi: &mut Nl80211,
    config: &InterfaceConfig,
    own: &WirelessInterface,
) -> Result<(), Error> {
    let name = &config.name;
    let has_joined = match own.kind {
        IFTYPE_ADHOC => own.ssid.is_some(),
        IFTYPE_MESH_POINT => {
            wifi.is_bare_mesh_point(own.index.unwrap_or_default()).unwrap_or(false)
        }
        _ => false,
    };
    for other in wifi
        .interfaces()?
        .iter()
        .filter(|other| other.radio == own.radio && other.index != own.index)
    {
        let level = if has_joined { Level::Note } else { Level::Problem };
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
    check_network(findings, config, own);
    // Only mac80211 lists the cells whose beacons arrive between scans.
    let recent_ms = if radio.soft_mac { RECENT_MS } else { SCAN_LIFETIME_MS };
    let mut cells = wifi.heard_cells(own.index.unwrap_or_default())?;
    cells.retain(|cell| {
        cell.ssid == ssid.as_str().as_bytes() && (cell.joined || cell.age_ms < recent_ms)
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
    if cells.len() > 1 {
        return Ok(());
    }
    let place = format!("{name} is in {}", ours.bssid);
    if hears_other_cells(radio) {
        findings.ok("cell", format!("{place}, and hears no other cell of that name"));
    } else {
        findings.add(
            Level::Note,
            "cell",
            format!("{place}; its driver may not list other cells, so a split would not show here"),
            format!(
                "compare the cell in `srpctl status` on each member, or run \
                 `iw dev {name} scan freq {}` and at once run this again",
                ours.megahertz
            ),
        );
    }
    Ok(())
}

/// Whether the kernel learns of other cells on the channel without a scan. Firmware passes on no
/// beacons, and rtw88 filters out other cells' beacons once it has scanned.
fn hears_other_cells(radio: &Capabilities) -> bool {
    let is_rtw88 = |driver: &str| driver.starts_with("rtw_") || driver.starts_with("rtw88");
    radio.soft_mac && !radio.driver.as_deref().is_some_and(is_rtw88)
}

/// Reports a radio that is in a network with another SSID than the configured one.
fn check_network(findings: &mut Findings, config: &InterfaceConfig, own: &WirelessInterface) {
    if let (Some(joined), Some(ssid)) = (&own.ssid, &config.ssid)
        && joined != ssid.as_str().as_bytes()
    {
        findings.problem(
            "holder",
            format!("{} is in the network {:?}", config.name, String::from_utf8_lossy(joined)),
            "stop the program that put it there, or use another adapter",
        );
    }
}

fn check_mesh(
    findings: &mut Findings,
    wifi: &mut Nl80211,
    config: &InterfaceConfig,
    own: &WirelessInterface,
) -> Result<(), Error> {
    check_network(findings, config, own);
    if own.kind != IFTYPE_MESH_POINT {
        return Ok(());
    }
    let (name, stations) = (&config.name, wifi.stations(own.index.unwrap_or_default())?);
    match stations.iter().filter(|station| station.is_peer).count() {
        0 => findings.add(
            Level::Note,
            "cell",
            format!("{name} is a mesh point with no peer"),
            "a mesh point meets only those with `mode = \"mesh\"` and the same `ssid`, `channel` \
             and `basic_rates`: compare srpd.toml with another member's",
        ),
        peers => findings.ok("cell", format!("{name} is a mesh point with peers: {peers}")),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linux::nl80211::stand_in::{INDEX, Radio};

    /// Each problem as `check: message: cure`.
    fn problems(radio: Radio, settings: &str, switch: Switch) -> Vec<String> {
        at_level(Level::Problem, radio, settings, switch)
    }

    fn at_level(level: Level, radio: Radio, settings: &str, switch: Switch) -> Vec<String> {
        let config = toml::from_str(&format!("name = 'wlan0'\nssid = 'farm'\n{settings}")).unwrap();
        let (mut wifi, mut findings) = (radio.open(), Findings::default());
        let own = wifi.interface(INDEX).unwrap().unwrap();
        check(&mut findings, &mut wifi, &config, &own, Some(switch)).unwrap();
        let problems = findings.0.into_iter().filter(|finding| finding.level == level);
        problems
            .map(|finding| {
                format!(
                    "{}: {}: {}",
                    finding.check,
                    finding.message,
                    finding.cure.unwrap_or_default()
                )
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
    fn a_radio_that_lists_no_other_cells_is_not_said_to_hear_none() {
        let alone = |radio| Radio { p2p_device: false, cells: vec![(0x12, 2412)], ..radio };
        let at = |level, radio| at_level(level, radio, "channel = 1", Switch::On);
        assert!(at(Level::Ok, alone(Radio::mac80211())).concat().contains("hears no other cell"));
        assert!(!at(Level::Ok, alone(Radio::raspberry_pi())).concat().contains("no other cell"));
        expect(
            at(Level::Note, alone(Radio::raspberry_pi())),
            &[["a split would not show", "`iw dev wlan0 scan freq 2412`"]],
        );
        let cells = vec![(0x12, 2412), (0x22, 2412)];
        let scanned = Radio { cells, age_ms: 20_000, ..alone(Radio::raspberry_pi()) };
        expect(at(Level::Problem, scanned), &[["the cell is split", "hears 22:"]]);
        let driver = Some("rtw_8822ce".to_owned());
        assert!(!hears_other_cells(&Capabilities { soft_mac: true, driver, ..Default::default() }));
    }

    #[test]
    fn the_country_is_the_radios_own_if_it_manages_one() {
        let intel = |own| Radio { country: "GB", own_country: Some(own), ..Radio::intel() };
        expect(
            problems(intel("00"), "channel = 36", Switch::On),
            &[["cannot join; its firmware has not yet chosen a country", "iw dev wlan0 scan"]],
        );
        let said = at_level(Level::Ok, intel("FR"), "channel = 36", Switch::On).concat();
        assert!(said.contains("allowed; its firmware has chosen the country FR"), "{said}");
    }

    #[test]
    fn the_modes_of_an_adapter_are_named() {
        let radio = |ibss, mesh_point| Radio { ibss, mesh_point, ..Radio::mac80211() };
        let said = at_level(Level::Ok, radio(true, true), "channel = 1", Switch::On).concat();
        assert!(said.contains("has both ad hoc mode and mesh point mode"), "{said}");
        expect(
            problems(radio(false, true), "channel = 1", Switch::On),
            &[["mesh point mode and no ad hoc", "set `mode = \"mesh\"`"]],
        );
        let mesh = "channel = 1\nmode = 'mesh'";
        expect(problems(radio(false, true), mesh, Switch::On), &[]);
        expect(
            problems(radio(true, false), mesh, Switch::On),
            &[["ad hoc mode and no mesh point", "take `mode` out"]],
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
