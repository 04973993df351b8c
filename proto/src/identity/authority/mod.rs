//! The authority: the offline key that signs a network's certificates, with its record of them.
//!
//! - `stored`: the authority's file.
//! - `rotation`: replaces the authority's key.
//! - `catch_up`: brings a restored authority up to date from a member's roster.
//! - `error`: why the authority may refuse.

mod catch_up;
mod error;
mod rotation;
mod stored;

use std::net::Ipv4Addr;
use std::sync::Arc;

use ipnet::{Ipv4Net, Ipv6Net};
use ring::signature::{Ed25519KeyPair, KeyPair};
use serde::{Deserialize, Serialize};

pub use self::catch_up::CaughtUp;
pub use self::error::EnrollError;
use super::{
    Bundle, Certificate, Channel, Country, Enclosed, Entry, Grants, KeyLog, MAX_KEYS, MAX_MEMBERS,
    MemberId, Name, Network, PublicKey, RadioMode, Roster, RosterFile, SecretKey,
    SignedCertificate, Ssid,
};
use crate::metric::Metric;
use crate::suggest::hint;

/// A network's signing key and settings, and every certificate that it has issued. The caller must
/// save the authority after each change, or a serial could be issued twice.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "stored::Stored", into = "stored::Stored")]
pub struct Authority {
    secret_key: [u8; 32],
    /// The Wi-Fi channel that new members are given.
    pub channel: Channel,
    /// The SSID that new members are given.
    pub ssid: Ssid,
    /// The radio mode that new members are given.
    pub mode: RadioMode,
    /// The country that new members are given.
    pub country: Option<Country>,
    /// Every certificate issued, or learned by catching up.
    issued: Vec<Arc<Entry>>,
    /// What a member would hold after receiving all of `issued`. Its own key log is not used.
    roster: Roster,
    key_log: KeyLog,
    /// The settings that every certificate is signed for. Changing them invalidates all
    /// certificates.
    pub network: Network,
}

pub(super) fn key_pair(seed: &[u8; 32]) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are an Ed25519 seed")
}

pub(super) fn public_key(pair: &Ed25519KeyPair) -> [u8; 32] {
    std::array::from_fn(|index| pair.public_key().as_ref()[index])
}

impl Authority {
    /// Creates a network with no members. `seed` becomes the signing key, so it must be random and
    /// secret. Fails with a message for the operator if the prefixes are unusable.
    pub fn new(
        seed: [u8; 32],
        name: Name,
        (prefix, prefix6): (Ipv4Net, Ipv6Net),
        metric: Metric,
        (ssid, channel): (Ssid, Channel),
    ) -> Result<Self, String> {
        let authority = public_key(&key_pair(&seed));
        let network = Network { name, authority, prefix, prefix6, metric };
        network.check()?;
        let (mode, country, issued, roster, key_log) = Default::default();
        Ok(Self {
            secret_key: seed,
            channel,
            ssid,
            mode,
            country,
            issued,
            roster,
            key_log,
            network,
        })
    }

    /// An authority with a predictable key, for tests and simulations only.
    pub fn example(seed: u8, metric: Metric) -> Self {
        let make = || {
            let prefixes = ("10.77.0.0/16".parse().ok()?, "fd77::/64".parse().ok()?);
            let radio = ("example".parse().ok()?, 1.try_into().ok()?);
            Self::new([seed; 32], "example".parse().ok()?, prefixes, metric, radio).ok()
        };
        make().expect("the example's settings are valid")
    }

    /// The members and revocations, as the mesh holds them once everything is published.
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn key_log(&self) -> &KeyLog {
        &self.key_log
    }

    /// Everything that the mesh should know, for `srpctl publish`.
    pub fn roster_file(&self) -> RosterFile {
        let mut file = RosterFile::from(&self.roster);
        file.certificates.retain(|it| self.key_log.verify(&self.network, &it.0).is_ok());
        RosterFile { key_log: self.key_log().into(), ..file }
    }

    /// The bundle for the holder of `certificate`.
    pub fn bundle(&self, certificate: SignedCertificate, secret: Option<SecretKey>) -> Bundle {
        Bundle {
            secret_key: secret.map(Enclosed),
            certificate,
            key_log: self.key_log().into(),
            channel: self.channel,
            ssid: self.ssid.clone(),
            mode: self.mode,
            country: self.country.clone(),
            network: self.network.clone(),
        }
    }

