//! What happens, told to the log and to `srpctl monitor`.

use std::collections::BTreeMap;
use std::time::Duration;

use srp_proto::identity::MemberId;
use srp_proto::internal::Budget;
use srp_proto::metric::from_fixed;
use srp_proto::{Action, Finding, Node, Pair, Time};
use tokio::sync::broadcast;
use tracing::{debug, info};

use super::views;
use crate::control::Event;
use crate::daemon::interface::Interfaces;

pub(crate) struct News {
    monitors: broadcast::Sender<Event>,
    /// Each own route as last told, so that a renewal is no news.
    paths: BTreeMap<MemberId, Vec<MemberId>>,
    /// Each interface's state as last told.
    states: BTreeMap<String, String>,
    /// Others can make news as often as they like, and the log must stay readable.
    lines: Budget,
}

impl News {
    pub(crate) fn new(monitors: broadcast::Sender<Event>) -> Self {
        let lines = Budget::new(300, Duration::from_secs(1));
        Self { monitors, paths: BTreeMap::new(), states: BTreeMap::new(), lines }
    }

    pub(crate) fn tell(&self, event: Event) {
        let _ = self.monitors.send(event);
    }

    pub(crate) fn note_interfaces(&mut self, interfaces: &Interfaces) {
        let statuses = || interfaces.values().map(|interface| interface.status(0));
        for it in statuses().filter(|it| self.states.get(&it.name) != Some(&it.state)) {
            self.tell(Event::Interface { name: it.name, state: it.state, detail: it.detail });
        }
        self.states = statuses().map(|it| (it.name, it.state)).collect();
    }

    pub(crate) fn note(
        &mut self,
        now: Time,
        node: &Node,
        interfaces: &Interfaces,
        action: &Action,
    ) {
        let Some(event) = self.event(node, interfaces, action) else { return };
        match &event {
            Event::MemberRevoked { name } => info!(name, "key revoked"),
            Event::Member { name } => debug!(name, "certificate learned"),
            Event::Route { .. } | Event::RouteRemoved { .. } | Event::NoRoute { .. } => {}
            _ if !self.lines.spend(now) => {}
            Event::NeighborUp { name, interface, mac } => {
                info!(name, interface, %mac, "neighbour up")
            }
            Event::NeighborDown { name } => info!(name, "neighbour down"),
            Event::LinkStalled { name } => info!(name, "link stalled"),
            Event::RouteLossy { path, delivery } => {
                info!(path = path.join(" "), delivery, "route loses packets")
            }
            Event::Gateway { ipv4, ipv6 } => info!(ipv4, ipv6, "gateway changed"),
            _ => {}
        }
        self.tell(event);
    }

    fn event(&mut self, node: &Node, interfaces: &Interfaces, action: &Action) -> Option<Event> {
        let name = |id: &MemberId| views::name(node, *id);
        let names = |ids: &[MemberId]| ids.iter().map(name).collect();
        Some(match action {
            Action::NeighborUp(id, hop) => {
                let interface = interfaces.get(&hop.port)?.name().to_owned();
                Event::NeighborUp { name: name(id), interface, mac: hop.mac }
            }
            Action::NeighborDown(id) => Event::NeighborDown { name: name(id) },
            Action::Stalled(id) => Event::LinkStalled { name: name(id) },
            Action::Lossy(path, share) => {
                Event::RouteLossy { path: names(path), delivery: from_fixed(*share) }
            }
            Action::Retired(id) => Event::MemberRevoked { name: name(id) },
            Action::Learned(id) => {
                Event::Member { name: node.keyring().roster().member(*id)?.name.to_string() }
            }
            Action::Gateways([ipv4, ipv6]) => {
                Event::Gateway { ipv4: ipv4.as_ref().map(name), ipv6: ipv6.as_ref().map(name) }
            }
            Action::Resolved(target, Err(_)) => Event::NoRoute { destination: target.to_string() },
            Action::Confirmed(Finding { path, .. }) => {
                debug!(?path, "route confirmed");
                let to = path.last()?;
                (self.paths.insert(*to, path.clone()).as_ref() != Some(path))
                    .then(|| Event::Route { destination: name(to), path: names(path) })?
            }
            Action::Remove(Pair { source, destination }) => {
                debug!(%source, %destination, "route removed");
                let own =
                    *source == node.keyring().me() && self.paths.remove(destination).is_some();
                own.then(|| Event::RouteRemoved { destination: name(destination) })?
            }
            Action::Install(Pair { source, destination }, via) => {
                debug!(%source, %destination, %via, "route installed");
                return None;
            }
            Action::Discovered(Finding { path, .. }) => {
                debug!(?path, "route discovered");
                return None;
            }
            Action::Transmit(..)
            | Action::Resolved(..)
            | Action::Count(_)
            | Action::Described(..) => return None,
        })
    }
}
