//! Pins a recovery key, and replaces the authority's key.

use std::cmp::Reverse;

use super::{Authority, EnrollError, key_pair, public_key};
use crate::identity::key_event::MAX_KEPT;
use crate::identity::{Entry, EventKind, Fingerprint, KeyEvent, RecoveryKey};

impl Authority {
    /// Names the network's recovery key. The authority keeps only its public half.
    pub fn pin(&mut self, recovery: &RecoveryKey) -> Result<(), EnrollError> {
        if self.key_log.pin().is_some() {
            return Err(EnrollError::AlreadyPinned);
        }
        let place = (EventKind::Pin, self.key_log.head(), 0);
        let event =
            KeyEvent::sign(&self.network, &self.signer()?, place, recovery.public(), Vec::new());
        self.log(&event)
    }

    /// Makes `seed` the signing key, so it must be random and secret. The old key endorses the new
    /// one, unless `recovery` is given. Every current member and every revocation is kept.
    pub fn rotate(
        &mut self,
        seed: [u8; 32],
        recovery: Option<&RecoveryKey>,
    ) -> Result<(), EnrollError> {
        let (signer, place) = match recovery {
            None => (self.signer()?, (EventKind::Rotation, self.key_log.head(), 0)),
            Some(recovery) => {
                let pin = self.key_log.pin().ok_or(EnrollError::NotPinned)?;
                if recovery.public() != pin.header().key {
                    return Err(EnrollError::WrongRecoveryKey);
                }
                let last = self.key_log.recovery().map_or(0, |event| event.header().number);
                let number = last.checked_add(1).ok_or(EnrollError::KeyLogFull)?;
                (key_pair(&recovery.seed()), (EventKind::Recovery, pin.fingerprint(), number))
            }
        };
        let key = public_key(&key_pair(&seed));
        self.log(&KeyEvent::sign(&self.network, &signer, place, key, self.kept()))?;
        self.secret_key = seed;
        // After `catch_up_on_keys`, none of the kept certificates may say that the network is
        // encrypted.
        if !self.roster.is_encrypted() || self.can_convert() {
            return Ok(());
        }
        match self.encrypt() {
            // A thief must not be able to stop a recovery by using up the members' serials.
            Err(EnrollError::SerialsExhausted(_)) => Ok(()),
            outcome => outcome,
        }
    }

    fn log(&mut self, event: &KeyEvent) -> Result<(), EnrollError> {
        self.key_log.adopt(&self.network, event).map(drop).map_err(|_| EnrollError::KeyLogFull)
    }

    /// The certificates in force and the revocations, and then the current members' superseded
    /// certificates. A member shows its first certificate in handshakes, and a node that has missed
    /// a grant holds an earlier one, so voiding those would interrupt traffic.
    fn kept(&self) -> Vec<Fingerprint> {
        let is_current = |entry: &&Entry| {
            let member = self.roster.member(entry.certificate.id);
            entry.certificate.revoked || member.is_some_and(|it| it.key == entry.certificate.key)
        };
        let mut kept: Vec<_> = self.issued.iter().map(AsRef::as_ref).filter(is_current).collect();
        kept.sort_by_key(|entry| Reverse(self.roster.holds(entry.fingerprint)));
        kept.into_iter().map(|entry| entry.fingerprint).take(MAX_KEPT).collect()
    }
}
