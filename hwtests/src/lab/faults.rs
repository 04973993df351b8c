//! Faults that a host can cause for its daemon. Each function causes a fault and then removes its
//! cause, but leaves all repair to the daemon.

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use super::{FAMILIES, Lab};
use crate::exec::{Run, eventually};
use crate::testbed::{Backend, PROTOCOL};

pub(crate) struct Fault {
    pub name: &'static str,
    /// The only back end that supports this fault. `None` if it is not limited to one.
    backend: Option<Backend>,
    pub inflict: fn(&mut Lab, usize) -> Result<()>,
}

pub(crate) fn on(backend: Backend) -> impl Iterator<Item = &'static Fault> {
    ALL.iter().filter(move |fault| fault.backend.is_none_or(|only| only == backend))
}

const WIRED: Option<Backend> = Some(Backend::Namespaces);
const RADIO: Option<Backend> = Some(Backend::Hwsim);

const ALL: &[Fault] = &[
    Fault { name: "kill -9 and restart", backend: None, inflict: crash },
    Fault {
        name: "routes deleted",
        backend: WIRED,
        inflict: |lab, node| lab.script(node, &flush_routes()),
    },
    Fault {
        name: "rules deleted",
        backend: WIRED,
        inflict: |lab, node| lab.script(node, &delete_rules()),
    },
    Fault {
        name: "addresses deleted",
        backend: WIRED,
        inflict: |lab, node| lab.script(node, "ip address flush dev srp0"),
    },
    Fault {
        name: "neighbours deleted",
        backend: WIRED,
        inflict: |lab, node| lab.script(node, "ip neigh flush dev $IF nud permanent"),
    },
    Fault {
        name: "srp0 deleted",
        backend: WIRED,
        inflict: |lab, node| lab.script(node, "ip link delete srp0"),
    },
    Fault {
        name: "srp0 down",
        backend: WIRED,
        inflict: |lab, node| lab.script(node, "ip link set srp0 down"),
    },
    Fault {
        name: "forwarding turned off",
        backend: WIRED,
        inflict: |lab, node| lab.script(node, NO_FORWARDING),
    },
    Fault { name: "interface down and up", backend: None, inflict: down_and_up },
    Fault {
        name: "the same, unseen",
        backend: None,
        inflict: |lab, node| unseen(lab, node, "ip link set $IF down; ip link set $IF up"),
    },
    Fault { name: "new MAC address", backend: None, inflict: new_address },
    Fault { name: "interface unplugged", backend: None, inflict: unplug },
    Fault { name: "netlink overrun", backend: WIRED, inflict: overrun },
    Fault { name: "rfkill", backend: RADIO, inflict: block },
    Fault { name: "cell lost, as in suspend", backend: RADIO, inflict: leave },
];

const NO_FORWARDING: &str = "sysctl -qw net.ipv4.conf.$IF.forwarding=0 \
                             net.ipv4.conf.all.rp_filter=1 net.ipv6.conf.all.forwarding=0";

fn delete_rules() -> String {
    let delete = |flag| {
        format!(
            "ip {flag} rule | grep -q 'proto {PROTOCOL}'; ip {flag} rule flush protocol {PROTOCOL}"
        )
    };
    FAMILIES.map(|family| delete(family.flag())).join("; ")
}

fn flush_routes() -> String {
    FAMILIES
        .map(|family| format!("ip {} route flush table all proto {PROTOCOL}", family.flag()))
        .join("; ")
}

fn crash(lab: &mut Lab, node: usize) -> Result<()> {
    lab.crash(node);
    lab.start(&[node])
}

/// Waits until the node's daemon reports that its interface is not up, and a neighbour has dropped
/// the node.
fn wait_until_cut_off(lab: &Lab, node: usize) -> Result<()> {
    let (name, neighbor) = (format!("n{node}"), if node == 1 { 0 } else { 1 });
    eventually("the node is cut off", || {
        ensure!(lab.ask(node, "status")?["interfaces"][0]["state"] != "up", "it is up");
        ensure!(!lab.list(neighbor, "neighbors", "name")?.contains(&name), "it is a neighbour");
        Ok(())
    })
}

fn down_and_up(lab: &mut Lab, node: usize) -> Result<()> {
    lab.script(node, "ip link set $IF down")?;
    // The daemon brings a radio up again by itself.
    if lab.backend == Backend::Namespaces {
        wait_until_cut_off(lab, node)?;
    }
    lab.script(node, "ip link set $IF up")
}

/// Runs `script` while the daemon is stopped by SIGSTOP, so that the daemon sees only the final
/// state.
pub(crate) fn unseen(lab: &mut Lab, node: usize, script: &str) -> Result<()> {
    lab.daemon(node)?.signal(Signal::SIGSTOP)?;
    lab.script(node, script)?;
    lab.daemon(node)?.signal(Signal::SIGCONT)
}

fn leave(lab: &mut Lab, node: usize) -> Result<()> {
    let mode = if lab.mesh_points { "mesh" } else { "ibss" };
    unseen(lab, node, &format!("iw dev $IF {mode} leave"))
}

fn new_address(lab: &mut Lab, node: usize) -> Result<()> {
    let old = lab.link(node, &lab.interface(node))?["address"].take();
    let first = if old.as_str().is_some_and(|old| old.starts_with("42")) { 46 } else { 42 };
    let change = format!("ip link set $IF address {first}:00:00:00:{node:02x}:00");
    match lab.backend {
        Backend::Namespaces => lab.script(node, &change),
        _ => unseen(lab, node, &format!("ip link set $IF down; {change}; ip link set $IF up")),
    }
}

fn unplug(lab: &mut Lab, node: usize) -> Result<()> {
    lab.testbed.set_plugged(node, false)?;
    wait_until_cut_off(lab, node)?;
    lab.testbed.set_plugged(node, true)
}

/// Deletes srp's routes after thousands of other route changes have overflowed the daemon's netlink
/// socket, so that the daemon misses the events for the deletions.
fn overrun(lab: &mut Lab, node: usize) -> Result<()> {
    let noise = "seq 0 2999 | awk '{ print \"route add blackhole 198.18.\" int($1 / 250) \".\" \
            $1 % 250 \
                 \" table 9\" }' | ip -batch -; ip route flush table 9";
    unseen(lab, node, &format!("{noise}; {}", flush_routes()))?;
    let sockets = lab.on(node, "cat /proc/net/netlink").run()?;
    let dropped = |line: &str| line.split_whitespace().nth(8).is_some_and(|drops| drops != "0");
    ensure!(sockets.lines().skip(1).any(dropped), "nothing overran: {sockets}");
    Ok(())
}

/// Blocks or unblocks only this node's radio. The radio is visible only in a sysfs that is mounted
/// from inside the node's network namespace.
pub(crate) fn rfkill(lab: &Lab, node: usize, blocked: bool) -> Result<()> {
    let switch = format!("/sys/class/net/{}/phy80211/rfkill*/soft", lab.interface(node));
    let script = format!("mount -t sysfs sysfs /sys && echo {} | tee {switch}", u8::from(blocked));
    lab.on(node, "unshare --mount sh -c").arg(script).run().map(drop)
}

fn block(lab: &mut Lab, node: usize) -> Result<()> {
    rfkill(lab, node, true)?;
    wait_until_cut_off(lab, node)?;
    rfkill(lab, node, false)
}
