//! What systemd expects of a service: readiness, a status line and signs of life. Without systemd
//! this does nothing.

use std::time::Duration;

use sd_notify::{NotifyState, notify};
use srp_proto::Time;

use super::router::Router;

/// Far below the unit's `WatchdogSec`.
const INTERVAL: Duration = Duration::from_secs(2);

pub(super) struct Supervisor {
    /// `None` if nobody listens.
    due: Option<Time>,
}

impl Supervisor {
    /// Says that the daemon is ready.
    pub(crate) fn ready(router: &Router) -> Self {
        let _ = notify(&[NotifyState::Ready, NotifyState::Status(&summary(router))]);
        Self { due: std::env::var_os("NOTIFY_SOCKET").map(|_| router.now()) }
    }

    pub(crate) fn due(&self) -> Option<Time> {
        self.due
    }

    /// Called from the event loop, so a loop that hangs is restarted.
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
        it if it.state == "waiting" => {
            format!("{} waiting ({})", it.name, it.detail.unwrap_or_default())
        }
        it => format!("{} {}", it.name, it.state),
    });
    let (neighbors, routes) = (node.links().count(), node.routes().count() + node.transit_routes());
    let interfaces = interfaces.collect::<Vec<_>>().join(", ").replace(char::is_control, " ");
    format!("{} ({}): {interfaces}; neighbours {neighbors}, routes {routes}", own.name, own.id)
}
