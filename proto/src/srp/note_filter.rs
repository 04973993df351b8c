//! Replay protection for notes. A note's ticket shows that the note was written recently and since
//! this node started, so each note need only be remembered until its ticket expires.

use std::collections::BTreeMap;

use crate::context::Context;
use crate::identity::MemberId;
use crate::refusal::{Refusal, require};
use crate::ticket::TICKET_LIFETIME;
use crate::time::Time;
use crate::wire::{Note, Query, QueryId};

/// The most notes with unexpired tickets that a node accepts from one member.
pub const MAX_NOTES: usize = 32;

/// For each sender: the Q of every note accepted, and when the note's ticket expires.
#[derive(Default)]
pub(super) struct NoteFilter(BTreeMap<MemberId, Vec<(QueryId, Time)>>);

impl NoteFilter {
    /// Returns the note in `query`, unless the note is stale, replayed or over its sender's limit.
    /// The caller must have checked the query's authenticator.
    pub(crate) fn open(&mut self, cx: &Context, query: &Query) -> Result<Note, Refusal> {
        let note = query.note()?;
        let issued = cx.tickets.check(cx.now, note.receiver_ticket)?;
        let read = self.0.entry(query.pair.source).or_default();
        read.retain(|(_, expires)| cx.now <= *expires);
        require(read.iter().all(|(id, _)| *id != query.id), Refusal::DuplicateQuery)?;
        require(read.len() < MAX_NOTES, Refusal::RateLimited)?;
        read.push((query.id, issued + TICKET_LIFETIME));
        Ok(note)
    }
}
