//! Checks that an encrypted network puts no payload on the air in the clear, and how a network
//! becomes one. `forgeries` checks what it accepts.

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::json;

use super::doctor::{cure, expect, problems};
use super::grants::{at, form, put_behind, reaches, subnets};
use super::membership::copy_authority;
use crate::exec::{Run, Running, eventually};
use crate::lab::Family::*;
use crate::lab::capture::Capture;
use crate::lab::released::released_program;
use crate::lab::{FAMILIES, Lab, chain};

super::scenarios! {
    converted_network_shows_no_payload_even_across_a_crash: HWSIM, 5;
    encryption_crosses_an_old_relay_bears_a_vpn_and_ends_with_a_revocation: HWSIM, 3;
    radio_that_was_a_lan_is_none_from_the_moment_of_a_conversion: HWSIM, 2;
    rotation_by_a_backup_that_predates_the_conversion_is_warned_of: HWSIM, 1;
    cable_stays_sealed_and_doctor_finds_what_keeps_esp_out: HWSIM, 2;
    encrypted_tcp_outlasts_a_full_transmit_queue: HWSIM, 2;
    offload_module_encrypts_no_forwarded_burst_and_hides_no_arrival: HWSIM, 3;
    old_members_are_named_before_a_conversion_and_refuse_its_files: NAMESPACES, 4;
    kernel_without_ipsec_is_a_configuration_error: NAMESPACES, 1;
}

/// Starts pings whose payload is `text` over and over. It must have eight bytes.
fn ping_with(lab: &Lab, from: usize, text: &str, options: &str) -> Result<Running> {
    let pattern = String::from_iter(text.bytes().map(|byte| format!("{byte:02x}")));
    lab.on(from, &format!("ping -n -p {pattern} {options}")).start()
}

/// Sends `text` from n0 to n2 in both families, to the host behind n2, and to a group.
fn send_everywhere(lab: &Lab, text: &str) -> Result<()> {
    let behind = at(2, 2);
    for to in
        FAMILIES.map(|it| lab.address(2, it)).into_iter().chain(behind.iter().map(String::as_str))
    {
        ping_with(lab, 0, text, &format!("-c 1 -W 30 {to}"))?.finish()?;
    }
    let listener = lab.listen(2, "239.2.3.1 --interface srp0")?;
    eventually("a datagram arrives", || {
        lab.send_datagrams(0, &format!("{text}-group"), "239.2.3.1 --interface srp0")?;
        ensure!(!listener.heard(&format!("{text}-group"))?.is_empty(), "not yet");
        Ok(())
    })
}

fn expect_encrypting(lab: &Lab, nodes: &[usize]) -> Result<()> {
    eventually("the members encrypt", || {
        nodes.iter().try_for_each(|node| {
            ensure!(lab.ask(*node, "status")?["encrypted"] == true, "n{node} does not");
            Ok(())
        })
    })
}

fn expect_shown(captures: &[Capture], text: &str) -> Result<()> {
    eventually(&format!("{text} is in the captures"), || {
        captures.iter().try_for_each(|capture| {
            ensure!(capture.shows(text)?, "it is not in {:?}", capture.file);
            Ok(())
        })
    })
}

fn expect_hidden(captures: &[Capture]) -> Result<()> {
    captures.iter().try_for_each(|capture| {
        ensure!(!capture.shows("HIDETEXT")?, "{:?} has a payload", capture.file);
        Ok(())
    })
}

