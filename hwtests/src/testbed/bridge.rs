//! Namespaces on one bridge, which passes a frame only between ports that are in range.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::Write;
use std::process::Command;

use anyhow::Result;

use super::namespace::Namespace;
use super::{Link, Testbed};
use crate::shell::Run;

const INTERFACE: &str = "eth0";

pub struct Bridge {
    hub: Namespace,
    nodes: Vec<Namespace>,
    links: Vec<Link>,
    loss: BTreeMap<Link, u8>,
}

impl Bridge {
    pub fn new(count: usize) -> Result<Self> {
        let nodes = (0..count).map(|_| Namespace::new()).collect::<Result<_>>()?;
        let mut bridge =
            Self { hub: Namespace::new()?, nodes, links: Vec::new(), loss: BTreeMap::new() };
        let mut script = "link add air up type bridge mcast_snooping 0\n".to_owned();
        for (index, node) in bridge.nodes.iter().enumerate() {
            let peer = format!("{INTERFACE} netns {}", node.path());
            script += &format!("link add port{index} up master air type veth peer name {peer}\n");
        }
        bridge.hub.command("sysctl").args(["-qw", "net.ipv6.conf.default.disable_ipv6=1"]).run()?;
        bridge.feed(["ip", "-batch"], &script)?;
        bridge.set_links(&[])?;
        Ok(bridge)
    }

    fn feed(&self, [program, flag]: [&str; 2], script: &str) -> Result<()> {
        let mut file = tempfile::NamedTempFile::new()?;
        file.write_all(script.as_bytes())?;
        self.hub.command(program).arg(flag).arg(file.path()).run().map(drop)
    }

    /// Replaces the filter in one transaction.
    fn apply(&self) -> Result<()> {
        let both_ways = |(a, b): &Link| format!("port{a} . port{b}, port{b} . port{a}");
        let mut rules = String::new();
        for (link, percent) in &self.loss {
            let ports = both_ways(link);
            rules += &format!(
                "iifname . oifname {{ {ports} }} numgen random mod 100 < {percent} drop\n"
            );
        }
        if !self.links.is_empty() {
            let ports: Vec<_> = self.links.iter().map(both_ways).collect();
            rules += &format!("iifname . oifname {{ {} }} accept\n", ports.join(", "));
        }
        let chain =
            format!("chain range {{ type filter hook forward priority 0; policy drop;\n{rules}}}");
        self.feed(["nft", "-f"], &format!("flush ruleset\ntable bridge air {{\n{chain}\n}}\n"))
    }
}

impl Testbed for Bridge {
    fn command(&self, node: usize, program: &OsStr) -> Command {
        self.nodes[node].command(program)
    }

    fn interface(&self, _: usize) -> String {
        INTERFACE.to_owned()
    }

    fn set_links(&mut self, links: &[Link]) -> Result<()> {
        self.links = links.to_vec();
        self.apply()
    }

    fn set_loss(&mut self, link: Link, percent: u8) -> Result<()> {
        self.loss.insert(link, percent);
        self.apply()
    }
}
