//! A `Context` for the unit tests of one layer, with no node around it.

use std::num::NonZeroU32;
use std::time::Duration;

use crate::action::{Hop, Port};
use crate::context::{Context, Delivery, Neighbor};
use crate::identity::{Authority, Credentials, Grants, Keyring, MemberId, Roster, SecretKey};
use crate::metric::{Metric, ONE};
use crate::pacer::{Carrier, Pacer};
use crate::time::Time;
use crate::wire::{Features, Mac, Pair, Query};

/// A shared channel with broadcasts at 1 Mbit/s.
pub(crate) const AIR: Carrier = Carrier::Air(NonZeroU32::new(1000).unwrap());

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) fn at(millis: u64) -> Time {
    Time::ZERO + ms(millis)
}

pub(crate) fn member(number: u8) -> MemberId {
    MemberId(u32::from_be_bytes([10, 77, 1, number]))
}

pub(crate) fn members(numbers: &[u8]) -> Vec<MemberId> {
    numbers.iter().copied().map(member).collect()
}

pub(crate) fn hop(number: u8) -> Hop {
    Hop { port: Port(0), mac: Mac([2, 0, 0, 0, 0, number]) }
}

/// An ordinary query for member 1 that has come by `path`, source first. Its A is not valid.
pub(crate) fn query(q: u8, path: &[u8]) -> Query {
    Query {
        pair: Pair { source: member(path[0]), destination: member(1) },
        id: [q; 16],
        options: Vec::new(),
        authenticator: Default::default(),
        node_list: members(&path[1..]),
        metric_list: Vec::new(),
    }
}

/// Member 0, which has members 1 to 4 in its roster, and one interface that came up 100 s ago.
pub(crate) fn context(carrier: Carrier) -> Context {
    let mut authority = Authority::example(1, Metric::Hops);
    let [(secret, own), others @ ..] = [0, 1, 2, 3, 4].map(|number| {
        let secret = SecretKey::from_seed([number; 32]);
        let (name, address) = (format!("n{number}").parse().unwrap(), member(number).0.into());
        let signed = authority.enroll(name, Some(address), secret.public(), Grants::default());
        (secret, signed.unwrap())
    });
    let credentials = Credentials::new(authority.network.clone(), own, secret).unwrap();
    let mut keyring = Keyring::new(credentials, Roster::default());
    for (_, signed) in others {
        keyring.learn(signed).unwrap();
    }
    let mut cx = Context::new(keyring, Metric::Hops.rules(), [0; 32]);
    cx.pacers.insert(Port(0), Pacer::new(Time::ZERO, carrier));
    cx.now = at(100_000);
    cx
}

/// Gives the node a perfect link to a member, and returns the link for the test to spoil.
pub(crate) fn add_neighbor(cx: &mut Context, number: u8) -> &mut Neighbor {
    cx.neighbors.entry(member(number)).or_insert(Neighbor {
        hop: hop(number),
        metric: ONE,
        stalled: false,
        delivery: Delivery(ONE),
        features: Features::OURS,
    })
}
