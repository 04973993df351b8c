//! `srpctl doctor`: explains why a mesh is not forming, and what to do. It changes nothing, and
//! works without a running daemon. This file runs the checks, and examines the daemon's status.
//!
//! - `host`: checks the files, prefixes, policy rules and firewall.
//! - `radio`: checks a radio's driver, channel and cell.
//! - `holders`: finds other programs that manage a radio.

mod holders;
mod host;
mod radio;

use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;
use serde_json::json;
use srp_proto::CONGESTED_SHARE;
use srp_proto::internal::hint;

use super::ask::fetch;
use crate::control::{InterfaceStatus, Request, Status};
use crate::daemon::config::{CONFIG_FILE, Config, DEFAULT_FOLDER, InterfaceConfig, InterfaceName};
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
        let network = host::check_files(&mut findings, &path);
        let mut interfaces =
            Config::load(&path).map(|config| config.interfaces).unwrap_or_default();
        for name in self.interface {
            if interfaces.iter().all(|configured| configured.name != name) {
                interfaces.push(InterfaceConfig::unjoined(name));
            }
        }
        interfaces.iter().for_each(|config| check_interface(&mut findings, &mut netlink, config));
        if let Some(network) = &network {
            host::check_prefixes(&mut findings, &mut netlink, network);
        }
        match fetch(socket, Request::Status) {
            Ok(status) => {
                network
                    .iter()
                    .for_each(|network| host::check_rules(&mut findings, &mut netlink, network));
                check_daemon(&mut findings, status);
            }
            Err(_) => {
                let cure = "start it with `sudo systemctl start srpd`, or `sudo srpd`; \
                        `journalctl -u srpd` says why it stopped";
                findings.problem("daemon", format!("srpd does not answer at {socket:?}"), cure);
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

fn check_interface(findings: &mut Findings, netlink: &mut Netlink, config: &InterfaceConfig) {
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
    host::check_firewall(findings, name, link.index);
}

const CONGESTION_CURE: &str = "send less over the mesh, or move every member to a quieter channel; \
                               `srpctl topology` shows the routes that cross this node";

fn congestion(interface: &InterfaceStatus) -> String {
    let late = interface.late_acknowledgements.unwrap_or_default() * 100.0;
    let control = interface.control_airtime.as_ref().map(|airtime| {
        format!(
            ", and control frames take {:.1}% of the time",
            (airtime.sent + airtime.heard) * 100.0
        )
    });
    let sign = if late >= CONGESTED_SHARE * 100.0 {
        format!("{late:.0}% of control messages are acknowledged late")
    } else {
        "this node has used up its share of the air, so searches for routes wait".to_owned()
    };
    format!("the channel of {} is congested: {sign}{}", interface.name, control.unwrap_or_default())
}

fn check_daemon(findings: &mut Findings, status: Status) {
    findings.ok("daemon", format!("srpd runs as {} in {}", status.name, status.network));
    status.warnings.iter().for_each(|warning| findings.problem("daemon", warning, ""));
    for interface in &status.interfaces {
        let detail = interface.detail.as_deref().unwrap_or("no reason given yet");
        match (interface.state.as_str(), interface.neighbors) {
            ("up", 0) => findings.problem(
                "neighbours",
                format!("{} is up, and hears no member", interface.name),
                "bring another member in range, and compare `srpctl status` on both; some \
                 drivers join a \
                 cell and pass nothing, so if that fails try another adapter",
            ),
            ("up", count) => {
                findings.ok("neighbours", format!("{} hears members: {count}", interface.name))
            }
            (state, _) => findings.problem(
                "interface",
                format!("{} is {state}: {detail}", interface.name),
                "",
            ),
        }
        if interface.congested {
            findings.problem("congestion", congestion(interface), CONGESTION_CURE);
        }
    }
    // Frames from non-members are a likely cause only if this node has no neighbour at all.
    // Otherwise they get just a note.
    let alone = status.interfaces.iter().all(|interface| interface.neighbors == 0);
    for (reason, what, cure) in [
        (
            "other_network",
            "of another network",
            "enrol every machine with the same authority, and `srpctl join` again",
        ),
        ("other_version", "of another version of srp", "install the same release on every machine"),
        (
            "bad_certificate",
            "with a revoked or forged certificate",
            "enrol that machine again, if it should be a member",
        ),
    ] {
        if let Some(count) = status.dropped.get(reason) {
            let level = if alone { Level::Problem } else { Level::Note };
            findings.add(
                level,
                "strangers",
                format!("frames {what} have been heard: {count}"),
                cure,
            );
        }
    }
}
