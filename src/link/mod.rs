//! Neighbours, and the paper's Send_L, Bcast_L and Receive_L.
//!
//! A message leaves this layer only if it comes, for the first time and in a live session, from
//! the member that its frame names.

mod handshake;
mod hello;
pub mod proof;
mod pulse;
mod quality;
mod receive;
mod session;
mod window;

use std::collections::BTreeMap;

pub use session::SEND_TIMEOUT;

use self::handshake::{Agreement, Handshakes};
use self::hello::{Burst, HelloSchedule};
use self::quality::Quality;
use self::session::Session;
use crate::action::{Action, Hop, Port};
use crate::context::{Context, Neighbor, Notice, Outgoing};
use crate::identity::{MemberId, sha256};
use crate::refusal::{Refusal, require};
use crate::time::Time;
use crate::wire::{Body, Broadcast, Frame, Mac, Message};

/// Sessions on one interface.
pub const MAX_NEIGHBORS: usize = 256;

/// One interface and the sessions on it.
struct Interface {
    mac: Mac,
    /// The host's reading for a link that it knows nothing more about.
    reading: u32,
    counter: u64,
    hello: HelloSchedule,
    handshakes: Handshakes,
    sessions: BTreeMap<MemberId, Session>,
}

impl Interface {
    fn broadcast(&mut self, cx: &mut Context, port: Port, message: &[u8]) {
        self.counter += 1;
        let (counter, digest) = (self.counter, sha256(&[message]));
        let tag = |session: &Session| (session.peer, session.tag_broadcast(counter, &digest));
        let mut tags: Vec<_> = self.sessions.values().map(tag).collect();
        let capacity = Broadcast::capacity(message.len()).max(1);
        let split = tags.len() > capacity;
        loop {
            let rest = tags.split_off(capacity.min(tags.len()));
            let body = Body::Broadcast(Broadcast { counter, split, tags, message });
            transmit(cx, Hop { port, mac: Mac::BROADCAST }, body);
            if rest.is_empty() {
                return;
            }
            tags = rest;
        }
    }

    /// The neighbours that hellos are paced for. A hub's neighbours may not hear each other, and
    /// would swamp it if each went by its own count.
    fn crowd(&self) -> usize {
        let largest = self.sessions.values().map(|session| session.audience).max();
        self.sessions.len().max(largest.unwrap_or(0) / 4)
    }

    fn start_measuring(&mut self, cx: &mut Context, burst: Burst) {
        if quality::counts_loss(cx.rules.measure) {
            self.hello.start_burst(cx, self.crowd(), burst);
        }
    }
}

fn encode(cx: &Context, body: Body<'_>) -> Vec<u8> {
    Frame { network: cx.keyring.network_id(), sender: cx.me, body }.encode()
}

fn transmit(cx: &mut Context, hop: Hop, body: Body<'_>) {
    let frame = encode(cx, body);
    cx.act(Action::Transmit(hop, frame));
}

pub struct Link {
    interfaces: BTreeMap<Port, Interface>,
}

impl Link {
    pub fn new() -> Self {
        Self { interfaces: BTreeMap::new() }
    }

    pub fn port_up(&mut self, cx: &mut Context, port: Port, mac: Mac, reading: u32) {
        self.port_down(cx, port);
        let (hello, handshakes) = (HelloSchedule::new(cx.now), Handshakes::new());
        let sessions = BTreeMap::new();
        self.interfaces
            .insert(port, Interface { mac, reading, counter: 0, hello, handshakes, sessions });
    }

    pub fn port_down(&mut self, cx: &mut Context, port: Port) {
        let sessions = self.interfaces.remove(&port).map(|interface| interface.sessions);
        for session in sessions.into_iter().flat_map(BTreeMap::into_values) {
            self.retire(cx, session);
        }
    }

    /// Ends every session with `peer`.
    pub fn forget(&mut self, cx: &mut Context, peer: MemberId) {
        for port in self.interfaces.keys().copied().collect::<Vec<_>>() {
            self.close(cx, peer, port);
        }
    }

    /// Takes the host's reading for the link to the station at `hop`.
    pub fn set_reading(&mut self, cx: &mut Context, hop: Hop, reading: u32) {
        if let Some(session) = self.session_at(hop)
            && session.quality.take_given(reading)
        {
            session.report(cx, false);
            let peer = session.peer;
            self.publish(cx, peer);
        }
    }

    /// The radio could not deliver a frame to the station at `hop`.
    pub fn note_radio_failure(&mut self, cx: &mut Context, hop: Hop) {
        if let Some(session) = self.session_at(hop) {
            session.note_radio_failure(cx.now);
            let peer = session.peer;
            self.publish(cx, peer);
        }
    }

    /// Probes the link in use to `peer` for a while.
    pub fn watch(&mut self, cx: &Context, peer: MemberId) {
        if let Some(session) = self.session_in_use(cx, peer) {
            session.pulse.watch(cx.now);
        }
    }

    fn session_at(&mut self, hop: Hop) -> Option<&mut Session> {
        self.interfaces.get_mut(&hop.port)?.sessions.values_mut().find(|it| it.hop == hop)
    }

