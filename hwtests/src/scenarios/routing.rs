//! Packets get where they are going.

use anyhow::{Result, ensure};

use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{FAMILIES, Lab, chain};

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
    // 1500 bytes with the headers, and no fragmenting allowed.
    for (family, payload) in [(V4, 1472), (V6, 1452)] {
        lab.start_ping(0, 4, family, &format!("-c 1 -W 30 -M do -s {payload}"))?.finish()?;
    }
    Ok(())
}

fn first_ping_over_one_hop(lab: &mut Lab) -> Result<()> {
    lab.prepare("--metric hops", &[(0, 1)])?;
    lab.start_all()?;
    lab.start_ping(0, 1, V6, "-c 1 -W 30 -M do -s 1452")?.finish()?;
    lab.ping(1, 0, V4)?;
    let route = lab.expect_path(&[0, 1])?;
    ensure!(route["metric"].is_null(), "basic SRP has no metric: {route}");
    lab.ping(0, 0, V4)
}

fn tcp_arrives_intact_and_never_enters_a_daemon(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2, 3, 4]))?;
    // A real machine's counters do not start at zero.
    let redirects = [(1, "IcmpOutRedirects"), (0, "Icmp6InRedirects"), (4, "Icmp6InRedirects")];
    let redirects = || {
        redirects
            .iter()
            .map(|(node, name)| lab.kernel_counter(*node, name))
            .collect::<Result<Vec<_>>>()
    };
    let redirected = redirects()?;
    // The first SYN starts the discovery.
    lab.transfer(0, 4, V4, 100_000)?;
    let counts =
        |lab: &Lab| (0..5).map(|node| lab.packets_through_daemon(node)).collect::<Result<Vec<_>>>();
    let before = counts(lab)?;
    ensure!(before[0] > 0 && before[1..4] == [0; 3], "packets through each daemon: {before:?}");
    lab.transfer(0, 4, V4, 2_000_000)?;
    lab.transfer(4, 0, V6, 2_000_000)?;
    ensure!(
        counts(lab)? == before,
        "data passed through a daemon: {before:?}, then {:?}",
        counts(lab)?
    );
    ensure!(redirects()? == redirected, "redirects were sent");
    let sockets = lab.on(2, "cat /proc/net/packet").run()?;
    let protocols: Vec<_> =
        sockets.lines().skip(1).filter_map(|line| line.split_whitespace().nth(3)).collect();
    // One for every protocol would copy all data to its owner.
    ensure!(
        protocols.contains(&"88b5") && !protocols.contains(&"0003"),
        "packet sockets: {sockets}"
    );
    Ok(())
}

fn both_ends_start_at_once(lab: &mut Lab) -> Result<()> {
    // Each end's first packet is held until the last link appears.
    lab.prepare("", &[(0, 1), (3, 4), (1, 2)])?;
    lab.start_all()?;
    lab.connect(&[(2, 3)])?;
    let pings = [lab.start_ping(0, 4, V4, "-c 1 -W 30")?, lab.start_ping(4, 0, V6, "-c 1 -W 30")?];
    pings.into_iter().try_for_each(|mut ping| ping.finish().map(drop))?;
    lab.expect_path(&[0, 1, 2, 3, 4])?;
    lab.expect_path(&[4, 3, 2, 1, 0]).map(drop)
}

fn relay_talks_to_the_same_destination(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2, 3]))?;
    let mut transit = lab.start_ping(0, 3, V6, "-c 400 -i 0.2")?;
    transit.wait_for_output("bytes from")?;
    // The relay finds a shortcut of its own, which the packets it relays must not take.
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

fn cut_link_leads_to_a_new_route(lab: &mut Lab) -> Result<()> {
    lab.form("", &[chain(&[0, 1, 2, 3]), chain(&[1, 4, 5, 3])].concat())?;
    lab.ping(0, 3, V4)?;
    lab.expect_path(&[0, 1, 2, 3])?;
    lab.cut((2, 3))?;
    eventually("traffic is back", || lab.quick_ping(0, 3, V4))?;
    lab.ping(0, 3, V6)?;
    lab.expect_path(&[0, 1, 4, 5, 3])?;
    lab.expect_kernel_path(&[3, 5, 4, 1, 0])
}

fn held_packets_arrive_in_order(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2, 3]))?;
    // The destination is frozen, so the discovery cannot end before every packet is held.
    for (to, family) in [(3, V4), (2, V6)] {
        let before = lab.packets_through_daemon(0)?;
        lab.daemon(to)?.signal(nix::sys::signal::Signal::SIGSTOP)?;
        let [mut sender, mut receiver] = lab.datagrams(0, to, family, 100, 0)?;
        sender.finish()?;
        lab.daemon(to)?.signal(nix::sys::signal::Signal::SIGCONT)?;
        receiver.finish()?;
        ensure!(lab.packets_through_daemon(0)? - before == 100, "not every packet was held");
    }
    // Here the stream runs on through the moment when the kernel takes over.
    lab.datagrams(3, 1, V4, 50, 20_000)?.iter_mut().try_for_each(|end| end.finish().map(drop))
}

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

fn routes_in_use_are_renewed_and_idle_ones_expire(lab: &mut Lab) -> Result<()> {
    lab.form("", &chain(&[0, 1, 2, 3]))?;
    lab.ping(0, 3, V4)?;
    let before = lab.packets_through_daemon(0)?;
    // One way only, and for longer than a route lives.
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

/// Nodes 0 and 1 share a block of the relay's rules, and node 2 has a block to itself.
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

    // What a block has no route for must not reach the host's own routes.
    let last = "priority 4000000000 lookup main";
    lab.script(3, &format!("ip route add default dev $IF; ip rule add {last}"))?;
    for (from, to) in [("10.77.0.17", "10.77.0.32"), ("10.77.0.31", "192.0.2.1")] {
        let question = format!("ip route get {to} from {from} iif {}", lab.interface(3));
        lab.on(3, &question).fails(2, "unreachable")?;
    }
    lab.script(3, &format!("ip rule delete {last}"))?;

    eventually("the idle sources' rules are gone", || {
        let rules = lab.transit_rules(3)?;
        // Three in each family, for each end of the one pair.
        ensure!(rules.len() == 12, "{rules:#?}");
        Ok(())
    })?;
    for flow in flows {
        flow.wait_for_run(25)?;
        flow.expect_none_lost()?;
    }
    Ok(())
}

/// The least that shows a set of machines to work.
fn ping_crosses_a_relay(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &chain(&[0, 1, 2]))?;
    lab.start_all()?;
    lab.ping(0, 2, V4)?;
    lab.expect_path(&[0, 1, 2]).map(drop)
}
