//! On a member that uses gateways: keeps each connection on the gateway that it began with, and
//! records which destinations answer. In `nft` syntax, for one address family:
//!
//! ```text
//! table inet srp_steering {
//!     set sent4 { typeof ct mark . ip daddr; timeout 1700ms; size 256 }
//!     set dialled4 { typeof ct mark . ip daddr . th dport; timeout 1700ms; size 256 }
//!     set heard4 { typeof ct mark . ip saddr; timeout 2s; size 256 }
//!     chain pins {
//!         ct mark SLOT ip daddr EXCEPTION accept
//!         meta mark 0 ct mark SLOT meta mark set SLOT                    # perhaps for TCP only
//!     }
//!     chain output { jump pins }
//!     chain tracked {                                                    # see `sources`
//!         meta priority SLOT ct mark { SLOT, SLOT_PROBE } meta priority set 0
//!     }
//!     chain prerouting {
//!         iifname TUNNEL update @heard4 { ct mark . ip saddr }
//!         iifname TUNNEL accept
//!         jump pins
//!     }
//!     chain postrouting {
//!         oifname != TUNNEL accept
//!         meta mark DAEMON ct mark set meta mark accept
//!         ip daddr PREFIX accept
//!         meta mark 0 ct mark { 0, SLOTS } ct mark set CHOSEN
//!         update @sent4 { ct mark . ip daddr }
//!         meta l4proto tcp update @dialled4 { ct mark . ip daddr . th dport }  # also UDP port 53
//!     }
//! }
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use libc::NF_ACCEPT;
use neli::consts::nl::NlmF;

use super::constants::*;
use super::marks::Bearer::{Connection, Packet, Priority};
use super::marks::{Marks, Slot};
use super::owned::{Content, OwnedTable, Policy};
use super::sources::TRACKED_PRIORITY;
use super::syntax::*;
use crate::linux::netlink::{Attributes, Error, Request, Response};
use crate::linux::routes::Family;

const TABLE: Table = Table(SteeringPolicy::TABLE);
const SET_SIZE: u32 = 256;
// The `nft` tool's numbers for the types of a key's parts, and how it joins them.
const TYPE_MARK: u32 = 19;
const TYPE_ADDRESS: [u32; 2] = [TYPE_IPADDR, TYPE_IP6ADDR];
const TYPE_PORT: u32 = 13;
const TYPE_BITS: u32 = 6;
/// Each part of a key fills whole registers of this many bytes.
const WORD: u32 = 4;

/// Which of a gateway's connections stay with it.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Pin {
    All,
    /// Its TCP connections, except those to these hosts.
    Tcp {
        except: BTreeSet<IpAddr>,
    },
}

#[derive(Debug, PartialEq)]
pub(crate) struct SteeringPolicy {
    pub device: &'static str,
    /// The members' range in each address family.
    pub prefixes: [IpNet; 2],
    /// The gateway that new connections use, in each address family.
    pub chosen: [Option<Slot>; 2],
    /// Every gateway's slot.
    pub slots: BTreeSet<Slot>,
    pub pins: BTreeMap<(Family, Slot), Pin>,
}

/// A set of the outside hosts with which packets have lately been exchanged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Record {
    /// The destinations of any packets.
    Sent,
    /// The destinations of TCP and of DNS, with their ports.
    Dialled,
    /// The sources of any packets.
    Heard,
}

/// An element of a `Record`.
pub(crate) struct Contact {
    /// `None` for a connection that has another program's mark, and so uses the chosen gateway.
    pub slot: Option<Slot>,
    pub address: IpAddr,
    pub port: Option<u16>,
}

fn address_length(family: Family) -> u32 {
    u32::from(family.bits() / 8)
}