/// The relay n1 and the outsider, node 4, record what they hear. They must see every kind of payload
/// before the conversion, and none after it: not a first packet, not while n0's daemon is dead or
/// starting, and not what a program sends straight on the radio. n0's firewall is reloaded before that
/// crash, and it starts again in 1970.
fn converted_network_shows_no_payload_even_across_a_crash(lab: &mut Lab) -> Result<()> {
    put_behind(lab, 2, 3, 2)?;
    form(lab, &chain(&[0, 1, 2]), &["", "", &subnets(2)], &[])?;
    lab.connect(&[(0, 4), (1, 4), (2, 4)])?;
    let captures = [lab.capture(1)?, lab.eavesdrop(4)?];
    send_everywhere(lab, "OPENTEXT")?;
    ["OPENTEXTOPENTEXT", "OPENTEXT-group"].iter().try_for_each(|it| expect_shown(&captures, it))?;

    let pings = lab.pings_every(0.2, 0, 2, V4)?;
    let file = lab.update("authority", "encrypt")?;
    let published = lab.srpctl(1, "publish --json").arg(&file).json()?;
    ensure!(published["encrypts"] == true && published["warnings"] == json!([]), "{published}");
    expect_encrypting(lab, &[0, 1, 2])?;
    pings.wait_for_run(3)?;
    send_everywhere(lab, "HIDETEXT")?;
    let printed = lab.srpctl(0, "route n2").run()? + &lab.srpctl(0, "status").run()?;
    ensure!(printed.matches(" encrypted\n").count() == 2, "{printed}");

    // An outsider's DHCP server puts n2's radio on n2's own subnet, where broadcasts are repeated.
    lab.script(2, "ip address add 192.168.2.200/25 dev $IF")?;
    let (everyone, listener) =
        ("255.255.255.255 --interface srp0", lab.listen(3, "239.2.3.1 --interface net2")?);
    lab.ask(2, "reload")?;
    lab.wait_for_way(0, everyone, &listener)?;
    eventually("a broadcast reaches the true subnet", || {
        lab.send_datagrams(0, "HIDETEXT-all", everyone)?;
        ensure!(!listener.heard("HIDETEXT-all")?.is_empty(), "not yet");
        Ok(())
    })?;

    expect_hidden(&captures)?;

    lab.script(0, "nft flush ruleset")?;
    eventually("the guard is back", || lab.on(0, "nft list table inet srp_guard").run())?;
    // A host with an address of its own could use a route that a crash leaves behind.
    lab.script(0, "ip address add fd00:bad::1 dev lo")?;
    let radio = lab.interface(0);
    let (far, far6) = (lab.address(2, V4), lab.address(2, V6));
    // So could a DHCP client that an outsider has answered.
    lab.script(0, "ip address add 192.0.2.2/24 dev $IF")?;
    let ways = [
        far,
        far6,
        "-b 192.0.2.255",
        &format!("-I {radio} ff02::1"),
        &format!("-I {radio} -m 1392510976 {far6}"),
    ];
    let senders = ways.map(|way| ping_with(lab, 0, "HIDETEXT", &format!("-i 0.2 -c 450 {way}")));
    let _senders = senders.into_iter().collect::<Result<Vec<_>>>()?;
    lab.crash(0);
    expect(lab, 0, "`inet srp_guard` still lets nothing")?;
    let refused = lab.kernel_counter(0, "Ip6OutRequests")?;
    eventually("programs have sent while the daemon was dead", || {
        ensure!(lab.kernel_counter(0, "Ip6OutRequests")? > refused + 4, "not yet");
        Ok(())
    })?;
    // Its own certificate predates the conversion, so only its record of that is left.
    fs::remove_file(lab.stored_roster(0)?)?;
    lab.cut((0, 1))?;
    lab.set_date_to_1970()?;
    lab.start_dated(0)?;
    lab.daemon(0)?.wait_for_output("1970-01-0")?;
    ensure!(lab.ask(0, "status")?["encrypted"] == true, "it has gone back");
    lab.connect(&[(0, 1)])?;
    eventually("it is back", || reaches(lab, 0, &at(2, 2)[0]))?;

    let log = lab.daemon(2)?.stderr()?;
    ensure!(!log.contains("another program"), "n2 took its own deletion for another's: {log}");

    // The captures must still be running, which a frame in the clear shows.
    lab.stop(2)?;
    lab.bring_up_without_srpd(2, 1)?;
    let _last = eventually("the radio has its address", || {
        lab.on(2, &format!("ping -c 1 -W 1 -I {} ff02::1", lab.interface(2))).run()?;
        ping_with(lab, 2, "LASTTEXT", &format!("-i 0.2 -c 450 -I {} ff02::1", lab.interface(2)))
    })?;
    expect_shown(&captures, "LASTTEXT")?;
    expect_hidden(&captures)
}

