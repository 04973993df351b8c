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

/// Nothing happens to an event unless the adversary makes it happen.
pub trait Adversary {
    fn act(&mut self, agent: &mut Agent<'_>, event: Event);
}

impl<F: FnMut(&mut Agent<'_>, Event)> Adversary for F {
    fn act(&mut self, agent: &mut Agent<'_>, event: Event) {
        self(agent, event);
    }
}

/// An adversary's means.
pub struct Agent<'a> {
    pub now: Time,
    pub node: &'a mut Node,
    /// Its own keys, and nobody else's.
    pub keyring: &'a mut Keyring,
    /// Messages for colluders, however far away.
    pub tunnel: Vec<(MemberId, Message)>,
}

impl Agent<'_> {
    pub fn me(&self) -> MemberId {
        self.keyring.me()
    }

    /// Does what a correct node would.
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

    /// Shows the adversary an event, and then whatever its node has come to say.
    pub fn consult(&mut self, adversary: &mut dyn Adversary, event: Option<Event>) {
        if let Some(event) = event {
            adversary.act(self, event);
        }
        while let Some(outgoing) = self.node.outbox().pop_front() {
            adversary.act(self, Event::Saying(outgoing));
        }
    }
}
