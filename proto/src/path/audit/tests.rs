use super::Verdict::{Delivers, Loses};
use super::*;
use crate::action::Port;
use crate::pacer::{Carrier, Class};
use crate::srp::example::{AIR, context, member, ms};

const PACKET_BYTES: u64 = 100;

/// An audited flow, with the test in the roles of the host and the destination.
struct Flow {
    cx: Context,
    audit: Audit,
    /// The destination's count.
    received: u64,
    urgency: Urgency,
    two_way: bool,
    receipt_delay: Duration,
}

impl Flow {
    fn new(carrier: Carrier) -> Self {
        let cx = context(carrier);
        let (audit, urgency) = (Audit::new(&cx), Urgency::Usual);
        Self { cx, audit, received: 0, urgency, two_way: false, receipt_delay: ms(0) }
    }

    /// A flow on a wire that has had its first receipt, from which intervals are counted.
    fn started() -> Self {
        let mut flow = Self::new(Carrier::Wire);
        assert_eq!(flow.interval(1, 1), None);
        flow
    }

    fn wait(&mut self, span: Duration) {
        self.cx.now = self.cx.now + span;
    }

    fn send(&mut self, packets: u64, heard: u64) -> Option<Verdict> {
        let sent = Volume { packets, bytes: packets * PACKET_BYTES };
        self.audit.note_sent(self.cx.now, Traffic { sent, heard }, self.two_way)
    }

    fn tally(&mut self, urgency: Urgency) -> Option<Tally> {
        let pair = Pair { source: member(0), destination: member(1) };
        self.audit.take_tally(&mut self.cx, pair, urgency)
    }

    /// Sends `packets`, of which `arrived` arrive. Then, 400 ms later, has them counted.
    fn interval(&mut self, packets: u64, arrived: u64) -> Option<Verdict> {
        self.send(packets, 0);
        self.received += arrived * PACKET_BYTES;
        self.wait(RECHECK);
        self.tally(Urgency::Now).unwrap();
        self.wait(self.receipt_delay);
        self.audit.note_received(self.cx.now, self.received)
    }

    /// A burst of loss, and a recheck that finds none.
    fn burst(&mut self) -> Option<Verdict> {
        assert_eq!(self.interval(40, 0), None);
        self.interval(10, 10)
    }

    fn deliver(&mut self, intervals: usize) {
        (0..intervals).for_each(|_| assert_eq!(self.interval(10, 10), Some(Delivers)));
    }

    /// Delivers a packet every `gap` milliseconds, each with `heard` answers, until a tally is due.
    /// Answers the tally, and returns it with the milliseconds that passed.
    fn until_tally(&mut self, gap: u64, heard: u64) -> (u64, Tally) {
        for packets in 1..1000 {
            self.wait(ms(gap));
            self.send(1, heard);
            self.received += PACKET_BYTES;
            if let Some(tally) = self.tally(self.urgency) {
                self.audit.note_received(self.cx.now, self.received);
                return (packets * gap, tally);
            }
        }
        panic!("no tally was sent");
    }

    /// The milliseconds before each of the next tallies.
    fn waits<const N: usize>(&mut self, gap: u64, heard: u64) -> [u64; N] {
        [(); N].map(|()| self.until_tally(gap, heard).0)
    }

    /// Sends a tally that gets no receipt, and lets it fail.
    fn lose_receipt(&mut self) -> Option<Verdict> {
        self.tally(Urgency::Now).unwrap();
        self.wait(LONGEST_WAIT - ms(1));
        assert_eq!((self.send(1, 0), self.tally(Urgency::Now)), (None, None));
        self.wait(ms(1));
        self.send(0, 0)
    }
}

#[test]
fn a_route_delivers_if_three_quarters_of_at_least_four_packets_arrive() {
    let verdict = |packets, arrived| Flow::started().interval(packets, arrived);
    assert_eq!([verdict(4, 3), verdict(100, 75)], [Some(Delivers); 2]);
    assert_eq!([verdict(3, 3), verdict(100, 74)], [None; 2]);
}

