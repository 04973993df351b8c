//! The key log: the chain of key events that leads from a network's first authority key to the
//! present one.

use super::{
    Certificate, EventHeader, EventKind, Fingerprint, KeyEvent, Network, SignedCertificate,
};
use crate::refusal::{Refusal, require};

/// The most events in a log, and the most certificates that they may keep in all. A recovery is
/// exempt from both limits, so that a thief cannot prevent one by filling the log.
pub(crate) const MAX_EVENTS: usize = 127;
const MAX_KEPT_IN_ALL: usize = 100_000;

/// The verified key events that a node or an authority has accepted, oldest first. Each names the
/// one before it.
///
/// Two events with the same parent are *rivals*. No clock can say which is older, so the log keeps
/// the one that it accepted first. The exception is a recovery, which replaces everything after the
/// pin except a recovery with a higher number.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyLog(Vec<KeyEvent>);

impl KeyLog {
    /// Verifies a whole chain of events.
    pub fn verified(network: &Network, events: &[KeyEvent]) -> Result<Self, Refusal> {
        let mut log = Self::default();
        events.iter().try_for_each(|event| log.adopt(network, event).map(drop))?;
        Ok(log)
    }

    pub fn events(&self) -> &[KeyEvent] {
        &self.0
    }

    /// The last event's fingerprint, or zeros if the log is empty.
    pub fn head(&self) -> Fingerprint {
        self.0.last().map(KeyEvent::fingerprint).unwrap_or_default()
    }

    /// The event that named the recovery key.
    pub fn pin(&self) -> Option<&KeyEvent> {
        self.0.iter().find(|event| event.header().kind == EventKind::Pin)
    }

    /// The recovery in force.
    pub(super) fn recovery(&self) -> Option<&KeyEvent> {
        self.0.iter().find(|event| event.header().kind == EventKind::Recovery)
    }

    /// The rotation or recovery that named the authority's present key.
    pub fn last_rotation(&self) -> Option<&KeyEvent> {
        last_rotation(&self.0)
    }

    /// The authority's present public key.
    pub fn authority_key(&self, network: &Network) -> [u8; 32] {
        key_after(network, &self.0)
    }

    /// Decodes a certificate that the present key has signed, or that the last rotation keeps.
    pub fn verify(
        &self,
        network: &Network,
        signed: &SignedCertificate,
    ) -> Result<Certificate, Refusal> {
        if self.last_rotation().is_some_and(|rotation| rotation.keeps(signed.fingerprint())) {
            return signed.claims();
        }
        signed.verify_with(network, &self.authority_key(network))
    }

    /// Checks an event's signature and rank. Returns the index that the event would take, or `None`
    /// if the log has it already.
    pub(crate) fn place(
        &self,
        network: &Network,
        header: &EventHeader,
    ) -> Result<Option<usize>, Refusal> {
        let fingerprint = header.fingerprint();
        if self.index_after(fingerprint).is_some() {
            return Ok(None);
        }
        let index = self.index_after(header.parent).ok_or(Refusal::BadKeyEvent)?;
        let (earlier, displaced) = self.0.split_at(index);
        let pin = earlier.iter().map(KeyEvent::header).find(|old| old.kind == EventKind::Pin);
        let signer = match (header.kind, pin) {
            (EventKind::Recovery, Some(pin)) if pin.fingerprint() == header.parent => pin.key,
            (EventKind::Pin, None) | (EventKind::Rotation, _) => key_after(network, earlier),
            _ => return Err(Refusal::BadKeyEvent),
        };
        require(header.is_signed_by(network, &signer), Refusal::BadKeyEvent)?;

        let is_recovery = header.kind == EventKind::Recovery;
        match displaced.first() {
            Some(held) if held.header().kind == EventKind::Recovery => {
                let is_later =
                    (header.number, fingerprint) > (held.header().number, held.fingerprint());
                require(is_recovery && is_later, Refusal::OutrankedKeyEvent)?;
            }
            Some(_) => require(is_recovery, Refusal::RivalKeyEvent)?,
            None => {
                let headers = earlier.iter().map(KeyEvent::header).chain([header]);
                let kept: usize = headers.map(|header| usize::from(header.kept)).sum();
                let has_room = index < MAX_EVENTS && kept <= MAX_KEPT_IN_ALL;
                require(is_recovery || has_room, Refusal::KeyLogFull)?;
            }
        }
        Ok(Some(index))
    }

    /// Verifies an event and adds it. Returns false if the log has it already.
    pub fn adopt(&mut self, network: &Network, event: &KeyEvent) -> Result<bool, Refusal> {
        let Some(index) = self.place(network, event.header())? else { return Ok(false) };
        self.0.truncate(index);
        self.0.push(event.clone());
        Ok(true)
    }

    /// The later of this log and `trusted`. If the two hold rival events, `trusted` wins.
    pub(super) fn merged_with(&self, network: &Network, trusted: &Self) -> Self {
        let mut merged = self.clone();
        match trusted.0.iter().try_for_each(|event| merged.adopt(network, event).map(drop)) {
            Ok(()) | Err(Refusal::OutrankedKeyEvent) => merged,
            Err(_) => trusted.clone(),
        }
    }

    /// The index that a child of this event has. Zeros stand for the start of the log.
    fn index_after(&self, event: Fingerprint) -> Option<usize> {
        let fingerprints = self.0.iter().map(KeyEvent::fingerprint);
        [Fingerprint::default()].into_iter().chain(fingerprints).position(|held| held == event)
    }
}

