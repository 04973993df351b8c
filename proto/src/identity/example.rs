//! An authority with many certificates, for unit tests.

use super::{Authority, Certificate, Grants, MemberId, PublicKey};
use crate::metric::Metric;

/// An authority of the example network that has certified `count` members from 10.77.2.0.
pub(crate) fn authority(count: u8) -> Authority {
    let mut authority = Authority::example(1, Metric::Hops);
    (0..count).for_each(|number| drop(authority.issue(certificate(number)).unwrap()));
    authority
}

pub(crate) fn certificate(number: u8) -> Certificate {
    Certificate {
        id: MemberId(u32::from_be_bytes([10, 77, 2, number])),
        serial: 0,
        revoked: false,
        key: PublicKey([number; 32]),
        name: format!("m{number}").parse().unwrap(),
        grants: Grants::default(),
    }
}
