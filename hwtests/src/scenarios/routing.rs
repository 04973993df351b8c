//! Checks route discovery, forwarding, renewal and expiry.

use anyhow::{Result, ensure};

use super::map::wait_for_maps;
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{FAMILIES, Lab, chain};
use crate::testbed::Backend;

super::scenarios! {
    routes_in_use_are_renewed_and_idle_ones_expire: NAMESPACES, 4;
    sources_at_one_relay_come_and_go_apart: NAMESPACES, 5;
    first_ping_over_four_hops: ANY, 5;
    first_ping_over_one_hop: ANY, 2;
    tcp_arrives_intact_and_never_enters_a_daemon: ANY, 5;
    both_ends_start_at_once: ANY, 5;
    relay_talks_to_the_same_destination: ANY, 4;
    cut_link_leads_to_a_new_route: ANY, 6;
    held_packets_arrive_in_order: NAMESPACES, 4;
    unreachable_and_unknown_get_icmp_errors: NAMESPACES, 3;
    ping_crosses_a_relay: ANY, 3;
}

/// The very first ping, sent as soon as the daemons have started, must be answered over four hops.
/// The kernels must have the path in both directions, and it must carry full-sized packets.
fn first_ping_over_four_hops(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &chain(&[0, 1, 2, 3, 4]))?;
    lab.start_all()?;
    lab.ping(0, 4, V4)?;
    lab.ping(0, 4, V6)?;
    let route = lab.expect_path(&[0, 1, 2, 3, 4])?;
    ensure!(
        route["address"] == lab.address(4, V4) && route["address6"] == lab.address(4, V6),
        "{route}"
    );
    lab.expect_kernel_path(&[4, 3, 2, 1, 0])?;
    let printed = lab.srpctl(0, "route n4").run()?;
    ensure!(printed.contains("n0 -> n1 -> n2 -> n3 -> n4"), "{printed}");
    ensure!(lab.list(0, "neighbors", "name")? == ["n1"], "n0 hears more than n1");
    // These payloads make 1500-byte packets, sent with fragmentation forbidden, to show that srp
    // takes nothing from the MTU.
    for (family, payload) in [(V4, 1472), (V6, 1452)] {
        lab.start_ping(0, 4, family, &format!("-c 1 -W 30 -M do -s {payload}"))?.finish()?;
    }
    Ok(())
}

/// The very first ping to a neighbour, a full-sized one, must be answered. The network uses hop
/// count, so the route must report no link metric.
fn first_ping_over_one_hop(lab: &mut Lab) -> Result<()> {
    lab.prepare("--metric hops", &[(0, 1)])?;
    lab.start_all()?;
    lab.start_ping(0, 1, V6, "-c 1 -W 30 -M do -s 1452")?.finish()?;
    lab.ping(1, 0, V4)?;
    let route = lab.expect_path(&[0, 1])?;
    ensure!(route["metric"].is_null(), "basic SRP has no metric: {route}");
    lab.ping(0, 0, V4)
}

/// Once a route exists, the kernels alone must forward its data: no packet may pass through a
/// daemon. Relays must send no ICMP redirects, although they forward on the arrival interface.
fn tcp_arrives_intact_and_never_enters_a_daemon(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2, 3, 4]))?;
    // Compare counters before and after, because on a real machine they do not start at zero.
    let redirects = [(1, "IcmpOutRedirects"), (0, "Icmp6InRedirects"), (4, "Icmp6InRedirects")];
    let redirects = || {
        redirects
            .iter()
            .map(|(node, name)| lab.kernel_counter(*node, name))
            .collect::<Result<Vec<_>>>()
    };
    let redirects_before = redirects()?;
    let counts =
        |lab: &Lab| (0..5).map(|node| lab.packets_through_daemon(node)).collect::<Result<Vec<_>>>();
    // A kernel may have sent a packet of its own into srp0 when that came up.
    let idle = counts(lab)?;
    // The first SYN has no route, so it goes to the source's daemon and starts route discovery.
    lab.transfer(0, 4, V4, 100_000)?;
    let before = counts(lab)?;
    ensure!(
        before[0] > idle[0] && before[1..4] == idle[1..4],
        "packets through each daemon: {idle:?}, then {before:?}"
    );
    lab.transfer(0, 4, V4, 2_000_000)?;
    lab.transfer(4, 0, V6, 2_000_000)?;
    ensure!(
        counts(lab)? == before,
        "data passed through a daemon: {before:?}, then {:?}",
        counts(lab)?
    );
    ensure!(redirects()? == redirects_before, "redirects were sent");
    let sockets = lab.on(2, "cat /proc/net/packet").run()?;
    let protocols: Vec<_> =
        sockets.lines().skip(1).filter_map(|line| line.split_whitespace().nth(3)).collect();
    // The daemon's packet socket must be bound to srp's EtherType. One bound to `ETH_P_ALL` (0003)
    // would receive a copy of every data packet.
    ensure!(
        protocols.contains(&"88b5") && !protocols.contains(&"0003"),
        "packet sockets: {sockets}"
    );
    Ok(())
}

