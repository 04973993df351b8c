//! The `hwsim` back end: simulated mac80211_hwsim radios under the kernel's real 802.11 stack.
//!
//! Two radios hear each other when their `group` masks share a bit, so each link gets one bit.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::namespace::Namespace;
use super::{Link, Testbed};
use crate::exec::Run;

const MODULE: &str = "mac80211_hwsim";

struct Radio {
    namespace: Namespace,
    phy: String,
    interface: String,
}

/// Loads the kernel module when created, and unloads the module when dropped.
pub(super) struct Hwsim {
    radios: Vec<Radio>,
    /// The link that each bit of the `group` masks stands for. Bits are never reassigned, so
    /// changing one link does not disturb another.
    bits: Vec<Link>,
}

fn only_entry(folder: &Path) -> Result<String> {
    let entry = fs::read_dir(folder)?.next().with_context(|| format!("{folder:?} is empty"))??;
    Ok(entry.file_name().to_string_lossy().into_owned())
}

impl Hwsim {
    pub(super) fn new(count: usize) -> Result<Self> {
        let loaded = Path::new("/sys/module").join(MODULE).exists();
        ensure!(!loaded, "{MODULE} is in use by something else: unload it, or test in the VM");
        Command::new("modprobe").arg(MODULE).arg(format!("radios={count}")).run()?;
        let mut testbed = Self { radios: Vec::new(), bits: Vec::new() };
        for index in 0..count {
            let device = Path::new("/sys/class").join(MODULE).join(format!("hwsim{index}"));
            let (phy, interface) =
                (only_entry(&device.join("ieee80211"))?, only_entry(&device.join("net"))?);
            let namespace = Namespace::new()?;
            Command::new("iw")
                .args(["phy", &phy, "set", "netns", "name", &namespace.path()])
                .run()?;
            testbed.radios.push(Radio { namespace, phy, interface });
        }
        testbed.set_links(&[])?;
        Ok(testbed)
    }
}

impl Testbed for Hwsim {
    fn command(&self, node: usize, program: &OsStr) -> Command {
        self.radios[node].namespace.command(program)
    }

    fn interface(&self, node: usize) -> String {
        self.radios[node].interface.clone()
    }

    fn set_links(&mut self, links: &[Link]) -> Result<()> {
        let new: Vec<_> = links.iter().filter(|link| !self.bits.contains(link)).collect();
        self.bits.extend(new);
        ensure!(self.bits.len() <= 64, "hwsim has room for 64 links");
        for (node, radio) in self.radios.iter().enumerate() {
            let ours = |link: &Link| links.contains(link) && (link.0 == node || link.1 == node);
            let bits = self.bits.iter().enumerate().filter(|(_, link)| ours(link));
            let mask: u64 = bits.map(|(bit, _)| 1 << bit).sum();
            let path = format!("/sys/kernel/debug/ieee80211/{}/hwsim/group", radio.phy);
            fs::write(&path, mask.to_string()).with_context(|| format!("cannot write {path}"))?;
        }
        Ok(())
    }

    fn set_plugged(&mut self, node: usize, plugged: bool) -> Result<()> {
        let Radio { namespace, phy, interface } = &self.radios[node];
        let add = format!("{} interface add {interface} type managed", phy.replace("phy", "phy#"));
        let arguments = if plugged { add } else { format!("dev {interface} del") };
        namespace.command("iw").args(arguments.split(' ')).run().map(drop)
    }
}

impl Drop for Hwsim {
    fn drop(&mut self) {
        if let Err(error) = Command::new("rmmod").arg(MODULE).run() {
            eprintln!("{error:#}");
        }
    }
}
