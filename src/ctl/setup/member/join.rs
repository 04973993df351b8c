//! `srpctl join`, which unpacks a bundle on the member's machine and starts the service.

use std::fs;
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;
use srp_proto::identity::{
    Bundle, Credentials, Document, MemberFile, RadioMode, SecretKey, SecretKeyFile,
};

use super::folder::{NEW_KEY_FILE, configured, has_service, replace_keeping_old, spare_keys};
use super::{boot, country};
use crate::ctl::setup::config_file::{Draft, Wanted};
use crate::ctl::setup::{create_folder, handover, service};
use crate::daemon::config::{
    CONFIG_FILE, Config, DEFAULT_FOLDER, InterfaceName, KEY_FILE, MEMBER_FILE,
};
use crate::failure::{Failure, Kind};
use crate::linux::files;
use crate::linux::files::Access;
use crate::output::{Report, printable, warn};

#[derive(Args, Clone, Default)]
pub(crate) struct Join {
    /// The bundle that `srpctl enroll` wrote
    #[arg(value_name = "FILE", required_unless_present_any = ["from_boot", "resume"])]
    pub bundle: Option<PathBuf>,
    /// An interface for the mesh; it need not exist yet [default: those in srpd.toml]
    #[arg(long, value_name = "IF")]
    pub interface: Vec<InterfaceName>,
    /// The radios' mode, in place of the bundle's
    #[arg(long)]
    pub mode: Option<RadioMode>,
    /// Where to put the configuration
    #[arg(long, value_name = "DIR", default_value = DEFAULT_FOLDER)]
    pub config_dir: PathBuf,
    /// Take a radio even if it carries the default route
    #[arg(long)]
    pub yes: bool,
    /// Find the bundle in DIR [default: /boot/firmware and /boot], choose a radio, join, erase the
    /// bundle, and leave the result in its place
    #[arg(long, value_name = "DIR", num_args = 0..=1, conflicts_with = "bundle")]
    pub from_boot: Option<Vec<PathBuf>>,
    /// For srp-radios.service: repeats the host settings of the last join, which a reboot undoes
    #[arg(long, hide = true, exclusive = true)]
    pub resume: bool,
}

impl Join {
    pub(crate) fn run(mut self) -> Result<Report, Failure> {
        self.interface.iter_mut().for_each(InterfaceName::respell);
        match (&self.bundle, &self.from_boot) {
            (Some(path), _) => self.join(path, &files::load(path)?),
            (None, Some(folders)) => boot::run(&self, folders),
            (None, None) => resume(),
        }
    }

    /// Joins with `bundle`, which was read from `path`.
    pub(super) fn join(&self, path: &Path, bundle: &Bundle) -> Result<Report, Failure> {
        let (secret_key, credentials) = self.credentials(path, bundle)?;
        let interfaces = self.interfaces()?;
        let draft = self.draft(bundle, &interfaces)?;

        // Get consent before writing anything. With the service installed, the udev rule would take
        // the radio as soon as it next read the new configuration.
        let serviced = has_service(&self.config_dir);
        let agreed = handover::may_take(&interfaces, serviced && !self.yes) || self.yes;
        if serviced && !agreed {
            let cause = "nothing has changed: to take the radio all the same, add --yes";
            return Err(Failure::new(Kind::Failed, cause));
        }

        let mut text = self.write_files(bundle, secret_key, &draft)?;
        let Credentials { network, certificate, .. } = credentials;
        let (name, address, address6) =
            (certificate.name, certificate.id.address(), network.address6(certificate.id));
        text +=
            &format!("This machine is {name} in {}, as {address} and {address6}.\n", network.name);
        text += &if serviced { start(bundle, &interfaces)? } else { self.next_step(bundle) };
        let json = json!({
            "name": name, "network": network.name, "address": address, "address6": address6,
            "started": serviced, "changes": draft.changes, "country": bundle.country,
            "interfaces": Vec::from_iter(interfaces.iter().map(InterfaceName::as_str)),
        });
        Ok(Report { text, json })
    }

    /// Checks the certificate against the bundle's secret key, or else finds the key on this
    /// machine that it certifies. Returns that key too.
    pub(super) fn credentials(
        &self,
        path: &Path,
        bundle: &Bundle,
    ) -> Result<(SecretKey, Credentials), Failure> {
        let (member, key_path) = (bundle.member_file(), self.config_dir.join(KEY_FILE));
        let invalid = |cause| Failure::new(Kind::Configuration, format!("{path:?}: {cause}"));
        let check = |key: SecretKey| match member.credentials(key.clone()) {
            Ok(credentials) => Ok((key, credentials)),
            Err(error) => Err(invalid(error.to_string())),
        };
        if let Some(enclosed) = &bundle.secret_key {
            return check(enclosed.0.clone());
        }
        let mut spares = spare_keys(&self.config_dir).into_iter();
        if let Some(found) = spares.find_map(|key| check(key).ok()) {
            return Ok(found);
        }
        match files::load_if_present::<SecretKeyFile>(&key_path)? {
            Some(file) => check(file.secret_key),
            None => Err(invalid(format!(
                "it holds no secret and there is no {key_path:?}: join on the machine, and with \
                 the --config-dir, that `srpctl keygen` was run with"
            ))),
        }
    }

