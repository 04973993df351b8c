//! IPsec through netlink: ESP security associations in tunnel mode, and the policies that select
//! them. The structures are those of linux/xfrm.h, which are laid out alike on amd64, arm64 and armhf.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use neli::consts::nl::NlmF;
use neli::consts::socket::NlFamily;
use nix::errno::Errno;
use srp_proto::identity::CipherKey;

use super::netlink::{Attributes, Error, Netlink, Request};
use super::nftables::marks::{DIVERTED, SEALED};
use super::routes::{Family, octets};
use super::socket_options::attach_filter;

/// The request id of srp's associations, by which they are found again after a crash.
pub(super) const REQUEST_ID: u32 = SEALED;
/// The priorities of srp's policies, for marked packets and for any. A VPN's are far higher numbers,
/// and so lose to them.
const PRIORITIES: [u32; 2] = [83, 84];
/// Of the policies that exempt `DIVERTED` packets from those. `nftables::Outbound` gives the reason.
const EXEMPTION_PRIORITY: u32 = 82;
/// RFC 7634. A Raspberry Pi before the 5 has no instructions for AES.
const ALGORITHM: &[u8] = b"rfc7539esp(chacha20,poly1305)";
const TAG_BITS: u32 = 128;
/// In packets. Wi-Fi's queues and a change of route both reorder them.
const REPLAY_WINDOW: u32 = 1024;

const XFRM_MSG_NEWSA: u16 = 0x10;
const XFRM_MSG_DELSA: u16 = 0x11;
const XFRM_MSG_GETSA: u16 = 0x12;
const XFRM_MSG_DELPOLICY: u16 = 0x14;
const XFRM_MSG_GETPOLICY: u16 = 0x15;
const XFRM_MSG_UPDPOLICY: u16 = 0x19;
const XFRM_MSG_FLUSHSA: u16 = 0x1c;
const XFRM_MSG_FLUSHPOLICY: u16 = 0x1d;
const XFRMNLGRP_SA: u32 = 3;
const XFRMNLGRP_POLICY: u32 = 4;
const XFRMA_SA: u16 = 6;
const XFRMA_POLICY: u16 = 7;
const XFRMA_TMPL: u16 = 5;
const XFRMA_ALG_AEAD: u16 = 18;
const XFRMA_MARK: u16 = 21;
const XFRMA_REPLAY_ESN_VAL: u16 = 23;
const XFRMA_SET_MARK: u16 = 29;
const XFRM_MODE_TUNNEL: u8 = 1;
/// The outer header is not authenticated, so its ECN bits must not reach the inner one.
const XFRM_STATE_NOECN: u8 = 1;
/// A relay fragments what does not fit, since its ICMP error would not be authentic.
const XFRM_STATE_NOPMTUDISC: u8 = 4;
/// The association carries both address families.
const XFRM_STATE_AF_UNSPEC: u8 = 32;

const SELECTOR_LENGTH: usize = 56;
const SA_INFO_LENGTH: usize = 224;
const SA_ID_LENGTH: usize = 24;
const SA_REQUEST_ID_OFFSET: usize = 208;
const POLICY_INFO_LENGTH: usize = 168;
const POLICY_ID_LENGTH: usize = 64;
const POLICY_PRIORITY_OFFSET: usize = 152;
const POLICY_DIRECTION_OFFSET: usize = 160;
const INET: [u8; 2] = (libc::AF_INET as u16).to_ne_bytes();

/// The longest packet that still fits `mtu` in ESP, with its outer header, padding and tag.
pub(crate) fn inner_mtu(mtu: u32) -> u32 {
    (mtu - 52) / 4 * 4 - 2
}

/// Whether the associations that are added now would leave their segmentation to the kernel's offload.
pub(crate) fn has_offload() -> bool {
    std::path::Path::new("/sys/module/esp4_offload").exists()
}