/// n0's radio has an address in n0's subnet, so n0 repeats broadcasts there in the clear. That must
/// end with the conversion, although n0's tunnel cannot be made and is not yet due for another try.
fn radio_that_was_a_lan_is_none_from_the_moment_of_a_conversion(lab: &mut Lab) -> Result<()> {
    lab.script(0, "ip link add rival type vxlan external gpe dstport 7707")?;
    form(lab, &[(0, 1)], &[&subnets(2), ""], &[])?;
    lab.script(0, "ip address add 192.168.2.200/25 dev $IF")?;
    lab.ask(0, "reload")?;
    let captures = [lab.capture(1)?];
    let everyone = "255.255.255.255 --interface srp0";
    eventually("a broadcast is repeated on the radio as an IP packet", || {
        lab.send_datagrams(0, "OPENTEXT", everyone)?;
        let mut read = lab.on(1, "tcpdump -Z root -n -A -r");
        ensure!(read.arg(&captures[0].file).arg("udp").run()?.contains("OPENTEXT"), "not yet");
        Ok(())
    })?;
    let file = lab.update("authority", "encrypt")?;
    lab.daemon(0)?.wait_for_output("wait=8s")?;
    lab.srpctl(0, "publish --yes").arg(file).run()?;
    lab.send_datagrams(0, "HIDETEXT", everyone)?;
    // A packet that follows it shows that the capture has caught up.
    lab.ping(0, 1, V4)?;
    expect_hidden(&captures)
}

/// Such a backup would enrol members that send in the clear. `publish` must say so, whether the
/// rotation comes alone or inside a grant, until the backup has been converted too.
fn rotation_by_a_backup_that_predates_the_conversion_is_warned_of(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &[])?;
    lab.start(&[0])?;
    copy_authority(lab, "backup")?;
    let is_warned = |options: &str, file: PathBuf| {
        let said = lab.srpctl(0, &format!("publish --yes {options}")).arg(file).start()?.wait()?;
        ensure!(said.status.success(), "{said:?}");
        Ok(said.stderr.contains("does not know that the network is encrypted"))
    };
    let rotation = lab.update("backup", "rotate")?;
    ensure!(!is_warned("--dry-run", rotation.clone())?, "an open network is warned");
    lab.srpctl(0, "publish --yes").arg(lab.update("authority", "encrypt")?).run()?;
    ensure!(is_warned("--dry-run", rotation)?, "no warning of the rotation");
    ensure!(is_warned("--dry-run", lab.update("backup", "grant n0 --gateway")?)?, "nor the grant");
    lab.update("backup", "encrypt")?;
    ensure!(!is_warned("", lab.update("backup", "grant n0")?)?, "it is not cured");
    Ok(())
}

/// n1 runs 0.1.0, and must relay the conversion, the exchange of keys and the ESP. A WireGuard
/// tunnel between n0 and n2 must work inside it. So must the pair, after another program has flushed
/// the kernel's IPsec state. A revocation must then leave n0 no key.
fn encryption_crosses_an_old_relay_bears_a_vpn_and_ends_with_a_revocation(
    lab: &mut Lab,
) -> Result<()> {
    lab.prepare("", &chain(&[0, 1, 2]))?;
    lab.start(&[0, 2])?;
    lab.start_released(&[1])?;
    lab.wait_for_mesh()?;
    lab.srpctl(0, "publish --yes").arg(lab.update("authority", "encrypt")?).run()?;
    expect_encrypting(lab, &[0, 2])?;
    lab.ping(0, 2, V6)?;
    lab.srpctl(0, "route n1").fails(1, "has agreed on no keys")?;
    let warnings = lab.ask(0, "status")?["warnings"].to_string();
    ensure!(warnings.contains("exchange traffic with this node: n1."), "{warnings}");

    lab.join_by_wireguard([0, 2])?;
    lab.transfer_to(0, 2, "172.30.0.2", 100_000)?;
    for flush in ["ip xfrm policy flush", "ip xfrm state flush"] {
        lab.script(2, flush)?;
        eventually("the pair talks again", || lab.quick_ping(0, 2, V4))?;
    }

    ensure!(lab.on(0, "ip xfrm state").run()?.contains(lab.address(2, V4)), "n0 has no key");
    lab.srpctl(0, "publish").arg(lab.revoke(2)?).run()?;
    let left = lab.on(0, "sh -c").arg("ip xfrm state; ip xfrm policy").run()?;
    ensure!(!left.contains(lab.address(2, V4)), "{left}");

    // Removing the package must remove the guard of a crashed daemon, and only that.
    for has_crashed in [false, true] {
        if has_crashed {
            lab.crash(0);
        }
        lab.ours(0, "srpctl", "release").run()?;
        let tables = lab.on(0, "nft list tables").run()?;
        ensure!(tables.contains("srp_guard") != has_crashed, "{tables}");
    }
    Ok(())
}

