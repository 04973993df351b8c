//! Checks how the daemon configures a radio through nl80211.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::faults::rfkill;
use crate::lab::{Lab, chain};

super::scenarios! {
    radio_is_set_up_and_given_back: HWSIM, 2;
    radio_failures_name_their_cure: HWSIM, 2;
    forbidden_channel_is_waited_for: HWSIM, 2;
    radios_follow_one_that_ignores_the_bssid: HWSIM, 3;
}

/// The daemon must join the configured ad hoc cell with power saving off, and rejoin if the radio
/// leaves it. On exit it must restore the radio's mode and power saving.
fn radio_is_set_up_and_given_back(lab: &mut Lab) -> Result<()> {
    lab.prepare("--ssid barn --channel 6", &[(0, 1)])?;
    lab.iw(0, "set power_save on")?;
    // n1's radio starts in a different cell, which its daemon must leave.
    lab.iw(1, "set type ibss")?;
    lab.on(1, &format!("ip link set {} up", lab.interface(1))).run()?;
    lab.iw(1, "ibss join other 2412 fixed-freq 02:00:00:00:00:99")?;
    lab.start_all()?;
    lab.ping(0, 1, V4)?;
    let info = lab.iw(0, "info")?;
    ensure!(
        ["type IBSS", "ssid barn", "channel 6"].iter().all(|setting| info.contains(setting)),
        "{info}"
    );
    ensure!(lab.iw(0, "get power_save")?.contains("off"), "power saving is on");

    lab.iw(0, "ibss leave")?;
    eventually("the daemon has joined again", || lab.quick_ping(0, 1, V4))?;

    lab.stop(0)?;
    ensure!(lab.iw(0, "info")?.contains("type managed"), "the mode was not put back");
    ensure!(lab.iw(0, "get power_save")?.contains("on"), "power saving was not put back");
    Ok(())
}

/// Each radio failure must be reported with its remedy. A channel that needs radar detection is a
/// configuration error, so the daemon exits with 78 (`EX_CONFIG`).
fn radio_failures_name_their_cure(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &[(0, 1)])?;
    let original = fs::read_to_string(lab.file(0, "srpd.toml"))?;
    lab.edit_config(0, |text| text.replace("channel = 1", "channel = 52"))?;
    lab.srpd(0).fails(78, "needs radar detection")?;
    lab.edit_config(0, |_| original)?;

    // An rfkill block and a missing interface may be temporary, so the daemon must wait, say why,
    // and join when they end.
    rfkill(lab, 0, true)?;
    lab.on(1, &format!("ip link set {} name away", lab.interface(1))).run()?;
    lab.start_all()?;
    expect_waiting(lab, 0, "rfkill unblock")?;
    expect_waiting(lab, 1, "no such interface")?;
    rfkill(lab, 0, false)?;
    lab.on(1, &format!("ip link set away name {}", lab.interface(1))).run()?;
    eventually("both have joined", || lab.quick_ping(0, 1, V4))
}

/// Waits until the node's log gives `cause`, and checks that its status does too.
fn expect_waiting(lab: &Lab, node: usize, cause: &str) -> Result<()> {
    lab.daemons[&node].wait_for_output(cause)?;
    let interface = &lab.ask(node, "status")?["interfaces"][0];
    let explained = interface["detail"].as_str().is_some_and(|detail| detail.contains(cause));
    ensure!(interface["state"] == "waiting" && explained, "{interface}");
    Ok(())
}

/// The kernel's regulatory country, which all network namespaces share. Dropping it puts the
/// original back.
struct Country(String);

impl Country {
    fn read() -> Result<Self> {
        let domains = Command::new("iw").args(["reg", "get"]).run()?;
        let code = domains.split("country ").nth(1).and_then(|rest| rest.get(..2));
        Ok(Self(code.context("no country")?.to_owned()))
    }

    fn set(&self, code: &str) -> Result<()> {
        eventually("the kernel has taken the country, which needs wireless-regdb", || {
            Command::new("iw").args(["reg", "set", code]).run()?;
            let domains = Command::new("iw").args(["reg", "get"]).run()?;
            ensure!(domains.starts_with(&format!("global\ncountry {code}")), "{domains}");
            Ok(())
        })
    }
}

impl Drop for Country {
    fn drop(&mut self) {
        let _ = self.set(&self.0).inspect_err(|error| eprintln!("{error:#}"));
    }
}

/// With no country set, a radio may not start a cell on 5 GHz. A daemon that starts then, as at
/// boot, must wait, and join once the country is set. A reload to such a channel must be refused,
/// because it would cut off a node that works.
fn forbidden_channel_is_waited_for(lab: &mut Lab) -> Result<()> {
    let country = Country::read()?;
    country.set("00")?;
    lab.prepare("", &[(0, 1)])?;
    lab.start(&[1])?;
    for node in [0, 1] {
        lab.edit_config(node, |text| text.replace("channel = 1", "channel = 36"))?;
    }
    lab.srpctl(1, "reload").fails(78, "not allowed while no country is set")?;
    lab.start(&[0])?;
    expect_waiting(lab, 0, "ieee80211_regdom=CC")?;

    country.set("US")?;
    lab.ask(1, "reload")?;
    eventually("both have joined", || lab.quick_ping(0, 1, V4))?;
    ensure!(lab.iw(0, "info")?.contains("channel 36"), "it is on another channel");
    Ok(())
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
        ensure!(lab.iw(0, "link")?.contains(FOREIGN), "n0 has not followed");
        lab.quick_ping(0, 2, V4)
    })
}
