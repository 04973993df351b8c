//! `srpctl doctor`: explains why a mesh is not forming, and what to do. It changes nothing, and
//! works without a running daemon. This file runs the checks.
//!
//! - `daemon`: examines the daemon's status.
//! - `host`: checks the files, prefixes and policy rules.
//! - `firewall`: checks that the firewall lets a relay work, and lets ESP in.
//! - `radio`: checks a radio's driver, channel and cell.
//! - `holders`: finds other programs that manage a radio.

mod daemon;
mod firewall;
mod holders;
mod host;
mod radio;

use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;
use serde_json::json;
use srp_proto::identity::Network;
use srp_proto::internal::hint;

use super::ask::fetch;
use crate::control::{Request, Status};
use crate::daemon::config::{CONFIG_FILE, Config, DEFAULT_FOLDER, InterfaceConfig, InterfaceName};
use crate::daemon::kernel::numbers::TUN_NAME;
use crate::failure::{Failure, Kind};
use crate::linux::nl80211::Nl80211;
use crate::linux::{Netlink, links, rfkill};
use crate::output::{Report, Style, paint, printable};

#[derive(Args)]
pub(super) struct Doctor {
    /// Where the configuration is
    #[arg(long, value_name = "DIR", default_value = DEFAULT_FOLDER)]
    config_dir: PathBuf,
    /// Also examine this interface, for instance before joining
    #[arg(long, value_name = "IF")]
    interface: Vec<InterfaceName>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Level {
    Ok,
    /// Worth knowing but not a fault, or a check that could not be made.
    Note,
    Problem,
}

#[derive(Debug, Serialize)]
struct Finding {
    check: &'static str,
    level: Level,
    message: String,
    cure: Option<String>,
}

/// The network that this machine has joined.
struct Mesh {
    network: Network,
    is_encrypted: bool,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn add(
        &mut self,
        level: Level,
        check: &'static str,
        message: impl ToString,
        cure: impl ToString,
    ) {
        let cure = Some(cure.to_string()).filter(|cure| !cure.is_empty());
        self.0.push(Finding { check, level, message: message.to_string(), cure });
    }

    fn ok(&mut self, check: &'static str, message: impl ToString) {
        self.add(Level::Ok, check, message, "");
    }

    fn problem(&mut self, check: &'static str, message: impl ToString, cure: impl ToString) {
        self.add(Level::Problem, check, message, cure);
    }

    /// Returns the value of a system query. If the query failed, adds a note that the check could
    /// not be made.
    fn ok_or_note<T, E: Into<crate::linux::Error>>(
        &mut self,
        check: &'static str,
        answer: Result<T, E>,
    ) -> Option<T> {
        let failure = |error| Failure::system("check this", error);
        answer.map_err(|error| self.add(Level::Note, check, failure(error), "")).ok()
    }

    fn text(&self) -> String {
        let lines = self.0.iter().map(|Finding { check, level, message, cure }| {
            let level = match level {
                Level::Ok => paint(Style::Good, "ok     "),
                Level::Note => paint(Style::Wary, "note   "),
                Level::Problem => paint(Style::Bad, "problem"),
            };
            let cure = cure.as_ref().map(|cure| format!("{:22}cure: {}\n", "", printable(cure)));
            format!("{level}  {check:11}  {}\n{}", printable(message), cure.unwrap_or_default())
        });
        lines.collect()
    }
}

impl Doctor {
    pub(super) fn run(self, socket: &Path, json: bool) -> Result<(), Failure> {
        let mut findings = Findings::default();
        let mut netlink =
            Netlink::route().map_err(|error| Failure::system("open rtnetlink", error))?;
        let path = self.config_dir.join(CONFIG_FILE);
        let mut mesh = host::check_files(&mut findings, &path);
        let status = fetch::<Status>(socket, Request::Status).ok();
        // Only the daemon knows of a conversion that is newer than the member's bundle.
        if let (Some(mesh), Some(status)) = (&mut mesh, &status) {
            mesh.is_encrypted |= status.encrypted;
        }
        let config = Config::load(&path).ok();
        for [cause, cure] in config.iter().flat_map(Config::warnings) {
            findings.add(Level::Note, "files", cause, cure);
        }
        let mut interfaces = config.map(|config| config.interfaces).unwrap_or_default();
        for name in self.interface {
            if interfaces.iter().all(|configured| configured.name != name) {
                interfaces.push(InterfaceConfig::unjoined(name));
            }
        }
        for config in &interfaces {
            check_interface(&mut findings, &mut netlink, config, mesh.as_ref());
        }
        if let Some(mesh) = &mesh {
            host::check_prefixes(&mut findings, &mut netlink, &mesh.network);
        }
        let device = netlink.link(TUN_NAME).ok().flatten();
        match status {
            Some(status) => {
                if let Some(Mesh { network, is_encrypted }) = &mesh {
                    host::check_rules(&mut findings, &mut netlink, network);
                    if let Some(device) = device.filter(|_| *is_encrypted) {
                        let me = status.address.into();
                        firewall::check_esp(&mut findings, device.index, network, me);
                    }
                }
                daemon::check(&mut findings, status);
            }
            None => {
                let cure = "start it with `sudo systemctl start srpd`, or `sudo srpd`; \
                        `journalctl -u srpd` says why it stopped";
                findings.problem("daemon", format!("srpd does not answer at {socket:?}"), cure);
                if device.is_none() {
                    firewall::check_guard(&mut findings);
                }
            }
        }

        let problems = findings.0.iter().filter(|finding| finding.level == Level::Problem).count();
        Report {
            text: findings.text(),
            json: json!({"problems": problems, "findings": findings.0}),
        }
        .print(json)?;
        match problems {
            0 => Ok(()),
            _ => Err(Failure::new(
                Kind::Failed,
                format!("problems found: {problems}: start with the first"),
            )),
        }
    }
}

fn check_interface(
    findings: &mut Findings,
    netlink: &mut Netlink,
    config: &InterfaceConfig,
    mesh: Option<&Mesh>,
) {
    let name = config.name.as_str();
    let Some(link) = findings.ok_or_note("interface", netlink.link(name)) else { return };
    let Some(link) = link else {
        let hint = hint(name, links::names().iter().map(String::as_str));
        let message = format!("there is no interface {name}{hint}");
        return findings.problem(
            "interface",
            message,
            "plug the adapter in, or correct its name in srpd.toml",
        );
    };
    if link.enslaved {
        let cure = format!("run `ip link set {name} nomaster`, or name the bridge instead");
        findings.problem("holder", format!("{name} is a port of a bridge or bond"), cure);
    }
    let wifi = findings.ok_or_note("interface", Nl80211::open()).flatten();
    match wifi.and_then(|mut wifi| Some((wifi.interface(link.index).ok()??, wifi))) {
        Some((own, mut wifi)) => {
            let switch = findings.ok_or_note("rfkill", rfkill::read(name));
            let outcome = radio::check(findings, &mut wifi, config, &own, switch);
            findings.ok_or_note("driver", outcome);
            holders::check(findings, name, link.index);
        }
        None => findings.ok("interface", format!("{name} is not a radio, and is used as it is")),
    }
    firewall::check(findings, name, link.index, mesh);
}
