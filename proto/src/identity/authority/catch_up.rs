//! Brings an authority that was restored from a backup up to date from a member's roster.

use std::collections::{BTreeMap, BTreeSet};

use super::{Authority, EnrollError};
use crate::identity::{Certificate, EventKind, KeyEvent, Listed, RecoveryKey, RosterFile};
use crate::refusal::Refusal;

/// What [`Authority::catch_up`] has done.
#[derive(Debug, Default)]
pub struct CaughtUp {
    /// The key events that the authority had no record of.
    pub key_events: Vec<EventKind>,
    /// The member has pinned a recovery key that the authority does not know, and has not adopted.
    pub has_unknown_pin: bool,
    /// The certificates that the authority had no record of.
    pub learned: Vec<Certificate>,
    /// The certificates signed again with a higher serial, because each had a rival.
    pub reissued: Vec<Certificate>,
    /// The members now revoked because a later certificate has taken their address.
    pub displaced: Vec<Certificate>,
    /// How many of the member's certificates are not valid under this authority's keys.
    pub ignored: usize,
    /// The authority can sign nothing more, since the mesh has moved on to another key.
    pub is_replaced: bool,
}

impl Authority {
    /// Takes the key events and certificates that this authority lacks from a member's roster. Then
    /// signs what makes members agree even if they go by serials alone, as release 0.1.0 does.
    ///
    /// The roster may hold what a thief has signed with the authority's key. Nothing here can tell,
    /// so the operator must read the result. After an error the authority must not be saved.
    ///
    /// A pin is adopted only if it names `recovery`. A thief's pin would let him undo every later
    /// rotation.
    pub fn catch_up(
        &mut self,
        member: &RosterFile,
        recovery: Option<&RecoveryKey>,
    ) -> Result<CaughtUp, EnrollError> {
        let mut report = CaughtUp::default();
        self.adopt_events(&member.key_log.0, recovery, &mut report)?;
        report.is_replaced = matches!(self.signer(), Err(EnrollError::Replaced));
        // With no recovery key, adopting another's rotation would leave this authority unable to
        // serve even the members that have not followed it.
        if report.is_replaced && self.key_log.pin().is_none() {
            return Err(EnrollError::RotatedElsewhere);
        }
        let mut known: BTreeSet<_> = self.issued.iter().map(|entry| entry.fingerprint).collect();
        for Listed(signed) in &member.certificates {
            if known.insert(signed.fingerprint()) {
                match self.key_log.verify(&self.network, signed) {
                    Ok(certificate) => {
                        self.record(signed.clone())?;
                        report.learned.push(certificate);
                    }
                    Err(_) => report.ignored += 1,
                }
            }
        }
        let is_unrotated = self.key_log.last_rotation().is_none();
        if is_unrotated && report.ignored > 0 && report.ignored == member.certificates.len() {
            return Err(EnrollError::OtherNetwork(self.network.name.clone()));
        }
        self.rebuild_roster()?;
        if !report.is_replaced {
            self.settle_disputes(&mut report)?;
        }
        Ok(report)
    }

    /// Like `catch_up`, but learns no certificate, since a thief may have signed any. It does learn
    /// that the network is encrypted, which no member will go back on, whoever ordered it.
    pub fn catch_up_on_keys(
        &mut self,
        member: &RosterFile,
        recovery: Option<&RecoveryKey>,
    ) -> Result<CaughtUp, EnrollError> {
        let keys = RosterFile { key_log: member.key_log.clone(), certificates: Vec::new() };
        let report = self.catch_up(&keys, recovery)?;
        let converts = |Listed(signed): &Listed| {
            signed.requires_encryption() && self.key_log.verify(&self.network, signed).is_ok()
        };
        if member.certificates.iter().any(converts) {
            self.roster.set_encrypted();
        }
        Ok(report)
    }

    /// Adopts a member's key events, up to the first that conflicts with this authority's own.
    fn adopt_events(
        &mut self,
        events: &[KeyEvent],
        recovery: Option<&RecoveryKey>,
        report: &mut CaughtUp,
    ) -> Result<(), EnrollError> {
        for (index, event) in events.iter().enumerate() {
            let header = event.header();
            match (self.key_log.place(&self.network, header), recovery) {
                (Ok(None), _) => continue,
                (Err(Refusal::BadKeyEvent), _) => {
                    return Err(EnrollError::OtherNetwork(self.network.name.clone()));
                }
                (Err(_), _) => break,
                _ if header.kind != EventKind::Pin => {}
                (_, Some(key)) if key.public() == header.key => {}
                (_, Some(_)) => return Err(EnrollError::WrongRecoveryKey),
                (_, None) if index + 1 < events.len() => return Err(EnrollError::RotatedElsewhere),
                (_, None) => {
                    report.has_unknown_pin = true;
                    break;
                }
            }
            self.key_log.adopt(&self.network, event).map_err(|_| EnrollError::Damaged)?;
            report.key_events.push(header.kind);
        }
        Ok(())
    }

    fn settle_disputes(&mut self, report: &mut CaughtUp) -> Result<(), EnrollError> {
        let in_force: BTreeSet<_> = self.roster.members().map(|member| member.key).collect();
        let is_displaced = |certificate: &&Certificate| {
            !in_force.contains(&certificate.key)
                && self.roster.revocation_of(&certificate.key).is_none()
        };
        let displaced: BTreeMap<_, _> =
            self.certificates().filter(is_displaced).map(|it| (it.key, it.clone())).collect();
        for certificate in displaced.into_values() {
            // With serial 0 the revocation ends the key, and leaves the address to its new holder.
            self.sign(&Certificate { serial: 0, ..certificate.clone().revocation() })?;
            // A member that was enrolled again has lost nothing.
            report
                .displaced
                .extend(self.roster.named(&certificate.name).is_none().then_some(certificate));
        }
        let winner = |rival: &Certificate| match self.roster.entry(rival.id) {
            Some(entry) => entry.certificate.clone(),
            None => rival.clone().revocation(),
        };
        report.reissued = self.roster.rivals().map(|rival| winner(&rival.certificate)).collect();
        report.reissued.iter().try_for_each(|winner| self.issue(winner.clone()).map(drop))
    }
}
