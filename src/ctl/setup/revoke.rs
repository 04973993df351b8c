//! `revoke`, which runs where the authority is kept.

use std::fs;
use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use super::authority::Vault;
use crate::ctl::output::Report;
use crate::failure::{Failure, Kind};
use crate::identity::{Document, Name, Revocation};
use crate::linux::files::{self, Access, Mode};

#[derive(Args)]
pub struct Revoke {
    /// The member's name
    name: Name,
    /// The folder that `srpctl init` made
    #[arg(long, value_name = "DIR")]
    authority: PathBuf,
    /// Where to write the revocation
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Revoke {
    pub fn run(self) -> Result<Report, Failure> {
        let vault = Vault::open(&self.authority)?;
        let mut authority = vault.authority.clone();
        let certificate = authority.revoke(&self.name)?;
        let address = Vault::claims(&certificate)?.id.address();
        let (name, network) = (self.name, authority.network.name.clone());
        let text = Revocation { network, name: name.clone(), certificate }.to_text();
        let occupied = fs::metadata(&self.out).is_ok_and(|file| file.len() > 0);
        if occupied && !files::read_text(&self.out).is_ok_and(|old| old == text) {
            let cause =
                format!("{:?} exists and holds something else: choose another --out", self.out);
            return Err(Failure::new(Kind::Failed, cause));
        }
        vault.record(&authority, &self.out, || {
            files::write(&self.out, &text, Access::Everyone, Mode::Replace)
        })?;
        let text = format!(
            "Revoked {name} ({address}). The mesh does not know yet.\n\
             Next, on any member: sudo srpctl publish {:?}",
            self.out.file_name().unwrap_or_default(),
        );
        Ok(Report { text, json: json!({"name": name, "address": address, "revoked": true}) })
    }
}
