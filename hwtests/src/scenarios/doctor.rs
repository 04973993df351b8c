//! Causes misconfigurations, and checks that `srpctl doctor` diagnoses them. Where its remedy (the
//! `cure` field) is a command, most scenarios run that too.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::exec::{Run, eventually};
use crate::lab::Family::*;
use crate::lab::faults::rfkill;
use crate::lab::{Lab, chain};
use crate::paths::program;

super::scenarios! {
    doctor_finds_what_is_wrong_with_the_host: NAMESPACES, 3;
    doctor_finds_strangers: NAMESPACES, 2;
    doctor_finds_what_is_wrong_with_the_radio: HWSIM, 2;
}

/// Runs doctor on a node, and returns the message and the remedy of each problem that it reports.
/// Also checks that it exits with 1 if there are problems, and with 0 otherwise.
pub(super) fn problems(lab: &Lab, node: usize) -> Result<Vec<[String; 2]>> {
    findings(lab, node, "problem")
}

/// Like `problems`, for the findings of any one level.
pub(super) fn findings(lab: &Lab, node: usize, level: &str) -> Result<Vec<[String; 2]>> {
    // The node's radio is visible only in a sysfs that is mounted from inside its network
    // namespace.
    let script = "mount -t sysfs sysfs /sys; exec \"$0\" --json --socket \"$1/sock\" doctor \
            --config-dir \"$1\"";
    let mut doctor = lab.on(node, "unshare --mount sh -c");
    let ended = doctor.arg(script).args([program("srpctl"), lab.file(node, "")]).start()?.wait()?;
    let report: Value =
        serde_json::from_str(&ended.stdout).with_context(|| format!("{ended:?}"))?;
    let findings = report["findings"].as_array().context("no findings")?.iter();
    let texts = |finding: &Value| {
        ["message", "cure"].map(|field| finding[field].as_str().unwrap_or("").to_owned())
    };
    let has_problems = findings.clone().any(|finding| finding["level"] == "problem");
    ensure!(ended.status.code() == Some(has_problems.into()), "{ended:?}");
    Ok(findings.filter(|finding| finding["level"] == level).map(texts).collect())
}

/// Waits until doctor reports a problem whose message or remedy contains `cause`, and returns the
/// remedy.
pub(super) fn expect(lab: &Lab, node: usize, cause: &str) -> Result<String> {
    eventually(&format!("doctor says {cause:?}"), || {
        let found = problems(lab, node)?;
        let problem = found.iter().find(|texts| texts.concat().contains(cause));
        Ok(problem.with_context(|| format!("{found:?}"))?[1].clone())
    })
}

/// Waits until doctor reports no problems.
pub(super) fn expect_health(lab: &Lab, node: usize) -> Result<()> {
    eventually("doctor finds nothing", || {
        let found = problems(lab, node)?;
        ensure!(found.is_empty(), "{found:?}");
        Ok(())
    })
}

/// Waits until doctor reports `cause`, and runs the first command in backticks in its remedy.
pub(super) fn cure(lab: &Lab, node: usize, cause: &str) -> Result<()> {
    let cure = expect(lab, node, cause)?;
    lab.script(node, cure.split('`').nth(1).context("the cure has no command")?)
}

