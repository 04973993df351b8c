//! Checks the daemon's control socket, and the output that `srpctl` produces from it.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::json;

use crate::exec::Run;
use crate::lab::Family::*;
use crate::lab::{Lab, chain};
use crate::paths::program;

super::scenarios! {
    answers_have_the_promised_fields: NAMESPACES, 3;
    anyone_may_read_and_only_root_may_change: NAMESPACES, 2;
    bad_clients_get_errors_and_block_nobody: NAMESPACES, 2;
}

/// The user and group ID of `nobody`, for running commands without privileges.
pub(super) const NOBODY: u32 = 65534;

/// Checks the JSON fields that scripts rely on, and a sample of the text output. A destination may
/// be given by name, in either case, or by either of its addresses.
fn answers_have_the_promised_fields(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2]))?;
    let (address, address6) = (lab.address(2, V4), lab.address(2, V6));
    let route = lab.ask(0, "route N2")?;
    ensure!(
        route["destination"] == "n2" && route["metric"]["links"] == json!([1.0, 1.0]),
        "{route}"
    );
    for other in [address, address6, "n2 --fresh"] {
        ensure!(lab.ask(0, &format!("route {other}"))? == route, "route {other} differs");
    }
    ensure!(lab.ask(0, "routes")? == json!([route]), "routes differs");
    ensure!(lab.ask(0, "route n0")?["hops"] == 0, "a route to oneself has hops");

    let status = lab.ask(2, "status")?;
    let identity =
        (status["name"] == "n2") && status["address"] == address && status["address6"] == address6;
    let interface = &status["interfaces"][0];
    ensure!(
        identity && interface["name"] == lab.interface(2) && interface["state"] == "up",
        "{status}"
    );
    ensure!(status["dropped"].is_object(), "{status}");
    let member = json!({
        "name": "n2", "address": address, "address6": address6, "revoked": false,
        "subnets": [], "gateway": false,
    });
    ensure!(lab.ask(0, "members")?[2] == member, "members differs");
    let mac = lab.link(1, &lab.interface(1))?["address"].take();
    let neighbor = &lab.ask(0, "neighbors")?[0];
    ensure!(
        neighbor["name"] == "n1"
            && neighbor["interface"] == lab.interface(0)
            && neighbor["mac"] == mac,
        "{neighbor}"
    );

    for (command, expected) in [
        ("routes", "n0 -> n1 -> n2"),
        ("status", "1 own"),
        ("neighbors", "n1  "),
        ("members", address6),
    ] {
        let printed = lab.srpctl(0, command).run()?;
        ensure!(printed.contains(expected), "{command} printed {printed}");
    }
    Ok(())
}

/// An unprivileged user may query the daemon, but may not force a new discovery, publish an update,
/// or start srpd with the member's key. Each refusal exits with 77 (`EX_NOPERM`).
fn anyone_may_read_and_only_root_may_change(lab: &mut Lab) -> Result<()> {
    lab.form("", &[(0, 1)])?;
    // Run copies of the programs, because other users may have no access to the build folder.
    Command::new("cp").args([program("srpctl"), program("srpd"), lab.path("")]).run()?;
    let srpctl = |arguments: &str| {
        let mut command = Command::new(lab.path("srpctl"));
        command
            .args(arguments.split(' '))
            .arg("--socket")
            .arg(lab.file(0, "sock"))
            .uid(NOBODY)
            .gid(NOBODY);
        command
    };
    for open in ["status", "neighbors", "members", "routes", "route n1"] {
        srpctl(open).run()?;
    }
    srpctl("route n1 --fresh").fails(77, "use sudo")?;
    srpctl("publish").arg(lab.revoke(1)?).fails(77, "use sudo")?;
    let mut srpd = lab.on(1, &format!("setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups"));
    srpd.arg(lab.path("srpd")).arg("--config").arg(lab.file(1, "srpd.toml")).fails(77, "member.key")
}

/// While 50 idle clients hold connections open, each malformed or oversized request must get an
/// error that names its cause, and a valid request must still be served.
fn bad_clients_get_errors_and_block_nobody(lab: &mut Lab) -> Result<()> {
    lab.form("", &[(0, 1)])?;
    let connect = || UnixStream::connect(lab.file(0, "sock"));
    let _silent = (0..50).map(|_| connect()).collect::<Result<Vec<_>, _>>()?;
    for (request, cause) in [
        (b"\xff\x00\n".to_vec(), "does not understand"),
        (br#"{"version":1,"command":"dance"}"#.to_vec(), "unknown variant"),
        (br#"{"version":2,"command":"status"}"#.to_vec(), "speaks version 1"),
        (br#"{"version":1,"command":"route","destination":"\u001b[2J"}"#.to_vec(), "neither"),
        (vec![b'['; 100_000], "one line of under"),
    ] {
        let mut stream = connect()?;
        // Ignore I/O errors, because the daemon may answer and close the connection before it has
        // read the whole request.
        let _ = stream.write_all(&request).and_then(|()| stream.write_all(b"\n"));
        let mut answer = Vec::new();
        let _ = stream.read_to_end(&mut answer);
        let answer = String::from_utf8(answer)?;
        ensure!(answer.starts_with(r#"{"error":"#) && answer.contains(cause), "{answer}");
    }
    lab.expect_path(&[0, 1]).map(drop)
}
