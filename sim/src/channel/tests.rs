use super::*;
use crate::medium::Conditions;

/// A channel at 1 Mbit/s, with these links and their path loss.
fn channel(fading: u8, links: &[(usize, usize, f64)]) -> (Channel<()>, Medium) {
    let (rate, mut medium) = (phy::RATES[0], Medium::new(3));
    for &(a, b, path_loss_db) in links {
        medium.connect(Time::ZERO, a, b, Conditions { path_loss_db, ..Default::default() });
    }
    (
        Channel::new(3, Settings { fading, broadcast_rate: rate, unicast_rate: Some(rate) }, 1),
        medium,
    )
}

/// Each sender sends `burst` frames of 100 bytes, once a second for 500 s. Counts what node 1 gets.
fn arrivals(
    (channel, medium): &mut (Channel<()>, Medium),
    senders: &[usize],
    to: Option<usize>,
    burst: usize,
) -> usize {
    let mut arrived = 0;
    for second in 0..500 {
        for from in senders.repeat(burst) {
            channel.send(Time::ZERO + Duration::from_secs(second), (from, to), 100, true, ());
        }
        while channel.next_event().is_some() {
            arrived += channel.step(medium).iter().filter(|arrival| arrival.to == 1).count();
        }
    }
    arrived
}

#[test]
fn a_broadcast_takes_its_preamble_and_a_microsecond_a_bit() {
    let mut pair = channel(0, &[(0, 1, 80.0)]);
    assert_eq!(arrivals(&mut pair, &[0], None, 1), 500);
    let airtime = Duration::from_micros(192 + 138 * 8) * 500;
    let heard: Vec<_> = pair.0.heard.iter().map(|usage| usage.control).collect();
    assert_eq!((pair.0.sent.control, heard), (airtime, vec![airtime, airtime, Duration::ZERO]));
}

#[test]
fn senders_that_hear_each_other_take_turns_and_hidden_ones_collide() {
    let links = [(0, 1, 80.0), (1, 2, 80.0), (0, 2, 80.0)];
    // At 1 Mbit/s a receiver may still decode the first of two equally strong frames.
    assert_eq!(arrivals(&mut channel(0, &links[..2]), &[0, 2], None, 1), 500);
    assert!(arrivals(&mut channel(0, &links), &[0, 2], None, 1) > 950);
}

#[test]
fn fading_loses_broadcasts_that_unicast_retries_deliver_once_each() {
    // Nakagami's distribution with m = 3 puts 67% of this link's frames above the threshold.
    let link = [(0, 1, phy::path_loss(220.0))];
    assert!((310..360).contains(&arrivals(&mut channel(3, &link), &[0], None, 1)));
    assert!((498..=500).contains(&arrivals(&mut channel(3, &link), &[0], Some(1), 1)));
}

#[test]
fn a_full_queue_drops() {
    let arrived = arrivals(&mut channel(0, &[(0, 1, 80.0)]), &[0], Some(1), 100);
    assert!((64 * 500..=65 * 500).contains(&arrived), "{arrived}");
}
