//! Checks that srpd is a good guest on its host: it changes only its own interfaces, rules, routes
//! and tables, and undoes those changes on exit.

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{FAMILIES, Lab, chain};

super::scenarios! {
    exit_removes_everything_even_after_a_crash: LOCAL, 3;
    other_networks_are_left_alone_and_fenced_off: LOCAL, 4;
    second_daemon_is_refused: NAMESPACES, 2;
    reload_applies_a_good_file_and_survives_a_bad_one: NAMESPACES, 2;
}

/// A clean exit must restore the host's network state. After a crash, the next start must remove
/// the stale routes, and its exit must restore the state from before the first start.
fn exit_removes_everything_even_after_a_crash(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &chain(&[0, 1, 2]))?;
    let hardened = "net.ipv4.conf.all.rp_filter=1 net.ipv6.conf.all.disable_ipv6=1";
    lab.on(1, &format!("sysctl -qw {hardened}")).run()?;
    // Bring lo up before taking the snapshots. Bringing it up assigns its IPv4 address, which
    // taking it down again does not remove.
    (0..2).try_for_each(|node| lab.on(node, "ip link set lo up").run().map(drop))?;
    let before = [lab.network_state(0)?, lab.network_state(1)?];
    lab.start_all()?;
    FAMILIES.into_iter().try_for_each(|family| lab.ping(0, 2, family))?;
    lab.stop(0)?;
    lab.expect_network_state(0, &before[0])?;

    lab.crash(1);
    ensure!(!lab.member_routes(1)?.is_empty(), "the crash left nothing to clear");
    lab.start(&[1])?;
    let left = lab.member_routes(1)?;
    ensure!(left.is_empty(), "the restart left {left:?}");
    lab.start(&[0])?;
    lab.ping(0, 2, V6)?;
    lab.stop(1)?;
    ensure!(!lab.file(1, "sock").exists(), "the socket is still there");
    lab.expect_network_state(1, &before[1])
}

/// A relay's other LAN must keep its connectivity, default route, sysctls and IPv6
/// autoconfiguration. The relay must not forward between that LAN and the mesh.
fn other_networks_are_left_alone_and_fenced_off(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &chain(&[0, 1, 2]))?;
    // Node 3 is a router on n1's own LAN.
    lab.cable(1, 3, "lan", ["192.0.2.1/24 2001:db8::1/64", "192.0.2.3/24 2001:db8::3/64"])?;
    lab.on(1, "ip -6 route add default via 2001:db8::3 proto ra").run()?;
    lab.on(1, "sysctl -qw net.ipv4.conf.all.rp_filter=1").run()?;
    lab.start_all()?;
    lab.ping(0, 2, V6)?;

    for address in ["192.0.2.3", "2001:db8::3"] {
        lab.on(1, &format!("ping -c 1 -W 30 {address}")).run()?;
    }
    ensure!(
        lab.on(1, "ip -6 route show default").run()?.contains("2001:db8::3"),
        "the default route went"
    );
    let lan = "ipv4.conf.lan.forwarding ipv4.conf.lan.rp_filter \
               ipv6.conf.lan.forwarding ipv6.conf.lan.accept_ra";
    let names: Vec<_> = lan.split(' ').map(|name| format!("net.{name}")).collect();
    let values = lab.on(1, "sysctl -n").args(names).run()?;
    ensure!(values == "0\n1\n0\n1\n", "{lan} are {values:?}");

    // n1 must still accept router advertisements on the LAN, although it forwards for the mesh.
    lab.ours(3, "hwtests", "forge advertise lan 2001:db8:7::").run()?;
    eventually("n1 has taken an address and a router", || {
        let state = lab.on(1, "sh -c").arg("ip -6 address show dev lan; ip -6 route").run()?;
        ensure!(
            state.contains("inet6 2001:db8:7:") && state.contains("via fe80::bad:1"),
            "{state}"
        );
        Ok(())
    })?;

    // n1 must forward neither from the mesh to the LAN nor from the LAN to the mesh.
    let (member, mesh) = (|family| lab.address(0, family), lab.interface(1));
    for (family, host) in [(V4, "192.0.2.3"), (V6, "2001:db8::3")] {
        lab.on(1, &format!("ip route get {host} from {} iif {mesh}", member(family)))
            .fails(2, "unreachable")?;
    }
    lab.on(3, "ip -6 route add default via 2001:db8::1").run()?;
    let before = lab.kernel_counter(1, "Ip6OutForwDatagrams")?;
    for address in [member(V6), "2001:db8:1::1"] {
        let ended = lab.on(3, &format!("ping -c 1 -W 1 {address}")).start()?.wait()?;
        ensure!(ended.stdout.contains("1 packets transmitted, 0 received"), "{ended:?}");
    }
    ensure!(lab.kernel_counter(1, "Ip6OutForwDatagrams")? == before, "n1 forwards for its LAN");
    Ok(())
}

/// A second srpd on the same host must refuse to start, even with its own state folder and socket,
/// and must leave the first one's routes intact.
fn second_daemon_is_refused(lab: &mut Lab) -> Result<()> {
    lab.form("", &[(0, 1)])?;
    lab.ping(0, 1, V4)?;
    lab.srpd(0).fails(1, "another srpd uses")?;
    let mut second = lab.ours(0, "srpd", "--config");
    second.arg(lab.file(0, "srpd.toml")).arg("--state-dir").arg(lab.path("state2"));
    second.arg("--socket").arg(lab.path("sock2")).fails(1, "another srpd runs")?;
    lab.expect_path(&[0, 1]).map(drop)
}

/// On SIGHUP with an invalid configuration, the daemon must log the error and keep its routes. Once
/// the file is corrected, SIGHUP must apply the new link cost.
fn reload_applies_a_good_file_and_survives_a_bad_one(lab: &mut Lab) -> Result<()> {
    lab.form("--metric cost", &[(0, 1)])?;
    lab.ping(0, 1, V4)?;
    lab.edit_config(0, |text| text + "cots = 7\n")?;
    lab.daemon(0)?.signal(Signal::SIGHUP)?;
    lab.daemon(0)?.wait_for_output("unknown field `cots`")?;
    lab.expect_kernel_path(&[0, 1])?;
    lab.edit_config(0, |text| text.replace("cots", "cost"))?;
    lab.daemon(0)?.signal(Signal::SIGHUP)?;
    eventually("the new cost is in force", || {
        let route = lab.ask(1, "route n0")?;
        ensure!(route["metric"]["total"] == 7.0, "{route}");
        Ok(())
    })?;
    lab.ping(0, 1, V6)
}
