//! Forged frames, sent on a test's own link to check that a node ignores them. Each subcommand
//! sends a bounded number.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;
use pnet::datalink::{
    Channel, DataLinkReceiver, DataLinkSender, {self},
};
use pnet::packet::ip::IpNextHeaderProtocols::Icmpv6;
use pnet::util::{
    MacAddr, {self},
};

use crate::dice::Dice;
use crate::exec::PATIENCE;

const SRP: [u8; 2] = [0x88, 0xb5];
const HANDSHAKE: u8 = 1;
const UDP: u8 = 17;
const IPV6_FRAGMENT: u8 = 44;
const ESP: u8 = 50;
const ECHO: [u8; 8] = [8, 0, 0xf7, 0xff, 0, 0, 0, 0];

#[derive(Subcommand)]
pub(crate) enum Forge {
    /// Use ARP and an ICMP redirect to tell `victim` that `next_hop`, and the route to `far`, are
    /// at this node
    Poison4 {
        interface: String,
        victim_mac: MacAddr,
        victim: Ipv4Addr,
        next_hop: Ipv4Addr,
        far: Ipv4Addr,
    },
    /// Like poison4, with NDP and an ICMPv6 redirect
    Poison6 {
        interface: String,
        victim_mac: MacAddr,
        victim: Ipv6Addr,
        next_hop: Ipv6Addr,
        far: Ipv6Addr,
    },
    /// Send `victim_mac` an echo request from `from` to each address, bare and in a tunnel packet
    /// for the first
    Echoes { interface: String, victim_mac: MacAddr, from: Ipv4Addr, to: Vec<Ipv4Addr> },
    /// Send `victim_mac` the ESP for it in a capture: as it is, with a later sequence number, and
    /// with a byte of its ciphertext changed too
    Replay { interface: String, victim_mac: MacAddr, capture: PathBuf },
    /// Send a router advertisement, with a /64 prefix for address autoconfiguration
    Advertise { interface: String, prefix: Ipv6Addr },
    /// Send one frame with an srp version number that does not exist
    LaterVersion { interface: String },
    /// Record srp's frames, handshakes among them, then send junk, replays and altered handshakes
    Flood { interface: String, per_second: u32, seconds: u32 },
}

struct Wire {
    mac: MacAddr,
    sender: Box<dyn DataLinkSender>,
    receiver: Box<dyn DataLinkReceiver>,
}

impl Wire {
    fn open(name: &str) -> Result<Self> {
        let interface = datalink::interfaces().into_iter().find(|interface| interface.name == name);
        let interface = interface.context("no such interface")?;
        let config = datalink::Config { read_timeout: Some(PATIENCE), ..Default::default() };
        let Channel::Ethernet(sender, receiver) = datalink::channel(&interface, config)? else {
            bail!("not Ethernet");
        };
        Ok(Self { mac: interface.mac.context("no address")?, sender, receiver })
    }

    fn send(&mut self, to: MacAddr, ethertype: u16, payload: &[u8]) -> Result<()> {
        let frame = [&to.octets()[..], &self.mac.octets(), &ethertype.to_be_bytes(), payload];
        Ok(self.sender.send_to(&frame.concat(), None).context("no room")??)
    }

    fn send_icmp6(
        &mut self,
        mac: MacAddr,
        [from, to]: [Ipv6Addr; 2],
        mut body: Vec<u8>,
    ) -> Result<()> {
        let checksum = util::ipv6_checksum(&body, 1, &[], &from, &to, Icmpv6);
        body[2..4].copy_from_slice(&checksum.to_be_bytes());
        self.send(mac, 0x86dd, &ipv6(from, to, &body))
    }

    /// An NDP link-layer address option that holds our MAC address. `kind` is 1 for source and 2
    /// for target.
    fn address_option(&self, kind: u8) -> Vec<u8> {
        [&[kind, 1][..], &self.mac.octets()].concat()
    }
}

/// Fills in the Internet checksum, which is the 16-bit word with index `word`.
fn with_checksum(mut bytes: Vec<u8>, word: usize) -> Vec<u8> {
    let checksum = util::checksum(&bytes, word);
    bytes[2 * word..][..2].copy_from_slice(&checksum.to_be_bytes());
    bytes
}

fn ipv4_of(protocol: u8, from: Ipv4Addr, to: Ipv4Addr, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (20 + payload.len() as u16).to_be_bytes();
    let start = [0x45, 0, high, low, 0, 0, 0, 0, 64, protocol, 0, 0];
    [&with_checksum([&start[..], &from.octets(), &to.octets()].concat(), 5), payload].concat()
}

