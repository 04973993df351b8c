//! A test double for nl80211 that behaves as the drivers that hwsim cannot imitate are reported to.
//! A Raspberry Pi's brcmfmac reports no transmit status, has no HT in an ad hoc cell, has a P2P
//! device from wpa_supplicant, and may not transmit on 5 GHz until a country is set. The stand-in
//! can also be as slow as a test likes.

use std::sync::mpsc::SyncSender;

use super::capabilities::MAC80211_FEATURES;
use super::*;

pub(crate) const INDEX: u32 = 3;
const IFTYPE_STATION: u32 = 2;
const BSS_STATUS_IBSS_JOINED: u32 = 2;

/// A call that a real driver would have to work on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Call {
    ReadInterface,
    SetUp(bool),
    SetMode,
    SetPowerSave,
    Join,
    Leave,
    SendFrame,
    ReadStations,
}

pub(crate) struct Radio {
    pub ibss: bool,
    pub mesh_point: bool,
    pub features: u32,
    /// The system's country.
    pub country: &'static str,
    /// The country of the radio's own regulatory domain, if it has one.
    pub own_country: Option<&'static str>,
    pub self_managed: bool,
    pub p2p_device: bool,
    /// The cells with the SSID `farm` that the radio hears, each as the first byte of its BSSID and
    /// its frequency. The radio has joined the first cell.
    pub cells: Vec<(u8, u32)>,
    /// How long ago the cells were heard.
    pub age_ms: u32,
    /// Each call is sent here before it returns. With a channel that has no buffer, a call lasts
    /// until the test receives it.
    pub calls: Option<SyncSender<Call>>,
}

fn nest() -> Attributes {
    Attributes::default()
}

impl Radio {
    pub(crate) fn raspberry_pi() -> Self {
        Self {
            ibss: true,
            mesh_point: false,
            features: 0,
            country: "00",
            own_country: Some("99"),
            self_managed: false,
            p2p_device: true,
            cells: Vec::new(),
            age_ms: 100,
            calls: None,
        }
    }

    /// Marvell's driver leaves the cell to its firmware, yet reports transmit status.
    pub(crate) fn mwifiex() -> Self {
        Self { features: FEATURE_SK_TX_STATUS, p2p_device: false, ..Self::raspberry_pi() }
    }

    pub(crate) fn mac80211() -> Self {
        Self { features: MAC80211_FEATURES, own_country: None, ..Self::mwifiex() }
    }

    /// An Intel radio that has not yet learned its country.
    pub(crate) fn intel() -> Self {
        Self { own_country: Some("00"), self_managed: true, ..Self::mac80211() }
    }

    fn work(&self, call: Call) {
        let _ = self.calls.as_ref().map(|calls| calls.send(call));
    }

    pub(crate) fn open(self) -> Nl80211 {
        Nl80211 { socket: Box::new(self), family: 30, mlme_group: 5 }
    }

    fn device(id: u64, kind: u32) -> Attributes {
        nest().u32(ATTR_WIPHY, 0).bytes(ATTR_WDEV, id.to_ne_bytes()).u32(ATTR_IFTYPE, kind)
    }

    fn interface(&self) -> Attributes {
        let named = |device: Attributes| device.u32(ATTR_IFINDEX, INDEX).text(ATTR_IFNAME, "wlan0");
        if self.cells.is_empty() {
            return named(Self::device(1, IFTYPE_STATION));
        }
        named(Self::device(1, IFTYPE_ADHOC)).bytes(ATTR_SSID, "farm")
    }

