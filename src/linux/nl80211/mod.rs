//! The few nl80211 commands that an ad hoc radio or a mesh point needs.
//!
//! A command returns only when the driver has answered, which can take seconds if the driver must
//! ask its firmware. The daemon therefore sends none from its routing task.
//!
//! - `capabilities`: a radio's modes, rates, channels and regulatory domain.
//! - `ibss`, `mesh`: the two modes in which radios meet.
//! - `stations`: mac80211's statistics for each station in range.
//! - `constants`: the kernel's command and attribute numbers.

mod capabilities;
mod constants;
mod ibss;
mod mesh;
#[cfg(test)]
pub(crate) mod stand_in;
mod stations;

#[cfg(test)]
pub(crate) use capabilities::Band;
pub(crate) use capabilities::{Capabilities, Domain, Permission};
pub(crate) use constants::{IFTYPE_ADHOC, IFTYPE_MESH_POINT, IFTYPE_P2P_DEVICE};
pub(crate) use ibss::HeardCell;
#[cfg(any(test, fuzzing))]
pub(crate) use ibss::heard_cell;
use neli::consts::genl::{CtrlAttr, CtrlAttrMcastGrp, CtrlCmd};
use neli::consts::nl::{GenlId, NlmF};
use neli::consts::socket::NlFamily;
use nix::errno::Errno;
pub(crate) use stations::Station;

use self::constants::*;
use super::links::LinkInfo;
use super::netlink::{Attributes, Error, Netlink, Request, Response};

/// The parameters of a 20 MHz ad hoc cell or mesh to join. Rates are in kbit/s, and must be among
/// the rates of the channel's band.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Join<'a> {
    /// The SSID, or the mesh ID.
    pub name: &'a str,
    pub megahertz: u32,
    /// Use HT20 with each station that supports HT. Stations without HT can still share the cell.
    pub ht: bool,
    pub broadcast_rate: u32,
    pub basic_rates: &'a [u32],
}