/// Names an association: the outer source and destination, and the SPI.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AssociationId {
    pub ends: [Ipv4Addr; 2],
    pub spi: u32,
}

#[derive(Clone, Copy)]
pub(crate) enum Direction {
    In,
    Out,
    Forward,
}

/// Requires ESP between `outer` for the packets between `inner`. Each is a source and a destination.
#[derive(Clone, Copy)]
pub(crate) struct Policy {
    pub direction: Direction,
    pub inner: [IpAddr; 2],
    pub outer: [Ipv4Addr; 2],
    /// Limits the policy to the packets with this mark.
    pub mark: Option<u32>,
}

fn padded(bytes: &[u8], length: usize) -> Vec<u8> {
    bytes.iter().copied().chain(std::iter::repeat(0)).take(length).collect()
}

/// An `xfrm_address_t`.
fn address(address: impl Into<IpAddr>) -> Vec<u8> {
    padded(&octets(address.into()), 16)
}

/// A `struct xfrm_id`.
fn esp_to(destination: Ipv4Addr, spi: u32) -> Vec<u8> {
    [&address(destination)[..], &spi.to_be_bytes(), &[libc::IPPROTO_ESP as u8, 0, 0, 0]].concat()
}

/// A `struct xfrm_lifetime_cfg` and a `struct xfrm_lifetime_cur`, with no limit. The kernel would
/// time a limit by the wall clock.
fn unlimited() -> Vec<u8> {
    padded(&[0xff; 32], 96)
}

fn request(kind: u16, header: Vec<u8>, attributes: Attributes) -> Request {
    Request { kind, flags: NlmF::empty(), header, attributes }
}

fn deletion_of_association(destination_and_spi: &[u8]) -> Request {
    let header = [destination_and_spi, &INET, &[libc::IPPROTO_ESP as u8, 0]].concat();
    request(XFRM_MSG_DELSA, header, Attributes::default())
}

fn deletion_of_policy(selector: &[u8], direction: u8, attributes: Attributes) -> Request {
    request(XFRM_MSG_DELPOLICY, [selector, &[0; 4], &[direction, 0, 0, 0]].concat(), attributes)
}

fn has_number(info: &[u8], offset: usize, wanted: &[u32]) -> bool {
    let field = info.get(offset..).and_then(<[u8]>::first_chunk);
    field.is_some_and(|bytes| wanted.contains(&u32::from_ne_bytes(*bytes)))
}

fn is_our_association(info: &[u8]) -> bool {
    has_number(info, SA_REQUEST_ID_OFFSET, &[REQUEST_ID])
}

/// `attributes` are those that come with the policy's `info`.
fn is_our_policy(info: &[u8], attributes: &Attributes) -> bool {
    const TEMPLATE_REQUEST_ID_OFFSET: usize = 44;
    match attributes.get(XFRMA_TMPL) {
        Some(template) => {
            has_number(info, POLICY_PRIORITY_OFFSET, &PRIORITIES)
                && has_number(template, TEMPLATE_REQUEST_ID_OFFSET, &[REQUEST_ID])
        }
        None => {
            has_number(info, POLICY_PRIORITY_OFFSET, &[EXEMPTION_PRIORITY])
                && attributes.get(XFRMA_MARK) == Some(&only_mark(DIVERTED))
        }
    }
}

/// A `struct xfrm_selector`, for any protocol.
fn selector([source, destination]: [IpNet; 2]) -> Vec<u8> {
    let family = [libc::AF_INET, libc::AF_INET6][Family::of(source.addr()) as usize] as u16;
    let (any_ports, rest) = ([0; 8], [destination.prefix_len(), source.prefix_len()]);
    let addresses = [destination, source].map(|end| address(end.addr())).concat();
    padded(&[&addresses[..], &any_ports, &family.to_ne_bytes(), &rest].concat(), SELECTOR_LENGTH)
}

