//! The three-way handshake (challenge, response, finish) that starts a session. It proves that the
//! peer is a member, is present now, hears this node, and uses the MAC address that it sends from.
//!
//! A node keeps one nonce for each peer, whichever side began the handshake. So two nodes that
//! challenge each other at once derive the same keys, and a forged challenge cannot displace a
//! handshake under way.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::proof::{End, handshake_proof, session_key};
use super::prospects::Prospects;
use super::{encode, send_open};
use crate::action::{Action, Hop, Port};
use crate::budget::{Budget, Shares};
use crate::context::Context;
use crate::identity::{Entry, MacKey, MemberId, PairKey, Tag};
use crate::pacer::Class;
use crate::refusal::{Refusal, require};
use crate::round_trip::LONGEST_WAIT;
use crate::time::Time;
use crate::wire::{Body, Handshake, Mac, Message, Nonce, Step};

/// How long an unfinished handshake is kept: enough for a slow answer to a repeated challenge.
const NONCE_LIFETIME: Duration = LONGEST_WAIT.saturating_mul(2);
/// The rate limit on challenges to one peer, and separately on responses. Each peer has its own
/// limit, so frames forged in one peer's name do not block handshakes with others.
const FRAMES_PER_PEER: Budget = Budget::new(4, Duration::from_millis(250));
/// The most open challenges to *strangers*: senders with no certificate in the roster. Anyone in
/// range can cause such challenges.
const MAX_STRANGERS: usize = 64;

/// The result of a completed handshake, from which a session is made.
pub(super) struct SessionKeys {
    pub peer: MemberId,
    pub hop: Hop,
    pub send_key: MacKey,
    pub receive_key: MacKey,
    /// The finish frame, if this node was the challenger and so must still send it.
    pub finish: Option<Vec<u8>>,
}

/// An unfinished handshake with one peer.
struct OpenHandshake {
    nonce: Nonce,
    expires: Time,
    /// This node has challenged the peer. A response is accepted only then.
    challenged: bool,
    challenges: Budget,
    responses: Budget,
    /// The handshake counts towards `MAX_STRANGERS`.
    stranger: bool,
}

/// The handshakes on one interface.
pub(super) struct Handshakes {
    open: BTreeMap<MemberId, OpenHandshake>,
    next_sweep: Time,
    strangers: usize,
    pub prospects: Prospects,
    /// Limits how often each peer may start a session, since a new session resets its rate limits.
    sessions: Shares,
    /// Limits the signature checks and X25519 operations for certificates that are new to the
    /// roster.
    public_key_work: Budget,
    /// Limits how often senders are told why their certificates are refused.
    explanations: Budget,
}

fn frame(
    cx: &Context,
    step: Step,
    receiver: MemberId,
    nonces: [Nonce; 2],
    proof: Tag,
) -> Body<'static> {
    let certificate = cx.keyring.presented().clone();
    let [nonce, echo] = nonces;
    Body::Handshake(Handshake { step, receiver, nonce, echo, proof, certificate })
}

