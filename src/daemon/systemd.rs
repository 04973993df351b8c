//! Notifications to systemd: readiness, a status line and watchdog keep-alives. They have no effect
//! when the daemon is not run by systemd.

use std::time::Duration;

use sd_notify::{NotifyState, notify};
use srp_proto::Time;

use super::router::Router;

/// The time between keep-alives, which is far below the unit's `WatchdogSec`.
const INTERVAL: Duration = Duration::from_secs(2);

pub(super) struct Supervisor {
    /// When to send the next keep-alive. `None` if there is no `NOTIFY_SOCKET`.
    due: Option<Time>,
}

impl Supervisor {
    /// Tells systemd that the daemon is ready.
    pub(crate) fn ready(router: &Router) -> Self {
        let _ = notify(&[NotifyState::Ready, NotifyState::Status(&summary(router))]);
        Self { due: std::env::var_os("NOTIFY_SOCKET").map(|_| router.now()) }
    }

    pub(crate) fn due(&self) -> Option<Time> {
        self.due
    }

    /// Sends a keep-alive if one is due. The event loop calls this, so systemd restarts a daemon
    /// whose loop hangs.
    pub(crate) fn poll(&mut self, router: &Router) {
        if self.due.is_some_and(|due| due <= router.now()) {
            let _ = notify(&[NotifyState::Watchdog, NotifyState::Status(&summary(router))]);
            self.due = Some(router.now() + INTERVAL);
        }
    }
}

pub(super) fn announce_stop() {
    let _ = notify(&[NotifyState::Stopping]);
}

fn summary(router: &Router) -> String {
    let (node, own) = (&router.node, &router.settings.credentials.certificate);
    let interfaces = router.interfaces.values().map(|interface| match interface.status(0) {
        status if status.state == "waiting" => {
            format!("{} waiting ({})", status.name, status.detail.unwrap_or_default())
        }
        status => format!("{} {}", status.name, status.state),
    });
    let (neighbors, routes) = (node.links().count(), node.routes().count() + node.transit_routes());
    let interfaces = interfaces.collect::<Vec<_>>().join(", ").replace(char::is_control, " ");
    format!("{} ({}): {interfaces}; neighbours {neighbors}, routes {routes}", own.name, own.id)
}
