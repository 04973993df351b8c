//! Links that break, lose frames, fill up or stall.

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use crate::exec::{Run, eventually};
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

pub(super) const SHORT: [usize; 3] = [0, 1, 2];
pub(super) const LONG: [usize; 4] = [0, 3, 4, 2];

/// Forms a ring of five, with node 0's route to node 2 the short way.
pub(super) fn form_ring(lab: &mut Lab) -> Result<()> {
    lab.form("--metric hops", &[chain(&SHORT), chain(&LONG)].concat())?;
    eventually("both ways are known", || {
        let route = lab.ask(0, "route n2 --fresh")?;
        ensure!(route["hops"] == 2 && route["spare"].is_array(), "{route}");
        Ok(())
    })
}

fn nine_daemons_survive_a_short_soak(lab: &mut Lab) -> Result<()> {
    Soak { nodes: 9, seconds: 15, seed: 1 }.run(lab).map(drop)
}

fn silent_link_is_left_for_the_spare(lab: &mut Lab) -> Result<()> {
    form_ring(lab)?;
    let pings = lab.pings(0, 2, V4)?;
    lab.cut((1, 2))?;
    pings.wait_for_run(25)?;
    lab.expect_path(&LONG)?;
    lab.daemon(1)?.wait_for_output("link stalled")
}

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

fn one_way_link_is_never_used(lab: &mut Lab) -> Result<()> {
    lab.testbed.impair((0, 2), Impairment::OneWay)?;
    lab.prepare("", &[chain(&SHORT), chain(&LONG)].concat())?;
    lab.connect(&[(0, 2)])?;
    lab.start_all()?;
    let pings = lab.pings(0, 2, V4)?;
    ensure!(lab.ask(2, "status")?["dropped"]["no_session"].is_u64(), "n2 hears nothing");
    ensure!(!lab.list(2, "neighbors", "name")?.contains(&"n0".into()), "n0 is a neighbour");
    ensure!(lab.ask(0, "route n2 --fresh")?["hops"].as_u64() > Some(1), "the link is used");
    // A link in use turns one-way, and only the answers are lost.
    lab.testbed.impair((1, 2), Impairment::OneWay)?;
    pings.wait_for_run(25)?;
    lab.expect_path(&LONG).map(drop)
}

fn false_alarm_loses_nothing(lab: &mut Lab) -> Result<()> {
    form_ring(lab)?;
    let pings = lab.pings(0, 2, V4)?;
    // Its kernel goes on forwarding.
    lab.daemon(1)?.signal(Signal::SIGSTOP)?;
    eventually("the route has moved", || lab.expect_kernel_path(&LONG))?;
    lab.daemon(1)?.signal(Signal::SIGCONT)?;
    pings.wait_for_run(25)?;
    pings.expect_none_lost()
}

