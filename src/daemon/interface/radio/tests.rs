//! Runs `Radio` against a stand-in driver, each of whose calls lasts until the test lets it return.
//! A call that was made on the test's own thread would therefore hang the test.

use std::sync::mpsc::{Receiver, sync_channel};
use std::task::Waker;

use super::*;
use crate::daemon::kernel::workers::{Workers, is_rtnl_held};
use crate::linux::nl80211::stand_in;
use crate::linux::nl80211::stand_in::Call;
use crate::linux::nl80211::stand_in::Call::*;

const BSSID: Mac = Mac([2, 0, 0, 0, 0, 1]);
const LINK: LinkInfo = LinkInfo {
    index: stand_in::INDEX,
    mac: Some(Mac([2; 6])),
    mtu: 1500,
    up: true,
    carrier: true,
    enslaved: false,
    hides_medium: false,
    physical: true,
};
const FIRST_JOIN: [Call; 6] =
    [ReadInterface, SetPowerSave, SetUp(false), SetMode, SetUp(true), Join];

struct Bench {
    radio: Radio,
    now: Time,
    /// Dropped before the workers, so that a call in progress can end.
    calls: Receiver<Call>,
    workers: Workers,
}

impl Bench {
    fn new(driver: stand_in::Radio, channel: u32) -> Self {
        let ((sender, calls), mut workers) = (sync_channel(0), Workers::default());
        let wifi = stand_in::Radio { calls: Some(sender), ..driver }.open();
        let config = format!("name = 'wlan0'\nssid = 'farm'\nchannel = {channel}");
        let worker = workers.of("wlan0").unwrap();
        let mut radio = Radio::new(toml::from_str(&config).unwrap(), LINK, worker, wifi);
        radio.start(LINK);
        Self { radio, now: Time::ZERO, calls, workers }
    }

    /// A radio that has joined, after the calls `settling`.
    fn joined(driver: stand_in::Radio, settling: &[Call]) -> Self {
        let mut bench = Self::new(driver, 1);
        bench.run_for(1, false);
        bench.confirm(&FIRST_JOIN, settling);
        bench
    }

    fn confirm(&mut self, joining: &[Call], settling: &[Call]) {
        self.finish(joining);
        self.radio.handle_join(BSSID);
        assert!(matches!(self.finish(settling), Some(News::Joined)));
    }

    /// Runs the radio's timers for some seconds, and returns the first news.
    fn run_for(&mut self, seconds: u32, has_neighbors: bool) -> Option<News> {
        (0..seconds).find_map(|_| {
            self.now = self.now + Duration::from_secs(1);
            self.radio.handle_timeout(self.now, has_neighbors)
        })
    }

    fn poll(&mut self) -> Option<News> {
        self.radio.poll(&mut Context::from_waker(Waker::noop()), self.now)
    }

    /// Lets the driver's next calls return, and checks that they are `expected`.
    fn allow(&self, expected: &[Call]) {
        let next = |_| self.calls.recv_timeout(Duration::from_secs(60)).unwrap();
        assert_eq!(expected.iter().map(next).collect::<Vec<_>>(), expected);
    }

    /// Checks that the worker makes exactly the calls `expected`, and returns the news after them.
    fn finish(&mut self, expected: &[Call]) -> Option<News> {
        self.allow(expected);
        let mut idle = self.workers.of("wlan0").unwrap().run(|| Ok(()));
        while idle.take(&mut Context::from_waker(Waker::noop())).is_none() {
            assert_eq!(self.calls.recv_timeout(Duration::from_millis(1)).ok(), None);
        }
        self.poll()
    }
}

#[test]
fn no_step_of_a_join_waits_for_the_driver() {
    let mut bench = Bench::new(stand_in::Radio::raspberry_pi(), 1);
    for call in FIRST_JOIN {
        assert!(bench.run_for(60, false).is_none() && bench.poll().is_none());
        if call == SetMode {
            assert!(is_rtnl_held());
        }
        // The driver's report overtakes the answer to the request.
        if call == Join {
            bench.radio.handle_join(BSSID);
        }
        bench.allow(&[call]);
    }
    while bench.poll().is_none() {
        std::thread::yield_now();
    }
    assert!(bench.run_for(60, false).is_none() && bench.radio.is_joining());
    assert!(matches!(bench.finish(&[SetPowerSave]), Some(News::Joined)));
    assert_eq!(bench.radio.cell().unwrap().bssid, Some(BSSID));
}

#[test]
fn a_survey_that_hangs_is_not_repeated_and_leaves_the_radio_in_its_cell() {
    let settling = [SetPowerSave, SendFrame, SendFrame, SendFrame, SendFrame];
    let mut bench = Bench::joined(stand_in::Radio::mac80211(), &settling);
    assert!(bench.run_for(600, true).is_none() && bench.poll().is_none());
    assert!(bench.radio.cell().is_some());
    assert!(matches!(bench.finish(&[ReadInterface, ReadStations]), Some(News::Surveyed)));

    bench.radio.read_stations_at(bench.now);
    bench.radio.handle_timeout(bench.now, true);
    assert!(matches!(bench.finish(&[ReadStations]), Some(News::Surveyed)));
}

#[test]
fn a_pi_is_left_in_peace_while_it_has_neighbours_and_rejoins_when_it_has_none() {
    let mut bench = Bench::joined(stand_in::Radio::raspberry_pi(), &[SetPowerSave]);
    assert!(bench.run_for(600, true).is_none() && bench.finish(&[]).is_none());
    for spell in [30, 60] {
        assert!(bench.run_for(spell, false).is_none());
        assert!(matches!(bench.run_for(spell / 4 + 2, false), Some(News::Left)));
        bench.run_for(1, false);
        bench.confirm(&[ReadInterface, SetUp(true), Leave, Join], &[SetPowerSave]);
    }
}

#[test]
fn a_join_that_is_never_confirmed_is_tried_again() {
    let mut bench = Bench::new(stand_in::Radio::raspberry_pi(), 1);
    bench.run_for(1, false);
    bench.finish(&FIRST_JOIN);
    assert!(matches!(bench.run_for(20, false), Some(News::Failed(_))));
    bench.run_for(1, false);
    bench.confirm(&[ReadInterface, SetUp(true), Leave, Join], &[SetPowerSave]);
}

#[test]
fn a_forbidden_channel_is_waited_for_without_troubling_the_firmware() {
    let mut bench = Bench::new(stand_in::Radio::raspberry_pi(), 36);
    for _ in 0..2 {
        bench.run_for(2, false);
        let Some(News::Failed(failure)) = bench.finish(&[]) else { panic!("it has not failed") };
        assert!(failure.message.contains("no country is set"), "{failure}");
    }
}
