//! A member's two identifiers: its address and its name.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::codec::{
    Codec, Malformed, Reader, fields, {self},
};

/// A member's identity on the wire: the IPv4 address that the authority certified for it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberId(pub u32);
fields!(MemberId { 0 });

impl MemberId {
    /// The lowest value, for use as a range bound.
    pub const MIN: Self = Self(0);
    /// The highest value, for use as a range bound.
    pub const MAX: Self = Self(u32::MAX);

    /// The member's IPv4 address in the mesh.
    pub fn address(self) -> Ipv4Addr {
        Ipv4Addr::from(self.0)
    }
}

impl From<Ipv4Addr> for MemberId {
    fn from(address: Ipv4Addr) -> Self {
        Self(address.into())
    }
}

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address().fmt(f)
    }
}

impl fmt::Debug for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address().fmt(f)
    }
}

/// The name of a member or a network: 1 to 32 lower-case letters, digits, hyphens and underscores,
/// starting with a letter or digit. So a name needs no escaping in any output, and srp cannot
/// mistake it for an address. Parsing ignores letter case and surrounding spaces.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(String);

/// The error from parsing text that is not a valid [`Name`].
#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} is not a valid name: use 1 to 32 letters (a-z), digits, hyphens and underscores, \
     starting with a letter or digit"
)]
pub struct InvalidName(String);

impl Name {
    const MAX_LENGTH: usize = 32;

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether hosts files already use this name for the machine itself, or for a group address.
    pub fn is_reserved(&self) -> bool {
        let names = ["localhost", "localhost4", "localhost6", "broadcasthost"];
        let ip6 = ["localhost", "loopback", "localnet", "mcastprefix", "allnodes", "allrouters"];
        names.contains(&self.as_str())
            || self.0.strip_prefix("ip6-").is_some_and(|it| ip6.contains(&it))
    }

    /// Whether a resolver takes this name for an IPv4 address, as it takes `7` for 0.0.0.7.
    pub fn reads_as_address(&self) -> bool {
        match self.0.strip_prefix("0x") {
            Some(digits) => u32::from_str_radix(digits, 16).is_ok(),
            None => self.0.parse::<u32>().is_ok(),
        }
    }
}

impl FromStr for Name {
    type Err = InvalidName;

    fn from_str(text: &str) -> Result<Self, InvalidName> {
        let name = text.trim().to_ascii_lowercase();
        let valid = name.len() <= Self::MAX_LENGTH
            && name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-' || c == '_');
        if valid { Ok(Self(name)) } else { Err(InvalidName(text.to_owned())) }
    }
}

impl TryFrom<String> for Name {
    type Error = InvalidName;

    fn try_from(text: String) -> Result<Self, InvalidName> {
        text.parse()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Codec for Name {
    fn put(&self, out: &mut Vec<u8>) {
        codec::put_list(self.0.as_bytes(), out);
    }

    fn get(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        let text = String::from_utf8(input.list(Self::MAX_LENGTH)?).map_err(|_| Malformed)?;
        text.parse().ok().filter(|name: &Self| name.0 == text).ok_or(Malformed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_ignore_case_and_outer_spaces() {
        assert_eq!(" Barn-2 ".parse::<Name>().unwrap().as_str(), "barn-2");
    }

    #[test]
    fn names_that_could_mislead_are_refused() {
        let long = "x".repeat(33);
        for text in ["", "-x", "a b", "10.77.0.1", "::1", "../x", "a\x1b[2J", "é", &long] {
            assert!(text.parse::<Name>().is_err(), "{text:?}");
        }
        assert_eq!(Name::from_bytes(b"\x01A"), Err(Malformed));
    }
}