fn only_links_in_use_are_probed(lab: &mut Lab) -> Result<()> {
    form_ring(lab)?;
    // Answers would stand in for probes, so the flow goes one way.
    let far = lab.address(2, V4);
    lab.script(
        2,
        "nft add table ip mute; nft add chain ip mute in '{ type filter hook input priority 0; }'; \
                   nft add rule ip mute in udp dport 5002 drop",
    )?;
    let _flow = lab.ours(0, "hwtests", &format!("traffic blast {far} 1 20 4000")).start()?;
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

/// Ten sources, three relays in a row and ten destinations: a hundred pairs, each with one route of
/// four hops.
pub(super) fn dumbbell() -> Vec<Link> {
    let ends = (3..13).map(|source| (0, source)).chain((13..23).map(|far| (2, far)));
    ends.chain(chain(&[0, 1, 2])).collect()
}

/// How many of the dumbbell's pairs find their route.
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

fn lookups_succeed_with_30_percent_of_broadcasts_lost(lab: &mut Lab) -> Result<()> {
    for link in dumbbell() {
        lab.testbed.impair(link, Impairment::BroadcastLoss(30))?;
    }
    lab.form("", &dumbbell())?;
    let found = look_up_every_pair(lab)?;
    ensure!(found >= 99, "{found} of 100 lookups succeeded");
    Ok(())
}

/// How often node 0's kernel route has been set, and how many replies it has had.
fn activity(lab: &mut Lab) -> Result<[usize; 2]> {
    let log = lab.daemon(0)?.stderr()?;
    Ok(["route installed source=10.77.0.1 ", "route discovered"].map(|it| log.matches(it).count()))
}

fn expect_calm(lab: &mut Lab, before: [usize; 2], most: [usize; 2]) -> Result<()> {
    let now = activity(lab)?;
    let [moves, replies] = [0, 1].map(|index| now[index] - before[index]);
    ensure!(before[0] > 0 && before[1] > 0, "the log has changed its wording");
    ensure!(moves <= most[0] && replies <= most[1], "{moves} moves and {replies} replies");
    Ok(())
}

/// A plain queue, in which control frames wait their turn.
const BOTTLENECK: &str = "tc qdisc add dev $IF root tbf rate 1mbit burst 3000 latency 200ms";

fn saturation_moves_no_route(lab: &mut Lab) -> Result<()> {
    form_ring(lab)?;
    lab.script(1, BOTTLENECK)?;
    // A namespace inherits the host's congestion control. BBR does not slow down for loss, and can
    // lose half of what it sends here, which is the case that comes second.
    lab.script(0, "sysctl -qw net.ipv4.tcp_congestion_control=reno")?;
    let before = activity(lab)?;
    lab.transfer(0, 2, V4, 1_000_000)?;
    // One reply may be the check of the spare.
    expect_calm(lab, before, [0, 1])?;

    // Twice what either way can carry loses half, as a bad relay would. That is worth one try.
    lab.script(3, BOTTLENECK)?;
    let (before, far) = (activity(lab)?, lab.address(2, V4));
    lab.ours(0, "hwtests", &format!("traffic blast {far} 2 10 1000")).run()?;
    expect_calm(lab, before, [1, 12])
}

fn delay_spikes_move_no_route(lab: &mut Lab) -> Result<()> {
    form_ring(lab)?;
    lab.script(1, &BOTTLENECK.replace("200ms", "400ms"))?;
    lab.ping(1, 2, V4)?;
    let (pings, before) = (lab.pings(0, 2, V4)?, activity(lab)?);
    lab.ours(1, "hwtests", &format!("traffic blast {} 22 1000 8", lab.address(2, V4))).run()?;
    let slowest = pings.answers()?.iter().map(|it| it.round_trip).fold(0.0, f64::max);
    ensure!(slowest > 0.18, "the longest delay was only {slowest} s");
    pings.expect_none_lost()?;
    expect_calm(lab, before, [0, 1])
}

fn expect_no_blame(lab: &Lab) -> Result<()> {
    for (node, daemon) in &lab.daemons {
        let log = daemon.stderr()?;
        ensure!(log.contains("neighbour up"), "the log has changed its wording");
        let blames = ["loses packets", "neighbour down"].iter().any(|text| log.contains(text));
        ensure!(!blames, "n{node} blamed a relay or a link");
    }
    Ok(())
}

fn queue_of_seconds_breaks_no_link_and_accuses_nobody(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&SHORT))?;
    lab.script(1, &BOTTLENECK.replace("200ms", "3500ms"))?;
    lab.ping(1, 2, V4)?;
    let pings = lab.pings(0, 2, V4)?;
    // The relay's own bursts fill its queue for 2.5 s each. One socket could not hold that much.
    for _ in 0..2 {
        let blast = format!("traffic blast {} 62 1 1", lab.address(2, V4));
        let senders: Vec<_> = (0..4).map(|_| lab.ours(1, "hwtests", &blast).start()).collect();
        senders.into_iter().try_for_each(|sender| sender?.finish().map(drop))?;
        pings.wait_for_run(100)?;
    }
    let slowest = pings.answers()?.iter().map(|it| it.round_trip).fold(0.0, f64::max);
    ensure!(slowest > 1.5, "the longest delay was only {slowest} s");
    pings.expect_none_lost()?;
    expect_no_blame(lab)
}

fn own_full_queue_accuses_nobody_and_doctor_names_the_congestion(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &[chain(&SHORT), chain(&LONG)].concat())?;
    lab.edit_config(0, |text| text + "broadcast_rate = 1\n")?;
    lab.start_all()?;
    lab.wait_for_mesh()?;
    lab.ping(0, 2, V4)?;
    let interface =
        |lab: &Lab| Ok::<_, anyhow::Error>(lab.ask(0, "status")?["interfaces"][0].take());
    let airtime = interface(lab)?["control_airtime"].take();
    let is_share = |key: &str| airtime[key].as_f64().is_some_and(|it| 0.0 < it && it < 0.2);
    ensure!(is_share("sent") && is_share("heard"), "{airtime}");
    ensure!(lab.srpctl(0, "status").run()?.contains("control sent "), "status shows no airtime");

    // Three times what the queue can carry.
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
