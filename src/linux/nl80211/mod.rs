//! The few nl80211 commands that an ad hoc radio needs.

#[cfg(test)]
pub(crate) mod stand_in;

use neli::consts::genl::{CtrlAttr, CtrlAttrMcastGrp, CtrlCmd};
use neli::consts::nl::{GenlId, NlmF};
use neli::consts::socket::NlFamily;
use nix::errno::Errno;
use srp_proto::Mac;

use super::links;
use super::netlink::{Attributes, Error, Netlink, Request, Response};

// From linux/nl80211.h, where each name starts with `NL80211_`. The libc crate has none of them.
const CMD_GET_WIPHY: u8 = 1;
const CMD_GET_INTERFACE: u8 = 5;
const CMD_SET_INTERFACE: u8 = 6;
const CMD_GET_STATION: u8 = 17;
const CMD_GET_REG: u8 = 31;
const CMD_GET_SCAN: u8 = 32;
const CMD_JOIN_IBSS: u8 = 43;
const CMD_LEAVE_IBSS: u8 = 44;
const CMD_FRAME: u8 = 59;
const CMD_SET_POWER_SAVE: u8 = 61;
const CMD_GET_POWER_SAVE: u8 = 62;

const ATTR_WIPHY: u16 = 1;
const ATTR_IFINDEX: u16 = 3;
const ATTR_IFNAME: u16 = 4;
const ATTR_IFTYPE: u16 = 5;
const ATTR_MAC: u16 = 6;
const ATTR_STA_INFO: u16 = 21;
const ATTR_WIPHY_BANDS: u16 = 22;
const ATTR_SUPPORTED_IFTYPES: u16 = 32;
const ATTR_REG_ALPHA2: u16 = 33;
const ATTR_BSS_BASIC_RATES: u16 = 36;
const ATTR_WIPHY_FREQ: u16 = 38;
const ATTR_WIPHY_CHANNEL_TYPE: u16 = 39;
const ATTR_BSS: u16 = 47;
const ATTR_FRAME: u16 = 51;
const ATTR_SSID: u16 = 52;
const ATTR_FREQ_FIXED: u16 = 60;
const ATTR_PS_STATE: u16 = 93;
const ATTR_MCAST_RATE: u16 = 107;
const ATTR_DONT_WAIT_FOR_ACK: u16 = 142;
const ATTR_FEATURE_FLAGS: u16 = 143;
const ATTR_WDEV: u16 = 153;
const ATTR_SPLIT_WIPHY_DUMP: u16 = 174;

const BAND_2GHZ: u16 = 0;
const BAND_5GHZ: u16 = 1;
const BAND_ATTR_FREQS: u16 = 1;
const BAND_ATTR_RATES: u16 = 2;
const BAND_ATTR_HT_CAPA: u16 = 4;
const BITRATE_ATTR_RATE: u16 = 1;
const CHAN_HT20: u32 = 1;
const FREQUENCY_ATTR_FREQ: u16 = 1;
const FREQUENCY_ATTR_DISABLED: u16 = 2;
const FREQUENCY_ATTR_NO_IR: u16 = 3;
const FREQUENCY_ATTR_RADAR: u16 = 5;
const STA_INFO_TX_BITRATE: u16 = 8;
const STA_INFO_TID_STATS: u16 = 31;
const TID_STATS_TXQ_STATS: u16 = 6;
const TXQ_STATS_DROPS: u16 = 4;
const TXQ_STATS_OVERLIMIT: u16 = 6;
const RATE_INFO_BITRATE32: u16 = 5;
const BSS_BSSID: u16 = 1;
const BSS_FREQUENCY: u16 = 2;
const BSS_CAPABILITY: u16 = 5;
const BSS_INFORMATION_ELEMENTS: u16 = 6;
const BSS_STATUS: u16 = 9;
const BSS_SEEN_MS_AGO: u16 = 10;
const FEATURE_SK_TX_STATUS: u32 = 1;
const FEATURE_HT_IBSS: u32 = 1 << 1;
const PS_ENABLED: u32 = 1;
pub(crate) const IFTYPE_ADHOC: u32 = 1;
pub(crate) const IFTYPE_P2P_DEVICE: u32 = 10;

/// The size of `struct genlmsghdr`, the fixed header of every generic netlink message.
const GENL_HDRLEN: usize = 4;
/// The value of the `version` field in our requests.
const GENL_VERSION: u8 = 1;

