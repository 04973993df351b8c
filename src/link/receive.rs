//! Receive_L.

use super::hello::Burst;
use super::{Interface, Link};
use crate::action::Hop;
use crate::context::CROWD;
use crate::context::Context;
use crate::identity::{MemberId, sha256};
use crate::refusal::{Refusal, require};
use crate::wire::{Ack, Body, Broadcast, Frame, Message, Unicast};

/// A message for the layers above, if the frame held one.
type Received = Result<Option<Message>, Refusal>;

impl Link {
    /// Checks a frame that came from `hop`, and returns its proven sender and message.
    pub fn receive(
        &mut self,
        cx: &mut Context,
        hop: Hop,
        bytes: &[u8],
    ) -> Result<Option<(MemberId, Message)>, Refusal> {
        let Frame { network, sender, body } = Frame::decode(bytes)?;
        require(network == cx.keyring.network_id(), Refusal::OtherNetwork)?;
        require(sender != cx.me, Refusal::OwnIdentity)?;
        require(hop.mac.is_unicast(), Refusal::WrongMac)?;
        let interface = self.interfaces.get_mut(&hop.port).ok_or(Refusal::NoSession)?;

        let session = interface.sessions.get(&sender);
        let known = session.is_some_and(|session| session.hop == hop);
        if !known && session.is_some_and(|session| !session.has_failed()) {
            // It may be the neighbour's second radio in this cell. If instead the neighbour has a
            // new address, the probe fails and a handshake follows.
            interface.probe(cx, sender);
            return Err(Refusal::WrongMac);
        }
        let received = match body {
            Body::Handshake(handshake) => {
                let agreed =
                    interface.handshakes.receive(cx, (sender, hop), interface.mac, handshake)?;
                if let Some(agreement) = agreed {
                    self.establish(cx, agreement)?;
                }
                return Ok(None);
            }
            _ if !known => {
                interface.handshakes.begin(cx, sender, hop);
                return Err(Refusal::NoSession);
            }
            Body::Broadcast(broadcast) => interface.receive_broadcast(cx, sender, &broadcast),
            Body::Unicast(unicast) => interface.receive_unicast(cx, sender, &unicast),
            Body::Ack(ack) => interface.receive_ack(cx, sender, &ack),
        };
        self.publish(cx, sender);
        Ok(received?.map(|message| (sender, message)))
    }
}

impl Interface {
    fn probe(&mut self, cx: &mut Context, peer: MemberId) {
        if let Some(session) = self.sessions.get_mut(&peer) {
            session.probe(cx, false);
        }
    }

    fn receive_broadcast(
        &mut self,
        cx: &mut Context,
        sender: MemberId,
        frame: &Broadcast<'_>,
    ) -> Received {
        let Some(&(_, tag)) = frame.tags.iter().find(|(receiver, _)| *receiver == cx.me) else {
            if frame.split {
                return Ok(None);
            }
            // The sender may have restarted. If so, any frame from us makes it begin a handshake.
            self.probe(cx, sender);
            return Err(Refusal::NotTagged);
        };
        let session = self.sessions.get_mut(&sender).ok_or(Refusal::NoSession)?;
        session.open_broadcast(cx.now, frame.counter, &sha256(&[frame.message]), tag)?;
        session.audience = if frame.split { Broadcast::capacity(0) } else { frame.tags.len() };
        require(session.quality.metric().is_some(), Refusal::NoSession)?;
        if cx.neighbors.len() >= CROWD {
            let audience = cx.audiences.entry(sender).or_default();
            audience.clear();
            audience.extend(frame.tags.iter().map(|(receiver, _)| *receiver));
        }
        if session.measure(cx) {
            self.start_measuring(cx, Burst::Survey);
        }
        match Message::decode(frame.message)? {
            message @ (Message::Hello(_) | Message::Query(_)) => Ok(Some(message)),
            _ => Err(Refusal::Malformed),
        }
    }

    fn receive_unicast(
        &mut self,
        cx: &mut Context,
        sender: MemberId,
        frame: &Unicast<'_>,
    ) -> Received {
        let session = self.sessions.get_mut(&sender).ok_or(Refusal::NoSession)?;
        session.open_unicast(cx, frame)?;
        let report = match Message::decode(frame.message)? {
            Message::Report(report) => report,
            Message::Probe(_) => {
                session.pulse.note_probed(cx.now);
                return Ok(None);
            }
            message => return Ok(Some(message)),
        };
        let first = session.quality.metric().is_none();
        session.quality.hear_report(report.reading, frame.counter);
        if first {
            self.hello.hurry(cx, self.crowd());
            self.start_measuring(cx, Burst::Glance);
        }
        if report.remeasure {
            self.start_measuring(cx, Burst::Survey);
        }
        Ok(None)
    }

    fn receive_ack(&mut self, cx: &mut Context, sender: MemberId, ack: &Ack) -> Received {
        let session = self.sessions.get_mut(&sender).ok_or(Refusal::NoSession)?;
        let tries = session.open_ack(cx.now, ack)?;
        if session.quality.is_surprised_by_tries(tries) && session.probe(cx, true) {
            self.start_measuring(cx, Burst::Survey);
        }
        Ok(None)
    }
}
