//! Finds out, in one address family, that a gateway's uplink leads nowhere, and later that it works
//! again.
//!
//! Silence alone proves nothing: the destination may be down, or may never answer. So silence
//! starts a *trial*, which probes the silent destinations through their gateway and through others.
//! Only hosts that this member's own traffic is going to are ever probed.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use srp_proto::identity::MemberId;
use srp_proto::{KnownGateway, Time};
use tracing::{info, warn};

use super::probe::{Probe, ProbeTarget};
use crate::daemon::kernel::numbers::TUNNEL_NAME;
use crate::linux::ip_sockets::Way;
use crate::linux::nftables::marks::Slot;
use crate::linux::routes::Family;

/// A destination is silent if it is unanswered at this many polls in a row.
const SILENT_POLLS: u8 = 3;
/// The most destinations, and the most other gateways, in one trial.
const MAX_WITNESSES: usize = 3;
const MAX_RIVALS: usize = 4;
/// A dead uplink loses its TCP connections host by host, up to this many hosts, and then all at
/// once. An uplink that fails to reach only a few hosts thus keeps its other connections.
const MAX_LOST_HOSTS: usize = 16;
/// How long the suspect is tried alone. Trying other gateways costs route discoveries.
const HEAD_START: Duration = Duration::from_secs(1);
/// How long the suspect has to answer, and how long the others have.
const SUSPECT_PATIENCE: Duration = Duration::from_millis(3500);
const RIVAL_PATIENCE: Duration = Duration::from_secs(6);
/// The hold-down before a destination is probed again: if it answered, and if it answered nowhere.
const RESTS: [Duration; 2] = [Duration::from_secs(4), Duration::from_secs(10)];
/// How long a doubt lasts that no other gateway could confirm.
const DOUBT_LIFETIME: Duration = Duration::from_secs(30);
/// The first and the longest wait before a dead uplink is tried again. The wait doubles each time,
/// and starts afresh after `FORGIVENESS` without a failure.
const RETRY_WAITS: [Duration; 2] = [Duration::from_secs(10), Duration::from_secs(160)];
const FORGIVENESS: Duration = Duration::from_secs(600);

/// The outside hosts of the last two seconds' traffic through one gateway.
#[derive(Default)]
pub(super) struct Exchanges {
    /// The destinations, each with a TCP port on which it should be listening.
    pub sent: BTreeMap<IpAddr, Option<u16>>,
    pub heard: BTreeSet<IpAddr>,
}

impl Exchanges {
    /// Whether the traffic shows that the uplink works. A private address does not, since it may
    /// belong to the router that has lost its upstream, unless it is one of `witnesses`.
    fn vouches(&self, witnesses: &[ProbeTarget]) -> bool {
        self.heard.iter().any(|address| is_evidence(*address, witnesses))
    }
}

fn is_evidence(address: IpAddr, witnesses: &[ProbeTarget]) -> bool {
    let is_private = match address {
        IpAddr::V4(address) => {
            let is_carrier_grade = matches!(address.octets(), [100, 64..128, ..]);
            address.is_private() || address.is_link_local() || is_carrier_grade
        }
        IpAddr::V6(address) => address.is_unique_local() || address.is_unicast_link_local(),
    };
    !is_private || witnesses.iter().any(|witness| witness.address == address)
}

/// The ways to probe the first few of `destinations`: by ping, and by TCP where a port is known.
fn witnesses<'a>(
    destinations: impl Iterator<Item = (&'a IpAddr, &'a Option<u16>)>,
) -> Vec<ProbeTarget> {
    let ways = destinations.take(MAX_WITNESSES).flat_map(|(&address, port)| {
        [None].into_iter().chain(port.map(Some)).map(move |port| ProbeTarget { address, port })
    });
    ways.collect()
}

pub(super) struct Surroundings<'a> {
    pub now: Time,
    pub family: Family,
    pub chosen: MemberId,
    pub gateways: Vec<KnownGateway>,
    pub slots: &'a BTreeMap<MemberId, Slot>,
}

impl Surroundings<'_> {
    fn probe(&self, gateway: MemberId, witnesses: &[ProbeTarget]) -> Option<Probe> {
        let way = Way { mark: self.slots.get(&gateway)?.probe_mark(), device: Some(TUNNEL_NAME) };
        Some(Probe::start(self.now, witnesses, way))
    }

    /// Silence says nothing about the uplink of a gateway that the mesh does not deliver to.
    fn is_reachable(&self, id: MemberId) -> bool {
        self.gateways.iter().any(|gateway| gateway.id == id && !gateway.unreachable)
    }
}

struct Trial {
    suspect: MemberId,
    witnesses: Vec<ProbeTarget>,
    /// The destinations that have gone unanswered during the trial.
    lost: BTreeSet<IpAddr>,
    began: Time,
    probe: Probe,
    /// The probes through other gateways, once the head start is over.
    rivals: Option<Vec<(MemberId, Probe)>>,
}

