//! Checks that the host's firewall lets a mesh interface relay, and lets an encrypted network's ESP in.
//! Words a cure that the firewall will accept.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use srp_proto::identity::{MemberId, Network};

use super::{Findings, Level, Mesh};
use crate::daemon::kernel::numbers::TUN_NAME;
use crate::linux::nftables::{Arriving, Cause, Firewall, Guard, Obstacle};

/// The IPv4 and IPv6 address of a network's member number `number`, or of a like member if this
/// machine has joined no network.
fn member(network: Option<&Network>, number: u8) -> [IpAddr; 2] {
    let Some(network) = network else {
        let address6 = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, number.into());
        return [Ipv4Addr::new(10, 77, 0, number).into(), address6.into()];
    };
    network.addresses(MemberId(u32::from(network.prefix.network()) + u32::from(number)))
}

pub(super) fn check(findings: &mut Findings, name: &str, index: u32, mesh: Option<&Mesh>) {
    let Some(firewall) = findings.ok_or_note("firewall", Firewall::read()) else { return };
    let (network, is_esp) = (mesh.map(|it| &it.network), mesh.is_some_and(|it| it.is_encrypted));
    let ends = member(network, 1).into_iter().zip(member(network, 2));
    // ESP travels in IPv4 alone.
    let packets =
        ends.filter(|(source, _)| source.is_ipv4() || !is_esp).map(|(source, destination)| {
            Arriving { is_relayed: true, is_esp, interface: name, index, source, destination }
        });
    let obstacles: BTreeSet<_> = packets.flat_map(|packet| firewall.obstacles(packet)).collect();
    for obstacle in &obstacles {
        let Obstacle { family, table, chain, .. } = obstacle;
        let harm = match obstacle.cause {
            Cause::ReversePath => format!(
                "has a strict reverse path filter, which drops packets on {name} from any member \
                 to which this host has no route of its own"
            ),
            _ => format!("drops what {name} should relay"),
        };
        let message = format!("the chain `{family} {table} {chain}` {harm}");
        findings.problem("firewall", message, cure(obstacle, name));
    }
    let legacy = std::fs::read_to_string("/proc/net/ip_tables_names").unwrap_or_default();
    if legacy.lines().any(|table| table == "filter") {
        let cure = "see that `iptables-legacy -L FORWARD` lets the mesh through";
        findings.add(
            Level::Note,
            "firewall",
            "iptables-legacy is in use, and its rules are not read",
            cure,
        );
    } else if obstacles.is_empty() {
        findings.ok("firewall", format!("no chain drops all that {name} should relay"));
    }
}

/// Checks that the ESP for this member, which arrives on the device with this `index`, is let in.
pub(super) fn check_esp(findings: &mut Findings, index: u32, network: &Network, me: MemberId) {
    let Ok(firewall) = Firewall::read() else { return };
    let mut others = [1, 2].map(|number| member(Some(network), number)[0]).into_iter();
    let destination = IpAddr::from(me.address());
    let source = others.find(|other| *other != destination).unwrap_or(destination);
    let packet = Arriving {
        is_relayed: false,
        is_esp: true,
        interface: TUN_NAME,
        index,
        source,
        destination,
    };
    let obstacles = firewall.obstacles(packet);
    for obstacle @ Obstacle { family, table, chain, .. } in &obstacles {
        let message = format!(
            "the chain `{family} {table} {chain}` drops ESP on {TUN_NAME}, which carries all that \
             members send to this one"
        );
        findings.problem("firewall", message, cure_for_esp(obstacle));
    }
    if obstacles.is_empty() {
        findings.ok("firewall", format!("no chain drops the ESP that arrives on {TUN_NAME}"));
    }
}

fn cure_for_esp(Obstacle { family, table, chain, owned, .. }: &Obstacle) -> String {
    let command = match table.as_str() {
        "firewalld" => {
            return "run `firewall-cmd --permanent --add-protocol=esp && firewall-cmd --reload`"
                .to_owned();
        }
        _ if *owned => {
            return format!(
                "the table belongs to a running program, and `nft` cannot change it: have that \
                 program accept ESP (IP protocol 50) that comes in by {TUN_NAME}"
            );
        }
        "filter" | "mangle" | "raw"
            if *family == "ip" && ["INPUT", "PREROUTING"].contains(&&**chain) =>
        {
            format!("iptables -t {table} -I {chain} -i {TUN_NAME} -p 50 -j ACCEPT")
        }
        _ => format!(
            "nft insert rule {family} {table} {chain} iifname {TUN_NAME} ip protocol 50 accept"
        ),
    };
    run_and_keep(&command)
}

/// Looks for the table that a crashed daemon of an encrypted network leaves. No daemon may be running.
pub(super) fn check_guard(findings: &mut Findings) {
    if Guard::open().and_then(|mut guard| guard.exists()).is_ok_and(|exists| exists) {
        findings.problem(
            "firewall",
            "srpd has crashed or been killed, and its table `inet srp_guard` still lets nothing \
             but ESP cross the mesh interfaces",
            "start srpd again; to use those interfaces without it, run `nft delete table inet srp_guard`",
        );
    }
}

fn run_and_keep(command: &str) -> String {
    format!("run `{command}`, and add that rule to the firewall's own files")
}

fn cure(Obstacle { family, table, chain, owned, cause }: &Obstacle, name: &str) -> String {
    let command = match (table.as_str(), cause) {
        // firewalld rewrites its table at each reload, and newer releases own it.
        ("firewalld", Cause::ReversePath) => {
            return "set `IPv6_rpfilter=loose` in /etc/firewalld/firewalld.conf, or \
                    `IPv6_rpfilter=no` if firewalld.conf(5) lists no `loose`, and run \
                    `systemctl restart firewalld`"
                .to_owned();
        }
        // A zone lets packets pass between the interfaces that are bound to it, and between no
        // others. The host's own ports stay as closed as they were.
        ("firewalld", _) => {
            return format!(
                "run `firewall-cmd --permanent --change-interface={name} && firewall-cmd \
                 --permanent --add-forward && firewall-cmd --reload`"
            );
        }
        _ if *owned => {
            return format!(
                "the table belongs to a running program, and `nft` cannot change it: have that \
                 program accept packets that come in by {name} and leave by it"
            );
        }
        // Docker and ufw create these chains through iptables, so the fix must use iptables too.
        ("filter" | "mangle" | "raw", _) if *family != "inet" && chain == "FORWARD" => {
            format!("{family}tables -t {table} -I FORWARD -i {name} -o {name} -j ACCEPT")
        }
        ("mangle" | "raw", _) if *family != "inet" && chain == "PREROUTING" => {
            format!("{family}tables -t {table} -I PREROUTING -i {name} -j ACCEPT")
        }
        (_, Cause::Forward) => {
            format!("nft insert rule {family} {table} {chain} iifname {name} oifname {name} accept")
        }
        _ => format!("nft insert rule {family} {table} {chain} iifname {name} accept"),
    };
    run_and_keep(&command)
}
