//! The daemon's changes to this machine's network stack. `Host` makes them at start-up, and undoes
//! them when it is dropped.
//!
//! - `device`: `srp0`, which has the member's addresses.
//! - `switching`: passes unicast between `srp0` and the mesh interfaces.
//! - `cipher`: an encrypted network's ESP associations.
//! - `fence`: keeps the mesh's addresses off other interfaces.
//! - `group_routes`: leads multicast and broadcast to `srp0`.
//! - `routes`: translates the node's routes and neighbours into kernel entries.
//! - `transit_rules`: the policy rules for packets that this node relays.
//! - `installed`: records the installed entries, and puts back any that disappear.
//! - `forwarding`: the sysctls that relaying needs.
//! - `undo`: the journal of the host's original settings.
//! - `counters`: the traffic to and from each member.
//! - `workers`: the threads that wait for devices' drivers.
//! - `numbers`: device names, table numbers and rule priorities.

pub(crate) mod cipher;
pub(crate) mod counters;
pub(crate) mod device;
mod fence;
pub(crate) mod forwarding;
mod group_routes;
pub(crate) mod installed;
pub(crate) mod numbers;
pub(crate) mod routes;
mod switching;
pub(crate) mod transit_rules;
pub(crate) mod undo;
pub(crate) mod workers;

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use nix::errno::Errno;
use srp_proto::identity::Credentials;
use srp_proto::{MAX_FRAME, Time};
use tokio::io::unix::AsyncFd;

use self::cipher::{Cipher, explain_esp};
use self::counters::TrafficCounters;
use self::installed::Tables;
use self::routes::Kernel;
use self::switching::Switching;
use self::undo::{Journal, LinkState};
use self::workers::{Pending, Workers};
use crate::failure::{Failure, Kind};
use crate::linux::links::LinkInfo;
use crate::linux::nftables::{Departures, FencePolicy, Guard, OwnedTable};
use crate::linux::xfrm;
use crate::linux::{Error, Netlink, watch};

pub(super) const ETHERNET_MTU: u32 = 1500;

/// Everything that the daemon holds in the kernel.
///
/// The order of the fields is the order in which they are dropped. The workers must have ended
/// before their interfaces are put back, forwarding must be off before the rules that restrict it
/// are removed, and `srp0` must keep other daemons from starting until everything is
/// undone. Only the fence comes later, since it guards the member's addresses.
pub(crate) struct Host {
    pub workers: Workers,
    pub journal: Journal,
    pub kernel: Kernel,
    pub traffic: TrafficCounters,
    switching: Switching,
    /// `None` unless the network is encrypted.
    pub cipher: Option<Cipher>,
    guard: Guard,
    /// When `keep_guard` must next be called.
    pub guard_check: Option<Time>,
    /// `srp0`: see `device`.
    pub tun: AsyncFd<File>,
    fence: OwnedTable<FencePolicy>,
    pub tun_link: LinkInfo,
    pub netlink: Netlink,
    /// The drivers' reports of joins. Opened when the first radio is set up.
    pub join_events: Option<AsyncFd<Netlink>>,
    pub change_events: AsyncFd<Netlink>,
    /// The interfaces that are set up to relay, by name: each one's link, and whether it is a
    /// radio.
    mesh_interfaces: BTreeMap<String, (LinkInfo, bool)>,
}

/// Converts a system error to a `Failure`. `doing` completes the phrase "cannot …".
pub(crate) fn failed<E: Into<Error>>(doing: &'static str) -> impl Fn(E) -> Failure {
    move |error| Failure::system(doing, error)
}

/// A kernel that lacks nftables, or a part of it, is a configuration error. The service manager
/// then does not restart the daemon, which would fail in the same way until the next boot.
fn explain_nftables(error: Error) -> Failure {
    use Errno::{EAFNOSUPPORT, EINVAL, ENOENT, EOPNOTSUPP, EPROTONOSUPPORT};
    let is_missing =
        [EAFNOSUPPORT, EINVAL, ENOENT, EOPNOTSUPP, EPROTONOSUPPORT].contains(&error.errno);
    let failure = Failure::system("create the nftables table `inet srp`", error);
    if !is_missing {
        return failure;
    }
    Failure { kind: Kind::Configuration, ..failure }.advise(
        "srpd needs Linux 5.13 or later with nf_tables: run `modprobe nf_tables`, or reboot if \
         the kernel has been upgraded, and start srpd again",
    )
}

