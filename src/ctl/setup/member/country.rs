//! The country whose radio rules apply. The kernel forgets it at each reboot, so `join` stores the
//! bundle's country and `srp-radios.service` sets it again.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use srp_proto::identity::{Country, Document};

use crate::ctl::setup::service::{run, wait_for};
use crate::failure::{Failure, Kind};
use crate::linux::files;
use crate::linux::files::{Access, FileError, Mode};

const COUNTRY_FILE: &str = "country.toml";

#[derive(Serialize, Deserialize)]
struct CountryFile {
    country: Country,
}

impl Document for CountryFile {
    const FORMAT: &str = "srp-country";
    const PREAMBLE: &str = "Set at each boot. Delete this file to use the system's own country.";
}

pub(super) fn store(folder: &Path, country: &Country) -> Result<(), FileError> {
    let text = CountryFile { country: country.clone() }.to_text();
    files::write(&folder.join(COUNTRY_FILE), &text, Access::Everyone, Mode::Replace)
}

pub(super) fn stored(folder: &Path) -> Result<Option<Country>, FileError> {
    Ok(files::load_if_present::<CountryFile>(&folder.join(COUNTRY_FILE))?.map(|file| file.country))
}

/// The kernel's country, which `iw` lists before that of any one radio. `None` if the kernel applies
/// the worldwide rules, or if there is no `iw`.
pub(super) fn in_force() -> Option<Country> {
    let listing = Command::new("iw").args(["reg", "get"]).output().ok()?.stdout;
    String::from_utf8_lossy(&listing).split_once("country ")?.1.get(..2)?.parse().ok()
}

/// Sets the kernel's country, and waits until it has loaded that country's rules.
pub(super) fn set(country: &Country) -> Result<(), Failure> {
    let is_set = || (in_force().as_ref() == Some(country)).then_some(()).ok_or(());
    let code = country.as_str();
    let cause = if is_set().is_ok() {
        return Ok(());
    } else if !run("iw", &["reg", "set", code]) {
        format!("`iw reg set {code}` failed: install iw")
    } else if wait_for(Duration::from_secs(10), is_set).is_err() {
        "the kernel did not take it: check the code, and that wireless-regdb is installed".into()
    } else {
        return Ok(());
    };
    Err(Failure::new(Kind::Failed, format!("cannot set the country to {code}: {cause}")))
}