    fn session_in_use(&mut self, cx: &Context, peer: MemberId) -> Option<&mut Session> {
        self.interfaces.get_mut(&cx.neighbors.get(&peer)?.hop.port)?.sessions.get_mut(&peer)
    }

    /// Says hello soon, because the roster's digest has changed.
    pub fn announce(&mut self, cx: &mut Context) {
        for interface in self.interfaces.values_mut() {
            interface.hello.hurry(cx, interface.crowd());
        }
    }

    /// Send_L or Bcast_L. A failed Send_L ends in `Notice::Undelivered`.
    pub fn send(&mut self, cx: &mut Context, Outgoing { to, message, payer }: Outgoing) {
        let Some(peer) = to else {
            let message = message.encode();
            for (port, interface) in &mut self.interfaces {
                interface.broadcast(cx, *port, &message);
            }
            return;
        };
        match self.session_in_use(cx, peer) {
            Some(session) => session.send(cx, message, payer),
            None => cx.notices.push_back(Notice::Undelivered(peer, message)),
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let deadlines = self.interfaces.values().flat_map(|interface| {
            interface.sessions.values().map(Session::poll_timeout).chain([interface.hello.due()])
        });
        deadlines.min()
    }

    pub fn handle_timeout(&mut self, cx: &mut Context) {
        let (mut stalled, mut gone) = (Vec::new(), Vec::new());
        for (port, interface) in &mut self.interfaces {
            if interface.hello.due() <= cx.now {
                let hello = Message::Hello(cx.keyring.roster().digest());
                interface.broadcast(cx, *port, &hello.encode());
                interface.hello.sent(cx, interface.crowd());
            }
            for session in interface.sessions.values_mut() {
                for message in session.handle_timeout(cx) {
                    cx.notices.push_back(Notice::Undelivered(session.peer, message));
                }
                stalled.extend(session.pulse.is_stalled().then_some(session.peer));
                if session.is_gone(cx.now) {
                    gone.push((session.peer, *port));
                }
            }
        }
        stalled.into_iter().for_each(|peer| self.publish(cx, peer));
        for (peer, port) in gone {
            self.close(cx, peer, port);
        }
    }

    /// Every link that is up: a neighbour heard on two interfaces appears twice.
    pub fn links(&self) -> impl Iterator<Item = (MemberId, Neighbor)> {
        let sessions = self.interfaces.values().flat_map(|interface| interface.sessions.values());
        sessions.filter_map(|session| Some((session.peer, session.as_neighbor()?)))
    }

    fn establish(&mut self, cx: &mut Context, agreement: Agreement) -> Result<(), Refusal> {
        let (peer, port) = (agreement.peer, agreement.hop.port);
        // A peer that shakes hands again has restarted, and has lost its routes.
        self.close(cx, peer, port);
        let interface = self.interfaces.get_mut(&port).ok_or(Refusal::NoSession)?;
        require(interface.sessions.len() < MAX_NEIGHBORS, Refusal::NeighborTableFull)?;
        let quality = Quality::new(cx.rules.measure, interface.reading);
        interface.sessions.insert(peer, Session::new(cx, agreement, quality));
        Ok(())
    }

    fn close(&mut self, cx: &mut Context, peer: MemberId, port: Port) {
        let interface = self.interfaces.get_mut(&port);
        if let Some(session) = interface.and_then(|interface| interface.sessions.remove(&peer)) {
            self.retire(cx, session);
        }
    }

    fn retire(&self, cx: &mut Context, session: Session) {
        let peer = session.peer;
        cx.notices.extend(session.close().map(|message| Notice::Undelivered(peer, message)));
        self.publish(cx, peer);
    }

    /// Shows the other layers and the host the best link to `peer`.
    fn publish(&self, cx: &mut Context, peer: MemberId) {
        let rules = cx.rules;
        let before = cx.neighbors.get(&peer).map(|neighbor| neighbor.hop);
        let links = self.interfaces.values().filter_map(|interface| {
            let link = interface.sessions.get(&peer)?.as_neighbor()?;
            // Between equally good links take the cheaper interface, and then the one in use.
            let price = if rules.takes_reading() { 0 } else { interface.reading };
            Some((
                (link.stalled, rules.cost(1, &[link.metric]), price, Some(link.hop) != before),
                link,
            ))
        });
        match links.min_by_key(|(rank, _)| *rank).map(|(_, link)| link) {
            Some(best) => {
                let was_stalled = cx.neighbors.insert(peer, best).is_some_and(|old| old.stalled);
                if best.stalled && !was_stalled {
                    cx.act(Action::Stalled(peer));
                    cx.notices.push_back(Notice::Stalled(peer));
                }
                if before != Some(best.hop) {
                    cx.act(Action::NeighborUp(peer, best.hop));
                    cx.notices.push_back(Notice::NeighborUp);
                }
            }
            None if before.is_some() => {
                cx.neighbors.remove(&peer);
                cx.audiences.remove(&peer);
                cx.act(Action::NeighborDown(peer));
                cx.notices.push_back(Notice::NeighborDown(peer));
            }
            None => {}
        }
    }

    #[cfg(test)]
    pub fn open_handshakes(&self) -> usize {
        self.interfaces.values().map(|interface| interface.handshakes.len()).sum()
    }
}
