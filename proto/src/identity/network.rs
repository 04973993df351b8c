//! The settings that define a network.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde::{Deserialize, Serialize};

use super::document::base64;
use super::member::InvalidName;
use super::{MemberId, Name, sha256};
use crate::codec::{Codec, fields};
use crate::metric::Metric;

/// The settings that all members of a network share. Every certificate's signature covers them, so
/// they cannot change once members are enrolled.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Network {
    pub name: Name,
    /// The authority's first Ed25519 public key. A rotation leaves it here, so that the digest
    /// stays the same.
    #[serde(with = "base64")]
    pub authority: [u8; 32],
    /// The range of the members' IPv4 addresses.
    pub prefix: Ipv4Net,
    /// The range of the members' IPv6 addresses.
    pub prefix6: Ipv6Net,
    pub metric: Metric,
}

/// The first bytes of a network's digest. Every frame carries them, so that other networks' frames
/// can be dropped cheaply. They are public, and authenticate nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NetworkId(pub [u8; 4]);
fields!(NetworkId { 0 });

impl Network {
    /// A hash of all the settings. Certificates and pair keys depend on it, so they are invalid
    /// under altered settings.
    pub fn digest(&self) -> [u8; 32] {
        sha256(&[
            b"srp network 1",
            &self.name.to_bytes(),
            &self.authority,
            &self.prefix.addr().octets(),
            &self.prefix6.addr().octets(),
            &[self.prefix.prefix_len(), self.prefix6.prefix_len(), self.metric.code()],
        ])
    }

    /// The identifier that this network's frames carry.
    pub fn id(&self) -> NetworkId {
        let [a, b, c, d, ..] = self.digest();
        NetworkId([a, b, c, d])
    }

    /// Checks that both prefixes are usable for members' addresses. The error is a message for the
    /// operator.
    pub fn check(&self) -> Result<(), String> {
        let (prefix, prefix6) = (self.prefix, self.prefix6);
        if prefix.trunc() != prefix {
            return Err(format!("{prefix} has host bits set: did you mean {}?", prefix.trunc()));
        }
        if prefix6.trunc() != prefix6 {
            return Err(format!("{prefix6} has host bits set: did you mean {}?", prefix6.trunc()));
        }
        if !(8..=30).contains(&prefix.prefix_len()) {
            return Err(format!("{prefix} must be between /8 and /30 long"));
        }
        if !(16..=96).contains(&prefix6.prefix_len()) {
            return Err(format!("{prefix6} must be between /16 and /96 long"));
        }
        if matches!(prefix.addr().octets(), [0 | 127 | 224.., ..] | [169, 254, ..]) {
            return Err(format!("{prefix} is reserved: use a private range such as 10.77.0.0/16"));
        }
        if !matches!(prefix6.addr().octets()[0], 0x20..=0x3f | 0xfc | 0xfd) {
            return Err(format!("{prefix6} is reserved: use a prefix inside fd00::/8"));
        }
        Ok(())
    }

    /// A member's IPv6 address has the same host number as its IPv4 address.
    pub fn address6(&self, member: MemberId) -> Ipv6Addr {
        let host = member.0 & u32::from(self.prefix.hostmask());
        Ipv6Addr::from(u128::from(self.prefix6.network()) | u128::from(host))
    }

    /// The members' IPv4 prefix, then their IPv6 prefix.
    pub fn prefixes(&self) -> [IpNet; 2] {
        [self.prefix.into(), self.prefix6.into()]
    }

    /// A member's IPv4 address, then its IPv6 address.
    pub fn addresses(&self, member: MemberId) -> [IpAddr; 2] {
        [member.address().into(), self.address6(member).into()]
    }

    /// Reads a member's name, which may be in the form `NAME.NETWORK.internal` that `srpctl hosts`
    /// hands out.
    pub fn member_name(&self, text: &str) -> Result<Name, InvalidName> {
        let (lower, domain) = (text.trim().to_lowercase(), format!(".{}.internal", self.name));
        let host = lower.strip_suffix('.').unwrap_or(&lower).strip_suffix(&domain);
        host.unwrap_or(text).parse()
    }

    /// The member that has this address, or would have it once enrolled. `None` unless the address
    /// is a host address in one of the network's prefixes.
    pub fn owner(&self, address: IpAddr) -> Option<MemberId> {
        let address = match address {
            IpAddr::V4(address) => address,
            IpAddr::V6(address) => {
                let host = u128::from(address).checked_sub(self.prefix6.network().into())?;
                let host = u32::try_from(host).ok()?;
                Ipv4Addr::from(u32::from(self.prefix.network()).checked_add(host)?)
            }
        };
        (self.prefix.network() < address && address < self.prefix.broadcast())
            .then(|| address.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn network(prefix: &str, prefix6: &str) -> Network {
        Network {
            name: "farm".parse().unwrap(),
            authority: [0; 32],
            prefix: prefix.parse().unwrap(),
            prefix6: prefix6.parse().unwrap(),
            metric: Metric::Etx,
        }
    }

    #[test]
    fn both_addresses_lead_to_one_member() {
        let network = network("10.77.0.0/16", "fd00:1::/64");
        let owner = |text: &str| network.owner(text.parse().unwrap());
        let member = owner("10.77.1.5").unwrap();
        assert_eq!(network.address6(member).to_string(), "fd00:1::105");
        assert_eq!(owner("fd00:1::105"), Some(member));
        for outside in ["10.77.0.0", "10.77.255.255", "10.78.0.1", "fd00:1::1:1", "fd00::1", "::1"]
        {
            assert_eq!(owner(outside), None, "{outside}");
        }
    }

    #[test]
    fn a_name_may_have_this_networks_domain_and_no_other() {
        let network = network("10.77.0.0/16", "fd00:1::/64");
        for text in ["barn", "barn.farm.internal", " Barn.FARM.internal. "] {
            assert_eq!(network.member_name(text).unwrap().as_str(), "barn");
        }
        for text in ["barn.other.internal", "barn.farm", ".farm.internal", "barn."] {
            assert!(network.member_name(text).is_err(), "{text}");
        }
    }

    #[test]
    fn unusable_prefixes_are_explained() {
        assert_eq!(network("10.77.0.0/16", "fd00::/64").check(), Ok(()));
        for (prefix, prefix6, cause) in [
            ("10.77.0.1/16", "fd00::/64", "did you mean 10.77.0.0/16"),
            ("10.77.0.0/16", "fd00::1/64", "did you mean fd00::/64"),
            ("10.77.0.0/31", "fd00::/64", "/8 and /30"),
            ("10.77.0.0/16", "fd00::/112", "/16 and /96"),
            ("127.0.0.0/8", "fd00::/64", "reserved"),
            ("10.77.0.0/16", "fe80::/64", "reserved"),
        ] {
            assert!(network(prefix, prefix6).check().unwrap_err().contains(cause), "{cause}");
        }
    }
}
