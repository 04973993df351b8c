//! The whole protocol as one state machine: events and time in, actions out.
//!
//! It does no I/O, reads no clock and draws all its randomness from its seed, so the daemon and the
//! simulator run it alike. After any `handle_*` call the host drains `poll_action` and asks
//! `poll_timeout` when to call `handle_timeout`.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::action::{Action, Hop, Port, Target, Traffic};
use crate::context::{Context, Neighbor, Notice, Outgoing};
use crate::gateway::{Choice, Gateways};
use crate::gossip::Gossip;
use crate::identity::{Keyring, MemberId, SignedCertificate};
use crate::inquiry::Inquiries;
use crate::link::{ChannelUse, Link};
use crate::lookup::Lookups;
use crate::metric::Rules;
use crate::pacer::Carrier;
use crate::path::{Health, Origin, Route, Transit, Trouble};
use crate::refusal::Refusal;
use crate::srp::{Outcome, Srp};
use crate::time::{Time, earliest};
use crate::wire::{Message, Pair, Uplinks};

/// How often the host reports its traffic: usually, and while some route is busy.
pub const TRAFFIC_INTERVAL: Duration = Duration::from_millis(200);
const BUSY_TRAFFIC_INTERVAL: Duration = Duration::from_millis(40);

pub struct Node {
    cx: Context,
    link: Link,
    gossip: Gossip,
    srp: Srp,
    origin: Origin,
    transit: Transit,
    lookups: Lookups,
    gateways: Gateways,
    inquiries: Inquiries,
}

impl Node {
    /// `seed` must be secret and new at each start: nonces, query identifiers and tickets follow
    /// from it.
    pub fn new(keyring: Keyring, rules: Rules, seed: [u8; 32]) -> Self {
        let mut cx = Context::new(keyring, rules, seed);
        Self {
            link: Link::new(),
            gossip: Gossip::default(),
            srp: Srp::new(),
            origin: Origin::new(&mut cx),
            transit: Transit::new(),
            lookups: Lookups::default(),
            gateways: Gateways::default(),
            inquiries: Inquiries::default(),
            cx,
        }
    }

    /// An interface can send and receive, from the address in `own`. `reading` is its links' cost
    /// or bandwidth, for the metrics that take one from the host.
    pub fn handle_port_up(&mut self, now: Time, own: Hop, carrier: Carrier, reading: u32) {
        self.step(now, |node| {
            node.link.port_up(&mut node.cx, own, carrier, reading);
            node.lookups.note_port_up(now);
        });
    }

    pub fn handle_port_down(&mut self, now: Time, port: Port) {
        self.step(now, |node| node.link.port_down(&mut node.cx, port));
    }

    /// The host has a reading for the link to one station.
    pub fn handle_reading(&mut self, now: Time, hop: Hop, reading: u32) {
        self.step(now, |node| node.link.set_reading(&mut node.cx, hop, reading));
    }

    /// A frame has arrived from `hop`. Any bytes will do.
    pub fn handle_frame(&mut self, now: Time, hop: Hop, frame: &[u8]) {
        if let Some((sender, message)) = self.open_frame(now, hop, frame) {
            self.handle_message(now, sender, message);
        }
    }

    /// The first half of `handle_frame`: Receive_L.
    pub fn open_frame(&mut self, now: Time, hop: Hop, frame: &[u8]) -> Option<(MemberId, Message)> {
        self.step(now, |node| {
            let received = node.link.receive(&mut node.cx, hop, frame);
            received.inspect_err(|refusal| node.cx.count(*refusal)).ok().flatten()
        })
    }

    /// The second half of `handle_frame`, for a message whose sender has been proved.
    pub fn handle_message(&mut self, now: Time, sender: MemberId, message: Message) {
        self.step(now, |node| {
            let outcome = node.dispatch(sender, message);
            node.cx.count_failure(outcome);
        });
    }

    /// Finds a route, and ends in `Action::Resolved`. With `fresh`, a known route will not do.
    pub fn handle_lookup(&mut self, now: Time, target: Target, fresh: bool) {
        self.step(now, |node| node.lookups.begin(&mut node.cx, &node.origin, target, fresh));
    }

    /// Asks a member which release it runs, and ends in `Action::Described`.
    pub fn handle_inquiry(&mut self, now: Time, member: MemberId) {
        self.step(now, |node| node.inquiries.begin(&mut node.cx, &mut node.origin, member));
    }

    pub fn traffic_interval(&self) -> Duration {
        if self.origin.is_busy(self.cx.now) { BUSY_TRAFFIC_INTERVAL } else { TRAFFIC_INTERVAL }
    }

    /// What the host has exchanged with `destination` since it last said, even if nothing. It says
    /// so every `traffic_interval` for each route of this node's own.
    pub fn handle_traffic(&mut self, now: Time, destination: MemberId, traffic: Traffic) {
        let urgency = self.gateways.urgency(destination);
        self.step(now, |node| node.origin.note_sent(&mut node.cx, destination, traffic, urgency));
    }