/// Two nodes discover routes to each other at the same time, and both first pings must be answered.
fn both_ends_start_at_once(lab: &mut Lab) -> Result<()> {
    // Connect the middle link only just before the pings, so that both ends hold their first packet
    // while that link comes up.
    lab.prepare("", &[(0, 1), (3, 4), (1, 2)])?;
    lab.start_all()?;
    lab.connect(&[(2, 3)])?;
    let pings = [lab.start_ping(0, 4, V4, "-c 1 -W 30")?, lab.start_ping(4, 0, V6, "-c 1 -W 30")?];
    pings.into_iter().try_for_each(|mut ping| ping.finish().map(drop))?;
    lab.expect_path(&[0, 1, 2, 3, 4])?;
    lab.expect_path(&[4, 3, 2, 1, 0]).map(drop)
}

/// Routes belong to a source and destination pair. A relay's own route to a destination must not
/// affect the packets that it forwards to that destination for another source.
fn relay_talks_to_the_same_destination(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2, 3]))?;
    // n0 takes a better path as soon as its map shows one. A new link stays off the map for 5 s if
    // both its ends are on it already. Radios advertise nothing for their first 20 s.
    if lab.backend != Backend::Hwsim {
        wait_for_maps(lab, &["1-2", "2-3", "3-4"])?;
    }
    let mut transit = lab.start_ping(0, 3, V6, "-c 400 -i 0.2")?;
    transit.wait_for_output("bytes from")?;
    // Give the relay a direct link to the destination. Its own packets must take that link, while
    // n0's stay on the path that n0 chose.
    lab.connect(&[(1, 3)])?;
    lab.wait_for_mesh()?;
    for family in FAMILIES {
        lab.ping(1, 3, family)?;
        lab.ping(0, 3, family)?;
    }
    lab.expect_path(&[1, 3])?;
    lab.expect_path(&[0, 1, 2, 3])?;
    ensure!(!transit.has_ended()?, "the stream ended before the checks did");
    Ok(())
}

/// When the last link of a route is cut, traffic in both directions must move to a longer path.
fn cut_link_leads_to_a_new_route(lab: &mut Lab) -> Result<()> {
    lab.form("", &[chain(&[0, 1, 2, 3]), chain(&[1, 4, 5, 3])].concat())?;
    lab.ping(0, 3, V4)?;
    // The first reply may have come by the longer path.
    eventually("the shorter path is chosen", || {
        lab.ask(0, "route n3 --fresh")?;
        lab.expect_path(&[0, 1, 2, 3])
    })?;
    lab.cut((2, 3))?;
    eventually("traffic is back", || lab.quick_ping(0, 3, V4))?;
    lab.ping(0, 3, V6)?;
    lab.expect_path(&[0, 1, 4, 5, 3])?;
    lab.expect_kernel_path(&[3, 5, 4, 1, 0])
}

/// Packets that the daemon holds during route discovery must all arrive, in order.
fn held_packets_arrive_in_order(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2, 3]))?;
    // Freeze the destination's daemon, so that discovery cannot finish until all 100 packets have
    // been sent.
    for (to, family) in [(3, V4), (2, V6)] {
        let before = lab.packets_through_daemon(0)?;
        lab.daemon(to)?.signal(nix::sys::signal::Signal::SIGSTOP)?;
        let [mut sender, mut receiver] = lab.datagrams(0, to, family, 100, 0)?;
        sender.finish()?;
        lab.daemon(to)?.signal(nix::sys::signal::Signal::SIGCONT)?;
        receiver.finish()?;
        ensure!(lab.packets_through_daemon(0)? - before == 100, "not every packet was held");
    }
    // This stream continues while forwarding passes from the daemon to the kernel, which must not
    // reorder it.
    lab.datagrams(3, 1, V4, 50, 20_000)?.iter_mut().try_for_each(|end| end.finish().map(drop))
}

