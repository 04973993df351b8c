//! Checks that traffic through a gateway survives a server that ignores ICMP, a restart of the
//! gateway's daemon, and an uplink that leads nowhere. `grants` defines the *outside*.

use std::fs;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::json;

use super::grants::{
    CHOOSES, at, far, form, give_uplink, leaves_as, put_behind, reaches, subnets, talk,
};
use crate::exec::{Run, Running, eventually};
use crate::lab::Lab;

super::scenarios! {
    subnet_downloads_from_a_server_that_ignores_icmp: NAMESPACES, 4;
    downloads_survive_a_restart_of_their_gateway: NAMESPACES, 6;
    dead_uplink_is_left_and_taken_back_without_breaking_a_download: NAMESPACES, 6;
    silence_everywhere_is_reported_and_moves_nothing: NAMESPACES, 6;
    released_member_leaves_a_gateway_whose_own_check_fails: NAMESPACES, 6;
}

const UNIT: &str = include_str!("../../../systemd/srpd.service");
/// The nodes of `two_gateways` that are not members.
pub(super) const OUTSIDE: usize = 4;
pub(super) const HOST: usize = 5;

/// Enrols a mesh in which n0, with `HOST` on its subnet, has gateway n1 one hop away and gateway n3
/// two hops away. Starts no daemon.
pub(super) fn two_gateways(lab: &mut Lab) -> Result<()> {
    give_uplink(lab, 1, OUTSIDE, 1)?;
    give_uplink(lab, 3, OUTSIDE, 3)?;
    put_behind(lab, 0, HOST, 5)?;
    lab.init("authority", "")?;
    for (node, grants) in [&subnets(5), "--gateway", "", "--gateway"].iter().enumerate() {
        lab.enroll_with(node, "authority", grants)?;
    }
    lab.connect(&[(0, 1), (0, 2), (2, 3)])
}

/// Has n0 use a gateway once it knows both, so that it takes the nearer.
pub(super) fn take_first_gateway(lab: &mut Lab) -> Result<()> {
    lab.wait_for_mesh()?;
    lab.ask(0, "route n1")?;
    lab.edit_config(0, |text| format!("{CHOOSES}\n{text}"))?;
    lab.ask(0, "reload")?;
    leaves_as(lab, OUTSIDE, at(1, 1))
}

/// Cuts the outside's `far` addresses off from the uplink LAN `net`. The LAN keeps its carrier, and
/// its router still answers.
pub(crate) fn kill_upstream(lab: &Lab, outside: usize, net: usize) -> Result<()> {
    let [v4, v6] = far();
    let table = format!(
        "table inet upstream {{ chain in {{ type filter hook prerouting priority 0; \
         iifname net{net} ip daddr {v4} drop; iifname net{net} ip6 daddr {v6} drop; }}; }}"
    );
    lab.on(outside, "nft").arg(table).run().map(drop)
}

fn heal_upstream(lab: &Lab) -> Result<()> {
    lab.script(OUTSIDE, "nft delete table inet upstream")
}

/// Counts the packets that come to the outside for any address that it does not have.
fn count_strays(lab: &Lab) -> Result<()> {
    let table = "table inet strays { counter seen { }; chain in { \
        type filter hook prerouting priority -10; fib daddr type unicast counter name seen; }; }";
    lab.on(OUTSIDE, "nft").arg(table).run().map(drop)
}

fn expect_no_strays(lab: &Lab) -> Result<()> {
    let listing = lab.on(OUTSIDE, "nft -j list counter inet strays seen").json()?;
    let packets = &listing["nftables"][1]["counter"]["packets"];
    ensure!(*packets == 0, "{packets} packets left an uplink for other hosts");
    Ok(())
}

pub(super) fn serve(lab: &Lab, node: usize) -> Result<Running> {
    let mut server = lab.ours(node, "hwtests", "download serve --slow-until");
    let server = server.arg(lab.path("hurry")).start()?;
    server.wait_for_output("listening").map(|()| server)
}

pub(super) fn fetch(lab: &Lab, node: usize, address: &str, options: &str) -> Result<Running> {
    lab.ours(node, "hwtests", &format!("download fetch {address} {options}")).start()
}

/// Starts downloads in both families, on n0 and on its subnet, that last until `finish_downloads`.
fn begin_downloads(lab: &Lab) -> Result<Vec<Running>> {
    let mut downloads = Vec::new();
    for node in [0, HOST] {
        for address in far() {
            downloads.push(fetch(lab, node, &address, "--slowly")?);
        }
    }
    downloads.iter().try_for_each(|download| download.wait_for_output("receiving"))?;
    Ok(downloads)
}

