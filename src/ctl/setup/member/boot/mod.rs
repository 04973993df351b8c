//! `srpctl join --from-boot`, which `srp-boot.service` runs at each boot.
//!
//! - `partition`: finds and erases bundles on the boot partition, and writes the result there.
//! - `radio`: chooses the radio, and waits until it is up.
//!
//! The power can fail at any step, so the steps come in this order:
//!
//! 1. Join, and wait until the radio is up. Until step 2, the next boot does this again.
//! 2. Write a `Receipt` beside the member's key. From here on, the next boot skips step 1.
//! 3. Overwrite and delete the bundle, and write the result.
//! 4. Delete the receipt.

mod partition;
mod radio;

use std::fs;
use std::path::{Path, PathBuf};

use nix::sys::statfs::{OVERLAYFS_SUPER_MAGIC, TMPFS_MAGIC, statfs};
use serde::{Deserialize, Serialize};
use serde_json::json;
use srp_proto::identity::{Bundle, Document};

use self::partition::{Found, RESULT_FILE};
use super::folder::{configured, has_service};
use super::{Join, country};
use crate::ctl::setup::handover;
use crate::failure::{Failure, Kind};
use crate::linux::files;
use crate::linux::files::{Access, Mode};
use crate::output::Report;

/// Where Raspberry Pi OS mounts the boot partition since bookworm, and where it did before.
const BOOT_FOLDERS: [&str; 2] = ["/boot/firmware", "/boot"];
const RECEIPT_FILE: &str = "boot-receipt.toml";

/// Records that the machine has joined with a bundle that may still be on the boot partition.
#[derive(Serialize, Deserialize)]
struct Receipt {
    /// The bundle's digest.
    digest: String,
    /// The folders that get the result.
    folders: Vec<PathBuf>,
    /// The report of the join, as text and as JSON.
    text: String,
    json: String,
}

impl Document for Receipt {
    const FORMAT: &str = "srp-boot-receipt";
    const PREAMBLE: &str = "The bundle on the boot partition has been used, and is to be erased.";
}

pub(super) fn run(join: &Join, named: &[PathBuf]) -> Result<Report, Failure> {
    let mut found = Vec::new();
    for folder in named {
        found.extend(partition::bundles(folder)?);
    }
    if named.is_empty() {
        for folder in BOOT_FOLDERS.map(Path::new).into_iter().filter(|folder| folder.is_dir()) {
            found.extend(partition::bundles(folder)?);
        }
    }
    let serviced = has_service(&join.config_dir);
    let receipt_path = join.config_dir.join(RECEIPT_FILE);
    if let Ok(receipt) = files::load::<Receipt>(&receipt_path)
        && serviced
    {
        let is_used = |file: &Found| file.is_overwritten || file.digest == receipt.digest;
        let (used, others): (Vec<_>, Vec<_>) = found.into_iter().partition(is_used);
        let erased = erase(&used, &receipt, &receipt_path);
        if others.is_empty() {
            return erased;
        }
        found = others;
    }
    if found.is_empty() {
        let text = "There is no bundle (NAME.srp) on the boot partition: nothing has changed.";
        return Ok(Report { text: text.into(), json: json!({"started": false}) });
    }
    if !serviced {
        let mut report = join_unattended(join, &found, false)?;
        report.text += "\nThe service is not in use, so the boot partition is left as it is.";
        return Ok(report);
    }

    let mut folders = Vec::from_iter(found.iter().map(|file| file.folder().to_owned()));
    folders.dedup();
    join_and_erase(join, &found, &folders, &receipt_path)
}

fn join_and_erase(
    join: &Join,
    found: &[Found],
    folders: &[PathBuf],
    receipt_path: &Path,
) -> Result<Report, Failure> {
    let kept = "The bundle is still here, and is tried again at each boot. It may hold a secret \
                key, so keep this card safe.";
    partition::write_result(folders, &format!("NOT FINISHED\n\nsrp began to join.\n\n{kept}"));
    let failed = |failure: Failure| {
        partition::write_result(folders, &format!("FAILED\n\n{failure}\n\n{kept}"));
        failure
    };
    let mut report = join_unattended(join, found, true).map_err(failed)?;
    if is_lost_at_reboot(&join.config_dir) {
        report.text += &format!(
            "\n{:?} is on an overlay or in memory, and may not outlast a reboot. So the bundle \
             stays here with any secret key in it, and is used at each boot.",
            join.config_dir
        );
        partition::write_result(folders, &format!("JOINED, BUNDLE KEPT\n\n{}", report.text));
        return Ok(report);
    }
    // The host's own programs have stored the radio's switch, and may not have flushed it.
    nix::unistd::sync();
    let receipt = Receipt {
        digest: found[0].digest.clone(),
        folders: folders.to_vec(),
        text: report.text,
        json: report.json.to_string(),
    };
    files::write(receipt_path, &receipt.to_text(), Access::Owner, Mode::Replace)
        .map_err(|error| failed(error.into()))?;
    erase(found, &receipt, receipt_path)
}

