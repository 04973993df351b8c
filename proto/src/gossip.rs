//! Synchronises rosters between neighbours.
//!
//! Each hello carries a digest of its sender's roster. A node that hears a digest other than its
//! own sends that neighbour an *inventory*, the list of the serials that it holds. The neighbour
//! answers with the certificates that the node lacks. A node asks one neighbour at a time, so that
//! its neighbours do not all send it the same certificates.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::budget::Budget;
use crate::context::Context;
use crate::identity::{MemberId, RosterDigest, SignedCertificate};
use crate::pacer::{Class, Pacer};
use crate::refusal::{Refusal, require};
use crate::time::Time;
use crate::wire::{Inventory, MAX_MESSAGE, Message};

/// The least time between two inventories, to any neighbours. A large crowd makes it longer.
const INVENTORY_GAP: Duration = Duration::from_millis(10);
/// The least time before an inventory is repeated to a neighbour when neither roster has changed.
const REPEAT_INTERVAL: Duration = Duration::from_secs(2);
const SERIALS_PER_INVENTORY: usize = 150;
const FRAMES_PER_ANSWER: usize = 8;

/// The state of roster synchronisation with one neighbour.
struct Peer {
    /// The roster digest in the neighbour's last hello.
    digest: RosterDigest,
    /// When this entry was created.
    met: Time,
    /// The neighbour's digest, this node's digest, and the time, as of the last inventory sent.
    asked: Option<(RosterDigest, RosterDigest, Time)>,
    /// The neighbour has sent a hello or a new certificate since the last inventory.
    heard: bool,
    /// The first address of the next inventory. A large roster takes several inventories.
    cursor: MemberId,
    /// Limits the signatures that this node verifies for the neighbour.
    signatures: Budget,
    /// Limits the inventories that this node answers for the neighbour.
    answers: Budget,
}

impl Peer {
    fn new(cx: &Context) -> Self {
        Self {
            digest: cx.keyring.roster().digest(),
            met: cx.now,
            asked: None,
            heard: false,
            cursor: MemberId::MIN,
            signatures: Budget::new(512, Duration::from_millis(4)),
            answers: Budget::new(32, Duration::from_millis(20)),
        }
    }

    /// When to send the neighbour an inventory. `None` if its roster matches ours, or if the last
    /// inventory was complete and the neighbour has been silent since.
    fn due(&self, ours: RosterDigest) -> Option<Time> {
        let midway = self.cursor != MemberId::MIN;
        (self.digest != ours && (self.heard || midway)).then(|| match self.asked {
            Some((their_old, our_old, at))
                if !midway && (their_old, our_old) == (self.digest, ours) =>
            {
                at + REPEAT_INTERVAL
            }
            Some((.., at)) => at + INVENTORY_GAP * 2,
            None => self.met,
        })
    }
}

/// The interval over which a crowd spreads its inventories: long enough for every node to receive a
/// full frame of certificates while most of the channel stays free.
fn crowd_interval(cx: &Context) -> Duration {
    cx.slowest(|pacer| pacer.contention_window(pacer.frame_airtime(MAX_MESSAGE, true))) * 8
}

/// The earliest time at which the pacers allow an inventory. Pending handshakes go first, since
/// they bring the neighbours' certificates anyway.
fn inventory_allowed_at(cx: &Context) -> Time {
    cx.ready(Class::Upkeep).max(cx.slowest(Pacer::handshakes_first_until))
}

#[derive(Default)]
pub(crate) struct Gossip {
    peers: BTreeMap<MemberId, Peer>,
    next_inventory: Time,
}

impl Gossip {
    pub(crate) fn hear_hello(&mut self, cx: &mut Context, from: MemberId, digest: RosterDigest) {
        // Add jitter, or every node that heard this hello would send its inventory at once.
        if digest != cx.keyring.roster().digest() && self.next_inventory < cx.now {
            self.next_inventory = cx.now + cx.jitter(crowd_interval(cx));
        }
        let peer = self.peer(cx, from);
        peer.digest = digest;
        peer.heard = true;
    }

