//! Carries multicast and broadcast packets to the members that listen, as signed *datagrams*.
//! `docs/multicast.md` describes the protocol.
//!
//! Whether and where a node passes a datagram on depends only on what the sender signed and on the
//! node's own map. So whichever neighbour brings the first copy, the outcome is the same.
//!
//! - `listening`: the groups that a member listens to, and how it advertises them.
//! - `trees`: the neighbours to which a datagram goes next, and what that costs the channel.
//! - `share`: divides the datagrams' share of the channel among senders.
//! - `backlog`: the datagrams that wait for their sender's share.
//! - `halves`: splits and joins the datagrams that do not fit a frame.
//! - `seen`: recognises duplicates.
//! - `freshness`: holds a packet back until its sender's clock shows that it is recent.

mod backlog;
mod freshness;
mod halves;
mod listening;
mod seen;
mod share;
mod trees;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use self::backlog::{Backlog, Waiting};
use self::freshness::Freshness;
use self::halves::Halves;
pub use self::listening::MAX_GROUPS;
use self::listening::{Listening, Profile, is_group};
use self::seen::Seen;
pub(crate) use self::share::Share;
use self::trees::Trees;
use crate::budget::Budget;
use crate::context::{Context, Notice};
use crate::identity::{MemberId, sha256};
use crate::refusal::{Refusal, require};
use crate::time::{Time, earliest};
use crate::wire::{Content, Datagram, Features, Group, Half, MAX_DATAGRAM, Payload, Stamp};

/// A neighbour that has sent datagrams, with its share of this node's work.
struct Peer {
    /// More than a correct neighbour's whole share lets it send.
    signature_checks: Budget,
    halves: Halves,
}

const NEW_PEER: Peer =
    Peer { signature_checks: Budget::new(256, Duration::from_micros(2500)), halves: Halves::new() };

/// A member whose signature has been seen on a datagram.
struct Sender {
    seen: Seen,
    clock_answers: Budget,
}

pub(crate) struct Multicast {
    /// The stamp of this node's last datagram.
    stamp: Stamp,
    listening: Listening,
    trees: Trees,
    backlog: Backlog,
    freshness: Freshness,
    peers: BTreeMap<MemberId, Peer>,
    senders: BTreeMap<MemberId, Sender>,
    /// Numbers the datagrams that this node splits.
    last_split: u32,
}

fn micros(time: Time) -> u64 {
    (time - Time::ZERO).as_micros() as u64
}

impl Multicast {
    /// `seed` must be new at each start.
    pub(crate) fn new(cx: &mut Context, seed: &[u8; 32]) -> Self {
        let epoch = u64::from_be_bytes(sha256(&[b"srp epoch", seed]));
        let mut multicast = Self {
            stamp: Stamp { epoch, micros: 0 },
            listening: Listening::default(),
            trees: Trees::default(),
            backlog: Backlog::default(),
            freshness: Freshness::default(),
            peers: BTreeMap::new(),
            senders: BTreeMap::new(),
            last_split: 0,
        };
        multicast.listen(cx, BTreeSet::new());
        multicast
    }

    pub(crate) fn listen(&mut self, cx: &mut Context, groups: BTreeSet<Group>) {
        self.listening = Listening::new(groups);
        let (epoch, listening) = (self.stamp.epoch, self.listening.clone());
        cx.profile = Profile { epoch, listening }.to_extensions();
    }

    pub(crate) fn groups(&self, cx: &Context) -> BTreeMap<Group, Vec<MemberId>> {
        listening::listeners_by_group(cx, &self.listening)
    }

    pub(crate) fn runaway_senders(&self, now: Time) -> Vec<MemberId> {
        self.backlog.runaway_senders(now)
    }

    pub(crate) fn handle_notice(&mut self, cx: &mut Context, notice: &Notice) {
        match notice {
            Notice::NeighborUp => self.freshness.note_neighbor(cx.now),
            Notice::NeighborDown(neighbor) => {
                self.peers.remove(neighbor);
                cx.datagram_share.forget_neighbor(*neighbor);
            }
            Notice::KeyRetired(member) => {
                self.senders.remove(member);
                self.freshness.reset(cx.now, *member);
                self.backlog.forget(*member);
            }
            _ => {}
        }
    }

    /// Sends one of the host's packets to a group.
    pub(crate) fn send(
        &mut self,
        cx: &mut Context,
        group: Group,
        packet: Vec<u8>,
    ) -> Result<(), Refusal> {
        require(is_group(group) && packet.len() <= MAX_DATAGRAM, Refusal::Malformed)?;
        self.originate(cx, Content::Packet { group, cipher: 0, payload: Payload(packet) });
        self.send_due(cx);
        Ok(())
    }

    /// Queues a datagram of this node's. It is stamped and signed only when it leaves, so one that
    /// is dropped costs no signature.
    fn originate(&mut self, cx: &mut Context, content: Content) {
        let blank = Datagram { sender: cx.me, stamp: self.stamp, content, signature: [0; 64] };
        self.pass_on(cx, cx.me, &blank);
    }