#[test]
fn a_route_is_lossy_after_a_recheck_if_eight_packets_are_missing_or_three_and_none_arrived() {
    let rechecked = |packets, arrived| {
        let mut flow = Flow::started();
        assert_eq!(flow.interval(packets, arrived), None);
        flow.interval(0, 0)
    };
    assert_eq!([rechecked(20, 12), rechecked(20, 13)], [Some(Loses(600)), None]);
    assert_eq!([rechecked(3, 0), rechecked(2, 0)], [Some(Loses(0)), None]);
    assert_eq!(rechecked(100, 74), Some(Loses(740)));
}

#[test]
fn a_route_that_has_stopped_is_not_excused_by_what_it_delivered_before() {
    let mut flow = Flow::started();
    let verdicts = [(3, 3), (3, 0), (0, 0)].map(|(sent, arrived)| flow.interval(sent, arrived));
    assert_eq!(verdicts, [None, None, Some(Loses(0))]);
}

#[test]
fn good_rechecks_cancel_three_bursts_and_four_good_intervals_earn_another() {
    for (good_before, good_after, verdict) in
        [(0, 3, Loses(200)), (0, 4, Delivers), (50, 0, Loses(200))]
    {
        let mut flow = Flow::started();
        flow.deliver(good_before);
        assert_eq!([(); 3].map(|()| flow.burst()), [Some(Delivers); 3]);
        flow.deliver(good_after);
        assert_eq!(flow.burst(), Some(verdict), "{good_before}, {good_after}");
    }
}

/// How many intervals it takes to find a route lossy, if `arrived` of every 40 packets arrive and
/// receipts take `delay` milliseconds.
fn intervals_to_convict(mut flow: Flow, arrived: u64, delay: u64) -> Option<usize> {
    flow.receipt_delay = ms(delay);
    (1..10).find(|_| matches!(flow.interval(40, arrived), Some(Loses(_))))
}

#[test]
fn late_receipts_excuse_partial_loss_for_two_more_rechecks_within_1200_ms() {
    let intervals = |arrived, delay| intervals_to_convict(Flow::started(), arrived, delay).unwrap();
    assert_eq!([99, 100, 200, 399, 400].map(|delay| intervals(20, delay)), [2, 4, 3, 3, 2]);
    assert_eq!(intervals(0, 100), 2);
}

#[test]
fn late_receipts_excuse_nothing_once_fewer_than_two_rechecks_are_left() {
    for (good, intervals) in [(3, 2), (4, 3)] {
        let mut flow = Flow::started();
        assert_eq!([flow.burst(), flow.burst()], [Some(Delivers); 2]);
        flow.deliver(good);
        assert_eq!(intervals_to_convict(flow, 20, 100), Some(intervals));
    }
}

#[test]
fn two_unanswered_tallies_in_a_row_are_total_loss() {
    let mut flow = Flow::started();
    assert_eq!(flow.lose_receipt(), None);
    flow.deliver(1);
    assert_eq!([flow.lose_receipt(), flow.lose_receipt()], [None, Some(Loses(0))]);
}

#[test]
fn a_receipt_is_overdue_after_two_round_trips_and_at_least_700_ms_or_twice_that_on_air() {
    for (carrier, round_trip, wait) in [(Carrier::Wire, 10, 700), (AIR, 10, 1400), (AIR, 900, 1800)]
    {
        let mut flow = Flow::new(carrier);
        flow.tally(Urgency::Now).unwrap();
        let is_overdue = |after| flow.audit.is_overdue(flow.cx.now + ms(after), ms(round_trip));
        assert_eq!([wait - 1, wait].map(is_overdue), [false, true]);
    }
}

#[test]
fn a_commit_for_another_path_voids_the_shortfall_and_the_unanswered_tally_before_it() {
    let mut flow = Flow::started();
    assert_eq!([flow.interval(40, 0), flow.lose_receipt()], [None; 2]);
    flow.audit.interrupt();
    assert_eq!([flow.lose_receipt(), flow.interval(0, 0), flow.interval(0, 0)], [None; 3]);
}

#[test]
fn a_shortfall_or_an_unanswered_tally_is_rechecked_in_400_ms_even_with_no_traffic() {
    let (mut short, mut unanswered) = (Flow::started(), Flow::started());
    short.interval(40, 0);
    short.wait(RECHECK - ms(1));
    assert_eq!(short.tally(Urgency::Usual), None);
    short.wait(ms(1));
    assert!(short.tally(Urgency::Usual).is_some());

    unanswered.tally(Urgency::Now).unwrap();
    unanswered.wait(LEAST_RECEIPT_WAIT);
    unanswered.audit.note_confirmed(unanswered.cx.now, ms(10));
    assert!(unanswered.tally(Urgency::Usual).is_some());
}

