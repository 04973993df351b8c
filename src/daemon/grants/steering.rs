//! Keeps each connection on the gateway that it began with.
//!
//! A connection cannot survive a move, because each gateway masquerades it behind another address.
//! So the kernel marks each connection with its gateway's *slot*, and a *pin* routes the connections
//! that have a given mark through that gateway, whichever is now chosen. Without a pin they follow
//! the chosen gateway.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use srp_proto::identity::MemberId;
use srp_proto::{Node, Time, Uplinks};

use super::probe::POLL_INTERVAL;
use super::silence::{Exchanges, Silence, Surroundings};
use crate::daemon::kernel::numbers::TUNNEL_NAME;
use crate::daemon::socket::views;
use crate::linux::Error;
use crate::linux::nftables::OwnedTable;
use crate::linux::nftables::marks::Slot;
use crate::linux::nftables::steering::{Pin, Record, SteeringPolicy};
use crate::linux::routes::Family;

pub(super) const FAMILIES: [Family; 2] = [Family::V4, Family::V6];
/// How long TCP connections wait for an unreachable gateway, which may only be restarting. Other
/// traffic moves at once, since much of it survives a change of address.
const TCP_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Steering {
    table: Option<OwnedTable<SteeringPolicy>>,
    slots: BTreeMap<MemberId, Slot>,
    /// For each address family, the gateways that connections may be using, and since when each has
    /// been unreachable.
    in_use: [BTreeMap<MemberId, Option<Time>>; 2],
    silence: [Silence; 2],
    due: Option<Time>,
    /// Why there is no table. Gateways then work without pins, and with no watch for silence.
    failure: Option<String>,
}

impl Steering {
    pub(super) fn slots(&self) -> &BTreeMap<MemberId, Slot> {
        &self.slots
    }

    pub(super) fn due(&self) -> Option<Time> {
        self.due
    }

    pub(super) fn unanswered(&self, gateway: MemberId) -> Vec<IpAddr> {
        self.silence.iter().flat_map(|silence| silence.unanswered(gateway)).collect()
    }

    pub(super) fn warnings(&self, node: &Node) -> impl Iterator<Item = String> {
        let dead = self.silence.iter().zip(["IPv4", "IPv6"]).flat_map(move |(silence, family)| {
            silence.dead().map(move |gateway| {
                format!(
                    "the {family} uplink of {} led nowhere when it was last tried, and another \
                     gateway's worked",
                    views::name(node, gateway)
                )
            })
        });
        dead.chain(self.failure.clone())
    }

    /// Follows the roster's gateways and the node's choice among them.
    pub(super) fn refresh(&mut self, now: Time, node: &Node, needed: Uplinks) {
        let known = BTreeSet::from_iter(node.known_gateways().map(|gateway| gateway.id));
        if known.is_empty() || !needed.contains(&true) {
            *self = Self::default();
            return;
        }
        self.slots.retain(|gateway, _| known.contains(gateway));
        for gateway in known {
            // The slot follows from the address if possible, so that connections' marks keep their
            // meaning when the daemon restarts.
            let mut slot = Slot(gateway.address().octets()[3]);
            while self.slots.iter().any(|(other, taken)| *other != gateway && *taken == slot) {
                slot.0 = slot.0.wrapping_add(1);
            }
            self.slots.entry(gateway).or_insert(slot);
        }
        for family in (0..2).filter(|family| !needed[*family]) {
            self.in_use[family].clear();
            self.silence[family] = Silence::default();
        }
        self.failure = None;
        self.due.get_or_insert(now + POLL_INTERVAL);
        self.update_pins(now, node);
    }

    /// Looks for silence, and lets go of the gateways that have failed.
    pub(super) fn poll(&mut self, now: Time, node: &mut Node) {
        self.due = Some(now + POLL_INTERVAL);
        for family in FAMILIES {
            let Some(chosen) = node.gateways()[family as usize] else { continue };
            let exchanges = self.exchanges(node, family, chosen).unwrap_or_default();
            let gateways = Vec::from_iter(node.known_gateways());
            let around = Surroundings { now, family, chosen, gateways, slots: &self.slots };
            if let Some(shortlist) = self.silence[family as usize].poll(&around, &exchanges) {
                node.handle_gateway_shortlist(now, family as usize, &shortlist);
            }
        }
        self.update_pins(now, node);
    }