struct Doubt {
    /// The hosts that did not answer through the gateway.
    witnesses: Vec<ProbeTarget>,
    /// Empty unless the witnesses answered through another gateway. Then it holds all the
    /// destinations that were unanswered at the time.
    lost: BTreeSet<IpAddr>,
    /// When a proven doubt is next tested, or an unproven one is dropped.
    until: Time,
}

impl Doubt {
    fn is_proven(&self) -> bool {
        !self.lost.is_empty()
    }
}

/// Adds hosts to `lost` until it shows that there are more than `MAX_LOST_HOSTS`.
fn add_lost(lost: &mut BTreeSet<IpAddr>, hosts: impl IntoIterator<Item = IpAddr>) {
    for host in hosts {
        if lost.len() <= MAX_LOST_HOSTS {
            lost.insert(host);
        }
    }
}

#[derive(Default)]
pub(super) struct Silence {
    /// For how many polls in a row each destination has been unanswered through a gateway.
    unanswered: BTreeMap<(MemberId, IpAddr), u8>,
    /// Until when each lately probed destination is left alone.
    resting: BTreeMap<IpAddr, Time>,
    trial: Option<Trial>,
    /// A probe through a gateway whose uplink was dead, and when it began.
    retrial: Option<(MemberId, Probe, Time)>,
    doubts: BTreeMap<MemberId, Doubt>,
    /// The last wait before a retrial, and when it began.
    last_wait: Option<(Duration, Time)>,
    /// Counts trials, so that many gateways take turns as rivals.
    turn: usize,
}

impl Silence {
    /// The gateways whose uplinks have been shown to lead nowhere.
    pub(super) fn dead(&self) -> impl Iterator<Item = MemberId> {
        self.doubts.iter().filter(|(_, doubt)| doubt.is_proven()).map(|(gateway, _)| *gateway)
    }

    /// The hosts whose connections should leave a gateway with a dead uplink. `None` if all should.
    pub(super) fn lost_hosts(&self, gateway: MemberId) -> Option<BTreeSet<IpAddr>> {
        Some(self.doubts.get(&gateway)?.lost.clone()).filter(|lost| lost.len() <= MAX_LOST_HOSTS)
    }

    pub(super) fn unanswered(&self, gateway: MemberId) -> BTreeSet<IpAddr> {
        let witnesses = self.doubts.get(&gateway).into_iter().flat_map(|doubt| &doubt.witnesses);
        witnesses.map(|witness| witness.address).collect()
    }

    /// Returns the gateways to choose among, if the choice should be made again.
    pub(super) fn poll(
        &mut self,
        around: &Surroundings<'_>,
        traffic: &BTreeMap<MemberId, Exchanges>,
    ) -> Option<Vec<MemberId>> {
        let vouched = |gateway: &MemberId, witnesses: &[ProbeTarget]| {
            traffic.get(gateway).is_some_and(|exchanges| exchanges.vouches(witnesses))
        };
        self.resting.retain(|_, until| *until > around.now);
        self.doubts.retain(|gateway, doubt| {
            let stands = doubt.is_proven() || around.now < doubt.until;
            // Only a retrial clears a gateway that was left, so that traffic then returns to it.
            let was_left = doubt.is_proven() && *gateway != around.chosen;
            let is_cleared = !was_left && vouched(gateway, &doubt.witnesses);
            stands && !is_cleared && around.slots.contains_key(gateway)
        });
        self.trial.take_if(|trial| {
            vouched(&trial.suspect, &trial.witnesses) || !around.is_reachable(trial.suspect)
        });
        self.count_unanswered(around, traffic);
        match self.trial.take() {
            Some(trial) => self.continue_trial(around, trial),
            None => {
                self.trial = self.begin_trial(around, traffic);
                self.retry(around, traffic.get(&around.chosen))
            }
        }
    }

    fn count_unanswered(
        &mut self,
        around: &Surroundings<'_>,
        traffic: &BTreeMap<MemberId, Exchanges>,
    ) {
        let before = std::mem::take(&mut self.unanswered);
        for (gateway, exchanges) in traffic {
            if exchanges.vouches(&[]) || !around.is_reachable(*gateway) {
                continue;
            }
            for address in exchanges.sent.keys().filter(|it| !exchanges.heard.contains(it)) {
                let polls = before.get(&(*gateway, *address)).copied().unwrap_or(0);
                self.unanswered.insert((*gateway, *address), polls.saturating_add(1));
            }
        }
    }

    fn begin_trial(
        &self,
        around: &Surroundings<'_>,
        traffic: &BTreeMap<MemberId, Exchanges>,
    ) -> Option<Trial> {
        traffic.iter().find_map(|(&suspect, exchanges)| {
            let mut silent = Vec::from_iter(exchanges.sent.iter().filter(|(address, _)| {
                let polls = self.unanswered.get(&(suspect, **address));
                polls >= Some(&SILENT_POLLS) && !self.resting.contains_key(address)
            }));
            silent.sort_by_key(|(address, port)| (!is_evidence(**address, &[]), port.is_none()));
            let witnesses = Some(witnesses(silent.into_iter())).filter(|it| !it.is_empty())?;
            let probe = around.probe(suspect, &witnesses)?;
            let lost = witnesses.iter().map(|witness| witness.address).collect();
            Some(Trial { suspect, witnesses, lost, began: around.now, probe, rivals: None })
        })
    }

