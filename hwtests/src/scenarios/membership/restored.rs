//! Checks a mesh whose authority has been restored from a backup, and so repeats serials.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{copy_authority, expect_members, expect_warning, publish};
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{Lab, chain};

/// The original authority grants n2 something, and the backup then revokes n2 with the same serial.
/// The revocation must win, outlast a restart and a later grant, and be reported as a conflict until
/// the backup has caught up. The revoked node must say what to do.
pub(super) fn revocation_from_a_backup_beats_any_serial(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2]))?;
    copy_authority(lab, "backup")?;
    publish(lab, 0, &lab.update("authority", "grant n2 --gateway")?)?;
    lab.ping(0, 2, V4)?;
    let said = publish(lab, 0, &lab.update("backup", "revoke n2")?)?;
    ensure!(said.contains("is revoked") && said.contains("conflicting certificate"), "{said}");
    expect_members(lab, &[0, 1], &["n0", "n1"])?;
    expect_warning(lab, 1, "conflicting certificates for n2")?;
    expect_warning(lab, 2, "key is revoked. To come back, run `srpctl enroll n2`")?;
    lab.srpctl(2, "route n0").fails(1, "To come back")?;

    let later = lab.update("authority", "grant n2 --subnet 192.168.6.0/24")?;
    lab.srpctl(1, "publish").arg(later).fails(1, "because its key is revoked")?;
    lab.crash(1);
    lab.start(&[1])?;
    expect_members(lab, &[1], &["n0", "n1"])?;
    lab.ping(1, 0, V4)?;
    lab.ping_is_refused(1, lab.address(2, V4))?;

    let (roster, caught_up) = (lab.path("roster"), lab.path("caught-up"));
    lab.srpctl(1, "roster").arg("--out").arg(&roster).run()?;
    let mut catch_up = lab.with_authority("backup", "--json catch-up");
    let report = catch_up.arg(&roster).arg("--out").arg(&caught_up).json()?;
    ensure!(report["reissued"][0]["revoked"] == true, "{report}");
    publish(lab, 1, &caught_up)?;
    eventually("the conflict is over", || {
        let warnings = lab.ask(0, "status")?["warnings"].take();
        ensure!(warnings == serde_json::json!([]), "{warnings}");
        Ok(())
    })
}

/// Waits for a stretch of 9 s, two hello intervals, in which none of `nodes` sends a unicast.
pub(super) fn expect_quiet(lab: &Lab, nodes: &[usize]) -> Result<()> {
    let unicasts =
        |node: &usize| lab.count_control_frames(*node, "ether daddr != ff:ff:ff:ff:ff:ff");
    let counters = nodes.iter().map(unicasts).collect::<Result<Vec<_>>>()?;
    let mut last_change = (0, Instant::now());
    eventually("the mesh sends only hellos", || {
        let sent = counters.iter().map(|counter| Ok(counter.read()?.0)).sum::<Result<u64>>()?;
        if sent != last_change.0 {
            last_change = (sent, Instant::now());
        }
        ensure!(last_change.1.elapsed() > Duration::from_secs(9), "{sent} unicasts so far");
        Ok(())
    })
}

/// Nodes 0 and 2 run the last release, which goes by serials alone, and so keeps n3 when the backup
/// revokes it with a lower serial. The mesh must fall quiet all the same. The backup must then catch
/// up from an old member's state file, and reissue the revocation so that old members accept it.
pub(super) fn old_members_fall_quiet_and_follow_a_reissue(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &[(0, 1), (1, 2), (1, 3)])?;
    lab.start_released(&[0, 2])?;
    lab.start(&[1, 3])?;
    lab.wait_for_mesh()?;
    copy_authority(lab, "backup")?;
    publish(lab, 0, &lab.update("authority", "grant n3")?)?;
    let revocation = lab.update("backup", "revoke n3")?;
    lab.srpctl(0, "publish").arg(&revocation).fails(1, "runs 0.1.0")?;
    publish(lab, 0, &lab.update("authority", "grant n3 --gateway")?)?;
    eventually("n2 has the last grant", || {
        ensure!(lab.ask(2, "members")?[3]["gateway"] == true, "not yet");
        Ok(())
    })?;
    publish(lab, 1, &revocation)?;
    lab.stop(3)?;
    expect_quiet(lab, &[0, 1, 2])?;
    expect_members(lab, &[1], &["n0", "n1", "n2"])?;
    expect_members(lab, &[0, 2], &["n0", "n1", "n2", "n3"])?;

    let caught_up = lab.path("caught-up");
    let stored = lab.stored_roster(2)?;
    lab.with_authority("backup", "catch-up").arg(stored).arg("--out").arg(&caught_up).run()?;
    publish(lab, 0, &caught_up)?;
    expect_members(lab, &[0, 1, 2], &["n0", "n1", "n2"])
}
