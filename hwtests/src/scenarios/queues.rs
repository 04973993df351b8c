//! Checks the daemon when its own interface is slow or its transmit queue is full. Most scenarios
//! concern *held* packets, which the daemon buffers during route discovery and sends once it has a
//! route.

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;

use super::links::{LONG, SHORT};
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{Family, Lab, chain};
use crate::traffic::pings::Pings;

super::scenarios! {
    held_packets_outlast_a_full_socket_buffer: NAMESPACES, 3;
    held_packets_outlast_a_full_queue: NAMESPACES, 3;
    held_packets_give_way_to_a_sender_that_outruns_the_link: NAMESPACES, 3;
    held_packets_follow_their_route_when_it_moves: NAMESPACES, 5;
    control_frames_wait_for_room_in_a_full_queue: ALONE, 2;
}

/// How many packets the daemon is made to hold before its route discovery can finish.
const HELD: u32 = 200;

/// How many control frames and packets node 0 has discarded because its interface would not accept
/// them.
fn given_up(lab: &Lab) -> Result<u64> {
    Ok(lab.ask(0, "status")?["dropped"]["interface_busy"].as_u64().unwrap_or(0))
}

/// How many packets node 0's transmit queue has dropped, according to `srpctl status`.
fn queue_dropped(lab: &Lab) -> Result<u64> {
    lab.ask(0, "status")?["interfaces"][0]["queue_dropped"].as_u64().context("no count")
}

/// Forms a chain of three whose first node sends at 2 Mbit/s, with a transmit queue of `queue`
/// bytes.
fn form_slow_chain(lab: &mut Lab, queue: u32) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2]))?;
    lab.script(0, &format!("tc qdisc add dev $IF root tbf rate 2mbit burst 3000 limit {queue}"))
}

/// Calls `start` to begin traffic from node 0 to node 2. Freezes node 2's daemon meanwhile, so that
/// route discovery cannot finish until node 0's daemon has received `HELD` packets.
fn while_held<T>(lab: &mut Lab, start: impl FnOnce(&Lab) -> Result<T>) -> Result<T> {
    lab.daemon(2)?.signal(Signal::SIGSTOP)?;
    let traffic = start(lab)?;
    eventually("the packets are held", || {
        ensure!(lab.packets_through_daemon(0)? >= HELD.into(), "not all");
        Ok(())
    })?;
    lab.daemon(2)?.signal(Signal::SIGCONT)?;
    Ok(traffic)
}

/// Has a burst of `HELD` large pings held, while further pings follow at ten a second. The whole
/// burst and the next ping must be answered in order, the daemon must discard nothing, and the
/// kernel must then take over forwarding.
fn expect_held_in_order(lab: &mut Lab, family: Family) -> Result<()> {
    let options = format!("-D -s 1400 -l {HELD} -i 0.1 -c 900");
    let pings = Pings(while_held(lab, |lab| lab.start_ping(0, 2, family, &options))?);
    let order = eventually("the burst has been answered", || {
        let order: Vec<_> = pings.answers()?.iter().map(|answer| answer.sequence).collect();
        ensure!(order.iter().any(|sequence| *sequence > HELD + 5), "not yet");
        Ok(order)
    })?;
    let in_order = order.iter().zip(1..).take_while(|(came, due)| **came == *due).count();
    ensure!(in_order > HELD as usize, "after {in_order} pings came {:?}", &order[in_order..]);
    eventually("the kernel has taken over", || lab.expect_kernel_path(&[0, 1, 2]))?;
    ensure!(given_up(lab)? == 0, "{}", lab.ask(0, "status")?);
    Ok(())
}

/// Held packets must survive a full socket send buffer. The queue has room for the whole burst, but
/// a queued frame stays charged to its socket, as it does in a real radio's driver, so the send
/// buffer fills first.
fn held_packets_outlast_a_full_socket_buffer(lab: &mut Lab) -> Result<()> {
    form_slow_chain(lab, 1_000_000)?;
    expect_held_in_order(lab, V4)
}

