//! Checks routing over links that fail, lose frames or are congested. A failed link must be routed
//! around, and congestion must not be mistaken for failure.

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;

use super::map::wait_for_maps;
use crate::exec::{Run, Running, eventually};
use crate::lab::Family::*;
use crate::lab::{Lab, chain};
use crate::soak::Soak;
use crate::testbed::{Impairment, Link};

super::scenarios! {
    nine_daemons_survive_a_short_soak: NAMESPACES, 9;
    silent_link_is_left_for_the_spare: ANY, 5;
    tcp_survives_relays_coming_and_going: NAMESPACES, 5;
    one_way_link_is_never_used: NAMESPACES, 5;
    false_alarm_loses_nothing: NAMESPACES, 5;
    only_links_in_use_are_probed: NAMESPACES, 5;
    lookups_succeed_with_30_percent_of_broadcasts_lost: ALONE, 23;
    saturation_moves_no_route: ALONE, 5;
    delay_spikes_move_no_route: ALONE, 5;
    queue_of_seconds_breaks_no_link_and_accuses_nobody: NAMESPACES, 3;
    own_full_queue_accuses_nobody_and_doctor_names_the_congestion: NAMESPACES, 5;
}

/// The two-hop path from node 0 to node 2 in the ring of five.
pub(super) const SHORT: [usize; 3] = [0, 1, 2];
/// The three-hop path from node 0 to node 2 in the ring of five.
pub(super) const LONG: [usize; 4] = [0, 3, 4, 2];

/// Forms a ring of five with hop count as its metric. Waits until node 0 routes to node 2 by
/// `SHORT` and knows a backup path, which `srpctl` calls the spare.
pub(super) fn form_ring(lab: &mut Lab) -> Result<()> {
    lab.form("--metric hops", &[chain(&SHORT), chain(&LONG)].concat())?;
    eventually("both ways are known", || {
        let route = lab.ask(0, "route n2 --fresh")?;
        ensure!(route["hops"] == 2 && route["spare"].is_array(), "{route}");
        Ok(())
    })
}

/// Starts fifty packets a second from node 0 to node 2. The destination's firewall drops them, so
/// that not even ICMP errors come back.
pub(super) fn start_one_way_flow(lab: &Lab) -> Result<Running> {
    lab.script(
        2,
        "nft add table ip mute; nft add chain ip mute in '{ type filter hook input priority 0; }'; \
         nft add rule ip mute in udp dport 5002 drop",
    )?;
    lab.ours(0, "hwtests", &format!("traffic blast {} 1 20 4000", lab.address(2, V4))).start()
}

/// Runs the soak test, with its random link cuts, restarts and traffic, for 15 s.
fn nine_daemons_survive_a_short_soak(lab: &mut Lab) -> Result<()> {
    Soak { nodes: 9, seconds: 15, seed: 1, encrypt: false, slowdown: 1 }.run(lab).map(drop)
}

/// A link in use fails without a loss of carrier. The relay before it must report it as stalled,
/// which means that an acknowledgement is overdue, and traffic must move to the backup path.
fn silent_link_is_left_for_the_spare(lab: &mut Lab) -> Result<()> {
    form_ring(lab)?;
    let pings = lab.pings(0, 2, V4)?;
    lab.cut((1, 2))?;
    pings.wait_for_run(25)?;
    lab.expect_path(&LONG)?;
    lab.daemon(1)?.wait_for_output("link stalled")
}

/// One TCP connection must deliver its data intact while a relay on its current path is stopped and
/// restarted, three times. The sender goes slowly until the last restart, so that it cannot finish
/// early.
fn tcp_survives_relays_coming_and_going(lab: &mut Lab) -> Result<()> {
    form_ring(lab)?;
    let slowly = format!("--slow-until {}", lab.path("done").display());
    let [mut sender, mut receiver] =
        lab.start_transfer(0, 2, lab.address(2, V6), 12_000_000, &slowly)?;
    for (relay, other) in [(1, 3), (4, 1), (1, 3)] {
        let forwarded = |lab: &Lab, node| lab.kernel_counter(node, "Ip6OutForwDatagrams");
        let carries = |lab: &Lab, node| {
            let before = forwarded(lab, node)?;
            eventually("the stream flows", || {
                ensure!(forwarded(lab, node)? > before + 100, "not through n{node}");
                Ok(())
            })
        };
        carries(lab, relay)?;
        lab.stop(relay)?;
        carries(lab, other)?;
        lab.start(&[relay])?;
        lab.wait_for_mesh()?;
    }
    std::fs::write(lab.path("done"), "")?;
    sender.finish()?;
    receiver.finish().map(drop)
}

