//! Checks that the authority's key can be replaced, by its owner and against a thief.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::restored::expect_quiet;
use super::{copy_authority, expect_members, expect_warning, publish};
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{Lab, chain};

/// Runs `srpctl rotate` with an authority, and returns the file to publish.
fn rotate(lab: &Lab, authority: &str, options: &str) -> Result<PathBuf> {
    let file = lab.path(&format!("{authority}.rotation"));
    lab.with_authority(authority, &format!("rotate {options}")).arg("--out").arg(&file).run()?;
    Ok(file)
}

/// A thief enrols n4, and the operator rotates while n3 is switched off. No ping may be lost, n4 and
/// the thief's later files must be void, also after a crash, and n3 must catch up from a member
/// that was enrolled under the new key.
pub(super) fn rotation_voids_a_thief_and_loses_no_ping(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2, 3]))?;
    copy_authority(lab, "thief")?;
    lab.enroll_with(4, "thief", "--address 10.77.0.99")?;
    lab.connect(&[(1, 4)])?;
    lab.start(&[4])?;
    lab.ping(0, 4, V4)?;
    lab.stop(3)?;

    let pings = lab.pings(0, 2, V4)?;
    let file = rotate(lab, "authority", "")?;
    let preview = lab.srpctl(0, "--json publish --dry-run --yes").arg(&file).json()?;
    ensure!(preview["cuts_off"] == serde_json::json!(["n4"]), "{preview}");
    expect_members(lab, &[0], &["n0", "n1", "n2", "n3", "n4"])?;
    lab.srpctl(0, "publish --yes").arg(&file).run()?;
    expect_members(lab, &[0, 1, 2], &["n0", "n1", "n2", "n3"])?;
    expect_warning(lab, 4, "has not kept this member's certificate")?;
    pings.expect_none_lost()?;
    drop(pings);

    lab.crash(1);
    lab.start(&[1])?;
    expect_members(lab, &[1], &["n0", "n1", "n2", "n3"])?;
    let forged = lab.update("thief", "revoke n0")?;
    lab.srpctl(1, "publish").arg(forged).fails(78, "whose key has been rotated")?;
    lab.srpctl(1, "publish").arg(rotate(lab, "thief", "")?).fails(1, "another change of the")?;

    lab.enroll(5, "authority")?;
    lab.cut((2, 3))?;
    lab.connect(&[(2, 5), (5, 3)])?;
    lab.start(&[5, 3])?;
    eventually("n3 reaches n0 through the new member", || lab.quick_ping(3, 0, V4))?;
    expect_members(lab, &[3], &["n0", "n1", "n2", "n3", "n5"])
}

/// The thief revokes everyone and rotates first, so no session is left and the operator's plain
/// rotation is refused. The recovery key, typed from paper, must take the mesh back.
pub(super) fn recovery_key_outranks_a_thiefs_rotation(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2]))?;
    let pin = lab.path("pin");
    let made = lab.with_authority("authority", "--json recovery-key").arg("--out").arg(&pin).json();
    let paper = made?["recovery_key"].as_str().context("no key")?.to_lowercase().replace('-', " ");
    publish(lab, 0, &pin)?;
    copy_authority(lab, "thief")?;
    copy_authority(lab, "hasty")?;
    for node in 0..3 {
        lab.update("thief", &format!("revoke n{node}"))?;
    }
    let stolen = rotate(lab, "thief", "")?;
    for node in 0..3 {
        lab.srpctl(node, "publish --yes").arg(&stolen).run()?;
    }
    expect_members(lab, &[0, 1, 2], &[])?;
    lab.srpctl(0, "publish").arg(rotate(lab, "hasty", "")?).fails(1, "rotate --recovery")?;

    fs::write(lab.path("paper"), paper)?;
    let recovery =
        rotate(lab, "authority", &format!("--recovery {}", lab.path("paper").display()))?;
    publish(lab, 0, &recovery)?;
    expect_members(lab, &[0, 1, 2], &["n0", "n1", "n2"])?;
    eventually("traffic flows again", || lab.quick_ping(2, 0, V4))?;
    lab.srpctl(2, "publish").arg(&stolen).fails(1, "another change of the")
}

/// Node 2 runs the last release. The operator must be warned of it, it must keep its routes to the
/// members that it knows, the mesh must fall quiet, and once upgraded it must catch up.
pub(super) fn old_member_is_named_before_a_rotation_and_keeps_routing(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &chain(&[0, 1, 2]))?;
    lab.start(&[0, 1])?;
    lab.start_released(&[2])?;
    lab.wait_for_mesh()?;
    let file = rotate(lab, "authority", "")?;
    lab.srpctl(2, "publish").arg(&file).fails(1, "too old")?;
    let published = lab.srpctl(0, "--json publish").arg(&file).json()?;
    let warning = published["warnings"][0].as_str().unwrap_or_default();
    ensure!(warning.starts_with("n2: too old to follow"), "{published}");

    lab.enroll(3, "authority")?;
    lab.connect(&[(0, 3)])?;
    lab.start(&[3])?;
    expect_members(lab, &[1], &["n0", "n1", "n2", "n3"])?;
    expect_quiet(lab, &[1, 2])?;
    expect_members(lab, &[2], &["n0", "n1", "n2"])?;
    lab.ping(2, 0, V4)?;
    lab.stop(2)?;
    lab.start(&[2])?;
    eventually("the upgraded n2 reaches the new member", || lab.quick_ping(2, 3, V4))
}

/// A backup from before a revocation rotates, and its rotation goes out inside a later grant.
/// `publish` must say that the revocation is undone.
pub(super) fn rotation_inside_a_grant_is_reported(lab: &mut Lab) -> Result<()> {
    lab.form("", &[(0, 1)])?;
    copy_authority(lab, "backup")?;
    publish(lab, 0, &lab.revoke(1)?)?;
    rotate(lab, "backup", "")?;
    let said = publish(lab, 0, &lab.update("backup", "grant n0 --gateway")?)?;
    ensure!(said.contains("Replaces the authority's key.\nRestores n1."), "{said}");
    Ok(())
}