/// A `struct xfrm_userpolicy_info`.
fn policy_info(selector: &[u8], priority: u32, direction: Direction) -> Vec<u8> {
    let info = [selector, &unlimited(), &priority.to_ne_bytes(), &[0; 4], &[direction as u8]];
    padded(&info.concat(), POLICY_INFO_LENGTH)
}

/// A `struct xfrm_mark`.
fn only_mark(mark: u32) -> Vec<u8> {
    [mark, u32::MAX].map(u32::to_ne_bytes).concat()
}

impl Policy {
    fn selector(&self) -> Vec<u8> {
        selector(self.inner.map(IpNet::from))
    }

    fn mark(&self) -> Attributes {
        let add = |list: Attributes, mark: &u32| list.bytes(XFRMA_MARK, only_mark(*mark));
        self.mark.iter().fold(Attributes::default(), add)
    }
}

/// A socket for IPsec requests, or for its events.
pub(crate) struct Xfrm(pub Netlink);

impl Xfrm {
    pub(crate) fn open() -> Result<Self, Error> {
        Netlink::open(NlFamily::Xfrm, &[]).map(Self)
    }

    /// Opens a socket for the events that `has_lost_ours` reads. Those that this socket causes are
    /// left out in the kernel, so that a burst of them cannot overflow it.
    pub(crate) fn foreign_events(&self) -> Result<Netlink, Error> {
        use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
        const PORT_OFFSET: u32 = 12;
        let events = Netlink::open(NlFamily::Xfrm, &[XFRMNLGRP_SA, XFRMNLGRP_POLICY])?;
        // BPF loads a word as big-endian.
        let filter = [
            (BPF_LD | BPF_W | BPF_ABS, 0, 0, PORT_OFFSET),
            (BPF_JMP | BPF_JEQ, 0, 1, self.0.port().to_be()),
            (BPF_RET, 0, 0, 0),
            (BPF_RET, 0, 0, u32::MAX),
        ];
        attach_filter(&events, filter)?;
        Ok(events)
    }

    /// Whether the waiting events show that something of srp's may have been deleted.
    pub(crate) fn has_lost_ours(events: &mut Netlink) -> bool {
        let Ok(events) = events.events() else { return true };
        events.iter().any(|event| match event.kind {
            XFRM_MSG_DELSA => (event.split::<SA_ID_LENGTH>())
                .is_some_and(|(_, rest)| rest.get(XFRMA_SA).is_some_and(is_our_association)),
            XFRM_MSG_DELPOLICY => event.split::<POLICY_ID_LENGTH>().is_some_and(|(_, rest)| {
                rest.get(XFRMA_POLICY).is_some_and(|info| is_our_policy(info, &rest))
            }),
            kind => [XFRM_MSG_FLUSHSA, XFRM_MSG_FLUSHPOLICY].contains(&kind),
        })
    }

    /// Adds an association. The packets that an outgoing one makes get the mark `SEALED`.
    pub(crate) fn add_association(
        &mut self,
        AssociationId { ends: [source, destination], spi }: AssociationId,
        CipherKey(key): &CipherKey,
        is_outgoing: bool,
    ) -> Result<(), Error> {
        let flags = XFRM_STATE_NOECN | XFRM_STATE_NOPMTUDISC | XFRM_STATE_AF_UNSPEC;
        let (any_packet, counters) = ([0; SELECTOR_LENGTH], [0; 16]);
        let info = [
            &any_packet[..],
            &esp_to(destination, spi),
            &address(source),
            &unlimited(),
            &counters,
            &REQUEST_ID.to_ne_bytes(),
            &INET,
            &[XFRM_MODE_TUNNEL, 0, flags],
        ];
        let lengths = [8 * key.len() as u32, TAG_BITS].map(u32::to_ne_bytes).concat();
        let words = REPLAY_WINDOW / u32::BITS;
        let replay = [words, 0, 0, 0, 0, REPLAY_WINDOW].map(u32::to_ne_bytes).concat();
        let attributes = Attributes::default()
            .bytes(XFRMA_ALG_AEAD, [&padded(ALGORITHM, 64)[..], &lengths, key].concat());
        let attributes = match is_outgoing {
            true => attributes.u32(XFRMA_SET_MARK, SEALED),
            false => attributes.bytes(XFRMA_REPLAY_ESN_VAL, replay),
        };
        let header = padded(&info.concat(), SA_INFO_LENGTH);
        self.0.change(request(XFRM_MSG_NEWSA, header, attributes), &[])
    }