    /// Issues a certificate to a new member. Without an `address`, a name that was revoked gets its
    /// old address back, and any other name gets the lowest address never used.
    ///
    /// Fails if a current member has the name or the address, or if the key was ever certified.
    pub fn enroll(
        &mut self,
        name: Name,
        address: Option<Ipv4Addr>,
        key: PublicKey,
        grants: Grants,
    ) -> Result<SignedCertificate, EnrollError> {
        if let Some(holder) = self.roster.named(&name) {
            return Err(EnrollError::NameTaken(name, holder.id));
        }
        if let Some(holder) = self.certificates().find(|certificate| certificate.key == key) {
            return Err(EnrollError::KeyTaken(holder.name.clone()));
        }
        if !key.is_usable() {
            return Err(EnrollError::WeakKey);
        }
        let (prefix, used) = (self.network.prefix, self.roster.iter().count());
        let id = match address {
            Some(address) => (self.network.owner(address.into()))
                .ok_or(EnrollError::AddressOutside(address, prefix))?,
            None => self.address_for(&name).ok_or(EnrollError::Full(used))?,
        };
        if let Some(holder) = self.roster.member(id) {
            return Err(EnrollError::AddressTaken(id, holder.name.clone()));
        }
        if used >= MAX_MEMBERS && self.roster.entry(id).is_none() {
            return Err(EnrollError::Full(used));
        }
        if self.roster.all().count() >= MAX_KEYS {
            return Err(EnrollError::KeysExhausted);
        }
        self.check_grants(id, &grants)?;
        self.issue(Certificate { id, serial: 0, revoked: false, key, name, grants })
    }

    /// The address that a revoked name last had, unless another member has taken it, or else the
    /// lowest address never used.
    fn address_for(&self, name: &Name) -> Option<MemberId> {
        let in_force = || self.roster.iter().map(|entry| &entry.certificate);
        let revoked = in_force().filter(|held| held.name == *name).max_by_key(|held| held.serial);
        let mut used = in_force().map(|held| held.id);
        let mut hosts = self.network.prefix.hosts().map(MemberId::from);
        revoked.map(|held| held.id).or_else(|| hosts.find(|id| used.next() != Some(*id)))
    }

    /// The certificate of the unrevoked member that has this name.
    pub fn member(&self, name: &Name) -> Result<&Certificate, EnrollError> {
        self.roster.named(name).ok_or_else(|| {
            let names = || self.certificates().map(|certificate| certificate.name.as_str());
            if names().any(|known| known == name.as_str()) {
                EnrollError::Revoked(name.clone())
            } else {
                EnrollError::Unknown(name.clone(), hint(name.as_str(), names()))
            }
        })
    }

    /// Issues the named member a new certificate, in which `grants` replace its earlier grants.
    pub fn grant(&mut self, name: &Name, grants: Grants) -> Result<SignedCertificate, EnrollError> {
        let certificate = self.member(name)?.clone();
        self.check_grants(certificate.id, &grants)?;
        self.issue(Certificate { grants, ..certificate })
    }

    /// Makes the network encrypted for good. Every certificate from now on says so, and each member's
    /// is issued again, so that revoking or regranting some of them cannot hide it from a node.
    ///
    /// A member whose serials a thief has used up keeps its certificate, and converts when it sees
    /// another's. That is an error only if there is no other.
    pub fn encrypt(&mut self) -> Result<(), EnrollError> {
        self.roster.set_encrypted();
        let is_outdated = |it: &&Entry| !it.certificate.revoked && !it.signed.requires_encryption();
        let outdated = self.roster.iter().filter(is_outdated).map(|it| it.certificate.clone());
        let mut exhausted = None;
        for certificate in Vec::from_iter(outdated) {
            match self.issue(certificate) {
                Err(error @ EnrollError::SerialsExhausted(_)) => exhausted = Some(error),
                outcome => drop(outcome?),
            }
        }
        exhausted.filter(|_| !self.can_convert()).map_or(Ok(()), Err)
    }

    /// Whether a certificate in force says that the network is encrypted. Nothing else can convert a
    /// node that has not heard.
    fn can_convert(&self) -> bool {
        self.roster.iter().any(|entry| entry.signed.requires_encryption())
    }

    /// Refuses invalid grants, and a subnet that another member already has. A subnet may lie
    /// inside another member's subnet, and the longer prefix then wins.
    fn check_grants(&self, owner: MemberId, grants: &Grants) -> Result<(), EnrollError> {
        grants.check(&self.network).map_err(EnrollError::BadGrant)?;
        for other in self.roster.members().filter(|other| other.id != owner) {
            if let Some(subnet) =
                grants.subnets.iter().find(|subnet| other.grants.subnets.contains(subnet))
            {
                return Err(EnrollError::SubnetTaken(*subnet, other.name.clone()));
            }
        }
        Ok(())
    }

