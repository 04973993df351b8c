//! The ordinary programs that scenarios run on a node. Each is bounded in count and time.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener, TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Subcommand;

use crate::shell::PATIENCE;

const PORT: u16 = 5001;

#[derive(Subcommand)]
pub enum Traffic {
    TcpSend {
        to: IpAddr,
        bytes: usize,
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
    /// Bursts of 1250-byte packets that nobody listens for
    Blast {
        to: IpAddr,
        burst: u32,
        gap_millis: u64,
        bursts: u32,
    },
}

/// A stream in which no block repeats, so that any loss, repeat or swap shows.
fn pattern(bytes: usize) -> Vec<u8> {
    let words = (1u64..).flat_map(|n| n.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes());
    words.take(bytes).collect()
}

fn socket_for(to: IpAddr) -> std::io::Result<UdpSocket> {
    let any: IpAddr =
        if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    UdpSocket::bind((any, 0))
}

impl Traffic {
    pub fn run(self) -> Result<()> {
        match self {
            Self::TcpSend { to, bytes } => {
                let mut stream = TcpStream::connect_timeout(&(to, PORT).into(), PATIENCE)?;
                stream.set_write_timeout(Some(PATIENCE))?;
                stream.write_all(&pattern(bytes))?;
            }
            Self::TcpReceive { on, bytes } => {
                let listener = TcpListener::bind((on, PORT))?;
                nix::unistd::alarm::set(2 * PATIENCE.as_secs() as u32);
                println!("listening");
                let mut received = Vec::new();
                listener.accept()?.0.read_to_end(&mut received)?;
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