impl Record {
    fn name(self, family: Family) -> &'static str {
        [["sent4", "sent6"], ["dialled4", "dialled6"], ["heard4", "heard6"]][self as usize]
            [family as usize]
    }

    /// An exchange usually ends with an acknowledgement that gets no answer. A source is therefore
    /// remembered for longer than a destination, by more than an acknowledgement can be delayed.
    fn lifetime(self) -> Duration {
        Duration::from_millis(if self == Self::Heard { 2000 } else { 1700 })
    }

    fn define(self, family: Family) -> Request {
        let mut key_type = TYPE_MARK << TYPE_BITS | TYPE_ADDRESS[family as usize];
        let mut length = WORD + address_length(family);
        if self == Self::Dialled {
            key_type = key_type << TYPE_BITS | TYPE_PORT;
            length += WORD;
        }
        let definition = nest()
            .text(NFTA_SET_NAME, self.name(family))
            .be32(NFTA_SET_FLAGS, (libc::NFT_SET_TIMEOUT | libc::NFT_SET_EVAL) as u32)
            .be32(NFTA_SET_KEY_TYPE, key_type)
            .be32(NFTA_SET_KEY_LEN, length)
            .be32(NFTA_SET_ID, self as u32 * 2 + family as u32)
            .bytes(NFTA_SET_TIMEOUT, (self.lifetime().as_millis() as u64).to_be_bytes())
            .nest(NFTA_SET_DESC, nest().be32(NFTA_SET_DESC_SIZE, SET_SIZE));
        TABLE.message(libc::NFT_MSG_NEWSET, NlmF::CREATE, definition)
    }

    /// Adds the packet's outside host to the set, or renews it there.
    fn update(self, family: Family) -> Vec<Attributes> {
        let (first, length) = (libc::NFT_REG32_00 as u32, address_length(family));
        let source = [IPV4_SOURCE_OFFSET, IPV6_SOURCE_OFFSET][family as usize];
        let offset = if self == Self::Heard { source } else { source + length };
        let mut expressions = of_family(family);
        expressions.push(Connection.load(first));
        expressions.push(load_into(first + 1, libc::NFT_PAYLOAD_NETWORK_HEADER, offset, length));
        if self == Self::Dialled {
            let (register, base) = (first + 1 + length / WORD, libc::NFT_PAYLOAD_TRANSPORT_HEADER);
            expressions.push(load_into(register, base, DESTINATION_PORT_OFFSET, 2));
        }
        let update = nest()
            .text(NFTA_DYNSET_SET_NAME, self.name(family))
            .be32(NFTA_DYNSET_OP, libc::NFT_DYNSET_OP_UPDATE as u32)
            .be32(NFTA_DYNSET_SREG_KEY, first);
        expressions.push(expression("dynset", update));
        expressions
    }
}

impl SteeringPolicy {
    fn pin_rules(&self) -> Vec<Request> {
        let mut requests = Vec::new();
        for ((family, slot), pin) in &self.pins {
            let mut pinned =
                [of_family(*family), Connection.has(Marks::only(slot.mark()))].concat();
            if let Pin::Tcp { except } = pin {
                requests.extend(except.iter().map(|host| {
                    let to_host = address_in(End::Destination, (*host).into());
                    TABLE.decide("pins", &[pinned.clone(), to_host], NF_ACCEPT)
                }));
                pinned.extend(of_protocol(libc::IPPROTO_TCP));
            }
            let parts = [pinned, Packet.has(Marks::NONE), Packet.set(slot.mark())];
            requests.push(TABLE.rule("pins", &parts));
        }
        requests
    }

    fn departure_rules(&self, family: Family) -> Vec<Request> {
        let rule = |parts: &[Vec<Attributes>]| TABLE.rule("postrouting", parts);
        let to_member = address_in(End::Destination, self.prefixes[family as usize]);
        let mut requests = vec![TABLE.decide("postrouting", &[to_member], NF_ACCEPT)];
        if let Some(chosen) = self.chosen[family as usize] {
            requests.extend([Marks::NONE, Marks::SLOTS].map(|replaceable| {
                let (unpinned, stamp) = (Packet.has(Marks::NONE), Connection.set(chosen.mark()));
                rule(&[of_family(family), unpinned, Connection.has(replaceable), stamp])
            }));
        }
        requests.extend([
            rule(&[Record::Sent.update(family)]),
            rule(&[of_protocol(libc::IPPROTO_TCP), Record::Dialled.update(family)]),
            rule(&[to_port(libc::IPPROTO_UDP, DNS_PORT), Record::Dialled.update(family)]),
        ]);
        requests
    }
}

