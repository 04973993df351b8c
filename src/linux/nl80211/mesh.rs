//! Runs an 802.11s mesh point as a bare link, on which a frame reaches only the radios in range of
//! its sender. The kernel peers with those radios, and does no routing.

use neli::consts::nl::NlmF;
use srp_proto::Mac;

use super::constants::*;
use super::{Join, Nl80211, on};
use crate::linux::netlink::{Attributes, Error};

/// The most that the kernel allows. Its default is 32.
const MAX_PEERS: u16 = 255;
/// A peer that has not been heard for this many seconds loses its place. The default is half an
/// hour, in which passing radios could fill the table.
const PEER_TIMEOUT: u32 = 60;

/// The settings that keep the kernel from routing, each with its value. It forwards no frame, sends
/// straight to a peer without looking for a path, and lets no other mesh point forward its frames.
const BARE_LINK: [(u16, u8); 3] =
    [(MESHCONF_FORWARDING, 0), (MESHCONF_NOLEARN, 1), (MESHCONF_TTL, 1)];

impl Nl80211 {
    /// Joins a mesh, after leaving any that the radio is in. The join is complete on return.
    pub(crate) fn join_mesh(&mut self, index: u32, mesh: Join<'_>) -> Result<(), Error> {
        let config = (BARE_LINK.iter())
            .fold(Attributes::default(), |config, (kind, value)| config.bytes(*kind, [*value]))
            .bytes(MESHCONF_MAX_PEER_LINKS, MAX_PEERS.to_ne_bytes())
            .u32(MESHCONF_PLINK_TIMEOUT, PEER_TIMEOUT);
        // `BARE_LINK` alone leaves the kernel's routing protocol, HWMP, to broadcast path requests
        // for any destination that is not a peer, and to obey those that it hears. Naming a
        // vendor's protocol turns HWMP off. Only mesh points that name the same protocol will peer.
        let setup = Attributes::default().bytes(MESH_SETUP_ENABLE_VENDOR_PATH_SEL, [1]);
        let body = (mesh.request(index).bytes(ATTR_MESH_ID, mesh.name))
            .nest(ATTR_MESH_CONFIG, config)
            .nest(ATTR_MESH_SETUP, setup);
        self.join_afresh(index, CMD_JOIN_MESH, CMD_LEAVE_MESH, body)
    }

    /// Whether the mesh point still has the settings of a bare link. One that has left its mesh has
    /// the kernel's defaults again.
    pub(crate) fn is_bare_mesh_point(&mut self, index: u32) -> Result<bool, Error> {
        let answer = self.ask(CMD_GET_MESH_CONFIG, NlmF::empty(), on(index))?;
        let config = answer.first().map(|body| body.nested(ATTR_MESH_CONFIG)).unwrap_or_default();
        Ok(BARE_LINK.iter().all(|(kind, value)| config.array(*kind) == Some([*value])))
    }

    /// Gives each of `peers` a fixed one-hop path, unless it has one. Without a path, the kernel
    /// believes any station that claims to be a proxy for the peer, even with learning off, and
    /// sends the peer's frames to that station. The kernel deletes a path along with its peer link.
    pub(crate) fn pin_peers(
        &mut self,
        index: u32,
        peers: impl Iterator<Item = Mac>,
    ) -> Result<(), Error> {
        let is_fixed = |path: &&Attributes| {
            let flags = path.nested(ATTR_MPATH_INFO).array(MPATH_INFO_FLAGS);
            flags.is_some_and(|[flags]| flags & MPATH_FLAG_FIXED != 0)
        };
        let paths = self.ask(CMD_GET_MPATH, NlmF::DUMP, on(index))?;
        let pinned: Vec<_> =
            paths.iter().filter(is_fixed).filter_map(|path| path.array(ATTR_MAC)).collect();
        let pin = |Mac(peer)| on(index).bytes(ATTR_MAC, peer).bytes(ATTR_MPATH_NEXT_HOP, peer);
        let mut unpinned = peers.filter(|peer| !pinned.contains(&peer.0));
        unpinned.try_for_each(|peer| self.execute(CMD_NEW_MPATH, pin(peer)))
    }
}
