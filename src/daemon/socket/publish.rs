//! Hands what the authority has signed to the node, which spreads it through the mesh.

use srp_proto::identity::{KeyEvent, SignedCertificate};

use crate::control::Published;
use crate::daemon::router::Router;
use crate::failure::Failure;

impl Router {
    /// Takes a revocation or grant, and reports what is in force afterwards.
    pub(super) fn publish(&mut self, signed: SignedCertificate) -> Result<Published, Failure> {
        let keyring = self.node.keyring();
        let (network, before) = (keyring.network().clone(), keyring.roster().digest());
        let log = keyring.roster().key_log().clone();
        let refused = |refusal| Failure::unpublished(refusal, &network, &log);
        let certificate = log.verify(&network, &signed).map_err(refused)?;
        self.node.handle_certificate(self.now(), signed.clone()).map_err(refused)?;
        self.run_actions();
        if certificate.revoked {
            self.check_stored("revocation")?;
        }
        let roster = self.node.keyring().roster();
        let namesake = roster.named(&certificate.name);
        Ok(Published {
            address: certificate.id.address(),
            revoked: certificate.revoked,
            news: roster.digest() != before,
            superseded: roster.entry(certificate.id).is_none_or(|entry| entry.signed != signed),
            neighbors: self.node.links().count(),
            key_revoked: Some(roster.revocation_of(&certificate.key).is_some()),
            has_other_key: namesake.is_some_and(|member| member.key != certificate.key),
            conflict: roster.rival(certificate.id).is_some(),
            rotated: log.last_rotation().is_some(),
            name: certificate.name,
        })
    }

    /// Takes a key log. Returns the number of neighbours that it will spread to.
    pub(super) fn publish_events(&mut self, events: &[KeyEvent]) -> Result<usize, Failure> {
        let now = self.now();
        let outcome = events.iter().try_for_each(|event| self.node.handle_key_event(now, event));
        self.run_actions();
        let keyring = self.node.keyring();
        let log = keyring.roster().key_log();
        outcome.map_err(|refusal| Failure::unpublished(refusal, keyring.network(), log))?;
        self.check_stored("change of keys")?;
        Ok(self.node.links().count())
    }

    fn check_stored(&self, what: &str) -> Result<(), Failure> {
        let cause = format!(
            "the {what} is in force and spreading, but this node cannot store it: \
             free some space in its state folder before it restarts"
        );
        self.store.holds_revocations().then_some(()).ok_or(Failure::failed(cause))
    }
}