/// Doctor must diagnose, on a relay: no daemon, no neighbours, an exposed key, firewalls that drop
/// forwarded packets, a VPN's policy rules, a LAN that overlaps the mesh prefix, a bridged mesh
/// interface, and typing errors in the configuration.
fn doctor_finds_what_is_wrong_with_the_host(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &chain(&[0, 1, 2]))?;
    expect(lab, 1, "srpd does not answer")?;
    lab.start(&[1])?;
    expect(lab, 1, "hears no member")?;
    lab.start(&[0, 2])?;
    expect_health(lab, 1)?;

    lab.on(1, "chmod 640").arg(lab.file(1, "member.key")).run()?;
    cure(lab, 1, "other users can get at the secret key")?;
    for (table, ending) in [("a", "policy drop"), ("b", "counter reject")] {
        lab.script(
            1,
            &format!(
                "nft 'table inet {table} {{ chain f {{ type filter hook forward \
                priority 0; {ending}; }}; }}'"
            ),
        )?;
        ensure!(lab.quick_ping(0, 2, V4).is_err(), "the firewall lets it through");
        cure(lab, 1, &format!("`inet {table} f` drops"))?;
        lab.ping(0, 2, V4)?;
    }
    // Docker sets this policy on the hosts that it runs on.
    lab.script(1, "iptables-nft -P FORWARD DROP")?;
    let advice = expect(lab, 1, "`ip filter FORWARD` drops")?.replace("iptables", "iptables-nft");
    lab.script(1, advice.split('`').nth(1).context("no command")?)?;
    lab.ping(0, 2, V4)?;
    expect_health(lab, 1)?;

    // wg-quick adds a rule like this one, which captures all traffic ahead of srp's rules.
    for family in ["-4", "-6"] {
        lab.script(1, &format!("ip {family} route add default dev $IF table 9"))?;
        lab.script(1, &format!("ip {family} rule add not fwmark 9 table 9"))?;
        cure(lab, 1, "to table 9")?;
    }
    lab.ping(0, 2, V6)?;
    expect_health(lab, 1)?;

    lab.cable(1, 2, "lan", ["10.77.200.1/24", "192.0.2.1/24"])?;
    expect(lab, 1, "10.77.0.0/16 hides 10.77.200.0/24 on lan")?;
    lab.script(1, "ip link delete lan; ip link add br0 type bridge; ip link set $IF master br0")?;
    cure(lab, 1, "a port of a bridge")?;
    expect_health(lab, 1)?;

    lab.edit_config(1, |text| text.replace("\"eth0\"", "\"eht0\""))?;
    expect(lab, 1, "no interface eht0 (did you mean eth0?)")?;
    lab.edit_config(1, |text| text.replace("channel", "chanel"))?;
    expect(lab, 1, "did you mean channel?").map(drop)
}

/// Doctor must report frames from a network with another authority, and frames with an unknown
/// protocol version.
fn doctor_finds_strangers(lab: &mut Lab) -> Result<()> {
    for (node, authority) in [(0, "authority"), (1, "other")] {
        lab.init(authority, "")?;
        lab.enroll(node, authority)?;
    }
    lab.connect(&[(0, 1)])?;
    lab.start_all()?;
    expect(lab, 0, "frames of another network")?;
    lab.ours(1, "hwtests", &format!("forge later-version {}", lab.interface(1))).run()?;
    expect(lab, 0, "frames of another version").map(drop)
}

/// Doctor must diagnose rfkill, a 5 GHz channel with no regulatory country, other interfaces on the
/// same radio, wpa_supplicant holding the interface, and two nodes in cells with different BSSIDs.
fn doctor_finds_what_is_wrong_with_the_radio(lab: &mut Lab) -> Result<()> {
    lab.prepare("", &[(0, 1)])?;
    let original = fs::read_to_string(lab.file(0, "srpd.toml"))?;
    lab.edit_config(0, |text| text.replace("channel = 1", "channel = 36"))?;
    rfkill(lab, 0, true)?;
    lab.script(
        0,
        "iw dev $IF interface add p2p type __p2pdev; iw dev $IF interface add extra type managed",
    )?;
    // A renamed shell stands in for wpa_supplicant, because doctor reads only its command line.
    fs::copy("/bin/sh", lab.path("wpa_supplicant"))?;
    let mut supplicant = lab.on(0, &lab.path("wpa_supplicant").to_string_lossy());
    let supplicant =
        supplicant.args(["-c", "echo ready; sleep 60; true", "-i", &lab.interface(0)]).start()?;
    supplicant.wait_for_output("ready")?;
    let found = problems(lab, 0)?.concat().join("\n");
    for cause in [
        "rfkill unblock",
        "no country is set",
        "a P2P device",
        "the interface extra",
        "wpa_supplicant holds",
    ] {
        ensure!(found.contains(cause), "{cause:?} is not in:\n{found}");
    }
    drop(supplicant);
    rfkill(lab, 0, false)?;
    cure(lab, 0, "a P2P device")?;
    cure(lab, 0, "the interface extra")?;

    lab.edit_config(0, |_| format!("{original}bssid = \"02:00:00:00:00:0a\"\n"))?;
    lab.edit_config(1, |text| format!("{text}bssid = \"02:00:00:00:00:0b\"\n"))?;
    lab.start_all()?;
    expect(lab, 0, "is in 02:00:00:00:00:0a, and hears 02:00:00:00:00:0b")?;
    lab.edit_config(0, |text| text.replace(":0a", ":0b"))?;
    lab.ask(0, "reload")?;
    lab.ping(0, 1, V4)?;
    expect_health(lab, 1)
}
