//! `srpctl recovery-key` and `srpctl rotate`, which change the authority's own keys.

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;
use srp_proto::identity::{Authority, Document, RecoveryKey, RosterFile};

use super::catch_up::{certificate_json, certificate_table};
use super::{AUTHORITY_FILE, LockedAuthority, Out};
use crate::ctl::setup::{create_folder, random};
use crate::failure::{Failure, Kind};
use crate::linux::files::{self, Access, Mode};
use crate::output::Report;

const RELEASED_MEMBERS: &str = "A member on 0.1.0 cannot follow. It keeps its links to the members \
    above, but still trusts the old key, and is cut off from every member enrolled from now on. \
    Upgrade such members first: `srpctl version --all` finds them.";

#[derive(Args)]
pub(crate) struct PinRecoveryKey {
    /// The folder that `srpctl init` made
    #[arg(long, value_name = "DIR")]
    authority: PathBuf,
    /// Where to write the file for `srpctl publish`, or - for standard output
    #[arg(long, value_name = "FILE")]
    out: Out,
}

impl PinRecoveryKey {
    /// Prints the key before it is pinned, since a pinned key that nobody has seen cannot be
    /// replaced.
    pub(crate) fn run(self, json: bool) -> Result<(), Failure> {
        let locked = LockedAuthority::open(&self.authority)?;
        let (mut authority, key) = (locked.authority.clone(), RecoveryKey::from_secret(random()?));
        authority.pin(&key)?;
        self.out.check_for_roster()?;
        let file = RosterFile { key_log: authority.key_log().into(), certificates: Vec::new() };
        let text = format!(
            "The recovery key of {} is\n\n    {key}\n\n\
             Write it on paper, and keep that away from the authority. It is stored nowhere, and \
             cannot be replaced. Whoever has it can take over the network.\n\
             Back up {:?} again. {}",
            authority.network.name,
            self.authority,
            self.out.publish_next()
        );
        let shown = if json { json!({"recovery_key": key.to_string()}).to_string() } else { text };
        let printed = if self.out.is_stdout() {
            writeln!(io::stderr(), "{shown}")
        } else {
            writeln!(io::stdout(), "{shown}").and_then(|()| io::stdout().flush())
        };
        printed.map_err(|error| Failure::system("show the key, so it is not pinned", error))?;
        let pinned =
            locked.record(&authority, &[(self.out.clone(), file.to_text(), Access::Everyone)]);
        pinned.map_err(|failure| {
            failure.advise("run this again, and if it prints another key, keep that one")
        })
    }
}

#[derive(Args)]
pub(crate) struct Rotate {
    /// The folder that `srpctl init` made
    #[arg(long, value_name = "DIR")]
    authority: PathBuf,
    /// Where to write the file for `srpctl publish`, or - for standard output
    #[arg(long, value_name = "FILE", required_unless_present = "dry_run")]
    pub out: Option<Out>,
    /// A file with the recovery key, or - to type it; the rotation then outranks a thief's
    #[arg(long, value_name = "FILE")]
    recovery: Option<PathBuf>,
    /// List what would be kept, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub(super) fn read_recovery_key(path: &Path) -> Result<RecoveryKey, Failure> {
    if files::is_standard_stream(path) && io::stdin().is_terminal() {
        eprintln!("Type the recovery key, then Enter and Ctrl-D:");
    }
    // The path is not shown, since it may be the key itself, typed in the wrong place.
    let text = files::read_text(path, files::SMALL).map_err(|error| {
        let cause = format!("cannot read the recovery key ({}): give a file, or -", error.kind());
        Failure::new(Kind::Configuration, cause)
    })?;
    text.parse().map_err(|cause: String| Failure::new(Kind::Configuration, cause))
}

impl Rotate {
    pub(crate) fn run(self) -> Result<Report, Failure> {
        let recovery = self.recovery.as_deref().map(read_recovery_key).transpose()?;
        let locked = LockedAuthority::open(&self.authority)?;
        let mut authority = locked.authority.clone();
        authority.rotate(random()?, recovery.as_ref())?;
        let file = authority.roster_file();
        let kept = Vec::from_iter(file.certificates.iter().filter_map(|it| it.0.claims().ok()));
        let mut text = format!(
            "The rotation keeps these certificates, and voids all else that the old key signs:\n\n\
             {}\nIf a member is missing, catch up before you rotate. Revoke any that you do not \
             know.\n{RELEASED_MEMBERS}\n",
            certificate_table(&kept)
        );
        let mut json = json!({"kept": certificate_json(&kept), "previous": null});
        let Some(out) = self.out.as_ref().filter(|_| !self.dry_run) else {
            return Ok(Report { text: text + "This was a dry run: nothing has changed.", json });
        };
        out.check_for_roster()?;
        let previous = self.keep_copy(&locked.authority)?;
        if let Err(failure) =
            locked.record(&authority, &[(out.clone(), file.to_text(), Access::Everyone)])
        {
            let is_unchanged = |stored: Authority| stored.key_log() == locked.authority.key_log();
            if files::load(&locked.path).is_ok_and(is_unchanged) {
                let _ = std::fs::remove_dir_all(previous);
            }
            return Err(failure);
        }
        text += &format!(
            "The authority has a new key: back up {:?} again. The old key is in {previous:?}: \
             delete that once every member has followed.\n{}",
            self.authority,
            out.publish_next()
        );
        json["previous"] = json!(previous.to_string_lossy());
        Ok(Report { text, json })
    }

    /// Copies the authority as it is to a new folder inside its own. If `publish` then shows that
    /// the rotation would cut members off, the operator can start again from that copy.
    fn keep_copy(&self, authority: &Authority) -> Result<PathBuf, Failure> {
        let numbered =
            (1..).map(|number: u32| self.authority.join(format!("before-rotation-{number}")));
        let folder = numbered.into_iter().find(|folder| !folder.exists()).unwrap_or_default();
        create_folder(&folder, 0o700)?;
        files::write(
            &folder.join(AUTHORITY_FILE),
            &authority.to_text(),
            Access::Owner,
            Mode::Create,
        )?;
        Ok(folder)
    }
}
