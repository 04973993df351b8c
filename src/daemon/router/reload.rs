//! Applies a new configuration, without disturbing the interfaces whose settings are unchanged.

use srp_proto::Port;

use super::Router;
use crate::daemon::config::{Config, InterfaceConfig, Settings};
use crate::daemon::interface::Interface;
use crate::daemon::interface::device::vet;
use crate::daemon::kernel::failed;
use crate::daemon::kernel::workers::Pending;
use crate::failure::{Failure, Kind};
use crate::linux::changes::Change;

impl Router {
    /// Adds the interfaces of the configuration that the router starts with. A radio whose channel
    /// is not allowed yet is added too, and waits: at boot the country may be set after srpd
    /// starts.
    pub(super) fn add_first_interfaces(&mut self) -> Result<(), Failure> {
        let config = self.settings.config.clone();
        for interface in &config.interfaces {
            vet(interface).or_else(|failure| match failure.kind {
                Kind::Unavailable => Ok(()),
                _ => Err(failure),
            })?;
        }
        self.set_interfaces(&config)
    }

    /// Has the workers check each interface that `config` adds or changes. Unlike at start-up, a
    /// channel that is not allowed at present is refused, so that the node stays in the mesh.
    pub(crate) fn vet_interfaces(&mut self, config: &Config) -> Result<Vec<Pending<()>>, Failure> {
        let running = &self.settings.config.interfaces;
        let changed = config.interfaces.iter().filter(|new| !running.contains(new)).cloned();
        let refuse = |failure: Failure| match failure.kind {
            Kind::Unavailable => Failure { kind: Kind::Configuration, ..failure },
            _ => failure,
        };
        let begin = |new: InterfaceConfig| {
            Ok(self.host.workers.of(new.name.as_str())?.run(move || vet(&new).map_err(refuse)))
        };
        changed.map(begin).collect()
    }

    /// `new` must be for the same member and key, and must have passed `vet_interfaces`. If the
    /// kernel refuses a step all the same, the running configuration is put back.
    pub(crate) fn reconfigure(&mut self, new: Settings) -> Result<(), Failure> {
        if let Err(failure) = self.set_interfaces(&new.config) {
            let _ = self.set_interfaces(&self.settings.config.clone());
            return Err(failure);
        }
        let _ = self.node.handle_certificate(self.now(), new.credentials.signed.clone());
        self.settings = new;
        self.overlay.forget_failure();
        self.handle_change(Change::Tables);
        Ok(())
    }

    /// Makes the set of interfaces match `config`. New ones are added first, so that a failure
    /// comes before anything is removed.
    fn set_interfaces(&mut self, config: &Config) -> Result<(), Failure> {
        let both = [config.interface_names(), self.settings.config.interface_names()].concat();
        self.fence_in(&both)?;
        for new in &config.interfaces {
            if self.interfaces.values().all(|interface| interface.config.name != new.name) {
                self.add_interface(new.clone())?;
            }
        }
        let (now, mut dropped) = (self.now(), Vec::new());
        for (port, interface) in &mut self.interfaces {
            match config.interfaces.iter().find(|new| new.name == interface.config.name) {
                Some(new) if *new == interface.config => {}
                Some(new) => interface.reconfigure(now, &mut self.node, new.clone()),
                None => dropped.push(*port),
            }
        }
        dropped.into_iter().try_for_each(|port| self.remove_interface(port))?;
        self.reporter.report_interfaces(&self.interfaces);
        self.fence_in(&config.interface_names())
    }

    fn fence_in(&mut self, mesh: &[String]) -> Result<(), Failure> {
        let routes = self.host.host_routes(mesh)?;
        self.host.update_fence(mesh, &routes, self.overlay.is_active())
    }

    fn add_interface(&mut self, config: InterfaceConfig) -> Result<(), Failure> {
        let port =
            (0..).map(Port).find(|port| !self.interfaces.contains_key(port)).unwrap_or(Port(0));
        let (now, name) = (self.now(), config.name.to_string());
        self.multicast.close_lans_on(std::slice::from_ref(&name));
        self.handle_change(Change::HostRoutes);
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
