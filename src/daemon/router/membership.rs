//! Acts on what the node learns about members: stores it, and answers the clients that wait for it.

use srp_proto::Action;

use super::Router;
use crate::control::Response;
use crate::daemon::socket::views;
use crate::linux::changes::Change;

impl Router {
    /// Carries out an action that is about a member, and ignores any other.
    pub(super) fn note_membership(&mut self, action: Action) {
        match action {
            Action::Described(member, description) => {
                for client in self.version_clients.remove(&member).unwrap_or_default() {
                    let version = views::version(&self.node, member, description.clone());
                    let _ = client.send(Response::of(version));
                }
            }
            Action::Learned(member) => {
                self.store.secure(self.node.keyring().roster(), Some(member), false);
                let learned = self.node.keyring().roster().member(member);
                if self.overlay.is_active()
                    || learned.is_some_and(|certificate| !certificate.grants.is_empty())
                {
                    self.pending_change = self.pending_change.max(Some(Change::HostRoutes));
                }
            }
            Action::Retired(member) => {
                self.store.secure(self.node.keyring().roster(), Some(member), true);
            }
            Action::KeyLogChanged => self.store.secure(self.node.keyring().roster(), None, false),
            _ => {}
        }
    }
}
