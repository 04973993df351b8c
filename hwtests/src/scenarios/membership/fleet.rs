//! Checks the commands with which one operator looks after many members.

use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::exec::Run;
use crate::lab::{Lab, chain};
use crate::paths::program;

/// Members are enrolled in one command. The authority must list them as a daemon does, and one node
/// must be able to tell which of them answer, and with which release.
pub(super) fn one_laptop_sees_the_whole_fleet(lab: &mut Lab) -> Result<()> {
    lab.init("authority", "")?;
    let bundles = lab.path("bundles");
    lab.with_authority("authority", "enroll n0 n1 n2 n3").arg("--out-dir").arg(&bundles).run()?;
    for node in 0..4 {
        let mut join = Command::new(program("srpctl"));
        join.arg("join").arg(bundles.join(format!("n{node}.srp")));
        join.args(["--interface", &lab.interface(node), "--config-dir"])
            .arg(lab.file(node, ""))
            .run()?;
    }
    lab.connect(&chain(&[0, 1, 2, 3]))?;
    lab.start(&[0, 1, 3])?;
    lab.start_released(&[2])?;
    lab.wait_for_mesh()?;
    let issued = lab.with_authority("authority", "--json members").json()?;
    ensure!(issued == lab.ask(0, "members")?, "the authority lists {issued}");
    ensure!(lab.ask(0, "route N3.lab.internal.")?["hops"] == 3, "the long name leads elsewhere");

    lab.stop(3)?;
    let surveyed = lab.ask(0, "version --all")?;
    let versions = Vec::from_iter((0..4).map(|node| surveyed[node]["version"].clone()));
    let ours = lab.ask(0, "version n0.lab.internal")?["version"].take();
    ensure!(versions == [ours.clone(), ours, "0.1.0".into(), Value::Null], "{surveyed}");
    Ok(())
}