/// Joins with the one bundle in `found`. With the service, also waits until a radio is up.
fn join_unattended(join: &Join, found: &[Found], serviced: bool) -> Result<Report, Failure> {
    if found.iter().any(|file| file.digest != found[0].digest) {
        let names = Vec::from_iter(found.iter().map(|file| format!("{:?}", file.path)));
        let cause = format!(
            "these bundles differ: {}: leave only this machine's own on the card",
            names.join(", ")
        );
        return Err(Failure::new(Kind::Configuration, cause));
    }
    let path = &found[0].path;
    let bundle: Bundle = files::load(path).map_err(|error| {
        Failure::from(error).advise("copy the file that `srpctl enroll` wrote to the card again")
    })?;
    join.credentials(path, &bundle)?;
    let mut join = Join { yes: true, ..join.clone() };
    if !serviced {
        return join.join(path, &bundle);
    }

    // The country decides which channels a radio may use, so it comes before the choice of radio.
    let mut notes = Vec::new();
    if let Some(country) = &bundle.country {
        country::set(country)?;
    }
    if join.interface.is_empty() {
        let choice = radio::choose(&join, &bundle, configured(&join.config_dir))?;
        join.interface = choice.interfaces;
        notes.push(choice.reason);
    }
    if bundle.country.is_none() {
        notes.push(use_own_country(&join)?);
    }
    let mut report = join.join(path, &bundle)?;
    notes.push(radio::wait_until_up().map_err(|failure| {
        Failure::new(failure.kind, format!("{}\nBut {failure}", report.text))
    })?);
    report.text = format!("The bundle is {path:?}.\n{}\n{}", report.text, notes.join("\n"));
    Ok(report)
}

/// For a bundle that names no country: unblocks the radios if the machine has a country already.
/// Returns a sentence for the result.
fn use_own_country(join: &Join) -> Result<String, Failure> {
    if let Some(country) = country::in_force() {
        handover::unblock(&join.interface);
        let code = country.as_str();
        return Ok(format!("The bundle names no country, so this machine keeps its own, {code}."));
    }
    let none = "Neither the bundle nor this machine names a country";
    if join.interface.iter().all(handover::is_blocked) {
        let cause = format!(
            "{none}, and the radio is blocked until it has one: add a line such as \
             country = \"DE\" to the bundle, below its ssid line"
        );
        return Err(Failure::new(Kind::Configuration, cause));
    }
    Ok(format!("{none}, so the radio keeps to the worldwide rules."))
}

/// Whether `folder` is on a file system of the kind that a read-only image lays over its root.
fn is_lost_at_reboot(folder: &Path) -> bool {
    let volatile = [OVERLAYFS_SUPER_MAGIC, TMPFS_MAGIC];
    statfs(folder).is_ok_and(|system| volatile.contains(&system.filesystem_type()))
}

/// Erases the copies of the bundle that the machine has joined with, and writes the result. If one
/// cannot be erased the receipt stays, so that the next boot tries again without joining again.
fn erase(used: &[Found], receipt: &Receipt, receipt_path: &Path) -> Result<Report, Failure> {
    let Receipt { folders, text, json, .. } = receipt;
    if let Err(error) = used.iter().try_for_each(Found::erase) {
        let text = format!(
            "{text}\nThe bundle could not be erased: {error}. It may hold a secret key: delete it \
             yourself."
        );
        partition::write_result(folders, &format!("JOINED, BUNDLE KEPT\n\n{text}"));
        return Err(Failure::new(Kind::Failed, text));
    }
    let mut text = format!(
        "{text}\nThe bundle has been overwritten and deleted. A flash card can keep old copies of \
         its data, and the key itself is in /etc/srp, so revoke this member if the card is lost."
    );
    for path in folders.iter().flat_map(|folder| partition::bundles_in_trash(folder)) {
        text += &format!("\nWARNING: {path:?} is in the card's trash, and may hold a secret key.");
    }
    if partition::write_result(folders, &format!("JOINED\n\n{text}")) {
        text += &format!("\nThis result is in {RESULT_FILE} on the boot partition.");
    }
    let _ = fs::remove_file(receipt_path);
    Ok(Report { text, json: serde_json::from_str(json).unwrap_or_default() })
}
