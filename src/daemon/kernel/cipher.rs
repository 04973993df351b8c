//! An encrypted network's ESP associations, and the IPsec policies that go with them.
//!
//! A peer is *open* while a policy encrypts every packet for it. That takes a route as well as an
//! association. Until then its packets come to the daemon, which holds them, and later hands them
//! back under a mark that has a policy of its own.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::task::Context;

use srp_proto::Association;
use srp_proto::identity::{CipherKey, MemberId, Network};
use tokio::io::unix::AsyncFd;
use tracing::warn;

use super::failed;
use super::forwarding::families;
use super::numbers::{TUN_NAME, TUNNEL_NAME, TUNNEL_PORT};
use crate::daemon::event_loop::became_readable;
use crate::daemon::router::packet::{IPV4_HEADER, Packet};
use crate::failure::{Failure, Kind};
use crate::linux::frames::Unsent;
use crate::linux::ip_sockets::Injector;
use crate::linux::nftables::marks::RELEASED;
use crate::linux::nftables::{Guard, IPV4_PROTOCOL_OFFSET, Outbound, Senders, Sources};
use crate::linux::routes::Family;
use crate::linux::xfrm::{AssociationId, Direction, Policy, Xfrm, has_offload};
use crate::linux::{Error, Netlink, watch};

const OFFLOAD_WARNING: &str = "what containers and virtual machines send passes through srpd, since \
    the kernel module esp4_offload would encrypt it unsafely: stop srpd, run `modprobe -r \
    esp4_offload`, and start srpd again";

/// A kernel that cannot encrypt is a configuration error, so the service is not restarted.
pub(super) fn explain_esp(error: Error) -> Failure {
    let failure = Failure::system("encrypt, as this network requires", error);
    Failure { kind: Kind::Configuration, ..failure }.advise(
        "run `modprobe -a xfrm_user esp4 chacha20poly1305 seqiv nft_xfrm`, or reboot if the kernel \
         has been upgraded, and start srpd again; a kernel that lacks those modules must be replaced",
    )
}

/// Removes the guard and the keys that a daemon of an encrypted network has left in a crash.
pub(super) fn remove_leftovers(guard: &mut Guard) -> Result<(), Error> {
    if guard.lower()? { Xfrm::open()?.purge() } else { Ok(()) }
}

/// The same, on a host that is leaving its mesh. It does nothing while a daemon runs.
pub(crate) fn remove_leftovers_for_good() -> Result<(), Failure> {
    let remove = || match Netlink::route()?.link(TUN_NAME)? {
        Some(_) => Ok(()),
        None => remove_leftovers(&mut Guard::open()?),
    };
    remove().map_err(failed("remove the nftables table `inet srp_guard`"))
}

#[derive(Default)]
struct Peer {
    /// The SPIs of the associations from the peer.
    incoming: Vec<u32>,
    outgoing: Option<u32>,
    is_open: bool,
}

/// Dropping it removes all of srp's associations and policies from the kernel.
pub(crate) struct Cipher {
    xfrm: Xfrm,
    events: AsyncFd<Netlink>,
    sources: Sources,
    outbound: Outbound,
    /// One for each address family that the kernel has.
    injectors: BTreeMap<Family, Injector>,
    network: Network,
    me: MemberId,
    /// At most one for each member of the roster.
    peers: BTreeMap<MemberId, Peer>,
}

impl Cipher {
    /// Removes what a crashed run left behind, and checks that the kernel takes an association.
    pub(super) fn open(network: Network, me: MemberId) -> Result<Self, Error> {
        let mut xfrm = Xfrm::open()?;
        xfrm.purge()?;
        // No packet is ever addressed to this one.
        let trial = AssociationId { ends: [me.address(), Ipv4Addr::BROADCAST], spi: u32::MAX };
        xfrm.add_association(trial, &CipherKey([0; 36]), true)?;
        xfrm.delete_association(trial)?;
        let injector = |family| Ok((family, Injector::open(family, RELEASED)?));
        let mut cipher = Self {
            events: watch(xfrm.foreign_events()?)?,
            xfrm,
            sources: Sources::create(network.prefixes(), TUNNEL_NAME, TUNNEL_PORT)?,
            outbound: Outbound::create(network.addresses(me))?,
            injectors: families().into_iter().map(injector).collect::<Result<_, Error>>()?,
            network,
            me,
            peers: BTreeMap::new(),
        };
        cipher.set_exemptions().map(|()| cipher)
    }

    /// Adds the policies that `Outbound` relies on.
    pub(crate) fn set_exemptions(&mut self) -> Result<(), Error> {
        let (own, prefixes) = (self.network.addresses(self.me), self.network.prefixes());
        let mut families = self.injectors.keys().map(|family| *family as usize);
        families.try_for_each(|family| self.xfrm.set_exemption(own[family], prefixes[family]))
    }

    /// The policies for the packets between two members, in each address family.
    fn policies(
        &self,
        ends: [MemberId; 2],
        direction: Direction,
        mark: Option<u32>,
    ) -> Vec<Policy> {
        let policy = |family: &Family| Policy {
            direction,
            inner: ends.map(|end| self.network.addresses(end)[*family as usize]),
            outer: ends.map(MemberId::address),
            mark,
        };
        self.injectors.keys().map(policy).collect()
    }

    /// The host's NAT may pass what a peer sends to this member on to a container.
    fn incoming_policies(&self, peer: MemberId) -> Vec<Policy> {
        [Direction::In, Direction::Forward]
            .map(|it| self.policies([peer, self.me], it, None))
            .concat()
    }

