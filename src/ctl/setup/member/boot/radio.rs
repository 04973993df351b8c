//! Chooses the radio for an unattended join, and waits until srpd has brought it up.

use std::path::Path;
use std::time::Duration;

use srp_proto::identity::Bundle;

use super::Join;
use crate::control::{DEFAULT_SOCKET, Request, Status};
use crate::ctl::ask::fetch;
use crate::ctl::setup::handover::{carries_default_route, is_radio};
use crate::ctl::setup::service::{run, wait_for};
use crate::daemon::config::{Config, InterfaceName};
use crate::daemon::interface::cell::Cell;
use crate::failure::{Failure, Kind};
use crate::linux::nl80211::Nl80211;
use crate::linux::{Netlink, links};
use crate::output::printable;

/// How long a radio may take to appear. Its driver may still be loading firmware at boot.
const TIME_TO_APPEAR: Duration = Duration::from_secs(45);
/// How long a radio may take to join the cell. This allows srpd three attempts.
const TIME_TO_JOIN: Duration = Duration::from_secs(70);

pub(super) struct Choice {
    pub interfaces: Vec<InterfaceName>,
    /// A sentence for the result.
    pub reason: String,
}

/// Keeps the `configured` interfaces if one of them appears. Otherwise chooses among the radios
/// that can use the bundle's mode and channel.
pub(super) fn choose(
    join: &Join,
    bundle: &Bundle,
    configured: Vec<InterfaceName>,
) -> Result<Choice, Failure> {
    run("udevadm", &["settle", "--timeout=30"]);
    if configured.is_empty() {
        return wait_for(TIME_TO_APPEAR, || best_radio(join, bundle));
    }
    let is_present = |name: &InterfaceName| links::names().contains(&name.to_string());
    match wait_for(TIME_TO_APPEAR, || configured.iter().find(|name| is_present(name)).ok_or(())) {
        Ok(_) => {
            let reason = "The interfaces are those that this machine used before.".to_owned();
            Ok(Choice { interfaces: configured, reason })
        }
        Err(()) => best_radio(join, bundle),
    }
}

/// The first suitable radio by name. One that carries the default route comes last.
fn best_radio(join: &Join, bundle: &Bundle) -> Result<Choice, Failure> {
    let names = links::names().into_iter().filter(|name| is_radio(name));
    let mut radios: Vec<InterfaceName> = names.filter_map(|name| name.parse().ok()).collect();
    radios.sort_by_cached_key(|name| (carries_default_route(name), name.to_string()));
    let mut refusals = Vec::new();
    for name in &radios {
        if let Err(failure) = check(join, bundle, name) {
            refusals.push(format!("{name}: {failure}"));
            continue;
        }
        let mut reason = match radios.len() {
            1 => format!("{name} is this machine's only radio."),
            count => format!("{name} is the first suitable one of {count} radios."),
        };
        if carries_default_route(name) {
            reason += " It has left the Wi-Fi network that it was in.";
        }
        return Ok(Choice { interfaces: vec![name.clone()], reason });
    }
    let cause = if refusals.is_empty() {
        "this machine has no radio: plug in a Wi-Fi adapter, and check that its firmware is \
         installed and that config.txt does not disable it"
            .to_owned()
    } else {
        format!("no radio can join this network:\n{}", refusals.join("\n"))
    };
    Err(Failure::new(Kind::Failed, cause))
}

/// Makes the same checks of the radio as srpd would.
fn check(join: &Join, bundle: &Bundle, name: &InterfaceName) -> Result<(), Failure> {
    let draft = join.draft(bundle, std::slice::from_ref(name))?;
    let config = Config::parse(&draft.text).map_err(|it| Failure::new(Kind::Configuration, it))?;
    let link = Netlink::route().and_then(|mut netlink| netlink.link(name.as_str()));
    let found = link.ok().flatten().zip(Nl80211::open().ok().flatten());
    let (link, mut wifi) = found.ok_or(Failure::new(Kind::Failed, "it has disappeared"))?;
    let radio = wifi.capabilities(link.index).map_err(|it| Failure::system("query it", it))?;
    Cell::plan(&config.interfaces[0], &radio).map(drop)
}

/// Waits until the service has an interface up, and returns a line about each interface.
pub(super) fn wait_until_up() -> Result<String, Failure> {
    wait_for(TIME_TO_JOIN, || {
        let status: Status = fetch(Path::new(DEFAULT_SOCKET), Request::Status)?;
        let lines = status.interfaces.iter().map(|interface| {
            let detail = interface.detail.iter().map(|detail| format!(": {detail}"));
            let detail = String::from_iter(detail);
            printable(&format!("{} is {}{detail}", interface.name, interface.state))
        });
        let text = Vec::from_iter(lines).join("\n");
        if status.interfaces.iter().any(|interface| interface.state == "up") {
            Ok(text)
        } else {
            Err(Failure::new(Kind::Failed, format!("no interface has come up:\n{text}")))
        }
    })
}
