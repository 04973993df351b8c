//! The two tables that switch unicast frames between srp's device and the mesh interfaces, inside
//! the kernel. In `nft` syntax, with a like rule and like maps for IPv6:
//!
//! ```text
//! table netdev srp_in {
//!     chain MESH {                                # one for each mesh interface
//!         type filter hook ingress device MESH priority 500
//!         ip daddr OURS ether daddr set DEVICE_MAC ether saddr set MARKED fwd to DEVICE
//!     }
//! }
//! table netdev srp_out {
//!     map to4 { type ipv4_addr : ether_addr; }    # likewise from4, and device4 to an interface
//!     chain out {
//!         type filter hook egress device DEVICE priority 500
//!         ip saddr OURS ether daddr set ip daddr map @to4 ether saddr set ip daddr map @from4
//!             fwd to ip daddr map @device4
//!     }
//! }
//! ```
//!
//! In an encrypted network `srp_in` passes only ESP and what has come in it, and `srp_out` only the ESP
//! that this host has made.
//! `linux::hairpin` makes the frames that `srp_in` marks arrive on the device.

use std::collections::BTreeMap;
use std::net::IpAddr;

use neli::consts::nl::NlmF;
use srp_proto::Mac;

use super::constants::*;
use super::marks::{Bearer, Marks, SEALED};
use super::owned::TableOwner;
use super::syntax::*;
use crate::linux::hairpin::MARK;
use crate::linux::netlink::{Attributes, Error, Request};
use crate::linux::routes::{Family, octets};

type DeviceTable = Table<{ libc::NFPROTO_NETDEV }>;

const IN: DeviceTable = Table("srp_in");
const OUT: DeviceTable = Table("srp_out");
/// Later than the host's own chains on these hooks, so that what they drop stays dropped.
const PRIORITY: i32 = 500;
const ETHER_DESTINATION_OFFSET: u32 = 0;
const ETHER_SOURCE_OFFSET: u32 = 6;
const MAC_LENGTH: u32 = 6;

fn ethertype(family: Family) -> [u8; 2] {
    ([libc::ETH_P_IP, libc::ETH_P_IPV6][family as usize] as u16).to_be_bytes()
}

/// Matches the frames whose IP packet has `address` at this end.
fn address_is(end: End, address: IpAddr) -> Vec<Attributes> {
    let family = Family::of(address);
    let protocol = meta(libc::NFT_META_PROTOCOL, libc::NFT_CMP_EQ, ethertype(family));
    [protocol, vec![address_field(family, end), compare(libc::NFT_CMP_EQ, octets(address))]]
        .concat()
}

/// With the module `esp4_offload`, the kernel may decrypt a packet as it takes it from the driver.
fn is_decrypted() -> Vec<Attributes> {
    meta(NFT_META_SECPATH, libc::NFT_CMP_NEQ, [0])
}

/// Writes the MAC address in the register to the Ethernet header.
fn store_mac(offset: u32) -> Attributes {
    let data = nest()
        .be32(NFTA_PAYLOAD_SREG, REGISTER)
        .be32(NFTA_PAYLOAD_BASE, libc::NFT_PAYLOAD_LL_HEADER as u32)
        .be32(NFTA_PAYLOAD_OFFSET, offset)
        .be32(NFTA_PAYLOAD_LEN, MAC_LENGTH);
    expression("payload", data)
}

/// Sends the frame on the interface whose index is in the register.
fn forward() -> Attributes {
    expression("fwd", nest().be32(NFTA_FWD_SREG_DEV, REGISTER))
}

/// The source address that marks a frame for the hairpin. Its last two bytes bring the Ethernet
/// header's Internet checksum to zero. The hairpin subtracts the header from any sum that the
/// network card has computed, whereas `fwd` has not added it, and the sum must stay right.
fn marked_source(destination: Mac, family: Family) -> [u8; 6] {
    let rest = [&destination.0[..], &MARK, &ethertype(family)].concat();
    let [high, low] = pnet::util::checksum(&rest, rest.len()).to_be_bytes();
    let [a, b, c, d] = MARK;
    [a, b, c, d, high, low]
}

/// The table `netdev srp_in`, which passes the member's packets from the mesh interfaces to srp's
/// device.
pub(crate) struct Arrivals(TableOwner<{ libc::NFPROTO_NETDEV }>);

impl Arrivals {
    pub(crate) fn open() -> Result<Self, Error> {
        TableOwner::open(IN).map(Self)
    }

    /// Replaces the table. `device` and `mac` are those of srp's device, and every one of
    /// `interfaces` must exist.
    pub(crate) fn apply(
        &mut self,
        own: [IpAddr; 2],
        (device, mac): (u32, Mac),
        interfaces: &[String],
        is_encrypted: bool,
    ) -> Result<(), Error> {
        let is_fit = if is_encrypted { is_decrypted() } else { Vec::new() };
        let esp = is_encrypted.then(|| (own[0], is_esp()));
        let fit = Vec::from_iter(esp.into_iter().chain(own.map(|own| (own, is_fit.clone()))));
        let mut requests = Vec::new();
        for name in interfaces {
            requests.push(IN.device_chain(name, name, libc::NF_NETDEV_INGRESS, PRIORITY));
            for (address, is_fit) in fit.clone() {
                let pass_on = vec![
                    constant(REGISTER, mac.0),
                    store_mac(ETHER_DESTINATION_OFFSET),
                    constant(REGISTER, marked_source(mac, Family::of(address))),
                    store_mac(ETHER_SOURCE_OFFSET),
                    constant(REGISTER, device.to_ne_bytes()),
                    forward(),
                ];
                requests
                    .push(IN.rule(name, &[address_is(End::Destination, address), is_fit, pass_on]));
            }
        }
        self.0.replace(requests)
    }
}

