//! Keys, certificates and addresses for the nodes of a simulated network. Keys are slow to make, so
//! one set, a *cast*, serves many runs.

use srp_proto::Mac;
use srp_proto::identity::{
    Authority, Certificate, Credentials, Keyring, MemberId, Roster, SecretKey, sha256,
};
use srp_proto::metric::Metric;

const FIRST_ADDRESS: u32 = u32::from_be_bytes([10, 77, 0, 1]);

/// The member id, which is also the IPv4 address, of node number `index`.
pub fn id(index: usize) -> MemberId {
    MemberId(FIRST_ADDRESS + index as u32)
}

/// The number of the node that has this member id.
pub fn index(id: MemberId) -> usize {
    id.0.wrapping_sub(FIRST_ADDRESS) as usize
}

/// The MAC address of node number `index`.
pub fn mac(index: usize) -> Mac {
    let [a, b, c, d] = (index as u32).to_be_bytes();
    Mac([2, 0, a, b, c, d])
}

/// The number of the node that has this MAC address.
pub fn station(mac: Mac) -> usize {
    let [_, _, a, b, c, d] = mac.0;
    u32::from_be_bytes([a, b, c, d]) as usize
}

#[derive(Clone)]
pub struct Cast {
    pub authority: Authority,
    pub keyrings: Vec<Keyring>,
}

impl Cast {
    /// Each member knows only its own certificate, as after `srpctl join`.
    pub fn strangers(size: usize, metric: Metric, authority_seed: u8) -> Self {
        let mut cast =
            Self { authority: Authority::example(authority_seed, metric), keyrings: Vec::new() };
        for index in 0..size {
            let keyring = cast.certify(index, 0);
            cast.keyrings.push(keyring);
        }
        cast
    }

    /// Each member knows every certificate, as once gossip has settled.
    pub fn acquainted(size: usize, metric: Metric) -> Self {
        let mut cast = Self::strangers(size, metric, 1);
        let mut roster = Roster::default();
        for keyring in &cast.keyrings {
            let admitted = roster.admit(keyring.network(), keyring.credentials().signed.clone());
            admitted.expect("the cast's own certificates verify");
        }
        for keyring in &mut cast.keyrings {
            *keyring = Keyring::new(keyring.credentials().clone(), roster.clone());
        }
        cast
    }

    /// As `acquainted`, with the key for every pair of members derived in advance. This suits a
    /// small cast that is used many times.
    pub fn with_pair_keys(size: usize) -> Self {
        let mut cast = Self::acquainted(size, Metric::Hops);
        for keyring in &mut cast.keyrings {
            for peer in 0..size {
                let _ = keyring.pair(id(peer));
            }
        }
        cast
    }

    /// Certifies the given generation of a node's key, superseding any earlier one.
    pub fn certify(&mut self, index: usize, generation: u8) -> Keyring {
        let network = self.authority.network.clone();
        let secret = SecretKey::from_seed(sha256(&[
            &network.authority,
            &id(index).0.to_be_bytes(),
            &[generation],
        ]));
        let mut make = || {
            let (id, name, key) = (id(index), format!("n{index}").parse().ok()?, secret.public());
            let signed = self
                .authority
                .issue(Certificate {
                    id,
                    serial: 0,
                    revoked: false,
                    key,
                    name,
                    grants: Default::default(),
                })
                .ok()?;
            Credentials::new(network.clone(), signed, secret.clone()).ok()
        };
        Keyring::new(make().expect("the cast's authority is sound"), Roster::default())
    }
}
