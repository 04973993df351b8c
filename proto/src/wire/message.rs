//! What one neighbour says to another inside a broadcast or unicast frame.

use super::{Extensions, MAX_HOPS, MAX_OPTIONS, Nonce};
use crate::codec::{Codec, Malformed, Reader, fields};
use crate::identity::{MemberId, RosterDigest, SignedCertificate, Tag};
use crate::metric::LinkMetric;
use crate::refusal::Refusal;

/// The paper's Q.
pub type QueryId = [u8; 16];
/// The digest of a commit's fixed fields.
pub type CommitId = [u8; 32];

/// The paper's S and T.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pair {
    pub source: MemberId,
    pub destination: MemberId,
}
fields!(Pair { source, destination });

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hello {
    pub digest: RosterDigest,
    pub extensions: Extensions,
}
fields!(Hello { digest, extensions });

/// The sender's half of the link's metric, and what the sender supports. Each session begins with
/// one in each direction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    pub reading: u32,
    /// A released node asks for a burst of hellos with this. It is neither set nor obeyed here.
    pub remeasure: bool,
    pub extensions: Extensions,
}
fields!(Report { reading, remeasure, extensions });

/// "Between these addresses I hold these serials. Send me what I lack."
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inventory {
    pub first: MemberId,
    pub last: MemberId,
    pub serials: Vec<(MemberId, u32)>,
}
fields!(Inventory { first, last, serials });

/// RREQ.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub pair: Pair,
    pub id: QueryId,
    /// Flags in the first byte, and room for later releases. Relays copy it, and A covers it.
    pub options: Vec<u8>,
    /// A.
    pub authenticator: Tag,
    pub node_list: Vec<MemberId>,
    pub metric_list: Vec<LinkMetric>,
}
fields!(Query {
    pair, id, options <= MAX_OPTIONS, authenticator,
    node_list <= MAX_HOPS - 1, metric_list <= MAX_HOPS - 1
});

impl Query {
    /// The flag that asks for a way round every single relay, at the price of a larger flood.
    pub const THOROUGH: u8 = 1;

    /// The flag that asks only the relays listed after it to pass the query on, in that order.
    pub const GUIDED: u8 = 2;

    pub fn is_thorough(&self) -> bool {
        self.options.first().is_some_and(|flags| flags & Self::THOROUGH != 0)
    }

    /// Whether the two agree in every field that no relay may change.
    pub(crate) fn is_copy_of(&self, other: &Self) -> bool {
        (self.pair, self.id, self.authenticator) == (other.pair, other.id, other.authenticator)
            && self.options == other.options
    }

    /// Whether `node` is the source of this copy or one of its relays.
    pub(crate) fn came_by(&self, node: MemberId) -> bool {
        self.pair.source == node || self.node_list.contains(&node)
    }

    /// The node that should take a guided query from here.
    pub fn next_in_guide(&self) -> Option<MemberId> {
        let (_, guide) = self.options.split_first().filter(|it| it.0 & Self::GUIDED != 0)?;
        let relays: Vec<MemberId> = Reader::new(guide).get().unwrap_or_default();
        Some(relays.get(self.node_list.len()).copied().unwrap_or(self.pair.destination))
    }
}

/// RREP. As in the paper, its lists run from T back towards S.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub pair: Pair,
    pub id: QueryId,
    /// A′.
    pub authenticator: Tag,
    pub route: Vec<MemberId>,
    pub metric_list: Vec<LinkMetric>,
    /// One from each node that has sent this reply, for the commit that may follow.
    pub tickets: Vec<Ticket>,
}
fields!(Reply {
    pair, id, authenticator, route <= MAX_HOPS - 1, metric_list <= MAX_HOPS, tickets <= MAX_HOPS
});

/// A node's note to itself of its own uptime. Only its issuer can make or read it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ticket {
    pub issued: u32,
    pub proof: u64,
}
fields!(Ticket { issued, proof });

