//! The part of a node's interface that concerns an encrypted network.

use super::Node;
use crate::action::Action;
use crate::identity::MemberId;
use crate::time::Time;
use crate::wire::Extension;

impl Node {
    /// Whether `member` encrypts, by its advertisement. `None` if it is not on the map.
    pub fn encrypts(&self, member: MemberId) -> Option<bool> {
        if member == self.cx.me {
            return Some(self.cx.is_encrypted());
        }
        self.cx.map.distance(member)?;
        let attributes = self.cx.attributes_of(member).unwrap_or_default();
        Some(attributes.read::<[u8; 0]>(Extension::Encrypts).is_some())
    }

    /// Reports that the host lacks associations that it was given: one member's, or with `None`
    /// anyone's. The node drops those keys, and agrees on new ones where it has a route.
    pub fn handle_associations_lost(&mut self, now: Time, member: Option<MemberId>) {
        self.step(now, |node| node.associations.forget(&mut node.cx, member));
    }

    /// Tells the host and the layers, once, that the network is encrypted.
    pub(super) fn follow_conversion(&mut self) {
        if self.cx.is_encrypted() && !std::mem::replace(&mut self.has_converted, true) {
            self.cx.act(Action::Encrypt);
            self.link.start_sealing(&mut self.cx);
            self.slsp.iter_mut().for_each(|slsp| slsp.note_attributes(self.cx.now));
        }
    }
}
