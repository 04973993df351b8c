//! A back end for large benchmarks: network namespaces in which nftables copies each frame only to
//! the sender's neighbours, with a loss rate for each link. A bridge would offer every broadcast to
//! every port, which saturates the host at two hundred nodes.

use std::ffi::OsStr;
use std::io::Write;
use std::process::Command;

use anyhow::{Result, bail};

use super::namespace::Namespace;
use super::{Link, Testbed};
use crate::exec::Run;

const INTERFACE: &str = "eth0";
/// The number of transmission attempts modelled for a unicast frame. A broadcast gets one.
const UNICAST_TRIES: i32 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LossyLink {
    pub ends: Link,
    /// The probability that one attempt succeeds, when the first end sends and when the second end
    /// sends.
    pub delivery: [f64; 2],
}

pub(crate) struct Copier {
    hub: Namespace,
    nodes: Vec<Namespace>,
    possible: Vec<LossyLink>,
}

fn mac(node: usize) -> String {
    format!("02:00:00:00:{:02x}:{:02x}", node >> 8, node & 0xff)
}

/// An nftables match that holds with this probability.
fn chance(probability: f64) -> String {
    match (probability * 1e6).round() as u32 {
        1_000_000.. => String::new(),
        millionths => format!("numgen random mod 1000000 < {millionths}"),
    }
}

impl Copier {
    /// Creates `count` nodes. `set_links` can later connect only the `possible` links.
    pub(crate) fn new(count: usize, possible: Vec<LossyLink>) -> Result<Self> {
        let nodes = (0..count).map(|_| Namespace::new()).collect::<Result<_>>()?;
        let copier = Self { hub: Namespace::new()?, nodes, possible };
        copier.hub.command("sysctl").args(["-qw", "net.ipv6.conf.default.disable_ipv6=1"]).run()?;
        let plug_in = |(node, namespace): (usize, &Namespace)| {
            let peer = format!("{INTERFACE} address {} netns {}", mac(node), namespace.path());
            format!("link add port{node} up type veth peer name {peer}\n")
        };
        let script: String = copier.nodes.iter().enumerate().map(plug_in).collect();
        copier.feed(["ip", "-batch"], &script)?;
        Ok(copier)
    }

    fn feed(&self, [program, flag]: [&str; 2], script: &str) -> Result<()> {
        let mut file = tempfile::NamedTempFile::new()?;
        file.write_all(script.as_bytes())?;
        self.hub.command(program).arg(flag).arg(file.path()).run().map(drop)
    }
}

impl Testbed for Copier {
    fn command(&self, node: usize, program: &OsStr) -> Command {
        self.nodes[node].command(program)
    }

    fn interface(&self, _: usize) -> String {
        INTERFACE.to_owned()
    }

    fn set_links(&mut self, links: &[Link]) -> Result<()> {
        let mut rules = vec![String::new(); self.nodes.len()];
        for link @ &(a, b) in links {
            let Some(LossyLink { delivery, .. }) =
                self.possible.iter().find(|lossy| lossy.ends == *link)
            else {
                bail!("there is no link {link:?}");
            };
            for (from, to, once) in [(a, b, delivery[0]), (b, a, delivery[1])] {
                let retried = 1.0 - (1.0 - once).powi(UNICAST_TRIES);
                rules[from] += &format!(
                    "ether daddr & 01:00:00:00:00:00 != 00:00:00:00:00:00 {} dup to port{to}\n\
                     ether daddr {} {} fwd to port{to}\n",
                    chance(once),
                    mac(to),
                    chance(retried),
                );
            }
        }
        let chain = |(node, rules)| {
            let hook = format!("type filter hook ingress device port{node} priority 0");
            format!("chain from{node} {{ {hook}; policy drop;\n{rules}}}\n")
        };
        let chains: String = rules.iter().enumerate().map(chain).collect();
        self.feed(["nft", "-f"], &format!("flush ruleset\ntable netdev air {{\n{chains}}}\n"))
    }

    fn set_plugged(&mut self, _: usize, _: bool) -> Result<()> {
        bail!("this back end unplugs nothing")
    }

    fn namespace(&self, node: usize) -> Result<&Namespace> {
        Ok(&self.nodes[node])
    }
}
