//! The tags on commits, confirms, route errors and receipts. Each is under the key that the
//! route's source shares with one node on it.

use crate::codec::{Codec, put_list};
use crate::identity::{MacKey, MemberId, Tag, sha256};
use crate::metric::{LinkMetric, Rules};
use crate::wire::{Commit, CommitId, Fault, Receipt, Ticket, VERSION, Voucher};

/// Covers everything in a commit but its tickets and tags.
pub fn commit_id(rules: Rules, commit: &Commit) -> CommitId {
    let mut text = vec![b'C', VERSION, rules.code()];
    ((commit.epoch, commit.sequence), (commit.nonce, commit.discovered)).put(&mut text);
    put_list(&commit.path, &mut text);
    sha256(&[&text])
}

/// "I, the source, want this route, and I said so after you issued this ticket."
pub fn commit_tag(key: &MacKey, id: &CommitId, ticket: Ticket) -> Tag {
    key.tag(&[id, &ticket.to_bytes()])
}

/// "The commit came from my predecessor, the confirm from my successor, and these are the metrics
/// of my two links." The destination's `onward` is zero.
pub fn voucher_tag(key: &MacKey, id: &CommitId, voucher: &Voucher, onward: LinkMetric) -> Tag {
    key.tag(&[id, &((voucher.metric, onward), voucher.ticket).to_bytes()])
}

pub fn error_tag(key: &MacKey, id: &CommitId, reporter: MemberId, fault: Fault) -> Tag {
    key.tag(&[id, &(reporter, fault).to_bytes()])
}

/// "When your tally with this number came, I had received this many bytes from you, and had these
/// uplinks."
pub(super) fn receipt_tag(key: &MacKey, receipt: &Receipt) -> Tag {
    key.tag(&[&((receipt.number, receipt.bytes), receipt.uplinks).to_bytes()])
}