    pub(crate) fn forget(&mut self, neighbor: MemberId) {
        self.peers.remove(&neighbor);
    }

    fn peer(&mut self, cx: &Context, id: MemberId) -> &mut Peer {
        self.peers.entry(id).or_insert_with(|| Peer::new(cx))
    }

    /// Sends a neighbour the certificates that its inventory lacks, or holds in an older version.
    pub(crate) fn answer(
        &mut self,
        cx: &mut Context,
        from: MemberId,
        inventory: Inventory,
    ) -> Result<(), Refusal> {
        require(self.peer(cx, from).answers.spend(cx.now), Refusal::RateLimited)?;
        let theirs: BTreeMap<MemberId, u32> = inventory.serials.into_iter().collect();
        let roster = cx.keyring.roster().clone();
        let mut missing = roster
            .within(inventory.first..=inventory.last)
            .filter(|entry| theirs.get(&entry.certificate.id) < Some(&entry.certificate.serial))
            .map(|entry| &entry.signed)
            .peekable();
        for _ in 0..FRAMES_PER_ANSWER {
            let mut room = MAX_MESSAGE - 2;
            let mut batch = Vec::new();
            while let Some(signed) = missing.next_if(|signed| signed.encoded_length() <= room) {
                room -= signed.encoded_length();
                batch.push(signed.clone());
            }
            if !batch.is_empty() {
                cx.send_for(from, from, Message::Certificates(batch));
            }
        }
        Ok(())
    }

    /// Verifies and stores those certificates of a neighbour's answer that are new to the roster.
    pub(crate) fn accept(
        &mut self,
        cx: &mut Context,
        from: MemberId,
        batch: Vec<SignedCertificate>,
    ) {
        let peer = self.peer(cx, from);
        for signed in batch {
            let outcome = signed.claims().and_then(|claimed| {
                if cx.keyring.roster().is_news(&claimed) {
                    require(peer.signatures.spend(cx.now), Refusal::RateLimited)?;
                    cx.learn(signed)?;
                    peer.heard = true;
                }
                Ok(())
            });
            cx.count_failure(outcome);
        }
    }

    pub(crate) fn poll_timeout(&self, cx: &Context) -> Option<Time> {
        self.next(cx).map(|(due, _)| due.max(self.next_inventory).max(inventory_allowed_at(cx)))
    }

    /// The neighbour whose inventory is due first, and when.
    fn next(&self, cx: &Context) -> Option<(Time, MemberId)> {
        let ours = cx.keyring.roster().digest();
        self.peers.iter().filter_map(|(id, peer)| Some((peer.due(ours)?, *id))).min()
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context) {
        let ready = |(due, _): &(Time, _)| {
            cx.now >= self.next_inventory.max(*due).max(inventory_allowed_at(cx))
        };
        let Some((_, id)) = self.next(cx).filter(ready) else { return };
        self.next_inventory = cx.now + INVENTORY_GAP.max(crowd_interval(cx));
        let peer = self.peer(cx, id);
        let roster = cx.keyring.roster();
        let first = peer.cursor;
        let mut serials: Vec<_> = (roster.within(first..=MemberId::MAX))
            .map(|entry| (entry.certificate.id, entry.certificate.serial))
            .take(SERIALS_PER_INVENTORY + 1)
            .collect();
        let beyond = serials.get(SERIALS_PER_INVENTORY).map(|(id, _)| *id);
        serials.truncate(SERIALS_PER_INVENTORY);
        let last = beyond.map_or(MemberId::MAX, |id| MemberId(id.0 - 1));
        peer.cursor = beyond.unwrap_or(MemberId::MIN);
        peer.asked = Some((peer.digest, roster.digest(), cx.now));
        peer.heard = false;
        cx.send(id, Message::Inventory(Inventory { first, last, serials }));
    }
}
