//! A *note* is a short message from one member to another, authenticated end to end.
//!
//! A released relay re-encodes each message, and so drops any field that it does not know. The one
//! thing that it passes on unread is a query's options, and A covers those. So a note travels as
//! the options of a query: the flags, the relays to follow, and then the note.

use super::{Extensions, MAX_OPTIONS, Query, Ticket};
use crate::codec::{Codec, Malformed, Reader, fields};
use crate::identity::MemberId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    /// Shows the receiver that the note is recent.
    pub receiver_ticket: Ticket,
    /// Lets the receiver answer.
    pub sender_ticket: Ticket,
    pub fields: Extensions,
}
fields!(Note { receiver_ticket, sender_ticket, fields });

impl Note {
    /// The options of a query that carries this note along `relays`, or by a flood if their list
    /// leaves no room for it. `None` if it is too long even so.
    pub(crate) fn to_options(&self, relays: &[MemberId]) -> Option<Vec<u8>> {
        let ways = [(Query::NOTE | Query::GUIDED, relays.to_vec()), (Query::NOTE, Vec::new())];
        let mut options = ways.into_iter().map(|way| [way.to_bytes(), self.to_bytes()].concat());
        options.find(|options| options.len() <= MAX_OPTIONS)
    }
}

impl Query {
    /// The flag that says that the options end in a note.
    pub(super) const NOTE: u8 = 4;

    pub fn has_note(&self) -> bool {
        self.options.first().is_some_and(|flags| flags & Self::NOTE != 0)
    }

    pub fn note(&self) -> Result<Note, Malformed> {
        let (_flags_and_relays, note): ((u8, Vec<MemberId>), _) =
            Reader::new(&self.options).get()?;
        Ok(note)
    }
}
