//! Member keys, the keys that two members share, and the tags made with them.

use std::fmt;

use ring::{digest, hkdf, hmac};
use subtle::ConstantTimeEq;

use super::MemberId;
use crate::codec::{Codec, Malformed, Reader, fields};

/// A member's static X25519 secret key. Its `Debug` output hides the key.
#[derive(Clone)]
pub struct SecretKey(x25519_dalek::StaticSecret);

/// A member's static X25519 public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PublicKey(pub [u8; 32]);
fields!(PublicKey { 0 });

impl SecretKey {
    /// Uses `seed` as the key, so the seed must be random and secret.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(seed.into())
    }

    pub(super) fn as_bytes(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(x25519_dalek::PublicKey::from(&self.0).to_bytes())
    }
}

impl PublicKey {
    /// False for the low-order points, whose shared secret anyone can compute.
    pub(super) fn is_usable(self) -> bool {
        SecretKey::from_seed([1; 32]).0.diffie_hellman(&self.0.into()).was_contributory()
    }
}

impl Codec for SecretKey {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.as_bytes().put(out);
    }

    fn get(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        input.get().map(Self::from_seed)
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecretKey(hidden)")
    }
}

/// The kind of message that a derived key authenticates. Each purpose has its own key, so a tag
/// made for one is invalid for any other. The numbers are part of the wire format.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Handshake = 1,
    Session = 2,
    Query = 3,
    Reply = 4,
    Commit = 5,
    Confirm = 6,
    RouteError = 7,
    Receipt = 8,
    CloneCheck = 9,
    Renewal = 10,
    Association = 11,
    Seal = 12,
}

/// The paper's K: the secret that exactly two members share.
#[derive(Clone)]
pub struct PairKey(hkdf::Prk);

impl PairKey {
    /// Derives the key by static X25519 and HKDF. Both members get the same key. Returns `None` if
    /// the other member's public key is a low-order point.
    pub fn agree(
        network_digest: &[u8; 32],
        secret: &SecretKey,
        ours: (MemberId, PublicKey),
        theirs: (MemberId, PublicKey),
    ) -> Option<Self> {
        let shared = secret.0.diffie_hellman(&theirs.1.0.into());
        let members = (ours.min(theirs), ours.max(theirs)).to_bytes();
        let salt = hkdf::Salt::new(hkdf::HKDF_SHA256, &sha256::<32>(&[network_digest, &members]));
        shared.was_contributory().then(|| Self(salt.extract(shared.as_bytes())))
    }

    /// Derives the key with which `sender`, one of the two members, makes tags for the other. Each
    /// purpose, direction and `context` gives an independent key.
    pub fn derive(&self, purpose: Purpose, sender: MemberId, context: &[u8]) -> MacKey {
        let info = [b"srp 1".as_slice(), &[purpose as u8], &sender.0.to_be_bytes(), context];
        let key = self.0.expand(&info, hmac::HMAC_SHA256);
        MacKey(key.expect("one HMAC key is within HKDF's output limit").into())
    }

    /// Derives two keys from an exchange of ephemeral keys: one for what this end sends, and one for
    /// what it receives. Computing them takes both the pair key and one of the ephemeral secrets.
    /// Returns `None` if `theirs` is a low-order point, or this end's own key.
    pub(crate) fn exchange(
        &self,
        purpose: Purpose,
        Ephemeral { secret, public }: &Ephemeral,
        theirs: PublicKey,
    ) -> Option<[CipherKey; 2]> {
        let shared = secret.0.diffie_hellman(&theirs.0.into());
        let salt = CipherKey::expand(&self.0, &[b"srp 1", &[purpose as u8]]);
        let mixed = hkdf::Salt::new(hkdf::HKDF_SHA256, &salt.0).extract(shared.as_bytes());
        let key = |[from, to]: [PublicKey; 2]| CipherKey::expand(&mixed, &[&from.0, &to.0]);
        let is_sound = shared.was_contributory() && theirs != *public;
        is_sound.then(|| [[*public, theirs], [theirs, *public]].map(key))
    }
}

/// An X25519 key for one exchange. Its secret is erased when it is dropped.
pub(crate) struct Ephemeral {
    secret: SecretKey,
    pub public: PublicKey,
}

impl Ephemeral {
    pub(crate) fn from_seed(seed: [u8; 32]) -> Self {
        let secret = SecretKey::from_seed(seed);
        Self { public: secret.public(), secret }
    }
}

/// A ChaCha20-Poly1305 key of 32 bytes, followed by the 4 bytes of salt that RFC 7634 puts in each
/// nonce. Its `Debug` output hides the key.
#[derive(Clone, PartialEq, Eq)]
pub struct CipherKey(pub [u8; 36]);

struct CipherKeyLength;

impl hkdf::KeyType for CipherKeyLength {
    fn len(&self) -> usize {
        size_of::<CipherKey>()
    }
}

impl CipherKey {
    fn expand(secret: &hkdf::Prk, info: &[&[u8]]) -> Self {
        let mut key = [0; 36];
        let filled = secret.expand(info, CipherKeyLength).and_then(|output| output.fill(&mut key));
        filled.expect("one key is within HKDF's output limit");
        Self(key)
    }
}

impl fmt::Debug for CipherKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CipherKey(hidden)")
    }
}

/// An HMAC-SHA-256 key for making and checking [`Tag`]s.
#[derive(Clone)]
pub struct MacKey(hmac::Key);

