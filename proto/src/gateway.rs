//! The choice of a gateway, for each address family.
//!
//! A gateway says in each receipt whether it has an uplink. So one in use is heard from every
//! second, and one that is idle costs nothing. The others are asked only when it fails.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::action::Action;
use crate::context::Context;
use crate::identity::MemberId;
use crate::path::{Origin, SEARCH_TIME, Urgency};
use crate::time::{Time, earliest};
use crate::wire::Uplinks;

/// How many gateways are considered: those with the lowest addresses.
const MAX_GATEWAYS: usize = 16;
/// How long the way to a gateway may be under repair before another is sought.
const REPAIR_TIME: Duration = Duration::from_millis(700);
/// How long a survey waits for better answers after its first.
const GRACE: Duration = Duration::from_millis(250);
/// The longest pause between surveys that find nothing: with no gateway at all, and with one for
/// the other family.
const LONGEST_PAUSES: [Duration; 2] = [Duration::from_secs(8), Duration::from_secs(120)];

/// For IPv4 and for IPv6.
pub type Choice = [Option<MemberId>; 2];

struct Survey {
    began: Time,
    ends: Time,
}

#[derive(Default)]
pub(crate) struct Gateways {
    needed: Uplinks,
    chosen: Choice,
    /// What each gateway last said, and when.
    reports: BTreeMap<MemberId, (Uplinks, Time)>,
    /// Since when each chosen gateway has been out of reach.
    failing: [Option<Time>; 2],
    /// As of the last look.
    working: [bool; 2],
    survey: Option<Survey>,
    /// The earliest that the next survey may begin, and whether one is waiting to.
    next_survey: (Time, bool),
    pause: Duration,
}

fn granted(cx: &Context) -> impl Iterator<Item = MemberId> {
    let members = cx.keyring.roster().members().filter(|it| it.grants.gateway && it.id != cx.me);
    members.map(|certificate| certificate.id).take(MAX_GATEWAYS)
}

fn is_granted(cx: &Context, id: MemberId) -> bool {
    cx.keyring.roster().member(id).is_some_and(|member| member.grants.gateway)
}

impl Gateways {
    pub(crate) fn chosen(&self) -> Choice {
        self.chosen
    }

    pub(crate) fn set_needed(&mut self, needed: Uplinks) {
        if std::mem::replace(&mut self.needed, needed) != needed {
            self.hurry();
        }
    }

    /// Something has changed that may bring a gateway within reach.
    pub(crate) fn hurry(&mut self) {
        (self.next_survey.0, self.pause) = (Time::ZERO, Duration::ZERO);
    }

    /// How eager we are for this member's next receipt.
    pub(crate) fn urgency(&self, member: MemberId) -> Urgency {
        let unheard =
            |survey: &Survey| self.reports.get(&member).is_some_and(|it| it.1 < survey.began);
        if self.survey.as_ref().is_some_and(unheard) {
            Urgency::Now
        } else if self.chosen.contains(&Some(member)) {
            Urgency::Close
        } else {
            Urgency::Usual
        }
    }

    /// From a receipt that has passed its checks.
    pub(crate) fn note_report(&mut self, now: Time, member: MemberId, uplinks: Uplinks) {
        if let Some(report) = self.reports.get_mut(&member) {
            *report = (uplinks, now);
        }
    }

    pub(crate) fn advance(&mut self, cx: &mut Context, origin: &mut Origin) {
        let (before, working) = (self.chosen, self.working);
        let lacking = [0, 1].map(|family| self.lacks(cx, origin, family));
        self.working = [0, 1].map(|family| self.chosen[family].is_some() && !lacking[family]);
        // The loss of a gateway does not wait out the pause after a search for the other family.
        if (0..2).any(|family| working[family] && lacking[family]) {
            (self.survey, self.next_survey.0, self.pause) = (None, Time::ZERO, Duration::ZERO);
        }
        if let Some(survey) = self.survey.take() {
            self.conduct(cx, origin, survey, lacking);
        } else if lacking.contains(&true) && self.next_survey.0 <= cx.now {
            let gateways: Vec<_> = granted(cx).collect();
            self.reports.retain(|id, _| gateways.contains(id) || before.contains(&Some(*id)));
            for gateway in &gateways {
                self.reports.entry(*gateway).or_default();
                origin.want(cx, *gateway, cx.now + SEARCH_TIME);
            }
            let began = cx.now + Duration::from_micros(1);
            self.survey = Some(Survey { began, ends: cx.now + SEARCH_TIME });
        }
        self.next_survey.1 = lacking.contains(&true) && self.survey.is_none();
        if self.chosen != before {
            cx.act(Action::Gateways(self.chosen));
        }
    }

    /// Whether the family needs another gateway. One that is only out of reach is kept until then,
    /// so that traffic goes on seeking it.
    fn lacks(&mut self, cx: &Context, origin: &Origin, family: usize) -> bool {
        let has_uplink = |id: &MemberId| self.reports.get(id).is_some_and(|it| it.0[family]);
        let needed = self.needed[family];
        self.chosen[family] =
            self.chosen[family].filter(|id| needed && has_uplink(id) && is_granted(cx, *id));
        let failing = self.chosen[family].is_some_and(|id| origin.is_failing(cx.now, id));
        self.failing[family] = failing.then(|| self.failing[family].unwrap_or(cx.now));
        let given_up = self.failing[family].is_some_and(|since| cx.now - since >= REPAIR_TIME);
        needed && (self.chosen[family].is_none() || given_up)
    }

    fn conduct(&mut self, cx: &Context, origin: &Origin, mut survey: Survey, lacking: [bool; 2]) {
        let heard = || self.reports.iter().filter(|(_, (_, when))| *when >= survey.began);
        let best = [0, 1].map(|family| {
            let working = heard().filter(|(id, (uplinks, _))| {
                lacking[family]
                    && uplinks[family]
                    && is_granted(cx, **id)
                    && !origin.is_failing(cx.now, **id)
            });
            let costs =
                working.filter_map(|(id, _)| Some((origin.sound_route(*id)?.cost(cx.rules), *id)));
            costs.min().map(|(_, id)| id)
        });
        if best.iter().any(Option::is_some) {
            survey.ends = survey.ends.min(cx.now + GRACE);
        }
        if cx.now < survey.ends && heard().count() < self.reports.len() && lacking.contains(&true) {
            self.survey = Some(survey);
            return;
        }
        for family in (0..2).filter(|family| best[*family].is_some()) {
            (self.chosen[family], self.failing[family]) = (best[family], None);
            self.working[family] = true;
        }
        let longest = LONGEST_PAUSES[usize::from(self.working.contains(&true))];
        self.pause = (self.pause * 2).max(Duration::from_millis(500)).min(longest);
        if (0..2).all(|family| !lacking[family] || best[family].is_some()) {
            self.pause = Duration::ZERO;
        }
        self.next_survey.0 = cx.now + self.pause;
    }

    pub(crate) fn poll_timeout(&self, now: Time) -> Option<Time> {
        let repairs = self.failing.map(|since| Some(since? + REPAIR_TIME).filter(|due| *due > now));
        let survey = self.survey.as_ref().map(|survey| survey.ends);
        earliest(
            [survey, self.next_survey.1.then_some(self.next_survey.0)].into_iter().chain(repairs),
        )
    }
}
