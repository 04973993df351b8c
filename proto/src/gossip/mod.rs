//! Synchronises rosters between neighbours.
//!
//! Each hello carries a digest of its sender's roster. A node that hears a digest other than its
//! own asks that neighbour for the certificates that it lacks. It asks one neighbour at a time, so
//! that its neighbours do not all send it the same certificates.
//!
//! - `peer`: decides when to ask each neighbour.
//! - `comparison`: the question and its answer.
//! - `inventory`: the question and its answer in the form that release 0.1.0 knows.
//! - `key_sync`: spreads the key log.

mod comparison;
mod inventory;
mod key_sync;
mod peer;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::key_sync::{KeySync, Source};
use self::peer::{Peer, QUESTION_GAP};
use crate::context::Context;
use crate::identity::{Entry, MemberId, SignedCertificate};
use crate::pacer::{Class, Pacer};
use crate::refusal::{Refusal, require};
use crate::time::Time;
use crate::wire::{
    Comparison, Differences, Extension, Features, Hello, Inventory, MAX_MESSAGE, Message, Range,
};

const WHOLE_RANGE: Range = (0, u32::MAX);
const FRAMES_PER_ANSWER: usize = 8;
/// A neighbour counts as supplying a long run of certificates until this long after the last.
const SUPPLY_PAUSE: Duration = Duration::from_secs(1);
/// The longest that a question to another neighbour waits for such a run to end.
const LONGEST_YIELD: Duration = Duration::from_secs(5);

/// The interval over which a crowd spreads its questions: long enough for every node to receive a
/// full frame of certificates while most of the channel stays free.
fn crowd_interval(cx: &Context) -> Duration {
    cx.slowest(|pacer| pacer.contention_window(pacer.frame_airtime(MAX_MESSAGE, true))) * 8
}

/// The earliest time at which the pacers allow a question. Pending handshakes go first, since they
/// bring the neighbours' certificates anyway.
fn question_allowed_at(cx: &Context) -> Time {
    cx.ready(Class::Upkeep).max(cx.slowest(Pacer::handshakes_first_until))
}

/// Divides certificates into at most `FRAMES_PER_ANSWER` batches, each of which fits in a message
/// beside `overhead` other bytes. Also returns the first certificate that there was no room for.
fn batches<'a>(
    entries: impl Iterator<Item = &'a Entry>,
    overhead: usize,
) -> (Vec<Vec<SignedCertificate>>, Option<&'a Entry>) {
    let (mut entries, mut batches) = (entries.peekable(), Vec::new());
    while batches.len() < FRAMES_PER_ANSWER && entries.peek().is_some() {
        let (mut room, mut batch) = (MAX_MESSAGE - overhead, Vec::new());
        while let Some(entry) = entries.next_if(|entry| entry.signed.encoded_length() <= room) {
            room -= entry.signed.encoded_length();
            batch.push(entry.signed.clone());
        }
        batches.push(batch);
    }
    (batches, entries.next())
}

#[derive(Default)]
pub(crate) struct Gossip {
    peers: BTreeMap<MemberId, Peer>,
    next_question: Time,
    /// The neighbour that is supplying a long run of certificates, and until when it counts as
    /// doing so.
    supplier: Option<(MemberId, Time)>,
}

impl Gossip {
    pub(crate) fn hear_hello(&mut self, cx: &mut Context, from: MemberId, hello: &Hello) {
        let peer = self.peer(cx, from);
        let full = hello.extensions.read(Extension::RosterDigest).filter(|_| !peer.is_released);
        let digest = full.unwrap_or(hello.digest);
        if peer.hear_digest(digest) {
            cx.served.remove(&from);
        }
        // Add jitter, or every node that heard this hello would ask at once.
        if peer.differs(cx.keyring.roster()) && self.next_question < cx.now {
            self.next_question = cx.now + cx.jitter(crowd_interval(cx));
        }
    }

    pub(crate) fn forget(&mut self, cx: &mut Context, neighbor: MemberId) {
        self.peers.remove(&neighbor);
        cx.served.remove(&neighbor);
    }

    fn peer(&mut self, cx: &Context, id: MemberId) -> &mut Peer {
        let features = cx.neighbors.get(&id).map(|link| link.features).unwrap_or_default();
        let is_released = !features.contains(Features::ROTATION);
        let peer = self.peers.entry(id).or_insert_with(|| Peer::new(cx.now, is_released));
        // A neighbour with two links can be upgraded without ever going down.
        peer.is_released = is_released;
        peer
    }