// From IEEE 802.11.
const IEEE80211_STYPE_DEAUTH: u8 = 0xc0;
const WLAN_REASON_DEAUTH_LEAVING: u16 = 3;
const WLAN_EID_SSID: u8 = 0;
const WLAN_EID_SUPP_RATES: u8 = 1;
const WLAN_EID_EXT_SUPP_RATES: u8 = 50;
const RATE_IS_BASIC: u8 = 0x80;
const WLAN_CAPABILITY_IBSS: u16 = 1 << 1;
const WLAN_CAPABILITY_PRIVACY: u16 = 1 << 4;

/// What the regulatory rules allow on one channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Permission {
    Allowed,
    Disabled,
    /// The radio may not initiate transmissions (`NO_IR`), so it cannot start a cell.
    ListenOnly,
    Radar,
}

/// What a radio and its driver support.
#[derive(Clone, Debug, Default)]
pub(crate) struct Capabilities {
    pub ibss: bool,
    /// The kernel's mac80211 runs the cell, rather than the adapter's firmware. Only such drivers
    /// report transmit status, honour a requested BSSID and keep statistics for each station.
    pub soft_mac: bool,
    /// Each channel's frequency in MHz, and what the regulatory rules allow on the channel.
    pub channels: Vec<(u32, Permission)>,
    /// The driver can use HT (802.11n) in an ad hoc cell, in any band that supports HT.
    pub ht_ibss: bool,
    pub band_2_ghz: Band,
    pub band_5_ghz: Band,
    /// The driver's name, if sysfs gives it.
    pub driver: Option<String>,
}

/// What a radio supports in one band.
#[derive(Clone, Debug, Default)]
pub(crate) struct Band {
    /// The legacy (non-HT) rates, in kbit/s.
    pub rates: Vec<u32>,
    pub ht: bool,
}

impl Band {
    /// Merges in one message of a split dump, which describes a band over several messages.
    fn add(&mut self, part: &Attributes) {
        let rates = part.nested(BAND_ATTR_RATES).each();
        let rates = rates.iter().filter_map(|rate| rate.get_u32(BITRATE_ATTR_RATE));
        self.rates.extend(rates.map(|rate| rate.saturating_mul(100)));
        self.ht |= part.get(BAND_ATTR_HT_CAPA).is_some();
    }
}

/// The parameters of a 20 MHz ad hoc cell (IBSS) to join. Rates are in kbit/s, and must be among
/// the rates of the channel's band.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Join<'a> {
    pub ssid: &'a str,
    pub megahertz: u32,
    pub bssid: Option<Mac>,
    /// Use HT20 with each station that supports HT. Stations without HT can still share the cell.
    pub ht: bool,
    pub broadcast_rate: u32,
    pub basic_rates: &'a [u32],
}

