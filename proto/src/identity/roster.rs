//! The newest certificate known for each address.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use ipnet::IpNet;

use super::{Certificate, MemberId, Name, Network, SignedCertificate, sha256};
use crate::codec::Codec;
use crate::refusal::{Refusal, require};

pub const MAX_MEMBERS: usize = 4096;

/// Equal for two rosters that hold the same serial for every address.
pub type RosterDigest = u64;

/// A certificate whose signature has been checked.
#[derive(Debug)]
pub struct Entry {
    pub certificate: Certificate,
    pub signed: SignedCertificate,
}

impl Entry {
    pub fn verify(network: &Network, signed: SignedCertificate) -> Result<Self, Refusal> {
        Ok(Self { certificate: signed.verify(network)?, signed })
    }

    fn digest(&self) -> RosterDigest {
        let version = (self.certificate.id, self.certificate.serial);
        u64::from_be_bytes(sha256(&[&version.to_bytes()]))
    }
}

/// Clones share their entries until one changes, which keeps a simulation of many nodes small.
#[derive(Clone, Debug, Default)]
pub struct Roster {
    entries: Arc<BTreeMap<MemberId, Arc<Entry>>>,
    digest: RosterDigest,
}

impl Roster {
    /// Verifies and adds a certificate. False if one at least as new is already here.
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

    pub fn is_news(&self, certificate: &Certificate) -> bool {
        self.entry(certificate.id).is_none_or(|held| held.certificate.serial < certificate.serial)
    }

    pub fn entry(&self, id: MemberId) -> Option<&Entry> {
        self.entries.get(&id).map(Arc::as_ref)
    }

    /// The certificate of a member in good standing.
    pub fn member(&self, id: MemberId) -> Option<&Certificate> {
        self.entry(id).map(|entry| &entry.certificate).filter(|certificate| !certificate.revoked)
    }

    pub fn named(&self, name: &Name) -> Option<&Certificate> {
        self.members().filter(|member| member.name == *name).max_by_key(|member| member.serial)
    }

    /// Those in good standing, in order of address.
    pub fn members(&self) -> impl Iterator<Item = &Certificate> {
        self.iter().map(|entry| &entry.certificate).filter(|certificate| !certificate.revoked)
    }

    /// Each granted subnet's owner. While a move is still spreading, the later grant holds.
    pub fn subnets(&self) -> BTreeMap<IpNet, MemberId> {
        let mut owners: Vec<_> =
            self.members().filter(|it| !it.grants.subnets.is_empty()).collect();
        owners.sort_by_key(|owner| owner.serial);
        owners
            .iter()
            .flat_map(|it| it.grants.subnets.iter().map(|subnet| (*subnet, it.id)))
            .collect()
    }

    /// In order of address, revoked members included.
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.within(MemberId::MIN..=MemberId::MAX)
    }

    pub fn within(&self, range: RangeInclusive<MemberId>) -> impl Iterator<Item = &Entry> {
        let (first, last) = range.into_inner();
        let entries = self.entries.range(first..).take_while(move |(id, _)| **id <= last);
        entries.map(|(_, entry)| entry.as_ref())
    }

    pub fn digest(&self) -> RosterDigest {
        self.digest
    }
}