    pub(crate) fn answer_comparison(
        &mut self,
        cx: &mut Context,
        from: MemberId,
        question: &Comparison,
    ) -> Result<(), Refusal> {
        require(self.peer(cx, from).answers.spend(cx.now), Refusal::RateLimited)?;
        for differences in comparison::answer(cx.keyring.roster(), question)? {
            cx.send_for(from, from, Message::Differences(differences));
        }
        Ok(())
    }

    pub(crate) fn answer_inventory(
        &mut self,
        cx: &mut Context,
        from: MemberId,
        question: Inventory,
    ) -> Result<(), Refusal> {
        let peer = self.peer(cx, from);
        require(peer.answers.spend(cx.now), Refusal::RateLimited)?;
        let (first, last) = (question.first, question.last);
        let answer = inventory::answer(cx.keyring.roster(), question);
        // A large roster takes several inventories, from the lowest address to the highest.
        peer.lacks_nothing = answer.is_empty() && (first == MemberId::MIN || peer.lacks_nothing);
        if peer.lacks_nothing && last == MemberId::MAX {
            cx.served.insert(from, (peer.digest(), cx.keyring.roster().digest()));
        }
        answer.into_iter().for_each(|batch| cx.send_for(from, from, Message::Certificates(batch)));
        Ok(())
    }

    /// Verifies and stores those certificates of a neighbour's answer that are new to the roster.
    pub(crate) fn accept(
        &mut self,
        cx: &mut Context,
        from: MemberId,
        batch: Vec<SignedCertificate>,
    ) {
        let peer = self.peer(cx, from);
        for signed in batch {
            let outcome = Entry::claimed(signed.clone()).and_then(|claimed| {
                if cx.keyring.roster().is_news(&Arc::new(claimed)) {
                    require(peer.charge_signature(cx.now), Refusal::RateLimited)?;
                    cx.learn(signed)?;
                    peer.note_news();
                }
                Ok(())
            });
            cx.count_failure(outcome);
        }
    }

    pub(crate) fn accept_differences(
        &mut self,
        cx: &mut Context,
        from: MemberId,
        Differences { is_last, ranges, certificates }: Differences,
    ) {
        let before = cx.keyring.roster().digest();
        self.accept(cx, from, certificates);
        if cx.keyring.roster().digest() != before && !(is_last && ranges.is_empty()) {
            self.supplier = Some((from, cx.now + SUPPLY_PAUSE));
        }
        self.peer(cx, from).note_answer(cx.now, is_last, ranges);
    }

    pub(crate) fn poll_timeout(&self, cx: &Context) -> Option<Time> {
        self.next(cx).map(|(due, _)| due.max(self.next_question).max(question_allowed_at(cx)))
    }

    /// The neighbour whose question is due first, and when.
    fn next(&self, cx: &Context) -> Option<(Time, MemberId)> {
        let due = |(id, peer): (&MemberId, &Peer)| {
            let due = peer.due(cx.keyring.roster())?;
            let other = self.supplier.filter(|(supplier, _)| supplier != id);
            Some((other.map_or(due, |(_, until)| until.clamp(due, due + LONGEST_YIELD)), *id))
        };
        self.peers.iter().filter_map(due).min()
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context) {
        let ready = |(due, _): &(Time, _)| {
            cx.now >= self.next_question.max(*due).max(question_allowed_at(cx))
        };
        let Some((_, id)) = self.next(cx).filter(ready) else { return };
        self.next_question = cx.now + QUESTION_GAP.max(crowd_interval(cx));
        let (peer, roster) = (self.peer(cx, id), cx.keyring.roster());
        let range = peer.begin_question(cx.now, roster);
        let question = if peer.is_released {
            let question = inventory::ask(roster, MemberId(range.0));
            let rest = question.last.0.checked_add(1).map(|next| (next, u32::MAX));
            peer.note_answer(cx.now, true, Vec::from_iter(rest));
            Message::Inventory(question)
        } else {
            let question = comparison::ask(roster, range);
            if comparison::is_always_answered(&question) {
                peer.await_answer(cx.now);
            }
            Message::Comparison(question)
        };
        cx.send(id, question);
    }
}
