//! The commands that run where the authority is kept, as a user runs them. No daemon is started.

mod desk;

use std::fs;
use std::process::Command;

use desk::Desk;
use serde_json::json;
use srp_proto::identity::{Document, RosterFile};

fn copy(desk: &Desk, from: &str, to: &str) {
    assert!(
        Command::new("cp")
            .arg("-r")
            .args([desk.path(from), desk.path(to)])
            .status()
            .unwrap()
            .success()
    );
}

#[test]
fn many_members_are_enrolled_at_once_or_not_at_all() {
    let desk = Desk::with_member();
    let before = desk.read("ca/authority.toml");
    desk.fails("enroll b c a --authority ca --out-dir cards", 1, "a is already enrolled");
    desk.fails("enroll b c B --authority ca --out-dir cards", 2, "b is given twice");
    desk.fails("enroll b c --authority ca --out b.srp", 2, "use --out-dir");
    desk.fails("enroll b c --authority ca --out-dir cards --address 10.77.0.9", 2, "one member");
    fs::write(desk.path("c.srp"), "precious").unwrap();
    desk.fails("enroll b c --authority ca --out-dir .", 1, "choose another --out-dir");
    assert_eq!(desk.read("ca/authority.toml"), before);
    assert!(!desk.path("cards").exists() && !desk.path("b.srp").exists());

    let enrolled = desk.ok("enroll b c --authority ca --out-dir cards --gateway --country de");
    assert_eq!((&enrolled[1]["address"], desk.mode("cards/c.srp")), (&json!("10.77.0.3"), 0o600));
    assert!(desk.read("cards/b.srp").contains("country = \"DE\""));
    desk.ok("join cards/c.srp --interface wlan0 --config-dir etc");
    desk.ok("revoke b.farm.internal --authority ca --out gone");
    let members = desk.ok("members --authority ca");
    let rows = members.as_array().unwrap().iter();
    let rows = Vec::from_iter(rows.map(|it| json!([it["name"], it["revoked"], it["gateway"]])));
    assert_eq!(json!(rows), json!([["a", false, false], ["b", true, false], ["c", false, true]]));
}

#[test]
fn what_would_fail_later_is_refused_at_once_with_the_next_step() {
    let desk = Desk::with_member();
    desk.fails("init x --authority x --channel 52", 2, "needs radar detection");
    desk.fails("init x --authority x --country uk", 2, "GB");
    desk.ok("init x --authority x --channel 149");
    for name in ["localhost", "IP6-Loopback"] {
        desk.fails(&format!("enroll {name} --authority ca --out b.srp"), 2, "uses the name");
    }
    let warning = desk.run("enroll 7 --authority ca --out 7.srp").stderr;
    assert!(String::from_utf8_lossy(&warning).contains("7.farm.internal"));
    desk.fails("enroll a --authority ca --out again.srp", 1, "is lost, run `srpctl revoke a`");
}

#[test]
fn a_dash_is_standard_output_and_never_a_file() {
    let desk = Desk::with_member();
    for (line, format) in [
        ("enroll b", "srp-bundle"),
        ("grant b", "srp-update"),
        ("revoke a", "srp-update"),
        ("rotate", "srp-roster"),
    ] {
        let output = desk.run(&format!("{line} --authority ca --out -"));
        let text = String::from_utf8(output.stdout).unwrap();
        assert_eq!(text.parse::<toml::Table>().unwrap()["format"].as_str(), Some(format));
        assert!(output.stderr.starts_with(b"{"), "the report goes to standard error");
    }
    assert!(!desk.path("-").exists());
}

#[test]
fn a_grant_says_what_it_takes_away_or_adds_to_what_is_there() {
    let desk = Desk::with_member();
    desk.ok("grant a --authority ca --out new --gateway --subnet 192.168.5.0/24");
    let added = desk.ok("grant a --authority ca --out new --add --subnet 192.168.7.0/24");
    assert_eq!(added["subnets"], json!(["192.168.5.0/24", "192.168.7.0/24"]));
    assert_eq!(added["removed"], json!({"subnets": [], "gateway": false}));
    let replaced = desk.ok("grant a --authority ca --out new --subnet 192.168.7.0/24");
    assert_eq!(replaced["removed"], json!({"subnets": ["192.168.5.0/24"], "gateway": true}));
}

