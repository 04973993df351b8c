//! Checks 802.11n high throughput (HT) and the configured broadcast and basic rates.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::exec::{Run, Running, eventually};
use crate::lab::Family::*;
use crate::lab::Lab;

super::scenarios! {
    ht_and_rates_are_in_force_in_a_cell_open_to_all: HWSIM, 5;
    rates_are_reloaded_and_bad_ones_refused: HWSIM, 3;
    broadcast_rate_of_other_interfaces_follows_their_kind: NAMESPACES, 2;
}

/// The broadcast rate that `srpctl status` reports for the node's first interface, in Mbit/s.
fn stated_rate(lab: &Lab, node: usize) -> Result<Value> {
    Ok(lab.ask(node, "status")?["interfaces"][0]["broadcast_rate"].take())
}

/// The number of a node whose radio is in monitor mode on the members' channel, to capture the
/// frames that they really send.
pub(super) struct Monitor(usize);

impl Monitor {
    pub(super) fn start(lab: &mut Lab, node: usize, in_range: &[usize]) -> Result<Self> {
        lab.connect(&in_range.iter().map(|other| (*other, node)).collect::<Vec<_>>())?;
        let script = "iw dev $IF set type monitor; ip link set $IF up; iw dev $IF set channel 1";
        lab.script(node, script).map(|()| Self(node))
    }

    /// Captures the sender's next broadcast of the 802.11 frame type `kind`, and returns tcpdump's
    /// description of it.
    fn next(&self, lab: &Lab, sender: usize, kind: &str) -> Result<String> {
        let (interface, from) = (lab.interface(self.0), lab.mac(sender)?);
        let filter = format!("type {kind} and wlan addr1 ff:ff:ff:ff:ff:ff and wlan addr2 {from}");
        lab.on(self.0, &format!("tcpdump -Z root --immediate-mode -nc 1 -i {interface} {filter}"))
            .run()
    }

    /// Starts to capture the frames that match `filter`. The program prints a line for each.
    pub(super) fn capture(&self, lab: &Lab, filter: &str) -> Result<Running> {
        let command = format!("tcpdump -Z root --immediate-mode -ln -i {}", lab.interface(self.0));
        let capture = lab.on(self.0, &command).arg(filter).start()?;
        capture.wait_for_output("listening on")?;
        Ok(capture)
    }

    /// Checks that the sender's next broadcast data frame is sent at `rate` Mbit/s, and that
    /// `status` reports the same rate.
    pub(super) fn expect_broadcasts(&self, lab: &Lab, sender: usize, rate: f64) -> Result<()> {
        let frame = self.next(lab, sender, "data")?;
        ensure!(frame.contains(&format!(" {rate:.1} Mb/s ")), "n{sender} sent {frame}");
        let stated = stated_rate(lab, sender)?;
        ensure!(stated == rate, "n{sender} states {stated} Mbit/s");
        Ok(())
    }
}

/// Whether `from`'s current transmit rate to `to` is an HT rate, which `iw` shows with an MCS
/// index.
fn uses_ht(lab: &Lab, from: usize, to: usize) -> Result<bool> {
    let command = format!("iw dev {} station get {}", lab.interface(from), lab.mac(to)?);
    let station = lab.on(from, &command).run()?;
    let rate = station.lines().find(|line| line.contains("tx bitrate")).context("no rate")?;
    Ok(rate.contains("MCS"))
}

