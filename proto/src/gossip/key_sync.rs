//! Spreads the key log, one page at a time.
//!
//! Hellos name the last event in their sender's log. A node that hears of an event that it lacks
//! asks for it. This works without a session too, because the event may be what a session needs: a
//! node that missed a rotation cannot verify a member enrolled since, and a thief's rotation can
//! void every member.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::peer::Repetition;
use crate::action::{Action, Hop, Port};
use crate::budget::{Budget, Shares};
use crate::context::Context;
use crate::identity::{
    Assembly, Entry, EventHeader, EventKind, Fingerprint, MemberId, SignedCertificate,
};
use crate::link::send_open;
use crate::refusal::{Refusal, require};
use crate::time::Time;
use crate::wire::{Extension, Hello, KeyPage, KeyRequest, Mac, Message};

/// An event whose next page has not come for this long makes way for any other.
const ASSEMBLY_TIMEOUT: Duration = Duration::from_secs(10);
/// The most senders without a session for which a request is remembered.
const MAX_STRANGERS: usize = 16;
/// How long such a request is remembered. Anyone can forge the sender, so the back-off must not
/// grow long enough to hide a genuine event.
const STRANGER_MEMORY: Duration = Duration::from_secs(60);

/// Where a message came from, and so where its answer goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Source {
    Session(MemberId),
    /// An open frame from this MAC address.
    Open(Port, [u8; 6]),
}

impl Source {
    fn send(self, cx: &mut Context, message: Message) -> bool {
        match self {
            Self::Session(neighbor) => cx.send_for(neighbor, neighbor, message),
            Self::Open(port, mac) => {
                return send_open(cx, cx.me, Hop { port, mac: Mac(mac) }, &message);
            }
        }
        true
    }
}

/// What this node has asked of one sender.
struct Asked {
    /// The last event in the sender's log.
    head: u64,
    /// That event, and the request.
    request: Repetition<(u64, KeyRequest)>,
    first_asked: Time,
}

pub(crate) struct KeySync {
    asked: BTreeMap<Source, Asked>,
    /// The event that is arriving, and when its last page came.
    assembly: Option<(Assembly, Time)>,
    /// Limits the requests, answers and signature checks that each neighbour causes.
    work: Shares,
    /// The same for all senders without a session together.
    open_work: Budget,
    /// The head of this node's log when it last refused a rival event.
    rival_seen_at: Option<Fingerprint>,
}

/// A recovery outranks any other event, and a recovery with a lower number.
fn rank(header: &EventHeader) -> Option<u16> {
    (header.kind == EventKind::Recovery).then_some(header.number)
}

impl KeySync {
    pub(crate) fn new() -> Self {
        Self {
            asked: BTreeMap::new(),
            assembly: None,
            work: Shares::new(256, Duration::from_millis(20)),
            open_work: Budget::new(256, Duration::from_millis(20)),
            rival_seen_at: None,
        }
    }

    pub(crate) fn forget(&mut self, neighbor: MemberId) {
        self.asked.remove(&Source::Session(neighbor));
    }

    /// True from a rival's arrival until the log next changes, as it does in a recovery.
    pub(crate) fn has_seen_rival(&self, cx: &Context) -> bool {
        self.rival_seen_at == Some(cx.keyring.roster().key_log().head())
    }

    fn charge(&mut self, now: Time, source: Source) -> Result<(), Refusal> {
        match source {
            Source::Session(neighbor) => self.work.spend(now, neighbor),
            Source::Open(..) => require(self.open_work.spend(now), Refusal::RateLimited),
        }
    }

    pub(crate) fn hear_hello(&mut self, cx: &mut Context, source: Source, hello: &Hello) {
        if let Some(head) = hello.extensions.read(Extension::KeyLogHead) {
            self.ask(cx, source, head, false);
        }
    }

    /// Asks for the next page, unless this node's log has the event `head`. A request that does not
    /// follow a page waits for its back-off.
    fn ask(&mut self, cx: &mut Context, source: Source, head: u64, follows_page: bool) {
        let (now, events) = (cx.now, cx.keyring.roster().key_log().events());
        let held: Vec<_> = events.iter().map(|event| event.fingerprint().short()).collect();
        if held.contains(&head) {
            return;
        }
        let is_stranger = |source: &Source| matches!(source, Source::Open(..));
        self.asked.retain(|to, it| !is_stranger(to) || now < it.first_asked + STRANGER_MEMORY);
        let partial = self.assembly.as_ref().map_or((0, 0), |(assembly, _)| {
            (assembly.header.fingerprint().short(), assembly.next_page())
        });
        let state = (head, KeyRequest { held, partial });
        let earlier = self.asked.get(&source);
        let is_due = follows_page || earlier.is_none_or(|it| it.request.due(&state) <= now);
        let first_asked = earlier.map_or(now, |earlier| earlier.first_asked);
        let message = Message::KeyRequest(state.1.clone());
        let request = Repetition::after(earlier.map(|it| &it.request), now, state);
        if !is_due || self.charge(now, source).is_err() || !source.send(cx, message) {
            return;
        }
        let strangers: Vec<_> = self.asked.keys().copied().filter(is_stranger).collect();
        if strangers.len() >= MAX_STRANGERS && is_stranger(&source) {
            self.asked.remove(&strangers[cx.below(strangers.len())]);
        }
        self.asked.insert(source, Asked { head, request, first_asked });
    }