#[test]
fn a_rotation_lists_what_it_keeps_and_later_bundles_need_this_release() {
    let desk = Desk::with_member();
    desk.ok("enroll b --authority ca --out b.srp");
    desk.ok("revoke b --authority ca --out gone");
    let before = desk.read("ca/authority.toml");
    assert!(before.contains("\nversion = 1\n") && desk.read("gone").contains("\nversion = 1\n"));
    desk.ok("rotate --authority ca --dry-run");
    desk.fails("rotate --authority ca --out a.srp", 1, "choose another --out");
    desk.fails("rotate --authority ca --out nowhere/new", 1, "nowhere/new");
    assert_eq!(desk.read("ca/authority.toml"), before);

    let rotated = desk.ok("rotate --authority ca --out new");
    let kept = rotated["kept"].as_array().unwrap().iter();
    let kept = Vec::from_iter(kept.map(|it| json!([it["name"], it["revoked"]])));
    assert_eq!(json!(kept), json!([["a", false], ["b", true]]));
    assert_eq!(rotated["previous"], "ca/before-rotation-1");
    let previous = "ca/before-rotation-1/authority.toml";
    assert_eq!((desk.read(previous), desk.mode(previous)), (before, 0o600));

    desk.ok("enroll c --authority ca --out c.srp");
    assert!(desk.read("c.srp").contains("\nversion = 2\n"));
    desk.ok("join c.srp --interface wlan0 --config-dir etc");
    desk.ok("check etc/srpd.toml");
    assert_eq!(desk.ok("enroll b --authority ca --out b2.srp")["address"], "10.77.0.2");
}

#[test]
fn a_backup_from_before_the_pin_recovers_from_a_thief_without_learning_his_members() {
    let desk = Desk::with_member();
    copy(&desk, "ca", "backup");
    let mut unseen = Command::new(env!("CARGO_BIN_EXE_srpctl"));
    unseen.args(["recovery-key", "--authority", "ca", "--out", "pin"]).current_dir(desk.path(""));
    assert!(
        !unseen.stdout(fs::File::create("/dev/full").unwrap()).output().unwrap().status.success()
    );
    let made = desk.ok("recovery-key --authority ca --out pin");
    let paper = made["recovery_key"].as_str().unwrap();
    assert!(!desk.read("ca/authority.toml").contains(paper) && !desk.read("pin").contains(paper));
    desk.fails("recovery-key --authority ca --out pin", 1, "cannot be replaced");
    fs::write(desk.path("paper"), paper).unwrap();
    fs::write(desk.path("wrong"), "A".repeat(32)).unwrap();
    // The thief has the folder `ca`.
    desk.ok("enroll spy --authority ca --out spy.srp");
    desk.ok("rotate --authority ca --out mesh");

    desk.fails("rotate --authority backup --out back --recovery paper", 1, "--keys-only");
    desk.fails("catch-up mesh --authority backup --keys-only", 1, "give it with --recovery");
    let caught_up = desk.ok("catch-up mesh --authority backup --keys-only --recovery paper");
    assert_eq!(caught_up["key_events"], json!(["pin", "rotation"]));
    desk.fails("enroll b --authority backup --out b.srp", 1, "rotate --recovery");
    desk.fails("rotate --authority backup --out back --recovery wrong", 1, "against the paper");
    let mistyped = desk.run(&format!("rotate --authority backup --out back --recovery {paper}"));
    assert!(!String::from_utf8_lossy(&mistyped.stderr).contains(paper));
    let kept = desk.ok("rotate --authority backup --out back --recovery paper")["kept"].take();
    assert_eq!((kept.as_array().unwrap().len(), &kept[0]["name"]), (1, &json!("a")));
    desk.ok("enroll b --authority backup --out b.srp");
}

#[test]
fn a_restored_authority_catches_up_and_gives_out_no_address_twice() {
    let desk = Desk::with_member();
    copy(&desk, "ca", "backup");
    desk.ok("enroll b --authority ca --out b.srp");
    desk.ok("roster --authority ca --out held");
    let before = desk.read("backup/authority.toml");
    assert_eq!(desk.ok("catch-up held --authority backup --dry-run")["learned"][0]["name"], "b");
    assert_eq!(desk.read("backup/authority.toml"), before);
    desk.fails("catch-up --authority backup --out new --socket none", 69, "roster-*.toml");
    desk.ok("catch-up held --authority backup --out new");
    assert_eq!(desk.ok("enroll c --authority backup --out c.srp")["address"], "10.77.0.3");
    desk.ok("init farm --authority other");
    desk.fails("catch-up held --authority other --out new", 1, "not signed by this authority");
}