#[test]
fn on_air_the_first_tally_waits_for_a_second_packet_or_for_the_eighth_if_they_are_answered() {
    let packets = |carrier, heard| Flow::new(carrier).until_tally(1, heard).0;
    assert_eq!([packets(Carrier::Wire, 0), packets(Carrier::Wire, 1)], [1, 1]);
    assert_eq!([packets(AIR, 0), packets(AIR, 1)], [2, 8]);
}

#[test]
fn a_new_route_is_judged_early_unless_its_flow_is_slow_and_answered() {
    let second_wait = |gap, heard| Flow::new(Carrier::Wire).waits::<2>(gap, heard)[1];
    assert_eq!([50, 200, 500].map(|gap| second_wait(gap, 0)), [400, 800, 1000]);
    assert_eq!([50, 200].map(|gap| second_wait(gap, 1)), [400, 64 * 200]);
}

#[test]
fn a_good_route_is_tallied_every_second_or_every_four_for_a_trickle() {
    for carrier in [Carrier::Wire, AIR] {
        let settled_wait = |gap| Flow::new(carrier).waits::<8>(gap, 0)[7];
        assert_eq!([10, 350, 400, 4000].map(settled_wait), [1000, 1050, 4000, 4000]);
    }
}

#[test]
fn a_burst_that_is_over_is_tallied_as_a_trickle() {
    let mut flow = Flow::started();
    flow.deliver(1);
    flow.send(ANSWERED_PACKETS, 0);
    let tallied = [(); 2].map(|()| {
        flow.wait(TRICKLE_INTERVAL / 2);
        flow.tally(Urgency::Usual).is_some()
    });
    assert_eq!(tallied, [false, true]);
}

#[test]
fn return_traffic_postpones_a_tally_by_64_packets_and_at_most_16_seconds() {
    let settled_wait = |gap| Flow::new(Carrier::Wire).waits::<4>(gap, 1)[3];
    assert_eq!([10, 100, 500].map(settled_wait), [1000, 6400, 16_000]);
}

#[test]
fn a_route_to_the_gateway_is_tallied_every_second_however_slow_or_well_answered() {
    for heard in [0, 1] {
        let mut flow = Flow { urgency: Urgency::Close, ..Flow::new(Carrier::Wire) };
        assert_eq!(flow.waits::<8>(500, heard)[7], 1000);
    }
}

#[test]
fn with_no_spare_airtime_only_a_route_to_the_gateway_is_tallied_more_than_every_four_seconds() {
    for (urgency, wait) in [(Urgency::Usual, 4000), (Urgency::Close, 1000)] {
        let mut flow = Flow { urgency, ..Flow::new(AIR) };
        let now = flow.cx.now;
        flow.cx.pacer(Port(0)).charge(now, Class::Route, ms(60_000));
        assert_eq!(flow.waits::<4>(100, 0)[3], wait);
    }
}

#[test]
fn a_route_is_watched_closely_after_a_shortfall_or_when_its_answers_stop() {
    let mut flow = Flow::started();
    flow.deliver(1);
    flow.burst();
    assert_eq!(flow.waits(100, 0), [400, 1000]);

    let mut flow = Flow::new(Carrier::Wire);
    flow.waits::<4>(500, 1);
    assert_eq!(flow.waits(500, 0), [1000, 1000, 4000]);
}

#[test]
fn a_tally_asks_for_probes_from_eight_steady_packets_a_second_unless_answers_replace_them() {
    let watch = |gap, heard, two_way| {
        let mut flow = Flow { two_way, ..Flow::new(Carrier::Wire) };
        flow.waits::<3>(gap, heard);
        flow.until_tally(gap, heard).1.watch
    };
    assert!(watch(125, 0, true) && watch(125, 1, false));
    assert!(!watch(126, 0, true) && !watch(125, 1, true));

    // Neither one packet nor a burst that is over makes a route busy.
    for (packets, pause) in [(1, 100), (100, 2000)] {
        let mut flow = Flow::started();
        flow.deliver(1);
        flow.send(packets, 0);
        flow.wait(ms(pause));
        assert!(!flow.tally(Urgency::Now).unwrap().watch, "{packets}");
    }
}
