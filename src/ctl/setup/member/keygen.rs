//! `srpctl keygen`, which makes a member's key on the member's own machine.

use std::fs;
use std::io::{Write, stderr};
use std::path::PathBuf;

use clap::Args;
use serde_json::json;
use srp_proto::identity::{Document, MemberFile, PublicKeyFile, SecretKey, SecretKeyFile};

use super::folder::{NEW_KEY_FILE, replace_keeping_old};
use crate::ctl::setup::{create_folder, random};
use crate::daemon::config::{DEFAULT_FOLDER, KEY_FILE, MEMBER_FILE};
use crate::failure::{Failure, Kind};
use crate::linux::files;
use crate::linux::files::{Access, Mode};
use crate::output::Report;

#[derive(Args)]
pub(crate) struct Keygen {
    /// Where the secret key is kept
    #[arg(long, value_name = "DIR", default_value = DEFAULT_FOLDER)]
    config_dir: PathBuf,
    /// Where to write the public key, or - for standard output [default: -]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Make another key, as a revoked member must; the present one is used until the next join
    #[arg(long)]
    new: bool,
}

impl Keygen {
    /// Outputs the public half of the newest key, after generating one if need be.
    pub(crate) fn run(self) -> Result<Report, Failure> {
        let out = self.out.as_deref().filter(|out| !files::is_standard_stream(out));
        if let Some(out) = out
            && fs::metadata(out).is_ok_and(|file| file.len() > 0)
            && files::load::<PublicKeyFile>(out).is_err()
        {
            let cause = format!("{out:?} exists and is not a public key: choose another --out");
            return Err(Failure::new(Kind::Failed, cause));
        }
        let (path, secret) = self.newest_key()?;
        self.note_if_certified(&secret);
        let public = PublicKeyFile { public_key: secret.public() };
        let mut text = public.to_text();
        if let Some(out) = out {
            files::write(out, &text, Access::Everyone, Mode::Replace)?;
            text = format!(
                "The secret key is in {path:?}, and stays on this machine.\n\
                 Next, at the authority: srpctl enroll NAME --public-key {out:?} \
                 --authority DIR --out NAME.srp"
            );
        }
        Ok(Report { text, json: json!(public) })
    }

    fn newest_key(&self) -> Result<(PathBuf, SecretKey), Failure> {
        let [in_use, new] = [KEY_FILE, NEW_KEY_FILE].map(|name| self.config_dir.join(name));
        let path = if new.exists() || self.new && in_use.exists() { new } else { in_use };
        if !self.new
            && let Some(existing) = files::load_if_present::<SecretKeyFile>(&path)?
        {
            return Ok((path, existing.secret_key));
        }
        let file = SecretKeyFile { secret_key: SecretKey::from_seed(random()?) };
        create_folder(&self.config_dir, 0o755)?;
        if self.new {
            replace_keeping_old(&path, &file.to_text(), Access::Owner)?;
        } else {
            files::write(&path, &file.to_text(), Access::Owner, Mode::Create)?;
        }
        Ok((path, file.secret_key))
    }

    /// A member need not have heard of its own revocation, so every certified key gets this note.
    fn note_if_certified(&self, secret: &SecretKey) {
        let member = files::load::<MemberFile>(&self.config_dir.join(MEMBER_FILE)).ok();
        if let Some(credentials) = member.and_then(|member| member.credentials(secret.clone()).ok())
        {
            let _ = writeln!(
                stderr(),
                "srpctl: note: this key is already certified, as {} in {}. A revoked key is never \
                 certified again: for another key, add --new",
                credentials.certificate.name,
                credentials.network.name
            );
        }
    }
}
