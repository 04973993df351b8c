//! Handing radios to srpd's systemd service and back. This is done only for the configuration in
//! its usual place.

use std::io::{BufRead, IsTerminal, Write, stderr, stdin};
use std::path::Path;
use std::process::{Command, Stdio};

use crate::daemon::config::InterfaceName;
use crate::failure::{Failure, Kind};
use crate::linux::Netlink;
use crate::linux::nl80211::Nl80211;

const UNIT: &str = "srpd.service";

fn run(program: &str, arguments: &[&str]) -> bool {
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    command.status().is_ok_and(|status| status.success())
}

pub fn is_installed() -> bool {
    Path::new("/run/systemd/system").is_dir() && run("systemctl", &["cat", UNIT])
}

fn is_radio(name: &str) -> bool {
    let link = Netlink::route().and_then(|mut netlink| netlink.link(name));
    let found = link.ok().flatten().zip(Nl80211::open().ok().flatten());
    found.is_some_and(|(link, mut wifi)| {
        wifi.interface_type(link.index).is_ok_and(|it| it.is_some())
    })
}

/// Warns of each interface that carries the default route. False if taking one would cut it, and
/// the user has not agreed to that.
pub fn may_take(interfaces: &[InterfaceName], ask: bool) -> bool {
    let routes = Netlink::route().and_then(|mut netlink| netlink.host_routes()).unwrap_or_default();
    let is_uplink = |name: &&InterfaceName| {
        routes.iter().any(|it| it.is_default() && it.interface == name.as_str())
    };
    let mut cuts = false;
    for name in interfaces.iter().filter(is_uplink) {
        let radio = is_radio(name.as_str());
        let effect = if radio {
            "srpd takes the radio out of its present network, which ends any login through it"
        } else {
            "srpd leaves that route alone, and also sends the mesh's frames there"
        };
        let _ = writeln!(stderr(), "srpctl: warning: {name} carries the default route: {effect}");
        cuts |= radio;
    }
    if cuts && ask && stdin().is_terminal() {
        let (_, mut answer) = (write!(stderr(), "Take it? [y/N] "), String::new());
        return stdin().lock().read_line(&mut answer).is_ok()
            && answer.trim().starts_with(['y', 'Y']);
    }
    !cuts
}

/// udev's rule settles this at each boot and hot-plug. NetworkManager reads its verdict only then,
/// so it is also told directly, if it is there.
fn set_managed(interfaces: &[InterfaceName], managed: bool) {
    for name in interfaces.iter().map(InterfaceName::as_str).filter(|name| is_radio(name)) {
        run("udevadm", &["trigger", "--settle", &format!("/sys/class/net/{name}")]);
        run("nmcli", &["device", "set", name, "managed", if managed { "yes" } else { "no" }]);
    }
}

/// Stops the service, and gives back radios that the configuration no longer names.
pub fn stop(released: &[InterfaceName]) -> Result<(), Failure> {
    systemctl("stop")?;
    set_managed(released, true);
    Ok(())
}

pub fn start(interfaces: &[InterfaceName]) -> Result<(), Failure> {
    for name in interfaces.iter().map(InterfaceName::as_str).filter(|name| is_radio(name)) {
        run("nmcli", &["device", "set", name, "managed", "no"]);
    }
    run("systemctl", &["reset-failed", UNIT]);
    let started = systemctl("start");
    set_managed(interfaces, false);
    started
}

fn systemctl(verb: &str) -> Result<(), Failure> {
    let cause =
        format!("`systemctl {verb} srpd` failed: see `srpctl doctor` and `journalctl -u srpd`");
    run("systemctl", &[verb, UNIT]).then_some(()).ok_or(Failure::new(Kind::Failed, cause))
}