/// An IPv4 packet that carries ICMP.
fn ipv4(from: Ipv4Addr, to: Ipv4Addr, icmp: &[u8]) -> Vec<u8> {
    ipv4_of(1, from, to, icmp)
}

/// The UDP payload of a tunnel packet that holds an echo request.
pub(crate) fn tunnelled_echo(from: Ipv4Addr, to: Ipv4Addr) -> Vec<u8> {
    [&[0x0c, 0, 0, 1, 0, 0, 0, 0][..], &ipv4(from, to, &ECHO)].concat()
}

/// The UDP payloads of two tunnel packets. Each holds the last fragment of a packet for the member
/// `to`, from an outside address of one family.
pub(crate) fn tunnelled_fragments(to: Ipv4Addr, to6: Ipv6Addr) -> [Vec<u8>; 2] {
    let mut fragment = ipv4(Ipv4Addr::new(198, 51, 100, 9), to, &ECHO);
    fragment[7] = 1;
    let fragment = [&with_checksum(fragment[..20].to_vec(), 5)[..], &ECHO].concat();
    let from6 = Ipv6Addr::new(0x2001, 0xdb8, 0xbad, 0, 0, 0, 0, 9);
    let mut fragment6 = ipv6(from6, to6, &[[58, 0, 0, 8, 0, 0, 0, 1], ECHO].concat());
    fragment6[6] = IPV6_FRAGMENT;
    [(1, fragment), (2, fragment6)]
        .map(|(kind, it)| [&[0x0c, 0, 0, kind, 0, 0, 0, 0][..], &it].concat())
}

/// The UDP payload of a tunnel packet that holds the last ESP for `victim` in a capture, with `from` as
/// its outer source.
pub(crate) fn tunnelled_esp(from: Ipv4Addr, victim: Ipv4Addr, pcap: &[u8]) -> Result<Vec<u8>> {
    let is_for_victim = |frame: &&[u8]| frame[30..34] == victim.octets();
    let frame = captured_esp(pcap).into_iter().rfind(is_for_victim).context("no ESP for it")?;
    Ok([&[0x0c, 0, 0, 1, 0, 0, 0, 0][..], &ipv4_of(ESP, from, victim, &frame[34..])].concat())
}

/// The frames with ESP in a capture. `pcap` is a capture of Ethernet frames, in this machine's byte order.
fn captured_esp(pcap: &[u8]) -> Vec<&[u8]> {
    let (mut rest, mut frames) = (pcap.get(24..).unwrap_or_default(), Vec::new());
    while let Some((&[.., a, b, c, d, _, _, _, _], after)) = rest.split_first_chunk::<16>()
        && let Some((frame, after)) =
            after.split_at_checked(u32::from_ne_bytes([a, b, c, d]) as usize)
    {
        let is_esp = frame.len() > 60 && frame[12..14] == [8, 0] && frame[23] == ESP;
        frames.extend(is_esp.then_some(frame));
        rest = after;
    }
    frames
}

fn replay(mut wire: Wire, victim: MacAddr, pcap: &[u8]) -> Result<()> {
    let frames = captured_esp(pcap).into_iter().filter(|frame| frame[..6] == victim.octets());
    let packets = Vec::from_iter(frames.map(|frame| frame[14..].to_vec()));
    ensure!(!packets.is_empty(), "the capture has no ESP for {victim}");
    for mut packet in packets.into_iter().take(20) {
        for (place, bits) in [(0, 0), (25, 1), (40, 1)] {
            packet[place] ^= bits;
            wire.send(victim, 0x0800, &packet)?;
        }
    }
    Ok(())
}

fn ipv6(from: Ipv6Addr, to: Ipv6Addr, icmp: &[u8]) -> Vec<u8> {
    let [high, low] = (icmp.len() as u16).to_be_bytes();
    [&[0x60, 0, 0, 0, high, low, 58, 255][..], &from.octets(), &to.octets(), icmp].concat()
}

const OWN_LINK_LOCAL: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0xbad, 1);

