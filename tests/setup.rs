//! `srpctl`'s set-up commands and `srpd --check`, as a user runs them. No daemon is started.

mod desk;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use desk::Desk;

#[test]
fn three_commands_make_a_valid_configuration_with_private_secrets() {
    let desk = Desk::new();
    let network = desk.ok("init Farm --authority ca");
    assert_eq!((&network["prefix"], &network["ssid"]), (&"10.77.0.0/16".into(), &"farm".into()));
    assert_eq!((&network["channel"], &network["metric"]), (&1.into(), &"etx".into()));
    assert!(network["prefix6"].as_str().unwrap().starts_with("fd"));
    assert_ne!(network["prefix6"], desk.ok("init farm --authority ca2")["prefix6"]);

    let enrolled = desk.ok("enroll a --authority ca --out a.srp");
    let joined = desk.ok("join a.srp --interface wlan0 --interface eth9 --config-dir etc");
    assert_eq!(
        (&enrolled["address"], &joined["address"]),
        (&"10.77.0.1".into(), &"10.77.0.1".into())
    );
    desk.ok("check etc/srpd.toml");
    assert_eq!(
        ["ca/authority.toml", "a.srp", "etc/member.key"].map(|name| desk.mode(name)),
        [0o600; 3]
    );
    assert_eq!(fs::read_dir(desk.path("etc")).unwrap().count(), 3);
}

#[test]
fn options_of_init_reach_the_member() {
    let desk = Desk::new();
    desk.ok("init farm --authority ca --prefix 192.168.8.0/24 --prefix fd01::/48 \
    --ssid Barn --channel 11 --metric hops");
    desk.ok("enroll a --authority ca --out a.srp --address 192.168.8.42");
    let joined = desk.ok("join a.srp --interface wlan0 --config-dir etc");
    assert_eq!(
        (&joined["address"], &joined["address6"]),
        (&"192.168.8.42".into(), &"fd01::2a".into())
    );
    assert!(desk.read("etc/srpd.toml").contains("ssid = \"Barn\"\nchannel = 11"));
    assert!(desk.read("etc/member.toml").contains("metric = \"hops\""));
}

#[test]
fn with_keygen_the_secret_never_leaves_the_member() {
    let desk = Desk::with_member();
    let public = desk.ok("keygen --config-dir etc --out b.pub");
    assert_eq!(desk.ok("keygen --config-dir etc"), public);
    desk.ok("enroll b --authority ca --out b.srp --public-key b.pub");
    assert!(!desk.read("b.srp").contains("\nsecret_key"));
    desk.fails("join b.srp --interface wlan0 --config-dir elsewhere", 78, "holds no secret");
    desk.ok("keygen --config-dir elsewhere");
    desk.fails("join b.srp --interface wlan0 --config-dir elsewhere", 78, "not the one");
    desk.fails(
        "enroll c --authority ca --out c.srp --public-key etc/member.key",
        78,
        "srp-secret-key",
    );
    desk.fails("keygen --config-dir etc --out etc/member.key", 1, "is not a public key");
    desk.ok("join b.srp --interface wlan0 --config-dir etc");
    desk.ok("check etc/srpd.toml");
}

#[test]
fn a_refused_command_changes_nothing() {
    let desk = Desk::with_member();
    let before = ["ca/authority.toml", "a.srp"].map(|name| desk.read(name));
    desk.fails("init other --authority ca", 1, "already holds an authority");
    desk.fails("enroll A --authority ca --out b.srp", 1, "a is already enrolled, as 10.77.0.1");
    desk.fails("enroll b --authority ca --out a.srp", 1, "choose another --out");
    desk.fails(
        "enroll b --authority ca --out b.srp --address 10.77.0.1",
        1,
        "already belongs to a",
    );
    desk.fails("enroll b --authority ca --out b.srp --address 10.1.0.1", 1, "10.77.0.0/16");
    desk.fails("enroll b --authority ca --out nowhere/b.srp", 1, "nowhere/b.srp");
    desk.fails("enroll b --authority missing --out b.srp", 78, "`srpctl init`");
    assert_eq!(["ca/authority.toml", "a.srp"].map(|name| desk.read(name)), before);
    assert_eq!(fs::read_dir(desk.path("")).unwrap().count(), 2);
}