impl Host {
    /// Creates `srp0` with no address, and removes the routes and settings of a crashed run.
    pub(crate) fn take(credentials: &Credentials, state_folder: &Path) -> Result<Self, Failure> {
        let mut netlink = Netlink::route().map_err(failed("open rtnetlink"))?;
        let (tun, tun_link) = device::create(&mut netlink)?;
        let (network, me) = (&credentials.network, credentials.certificate.id);
        let journal = Journal::open(state_folder);
        let tables = Tables::open().map_err(failed("read the routing tables"))?;
        Ok(Self {
            workers: Workers::default(),
            journal,
            kernel: Kernel::new(
                tables,
                Departures::open().map_err(explain_nftables)?,
                network.clone(),
                me,
            ),
            traffic: TrafficCounters::open(network.clone(), me).map_err(explain_nftables)?,
            switching: Switching::open().map_err(explain_nftables)?,
            fence: OwnedTable::open().map_err(explain_nftables)?,
            cipher: None,
            guard: Guard::open().map_err(explain_nftables)?,
            guard_check: None,
            tun,
            tun_link,
            netlink,
            join_events: None,
            change_events: (Netlink::change_events().and_then(|events| Ok(watch(events)?)))
                .map_err(failed("watch the interfaces"))?,
            mesh_interfaces: BTreeMap::new(),
        })
    }

    /// Prepares the host to route for the mesh. `mesh` names the mesh interfaces.
    pub(crate) fn prepare(&mut self, mesh: &[String], is_encrypted: bool) -> Result<(), Failure> {
        if is_encrypted {
            self.encrypt(mesh, false)?;
        } else {
            // The host may have crashed in another network.
            cipher::remove_leftovers(&mut self.guard).map_err(explain_nftables)?;
            let routes = self.host_routes(mesh)?;
            self.update_fence(mesh, &routes, false)?;
        }
        self.allow_relaying()?;
        if let Some(loopback) = self.netlink.link("lo").map_err(failed("find lo"))? {
            self.bring_up("lo", loopback)?;
        }
        self.prepare_device(self.tun_link)?;
        self.route_mesh()
    }

    /// Shuts the mesh interfaces to all but ESP, and then makes ready for associations. On a host
    /// that is already prepared, `route_mesh` must follow.
    pub(crate) fn encrypt(&mut self, mesh: &[String], has_tunnel: bool) -> Result<(), Failure> {
        self.kernel.is_encrypted = true;
        self.guard_check = Some(Time::ZERO);
        let routes = self.host_routes(mesh)?;
        self.update_fence(mesh, &routes, has_tunnel)?;
        let cipher = Cipher::open(self.kernel.network.clone(), self.kernel.me);
        self.cipher = Some(cipher.map_err(explain_esp)?);
        self.traffic.count_only_authentic().map_err(explain_esp)
    }

    /// Leads the mesh's prefixes to `srp0`, and joins that to the mesh interfaces.
    pub(crate) fn route_mesh(&mut self) -> Result<(), Failure> {
        self.update_tun_mtu()?;
        self.reset_switching()
    }

    fn catch_local_packets(&mut self) -> Result<(), Failure> {
        let (device, mtu) = (self.tun_link.index, self.mesh_mtu());
        self.kernel.catch_local_packets(device, mtu).map_err(failed("route the mesh"))
    }

    /// Sets the host-wide sysctls. If IPv6 forwarding must be turned on for all interfaces, first
    /// adds the rule that stops the other interfaces from forwarding.
    fn allow_relaying(&mut self) -> Result<(), Failure> {
        self.journal.follow_ip_forward();
        if forwarding::opens_all_ipv6(&self.journal)? {
            self.kernel.block_other_ipv6_forwarding().map_err(failed("add a routing rule"))?;
        }
        forwarding::prepare_host(&mut self.journal)
    }

