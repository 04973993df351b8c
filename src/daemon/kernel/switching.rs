//! Joins `srp0` to the mesh interfaces inside the kernel.
//! Every packet for this member arrives on `srp0`, and a packet that is sent on `srp0` goes
//! straight to its next hop once it has a route.
//!
//! A kernel that lacks a module for this still routes, so such a failure is only a warning.

use std::collections::BTreeMap;

use tracing::warn;

use super::{Host, device, failed};
use crate::failure::Failure;
use crate::linux::Error;
use crate::linux::links::LinkInfo;
use crate::linux::nftables::Arrivals;

const NO_ARRIVALS: &str = "programs that are bound to srp0, and containers, get no answers";
const LOAD_ARRIVALS: &str = "nft_fwd_netdev, sch_ingress, cls_u32 and act_mirred";
const NO_DEPARTURES: &str = "what containers and programs bound to srp0 send passes through srpd";
const LOAD_DEPARTURES: &str = "nft_fwd_netdev, on Linux 5.16 or later";

pub(super) struct Switching {
    arrivals: Arrivals,
    /// The mesh interfaces that have been up, with the index that each then had.
    attached: BTreeMap<String, u32>,
    /// The index that `srp0` had when the tables were made.
    device: u32,
    /// Why packets are not switched to `srp0`, and why not from it.
    warnings: [Option<String>; 2],
}

impl Switching {
    pub(super) fn open() -> Result<Self, Error> {
        let (attached, device, warnings) = Default::default();
        Ok(Self { arrivals: Arrivals::open()?, attached, device, warnings })
    }
}

/// How the making of a table went, compared with the last time.
#[derive(PartialEq)]
enum Outcome {
    NoWorse,
    Broke,
}

/// Stores the warning for a failure, and logs it if it is new.
fn note(
    warning: &mut Option<String>,
    outcome: Result<(), Error>,
    harm: &str,
    modules: &str,
) -> Outcome {
    let new = outcome.err().map(|error| {
        format!(
            "{harm} ({error}): the kernel needs {modules}; load what it lacks, and restart srpd"
        )
    });
    if let Some(new) = new.as_ref().filter(|_| new != *warning) {
        warn!("{new}");
    }
    match (std::mem::replace(warning, new), warning) {
        (None, Some(_)) => Outcome::Broke,
        _ => Outcome::NoWorse,
    }
}

impl Host {
    /// Connects a mesh interface that has just come up. The kernel unhooks a device that is
    /// unplugged, so this is needed each time.
    pub(crate) fn attach(&mut self, name: &str, link: LinkInfo) -> Result<(), Failure> {
        self.switching.attached.insert(name.to_owned(), link.index);
        self.kernel.set_own_mac(link);
        self.switch_arrivals().map(drop)
    }

    pub(super) fn detach(&mut self, name: &str) -> Result<(), Failure> {
        self.switching.attached.remove(name);
        self.switch_arrivals().map(drop)
    }

    /// Makes the tables if `srp0` is new, and otherwise puts back its filter, which is the only part
    /// that another program can delete.
    pub(super) fn restore_switching(&mut self) -> Result<(), Failure> {
        let device = self.tun_link.index;
        if self.switching.device == device {
            let is_working = self.switching.warnings[0].is_none();
            let outcome = if is_working { self.netlink.add_hairpin(device) } else { Ok(()) };
            return outcome.map_err(failed("put srp0's filter back"));
        }
        self.reset_switching()
    }

    /// Makes both tables anew. It is an error if an old one stays, since that may pass packets in the
    /// clear.
    pub(super) fn reset_switching(&mut self) -> Result<(), Failure> {
        let has_tables = self.switching.device == self.tun_link.index;
        let outcome = self.kernel.reset_departures();
        let departures =
            note(&mut self.switching.warnings[1], outcome, NO_DEPARTURES, LOAD_DEPARTURES);
        let arrivals = self.switch_arrivals()?;
        self.switching.device = self.tun_link.index;
        if has_tables && [departures, arrivals].contains(&Outcome::Broke) {
            return Err(Failure::failed("cannot replace the nftables tables for srp0"));
        }
        Ok(())
    }

    fn switch_arrivals(&mut self) -> Result<Outcome, Failure> {
        let Switching { arrivals, attached, warnings, .. } = &mut self.switching;
        let (network, me) = (&self.kernel.network, self.kernel.me);
        let mut present = Vec::new();
        for (name, index) in attached.iter() {
            let link = self.netlink.link(name).map_err(failed("look at an interface"))?;
            present.extend(link.filter(|link| link.index == *index).map(|_| name.clone()));
        }
        let device = (self.tun_link.index, device::mac(me));
        // Without the filter the table would pass every packet to the daemon, so it comes second.
        let outcome = (self.netlink.add_hairpin(device.0)).and_then(|()| {
            arrivals.apply(network.addresses(me), device, &present, self.kernel.is_encrypted)
        });
        Ok(note(&mut warnings[0], outcome, NO_ARRIVALS, LOAD_ARRIVALS))
    }

    /// What this kernel cannot do, for the status.
    pub(crate) fn warnings(&self) -> impl Iterator<Item = String> {
        let of_cipher = self.cipher.as_ref().and_then(|cipher| cipher.warning());
        self.switching.warnings.iter().flatten().cloned().chain(of_cipher)
    }
}
