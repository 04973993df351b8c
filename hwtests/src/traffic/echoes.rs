//! UDP traffic between nodes, sent according to a timetable from sockets that this process holds in
//! the nodes' namespaces. On a channel with a virtual clock, time advances only while the timetable
//! runs.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::os::fd::AsFd;
use std::time::Instant;

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::dice::Dice;
use crate::lab::Family::V4;
use crate::lab::Lab;
use crate::testbed::{Channel, Clock};

const PORT: u16 = 5007;
const ECHO_BYTES: usize = 64;
pub(crate) const BULK_BYTES: usize = 1200;
/// A datagram starts with its four-byte index in the timetable. In an answer, the next byte has
/// this value.
const ANSWER: u8 = 1;

/// A source and a destination.
pub(super) type Pair = (usize, usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A small datagram that the destination answers. It counts as delivered when the answer
    /// reaches the source.
    Echo,
    /// A large datagram with no answer. It counts as delivered when it reaches the destination.
    Bulk,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Datagram {
    pub kind: Kind,
    pub pair: Pair,
    pub due: f64,
    pub delivered: Option<f64>,
}

/// Some consecutive entries of the timetable.
type Batch = Range<usize>;

/// The percentages of a batch's datagrams that were delivered.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Delivery {
    pub at_all: f64,
    pub within_a_second: f64,
}

pub(crate) struct Echoes<'a> {
    virtual_channel: Option<&'a Channel>,
    began: Instant,
    ends: Vec<(UdpSocket, SocketAddr)>,
    timetable: Vec<Datagram>,
    /// Entries not yet sent, by the microsecond at which they are due.
    waiting: BTreeSet<(u64, usize)>,
    /// Nodes that have sent something since the virtual clock last advanced.
    senders: BTreeSet<usize>,
    /// The most by which any datagram was sent late, in seconds.
    pub worst_lag: f64,
}

impl<'a> Echoes<'a> {
    /// Opens a socket on each node that runs a daemon. Those nodes must be numbered from 0, with no
    /// gap.
    pub(crate) fn new(lab: &'a Lab) -> Result<Self> {
        let open = |node: usize| {
            let bind = || UdpSocket::bind((Ipv4Addr::UNSPECIFIED, PORT));
            let socket = lab.testbed.namespace(node)?.enter(bind)?;
            socket.set_nonblocking(true)?;
            Ok((socket, SocketAddr::new(lab.address(node, V4).parse()?, PORT)))
        };
        Ok(Self {
            virtual_channel: lab
                .testbed
                .channel()
                .ok()
                .filter(|channel| channel.radios.clock == Clock::Virtual),
            ends: (0..lab.daemons.len()).map(open).collect::<Result<_>>()?,
            began: Instant::now(),
            timetable: Vec::new(),
            waiting: BTreeSet::new(),
            senders: BTreeSet::new(),
            worst_lag: 0.0,
        })
    }

    /// The current time on the timetable's clock, in seconds.
    pub(crate) fn now(&self) -> f64 {
        self.virtual_channel.map_or_else(|| self.began.elapsed().as_secs_f64(), Channel::now)
    }

    /// Adds datagrams to the timetable, each with its pair and its time.
    pub(crate) fn plan(
        &mut self,
        kind: Kind,
        entries: impl IntoIterator<Item = (Pair, f64)>,
    ) -> Batch {
        let first = self.timetable.len();
        for (pair, due) in entries {
            self.waiting.insert(((due * 1e6) as u64, self.timetable.len()));
            self.timetable.push(Datagram { kind, pair, due, delivered: None });
        }
        first..self.timetable.len()
    }

    /// Adds a steady flow for each pair, from now on for `seconds`, each at a random phase.
    pub(crate) fn plan_flows(
        &mut self,
        kind: Kind,
        pairs: &[Pair],
        per_second: f64,
        seconds: f64,
        dice: &mut Dice,
    ) -> Batch {
        let (now, count) = (self.now(), (per_second * seconds).round() as u32);
        let flows = pairs.iter().flat_map(|pair| {
            let phase = dice.fraction();
            (0..count).map(move |index| (*pair, now + (f64::from(index) + phase) / per_second))
        });
        self.plan(kind, flows)
    }

    pub(crate) fn datagrams(&self, batch: &Batch) -> &[Datagram] {
        &self.timetable[batch.clone()]
    }

    pub(crate) fn delivery(&self, batch: &Batch) -> Delivery {
        let share = |limit: f64| {
            let in_time = |datagram: &&Datagram| {
                datagram.delivered.is_some_and(|at| at - datagram.due <= limit)
            };
            self.datagrams(batch).iter().filter(in_time).count() as f64 * 100.0 / batch.len() as f64
        };
        Delivery { at_all: share(f64::INFINITY), within_a_second: share(1.0) }
    }

    /// Runs for `seconds`, sending the datagrams that fall due and answering those that arrive.
    pub(crate) fn run_for(&mut self, seconds: f64) -> Result<()> {
        let end = self.now() + seconds;
        while self.now() < end {
            let until = self.send_due().map_or(end, |next| next.min(end));
            let mut patience = PollTimeout::ZERO;
            match self.virtual_channel {
                Some(channel) => channel.run(until, &std::mem::take(&mut self.senders))?,
                None => patience = (((until - self.now()) * 1000.0).ceil() as u16).into(),
            }
            self.readable(patience)?.into_iter().for_each(|node| self.receive(node));
        }
        Ok(())
    }

    /// Sends the datagrams that are due, and returns the time at which the next one is due.
    fn send_due(&mut self) -> Option<f64> {
        loop {
            let (_, number) = *self.waiting.first()?;
            let Datagram { kind, pair: (from, to), due, .. } = self.timetable[number];
            if due > self.now() {
                return Some(due);
            }
            self.waiting.pop_first();
            self.worst_lag = self.worst_lag.max(self.now() - due);
            let mut bytes = (number as u32).to_be_bytes().to_vec();
            bytes.resize(if kind == Kind::Echo { ECHO_BYTES } else { BULK_BYTES }, 0);
            self.send(from, to, &bytes);
        }
    }

    /// Ignores a send error, so that a datagram with no route counts as lost.
    fn send(&mut self, from: usize, to: usize, bytes: &[u8]) {
        let _ = self.ends[from].0.send_to(bytes, self.ends[to].1);
        self.senders.insert(from);
    }

    fn readable(&self, patience: PollTimeout) -> Result<Vec<usize>> {
        let sockets =
            self.ends.iter().map(|(socket, _)| PollFd::new(socket.as_fd(), PollFlags::POLLIN));
        let mut sockets: Vec<_> = sockets.collect();
        poll(&mut sockets, patience)?;
        Ok((0..sockets.len()).filter(|node| sockets[*node].any() == Some(true)).collect())
    }

    fn receive(&mut self, node: usize) {
        let (mut bytes, now) = ([0; BULK_BYTES], self.now());
        while let Ok(length) = self.ends[node].0.recv(&mut bytes) {
            let [a, b, c, d, mark, ..] = bytes;
            let number = u32::from_be_bytes([a, b, c, d]) as usize;
            let Some(datagram) = self.timetable.get_mut(number) else { continue };
            if datagram.kind == Kind::Bulk || mark == ANSWER {
                datagram.delivered.get_or_insert(now);
            } else {
                let (source, _) = datagram.pair;
                bytes[4] = ANSWER;
                self.send(node, source, &bytes[..length]);
            }
        }
    }
}
