//! Agrees on the ESP keys of an encrypted network. `docs/encryption.md` describes the protocol.
//!
//! An *exchange* is two notes, each with an ephemeral key: an *offer* and an *answer*. It yields an
//! association in each direction. A node accepts packets as soon as it has the keys, but sends only
//! once it knows that its peer has them: the offerer by the answer, and the answerer by the reply
//! that acknowledges that note. Offers that cross are simply two exchanges.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::action::{Action, Association};
use crate::context::Context;
use crate::identity::{Ephemeral, MemberId, PublicKey, Purpose, sha256};
use crate::path::Origin;
use crate::refusal::{Refusal, require};
use crate::srp::Srp;
use crate::time::{Time, earliest};
use crate::wire::{Extension, Extensions, Note, QueryId, Ticket};

/// The age at which a pair that has a route replaces its keys. The end with the higher address waits
/// `RENEWAL_STAGGER` longer, so that their offers seldom cross.
const RENEWAL_AGE: Duration = Duration::from_secs(600);
const RENEWAL_STAGGER: Duration = Duration::from_secs(30);
/// The ages after which a key is no longer used for sending, and for receiving.
const SENDING_LIFETIME: Duration = Duration::from_secs(900);
const LIFETIME: Duration = Duration::from_secs(1200);
/// A younger key is not blamed for loss, which limits the exchanges that a dropping relay can cause.
const LEAST_DOUBTED_AGE: Duration = Duration::from_secs(5);
/// The most exchanges with one member whose keys are kept.
const MAX_EXCHANGES: usize = 4;
/// The least wait before an offer is repeated. It is doubled on air, and after each try.
const FIRST_RETRY: Duration = Duration::from_millis(400);
const LONGEST_RETRY: Duration = Duration::from_secs(8);
/// A lookup that is overdue waits for this many tries.
const AWAITED_TRIES: u32 = 2;

/// The SPI of the packets for the owner of an ephemeral key. The values below 256 are reserved.
fn spi_of(key: PublicKey) -> u32 {
    u32::from_be_bytes(sha256(&[b"srp spi", &key.0])).max(256)
}

/// An exchange whose keys this node has derived.
struct Exchange {
    ours: PublicKey,
    theirs: PublicKey,
    began: Time,
    /// On the answerer, until the answer is acknowledged: the association for sending, and the query
    /// that last carried the answer.
    unconfirmed: Option<(Association, Option<QueryId>)>,
}

#[derive(Default)]
struct Peer {
    /// The key that this node has offered. It is repeated until it is answered.
    offered: Option<Ephemeral>,
    /// Oldest first.
    exchanges: VecDeque<Exchange>,
    /// When the exchange began under whose key this node sends.
    sending_since: Option<Time>,
    /// The peer may lack that key, so it is due for renewal.
    is_doubted: bool,
    /// No offer is made before then.
    retry_at: Option<Time>,
    /// The offers made since this node last began to send under a new key.
    tries: u32,
}

/// How a note reaches a member: the path from this node, and a ticket that the member has issued.
type Way<'a> = (&'a [MemberId], Ticket);

impl Peer {
    fn wait(&mut self, cx: &Context, round_trip: Duration) {
        let first = cx.stretched(FIRST_RETRY).max(round_trip * 2);
        self.retry_at = Some(cx.now + (first * (1 << self.tries.min(5))).min(LONGEST_RETRY));
    }

    /// `is_first` tells the peer that this node cannot read what the peer may be sending.
    fn offer(&mut self, cx: &mut Context, srp: &mut Srp, (path, ticket): Way<'_>, is_first: bool) {
        // The peer may have answered an older one long ago, and would erase those keys early.
        self.offered.take_if(|_| self.tries == 0);
        let key = self.offered.get_or_insert_with(|| cx.ephemeral()).public;
        let fields = Extensions::default().with(Extension::Offer, &(key, is_first));
        srp.send_note(cx, path, ticket, fields);
        self.tries += 1;
    }

    /// Derives an exchange's keys, and has the host accept packets under them. Returns the
    /// association for sending.
    fn derive(
        &mut self,
        cx: &mut Context,
        peer: MemberId,
        ours: &Ephemeral,
        theirs: PublicKey,
    ) -> Result<Association, Refusal> {
        let keys = cx.keyring.pair(peer)?.exchange(Purpose::Association, ours, theirs);
        let [send, receive] = keys.ok_or(Refusal::Malformed)?;
        if self.exchanges.len() == MAX_EXCHANGES {
            self.drop_oldest(cx, peer);
        }
        cx.act(Action::Accept(Association { peer, spi: spi_of(ours.public), key: receive }));
        let exchange = Exchange { ours: ours.public, theirs, began: cx.now, unconfirmed: None };
        self.exchanges.push_back(exchange);
        Ok(Association { peer, spi: spi_of(theirs), key: send })
    }

