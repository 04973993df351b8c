//! Membership and keys.
//!
//! A [`Network`] has one [`Authority`], an offline signing key that issues each *member* a
//! [`Certificate`]. The certificates that a node knows make up its [`Roster`]. Any two members
//! derive a shared [`PairKey`] from their certificates, without exchanging a message.

mod authority;
mod bundle;
mod certificate;
mod document;
mod grants;
mod keyring;
mod keys;
mod member;
mod network;
mod radio;
mod roster;
mod tidy;

pub use authority::{Authority, EnrollError};
pub use bundle::{Bundle, Enclosed};
pub use certificate::{Certificate, SignedCertificate};
pub use document::{
    Document, DocumentError, Listed, MemberFile, PublicKeyFile, SecretKeyFile, Update,
};
pub use grants::{Grants, overlap};
pub use keyring::{Credentials, CredentialsError, Keyring};
pub use keys::{MacKey, PairKey, PublicKey, Purpose, SecretKey, Tag, sha256};
pub use member::{MemberId, Name};
pub use network::{Network, NetworkId};
pub use radio::{Channel, Country, RadioMode, Ssid};
pub use roster::{MAX_MEMBERS, Roster, RosterDigest};