    /// The recent traffic with outside hosts, for each gateway that has carried any.
    fn exchanges(
        &mut self,
        node: &Node,
        family: Family,
        chosen: MemberId,
    ) -> Result<BTreeMap<MemberId, Exchanges>, Error> {
        let mut all = BTreeMap::<MemberId, Exchanges>::new();
        let is_idle = self.in_use[family as usize].keys().all(|id| node.route(*id).is_none());
        let Some(table) = self.table.as_mut().filter(|_| !is_idle) else { return Ok(all) };
        let sent = table.read(Record::Sent, family)?;
        if sent.is_empty() {
            return Ok(all);
        }
        let (keyring, dialled) = (node.keyring(), table.read(Record::Dialled, family)?);
        let mut inside = Vec::from_iter(keyring.roster().subnets().into_keys());
        inside.extend(keyring.network().prefixes());
        let heard = table.read(Record::Heard, family)?;
        for (is_heard, contacts) in [(false, sent), (false, dialled), (true, heard)] {
            for contact in contacts {
                if inside.iter().any(|prefix| prefix.contains(&contact.address)) {
                    continue;
                }
                let owner = self.slots.iter().find(|(_, slot)| Some(**slot) == contact.slot);
                let exchanges = all.entry(owner.map_or(chosen, |(id, _)| *id)).or_default();
                if is_heard {
                    exchanges.heard.insert(contact.address);
                } else {
                    exchanges.sent.insert(contact.address, contact.port);
                }
            }
        }
        Ok(all)
    }

    fn update_pins(&mut self, now: Time, node: &Node) {
        let (chosen, mut pins) = (node.gateways(), BTreeMap::new());
        for (index, family) in FAMILIES.into_iter().enumerate() {
            let mut before = std::mem::take(&mut self.in_use[index]);
            before.extend(chosen[index].map(|gateway| (gateway, None)));
            for gateway in node.known_gateways().filter(|gateway| gateway.uplinks[index]) {
                let id = gateway.id;
                let (Some(since), Some(slot)) = (before.get(&id), self.slots.get(&id)) else {
                    continue;
                };
                // With no packets for it a gateway never counts as unreachable, so only a route
                // shows that it is back.
                let since = match gateway.unreachable {
                    true => since.or(Some(now)),
                    false => since.filter(|_| node.route(id).is_none()),
                };
                let pin = match since {
                    _ if chosen[index] == Some(id) => Pin::All,
                    Some(since) if now - since >= TCP_PATIENCE => continue,
                    _ if self.silence[index].dead().any(|dead| dead == id) => {
                        let Some(except) = self.silence[index].lost_hosts(id) else { continue };
                        Pin::Tcp { except }
                    }
                    Some(_) => Pin::Tcp { except: BTreeSet::new() },
                    None => Pin::All,
                };
                self.in_use[index].insert(id, since);
                pins.insert((family, *slot), pin);
            }
        }
        let policy = SteeringPolicy {
            device: TUNNEL_NAME,
            prefixes: node.keyring().network().prefixes(),
            chosen: chosen.map(|gateway| self.slots.get(&gateway?).copied()),
            slots: self.slots.values().copied().collect(),
            pins,
        };
        // After a failure, only `refresh` tries again.
        if self.failure.is_none()
            && let Err(error) = self.apply(policy)
        {
            self.table = None;
            self.failure = Some(format!(
                "cannot keep connections on their gateway, nor notice a dead uplink: {error}: \
                 that needs the kernel module nft_ct"
            ));
        }
    }

    fn apply(&mut self, policy: SteeringPolicy) -> Result<(), Error> {
        match &mut self.table {
            Some(table) => table.apply(policy),
            none => none.insert(OwnedTable::open()?).apply(policy),
        }
    }
}
