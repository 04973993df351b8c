//! The `namespaces` back end: network namespaces on one bridge, whose filter passes a frame only
//! between nodes that are in range.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::Write;
use std::process::Command;

use anyhow::Result;

use super::namespace::Namespace;
use super::{Impairment, Link, Testbed};
use crate::exec::Run;

const INTERFACE: &str = "eth0";

pub(super) struct Bridge {
    hub: Namespace,
    nodes: Vec<Namespace>,
    links: Vec<Link>,
    impaired: BTreeMap<Link, Impairment>,
}

impl Bridge {
    pub(super) fn new(count: usize) -> Result<Self> {
        let nodes = (0..count).map(|_| Namespace::new()).collect::<Result<_>>()?;
        let mut bridge =
            Self { hub: Namespace::new()?, nodes, links: Vec::new(), impaired: BTreeMap::new() };
        let mut script = "link add air up type bridge mcast_snooping 0\n".to_owned();
        script.extend((0..count).map(|node| bridge.plug_in(node)));
        bridge.hub.command("sysctl").args(["-qw", "net.ipv6.conf.default.disable_ipv6=1"]).run()?;
        bridge.feed(["ip", "-batch"], &script)?;
        bridge.set_links(&[])?;
        Ok(bridge)
    }

    fn plug_in(&self, node: usize) -> String {
        let peer = format!("{INTERFACE} netns {}", self.nodes[node].path());
        format!("link add port{node} up master air type veth peer name {peer}\n")
    }

    /// Runs a program in the bridge's namespace, with a file that holds `script` as its last
    /// argument.
    fn feed(&self, [program, flag]: [&str; 2], script: &str) -> Result<()> {
        let mut file = tempfile::NamedTempFile::new()?;
        file.write_all(script.as_bytes())?;
        self.hub.command(program).arg(flag).arg(file.path()).run().map(drop)
    }

    /// Replaces the bridge's filter in one transaction, to match the current links and impairments.
    fn apply(&self) -> Result<()> {
        let both_ways = |(a, b): &Link| format!("port{a} . port{b}, port{b} . port{a}");
        let mut rules = String::new();
        for (link @ (a, b), impairment) in &self.impaired {
            let random =
                |percent| format!("{{ {} }} numgen random mod 100 < {percent}", both_ways(link));
            let lost = match impairment {
                Impairment::Loss(percent) => random(percent),
                Impairment::BroadcastLoss(percent) => {
                    random(percent) + " ether daddr ff:ff:ff:ff:ff:ff"
                }
                Impairment::OneWay => format!("{{ port{b} . port{a} }}"),
            };
            rules += &format!("iifname . oifname {lost} drop\n");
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

    fn set_plugged(&mut self, node: usize, plugged: bool) -> Result<()> {
        let script = if plugged { self.plug_in(node) } else { format!("link delete port{node}\n") };
        self.feed(["ip", "-batch"], &script)
    }

    fn impair(&mut self, link: Link, impairment: Impairment) -> Result<()> {
        self.impaired.insert(link, impairment);
        self.apply()
    }

    fn let_all_overhear(&mut self) -> Result<()> {
        self.feed(["ip", "-batch"], "link set air type bridge ageing_time 0\n")
    }
}
