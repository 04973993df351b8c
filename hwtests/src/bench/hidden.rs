//! TCP across a grid in which each node hears only its four nearest, so that senders collide at
//! nodes between them. It runs on real time, as the kernel's TCP does.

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

pub(super) const RADIOS: Radios =
    Radios { clock: Clock::Real, unicast: Some(Mbps::Ofdm12), ..Radios::STEADY };
const DIAGONALS: [(usize, usize); 2] = [(0, 8), (2, 6)];
const PORT: u16 = 5001;
/// How often the transfer tops up its sender and drains its receiver.
const STEP_SECONDS: f64 = 0.01;

/// What a call on a non-blocking socket gave, or `None` if it has to be made again later.
fn if_ready<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}

/// Sends as fast as TCP allows, and gives the bytes that have arrived by `end`.
fn transfer(from: &Namespace, to: &Namespace, address: SocketAddr, end: Instant) -> Result<usize> {
    let listener = to.enter(|| TcpListener::bind(address))?;
    listener.set_nonblocking(true)?;
    let mut sender = loop {
        let left = end.saturating_duration_since(Instant::now());
        match from.enter(|| TcpStream::connect_timeout(&address, left)) {
            Ok(stream) => break stream,
            Err(_) if left.is_zero() => return Ok(0),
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

pub(super) fn tcp(round: &mut Round) -> Result<Vec<Figure>> {
    round.lab.connect(&grid(9))?;
    round.switch_on(9)?;
    pass(SETTLING_SECONDS);
    let (lab, channel) = (&round.lab, round.lab.testbed.channel()?);
    channel.take_airtime_despite_lag()?;
    let end = Instant::now() + Duration::from_secs_f64(FLOW_SECONDS);
    let bytes = std::thread::scope(|scope| {
        let mut transfers = Vec::new();
        for (from, to) in DIAGONALS {
            let address = SocketAddr::new(lab.address(to, V4).parse()?, PORT);
            let (from, to) = (lab.testbed.namespace(from)?, lab.testbed.namespace(to)?);
            transfers.push(scope.spawn(move || transfer(from, to, address, end)));
        }
        let ended = transfers.into_iter().map(|it| it.join().map_err(|_| anyhow!("a panic"))?);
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
