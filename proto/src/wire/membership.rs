//! The messages that spread rosters, and the one by which a member finds a clone of itself.

use super::{Query, Ticket};
use crate::codec::{Codec, Malformed, Reader, fields};
use crate::identity::{EventHeader, MAX_EVENTS, Page, SignedCertificate, Tag};

/// The certificates whose fingerprints' first 32 bits lie between two values, both included.
pub type Range = (u32, u32);
/// The most parts into which a comparison may divide its range.
pub const MAX_PARTS: usize = 64;

/// Says which certificates the sender holds in a range. The receiver answers with [`Differences`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Comparison {
    pub range: Range,
    /// If set, `values` has a digest for each of that many equal parts of the range. Otherwise it
    /// has the short fingerprint of each certificate.
    pub by_parts: bool,
    pub values: Vec<u64>,
}
fields!(Comparison { range, by_parts, values });

/// One message of the answer to a comparison.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Differences {
    /// No more messages follow in this answer.
    pub is_last: bool,
    /// Ranges to compare next: parts whose digests differ, or what the answer had no room for.
    pub ranges: Vec<Range>,
    /// Certificates that the comparison lacked.
    pub certificates: Vec<SignedCertificate>,
}
fields!(Differences { is_last, ranges <= MAX_PARTS, certificates });

/// Asks for a page of the first key event in which the receiver's key log differs from `held`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyRequest {
    /// The short fingerprint of each event in the sender's log.
    pub held: Vec<u64>,
    /// The short fingerprint of an event that the sender has in part, and the page that it needs
    /// next. Of any other event it needs page 0.
    pub partial: (u64, u16),
}
fields!(KeyRequest { held <= MAX_EVENTS + 1, partial });

/// The answer to a [`KeyRequest`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyPage {
    pub header: EventHeader,
    pub page: Page,
}
fields!(KeyPage { header, page });

/// A message from a member to any other machine that runs with the same key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CloneCheck {
    /// A random value that the sender draws each time it starts.
    pub instance: u64,
    /// A ticket from the sender, for an answer to return.
    pub ticket: Ticket,
    /// The ticket of the check that this one answers, or zeros.
    pub echo: Ticket,
    /// The sender has proof of the clone already, and needs no answer.
    pub is_final: bool,
    /// Made with a key that is derived from the member's secret key alone.
    pub tag: Tag,
}
fields!(CloneCheck { instance, ticket, echo, is_final, tag });

impl CloneCheck {
    /// The options of a query that floods this check.
    pub(crate) fn to_options(self) -> Vec<u8> {
        (Query::CLONE_CHECK, self).to_bytes()
    }
}

impl Query {
    /// The flag of a query whose options hold a clone check. It has no other flag.
    const CLONE_CHECK: u8 = 8;

    /// Whether the query only carries a clone check, and looks for no route.
    pub fn is_clone_check(&self) -> bool {
        self.options.first() == Some(&Self::CLONE_CHECK)
    }

    pub(crate) fn clone_check(&self) -> Result<CloneCheck, Malformed> {
        let (_flags, check): (u8, _) = Reader::new(&self.options).get()?;
        Ok(check)
    }
}
