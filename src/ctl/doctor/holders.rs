//! Finds other programs that manage a radio and would compete with srpd for it.

use std::fs;
use std::path::Path;

use super::Findings;

/// The name and command line of each process in this network namespace, as far as they can be read.
fn processes() -> Vec<(String, String)> {
    let ours = fs::read_link("/proc/self/ns/net").ok();
    let folders = fs::read_dir("/proc").into_iter().flatten().flatten().map(|entry| entry.path());
    let read = |folder: &Path| {
        // Only root may read the namespace of another user's process. A process whose namespace
        // cannot be read is assumed to share ours.
        fs::read_link(folder.join("ns/net"))
            .map_or(true, |theirs| Some(theirs) == ours)
            .then_some(())?;
        let name = fs::read_to_string(folder.join("comm")).ok()?;
        Some((name.trim().to_owned(), fs::read_to_string(folder.join("cmdline")).ok()?))
    };
    folders.filter_map(|folder| read(&folder)).collect()
}

/// If this program manages the interface, returns the advice on how to make it stop.
fn holds(program: &str, arguments: &str, name: &str, index: u32) -> Option<String> {
    let named = arguments
        .split(['\0', ' ', ','])
        .any(|word| word == name || word.strip_prefix("-i") == Some(name));
    let file = |path: &str| fs::read_to_string(path).unwrap_or_default();
    let (holds, cure) = match program {
        "NetworkManager" => (
            file(&format!("/run/NetworkManager/devices/{index}")).contains("managed=true"),
            format!(
                "run `nmcli device set {name} managed no`; the srp package does that at each boot"
            ),
        ),
        "wpa_supplicant" => (
            named || Path::new("/run/wpa_supplicant").join(name).exists(),
            format!(
                "run `wpa_cli -i {name} terminate`, and disable the service that starts it for \
                 {name}"
            ),
        ),
        "iwd" => {
            let lists = |flags: [&str; 2]| {
                arguments.split('\0').any(|word| flags.iter().any(|flag| word.starts_with(flag)))
            };
            let holds = if lists(["-i", "--interfaces"]) { named } else { !named };
            (holds, format!("start iwd with `--nointerfaces {name}`, or stop it"))
        }
        "dhcpcd" => (
            (named || arguments.contains("[manager]") || arguments.contains("[master]"))
                && !file("/etc/dhcpcd.conf")
                    .lines()
                    .any(|line| line.starts_with("denyinterfaces") && line.contains(name)),
            format!("add `denyinterfaces {name}` to /etc/dhcpcd.conf, and restart dhcpcd"),
        ),
        _ => return None,
    };
    holds.then_some(cure)
}

pub(super) fn check(findings: &mut Findings, name: &str, index: u32) {
    let processes = processes();
    let mut holders: Vec<_> = (processes.iter())
        .filter_map(|(program, arguments)| Some((program, holds(program, arguments, name, index)?)))
        .collect();
    holders.sort();
    holders.dedup();
    if holders.is_empty() {
        findings.ok("holder", format!("no other program is seen to hold {name}"));
    }
    for (program, cure) in holders {
        findings.problem("holder", format!("{program} holds {name}"), cure);
    }
}
