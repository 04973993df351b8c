//! `srpctl init` and `srpctl enroll`, which run on the machine that keeps the authority.

use std::fs::{
    File, {self},
};
use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};

use clap::Args;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use nix::fcntl::{Flock, FlockArg};
use serde_json::json;
use srp_proto::identity::{
    Authority, Bundle, Certificate, Channel, Document, Enclosed, EnrollError, Grants, Name,
    PublicKeyFile, SecretKey, SignedCertificate, Ssid,
};
use srp_proto::metric::Metric;

use super::{create_folder, random};
use crate::failure::{Failure, Kind};
use crate::linux::files;
use crate::linux::files::{Access, FileError, Mode};
use crate::output::Report;

const AUTHORITY_FILE: &str = "authority.toml";
const DEFAULT_PREFIX: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(10, 77, 0, 0), 16);

/// The authority, with a lock on its folder. Without the lock, two concurrent commands could issue
/// the same serial number.
pub(super) struct LockedAuthority {
    pub authority: Authority,
    path: PathBuf,
    _lock: Flock<File>,
}

impl LockedAuthority {
    pub(super) fn open(folder: &Path) -> Result<Self, Failure> {
        let path = folder.join(AUTHORITY_FILE);
        let explain = |error: FileError| match error.kind() {
            ErrorKind::NotFound => Failure::from(error).advise("`srpctl init` makes the authority"),
            _ => error.into(),
        };
        let lock = File::open(folder).and_then(|folder| {
            Ok(Flock::lock(folder, FlockArg::LockExclusive).map_err(|(_, errno)| errno)?)
        });
        let _lock = lock.map_err(|error| explain(FileError::Read(path.clone(), error)))?;
        Ok(Self { authority: files::load(&path).map_err(explain)?, path, _lock })
    }

    pub(super) fn claims(signed: &SignedCertificate) -> Result<Certificate, Failure> {
        Ok(signed.claims().map_err(|_| EnrollError::Damaged)?)
    }

    /// Saves the `changed` authority, and then calls `hand_out` to write the new certificate to
    /// `out`. The authority is saved first, because a certificate that it had no record of could
    /// share its serial number or address with a later one. If `hand_out` fails and leaves no file
    /// with content at `out`, the old authority is put back.
    pub(super) fn record(
        &self,
        changed: &Authority,
        out: &Path,
        hand_out: impl FnOnce() -> Result<(), FileError>,
    ) -> Result<(), Failure> {
        let store = |authority: &Authority| {
            files::write(&self.path, &authority.to_text(), Access::Owner, Mode::Replace)
        };
        store(changed)?;
        let outcome = hand_out();
        if outcome.is_err() && !out.metadata().is_ok_and(|file| file.is_file() && file.len() > 0) {
            store(&self.authority)?;
        }
        Ok(outcome?)
    }
}

impl From<EnrollError> for Failure {
    fn from(error: EnrollError) -> Self {
        let kind = if error == EnrollError::Damaged { Kind::Configuration } else { Kind::Failed };
        Self::new(kind, error)
    }
}

#[derive(Args)]
pub(crate) struct Init {
    /// The network's name
    pub network: Name,
    /// The folder for the authority. Keep it off the mesh, and back it up
    #[arg(long, value_name = "DIR")]
    pub authority: PathBuf,
    /// The members' IPv4 or IPv6 range; give it twice for both
    /// [default: 10.77.0.0/16 and a random ULA]
    #[arg(long, value_name = "CIDR")]
    pub prefix: Vec<IpNet>,
    /// The ad hoc cell's name [default: the network's name]
    #[arg(long)]
    pub ssid: Option<Ssid>,
    /// The Wi-Fi channel
    #[arg(long, value_name = "N", default_value = "1")]
    pub channel: Channel,
    /// What routes are compared by
    #[arg(long, value_name = "NAME", default_value = "etx")]
    pub metric: Metric,
}

impl Init {
    pub(crate) fn run(self) -> Result<Report, Failure> {
        let usage = |cause| Failure::new(Kind::Usage, cause);
        let prefixes = self.prefixes()?;
        let ssid = self.ssid.map_or_else(|| self.network.as_str().parse(), Ok).map_err(usage)?;
        let authority =
            Authority::new(random()?, self.network, prefixes, self.metric, (ssid, self.channel))
                .map_err(usage)?;
        let path = self.authority.join(AUTHORITY_FILE);
        create_folder(&self.authority, 0o700)?;
        files::write(&path, &authority.to_text(), Access::Owner, Mode::Create).map_err(
            |error| {
                if error.kind() != ErrorKind::AlreadyExists {
                    return error.into();
                }
                let cause =
                    format!("{path:?} already holds an authority: choose another --authority");
                Failure::new(Kind::Failed, cause)
            },
        )?;

        let network = &authority.network;
        let text = format!(
            "Made the network {} ({}, {}), SSID {:?} on channel {}.\n\
             Its authority is in {path:?}: keep it secret, and back it up.\n\
             Next, for each machine: srpctl enroll NAME --authority {:?} --out NAME.srp",
            network.name,
            network.prefix,
            network.prefix6,
            authority.ssid.as_str(),
            authority.channel,
            self.authority,
        );
        let json = json!({
            "network": network.name, "prefix": network.prefix, "prefix6": network.prefix6,
            "ssid": authority.ssid, "channel": authority.channel, "metric": network.metric,
        });
        Ok(Report { text, json })
    }

