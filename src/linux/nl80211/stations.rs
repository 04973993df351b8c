//! mac80211's statistics for each station in range.

use neli::consts::nl::NlmF;
use srp_proto::Mac;

use super::constants::*;
use super::{Nl80211, on};
use crate::linux::netlink::{Attributes, Error};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Station {
    pub mac: Mac,
    /// The rate at which we send to the station, in kbit/s.
    pub rate: Option<u32>,
    /// The packets that the station's transmit queues have dropped, because the packets waited too
    /// long or a queue was full.
    pub drops: u64,
    /// The station is a mesh point with which ours has an established peer link.
    pub is_peer: bool,
}

impl Nl80211 {
    pub(crate) fn stations(&mut self, index: u32) -> Result<Vec<Station>, Error> {
        Ok(self.ask(CMD_GET_STATION, NlmF::DUMP, on(index))?.iter().filter_map(station).collect())
    }
}

fn station(body: &Attributes) -> Option<Station> {
    let info = body.nested(ATTR_STA_INFO);
    let rate = info.nested(STA_INFO_TX_BITRATE).get_u32(RATE_INFO_BITRATE32);
    let drops = |tid: &Attributes| {
        let queue = tid.nested(TID_STATS_TXQ_STATS);
        let count = |kind| u64::from(queue.get_u32(kind).unwrap_or(0));
        count(TXQ_STATS_DROPS) + count(TXQ_STATS_OVERLIMIT)
    };
    Some(Station {
        mac: Mac(body.array(ATTR_MAC)?),
        rate: rate.map(|rate| rate.saturating_mul(100)),
        drops: info.nested(STA_INFO_TID_STATS).each().iter().map(drops).sum(),
        is_peer: info.array(STA_INFO_PLINK_STATE) == Some([PLINK_ESTAB]),
    })
}
