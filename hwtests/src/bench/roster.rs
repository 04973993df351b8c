//! Measures a network with the most members allowed, of which five are running.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::{Figure, Round, pass};
use crate::clock::now;
use crate::exec::{Run, eventually};
use crate::lab::{Lab, chain};

const MEMBERS: usize = 4096;
const LINE: [usize; 5] = [0, 1, 2, 3, 4];
/// How many clients make a request at once: the most that one unprivileged user may have.
const CLIENTS: usize = 32;

fn bytes_sent(lab: &Lab) -> Result<u64> {
    lab.daemons.iter().map(|(node, daemon)| Ok(daemon.sent(&lab.interface(*node))?.bytes)).sum()
}

/// Runs `start`, and waits until the last node counts `members`. Returns the seconds that took, and
/// the bytes sent for each link until the mesh has had two more seconds to settle.
fn spread(
    lab: &mut Lab,
    members: usize,
    start: impl FnOnce(&mut Lab) -> Result<()>,
) -> Result<[f64; 2]> {
    let (began, before) = (now(), bytes_sent(lab)?);
    start(lab)?;
    eventually("the far end knows", || {
        ensure!(lab.ask(4, "status")?["members"] == members, "not yet");
        Ok(())
    })?;
    let seconds = now() - began;
    pass(2.0);
    Ok([seconds, (bytes_sent(lab)? - before) as f64 / (LINE.len() - 1) as f64])
}

/// The processor time that one request takes on the thread that routes, in milliseconds.
fn routing_time(lab: &Lab, request: &Value) -> Result<f64> {
    let before = lab.daemons[&0].processor_nanos()?;
    let send = |_| {
        let mut stream = UnixStream::connect(lab.file(0, "sock"))?;
        writeln!(stream, "{request}").map(|()| stream)
    };
    let clients = (0..CLIENTS).map(send).collect::<Result<Vec<_>, _>>()?;
    std::thread::scope(|scope| {
        for mut client in clients {
            scope.spawn(move || client.read_to_end(&mut Vec::new()));
        }
    });
    Ok((lab.daemons[&0].processor_nanos()? - before) as f64 / 1e6 / CLIENTS as f64)
}

/// On a line of five, node 0 starts with all 4,096 certificates and the others with only their own.
/// The trial times the roster's way to node 4, then a revocation's, and then two costly requests.
pub(super) fn largest(round: &mut Round) -> Result<Vec<Figure>> {
    round.form(LINE.len(), &chain(&LINE))?;
    let lab = &mut round.lab;
    let name = |number| format!("sensor-in-the-north-field-{number:04}");
    let mut enroll = lab.with_authority("authority", "enroll");
    enroll.args((LINE.len()..MEMBERS).map(name)).arg("--out-dir").arg(lab.path("bundles")).run()?;
    lab.stop(0)?;
    let stored = lab.stored_roster(0)?;
    lab.with_authority("authority", "roster").arg("--out").arg(stored).run()?;
    let [roster_seconds, roster_bytes] = spread(lab, MEMBERS, |lab| lab.start(&[0]))?;

    pass(30.0);
    let revocation = lab.update("authority", &format!("revoke {}", name(MEMBERS - 1)))?;
    let publish = |lab: &mut Lab| lab.srpctl(0, "publish").arg(revocation).run().map(drop);
    let [seconds, bytes] = spread(lab, MEMBERS - 1, publish)?;
    let members = routing_time(lab, &json!({"version": 1, "command": "members"}))?;
    let misspelt = json!({"version": 1, "command": "route", "destination": name(MEMBERS) + "x"});
    let figure = |what: &str, value| Figure::new(format!("4,096 members: {what}"), value);
    Ok(vec![
        figure("the whole roster crosses 4 hops, s", roster_seconds),
        figure("the whole roster, for each link, kB", roster_bytes / 1000.0),
        figure("a revocation crosses 4 hops, s", seconds),
        figure("a revocation, for each link, kB", bytes / 1000.0),
        figure("routing waits for `members`, ms", members),
        figure("routing waits for a misspelt name, ms", routing_time(lab, &misspelt)?),
    ])
}
