//! Encrypts a session's data frames in an encrypted network. Each end puts an ephemeral key in its
//! reports, so no group key exists, and a member that has no session can read nothing.

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

use crate::context::Context;
use crate::identity::{CipherKey, Ephemeral, MemberId, PublicKey, Purpose, Tag};
use crate::refusal::Refusal;
use crate::wire::Unicast;

#[derive(Default)]
pub(super) struct Seal {
    /// This end's key. `None` while the network is not encrypted.
    pub public: Option<PublicKey>,
    /// Kept only until the neighbour's key has come.
    ours: Option<Ephemeral>,
    theirs: Option<PublicKey>,
    /// For sending, and for receiving.
    keys: Option<[CipherKey; 2]>,
}

/// The cipher, and the nonce of the frame with this counter. A session never repeats a counter.
fn prepare(CipherKey(bytes): &CipherKey, counter: u64) -> Option<(LessSafeKey, Nonce)> {
    let (key, salt) = bytes.split_at(CHACHA20_POLY1305.key_len());
    let nonce = Nonce::try_assume_unique_for_key(&[salt, &counter.to_be_bytes()].concat());
    Some((LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, key).ok()?), nonce.ok()?))
}

impl Seal {
    /// Draws this end's key, unless it has one.
    pub(super) fn start(&mut self, cx: &mut Context, peer: MemberId) {
        if self.public.is_none() {
            self.public = Some(self.ours.insert(cx.ephemeral()).public);
            self.hear_key(cx, peer, None);
        }
    }

    /// Takes the key from one of the neighbour's reports, if it had any. Only the first counts.
    pub(super) fn hear_key(&mut self, cx: &mut Context, peer: MemberId, key: Option<PublicKey>) {
        self.theirs = self.theirs.or(key);
        if let Some(theirs) = self.theirs
            && let Some(ours) = self.ours.take()
        {
            let pair = cx.keyring.pair(peer).ok();
            self.keys = pair.and_then(|pair| pair.exchange(Purpose::Seal, &ours, theirs));
        }
    }

    /// Encrypts a message in place. `None` until both ends have each other's key.
    pub(super) fn close(&self, counter: u64, message: &mut [u8]) -> Option<Tag> {
        let (cipher, nonce) = prepare(&self.keys.as_ref()?[0], counter)?;
        let tag = cipher.seal_in_place_separate_tag(nonce, Aad::empty(), message).ok()?;
        tag.as_ref().try_into().ok().map(Tag)
    }

    pub(super) fn open(&self, frame: &Unicast<'_>) -> Result<Vec<u8>, Refusal> {
        let prepared = self.keys.as_ref().and_then(|keys| prepare(&keys[1], frame.counter));
        let (cipher, nonce) = prepared.ok_or(Refusal::NoSession)?;
        let mut text = [frame.message, &frame.tag.0].concat();
        cipher.open_in_place(nonce, Aad::empty(), &mut text).map_err(|_| Refusal::BadLinkTag)?;
        text.truncate(frame.message.len());
        Ok(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected bytes were computed from `docs/wire-format.md` by a separate implementation.
    #[test]
    fn a_sealed_message_is_as_documented() {
        let key = CipherKey(std::array::from_fn(|index| index as u8));
        let seal = Seal { keys: Some([key, CipherKey([0; 36])]), ..Seal::default() };
        let mut message = *b"message";
        let tag = seal.close(9, &mut message).unwrap();
        assert_eq!(
            [&message[..], &tag.0].map(|bytes| data_encoding::HEXLOWER.encode(bytes)),
            ["b614253767ba23", "0ce244df935a57b5255ee10836efd8f2"]
        );
    }
}
