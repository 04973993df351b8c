//! Checks that revoking a stolen member's key removes it from the mesh permanently.

use std::fs;
use std::net::IpAddr;

use anyhow::{Result, ensure};

use super::links::{LONG, SHORT, form_ring};
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::Lab;
use crate::lab::judge::next_hop6;

super::scenarios! {
    revoked_member_is_cut_off_for_good_and_can_enrol_again: ANY, 5;
    revocation_outlasts_a_full_disk_and_a_damaged_file: NAMESPACES, 3;
}

fn is_revoked(lab: &Lab, node: usize, name: &str) -> Result<bool> {
    let members = lab.ask(node, "members")?;
    Ok(members
        .as_array()
        .into_iter()
        .flatten()
        .any(|member| member["name"] == name && member["revoked"] == true))
}

/// Waits until `node` lists n1 as revoked, has no session with it, and has no route to or through
/// it in either address family.
fn expect_cut_off(lab: &Lab, node: usize) -> Result<()> {
    // Compare parsed addresses, because one IPv6 address can be written in several ways.
    let (v4, v6) = (lab.address(1, V4), lab.address(1, V6));
    let stolen: [IpAddr; 3] = [v4.parse()?, v6.parse()?, next_hop6(v4)?.parse()?];
    let is_stolen = |word: &str| word.parse::<IpAddr>().is_ok_and(|it| stolen.contains(&it));
    eventually(&format!("n{node} has cut n1 off"), || {
        ensure!(is_revoked(lab, node, "n1")?, "it does not know");
        ensure!(!lab.list(node, "neighbors", "name")?.contains(&"n1".into()), "it has a session");
        let routes = lab.member_routes(node)?;
        let mut words = routes.iter().flat_map(|route| route.split_whitespace());
        ensure!(!words.any(is_stolen), "it has {routes:?}");
        Ok(())
    })
}

/// When a relay in use is revoked, every other node must drop it and traffic must move to the other
/// path. The revocation must survive a crash, and reach a node that has lost its state. The member
/// can then be enrolled again with a new key and the same address, and publishing the old
/// revocation again must not affect it.
fn revoked_member_is_cut_off_for_good_and_can_enrol_again(lab: &mut Lab) -> Result<()> {
    form_ring(lab)?;
    let pings = lab.pings(0, 2, V4)?;
    lab.ping(3, 1, V4)?;
    lab.expect_path(&SHORT)?;
    let file = lab.revoke(1)?;
    lab.srpctl(4, "publish").arg(&file).run()?;
    [0, 2, 3, 4].into_iter().try_for_each(|node| expect_cut_off(lab, node))?;
    pings.wait_for_run(10)?;
    lab.expect_path(&LONG)?;
    lab.srpctl(0, "route n1").fails(1, "n1 has been revoked")?;
    drop(pings);

    // Restart n0 after a crash with only the revoked member in range, so that it must reject the
    // old certificate from its own stored state.
    lab.crash(0);
    lab.cut((0, 3))?;
    lab.start(&[0])?;
    eventually("n0 has heard the stolen member", || {
        ensure!(lab.ask(0, "status")?["dropped"]["bad_certificate"].is_u64(), "not yet");
        Ok(())
    })?;
    expect_cut_off(lab, 0)?;
    // With its state deleted, n2 is like a member that was offline during the revocation, and must
    // learn of it from a neighbour.
    lab.stop(2)?;
    lab.on(2, "rm -r").arg(lab.file(2, "state")).run()?;
    lab.start(&[2])?;
    expect_cut_off(lab, 2)?;

    let address = lab.address(1, V4).to_owned();
    lab.stop(1)?;
    fs::remove_file(lab.path("n1.srp"))?;
    lab.enroll(1, "authority")?;
    ensure!(lab.address(1, V4) == address, "n1 has another address");
    lab.start(&[1])?;
    eventually("the new n1 relays", || lab.quick_ping(0, 2, V4))?;
    ensure!(lab.srpctl(0, "--json publish").arg(&file).json()?["superseded"] == true, "it is news");
    lab.expect_path(&SHORT).map(drop)
}

/// A revocation that arrives while the disk is full must survive a crash, even if the stored roster
/// of certificates is also truncated. The daemon must keep routing, warn of the damage, and clear
/// its warnings once the disk has been cleaned up.
fn revocation_outlasts_a_full_disk_and_a_damaged_file(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &[(0, 1), (0, 2)])?;
    let state = lab.file(0, "state");
    let _disk = lab.small_disk(0, &state)?;
    lab.start_all()?;
    lab.wait_for_mesh()?;
    let in_state = |lab: &Lab, script: &str| {
        let inside = format!("/proc/{}/root{}", lab.daemons[&0].pid(), state.display());
        lab.on(0, "sh -c").arg(format!("cd {inside} && {script}")).run()
    };
    eventually("the roster is stored", || in_state(lab, "ls roster-*"))?;
    in_state(lab, "! cat /dev/zero >filler")?;
    lab.srpctl(0, "publish").arg(lab.revoke(1)?).run()?;
    lab.daemon(0)?.wait_for_output("No space left")?;
    lab.ping(0, 2, V4)?;

    // Stop the only honest neighbour, so that n0 cannot learn the revocation again from the mesh.
    lab.stop(2)?;
    in_state(lab, "for file in roster-*.toml; do truncate --size 100 $file; done")?;
    lab.crash(0);
    lab.start(&[0])?;
    expect_cut_off(lab, 0)?;
    let status = lab.srpctl(0, "status").run()?;
    ensure!(status.contains("a state file was damaged"), "{status}");
    lab.start(&[2])?;
    lab.ping(0, 2, V6)?;

    in_state(lab, "rm -f filler *.damaged")?;
    eventually("all is well again", || {
        let status = lab.ask(0, "status")?;
        ensure!(status["warnings"].as_array().is_some_and(Vec::is_empty), "{status}");
        Ok(())
    })
}