pub(super) fn finish_downloads(lab: &Lab, downloads: Vec<Running>) -> Result<()> {
    fs::write(lab.path("hurry"), "")?;
    downloads.into_iter().try_for_each(|mut download| download.finish().map(drop))
}

pub(super) fn keep_pinging(lab: &Lab, address: &str) -> Result<Running> {
    lab.on(0, &format!("ping -n -i 0.1 -c 3000 {address}")).start()
}

/// Waits until n0's daemon names this gateway for both families. Sends nothing.
fn wait_for_choice(lab: &Lab, gateway: &str) -> Result<()> {
    eventually(&format!("n0 has chosen {gateway}"), || {
        let status = lab.ask(0, "status")?;
        ensure!(status["gateway"] == gateway && status["gateway6"] == gateway, "{status}");
        Ok(())
    })
}

/// Neither end of the connection takes any notice of path MTU discovery, and the data flows into
/// the subnet in one transfer and out of it in another.
fn subnet_downloads_from_a_server_that_ignores_icmp(lab: &mut Lab) -> Result<()> {
    let (outside, host) = (2, 3);
    give_uplink(lab, 1, outside, 1)?;
    put_behind(lab, 0, host, 5)?;
    let deaf = "table inet deaf { chain in { type filter hook input priority 0; \
        icmp type destination-unreachable drop; icmpv6 type packet-too-big drop; }; }";
    [outside, host]
        .into_iter()
        .try_for_each(|node| lab.on(node, "nft").arg(deaf).run().map(drop))?;
    form(lab, &[(0, 1)], &[&subnets(5), "--gateway"], &[(0, CHOOSES)])?;
    let _server = serve(lab, outside)?;
    for address in far() {
        eventually("there is a way", || reaches(lab, host, &address))?;
        fetch(lab, host, &address, "")?.finish()?;
    }
    talk(lab, host, outside, &far()).map(drop)
}

/// Starts the node's daemon under a stand-in for systemd, with the store that srpd's unit asks for.
fn start_as_service(lab: &mut Lab, node: usize) -> Result<()> {
    let capacity = UNIT.lines().find_map(|line| line.strip_prefix("FileDescriptorStoreMax="));
    let options = format!("manage --capacity {} --socket", capacity.unwrap_or("0"));
    let (mut manager, srpd) = (lab.ours(node, "hwtests", &options), lab.srpd(node));
    manager.arg(lab.file(node, "notify")).arg("--").arg(srpd.get_program()).args(srpd.get_args());
    lab.daemons.insert(node, manager.start()?);
    lab.daemon(node)?.wait_for_output("started")
}

/// The gateway stays down until n0 has moved to the other one, and the downloads must still end
/// through the first. Meanwhile nothing may leave its uplink for the mesh. The table that systemd
/// keeps must go with `nat = false`, and at a stop.
fn downloads_survive_a_restart_of_their_gateway(lab: &mut Lab) -> Result<()> {
    two_gateways(lab)?;
    lab.script(1, "sysctl -qw net.ipv4.ip_forward=1")?;
    lab.wait_for_addresses(1)?;
    let before = lab.network_state(1)?;
    start_as_service(lab, 1)?;
    lab.start(&[0, 2, 3])?;
    take_first_gateway(lab)?;
    count_strays(lab)?;
    let _server = serve(lab, OUTSIDE)?;
    let downloads = begin_downloads(lab)?;

    let _pings = keep_pinging(lab, &far()[0])?;
    lab.daemon(1)?.signal(Signal::SIGUSR1)?;
    lab.daemon(1)?.wait_for_output("down with")?;
    wait_for_choice(lab, "n3")?;
    leaves_as(lab, OUTSIDE, at(3, 1))?;
    lab.daemon(1)?.signal(Signal::SIGUSR2)?;
    finish_downloads(lab, downloads)?;
    expect_no_strays(lab)?;
    ensure!(lab.ask(1, "status")?["warnings"] == json!([]), "the restarted daemon complains");

    for nat in [false, true] {
        lab.edit_config(1, |text| format!("nat = {nat}\n{}", text.replace("nat = false", "")))?;
        lab.ask(1, "reload")?;
        eventually("the kept table follows `nat`", || {
            let tables = lab.on(1, "nft list tables").run()?;
            ensure!(tables.contains("srp_restart") == nat, "{tables}");
            Ok(())
        })?;
    }
    lab.stop(1)?;
    lab.expect_network_state(1, &before)
}

