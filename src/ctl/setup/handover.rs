//! Transfers radios from NetworkManager to the srpd service, and back.

use std::io::{BufRead, IsTerminal, Write, stderr, stdin};
use std::path::Path;
use std::process::Command;

use nix::unistd::geteuid;

use super::service::{is_installed, run};
use crate::control::{DEFAULT_SOCKET, Request, Status};
use crate::ctl::ask::fetch;
use crate::daemon::config::{CONFIG_FILE, Config, DEFAULT_FOLDER, InterfaceName};
use crate::linux::nl80211::Nl80211;
use crate::linux::{Netlink, links};

fn is_radio(name: &str) -> bool {
    let link = Netlink::route().and_then(|mut netlink| netlink.link(name));
    let found = link.ok().flatten().zip(Nl80211::open().ok().flatten());
    found.is_some_and(|(link, mut wifi)| {
        wifi.interface_type(link.index).is_ok_and(|kind| kind.is_some())
    })
}

/// Warns about each interface that carries the default route. Returns false if one of them is a
/// radio, which would lose that route when srpd takes it, unless `ask` is set and the user agrees
/// at the terminal.
pub(super) fn may_take(interfaces: &[InterfaceName], ask: bool) -> bool {
    let routes = Netlink::route().and_then(|mut netlink| netlink.host_routes()).unwrap_or_default();
    let is_uplink = |name: &&InterfaceName| {
        routes.iter().any(|route| route.is_default() && route.interface == name.as_str())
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

/// The radios that srp's udev rule has marked as managed by srp.
fn held() -> Vec<String> {
    let is_marked = |name: &String| {
        let mut info = Command::new("udevadm");
        let output = info.args(["info", "--query=property", &device(name)]).output();
        let marked = |text: &str| text.lines().any(|line| line == "ID_NET_MANAGED_BY=srp");
        output.is_ok_and(|output| marked(&String::from_utf8_lossy(&output.stdout)))
    };
    links::names().into_iter().filter(|name| is_radio(name) && is_marked(name)).collect()
}

fn device(name: &str) -> String {
    format!("/sys/class/net/{name}")
}

/// Takes the radios among `interfaces` from NetworkManager. srp's udev rule does this at each boot
/// and hot-plug, but NetworkManager reads the rule's result only at those times, so `nmcli` is
/// needed for a device that is already present.
pub(crate) fn take(interfaces: &[InterfaceName]) {
    for name in interfaces.iter().map(InterfaceName::as_str).filter(|name| is_radio(name)) {
        run("nmcli", &["device", "set", name, "managed", "no"]);
        run("udevadm", &["trigger", "--settle", &device(name)]);
    }
}

/// Returns every radio that srp manages to NetworkManager, except those in `kept`. Returns the
/// names of the released radios.
pub(crate) fn release_all_but(kept: &[String]) -> Vec<String> {
    let mut names = held();
    names.retain(|name| !kept.contains(name));
    for name in &names {
        run("udevadm", &["trigger", "--settle", &device(name)]);
        run("nmcli", &["device", "set", name, "managed", "yes"]);
    }
    names
}

/// Runs `reload`. If the daemon is the systemd service, first takes any newly configured radios
/// from NetworkManager, and afterwards returns the radios that the daemon does not use.
pub(crate) fn around_reload<T>(socket: &Path, reload: impl FnOnce() -> T) -> T {
    let in_use = || {
        let status: Status = fetch(socket, Request::Status).ok()?;
        Some(Vec::from_iter(status.interfaces.into_iter().map(|interface| interface.name)))
    };
    let serviced = socket == Path::new(DEFAULT_SOCKET) && geteuid().is_root() && is_installed();
    let Some(before) = serviced.then(in_use).flatten() else { return reload() };
    let config = Config::load(&Path::new(DEFAULT_FOLDER).join(CONFIG_FILE));
    let named =
        config.into_iter().flat_map(|config| config.interfaces).map(|interface| interface.name);
    let new: Vec<_> = named.filter(|name| !before.contains(&name.to_string())).collect();
    may_take(&new, false);
    take(&new);
    let outcome = reload();
    release_all_but(&in_use().unwrap_or(before));
    outcome
}
