//! The checks of this machine's files, addresses and policy rules.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use srp_proto::identity::{MemberFile, Network, overlap};

use super::{Findings, Level, Mesh};
use crate::daemon::config::{KEY_FILE, MEMBER_FILE, Settings};
use crate::daemon::kernel::numbers::{DEVICE_TABLE, OWN_TABLE, Priority, TUNNEL_NAME};
use crate::failure::Kind;
use crate::linux::{Netlink, files};

/// Checks the configuration and the key file. Returns the mesh, if `member.toml` can be read.
pub(super) fn check_files(findings: &mut Findings, config: &Path) -> Option<Mesh> {
    let key = config.with_file_name(KEY_FILE);
    match key.metadata() {
        Ok(file) if file.mode() & 0o077 != 0 => findings.problem(
            "key",
            format!(
                "{key:?} has mode {:o}, so other users can get at the secret \
                    key",
                file.mode() & 0o777
            ),
            format!(
                "run `chmod 600 {}`; if one may have read it, revoke this member and enrol \
                    it again",
                key.display()
            ),
        ),
        Ok(_) => findings.ok("key", "only its owner can read the secret key"),
        Err(_) => {}
    }
    match Settings::load(config) {
        Ok(_) => findings.ok("files", format!("{config:?} and the credentials are valid")),
        Err(failure) if failure.kind == Kind::Permission => {
            findings.add(Level::Note, "files", failure, "")
        }
        Err(failure) => findings.problem("files", failure, ""),
    }
    let file = files::load::<MemberFile>(&config.with_file_name(MEMBER_FILE)).ok()?;
    Some(Mesh { is_encrypted: file.certificate.requires_encryption(), network: file.network })
}

pub(super) fn check_prefixes(findings: &mut Findings, netlink: &mut Netlink, network: &Network) {
    let Some(routes) = findings.ok_or_note("prefix", netlink.host_routes()) else { return };
    let before = findings.0.len();
    // A wider route through a router, such as a VPN's /1 route, is not reported, because the mesh's
    // prefix hides only a small part of it.
    for prefix in network.prefixes() {
        for route in routes.iter().filter(|route| {
            overlap(prefix, route.to)
                && !route.is_default()
                && (route.attached || prefix.contains(&route.to))
        }) {
            findings.problem(
                "prefix",
                format!("the mesh's {prefix} hides {} on {}", route.to, route.interface),
                "renumber that network, or make the mesh anew with `srpctl init --prefix`",
            );
        }
    }
    if findings.0.len() == before {
        findings.ok(
            "prefix",
            format!("{} and {} clash with no local network", network.prefix, network.prefix6),
        );
    }
}

/// Checks that no other policy rule captures the mesh's packets ahead of srpd's rules. wg-quick,
/// for example, puts its rules ahead of all existing ones.
pub(super) fn check_rules(findings: &mut Findings, netlink: &mut Netlink, network: &Network) {
    let has_tunnel = netlink.link(TUNNEL_NAME).is_ok_and(|link| link.is_some());
    let first = if has_tunnel { Priority::NoReentry } else { Priority::Own } as u32;
    for (prefix, family) in network.prefixes().into_iter().zip(["-4", "-6"]) {
        let table = netlink.table_for(prefix.network()).ok().flatten();
        if let Some(table) = table.filter(|table| ![OWN_TABLE, DEVICE_TABLE].contains(table)) {
            findings.problem(
                "rules",
                format!("a rule ahead of srp's, perhaps a VPN's, sends {prefix} to table {table}"),
                format!(
                    "run `ip {family} rule add to {prefix} goto {first}` each time that it \
                     starts, or start it before srpd"
                ),
            );
        }
    }
}
