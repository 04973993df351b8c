//! The commands that read a roster, or carry one between a member and the authority: `members`,
//! `roster` and `catch-up`.

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::{Value, json};
use srp_proto::identity::{CaughtUp, Certificate, Document, RosterFile};

use super::rotate::read_recovery_key;
use super::update::in_words;
use super::{LockedAuthority, Out};
use crate::control::MemberEntry;
use crate::ctl::ask;
use crate::failure::Failure;
use crate::linux::files::{self, Access};
use crate::output::{Report, list};

/// `srpctl members --authority`.
pub(crate) fn members(folder: &Path) -> Result<Report, Failure> {
    let authority = LockedAuthority::open(folder)?.authority;
    let members = MemberEntry::list(&authority.network, authority.roster());
    Ok(Report { json: json!(members), text: ask::members(members) })
}

pub(super) fn certificate_table(certificates: &[Certificate]) -> String {
    let rows = certificates.iter().map(|Certificate { id, name, revoked, grants, .. }| {
        let state = if *revoked { "revoked" } else { "enrolled" };
        [name.to_string(), id.to_string(), state.to_owned(), in_words(grants).unwrap_or_default()]
    });
    list(["NAME", "ADDRESS", "STATE", "GRANTS"], rows.collect(), "None.")
}

pub(super) fn certificate_json(certificates: &[Certificate]) -> Value {
    let entries =
        certificates.iter().map(|Certificate { id, name, revoked, grants, serial, .. }| {
            json!({
                "name": name, "address": id.address(), "revoked": revoked, "serial": serial,
                "subnets": grants.subnets, "gateway": grants.gateway,
            })
        });
    entries.collect()
}

#[derive(Args)]
pub(crate) struct ExportRoster {
    /// Write what this authority has signed, instead of what the local daemon holds
    #[arg(long, value_name = "DIR")]
    authority: Option<PathBuf>,
    /// Where to write it, or - for standard output
    #[arg(long, value_name = "FILE")]
    pub out: Out,
}

impl ExportRoster {
    pub(crate) fn run(self, socket: &Path) -> Result<Report, Failure> {
        let name = self.out.file_name();
        let (file, next) = match &self.authority {
            Some(folder) => (
                LockedAuthority::open(folder)?.authority.roster_file(),
                format!("on any member: sudo srpctl publish {name}"),
            ),
            None => (
                ask::held_roster(socket)?.roster,
                format!("at the authority: srpctl catch-up {name} --authority DIR --out FILE"),
            ),
        };
        self.out.check_for_roster()?;
        self.out.write(&file.to_text(), Access::Everyone)?;
        let count = file.certificates.len();
        let text = format!(
            "Wrote the roster, which holds no secret. Certificates: {count}.\nNext, {next}"
        );
        Ok(Report { text, json: json!({"certificates": count}) })
    }
}

#[derive(Args)]
pub(crate) struct CatchUp {
    /// A member's roster, from `srpctl roster` or its state folder [default: ask the local daemon]
    file: Option<PathBuf>,
    /// The folder that was restored from a backup
    #[arg(long, value_name = "DIR")]
    authority: PathBuf,
    /// Where to write the file for `srpctl publish`, or - for standard output
    #[arg(long, value_name = "FILE", required_unless_present_any = ["dry_run", "keys_only"])]
    pub out: Option<Out>,
    /// Learn only how the authority's keys have changed, and no certificate that a thief may have
    /// signed
    #[arg(long)]
    keys_only: bool,
    /// A file with the recovery key, or - to type it; needed if the backup is older than that key
    #[arg(long, value_name = "FILE")]
    recovery: Option<PathBuf>,
    /// List what would be learned, and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl CatchUp {
    pub(crate) fn run(self, socket: &Path) -> Result<Report, Failure> {
        let locked = LockedAuthority::open(&self.authority)?;
        let member: RosterFile = match &self.file {
            Some(path) => files::load(path)?,
            None => {
                let advice = "or give a member's roster-*.toml from /var/lib/srp as FILE";
                ask::held_roster(socket).map_err(|failure| failure.advise(advice))?.roster
            }
        };
        let mut authority = locked.authority.clone();
        let recovery = self.recovery.as_deref().map(read_recovery_key).transpose()?;
        let outcome = match self.keys_only {
            true => authority.catch_up_on_keys(&member, recovery.as_ref())?,
            false => authority.catch_up(&member, recovery.as_ref())?,
        };
        let mut text = describe(&outcome);
        if authority.roster().is_encrypted() && !locked.authority.roster().is_encrypted() {
            text.insert_str(0, "Learned that the network is encrypted.\n");
        }
        if self.dry_run {
            text += "This was a dry run: nothing has changed.";
        } else if let Some(out) = self.out.as_ref().filter(|_| !outcome.is_replaced) {
            out.check_for_roster()?;
            let file = authority.roster_file().to_text();
            locked.record(&authority, &[(out.clone(), file, Access::Everyone)])?;
            text +=
                &format!("Use no other copy of the authority from now on. {}", out.publish_next());
        } else {
            locked.record(&authority, &[])?;
        }
        let json = json!({
            "key_events": Vec::from_iter(outcome.key_events.iter().map(|kind| kind.name())),
            "unknown_pin": outcome.has_unknown_pin,
            "learned": certificate_json(&outcome.learned),
            "reissued": certificate_json(&outcome.reissued),
            "displaced": certificate_json(&outcome.displaced),
            "ignored": outcome.ignored, "replaced": outcome.is_replaced,
        });
        Ok(Report { text, json })
    }
}

fn describe(outcome: &CaughtUp) -> String {
    let tables = [
        (&outcome.learned, "Learned. If you did not issue one of these, the authority is stolen:"),
        (&outcome.reissued, "Reissued with a higher serial, because each had a conflicting one:"),
        (
            &outcome.displaced,
            "Revoked, because a later certificate has the address. Enrol these again:",
        ),
    ];
    let tables = tables.into_iter().filter(|(certificates, _)| !certificates.is_empty());
    let mut text: String =
        tables.map(|(rows, title)| format!("{title}\n\n{}\n", certificate_table(rows))).collect();
    for kind in &outcome.key_events {
        text += &format!("Learned a key event: a {}.\n", kind.name());
    }
    if outcome.has_unknown_pin {
        text += "The mesh has a recovery key that this folder does not know, and will refuse this \
                 folder's rotations. If the key is yours, run this again with --recovery. If you \
                 made none, the authority is stolen.\n";
    }
    if outcome.learned.is_empty() {
        text += "No certificate was new to the authority.\n";
    }
    if outcome.ignored > 0 {
        text += &format!("Ignored, as not valid under the authority's key: {}.\n", outcome.ignored);
    }
    if outcome.is_replaced {
        text += "The mesh follows a key that this folder does not have, so this folder can sign \
                 nothing. To take the network back: srpctl rotate --recovery FILE\n";
    }
    text
}
