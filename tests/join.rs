//! `srpctl join` and `keygen` on a machine that has joined before, and `join --from-boot`'s search
//! for a bundle. No daemon is started: `hwtests/service` tests the rest under systemd.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::{Value, json};

/// A folder with the network `farm` in `ca`, the bundles `a.srp` and `b.srp`, and an empty `boot`.
struct Machine(tempfile::TempDir);

impl Machine {
    fn new() -> Self {
        let machine = Self(tempfile::tempdir().unwrap());
        machine.ok("init farm --authority ca");
        machine.ok("enroll a --authority ca --out a.srp");
        machine.ok("enroll b --authority ca --out b.srp");
        fs::create_dir(machine.path("boot")).unwrap();
        machine
    }

    /// Joined as `a`, with this configuration.
    fn configured(config: &str) -> Self {
        let machine = Self::new();
        machine.join("a.srp --interface mesh0");
        machine.write("etc/srpd.toml", config);
        machine
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    fn run(&self, line: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_srpctl"));
        command.args(line.split(' ')).current_dir(self.0.path()).output().unwrap()
    }

    #[track_caller]
    fn ok(&self, line: &str) -> String {
        let output = self.run(line);
        assert!(output.status.success(), "{line}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// Joins, and checks that srpd accepts the files.
    #[track_caller]
    fn join(&self, arguments: &str) -> Value {
        let answer = self.ok(&format!("join --json --config-dir etc {arguments}"));
        self.check();
        serde_json::from_str(&answer).unwrap()
    }

    #[track_caller]
    fn check(&self) {
        let mut srpd = Command::new(env!("CARGO_BIN_EXE_srpd"));
        let output = srpd.args(["--check", "--config"]).arg(self.path("etc/srpd.toml")).output();
        assert!(output.as_ref().unwrap().status.success(), "{output:?}");
    }

    #[track_caller]
    fn refuses(&self, arguments: &str, code: i32, cause: &str) {
        let output = self.run(&format!("join --config-dir etc {arguments}"));
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(code) && message.contains(cause), "{output:?}");
    }
}

const TOP: &str = "# The barn.\nversion = 1\nuse_gateway = true # for updates\n# nat = false\n";
const RADIO: &str = "\n# On the roof.\n[[interface]]\nname = \"mesh0\"\n# Ours.\nssid = 'farm'\n\
                     channel = 1  # quiet here\nht = false\n# broadcast_rate = 6\n";
const CABLE: &str = "\n# To the house.\n[[interface]]\nname = \"cable0\"\nssid = \"farm\"\n\
                     channel = 1\ncost = 2\n# The end.\n";

#[test]
fn a_new_bundle_for_the_same_network_leaves_the_configuration_alone() {
    let config = [TOP, RADIO, CABLE].concat();
    let machine = Machine::configured(&config);
    for flags in ["", " --interface cable0 --interface mesh0"] {
        let joined = machine.join(&format!("b.srp{flags}"));
        assert_eq!((&joined["name"], &joined["changes"]), (&json!("b"), &json!([])));
        assert_eq!(machine.read("etc/srpd.toml"), config);
    }
    assert!(!machine.path("etc/srpd.toml.old1").exists());
}

#[test]
fn another_network_changes_only_its_own_settings_and_says_so() {
    let machine = Machine::configured(&[TOP, RADIO].concat());
    machine.ok("init hill --authority ca2 --channel 11");
    machine.ok("enroll c --authority ca2 --out c.srp");
    let text = machine.ok("join c.srp --config-dir etc");
    assert!(text.contains("  mesh0: ssid is now \"hill\", and was 'farm'\n"), "{text}");
    assert!(text.contains("  mesh0: channel is now 11, and was 1\n"), "{text}");
    let radio = RADIO.replace("'farm'", "\"hill\"").replace("channel = 1", "channel = 11");
    assert_eq!(machine.read("etc/srpd.toml"), [TOP, &radio].concat());
    assert_eq!(machine.read("etc/srpd.toml.old1"), [TOP, RADIO].concat());
}

#[test]
fn interfaces_are_removed_added_and_replaced_with_their_own_comments() {
    for (kept, gone, section) in [("mesh0", "cable0", RADIO), ("cable0", "mesh0", CABLE)] {
        let machine = Machine::configured(&[TOP, RADIO, CABLE].concat());
        let changes = machine.join(&format!("a.srp --interface {kept}"))["changes"].take();
        assert_eq!(changes, json!([format!("{gone} is removed: no --interface names it")]));
        assert_eq!(machine.read("etc/srpd.toml"), [TOP, section].concat());
    }
    let machine = Machine::configured(&[TOP, RADIO].concat());
    let changes = machine.join("a.srp --interface mesh1")["changes"].take();
    assert_eq!(changes, json!(["mesh1 replaces mesh0, and has its settings"]));
    let replaced = [TOP, &RADIO.replace("mesh0", "mesh1")].concat();
    assert_eq!(machine.read("etc/srpd.toml"), replaced);
    let changes = machine.join("a.srp --interface mesh1 --interface mesh2")["changes"].take();
    assert_eq!(changes, json!(["mesh2 is added"]));
    let added = replaced + "\n[[interface]]\nname = \"mesh2\"";
    assert!(machine.read("etc/srpd.toml").starts_with(&added));
}

#[test]
fn settings_survive_in_every_form_that_srpd_reads() {
    for config in [
        "version = 1\ninterface = [{name = 'mesh0', cost = 2}]\nuse_gateway = true",
        "Version = 1\r\nUSE_GATEWAY = true\r\n[[Interface]]\r\nname = “mesh0”\r\ncost = 2\r\n",
        "version = 1\nuse_gateway = true\n[[interface]]\nname = 'mesh0'\ncost = 2\n# no line end",
    ] {
        let machine = Machine::configured(config);
        machine.join("b.srp --interface mesh0 --interface mesh1");
        let now: toml::Table = machine.read("etc/srpd.toml").parse().unwrap();
        let first = &now["interface"][0];
        assert_eq!((&now["use_gateway"], &first["cost"]), (&true.into(), &2.into()), "{now}");
        assert_eq!(first["ssid"], now["interface"][1]["ssid"]);
    }
}

#[test]
fn an_invalid_configuration_is_set_aside_with_the_reason() {
    let broken = [TOP, RADIO, "cots = 2\n"].concat();
    let machine = Machine::configured(&broken);
    machine.refuses("b.srp", 2, "add --interface");
    let changes = machine.join("b.srp --interface mesh0")["changes"].to_string();
    assert!(changes.contains("all settings are reset") && changes.contains("`cots`"), "{changes}");
    assert_eq!(machine.read("etc/srpd.toml.old1"), broken);
}

#[test]
fn the_mode_flag_overrides_the_bundle_and_lasts_within_the_network() {
    let machine = Machine::new();
    let is_mesh = || machine.read("etc/srpd.toml").contains("\nmode = \"mesh\"");
    machine.join("a.srp --interface mesh0 --mode mesh");
    assert!(is_mesh());
    machine.join("b.srp");
    assert!(is_mesh());
    machine.write("m.srp", &machine.read("b.srp").replace("\nssid", "\nmode = \"mesh\"\nssid"));
    let changes = machine.join("m.srp --mode adhoc")["changes"].take();
    assert_eq!(changes, json!(["mesh0: mode is now \"adhoc\", and was \"mesh\""]));
    machine.join("m.srp");
    assert!(is_mesh());
    machine.ok("init hill --authority ca2");
    machine.ok("enroll c --authority ca2 --out c.srp");
    machine.join("c.srp");
    assert!(!is_mesh());
    machine.refuses("a.srp --mode ap", 2, "adhoc, mesh");
}

#[test]
fn the_bundles_country_is_stored_and_outlasts_a_bundle_without_one() {
    let machine = Machine::new();
    machine.ok("enroll c --authority ca --out de.srp --country de");
    let text = machine.ok("join de.srp --interface mesh0 --config-dir etc");
    assert!(text.contains("iw reg set DE"), "{text}");
    machine.join("b.srp");
    assert!(machine.read("etc/country.toml").contains("country = \"DE\""));
}

#[test]
fn keygen_takes_a_dash_for_standard_output() {
    let machine = Machine::new();
    let printed = machine.ok("keygen --config-dir etc --out -");
    assert!(printed.contains("public_key = ") && !machine.path("-").exists(), "{printed}");
    assert_eq!(machine.ok("keygen --config-dir etc"), printed);
}

#[test]
fn a_revoked_member_gets_a_new_key_and_keeps_the_old_one_until_it_joins() {
    let machine = Machine::configured(&[TOP, RADIO].concat());
    machine.ok("revoke a --authority ca --out a.revoked");
    let (old_secret, old) =
        (machine.read("etc/member.key"), machine.run("keygen --config-dir etc"));
    assert!(String::from_utf8_lossy(&old.stderr).contains("add --new"), "{old:?}");

    machine.ok("keygen --config-dir etc --new --out new.pub");
    assert_ne!(machine.read("new.pub").as_bytes(), old.stdout);
    assert_eq!(machine.ok("keygen --config-dir etc"), machine.read("new.pub"));
    let mode = fs::metadata(machine.path("etc/member.key.new")).unwrap().permissions().mode();
    assert_eq!((mode & 0o777, machine.read("etc/member.key")), (0o600, old_secret.clone()));
    machine.check();

    machine.ok("enroll a --authority ca --public-key new.pub --out again.srp");
    machine.join("again.srp");
    assert_eq!(machine.read("etc/member.key.old1"), old_secret);
    assert!(!machine.path("etc/member.key.new").exists());
    assert_eq!(machine.ok("keygen --config-dir etc"), machine.read("new.pub"));
}

#[test]
fn a_second_new_key_does_not_lose_the_first() {
    let machine = Machine::configured(&[TOP, RADIO].concat());
    machine.ok("keygen --config-dir etc --new --out first.pub");
    assert_ne!(machine.ok("keygen --config-dir etc --new"), machine.read("first.pub"));
    machine.ok("enroll c --authority ca --public-key first.pub --out c.srp");
    assert_eq!(machine.join("c.srp")["name"], "c");
}

const FROM_BOOT: &str = "--from-boot boot --interface mesh0";

#[test]
fn a_bundle_is_found_under_the_names_that_desktops_give_it() {
    for name in ["a.srp", "A.SRP", "a.srp.txt", "a (1).Srp.TXT", "a - Copy.srp"] {
        let machine = Machine::new();
        let (bundle, path) = (machine.read("a.srp"), format!("boot/{name}"));
        machine.write(&path, &bundle);
        for other in [&format!("._{name}"), "srp-result.txt", "config.txt", "a.srpm", "srp"] {
            machine.write(&format!("boot/{other}"), "\0\u{5}\u{16}\u{7}");
        }
        fs::create_dir(machine.path("boot/folder.srp")).unwrap();
        assert_eq!(machine.join(FROM_BOOT)["name"], "a", "{name}");
        // With --config-dir, nothing outside that folder changes.
        assert_eq!(machine.read(&path), bundle);
        assert_eq!(machine.read("boot/srp-result.txt"), "\0\u{5}\u{16}\u{7}");
    }
}

#[test]
fn two_copies_are_one_bundle_but_two_bundles_are_refused() {
    let machine = Machine::new();
    machine.write("boot/a.srp", &machine.read("a.srp"));
    machine.write("boot/b\x1b.srp", &machine.read("b.srp"));
    machine.refuses(FROM_BOOT, 78, r#"differ: "boot/a.srp", "boot/b\u{1b}.srp": leave only"#);
    assert!(!machine.path("etc").exists());
    machine.write("boot/b\x1b.srp", &machine.read("a.srp").replace('\n', "\r\n"));
    assert_eq!(machine.join(FROM_BOOT)["name"], "a");
}

#[test]
fn a_damaged_bundle_is_refused_and_none_at_all_is_no_error() {
    let machine = Machine::new();
    let text = machine.ok(&format!("join --config-dir etc {FROM_BOOT}"));
    assert!(text.contains("no bundle"), "{text}");
    machine.refuses("--from-boot missing", 78, "cannot read \"missing\"");
    for damaged in ["", &machine.read("a.srp")[..300], "{\\rtf1 format}"] {
        machine.write("boot/a.srp.rtf", damaged);
        machine.refuses(FROM_BOOT, 78, "to the card again");
    }
    assert!(!machine.path("etc").exists());
}
