//! The reasons for which the authority refuses to sign.

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};

use crate::identity::{MAX_KEYS, MemberId, Name};

/// Why the authority refused to sign. Each message is written for the operator.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum EnrollError {
    #[error(
        "{0} is already enrolled, as {1}. For another machine, choose another name. If {0}'s \
         bundle or card is lost, run `srpctl revoke {0}`, publish that, and enrol {0} again with \
         its grants: it keeps its address"
    )]
    NameTaken(Name, MemberId),
    #[error("{0} already belongs to {1}: choose another address, or leave --address out")]
    AddressTaken(MemberId, Name),
    #[error("{0} is not a host address in the network's prefix {1}")]
    AddressOutside(Ipv4Addr, Ipv4Net),
    #[error("that public key was already issued to {0}: run `srpctl keygen --new` on the member")]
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
    #[error("the network has certified {MAX_KEYS} keys, which is the most that it can revoke")]
    KeysExhausted,
    #[error(
        "a thief has used up the serials of {0}: revoke its member, and give another --address"
    )]
    SerialsExhausted(MemberId),
    #[error("the authority file is damaged: restore it from a backup")]
    Damaged,
    #[error(
        "this authority's key has been replaced from another copy of it: use that copy, or take \
         the network back with `srpctl rotate --recovery FILE`"
    )]
    Replaced,
    #[error(
        "the member follows another authority key. If you rotated from another copy of this \
         folder, use that copy. If you have pinned a recovery key, give it with --recovery"
    )]
    RotatedElsewhere,
    #[error("that roster is not signed by this authority: use one from a member of {0}")]
    OtherNetwork(Name),
    #[error("the network has a recovery key already, and that cannot be replaced")]
    AlreadyPinned,
    #[error(
        "this authority knows of no recovery key: if it is a backup from before the key was \
         pinned, run `srpctl catch-up --keys-only --recovery FILE` first"
    )]
    NotPinned,
    #[error("that is not this network's recovery key: check it against the paper")]
    WrongRecoveryKey,
    #[error("the log of rotations is full: only `srpctl rotate --recovery FILE` can shorten it")]
    KeyLogFull,
}
