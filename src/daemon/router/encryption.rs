//! Carries out what the node asks for in an encrypted network.

use std::task::Context;

use srp_proto::identity::MemberId;
use srp_proto::{Action, Association, Pair};
use tracing::info;

use super::Router;
use crate::daemon::kernel::cipher::Cipher;
use crate::daemon::kernel::failed;
use crate::failure::Failure;
use crate::linux::Error;
use crate::linux::changes::Change;

impl Router {
    /// Carries out an action that is about encryption, and gives back any other.
    pub(super) fn note_encryption(&mut self, action: Action) -> Option<Action> {
        match action {
            Action::Encrypt => {
                self.store.encryption.store();
                self.fatal = self.fatal.take().or(self.convert().err());
            }
            Action::Accept(association) => {
                self.change_cipher(association.peer, |cipher| cipher.accept(&association));
            }
            Action::Refuse(peer, spi) => _ = self.change_cipher(peer, |it| it.refuse(peer, spi)),
            Action::Protect(association @ Association { peer, .. }) => {
                if self.change_cipher(peer, |cipher| cipher.protect(&association))
                    && self.usable_route(peer).is_none()
                    && let Some(via) = self.host.kernel.own_route(peer)
                {
                    self.begin_release(peer, via);
                }
            }
            Action::Suspend(peer) => {
                self.change_cipher(peer, |cipher| cipher.suspend(peer));
                self.stop_sending(peer);
            }
            other => return Some(other),
        }
        None
    }

    /// Makes a running host encrypt. Its routes stay, and their packets are held until the keys are
    /// agreed.
    fn convert(&mut self) -> Result<(), Failure> {
        if self.host.cipher.is_some() {
            return Ok(());
        }
        info!("the network is encrypted from now on");
        let mesh = self.settings.config.interface_names();
        self.multicast.close_lans_on(&mesh);
        self.host.encrypt(&mesh, self.overlay.is_active())?;
        self.host.route_mesh()?;
        self.check_senders()?;
        let destinations = Vec::from_iter(self.node.routes().map(|route| route.destination()));
        destinations.into_iter().for_each(|destination| self.stop_sending(destination));
        self.handle_change(Change::HostRoutes);
        Ok(())
    }

    /// Returns false if the kernel refuses, and then has the node start afresh with that peer.
    pub(super) fn change_cipher(
        &mut self,
        peer: MemberId,
        change: impl FnOnce(&mut Cipher) -> Result<(), Error>,
    ) -> bool {
        let outcome = self.host.cipher.as_mut().map_or(Ok(()), change);
        let is_done = self.ok_or_warn("change an IPsec association", outcome).is_some();
        if !is_done {
            self.node.handle_associations_lost(self.now(), Some(peer));
        }
        is_done
    }

    /// Installs one of this node's own routes in an encrypted network. Only ESP can take it, so it
    /// need not wait for the held packets.
    pub(super) fn install_for_cipher(&mut self, pair: Pair, via: MemberId) {
        let can_send = self.host.cipher.as_ref().is_some_and(|it| it.can_send(pair.destination));
        if self.install_in_kernel(pair, via) && can_send {
            self.begin_release(pair.destination, via);
        }
    }

    /// The next hop by which the kernel sends programs' packets to `destination` by itself.
    pub(super) fn usable_route(&self, destination: MemberId) -> Option<MemberId> {
        let is_open = self.host.cipher.as_ref().is_none_or(|cipher| cipher.is_open(destination));
        self.host.kernel.own_route(destination).filter(|_| is_open)
    }

    /// Tells the kernel which member may send from each subnet, and which from the outside.
    pub(super) fn check_senders(&mut self) -> Result<(), Failure> {
        let Some(cipher) = &mut self.host.cipher else { return Ok(()) };
        let senders = self.overlay.senders(&self.node);
        cipher.set_senders(senders).map_err(failed("check the tunnel's source addresses"))
    }

    /// Starts afresh if another program has deleted an association or a policy, as an IPsec VPN does
    /// when it starts. Returns whether there was any event.
    pub(crate) fn poll_cipher(&mut self, cx: &mut Context<'_>) -> bool {
        let loss = self.host.cipher.as_mut().and_then(|cipher| cipher.poll_loss(cx));
        if loss == Some(true) {
            self.warn(format_args!(
                "another program has deleted IPsec state: agreeing on new keys"
            ));
            self.node.handle_associations_lost(self.now(), None);
            let exempted = self.host.cipher.as_mut().map_or(Ok(()), Cipher::set_exemptions);
            self.ok_or_warn("put an IPsec policy back", exempted);
        }
        loss.is_some()
    }
}
