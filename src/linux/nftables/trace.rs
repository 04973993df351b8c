//! Works out what the host's firewall would do with the first packet of a flow between two members,
//! by running the packet through the rules as the kernel would.
//!
//! Only the packet's interfaces, addresses and connection state are known, and in an encrypted
//! network its protocol. A rule that tests anything else, such as a port, does not apply to all such
//! traffic, and is taken not to match.

use std::net::IpAddr;

use super::constants::*;
use super::firewall::{Expression, Firewall, HostTable};
use super::syntax::{IPV4_PROTOCOL_OFFSET, IPV4_SOURCE_OFFSET, IPV6_SOURCE_OFFSET};
use crate::linux::netlink::Attributes;
use crate::linux::routes::octets;

/// The kernel's limit on nested jumps.
const MAX_DEPTH: usize = 16;
/// The size of the kernel's registers, including the 16 bytes for the verdict.
const REGISTER_BYTES: usize = 80;

/// A packet between two members that comes in by `interface`.
#[derive(Clone, Copy)]
pub(crate) struct Arriving<'a> {
    /// It leaves by that interface again. Otherwise it is for this host.
    pub is_relayed: bool,
    pub is_esp: bool,
    pub interface: &'a str,
    pub index: u32,
    pub source: IpAddr,
    pub destination: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cause {
    /// A rule or a policy, in a chain that the forward hook calls.
    Forward,
    /// A rule or a policy, in a chain that the prerouting hook calls.
    Prerouting,
    /// A rule or a policy, in a chain that the input hook calls.
    Input,
    /// A rule that wants the route back to the source to leave by the packet's own interface. A
    /// relay has no such route, and a destination has none until it has answered.
    ReversePath,
}

/// A chain that would drop or reject the packet.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Obstacle {
    /// `inet`, `ip` or `ip6`.
    pub family: &'static str,
    pub table: String,
    /// The chain that the hook calls. The rule may be in a chain that this one calls.
    pub chain: String,
    /// Only the program that created the table can change it.
    pub owned: bool,
    pub cause: Cause,
}

impl Firewall {
    pub(crate) fn obstacles(&self, packet: Arriving<'_>) -> Vec<Obstacle> {
        let mut obstacles = Vec::new();
        for table in &self.0 {
            let family = match table.family {
                libc::NFPROTO_INET => "inet",
                libc::NFPROTO_IPV4 if packet.source.is_ipv4() => "ip",
                libc::NFPROTO_IPV6 if packet.source.is_ipv6() => "ip6",
                _ => continue,
            };
            for (name, chain) in &table.chains {
                let (cause, forwarding) = match chain.hook {
                    Some(libc::NF_INET_FORWARD) if packet.is_relayed => (Cause::Forward, true),
                    Some(libc::NF_INET_LOCAL_IN) if !packet.is_relayed => (Cause::Input, false),
                    Some(libc::NF_INET_PRE_ROUTING) => (Cause::Prerouting, false),
                    _ => continue,
                };
                let is_dropped = |has_return_route| {
                    let trace = Trace { table, packet, forwarding, has_return_route };
                    trace.chain(name, 0).map_or(chain.drops_by_default, |accepted| !accepted)
                };
                let cause = match [true, false].map(is_dropped) {
                    [_, false] => continue,
                    [true, true] => cause,
                    [false, true] => Cause::ReversePath,
                };
                let (table, chain, owned) = (table.name.clone(), name.clone(), table.owned);
                obstacles.push(Obstacle { family, table, chain, owned, cause });
            }
        }
        obstacles
    }
}

/// The outcome of one expression.
enum Step {
    Next,
    NoMatch,
    /// An `NF_*` or `NFT_*` verdict, and the chain that it names.
    Verdict(i32, Option<String>),
}

impl Step {
    fn passes_if(matches: bool) -> Self {
        if matches { Self::Next } else { Self::NoMatch }
    }

    fn verdict(data: &Attributes) -> Option<Self> {
        let verdict = data.nested(NFTA_DATA_VERDICT);
        let code = verdict.get_be32(NFTA_VERDICT_CODE)? as i32;
        Some(Self::Verdict(code, verdict.get_text(NFTA_VERDICT_CHAIN)))
    }
}

struct Registers([u8; REGISTER_BYTES]);

impl Registers {
    /// The registers from the one that the attribute `kind` of `data` names. The kernel numbers
    /// them both in steps of 16 bytes and, from `NFT_REG32_00`, in steps of 4.
    fn from(&mut self, data: &Attributes, kind: u16, length: usize) -> Option<&mut [u8]> {
        let number = data.get_be32(kind)? as usize;
        let start = match number.checked_sub(libc::NFT_REG32_00 as usize) {
            Some(word) => word.checked_mul(4)?.checked_add(16)?,
            None => number * 16,
        };
        self.0.get_mut(start..)?.get_mut(..length)
    }

    fn store(&mut self, data: &Attributes, kind: u16, value: &[u8]) -> Option<Step> {
        let register = self.from(data, kind, value.len().next_multiple_of(4))?;
        register.fill(0);
        register[..value.len()].copy_from_slice(value);
        Some(Step::Next)
    }
}