    fn interfaces(&self) -> Result<Vec<InterfaceName>, Failure> {
        if !self.interface.is_empty() {
            return Ok(self.interface.clone());
        }
        let cause = format!(
            "there is no valid {:?} to take the interfaces from: add --interface, as in \
             `--interface wlan0`",
            self.config_dir.join(CONFIG_FILE)
        );
        let earlier = Some(configured(&self.config_dir)).filter(|names| !names.is_empty());
        earlier.ok_or(Failure::new(Kind::Usage, cause))
    }

    /// The `srpd.toml` that joining on `interfaces` would leave.
    pub(super) fn draft(
        &self,
        bundle: &Bundle,
        interfaces: &[InterfaceName],
    ) -> Result<Draft, Failure> {
        // A bundle names its mode only if that is not the default. So within one network, a bundle
        // that names none leaves the operator's choice alone.
        let same_network = files::load::<MemberFile>(&self.config_dir.join(MEMBER_FILE))
            .is_ok_and(|member| member.network.digest() == bundle.network.digest());
        let bundle_decides = !same_network || !bundle.mode.is_default();
        let mode = self.mode.or(bundle_decides.then_some(bundle.mode));
        let wanted = Wanted { interfaces, ssid: &bundle.ssid, channel: bundle.channel, mode };
        wanted.draft(&self.config_dir.join(CONFIG_FILE))
    }

    /// Writes the member's files, and returns a description of what they replaced. `srpd.toml`
    /// comes last, because its presence lets the service start.
    fn write_files(
        &self,
        bundle: &Bundle,
        secret_key: SecretKey,
        draft: &Draft,
    ) -> Result<String, Failure> {
        create_folder(&self.config_dir, 0o755)?;
        if let Some(country) = &bundle.country {
            country::store(&self.config_dir, country)?;
        }
        let key = SecretKeyFile { secret_key }.to_text();
        let mut text = String::new();
        for (name, content, access) in [
            (KEY_FILE, &key, Access::Owner),
            (MEMBER_FILE, &bundle.member_file().to_text(), Access::Everyone),
            (CONFIG_FILE, &draft.text, Access::Everyone),
        ] {
            if let Some(kept) = replace_keeping_old(&self.config_dir.join(name), content, access)? {
                text += &format!("The earlier {name} is kept as {kept:?}.\n");
            }
        }
        let new_key = self.config_dir.join(NEW_KEY_FILE);
        if files::read_text(&new_key, files::SMALL).is_ok_and(|new| new == key) {
            let _ = fs::remove_file(new_key);
        }
        if !draft.changes.is_empty() {
            text += &format!("Changes to {CONFIG_FILE}:\n");
            text.extend(draft.changes.iter().map(|change| format!("  {}\n", printable(change))));
        } else if draft.is_edit {
            text += &format!("The settings in {CONFIG_FILE} are unchanged.\n");
        }
        Ok(text)
    }

    /// What the operator must do on a machine without the service.
    fn next_step(&self, bundle: &Bundle) -> String {
        let mut text = "Next: ".to_owned();
        if let Some(country) = &bundle.country {
            text += &format!("sudo iw reg set {}; ", country.as_str());
        }
        text += "sudo srpd";
        if self.config_dir != Path::new(DEFAULT_FOLDER) {
            text += &format!(" --config {:?}", self.config_dir.join(CONFIG_FILE));
        }
        text
    }
}

/// Sets the country, takes the radios and starts the service. Returns a description of the outcome.
fn start(bundle: &Bundle, interfaces: &[InterfaceName]) -> Result<String, Failure> {
    let mut text = String::new();
    service::stop()?;
    // Taking a radio makes udev start the service, which may need the country.
    let country = bundle.country.as_ref().map(|it| country::set(it).map(|()| it.as_str()));
    handover::release_all_but(&Vec::from_iter(interfaces.iter().map(ToString::to_string)));
    handover::take(interfaces);
    match country {
        Some(Ok(code)) => {
            handover::unblock(interfaces);
            text += &format!("The country is {code}, from the bundle, and is set at each boot.\n");
        }
        Some(Err(failure)) => warn(failure),
        None => {}
    }
    service::start()?;
    Ok(text + "srpd is running, and will start at each boot. `srpctl status` shows it.")
}

/// Keeps NetworkManager off the configured radios, and sets the stored country.
fn resume() -> Result<Report, Failure> {
    let folder = Path::new(DEFAULT_FOLDER);
    let names = Config::load(&folder.join(CONFIG_FILE))?.interface_names();
    handover::reserve(&names)?;
    if service::is_active(handover::NETWORK_MANAGER) {
        handover::take(&configured(folder));
    }
    let country = country::stored(folder)?;
    country.as_ref().map(country::set).transpose()?;
    let text = format!("Reserved for srpd: {}", names.join(", "));
    Ok(Report { text, json: json!({"interfaces": names, "country": country}) })
}
