//! Checks that the daemon recovers from faults on its host without an operator's help.

use std::fs;

use anyhow::{Context, Result, ensure};

use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{Lab, chain, faults};

super::scenarios! {
    relay_recovers_from_every_fault: LOCAL, 3;
    source_recovers_from_every_fault: NAMESPACES, 3;
    clock_may_jump_by_years: NAMESPACES, 3;
    hardened_host_without_its_interface_still_comes_up: NAMESPACES, 3;
}

/// Causes each fault in `lab::faults` on one node of a chain of three. After each, pings must
/// resume in both address families and the kernels must have the path again.
fn recovers(lab: &mut Lab, node: usize) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2]))?;
    let streams = [lab.pings_every(0.1, 0, 2, V4)?, lab.pings_every(0.1, 0, 2, V6)?];
    for fault in faults::on(lab.backend) {
        let mut attempt = || {
            (fault.inflict)(lab, node)?;
            streams.iter().try_for_each(|pings| pings.wait_for_run(3).map(drop))?;
            eventually("the kernels forward", || lab.expect_kernel_path(&[0, 1, 2]))
        };
        attempt().with_context(|| fault.name)?;
    }
    Ok(())
}

fn relay_recovers_from_every_fault(lab: &mut Lab) -> Result<()> {
    recovers(lab, 1)
}

fn source_recovers_from_every_fault(lab: &mut Lab) -> Result<()> {
    recovers(lab, 0)
}

/// The wall clock jumps forward and then back by years on a route's source and relay, and no ping
/// may be lost. libfaketime changes the date for those two daemons only, and leaves their monotonic
/// clocks alone.
fn clock_may_jump_by_years(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &chain(&[0, 1, 2]))?;
    let libraries =
        fs::read_dir("/usr/lib")?.map(|entry| Ok(entry?.path().join("faketime/libfaketime.so.1")));
    let library = libraries.collect::<Result<Vec<_>>>()?.into_iter().find(|path| path.exists());
    let (library, date) = (library.context("libfaketime is missing")?, lab.path("date"));
    fs::write(&date, "+0")?;
    for node in [0, 1] {
        let mut srpd = lab.srpd(node);
        srpd.env("LD_PRELOAD", &library).env("FAKETIME_TIMESTAMP_FILE", &date);
        srpd.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        lab.daemons.insert(node, srpd.start()?);
    }
    lab.start(&[2])?;
    let pings = lab.pings(0, 2, V4)?;
    for year in ["2036", "1971"] {
        fs::write(lab.path("new date"), format!("@{year}-06-01 00:00:00"))?;
        fs::rename(lab.path("new date"), &date)?;
        lab.ask(0, "route n2 --fresh")?;
        lab.daemon(0)?.wait_for_output(&format!("{year}-06-01T"))?;
        pings.wait_for_run(25)?;
    }
    pings.expect_none_lost()
}

/// The daemons start with their interfaces absent, on hosts whose sysctls restrict ARP, filter by
/// reverse path, and disable forwarding and IPv6. They must wait for the interfaces, and then carry
/// TCP in both address families.
fn hardened_host_without_its_interface_still_comes_up(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &chain(&[0, 1, 2]))?;
    let each = "ipv4.conf.$s.rp_filter=1 ipv4.conf.$s.arp_ignore=8 ipv4.conf.$s.arp_filter=1 \
                ipv4.conf.$s.forwarding=0 ipv4.conf.$s.accept_local=0 ipv6.conf.$s.accept_ra=0 \
                ipv4.conf.$s.drop_gratuitous_arp=1 ipv6.conf.$s.disable_ipv6=1";
    for node in 0..3 {
        lab.testbed.set_plugged(node, false)?;
        lab.script(
            node,
            &format!(
                "for s in all default; do for it in {each}; do sysctl -qw net.$it; done; done"
            ),
        )?;
    }
    lab.start_all()?;
    ensure!(lab.ask(1, "status")?["interfaces"][0]["state"] == "waiting", "it is not absent");
    (0..3).try_for_each(|node| lab.testbed.set_plugged(node, true))?;
    lab.transfer(0, 2, V4, 100_000)?;
    lab.transfer(2, 0, V6, 100_000)
}
