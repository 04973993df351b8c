//! Checks subnets behind members, and gateways. A *grant* is the authority's signed permission for
//! a member to route a subnet or act as a gateway. The *outside* is a node without srp that stands
//! for the Internet.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde_json::json;

use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::{FAMILIES, Family, Lab, chain};

super::scenarios! {
    subnets_and_members_reach_each_other: LOCAL, 5;
    claimed_prefix_gets_no_traffic_until_it_is_granted: NAMESPACES, 5;
    attached_network_beats_a_grant_and_the_longest_grant_wins: NAMESPACES, 6;
    gateway_does_nat_and_is_left_when_it_fails: NAMESPACES, 5;
    gateway_with_a_subnet_opens_only_what_was_granted: NAMESPACES, 5;
    forwarding_that_the_host_turns_on_later_is_kept: NAMESPACES, 4;
    gateway_without_nat_routes_both_ways: LOCAL, 3;
    gateway_serves_only_those_who_choose_it_and_own_uplink_wins: NAMESPACES, 5;
}

/// The IPv4 and IPv6 addresses of host number `host` on the test LAN number `net`.
pub(super) fn at(net: usize, host: usize) -> [String; 2] {
    [format!("192.168.{net}.{host}"), format!("2001:db8:{net}::{host}")]
}

/// The `srpctl` options that grant both prefixes of LAN `net`.
pub(super) fn subnets(net: usize) -> String {
    format!("--subnet 192.168.{net}.0/24 --subnet 2001:db8:{net}::/64")
}

/// Connects `a` and `b` by a veth pair, as hosts 1 and 2 of LAN `net`.
fn wire(lab: &Lab, a: usize, b: usize, net: usize) -> Result<()> {
    let ends = [1, 2].map(|host| at(net, host)).map(|[v4, v6]| format!("{v4}/24 {v6}/64"));
    lab.cable(a, b, &format!("net{net}"), [&ends[0], &ends[1]])
}

/// Adds or deletes, according to `verb`, a node's default routes through these next hops.
fn set_default(lab: &Lab, node: usize, verb: &str, [v4, v6]: [String; 2]) -> Result<()> {
    lab.script(
        node,
        &format!("ip route {verb} default via {v4}; ip -6 route {verb} default via {v6}"),
    )
}

/// Puts `host`, which does not run srp, on LAN `net` with `member` as its default router.
pub(super) fn put_behind(lab: &Lab, member: usize, host: usize, net: usize) -> Result<()> {
    wire(lab, member, host, net)?;
    set_default(lab, host, "add", at(net, 1))
}

/// Enrols one member for each entry of `options`, with those `srpctl enroll` options. Prepends each
/// line of `settings` to its node's configuration, starts the daemons, and waits for the mesh.
pub(super) fn form(
    lab: &mut Lab,
    links: &[(usize, usize)],
    options: &[&str],
    settings: &[(usize, &str)],
) -> Result<()> {
    lab.init("authority", "")?;
    options
        .iter()
        .enumerate()
        .try_for_each(|(node, grant)| lab.enroll_with(node, "authority", grant))?;
    settings
        .iter()
        .try_for_each(|(node, line)| lab.edit_config(*node, |text| format!("{line}\n{text}")))?;
    lab.connect(links)?;
    lab.start_all()?;
    lab.wait_for_mesh()
}

/// Sends one ping to `address`, and fails unless it is answered within 1 s.
pub(super) fn reaches(lab: &Lab, from: usize, address: &str) -> Result<()> {
    lab.on(from, &format!("ping -n -c 1 -W 1 {address}")).run().map(drop)
}

/// For each of `addresses`, which belong to node `to`, waits until it answers pings and then
/// completes a TCP transfer. Returns the source addresses that the receiver saw, which reveal any
/// NAT and which gateway applied it.
pub(super) fn talk(
    lab: &Lab,
    from: usize,
    to: usize,
    addresses: &[String; 2],
) -> Result<Vec<String>> {
    let transfer = |address: &String| {
        eventually("there is a way", || reaches(lab, from, address))?;
        lab.transfer_to(from, to, address, 300_000)
    };
    addresses.iter().map(transfer).collect()
}

/// The member's own IPv4 and IPv6 mesh addresses.
fn own(lab: &Lab, node: usize) -> [String; 2] {
    FAMILIES.map(|family: Family| lab.address(node, family).to_owned())
}