/// A unidirectional link from n0 to n2 must not become an adjacency or carry a route, although it
/// would be the shortest path. A link in use that becomes unidirectional must be routed around.
fn one_way_link_is_never_used(lab: &mut Lab) -> Result<()> {
    lab.testbed.impair((0, 2), Impairment::OneWay)?;
    lab.prepare("", &[chain(&SHORT), chain(&LONG)].concat())?;
    lab.connect(&[(0, 2)])?;
    lab.start_all()?;
    let pings = lab.pings(0, 2, V4)?;
    ensure!(lab.ask(2, "status")?["dropped"]["no_session"].is_u64(), "n2 hears nothing");
    ensure!(!lab.list(2, "neighbors", "name")?.contains(&"n0".into()), "n0 is a neighbour");
    ensure!(lab.ask(0, "route n2 --fresh")?["hops"].as_u64() > Some(1), "the link is used");
    // Make a link in use unidirectional, so that the requests arrive and only the answers are lost.
    lab.testbed.impair((1, 2), Impairment::OneWay)?;
    pings.wait_for_run(25)?;
    lab.expect_path(&LONG).map(drop)
}

/// A relay's daemon freezes, so its links appear to have failed. The route must move without losing
/// a ping, because the old route stays in place until the new one is installed.
fn false_alarm_loses_nothing(lab: &mut Lab) -> Result<()> {
    form_ring(lab)?;
    let pings = lab.pings(0, 2, V4)?;
    // Stopping the daemon silences its control traffic, but its kernel keeps forwarding.
    lab.daemon(1)?.signal(Signal::SIGSTOP)?;
    eventually("the route has moved", || lab.expect_kernel_path(&LONG))?;
    lab.daemon(1)?.signal(Signal::SIGCONT)?;
    pings.wait_for_run(25)?;
    pings.expect_none_lost()
}

/// Link probes must be sent only where there is traffic. While the relay in use sends over 60
/// unicast control frames, a relay on the idle path must send fewer than 10.
fn only_links_in_use_are_probed(lab: &mut Lab) -> Result<()> {
    form_ring(lab)?;
    wait_for_maps(lab, &["1-2", "1-4", "2-3", "3-5", "4-5"])?;
    // Return traffic would show that the links work and make probes unnecessary.
    let _flow = start_one_way_flow(lab)?;
    let counters =
        [1, 3].map(|node| lab.count_control_frames(node, "ether daddr != ff:ff:ff:ff:ff:ff"));
    let [used, unused] = counters.map(|counter| move || counter.as_ref().ok()?.read().ok());
    eventually("the route's links are probed", || {
        ensure!(used().is_some_and(|(frames, _)| frames > 60), "{:?}", used());
        Ok(())
    })?;
    ensure!(unused().is_some_and(|(frames, _)| frames < 10), "the idle way sent {:?}", unused());
    lab.expect_path(&SHORT).map(drop)
}

/// The links of a topology with three relays in a row (nodes 0 to 2), ten sources on the first (3
/// to 12), and ten destinations on the last (13 to 22). Each of the 100 pairs has exactly one path,
/// of four hops.
pub(super) fn dumbbell() -> Vec<Link> {
    let ends = (3..13).map(|source| (0, source)).chain((13..23).map(|far| (2, far)));
    ends.chain(chain(&[0, 1, 2])).collect()
}

/// Looks up a route for each of the 100 pairs of `dumbbell`, ten at a time, and returns how many
/// succeeded.
pub(super) fn look_up_every_pair(lab: &Lab) -> Result<usize> {
    let mut found = 0;
    for far in 13..23 {
        let lookups = (3..13).map(|source| lab.srpctl(source, &format!("route n{far}")).start());
        for mut lookup in lookups.collect::<Result<Vec<_>>>()? {
            found += usize::from(lookup.wait()?.status.success());
        }
    }
    Ok(found)
}

