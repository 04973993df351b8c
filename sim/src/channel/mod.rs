//! One 802.11g channel that all stations share.
//!
//! A frame takes airtime by its size and rate. A radio defers to the frames that it senses, and
//! those that it cannot sense collide with its own. Queues are finite, and data and control frames
//! compete in them. `docs/benchmarks.md` compares the model with ns-3.

mod minstrel;
pub mod phy;
mod radio;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::time::Duration;

use srp_proto::Time;

use self::phy::{FRAMING_BYTES, Rate};
use self::radio::{Queued, Radio, SIFS, SLOT};
use crate::dice::Dice;
use crate::medium::Medium;

/// The least and most time that a host takes to hand a frame to its radio.
const HOST_DELAY: [Duration; 2] = [Duration::from_micros(100), Duration::from_micros(400)];

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Nakagami's m. Lower is deeper fading, and zero is none.
    pub fading: u8,
    pub broadcast_rate: Rate,
    /// The rate of all unicast frames. With `None`, each link adapts its own.
    pub unicast_rate: Option<Rate>,
}

/// Time on the air, the radios' retries included and their acknowledgements left out.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub control: Duration,
    pub data: Duration,
}

impl Usage {
    fn add(&mut self, is_control: bool, airtime: Duration) {
        *if is_control { &mut self.control } else { &mut self.data } += airtime;
    }
}

/// A frame that has reached a station's host.
pub struct Arrival<C> {
    pub from: usize,
    pub to: usize,
    pub cargo: C,
}

struct Transmission {
    number: u64,
    from: usize,
    rate: Rate,
    airtime: Duration,
    /// For an acknowledgement, the station that waits for it and the rate of that station's frame.
    acknowledges: Option<(usize, Rate)>,
    reached: Vec<usize>,
}

enum Event<C> {
    Enqueue(usize, Queued<C>),
    BackOffEnds(usize),
    TransmissionEnds(Transmission),
    Acknowledge { from: usize, to: usize, rate: Rate },
    AckTimeout(usize, Rate),
}

/// The shared channel, with a radio for each station. `C` is the type of a frame's payload.
pub struct Channel<C> {
    pub settings: Settings,
    /// Airtime summed over all senders.
    pub sent: Usage,
    /// The airtime of the frames that each station sent or received.
    pub heard: Vec<Usage>,
    radios: Vec<Radio<C>>,
    /// When each host's latest frame reaches its radio, so that a host's frames stay in order.
    handed_over: Vec<Time>,
    dice: Dice,
    /// Pending events by time. A serial number keeps simultaneous events in the order of
    /// scheduling.
    agenda: BTreeMap<(Time, u64), Event<C>>,
    numbered: u64,
}

impl<C: Clone> Channel<C> {
    pub fn new(stations: usize, settings: Settings, seed: u64) -> Self {
        Self {
            settings,
            sent: Usage::default(),
            heard: vec![Usage::default(); stations],
            radios: (0..stations).map(|_| Radio::new()).collect(),
            handed_over: vec![Time::ZERO; stations],
            dice: Dice::new(seed),
            agenda: BTreeMap::new(),
            numbered: 0,
        }
    }

    pub fn reset_usage(&mut self) {
        self.sent = Usage::default();
        self.heard.fill(Usage::default());
    }

    /// Sends `bytes` of payload to one station, or with `None` to all.
    pub fn send(
        &mut self,
        now: Time,
        (from, to): (usize, Option<usize>),
        bytes: usize,
        is_control: bool,
        cargo: C,
    ) {
        let [least, most] = HOST_DELAY;
        let since = (now + least + self.dice.span(most - least)).max(self.handed_over[from]);
        self.handed_over[from] = since;
        let bytes = bytes + FRAMING_BYTES;
        let frame = Queued { to, bytes, is_control, cargo, since, failures: 0, delivered: false };
        self.schedule(since, Event::Enqueue(from, frame));
    }

    pub(crate) fn next_event(&self) -> Option<Time> {
        self.agenda.first_key_value().map(|((at, _), _)| *at)
    }

    /// Runs the earliest pending event, and returns the frames that it delivers.
    pub fn step(&mut self, medium: &Medium) -> Vec<Arrival<C>> {
        let Some(((now, _), event)) = self.agenda.pop_first() else { return Vec::new() };
        match event {
            Event::Enqueue(station, frame) => {
                self.radios[station].enqueue(frame);
                self.contend(now, station);
            }
            Event::BackOffEnds(station) => self.send_next(now, medium, station),
            Event::TransmissionEnds(transmission) => return self.end(now, transmission),
            Event::Acknowledge { from, to, rate } if !self.radios[from].transmitting => {
                self.begin(now, medium, from, rate.for_ack(), rate.ack_airtime(), Some((to, rate)));
            }
            Event::Acknowledge { to, rate, .. } => self.conclude(now, to, rate, false),
            Event::AckTimeout(station, rate) => self.conclude(now, station, rate, false),
        }
        Vec::new()
    }

