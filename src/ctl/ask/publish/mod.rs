//! `srpctl publish`: hands a file from the authority to the daemon.
//!
//! - `certificate`: publishes one revocation or grant, and says what is in force afterwards.
//! - `preview`: works out what a whole roster would change, before it is published.

mod certificate;
mod preview;

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use serde_json::json;
use srp_proto::identity::{Document, EventKind, Listed, RosterFile, Update};

use self::preview::Preview;
use super::versions::survey;
use super::{client, fetch, held_roster};
use crate::control::{NeighborEntry, Request, Status};
use crate::failure::{Failure, Kind};
use crate::linux::files::{self, FileError};
use crate::output::{Report, confirm, warn};

/// How long to go on asking members for their versions. A thief may be about to rotate too.
const SURVEY_PATIENCE: Duration = Duration::from_secs(5);
/// A conversion is in no such hurry.
const CONVERSION_SURVEY_PATIENCE: Duration = Duration::from_secs(60);

const UNAWARE_OF_ENCRYPTION: &str = "this authority does not know that the network is encrypted, \
    so a member that it enrols, or that missed the conversion, would send in the clear. Run `srpctl \
    encrypt` with it, and publish that file too";

#[derive(Args)]
pub(crate) struct Publish {
    /// The file that `srpctl revoke`, `grant`, `rotate`, `recovery-key`, `encrypt` or `catch-up` wrote
    file: PathBuf,
    /// Say what the file would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Publish a rotation or encryption at once: ask neither the members for their versions, nor for consent
    #[arg(long)]
    yes: bool,
}

impl Publish {
    pub(crate) fn run(self, socket: &Path) -> Result<Report, Failure> {
        let text = files::read_text(&self.file, RosterFile::MAX_BYTES)?;
        let invalid = |error| FileError::Content(self.file.clone(), error);
        if RosterFile::is_format_of(&text) {
            let file = RosterFile::from_text(&text).map_err(invalid)?;
            let is_flagged = file.certificates.iter().any(|it| it.0.requires_encryption());
            return self.publish_roster(socket, &file, is_flagged);
        }
        let Update { certificate, key_log, .. } = Update::from_text(&text).map_err(invalid)?;
        // Any certificate of an encrypted network converts a node that has yet to hear of that.
        let is_flagged = certificate.requires_encryption();
        let converts = is_flagged && !is_encrypted(socket)?;
        if self.dry_run || converts {
            let certificates = vec![Listed(certificate)];
            return self.publish_roster(socket, &RosterFile { key_log, certificates }, is_flagged);
        }
        // A daemon that has missed a rotation needs it to verify the certificate.
        let carried = RosterFile { key_log, certificates: Vec::new() };
        let earlier = rotates(&carried)
            .then(|| self.publish_roster(socket, &carried, is_flagged))
            .transpose()?;
        let mut report = certificate::publish(socket, certificate)?;
        if let Some(Report { text, json }) = earlier.filter(|it| it.json["news"] == true) {
            report.text = format!("{text}\n{}", report.text);
            report.json["rotation"] = json;
        }
        Ok(report)
    }

