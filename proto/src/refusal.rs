//! Every reason for which a node drops something. The names are the keys of `dropped` in `status`.

use serde::Serialize;

use crate::codec::Malformed;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Refusal {
    // Any layer.
    /// The bytes are not a frame or message of this version.
    Malformed,
    /// A later release's frame kind, message type or certificate format.
    UnknownType,
    /// It names a member whose certificate we lack, or that is revoked.
    UnknownMember,
    /// The sender has spent its allowance of work.
    RateLimited,

    // The link layer.
    OtherVersion,
    OtherNetwork,
    /// The frame names this node as its sender.
    OwnIdentity,
    /// The certificate is not the authority's, not the sender's, or superseded.
    BadCertificate,
    /// A handshake step that answers no live challenge of ours.
    StaleHandshake,
    /// A handshake step not made with the certified key, or made for other MAC addresses.
    BadHandshakeProof,
    /// No handshake with the sender has finished.
    NoSession,
    /// The frame comes from another MAC address than the handshake bound.
    WrongMac,
    /// A broadcast with no tag for this node.
    NotTagged,
    /// Not made with the session's key.
    BadLinkTag,
    ReplayedFrame,
    NeighborTableFull,
    SendQueueFull,
    RosterFull,

    // SRP. The numbers are the steps of the paper's appendices.
    /// 2.2.1, 2.3.1.
    DuplicateQuery,
    /// 2.2.2, 2.3.2.
    WrongPrecursor,
    /// 2.2.3, 2.3.3, 4.3, and the same check on a commit.
    Loop,
    /// B 2.2.4.a, B 2.3.4.a.
    MetricCount,
    /// 2.3.4.
    BadQueryAuthenticator,
    HopLimit,
    QueryTableFull,
    /// More queries came than a node may relay, and this one came the busiest way.
    QueryBacklogFull,
    /// A first query that came over a weak radio link, which two strong ones bypass.
    FringeLink,
    /// A guided query that is for other relays.
    NotInGuide,
    /// The route does not pass through this node.
    NotOnRoute,
    /// 4.1, and the same check on a confirm or route error.
    WrongSuccessor,
    /// 4.2.
    NotInForwardList,
    /// 4, 5: a reply to a query that this node did not send, or that has ended.
    UnknownQuery,
    /// 4: the route up to here is not the list that this node relayed.
    WrongPrefix,
    /// B 2.1.1, B 2.2.5, B 4.2.1: a link's two ends differ by more than ε.
    MetricDisagreement,
    /// B 2.2.5: the successor's metric is not the one it was overheard to give.
    MetricChanged,
    /// B 4.2.2.
    WrongMetricPrefix,
    /// 4.5.
    BadReplyAuthenticator,

    // Paths.
    /// A commit from another neighbour than the route's previous node.
    WrongPredecessor,
    BadCommitTag,
    /// A commit whose ticket is expired, forged, or from before this node restarted.
    StaleTicket,
    /// A commit no newer than the one held for its pair.
    ReplayedCommit,
    /// A confirm or route error for no commit that this node holds.
    UnknownCommit,
    /// A confirm without the word of every node on the route.
    BadVoucher,
    /// The successor claims the MAC address of another node on the route.
    SharedMac,
    BadErrorTag,
    RouteTableFull,
    /// A tally for no route that this node holds, or a receipt for no tally.
    UnknownTally,
    BadReceiptTag,

    // Local packets.
    /// No room to hold a packet while its route is found.
    HoldQueueFull,
    /// A held packet whose destination could not be reached.
    NoRoute,
    /// The interface could not take a frame.
    InterfaceBusy,
    /// The kernel dropped a frame that the daemon was too slow to read.
    ReceiveOverrun,
}

impl Refusal {
    pub fn name(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().to_owned()
    }
}

impl From<Malformed> for Refusal {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// One check: passes, or refuses for the given reason.
pub(crate) fn require(condition: bool, otherwise: Refusal) -> Result<(), Refusal> {
    if condition { Ok(()) } else { Err(otherwise) }
}