    /// The default routes that this node can offer as a gateway, and those that it needs from one.
    pub fn handle_uplinks(&mut self, now: Time, offered: Uplinks, needed: Uplinks) {
        self.step(now, |node| {
            node.cx.uplinks = offered;
            node.gateways.set_needed(needed);
        });
    }

    /// The answer to `Action::Count`: the bytes from `source` since the host began to count them.
    pub fn handle_received(&mut self, now: Time, source: MemberId, bytes: u64) {
        self.step(now, |node| {
            let outcome = node.transit.answer_tally(&mut node.cx, source, bytes);
            node.cx.count_failure(outcome);
        });
    }

    /// The radio reports that the station at `hop` did not acknowledge a frame.
    pub fn handle_radio_failure(&mut self, now: Time, hop: Hop) {
        self.step(now, |node| node.link.note_radio_failure(&mut node.cx, hop));
    }

    /// The operator hands in a certificate, and the mesh spreads it if it is news.
    pub fn handle_certificate(
        &mut self,
        now: Time,
        signed: SignedCertificate,
    ) -> Result<(), Refusal> {
        self.step(now, |node| node.cx.learn(signed).map(drop))
    }

    /// The host could not carry out `Action::Install`.
    pub fn handle_install_failure(&mut self, now: Time, pair: Pair) {
        self.step(now, |node| {
            if pair.source == node.cx.me {
                node.origin.drop_paths(&mut node.cx, Some(pair.destination), |_| true);
            }
            let ends = (Some(&pair.source), Some(&pair.destination));
            node.transit.withdraw(&mut node.cx, |_, path, _| (path.first(), path.last()) == ends);
        });
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.step(now, |node| {
            node.link.handle_timeout(&mut node.cx);
            node.gossip.handle_timeout(&mut node.cx);
            node.srp.handle_timeout(&mut node.cx);
            node.origin.handle_timeout(&mut node.cx);
            node.transit.handle_timeout(&mut node.cx);
        });
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([
            self.link.poll_timeout(&self.cx),
            self.gossip.poll_timeout(&self.cx),
            self.srp.poll_timeout(&self.cx),
            self.inquiries.poll_timeout(),
            self.origin.poll_timeout(),
            self.transit.poll_timeout(),
            self.lookups.poll_timeout(),
            self.gateways.poll_timeout(self.cx.now),
        ])
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        while self.cx.actions.is_empty() {
            let outgoing = self.cx.outbox.pop_front()?;
            self.transmit(outgoing);
        }
        let action = self.cx.actions.pop_front()?;
        if let Action::Transmit(hop, frame) = &action {
            self.link.note_transmitted(&mut self.cx, *hop, frame.len());
        }
        Some(action)
    }

    /// Hands a message to the link layer.
    pub fn transmit(&mut self, outgoing: Outgoing) {
        self.link.send(&mut self.cx, outgoing);
        if !self.cx.notices.is_empty() {
            self.settle();
        }
    }

    /// The messages that `poll_action` has yet to hand to the link layer.
    pub fn outbox(&mut self) -> &mut VecDeque<Outgoing> {
        &mut self.cx.outbox
    }

    pub fn keyring(&self) -> &Keyring {
        &self.cx.keyring
    }

    pub fn rules(&self) -> Rules {
        self.cx.rules
    }

    pub fn links(&self) -> impl Iterator<Item = (MemberId, Neighbor)> {
        self.link.links()
    }

    /// `None` unless the interface is up.
    pub fn channel_use(&self, now: Time, port: Port) -> Option<ChannelUse> {
        self.link.channel_use(&self.cx, port, now)
    }

    pub fn route(&self, destination: MemberId) -> Option<&Route> {
        self.origin.route(destination)
    }

    /// Where this node's packets for `destination` go first.
    pub fn first_hop(&self, destination: MemberId) -> Option<Hop> {
        Some(self.cx.neighbors.get(&self.route(destination)?.path[1])?.hop)
    }

    pub fn health(&self, destination: MemberId) -> Health {
        self.origin.health(destination)
    }

    pub fn routes(&self) -> impl Iterator<Item = &Route> {
        self.origin.routes()
    }

    /// How many other pairs' packets this node forwards.
    pub fn transit_routes(&self) -> usize {
        self.transit.paths().count()
    }

    pub fn transit_paths(&self) -> impl Iterator<Item = &[MemberId]> {
        self.transit.paths()
    }

    pub fn gateways(&self) -> Choice {
        self.gateways.chosen()
    }

    pub fn refused(&self) -> &BTreeMap<Refusal, u64> {
        &self.cx.refused
    }

    pub fn epsilon_checks(&self) -> u64 {
        self.cx.epsilon_checks.get()
    }

    /// Adds drops of the host's to the counters.
    pub fn count(&mut self, refusal: Refusal, drops: u64) {
        if drops > 0 {
            *self.cx.refused.entry(refusal).or_default() += drops;
        }
    }

