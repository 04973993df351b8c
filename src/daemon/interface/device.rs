//! Finds out what kind of device an interface is, and whether it can do what the configuration
//! asks. For a physical device these functions belong on the interface's worker.

use srp_proto::MAX_FRAME;

use super::cell::{Cell, explain};
use crate::daemon::config::InterfaceConfig;
use crate::daemon::kernel::failed;
use crate::daemon::kernel::undo::RadioState;
use crate::failure::{Failure, Kind};
use crate::linux::Netlink;
use crate::linux::frames::FrameSocket;
use crate::linux::links::LinkInfo;
use crate::linux::nl80211::Nl80211;

/// A radio, as the daemon found it.
pub(super) struct FoundRadio {
    pub wifi: Nl80211,
    pub state: RadioState,
    /// A socket for the drivers' reports of joins.
    pub join_events: Netlink,
}

/// `None` unless the interface is a radio. nl80211 is opened for each device, and not once at
/// start-up, because the kernel's Wi-Fi modules can be loaded late.
pub(super) fn find_radio(index: u32) -> Result<Option<FoundRadio>, Failure> {
    let find = || {
        let Some(mut wifi) = Nl80211::open()? else { return Ok(None) };
        let Some(interface_type) = wifi.interface_type(index)? else { return Ok(None) };
        let state = RadioState { interface_type, power_save: wifi.power_save(index).ok() };
        Ok(Some(FoundRadio { join_events: wifi.join_events()?, wifi, state }))
    };
    find().map_err(failed::<crate::linux::Error>("ask nl80211 about it"))
}

pub(super) fn check_mtu(link: LinkInfo) -> Result<(), Failure> {
    if link.mtu < MAX_FRAME as u32 {
        let cause = format!("its MTU is {}: raise it to {MAX_FRAME} or more", link.mtu);
        return Err(Failure::new(Kind::Configuration, cause));
    }
    Ok(())
}

pub(super) fn not_ethernet() -> Failure {
    Failure::new(Kind::Configuration, "it does not carry Ethernet frames: use a radio or Ethernet")
}

/// Checks, without changing anything or asking any firmware, that an interface can be used as
/// `config` asks. A fault that may pass, such as a missing interface, is no error here. The
/// exception is a channel that the regulatory rules forbid at present, which is
/// `Kind::Unavailable`.
pub(crate) fn vet(config: &InterfaceConfig) -> Result<(), Failure> {
    match find_fault(config) {
        Err(Failure { kind, message }) if kind != Kind::Failed => {
            Err(Failure::new(kind, format!("{}: {message}", config.name)))
        }
        _ => Ok(()),
    }
}

fn find_fault(config: &InterfaceConfig) -> Result<(), Failure> {
    let link = Netlink::route().and_then(|mut netlink| netlink.link(config.name.as_str()));
    let Some(link) = link.map_err(failed("look at it"))? else { return Ok(()) };
    check_mtu(link)?;
    if let Some(mut wifi) = Nl80211::open_for(link).map_err(failed("open nl80211"))? {
        let radio = wifi.capabilities(link.index).map_err(explain("read its abilities"))?;
        return Cell::plan(config, &radio).map(drop);
    }
    let mac = link.mac.ok_or_else(not_ethernet)?;
    // A virtual device is opened at once, which shows a missing permission by itself.
    if link.physical {
        FrameSocket::open(link.index, mac).map_err(failed("open a packet socket"))?;
    }
    Ok(())
}
