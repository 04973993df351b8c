use super::Class::*;
use super::*;
use crate::srp::example::{AIR, at, ms};

/// The part of the channel, in forty-eighths, that each class gets over fifty minutes in a
/// crowd of ten, if every class always has a frame to send.
fn shares<const N: usize>(senders: [Class; N]) -> [f64; N] {
    let mut pacer = Pacer::new(Time::ZERO, AIR);
    pacer.crowd = 10;
    let (mut shares, frame) = ([0.0; N], Duration::from_millis(1));
    for now in (60_000..3_060_000).map(|millis| Time::ZERO + Duration::from_millis(millis)) {
        for (share, class) in shares.iter_mut().zip(senders) {
            if pacer.ready(class) <= now {
                pacer.charge(now, class, frame);
                *share += frame.as_secs_f64() * 10.0 / 3000.0;
            }
        }
    }
    shares.map(|share| (share * 48.0).round())
}

#[test]
fn one_class_alone_gets_the_whole_share_and_none_can_starve_another() {
    // In forty-eighths of the channel.
    assert_eq!([Route, Relay, Surplus].map(|class| shares([class])), [[8.0], [8.0], [4.0]]);
    assert_eq!(shares([Handshake, Upkeep, Relay, Route]), [1.0, 1.0, 1.0, 5.0]);
}

#[test]
fn a_query_with_ten_tags_takes_under_three_milliseconds_at_a_megabit() {
    let mut pacer = Pacer::new(Time::ZERO, AIR);
    pacer.tag_bytes = 200;
    assert_eq!(pacer.broadcast_airtime(82), Duration::from_micros(192 + 320 * 8));
}

const ALL: [Class; 6] = [Route, Relay, Flood, Upkeep, Handshake, Surplus];

/// In this crowd a frame of 1 ms costs 60 ms of savings, and 20 ms of the peak limit.
fn in_crowd_of_ten(carrier: Carrier) -> Pacer {
    Pacer { crowd: 10, ..Pacer::new(Time::ZERO, carrier) }
}

/// Sends frames of 1 ms, `gap` apart, until `ready` holds one back. Returns how many were sent.
fn frames(
    pacer: &mut Pacer,
    (start, gap): (Time, Duration),
    class: Class,
    ready: fn(&Pacer, Class) -> Time,
) -> usize {
    let send = |now: &Time| {
        let is_ready = ready(pacer, class) <= *now;
        if is_ready {
            pacer.charge(*now, class, ms(1));
        }
        is_ready
    };
    (0..2000).map(|count| start + gap * count).take_while(send).count()
}

#[test]
fn a_unicast_is_charged_for_its_rate_its_acknowledgement_and_up_to_four_attempts() {
    let micros = |carrier, is_slow, attempts| {
        in_crowd_of_ten(carrier).exchange_airtime(112, is_slow, attempts).as_micros()
    };
    let (fast, slow) = (392 + 290, 1392 + 784);
    assert_eq!([micros(AIR, false, 1.0), micros(AIR, true, 1.0)], [fast, slow]);
    assert_eq!(micros(AIR, false, 3.0), fast + 2 * slow);
    assert_eq!(micros(AIR, false, 20.0), fast + 3 * slow);
    assert_eq!(micros(Carrier::Wire, true, 1.0), WIRE_UNICAST.as_micros());
}

#[test]
fn a_frame_occupies_the_air_for_its_length_and_a_wire_not_at_all() {
    let micros = |carrier| {
        [true, false].map(|is_broadcast| {
            in_crowd_of_ten(carrier).frame_airtime(112, is_broadcast).as_micros()
        })
    };
    assert_eq!([micros(AIR), micros(Carrier::Wire)], [[1392, 392], [0, 0]]);
}

#[test]
fn airtime_is_divided_among_the_crowd_on_air_and_not_on_a_wire() {
    let [air, wire] = [AIR, Carrier::Wire].map(in_crowd_of_ten);
    assert_eq!([air.time_to_earn(ms(1)), wire.time_to_earn(ms(1))], [ms(60), ms(6)]);
    assert_eq!(air.hello_interval(112), Duration::from_micros(1392) * 10 * 25);
    assert_eq!(air.contention_window(ms(1)), ms(7));
}

