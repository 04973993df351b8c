//! `srpctl revoke` and `srpctl grant`, which issue a new certificate for a member.

use std::path::PathBuf;

use clap::Args;
use ipnet::IpNet;
use serde_json::json;
use srp_proto::identity::{
    Authority, Certificate, Document, EnrollError, Grants, Name, SignedCertificate, Update,
};

use super::{LockedAuthority, Out};
use crate::failure::{Failure, Kind};
use crate::linux::files::{self, Access};
use crate::output::{Report, warn};

#[derive(Args, Default)]
pub(crate) struct GrantOptions {
    /// An IPv4 or IPv6 network behind the member, which the mesh may reach; may be repeated
    #[arg(long, value_name = "CIDR")]
    pub subnet: Vec<IpNet>,
    /// Let the member offer its uplink as a default route
    #[arg(long)]
    gateway: bool,
}

impl GrantOptions {
    pub(super) fn grants(&self) -> Grants {
        Grants { gateway: self.gateway, subnets: self.subnet.clone() }
    }
}

/// The grants as a list for a sentence, or `None` if there are none.
pub(super) fn in_words(grants: &Grants) -> Option<String> {
    let subnets = grants.subnets.iter().map(IpNet::to_string);
    let all: Vec<_> = subnets.chain(grants.gateway.then(|| "the default route".into())).collect();
    (!all.is_empty()).then(|| all.join(", "))
}

/// The grants in `held` that `other` lacks.
fn without(held: &Grants, other: &Grants) -> Grants {
    let subnets = held.subnets.iter().filter(|subnet| !other.subnets.contains(subnet));
    Grants { gateway: held.gateway && !other.gateway, subnets: subnets.copied().collect() }
}

#[derive(Args)]
pub(crate) struct Change {
    /// The member's name
    name: String,
    /// The folder that `srpctl init` made
    #[arg(long, value_name = "DIR")]
    authority: PathBuf,
    /// Where to write the file for `srpctl publish`, or - for standard output
    #[arg(long, value_name = "FILE")]
    pub out: Out,
}

#[derive(Args)]
pub(crate) struct Grant {
    #[command(flatten)]
    pub change: Change,
    #[command(flatten)]
    grants: GrantOptions,
    /// Keep what the member has been granted so far
    #[arg(long)]
    add: bool,
}

impl Grant {
    pub(crate) fn run(self) -> Result<Report, Failure> {
        let mut earlier = Grants::default();
        let Certificate { id, name, grants, .. } = self.change.write(|authority, name| {
            earlier = authority.member(name)?.grants.clone();
            let mut grants = self.grants.grants();
            if self.add {
                grants.gateway |= earlier.gateway;
                grants.subnets.splice(..0, without(&earlier, &grants).subnets);
            }
            authority.grant(name, grants)
        })?;
        let removed = without(&earlier, &grants);
        let granted = in_words(&grants).unwrap_or("nothing but its address".into());
        let taken = in_words(&removed).map(|words| {
            format!("This takes away {words}: to add to a member's grants, use --add.\n")
        });
        let (taken, next) = (taken.unwrap_or_default(), self.change.out.publish_next());
        let json = json!({
            "name": name, "address": id.address(), "subnets": grants.subnets,
            "gateway": grants.gateway,
            "removed": {"subnets": removed.subnets, "gateway": removed.gateway},
        });
        Ok(Report { text: format!("{name} ({id}) is granted {granted}.\n{taken}{next}"), json })
    }
}

impl Change {
    pub(crate) fn revoke(self) -> Result<Report, Failure> {
        let mut namesake = None;
        let Certificate { id, name, .. } = self.write(|authority, name| {
            let revocation = authority.revoke(name)?;
            namesake = authority.roster().named(name).map(|member| member.id);
            Ok(revocation)
        })?;
        if let Some(other) = namesake {
            warn(format!("{other} is called {name} too, and stays: to revoke it, run this again"));
        }
        let text = format!("Revoked {name} ({id}). {}", self.out.publish_next());
        Ok(Report { text, json: json!({"name": name, "address": id.address(), "revoked": true}) })
    }

    /// Issues the certificate, and writes it to `out`. An existing file is overwritten only if it is
    /// empty or holds an earlier certificate for the same address.
    fn write(
        &self,
        issue: impl FnOnce(&mut Authority, &Name) -> Result<SignedCertificate, EnrollError>,
    ) -> Result<Certificate, Failure> {
        let locked = LockedAuthority::open(&self.authority)?;
        let mut authority = locked.authority.clone();
        let name = authority.network.member_name(&self.name);
        let name = name.map_err(|error| Failure::new(Kind::Usage, error))?;
        let signed = issue(&mut authority, &name)?;
        let certificate = signed.claims().map_err(|_| EnrollError::Damaged)?;
        let is_superseded = |old: Update| {
            let earlier = authority.key_log().verify(&authority.network, &old.certificate);
            earlier.is_ok_and(|earlier| earlier.id == certificate.id)
        };
        self.out.check(|path| path.is_file() && files::load(path).is_ok_and(is_superseded))?;
        let (network, key_log) = (authority.network.name.clone(), authority.key_log().into());
        let update = Update { network, name, certificate: signed, key_log };
        locked.record(&authority, &[(self.out.clone(), update.to_text(), Access::Everyone)])?;
        Ok(certificate)
    }
}
