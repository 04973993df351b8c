//! Challenge, response, finish: proves that a member is here now, hears us, and uses this MAC.
//!
//! We keep one nonce per peer, whichever side began. So when both begin at once they reach
//! the same keys, and a forged challenge cannot displace a handshake under way.

use std::collections::BTreeMap;
use std::time::Duration;

use super::encode;
use super::proof::{End, handshake_proof, session_key};
use super::prospects::Prospects;
use crate::action::{Action, Hop, Port};
use crate::budget::{Budget, Shares};
use crate::context::Context;
use crate::identity::{MacKey, MemberId, PairKey, SignedCertificate, Tag};
use crate::pacer::Class;
use crate::refusal::{Refusal, require};
use crate::round_trip::LONGEST_WAIT;
use crate::time::Time;
use crate::wire::{Body, Handshake, Mac, Nonce, Step};

/// Long enough for a slow answer to a repeated challenge.
const NONCE_LIFETIME: Duration = LONGEST_WAIT.saturating_mul(2);
/// Challenges, and responses, to one peer. Frames forged in its name use up no other's turn.
const FRAMES_PER_PEER: Budget = Budget::new(4, Duration::from_millis(250));
/// Open challenges to senders that have shown no certificate. Anyone in range can cause those.
const MAX_STRANGERS: usize = 64;

/// A finished handshake.
pub(super) struct Agreement {
    pub peer: MemberId,
    pub hop: Hop,
    pub send_key: MacKey,
    pub receive_key: MacKey,
    /// The frame that finishes it for the peer, if that falls to us.
    pub finish: Option<Vec<u8>>,
}

struct Open {
    nonce: Nonce,
    expires: Time,
    /// We accept a response only if we have challenged.
    challenged: bool,
    challenges: Budget,
    responses: Budget,
    stranger: bool,
}

/// The handshakes on one interface.
pub(super) struct Handshakes {
    open: BTreeMap<MemberId, Open>,
    next_sweep: Time,
    strangers: usize,
    pub prospects: Prospects,
    /// A new session starts with full allowances, so a peer may not start them at will.
    sessions: Shares,
    /// Certificates that we verify, with the X25519 operation that follows.
    public_key_work: Budget,
}

fn frame(
    cx: &Context,
    step: Step,
    receiver: MemberId,
    nonces: [Nonce; 2],
    proof: Tag,
) -> Body<'static> {
    let certificate = cx.keyring.credentials().signed.clone();
    let [nonce, echo] = nonces;
    Body::Handshake(Handshake { step, receiver, nonce, echo, proof, certificate })
}

/// Sends a frame that the other side has proved nothing to deserve.
fn pay_and_send(cx: &mut Context, hop: Hop, body: Body<'_>) {
    let (now, frame) = (cx.now, encode(cx, body));
    let pacer = cx.pacer(hop.port);
    pacer.charge(now, Class::Handshake, pacer.unicast_airtime(frame.len(), true));
    cx.act(Action::Transmit(hop, frame));
}

impl Handshakes {
    pub(crate) fn new() -> Self {
        Self {
            open: BTreeMap::new(),
            next_sweep: Time::ZERO,
            strangers: 0,
            prospects: Prospects::default(),
            sessions: Shares::new(8, Duration::from_secs(1)),
            public_key_work: Budget::new(256, Duration::from_millis(5)),
        }
    }

    /// Challenges the prospects whose turn has come.
    pub(super) fn challenge_next(&mut self, cx: &mut Context, port: Port) {
        while let Some((peer, hop)) = self.prospects.pop(cx, port) {
            self.challenge(cx, peer, hop);
        }
    }

    /// If the challenge is lost, the peer's next frame brings another chance.
    fn challenge(&mut self, cx: &mut Context, peer: MemberId, hop: Hop) {
        self.sweep(cx.now);
        let stranger = cx.keyring.roster().entry(peer).is_none();
        let revoked = !stranger && cx.keyring.roster().member(peer).is_none();
        let room = !stranger || self.strangers < MAX_STRANGERS || self.open.contains_key(&peer);
        if revoked || !room {
            return;
        }
        let open = self.open(cx, peer, stranger);
        open.challenged = true;
        let (nonce, its_turn) = (open.nonce, open.challenges.spend(cx.now));
        if its_turn {
            let body = frame(cx, Step::Challenge, peer, [nonce, [0; 16]], Tag::default());
            pay_and_send(cx, hop, body);
        }
    }