    fn pass_on(&mut self, cx: &mut Context, came_from: MemberId, datagram: &Datagram) {
        let mut fanout = self.trees.fanout(cx, datagram);
        fanout.next_hops.retain(|neighbor| *neighbor != came_from);
        if !fanout.next_hops.is_empty() {
            cx.datagram_share.note_offer(cx.now, datagram.sender, fanout.cost);
            let waiting = Waiting { datagram: datagram.clone(), fanout, since: cx.now };
            self.backlog.push(cx, waiting);
        }
    }

    fn peer(&mut self, cx: &Context, id: MemberId) -> Result<&mut Peer, Refusal> {
        require(cx.neighbors.contains_key(&id), Refusal::NoSession)?;
        Ok(self.peers.entry(id).or_insert(NEW_PEER))
    }

    pub(crate) fn accept_half(
        &mut self,
        cx: &mut Context,
        neighbor: MemberId,
        half: Half,
    ) -> Result<(), Refusal> {
        let joined = self.peer(cx, neighbor)?.halves.join(half)?;
        joined.map_or(Ok(()), |datagram| self.accept(cx, neighbor, datagram))
    }

    pub(crate) fn accept(
        &mut self,
        cx: &mut Context,
        neighbor: MemberId,
        datagram: Datagram,
    ) -> Result<(), Refusal> {
        self.admit(cx, neighbor, &datagram)?;
        self.pass_on(cx, neighbor, &datagram);
        let outcome = self.read(cx, datagram);
        self.handle_timeout(cx);
        outcome
    }

    /// Checks that a datagram is its sender's and has not come before, and marks it as seen.
    fn admit(
        &mut self,
        cx: &Context,
        neighbor: MemberId,
        datagram: &Datagram,
    ) -> Result<(), Refusal> {
        let Datagram { sender, stamp, .. } = *datagram;
        let is_seen = self.senders.get(&sender).is_some_and(|known| known.seen.contains(stamp));
        require(sender != cx.me && !is_seen, Refusal::DuplicateDatagram)?;
        require(self.trees.epoch_of(cx, sender) == Some(stamp.epoch), Refusal::StaleDatagram)?;
        require(self.peer(cx, neighbor)?.signature_checks.spend(cx.now), Refusal::RateLimited)?;
        cx.keyring.check_signature(sender, &datagram.signed_text(), &datagram.signature)?;
        if self.senders.get(&sender).is_none_or(|known| known.seen.epoch != stamp.epoch) {
            self.senders.remove(&sender);
            self.freshness.reset(cx.now, sender);
        }
        let new = || Sender {
            seen: Seen::new(stamp.epoch),
            clock_answers: Budget::new(4, freshness::REQUEST_INTERVAL),
        };
        self.senders.entry(sender).or_insert_with(new).seen.insert(stamp.micros);
        Ok(())
    }

    /// Acts on an admitted datagram, if it is meant for this node.
    fn read(&mut self, cx: &mut Context, datagram: Datagram) -> Result<(), Refusal> {
        let Datagram { sender, stamp, content, .. } = datagram;
        match content {
            Content::Packet { group, cipher, payload } if self.listening.includes(group) => {
                require(cipher == 0, Refusal::UnknownType)?;
                require(payload.0.len() <= MAX_DATAGRAM, Refusal::Malformed)?;
                self.freshness.deliver(cx, (sender, stamp), group, payload.0)?;
            }
            Content::ClockRequest { to } if to == cx.me => {
                let asker = self.senders.get_mut(&sender);
                let may_ask = asker.is_some_and(|asker| asker.clock_answers.spend(cx.now));
                require(may_ask, Refusal::RateLimited)?;
                self.originate(cx, Content::ClockAnswer { to: sender, asked: stamp });
            }
            Content::ClockAnswer { to, asked } if to == cx.me => {
                require(asked.epoch == self.stamp.epoch, Refusal::StaleDatagram)?;
                self.freshness.hear_answer(cx, (sender, stamp), asked.micros)?;
            }
            _ => {}
        }
        Ok(())
    }

    pub(crate) fn poll_timeout(&self, cx: &Context) -> Option<Time> {
        earliest([self.backlog.poll_timeout(cx), self.freshness.poll_timeout()])
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context) {
        for to in self.freshness.take_due_requests(cx) {
            self.originate(cx, Content::ClockRequest { to });
        }
        self.send_due(cx);
    }

    fn send_due(&mut self, cx: &mut Context) {
        while let Some(Waiting { mut datagram, fanout, .. }) = self.backlog.pop_due(cx) {
            cx.datagram_share.charge(cx.now, datagram.sender, fanout.cost);
            if datagram.sender == cx.me {
                self.stamp.micros = micros(cx.now).max(self.stamp.micros + 1);
                datagram.stamp = self.stamp;
                let seed = cx.random();
                datagram.signature = cx.keyring.sign(&datagram.signed_text(), seed);
            }
            let messages = halves::split(datagram, &mut self.last_split);
            for neighbor in fanout.next_hops {
                let link = cx.neighbors.get(&neighbor);
                if link.is_some_and(|link| link.features.contains(Features::MULTICAST)) {
                    messages.iter().for_each(|message| cx.send(neighbor, message.clone()));
                }
            }
        }
    }
}
