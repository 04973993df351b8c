//! The traffic senders and receivers that scenarios run on a node. Each is bounded in count and
//! time.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener, TcpStream, UdpSocket};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, socket};

use super::forge;
use crate::exec::PATIENCE;

const PORT: u16 = 5001;

#[derive(Subcommand)]
pub(crate) enum Traffic {
    TcpSend {
        to: IpAddr,
        bytes: usize,
        /// Keep to 1 Mbit/s until this file exists
        #[arg(long)]
        slow_until: Option<PathBuf>,
    },
    TcpReceive {
        on: IpAddr,
        bytes: usize,
    },
    UdpSend {
        to: IpAddr,
        count: u32,
        gap_micros: u64,
    },
    UdpReceive {
        on: IpAddr,
        count: u32,
    },
    /// Send over TCP as fast as possible for this many seconds
    TcpPour {
        to: IpAddr,
        seconds: f64,
    },
    /// Receive from tcp-pour, and print the rate in bytes a second
    TcpSink {
        on: IpAddr,
    },
    /// Like `ping -D`, but keeps sending while there is no route
    Probe {
        to: Ipv4Addr,
        gap: f64,
        count: u16,
    },
    /// Send one echo request from `from` to `to`, encapsulated for the tunnel port of `member`
    Tunnel {
        member: Ipv4Addr,
        from: Ipv4Addr,
        to: Ipv4Addr,
    },
    /// Send a fragment from the outside in each family, encapsulated for the tunnel port of `member`
    TunnelFragments {
        member: Ipv4Addr,
        member6: Ipv6Addr,
    },
    /// Send the last ESP for `member` in a capture, from `from` and encapsulated for its tunnel port
    TunnelEsp {
        member: Ipv4Addr,
        from: Ipv4Addr,
        capture: PathBuf,
    },
    /// Send bursts of 1250-byte UDP packets to a port with no listener
    Blast {
        to: IpAddr,
        burst: u32,
        gap_millis: u64,
        bursts: u32,
    },
}

/// Test data in which no 8-byte block repeats, so that any loss, duplication or reordering is
/// detected.
pub(super) fn pattern(bytes: usize) -> Vec<u8> {
    let words = (1u64..).flat_map(|n| n.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes());
    words.take(bytes).collect()
}

fn socket_for(to: IpAddr) -> std::io::Result<UdpSocket> {
    let any: IpAddr =
        if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    UdpSocket::bind((any, 0))
}

fn tunnel(member: Ipv4Addr, payload: &[u8]) -> std::io::Result<()> {
    socket_for(member.into())?.send_to(payload, (member, 7707)).map(drop)
}