    /// The radio's description, in several messages as in a split dump.
    fn wiphy(&self) -> Vec<Attributes> {
        let kinds = [IFTYPE_STATION].into_iter().chain(self.ibss.then_some(IFTYPE_ADHOC));
        let kinds = kinds.chain(self.mesh_point.then_some(IFTYPE_MESH_POINT));
        let country = self.own_country.filter(|_| self.self_managed).unwrap_or(self.country);
        let kinds = kinds.fold(nest(), |list, kind| list.bytes(kind as u16, []));
        let channel = |megahertz: u32| {
            let mut channel = nest().u32(FREQUENCY_ATTR_FREQ, megahertz);
            if megahertz > 5000 && country == "00" {
                channel = channel.bytes(FREQUENCY_ATTR_NO_IR, []);
            }
            let band = nest().nest(BAND_ATTR_FREQS, nest().nest(0, channel));
            nest().nest(ATTR_WIPHY_BANDS, nest().nest(u16::from(megahertz > 5000), band))
        };
        let mut features = (nest().u32(ATTR_WIPHY, 0).nest(ATTR_SUPPORTED_IFTYPES, kinds))
            .u32(ATTR_FEATURE_FLAGS, self.features);
        if self.self_managed {
            features = features.bytes(ATTR_WIPHY_SELF_MANAGED_REG, []);
        }
        let band = |(index, rates): (u16, &[u32])| {
            let rate =
                |list: Attributes, rate: &u32| list.nest(0, nest().u32(BITRATE_ATTR_RATE, *rate));
            let band = nest().nest(BAND_ATTR_RATES, rates.iter().fold(nest(), rate));
            nest().nest(ATTR_WIPHY_BANDS, nest().nest(index, band.bytes(BAND_ATTR_HT_CAPA, [0; 2])))
        };
        let rates = [10, 20, 55, 110, 60, 90, 120, 180, 240, 360, 480, 540];
        let bands = [(BAND_2GHZ, &rates[..]), (BAND_5GHZ, &rates[4..])].map(band);
        [features].into_iter().chain(bands).chain([2412, 2437, 5180].map(channel)).collect()
    }

    fn scan(&self) -> Vec<Attributes> {
        let cell = |(index, (first, megahertz)): (usize, &(u8, u32))| {
            let bss =
                (nest().bytes(BSS_BSSID, [*first, 0, 0, 0, 0, 1]).u32(BSS_FREQUENCY, *megahertz))
                    .bytes(BSS_CAPABILITY, WLAN_CAPABILITY_IBSS.to_ne_bytes())
                    .bytes(BSS_INFORMATION_ELEMENTS, b"\0\x04farm")
                    .u32(BSS_SEEN_MS_AGO, self.age_ms);
            nest().nest(
                ATTR_BSS,
                if index == 0 { bss.u32(BSS_STATUS, BSS_STATUS_IBSS_JOINED) } else { bss },
            )
        };
        self.cells.iter().enumerate().map(cell).collect()
    }
}

impl Exchange for Radio {
    fn exchange(&mut self, request: Request) -> Result<Vec<Response>, Error> {
        let is_dump = request.flags.contains(NlmF::DUMP);
        let asked = Attributes::parse(&request.attributes.encode()?);
        let command = request.header[0];
        match command {
            CMD_GET_INTERFACE => self.work(Call::ReadInterface),
            CMD_SET_INTERFACE => self.work(Call::SetMode),
            CMD_SET_POWER_SAVE => self.work(Call::SetPowerSave),
            CMD_JOIN_IBSS if self.cells.is_empty() => self.work(Call::Join),
            CMD_LEAVE_IBSS => self.work(Call::Leave),
            CMD_FRAME => self.work(Call::SendFrame),
            CMD_GET_STATION => self.work(Call::ReadStations),
            _ => {}
        }
        let bodies = match command {
            CMD_GET_WIPHY => self.wiphy(),
            CMD_GET_INTERFACE if is_dump && self.p2p_device => {
                vec![self.interface(), Self::device(2, IFTYPE_P2P_DEVICE)]
            }
            CMD_GET_INTERFACE => vec![self.interface()],
            CMD_GET_REG => vec![match self.own_country.zip(asked.get_u32(ATTR_WIPHY)) {
                Some((own, wiphy)) => nest().text(ATTR_REG_ALPHA2, own).u32(ATTR_WIPHY, wiphy),
                None => nest().text(ATTR_REG_ALPHA2, self.country),
            }],
            CMD_GET_SCAN => self.scan(),
            CMD_JOIN_IBSS if !self.cells.is_empty() => return Err(Errno::EALREADY.into()),
            CMD_JOIN_IBSS if asked.get(ATTR_WIPHY_CHANNEL_TYPE).is_some() => {
                return Err(Errno::EINVAL.into());
            }
            CMD_JOIN_IBSS => {
                self.cells.push((0x02, asked.get_u32(ATTR_WIPHY_FREQ).unwrap_or(0)));
                Vec::new()
            }
            CMD_LEAVE_IBSS => {
                self.cells.clear();
                Vec::new()
            }
            CMD_SET_INTERFACE | CMD_SET_POWER_SAVE | CMD_FRAME | CMD_GET_STATION => Vec::new(),
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        let response = |body: Attributes| {
            let payload = [request.header.clone(), body.encode()?].concat();
            Ok(Response { kind: request.kind, port: 0, payload })
        };
        bodies.into_iter().map(response).collect()
    }

    fn set_up(&mut self, _: u32, up: bool) -> Result<(), Error> {
        self.work(Call::SetUp(up));
        Ok(())
    }
}