/// The constant in the attribute `kind` of `data`.
fn constant(data: &Attributes, kind: u16) -> Option<Vec<u8>> {
    data.nested(kind).get(NFTA_DATA_VALUE).map(<[u8]>::to_vec)
}

/// One packet's passage through one table.
struct Trace<'a> {
    table: &'a HostTable,
    packet: Arriving<'a>,
    /// The packet has been routed, and so has an outgoing interface.
    forwarding: bool,
    /// Whether to suppose that the route back to the source leaves by the packet's interface.
    has_return_route: bool,
}

impl Trace<'_> {
    /// Whether the chain accepts the packet. `None` if the chain returns without a decision.
    fn chain(&self, name: &str, depth: usize) -> Option<bool> {
        let chain = self.table.chains.get(name).filter(|_| depth < MAX_DEPTH)?;
        for rule in &chain.rules {
            let Step::Verdict(code, target) = self.rule(rule) else { continue };
            let call = || self.chain(target.as_deref()?, depth + 1);
            match code {
                libc::NF_DROP => return Some(false),
                libc::NFT_RETURN => return None,
                libc::NFT_GOTO => return call(),
                libc::NFT_JUMP => match call() {
                    None => {}
                    decided => return decided,
                },
                libc::NFT_CONTINUE | libc::NFT_BREAK => {}
                _ => return Some(true),
            }
        }
        None
    }

    fn rule(&self, rule: &[Expression]) -> Step {
        let mut registers = Registers([0; REGISTER_BYTES]);
        let mut steps = rule.iter().map(|(name, data)| {
            self.expression(name, data, &mut registers).unwrap_or(Step::NoMatch)
        });
        steps.find(|step| !matches!(step, Step::Next)).unwrap_or(Step::NoMatch)
    }

    /// `None` if the outcome depends on something that is not known.
    fn expression(&self, name: &str, data: &Attributes, registers: &mut Registers) -> Option<Step> {
        const REFUSAL: Step = Step::Verdict(libc::NF_DROP, None);
        match name {
            "counter" | "log" => Some(Step::Next),
            "reject" => Some(REFUSAL),
            "target" => (data.get_text(NFTA_TARGET_NAME)? == "REJECT").then_some(REFUSAL),
            "immediate" => Step::verdict(&data.nested(NFTA_IMMEDIATE_DATA)),
            "meta" => registers.store(data, NFTA_META_DREG, &self.meta(data)?),
            "payload" => registers.store(data, NFTA_PAYLOAD_DREG, &self.payload(data)?),
            "fib" => registers.store(data, NFTA_FIB_DREG, &self.return_route(data)?),
            "ct" if data.get_be32(NFTA_CT_KEY)? == libc::NFT_CT_STATE as u32 => {
                registers.store(data, NFTA_CT_DREG, &ct_state_bit(IP_CT_NEW).to_ne_bytes())
            }
            "bitwise" => {
                let mask = constant(data, NFTA_BITWISE_MASK)?;
                let xor = constant(data, NFTA_BITWISE_XOR)?;
                let input = registers.from(data, NFTA_BITWISE_SREG, mask.len())?.iter();
                let bytes = input.zip(mask).zip(xor).map(|((byte, mask), xor)| byte & mask ^ xor);
                let bytes: Vec<_> = bytes.collect();
                registers.store(data, NFTA_BITWISE_DREG, &bytes)
            }
            "cmp" => {
                let operand = constant(data, NFTA_CMP_DATA)?;
                let order =
                    (*registers.from(data, NFTA_CMP_SREG, operand.len())?).cmp(&operand[..]);
                Some(Step::passes_if(match data.get_be32(NFTA_CMP_OP)? as i32 {
                    libc::NFT_CMP_EQ => order.is_eq(),
                    libc::NFT_CMP_NEQ => order.is_ne(),
                    libc::NFT_CMP_LT => order.is_lt(),
                    libc::NFT_CMP_LTE => order.is_le(),
                    libc::NFT_CMP_GT => order.is_gt(),
                    _ => order.is_ge(),
                }))
            }
            "range" => {
                let range =
                    constant(data, NFTA_RANGE_FROM_DATA)?..=constant(data, NFTA_RANGE_TO_DATA)?;
                let value = registers.from(data, NFTA_RANGE_SREG, range.start().len())?.to_vec();
                let inside = data.get_be32(NFTA_RANGE_OP)? == libc::NFT_RANGE_EQ as u32;
                Some(Step::passes_if(range.contains(&value) == inside))
            }
            "lookup" => self.lookup(data, registers),
            "match" => self.iptables_match(data),
            _ => None,
        }
    }

    fn meta(&self, data: &Attributes) -> Option<Vec<u8>> {
        let Arriving { interface, index, source, .. } = self.packet;
        let name = || interface.bytes().chain(std::iter::repeat(0)).take(libc::IFNAMSIZ).collect();
        let protocol = if source.is_ipv4() { libc::NFPROTO_IPV4 } else { libc::NFPROTO_IPV6 };
        Some(match data.get_be32(NFTA_META_KEY)? as i32 {
            libc::NFT_META_IIFNAME => name(),
            libc::NFT_META_OIFNAME if self.forwarding => name(),
            libc::NFT_META_IIF => index.to_ne_bytes().into(),
            libc::NFT_META_OIF if self.forwarding => index.to_ne_bytes().into(),
            libc::NFT_META_NFPROTO => vec![protocol as u8],
            libc::NFT_META_L4PROTO if self.packet.is_esp => vec![libc::IPPROTO_ESP as u8],
            libc::NFT_META_MARK => vec![0; 4],
            _ => return None,
        })
    }

    /// The bytes that a `payload` expression loads, if they are ESP's protocol number or lie within
    /// the packet's two addresses.
    fn payload(&self, data: &Attributes) -> Option<Vec<u8>> {
        let Arriving { source, destination, is_esp, .. } = self.packet;
        let base = data.get_be32(NFTA_PAYLOAD_BASE)? as i32;
        let (offset, length) =
            (data.get_be32(NFTA_PAYLOAD_OFFSET)?, data.get_be32(NFTA_PAYLOAD_LEN)?);
        if base != libc::NFT_PAYLOAD_NETWORK_HEADER {
            return None;
        }
        if is_esp && (offset, length) == (IPV4_PROTOCOL_OFFSET, 1) {
            return Some(vec![libc::IPPROTO_ESP as u8]);
        }
        let first = if source.is_ipv4() { IPV4_SOURCE_OFFSET } else { IPV6_SOURCE_OFFSET };
        let addresses = [octets(source), octets(destination)].concat();
        Some(addresses.get(offset.checked_sub(first)? as usize..)?.get(..length as usize)?.to_vec())
    }

    /// The result of `fib saddr oif`. Some route always leads back to a member, if only to the TUN
    /// device, so only a lookup that is limited to the packet's own interface can fail.
    fn return_route(&self, data: &Attributes) -> Option<Vec<u8>> {
        let flags = data.get_be32(NFTA_FIB_FLAGS).filter(|flags| flags & NFTA_FIB_F_SADDR != 0)?;
        data.get_be32(NFTA_FIB_RESULT).filter(|result| *result == NFT_FIB_RESULT_OIF)?;
        let found = self.has_return_route || flags & NFTA_FIB_F_IIF == 0;
        Some(if flags & NFTA_FIB_F_PRESENT != 0 {
            vec![found.into()]
        } else {
            (if found { self.packet.index } else { 0 }).to_ne_bytes().into()
        })
    }

    fn lookup(&self, data: &Attributes, registers: &mut Registers) -> Option<Step> {
        let set = self.table.sets.get(&data.get_text(NFTA_LOOKUP_SET)?)?;
        let ends_range = |element: &Attributes| {
            let flags = element.get_be32(NFTA_SET_ELEM_FLAGS).unwrap_or(0);
            flags & libc::NFT_SET_ELEM_INTERVAL_END as u32 != 0
        };
        // The packet is in the range that begins at the highest key which is not above its own.
        let candidates = set.elements.iter().filter_map(|element| {
            let key = constant(element, NFTA_SET_ELEM_KEY)?;
            let order = key[..].cmp(registers.from(data, NFTA_LOOKUP_SREG, key.len())?);
            (order.is_eq() || (order.is_lt() && set.has_intervals)).then_some((key, element))
        });
        let nearest = candidates.max_by_key(|(key, element)| (key.clone(), !ends_range(element)));
        let found = nearest.map(|(_, element)| element).filter(|element| !ends_range(element));
        let flags = data.get_be32(NFTA_LOOKUP_FLAGS).unwrap_or(0);
        let inverted = flags & libc::NFT_LOOKUP_F_INV as u32 != 0;
        match found.filter(|element| element.get(NFTA_SET_ELEM_DATA).is_some()) {
            Some(mapped) => Step::verdict(&mapped.nested(NFTA_SET_ELEM_DATA)),
            None => Some(Step::passes_if(found.is_some() != inverted)),
        }
    }

    /// A match that `iptables-nft` leaves to the kernel's iptables code.
    fn iptables_match(&self, data: &Attributes) -> Option<Step> {
        match data.get_text(NFTA_MATCH_NAME)?.as_str() {
            "comment" => Some(Step::Next),
            // ufw drops whatever does not match `--dst-type LOCAL`.
            "addrtype" => {
                let to_local = [0, 1 << libc::RTN_LOCAL, 0, 0].map(u16::to_ne_bytes).concat();
                let is_known = data.get(NFTA_MATCH_INFO)?.starts_with(&to_local);
                is_known.then(|| Step::passes_if(!self.packet.is_relayed))
            }
            "rpfilter" => {
                let flags = data.get(NFTA_MATCH_INFO)?.first()?;
                let found = self.has_return_route || flags & XT_RPFILTER_LOOSE != 0;
                Some(Step::passes_if(found == (flags & XT_RPFILTER_INVERT == 0)))
            }
            _ => None,
        }
    }
}
