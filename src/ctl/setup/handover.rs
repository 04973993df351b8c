//! Transfers radios from NetworkManager to the srpd service, and back.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use nix::unistd::geteuid;

use super::create_folder;
use super::service::{is_active, is_installed, run, wait_for};
use crate::control::{DEFAULT_SOCKET, Request, Status};
use crate::ctl::ask::fetch;
use crate::daemon::config::{CONFIG_FILE, Config, DEFAULT_FOLDER, InterfaceName};
use crate::linux::files::{Access, FileError, Mode};
use crate::linux::nl80211::Nl80211;
use crate::linux::{Netlink, files, links, rfkill};
use crate::output::{confirm, warn};

pub(super) const NETWORK_MANAGER: &str = "NetworkManager.service";

/// NetworkManager's settings for this boot. Among them, the file whose name sorts last wins.
const SETTINGS_FOLDER: &str = "/run/NetworkManager/conf.d";
const SETTINGS_FILE: &str = "zz-srp.conf";

/// NetworkManager's types for the wired and virtual interfaces, which srpd shares with it. A device
/// list cannot say "this name, if it is a radio", so it has to exclude these.
const SHARED_TYPES: &str =
    "ethernet veth vlan bridge bond team macvlan macsec tun vxlan iptunnel dummy generic";

pub(super) fn is_radio(name: &str) -> bool {
    let link = Netlink::route().and_then(|mut netlink| netlink.link(name));
    let found = link.ok().flatten().zip(Nl80211::open().ok().flatten());
    found.is_some_and(|(link, mut wifi)| {
        wifi.interface_type(link.index).is_ok_and(|kind| kind.is_some())
    })
}

pub(super) fn carries_default_route(name: &InterfaceName) -> bool {
    let routes = Netlink::route().and_then(|mut netlink| netlink.host_routes()).unwrap_or_default();
    routes.iter().any(|route| route.is_default() && route.interface == name.as_str())
}

/// Warns about each interface that carries the default route. Returns false if one of them is a
/// radio, which would lose that route when srpd takes it, unless `ask` is set and the user agrees
/// at the terminal.
pub(super) fn may_take(interfaces: &[InterfaceName], ask: bool) -> bool {
    let mut cuts = false;
    for name in interfaces.iter().filter(|name| carries_default_route(name)) {
        let radio = is_radio(name.as_str());
        let effect = if radio {
            "srpd takes the radio out of its present network, which ends any login through it"
        } else {
            "srpd leaves that route alone, and also sends the mesh's frames there"
        };
        warn(format_args!("{name} carries the default route: {effect}"));
        cuts |= radio;
    }
    !cuts || (ask && confirm("Take it?") == Some(true))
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

/// Tells NetworkManager to leave alone the radios with exactly these names, whenever they appear.
///
/// The udev rule's `NM_UNMANAGED` is not enough, because a `managed` key in NetworkManager's
/// settings overrides it. netplan writes such a key for every radio if a Wi-Fi profile names no
/// interface. The file is under /run, so it cannot outlive the `srpd.toml` that it follows.
pub(super) fn reserve(names: &[String]) -> Result<(), FileError> {
    let path = Path::new(SETTINGS_FOLDER).join(SETTINGS_FILE);
    if names.is_empty() {
        match fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            removed => removed.map_err(|error| FileError::Write(path, error))?,
        }
    } else {
        let escaped = names.iter().map(|name| name.replace(',', "\\,").replace(';', "\\;"));
        let devices = (escaped.map(|name| format!("interface-name:={name}")))
            .chain(SHARED_TYPES.split(' ').map(|kind| format!("except:type:{kind}")));
        let text = format!(
            "# srpctl writes this file from {DEFAULT_FOLDER}/{CONFIG_FILE} at each boot.\n\
             [device-srp]\nmatch-device={}\nmanaged=0\n",
            Vec::from_iter(devices).join(",")
        );
        create_folder(Path::new(SETTINGS_FOLDER), 0o755)?;
        files::write(&path, &text, Access::Everyone, Mode::ReplaceUnsynced)?;
    }
    if is_active(NETWORK_MANAGER) {
        run("nmcli", &["general", "reload", "conf"]);
    }
    Ok(())
}

/// Whether the interface is a radio that software has blocked.
pub(super) fn is_blocked(name: &InterfaceName) -> bool {
    rfkill::read(name.as_str()).is_ok_and(|switch| switch == rfkill::Switch::Soft)
}

/// Lifts the software block from the radios among `interfaces`, in a way that lasts across reboots.
/// Raspberry Pi OS blocks its radio, and turns NetworkManager's Wi-Fi off, until it has a country.
pub(super) fn unblock(interfaces: &[InterfaceName]) {
    let blocked = Vec::from_iter(interfaces.iter().filter(|name| is_blocked(name)));
    if blocked.is_empty() {
        return;
    }
    // With its Wi-Fi off, NetworkManager blocks every radio when it starts, managed or not.
    run("nmcli", &["radio", "wifi", "on"]);
    for name in blocked {
        let entries = fs::read_dir(format!("{}/phy80211", device(name.as_str())));
        for entry in entries.into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().starts_with("rfkill") {
                let _ = fs::write(entry.path().join("soft"), "0");
            }
        }
    }
    // systemd-rfkill starts at a change, and stores it for the next boot as it exits.
    let is_saving = || is_active("systemd-rfkill.service");
    let _ = wait_for(Duration::from_secs(2), || is_saving().then_some(()).ok_or(()));
    let _ = wait_for(Duration::from_secs(15), || (!is_saving()).then_some(()).ok_or(()));
}

/// Takes the radios among `interfaces` from NetworkManager. It applies `reserve` and srp's udev
/// rule only when a device appears, so `nmcli` is needed for a device that is already present.
pub(crate) fn take(interfaces: &[InterfaceName]) {
    for name in interfaces.iter().map(InterfaceName::as_str).filter(|name| is_radio(name)) {
        run("nmcli", &["device", "set", name, "managed", "no"]);
        run("udevadm", &["trigger", "--settle", &device(name)]);
    }
}

/// Reserves the interfaces in `kept`, and returns every other radio that srp manages to
/// NetworkManager. Returns the names of the released radios.
pub(crate) fn release_all_but(kept: &[String]) -> Vec<String> {
    if let Err(error) = reserve(kept) {
        warn(error);
    }
    let mut names = held();
    names.retain(|name| !kept.contains(name));
    let config = Config::load(&Path::new(DEFAULT_FOLDER).join(CONFIG_FILE));
    let configured = config.map(|config| config.interface_names()).unwrap_or_default();
    for name in &names {
        // While the package is being removed the configuration still names the radio, so the udev
        // rule would start the service again.
        if !configured.contains(name) {
            run("udevadm", &["trigger", "--settle", &device(name)]);
        }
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
