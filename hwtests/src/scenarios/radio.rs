//! Checks how the daemon configures a radio through nl80211.

use std::fs;

use anyhow::{Result, ensure};

use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::faults::rfkill;
use crate::lab::{Lab, chain};

super::scenarios! {
    radio_is_set_up_and_given_back: HWSIM, 2;
    radio_failures_name_their_cure: HWSIM, 2;
    radios_follow_one_that_ignores_the_bssid: HWSIM, 3;
}

fn iw(lab: &Lab, node: usize, arguments: &str) -> Result<String> {
    lab.on(node, &format!("iw dev {} {arguments}", lab.interface(node))).run()
}

/// The daemon must join the configured ad hoc cell with power saving off, and rejoin if the radio
/// leaves it. On exit it must restore the radio's mode and power saving.
fn radio_is_set_up_and_given_back(lab: &mut Lab) -> Result<()> {
    lab.prepare("--ssid barn --channel 6", &[(0, 1)])?;
    iw(lab, 0, "set power_save on")?;
    // n1's radio starts in a different cell, which its daemon must leave.
    iw(lab, 1, "set type ibss")?;
    lab.on(1, &format!("ip link set {} up", lab.interface(1))).run()?;
    iw(lab, 1, "ibss join other 2412 fixed-freq 02:00:00:00:00:99")?;
    lab.start_all()?;
    lab.ping(0, 1, V4)?;
    let info = iw(lab, 0, "info")?;
    ensure!(
        ["type IBSS", "ssid barn", "channel 6"].iter().all(|setting| info.contains(setting)),
        "{info}"
    );
    ensure!(iw(lab, 0, "get power_save")?.contains("off"), "power saving is on");

    iw(lab, 0, "ibss leave")?;
    eventually("the daemon has joined again", || lab.quick_ping(0, 1, V4))?;

    lab.stop(0)?;
    ensure!(iw(lab, 0, "info")?.contains("type managed"), "the mode was not put back");
    ensure!(iw(lab, 0, "get power_save")?.contains("on"), "power saving was not put back");
    Ok(())
}

/// Each radio failure must be reported with its remedy. A channel that regulations forbid is a
/// configuration error, so the daemon exits with 78 (`EX_CONFIG`).
fn radio_failures_name_their_cure(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &[(0, 1)])?;
    let original = fs::read_to_string(lab.file(0, "srpd.toml"))?;
    for (channel, cure) in [(36, "set the country"), (52, "needs radar detection")] {
        lab.edit_config(0, |_| original.replace("channel = 1", &format!("channel = {channel}")))?;
        lab.srpd(0).fails(78, cure)?;
    }
    lab.edit_config(0, |_| original.clone())?;

    // An rfkill block and a missing interface may be temporary, so the daemon must wait, say why,
    // and join when they end.
    rfkill(lab, 0, true)?;
    lab.on(1, &format!("ip link set {} name away", lab.interface(1))).run()?;
    lab.start_all()?;
    for (node, cure) in [(0, "rfkill unblock"), (1, "no such interface")] {
        let interface = &lab.ask(node, "status")?["interfaces"][0];
        let explained = interface["detail"].as_str().is_some_and(|detail| detail.contains(cure));
        ensure!(interface["state"] == "waiting" && explained, "{interface}");
        lab.daemon(node)?.wait_for_output(cure)?;
    }
    rfkill(lab, 0, false)?;
    lab.on(1, &format!("ip link set away name {}", lab.interface(1))).run()?;
    eventually("both have joined", || lab.quick_ping(0, 1, V4))
}

/// A Raspberry Pi's radio ignores the requested BSSID: it starts a cell with a random one and stays
/// there. The other nodes must move to that cell, even from two hops away. A node with a fixed
/// `bssid` stands in for the Pi.
fn radios_follow_one_that_ignores_the_bssid(lab: &mut Lab) -> Result<()> {
    const FOREIGN: &str = "f2:31:32:33:34:35";
    lab.prepare("", &chain(&[0, 1, 2]))?;
    lab.edit_config(2, |text| format!("{text}bssid = \"{FOREIGN}\"\n"))?;
    lab.start_all()?;
    lab.wait_for_mesh()?;
    eventually("all are in one cell", || {
        ensure!(iw(lab, 0, "link")?.contains(FOREIGN), "n0 has not followed");
        lab.quick_ping(0, 2, V4)
    })
}