    fn outgoing_policies(&self, peer: MemberId, mark: Option<u32>) -> Vec<Policy> {
        self.policies([self.me, peer], Direction::Out, mark)
    }

    fn set_all(&mut self, policies: Vec<Policy>) -> Result<(), Error> {
        policies.into_iter().try_for_each(|policy| self.xfrm.set_policy(policy))
    }

    fn delete_all(&mut self, policies: Vec<Policy>) -> Result<(), Error> {
        policies.into_iter().try_for_each(|policy| self.xfrm.delete_policy(policy))
    }

    fn id(ends: [MemberId; 2], spi: u32) -> AssociationId {
        AssociationId { ends: ends.map(MemberId::address), spi }
    }

    pub(crate) fn accept(
        &mut self,
        Association { peer, spi, key }: &Association,
    ) -> Result<(), Error> {
        self.xfrm.add_association(Self::id([*peer, self.me], *spi), key, false)?;
        let incoming = &mut self.peers.entry(*peer).or_default().incoming;
        incoming.push(*spi);
        if incoming.len() > 1 {
            return Ok(());
        }
        self.sources.add_peer(self.network.addresses(*peer))?;
        self.set_all(self.incoming_policies(*peer))
    }

    pub(crate) fn refuse(&mut self, peer: MemberId, spi: u32) -> Result<(), Error> {
        let held = self.peers.get_mut(&peer).filter(|held| held.incoming.contains(&spi));
        let Some(Peer { incoming, .. }) = held else { return Ok(()) };
        incoming.retain(|other| *other != spi);
        let unused = if incoming.is_empty() { self.incoming_policies(peer) } else { Vec::new() };
        self.xfrm.delete_association(Self::id([peer, self.me], spi)).and(self.delete_all(unused))
    }

    /// Replaces the association for sending to a peer, with no moment between the two.
    pub(crate) fn protect(
        &mut self,
        Association { peer, spi, key }: &Association,
    ) -> Result<(), Error> {
        if !self.outbound.is_diverting() && has_offload() {
            warn!("{OFFLOAD_WARNING}");
            self.outbound.divert_forwarded(TUN_NAME)?;
        }
        self.xfrm.add_association(Self::id([self.me, *peer], *spi), key, true)?;
        match self.peers.entry(*peer).or_default().outgoing.replace(*spi) {
            Some(old) => self.xfrm.delete_association(Self::id([self.me, *peer], old)),
            None => self.set_all(self.outgoing_policies(*peer, Some(RELEASED))),
        }
    }

    /// Closes a peer, and deletes the association for sending to it.
    pub(crate) fn suspend(&mut self, peer: MemberId) -> Result<(), Error> {
        let closed = self.set_open(peer, false);
        let Some(spi) = self.peers.get_mut(&peer).and_then(|it| it.outgoing.take()) else {
            return closed;
        };
        let deleted = self.delete_all(self.outgoing_policies(peer, Some(RELEASED)));
        closed.and(deleted).and(self.xfrm.delete_association(Self::id([self.me, peer], spi)))
    }

    pub(super) fn warning(&self) -> Option<String> {
        self.outbound.is_diverting().then(|| OFFLOAD_WARNING.to_owned())
    }

    pub(crate) fn can_send(&self, peer: MemberId) -> bool {
        self.peers.get(&peer).is_some_and(|peer| peer.outgoing.is_some())
    }

    pub(crate) fn is_open(&self, peer: MemberId) -> bool {
        self.peers.get(&peer).is_some_and(|peer| peer.is_open)
    }

    pub(crate) fn set_open(&mut self, peer: MemberId, open: bool) -> Result<(), Error> {
        let Some(held) = self.peers.get_mut(&peer).filter(|it| it.is_open != open) else {
            return Ok(());
        };
        held.is_open = open;
        let policies = self.outgoing_policies(peer, None);
        if open { self.set_all(policies) } else { self.delete_all(policies) }
    }

    /// Whether the kernel has encrypted this packet for `peer` already. Such a packet comes to the
    /// daemon if its route has just gone, or if the kernel cannot switch packets from `srp0`.
    pub(crate) fn has_sealed(&self, peer: MemberId, packet: &Packet) -> bool {
        let spi = packet.bytes.get(IPV4_HEADER..).and_then(<[u8]>::first_chunk);
        let spi = spi.map(|bytes| u32::from_be_bytes(*bytes));
        packet.source.is_ipv4()
            && packet.bytes[IPV4_PROTOCOL_OFFSET as usize] == libc::IPPROTO_ESP as u8
            && spi.is_some()
            && self.peers.get(&peer).is_some_and(|peer| peer.outgoing == spi)
    }

    /// Has the kernel encrypt and send a held packet. It drops one for which it has no policy.
    pub(crate) fn release(&self, packet: &Packet) -> Result<(), Unsent> {
        let injector = self.injectors.get(&Family::of(packet.source)).ok_or(Unsent::Failed)?;
        injector.send(packet.destination, &packet.bytes)
    }

    pub(crate) fn set_senders(&mut self, senders: Senders) -> Result<(), Error> {
        self.sources.set_senders(senders)
    }

    /// Whether another program may have deleted an association or a policy, or `None` if there is no
    /// news. The task of `cx` is woken when there is some.
    pub(crate) fn poll_loss(&mut self, cx: &mut Context<'_>) -> Option<bool> {
        became_readable(&self.events, cx).then(|| Xfrm::has_lost_ours(self.events.get_mut()))
    }
}

impl Drop for Cipher {
    fn drop(&mut self) {
        if let Err(error) = self.xfrm.purge() {
            warn!(%error, "cannot remove our IPsec associations and policies");
        }
    }
}
