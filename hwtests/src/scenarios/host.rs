//! Checks that the daemon recovers from faults on its host without an operator's help.

use anyhow::{Context, Result, ensure};

use super::doctor::findings;
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{Lab, chain, faults};

super::scenarios! {
    relay_recovers_from_every_fault: LOCAL, 3;
    source_recovers_from_every_fault: NAMESPACES, 3;
    repair_changes_only_what_is_missing: NAMESPACES, 2;
    clock_may_jump_by_years: NAMESPACES, 3;
    hardened_host_without_its_interface_still_comes_up: NAMESPACES, 3;
    kernel_without_nftables_is_a_configuration_error: NAMESPACES, 1;
    tunnel_that_cannot_be_made_is_tried_ever_less_often: NAMESPACES, 2;
    settings_that_do_nothing_are_named_and_still_load: NAMESPACES, 1;
}

/// A daemon that puts back one entry must touch no other. Otherwise its own changes would make it
/// check again, for ever.
fn repair_changes_only_what_is_missing(lab: &mut Lab) -> Result<()> {
    lab.form("", &[(0, 1)])?;
    let monitor = lab.on(0, "ip monitor route rule").start()?;
    let repairs = || Ok::<_, anyhow::Error>(monitor.stdout()?.matches("\n770:").count());
    eventually("the monitor has seen three repairs", || {
        if lab.on(0, "ip rule show priority 770").run()?.contains("770") {
            lab.script(0, "ip rule delete priority 770")?;
        }
        ensure!(repairs()? >= 3, "it has seen {}", monitor.stdout()?);
        Ok(())
    })?;
    let events = monitor.stdout()?;
    let is_other = |line: &&str| line.starts_with("Deleted") && !line.contains("770:");
    let others: Vec<_> = events.lines().filter(is_other).collect();
    ensure!(others.is_empty(), "{others:#?}");
    Ok(())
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
/// may be lost.
fn clock_may_jump_by_years(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &chain(&[0, 1, 2]))?;
    lab.set_date("+0")?;
    [0, 1].into_iter().try_for_each(|node| lab.start_dated(node))?;
    lab.start(&[2])?;
    let pings = lab.pings(0, 2, V4)?;
    for year in ["2036", "1971"] {
        lab.set_date(&format!("@{year}-06-01 00:00:00"))?;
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

/// The daemon must exit with 78, after which systemd does not restart it, and leave nothing behind.
fn kernel_without_nftables_is_a_configuration_error(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &[])?;
    let mut srpd = lab.srpd_without_protocol(0, "NETLINK_NETFILTER")?;
    let before = lab.network_state(0)?;
    srpd.fails(78, "modprobe nf_tables")?;
    lab.expect_network_state(0, &before)
}

/// Another VXLAN device has the tunnel's port, so the kernel refuses to create the tunnel, as it
/// does when it has no vxlan module. The daemon must say why, keep routing between members, back
/// off without building the tunnel's table, and make the tunnel once it can.
fn tunnel_that_cannot_be_made_is_tried_ever_less_often(lab: &mut Lab) -> Result<()> {
    lab.init("authority", "")?;
    lab.enroll(0, "authority")?;
    lab.enroll_with(1, "authority", "--subnet 192.168.1.0/24")?;
    lab.connect(&[(0, 1)])?;
    lab.script(0, "ip link add rival type vxlan external gpe dstport 7707")?;
    lab.script(1, "ip address add 192.168.1.1/24 dev lo")?;
    lab.start_all()?;
    lab.ping(0, 1, V4)?;
    lab.daemon(0)?.wait_for_output("wait=4s")?;
    let warnings = lab.ask(0, "status")?["warnings"].to_string();
    ensure!(warnings.contains("cannot create the tunnel srp1"), "{warnings}");

    // The kernel numbers a namespace's tables as they are created.
    let newest_table = || {
        let ruleset = lab.on(0, "nft --handle list ruleset").run()?;
        let tables = ruleset.lines().filter(|line| line.starts_with("table "));
        let handles =
            tables.filter_map(|line| line.split(' ').find_map(|it| it.parse::<u64>().ok()));
        handles.max().context("there is no table")
    };
    let before = newest_table()?;
    lab.script(0, "ip link delete rival")?;
    eventually("the subnet is reached", || lab.on(0, "ping -c 1 -W 1 192.168.1.1").run())?;
    // The tunnel has a table, and the fence is made anew to let its packets out.
    ensure!(newest_table()? == before + 2, "other tables have come and gone");
    let warnings = lab.ask(0, "status")?["warnings"].to_string();
    ensure!(warnings == "[]", "{warnings}");
    Ok(())
}

/// `join` must refuse a list of interfaces as one name. A file with such a name, or with
/// `prefer_gateway` alone, must still load, with a warning from the daemon and from doctor.
fn settings_that_do_nothing_are_named_and_still_load(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &[])?;
    let mut join = lab.ours(0, "srpctl", "join --interface wlan0,wlan1 --config-dir");
    join.args([lab.path("other"), lab.path("n0.srp")]);
    join.fails(2, "--interface wlan0 --interface wlan1")?;
    ensure!(!lab.path("other").exists(), "it has written a configuration");

    lab.edit_config(0, |text| {
        format!("prefer_gateway = true\n{text}\n[[interface]]\nname = \"wlan0,wlan1\"\n")
    })?;
    lab.start(&[0])?;
    let (log, notes) = (lab.daemon(0)?.stderr()?, findings(lab, 0, "note")?.concat().concat());
    for warning in ["does nothing without `use_gateway`", "taken as the name of one interface"] {
        ensure!(log.contains(warning) && notes.contains(warning), "{log}{notes}");
    }
    Ok(())
}