/// Hosts on granted subnets must reach each other and members across a relay, without NAT. When a
/// member with a subnet stops, it must restore its host's network state.
fn subnets_and_members_reach_each_other(lab: &mut Lab) -> Result<()> {
    put_behind(lab, 0, 3, 1)?;
    put_behind(lab, 2, 4, 2)?;
    lab.wait_for_addresses(0)?;
    let before = lab.network_state(0)?;
    form(lab, &chain(&[0, 1, 2]), &[&subnets(1), "", &subnets(2)], &[])?;
    ensure!(talk(lab, 3, 4, &at(2, 2))? == at(1, 2), "the subnet's addresses were changed");
    ensure!(talk(lab, 1, 4, &at(2, 2))? == own(lab, 1), "the member's addresses were changed");
    talk(lab, 4, 0, &own(lab, 0))?;
    at(2, 1).iter().try_for_each(|address| reaches(lab, 1, address))?;
    lab.expect_kernel_path(&[0, 1, 2])?;
    let route = lab.ask(0, &format!("route {}", at(2, 2)[1]))?;
    ensure!(
        route["path"] == json!(["n0", "n1", "n2"]) && route["prefix"] == "2001:db8:2::/64",
        "{route}"
    );
    lab.stop(0)?;
    lab.expect_network_state(0, &before)
}

/// A member must not attract a prefix's traffic by attaching a LAN with those addresses, by proxy
/// ARP, or by a grant from an authority of its own. The traffic moves to it only after the real
/// authority has withdrawn the prefix from its holder and granted it anew.
fn claimed_prefix_gets_no_traffic_until_it_is_granted(lab: &mut Lab) -> Result<()> {
    // n1 is closer to n0 than n2 is, and its LAN has the same addresses as the one granted to n2.
    put_behind(lab, 2, 3, 2)?;
    put_behind(lab, 1, 4, 2)?;
    form(lab, &chain(&[0, 1, 2]), &["", "", &subnets(2)], &[])?;
    lab.init("own", "")?;
    for name in ["n0", "n1"] {
        lab.with_authority("own", &format!("enroll {name}"))
            .arg("--out")
            .arg(lab.path(&format!("{name}.own")))
            .run()?;
    }
    let claim = lab.update("own", &format!("grant n1 {}", subnets(2)))?;
    lab.srpctl(1, "publish").arg(claim).fails(78, "not signed by the authority")?;
    lab.script(1, "sysctl -qw net.ipv4.conf.all.proxy_arp=1 net.ipv4.conf.net2.forwarding=1")?;
    talk(lab, 0, 3, &at(2, 2))?;
    let got_no_pings = |node| {
        Ok::<_, anyhow::Error>(
            lab.kernel_counter(node, "IcmpInEchos")? + lab.kernel_counter(node, "Icmp6InEchos")?
                == 0,
        )
    };
    ensure!(got_no_pings(4)? && !got_no_pings(3)?, "the claimant's host got the packets");

    lab.with_authority("authority", &format!("grant n1 {}", subnets(2)))
        .arg("--out")
        .arg(lab.path("twice.update"))
        .fails(1, "already granted to n2")?;
    lab.srpctl(0, "publish").arg(lab.update("authority", "grant n2")?).run()?;
    eventually("the grant is gone", || {
        lab.on(0, "ping -c 1 -W 1 192.168.2.2").fails(2, "unreachable")
    })?;
    lab.srpctl(0, "publish")
        .arg(lab.update("authority", &format!("grant n1 {}", subnets(2)))?)
        .run()?;
    talk(lab, 0, 4, &at(2, 2))?;
    eventually("n2 has heard", || {
        let members = lab.ask(2, "members")?;
        ensure!(members[1]["subnets"][0] == "192.168.2.0/24", "{members}");
        Ok(())
    })
}