    fn prefixes(&self) -> Result<(Ipv4Net, Ipv6Net), Failure> {
        let (mut v4, mut v6) = (None, None);
        for prefix in &self.prefix {
            let repeated = match prefix {
                IpNet::V4(prefix) => v4.replace(*prefix).is_some(),
                IpNet::V6(prefix) => v6.replace(*prefix).is_some(),
            };
            if repeated {
                return Err(Failure::new(
                    Kind::Usage,
                    "give at most one IPv4 and one IPv6 --prefix",
                ));
            }
        }
        // A random unique local prefix, as in RFC 4193: the byte fd, then 40 random bits.
        let mut ula = [0; 16];
        ula[..6].copy_from_slice(&random::<6>()?);
        ula[0] = 0xfd;
        Ok((
            v4.unwrap_or(DEFAULT_PREFIX),
            v6.unwrap_or(Ipv6Net::new_assert(Ipv6Addr::from(ula), 64)),
        ))
    }
}

#[derive(Args, Default)]
pub(crate) struct GrantOptions {
    /// An IPv4 or IPv6 network behind the member, which the mesh may reach; may be repeated
    #[arg(long, value_name = "CIDR")]
    subnet: Vec<IpNet>,
    /// Let the member offer its uplink as a default route
    #[arg(long)]
    gateway: bool,
}

impl GrantOptions {
    pub(super) fn grants(&self) -> Grants {
        Grants { gateway: self.gateway, subnets: self.subnet.clone() }
    }

    pub(super) fn in_words(&self) -> String {
        let subnets = self.subnet.iter().map(IpNet::to_string);
        let all: Vec<_> = subnets.chain(self.gateway.then(|| "the default route".into())).collect();
        if all.is_empty() { "nothing but its address".into() } else { all.join(", ") }
    }
}

#[derive(Args)]
pub(crate) struct Enroll {
    /// The member's name
    pub name: Name,
    /// The folder that `srpctl init` made
    #[arg(long, value_name = "DIR")]
    pub authority: PathBuf,
    /// Where to write the bundle
    #[arg(long, value_name = "FILE")]
    pub out: PathBuf,
    /// The member's address [default: the one it had if it was revoked, or the next free one]
    #[arg(long, value_name = "IPV4")]
    pub address: Option<Ipv4Addr>,
    /// The file that `srpctl keygen` wrote on the member; the bundle then holds no secret
    #[arg(long, value_name = "FILE")]
    pub public_key: Option<PathBuf>,
    #[command(flatten)]
    pub grants: GrantOptions,
}

impl Enroll {
    pub(crate) fn run(self) -> Result<Report, Failure> {
        let locked = LockedAuthority::open(&self.authority)?;
        let (key, secret_key) = match &self.public_key {
            Some(file) => (files::load::<PublicKeyFile>(file)?.public_key, None),
            None => {
                let secret = SecretKey::from_seed(random()?);
                (secret.public(), Some(Enclosed(secret)))
            }
        };
        let mut authority = locked.authority.clone();
        let certificate =
            authority.enroll(self.name.clone(), self.address, key, self.grants.grants())?;
        let id = LockedAuthority::claims(&certificate)?.id;
        if fs::metadata(&self.out).is_ok_and(|file| file.len() > 0 || !file.is_file()) {
            let cause = format!("{:?} exists and may hold a key: choose another --out", self.out);
            return Err(Failure::new(Kind::Failed, cause));
        }

        let secret = secret_key.is_some();
        let (channel, ssid, network) =
            (authority.channel, authority.ssid.clone(), authority.network.clone());
        let bundle = Bundle {
            secret_key,
            certificate,
            channel,
            ssid,
            mode: Default::default(),
            country: None,
            network,
        };
        let access = if secret { Access::Owner } else { Access::Everyone };
        locked.record(&authority, &self.out, || {
            files::write(&self.out, &bundle.to_text(), access, Mode::Replace)
        })?;

        let (name, address6) = (self.name, bundle.network.address6(id));
        let care =
            if secret { "holds its secret key: copy it privately" } else { "holds no secret" };
        let Grants { gateway, subnets } = self.grants.grants();
        let granted = Some(format!(", with {}", self.grants.in_words()));
        let granted = granted.filter(|_| gateway || !subnets.is_empty()).unwrap_or_default();
        let text = format!(
            "Enrolled {name} as {id} and {address6}{granted}.\n{:?} {care}.\n\
             Next, on {name}: sudo srpctl join {:?} --interface wlan0",
            self.out,
            self.out.file_name().unwrap_or_default(),
        );
        Ok(Report {
            text,
            json: json!({
                "name": name, "address": id.address(), "address6": address6,
                "subnets": subnets, "gateway": gateway,
            }),
        })
    }
}
