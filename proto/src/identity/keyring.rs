//! A member's own credentials, and the keys that it shares with other members.

use std::collections::BTreeMap;

use super::roster::Entry;
use super::{
    Certificate, MacKey, MemberId, Network, NetworkId, PairKey, Purpose, Roster, SecretKey,
    SignedCertificate,
};
use crate::refusal::{Refusal, require};

/// A member's secret key, with the matching certificate and the network's settings.
#[derive(Clone, Debug)]
pub struct Credentials {
    pub network: Network,
    /// The certificate as it is sent to other members.
    pub signed: SignedCertificate,
    /// The verified contents of `signed`.
    pub certificate: Certificate,
    secret: SecretKey,
}

/// Why a network, a certificate and a secret key do not belong together.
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
    /// Checks that the certificate is signed for `network` and was issued for `secret`.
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

/// A member's credentials and roster, with a cache of the pair keys derived from them.
#[derive(Clone)]
pub struct Keyring {
    credentials: Credentials,
    network_id: NetworkId,
    roster: Roster,
    pairs: BTreeMap<MemberId, PairKey>,
}

impl Keyring {
    /// Adds the member's own certificate to `roster`, whose certificates must have been verified
    /// for the same network as `credentials`.
    pub fn new(credentials: Credentials, mut roster: Roster) -> Self {
        let own = Entry {
            certificate: credentials.certificate.clone(),
            signed: credentials.signed.clone(),
        };
        // A full roster is no reason to fail. Neighbours still get this node's certificate in the
        // handshake, though they cannot request it by an inventory.
        let _ = roster.insert(own);
        Self { network_id: credentials.network.id(), credentials, roster, pairs: BTreeMap::new() }
    }

    /// This member's own address.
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

    /// Verifies a certificate and adds it to the roster. Returns `None` if the roster already has
    /// one at least as new for the same address.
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

    /// The key shared with `peer`, computed on first use. Fails if `peer` is unknown, revoked, or
    /// this member itself.
    pub fn pair(&mut self, peer: MemberId) -> Result<&PairKey, Refusal> {
        require(peer != self.me(), Refusal::Loop)?;
        if !self.pairs.contains_key(&peer) {
            let pair = self.agree(self.roster.member(peer).ok_or(Refusal::UnknownMember)?)?;
            self.pairs.insert(peer, pair);
        }
        Ok(&self.pairs[&peer])
    }

    /// Computes the key shared with the holder of a certificate, which need not be in the roster.
    /// Each call costs an X25519 operation.
    pub fn agree(&self, peer: &Certificate) -> Result<PairKey, Refusal> {
        let Credentials { network, certificate: own, secret, .. } = &self.credentials;
        PairKey::agree(&network.digest(), secret, (own.id, own.key), (peer.id, peer.key))
            .ok_or(Refusal::BadCertificate)
    }

    /// The key with which this member makes tags for `peer` to check.
    pub fn key_to(&mut self, peer: MemberId, purpose: Purpose) -> Result<MacKey, Refusal> {
        let me = self.me();
        Ok(self.pair(peer)?.derive(purpose, me, &[]))
    }

    /// The key with which `peer` makes tags for this member to check.
    pub(crate) fn key_from(&mut self, peer: MemberId, purpose: Purpose) -> Result<MacKey, Refusal> {
        Ok(self.pair(peer)?.derive(purpose, peer, &[]))
    }
}

/// A change to the roster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Learned {
    pub member: MemberId,
    /// The member was revoked or has a new key, so its sessions and the routes through it must end.
    pub key_retired: bool,
}