/// At least 99 of 100 route discoveries over four hops must succeed when every link loses 30% of
/// broadcasts. Without retransmission, only about a quarter of queries would arrive.
fn lookups_succeed_with_30_percent_of_broadcasts_lost(lab: &mut Lab) -> Result<()> {
    for link in dumbbell() {
        lab.testbed.impair(link, Impairment::BroadcastLoss(30))?;
    }
    lab.form("", &dumbbell())?;
    let found = look_up_every_pair(lab)?;
    ensure!(found >= 99, "{found} of 100 lookups succeeded");
    Ok(())
}

/// Counts, in node 0's log, the installations of its own kernel routes and the route replies that
/// it has accepted.
fn activity(lab: &mut Lab) -> Result<[usize; 2]> {
    let log = lab.daemon(0)?.stderr()?;
    Ok(["route installed source=10.77.0.1 ", "route discovered"]
        .map(|message| log.matches(message).count()))
}

/// Checks that each count of `activity` has risen by no more than `most` since `before`. Both must
/// have been above zero before, so that a reworded log message cannot make this pass.
fn expect_calm(lab: &mut Lab, before: [usize; 2], most: [usize; 2]) -> Result<()> {
    let now = activity(lab)?;
    let [moves, replies] = [0, 1].map(|index| now[index] - before[index]);
    ensure!(before[0] > 0 && before[1] > 0, "the log has changed its wording");
    ensure!(moves <= most[0] && replies <= most[1], "{moves} moves and {replies} replies");
    Ok(())
}

/// Limits an interface to 1 Mbit/s with a 200 ms FIFO queue, in which control frames get no
/// priority over data.
const BOTTLENECK: &str = "tc qdisc add dev $IF root tbf rate 1mbit burst 3000 latency 200ms";

/// Congestion must not make routes flap. A TCP transfer that saturates a relay must cause no route
/// change, and a UDP flow that overloads both paths may cause at most one.
fn saturation_moves_no_route(lab: &mut Lab) -> Result<()> {
    form_ring(lab)?;
    lab.script(1, BOTTLENECK)?;
    // Use Reno, because a namespace inherits the host's congestion control. BBR does not slow down
    // for loss and can lose half of its packets here, which is the case that the second part tests.
    lab.script(0, "sysctl -qw net.ipv4.tcp_congestion_control=reno")?;
    let before = activity(lab)?;
    lab.transfer(0, 2, V4, 1_000_000)?;
    // Allow one reply, for the periodic check of the backup path.
    expect_calm(lab, before, [0, 1])?;

    // Offer twice what either path can carry. The 50% loss looks like a relay that drops packets,
    // so the source may try the other path once, but must not keep switching.
    lab.script(3, BOTTLENECK)?;
    let (before, far) = (activity(lab)?, lab.address(2, V4));
    lab.ours(0, "hwtests", &format!("traffic blast {far} 2 10 1000")).run()?;
    expect_calm(lab, before, [1, 12])
}

/// Once a second, a relay's own burst of traffic delays its queue by about 200 ms. That must cause
/// neither a route change nor a lost ping.
fn delay_spikes_move_no_route(lab: &mut Lab) -> Result<()> {
    form_ring(lab)?;
    lab.script(1, &BOTTLENECK.replace("200ms", "400ms"))?;
    lab.ping(1, 2, V4)?;
    let (pings, before) = (lab.pings(0, 2, V4)?, activity(lab)?);
    lab.ours(1, "hwtests", &format!("traffic blast {} 22 1000 8", lab.address(2, V4))).run()?;
    let slowest = pings.answers()?.iter().map(|answer| answer.round_trip).fold(0.0, f64::max);
    ensure!(slowest > 0.18, "the longest delay was only {slowest} s");
    pings.expect_none_lost()?;
    expect_calm(lab, before, [0, 1])
}

/// What a daemon logs when it blames a route for loss. The `dropping` scenarios require this text,
/// so that rewording it cannot make a check for its absence pass.
pub(super) const LOSS_LOGGED: &str = "loses packets";
/// What a daemon logs when it gives up a neighbour. A `seeing` scenario requires this text, for the
/// same reason.
pub(super) const DOWN_LOGGED: &str = "neighbour down";