impl Join<'_> {
    /// The attributes that the join requests of both modes share.
    fn request(self, index: u32) -> Attributes {
        // The multicast rate is in units of 100 kbit/s, and the basic rates in units of 500.
        let basic: Vec<_> = self.basic_rates.iter().map(|rate| (rate / 500) as u8).collect();
        let body = on(index)
            .u32(ATTR_WIPHY_FREQ, self.megahertz)
            .u32(ATTR_MCAST_RATE, self.broadcast_rate / 100)
            .bytes(ATTR_BSS_BASIC_RATES, basic);
        if self.ht { body.u32(ATTR_WIPHY_CHANNEL_TYPE, CHAN_HT20) } else { body }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct WirelessInterface {
    /// A P2P device has neither an index nor a name.
    pub index: Option<u32>,
    pub name: Option<String>,
    /// The wiphy index, which the interfaces of one physical radio share.
    pub radio: u32,
    /// The wdev identifier.
    pub device: u64,
    /// One of the `IFTYPE_*` values.
    pub kind: u32,
    /// The SSID of the network that the interface has joined.
    pub ssid: Option<Vec<u8>>,
}

fn wireless_interface(body: &Attributes) -> Option<WirelessInterface> {
    Some(WirelessInterface {
        index: body.get_u32(ATTR_IFINDEX),
        name: body.get_text(ATTR_IFNAME),
        radio: body.get_u32(ATTR_WIPHY)?,
        device: u64::from_ne_bytes(body.array(ATTR_WDEV)?),
        kind: body.get_u32(ATTR_IFTYPE)?,
        ssid: body.get(ATTR_SSID).map(<[u8]>::to_vec),
    })
}

/// The way to a radio's driver: the kernel, or a stand-in in tests.
trait Exchange: Send {
    fn exchange(&mut self, request: Request) -> Result<Vec<Response>, Error>;
    fn set_up(&mut self, index: u32, up: bool) -> Result<(), Error>;
}

impl Exchange for Netlink {
    fn exchange(&mut self, request: Request) -> Result<Vec<Response>, Error> {
        self.request(request)
    }

    fn set_up(&mut self, index: u32, up: bool) -> Result<(), Error> {
        Netlink::route()?.set_up(index, up)
    }
}

pub(crate) struct Nl80211 {
    socket: Box<dyn Exchange>,
    family: u16,
    mlme_group: u32,
}

fn generic(family: u16, command: u8, flags: NlmF, attributes: Attributes) -> Request {
    Request { kind: family, flags, header: vec![command, GENL_VERSION, 0, 0], attributes }
}

fn bodies(responses: &[Response]) -> Vec<Attributes> {
    responses.iter().filter_map(|response| Some(response.split::<GENL_HDRLEN>()?.1)).collect()
}

/// The attributes that address a request to the interface with this index.
fn on(index: u32) -> Attributes {
    Attributes::default().u32(ATTR_IFINDEX, index)
}

impl Nl80211 {
    /// `None` if the kernel has no Wi-Fi support.
    pub(crate) fn open() -> Result<Option<Self>, Error> {
        let mut socket = Netlink::open(NlFamily::Generic, &[])?;
        let name = Attributes::default().text(CtrlAttr::FamilyName, "nl80211");
        let request = generic(GenlId::Ctrl.into(), CtrlCmd::Getfamily.into(), NlmF::empty(), name);
        let responses = match socket.request(request) {
            Err(error) if error.errno == Errno::ENOENT => return Ok(None),
            other => other?,
        };
        let found = bodies(&responses).first().and_then(|body| {
            let family = u16::from_ne_bytes(body.array(CtrlAttr::FamilyId)?);
            let groups = body.nested(CtrlAttr::McastGroups.into()).each();
            let is_mlme = |group: &&Attributes| {
                group.get_text(CtrlAttrMcastGrp::Name).is_some_and(|name| name == "mlme")
            };
            Some((family, groups.iter().find(is_mlme)?.get_u32(CtrlAttrMcastGrp::Id)?))
        });
        let (family, mlme_group) = found.ok_or_else(|| Error::protocol("no nl80211 mlme group"))?;
        Ok(Some(Self { socket: Box::new(socket), family, mlme_group }))
    }

    fn ask(
        &mut self,
        command: u8,
        flags: NlmF,
        body: Attributes,
    ) -> Result<Vec<Attributes>, Error> {
        Ok(bodies(&self.socket.exchange(generic(self.family, command, flags, body))?))
    }

    /// Sends a command that has no answer beyond its acknowledgement.
    fn execute(&mut self, command: u8, body: Attributes) -> Result<(), Error> {
        self.ask(command, NlmF::empty(), body).map(drop)
    }

    /// Sends the command `join`. If the radio has already joined something, sends `leave` and then
    /// `join` again.
    fn join_afresh(
        &mut self,
        index: u32,
        join: u8,
        leave: u8,
        body: Attributes,
    ) -> Result<(), Error> {
        match self.execute(join, body.clone()) {
            Err(error) if error.errno == Errno::EALREADY => {
                let already_left = [Errno::ENOLINK, Errno::ENOTCONN];
                self.execute(leave, on(index)).or_else(|error| error.unless(&already_left))?;
                self.execute(join, body)
            }
            other => other,
        }
    }

    /// `None` unless `link` is a radio. Unlike `interface`, this never waits for the radio's firmware,
    /// because the kernel answers the question about power saving by itself.
    pub(crate) fn open_for(link: LinkInfo) -> Result<Option<Self>, Error> {
        let mut wifi = if link.physical { Self::open()? } else { None };
        Ok(wifi.take_if(|it| !it.power_save(link.index).is_err_and(|it| it.errno == Errno::ENODEV)))
    }

    /// `None` for an interface that is not wireless.
    pub(crate) fn interface(&mut self, index: u32) -> Result<Option<WirelessInterface>, Error> {
        match self.ask(CMD_GET_INTERFACE, NlmF::empty(), on(index)) {
            Err(error) if error.errno == Errno::ENODEV => Ok(None),
            other => Ok(other?.first().and_then(wireless_interface)),
        }
    }

    pub(crate) fn interfaces(&mut self) -> Result<Vec<WirelessInterface>, Error> {
        let bodies = self.ask(CMD_GET_INTERFACE, NlmF::DUMP, Attributes::default())?;
        Ok(bodies.iter().filter_map(wireless_interface).collect())
    }

    pub(crate) fn interface_type(&mut self, index: u32) -> Result<Option<u32>, Error> {
        Ok(self.interface(index)?.map(|interface| interface.kind))
    }

    pub(crate) fn set_interface_type(&mut self, index: u32, kind: u32) -> Result<(), Error> {
        self.execute(CMD_SET_INTERFACE, on(index).u32(ATTR_IFTYPE, kind))
    }

    /// Brings the radio's interface up, or takes it down.
    pub(crate) fn set_up(&mut self, index: u32, up: bool) -> Result<(), Error> {
        self.socket.set_up(index, up)
    }

    pub(crate) fn power_save(&mut self, index: u32) -> Result<bool, Error> {
        let answer = self.ask(CMD_GET_POWER_SAVE, NlmF::empty(), on(index))?;
        Ok(answer.first().and_then(|body| body.get_u32(ATTR_PS_STATE)) == Some(PS_ENABLED))
    }

    /// Succeeds without effect if the driver or the interface's mode has no power saving.
    pub(crate) fn set_power_save(&mut self, index: u32, enabled: bool) -> Result<(), Error> {
        self.execute(CMD_SET_POWER_SAVE, on(index).u32(ATTR_PS_STATE, enabled.into()))
            .or_else(|error| error.unless(&[Errno::EOPNOTSUPP]))
    }
}