impl Traffic {
    pub(crate) fn run(self) -> Result<()> {
        match self {
            Self::TcpSend { to, bytes, slow_until } => {
                let mut stream = TcpStream::connect_timeout(&(to, PORT).into(), PATIENCE)?;
                stream.set_write_timeout(Some(PATIENCE))?;
                let whole = pattern(bytes);
                let mut rest = whole.as_slice();
                while slow_until.as_ref().is_some_and(|file| !file.exists())
                    && let Some(piece) = rest.split_off(..1000)
                {
                    stream.write_all(piece)?;
                    std::thread::sleep(Duration::from_millis(8));
                }
                stream.write_all(rest)?;
            }
            Self::TcpReceive { on, bytes } => {
                let listener = TcpListener::bind((on, PORT))?;
                nix::unistd::alarm::set(2 * PATIENCE.as_secs() as u32);
                println!("listening");
                let mut received = Vec::new();
                let (mut stream, peer) = listener.accept()?;
                println!("{}", peer.ip());
                stream.read_to_end(&mut received)?;
                ensure!(
                    received == pattern(bytes),
                    "{} bytes came, not the {bytes} sent",
                    received.len()
                );
            }
            Self::UdpSend { to, count, gap_micros } => {
                let socket = socket_for(to)?;
                for number in 0..count {
                    socket.send_to(&number.to_be_bytes(), (to, PORT))?;
                    std::thread::sleep(Duration::from_micros(gap_micros));
                }
            }
            Self::TcpPour { to, seconds } => {
                let mut stream = TcpStream::connect_timeout(&(to, PORT).into(), PATIENCE)?;
                stream.set_write_timeout(Some(PATIENCE))?;
                let (block, began) = (vec![0; 1 << 17], Instant::now());
                while began.elapsed().as_secs_f64() < seconds {
                    stream.write_all(&block)?;
                }
            }
            Self::TcpSink { on } => {
                let listener = TcpListener::bind((on, PORT))?;
                nix::unistd::alarm::set(PATIENCE.as_secs() as u32);
                println!("listening");
                let (mut stream, began) = (listener.accept()?.0, Instant::now());
                let (mut block, mut bytes) = (vec![0; 1 << 17], 0);
                while let length @ 1.. = stream.read(&mut block)? {
                    bytes += length;
                }
                println!("{}", bytes as f64 / began.elapsed().as_secs_f64());
            }
            Self::Tunnel { member, from, to } => tunnel(member, &forge::tunnelled_echo(from, to))?,
            Self::TunnelFragments { member, member6 } => {
                let fragments = forge::tunnelled_fragments(member, member6);
                fragments.iter().try_for_each(|fragment| tunnel(member, fragment))?;
            }
            Self::TunnelEsp { member, from, capture } => {
                tunnel(member, &forge::tunnelled_esp(from, member, &std::fs::read(capture)?)?)?;
            }
            Self::Probe { to, gap, count } => probe(to, gap, count)?,
            Self::Blast { to, burst, gap_millis, bursts } => {
                let (socket, began) = (socket_for(to)?, Instant::now());
                for round in 1..=bursts {
                    (0..burst).for_each(|_| drop(socket.send_to(&[0; 1222], (to, PORT + 1))));
                    let due = Duration::from_millis(gap_millis) * round;
                    std::thread::sleep(due.saturating_sub(began.elapsed()));
                }
            }
            Self::UdpReceive { on, count } => {
                let socket = UdpSocket::bind((on, PORT))?;
                socket.set_read_timeout(Some(PATIENCE / 3))?;
                println!("listening");
                for expected in 0..count {
                    let mut number = [0; 4];
                    socket
                        .recv(&mut number)
                        .with_context(|| format!("datagram {expected} never came"))?;
                    let number = u32::from_be_bytes(number);
                    ensure!(number == expected, "datagram {number} came in place of {expected}");
                }
            }
        }
        Ok(())
    }
}

fn probe(to: Ipv4Addr, gap: f64, count: u16) -> Result<()> {
    let raw = socket(AddressFamily::Inet, SockType::Raw, SockFlag::empty(), SockProtocol::Icmp)?;
    let (socket, began) = (UdpSocket::from(raw), Instant::now());
    let (name, listener) = ((std::process::id() as u16).to_be_bytes(), socket.try_clone()?);
    println!("probing");
    std::thread::spawn(move || {
        let mut packet = [0; 128];
        while listener.recv(&mut packet).is_ok() {
            let (arrived, icmp) = (crate::clock::now(), &packet[20..]);
            if let ([0, _, _, _, a, b, high, low], Ok(sent)) = (&icmp[..8], icmp[8..16].try_into())
                && [*a, *b] == name
            {
                let (sequence, trip) =
                    (u16::from_be_bytes([*high, *low]), arrived - f64::from_be_bytes(sent));
                println!(
                    "[{arrived:.6}] 64 bytes from {to}: icmp_seq={sequence} time={:.4} ms",
                    trip * 1000.0
                );
            }
        }
    });
    for sequence in 1..=count {
        let stamp = crate::clock::now().to_be_bytes();
        let mut request =
            [&[8, 0, 0, 0][..], &name, &sequence.to_be_bytes(), &stamp, &[0; 48]].concat();
        let checksum = pnet::util::checksum(&request, 1);
        request[2..4].copy_from_slice(&checksum.to_be_bytes());
        let _ = socket.send_to(&request, (to, 0));
        std::thread::sleep(
            Duration::from_secs_f64(gap * f64::from(sequence)).saturating_sub(began.elapsed()),
        );
    }
    std::thread::sleep(Duration::from_millis(200));
    Ok(())
}
