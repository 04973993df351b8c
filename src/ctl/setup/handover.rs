//! Handing radios from NetworkManager to the service, and back.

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
        wifi.interface_type(link.index).is_ok_and(|it| it.is_some())
    })
}

/// Warns of each interface that carries the default route. False if taking one would cut it, and
/// the user has not agreed to that.
pub(super) fn may_take(interfaces: &[InterfaceName], ask: bool) -> bool {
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

/// The radios that udev's rule last marked as ours.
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

/// Takes the radios among these from NetworkManager. udev's rule settles this at each boot and
/// hot-plug, but NetworkManager reads its verdict only then.
pub(crate) fn take(interfaces: &[InterfaceName]) {
    for name in interfaces.iter().map(InterfaceName::as_str).filter(|name| is_radio(name)) {
        run("nmcli", &["device", "set", name, "managed", "no"]);
        run("udevadm", &["trigger", "--settle", &device(name)]);
    }
}

/// Gives back every radio that we hold but these, and names them.
pub(crate) fn release_all_but(kept: &[String]) -> Vec<String> {
    let mut names = held();
    names.retain(|name| !kept.contains(name));
    for name in &names {
        run("udevadm", &["trigger", "--settle", &device(name)]);
        run("nmcli", &["device", "set", name, "managed", "yes"]);
    }
    names
}

/// Runs `reload`. If it is the service that reloads, new radios are taken for it first, and those
/// that it does not have afterwards are given back.
pub(crate) fn around_reload<T>(socket: &Path, reload: impl FnOnce() -> T) -> T {
    let in_use = || {
        let status: Status = fetch(socket, Request::Status).ok()?;
        Some(Vec::from_iter(status.interfaces.into_iter().map(|it| it.name)))
    };
    let serviced = socket == Path::new(DEFAULT_SOCKET) && geteuid().is_root() && is_installed();
    let Some(before) = serviced.then(in_use).flatten() else { return reload() };
    let config = Config::load(&Path::new(DEFAULT_FOLDER).join(CONFIG_FILE));
    let named = config.into_iter().flat_map(|config| config.interfaces).map(|it| it.name);
    let new: Vec<_> = named.filter(|name| !before.contains(&name.to_string())).collect();
    may_take(&new, false);
    take(&new);
    let outcome = reload();
    release_all_but(&in_use().unwrap_or(before));
    outcome
}
