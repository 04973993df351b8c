//! The packet marks and connection marks that srpd uses, and the expressions that test and set
//! them. srpd overwrites another program's mark only on ESP, and on a packet that is about to become
//! ESP.

use super::constants::*;
use super::syntax::*;
use crate::linux::netlink::Attributes;

/// The high byte is srp's protocol number. The bits that Kubernetes and Tailscale test are clear.
const BASE: u32 = 0x5300_0000;
const PROBE_BIT: u32 = 0x100;
const RESOLVER_BIT: u32 = 0x200;

/// The sockets on which the DNS forwarder asks other servers.
pub(crate) const RESOLVER: u32 = BASE | PROBE_BIT | RESOLVER_BIT;
/// The connections that a gateway has masqueraded.
pub(super) const MASQUERADED: u32 = BASE | 0x400;

/// The ESP packets that this host sends.
pub(crate) const SEALED: u32 = BASE | 0x800;
/// The held packets that the daemon hands back to the kernel to be encrypted.
pub(crate) const RELEASED: u32 = SEALED | 1;
/// Forwarded packets that are to be encrypted by way of the daemon: see `outbound`.
pub(crate) const DIVERTED: u32 = SEALED | 3;

/// The marks whose bits under `mask` equal `value`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Marks {
    pub value: u32,
    pub mask: u32,
}

impl Marks {
    pub(super) const NONE: Self = Self::only(0);
    /// The mark of any slot's connections.
    pub(super) const SLOTS: Self = Self { value: BASE, mask: !0xff };
    /// The marks of the daemon's own sockets: probes and `RESOLVER`.
    pub(super) const DAEMON: Self = Self { value: BASE | PROBE_BIT, mask: !(RESOLVER_BIT | 0xff) };

    /// `SEALED` and `RELEASED`.
    pub(super) const CIPHER: Self = Self { value: SEALED, mask: !1 };

    pub(crate) const fn only(value: u32) -> Self {
        Self { value, mask: u32::MAX }
    }

    pub(super) fn contains(self, mark: u32) -> bool {
        mark & self.mask == self.value
    }
}

/// The number that stands for one gateway in marks and routing tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot(pub u8);

impl Slot {
    /// The mark of the connections that use this gateway.
    pub(super) fn mark(self) -> u32 {
        BASE | u32::from(self.0)
    }

    /// The mark of the daemon's probes through this gateway.
    pub(crate) fn probe_mark(self) -> u32 {
        self.mark() | PROBE_BIT
    }

    /// Both marks, for the policy rule that leads to this gateway.
    pub(crate) fn marks(self) -> Marks {
        Marks { value: self.mark(), mask: !PROBE_BIT }
    }
}

/// What carries a mark.
#[derive(Clone, Copy)]
pub(super) enum Bearer {
    Packet,
    Connection,
    /// The packet's queueing priority. It survives the tunnel as a mark does, but the firewall rules
    /// of VPNs do not overwrite it.
    Priority,
}

impl Bearer {
    pub(super) fn load(self, register: u32) -> Attributes {
        self.access([NFTA_META_DREG, NFTA_CT_DREG], register)
    }

    /// Sets the mark to the value in the register.
    pub(super) fn store(self) -> Attributes {
        self.access([NFTA_META_SREG, NFTA_CT_SREG], REGISTER)
    }

    fn access(self, [of_meta, of_ct]: [u16; 2], register: u32) -> Attributes {
        let meta = |key: i32| {
            expression("meta", nest().be32(of_meta, register).be32(NFTA_META_KEY, key as u32))
        };
        match self {
            Self::Packet => meta(libc::NFT_META_MARK),
            Self::Priority => meta(libc::NFT_META_PRIORITY),
            Self::Connection => {
                let data = nest().be32(of_ct, register);
                expression("ct", data.be32(NFTA_CT_KEY, libc::NFT_CT_MARK as u32))
            }
        }
    }

    pub(super) fn has(self, marks: Marks) -> Vec<Attributes> {
        let equal = compare(libc::NFT_CMP_EQ, marks.value.to_ne_bytes());
        vec![self.load(REGISTER), mask(&marks.mask.to_ne_bytes()), equal]
    }

    pub(super) fn set(self, mark: u32) -> Vec<Attributes> {
        vec![constant(REGISTER, mark.to_ne_bytes()), self.store()]
    }
}
