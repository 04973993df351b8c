//! Keeps the LANs open, and tells the node which groups have listeners on this host and on them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use srp_proto::Time;

use super::datagram::{EVERYONE, is_mesh_group};
use super::lan::Lan;
use super::{Multicast, reports};
use crate::daemon::grants::layout::lans;
use crate::daemon::kernel::device::link_local;
use crate::daemon::kernel::failed;
use crate::daemon::router::Router;
use crate::failure::Failure;
use crate::linux::main_table::HostRoute;
use crate::linux::memberships;

/// How often the host's memberships are read if no report shows a change. A firewall can drop the
/// reports.
const SURVEY_INTERVAL: Duration = Duration::from_secs(10);
/// The least time between two readings, however many reports there are.
const SURVEY_SPACING: Duration = Duration::from_millis(50);

impl Multicast {
    pub(super) fn survey_soon(&mut self) {
        self.next_survey = self.last_survey + SURVEY_SPACING;
    }

    /// Closes any LAN on these interfaces, until `Router::refresh_lans` finds that it still is one.
    /// A LAN's packet socket bypasses the guard, so it must not outlast a change that seals its
    /// interface.
    pub(crate) fn close_lans_on(&mut self, interfaces: &[String]) {
        self.lans.retain(|name, _| !interfaces.contains(name));
    }

    /// When `Router::survey_listeners` must next be called.
    pub(crate) fn due(&self) -> Time {
        self.lans.values().map(|lan| lan.querier.due()).fold(self.next_survey, Time::min)
    }
}

impl Router {
    /// Follows a change to the roster's grants or to the host's interfaces and routes. A LAN that
    /// cannot be opened does not keep the others from working.
    pub(crate) fn refresh_lans(&mut self, now: Time, routes: &[HostRoute]) -> Result<(), Failure> {
        let (keyring, multicast) = (self.node.keyring(), &mut self.multicast);
        multicast.subnets = keyring.roster().subnets();
        let own = multicast.subnets.iter().filter(|(_, holder)| **holder == keyring.me());
        let own: Vec<_> = own.map(|(subnet, _)| *subnet).collect();
        let mut wanted = BTreeMap::<_, Vec<_>>::new();
        for (subnet, name) in lans(routes, &own) {
            wanted.entry(name).or_default().push(subnet);
        }
        multicast.survey_soon();
        let mut before = std::mem::take(&mut multicast.lans);
        let open = |(name, subnets): (String, _)| {
            let link = self.host.netlink.link(&name).map_err(failed("look at a LAN"))?;
            // A LAN that has lost its carrier is closed, so that its hosts are asked on its return.
            let Some((index, Some(mac))) =
                link.filter(|it| it.carrier).map(|it| (it.index, it.mac))
            else {
                return Ok(());
            };
            let kept = before.remove(&name).filter(|lan| (lan.index, lan.mac) == (index, mac));
            let lan = kept.map_or_else(|| Lan::open(now, index, mac, keyring.network()), Ok);
            let mut lan = lan.map_err(|error| {
                Failure::system(format!("listen to multicast on {name}"), error)
            })?;
            lan.subnets = subnets;
            multicast.lans.insert(name, lan);
            Ok(())
        };
        wanted.into_iter().map(open).collect::<Vec<_>>().into_iter().collect()
    }

    /// Reads the host's memberships and sends the queries, if those are due. Gives the node the
    /// groups if they have changed.
    pub(crate) fn survey_listeners(&mut self, now: Time) {
        if self.multicast.next_survey <= now {
            let read = memberships::read().map_err(Into::into);
            if let Some(joined) = self.ok_or_warn("read the host's multicast groups", read) {
                self.multicast.joined = joined;
            }
            self.multicast.last_survey = now;
            self.multicast.next_survey = now + SURVEY_INTERVAL;
        }
        let (keyring, multicast) = (self.node.keyring(), &mut self.multicast);
        for lan in multicast.lans.values_mut() {
            if lan.querier.handle_timeout(now) {
                let me = keyring.me();
                for query in reports::queries(me.address(), link_local(keyring.network(), me)) {
                    // The querier allows for a lost query.
                    let _ = lan.send(query.destination, &query);
                }
            }
        }
        let own = multicast.joined.iter().filter(|(index, _)| *index == self.host.tun_link.index);
        let reported = multicast.lans.values().flat_map(|lan| lan.querier.groups());
        let all = own.map(|(_, group)| *group).chain(reported);
        let groups: BTreeSet<_> =
            all.filter(|group| is_mesh_group(*group) && !EVERYONE.contains(group)).collect();
        if groups != multicast.announced {
            multicast.announced.clone_from(&groups);
            self.node.handle_listeners(now, groups);
        }
    }
}
