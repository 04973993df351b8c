//! Finds the certificates that a neighbour has and this node lacks.
//!
//! The asker lists the fingerprints that it holds in a range. If they are too many for one message,
//! it divides the range into parts and sends a digest of each, and then lists only the parts that
//! differ. So one new certificate costs two questions, however large the roster is.

use std::collections::BTreeSet;

use super::{WHOLE_RANGE, batches};
use crate::identity::{Roster, digest_of};
use crate::refusal::{Refusal, require};
use crate::wire::{Comparison, Differences, MAX_PARTS, Range};

/// The most fingerprints that one question lists.
const MAX_LISTED: usize = 100;
/// The bytes of a `Differences` message with one range, besides its certificates.
const OVERHEAD: usize = 12;

/// Divides a range into `count` parts of equal width. Some are empty if the range is very narrow.
fn parts((first, last): Range, count: usize) -> impl Iterator<Item = Option<Range>> {
    let (first, count) = (u64::from(first), count as u64);
    let start = move |part| first + (u64::from(last) + 1).saturating_sub(first) * part / count;
    (0..count).map(move |part| {
        let (start, end) = (start(part), start(part + 1));
        (start < end).then(|| (start as u32, (end - 1) as u32))
    })
}

fn digest(roster: &Roster, part: Option<Range>) -> u64 {
    part.map_or(0, |part| digest_of(roster.between(part)))
}

pub(super) fn ask(roster: &Roster, range: Range) -> Comparison {
    let held = roster.between(range).count();
    let by_parts = held > MAX_LISTED && range.0 < range.1;
    let values = if by_parts {
        parts(range, held.isqrt().min(MAX_PARTS)).map(|part| digest(roster, part)).collect()
    } else {
        roster.between(range).take(MAX_LISTED).map(|entry| entry.fingerprint.short()).collect()
    };
    Comparison { range, by_parts, values }
}

/// Whether the question is one of several, so that its sender needs to hear even an empty answer.
pub(super) fn is_always_answered(question: &Comparison) -> bool {
    question.by_parts || question.range != WHOLE_RANGE
}

pub(super) fn answer(roster: &Roster, question: &Comparison) -> Result<Vec<Differences>, Refusal> {
    let Comparison { range, by_parts, values } = question;
    if *by_parts {
        require(values.len() <= MAX_PARTS, Refusal::Malformed)?;
        let compared = parts(*range, values.len()).zip(values);
        let differing = compared.filter(|(part, theirs)| digest(roster, *part) != **theirs);
        let ranges = differing.filter_map(|(part, _)| part).collect();
        return Ok(vec![Differences { is_last: true, ranges, certificates: Vec::new() }]);
    }
    let theirs: BTreeSet<_> = values.iter().collect();
    let missing = roster.between(*range).filter(|it| !theirs.contains(&it.fingerprint.short()));
    let (batches, left_over) = batches(missing, OVERHEAD);
    let message = |certificates| Differences { certificates, ..Differences::default() };
    let mut answer: Vec<_> = batches.into_iter().map(message).collect();
    if answer.is_empty() && is_always_answered(question) {
        answer.push(Differences::default());
    }
    if let Some(last) = answer.last_mut() {
        last.is_last = true;
        last.ranges.extend(left_over.map(|entry| (entry.fingerprint.position(), range.1)));
    }
    Ok(answer)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_cover_their_range_exactly_once() {
        for (range, count) in [(WHOLE_RANGE, 64), (WHOLE_RANGE, 11), ((7, 9), 10), ((5, 5), 2)] {
            let parts: Vec<_> = parts(range, count).flatten().collect();
            assert_eq!((parts[0].0, parts[parts.len() - 1].1), range);
            assert!(parts.windows(2).all(|pair| pair[0].1 + 1 == pair[1].0), "{parts:?}");
        }
        assert_eq!(parts((9, 7), 3).flatten().count(), 0);
    }
}
