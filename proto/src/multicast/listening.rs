//! The groups that a member listens to, and the attributes in which it advertises them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr};

use crate::context::Context;
use crate::identity::MemberId;
use crate::wire::{Extension, Extensions, Group};

/// The most groups that a node keeps apart. Given more, it listens to every group.
pub const MAX_GROUPS: usize = 256;
/// The most IPv4 and IPv6 groups that an advertisement names. They take 377 bytes.
const MAX_ADVERTISED: [usize; 2] = [32, 15];

/// The groups that every member listens to, and none advertises.
const IMPLICIT: [Group; 3] = [
    Group::V4(Ipv4Addr::BROADCAST),
    Group::V4(Ipv4Addr::new(224, 0, 0, 1)),
    Group::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1)),
];
/// Stand for every IPv4 group, and for every IPv6 group.
const WILDCARDS: [Group; 2] = [Group::V4(Ipv4Addr::UNSPECIFIED), Group::V6(Ipv6Addr::UNSPECIFIED)];

pub(super) fn is_group(address: Group) -> bool {
    address.is_multicast() || address == Ipv4Addr::BROADCAST
}

/// A set of groups and wildcards.
#[derive(Clone, Default)]
pub(super) struct Listening(BTreeSet<Group>);

impl Listening {
    pub(super) fn new(mut groups: BTreeSet<Group>) -> Self {
        groups.retain(|group| is_group(*group) && !IMPLICIT.contains(group));
        Self(if groups.len() > MAX_GROUPS { WILDCARDS.into() } else { groups })
    }

    pub(super) fn includes(&self, group: Group) -> bool {
        let wildcard = WILDCARDS[usize::from(group.is_ipv6())];
        let is_named = self.0.contains(&group) || self.0.contains(&wildcard);
        IMPLICIT.contains(&group) || (is_named && is_group(group))
    }
}

/// What a member that carries datagrams says in its advertisement.
pub(super) struct Profile {
    pub epoch: u64,
    pub listening: Listening,
}

/// Adds one address family's groups, or its wildcard if there are more than `limit`.
fn with_groups<const N: usize>(
    extensions: Extensions,
    (kind, limit): (Extension, usize),
    groups: Vec<[u8; N]>,
) -> Extensions {
    match groups.len() {
        0 => extensions,
        count if count > limit => extensions.with(kind, &vec![[0; N]]),
        _ => extensions.with(kind, &groups),
    }
}

impl Profile {
    /// `None` if the member advertises no epoch, and so carries no datagrams.
    pub(super) fn of(cx: &Context, member: MemberId) -> Option<Self> {
        let extensions = cx.attributes_of(member)?;
        let v4: Vec<[u8; 4]> = extensions.read(Extension::Ipv4Groups).unwrap_or_default();
        let v6: Vec<[u8; 16]> = extensions.read(Extension::Ipv6Groups).unwrap_or_default();
        let groups = v4.into_iter().map(Group::from).chain(v6.into_iter().map(Group::from));
        let groups = groups.filter(|group| is_group(*group) || WILDCARDS.contains(group));
        let epoch = extensions.read(Extension::Epoch)?;
        Some(Self { epoch, listening: Listening(groups.collect()) })
    }

    pub(super) fn to_extensions(&self) -> Extensions {
        let (mut v4, mut v6) = (Vec::new(), Vec::new());
        for group in &self.listening.0 {
            match group {
                Group::V4(address) => v4.push(address.octets()),
                Group::V6(address) => v6.push(address.octets()),
            }
        }
        let extensions = Extensions::default().with(Extension::Epoch, &self.epoch);
        let extensions = with_groups(extensions, (Extension::Ipv4Groups, MAX_ADVERTISED[0]), v4);
        with_groups(extensions, (Extension::Ipv6Groups, MAX_ADVERTISED[1]), v6)
    }
}

/// Each group or wildcard that this node or a member on the map names, with those that name it.
pub(super) fn listeners_by_group(cx: &Context, own: &Listening) -> BTreeMap<Group, Vec<MemberId>> {
    let others = cx.map.graph().members().iter().copied();
    let others = others.filter(|member| *member != cx.me && cx.map.distance(*member).is_some());
    let others = others.filter_map(|member| Some((member, Profile::of(cx, member)?.listening)));
    let mut listeners = BTreeMap::<_, Vec<_>>::new();
    for (member, listening) in BTreeMap::from_iter(others.chain([(cx.me, own.clone())])) {
        listening.0.into_iter().for_each(|group| listeners.entry(group).or_default().push(member));
    }
    listeners
}