    pub(crate) fn answer(
        &mut self,
        cx: &mut Context,
        source: Source,
        KeyRequest { held, partial }: &KeyRequest,
    ) -> Result<(), Refusal> {
        self.charge(cx.now, source)?;
        let (mut events, mut held) = (cx.keyring.roster().key_log().events().iter(), held.iter());
        let event = events.find(|event| held.next() != Some(&event.fingerprint().short()));
        let Some(event) = event else { return Ok(()) };
        let index = if event.fingerprint().short() == partial.0 { partial.1 } else { 0 };
        let page = event.page(index).ok_or(Refusal::UnexpectedPage)?.clone();
        let message = Message::KeyPage(KeyPage { header: event.header().clone(), page });
        require(source.send(cx, message), Refusal::RateLimited)
    }

    pub(crate) fn accept(
        &mut self,
        cx: &mut Context,
        source: Source,
        KeyPage { header, page }: KeyPage,
    ) -> Result<(), Refusal> {
        let added = match &mut self.assembly {
            Some((assembly, last_page)) if assembly.header == header => {
                assembly.add(&page).inspect(|_| *last_page = cx.now)
            }
            _ => {
                if !self.is_wanted(cx, source, &header)? {
                    return Ok(());
                }
                let mut assembly = Assembly::new(header);
                let added = assembly.add(&page);
                if added == Ok(None) {
                    self.begin(cx.now, assembly)?;
                }
                added
            }
        };
        if let Some(event) = added.map_err(|_| Refusal::UnexpectedPage)? {
            self.assembly.take_if(|(assembly, _)| rank(&assembly.header) <= rank(event.header()));
            cx.adopt(&event)?;
        }
        if let Some(head) = self.asked.get(&source).map(|asked| asked.head) {
            self.ask(cx, source, head, true);
        }
        Ok(())
    }

    /// Checks a header against the key log. Returns false if the log has the event already.
    fn is_wanted(
        &mut self,
        cx: &mut Context,
        source: Source,
        header: &EventHeader,
    ) -> Result<bool, Refusal> {
        self.charge(cx.now, source)?;
        let log = cx.keyring.roster().key_log();
        let place = log.place(cx.keyring.network(), header);
        // Anyone can replay a rival in an open frame. It matters only if a member follows it.
        let is_from_member = matches!(source, Source::Session(_));
        if place == Err(Refusal::RivalKeyEvent) && is_from_member && !self.has_seen_rival(cx) {
            self.rival_seen_at = Some(log.head());
            cx.act(Action::RivalAuthority);
        }
        Ok(place?.is_some())
    }

    /// Starts to collect an event of several pages. There is room for one, so a thief can hold up a
    /// rotation with an event that never ends, but not a recovery.
    fn begin(&mut self, now: Time, new: Assembly) -> Result<(), Refusal> {
        let has_room = self.assembly.as_ref().is_none_or(|(old, last_page)| {
            rank(&new.header) > rank(&old.header) || *last_page + ASSEMBLY_TIMEOUT <= now
        });
        require(has_room, Refusal::UnexpectedPage)?;
        self.assembly = Some((new, now));
        Ok(())
    }

    /// Takes the certificate with which another node explains why it refuses this node's own: a
    /// revocation of this node's key, or a later certificate for its address.
    pub(crate) fn accept_explanation(
        &mut self,
        cx: &mut Context,
        batch: Vec<SignedCertificate>,
    ) -> Result<(), Refusal> {
        let entry = Arc::new(Entry::claimed(batch.into_iter().next().ok_or(Refusal::Malformed)?)?);
        let (claimed, own) = (&entry.certificate, &cx.keyring.credentials().certificate);
        let is_about_us =
            if claimed.key == own.key { claimed.revoked } else { claimed.id == own.id };
        require(is_about_us, Refusal::NoSession)?;
        if cx.keyring.is_member() && cx.keyring.roster().is_news(&entry) {
            require(self.open_work.spend(cx.now), Refusal::RateLimited)?;
            cx.learn(entry.signed.clone())?;
        }
        Ok(())
    }
}