/// An open ad hoc cell whose beacons the radio has heard.
#[derive(Clone, Debug)]
pub(crate) struct HeardCell {
    pub bssid: Mac,
    pub ssid: Vec<u8>,
    pub megahertz: u32,
    pub age_ms: u32,
    /// The radio is a member of this cell.
    pub joined: bool,
    /// In kbit/s.
    pub lowest_basic_rate: Option<u32>,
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

/// Answers nl80211 requests: the kernel, or a stand-in for a driver in tests.
trait Exchange {
    fn exchange(&mut self, request: Request) -> Result<Vec<Response>, Error>;
}

impl Exchange for Netlink {
    fn exchange(&mut self, request: Request) -> Result<Vec<Response>, Error> {
        self.request(request)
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

    /// Opens a socket that receives the events which `joins` reads.
    pub(crate) fn join_events(&self) -> Result<Netlink, Error> {
        Netlink::open(NlFamily::Generic, &[self.mlme_group])
    }

    /// The interfaces that have joined a cell since the last call, with the cell's BSSID.
    pub(crate) fn joins(events: &mut Netlink) -> Result<Vec<(u32, Mac)>, Error> {
        let events = events.events()?;
        let joins = events.iter().filter_map(|event| {
            let (_, body) =
                event.split::<GENL_HDRLEN>().filter(|(header, _)| header[0] == CMD_JOIN_IBSS)?;
            Some((body.get_u32(ATTR_IFINDEX)?, Mac(body.array(ATTR_MAC)?)))
        });
        Ok(joins.collect())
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

    /// Whether the interface is in an ad hoc cell with this SSID.
    pub(crate) fn is_joined(&mut self, index: u32, ssid: &str) -> Result<bool, Error> {
        let in_cell = |interface: WirelessInterface| {
            interface.kind == IFTYPE_ADHOC && interface.ssid == Some(ssid.into())
        };
        Ok(self.interface(index)?.is_some_and(in_cell))
    }

    /// The regulatory domain's two letters.
    pub(crate) fn country(&mut self) -> Result<String, Error> {
        let bodies = self.ask(CMD_GET_REG, NlmF::empty(), Attributes::default())?;
        Ok(bodies.first().and_then(|body| body.get_text(ATTR_REG_ALPHA2)).unwrap_or_default())
    }

    pub(crate) fn set_interface_type(&mut self, index: u32, kind: u32) -> Result<(), Error> {
        self.execute(CMD_SET_INTERFACE, on(index).u32(ATTR_IFTYPE, kind))
    }

    pub(crate) fn capabilities(&mut self, index: u32) -> Result<Capabilities, Error> {
        let mut found = Capabilities::default();
        for part in
            self.ask(CMD_GET_WIPHY, NlmF::DUMP, on(index).bytes(ATTR_SPLIT_WIPHY_DUMP, []))?
        {
            found.ibss |= part.nested(ATTR_SUPPORTED_IFTYPES).get(IFTYPE_ADHOC as u16).is_some();
            let features = part.get_u32(ATTR_FEATURE_FLAGS).unwrap_or(0);
            found.soft_mac |= features & FEATURE_SK_TX_STATUS != 0;
            found.ht_ibss |= features & FEATURE_HT_IBSS != 0;
            let bands = part.nested(ATTR_WIPHY_BANDS);
            found.band_2_ghz.add(&bands.nested(BAND_2GHZ));
            found.band_5_ghz.add(&bands.nested(BAND_5GHZ));
            for band in bands.each() {
                found
                    .channels
                    .extend(band.nested(BAND_ATTR_FREQS).each().iter().filter_map(channel));
            }
        }
        found.driver = self.interface(index)?.and_then(|interface| links::driver(&interface.name?));
        Ok(found)
    }

    /// Asks the driver to join a cell. Success means only that the driver will try, and `joins`
    /// later reports the result.
    pub(crate) fn join(&mut self, index: u32, cell: Join<'_>) -> Result<(), Error> {
        // The multicast rate is in units of 100 kbit/s, and the basic rates in units of 500.
        let basic: Vec<_> = cell.basic_rates.iter().map(|rate| (rate / 500) as u8).collect();
        let mut body = on(index)
            .bytes(ATTR_SSID, cell.ssid)
            .u32(ATTR_WIPHY_FREQ, cell.megahertz)
            .bytes(ATTR_FREQ_FIXED, [])
            .u32(ATTR_MCAST_RATE, cell.broadcast_rate / 100)
            .bytes(ATTR_BSS_BASIC_RATES, basic);
        if cell.ht {
            body = body.u32(ATTR_WIPHY_CHANNEL_TYPE, CHAN_HT20);
        }
        if let Some(bssid) = cell.bssid {
            body = body.bytes(ATTR_MAC, bssid.0);
        }
        self.execute(CMD_JOIN_IBSS, body)
    }

    /// Broadcasts a deauthentication frame from `own`, this radio's address. Each mac80211 station
    /// in the cell that receives the frame discards its state for this radio.
    pub(crate) fn announce_restart(
        &mut self,
        index: u32,
        own: Mac,
        bssid: Mac,
    ) -> Result<(), Error> {
        let (control_and_duration, sequence) = ([IEEE80211_STYPE_DEAUTH, 0, 0, 0], [0, 0]);
        let reason_leaving = WLAN_REASON_DEAUTH_LEAVING.to_le_bytes();
        let addresses = [Mac::BROADCAST.0, own.0, bssid.0].concat();
        let frame = [&control_and_duration[..], &addresses, &sequence, &reason_leaving].concat();
        self.execute(
            CMD_FRAME,
            on(index).bytes(ATTR_FRAME, frame).bytes(ATTR_DONT_WAIT_FOR_ACK, []),
        )
    }

    pub(crate) fn leave(&mut self, index: u32) -> Result<(), Error> {
        self.execute(CMD_LEAVE_IBSS, on(index)).or_else(|error| error.unless(&[Errno::ENOLINK]))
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

    /// Reads the kernel's cached scan results, without starting a scan.
    pub(crate) fn heard_cells(&mut self, index: u32) -> Result<Vec<HeardCell>, Error> {
        let list = self.ask(CMD_GET_SCAN, NlmF::DUMP, on(index))?;
        Ok(list.iter().filter_map(|entry| heard_cell(entry.get(ATTR_BSS)?)).collect())
    }

    /// The rate at which we send to each station, in kbit/s.
    pub(crate) fn station_rates(&mut self, index: u32) -> Result<Vec<(Mac, u32)>, Error> {
        let stations = self.ask(CMD_GET_STATION, NlmF::DUMP, on(index))?;
        let rates = stations.iter().filter_map(|station| {
            let rate = station.nested(ATTR_STA_INFO).nested(STA_INFO_TX_BITRATE);
            Some((
                Mac(station.array(ATTR_MAC)?),
                rate.get_u32(RATE_INFO_BITRATE32)?.saturating_mul(100),
            ))
        });
        Ok(rates.collect())
    }

    /// For each station, the number of packets that mac80211's transmit queues have dropped because
    /// the packets waited too long or the queue was full.
    pub(crate) fn station_drops(&mut self, index: u32) -> Result<Vec<(Mac, u64)>, Error> {
        let stations = self.ask(CMD_GET_STATION, NlmF::DUMP, on(index))?;
        let of_queue = |tid: &Attributes| {
            let queue = tid.nested(TID_STATS_TXQ_STATS);
            let count = |kind| u64::from(queue.get_u32(kind).unwrap_or(0));
            count(TXQ_STATS_DROPS) + count(TXQ_STATS_OVERLIMIT)
        };
        let drops = stations.iter().filter_map(|station| {
            let tids = station.nested(ATTR_STA_INFO).nested(STA_INFO_TID_STATS).each();
            Some((Mac(station.array(ATTR_MAC)?), tids.iter().map(of_queue).sum()))
        });
        Ok(drops.collect())
    }
}

fn channel(attributes: &Attributes) -> Option<(u32, Permission)> {
    let limits = [
        (FREQUENCY_ATTR_DISABLED, Permission::Disabled),
        (FREQUENCY_ATTR_RADAR, Permission::Radar),
        (FREQUENCY_ATTR_NO_IR, Permission::ListenOnly),
    ];
    let limit = limits.into_iter().find(|(flag, _)| attributes.get(*flag).is_some());
    Some((
        attributes.get_u32(FREQUENCY_ATTR_FREQ)?,
        limit.map_or(Permission::Allowed, |(_, limit)| limit),
    ))
}

/// Parses one entry of the kernel's scan results. The entry quotes a beacon, which is untrusted
/// input. `None` unless the entry is a well-formed, unencrypted ad hoc cell.
pub(crate) fn heard_cell(bytes: &[u8]) -> Option<HeardCell> {
    let bss = Attributes::parse(bytes);
    let capability = u16::from_ne_bytes(bss.array(BSS_CAPABILITY)?);
    let elements = bss.get(BSS_INFORMATION_ELEMENTS)?;
    // The SSID is always a beacon's first element.
    let [WLAN_EID_SSID, length, rest @ ..] = elements else { return None };
    (capability & (WLAN_CAPABILITY_IBSS | WLAN_CAPABILITY_PRIVACY) == WLAN_CAPABILITY_IBSS)
        .then_some(HeardCell {
            bssid: Mac(bss.array(BSS_BSSID)?),
            ssid: rest.get(..usize::from(*length))?.to_vec(),
            megahertz: bss.get_u32(BSS_FREQUENCY)?,
            joined: bss.get(BSS_STATUS).is_some(),
            age_ms: bss.get_u32(BSS_SEEN_MS_AGO)?,
            lowest_basic_rate: lowest_basic_rate(elements),
        })
}

/// The lowest basic rate in a beacon's information elements, in kbit/s.
fn lowest_basic_rate(mut elements: &[u8]) -> Option<u32> {
    let mut rates: Vec<u8> = Vec::new();
    while let [kind, length, rest @ ..] = elements
        && let Some((body, later)) = rest.split_at_checked(usize::from(*length))
    {
        if [WLAN_EID_SUPP_RATES, WLAN_EID_EXT_SUPP_RATES].contains(kind) {
            rates.extend(body);
        }
        elements = later;
    }
    let basic = rates.into_iter().filter(|rate| rate & RATE_IS_BASIC != 0);
    basic.map(|rate| u32::from(rate & !RATE_IS_BASIC) * 500).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn basic_rates_are_read_from_both_elements_and_not_from_a_cut_one() {
        let elements = b"\0\x01\x82\x01\x02\x02\xb0\x32\x01\x98";
        let lowest = [3, 6, 7, 9, 10].map(|length| lowest_basic_rate(&elements[..length]));
        assert_eq!(lowest, [None, None, Some(24_000), Some(24_000), Some(12_000)]);
    }
}
