//! One member's view of everyone's keys.

use std::collections::BTreeMap;

use super::roster::Entry;
use super::{
    Certificate, MacKey, MemberId, Network, NetworkId, PairKey, Purpose, Roster, SecretKey,
    SignedCertificate,
};
use crate::refusal::{Refusal, require};

/// What a member needs to prove who it is.
#[derive(Clone, Debug)]
pub struct Credentials {
    pub network: Network,
    pub signed: SignedCertificate,
    pub certificate: Certificate,
    secret: SecretKey,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CredentialsError {
    #[error(
        "the certificate is not signed for these network settings: the file was altered, so get \
         the bundle again from `srpctl enroll`"
    )]
    BadCertificate,
    #[error("the secret key is not the one that the certificate was issued for")]
    WrongKey,
}

impl Credentials {
    pub fn new(
        network: Network,
        signed: SignedCertificate,
        secret: SecretKey,
    ) -> Result<Self, CredentialsError> {
        let certificate = signed.verify(&network).map_err(|_| CredentialsError::BadCertificate)?;
        if certificate.key != secret.public() {
            return Err(CredentialsError::WrongKey);
        }
        Ok(Self { network, signed, certificate, secret })
    }
}

/// The roster, and the pair keys that follow from it. Each pair key is computed once.
#[derive(Clone)]
pub struct Keyring {
    credentials: Credentials,
    network_id: NetworkId,
    roster: Roster,
    pairs: BTreeMap<MemberId, PairKey>,
}

impl Keyring {
    /// `roster` must have been admitted under the credentials' network.
    pub fn new(credentials: Credentials, mut roster: Roster) -> Self {
        let own = Entry {
            certificate: credentials.certificate.clone(),
            signed: credentials.signed.clone(),
        };
        // A full roster only keeps others from learning our certificate at second hand.
        let _ = roster.insert(own);
        Self { network_id: credentials.network.id(), credentials, roster, pairs: BTreeMap::new() }
    }

    pub fn me(&self) -> MemberId {
        self.credentials.certificate.id
    }

    pub fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    pub fn network(&self) -> &Network {
        &self.credentials.network
    }

    pub fn network_id(&self) -> NetworkId {
        self.network_id
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// Verifies a certificate and keeps it if it is news.
    pub fn learn(&mut self, signed: SignedCertificate) -> Result<Option<Learned>, Refusal> {
        let entry = Entry::verify(&self.credentials.network, signed)?;
        let member = entry.certificate.id;
        let new_key = (!entry.certificate.revoked).then_some(entry.certificate.key);
        let old_key = self.roster.member(member).map(|old| old.key);
        let key_retired = new_key.is_none() || old_key.is_some_and(|old| Some(old) != new_key);
        if !self.roster.insert(entry)? {
            return Ok(None);
        }
        self.pairs.remove(&member);
        Ok(Some(Learned { member, key_retired }))
    }

    /// The key shared with a member in good standing.
    pub fn pair(&mut self, peer: MemberId) -> Result<&PairKey, Refusal> {
        require(peer != self.me(), Refusal::Loop)?;
        if !self.pairs.contains_key(&peer) {
            let pair = self.agree(self.roster.member(peer).ok_or(Refusal::UnknownMember)?)?;
            self.pairs.insert(peer, pair);
        }
        Ok(&self.pairs[&peer])
    }

    /// The key shared with whoever holds this certificate's secret. Costs an X25519 operation.
    pub fn agree(&self, peer: &Certificate) -> Result<PairKey, Refusal> {
        let Credentials { network, certificate: own, secret, .. } = &self.credentials;
        PairKey::agree(&network.digest(), secret, (own.id, own.key), (peer.id, peer.key))
            .ok_or(Refusal::BadCertificate)
    }

    /// The key with which we tag for `peer`.
    pub fn key_to(&mut self, peer: MemberId, purpose: Purpose) -> Result<MacKey, Refusal> {
        let me = self.me();
        Ok(self.pair(peer)?.derive(purpose, me, &[]))
    }

    /// The key with which `peer` tags for us.
    pub(crate) fn key_from(&mut self, peer: MemberId, purpose: Purpose) -> Result<MacKey, Refusal> {
        Ok(self.pair(peer)?.derive(purpose, peer, &[]))
    }
}

/// A change to the roster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Learned {
    pub member: MemberId,
    /// The member was revoked or has a new key: whatever rests on the old key must go.
    pub key_retired: bool,
}
