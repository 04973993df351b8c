//! Decides which of the certificates for one address is in force, and which others to keep. The
//! result depends only on the certificates, so nodes agree whatever the order of arrival.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Certificate, Fingerprint, KeyLog, Network, PublicKey, SignedCertificate};
use crate::refusal::Refusal;

/// A decoded certificate. Those that a roster hands out have been verified.
#[derive(Debug)]
pub struct Entry {
    pub certificate: Certificate,
    pub signed: SignedCertificate,
    pub fingerprint: Fingerprint,
    /// The network's first authority key signed it, so a member on release 0.1.0 can verify it.
    pub(crate) by_first_key: bool,
}

impl Entry {
    /// Decodes a certificate without checking its signature.
    pub(crate) fn claimed(signed: SignedCertificate) -> Result<Self, Refusal> {
        let (certificate, fingerprint) = (signed.claims()?, signed.fingerprint());
        Ok(Self { certificate, signed, fingerprint, by_first_key: false })
    }

    /// Checks that the certificate is valid under the key log.
    pub(super) fn verify(
        network: &Network,
        log: &KeyLog,
        signed: SignedCertificate,
    ) -> Result<Self, Refusal> {
        let (certificate, fingerprint) = (log.verify(network, &signed)?, signed.fingerprint());
        let by_first_key = log
            .last_rotation()
            .is_none_or(|rotation| rotation.keeps(fingerprint) && signed.verify(network).is_ok());
        Ok(Self { certificate, signed, fingerprint, by_first_key })
    }

    /// The higher serial ranks higher. Of two certificates with one serial a revocation does, and
    /// otherwise the fingerprints decide.
    fn rank(&self) -> (u32, bool, Fingerprint) {
        (self.certificate.serial, self.certificate.revoked, self.fingerprint)
    }
}

/// What a roster holds for one address.
#[derive(Clone, Debug, Default)]
pub(super) struct Holding {
    /// The highest-ranking certificate that is a revocation, or whose key is not revoked.
    pub in_force: Option<Arc<Entry>>,
    /// The highest-ranking revocation of each other key, and the rival if there is one.
    others: Vec<Arc<Entry>>,
}

impl Holding {
    /// Chooses among the certificates of one address. `is_revoked` says whether a key is revoked.
    pub(super) fn choose(
        mut candidates: Vec<Arc<Entry>>,
        is_revoked: impl Fn(&PublicKey) -> bool,
    ) -> Self {
        candidates.sort_by_key(|entry| Reverse(entry.rank()));
        candidates.dedup_by_key(|entry| entry.fingerprint);
        let can_rule =
            |entry: &Arc<Entry>| entry.certificate.revoked || !is_revoked(&entry.certificate.key);
        let in_force = candidates.iter().position(can_rule).map(|index| candidates.remove(index));
        let ruling = in_force.as_ref().map(|entry| &entry.certificate);
        let mut ended = BTreeSet::from_iter(ruling.filter(|it| it.revoked).map(|it| it.key));
        let mut rival_from = Some(ruling.map_or(0, |certificate| certificate.serial));
        candidates.retain(|entry| match entry.certificate {
            Certificate { revoked: true, key, .. } => ended.insert(key),
            Certificate { serial, .. } => rival_from.take().is_some_and(|least| serial >= least),
        });
        candidates.shrink_to_fit();
        Self { in_force, others: candidates }
    }

    /// A certificate that is not in force, although its serial is no lower. An authority issues
    /// such a pair only after it has been restored from a backup, or copied.
    pub(super) fn rival(&self) -> Option<&Entry> {
        let least = self.in_force.as_ref().map_or(0, |entry| entry.certificate.serial);
        self.others.first().map(Arc::as_ref).filter(|entry| entry.certificate.serial >= least)
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.in_force.iter().chain(&self.others)
    }

    /// The key of the address's member, unless it has none.
    pub(super) fn member_key(&self) -> Option<PublicKey> {
        let certificate = &self.in_force.as_ref()?.certificate;
        (!certificate.revoked).then_some(certificate.key)
    }
}