fn last_rotation(events: &[KeyEvent]) -> Option<&KeyEvent> {
    events.iter().rfind(|event| event.header().kind != EventKind::Pin)
}

/// The authority's key once `events` have taken effect.
fn key_after(network: &Network, events: &[KeyEvent]) -> [u8; 32] {
    last_rotation(events).map_or(network.authority, |rotation| rotation.header().key)
}

#[cfg(test)]
mod tests {
    use ring::signature::KeyPair;

    use super::EventKind::*;
    use super::*;
    use crate::identity::Authority;
    use crate::identity::authority::key_pair;
    use crate::metric::Metric;

    /// The seeds of the network's first key, and of the recovery key.
    const FIRST: u8 = 1;
    const PAPER: u8 = 9;

    fn network() -> Network {
        Authority::example(FIRST, Metric::Etx).network
    }

    /// An event that the key with the seed `by` signs, and that names the key with the seed `key`.
    fn event(kind: EventKind, parent: Option<&KeyEvent>, number: u16, by: u8, key: u8) -> KeyEvent {
        let parent = parent.map(KeyEvent::fingerprint).unwrap_or_default();
        let key = key_pair(&[key; 32]).public_key().as_ref().try_into().unwrap();
        KeyEvent::sign(&network(), &key_pair(&[by; 32]), (kind, parent, number), key, Vec::new())
    }

    fn log(events: &[&KeyEvent]) -> Result<KeyLog, Refusal> {
        KeyLog::verified(&network(), &Vec::from_iter(events.iter().copied().cloned()))
    }

    #[test]
    fn only_the_key_in_force_extends_the_log_and_the_first_of_two_rivals_stays() {
        let rotation = event(Rotation, None, 0, FIRST, 2);
        let again = event(Rotation, Some(&rotation), 0, 2, 3);
        let held = log(&[&rotation, &again, &rotation]).unwrap();
        assert_eq!(held.authority_key(&network()), again.header().key);
        for (late, refusal) in [
            (event(Rotation, Some(&rotation), 0, FIRST, 4), Refusal::BadKeyEvent),
            (event(Pin, Some(&rotation), 0, FIRST, 4), Refusal::BadKeyEvent),
            (event(Rotation, Some(&again), 0, 3, 4), Refusal::BadKeyEvent),
            (event(Recovery, Some(&rotation), 1, 2, 4), Refusal::BadKeyEvent),
            (event(Rotation, None, 7, FIRST, 4), Refusal::RivalKeyEvent),
            (event(Pin, None, 0, FIRST, 4), Refusal::RivalKeyEvent),
        ] {
            assert_eq!(log(&[&rotation, &late]), Err(refusal));
        }
        let other = Network { metric: Metric::Hops, ..network() };
        assert_eq!(KeyLog::verified(&other, &[rotation]), Err(Refusal::BadKeyEvent));
    }

    #[test]
    fn a_recovery_outranks_every_rotation_and_the_pin_cannot_be_replaced() {
        let pin = event(Pin, None, 0, FIRST, PAPER);
        let stolen = event(Rotation, Some(&pin), u16::MAX, FIRST, 2);
        let [first, second] = [1, 2].map(|number| event(Recovery, Some(&pin), number, PAPER, 3));
        assert_eq!(log(&[&pin, &stolen, &first]), log(&[&pin, &first]));
        assert_eq!(log(&[&pin, &first, &second]).unwrap().events(), [pin.clone(), second.clone()]);
        assert_eq!(log(&[&pin, &first, &stolen]), Err(Refusal::OutrankedKeyEvent));
        assert_eq!(log(&[&pin, &second, &first]), Err(Refusal::OutrankedKeyEvent));
        for forged in [
            event(Pin, Some(&stolen), 0, 2, 4),
            event(Recovery, Some(&pin), 9, FIRST, 4),
            event(Recovery, Some(&stolen), 9, PAPER, 4),
            event(Rotation, Some(&pin), 0, PAPER, 4),
        ] {
            assert_eq!(log(&[&pin, &stolen, &forged]), Err(Refusal::BadKeyEvent));
        }
    }

    #[test]
    fn a_thief_who_fills_the_log_cannot_prevent_a_recovery() {
        let (network, pin) = (network(), event(Pin, None, 0, FIRST, PAPER));
        let mut held = log(&[&pin]).unwrap();
        let mut rotate = || held.adopt(&network, &event(Rotation, held.0.last(), 0, FIRST, FIRST));
        assert!((1..MAX_EVENTS).all(|_| rotate() == Ok(true)));
        assert_eq!(rotate(), Err(Refusal::KeyLogFull));
        assert_eq!(held.adopt(&network, &event(Recovery, Some(&pin), 1, PAPER, 3)), Ok(true));
    }

    #[test]
    fn a_bundle_overrules_a_rival_but_not_a_recovery_or_a_later_event() {
        let pin = event(Pin, None, 0, FIRST, PAPER);
        let [ours, rival] = [2, 3].map(|key| event(Rotation, Some(&pin), 0, FIRST, key));
        let bundle = log(&[&pin, &ours]).unwrap();
        let merged = |stored: &KeyLog| stored.merged_with(&network(), &bundle);
        for stored in [log(&[]), log(&[&pin, &rival])] {
            assert_eq!(merged(&stored.unwrap()), bundle);
        }
        let recovered = log(&[&pin, &event(Recovery, Some(&pin), 1, PAPER, 4)]).unwrap();
        let later = log(&[&pin, &ours, &event(Rotation, Some(&ours), 0, 2, 5)]).unwrap();
        assert_eq!([merged(&recovered), merged(&later)], [recovered, later]);
    }
}
