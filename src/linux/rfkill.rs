//! A radio's kill switch, from sysfs.

use std::{fs, io};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Switch {
    /// The radio is not blocked.
    On,
    /// Blocked by software.
    Soft,
    /// Blocked by a hardware switch or by the firmware.
    Hard,
}

pub(crate) fn read(interface: &str) -> io::Result<Switch> {
    for entry in fs::read_dir(format!("/sys/class/net/{interface}/phy80211"))? {
        let folder = entry?.path();
        let is_set =
            |name| fs::read_to_string(folder.join(name)).is_ok_and(|text| text.trim() == "1");
        if is_set("hard") {
            return Ok(Switch::Hard);
        } else if is_set("soft") {
            return Ok(Switch::Soft);
        }
    }
    Ok(Switch::On)
}