/// Enrols n0 and n1 in an encrypted network, and joins them by a cable alone.
fn prepare_cable(lab: &mut Lab) -> Result<()> {
    lab.encrypted = true;
    lab.cable(0, 1, "cable", ["", ""])?;
    lab.init("authority", "")?;
    (0..2).try_for_each(|node| {
        lab.enroll(node, "authority")?;
        lab.edit_config(node, |text| text.replace(&lab.interface(node), "cable"))
    })
}

/// If TCP handed ESP a burst of segments and the queue took only some, TCP would count the whole
/// burst as unsent. It could then ignore the acknowledgements of those that arrived, for ever. That
/// takes unlucky timing, so the scenario also checks that there are no bursts.
fn encrypted_tcp_outlasts_a_full_transmit_queue(lab: &mut Lab) -> Result<()> {
    prepare_cable(lab)?;
    lab.script(
        0,
        "tc qdisc add dev cable root tbf rate 4mbit burst 3000 limit 4000
         nft 'table inet t { chain out { type filter hook output priority 0; \
             tcp dport 5001 meta length > 1500 counter; }; }'",
    )?;
    lab.start_all()?;
    for family in FAMILIES {
        lab.ping(0, 1, family)?;
        lab.transfer(0, 1, family, 300_000)?;
    }
    let bursts = lab.on(0, "nft list table inet t").run()?;
    ensure!(bursts.contains("counter packets 0 "), "{bursts}");
    let dropped = lab.ask(0, "status")?["interfaces"][0]["queue_dropped"].take();
    ensure!(dropped.as_u64() > Some(0), "the queue was never full");
    Ok(())
}

/// With `esp4_offload`, n0 must pass what its container sends through its daemon, and say so. Its own
/// TCP must stay in the kernel. Both hold although its firewall changes their marks. It decrypts in
/// the cable's receive offload, and a socket that is bound to `srp0` must still get its answers.
fn offload_module_encrypts_no_forwarded_burst_and_hides_no_arrival(lab: &mut Lab) -> Result<()> {
    prepare_cable(lab)?;
    put_behind(lab, 0, 2, 2)?;
    lab.script(
        0,
        "modprobe esp4_offload; ethtool -K cable gro on; sysctl -qw net.ipv4.ip_forward=1
         nft 'table ip t { chain out { type nat hook postrouting priority 100; \
             ip saddr 192.168.2.0/24 masquerade; }; \
             chain late { type filter hook postrouting priority -150; meta l4proto tcp \
             ip saddr 192.168.2.0/24 meta mark set 0; }; \
             chain own { type filter hook output priority 0; tcp dport 5001 meta mark 0 meta mark set 1; }; }'",
    )?;
    lab.script(1, "ethtool -K cable tso off")?;
    lab.start_all()?;
    lab.start_ping(0, 1, V4, "-c 1 -W 30 -I srp0")?.finish()?;
    let warnings = lab.ask(0, "status")?["warnings"].to_string();
    ensure!(warnings.contains("modprobe -r esp4_offload"), "{warnings}");
    for (sender, is_diverted) in [(0, false), (2, true)] {
        let before = lab.packets_through_daemon(0)?;
        lab.transfer_to(sender, 1, lab.address(1, V4), 200_000)?;
        let passed = lab.packets_through_daemon(0)? - before;
        ensure!((passed > 100) == is_diverted, "{passed} of node {sender}'s entered the daemon");
    }
    (0..2).try_for_each(|node| lab.stop(node))?;
    eventually("the module is free", || lab.script(0, "rmmod esp4_offload"))
}

