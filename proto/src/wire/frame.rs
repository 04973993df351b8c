//! What follows the Ethernet header.

use super::{MAX_FRAME, VERSION};
use crate::codec::{
    Codec, Malformed, Reader, fields, {self},
};
use crate::identity::{MemberId, NetworkId, SignedCertificate, Tag};
use crate::refusal::{Refusal, require};

pub(super) const HEADER_LENGTH: usize = 12;

pub type Nonce = [u8; 16];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub network: NetworkId,
    pub sender: MemberId,
    pub body: Body<'a>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    Handshake(Handshake),
    Broadcast(Broadcast<'a>),
    Unicast(Unicast<'a>),
    Ack(Ack),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Challenge = 1,
    Response = 2,
    Finish = 3,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Handshake {
    pub step: Step,
    pub receiver: MemberId,
    pub nonce: Nonce,
    /// The receiver's nonce. Zero in a challenge, as is the proof.
    pub echo: Nonce,
    pub proof: Tag,
    pub certificate: SignedCertificate,
}
fields!(Handshake { step, receiver, nonce, echo, proof, certificate });

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Broadcast<'a> {
    pub counter: u64,
    /// The tags did not fit one frame, and others with this counter carry the rest.
    pub split: bool,
    pub tags: Vec<(MemberId, Tag)>,
    pub message: &'a [u8],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unicast<'a> {
    pub counter: u64,
    pub tag: Tag,
    pub message: &'a [u8],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ack {
    /// The counter of the unicast that arrived.
    pub counter: u64,
    pub tag: Tag,
}
fields!(Ack { counter, tag });

impl Handshake {
    pub const KIND: u8 = 1;
}

impl Broadcast<'_> {
    pub const KIND: u8 = 2;
    /// The bytes of a frame besides its tags and its message.
    pub const OVERHEAD: usize = HEADER_LENGTH + 10;
    pub(crate) const BYTES_PER_TAG: usize = 20;

    /// How many tags fit in a frame beside a message of this length.
    pub(crate) fn capacity(message_length: usize) -> usize {
        (MAX_FRAME - Self::OVERHEAD).saturating_sub(message_length) / Self::BYTES_PER_TAG
    }
}

impl Unicast<'_> {
    pub const KIND: u8 = 3;
}

impl Ack {
    pub const KIND: u8 = 4;
}

impl Codec for Step {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(*self as u8);
    }

    fn get(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        let number: u8 = input.get()?;
        let steps = [Self::Challenge, Self::Response, Self::Finish];
        steps.into_iter().find(|step| *step as u8 == number).ok_or(Malformed)
    }
}

impl<'a> Frame<'a> {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(256);
        out.extend_from_slice(&[VERSION, 0, 0, 0]);
        self.network.put(&mut out);
        self.sender.put(&mut out);
        out[1] = match &self.body {
            Body::Handshake(handshake) => {
                handshake.put(&mut out);
                Handshake::KIND
            }
            Body::Broadcast(broadcast) => {
                (broadcast.counter, broadcast.split).put(&mut out);
                codec::put_list(&broadcast.tags, &mut out);
                out.extend_from_slice(broadcast.message);
                Broadcast::KIND
            }
            Body::Unicast(unicast) => {
                (unicast.counter, unicast.tag).put(&mut out);
                out.extend_from_slice(unicast.message);
                Unicast::KIND
            }
            Body::Ack(ack) => {
                ack.put(&mut out);
                Ack::KIND
            }
        };
        let length = out.len() as u16;
        out[2..4].copy_from_slice(&length.to_be_bytes());
        out
    }

    /// Bytes past the frame's own length are Ethernet padding, and are ignored.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Refusal> {
        let mut input = Reader::new(bytes);
        require(input.get::<u8>()? == VERSION, Refusal::OtherVersion)?;
        let (kind, length): (u8, u16) = input.get()?;
        let (network, sender) = input.get()?;
        let length = usize::from(length);
        require((HEADER_LENGTH..=MAX_FRAME).contains(&length), Refusal::Malformed)?;
        let mut input = Reader::new(input.take(length - HEADER_LENGTH)?);
        let body = match kind {
            Handshake::KIND => Body::Handshake(Handshake::from_bytes(input.rest())?),
            Broadcast::KIND => Body::Broadcast(Broadcast {
                counter: input.get()?,
                split: input.get()?,
                tags: input.get()?,
                message: input.rest(),
            }),
            Unicast::KIND => Body::Unicast(Unicast {
                counter: input.get()?,
                tag: input.get()?,
                message: input.rest(),
            }),
            Ack::KIND => Body::Ack(Ack::from_bytes(input.rest())?),
            _ => return Err(Refusal::UnknownType),
        };
        Ok(Self { network, sender, body })
    }
}
