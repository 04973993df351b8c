//! Joins an ad hoc cell (IBSS), and lists the cells that a radio has heard.

use neli::consts::nl::NlmF;
use neli::consts::socket::NlFamily;
use srp_proto::Mac;

use super::constants::*;
use super::{Join, Nl80211, WirelessInterface, on};
use crate::linux::netlink::{Attributes, Error, Netlink};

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

impl Nl80211 {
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

    /// Asks the driver to join a cell, after leaving any that it is in. Success means only that the
    /// driver will try, and `joins` later reports the result.
    pub(crate) fn join_ibss(
        &mut self,
        index: u32,
        cell: Join<'_>,
        bssid: Option<Mac>,
    ) -> Result<(), Error> {
        let mut body = cell.request(index).bytes(ATTR_SSID, cell.name).bytes(ATTR_FREQ_FIXED, []);
        if let Some(bssid) = bssid {
            body = body.bytes(ATTR_MAC, bssid.0);
        }
        self.join_afresh(index, CMD_JOIN_IBSS, CMD_LEAVE_IBSS, body)
    }

    /// Whether the interface was last told to join an ad hoc cell with this SSID. The kernel does
    /// not learn that a radio run by its firmware has since dropped out.
    pub(crate) fn is_in_ibss(&mut self, index: u32, ssid: &str) -> Result<bool, Error> {
        let in_cell = |interface: WirelessInterface| {
            interface.kind == IFTYPE_ADHOC && interface.ssid == Some(ssid.into())
        };
        Ok(self.interface(index)?.is_some_and(in_cell))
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

    /// Reads the kernel's cached scan results, without starting a scan.
    pub(crate) fn heard_cells(&mut self, index: u32) -> Result<Vec<HeardCell>, Error> {
        let list = self.ask(CMD_GET_SCAN, NlmF::DUMP, on(index))?;
        Ok(list.iter().filter_map(|entry| heard_cell(entry.get(ATTR_BSS)?)).collect())
    }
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
