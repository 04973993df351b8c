//! `srpctl demo`: runs real daemons with real packets and kernel routes, and needs no radio and no
//! other program. This file holds the demo's script.
//!
//! - `mesh`: sets up the members, and starts their daemons in network namespaces.
//! - `air`: carries frames between the members that are in range of each other.

mod air;
mod mesh;

use std::time::{Duration, Instant};

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use serde_json::json;

use self::air::Air;
use self::mesh::{ECHO_PORT, Member, Mesh};
use super::ask;
use super::ask::client;
use crate::control::Request;
use crate::failure::{Failure, Kind};
use crate::output::{Report, say};

const NAMES: [&str; 6] = ["base", "barn", "field", "drone", "mast", "gate"];
const LINKS: [(usize, usize); 6] = [(0, 1), (1, 2), (2, 3), (1, 4), (4, 5), (5, 3)];
const PICTURE: &str = "
    base --- barn --- field --- drone
               |                  |
             mast ------------- gate
";
const SOURCE: usize = 0;
const DESTINATION: usize = 3;
const PATIENCE: Duration = Duration::from_secs(20);
const PACKET_INTERVAL: Duration = Duration::from_millis(20);

struct Demo {
    mesh: Mesh,
    /// Receives SIGINT, SIGTERM and SIGHUP, which are blocked so that the demo can clean up before
    /// it exits.
    signals: SignalFd,
    sent: u32,
}

/// Runs the demo. With `narrate`, prints each step as it happens.
pub(super) fn run(narrate: bool) -> Result<Report, Failure> {
    let tell = |text: &str| if narrate { say(text) } else { Ok(()) };
    let indented = |report: &Report| {
        report
            .text
            .lines()
            .map(|line| format!("    {line}").trim_end().to_owned() + "\n")
            .collect::<String>()
    };
    mesh::gain_privilege()?;
    let stop: SigSet = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().collect();
    let signals = (stop.thread_block())
        .and_then(|()| SignalFd::with_flags(&stop, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC))
        .map_err(|error| Failure::system("catch signals", error))?;

    tell(&format!("Starting six daemons in throw-away network namespaces:\n{PICTURE}"))?;
    let (mesh, taps) = Mesh::start(&NAMES)?;
    let air = Air::start(taps, &LINKS);
    let mut demo = Demo { mesh, signals, sent: 0 };
    demo.wait_for_mesh()?;

    let (source, destination) = (NAMES[SOURCE], NAMES[DESTINATION]);
    tell(&format!("{source} has no route to {destination}, and sends it one UDP packet."))?;
    let first = demo.exchange(PATIENCE)?.ok_or_else(|| timed_out("the first packet's answer"))?;
    tell(&format!("The answer came in {first:.1?}, the discovery included.\n"))?;
    // The first packet takes the path of the first reply, and a better one may replace that path.
    demo.stream()?;
    let before = demo.route()?;
    tell(&indented(&before))?;

    let position = |hop: usize| NAMES.iter().position(|name| before.json["path"][hop] == *name);
    let (a, b) = position(1).zip(position(2)).ok_or_else(|| timed_out("a route through relays"))?;
    tell(&format!(
        "Now {} and {} lose each other, in silence, under 50 packets a second.",
        NAMES[a], NAMES[b]
    ))?;
    let outage = demo.outage(|| air.cut(a, b))?;
    tell(&format!("Traffic was back after {outage:.2?}.\n"))?;
    let after = demo.route()?;
    tell(&indented(&after))?;

    drop(demo);
    let json = json!({
        "first_answer_seconds": first.as_secs_f64(), "route": before.json,
        "outage_seconds": outage.as_secs_f64(), "new_route": after.json,
    });
    Ok(Report { text: "Stopped the daemons and removed their namespaces and files.".into(), json })
}

fn timed_out(what: &str) -> Failure {
    Failure::new(Kind::Failed, format!("the demo gave up waiting for {what}"))
}

impl Demo {
    /// Polls `ready` until it gives a value or `limit` has passed.
    fn wait<T>(
        &mut self,
        limit: Duration,
        mut ready: impl FnMut(&[Member]) -> Option<T>,
    ) -> Result<Option<T>, Failure> {
        let began = Instant::now();
        while began.elapsed() < limit {
            if self.signals.read_signal().is_ok_and(|signal| signal.is_some()) {
                return Err(Failure::new(Kind::Failed, "interrupted: the demo has cleaned up"));
            }
            self.mesh.members.iter_mut().try_for_each(Member::check_running)?;
            if let Some(value) = ready(&self.mesh.members) {
                return Ok(Some(value));
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        Ok(None)
    }

    fn wait_for_mesh(&mut self) -> Result<(), Failure> {
        let knows_all = |member: &Member| {
            client::call(&member.socket(), Request::Status)
                .is_ok_and(|status| status["members"] == NAMES.len())
        };
        let formed = self.wait(PATIENCE, |members| members.iter().all(knows_all).then_some(()))?;
        formed.ok_or_else(|| timed_out("the members to meet"))
    }

    /// Sends one numbered packet, has the destination echo it, and times the round trip.
    fn exchange(&mut self, limit: Duration) -> Result<Option<Duration>, Failure> {
        self.sent += 1;
        let (number, began) = (self.sent.to_be_bytes(), Instant::now());
        let (source, destination) = (&self.mesh.members[SOURCE], &self.mesh.members[DESTINATION]);
        (source.udp.set_nonblocking(true).and(destination.udp.set_nonblocking(true)))
            .and_then(|()| source.udp.send_to(&number, (destination.address, ECHO_PORT)))
            .map_err(|error| Failure::system("send a packet", error))?;
        self.wait(limit, |members| {
            let mut packet = [0; 4];
            while let Ok((_, sender)) = members[DESTINATION].udp.recv_from(&mut packet) {
                let _ = members[DESTINATION].udp.send_to(&packet, sender);
            }
            let echoed = members[SOURCE].udp.recv(&mut packet).is_ok() && packet == number;
            echoed.then(|| began.elapsed())
        })
    }

    /// Sends packets for a second, which makes the route busy.
    fn stream(&mut self) -> Result<(), Failure> {
        for _ in 0..50 {
            let spent = self.exchange(PACKET_INTERVAL)?.unwrap_or(PACKET_INTERVAL);
            std::thread::sleep(PACKET_INTERVAL.saturating_sub(spent));
        }
        Ok(())
    }

    /// Causes a fault, keeps sending, and times the wait for the next answer.
    fn outage(&mut self, fault: impl FnOnce()) -> Result<Duration, Failure> {
        fault();
        let began = Instant::now();
        while self.exchange(PACKET_INTERVAL)?.is_none() {
            if began.elapsed() > PATIENCE {
                return Err(timed_out("the mesh to heal"));
            }
        }
        Ok(began.elapsed())
    }

    fn route(&self) -> Result<Report, Failure> {
        let request = Request::Route { destination: NAMES[DESTINATION].to_owned(), fresh: false };
        ask::ask(&self.mesh.members[SOURCE].socket(), request, ask::route)
    }
}