    fn continue_trial(
        &mut self,
        around: &Surroundings<'_>,
        mut trial: Trial,
    ) -> Option<Vec<MemberId>> {
        let (now, suspect) = (around.now, trial.suspect);
        if trial.probe.poll(now) {
            if suspect == around.chosen {
                self.doubts.remove(&suspect);
            }
            self.rest(&trial.witnesses, now + RESTS[0]);
            return None;
        }
        let unanswered = self.unanswered.keys().filter(|(gateway, _)| *gateway == suspect);
        add_lost(&mut trial.lost, unanswered.map(|(_, address)| *address));
        let age = now - trial.began;
        if age >= HEAD_START && trial.rivals.is_none() {
            trial.rivals = Some(self.probe_rivals(around, &trial));
        }
        let rivals = trial.rivals.iter_mut().flatten();
        let working =
            Vec::from_iter(rivals.filter_map(|(id, probe)| probe.poll(now).then_some(*id)));
        let is_alone = trial.rivals.as_ref().is_some_and(Vec::is_empty);
        let patience =
            if working.is_empty() && !is_alone { RIVAL_PATIENCE } else { SUSPECT_PATIENCE };
        if age < patience {
            self.trial = Some(trial);
            return None;
        }
        let Trial { witnesses, mut lost, .. } = trial;
        if working.is_empty() {
            self.rest(&witnesses, now + RESTS[1]);
            if !self.dead().any(|dead| dead == suspect) {
                let until = now + DOUBT_LIFETIME;
                self.doubts.insert(suspect, Doubt { witnesses, lost: BTreeSet::new(), until });
            }
            return None;
        }
        warn!(gateway = %suspect, "hosts that are silent through this gateway answer through another");
        self.doubts.retain(|gateway, _| !working.contains(gateway));
        self.rest(&witnesses, now + RESTS[0]);
        let earlier = self.doubts.remove(&suspect).filter(Doubt::is_proven);
        let until = earlier.as_ref().map_or_else(|| self.next_retrial(now), |doubt| doubt.until);
        add_lost(&mut lost, earlier.into_iter().flat_map(|doubt| doubt.lost));
        self.doubts.insert(suspect, Doubt { witnesses, lost, until });
        (suspect == around.chosen).then_some(working)
    }

    /// Prefers the chosen gateway, and then those that last announced an uplink.
    fn probe_rivals(&mut self, around: &Surroundings<'_>, trial: &Trial) -> Vec<(MemberId, Probe)> {
        let mut rivals = around.gateways.clone();
        rivals.retain(|gateway| gateway.id != trial.suspect);
        let shift = self.turn.checked_rem(rivals.len()).unwrap_or(0);
        rivals.rotate_left(shift);
        self.turn = shift + MAX_RIVALS;
        rivals.sort_by_key(|it| (it.id != around.chosen, !it.uplinks[around.family as usize]));
        let probe = |it: &KnownGateway| Some((it.id, around.probe(it.id, &trial.witnesses)?));
        rivals.iter().take(MAX_RIVALS).filter_map(probe).collect()
    }

    fn rest(&mut self, witnesses: &[ProbeTarget], until: Time) {
        self.resting.extend(witnesses.iter().map(|witness| (witness.address, until)));
    }

    fn next_retrial(&mut self, now: Time) -> Time {
        let [first, longest] = RETRY_WAITS;
        let recent = self.last_wait.filter(|(_, began)| now - *began < FORGIVENESS);
        let wait = recent.map_or(first, |(wait, _)| (wait * 2).min(longest));
        self.last_wait = Some((wait, now));
        now + wait
    }

    /// Tries a dead uplink again, with hosts that are answering through the chosen gateway. If it
    /// works, its gateway and the chosen one are compared by their routes.
    fn retry(
        &mut self,
        around: &Surroundings<'_>,
        current: Option<&Exchanges>,
    ) -> Option<Vec<MemberId>> {
        let now = around.now;
        let Some((gateway, mut probe, began)) = self.retrial.take() else {
            let current = current?;
            let mut due = self.doubts.iter().filter(|(gateway, doubt)| {
                doubt.is_proven() && doubt.until <= now && **gateway != around.chosen
            });
            self.retrial = due.find_map(|(gateway, doubt)| {
                let live = current.sent.iter().filter(|(address, _)| {
                    current.heard.contains(address) && is_evidence(**address, &doubt.witnesses)
                });
                let witnesses = Some(witnesses(live)).filter(|it| !it.is_empty())?;
                Some((*gateway, around.probe(*gateway, &witnesses)?, now))
            });
            return None;
        };
        if probe.poll(now) {
            info!(%gateway, "this gateway's uplink works again");
            self.doubts.remove(&gateway);
            return Some(vec![gateway, around.chosen]);
        }
        if now - began < SUSPECT_PATIENCE {
            self.retrial = Some((gateway, probe, began));
        } else {
            let until = self.next_retrial(now);
            self.doubts.entry(gateway).and_modify(|doubt| doubt.until = until);
        }
        None
    }
}