    /// `is_flagged` says whether the authority that wrote `file` marks its certificates as those of
    /// an encrypted network.
    fn publish_roster(
        &self,
        socket: &Path,
        file: &RosterFile,
        is_flagged: bool,
    ) -> Result<Report, Failure> {
        let suits_released = !self.dry_run && !rotates(file) && !file.certificates.is_empty();
        let held = match held_roster(socket) {
            Err(failure) if failure.kind == Kind::Failed && suits_released => {
                return certificate::publish_to_released(socket, file);
            }
            held => held?,
        };
        let preview = Preview::of(&held, file)?;
        let mut warnings = preview.warnings();
        if preview.rotates && !is_flagged && is_encrypted(socket)? {
            warnings.push(UNAWARE_OF_ENCRYPTION.to_owned());
        }
        if preview.rotates && !self.yes {
            warnings.extend(unable_to_rotate(socket)?);
        }
        if preview.encrypts && !self.yes {
            warnings.extend(unable_to_encrypt(socket)?);
        }
        warnings.iter().for_each(warn);
        if !self.dry_run {
            // A script is not asked, since it may be racing a thief.
            if !warnings.is_empty() && !self.yes && confirm("Publish it?") == Some(false) {
                return Err(Failure::failed("nothing has been published"));
            }
            // A daemon that cannot store something still spreads it, so go on after a failure. The
            // events are sent even if it has them, to hear whether they are stored.
            let events = Request::PublishKeyEvents { events: file.key_log.clone() };
            let certificates = preview.certificates.iter().cloned();
            let requests = [events]
                .into_iter()
                .chain(certificates.map(|certificate| Request::Publish { certificate }));
            let outcomes = Vec::from_iter(requests.map(|request| client::call(socket, request)));
            outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))?;
        }
        let neighbors = fetch::<Vec<NeighborEntry>>(socket, Request::Neighbors)?.len();
        let ending = if self.dry_run {
            "This was a dry run: nothing has been published."
        } else {
            spreading(preview.is_news(), neighbors)
        };
        let mut json = preview.json();
        json["warnings"] = json!(warnings);
        json["neighbors"] = json!(neighbors);
        Ok(Report { text: format!("{}{ending}", preview.text()), json })
    }
}

fn is_encrypted(socket: &Path) -> Result<bool, Failure> {
    Ok(fetch::<Status>(socket, Request::Status)?.encrypted)
}

fn rotates(file: &RosterFile) -> bool {
    file.key_log.0.iter().any(|event| event.header().kind != EventKind::Pin)
}

fn spreading(is_news: bool, neighbors: usize) -> &'static str {
    match neighbors {
        _ if !is_news => "This node knew already.",
        0 => "This node has no neighbour now, and will tell each one that it meets.",
        _ => "The mesh spreads it by itself.",
    }
}

/// The names of the members that lack a feature, and of those that do not answer.
fn lacking(
    socket: &Path,
    feature: &str,
    patience: Duration,
) -> Result<[Option<String>; 2], Failure> {
    let mut members = survey(socket, patience)?;
    members.retain(|member| !member.has(feature));
    Ok([true, false].map(|answered| {
        let chosen = members.iter().filter(|member| member.version.is_some() == answered);
        preview::in_words(chosen.map(|member| &member.name))
    }))
}

/// Warns of the members that cannot follow a conversion, or may not be able to.
fn unable_to_encrypt(socket: &Path) -> Result<Vec<String>, Failure> {
    let [old, silent] = lacking(socket, "encryption", CONVERSION_SURVEY_PATIENCE)?;
    let old = old.map(|names| {
        format!(
            "{names}: too old to encrypt. Such a member still relays for others, but can exchange no \
             traffic with them, and sends its own in the clear. Upgrade it, and it follows"
        )
    });
    let silent = silent.map(|names| {
        format!("{names}: no answer. Such a member follows later, if it runs 0.3.0 or newer")
    });
    Ok(old.into_iter().chain(silent).collect())
}

/// Warns of the members that cannot follow a rotation, or may not be able to.
fn unable_to_rotate(socket: &Path) -> Result<Vec<String>, Failure> {
    let [old, silent] = lacking(socket, "rotation", SURVEY_PATIENCE)?;
    let old = old.map(|names| {
        format!(
            "{names}: too old to follow a rotation. Such a member keeps trusting the old key, is \
             cut off from members enrolled later, hears of no later revocation, and does not pass \
             the rotation on. Upgrade it, and it catches up"
        )
    });
    let silent = silent.map(|names| {
        format!("{names}: no answer yet. Such a member catches up later, unless it runs 0.1.0")
    });
    Ok(old.into_iter().chain(silent).collect())
}
