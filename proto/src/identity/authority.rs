//! The authority: the offline key that signs a network's certificates, with its record of them.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use ring::signature::{Ed25519KeyPair, KeyPair};
use serde::{Deserialize, Serialize};

use super::document::base64;
use super::{
    Certificate, Channel, Document, Grants, Listed, MAX_MEMBERS, MemberId, Name, Network,
    PublicKey, SignedCertificate, Ssid,
};
use crate::metric::Metric;
use crate::suggest::hint;

/// A network's signing key and settings, and every certificate that it has issued. The caller must
/// save the authority after each change, or a serial could be issued twice.
#[derive(Clone, Serialize, Deserialize)]
pub struct Authority {
    #[serde(with = "base64")]
    secret_key: [u8; 32],
    /// The Wi-Fi channel that new members are given.
    pub channel: Channel,
    /// The SSID that new members are given.
    pub ssid: Ssid,
    /// Every certificate issued, oldest first.
    issued: Vec<Listed>,
    /// The settings that every certificate is signed for. Changing them invalidates all
    /// certificates.
    pub network: Network,
}

impl Document for Authority {
    const FORMAT: &str = "srp-authority";
    const MAX_BYTES: u64 = 16 << 20;
    const PREAMBLE: &str = "SECRET. Whoever reads this file can enrol members. Keep it offline.";
}

/// Why the authority refused to issue a certificate. Each message is written for the operator.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum EnrollError {
    #[error("{0} is already enrolled, as {1}: choose another name")]
    NameTaken(Name, MemberId),
    #[error("{0} already belongs to {1}: choose another address, or leave --address out")]
    AddressTaken(MemberId, Name),
    #[error("{0} is not a host address in the network's prefix {1}")]
    AddressOutside(Ipv4Addr, Ipv4Net),
    #[error("that public key was already issued to {0}: run `srpctl keygen` on the new member")]
    KeyTaken(Name),
    #[error("that public key is not a usable X25519 key: make it with `srpctl keygen`")]
    WeakKey,
    #[error("no member is called {0}{1}")]
    Unknown(Name, String),
    #[error("{0} has been revoked: enrol it again")]
    Revoked(Name),
    #[error("{0}")]
    BadGrant(String),
    #[error("{0} is already granted to {1}: take it away first, with `srpctl grant {1}`")]
    SubnetTaken(IpNet, Name),
    #[error("the network is full: it has {0} members")]
    Full(usize),
    #[error("the authority file is damaged: restore it from a backup")]
    Damaged,
}

