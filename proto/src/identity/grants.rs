//! The destinations that a member may route for, besides its own addresses.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::Network;
use crate::codec::{Codec, Malformed, Reader, fields};

const MAX_SUBNETS: usize = 16;

/// The routing rights in a member's certificate. The default is none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Grants {
    /// The member may offer a default route.
    pub gateway: bool,
    /// Prefixes outside the mesh whose packets are routed to the member.
    pub subnets: Vec<IpNet>,
}
fields!(Grants { gateway, subnets <= MAX_SUBNETS });

/// Whether two prefixes have an address in common.
pub fn overlap(a: IpNet, b: IpNet) -> bool {
    a.contains(&b) || b.contains(&a)
}

fn is_reserved(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => matches!(address.octets(), [0 | 127 | 224.., ..] | [169, 254, ..]),
        IpAddr::V6(address) => !matches!(address.octets()[0], 0x20..=0x3f | 0xfc | 0xfd),
    }
}

impl Grants {
    /// Whether nothing is granted.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Checks that the subnets can be granted in `network`. The error is a message for the
    /// operator.
    pub fn check(&self, network: &Network) -> Result<(), String> {
        if self.subnets.len() > MAX_SUBNETS {
            return Err(format!("a member can have at most {MAX_SUBNETS} subnets"));
        }
        for (index, subnet) in self.subnets.iter().copied().enumerate() {
            let mesh = network.prefixes().into_iter().find(|prefix| overlap(*prefix, subnet));
            return Err(match mesh {
                _ if subnet.trunc() != subnet => {
                    format!("{subnet} has host bits set: did you mean {}?", subnet.trunc())
                }
                _ if subnet.prefix_len() < 8 => {
                    format!("{subnet} is too wide for a subnet: --gateway grants the default route")
                }
                _ if is_reserved(subnet.addr()) => {
                    format!("{subnet} is reserved, and is not routed")
                }
                Some(prefix) => format!("{subnet} overlaps the members' own range {prefix}"),
                None if self.subnets[..index].contains(&subnet) => {
                    format!("{subnet} is given twice")
                }
                None => continue,
            });
        }
        Ok(())
    }
}

/// The address as a counted list of 4 or 16 bytes, then the prefix length.
impl Codec for IpNet {
    fn put(&self, out: &mut Vec<u8>) {
        let octets = match self.addr() {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        (octets, self.prefix_len()).put(out);
    }

    fn get(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        let prefix = match input.get::<u8>()? {
            4 => Ipv4Net::new(input.get::<[u8; 4]>()?.into(), input.get()?).map(Self::V4),
            16 => Ipv6Net::new(input.get::<[u8; 16]>()?.into(), input.get()?).map(Self::V6),
            _ => return Err(Malformed),
        };
        prefix.ok().filter(|prefix| prefix.trunc() == *prefix).ok_or(Malformed)
    }
}
