//! The link layer's tags and session keys.

use crate::codec::Codec;
use crate::identity::{MacKey, MemberId, PairKey, Purpose, Tag};
use crate::wire::{Mac, Nonce, Step, VERSION};

/// The identity, MAC address and nonce of one party to a handshake. Proofs and session keys depend
/// on both parties' values.
#[derive(Clone, Copy)]
pub struct End {
    pub id: MemberId,
    pub mac: Mac,
    pub nonce: Nonce,
}

fn transcript(from: End, to: End) -> Vec<u8> {
    [from, to].map(|end| ((end.id, end.mac.0), end.nonce).to_bytes()).concat()
}

/// The tag with which `from` proves to `to`, in the given step, that it holds their pair key.
pub fn handshake_proof(pair: &PairKey, step: Step, from: End, to: End) -> Tag {
    let key = pair.derive(Purpose::Handshake, from.id, &[]);
    key.tag(&[&[VERSION, step as u8], &transcript(from, to)])
}

/// The key that authenticates a session's frames from `from` to `to`.
pub fn session_key(pair: &PairKey, from: End, to: End) -> MacKey {
    pair.derive(Purpose::Session, from.id, &transcript(from, to))
}

/// The tag on a frame within a session. It covers the frame's `kind`, so that a frame of one kind
/// cannot be replayed as another.
pub fn frame_tag(key: &MacKey, kind: u8, counter: u64, content: &[u8]) -> Tag {
    key.tag(&[&[VERSION, kind], &counter.to_be_bytes(), content])
}
