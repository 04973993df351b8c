//! The journal: the original values of the host settings that the daemon has changed.
//!
//! Each value is written to the state folder before the setting is changed, so that the next run
//! can restore the setting if this run crashes.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use srp_proto::identity::Document;
use tracing::warn;

use super::workers::holding_rtnl;
use crate::failure::Failure;
use crate::linux::files::{Access, Mode};
use crate::linux::nl80211::Nl80211;
use crate::linux::{Error, Netlink, files, process, sysctl};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LinkState {
    pub name: String,
    pub up: bool,
    pub radio: Option<RadioState>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct RadioState {
    pub interface_type: u32,
    pub power_save: Option<bool>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Originals {
    /// The boot and network namespace in which the values were recorded. They do not apply in any
    /// other.
    namespace: String,
    /// The value of `net.ipv4.ip_forward` when the daemon last read it.
    ip_forward: Option<i32>,
    sysctls: Vec<(String, i32)>,
    links: Vec<LinkState>,
}

impl Document for Originals {
    const FORMAT: &str = "srp-undo";
    const PREAMBLE: &str = "Settings that srpd will put back when it exits.";
}

/// Changes settings and records their original values. Dropping it restores them all.
pub(crate) struct Journal {
    path: PathBuf,
    originals: Originals,
}

impl Journal {
    /// Restores any settings that a crashed run left changed, and starts an empty journal.
    pub(crate) fn open(state_folder: &Path) -> Self {
        let path = state_folder.join("undo.toml");
        let namespace = process::namespace_identity().unwrap_or_default();
        let left = files::load_if_present::<Originals>(&path).unwrap_or_else(|error| {
            warn!(%error, "cannot undo the last run's settings");
            None
        });
        if let Some(originals) = left.filter(|left| left.namespace == namespace) {
            drop(Self { path: path.clone(), originals });
        }
        Self { path, originals: Originals { namespace, ..Originals::default() } }
    }

    /// A sysctl's value before the daemon changed it, which is its current value if the daemon has
    /// not.
    pub(crate) fn original(&self, name: &str) -> Result<i32, Failure> {
        match self.originals.sysctls.iter().find(|(saved, _)| saved == name) {
            Some((_, value)) => Ok(*value),
            None => read(name),
        }
    }

    /// Records the current values of sysctls that are about to change, whether directly or as a
    /// side effect of another sysctl.
    pub(super) fn remember(
        &mut self,
        names: impl IntoIterator<Item = String>,
    ) -> Result<(), Failure> {
        let known = self.originals.sysctls.len();
        for name in names {
            if !self.originals.sysctls.iter().any(|(saved, _)| *saved == name) {
                let value = read(&name)?;
                self.originals.sysctls.push((name, value));
            }
        }
        if self.originals.sysctls.len() > known {
            self.save();
        }
        Ok(())
    }

    /// Follows the host's changes to `ip_forward`, which the daemon never sets itself. When another
    /// program such as Docker changes `ip_forward`, the kernel copies the value to every interface,
    /// so the new value becomes the one to restore.
    pub(super) fn follow_ip_forward(&mut self) {
        let Ok(now) = sysctl::read("ipv4/ip_forward") else { return };
        if self.originals.ip_forward.replace(now).is_some_and(|before| before != now) {
            let is_affected =
                |name: &str| name.starts_with("ipv4/") && name.ends_with("/forwarding");
            let affected = self.originals.sysctls.iter_mut().filter(|(name, _)| is_affected(name));
            affected.for_each(|(_, original)| *original = now);
            self.save();
        }
    }

    pub(crate) fn set(&mut self, settings: &[(String, i32)]) -> Result<(), Failure> {
        let differs = |(name, value): &&(String, i32)| sysctl::read(name).ok() != Some(*value);
        let changes: Vec<_> = settings.iter().filter(differs).collect();
        self.remember(changes.iter().map(|(name, _)| name.clone()))?;
        changes.into_iter().try_for_each(|(name, value)| write(name, *value))
    }

    pub(crate) fn remember_link(&mut self, state: LinkState) {
        if !self.originals.links.iter().any(|saved| saved.name == state.name) {
            self.originals.links.push(state);
            self.save();
        }
    }

    /// An interface's original state, if the daemon has changed it.
    pub(super) fn original_link(&self, name: &str) -> Option<LinkState> {
        self.originals.links.iter().find(|saved| saved.name == name).cloned()
    }

    /// Removes an interface from the journal, once `put_back` has restored it.
    pub(crate) fn forget_link(&mut self, name: &str) {
        self.originals.links.retain(|saved| saved.name != name);
        self.save();
    }

    /// Writes the journal. A failure is only logged, because a full disk must not stop routing.
    fn save(&self) {
        let text = self.originals.to_text();
        if let Err(error) = files::write(&self.path, &text, Access::Everyone, Mode::ReplaceUnsynced)
        {
            warn!(%error, "settings will not be put back if this run crashes");
        }
    }
}

pub(crate) fn read(name: &str) -> Result<i32, Failure> {
    sysctl::read(name).map_err(|error| Failure::system(format!("read /proc/sys/net/{name}"), error))
}

pub(crate) fn write(name: &str, value: i32) -> Result<(), Failure> {
    sysctl::write(name, value)
        .map_err(|error| Failure::system(format!("set /proc/sys/net/{name}"), error))
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.follow_ip_forward();
        self.originals.links.iter().for_each(put_back);
        // Restore in the reverse order of the changes. A sysctl that cannot be read is skipped,
        // since its interface has been deleted.
        for (name, value) in self.originals.sysctls.iter().rev() {
            if sysctl::read(name).is_ok_and(|now| now != *value)
                && let Err(error) = write(name, *value)
            {
                warn!(%error, "cannot put a setting back");
            }
        }
        let _ = std::fs::remove_file(&self.path);
    }
}

/// Restores an interface's original state. This waits for the interface's driver.
pub(super) fn put_back(link: &LinkState) {
    if let Err(error) = holding_rtnl(|| restore_link(link)) {
        warn!(interface = link.name, %error, "cannot put the interface back as it was");
    }
}

fn restore_link(saved: &LinkState) -> Result<(), Error> {
    let mut netlink = Netlink::route()?;
    let Some(link) = netlink.link(&saved.name)? else { return Ok(()) };
    if let Some(radio) = saved.radio
        && let Some(mut wifi) = Nl80211::open()?
    {
        // Taking the interface down makes the radio leave its cell.
        netlink.set_up(link.index, false)?;
        wifi.set_interface_type(link.index, radio.interface_type)?;
        netlink.set_up(link.index, saved.up)?;
        return radio.power_save.map_or(Ok(()), |enabled| wifi.set_power_save(link.index, enabled));
    }
    netlink.set_up(link.index, saved.up)
}
