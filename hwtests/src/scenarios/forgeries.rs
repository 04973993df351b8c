//! Checks that an encrypted network delivers nothing that a relay or an outsider forges or replays.

use anyhow::{Result, ensure};

use super::grants::{at, far, form, form_two_gateways, put_behind, reaches, subnets};
use super::uplinks::{fetch, finish_downloads, keep_pinging, kill_upstream, serve};
use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::judge::SEALED;
use crate::lab::{FAMILIES, Lab, chain};

super::scenarios! {
    forged_and_replayed_packets_reach_no_member_subnet_or_uplink: HWSIM, 6;
    former_gateway_can_send_only_within_its_own_connections: HWSIM, 5;
    packet_under_two_vlan_tags_still_arrives_on_srp0: HWSIM, 3;
}

const RELAY: usize = 1;
/// The member that has the subnet and the uplink.
const TARGET: usize = 2;
const SUBNET_HOST: usize = 3;
const OUTSIDE: usize = 4;
const OUTSIDER: usize = 5;

/// The echo requests that have reached the target, the host on its subnet and the outside.
fn echoes(lab: &Lab) -> Result<Vec<u64>> {
    [TARGET, SUBNET_HOST, OUTSIDE].iter().map(|it| lab.kernel_counter(*it, "IcmpInEchos")).collect()
}

/// Counts the packets that a node takes from the air and from its associations, before any
/// check. That shows that the forgeries have arrived.
fn arrivals(lab: &Lab, node: usize) -> Result<u64> {
    let listing = lab.on(node, "nft -j list counter inet watch seen").json()?;
    Ok(listing["nftables"][1]["counter"]["packets"].as_u64().unwrap_or(0))
}

/// Repeats an attack until `count` more packets have arrived. None may be delivered.
fn repel(lab: &Lab, count: u64, attack: impl Fn() -> Result<()>) -> Result<()> {
    let (delivered, arrived) = (echoes(lab)?, arrivals(lab, TARGET)?);
    eventually("the forgeries have arrived", || {
        attack()?;
        ensure!(arrivals(lab, TARGET)? >= arrived + count, "not yet");
        Ok(())
    })?;
    // A true packet that follows them shows that the target has dealt with them.
    lab.ping(RELAY, TARGET, V6)?;
    ensure!(echoes(lab)? == delivered, "{delivered:?} became {:?}", echoes(lab)?);
    Ok(())
}