/// The source's order to forward its packets along `path`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    /// Drawn anew each time the source starts.
    pub epoch: u64,
    pub sequence: u64,
    pub nonce: Nonce,
    /// The path is newly discovered, and the destination should answer along it.
    pub discovered: bool,
    /// S first, T last.
    pub path: Vec<MemberId>,
    /// One for each node of `path`.
    pub tickets: Vec<Ticket>,
    /// One for each node of `path` after S.
    pub tags: Vec<Tag>,
}
fields!(Commit {
    epoch, sequence, nonce, discovered,
    path <= MAX_HOPS + 1, tickets <= MAX_HOPS + 1, tags <= MAX_HOPS
});

/// One node's word to the source that it is on the committed path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Voucher {
    /// Of the link to its predecessor.
    pub metric: LinkMetric,
    /// For the source's next commit.
    pub ticket: Ticket,
    pub tag: Tag,
}
fields!(Voucher { metric, ticket, tag });

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Confirm {
    pub pair: Pair,
    pub commit: CommitId,
    /// T's first.
    pub vouchers: Vec<Voucher>,
}
fields!(Confirm { pair, commit, vouchers <= MAX_HOPS });

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The reporter cannot forward to its successor.
    LinkBroken = 1,
    /// The reporter did not accept the commit or its confirm.
    Refused = 2,
    /// The reporter's successor has stopped answering, perhaps only for a moment.
    Stalled = 3,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouteError {
    pub pair: Pair,
    pub commit: CommitId,
    pub reporter: MemberId,
    pub fault: Fault,
    pub tag: Tag,
}
fields!(RouteError { pair, commit, reporter, fault, tag });

/// The source asks the destination how much of its traffic has arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tally {
    pub pair: Pair,
    /// Random, so that no relay can ask in advance.
    pub number: u64,
    /// The route is busy: each node should probe its link to the next.
    pub watch: bool,
}
fields!(Tally { pair, number, watch });

/// Whether there is a default route, for IPv4 and for IPv6.
pub type Uplinks = [bool; 2];

/// The answer to a tally.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    pub pair: Pair,
    pub number: u64,
    /// Received from the source, since a moment of the destination's choosing.
    pub bytes: u64,
    /// What the destination offers as a gateway.
    pub uplinks: Uplinks,
    pub tag: Tag,
}
fields!(Receipt { pair, number, bytes, uplinks, tag });

impl Codec for Uplinks {
    fn put(&self, out: &mut Vec<u8>) {
        (self[0], self[1]).put(out);
    }

    fn get(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok([input.get()?, input.get()?])
    }
}

impl Codec for Fault {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(*self as u8);
    }

    fn get(input: &mut Reader<'_>) -> Result<Self, Malformed> {
        let number: u8 = input.get()?;
        let faults = [Self::LinkBroken, Self::Refused, Self::Stalled];
        faults.into_iter().find(|fault| *fault as u8 == number).ok_or(Malformed)
    }
}

macro_rules! messages {
    ($($(#[$doc:meta])* $code:literal $name:ident($body:ty),)*) => {
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum Message {
            $($(#[$doc])* $name($body),)*
        }

        impl Message {
            pub fn encode(&self) -> Vec<u8> {
                let mut out = Vec::with_capacity(128);
                match self {
                    $(Self::$name(body) => {
                        out.push($code);
                        body.put(&mut out);
                    })*
                }
                out
            }

            /// Bytes after the last field are a later release's fields, and are ignored.
            pub fn decode(bytes: &[u8]) -> Result<Self, Refusal> {
                let mut input = Reader::new(bytes);
                match input.get::<u8>()? {
                    $($code => Ok(Self::$name(input.get()?)),)*
                    _ => Err(Refusal::UnknownType),
                }
            }
        }
    };
}

messages! {
    1 Hello(Hello),
    2 Report(Report),
    3 Inventory(Inventory),
    4 Certificates(Vec<SignedCertificate>),
    5 Query(Query),
    6 Reply(Reply),
    /// "I did not overhear you relay this query. Send me your copy."
    7 Recall((Pair, QueryId)),
    8 Commit(Commit),
    9 Confirm(Confirm),
    10 RouteError(RouteError),
    /// Only its acknowledgement matters.
    11 Probe([u8; 0]),
    12 Tally(Tally),
    13 Receipt(Receipt),
}