/// Held packets must survive a transmit queue that has room for only about four of them.
fn held_packets_outlast_a_full_queue(lab: &mut Lab) -> Result<()> {
    form_slow_chain(lab, 6000)?;
    expect_held_in_order(lab, V6)
}

/// When a sender is faster than the link, the held packets never drain. The daemon must install the
/// kernel route anyway, before the sender finishes, and not carry the whole stream itself.
fn held_packets_give_way_to_a_sender_that_outruns_the_link(lab: &mut Lab) -> Result<()> {
    form_slow_chain(lab, 30_000)?;
    let blast = format!("traffic blast {} 50 100 600", lab.address(2, V4));
    let mut sender = while_held(lab, |lab| lab.ours(0, "hwtests", &blast).start())?;
    eventually("the kernel has taken over", || lab.expect_kernel_path(&[0, 1, 2]))?;
    ensure!(!sender.has_ended()?, "the daemon carried the whole stream");
    Ok(())
}

/// The relay is stopped while held packets are still draining over a slow link. The end of the
/// burst must be delivered by the other path. By then the destination has sent the tallies of a new
/// route and has nothing more to ask, so the source must notice the break itself.
fn held_packets_follow_their_route_when_it_moves(lab: &mut Lab) -> Result<()> {
    lab.form("--metric hops", &[chain(&SHORT), chain(&LONG)].concat())?;
    lab.script(0, "tc qdisc add dev $IF root tbf rate 640kbit burst 3000 limit 6000")?;
    let options = format!("-D -s 1400 -l {HELD} -i 0.1 -c 900");
    let pings = Pings(while_held(lab, |lab| lab.start_ping(0, 2, V4, &options))?);
    let has_answer = |least: u32, most: u32| {
        let answers = pings.answers()?;
        ensure!(answers.iter().any(|answer| (least..=most).contains(&answer.sequence)), "not yet");
        Ok(())
    };
    eventually("a fifth of the burst has left", || has_answer(HELD / 5, HELD))?;
    lab.stop(1)?;
    eventually("the end of the burst is answered", || has_answer(HELD - 10, HELD))?;
    eventually("the kernel has the other route", || lab.expect_kernel_path(&LONG))
}

/// While data overloads the transmit queue, control frames must be retried and not discarded. The
/// drop count in `status` must match the data packets that were really lost.
fn control_frames_wait_for_room_in_a_full_queue(lab: &mut Lab) -> Result<()> {
    lab.form("--metric hops", &[(0, 1)])?;
    // A pfifo limits packets and not bytes, so a short control frame is refused whenever a long
    // data packet would be.
    lab.script(
        0,
        "tc qdisc add dev $IF root handle 1: tbf rate 1mbit burst 3000 limit 3000; \
         tc qdisc add dev $IF parent 1:1 pfifo limit 5",
    )?;
    lab.ping(0, 1, V4)?;
    ensure!(given_up(lab)? == 0, "it gave up on an idle link");
    // Offer 2000 packets at twice the link's rate.
    lab.ours(0, "hwtests", &format!("traffic blast {} 1 5 2000", lab.address(1, V4))).run()?;
    // Allow a few discards, because frames can expire while a busy host delays the daemon.
    ensure!(given_up(lab)? <= 5, "it gave up on {} control frames", given_up(lab)?);

    // The qdisc's drop counter includes each refusal of a control frame. Those frames are retried,
    // so `status` must leave them out.
    let dropped = queue_dropped(lab)?;
    let queues = lab.on(0, &format!("tc -s -j qdisc show dev {} root", lab.interface(0))).json()?;
    let refusals = queues[0]["drops"].as_u64().context("no count")?;
    let arrived = lab.kernel_counter(1, "UdpNoPorts")?;
    let lost = 2000u64.saturating_sub(arrived);
    let fits = dropped.abs_diff(lost) <= 10 && dropped < refusals;
    ensure!(fits, "{lost} were lost, the queue refused {refusals}, and status says {dropped}");
    Ok(())
}