    pub fn open_handshakes(&self) -> usize {
        self.link.open_handshakes()
    }

    fn step<T>(&mut self, now: Time, event: impl FnOnce(&mut Self) -> T) -> T {
        self.cx.now = self.cx.now.max(now);
        let result = event(self);
        self.settle();
        result
    }

    fn dispatch(&mut self, sender: MemberId, message: Message) -> Result<(), Refusal> {
        let Self { cx, gossip, srp, origin, transit, gateways, .. } = self;
        match message {
            Message::Hello(hello) => gossip.hear_hello(cx, sender, hello.digest),
            Message::Report(_) | Message::Probe(_) => {}
            Message::Inventory(inventory) => gossip.answer(cx, sender, inventory)?,
            Message::Certificates(batch) => gossip.accept(cx, sender, batch),
            Message::Query(query) => srp.handle_query(cx, sender, query)?,
            Message::Reply(reply) => srp.handle_reply(cx, sender, reply)?,
            Message::Recall(query) => srp.handle_recall(cx, sender, query)?,
            Message::Commit(commit) => {
                if let Some(mirror) = transit.handle_commit(cx, sender, commit)? {
                    origin.offer_mirror(cx, mirror);
                }
            }
            Message::Confirm(confirm) if confirm.pair.source == cx.me => {
                origin.handle_confirm(cx, sender, &confirm)?;
            }
            Message::Confirm(confirm) => transit.handle_confirm(cx, sender, confirm)?,
            Message::RouteError(error) if error.pair.source == cx.me => {
                origin.handle_error(cx, sender, &error)?;
            }
            Message::RouteError(error) => transit.handle_error(cx, sender, error)?,
            Message::Tally(tally) => transit.handle_tally(cx, sender, tally)?,
            Message::Receipt(receipt) if receipt.pair.source == cx.me => {
                origin.handle_receipt(cx, receipt)?;
                gateways.note_report(cx.now, receipt.pair.destination, receipt.uplinks);
            }
            Message::Receipt(receipt) => transit.handle_receipt(cx, sender, receipt)?,
        }
        Ok(())
    }

    /// Lets each layer react to what the others have done.
    fn settle(&mut self) {
        while let Some(notice) = self.cx.notices.pop_front() {
            self.spread(notice);
        }
        let Self { cx, srp, origin, lookups, gateways, inquiries, .. } = self;
        for outcome in srp.take_outcomes() {
            match outcome {
                Outcome::Found(discovered) => origin.offer_discovered(cx, discovered),
                Outcome::Ended(destination) => origin.reconsider(Some(destination)),
                Outcome::Note { path, note } => inquiries.read(cx, srp, path, note),
                Outcome::NoteAnswered { by, read: false } => inquiries.note_unread(cx, by),
                Outcome::NoteAnswered { read: true, .. } => {}
            }
        }
        lookups.press(cx, origin);
        gateways.advance(cx, origin);
        origin.advance(cx, srp);
        lookups.conclude(cx, origin, srp);
        inquiries.advance(cx, origin, srp);
    }

    fn spread(&mut self, notice: Notice) {
        let Self { cx, link, gossip, origin, transit, lookups, gateways, .. } = self;
        match notice {
            Notice::NeighborUp => {
                // Later neighbours come and go too often to ask every gateway again.
                if cx.neighbors.len() == 1 {
                    gateways.hurry();
                }
                lookups.note_new_neighbor(cx.now);
                origin.reconsider(None);
                transit.recheck_addresses(cx);
            }
            Notice::NeighborDown(neighbor) => {
                gossip.forget(neighbor);
                origin.note_link(cx, neighbor, Trouble::Broken);
                transit.withdraw(cx, |_, _, successor| successor == neighbor);
            }
            Notice::Stalled(neighbor) => {
                origin.note_link(cx, neighbor, Trouble::Stalled);
                transit.report_stall(cx, neighbor);
            }
            Notice::Watch(neighbor) => link.watch(cx, neighbor),
            Notice::Undelivered(neighbor, Message::Commit(commit)) if commit.path[0] == cx.me => {
                origin.note_undelivered(cx, commit.path[commit.path.len() - 1], neighbor);
            }
            Notice::Undelivered(_, Message::Commit(commit)) => {
                transit.handle_undelivered(cx, &commit)
            }
            Notice::Undelivered(..) => {}
            Notice::KeyRetired(member) => {
                cx.act(Action::Retired(member));
                origin.drop_paths(cx, None, |path| path.contains(&member));
                transit.withdraw(cx, |_, path, _| path.contains(&member));
                link.forget(cx, member);
            }
            Notice::Learned(member) => {
                cx.act(Action::Learned(member));
                if cx.keyring.roster().member(member).is_some_and(|it| it.grants.gateway) {
                    gateways.hurry();
                }
                link.announce(cx);
                lookups.note_roster_change(cx);
            }
        }
    }
}
