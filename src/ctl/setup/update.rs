//! `srpctl revoke` and `srpctl grant`, which issue a new certificate for a member. They run on the
//! machine that keeps the authority.

use std::fs;
use std::net::Ipv4Addr;
use std::path::PathBuf;

use clap::Args;
use serde_json::json;
use srp_proto::identity::{Authority, Document, EnrollError, Name, SignedCertificate, Update};

use super::authority::{GrantOptions, LockedAuthority};
use crate::failure::{Failure, Kind};
use crate::linux::files;
use crate::linux::files::{Access, Mode};
use crate::output::Report;

#[derive(Args)]
pub(crate) struct Change {
    /// The member's name
    name: Name,
    /// The folder that `srpctl init` made
    #[arg(long, value_name = "DIR")]
    authority: PathBuf,
    /// Where to write the file for `srpctl publish`
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Change {
    pub(crate) fn revoke(self) -> Result<Report, Failure> {
        let (name, address) = (&self.name, self.write(Authority::revoke)?);
        let text = format!("Revoked {name} ({address}). {}", self.next_step());
        Ok(Report { text, json: json!({"name": name, "address": address, "revoked": true}) })
    }

    pub(crate) fn grant(self, options: &GrantOptions) -> Result<Report, Failure> {
        let address = self.write(|authority, name| authority.grant(name, options.grants()))?;
        let (name, grants) = (&self.name, options.grants());
        let text =
            format!("{name} ({address}) is granted {}. {}", options.in_words(), self.next_step());
        let json = json!({
            "name": name, "address": address, "subnets": grants.subnets, "gateway": grants.gateway,
        });
        Ok(Report { text, json })
    }

    fn next_step(&self) -> String {
        let file = self.out.file_name().unwrap_or_default();
        format!("The mesh does not know yet.\nNext, on any member: sudo srpctl publish {file:?}")
    }

    /// Issues the certificate, writes it to `out`, and returns the member's address. An existing
    /// file is overwritten only if it is empty or holds an earlier certificate for the same
    /// address.
    fn write(
        &self,
        issue: impl FnOnce(&mut Authority, &Name) -> Result<SignedCertificate, EnrollError>,
    ) -> Result<Ipv4Addr, Failure> {
        let locked = LockedAuthority::open(&self.authority)?;
        let mut authority = locked.authority.clone();
        let certificate = issue(&mut authority, &self.name)?;
        let id = LockedAuthority::claims(&certificate)?.id;
        let superseded = |old: Update| {
            old.certificate.verify(&authority.network).is_ok_and(|earlier| earlier.id == id)
        };
        let occupied = fs::metadata(&self.out).is_ok_and(|file| file.len() > 0);
        if occupied && !files::load(&self.out).is_ok_and(superseded) {
            let cause =
                format!("{:?} exists and holds something else: choose another --out", self.out);
            return Err(Failure::new(Kind::Failed, cause));
        }
        let update = Update {
            network: authority.network.name.clone(),
            name: self.name.clone(),
            certificate,
        };
        locked.record(&authority, &self.out, || {
            files::write(&self.out, &update.to_text(), Access::Everyone, Mode::Replace)
        })?;
        Ok(id.address())
    }
}