    fn drop_oldest(&mut self, cx: &mut Context, peer: MemberId) {
        if let Some(oldest) = self.exchanges.pop_front() {
            cx.act(Action::Refuse(peer, spi_of(oldest.ours)));
        }
    }

    fn protect(&mut self, cx: &mut Context, association: Association, began: Time) {
        if self.sending_since.is_none_or(|since| since <= began) {
            self.sending_since = Some(began);
            (self.tries, self.is_doubted) = (0, false);
            cx.act(Action::Protect(association));
        }
    }

    fn suspend(&mut self, cx: &mut Context, peer: MemberId) {
        if self.sending_since.take().is_some() {
            cx.act(Action::Suspend(peer));
        }
    }

    fn answer(
        &mut self,
        cx: &mut Context,
        srp: &mut Srp,
        (path, ticket): Way<'_>,
        (theirs, is_first): (PublicKey, bool),
    ) -> Result<(), Refusal> {
        let peer = path[path.len() - 1];
        let mut new = None;
        if self.exchanges.iter().all(|exchange| exchange.theirs != theirs) {
            let ours = cx.ephemeral();
            new = Some(self.derive(cx, peer, &ours, theirs)?);
            if is_first {
                self.suspend(cx, peer);
            }
        }
        self.wait(cx, Duration::ZERO);
        let exchange = self.exchanges.iter_mut().find(|exchange| exchange.theirs == theirs);
        let Some(Exchange { ours, unconfirmed, .. }) = exchange else { return Ok(()) };
        let fields = Extensions::default().with(Extension::Answer, &(*ours, spi_of(theirs)));
        let query = srp.send_note(cx, path, ticket, fields);
        *unconfirmed = new.or(unconfirmed.take().map(|(it, _)| it)).map(|it| (it, query));
        Ok(())
    }

    fn take_answer(
        &mut self,
        cx: &mut Context,
        peer: MemberId,
        (theirs, spi): (PublicKey, u32),
    ) -> Result<(), Refusal> {
        if let Some(ours) = self.offered.take_if(|offered| spi_of(offered.public) == spi) {
            let association = self.derive(cx, peer, &ours, theirs)?;
            self.protect(cx, association, cx.now);
        }
        let has_keys = self.exchanges.iter().any(|exchange| exchange.theirs == theirs);
        require(has_keys, Refusal::UnknownOffer)
    }

    fn poll_timeout(&self) -> Option<Time> {
        let oldest = self.exchanges.front().map(|exchange| exchange.began + LIFETIME);
        earliest([self.retry_at, oldest, self.sending_since.map(|since| since + SENDING_LIFETIME)])
    }
}

/// At most one entry for each member of the roster, and none unless the network is encrypted.
#[derive(Default)]
pub(crate) struct Associations(BTreeMap<MemberId, Peer>);

impl Associations {
    /// Whether the host may send to `member`, given a route.
    pub(crate) fn allows(&self, cx: &Context, member: MemberId) -> bool {
        !cx.is_encrypted() || self.0.get(&member).is_some_and(|peer| peer.sending_since.is_some())
    }

    /// Whether an exchange with `member` is under way, and is likely to succeed.
    pub(crate) fn is_exchanging(&self, member: MemberId) -> bool {
        let peer = self.0.get(&member);
        peer.is_some_and(|peer| peer.retry_at.is_some() && peer.tries <= AWAITED_TRIES)
    }

    /// A member has committed a route to this node. If this node has no keys for it, the offer goes
    /// ahead of the confirm. The member may still have those of this node's last run, and would
    /// otherwise send its held packets under them.
    pub(crate) fn note_commit(
        &mut self,
        cx: &mut Context,
        srp: &mut Srp,
        way @ (path, _): Way<'_>,
    ) {
        let Some(&source) = path.last().filter(|_| cx.is_encrypted()) else { return };
        let peer = self.0.entry(source).or_default();
        if peer.sending_since.is_none() && peer.retry_at.is_none() {
            let queued = std::mem::take(&mut cx.outbox);
            peer.wait(cx, Duration::ZERO);
            peer.offer(cx, srp, way, peer.exchanges.is_empty());
            cx.outbox.extend(queued);
        }
    }