impl Forge {
    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::Poison4 { interface, victim_mac, victim, next_hop, far } => {
                let mut wire = Wire::open(&interface)?;
                let own = Ipv4Addr::from(u32::from(victim) + 200);
                for (claimed, operation) in [(next_hop, 1), (next_hop, 2), (far, 1), (own, 1)] {
                    let (ours, theirs) = (wire.mac.octets(), victim_mac.octets());
                    let kind = [0, 1, 8, 0, 6, 4, 0, operation];
                    let arp = [&kind[..], &ours, &claimed.octets(), &theirs, &victim.octets()];
                    wire.send(victim_mac, 0x0806, &arp.concat())?;
                }
                let quoted = ipv4(victim, far, &[0; 8]);
                let redirect =
                    with_checksum([&[5, 1, 0, 0][..], &own.octets(), &quoted].concat(), 1);
                wire.send(victim_mac, 0x0800, &ipv4(next_hop, victim, &redirect))
            }
            Self::Poison6 { interface, victim_mac, victim, next_hop, far } => {
                let mut wire = Wire::open(&interface)?;
                let here = wire.address_option(2);
                let advertisement = [&[136, 0, 0, 0, 0xa0, 0, 0, 0][..], &next_hop.octets(), &here];
                wire.send_icmp6(victim_mac, [next_hop, victim], advertisement.concat())?;
                let quoted =
                    [vec![4, 7, 0, 0, 0, 0, 0, 0], ipv6(victim, far, &[129, 0, 0, 0, 0, 0, 0, 0])];
                let (target, far) = (OWN_LINK_LOCAL.octets(), far.octets());
                let redirect =
                    [&[137, 0, 0, 0, 0, 0, 0, 0][..], &target, &far, &here, &quoted.concat()];
                wire.send_icmp6(victim_mac, [next_hop, victim], redirect.concat())
            }
            Self::Echoes { interface, victim_mac, from, to } => {
                let mut wire = Wire::open(&interface)?;
                for destination in &to {
                    let udp = [
                        [7707, 7707, 8 + 36, 0].map(u16::to_be_bytes).concat(),
                        tunnelled_echo(from, *destination),
                    ];
                    wire.send(victim_mac, 0x0800, &ipv4(from, *destination, &ECHO))?;
                    wire.send(victim_mac, 0x0800, &ipv4_of(UDP, from, to[0], &udp.concat()))?;
                }
                Ok(())
            }
            Self::Replay { interface, victim_mac, capture } => {
                replay(Wire::open(&interface)?, victim_mac, &std::fs::read(capture)?)
            }
            Self::Advertise { interface, prefix } => {
                let mut wire = Wire::open(&interface)?;
                let router = [134, 0, 0, 0, 64, 0, 7, 8, 0, 0, 0, 0, 0, 0, 0, 0];
                let autonomous = [3, 4, 64, 0xc0, 0, 0, 14, 16, 0, 0, 14, 16, 0, 0, 0, 0];
                let body = [&router[..], &autonomous, &prefix.octets(), &wire.address_option(1)];
                let all_nodes = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
                let mac = MacAddr::new(0x33, 0x33, 0, 0, 0, 1);
                wire.send_icmp6(mac, [OWN_LINK_LOCAL, all_nodes], body.concat())
            }
            Self::LaterVersion { interface } => Wire::open(&interface)?.send(
                MacAddr::broadcast(),
                u16::from_be_bytes(SRP),
                &[99; 60],
            ),
            Self::Flood { interface, per_second, seconds } => {
                flood(Wire::open(&interface)?, per_second, seconds)
            }
        }
    }
}

fn flood(mut wire: Wire, per_second: u32, seconds: u32) -> Result<()> {
    println!("recording");
    let (mut handshakes, mut others) = (Vec::new(), Vec::new());
    let began = Instant::now();
    while handshakes.len() < 3 || others.len() < 100 {
        ensure!(began.elapsed() < PATIENCE, "too few frames to record");
        match wire.receiver.next()? {
            frame if frame.len() < 50 || frame[12..14] != SRP => {}
            frame if frame[15] == HANDSHAKE => handshakes.push(frame.to_vec()),
            frame => others.push(frame.to_vec()),
        }
    }
    println!("flooding");
    let (mut dice, began) = (Dice::new(1), Instant::now());
    for number in 0..per_second * seconds {
        let recorded = if number % 3 == 0 { &handshakes } else { &others };
        let mut frame = dice.pick(recorded).clone();
        // The bytes to randomise, in order: none (a plain replay, listed twice), the whole payload,
        // the message body, part of the sender's identity, and part of a counter or nonce.
        let spoiled =
            dice.pick(&[0..0, 0..0, 14..frame.len(), 26..frame.len(), 25..26, 31..34]).clone();
        frame[spoiled].fill_with(|| dice.below(256) as u8);
        let _ = wire.sender.send_to(&frame, None);
        if number % 50 == 0 {
            std::thread::sleep(
                (Duration::from_secs(1) * number / per_second).saturating_sub(began.elapsed()),
            );
        }
        if number % per_second == per_second - 1 {
            println!("{:.0} frames a second", f64::from(number) / began.elapsed().as_secs_f64());
        }
    }
    Ok(())
}
