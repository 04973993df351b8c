//! Asks another member, by a note, which release it runs and what it supports, and answers others.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::action::{Action, Description};
use crate::context::Context;
use crate::identity::MemberId;
use crate::path::Origin;
use crate::srp::Srp;
use crate::time::Time;
use crate::wire::{Extension, Extensions, Features, Note};

const RELEASE: &str = env!("CARGO_PKG_VERSION");
const RETRY: Duration = Duration::from_secs(2);
/// Time to find a slow route, and for a note each way.
const PATIENCE: Duration = Duration::from_secs(12);

struct Inquiry {
    /// When to ask again. `None` while there is no route to ask along.
    retry: Option<Time>,
    gives_up: Time,
}

/// At most one for each member of the roster.
#[derive(Default)]
pub(crate) struct Inquiries(BTreeMap<MemberId, Inquiry>);

impl Inquiries {
    pub(crate) fn begin(&mut self, cx: &mut Context, origin: &mut Origin, member: MemberId) {
        if member == cx.me {
            let ours = Description { release: Some(RELEASE.into()), features: Features::OURS };
            return cx.act(Action::Described(member, Some(ours)));
        }
        if cx.keyring.roster().member(member).is_none() {
            return cx.act(Action::Described(member, None));
        }
        self.0.entry(member).or_insert(Inquiry { retry: None, gives_up: cx.now + PATIENCE });
        origin.want(cx, member, cx.now + PATIENCE);
    }

    /// Sends the notes that are due, and ends the inquiries that have had no answer.
    pub(crate) fn advance(&mut self, cx: &mut Context, origin: &Origin, srp: &mut Srp) {
        self.0.retain(|member, inquiry| {
            if inquiry.gives_up <= cx.now {
                cx.act(Action::Described(*member, None));
                return false;
            }
            inquiry.retry.take_if(|retry| *retry <= cx.now);
            if let Some(route) = origin.sound_route(*member).filter(|_| inquiry.retry.is_none()) {
                let wanted = vec![Extension::Release as u8, Extension::Features as u8];
                let fields = Extensions::default().with(Extension::Request, &wanted);
                srp.send_note(cx, &route.path, route.destination_ticket(), fields);
                inquiry.retry = Some(cx.now + RETRY);
            }
            true
        });
    }

    /// A note has come along `path`, which ends at this node.
    pub(crate) fn read(
        &mut self,
        cx: &mut Context,
        srp: &mut Srp,
        mut path: Vec<MemberId>,
        note: Note,
    ) {
        let sender = path[0];
        if let Some(release) = note.fields.read::<Vec<u8>>(Extension::Release) {
            let release = Some(String::from_utf8_lossy(&release).into_owned());
            let features = note.fields.read(Extension::Features).unwrap_or_default();
            self.conclude(cx, sender, Description { release, features });
        }
        let Some(wanted) = note.fields.read::<Vec<u8>>(Extension::Request) else { return };
        let mut fields = Extensions::default();
        if wanted.contains(&(Extension::Release as u8)) {
            fields = fields.with(Extension::Release, &RELEASE.as_bytes().to_vec());
        }
        if wanted.contains(&(Extension::Features as u8)) {
            fields = fields.with(Extension::Features, &Features::OURS);
        }
        path.reverse();
        srp.send_note(cx, &path, note.sender_ticket, fields);
    }

    /// `member` has proved that it answered a note as a plain query, as only the first release does.
    pub(crate) fn note_unread(&mut self, cx: &mut Context, member: MemberId) {
        self.conclude(cx, member, Description { release: None, features: Features::default() });
    }

    fn conclude(&mut self, cx: &mut Context, member: MemberId, description: Description) {
        if self.0.remove(&member).is_some() {
            cx.act(Action::Described(member, Some(description)));
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.0
            .values()
            .flat_map(|inquiry| inquiry.retry.into_iter().chain([inquiry.gives_up]))
            .min()
    }
}