#[test]
fn every_file_has_a_size_limit() {
    let desk = Desk::with_member();
    desk.ok("join a.srp --interface wlan0 --config-dir etc");
    for (file, command, limit) in [
        ("etc/member.key", "check etc/srpd.toml", "64 KiB"),
        ("etc/member.toml", "check etc/srpd.toml", "4 MiB"),
        ("etc/srpd.toml", "check etc/srpd.toml", "64 KiB"),
        ("a.srp", "join a.srp --interface wlan0 --config-dir etc", "4 MiB"),
        ("a.srp", "publish a.srp", "16 MiB"),
        ("ca/authority.toml", "members --authority ca", "16 MiB"),
    ] {
        fs::File::create(desk.path(file)).unwrap().set_len(17 << 20).unwrap();
        desk.fails(command, 78, &format!("at most {limit}"));
    }
}

#[test]
fn files_of_format_version_2_open_whole() {
    let desk = Desk::new();
    copy(&desk, concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/v2/."), "");
    desk.ok("check gamma/srpd.toml");
    desk.ok("join gamma.srp --interface wlan0 --config-dir etc");
    assert!(desk.read("etc/srpd.toml").contains("mode = \"mesh\""));
    let caught_up = desk.ok("catch-up farm.rotation --authority authority --dry-run");
    assert_eq!((&caught_up["learned"], &caught_up["ignored"]), (&json!([]), &json!(0)));
    let stored = desk.read("beta.revoked");
    desk.ok("revoke beta --authority authority --out beta.revoked");
    assert_eq!(desk.read("beta.revoked"), stored);
    let kept = desk.ok("rotate --authority authority --recovery paper --out new")["kept"].take();
    assert_eq!(kept.as_array().unwrap().len(), 3);
    desk.ok("enroll delta --authority authority --out delta.srp");
    assert!(desk.read("delta.srp").contains("country = \"DE\""));
}

#[test]
fn files_of_format_version_3_open_whole() {
    let desk = Desk::new();
    copy(&desk, concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/v3/."), "");
    desk.ok("check beta/srpd.toml");
    desk.ok("join alpha.srp --interface wlan0 --config-dir etc");
    assert_eq!(desk.ok("members --authority authority")[0]["subnets"], json!(["192.168.9.0/24"]));
    desk.ok("enroll gamma --authority authority --out gamma.srp");
    for file in ["etc/member.toml", "gamma.srp", "authority/authority.toml"] {
        assert!(desk.read(file).contains("\nversion = 3\n"), "{file}");
    }
}

#[test]
fn encryption_keeps_the_members_and_outlasts_a_rotation() {
    let desk = Desk::with_member();
    desk.ok("enroll b --authority ca --out b.srp --gateway");
    desk.ok("revoke a --authority ca --out a.revoked");
    let (members, before) = (desk.ok("members --authority ca"), desk.read("ca/authority.toml"));
    assert!(desk.read("b.srp").contains("\nversion = 1\n"));
    desk.fails("encrypt --authority ca --out b.srp", 1, "b.srp");
    assert_eq!(desk.read("ca/authority.toml"), before);

    for changed in [true, false] {
        assert_eq!(desk.ok("encrypt --authority ca --out farm.encrypted")["changed"], changed);
        assert_eq!(desk.ok("members --authority ca"), members);
    }
    desk.ok("rotate --authority ca --out farm.rotation");
    desk.ok("enroll c --authority ca --out c.srp");
    assert!(desk.read("c.srp").contains("\nversion = 3\n"));
}

#[test]
fn a_backup_from_before_a_conversion_learns_of_it_when_it_catches_up() {
    let desk = Desk::with_member();
    copy(&desk, "ca", "backup");
    desk.ok("encrypt --authority ca --out farm.encrypted");
    desk.ok("catch-up farm.encrypted --authority backup --out caught-up");
    desk.ok("enroll b --authority backup --out b.srp");
    assert!(desk.read("b.srp").contains("\nversion = 3\n"));
}

#[test]
fn a_recovery_from_a_backup_that_predates_a_conversion_keeps_the_network_encrypted() {
    let desk = Desk::with_member();
    let made = desk.ok("recovery-key --authority ca --out pin");
    fs::write(desk.path("paper"), made["recovery_key"].as_str().unwrap()).unwrap();
    copy(&desk, "ca", "backup");
    desk.ok("encrypt --authority ca --out farm.encrypted");
    desk.ok("rotate --authority ca --out mesh");
    desk.ok("catch-up mesh --authority backup --keys-only");
    desk.ok("rotate --authority backup --out back --recovery paper");
    desk.ok("enroll b --authority backup --out b.srp");
    assert!(desk.read("b.srp").contains("\nversion = 3\n"));
    // Only a certificate can convert a member that was switched off meanwhile.
    let published = RosterFile::from_text(&desk.read("back")).unwrap();
    assert!(published.certificates.iter().any(|listed| listed.0.requires_encryption()));
}
