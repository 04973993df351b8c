//! The daemon's hold on this machine's network stack, taken at start and given up when dropped.

pub(crate) mod counters;
pub(crate) mod forwarding;
pub(crate) mod installed;
pub(crate) mod numbers;
pub(crate) mod routes;
pub(crate) mod transit_rules;
pub(crate) mod undo;

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use nix::errno::Errno;
use srp_proto::MAX_FRAME;
use srp_proto::identity::Credentials;
use tokio::io::unix::AsyncFd;

use self::counters::Usage;
use self::installed::Tables;
use self::numbers::TUN_NAME;
use self::routes::Kernel;
use self::undo::{Journal, LinkState};
use crate::failure::{Failure, Kind};
use crate::linux::links::LinkInfo;
use crate::linux::nl80211::Nl80211;
use crate::linux::tun::Layer;
use crate::linux::{Error, Netlink, tun, watch};

pub(super) const ETHERNET_MTU: u32 = 1500;

/// Fields are dropped in order: forwarding is off again before the rules that fence it go, and the
/// TUN device keeps other daemons out until all is undone.
pub(crate) struct Host {
    pub journal: Journal,
    pub kernel: Kernel,
    pub usage: Usage,
    pub tun: AsyncFd<File>,
    pub tun_link: LinkInfo,
    pub netlink: Netlink,
    /// Opened when the first interface is seen, since Wi-Fi support can be loaded late.
    pub wifi: Option<Nl80211>,
    pub join_events: Option<AsyncFd<Netlink>>,
    pub change_events: AsyncFd<Netlink>,
    /// The interfaces that relay: each one's link, and whether it is a radio.
    enlisted: BTreeMap<String, (LinkInfo, bool)>,
}

pub(crate) fn failed<E: Into<Error>>(doing: &'static str) -> impl Fn(E) -> Failure {
    move |error| Failure::system(doing, error)
}

fn create_tun(netlink: &mut Netlink) -> Result<(AsyncFd<File>, LinkInfo), Failure> {
    let file = tun::create(TUN_NAME, Layer::Ip).map_err(|error| {
        match error.raw_os_error().map(Errno::from_raw) {
            Some(Errno::EBUSY) => Failure::new(
                Kind::Failed,
                format!(
                    "{TUN_NAME} exists, so another srpd runs in this network namespace: stop it \
                     first"
                ),
            ),
            Some(Errno::ENOENT | Errno::ENODEV) => {
                Failure::system(format!("open {}", tun::DEVICE), error).advise("run `modprobe tun`")
            }
            _ => Failure::system(format!("create the device {TUN_NAME}"), error),
        }
    })?;
    let link = netlink.link(TUN_NAME).and_then(|link| link.ok_or(Errno::ENODEV.into()));
    let link = link.map_err(failed("find the TUN device"))?;
    // Otherwise the kernel reports its multicast groups to us.
    netlink.disable_multicast(link.index).map_err(failed("set up the TUN device"))?;
    Ok((watch(file).map_err(failed("watch the TUN device"))?, link))
}

impl Host {
    pub(crate) fn take(credentials: &Credentials, state_folder: &Path) -> Result<Self, Failure> {
        let mut netlink = Netlink::route().map_err(failed("open rtnetlink"))?;
        let (tun, tun_link) = create_tun(&mut netlink)?;
        let (network, me) = (&credentials.network, credentials.certificate.id);
        let journal = Journal::open(state_folder);
        let tables = Tables::open().map_err(failed("read the routing tables"))?;
        let mut host = Self {
            journal,
            kernel: Kernel::new(tables, network.clone(), me),
            usage: Usage::open(network.clone(), me).map_err(|error| {
                Failure::system("create the nftables table `inet srp`", error)
                    .advise("srpd needs Linux 5.13 or later with nf_tables")
            })?,
            tun,
            tun_link,
            netlink,
            wifi: None,
            join_events: None,
            change_events: (Netlink::change_events().and_then(|events| Ok(watch(events)?)))
                .map_err(failed("watch the interfaces"))?,
            enlisted: BTreeMap::new(),
        };
        host.allow_relaying()?;
        if let Some(loopback) = host.netlink.link("lo").map_err(failed("find lo"))? {
            host.raise("lo", loopback)?;
        }
        host.prepare_tun(tun_link)?;
        host.kernel.catch_local_packets(tun_link.index).map_err(failed("route the mesh"))?;
        Ok(host)
    }

