//! `srpctl enroll`, which admits members and writes their bundles.

use std::net::Ipv4Addr;
use std::path::PathBuf;

use clap::Args;
use serde_json::{Value, json};
use srp_proto::identity::{Authority, Country, Document, Name, PublicKeyFile, SecretKey};

use super::init::radar_warning;
use super::update::{GrantOptions, in_words};
use super::{LockedAuthority, Out};
use crate::ctl::setup::{create_folder, random};
use crate::failure::{Failure, Kind};
use crate::linux::files::{self, Access};
use crate::output::{Report, warn};

#[derive(Args, Default)]
pub(crate) struct Enroll {
    /// The members' names
    #[arg(value_name = "NAME", required = true)]
    pub names: Vec<Name>,
    /// The folder that `srpctl init` made
    #[arg(long, value_name = "DIR")]
    pub authority: PathBuf,
    /// Where to write one member's bundle, or - for standard output
    #[arg(long, value_name = "FILE", required_unless_present = "out_dir")]
    pub out: Option<Out>,
    /// The folder in which to write each member's bundle, as NAME.srp
    #[arg(long, value_name = "DIR", conflicts_with = "out")]
    pub out_dir: Option<PathBuf>,
    /// The member's address [default: the one it had if it was revoked, or the next free one]
    #[arg(long, value_name = "IPV4")]
    pub address: Option<Ipv4Addr>,
    /// The file that `srpctl keygen` wrote on the member; the bundle then holds no secret
    #[arg(long, value_name = "FILE")]
    pub public_key: Option<PathBuf>,
    /// The country whose radio rules these members follow [default: the one given to init]
    #[arg(long, value_name = "CODE")]
    pub country: Option<Country>,
    #[command(flatten)]
    pub grants: GrantOptions,
}

impl Enroll {
    /// Enrols all the members or none.
    pub(crate) fn run(self) -> Result<Report, Failure> {
        self.check_usage().map_err(|cause| Failure::new(Kind::Usage, cause))?;
        let locked = LockedAuthority::open(&self.authority)?;
        let mut authority = locked.authority.clone();
        let bundles = self.names.iter().map(|name| self.enroll(&mut authority, name));
        let bundles = bundles.collect::<Result<Vec<_>, _>>()?;
        if let Some(folder) = &self.out_dir {
            create_folder(folder, 0o700)?;
        }
        locked.record(&authority, &bundles)?;

        radar_warning(authority.channel).into_iter().for_each(warn);
        let (mut text, mut members) = (String::new(), Vec::new());
        for name in &self.names {
            let member = authority.member(name)?;
            let (id, grants) = (member.id, &member.grants);
            let address6 = authority.network.address6(id);
            let granted =
                in_words(grants).map(|words| format!(", with {words}")).unwrap_or_default();
            text += &format!("Enrolled {name} as {id} and {address6}{granted}.\n");
            members.push(json!({
                "name": name, "address": id.address(), "address6": address6,
                "subnets": grants.subnets, "gateway": grants.gateway,
            }));
            if name.reads_as_address() {
                let long = format!("{name}.{}.internal", authority.network.name);
                warn(format!("programs take {name} for an address: give them {long}"));
            }
        }
        text += &self.next_step(&bundles[0].0);
        let json = if self.out_dir.is_some() { Value::Array(members) } else { members.remove(0) };
        Ok(Report { text, json })
    }

    fn check_usage(&self) -> Result<(), String> {
        if let Some(name) = self.names.iter().find(|name| name.is_reserved()) {
            return Err(format!("every machine uses the name {name} itself: choose another"));
        }
        let mut sorted = self.names.clone();
        sorted.sort();
        if let Some(pair) = sorted.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(format!("{} is given twice", pair[0]));
        }
        if self.out_dir.as_deref().is_some_and(files::is_standard_stream) {
            return Err("--out-dir takes a folder: for standard output, use --out -".into());
        }
        let for_one = [
            (self.out.is_some(), "--out holds one bundle: for several names, use --out-dir"),
            (self.address.is_some(), "--address is for one member: enrol that one by itself"),
            (self.public_key.is_some(), "--public-key is for one member: enrol that one by itself"),
            (
                !self.grants.subnet.is_empty(),
                "--subnet is for one member: enrol that one by itself",
            ),
        ];
        let misused = for_one.into_iter().find(|(is_given, _)| *is_given && self.names.len() > 1);
        misused.map_or(Ok(()), |(_, cause)| Err(cause.into()))
    }

    /// Certifies one member, and returns its bundle for `LockedAuthority::record`.
    fn enroll(
        &self,
        authority: &mut Authority,
        name: &Name,
    ) -> Result<(Out, String, Access), Failure> {
        let (key, secret, access) = match &self.public_key {
            Some(file) => (files::load::<PublicKeyFile>(file)?.public_key, None, Access::Everyone),
            None => {
                let secret = SecretKey::from_seed(random()?);
                (secret.public(), Some(secret), Access::Owner)
            }
        };
        let certificate =
            authority.enroll(name.clone(), self.address, key, self.grants.grants())?;
        let in_folder =
            || self.out_dir.clone().unwrap_or_default().join(format!("{name}.srp")).into();
        let out = self.out.clone().unwrap_or_else(in_folder);
        out.check(|_| false).map_err(|failure| match self.out_dir {
            Some(_) => Failure { message: failure.message + "-dir", ..failure },
            None => failure,
        })?;
        let mut bundle = authority.bundle(certificate, secret);
        bundle.country = self.country.clone().or(bundle.country);
        Ok((out, bundle.to_text(), access))
    }

    fn next_step(&self, first: &Out) -> String {
        let care = match self.public_key {
            Some(_) => "holds no secret",
            None => "holds its member's secret key: copy it privately",
        };
        let join = |file: &str| format!("sudo srpctl join {file} --interface wlan0");
        match &self.out_dir {
            Some(folder) => format!(
                "Each bundle in {folder:?} {care}.\nNext, put each on the boot partition of its \
                 machine's card, and power on. Or run there: {}",
                join("NAME.srp")
            ),
            None => format!(
                "The bundle {care}.\nNext, on {}: {}",
                self.names[0],
                join(&first.file_name())
            ),
        }
    }
}