/// Sends a challenge or response, and charges it to the `Handshake` class. The receiver has not
/// been authenticated yet.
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
            explanations: Budget::new(2, Duration::from_secs(20)),
        }
    }

    /// Challenges the waiting senders that are due.
    pub(super) fn challenge_next(&mut self, cx: &mut Context, port: Port) {
        while let Some((peer, hop)) = self.prospects.pop(cx, port) {
            self.challenge(cx, peer, hop);
        }
    }

    /// Sends a challenge, unless `peer` is revoked or a limit is reached. A lost challenge is not
    /// retransmitted: the peer's next frame triggers another.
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
        let (nonce, within_limit) = (open.nonce, open.challenges.spend(cx.now));
        if within_limit {
            let body = frame(cx, Step::Challenge, peer, [nonce, [0; 16]], Tag::default());
            pay_and_send(cx, hop, body);
        }
    }

    /// Handles a handshake frame. Returns the session's keys if the frame completes the handshake.
    pub(crate) fn receive(
        &mut self,
        cx: &mut Context,
        (peer, hop): (MemberId, Hop),
        own_mac: Mac,
        handshake: Handshake,
    ) -> Result<Option<SessionKeys>, Refusal> {
        require(handshake.receiver == cx.me, Refusal::StaleHandshake)?;
        self.sweep(cx.now);
        let theirs = End { id: peer, mac: hop.mac, nonce: handshake.nonce };
        let offered = Arc::new(Entry::claimed(handshake.certificate)?);
        if handshake.step == Step::Challenge {
            let pair = self.pair_key(cx, (peer, hop), &offered)?;
            let open = self.open(cx, peer, false);
            let (nonce, within_limit) = (open.nonce, open.responses.spend(cx.now));
            let has_room = cx.pacer(hop.port).ready(Class::Handshake) <= cx.now;
            require(within_limit && has_room, Refusal::RateLimited)?;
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
        let pair = self.pair_key(cx, (peer, hop), &offered)?;
        let proven = handshake_proof(&pair, handshake.step, theirs, ours) == handshake.proof;
        require(proven, Refusal::BadHandshakeProof)?;
        // Use each nonce once, so that no two sessions have the same keys.
        self.open.remove(&peer);
        self.prospects.forget(peer);
        let current = cx.keyring.roster().member(peer).map(|member| member.key);
        if current != Some(offered.certificate.key) && cx.learn(offered.signed.clone())? {
            // The certificate replaces the member's key, which is about to end all sessions with
            // the member, including one started here. So leave the session to the next handshake.
            return Ok(None);
        }
        self.sessions.spend(cx.now, peer)?;

        let finish = (handshake.step == Step::Response).then(|| {
            let proof = handshake_proof(&pair, Step::Finish, ours, theirs);
            encode(cx, frame(cx, Step::Finish, peer, [ours.nonce, theirs.nonce], proof))
        });
        let (send_key, receive_key) =
            (session_key(&pair, ours, theirs), session_key(&pair, theirs, ours));
        Ok(Some(SessionKeys { peer, hop, send_key, receive_key, finish }))
    }

    /// The key shared with the holder of the `offered` certificate. If the roster has the same key
    /// in force, the rest of the certificate is ignored. Otherwise the certificate must be valid,
    /// and must outrank the roster's.
    fn pair_key(
        &mut self,
        cx: &mut Context,
        (peer, hop): (MemberId, Hop),
        offered: &Arc<Entry>,
    ) -> Result<PairKey, Refusal> {
        let (claimed, roster) = (&offered.certificate, cx.keyring.roster());
        require(claimed.id == peer && !claimed.revoked, Refusal::BadCertificate)?;
        if roster.member(peer).is_some_and(|member| member.key == claimed.key) {
            return cx.keyring.pair(peer).cloned();
        }
        if roster.would_rule(offered) {
            require(self.public_key_work.spend(cx.now), Refusal::RateLimited)?;
            let verified = roster.key_log().verify(cx.keyring.network(), &offered.signed)?;
            return cx.keyring.agree(&verified);
        }
        // The sender can get no session, so this is the only way for it to learn why.
        let cause = roster.revocation_of(&claimed.key).or(roster.entry(peer));
        if let Some(cause) = cause.filter(|_| self.explanations.spend(cx.now)) {
            let message = Message::Certificates(vec![cause.signed.clone()]);
            send_open(cx, cx.me, hop, &message);
        }
        Err(Refusal::BadCertificate)
    }

    /// The unfinished handshake with `peer`, which is started afresh if there is none or it has
    /// expired.
    fn open(&mut self, cx: &mut Context, peer: MemberId, stranger: bool) -> &mut OpenHandshake {
        if self.open.get(&peer).is_some_and(|open| open.expires <= cx.now) {
            self.open.remove(&peer);
        }
        self.open.entry(peer).or_insert_with(|| {
            self.strangers += usize::from(stranger);
            OpenHandshake {
                nonce: cx.random(),
                expires: cx.now + NONCE_LIFETIME,
                challenged: false,
                challenges: FRAMES_PER_PEER,
                responses: FRAMES_PER_PEER,
                stranger,
            }
        })
    }

    /// Removes expired handshakes, at most once a second.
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