    /// Acts on an offer or an answer in a note that came along `path`. After an error the note must
    /// not be acknowledged, or its sender would use a key that this node lacks.
    pub(crate) fn read(
        &mut self,
        cx: &mut Context,
        srp: &mut Srp,
        path: &[MemberId],
        note: &Note,
    ) -> Result<(), Refusal> {
        if let Some(answer) = note.fields.read(Extension::Answer) {
            let peer = self.0.get_mut(&path[0]).ok_or(Refusal::UnknownOffer)?;
            return peer.take_answer(cx, path[0], answer);
        }
        let offer = note.fields.read(Extension::Offer).filter(|_| cx.is_encrypted());
        let Some(offer) = offer else { return Ok(()) };
        let back = Vec::from_iter(path.iter().rev().copied());
        self.0.entry(path[0]).or_default().answer(cx, srp, (&back, note.sender_ticket), offer)
    }

    /// `member` has read the note in `query`.
    pub(crate) fn note_read(&mut self, cx: &mut Context, member: MemberId, query: QueryId) {
        let Some(peer) = self.0.get_mut(&member) else { return };
        let confirmed = peer.exchanges.iter_mut().find_map(|exchange| {
            let (association, _) =
                exchange.unconfirmed.take_if(|(_, sent)| *sent == Some(query))?;
            Some((association, exchange.began))
        });
        if let Some((association, began)) = confirmed {
            peer.protect(cx, association, began);
        }
    }

    /// Nothing arrives at `member`. It may have lost its keys, and have no route by which to say so.
    pub(crate) fn doubt(&mut self, now: Time, member: MemberId) {
        if let Some(peer) = self.0.get_mut(&member) {
            peer.is_doubted |= peer.sending_since.is_some_and(|at| now - at >= LEAST_DOUBTED_AGE);
        }
    }

    /// Drops every key that is shared with `member`, or with anyone. A route that remains causes a
    /// new exchange after a pause.
    pub(crate) fn forget(&mut self, cx: &mut Context, member: Option<MemberId>) {
        for (id, peer) in self.0.iter_mut().filter(|(id, _)| member.is_none_or(|it| it == **id)) {
            peer.suspend(cx, *id);
            (0..peer.exchanges.len()).for_each(|_| peer.drop_oldest(cx, *id));
            *peer = Peer::default();
            peer.wait(cx, Duration::ZERO);
        }
    }

    /// Drops the keys that have expired, and makes an offer along each route whose destination needs
    /// new ones.
    pub(crate) fn advance(&mut self, cx: &mut Context, origin: &mut Origin, srp: &mut Srp) {
        if !cx.is_encrypted() {
            return;
        }
        let now = cx.now;
        self.0.retain(|id, peer| {
            peer.retry_at.take_if(|retry| *retry <= now);
            if peer.sending_since.is_some_and(|since| now - since >= SENDING_LIFETIME) {
                peer.suspend(cx, *id);
            }
            while peer.exchanges.front().is_some_and(|oldest| now - oldest.began >= LIFETIME) {
                peer.drop_oldest(cx, *id);
            }
            peer.poll_timeout().is_some() || origin.route(*id).is_some()
        });
        let mut lack_tickets = Vec::new();
        for route in origin.routes() {
            let destination = route.destination();
            let peer = self.0.entry(destination).or_default();
            let age = RENEWAL_AGE + RENEWAL_STAGGER * u32::from(cx.me > destination);
            let is_served = !peer.is_doubted && peer.sending_since.is_some_and(|at| now - at < age);
            if peer.retry_at.is_some() || is_served {
                continue;
            }
            peer.wait(cx, route.round_trip);
            match route.destination_ticket(now) {
                Some(ticket) => {
                    peer.offer(cx, srp, (&route.path, ticket), peer.exchanges.is_empty())
                }
                None => lack_tickets.push(destination),
            }
        }
        lack_tickets.into_iter().for_each(|destination| origin.commit_again(cx, destination));
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.0.values().filter_map(Peer::poll_timeout).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected value was computed from `docs/wire-format.md` by a separate implementation.
    #[test]
    fn an_spi_is_as_documented() {
        assert_eq!(spi_of(Ephemeral::from_seed([7; 32]).public), 0xa332_aa21);
    }
}
