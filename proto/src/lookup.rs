//! Requests for a route, from a held packet or from `srpctl route`, and when each is answered.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::action::{Action, LookupError, Target};
use crate::context::Context;
use crate::identity::MemberId;
use crate::path::{Origin, SEARCH_TIME};
use crate::srp::Srp;
use crate::time::Time;

const MAX_LOOKUPS: usize = 1024;
/// Of those, how many may be for no known member. A scan of the prefix gets only this share.
const MAX_UNKNOWN: usize = 64;
/// A radio can take ten seconds to join its cell, and a lookup made meanwhile waits for it.
const LONGEST_WAIT: Duration = Duration::from_secs(15);
/// For this long after an interface comes up, each new neighbour or certificate restarts the wait.
const FORMING_TIME: Duration = Duration::from_secs(15);

struct Lookup {
    member: Option<MemberId>,
    asked: Time,
    /// Only a route committed since then will do.
    not_before: Time,
    /// How long the plan has been told to search.
    wanted: Time,
    review_due: bool,
    /// Its deadline has passed, and it waits for a commit.
    overtime: bool,
}

#[derive(Default)]
pub(crate) struct Lookups {
    pending: BTreeMap<Target, Lookup>,
    /// When an interface last came up, and when the mesh last grew soon after that.
    forming: Option<(Time, Time)>,
}

fn resolve(cx: &Context, target: &Target) -> Option<MemberId> {
    let roster = cx.keyring.roster();
    let certificate = match target {
        Target::Id(id) => roster.member(*id),
        Target::Name(name) => roster.named(name),
    };
    certificate.map(|certificate| certificate.id)
}

fn deadline(forming: Option<(Time, Time)>, asked: Time) -> Time {
    let latest = asked + LONGEST_WAIT;
    forming.map_or(latest, |(_, grew)| (asked.max(grew) + SEARCH_TIME).min(latest))
}

impl Lookups {
    pub(crate) fn begin(&mut self, cx: &mut Context, origin: &Origin, target: Target, fresh: bool) {
        let member = resolve(cx, &target);
        let at_hand = |id: &MemberId| *id == cx.me || (!fresh && origin.sound_route(*id).is_some());
        if let Some(id) = member.filter(at_hand) {
            return cx.act(Action::Resolved(target, Ok(id)));
        }
        if !self.pending.contains_key(&target) {
            let unknown = self.pending.values().filter(|lookup| lookup.member.is_none()).count();
            if member.is_none() && unknown >= MAX_UNKNOWN {
                return cx.act(Action::Resolved(target, Err(LookupError::UnknownMember)));
            }
            if self.pending.len() >= MAX_LOOKUPS {
                return cx.act(Action::Resolved(target, Err(LookupError::Busy)));
            }
        }
        let lookup = self.pending.entry(target).or_insert(Lookup {
            member,
            asked: cx.now,
            not_before: Time::ZERO,
            wanted: Time::ZERO,
            review_due: false,
            overtime: false,
        });
        if fresh && lookup.not_before == Time::ZERO {
            (lookup.asked, lookup.not_before, lookup.review_due) = (cx.now, cx.now, true);
        }
    }

    pub(crate) fn note_port_up(&mut self, now: Time) {
        self.forming = Some((now, now));
    }

    pub(crate) fn note_new_neighbor(&mut self, now: Time) {
        if let Some((port_up, grew)) = &mut self.forming
            && now - *port_up < FORMING_TIME
        {
            *grew = now;
        }
    }

    pub(crate) fn note_roster_change(&mut self, cx: &Context) {
        self.note_new_neighbor(cx.now);
        for (target, lookup) in &mut self.pending {
            (lookup.member, lookup.wanted) = (resolve(cx, target), Time::ZERO);
        }
    }

    /// Tells the plans what is wanted of them.
    pub(crate) fn press(&mut self, cx: &Context, origin: &mut Origin) {
        for lookup in self.pending.values_mut() {
            let Some(member) = lookup.member.filter(|member| *member != cx.me) else { continue };
            let deadline = deadline(self.forming, lookup.asked);
            if lookup.wanted != deadline {
                lookup.wanted = deadline;
                origin.want(cx, member, deadline);
            }
            if std::mem::take(&mut lookup.review_due) {
                origin.review(cx, member);
            }
        }
    }

    /// Answers a lookup once its discovery has ended and the best reply is installed, or at its
    /// deadline. Held packets do not wait for this: they leave on the first route.
    pub(crate) fn conclude(&mut self, cx: &mut Context, origin: &Origin, srp: &Srp) {
        let forming = self.forming;
        self.pending.retain(|target, lookup| {
            let routed = lookup.member.filter(|id| {
                origin.sound_route(*id).is_some_and(|route| route.committed >= lookup.not_before)
            });
            let settled = routed.is_some_and(|id| !origin.is_choosing(id) && !srp.is_flooding(id));
            // A reply that comes late in the search still gets the time for its commit.
            let late = deadline(forming, lookup.asked) <= cx.now;
            lookup.overtime = late && lookup.member.is_some_and(|id| origin.is_committing(id));
            let longest = lookup.asked + LONGEST_WAIT <= cx.now;
            let over = settled || (late && (routed.is_some() || !lookup.overtime || longest));
            if over {
                let error =
                    lookup.member.map_or(LookupError::UnknownMember, |_| LookupError::NoRoute);
                cx.act(Action::Resolved(target.clone(), routed.ok_or(error)));
            }
            !over
        });
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        let searching = self.pending.values().filter(|lookup| !lookup.overtime);
        searching.map(|lookup| deadline(self.forming, lookup.asked)).min()
    }
}