#[test]
fn misuse_exits_with_2_and_a_missing_daemon_with_69() {
    let desk = Desk::with_member();
    desk.fails("init a/b --authority x", 2, "not a valid name");
    desk.fails("init a --authority x --channel 15", 2, "not a Wi-Fi channel");
    desk.fails("init a --authority x --metric speed", 2, "etx, reliability");
    desk.fails("init a --authority x --prefix 10.1.2.3/16", 2, "did you mean 10.1.0.0/16");
    desk.fails("join a.srp --config-dir x", 2, "--interface");
    desk.fails("join a.srp --config-dir x --interface w0 --interface w0", 2, "listed twice");
    desk.fails("--socket none status", 69, "start srpd");
    desk.fails("check x/srpd.toml", 78, "`srpctl join`");
    assert!(!desk.path("x").exists());
}

#[test]
fn enrolments_at_the_same_time_get_different_addresses() {
    let desk = &Desk::with_member();
    let addresses: BTreeSet<String> = std::thread::scope(|scope| {
        let enroll =
            |n| scope.spawn(move || desk.ok(&format!("enroll m{n} --authority ca --out m{n}.srp")));
        let threads: Vec<_> = (0..12).map(enroll).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()["address"].to_string()).collect()
    });
    assert_eq!(addresses.len(), 12);
}

#[test]
fn joining_again_keeps_the_old_key_and_configuration() {
    let desk = Desk::with_member();
    desk.ok("enroll b --authority ca --out b.srp");
    desk.ok("join a.srp --interface wlan0 --config-dir etc");
    desk.ok("join a.srp --interface wlan0 --config-dir etc");
    assert_eq!(fs::read_dir(desk.path("etc")).unwrap().count(), 3);
    let old = ["etc/member.key", "etc/srpd.toml"].map(|name| desk.read(name));
    desk.ok("join b.srp --interface wlan1 --config-dir etc");
    assert_eq!(["etc/member.key.old1", "etc/srpd.toml.old1"].map(|name| desk.read(name)), old);
    assert_eq!(desk.mode("etc/member.key.old1"), 0o600);
}

#[test]
fn a_bundle_that_is_cut_off_or_altered_is_refused() {
    let desk = Desk::with_member();
    let bundle = desk.read("a.srp");
    let cut = (0..bundle.len() - 1).step_by(7).map(|length| bundle[..length].to_owned());
    for damaged in cut.chain([bundle.replace("10.77.0.0/16", "10.0.0.0/8")]) {
        fs::write(desk.path("bad.srp"), damaged).unwrap();
        desk.fails("join bad.srp --interface wlan0 --config-dir etc", 78, "bad.srp");
    }
    assert!(!desk.path("etc").exists());
}

#[test]
fn check_names_the_file_line_and_key() {
    let desk = Desk::with_member();
    desk.ok("join a.srp --interface wlan0 --config-dir etc");
    fs::write(desk.path("etc/srpd.toml"), format!("colour = 1\n{}", desk.read("etc/srpd.toml")))
        .unwrap();
    desk.fails("check etc/srpd.toml", 78, "\"etc/srpd.toml\": line 1: unknown field `colour`");
}

#[test]
fn files_of_format_version_1_open_whole() {
    let desk = Desk::new();
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/v1/.");
    assert!(
        Command::new("cp").arg("-r").arg(stored).arg(desk.path("")).status().unwrap().success()
    );
    desk.ok("check beta/srpd.toml");
    assert_eq!(
        desk.ok("join alpha.srp --interface wlan0 --config-dir alpha")["address6"],
        "fd77:1::1"
    );
    assert_eq!(
        desk.ok("join beta.srp --interface wlan0 --config-dir beta")["address"],
        "10.77.0.2"
    );
    desk.fails(
        "enroll gamma --authority authority --out c.srp --public-key beta.pub",
        1,
        "issued to beta",
    );
    assert_eq!(desk.ok("enroll gamma --authority authority --out c.srp")["address"], "10.77.0.3");
}

#[test]
fn a_revocation_can_be_written_again_and_overwrites_nothing_else() {
    let desk = Desk::with_member();
    let before = desk.read("ca/authority.toml");
    desk.fails("revoke b --authority ca --out gone", 1, "no member is called b");
    desk.fails("revoke a --authority ca --out a.srp", 1, "choose another --out");
    desk.fails("revoke a --authority ca --out nowhere/gone", 1, "nowhere/gone");
    assert_eq!(desk.read("ca/authority.toml"), before);

    assert_eq!(desk.ok("revoke A --authority ca --out gone")["address"], "10.77.0.1");
    desk.ok("revoke a --authority ca --out gone");
    desk.ok("revoke a --authority ca --out again");
    assert_eq!((desk.read("gone"), desk.mode("gone")), (desk.read("again"), 0o644));
    desk.fails("publish a.srp", 78, "not \"srp-update\"");
    desk.fails("publish gone --socket none", 69, "cannot reach srpd");
    assert_eq!(desk.ok("enroll a --authority ca --out new.srp")["address"], "10.77.0.1");
}

