//! Brings an authority that was restored from a backup up to date from a member's roster.

use std::collections::{BTreeMap, BTreeSet};

use super::{Authority, EnrollError};
use crate::identity::{Certificate, Listed, RosterFile};
use crate::refusal::Refusal;

/// No authority issues this many certificates. A thief could use a higher serial so that the
/// authority could never issue a later one.
const MAX_SERIAL: u32 = 1 << 31;

/// What [`Authority::catch_up`] has done.
#[derive(Debug, Default)]
pub struct CaughtUp {
    /// The certificates that the authority had no record of.
    pub learned: Vec<Certificate>,
    /// The certificates signed again with a higher serial, because each had a rival.
    pub reissued: Vec<Certificate>,
    /// The keys now revoked because another key has taken their address.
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
    pub fn catch_up(&mut self, member: &RosterFile) -> Result<CaughtUp, EnrollError> {
        for event in &member.key_log.0 {
            match self.key_log.adopt(&self.network, event) {
                Ok(_) => {}
                Err(Refusal::BadKeyEvent) => {
                    return Err(EnrollError::OtherNetwork(self.network.name.clone()));
                }
                Err(_) => break,
            }
        }
        let is_replaced = matches!(self.signer(), Err(EnrollError::Replaced));
        // With no recovery key, adopting another's rotation would leave this authority unable to
        // serve even the members that have not followed it.
        if is_replaced && self.key_log.pin().is_none() {
            return Err(EnrollError::RotatedElsewhere);
        }
        let mut report = CaughtUp { is_replaced, ..CaughtUp::default() };
        let mut known: BTreeSet<_> = self.issued.iter().map(|entry| entry.fingerprint).collect();
        for Listed(signed) in &member.certificates {
            if known.insert(signed.fingerprint()) {
                match self.key_log.verify(&self.network, signed) {
                    Ok(certificate) if certificate.serial < MAX_SERIAL => {
                        self.record(signed.clone())?;
                        report.learned.push(certificate);
                    }
                    _ => report.ignored += 1,
                }
            }
        }
        let is_unrotated = self.key_log.last_rotation().is_none();
        if is_unrotated && report.ignored > 0 && report.ignored == member.certificates.len() {
            return Err(EnrollError::OtherNetwork(self.network.name.clone()));
        }
        if !is_replaced {
            self.settle_disputes(&mut report)?;
        }
        Ok(report)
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
            report.displaced.push(certificate);
        }
        let winner = |rival: &Certificate| match self.roster.entry(rival.id) {
            Some(entry) => entry.certificate.clone(),
            None => rival.clone().revocation(),
        };
        report.reissued = self.roster.rivals().map(|rival| winner(&rival.certificate)).collect();
        report.reissued.iter().try_for_each(|winner| self.issue(winner.clone()).map(drop))
    }
}