/// Packets for a member that is down, or for an unassigned mesh address, must get an ICMP
/// unreachable error so that applications do not hang. `srpctl route` must say why it has no route.
fn unreachable_and_unknown_get_icmp_errors(lab: &mut Lab) -> Result<()> {
    lab.form("--prefix fd00:5::/64", &chain(&[0, 1, 2]))?;
    lab.stop(2)?;
    for address in [lab.address(2, V4), lab.address(2, V6), "10.77.9.9", "fd00:5::1:0:0:1"] {
        lab.ping_is_refused(0, address)?;
    }
    lab.ours(0, "hwtests", &format!("traffic tcp-send {} 1", lab.address(2, V4)))
        .fails(1, "No route to host")?;
    lab.srpctl(0, "route n2").fails(1, "no route to n2")?;
    lab.srpctl(0, "route nobody").fails(1, "nobody is not a known member")?;
    lab.srpctl(0, "route 192.0.2.1").fails(1, "the mesh uses 10.77.0.0/16")
}

/// A route in use must be renewed before it expires, so that no packet falls back to the daemon. An
/// idle route must disappear from every node, along with the relays' policy rules.
fn routes_in_use_are_renewed_and_idle_ones_expire(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2, 3]))?;
    lab.ping(0, 3, V4)?;
    let before = lab.packets_through_daemon(0)?;
    // Send in one direction for 26 s, which is longer than a route's 20 s lifetime. The reverse
    // route is idle meanwhile.
    lab.datagrams(0, 3, V6, 1300, 20_000)?.iter_mut().try_for_each(|end| end.finish().map(drop))?;
    ensure!(lab.packets_through_daemon(0)? == before, "the route lapsed");
    ensure!(lab.member_routes(3)?.is_empty(), "the unused way back has not expired");
    eventually("idle routes and their rules are gone", || {
        for node in 0..4 {
            let left = [lab.member_routes(node)?, lab.transit_rules(node)?].concat();
            ensure!(left.is_empty(), "n{node} has {left:?}");
        }
        Ok(())
    })?;
    lab.ping(0, 3, V6)
}

/// A relay groups its policy rules by blocks of 16 source addresses. Expiring one source's rules
/// must not disturb another's traffic. Nodes 0 and 1 share a block, node 2 has a block to itself,
/// and only node 1 keeps sending.
fn sources_at_one_relay_come_and_go_apart(lab: &mut Lab) -> Result<()> {
    lab.init("authority", "")?;
    for (node, host) in ["0.16", "0.31", "9.200", "0.1", "0.32"].iter().enumerate() {
        lab.enroll_with(node, "authority", &format!("--address 10.77.{host}"))?;
    }
    lab.connect(&[(0, 3), (1, 3), (2, 3), (3, 4)])?;
    lab.start_all()?;
    lab.wait_for_mesh()?;
    for source in 0..3 {
        lab.ping(source, 4, V4)?;
        lab.expect_kernel_path(&[source, 3, 4])?;
    }
    let flows = [lab.pings(1, 4, V4)?, lab.pings(1, 4, V6)?];

    // A packet from an active block that matches no mesh route must be unreachable. It must not
    // fall through to later rules and the host's own routes.
    let last = "priority 4000000000 lookup main";
    lab.script(3, &format!("ip route add default dev $IF; ip rule add {last}"))?;
    for (from, to) in [("10.77.0.17", "10.77.0.32"), ("10.77.0.31", "192.0.2.1")] {
        let question = format!("ip route get {to} from {from} iif {}", lab.interface(3));
        lab.on(3, &question).fails(2, "unreachable")?;
    }
    lab.script(3, &format!("ip rule delete {last}"))?;

    eventually("the idle sources' rules are gone", || {
        let rules = lab.transit_rules(3)?;
        // Each end of the remaining pair has three rules in each address family: the jump to its
        // block, its own table lookup, and the block's final unreachable rule.
        ensure!(rules.len() == 12, "{rules:#?}");
        Ok(())
    })?;
    for flow in flows {
        flow.wait_for_run(25)?;
        flow.expect_none_lost()?;
    }
    Ok(())
}

/// A smoke test: the smallest scenario that shows that a set of machines can route.
fn ping_crosses_a_relay(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &chain(&[0, 1, 2]))?;
    lab.start_all()?;
    lab.ping(0, 2, V4)?;
    lab.expect_path(&[0, 1, 2]).map(drop)
}