/// Checks route precedence. Among overlapping grants the longest prefix wins, and a LAN that is
/// directly attached to the source wins over any grant.
fn attached_network_beats_a_grant_and_the_longest_grant_wins(lab: &mut Lab) -> Result<()> {
    put_behind(lab, 1, 3, 1)?;
    put_behind(lab, 2, 4, 2)?;
    let wide = "--subnet 192.168.0.0/16 --subnet 2001:db8::/32";
    form(lab, &chain(&[0, 1, 2]), &["", wide, &subnets(2)], &[])?;
    for (net, owner, host) in [(1, "n1", 3), (2, "n2", 4)] {
        talk(lab, 0, host, &at(net, 2))?;
        ensure!(
            lab.ask(0, &format!("route 192.168.{net}.2"))?["destination"] == owner,
            "not {owner}"
        );
    }
    // Attach n0 to a LAN of its own: first one inside n1's wide grant, and then one with exactly
    // the prefix granted to n2.
    for net in [1, 2] {
        put_behind(lab, 0, 5, net)?;
        eventually("it yields", || {
            lab.srpctl(0, &format!("route 192.168.{net}.2")).fails(1, "this host has")
        })?;
        ensure!(talk(lab, 0, 5, &at(net, 2))? == at(net, 1), "it came through the mesh");
        lab.script(0, &format!("ip link delete net{net}"))?;
    }
    // Granted subnets must stay reachable when a VPN covers all of IPv4 with two /1 routes, and
    // when another program deletes srp's tunnel device.
    lab.script(0, "ip route add 0.0.0.0/1 dev $IF; ip route add 128.0.0.0/1 dev $IF")?;
    lab.script(0, "ip link delete srp1")?;
    talk(lab, 0, 4, &at(2, 2)).map(drop)
}

/// The addresses of the outside node that can be reached only by a default route.
pub(crate) fn far() -> [String; 2] {
    ["203.0.113.7".into(), "2001:db8:ffff::7".into()]
}

/// Connects `member` to the `outside` node by LAN `net`, and points the member's default routes at
/// it.
pub(super) fn give_uplink(lab: &Lab, member: usize, outside: usize, net: usize) -> Result<()> {
    wire(lab, member, outside, net)?;
    let [v4, v6] = far();
    lab.script(
        outside,
        &format!(
            "ip link set lo up; ip address replace {v4} dev lo; ip address replace {v6} dev lo"
        ),
    )?;
    set_default(lab, member, "add", at(net, 2))
}

/// The configuration line with which a member opts in to using gateways.
pub(super) const CHOOSES: &str = "use_gateway = true";

/// Waits until node 0's traffic reaches the outside with these source addresses.
pub(super) fn leaves_as(lab: &Lab, outside: usize, addresses: [String; 2]) -> Result<()> {
    eventually("it leaves that way", || {
        let seen = talk(lab, 0, outside, &far())?;
        ensure!(seen == addresses, "it came from {seen:?}");
        Ok(())
    })
}

/// Forms a mesh in which n0 has gateway n1 one hop away and gateway n3 two hops away, and node 4 is
/// the outside. Waits until n0 uses n1. Returns n1's network state from before its daemon started.
pub(crate) fn form_two_gateways(lab: &mut Lab) -> Result<BTreeMap<String, String>> {
    give_uplink(lab, 1, 4, 1)?;
    give_uplink(lab, 3, 4, 3)?;
    lab.wait_for_addresses(1)?;
    let before = lab.network_state(1)?;
    form(lab, &[(0, 1), (0, 2), (2, 3)], &["", "--gateway", "", "--gateway"], &[])?;
    lab.edit_config(0, |text| format!("{CHOOSES}\n{text}"))?;
    lab.ask(0, "reload")?;
    leaves_as(lab, 4, at(1, 1)).map(|()| before)
}

/// A gateway must apply NAT and admit nothing unsolicited from the outside. A member must fail over
/// when its gateway loses its uplink or becomes unreachable, but must not leave a working gateway
/// when a closer one returns.
fn gateway_does_nat_and_is_left_when_it_fails(lab: &mut Lab) -> Result<()> {
    let before = form_two_gateways(lab)?;
    ensure!(lab.ask(0, "route 203.0.113.7")?["destination"] == "n1", "srpctl differs");

    // The outside must not get in, either by routing through the gateway or by sending to its
    // tunnel port. A member then sends the same tunnel packet, to show that the packet itself is
    // valid.
    lab.script(4, "ip route add 10.77.0.0/16 via 192.168.1.1")?;
    let echoes_before = lab.kernel_counter(0, "IcmpInEchos")?;
    ensure!(reaches(lab, 4, lab.address(0, V4)).is_err(), "the outside reaches a member");
    lab.ours(4, "hwtests", "traffic tunnel 192.168.1.1 10.77.0.1 192.168.1.1").run()?;
    reaches(lab, 4, "192.168.1.1")?;
    ensure!(lab.kernel_counter(1, "IcmpInEchos")? == 1, "the tunnel took the outside's packet");
    lab.let_programs_use_the_tunnel(0)?;
    lab.ours(0, "hwtests", "traffic tunnel 10.77.0.2 10.77.0.1 192.168.1.1").run()?;
    eventually("a member's is taken", || {
        ensure!(lab.kernel_counter(1, "IcmpInEchos")? == 2, "not yet");
        Ok(())
    })?;
    // The outside's ping would also go unanswered if it got in and only the answer were lost.
    ensure!(lab.kernel_counter(0, "IcmpInEchos")? == echoes_before, "the outside's ping got in");

    let _traffic = far().map(|it| lab.on(0, &format!("ping -n -i 0.1 -c 3000 {it}")).start());
    set_default(lab, 1, "delete", at(1, 2))?;
    leaves_as(lab, 4, at(3, 1))?;
    set_default(lab, 1, "add", at(1, 2))?;
    lab.ask(0, "route n1 --fresh")?;
    ensure!(talk(lab, 0, 4, &far())? == at(3, 1), "it left a gateway that works");
    lab.cut((2, 3))?;
    leaves_as(lab, 4, at(1, 1))?;
    ensure!(lab.ask(0, "status")?["gateway6"] == "n1", "status differs");
    lab.stop(1)?;
    lab.expect_network_state(1, &before)
}