#[test]
fn grants_are_checked_at_enrolment_and_can_be_moved() {
    let desk = Desk::with_member();
    let enroll = |name: &str, grants: &str| {
        format!("enroll {name} --authority ca --out {name}.srp {grants}")
    };
    let granted = desk.ok(&enroll("b", "--subnet 192.168.1.0/24 --subnet fd05::/64 --gateway"));
    assert_eq!((&granted["subnets"][1], &granted["gateway"]), (&"fd05::/64".into(), &true.into()));
    for (subnet, cause) in [
        ("192.168.1.0/24", "already granted to b"),
        ("10.0.0.0/8", "overlaps the members' own range"),
        ("10.77.3.0/24", "overlaps the members' own range"),
        ("192.168.2.1/24", "did you mean 192.168.2.0/24"),
        ("0.0.0.0/0", "--gateway grants the default route"),
        ("fe80::/64", "reserved"),
        ("fd06::/64 --subnet fd06::/64", "given twice"),
    ] {
        desk.fails(&enroll("c", &format!("--subnet {subnet}")), 1, cause);
    }
    desk.ok(&enroll("c", "--subnet 192.168.1.128/25"));
    desk.fails("grant bb --authority ca --out new", 1, "did you mean b?");
    desk.ok("grant b --authority ca --out new");
    desk.fails("grant a --authority ca --out new", 1, "choose another --out");
    desk.ok("grant a --authority ca --out other --subnet 192.168.1.0/24");
    desk.ok("join b.srp --interface wlan0 --config-dir etc");
    desk.ok("check etc/srpd.toml");
}

#[test]
fn a_bundle_that_went_through_a_chat_and_a_fat_partition_gives_the_same_files() {
    let desk = Desk::with_member();
    desk.ok("join a.srp --interface wlan0 --config-dir clean");
    let mangle = |line: &str| match line.split_once(" = \"") {
        Some((key, value)) => {
            let value = value.trim_end_matches('"');
            let (start, rest) = value.split_at(if value.len() > 60 { 40 } else { value.len() });
            let wrap = if rest.is_empty() { "" } else { "\r\n" };
            format!(" {} =  “{start}{wrap}{rest}” \r\n\r\n", key.to_uppercase())
        }
        None => format!("{}\r\n", line.to_uppercase()),
    };
    let lines: String =
        desk.read("a.srp").replace("name = \"farm", "name = \"Farm ").lines().map(mangle).collect();
    let text = format!("\u{feff}```\r\n{lines}```");
    fs::write(desk.path("A.SRP"), Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)))
        .unwrap();
    fs::remove_file(desk.path("a.srp")).unwrap();
    desk.ok("join a.srp --interface WLAN0 --config-dir pasted");
    for file in ["srpd.toml", "member.toml", "member.key"] {
        assert_eq!(desk.read(&format!("pasted/{file}")), desk.read(&format!("clean/{file}")));
    }
    fs::write(desk.path("a.Srp"), "").unwrap();
    desk.fails("join a.srp --interface wlan0 --config-dir x", 78, "other letter cases");
    fs::write(desk.path("clean/srpd.toml"), desk.read("clean/srpd.toml") + "SSID = \"b\"\n")
        .unwrap();
    desk.fails("check clean/srpd.toml", 78, "srpd.toml\": line 18: duplicate key");
}

#[test]
fn a_bundle_cut_off_anywhere_is_refused_with_its_name_and_a_line() {
    let desk = Desk::with_member();
    let whole = desk.read("a.srp");
    for length in (0..whole.trim_end().len()).step_by(7) {
        fs::write(desk.path("cut.srp"), &whole[..length]).unwrap();
        desk.fails("join cut.srp --interface wlan0 --config-dir etc", 78, "cut.srp\": line ");
    }
    assert!(!desk.path("etc").exists());
}

#[test]
fn leaving_keeps_the_keys_and_the_configuration() {
    let desk = Desk::with_member();
    desk.fails("leave --config-dir etc", 1, "in no mesh");
    desk.ok("join a.srp --interface wlan0 --config-dir etc");
    assert_eq!(desk.ok("leave --config-dir etc --socket none")["interfaces"][0], "wlan0");
    desk.fails("check etc/srpd.toml", 78, "srpctl join");
    desk.ok("check etc/srpd.toml.old1");
}
