//! Lets each note through once. Its ticket shows that it was written recently and since this node
//! started, so only the notes of one ticket lifetime need remembering.

use std::collections::BTreeMap;

use crate::context::Context;
use crate::identity::MemberId;
use crate::refusal::{Refusal, require};
use crate::ticket::TICKET_LIFETIME;
use crate::time::Time;
use crate::wire::{Note, Query, QueryId};

/// From one member, within a ticket's lifetime.
pub const MAX_NOTES: usize = 32;

/// For members of the roster: the Q of each note read, and when its ticket expires.
#[derive(Default)]
pub(super) struct Mailbox(BTreeMap<MemberId, Vec<(QueryId, Time)>>);

impl Mailbox {
    /// Reads the note in a query whose A has been checked.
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