    fn schedule(&mut self, at: Time, event: Event<C>) {
        self.numbered += 1;
        self.agenda.insert((at, self.numbered), event);
    }

    fn contend(&mut self, now: Time, station: usize) {
        if let Some(turn) = self.radios[station].contend(now, &mut self.dice) {
            self.schedule(turn, Event::BackOffEnds(station));
        }
    }

    fn send_next(&mut self, now: Time, medium: &Medium, station: usize) {
        let radio = &mut self.radios[station];
        if radio.countdown.is_none_or(|(_, ends)| ends != now) {
            return;
        }
        let Some(frame) = radio.dequeue(now) else { return };
        let rate = match (frame.to, self.settings.unicast_rate) {
            (None, _) => self.settings.broadcast_rate,
            (Some(_), Some(fixed)) => fixed,
            (Some(to), None) => {
                radio.rates.entry(to).or_default().choose(frame.failures, &mut self.dice)
            }
        };
        let airtime = rate.airtime(frame.bytes);
        self.sent.add(frame.is_control, airtime);
        self.heard[station].add(frame.is_control, airtime);
        radio.sending = Some(frame);
        self.begin(now, medium, station, rate, airtime, None);
    }

    fn begin(
        &mut self,
        now: Time,
        medium: &Medium,
        from: usize,
        rate: Rate,
        airtime: Duration,
        acknowledges: Option<(usize, Rate)>,
    ) {
        self.numbered += 1;
        let number = self.numbered;
        self.radios[from].begin_transmitting();
        self.contend(now, from);
        for (station, link) in medium.in_range(from) {
            let power = phy::signal(link.path_loss_db, self.settings.fading, &mut self.dice);
            self.radios[*station].signal_begins(number, power);
            self.contend(now, *station);
        }
        let reached = medium.in_range(from).keys().copied().collect();
        let transmission = Transmission { number, from, rate, airtime, acknowledges, reached };
        self.schedule(now + airtime, Event::TransmissionEnds(transmission));
    }

    fn end(&mut self, now: Time, transmission: Transmission) -> Vec<Arrival<C>> {
        let Transmission { number, from, rate, acknowledges, ref reached, .. } = transmission;
        self.radios[from].transmitting = false;
        let ratios = reached.iter().map(|at| (*at, self.radios[*at].signal_ends(number)));
        let receptions: Vec<_> = ratios.filter_map(|(at, ratio)| Some((at, ratio?))).collect();
        let decoded = receptions.iter().filter(|(_, ratio)| rate.is_decoded_at(*ratio));
        let decoded: Vec<_> = decoded.map(|(at, _)| *at).collect();
        let mut arrivals = Vec::new();
        if let Some((waiting, rate)) = acknowledges {
            self.conclude(now, waiting, rate, decoded.contains(&waiting));
        } else if let Some(frame) = self.radios[from].sending.take() {
            for (station, _) in &receptions {
                self.heard[*station].add(frame.is_control, transmission.airtime);
            }
            arrivals = self.deliver(now, &transmission, frame, &decoded);
        }
        reached.iter().chain([&from]).for_each(|station| self.contend(now, *station));
        arrivals
    }

    /// Hands a frame to the stations that it was for, among those that `decoded` it.
    fn deliver(
        &mut self,
        now: Time,
        &Transmission { from, rate, .. }: &Transmission,
        mut frame: Queued<C>,
        decoded: &[usize],
    ) -> Vec<Arrival<C>> {
        let addressed = |to: &&usize| !frame.delivered && frame.to.is_none_or(|only| only == **to);
        let arrival = |to: &usize| Arrival { from, to: *to, cargo: frame.cargo.clone() };
        let arrivals = decoded.iter().filter(addressed).map(arrival).collect();
        let Some(to) = frame.to else { return arrivals };
        for station in decoded {
            self.radios[*station].reserved_until = now + SIFS + rate.ack_airtime();
        }
        if decoded.contains(&to) {
            frame.delivered = true;
            self.schedule(now + SIFS, Event::Acknowledge { from: to, to: from, rate });
        } else {
            self.schedule(now + SIFS + SLOT + rate.ack_airtime(), Event::AckTimeout(from, rate));
        }
        self.radios[from].sending = Some(frame);
        arrivals
    }

    /// Ends one attempt at a unicast frame: updates the rate control, and retransmits if need be.
    fn conclude(&mut self, now: Time, station: usize, rate: Rate, acknowledged: bool) {
        let radio = &mut self.radios[station];
        let Some(frame) = radio.sending.take() else { return };
        if let Some(minstrel) = frame.to.and_then(|to| radio.rates.get_mut(&to)) {
            minstrel.note(rate, acknowledged);
        }
        if !acknowledged {
            radio.retry(frame);
        }
        self.contend(now, station);
    }
}
