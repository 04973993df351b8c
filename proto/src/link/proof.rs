//! The link layer's tags and session keys.

use crate::codec::Codec;
use crate::identity::{MacKey, MemberId, PairKey, Purpose, Tag};
use crate::wire::{Mac, Nonce, Step, VERSION};

/// One end of a handshake, as the proofs and session keys cover it.
#[derive(Clone, Copy)]
pub struct End {
    pub id: MemberId,
    pub mac: Mac,
    pub nonce: Nonce,
}

fn transcript(from: End, to: End) -> Vec<u8> {
    [from, to].map(|end| ((end.id, end.mac.0), end.nonce).to_bytes()).concat()
}

pub fn handshake_proof(pair: &PairKey, step: Step, from: End, to: End) -> Tag {
    let key = pair.derive(Purpose::Handshake, from.id, &[]);
    key.tag(&[&[VERSION, step as u8], &transcript(from, to)])
}

/// The key for frames in one direction.
pub fn session_key(pair: &PairKey, from: End, to: End) -> MacKey {
    pair.derive(Purpose::Session, from.id, &transcript(from, to))
}

/// The kind keeps one frame from being taken for another.
pub fn frame_tag(key: &MacKey, kind: u8, counter: u64, content: &[u8]) -> Tag {
    key.tag(&[&[VERSION, kind], &counter.to_be_bytes(), content])
}
