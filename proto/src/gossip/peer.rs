//! Decides when to ask one neighbour for certificates, and about which range.

use std::time::Duration;

use super::WHOLE_RANGE;
use crate::budget::Budget;
use crate::identity::{Roster, RosterDigest};
use crate::time::Time;
use crate::wire::{MAX_PARTS, Range};

/// The least time between two questions, to any neighbours. A large crowd makes it longer.
pub(super) const QUESTION_GAP: Duration = Duration::from_millis(10);
/// How long to wait for the next message of an answer.
const ANSWER_WAIT: Duration = Duration::from_secs(2);
/// The time that one signature check is taken to need, and how much of that work a neighbour may
/// cause in a burst.
const SIGNATURE_TIME: Duration = Duration::from_millis(4);
const SIGNATURE_BURST: Duration = SIGNATURE_TIME.saturating_mul(512);
/// The most ranges that may wait to be compared with one neighbour.
const MAX_RANGES: usize = 4 * MAX_PARTS;

/// Spaces out a question that is repeated although nothing has changed: by 2 s at first, then by
/// four times as long each time. So two nodes that can never agree fall quiet.
pub(super) struct Repetition<State> {
    /// What was true when the question was last asked.
    state: State,
    asked_at: Time,
    repeats: u32,
}

impl<State: PartialEq> Repetition<State> {
    /// Records that the question is asked now. `earlier` is the record of the last time.
    pub(super) fn after(earlier: Option<&Self>, now: Time, state: State) -> Self {
        let same = earlier.filter(|earlier| earlier.state == state);
        Self { repeats: same.map_or(0, |same| (same.repeats + 1).min(4)), state, asked_at: now }
    }

    /// When the question may be asked again in this state.
    pub(super) fn due(&self, state: &State) -> Time {
        let gap = Duration::from_secs(2) * 4u32.pow(self.repeats);
        self.asked_at + if *state == self.state { gap } else { QUESTION_GAP * 2 }
    }
}

/// The state of roster synchronisation with one neighbour. A *round* begins with a question about
/// the whole roster, and lasts until no range is left to ask about.
pub(super) struct Peer {
    /// The neighbour runs release 0.1.0, and knows only inventories.
    pub is_released: bool,
    /// The roster digest in the neighbour's last hello, if it has sent one.
    digest: Option<RosterDigest>,
    /// When this entry was created.
    met: Time,
    /// The neighbour's digest and this node's, as of the start of the last round.
    round: Option<Repetition<(Option<RosterDigest>, RosterDigest)>>,
    /// The neighbour has sent a hello or a new certificate since the last round began.
    heard: bool,
    /// The ranges that this round has yet to ask about, the next one last.
    ranges: Vec<Range>,
    /// No question goes out before this time, while an answer is expected or has just arrived.
    quiet_until: Time,
    /// When the signature checks that the neighbour has caused will be paid off.
    signatures_paid_at: Time,
    /// Limits the questions that this node answers for the neighbour.
    pub answers: Budget,
    /// The neighbour's inventories since the one for the lowest address have needed no answer.
    pub lacks_nothing: bool,
}

impl Peer {
    pub(super) fn new(now: Time, is_released: bool) -> Self {
        Self {
            is_released,
            digest: None,
            met: now,
            round: None,
            heard: false,
            ranges: Vec::new(),
            quiet_until: Time::ZERO,
            signatures_paid_at: Time::ZERO,
            answers: Budget::new(32, Duration::from_millis(20)),
            lacks_nothing: false,
        }
    }

    pub(super) fn digest(&self) -> RosterDigest {
        self.digest.unwrap_or_default()
    }

    /// Records the digest in a hello, and returns whether it has changed.
    pub(super) fn hear_digest(&mut self, digest: RosterDigest) -> bool {
        self.heard = true;
        self.digest.replace(digest) != Some(digest)
    }

    pub(super) fn differs(&self, roster: &Roster) -> bool {
        let ours = if self.is_released { roster.serial_digest() } else { roster.digest() };
        self.digest.is_some_and(|theirs| theirs != ours)
    }

    /// When to ask next. `None` if the neighbour's roster matches ours, or if the last round is
    /// over and the neighbour has been silent since.
    pub(super) fn due(&self, roster: &Roster) -> Option<Time> {
        let state = (self.digest, roster.digest());
        let due = match &self.round {
            _ if !self.differs(roster) => return None,
            _ if !self.ranges.is_empty() => Time::ZERO,
            _ if !self.heard => return None,
            round => round.as_ref().map_or(self.met, |round| round.due(&state)),
        };
        // Ask only when there is time to verify a whole answer, or its airtime would be wasted.
        let can_verify_at = self.signatures_paid_at.earlier_by(SIGNATURE_BURST * 3 / 4);
        Some(due.max(self.quiet_until).max(can_verify_at))
    }

    /// Returns the range to ask about now, and starts a round if none is under way.
    pub(super) fn begin_question(&mut self, now: Time, roster: &Roster) -> Range {
        self.ranges.pop().unwrap_or_else(|| {
            let state = (self.digest, roster.digest());
            self.round = Some(Repetition::after(self.round.as_ref(), now, state));
            self.heard = false;
            WHOLE_RANGE
        })
    }

    pub(super) fn await_answer(&mut self, now: Time) {
        self.quiet_until = now + ANSWER_WAIT;
    }

    /// Records one message of an answer, with the ranges that it says to compare next.
    pub(super) fn note_answer(&mut self, now: Time, is_last: bool, ranges: Vec<Range>) {
        self.quiet_until = now + if is_last { QUESTION_GAP * 2 } else { ANSWER_WAIT };
        self.ranges.extend(ranges.into_iter().rev());
        self.ranges.truncate(MAX_RANGES);
    }

    pub(super) fn note_news(&mut self) {
        self.heard = true;
    }

    /// Charges one signature check to the neighbour. Returns false if it has caused too many.
    pub(super) fn charge_signature(&mut self, now: Time) -> bool {
        let paid_at = self.signatures_paid_at.max(now) + SIGNATURE_TIME;
        let is_allowed = paid_at - now <= SIGNATURE_BURST;
        if is_allowed {
            self.signatures_paid_at = paid_at;
        }
        is_allowed
    }
}