    /// Repairs `srp0`, the member's addresses and the sysctls after another program has
    /// changed them.
    pub(super) fn restore_settings(&mut self) -> Result<(), Failure> {
        // A step that fails must not keep the others from running.
        let tun = self.restore_device();
        let mut settings = self.allow_relaying();
        for (name, (before, radio)) in self.mesh_interfaces.clone() {
            if let Ok(Some(link)) = self.netlink.link(&name)
                && link.index == before.index
            {
                settings = settings.and(self.enable_relaying(&name, link, radio));
            }
        }
        tun.and(settings)
    }

    /// Brings up a virtual interface, and records in the journal that it was down.
    pub(super) fn bring_up(&mut self, name: &str, link: LinkInfo) -> Result<(), Failure> {
        if !link.up {
            self.journal.remember_link(LinkState { name: name.to_owned(), up: false, radio: None });
            self.netlink.set_up(link.index, true).map_err(failed("bring it up"))?;
        }
        Ok(())
    }

    /// Lets an interface relay for the mesh. Rules keep the interface from forwarding any other
    /// traffic that it did not forward before.
    pub(super) fn enable_relaying(
        &mut self,
        name: &str,
        link: LinkInfo,
        radio: bool,
    ) -> Result<(), Failure> {
        for family in forwarding::families() {
            let shared = !radio && forwarding::was_forwarding(&self.journal, family, name)?;
            self.kernel
                .refuse_transit(family, name, shared)
                .map_err(failed("add a routing rule"))?;
        }
        self.mesh_interfaces.insert(name.to_owned(), (link, radio));
        self.update_tun_mtu()?;
        forwarding::prepare_interface(&mut self.journal, name, radio)
    }

    /// Restores the original settings of an interface that is no longer configured, and removes its
    /// rules. `give_back` restores the device itself.
    pub(super) fn release_interface(&mut self, name: &str) -> Result<(), Failure> {
        if let Some((_, radio)) = self.mesh_interfaces.remove(name) {
            forwarding::release_interface(&mut self.journal, name, radio);
        }
        self.detach(name)?;
        self.kernel.remove_interface(name).map_err(failed("remove a routing rule"))?;
        self.update_tun_mtu()
    }

    /// Has the interface's worker restore the device's original mode and state. The job ends after
    /// all of that worker's earlier ones.
    pub(super) fn give_back(&mut self, name: &str) -> Result<Pending<()>, Failure> {
        let original = self.journal.original_link(name);
        Ok(self.workers.of(name)?.run(move || {
            original.iter().for_each(undo::put_back);
            Ok(())
        }))
    }

    /// The smallest MTU among the mesh interfaces, limited to the range from `MAX_FRAME` to
    /// `ETHERNET_MTU`.
    fn mesh_mtu(&self) -> u32 {
        let links = self.mesh_interfaces.values().map(|(link, _)| link.mtu);
        links.fold(ETHERNET_MTU, u32::min).max(MAX_FRAME as u32)
    }

    /// The longest packet that fits any mesh interface, once it is encrypted. IPv6 needs at least 1280.
    pub(crate) fn mtu(&self) -> u32 {
        let mtu = self.mesh_mtu();
        if self.kernel.is_encrypted { xfrm::inner_mtu(mtu).max(MAX_FRAME as u32) } else { mtu }
    }

    /// Makes that `srp0`'s MTU, so that a held packet fits any interface that it may be sent on.
    fn update_tun_mtu(&mut self) -> Result<(), Failure> {
        let mtu = self.mtu();
        if std::mem::replace(&mut self.tun_link.mtu, mtu) != mtu {
            self.netlink.set_mtu(self.tun_link.index, mtu).map_err(failed("set the MTU"))?;
        }
        self.catch_local_packets()
    }
}

impl Drop for Host {
    /// The fence has the guard's rules too, and keeps them until `srp0` has gone.
    fn drop(&mut self) {
        if self.kernel.is_encrypted
            && let Err(error) = self.guard.lower()
        {
            tracing::warn!(%error, "cannot remove the nftables table `inet srp_guard`");
        }
    }
}