fn forged_and_replayed_packets_reach_no_member_subnet_or_uplink(lab: &mut Lab) -> Result<()> {
    lab.encrypted = true;
    put_behind(lab, TARGET, SUBNET_HOST, 2)?;
    put_behind(lab, OUTSIDE, TARGET, 4)?;
    lab.script(OUTSIDE, "ip address add 203.0.113.7 dev lo")?;
    let grants = [&subnets(1), "--gateway", &format!("{} --gateway", subnets(2))];
    form(lab, &chain(&[0, RELAY, TARGET]), &grants, &[(0, "use_gateway = true")])?;
    lab.connect(&[(TARGET, OUTSIDER)])?;
    lab.bring_up_without_srpd(OUTSIDER, TARGET)?;
    let [source, relay, target] = [0, RELAY, TARGET].map(|node| lab.address(node, V4));
    let destinations = [target, &at(2, 2)[0], "203.0.113.7"];
    let capture = lab.capture(RELAY)?;
    destinations.iter().try_for_each(|to| eventually("it answers", || reaches(lab, 0, to)))?;
    let watch = format!(
        "table inet watch {{ counter seen {{ }}; chain in {{ type filter hook prerouting \
         priority -500; ip saddr {{ {source}, {relay} }} counter name seen; }}; }}"
    );
    lab.on(TARGET, "nft").arg(watch).run()?;

    for attacker in [RELAY, OUTSIDER] {
        let wire = format!("{} {}", lab.interface(attacker), lab.mac(TARGET)?);
        let forge = |what: &str| lab.ours(attacker, "hwtests", &format!("forge {what}"));
        let clear = format!("echoes {wire} {source} {}", destinations.join(" "));
        repel(lab, 6, || forge(&clear).run().map(drop))?;
        repel(lab, 9, || forge(&format!("replay {wire}")).arg(&capture.file).run().map(drop))?;
    }

    // The relay passes true packets on to the broadcast MAC address.
    let shout = "table netdev shout { chain out { type filter hook egress device $IF priority 0; \
                 ip saddr SOURCE ether daddr set ff:ff:ff:ff:ff:ff; }; }";
    lab.script(RELAY, &format!("nft \"{}\"", shout.replace("SOURCE", source)))?;
    repel(lab, 2, || lab.start_ping(0, TARGET, V4, "-c 2 -i 0.1 -W 0.1")?.wait().map(drop))?;
    lab.script(RELAY, "nft delete table netdev shout")?;

    // It keeps a true packet back, and passes that on through its own tunnel.
    lab.let_programs_use_the_tunnel(RELAY)?;
    lab.ping(0, TARGET, V4)?;
    lab.discard_forwarded(RELAY, &format!("ip saddr {source}"))?;
    repel(lab, 12, || {
        lab.start_ping(0, TARGET, V4, "-c 1 -W 0.1")?.wait()?;
        let mut wrap = lab.ours(RELAY, "hwtests", &format!("traffic tunnel-esp {target} {relay}"));
        wrap.arg(&capture.file).run().map(drop)
    })?;
    lab.script(RELAY, "nft delete table inet srp_test")?;

    // The relay uses its own association: first under n0's address, and then for tunnel packets
    // from n0, from n0's subnet and from the outside.
    let _route = lab.start_ping(RELAY, TARGET, V6, "-i 2 -c 90")?;
    lab.script(
        RELAY,
        &format!(
            "ip xfrm policy add src {source} dst {target} dir out \
                 tmpl src {relay} dst {target} proto esp mode tunnel reqid {SEALED}
             nft 'table ip lie {{ chain out {{ type route hook output priority 0; \
                 icmp type echo-request ip saddr set {source}; }}; }}'"
        ),
    )?;
    repel(lab, 4, || lab.start_ping(RELAY, TARGET, V4, "-c 2 -i 0.1 -W 0.1")?.wait().map(drop))?;
    let [target_on_lan, _] = at(2, 1);
    let wrap = |from: &str| {
        let send = |to| lab.ours(RELAY, "hwtests", &format!("traffic tunnel {target} {from} {to}"));
        // The target takes nothing for its own member's address from the tunnel.
        let mut all = destinations.into_iter().chain([target_on_lan.as_str()]);
        all.try_for_each(|to| send(to).run().map(drop))
    };
    repel(lab, 24, || [source, &at(1, 2)[0], "198.51.100.9"].into_iter().try_for_each(wrap))?;

    // It is a gateway too, and n0 has chosen the other one, since this one has no uplink.
    let (answers, port) = (lab.kernel_counter(0, "IcmpInEchos")?, "udp dport 7707");
    lab.script(
        0,
        &format!(
            "nft 'table inet watch {{ counter seen {{ }}; chain in {{ type filter \
        hook prerouting priority 0; ip saddr {relay} {port} counter name seen; }}; }}'"
        ),
    )?;
    eventually("the relay's packets from the outside have reached n0", || {
        lab.ours(RELAY, "hwtests", &format!("traffic tunnel {source} 198.51.100.9 {source}"))
            .run()?;
        ensure!(arrivals(lab, 0)? > 1, "not yet");
        Ok(())
    })?;
    ensure!(lab.kernel_counter(0, "IcmpInEchos")? == answers, "n0 took one");

    // The same packets under its own address are delivered.
    let before = echoes(lab)?;
    wrap(relay)?;
    eventually("they arrive", || {
        let now = echoes(lab)?;
        ensure!(now.iter().zip(&before).all(|(now, then)| now > then), "{before:?} became {now:?}");
        Ok(())
    })
}