/// The silent traffic is a ping from n0 in IPv4. In IPv6 it is a connection from the subnet, to a
/// server that ignores pings. The dead uplink's router answers throughout, and a download from one
/// of that router's addresses must go on undisturbed.
fn dead_uplink_is_left_and_taken_back_without_breaking_a_download(lab: &mut Lab) -> Result<()> {
    two_gateways(lab)?;
    lab.wait_for_addresses(0)?;
    let before = lab.network_state(0)?;
    lab.start_all()?;
    take_first_gateway(lab)?;
    count_strays(lab)?;
    let _server = serve(lab, OUTSIDE)?;
    let [v4, v6] = far();
    let (pings, _router) = (keep_pinging(lab, &v4)?, keep_pinging(lab, &at(1, 2)[0])?);
    pings.wait_for_output("bytes from")?;
    let nearby = fetch(lab, 0, &at(3, 2)[0], "--slowly")?;
    nearby.wait_for_output("receiving")?;

    lab.script(OUTSIDE, "sysctl -qw net.ipv6.icmp.echo_ignore_all=1")?;
    kill_upstream(lab, OUTSIDE, 1)?;
    let mut stalled = fetch(lab, HOST, &v6, "")?;
    wait_for_choice(lab, "n3")?;
    let answered = pings.stdout()?.lines().count();
    eventually("the same ping is answered again", || {
        ensure!(pings.stdout()?.lines().count() > answered + 1, "not yet");
        Ok(())
    })?;
    stalled.finish()?;
    lab.script(OUTSIDE, "sysctl -qw net.ipv6.icmp.echo_ignore_all=0")?;
    ensure!(talk(lab, 0, OUTSIDE, &far())? == at(3, 1), "it does not leave by n3");
    let (route, status) = (lab.ask(0, "route n1")?, lab.ask(0, "status")?);
    ensure!(route["unanswered"] == json!([v4, v6]), "{route}");
    ensure!(status["warnings"].to_string().contains("uplink of n1 led nowhere"), "{status}");

    let mut downloads = begin_downloads(lab)?;
    downloads.push(nearby);
    heal_upstream(lab)?;
    wait_for_choice(lab, "n1")?;
    leaves_as(lab, OUTSIDE, at(1, 1))?;
    finish_downloads(lab, downloads)?;
    ensure!(lab.ask(0, "status")?["warnings"] == json!([]), "the warning stays");
    expect_no_strays(lab)?;
    lab.on(0, "nft list table inet srp_steering").run()?;
    lab.stop(0)?;
    lab.expect_network_state(0, &before)
}

/// A destination that is silent through both gateways is no reason to move, but `route` must say
/// that it is silent, until it answers again.
fn silence_everywhere_is_reported_and_moves_nothing(lab: &mut Lab) -> Result<()> {
    two_gateways(lab)?;
    lab.start_all()?;
    take_first_gateway(lab)?;
    [1, 3].into_iter().try_for_each(|net| kill_upstream(lab, OUTSIDE, net))?;
    let [address, _] = far();
    let _pings = keep_pinging(lab, &address)?;
    let warns = |expected: bool| {
        eventually("`route` knows", || {
            let text = lab.srpctl(0, &format!("route {address}")).run()?;
            let warning = format!("its uplink may be dead: no answer from {address}");
            ensure!(text.contains(&warning) == expected && text.contains("as far as"), "{text}");
            Ok(text)
        })
    };
    ensure!(warns(true)?.contains("n0 -> n1\n"), "it has moved");
    heal_upstream(lab)?;
    warns(false)?;
    ensure!(talk(lab, 0, OUTSIDE, &far())? == at(1, 1), "it has moved");
    Ok(())
}

/// n1 pings its target in IPv4, and connects to it in IPv6. n0 runs release 0.1.0, which cannot
/// notice a dead uplink by itself.
fn released_member_leaves_a_gateway_whose_own_check_fails(lab: &mut Lab) -> Result<()> {
    two_gateways(lab)?;
    let _server = serve(lab, OUTSIDE)?;
    let [v4, v6] = far();
    lab.edit_config(1, |text| format!("uplink_checks = ['{v4}', '[{v6}]:5080']\n{text}"))?;
    lab.start_released(&[0])?;
    lab.start(&[1, 2, 3])?;
    take_first_gateway(lab)?;
    let _pings = keep_pinging(lab, &v4)?;
    let warnings = |lab: &Lab, count: usize| {
        eventually("n1's status knows", || {
            let status = lab.ask(1, "status")?;
            ensure!(status["warnings"].as_array().context("no list")?.len() == count, "{status}");
            Ok(status["warnings"].to_string())
        })
    };
    kill_upstream(lab, OUTSIDE, 1)?;
    ensure!(warnings(lab, 2)?.contains(&format!("no answer from {v4}")), "no target is named");
    leaves_as(lab, OUTSIDE, at(3, 1))?;
    heal_upstream(lab)?;
    warnings(lab, 0)?;
    lab.cut((2, 3))?;
    leaves_as(lab, OUTSIDE, at(1, 1))
}
