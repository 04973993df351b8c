//! Applies a new configuration, without disturbing the interfaces whose settings are unchanged.

use srp_proto::Port;

use super::Router;
use crate::daemon::config::{Config, InterfaceConfig, Settings};
use crate::daemon::interface::Interface;
use crate::daemon::kernel::failed;
use crate::failure::Failure;
use crate::linux::changes::Change;

impl Router {
    /// `new` must be for the same member and key. If an interface cannot be set up as `new` asks,
    /// the running configuration is put back.
    pub(crate) fn reconfigure(&mut self, new: Settings) -> Result<(), Failure> {
        if let Err(failure) = self.set_interfaces(&new.config) {
            let _ = self.set_interfaces(&self.settings.config.clone());
            return Err(failure);
        }
        let _ = self.node.handle_certificate(self.now(), new.credentials.signed.clone());
        self.settings = new;
        self.handle_change(Change::Tables);
        Ok(())
    }

    /// Makes the set of interfaces match `config`, in two passes. The first pass adds the
    /// interfaces with new names, so that a bad one fails before anything is removed, and then
    /// removes those that are dropped or changed. The second pass adds the changed ones again.
    pub(super) fn set_interfaces(&mut self, config: &Config) -> Result<(), Failure> {
        let has_name = |router: &Self, new: &InterfaceConfig| {
            router.interfaces.values().any(|interface| interface.config.name == new.name)
        };
        for first_pass in [true, false] {
            for new in &config.interfaces {
                if !has_name(self, new) {
                    self.add_interface(new.clone())?;
                }
            }
            let stale = self.interfaces.iter().filter(|(_, interface)| {
                first_pass && !config.interfaces.contains(&interface.config)
            });
            for port in stale.map(|(port, _)| *port).collect::<Vec<_>>() {
                self.remove_interface(port)?;
            }
        }
        self.reporter.report_interfaces(&self.interfaces);
        Ok(())
    }

    fn add_interface(&mut self, config: InterfaceConfig) -> Result<(), Failure> {
        let port =
            (0..).map(Port).find(|port| !self.interfaces.contains_key(port)).unwrap_or(Port(0));
        let (now, name) = (self.now(), config.name.to_string());
        let interface = self.interfaces.entry(port).or_insert(Interface::new(config, port));
        self.host.kernel.add_interface(name).map_err(failed("add a routing rule"))?;
        interface.check(now, &mut self.host, &mut self.node)
    }

    fn remove_interface(&mut self, port: Port) -> Result<(), Failure> {
        self.node.handle_port_down(self.now(), port);
        self.run_actions();
        self.interfaces
            .remove(&port)
            .map_or(Ok(()), |interface| self.host.release_interface(interface.name()))
    }
}
