//! `srpctl keygen`, `join` and `leave`, which run on the member's machine.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;
use srp_proto::identity::{Bundle, Credentials, Document, PublicKeyFile, SecretKey, SecretKeyFile};

use super::{config_file, create_folder, handover, random, service};
use crate::daemon::config::{
    CONFIG_FILE, Config, DEFAULT_FOLDER, InterfaceName, KEY_FILE, MEMBER_FILE,
};
use crate::failure::{Failure, Kind};
use crate::linux::files;
use crate::linux::files::{Access, FileError, Mode};
use crate::output::Report;

#[derive(Args)]
pub(crate) struct Keygen {
    /// Where the secret key is kept
    #[arg(long, value_name = "DIR", default_value = DEFAULT_FOLDER)]
    config_dir: PathBuf,
    /// Where to write the public key [default: standard output]
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

impl Keygen {
    /// Generates a key, unless one exists already, and outputs its public half.
    pub(crate) fn run(self) -> Result<Report, Failure> {
        let path = self.config_dir.join(KEY_FILE);
        let secret = match files::load_if_present::<SecretKeyFile>(&path)? {
            Some(existing) => existing,
            None => {
                let new = SecretKeyFile { secret_key: SecretKey::from_seed(random()?) };
                create_folder(&self.config_dir, 0o755)?;
                files::write(&path, &new.to_text(), Access::Owner, Mode::Create)?;
                new
            }
        };
        let public = PublicKeyFile { public_key: secret.secret_key.public() };
        let mut text = public.to_text();
        if let Some(out) = &self.out {
            let occupied = fs::metadata(out).is_ok_and(|file| file.len() > 0);
            if occupied && files::load::<PublicKeyFile>(out).is_err() {
                let cause = format!("{out:?} exists and is not a public key: choose another --out");
                return Err(Failure::new(Kind::Failed, cause));
            }
            files::write(out, &text, Access::Everyone, Mode::Replace)?;
            text = format!(
                "The secret key is in {path:?}, and stays there.\n\
                 Next, at the authority: srpctl enroll NAME --public-key {out:?} \
                 --authority DIR --out NAME.srp"
            );
        }
        Ok(Report { text, json: json!(public) })
    }
}

#[derive(Args)]
pub(crate) struct Join {
    /// The bundle that `srpctl enroll` wrote
    #[arg(value_name = "FILE")]
    pub bundle: PathBuf,
    /// An interface for the mesh; it need not exist yet
    #[arg(long, value_name = "IF", required = true)]
    pub interface: Vec<InterfaceName>,
    /// Where to put the configuration
    #[arg(long, value_name = "DIR", default_value = DEFAULT_FOLDER)]
    pub config_dir: PathBuf,
    /// Take a radio even if it carries the default route
    #[arg(long)]
    pub yes: bool,
}

/// Whether the systemd service is installed and reads its configuration from `config_dir`.
fn has_service(config_dir: &Path) -> bool {
    config_dir == Path::new(DEFAULT_FOLDER) && service::is_installed()
}

/// The interfaces that the configuration names now.
fn configured(config_dir: &Path) -> Vec<InterfaceName> {
    let interfaces = Config::load(&config_dir.join(CONFIG_FILE)).map(|config| config.interfaces);
    interfaces.unwrap_or_default().into_iter().map(|interface| interface.name).collect()
}

impl Join {
    pub(crate) fn run(mut self) -> Result<Report, Failure> {
        self.interface.iter_mut().for_each(InterfaceName::respell);
        let bundle: Bundle = files::load(&self.bundle)?;
        let member = bundle.member_file();
        let Bundle { secret_key, channel, ssid, mode, .. } = bundle;
        let invalid = |cause: String| {
            Failure::new(Kind::Configuration, format!("{:?}: {cause}", self.bundle))
        };
        let key_path = self.config_dir.join(KEY_FILE);
        let secret_key = match secret_key {
            Some(enclosed) => enclosed.0,
            None => files::load_if_present::<SecretKeyFile>(&key_path)?
                .map(|file| file.secret_key)
                .ok_or_else(|| {
                    invalid(format!(
                        "it holds no secret and there is no {key_path:?}: join on the machine, \
                     and with the --config-dir, that `srpctl keygen` was run with"
                    ))
                })?,
        };
        let credentials =
            member.credentials(secret_key.clone()).map_err(|error| invalid(error.to_string()))?;
        let config = config_file::template(&self.interface, &ssid, channel, mode);
        Config::parse(&config).map_err(|error| Failure::new(Kind::Usage, error.cause))?;

        // Get consent before writing anything. With the service installed, the udev rule would take
        // the radio as soon as it next read the new configuration.
        let serviced = has_service(&self.config_dir);
        let agreed = handover::may_take(&self.interface, serviced && !self.yes) || self.yes;
        if serviced && !agreed {
            let cause = "nothing has changed: to take the radio all the same, add --yes";
            return Err(Failure::new(Kind::Failed, cause));
        }

        create_folder(&self.config_dir, 0o755)?;
        let mut text = String::new();
        for (name, content, access) in [
            (KEY_FILE, SecretKeyFile { secret_key }.to_text(), Access::Owner),
            (MEMBER_FILE, member.to_text(), Access::Everyone),
            (CONFIG_FILE, config, Access::Everyone),
        ] {
            if let Some(kept) = replace_keeping_old(&self.config_dir.join(name), &content, access)?
            {
                text += &format!("The earlier {name} is kept as {kept:?}.\n");
            }
        }

        let Credentials { network, certificate, .. } = credentials;
        let (name, address, address6) =
            (certificate.name, certificate.id.address(), network.address6(certificate.id));
        let config = self.config_dir.join(CONFIG_FILE);
        let flag = if self.config_dir == Path::new(DEFAULT_FOLDER) {
            String::new()
        } else {
            format!(" --config {config:?}")
        };
        text +=
            &format!("This machine is {name} in {}, as {address} and {address6}.\n", network.name);
        if serviced {
            service::stop()?;
            handover::release_all_but(&Vec::from_iter(
                self.interface.iter().map(ToString::to_string),
            ));
            handover::take(&self.interface);
            service::start()?;
            text += "srpd is running, and will start at each boot. `srpctl status` shows it.";
        } else {
            text += &format!("Next: sudo srpd{flag}");
        }
        let json = json!({
            "name": name, "network": network.name, "address": address, "address6": address6,
            "started": serviced,
        });
        Ok(Report { text, json })
    }
}

#[derive(Args)]
pub(crate) struct Leave {
    /// Where the configuration is
    #[arg(long, value_name = "DIR", default_value = DEFAULT_FOLDER)]
    config_dir: PathBuf,
}

impl Leave {
    /// Renames the configuration and stops the service. The keys are kept, so that the machine can
    /// rejoin.
    pub(crate) fn run(self, socket: &Path) -> Result<Report, Failure> {
        let (path, interfaces) = (self.config_dir.join(CONFIG_FILE), configured(&self.config_dir));
        if !path.exists() {
            let cause = format!("there is no {path:?}, so this machine is in no mesh");
            return Err(Failure::new(Kind::Failed, cause));
        }
        let kept = unused_name(&path);
        fs::rename(&path, &kept).map_err(|error| FileError::Write(path.clone(), error))?;
        let mut names: BTreeSet<_> = interfaces.iter().map(InterfaceName::to_string).collect();
        if has_service(&self.config_dir) {
            service::stop()?;
            names.extend(handover::release_all_but(&[]));
        }
        let names = Vec::from_iter(names);
        let state = match std::os::unix::net::UnixStream::connect(socket) {
            Ok(_) => "srpd still runs: stop it, and it gives the interfaces back".to_owned(),
            Err(_) if names.is_empty() => "Left the mesh".to_owned(),
            Err(_) => format!("Left the mesh, and gave back {}", names.join(", ")),
        };
        let text = format!(
            "{state}.\nThe keys are still in {:?}. To come back, rename {kept:?} to {CONFIG_FILE} \
             and reboot, or run `srpctl join` again.",
            self.config_dir
        );
        Ok(Report { text, json: json!({"interfaces": names, "kept": kept.to_string_lossy()}) })
    }
}

/// `path` with the first of `.old1`, `.old2` and so on that is free.
fn unused_name(path: &Path) -> PathBuf {
    let numbered = |number: u32| {
        let mut name = path.as_os_str().to_owned();
        name.push(format!(".old{number}"));
        PathBuf::from(name)
    };
    (1..u32::MAX).map(numbered).find(|name| !name.exists()).unwrap_or_default()
}

/// Writes `path`. If the file had different content, keeps a copy under a new name and returns that
/// name.
fn replace_keeping_old(
    path: &Path,
    content: &str,
    access: Access,
) -> Result<Option<PathBuf>, FileError> {
    let mut kept = None;
    if path.exists() && !files::read_text(path, files::SMALL).is_ok_and(|old| old == content) {
        let free = unused_name(path);
        (fs::copy(path, &free).and_then(|_| fs::File::open(&free)?.sync_all()))
            .map_err(|error| FileError::Write(free.clone(), error))?;
        kept = Some(free);
    }
    files::write(path, content, access, Mode::Replace)?;
    Ok(kept)
}