    pub(crate) fn receive(
        &mut self,
        cx: &mut Context,
        (peer, hop): (MemberId, Hop),
        own_mac: Mac,
        handshake: Handshake,
    ) -> Result<Option<Agreement>, Refusal> {
        require(handshake.receiver == cx.me, Refusal::StaleHandshake)?;
        self.sweep(cx.now);
        let theirs = End { id: peer, mac: hop.mac, nonce: handshake.nonce };
        if handshake.step == Step::Challenge {
            let pair = self.pair_key(cx, peer, &handshake.certificate)?;
            let open = self.open(cx, peer, false);
            let (nonce, its_turn) = (open.nonce, open.responses.spend(cx.now));
            let has_room = cx.pacer(hop.port).ready(Class::Handshake) <= cx.now;
            require(its_turn && has_room, Refusal::RateLimited)?;
            let proof = handshake_proof(
                &pair,
                Step::Response,
                End { id: cx.me, mac: own_mac, nonce },
                theirs,
            );
            let body = frame(cx, Step::Response, peer, [nonce, theirs.nonce], proof);
            pay_and_send(cx, hop, body);
            return Ok(None);
        }

        let open = self.open.get(&peer).ok_or(Refusal::StaleHandshake)?;
        let expected = handshake.step == Step::Finish || open.challenged;
        require(expected && open.nonce == handshake.echo, Refusal::StaleHandshake)?;
        require(cx.now < open.expires, Refusal::StaleHandshake)?;
        let ours = End { id: cx.me, mac: own_mac, nonce: open.nonce };
        let pair = self.pair_key(cx, peer, &handshake.certificate)?;
        let proven = handshake_proof(&pair, handshake.step, theirs, ours) == handshake.proof;
        require(proven, Refusal::BadHandshakeProof)?;
        // The nonce is spent, so no two sessions share keys.
        self.open.remove(&peer);
        self.prospects.forget(peer);
        let news = cx.keyring.roster().is_news(&handshake.certificate.claims()?);
        if news && cx.learn(handshake.certificate)? {
            // All sessions with this member are about to end. The next handshake will stand.
            return Ok(None);
        }
        self.sessions.spend(cx.now, peer)?;

        let finish = (handshake.step == Step::Response).then(|| {
            let proof = handshake_proof(&pair, Step::Finish, ours, theirs);
            encode(cx, frame(cx, Step::Finish, peer, [ours.nonce, theirs.nonce], proof))
        });
        let (send_key, receive_key) =
            (session_key(&pair, ours, theirs), session_key(&pair, theirs, ours));
        Ok(Some(Agreement { peer, hop, send_key, receive_key, finish }))
    }

    /// The key shared with the holder of `signed`. Public-key work is done only for a certificate
    /// that is newer than the roster's. An older one will do if its key is still the member's.
    fn pair_key(
        &mut self,
        cx: &mut Context,
        peer: MemberId,
        signed: &SignedCertificate,
    ) -> Result<PairKey, Refusal> {
        let claimed = signed.claims()?;
        require(claimed.id == peer && !claimed.revoked, Refusal::BadCertificate)?;
        if cx.keyring.roster().is_news(&claimed) {
            require(self.public_key_work.spend(cx.now), Refusal::RateLimited)?;
            return cx.keyring.agree(&signed.verify(cx.keyring.network())?);
        }
        let current = cx.keyring.roster().member(peer).map(|member| member.key);
        require(current == Some(claimed.key), Refusal::BadCertificate)?;
        cx.keyring.pair(peer).cloned()
    }

    fn open(&mut self, cx: &mut Context, peer: MemberId, stranger: bool) -> &mut Open {
        if self.open.get(&peer).is_some_and(|open| open.expires <= cx.now) {
            self.open.remove(&peer);
        }
        self.open.entry(peer).or_insert_with(|| {
            self.strangers += usize::from(stranger);
            Open {
                nonce: cx.random(),
                expires: cx.now + NONCE_LIFETIME,
                challenged: false,
                challenges: FRAMES_PER_PEER,
                responses: FRAMES_PER_PEER,
                stranger,
            }
        })
    }

    pub(super) fn sweep(&mut self, now: Time) {
        if now >= self.next_sweep {
            self.open.retain(|_, open| now < open.expires);
            self.strangers = self.open.values().filter(|open| open.stranger).count();
            self.next_sweep = now + NONCE_LIFETIME / 8;
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.open.len()
    }
}
