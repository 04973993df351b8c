//! Notes, and how they are carried in queries.
//!
//! A relay that runs release 0.1.0 re-encodes each message, and so drops any field that it does not
//! know. Only a query's options pass through it unchanged, and the query's authenticator covers
//! them. So a note travels in the options of a query: the flags, the list of relays, and then the
//! note.

use super::{Extensions, MAX_OPTIONS, Query, Ticket};
use crate::codec::{Codec, Malformed, Reader, fields};
use crate::identity::MemberId;

/// A short message from one member to any other, authenticated end to end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    /// A ticket that the receiver issued, which proves to the receiver that the note is recent.
    pub receiver_ticket: Ticket,
    /// A ticket that the sender issued, for the receiver to put in its answer.
    pub sender_ticket: Ticket,
    /// The note's content.
    pub fields: Extensions,
}
fields!(Note { receiver_ticket, sender_ticket, fields });

impl Note {
    /// Builds the options of a query that carries this note. The query is guided through `relays`
    /// if both their list and the note fit, and is otherwise flooded. `None` if the note alone is
    /// too long.
    pub(crate) fn to_options(&self, relays: &[MemberId]) -> Option<Vec<u8>> {
        let ways = [(Query::NOTE | Query::GUIDED, relays.to_vec()), (Query::NOTE, Vec::new())];
        let mut options = ways.into_iter().map(|way| [way.to_bytes(), self.to_bytes()].concat());
        options.find(|options| options.len() <= MAX_OPTIONS)
    }
}

impl Query {
    /// The flag of a query whose options end in a note.
    pub(super) const NOTE: u8 = 4;

    /// Whether the query's flags say that it carries a note.
    pub fn has_note(&self) -> bool {
        self.options.first().is_some_and(|flags| flags & Self::NOTE != 0)
    }

    /// Decodes the note in a query for which [`has_note`](Self::has_note) is true. The note is
    /// unauthenticated until the query's authenticator has been checked.
    pub fn note(&self) -> Result<Note, Malformed> {
        let (_flags_and_relays, note): ((u8, Vec<MemberId>), _) =
            Reader::new(&self.options).get()?;
        Ok(note)
    }
}
