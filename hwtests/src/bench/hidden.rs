//! TCP throughput with hidden terminals. Each node on a grid hears only the nodes next to it in its
//! row and column, so senders that cannot hear each other collide at a node between them. The trial
//! runs in real time, because the kernel's TCP timers do not follow the virtual clock.

use std::io::{
    ErrorKind, Read, Write, {self},
};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use super::{Figure, Round, pass};
use crate::lab::Family::V4;
use crate::lab::grid;
use crate::testbed::{Clock, Mbps, Namespace, Radios};
use crate::traffic::field::{FLOW_SECONDS, SETTLING_SECONDS};

/// Radios on real time, with no fading and a fixed unicast rate of 12 Mbit/s.
pub(super) const RADIOS: Radios =
    Radios { clock: Clock::Real, unicast: Some(Mbps::Ofdm12), ..Radios::STEADY };
/// The source and destination of each transfer: opposite corners of the 3 × 3 grid.
const DIAGONALS: [(usize, usize); 2] = [(0, 8), (2, 6)];
const PORT: u16 = 5001;
/// The interval at which a transfer writes to its sending socket and reads from its receiving one.
const STEP_SECONDS: f64 = 0.01;

/// Converts a non-blocking socket's `WouldBlock` error to `None`.
fn if_ready<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}

/// Sends over one TCP connection as fast as it allows, and returns the number of bytes received by
/// `end`. Time spent connecting counts against the transfer, and one that never connects gives 0.
fn transfer(from: &Namespace, to: &Namespace, address: SocketAddr, end: Instant) -> Result<usize> {
    let listener = to.enter(|| TcpListener::bind(address))?;
    listener.set_nonblocking(true)?;
    let mut sender = loop {
        let remaining = end.saturating_duration_since(Instant::now());
        match from.enter(|| TcpStream::connect_timeout(&address, remaining)) {
            Ok(stream) => break stream,
            Err(_) if remaining.is_zero() => return Ok(0),
            Err(_) => pass(STEP_SECONDS),
        }
    };
    sender.set_nonblocking(true)?;
    let (mut receiver, mut block, mut arrived) = (None, vec![0; 1 << 17], 0);
    while Instant::now() < end {
        if_ready(sender.write(&block))?;
        pass(STEP_SECONDS);
        if let Some((stream, _)) = if_ready(listener.accept())? {
            receiver.insert(stream).set_nonblocking(true)?;
        }
        if let Some(stream) = &mut receiver {
            arrived += if_ready(stream.read(&mut block))?.unwrap_or(0);
        }
    }
    Ok(arrived)
}

/// Measures the combined throughput of two simultaneous TCP transfers along the diagonals of a 3 ×
/// 3 grid, for 40 s after 50 s of settling. Also reports control airtime, and the most by which the
/// channel simulator lagged behind real time. Too much lag during the transfers fails the round.
pub(super) fn tcp(round: &mut Round) -> Result<Vec<Figure>> {
    round.lab.connect(&grid(9))?;
    round.switch_on(9)?;
    pass(SETTLING_SECONDS);
    let (lab, channel) = (&round.lab, round.lab.testbed.channel()?);
    // Discard the statistics of the settling period, in which lag does not matter.
    channel.take_airtime_despite_lag()?;
    let end = Instant::now() + Duration::from_secs_f64(FLOW_SECONDS);
    let bytes = std::thread::scope(|scope| {
        let mut transfers = Vec::new();
        for (from, to) in DIAGONALS {
            let address = SocketAddr::new(lab.address(to, V4).parse()?, PORT);
            let (from, to) = (lab.testbed.namespace(from)?, lab.testbed.namespace(to)?);
            transfers.push(scope.spawn(move || transfer(from, to, address, end)));
        }
        let ended =
            transfers.into_iter().map(|handle| handle.join().map_err(|_| anyhow!("a panic"))?);
        ended.sum::<Result<usize>>()
    })?;
    let airtime = channel.take_airtime()?;
    let mut figures = vec![
        Figure::new("TCP in all, hidden, Mbit/s", bytes as f64 * 8.0 / FLOW_SECONDS / 1e6),
        Figure::new("The channel's worst lag, hidden, ms", airtime.lag_seconds * 1000.0),
    ];
    figures.extend(round.airtime_figures("hidden", &airtime));
    Ok(figures)
}