/// Checks that no daemon avoids a relay for loss, or has logged that a route loses packets or that
/// a neighbour is down. The log is needed too, because `avoiding` leaves out the relays of the path
/// in use, and those that have since been cleared.
fn expect_no_blame(lab: &Lab) -> Result<()> {
    for (node, daemon) in &lab.daemons {
        let log = daemon.stderr()?;
        ensure!(log.contains("neighbour up"), "the log has changed its wording");
        let blames = [LOSS_LOGGED, DOWN_LOGGED].iter().any(|text| log.contains(text));
        ensure!(!blames, "n{node} blamed a relay or a link");
        let routes = lab.ask(*node, "routes")?;
        for route in routes.as_array().context("not a list")? {
            let cause = route.get("avoiding_after").context("no field avoiding_after")?;
            ensure!(*cause != "loss", "n{node} avoids a relay: {route}");
        }
    }
    Ok(())
}

/// Bufferbloat at a relay delays packets by seconds but loses none. No node may drop a neighbour or
/// suspect the relay.
fn queue_of_seconds_breaks_no_link_and_accuses_nobody(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&SHORT))?;
    lab.script(1, &BOTTLENECK.replace("200ms", "3500ms"))?;
    lab.ping(1, 2, V4)?;
    let pings = lab.pings(0, 2, V4)?;
    // Each time, the relay sends enough to fill its queue for 2.5 s. That takes four senders,
    // because one socket's send buffer could not hold so much.
    for _ in 0..2 {
        let blast = format!("traffic blast {} 62 1 1", lab.address(2, V4));
        let senders: Vec<_> = (0..4).map(|_| lab.ours(1, "hwtests", &blast).start()).collect();
        senders.into_iter().try_for_each(|sender| sender?.finish().map(drop))?;
        pings.wait_for_run(100)?;
    }
    let slowest = pings.answers()?.iter().map(|answer| answer.round_trip).fold(0.0, f64::max);
    ensure!(slowest > 1.5, "the longest delay was only {slowest} s");
    pings.expect_none_lost()?;
    expect_no_blame(lab)
}

/// Packets that the source's own queue drops must not count against the route's relays. `status`
/// must report those drops and the control airtime, and doctor must diagnose the congestion.
fn own_full_queue_accuses_nobody_and_doctor_names_the_congestion(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &[chain(&SHORT), chain(&LONG)].concat())?;
    lab.edit_config(0, |text| text + "broadcast_rate = 1\n")?;
    lab.start_all()?;
    lab.wait_for_mesh()?;
    lab.ping(0, 2, V4)?;
    let interface =
        |lab: &Lab| Ok::<_, anyhow::Error>(lab.ask(0, "status")?["interfaces"][0].take());
    let airtime = interface(lab)?["control_airtime"].take();
    let is_share =
        |key: &str| airtime[key].as_f64().is_some_and(|share| 0.0 < share && share < 0.2);
    ensure!(is_share("sent") && is_share("heard"), "{airtime}");
    ensure!(lab.srpctl(0, "status").run()?.contains("control sent "), "status shows no airtime");

    // Offer 3 Mbit/s to an interface that carries 1 Mbit/s.
    lab.script(0, &BOTTLENECK.replace("200ms", "100ms"))?;
    let mut blast = lab
        .ours(0, "hwtests", &format!("traffic blast {} 3 10 1500", lab.address(2, V4)))
        .start()?;
    eventually("doctor names the congestion", || {
        let mut doctor = lab.srpctl(0, "doctor");
        let report = doctor.arg("--config-dir").arg(lab.file(0, "")).start()?.wait()?;
        ensure!(report.stdout.contains("is congested"), "{report:?}");
        Ok(())
    })?;
    blast.finish()?;
    let (dropped, route) = (interface(lab)?["queue_dropped"].take(), lab.ask(0, "route n2")?);
    ensure!(
        dropped.as_u64() > Some(2000) && route["delivery"].as_f64() > Some(0.75),
        "{dropped}, {route}"
    );
    expect_no_blame(lab)
}