    pub(crate) fn delete_association(&mut self, id: AssociationId) -> Result<(), Error> {
        self.0.change(deletion_of_association(&esp_to(id.ends[1], id.spi)[..20]), &[Errno::ESRCH])
    }

    /// Adds or replaces a policy.
    pub(crate) fn set_policy(&mut self, policy: Policy) -> Result<(), Error> {
        let priority = PRIORITIES[usize::from(policy.mark.is_none())];
        let ([source, destination], any_algorithm) = (policy.outer, [0xff; 12]);
        let template = [
            &esp_to(destination, 0)[..],
            &padded(&INET, 4),
            &address(source),
            &REQUEST_ID.to_ne_bytes(),
            &[XFRM_MODE_TUNNEL, 0, 0, 0],
            &any_algorithm,
        ];
        let header = policy_info(&policy.selector(), priority, policy.direction);
        let attributes = policy.mark().bytes(XFRMA_TMPL, template.concat());
        self.0.change(request(XFRM_MSG_UPDPOLICY, header, attributes), &[])
    }

    /// Adds or replaces the policy that exempts `DIVERTED` packets from `own` to `prefix`.
    pub(crate) fn set_exemption(&mut self, own: IpAddr, prefix: IpNet) -> Result<(), Error> {
        let header =
            policy_info(&selector([own.into(), prefix]), EXEMPTION_PRIORITY, Direction::Out);
        let mark = Attributes::default().bytes(XFRMA_MARK, only_mark(DIVERTED));
        self.0.change(request(XFRM_MSG_UPDPOLICY, header, mark), &[])
    }

    pub(crate) fn delete_policy(&mut self, policy: Policy) -> Result<(), Error> {
        let deletion =
            deletion_of_policy(&policy.selector(), policy.direction as u8, policy.mark());
        self.0.change(deletion, &[Errno::ENOENT])
    }

    /// Deletes all of srp's policies and associations, including those of earlier runs.
    pub(crate) fn purge(&mut self) -> Result<(), Error> {
        let dump = |kind| Request {
            flags: NlmF::DUMP,
            ..request(kind, Vec::new(), Attributes::default())
        };
        let mut deletions = Vec::new();
        for entry in self.0.request(dump(XFRM_MSG_GETPOLICY))? {
            let policy = entry.split::<POLICY_INFO_LENGTH>();
            if let Some((info, rest)) = policy.filter(|(info, rest)| is_our_policy(info, rest)) {
                let mark = rest.get(XFRMA_MARK).into_iter();
                let mark = mark.fold(Attributes::default(), |list, it| list.bytes(XFRMA_MARK, it));
                let direction = info[POLICY_DIRECTION_OFFSET];
                deletions.push(deletion_of_policy(&info[..SELECTOR_LENGTH], direction, mark));
            }
        }
        let associations = self.0.request(dump(XFRM_MSG_GETSA))?.into_iter();
        let ours = associations.filter(|entry| is_our_association(&entry.payload));
        deletions
            .extend(ours.map(|it| deletion_of_association(&it.payload[SELECTOR_LENGTH..][..20])));
        deletions.into_iter().try_for_each(|it| self.0.change(it, &[Errno::ENOENT, Errno::ESRCH]))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_inner_mtu_leaves_room_for_the_padding() {
        assert_eq!([1500, 1499, 1400].map(super::inner_mtu), [1446, 1442, 1346]);
    }
}
