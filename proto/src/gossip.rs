//! Spreads certificates. Hellos carry the roster's digest, and a node that hears another digest
//! than its own sends its inventory and is sent what it lacks.
//!
//! Asking one neighbour at a time keeps a crowd from all sending the same certificates.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::budget::Budget;
use crate::context::Context;
use crate::identity::{MemberId, RosterDigest, SignedCertificate};
use crate::pacer::{Class, Pacer};
use crate::refusal::{Refusal, require};
use crate::time::Time;
use crate::wire::{Inventory, MAX_MESSAGE, Message};

/// Between questions to any neighbours, unless a crowd calls for longer.
const PACE: Duration = Duration::from_millis(10);
/// Before the same question to the same neighbour.
const PATIENCE: Duration = Duration::from_secs(2);
const SERIALS_PER_INVENTORY: usize = 150;
const FRAMES_PER_ANSWER: usize = 8;

struct Peer {
    digest: RosterDigest,
    met: Time,
    /// Its digest and ours when we last asked, and when that was.
    asked: Option<(RosterDigest, RosterDigest, Time)>,
    /// It has said hello, or sent news, since we last asked.
    heard: bool,
    /// Where our next inventory for it begins.
    cursor: MemberId,
    signatures: Budget,
    answers: Budget,
}

impl Peer {
    fn new(cx: &Context) -> Self {
        Self {
            digest: cx.keyring.roster().digest(),
            met: cx.now,
            asked: None,
            heard: false,
            cursor: MemberId::MIN,
            signatures: Budget::new(512, Duration::from_millis(4)),
            answers: Budget::new(32, Duration::from_millis(20)),
        }
    }

    /// When to ask it, if its roster differs from ours.
    fn due(&self, ours: RosterDigest) -> Option<Time> {
        let midway = self.cursor != MemberId::MIN;
        (self.digest != ours && (self.heard || midway)).then(|| match self.asked {
            Some((theirs, then, at)) if !midway && (theirs, then) == (self.digest, ours) => {
                at + PATIENCE
            }
            Some((.., at)) => at + PACE * 2,
            None => self.met,
        })
    }
}

/// Time for a crowd's nodes to be sent a full answer each, and to leave most of the channel free.
fn spread(cx: &Context) -> Duration {
    cx.slowest(|pacer| pacer.contention_window(pacer.frame_airtime(MAX_MESSAGE, true))) * 8
}

/// Handshakes come first, since they bring the neighbours' certificates anyway.
fn may_ask(cx: &Context) -> Time {
    cx.ready(Class::Upkeep).max(cx.slowest(Pacer::met_at))
}

#[derive(Default)]
pub(crate) struct Gossip {
    peers: BTreeMap<MemberId, Peer>,
    next_question: Time,
}

impl Gossip {
    pub(crate) fn hear_hello(&mut self, cx: &mut Context, from: MemberId, digest: RosterDigest) {
        // All who hear this hello would otherwise ask at the same moment.
        if digest != cx.keyring.roster().digest() && self.next_question < cx.now {
            self.next_question = cx.now + cx.jitter(spread(cx));
        }
        let peer = self.peer(cx, from);
        (peer.digest, peer.heard) = (digest, true);
    }

    pub(crate) fn forget(&mut self, neighbor: MemberId) {
        self.peers.remove(&neighbor);
    }

    fn peer(&mut self, cx: &Context, id: MemberId) -> &mut Peer {
        self.peers.entry(id).or_insert_with(|| Peer::new(cx))
    }

    pub(crate) fn answer(
        &mut self,
        cx: &mut Context,
        from: MemberId,
        inventory: Inventory,
    ) -> Result<(), Refusal> {
        require(self.peer(cx, from).answers.spend(cx.now), Refusal::RateLimited)?;
        let theirs: BTreeMap<MemberId, u32> = inventory.serials.into_iter().collect();
        let roster = cx.keyring.roster().clone();
        let mut news = roster
            .within(inventory.first..=inventory.last)
            .filter(|entry| theirs.get(&entry.certificate.id) < Some(&entry.certificate.serial))
            .map(|entry| &entry.signed)
            .peekable();
        for _ in 0..FRAMES_PER_ANSWER {
            let mut room = MAX_MESSAGE - 2;
            let mut batch = Vec::new();
            while let Some(signed) = news.next_if(|signed| signed.encoded_length() <= room) {
                room -= signed.encoded_length();
                batch.push(signed.clone());
            }
            if !batch.is_empty() {
                cx.send_for(from, from, Message::Certificates(batch));
            }
        }
        Ok(())
    }

    pub(crate) fn accept(
        &mut self,
        cx: &mut Context,
        from: MemberId,
        batch: Vec<SignedCertificate>,
    ) {
        let peer = self.peer(cx, from);
        for signed in batch {
            let outcome = signed.claims().and_then(|claimed| {
                if cx.keyring.roster().is_news(&claimed) {
                    require(peer.signatures.spend(cx.now), Refusal::RateLimited)?;
                    cx.learn(signed)?;
                    peer.heard = true;
                }
                Ok(())
            });
            cx.count_failure(outcome);
        }
    }

    pub(crate) fn poll_timeout(&self, cx: &Context) -> Option<Time> {
        self.next(cx).map(|(due, _)| due.max(self.next_question).max(may_ask(cx)))
    }

    /// The neighbour that has waited longest to be asked.
    fn next(&self, cx: &Context) -> Option<(Time, MemberId)> {
        let ours = cx.keyring.roster().digest();
        self.peers.iter().filter_map(|(id, peer)| Some((peer.due(ours)?, *id))).min()
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context) {
        let ready = |(due, _): &(Time, _)| cx.now >= self.next_question.max(*due).max(may_ask(cx));
        let Some((_, id)) = self.next(cx).filter(ready) else { return };
        self.next_question = cx.now + PACE.max(spread(cx));
        let peer = self.peer(cx, id);
        let roster = cx.keyring.roster();
        let first = peer.cursor;
        let mut serials: Vec<_> = (roster.within(first..=MemberId::MAX))
            .map(|entry| (entry.certificate.id, entry.certificate.serial))
            .take(SERIALS_PER_INVENTORY + 1)
            .collect();
        let beyond = serials.get(SERIALS_PER_INVENTORY).map(|(id, _)| *id);
        serials.truncate(SERIALS_PER_INVENTORY);
        let last = beyond.map_or(MemberId::MAX, |id| MemberId(id.0 - 1));
        peer.cursor = beyond.unwrap_or(MemberId::MIN);
        peer.asked = Some((peer.digest, roster.digest(), cx.now));
        peer.heard = false;
        cx.send(id, Message::Inventory(Inventory { first, last, serials }));
    }
}