/// How a frame reaches a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Departure {
    /// The mesh interface's index and MAC address.
    pub device: u32,
    pub from: Mac,
    pub to: Mac,
}

/// The maps of `srp_out`. Each leads from a destination's address to one field of a `Departure`.
#[derive(Clone, Copy)]
enum Map {
    To,
    From,
    Device,
}

impl Map {
    const ALL: [Self; 3] = [Self::To, Self::From, Self::Device];

    fn name(self, family: Family) -> &'static str {
        [["to4", "to6"], ["from4", "from6"], ["device4", "device6"]][self as usize][family as usize]
    }

    fn define(self, family: Family) -> Request {
        let (data_type, length) = match self {
            Self::To | Self::From => (TYPE_ETHERADDR, MAC_LENGTH),
            Self::Device => (TYPE_IFINDEX, size_of::<u32>() as u32),
        };
        let definition = address_set(self.name(family), family, self as u32)
            .be32(NFTA_SET_FLAGS, libc::NFT_SET_MAP as u32)
            .be32(NFTA_SET_DATA_TYPE, data_type)
            .be32(NFTA_SET_DATA_LEN, length);
        OUT.message(libc::NFT_MSG_NEWSET, NlmF::CREATE, definition)
    }

    /// Ends the rule unless the map has the packet's destination, and uses the value.
    fn apply(self, family: Family) -> Vec<Attributes> {
        let lookup = (nest().text(NFTA_LOOKUP_SET, self.name(family)))
            .be32(NFTA_LOOKUP_SREG, REGISTER)
            .be32(NFTA_LOOKUP_DREG, REGISTER);
        let action = match self {
            Self::To => store_mac(ETHER_DESTINATION_OFFSET),
            Self::From => store_mac(ETHER_SOURCE_OFFSET),
            Self::Device => forward(),
        };
        vec![address_field(family, End::Destination), expression("lookup", lookup), action]
    }

    /// The request that adds an element, or deletes it if there is no `departure`.
    fn element(self, address: IpAddr, departure: Option<Departure>) -> Request {
        let key = nest().nest(NFTA_SET_ELEM_KEY, value(octets(address)));
        let (kind, flags, element) = match departure {
            Some(Departure { device, from, to }) => {
                let data = match self {
                    Self::To => value(to.0),
                    Self::From => value(from.0),
                    Self::Device => value(device.to_ne_bytes()),
                };
                (libc::NFT_MSG_NEWSETELEM, NlmF::CREATE, key.nest(NFTA_SET_ELEM_DATA, data))
            }
            None => (libc::NFT_MSG_DELSETELEM, NlmF::empty(), key),
        };
        let list = (nest().text(NFTA_SET_ELEM_LIST_SET, self.name(Family::of(address))))
            .nest(NFTA_SET_ELEM_LIST_ELEMENTS, nest().nest(NFTA_LIST_ELEM, element));
        OUT.message(kind, flags, list)
    }
}

/// The table `netdev srp_out`, which sends a packet from srp's device straight to its next hop.
pub(crate) struct Departures {
    table: TableOwner<{ libc::NFPROTO_NETDEV }>,
    /// What the maps hold, by a destination's two addresses.
    entries: BTreeMap<[IpAddr; 2], Departure>,
}

impl Departures {
    pub(crate) fn open() -> Result<Self, Error> {
        Ok(Self { table: TableOwner::open(OUT)?, entries: Default::default() })
    }

    /// Replaces the table with one that has no destinations, on the device with this name.
    pub(crate) fn reset(
        &mut self,
        own: [IpAddr; 2],
        device: &str,
        is_encrypted: bool,
    ) -> Result<(), Error> {
        let mut requests = vec![OUT.device_chain("out", device, NF_NETDEV_EGRESS, PRIORITY)];
        for (own, family) in own.map(|own| (own, Family::of(own))) {
            requests.extend(Map::ALL.map(|map| map.define(family)));
            let switch = Map::ALL.map(|map| map.apply(family)).concat();
            let is_fit = match (is_encrypted, family) {
                (false, _) => Vec::new(),
                (true, Family::V4) => [Bearer::Packet.has(Marks::only(SEALED)), is_esp()].concat(),
                (true, Family::V6) => continue,
            };
            requests.push(OUT.rule("out", &[address_is(End::Source, own), is_fit, switch]));
        }
        self.table.replace(requests)?;
        self.entries.clear();
        Ok(())
    }

    /// Adds, replaces or deletes a destination atomically. Does nothing unless a `reset` has
    /// succeeded.
    pub(crate) fn set(&mut self, to: [IpAddr; 2], new: Option<Departure>) -> Result<(), Error> {
        let old = self.entries.get(&to).copied();
        if old == new || !self.table.exists() {
            return Ok(());
        }
        let elements = |departure| {
            to.into_iter().flat_map(move |to| Map::ALL.map(|map| map.element(to, departure)))
        };
        let steps = [old.map(|_| None), new.map(Some)];
        self.table.change(steps.into_iter().flatten().flat_map(elements).collect())?;
        match new {
            Some(new) => self.entries.insert(to, new),
            None => self.entries.remove(&to),
        };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_marked_header_adds_nothing_to_a_checksum() {
        let device = Mac([0x02, 0x53, 10, 77, 200, 9]);
        for family in [Family::V4, Family::V6] {
            let header =
                [&device.0[..], &marked_source(device, family), &ethertype(family)].concat();
            let words = header.chunks(2).map(|word| u32::from(word[0]) << 8 | u32::from(word[1]));
            assert_eq!(words.sum::<u32>() % 0xffff, 0);
        }
    }
}