    /// Issues a revocation for the named member. If the member is already revoked, returns the
    /// existing revocation.
    pub fn revoke(&mut self, name: &Name) -> Result<SignedCertificate, EnrollError> {
        match self.member(name).cloned() {
            Ok(held) => self.issue(held.revocation()),
            Err(error) => (self.roster.all())
                .filter(|entry| entry.certificate.revoked && entry.certificate.name == *name)
                .max_by_key(|entry| entry.certificate.serial)
                .map(|entry| entry.signed.clone())
                .ok_or(error),
        }
    }

    /// Signs and records `certificate` with the next serial, so that it supersedes all earlier ones
    /// for its address. Unlike [`enroll`](Self::enroll), this does not check the contents.
    pub fn issue(&mut self, certificate: Certificate) -> Result<SignedCertificate, EnrollError> {
        // A thief's certificate may have any serial, so a very high one counts only for its address.
        let counts = |old: &&Certificate| old.serial < 1 << 30 || old.id == certificate.id;
        let last = self.certificates().filter(counts).map(|old| old.serial).max().unwrap_or(0);
        // A revocation wins against an equal serial.
        let serial = (last.checked_add(1).or(certificate.revoked.then_some(last)))
            .ok_or(EnrollError::SerialsExhausted(certificate.id))?;
        self.sign(&Certificate { serial, ..certificate })
    }

    fn sign(&mut self, certificate: &Certificate) -> Result<SignedCertificate, EnrollError> {
        let signed = certificate.sign(&self.network, &self.signer()?, self.roster.is_encrypted());
        let entry = self.record(signed.clone())?;
        self.roster.insert(entry).map_err(|_| EnrollError::Full(MAX_MEMBERS))?;
        Ok(signed)
    }

    /// Adds a certificate to the record. The caller must bring the roster up to date.
    fn record(&mut self, signed: SignedCertificate) -> Result<Arc<Entry>, EnrollError> {
        let entry = Arc::new(Entry::claimed(signed).map_err(|_| EnrollError::Damaged)?);
        self.issued.push(entry.clone());
        Ok(entry)
    }

    /// Makes the roster anew from the record, in the order of `RosterFile::in_order`.
    fn rebuild_roster(&mut self) -> Result<(), EnrollError> {
        let mut entries = self.issued.clone();
        entries.sort_by_key(|entry| !entry.certificate.revoked);
        if std::mem::take(&mut self.roster).is_encrypted() {
            self.roster.set_encrypted();
        }
        let added = entries.into_iter().try_for_each(|entry| self.roster.insert(entry).map(drop));
        added.map_err(|_| EnrollError::Full(MAX_MEMBERS))
    }

    /// The signing key, if it is the one in force and the network's settings are unedited.
    fn signer(&self) -> Result<Ed25519KeyPair, EnrollError> {
        let key = key_pair(&self.secret_key);
        let is_in_force = public_key(&key) == self.key_log.authority_key(&self.network);
        // A key event is signed for the settings too, and was checked when the file was read.
        let is_rotated = self.key_log.last_rotation().is_some();
        let is_sound = |last: &Arc<Entry>| last.signed.verify(&self.network).is_ok();
        let is_intact = is_rotated || self.issued.last().is_none_or(is_sound);
        match (is_in_force, is_intact && self.network.check().is_ok()) {
            (true, true) => Ok(key),
            (false, true) if is_rotated => Err(EnrollError::Replaced),
            _ => Err(EnrollError::Damaged),
        }
    }

    fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        self.issued.iter().map(|entry| &entry.certificate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::Document;

    fn enroll(
        authority: &mut Authority,
        name: &str,
        address: Option<&str>,
        key: u8,
    ) -> Result<String, EnrollError> {
        let key = SecretKey::from_seed([key; 32]).public();
        let address = address.map(|text| text.parse().unwrap());
        let signed = authority.enroll(name.parse().unwrap(), address, key, Grants::default())?;
        Ok(signed.verify(&authority.network).unwrap().id.to_string())
    }

    #[test]
    fn addresses_are_handed_out_in_order_around_chosen_ones() {
        let authority = &mut Authority::example(1, Metric::Etx);
        assert_eq!(enroll(authority, "a", Some("10.77.0.2"), 1).unwrap(), "10.77.0.2");
        assert_eq!(enroll(authority, "b", None, 2).unwrap(), "10.77.0.1");
        let authority = &mut Authority::from_text(&authority.to_text()).unwrap();
        assert_eq!(enroll(authority, "c", None, 3).unwrap(), "10.77.0.3");
    }

    #[test]
    fn nothing_is_issued_twice() {
        let authority = &mut Authority::example(1, Metric::Etx);
        enroll(authority, "a", None, 1).unwrap();
        let mut refusal = |name, address, key| enroll(authority, name, address, key).unwrap_err();
        assert!(matches!(refusal("A", None, 2), EnrollError::NameTaken(..)));
        assert!(matches!(refusal("b", Some("10.77.0.1"), 2), EnrollError::AddressTaken(..)));
        assert!(matches!(refusal("b", Some("10.78.0.1"), 2), EnrollError::AddressOutside(..)));
        assert!(matches!(refusal("b", None, 1), EnrollError::KeyTaken(..)));
        assert_eq!(authority.issued.len(), 1);
    }

    #[test]
    fn a_revoked_name_and_address_come_back_with_a_new_key_only() {
        let authority = &mut Authority::example(1, Metric::Etx);
        let [a, x] = ["a", "x"].map(|name| name.parse().unwrap());
        enroll(authority, "a", None, 1).unwrap();
        let revoked = authority.revoke(&a).unwrap();
        assert_eq!(authority.revoke(&a).unwrap(), revoked);
        assert!(matches!(authority.revoke(&x), Err(EnrollError::Unknown(..))));
        assert_eq!(enroll(authority, "b", None, 2).unwrap(), "10.77.0.2");
        assert!(matches!(enroll(authority, "a", None, 1), Err(EnrollError::KeyTaken(_))));
        assert_eq!(enroll(authority, "a", None, 3).unwrap(), "10.77.0.1");
        assert!(
            authority.revoke(&a).unwrap().claims().unwrap().serial
                > revoked.claims().unwrap().serial
        );
    }

    #[test]
    fn the_highest_serial_spoils_only_its_own_address_and_can_be_revoked() {
        let (authority, a) = (&mut Authority::example(1, Metric::Etx), "a".parse().unwrap());
        enroll(authority, "a", None, 1).unwrap();
        let held = authority.member(&a).unwrap().clone();
        authority.sign(&Certificate { serial: u32::MAX, ..held }).unwrap();
        enroll(authority, "b", None, 2).unwrap();
        authority.revoke(&a).unwrap();
        assert!(matches!(enroll(authority, "a", None, 3), Err(EnrollError::SerialsExhausted(_))));
        assert_eq!(enroll(authority, "a", Some("10.77.0.9"), 3).unwrap(), "10.77.0.9");
    }

    #[test]
    fn the_highest_serial_stops_no_rotation_and_no_conversion_that_another_member_can_spread() {
        let spoiled = |names: &[&str]| {
            let mut authority = Authority::example(1, Metric::Etx);
            for (name, key) in names.iter().zip(1..) {
                enroll(&mut authority, name, None, key).unwrap();
            }
            let held = authority.member(&"a".parse().unwrap()).unwrap().clone();
            authority.sign(&Certificate { serial: u32::MAX, ..held }).unwrap();
            authority.roster.set_encrypted();
            authority
        };
        let (mut converted, mut rotated) = (spoiled(&["a", "b"]), spoiled(&["a", "b"]));
        converted.encrypt().unwrap();
        rotated.rotate([9; 32], None).unwrap();
        for authority in [converted, rotated] {
            let flags = authority.roster.iter().map(|entry| entry.signed.requires_encryption());
            assert_eq!(Vec::from_iter(flags), [false, true]);
        }
        assert!(matches!(spoiled(&["a"]).encrypt(), Err(EnrollError::SerialsExhausted(_))));
        spoiled(&["a"]).rotate([9; 32], None).unwrap();
    }

    #[test]
    fn a_full_prefix_is_reported() {
        let authority = &mut Authority::example(1, Metric::Etx);
        authority.network.prefix = "10.77.0.0/30".parse().unwrap();
        enroll(authority, "a", None, 1).unwrap();
        enroll(authority, "b", None, 2).unwrap();
        assert_eq!(enroll(authority, "c", None, 3), Err(EnrollError::Full(2)));
    }

    #[test]
    fn edited_settings_issue_nothing() {
        let authority = &mut Authority::example(1, Metric::Etx);
        enroll(authority, "a", None, 1).unwrap();
        authority.network.metric = Metric::Hops;
        assert_eq!(enroll(authority, "b", None, 2), Err(EnrollError::Damaged));
    }
}