fn key_pair(seed: &[u8; 32]) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are an Ed25519 seed")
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
        let mut authority = [0; 32];
        authority.copy_from_slice(key_pair(&seed).public_key().as_ref());
        let network = Network { name, authority, prefix, prefix6, metric };
        network.check()?;
        Ok(Self { secret_key: seed, channel, ssid, issued: Vec::new(), network })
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
        let issued = self.certificates()?;
        let newest: BTreeMap<MemberId, &Certificate> =
            issued.iter().map(|certificate| (certificate.id, certificate)).collect();
        let members = || newest.values().filter(|certificate| !certificate.revoked);
        if let Some(holder) = members().find(|member| member.name == name) {
            return Err(EnrollError::NameTaken(name, holder.id));
        }
        if let Some(holder) = issued.iter().find(|certificate| certificate.key == key) {
            return Err(EnrollError::KeyTaken(holder.name.clone()));
        }
        if !key.is_usable() {
            return Err(EnrollError::WeakKey);
        }
        let prefix = self.network.prefix;
        let id = match address {
            Some(address) => (self.network.owner(address.into()))
                .ok_or(EnrollError::AddressOutside(address, prefix))?,
            None => (newest
                .values()
                .filter(|held| held.name == name)
                .max_by_key(|held| held.serial))
            .map(|revoked| revoked.id)
            .or_else(|| prefix.hosts().map(MemberId::from).find(|id| !newest.contains_key(id)))
            .ok_or(EnrollError::Full(newest.len()))?,
        };
        if let Some(holder) = members().find(|member| member.id == id) {
            return Err(EnrollError::AddressTaken(id, holder.name.clone()));
        }
        if newest.len() >= MAX_MEMBERS && !newest.contains_key(&id) {
            return Err(EnrollError::Full(newest.len()));
        }
        self.check_grants(id, &grants)?;
        self.issue(Certificate { id, serial: 0, revoked: false, key, name, grants })
    }

    /// Issues the named member a new certificate, in which `grants` replace its earlier grants.
    pub fn grant(&mut self, name: &Name, grants: Grants) -> Result<SignedCertificate, EnrollError> {
        let (_, certificate) = self.newest_named(name)?;
        if certificate.revoked {
            return Err(EnrollError::Revoked(name.clone()));
        }
        self.check_grants(certificate.id, &grants)?;
        self.issue(Certificate { grants, ..certificate })
    }

    /// Refuses invalid grants, and a subnet that another member already has. A subnet may lie
    /// inside another member's subnet, and the longer prefix then wins.
    fn check_grants(&self, owner: MemberId, grants: &Grants) -> Result<(), EnrollError> {
        grants.check(&self.network).map_err(EnrollError::BadGrant)?;
        let newest: BTreeMap<_, _> =
            self.certificates()?.into_iter().map(|held| (held.id, held)).collect();
        for other in newest.into_values().filter(|other| other.id != owner && !other.revoked) {
            if let Some(subnet) =
                grants.subnets.iter().find(|subnet| other.grants.subnets.contains(subnet))
            {
                return Err(EnrollError::SubnetTaken(*subnet, other.name));
            }
        }
        Ok(())
    }

    fn newest_named(&self, name: &Name) -> Result<(SignedCertificate, Certificate), EnrollError> {
        let issued = self.certificates()?;
        match issued.iter().rposition(|certificate| certificate.name == *name) {
            Some(index) => Ok((self.issued[index].0.clone(), issued[index].clone())),
            None => {
                let names = issued.iter().map(|certificate| certificate.name.as_str());
                Err(EnrollError::Unknown(name.clone(), hint(name.as_str(), names)))
            }
        }
    }

    /// Issues a revocation for the named member. If the member is already revoked, returns the
    /// existing revocation.
    pub fn revoke(&mut self, name: &Name) -> Result<SignedCertificate, EnrollError> {
        match self.newest_named(name)? {
            (signed, Certificate { revoked: true, .. }) => Ok(signed),
            (_, held) => {
                self.issue(Certificate { revoked: true, grants: Grants::default(), ..held })
            }
        }
    }

    /// Signs and records `certificate` with the next serial, so that it supersedes all earlier ones
    /// for its address. Unlike [`enroll`](Self::enroll), this does not check the contents.
    pub fn issue(&mut self, certificate: Certificate) -> Result<SignedCertificate, EnrollError> {
        let key = key_pair(&self.secret_key);
        let newest = self.issued.last().map(|last| last.0.verify(&self.network));
        let last_serial = match newest {
            Some(newest) => newest.map_err(|_| EnrollError::Damaged)?.serial,
            None => 0,
        };
        if key.public_key().as_ref() != self.network.authority || self.network.check().is_err() {
            return Err(EnrollError::Damaged);
        }
        let serial = last_serial.checked_add(1).ok_or(EnrollError::Damaged)?;
        let signed = Certificate { serial, ..certificate }.sign(&self.network, &key);
        self.issued.push(Listed(signed.clone()));
        Ok(signed)
    }

    fn certificates(&self) -> Result<Vec<Certificate>, EnrollError> {
        self.issued.iter().map(|item| item.0.claims().map_err(|_| EnrollError::Damaged)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::SecretKey;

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