impl MacKey {
    /// Uses `seed` as the key, so the seed must be random and secret.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, &seed))
    }

    /// Computes the tag of the concatenation of `parts`. The parts are not delimited, so the caller
    /// must ensure that different inputs cannot concatenate to the same bytes.
    pub fn tag(&self, parts: &[&[u8]]) -> Tag {
        let mut context = hmac::Context::with_key(&self.0);
        for part in parts {
            context.update(part);
        }
        Tag(leading(context.sign().as_ref()))
    }
}

/// A message authentication code: HMAC-SHA-256 truncated to 128 bits. Comparison takes constant
/// time.
#[derive(Clone, Copy, Debug, Default, Eq)]
pub struct Tag(pub [u8; 16]);
fields!(Tag { 0 });

impl PartialEq for Tag {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

/// The first `N` bytes of the SHA-256 of the concatenated parts.
pub fn sha256<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    let mut context = digest::Context::new(&digest::SHA256);
    for part in parts {
        context.update(part);
    }
    leading(context.finish().as_ref())
}

fn leading<const N: usize>(hash: &[u8]) -> [u8; N] {
    const { assert!(N <= digest::SHA256_OUTPUT_LEN) };
    std::array::from_fn(|index| hash[index])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pair(ours: u8, theirs: u8, network: u8) -> PairKey {
        let secret = |n| SecretKey::from_seed([n; 32]);
        let member = |n| (MemberId(u32::from(n)), secret(n).public());
        PairKey::agree(&[network; 32], &secret(ours), member(ours), member(theirs)).unwrap()
    }

    #[test]
    fn a_key_belongs_to_one_pair_network_purpose_direction_and_context() {
        let tag = |pair: PairKey, purpose, sender, context: &[u8]| {
            pair.derive(purpose, MemberId(sender), context).tag(&[b"text"])
        };
        let reference = tag(pair(1, 2, 0), Purpose::Query, 1, b"");
        assert_eq!(reference, tag(pair(2, 1, 0), Purpose::Query, 1, b""));
        assert_ne!(reference, tag(pair(1, 3, 0), Purpose::Query, 1, b""));
        assert_ne!(reference, tag(pair(1, 2, 9), Purpose::Query, 1, b""));
        assert_ne!(reference, tag(pair(1, 2, 0), Purpose::Reply, 1, b""));
        assert_ne!(reference, tag(pair(1, 2, 0), Purpose::Query, 2, b""));
        assert_ne!(reference, tag(pair(1, 2, 0), Purpose::Query, 1, b"x"));
    }

    #[test]
    fn exchanged_keys_depend_on_the_pair_key_the_purpose_and_both_ephemeral_keys() {
        let keys = |pair: PairKey, purpose, [ours, theirs]: [u8; 2]| {
            let [ours, theirs] = [ours, theirs].map(|seed| Ephemeral::from_seed([seed; 32]));
            pair.exchange(purpose, &ours, theirs.public)
        };
        let [send, receive] = keys(pair(1, 2, 0), Purpose::Seal, [7, 8]).unwrap();
        assert_ne!(send, receive);
        assert_eq!(keys(pair(2, 1, 0), Purpose::Seal, [8, 7]), Some([receive, send.clone()]));
        for other in [
            keys(pair(1, 3, 0), Purpose::Seal, [7, 8]),
            keys(pair(1, 2, 0), Purpose::Association, [7, 8]),
            keys(pair(1, 2, 0), Purpose::Seal, [7, 9]),
            keys(pair(1, 2, 0), Purpose::Seal, [9, 8]),
        ] {
            assert_ne!(other.unwrap()[0], send);
        }
        assert_eq!(keys(pair(1, 2, 0), Purpose::Seal, [7, 7]), None);
        let ours = Ephemeral::from_seed([7; 32]);
        assert_eq!(pair(1, 2, 0).exchange(Purpose::Seal, &ours, PublicKey([0; 32])), None);
        assert_eq!(format!("{send:?}"), "CipherKey(hidden)");
    }

    /// The expected keys were computed from `docs/wire-format.md` by a separate implementation.
    #[test]
    fn exchanged_keys_are_as_documented() {
        let [ours, theirs] = [7, 8].map(|seed| Ephemeral::from_seed([seed; 32]));
        let sending = [Purpose::Association, Purpose::Seal].map(|purpose| {
            let [send, _] = pair(1, 2, 0).exchange(purpose, &ours, theirs.public).unwrap();
            data_encoding::HEXLOWER.encode(&send.0)
        });
        let expected = [
            "180c7edbdebf0258d301f773a10ca06ad1cb8f374af9c0c3aa9f280cd19c9cefe635bf7e",
            "29ac291d6cd4099b1e19314d5aa182435b45db6625268d09438652585fe2696fdea267b6",
        ];
        assert_eq!(sending, expected);
    }

    #[test]
    fn a_low_order_public_key_yields_no_key() {
        let secret = SecretKey::from_seed([1; 32]);
        let (ours, weak) = ((MemberId(1), secret.public()), (MemberId(2), PublicKey([0; 32])));
        assert!(PairKey::agree(&[0; 32], &secret, ours, weak).is_none());
        assert!(ours.1.is_usable() && !weak.1.is_usable());
    }

    #[test]
    fn a_secret_does_not_print() {
        assert_eq!(format!("{:?}", SecretKey::from_seed([7; 32])), "SecretKey(hidden)");
    }
}
