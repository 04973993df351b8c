//! Word from the kernel that something else has changed the network's set-up.

use neli::consts::socket::NlFamily;

use super::netlink::{Error, Netlink, Response};
use super::routes::is_our_neighbor;

const RTMSG_TABLE_OFFSET: usize = 4;

/// Events say only where to look, so none can be missed or misread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Change {
    /// One of the host's own routes.
    HostRoutes,
    /// An address, route, rule, pinned neighbour or forwarding setting.
    Tables,
    /// An interface, which may have taken any of those with it.
    Links,
}

/// We put nothing in the main and local tables.
fn is_in_host_table(route: &Response) -> bool {
    matches!(
        route.payload.get(RTMSG_TABLE_OFFSET),
        Some(&(libc::RT_TABLE_MAIN | libc::RT_TABLE_LOCAL))
    )
}

fn classify(event: &Response, own_port: u32) -> Option<Change> {
    match event.kind {
        libc::RTM_NEWLINK | libc::RTM_DELLINK => Some(Change::Links),
        _ if event.port == own_port => None,
        // A program's deletion is announced first as an update, with its port.
        libc::RTM_DELNEIGH => None,
        libc::RTM_NEWNEIGH if event.port == 0 || !is_our_neighbor(event) => None,
        libc::RTM_NEWADDR | libc::RTM_NEWRULE => None,
        libc::RTM_NEWROUTE | libc::RTM_DELROUTE if is_in_host_table(event) => {
            Some(Change::HostRoutes)
        }
        _ => Some(Change::Tables),
    }
}

impl Netlink {
    /// A socket for `changes`.
    pub(crate) fn change_events() -> Result<Self, Error> {
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
            libc::RTNLGRP_IPV4_NETCONF,
            libc::RTNLGRP_IPV6_NETCONF,
        ];
        Self::open(NlFamily::Route, &groups)
    }

    /// The widest change among the waiting events, leaving out those made through `own_port`. After
    /// an overrun anything may have changed.
    pub(crate) fn changes(&mut self, own_port: u32) -> Option<Change> {
        match self.events() {
            Ok(events) => events.iter().filter_map(|event| classify(event, own_port)).max(),
            Err(_) => Some(Change::Links),
        }
    }
}
