//! A member that misbehaves.
//!
//! It holds valid keys and runs the real node, and stands between that node's link layer and the
//! layers above: it sees every message in either direction, and may drop, edit or invent any.

use srp_proto::identity::{Keyring, MemberId};
use srp_proto::internal::Outgoing;
use srp_proto::internal::wire::Message;
use srp_proto::{Node, Time};

#[derive(Clone, Debug)]
pub enum Event {
    /// A neighbour has sent this.
    Heard(MemberId, Message),
    /// The adversary's own node wants to send this.
    Saying(Outgoing),
    /// A colluder has sent this through a private tunnel.
    Tunnelled(MemberId, Message),
}

/// Decides the fate of every message. A message is dropped unless `act` passes it on, for example
/// with `Agent::obey`.
pub trait Adversary {
    fn act(&mut self, agent: &mut Agent<'_>, event: Event);
}

impl<F: FnMut(&mut Agent<'_>, Event)> Adversary for F {
    fn act(&mut self, agent: &mut Agent<'_>, event: Event) {
        self(agent, event);
    }
}

/// What an adversary can use while it handles an event: its node, its keys and its tunnels.
pub struct Agent<'a> {
    pub now: Time,
    pub node: &'a mut Node,
    /// Its own keys, and nobody else's.
    pub keyring: &'a mut Keyring,
    /// Messages to deliver to colluders out of band, however many hops away they are.
    pub tunnel: Vec<(MemberId, Message)>,
}

impl Agent<'_> {
    pub fn me(&self) -> MemberId {
        self.keyring.me()
    }

    /// Handles the event as a correct node would.
    pub fn obey(&mut self, event: Event) {
        match event {
            Event::Heard(sender, message) => self.node.handle_message(self.now, sender, message),
            Event::Saying(outgoing) => self.node.transmit(outgoing),
            Event::Tunnelled(..) => {}
        }
    }

    pub fn send(&mut self, to: MemberId, message: Message) {
        self.node.transmit(Outgoing { to: Some(to), message, payer: self.me() });
    }

    pub fn broadcast(&mut self, message: Message) {
        self.node.transmit(Outgoing { to: None, message, payer: self.me() });
    }

    /// Passes the event to the adversary, and then each message that its node has queued to send.
    pub fn consult(&mut self, adversary: &mut dyn Adversary, event: Option<Event>) {
        if let Some(event) = event {
            adversary.act(self, event);
        }
        while let Some(outgoing) = self.node.outbox().pop_front() {
            adversary.act(self, Event::Saying(outgoing));
        }
    }
}