impl Policy for SteeringPolicy {
    const TABLE: &str = "srp_steering";

    fn content(&self) -> Content {
        let (priority, families) = (libc::NF_IP_PRI_MANGLE, [Family::V4, Family::V6]);
        let mut requests = vec![
            // A chain of this type routes a packet again if its mark has changed.
            TABLE.chain("output", "route", libc::NF_INET_LOCAL_OUT, priority),
            TABLE.chain("prerouting", "filter", libc::NF_INET_PRE_ROUTING, priority),
            TABLE.chain("postrouting", "filter", libc::NF_INET_POST_ROUTING, priority),
            TABLE.chain("tracked", "filter", libc::NF_INET_PRE_ROUTING, TRACKED_PRIORITY - 1),
            TABLE.subchain("pins"),
        ];
        requests.extend(self.slots.iter().map(|slot| {
            let is_labelled = Priority.has(Marks::only(slot.mark()));
            TABLE.rule("tracked", &[is_labelled, Connection.has(slot.marks()), Priority.set(0)])
        }));
        for family in families {
            let records = [Record::Sent, Record::Dialled, Record::Heard];
            requests.extend(records.map(|record| record.define(family)));
            let heard = [from(self.device), Record::Heard.update(family)];
            requests.push(TABLE.rule("prerouting", &heard));
        }
        requests.push(TABLE.decide("prerouting", &[from(self.device)], NF_ACCEPT));
        requests.extend(["prerouting", "output"].map(|chain| TABLE.rule(chain, &[jump("pins")])));
        requests.extend(self.pin_rules());
        let elsewhere = interface(libc::NFT_META_OIFNAME, libc::NFT_CMP_NEQ, self.device);
        let own = [Packet.has(Marks::DAEMON), vec![Packet.load(REGISTER), Connection.store()]];
        requests.push(TABLE.decide("postrouting", &[elsewhere], NF_ACCEPT));
        requests.push(TABLE.decide("postrouting", &own, NF_ACCEPT));
        requests.extend(families.into_iter().flat_map(|family| self.departure_rules(family)));
        Content(requests)
    }
}

/// Reads a set's key. `None` for the daemon's own traffic.
fn contact(key: &[u8], family: Family) -> Option<Contact> {
    let (mark, rest) = key.split_first_chunk()?;
    let mark = Some(u32::from_ne_bytes(*mark)).filter(|mark| !Marks::DAEMON.contains(*mark))?;
    let (address, rest) = match family {
        Family::V4 => rest.split_first_chunk::<4>().map(|(it, rest)| ((*it).into(), rest))?,
        Family::V6 => rest.split_first_chunk::<16>().map(|(it, rest)| ((*it).into(), rest))?,
    };
    let slot = Marks::SLOTS.contains(mark).then_some(Slot(mark as u8));
    Some(Contact { slot, address, port: rest.first_chunk().copied().map(u16::from_be_bytes) })
}

impl OwnedTable<SteeringPolicy> {
    pub(crate) fn read(&mut self, record: Record, family: Family) -> Result<Vec<Contact>, Error> {
        let set = nest().text(NFTA_SET_ELEM_LIST_SET, record.name(family));
        let responses =
            self.owner.socket.request(TABLE.message(libc::NFT_MSG_GETSETELEM, NlmF::DUMP, set))?;
        let bodies = responses.iter().filter_map(Response::split::<NFGENMSG_LENGTH>);
        let elements = bodies.flat_map(|(_, body)| body.nested(NFTA_SET_ELEM_LIST_ELEMENTS).each());
        let keys = elements.map(|element| element.nested(NFTA_SET_ELEM_KEY));
        Ok(keys.filter_map(|key| contact(key.get(NFTA_DATA_VALUE)?, family)).collect())
    }
}