/// A member that is a gateway and also has a subnet must forward to that subnet and its uplink
/// only. It must not expose its other LAN, or accept packets with spoofed sources.
fn gateway_with_a_subnet_opens_only_what_was_granted(lab: &mut Lab) -> Result<()> {
    put_behind(lab, 1, 3, 2)?;
    put_behind(lab, 1, 4, 4)?;
    // Node 4's LAN is not granted. Neither a route through it that covers the granted subnet nor an
    // IPv6 default route through it may open it to IPv4 traffic from the mesh.
    lab.script(1, "ip route add 192.168.0.0/16 via 192.168.4.2")?;
    lab.script(1, "ip -6 route add default via 2001:db8:4::2 metric 2000")?;
    let grants = format!("--gateway {}", subnets(2));
    form(lab, &[(0, 1)], &["", &grants], &[(0, CHOOSES)])?;
    talk(lab, 0, 3, &at(2, 2))?;
    // Add the uplink after the subnet is in use, and then remove and restore it twice. The subnet
    // must stay reachable while there is no uplink.
    give_uplink(lab, 1, 2, 1)?;
    for _ in 0..2 {
        leaves_as(lab, 2, at(1, 1))?;
        set_default(lab, 1, "delete", at(1, 2))?;
        eventually("it is left", || {
            // A member hears of its gateway's uplink only while it sends.
            let _ = lab.on(0, "ping -n -c 3 -i 0.1 -W 0.1 203.0.113.7").run();
            lab.srpctl(0, "route 203.0.113.7").fails(1, "no gateway")
        })?;
        talk(lab, 0, 3, &at(2, 2))?;
        set_default(lab, 1, "add", at(1, 2))?;
    }
    leaves_as(lab, 2, at(1, 1))?;

    let echoes = |node| lab.kernel_counter(node, "IcmpInEchos");
    ensure!(reaches(lab, 0, "192.168.4.2").is_err() && echoes(4)? == 0, "another LAN is open");
    ensure!(!lab.on(1, "ip -4 rule").run()?.contains("net4"), "it is taken for the subnet's");
    // The outside spoofs a source address from the granted subnet.
    lab.script(2, "ip address add 192.168.2.9 dev lo; ip route add 10.77.0.1 via 192.168.1.1")?;
    lab.on(2, "ping -c 1 -W 1 -I 192.168.2.9 10.77.0.1").fails(1, "")?;
    ensure!(echoes(0)? == 0, "the outside reaches a member");
    // Send a tunnel packet over the mesh link, but between addresses that are not members'. The
    // gateway must not decapsulate it, so its echo count rises only for the plain ping that
    // follows.
    lab.script(0, "ip address add 192.0.2.1/24 dev $IF")?;
    lab.script(1, "ip address add 192.0.2.2/24 dev $IF")?;
    reaches(lab, 0, "192.0.2.2")?;
    let before = echoes(1)?;
    lab.ours(0, "hwtests", "traffic tunnel 192.0.2.2 192.168.1.2 192.168.1.1").run()?;
    reaches(lab, 0, "192.0.2.2")?;
    ensure!(echoes(1)? == before + 1, "the tunnel took it");

    // The host's own prohibit route must take precedence over the route to the gateway.
    lab.script(0, "ip route add prohibit 203.0.113.0/24")?;
    eventually("it holds", || lab.on(0, "ip route get 203.0.113.7").fails(2, "denied"))?;
    lab.crash(1);
    eventually("the tunnel goes too", || lab.on(1, "ip link show srp1").fails(1, "not exist"))
}