/// The configured basic and broadcast rates must appear on the air, and nodes with different
/// settings must share one cell. Nodes 0 and 1 must use HT with each other, but not with node 2,
/// which has it turned off, or node 3, which runs the last release.
fn ht_and_rates_are_in_force_in_a_cell_open_to_all(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &[(0, 1), (0, 2), (0, 3)])?;
    lab.edit_config(0, |text| text + "broadcast_rate = 12\nbasic_rates = [6, 12]\n")?;
    lab.edit_config(2, |text| text + "broadcast_rate = 5.5\nht = false\n")?;
    let monitor = Monitor::start(lab, 4, &[0, 1, 2])?;
    lab.start(&[0])?;
    let beacon = monitor.next(lab, 0, "mgt subtype beacon")?;
    ensure!(beacon.contains("[1.0 2.0 5.5 11.0 6.0* 9.0 12.0* 18.0 Mbit]"), "{beacon}");

    lab.start(&[1, 2])?;
    lab.start_released(&[3])?;
    lab.wait_for_mesh()?;
    for (node, rate) in [(0, 12.0), (1, 1.0), (2, 5.5)] {
        monitor.expect_broadcasts(lab, node, rate)?;
    }
    for (from, to, family) in [(1, 2, V4), (2, 3, V6), (3, 1, V4)] {
        eventually("traffic crosses the cell", || lab.quick_ping(from, to, family))?;
    }
    eventually("HT has been agreed", || {
        lab.quick_ping(0, 1, V4)?;
        ensure!(uses_ht(lab, 0, 1)? && uses_ht(lab, 1, 0)?, "not in both directions");
        Ok(())
    })?;
    lab.transfer(0, 1, V4, 200_000)?;
    let radio = lab.ask(0, "status")?["interfaces"][0].take();
    let shows_ht = radio["detail"].as_str().is_some_and(|detail| detail.contains("with HT20"));
    ensure!(shows_ht && radio["queue_dropped"].is_u64(), "{radio}");
    for (from, to) in [(0, 2), (2, 0), (0, 3), (3, 0)] {
        ensure!(!uses_ht(lab, from, to)?, "n{from} uses HT to n{to}");
    }
    Ok(())
}

/// A reload must apply a new broadcast rate. A rate that the radio lacks must be refused with a
/// list of the valid ones, both on reload, which keeps the previous rate, and at start-up.
fn rates_are_reloaded_and_bad_ones_refused(lab: &mut Lab) -> Result<()> {
    lab.form("", &[(0, 1)])?;
    let monitor = Monitor::start(lab, 2, &[0])?;
    let original = std::fs::read_to_string(lab.file(0, "srpd.toml"))?;
    let set = |lab: &Lab, keys: &str| lab.edit_config(0, |_| format!("{original}{keys}\n"));
    set(lab, "broadcast_rate = 24")?;
    lab.srpctl(0, "reload").run()?;
    eventually("it has joined again", || lab.quick_ping(0, 1, V4))?;
    monitor.expect_broadcasts(lab, 0, 24.0)?;

    let cause = "no rate of 7 Mbit/s on channel 1: use 1, 2, 5.5, 6, 9, 11, 12, 18, 24";
    set(lab, "broadcast_rate = 7")?;
    lab.srpctl(0, "reload").fails(78, cause)?;
    eventually("it is back in the cell", || lab.quick_ping(0, 1, V4))?;
    monitor.expect_broadcasts(lab, 0, 24.0)?;
    lab.stop(0)?;
    set(lab, "basic_rates = [6, 7]")?;
    lab.srpd(0).fails(78, cause)
}

/// Checks the broadcast rate that the daemon assumes for interfaces that are not radios: none for a
/// veth, and 1 Mbit/s for a bridge, which may lead to a radio. A configured rate overrides the
/// assumption.
fn broadcast_rate_of_other_interfaces_follows_their_kind(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &[(0, 1)])?;
    lab.script(1, "ip link add br0 type bridge; ip link set $IF master br0 up")?;
    let port = lab.interface(1);
    lab.edit_config(1, |text| text.replace(&port, "br0"))?;
    lab.start_all()?;
    lab.wait_for_mesh()?;
    let rates = json!([stated_rate(lab, 0)?, stated_rate(lab, 1)?]);
    ensure!(rates == json!([null, 1.0]), "a veth and a bridge state {rates}");

    lab.edit_config(0, |text| text + "broadcast_rate = 0.15\n")?;
    lab.srpctl(0, "reload").run()?;
    eventually("the stated rate is in force", || {
        let status = lab.srpctl(0, "status").run()?;
        ensure!(status.contains("0.15 Mbit/s") && stated_rate(lab, 0)? == 0.15, "{status}");
        lab.quick_ping(0, 1, V4)
    })
}