/// A router advertisement must not give n0 a network on the cable. Then n0's firewall drops ESP, in
/// nftables' syntax and as ufw does, and doctor's cure must work.
fn cable_stays_sealed_and_doctor_finds_what_keeps_esp_out(lab: &mut Lab) -> Result<()> {
    prepare_cable(lab)?;
    // Where forwarding has one switch for all interfaces, this keeps the cable in host mode.
    lab.script(0, "sysctl -qw net.ipv6.conf.cable.accept_ra=2")?;
    lab.start_all()?;
    lab.ours(1, "hwtests", "forge advertise cable 2001:db8:bad::").run()?;
    eventually("they talk", || lab.quick_ping(1, 0, V6))?;
    let routes = lab.on(0, "ip -6 route").run()?;
    ensure!(!routes.contains("2001:db8:bad") && !routes.contains("default"), "{routes}");

    let like_ufw = "iptables -P INPUT DROP; iptables -N local; iptables -A INPUT -j local; \
        iptables -A local -m addrtype --dst-type LOCAL -j RETURN; iptables -A local -j DROP; \
        iptables -A INPUT -p icmp -j ACCEPT";
    let plain = "nft 'table inet t { chain in { type filter hook input priority 0; policy drop; \
        ip protocol icmp accept; }; }'";
    let blames_esp = || Ok::<_, anyhow::Error>(problems(lab, 0)?.concat().concat().contains("ESP"));
    for (firewall, chain) in [(like_ufw, "ip filter INPUT"), (plain, "inet t in")] {
        lab.script(0, firewall)?;
        ensure!(lab.quick_ping(1, 0, V4).is_err(), "{chain} lets it in");
        cure(lab, 0, &format!("`{chain}` drops ESP"))?;
        eventually("it is let in", || lab.quick_ping(1, 0, V4))?;
        ensure!(!blames_esp()?, "doctor still blames {chain}");
    }
    // Once ufw's own rules are passed, a rule of the user's counts.
    lab.script(0, "iptables -D INPUT 1; iptables -A INPUT -p 50 -j ACCEPT")?;
    ensure!(!blames_esp()?, "doctor does not get past the test for a local address");

    // With no daemon, the same advertisement is taken.
    lab.stop(0)?;
    lab.script(0, "nft flush ruleset")?;
    lab.ours(1, "hwtests", "forge advertise cable 2001:db8:bad::").run()?;
    eventually("it has the route", || {
        ensure!(lab.on(0, "ip -6 route").run()?.contains("2001:db8:bad"), "not yet");
        Ok(())
    })
}

/// n1 runs 0.1.0. Nothing is published, so this needs no ESP.
fn old_members_are_named_before_a_conversion_and_refuse_its_files(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &chain(&[0, 1, 2]))?;
    lab.start(&[0, 2])?;
    lab.start_released(&[1])?;
    lab.wait_for_mesh()?;
    // A grant that is issued after `encrypt` would convert the mesh too.
    for command in ["encrypt", "grant n2 --gateway"] {
        let file = lab.update("authority", command)?;
        let preview = lab.srpctl(0, "publish --dry-run --json").arg(file).json()?;
        let warnings = preview["warnings"].to_string();
        ensure!(preview["encrypts"] == true && warnings.contains("\"n1: too old"), "{preview}");
    }
    ensure!(lab.ask(0, "status")?["encrypted"] == false, "a dry run has converted it");
    let survey = lab.srpctl(0, "version --all").run()?;
    let states = Vec::from_iter(survey.lines().filter_map(|line| line.rsplit("  ").next()));
    ensure!(states[1..4] == ["off", "too old", "off"], "{survey}");

    lab.enroll(3, "authority")?;
    let old = |name| Ok::<_, anyhow::Error>(std::process::Command::new(released_program(name)?));
    let mut join = old("srpctl")?;
    join.arg("join").arg(lab.path("n3.srp")).args(["--interface", "eth0", "--config-dir"]);
    join.arg(lab.path("unused")).fails(78, "upgrade srp")?;
    let mut check = lab.on(3, "env");
    check.arg(released_program("srpd")?).args(["--check", "--config"]);
    check.arg(lab.file(3, "srpd.toml")).fails(78, "upgrade srp")?;
    let mut revoke = old("srpctl")?;
    revoke.args(["revoke", "n0", "--authority"]).arg(lab.path("authority"));
    revoke.arg("--out").arg(lab.path("unused")).fails(78, "upgrade srp")
}

/// The daemon must exit with 78 and the cure, and leave nothing behind.
fn kernel_without_ipsec_is_a_configuration_error(lab: &mut Lab) -> Result<()> {
    lab.encrypted = true;
    lab.prepare("", &[])?;
    let before = lab.network_state(0)?;
    lab.srpd_without_protocol(0, "NETLINK_XFRM")?.fails(78, "modprobe -a xfrm_user esp4")?;
    lab.expect_network_state(0, &before)
}