/// The administrator changes `ip_forward` while a gateway runs. The host must follow each change,
/// the gateway must keep working, and srpd must not turn forwarding off again when it exits.
fn forwarding_that_the_host_turns_on_later_is_kept(lab: &mut Lab) -> Result<()> {
    give_uplink(lab, 1, 2, 1)?;
    set_default(lab, 2, "add", at(1, 1))?;
    put_behind(lab, 1, 3, 3)?;
    form(lab, &[(0, 1)], &["", "--gateway"], &[(0, CHOOSES)])?;
    leaves_as(lab, 2, at(1, 1))?;
    for value in [1, 0, 1] {
        lab.script(1, &format!("sysctl -qw net.ipv4.ip_forward={value}"))?;
        eventually("the host's choice holds", || {
            let forwards = lab.on(1, "ip route get 192.168.3.2 from 192.168.1.2 iif net1").run();
            ensure!(forwards.is_ok() == (value == 1), "{forwards:?}");
            Ok(())
        })?;
        leaves_as(lab, 2, at(1, 1))?;
    }
    lab.stop(1)?;
    reaches(lab, 3, "192.168.1.2")?;

    // Forwarding must also be kept if it is turned on between a crash and the next start.
    lab.script(1, "sysctl -qw net.ipv4.ip_forward=0")?;
    lab.start(&[1])?;
    leaves_as(lab, 2, at(1, 1))?;
    lab.crash(1);
    lab.script(1, "sysctl -qw net.ipv4.ip_forward=1")?;
    lab.start(&[1])?;
    lab.stop(1)?;
    reaches(lab, 3, "192.168.1.2")
}

/// With `nat = false`, the outside must see a member's own addresses and be able to reach it. A
/// reload must turn NAT back on.
fn gateway_without_nat_routes_both_ways(lab: &mut Lab) -> Result<()> {
    give_uplink(lab, 1, 2, 1)?;
    set_default(lab, 2, "add", at(1, 1))?;
    form(lab, &[(0, 1)], &["", "--gateway"], &[(0, CHOOSES), (1, "nat = false")])?;
    leaves_as(lab, 2, own(lab, 0))?;
    eventually("the outside reaches the member", || {
        lab.on(2, "ping -c 1 -W 1 -I 203.0.113.7 10.77.0.1").run()
    })?;
    lab.edit_config(1, |text| text.replace("nat = false", ""))?;
    lab.ask(1, "reload")?;
    leaves_as(lab, 2, at(1, 1))
}

/// Only a member that sets `use_gateway`, and the subnet behind it, may use a gateway. A member's
/// own uplink takes precedence unless it sets `prefer_gateway`.
fn gateway_serves_only_those_who_choose_it_and_own_uplink_wins(lab: &mut Lab) -> Result<()> {
    give_uplink(lab, 1, 3, 1)?;
    put_behind(lab, 0, 4, 4)?;
    form(lab, &[(0, 1), (0, 2), (1, 2)], &[&subnets(4), "--gateway", ""], &[(0, CHOOSES)])?;
    leaves_as(lab, 3, at(1, 1))?;
    ensure!(talk(lab, 4, 3, &far())? == at(1, 1), "the subnet does not share the gateway");
    lab.on(2, "ping -c 1 203.0.113.7").fails(2, "unreachable")?;
    lab.srpctl(2, "route 203.0.113.7").fails(1, "no gateway is in use")?;
    // Traffic for a member, a granted subnet or an unassigned mesh address must not enter the
    // gateway's tunnel.
    let tunnelled =
        || Ok::<_, anyhow::Error>(lab.link(1, "srp1")?["stats64"]["rx"]["packets"].take());
    eventually("members' packets pass the gateway by", || {
        let before = tunnelled()?;
        talk(lab, 0, 2, &own(lab, 2))?;
        talk(lab, 2, 4, &at(4, 2))?;
        ensure!(reaches(lab, 0, "10.77.9.9").is_err() && tunnelled()? == before, "it got some");
        Ok(())
    })?;

    give_uplink(lab, 0, 3, 5)?;
    leaves_as(lab, 3, at(5, 1))?;
    lab.edit_config(0, |text| format!("prefer_gateway = true\n{text}"))?;
    lab.ask(0, "reload")?;
    leaves_as(lab, 3, at(1, 1))?;
    ensure!(talk(lab, 0, 3, &at(5, 2))? == at(5, 1), "its own network is out of reach");
    lab.ping(0, 2, V6)
}