/// n0 leaves n1, whose uplink leads nowhere, for n3. That takes an answer to a probe through n3. A
/// download from n1's router must go on through n1, but nothing else from n1 may arrive.
fn former_gateway_can_send_only_within_its_own_connections(lab: &mut Lab) -> Result<()> {
    let (former, chosen, outside) = (1, 3, 4);
    lab.encrypted = true;
    form_two_gateways(lab)?;
    let _server = serve(lab, outside)?;
    let download = fetch(lab, 0, &at(1, 2)[0], "--slowly")?;
    download.wait_for_output("receiving")?;
    let [far, far6] = far();
    kill_upstream(lab, outside, 1)?;
    let pings = [keep_pinging(lab, &far)?, keep_pinging(lab, &far6)?];
    pings.iter().try_for_each(|pings| pings.wait_for_output("bytes from"))?;
    let status = lab.ask(0, "status")?;
    ensure!(status["gateway"] == "n3" && status["gateway6"] == "n3", "{status}");

    let [member, member6] = FAMILIES.map(|family| lab.address(0, family));
    // This comes after srp's check of fragments, and before the kernel joins them.
    let watch = "table inet watch { counter seen { }; chain in { type filter hook prerouting priority \
        -420; ip frag-off & 0x3fff != 0 counter name seen; exthdr frag exists counter name seen; }; }";
    lab.on(0, "nft").arg(watch).run()?;
    let taken = || anyhow::Ok([lab.kernel_counter(0, "IcmpInEchos")?, arrivals(lab, 0)?]);
    let mut counts = vec![taken()?];
    for gateway in [former, chosen] {
        lab.let_programs_use_the_tunnel(gateway)?;
        lab.ping(gateway, 0, V6)?;
        let send = |what: String| lab.ours(gateway, "hwtests", &format!("traffic {what}")).run();
        send(format!("tunnel {member} {far} {member}"))?;
        send(format!("tunnel-fragments {member} {member6}"))?;
        // A packet that follows them shows that n0 has dealt with them.
        lab.ping(gateway, 0, V6)?;
        counts.push(taken()?);
    }
    ensure!(counts == [[0, 0], [0, 0], [1, 2]], "n0 has taken {counts:?} echoes and fragments");
    finish_downloads(lab, vec![download])
}

/// The relay puts two VLAN tags with the identifier 0 on n0's ESP, so that the target's kernel does
/// not take it for IP until after srp's switch. The delivery check counts such a packet, so a socket
/// that is bound to `srp0` must get it.
fn packet_under_two_vlan_tags_still_arrives_on_srp0(lab: &mut Lab) -> Result<()> {
    lab.encrypted = true;
    form(lab, &chain(&[0, RELAY, TARGET]), &["", "", ""], &[])?;
    lab.ping(TARGET, 0, V4)?;
    let (source, capture) = (lab.address(0, V4), lab.capture(TARGET)?);
    lab.script(
        RELAY,
        &format!(
            "tc qdisc add dev $IF clsact
             tc filter add dev $IF egress protocol ip u32 match ip src {source} \
                 action vlan push id 0 pipe action vlan push id 0"
        ),
    )?;
    for family in FAMILIES {
        lab.start_ping(TARGET, 0, family, "-c 1 -w 30 -I srp0")?.finish()?;
    }
    eventually("the answers had both tags", || {
        let mut read = lab.on(TARGET, "tcpdump -Z root -n -r");
        let tagged = read.arg(&capture.file).arg("vlan 0 and vlan 0 and esp").run()?;
        ensure!(tagged.lines().count() >= FAMILIES.len(), "{tagged}");
        Ok(())
    })
}
