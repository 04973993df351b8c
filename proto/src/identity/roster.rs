//! The newest certificate known for each address.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;

use super::{Certificate, MemberId, Name, Network, SignedCertificate, sha256};
use crate::codec::Codec;
use crate::refusal::{Refusal, require};

/// The most addresses that a network can certify, revoked ones included.
pub const MAX_MEMBERS: usize = 4096;

/// A hash of a roster's addresses and serials. Neighbours compare digests to learn whether their
/// rosters differ.
pub type RosterDigest = u64;

/// A certificate whose signature has been checked.
#[derive(Debug)]
pub struct Entry {
    pub certificate: Certificate,
    pub signed: SignedCertificate,
}

impl Entry {
    /// Checks that `network`'s authority signed the certificate.
    pub fn verify(network: &Network, signed: SignedCertificate) -> Result<Self, Refusal> {
        Ok(Self { certificate: signed.verify(network)?, signed })
    }

    fn digest(&self) -> RosterDigest {
        let version = (self.certificate.id, self.certificate.serial);
        u64::from_be_bytes(sha256(&[&version.to_bytes()]))
    }
}

/// The newest verified certificate that a node knows for each address, revocations included.
///
/// Clones share their entries until one is changed, so a simulation of many nodes needs little
/// memory.
#[derive(Clone, Debug, Default)]
pub struct Roster {
    entries: Arc<BTreeMap<MemberId, Arc<Entry>>>,
    digest: RosterDigest,
}

impl Roster {
    /// Verifies and adds a certificate. Returns false if the roster already has one at least as new
    /// for the same address. Fails if the certificate is invalid or the roster is full.
    pub fn admit(&mut self, network: &Network, signed: SignedCertificate) -> Result<bool, Refusal> {
        self.insert(Entry::verify(network, signed)?)
    }

    pub(super) fn insert(&mut self, entry: Entry) -> Result<bool, Refusal> {
        if !self.is_news(&entry.certificate) {
            return Ok(false);
        }
        let id = entry.certificate.id;
        let room = self.entries.len() < MAX_MEMBERS || self.entries.contains_key(&id);
        require(room, Refusal::RosterFull)?;
        self.digest ^= entry.digest();
        if let Some(old) = Arc::make_mut(&mut self.entries).insert(id, Arc::new(entry)) {
            self.digest ^= old.digest();
        }
        Ok(true)
    }

    /// Whether the roster has no certificate for this address, or only one with a lower serial.
    pub fn is_news(&self, certificate: &Certificate) -> bool {
        self.entry(certificate.id).is_none_or(|held| held.certificate.serial < certificate.serial)
    }

    /// The newest certificate for an address, even if it is a revocation.
    pub fn entry(&self, id: MemberId) -> Option<&Entry> {
        self.entries.get(&id).map(Arc::as_ref)
    }

    /// The certificate for an address, unless the member is unknown or revoked.
    pub fn member(&self, id: MemberId) -> Option<&Certificate> {
        self.entry(id).map(|entry| &entry.certificate).filter(|certificate| !certificate.revoked)
    }

    /// The unrevoked member with this name. If several have the name, the newest certificate wins.
    pub fn named(&self, name: &Name) -> Option<&Certificate> {
        self.members().filter(|member| member.name == *name).max_by_key(|member| member.serial)
    }

    /// The certificates of all unrevoked members, in order of address.
    pub fn members(&self) -> impl Iterator<Item = &Certificate> {
        self.iter().map(|entry| &entry.certificate).filter(|certificate| !certificate.revoked)
    }

    /// The owner of each granted subnet. If two certificates grant the same subnet, as they can
    /// while a change is still spreading, the newer certificate wins.
    pub fn subnets(&self) -> BTreeMap<IpNet, MemberId> {
        let mut owners: Vec<_> =
            self.members().filter(|member| !member.grants.subnets.is_empty()).collect();
        owners.sort_by_key(|owner| owner.serial);
        owners
            .iter()
            .flat_map(|owner| owner.grants.subnets.iter().map(|subnet| (*subnet, owner.id)))
            .collect()
    }

    /// All entries in order of address, revocations included.
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.within(MemberId::MIN..=MemberId::MAX)
    }

    /// The entries with an address in `range`, in order of address, revocations included.
    pub fn within(&self, range: RangeInclusive<MemberId>) -> impl Iterator<Item = &Entry> {
        let (first, last) = range.into_inner();
        let entries = self.entries.range(first..).take_while(move |(id, _)| **id <= last);
        entries.map(|(_, entry)| entry.as_ref())
    }

    /// The digest that this node's hellos carry.
    pub fn digest(&self) -> RosterDigest {
        self.digest
    }
}
