//! Checks what is special to a radio that runs as an 802.11s mesh point. The scenarios that
//! `super::ON_MESH_POINTS` lists check routing over such radios.

use anyhow::{Result, ensure};

use super::doctor::findings;
use super::rates::Monitor;
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{Lab, chain};

super::scenarios! {
    mesh_point_is_a_bare_link_and_is_given_back: HWSIM, 4;
    member_with_a_radio_in_each_mode_joins_the_two: HWSIM, 4;
}

/// A capture filter for action frames of the category that HWMP uses.
const MESH_ACTION_FRAMES: &str = "wlan[0] = 0xd0 and wlan[24] = 13";

/// The destination and the next hop of each path in a node's 802.11s path table.
fn kernel_paths(lab: &Lab, node: usize) -> Result<Vec<Vec<String>>> {
    let ends = |line: &str| line.split_whitespace().take(2).map(str::to_owned).collect();
    Ok(lab.iw(node, "mpath dump")?.lines().skip(1).map(ends).collect())
}

fn expect_settings(lab: &Lab, node: usize) -> Result<()> {
    let found = lab.iw(node, "mesh_param dump")?;
    for setting in ["fwding = 0", "nolearn = 1", "ttl = 1", "max_peer_links = 255"] {
        ensure!(found.lines().any(|line| line == format!("mesh_{setting}")), "{found}");
    }
    Ok(())
}

/// Checks that a radio is down and in managed mode, as hwsim creates it.
fn expect_given_back(lab: &Lab, node: usize, interface: &str) -> Result<()> {
    let info = lab.on(node, &format!("iw dev {interface} info")).run()?;
    let flags = lab.link(node, interface)?["flags"].to_string();
    ensure!(info.contains("type managed") && !flags.contains("UP"), "{info}{flags}");
    Ok(())
}

/// Three mesh points form a chain, although their broadcast rates differ. srp must do all the
/// routing: the kernel must not look for paths, forward frames or believe in proxies. On exit the
/// radio must be as it was found.
fn mesh_point_is_a_bare_link_and_is_given_back(lab: &mut Lab) -> Result<()> {
    lab.mesh_points = true;
    lab.prepare("", &chain(&[0, 1, 2]))?;
    lab.edit_config(0, |text| text + "broadcast_rate = 12\n")?;
    lab.iw(0, "set power_save on")?;
    let monitor = Monitor::start(lab, 3, &[0])?;
    lab.start_all()?;
    lab.wait_for_mesh()?;
    expect_settings(lab, 1)?;
    monitor.expect_broadcasts(lab, 0, 12.0)?;
    lab.start_ping(0, 2, V4, "-c 1 -W 30 -M do -s 1472")?.finish()?;
    lab.expect_path(&[0, 1, 2])?;
    let said = findings(lab, 1, "ok")?.concat().join("\n");
    ensure!(
        said.contains("both ad hoc mode and mesh point") && said.contains("peers: 2"),
        "{said}"
    );

    // With HWMP on, a frame for the distant n2 would make n0 broadcast a path request.
    let [near, far] = [lab.mac(0)?, lab.mac(2)?];
    let direct = format!(
        "ip route add 192.0.2.2 dev $IF; ip neigh add 192.0.2.2 lladdr {far} dev $IF; \
         ! ping -c 1 -W 0.1 192.0.2.2"
    );
    let requests = monitor.capture(lab, MESH_ACTION_FRAMES)?;
    lab.script(0, &direct)?;

    // n2 now sends a frame in n0's name, which tells n1 that n0 is to be reached through n2.
    eventually("n1 has pinned its peers", || {
        let paths = kernel_paths(lab, 1)?;
        ensure!(
            [&near, &far].iter().all(|mac| paths.contains(&vec![mac.to_string(); 2])),
            "{paths:?}"
        );
        Ok(())
    })?;
    lab.script(2, &format!("ip link add twin link $IF address {near} up type macvlan"))?;
    eventually("n1 has heard the claim", || {
        let proxies = lab.iw(1, "mpp dump")?;
        ensure!(proxies.contains(&format!("{near} {far}")), "{proxies}");
        Ok(())
    })?;
    lab.script(2, "ip link delete twin")?;
    lab.ping(1, 0, V4)?;
    ensure!(requests.stdout()?.is_empty(), "HWMP is on: {}", requests.stdout()?);

    lab.iw(1, "set mesh_param mesh_fwding=1")?;
    eventually("forwarding is off again", || expect_settings(lab, 1))?;
    eventually("the relay is back", || lab.quick_ping(0, 2, V4))?;

    lab.stop(0)?;
    expect_given_back(lab, 0, &lab.interface(0))?;
    ensure!(lab.iw(0, "get power_save")?.contains("on"), "power saving was not put back");
    Ok(())
}

/// An ad hoc radio and a mesh point do not meet, even in range and on one channel, but a member
/// with one of each relays between them. A reload must give back a radio that it removes, and must
/// change a radio's mode.
fn member_with_a_radio_in_each_mode_joins_the_two(lab: &mut Lab) -> Result<()> {
    const MESH: &str = "mode = \"mesh\"\n";
    // Node 3 runs no daemon: its radio is moved to n1 as a second interface.
    lab.prepare("", &[(0, 1), (1, 2), (0, 2)])?;
    lab.connect(&[(0, 3), (2, 3)])?;
    let second = lab.interface(3);
    let section =
        format!("\n[[interface]]\nname = \"{second}\"\nssid = \"lab\"\nchannel = 1\n{MESH}");
    lab.edit_config(1, |text| text + &section)?;
    lab.edit_config(2, |text| text + MESH)?;
    lab.start_all()?;
    let pid = lab.daemon(1)?.pid();
    lab.script(3, &format!("iw phy#$(iw dev $IF info | sed -n 's/.*wiphy //p') set netns {pid}"))?;
    eventually("both links have formed", || lab.quick_ping(0, 2, V4))?;
    lab.transfer(2, 0, V6, 100_000)?;
    ensure!(lab.list(0, "neighbors", "name")? == ["n1"], "the two modes have met");

    lab.edit_config(1, |text| text.replace(&section, ""))?;
    lab.ask(1, "reload")?;
    expect_given_back(lab, 1, &second)?;
    lab.edit_config(2, |text| text.replace(MESH, ""))?;
    lab.ask(2, "reload")?;
    eventually("n2 is in the ad hoc cell", || lab.quick_ping(2, 0, V4))?;
    lab.stop(2)?;
    expect_given_back(lab, 2, &lab.interface(2))
}
