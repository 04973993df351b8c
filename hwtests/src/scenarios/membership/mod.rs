//! Checks who is a member. This file checks that only enrolled members can join, and that the others
//! learn of a new member.

mod clones;
mod fleet;
mod restored;
mod rotation;

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use self::clones::*;
use self::fleet::*;
use self::restored::*;
use self::rotation::*;
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{FAMILIES, Lab, chain};

super::scenarios! {
    late_joiner_is_reachable_by_name: ANY, 4;
    another_authority_gains_nothing: ANY, 3;
    one_laptop_sees_the_whole_fleet: NAMESPACES, 4;
    revocation_from_a_backup_beats_any_serial: NAMESPACES, 3;
    old_members_fall_quiet_and_follow_a_reissue: NAMESPACES, 4;
    rotation_voids_a_thief_and_loses_no_ping: NAMESPACES, 6;
    rotation_inside_a_grant_is_reported: NAMESPACES, 2;
    recovery_key_outranks_a_thiefs_rotation: NAMESPACES, 3;
    old_member_is_named_before_a_rotation_and_keeps_routing: NAMESPACES, 4;
    clone_with_no_other_member_in_range_is_named: LOCAL, 2;
    clone_behind_a_common_neighbour_is_named: NAMESPACES, 3;
    clone_four_hops_away_is_named: NAMESPACES, 5;
    restart_move_and_second_interface_are_no_clone: NAMESPACES, 4;
}

/// Copies the lab's authority to another folder, as a backup or a thief would.
pub(super) fn copy_authority(lab: &Lab, name: &str) -> Result<()> {
    Command::new("cp").arg("-r").args([lab.path("authority"), lab.path(name)]).run().map(drop)
}

/// Publishes a file on a node, and returns what `srpctl` says.
fn publish(lab: &Lab, node: usize, file: &Path) -> Result<String> {
    lab.srpctl(node, "publish").arg(file).run()
}

/// Waits until each of `nodes` has exactly these unrevoked members.
fn expect_members(lab: &Lab, nodes: &[usize], names: &[&str]) -> Result<()> {
    nodes.iter().try_for_each(|node| {
        eventually(&format!("n{node} has the members {names:?}"), || {
            let members = lab.ask(*node, "members")?;
            let unrevoked =
                members.as_array().into_iter().flatten().filter(|it| it["revoked"] == false);
            ensure!(unrevoked.map(|member| &member["name"]).eq(names), "it has {members}");
            Ok(())
        })
    })
}

fn expect_warning(lab: &Lab, node: usize, text: &str) -> Result<()> {
    eventually(&format!("n{node} warns {text:?}"), || {
        let warnings = lab.ask(node, "status")?["warnings"].to_string();
        ensure!(warnings.contains(text), "it warns {warnings}");
        Ok(())
    })
}

/// A member that is enrolled after the mesh has formed must become reachable by name, with no
/// change to the other members' configuration.
fn late_joiner_is_reachable_by_name(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2]))?;
    ensure!(lab.list(0, "members", "name")? == ["n0", "n1", "n2"], "wrong members");
    lab.enroll(3, "authority")?;
    lab.connect(&[(2, 3)])?;
    lab.start(&[3])?;
    lab.ping(3, 0, V4)?;
    lab.expect_path(&[0, 1, 2, 3])?;
    lab.expect_path(&[1, 2, 3])?;
    lab.ping(0, 3, V6)?;

    // The roster, which is the set of certificates that a node knows, must be stored on disk.
    // Restarted with no neighbours, n0 must still list every member.
    lab.stop(0)?;
    lab.cut((0, 1))?;
    lab.start(&[0])?;
    ensure!(
        lab.list(0, "members", "name")? == ["n0", "n1", "n2", "n3"],
        "the roster was not stored"
    );
    Ok(())
}

/// A node enrolled by a different authority must get no adjacency, no route and no place in the
/// member list, and that authority's revocations must be refused.
fn another_authority_gains_nothing(lab: &mut Lab) -> Result<()> {
    // The outsider's network has the same name, cell and prefixes, and the outsider gets n0's IPv4
    // address. Only the keys tell the two networks apart.
    let options = "--prefix fd00:5::/64";
    lab.form(options, &[(0, 1)])?;
    lab.init("other", options)?;
    lab.enroll(2, "other")?;
    lab.connect(&[(0, 2), (1, 2)])?;
    lab.start(&[2])?;
    for node in 0..3 {
        eventually("each side has heard the other", || {
            let status = lab.ask(node, "status")?;
            ensure!(status["dropped"]["other_network"].as_u64() > Some(0), "{status}");
            Ok(())
        })?;
    }
    FAMILIES.into_iter().try_for_each(|family| lab.ping_is_refused(2, lab.address(1, family)))?;
    lab.srpctl(2, "route n1").fails(1, "not a known member")?;
    ensure!(lab.list(2, "neighbors", "name")?.is_empty(), "the outsider has a neighbour");
    ensure!(lab.member_routes(2)?.is_empty(), "the outsider has a route");
    ensure!(lab.list(1, "neighbors", "name")? == ["n0"], "n1 accepted the outsider");
    ensure!(lab.list(1, "members", "name")? == ["n0", "n1"], "n1 learned of the outsider");
    let foreign = lab.update("other", "revoke n2")?;
    lab.srpctl(1, "publish").arg(foreign).fails(78, "not signed by the authority")?;
    lab.ping(1, 0, V4)?;
    lab.expect_path(&[1, 0]).map(drop)
}