#[test]
fn a_burst_stops_at_the_peak_limit_except_for_handshakes() {
    let burst =
        |class| frames(&mut in_crowd_of_ten(AIR), (at(100_000), ms(0)), class, Pacer::ready);
    assert_eq!(ALL.map(burst), [41, 41, 11, 11, 51, 11]);
}

#[test]
fn at_the_peak_rate_each_class_stops_at_its_part_of_the_savings() {
    let run = |class| frames(&mut in_crowd_of_ten(AIR), (at(100_000), ms(20)), class, Pacer::ready);
    assert_eq!(ALL.map(run), [601, 526, 376, 301, 76, 31]);
}

#[test]
fn with_no_savings_each_class_still_has_its_guarantee() {
    let burst = |class, ready| {
        let mut pacer = Pacer { savings_full_at: at(200_000), ..in_crowd_of_ten(AIR) };
        frames(&mut pacer, (at(100_000), ms(0)), class, ready)
    };
    assert_eq!(ALL.map(|class| burst(class, Pacer::ready)), [13, 5, 1, 5, 5, 3]);
    assert_eq!(burst(Route, Pacer::ready_with_room), 10);
}

#[test]
fn borrowed_airtime_does_not_count_against_the_guarantee() {
    let mut pacer = in_crowd_of_ten(AIR);
    frames(&mut pacer, (at(100_000), ms(0)), Route, Pacer::ready);
    pacer.savings_full_at = at(200_000);
    pacer.peak_full_at = at(200_000);
    assert_eq!(pacer.ready(Route), at(100_000 + 13 * 160).earlier_by(CLASS_SAVINGS));
}

#[test]
fn for_its_first_twenty_seconds_a_radio_pays_half_and_handshakes_may_borrow_more() {
    let spent = |carrier, millis| {
        let mut pacer = in_crowd_of_ten(carrier);
        pacer.charge(at(millis), Route, ms(1));
        pacer.savings_full_at - at(millis)
    };
    assert_eq!([spent(AIR, 19_999), spent(AIR, 20_000)], [ms(30), ms(60)]);
    assert_eq!(spent(Carrier::Wire, 0), ms(6));

    let burst = |ready| frames(&mut in_crowd_of_ten(AIR), (at(1000), ms(0)), Handshake, ready);
    assert_eq!([burst(Pacer::ready), burst(Pacer::ready_with_room)], [401, 301]);
    assert_eq!(in_crowd_of_ten(AIR).formed_at(), at(20_000));
}

#[test]
fn only_floods_on_air_wait_for_a_crowd_to_meet() {
    let ready = |carrier, is_meeting| {
        let pacer = Pacer { is_meeting, ..in_crowd_of_ten(carrier) };
        [Flood, Relay].map(|class| pacer.ready(class).as_millis())
    };
    assert_eq!(ready(AIR, true), [20_000, 0]);
    assert_eq!([ready(AIR, false), ready(Carrier::Wire, true)], [[0, 0]; 2]);
}

#[test]
fn airtime_is_spare_while_under_a_fifth_of_the_savings_is_spent_and_no_burst_is_under_way() {
    let is_spare = |carrier, savings, peak| {
        let (savings_full_at, peak_full_at) = (at(savings), at(peak));
        Pacer { savings_full_at, peak_full_at, ..in_crowd_of_ten(carrier) }.has_spare_airtime(at(0))
    };
    assert!(is_spare(AIR, 4799, 200) && is_spare(Carrier::Wire, 4800, 201));
    assert!(!is_spare(AIR, 4800, 200) && !is_spare(AIR, 4799, 201));
}

#[test]
fn rationing_begins_where_floods_must_stop_borrowing() {
    let is_rationing =
        |spent| Pacer { savings_full_at: at(spent), ..in_crowd_of_ten(AIR) }.is_rationing(at(0));
    assert_eq!([15_000, 15_001].map(is_rationing), [false, true]);
}