    /// The fence goes up before the forwarding goes on.
    fn allow_relaying(&mut self) -> Result<(), Failure> {
        self.journal.follow_ip_forward();
        if forwarding::opens_all_ipv6(&self.journal)? {
            self.kernel.fence_ipv6().map_err(failed("add a routing rule"))?;
        }
        forwarding::prepare_host(&mut self.journal)
    }

    /// Brings the TUN device, which is now as `link` says, up with our addresses.
    fn prepare_tun(&mut self, link: LinkInfo) -> Result<(), Failure> {
        if link.mtu != self.tun_link.mtu {
            self.netlink.set_mtu(link.index, self.tun_link.mtu).map_err(failed("set the MTU"))?;
        }
        forwarding::prepare_tun(TUN_NAME)?;
        if !link.up {
            self.netlink.set_up(link.index, true).map_err(failed("bring the TUN device up"))?;
        }
        let mut addresses = self.kernel.own_addresses().into_iter();
        (addresses.try_for_each(|address| self.netlink.add_address(link.index, address)))
            .map_err(failed("add this member's address"))
    }

    /// Undoes what other programs have done to our TUN device, addresses and sysctls.
    pub(super) fn restore_settings(&mut self) -> Result<(), Failure> {
        // A step that fails must not keep the others from running.
        let tun = self.restore_tun();
        let mut settings = self.allow_relaying();
        for (name, (before, radio)) in self.enlisted.clone() {
            if let Ok(Some(link)) = self.netlink.link(&name)
                && link.index == before.index
            {
                settings = settings.and(self.enlist(&name, link, radio));
            }
        }
        tun.and(settings)
    }

    fn restore_tun(&mut self) -> Result<(), Failure> {
        let found = self.netlink.link(TUN_NAME).map_err(failed("find the TUN device"))?;
        if let Some(link) = found.filter(|link| link.index == self.tun_link.index) {
            self.prepare_tun(link)?;
        } else {
            let link;
            (self.tun, link) = create_tun(&mut self.netlink)?;
            self.tun_link.index = link.index;
            self.prepare_tun(link)?;
            self.kernel.catch_local_packets(link.index).map_err(failed("route the mesh"))?;
        }
        Ok(())
    }

    /// Brings up an interface that is not a radio.
    pub(super) fn raise(&mut self, name: &str, link: LinkInfo) -> Result<(), Failure> {
        if !link.up {
            self.journal.remember_link(LinkState { name: name.to_owned(), up: false, radio: None });
            self.netlink.set_up(link.index, true).map_err(failed("bring it up"))?;
        }
        Ok(())
    }

    /// The interface's nl80211 type, if it is a radio.
    pub(super) fn radio_type(&mut self, index: u32) -> Result<Option<u32>, Error> {
        if self.wifi.is_none()
            && let Some(wifi) = Nl80211::open()?
        {
            self.join_events = Some(watch(wifi.join_events()?)?);
            self.wifi = Some(wifi);
        }
        self.wifi.as_mut().map_or(Ok(None), |wifi| wifi.interface_type(index))
    }

    /// Lets an interface relay for the mesh, and for nothing else that it did not before.
    pub(super) fn enlist(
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
        self.enlisted.insert(name.to_owned(), (link, radio));
        self.fit_tun()?;
        forwarding::prepare_interface(&mut self.journal, name, radio)
    }

    /// Gives an interface back as it was.
    pub(super) fn dismiss(&mut self, name: &str) -> Result<(), Failure> {
        if let Some((_, radio)) = self.enlisted.remove(name) {
            forwarding::release_interface(&mut self.journal, name, radio);
        }
        self.journal.release_link(name);
        self.kernel.remove_interface(name).map_err(failed("remove a routing rule"))?;
        self.fit_tun()
    }

    /// The smallest of the mesh interfaces'.
    pub(crate) fn mtu(&self) -> u32 {
        let links = self.enlisted.values().map(|(link, _)| link.mtu);
        links.fold(ETHERNET_MTU, u32::min).max(MAX_FRAME as u32)
    }

    /// A held packet must fit whichever interface it leaves by.
    fn fit_tun(&mut self) -> Result<(), Failure> {
        let mtu = self.mtu();
        if std::mem::replace(&mut self.tun_link.mtu, mtu) != mtu {
            self.netlink.set_mtu(self.tun_link.index, mtu).map_err(failed("set the MTU"))?;
        }
        Ok(())
    }
}
