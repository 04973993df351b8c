//! An encrypted network: conversion, the exchange of keys, and sealed datagrams.

use std::cell::{Cell, RefCell};
use std::net::Ipv4Addr;

use srp_proto::identity::{Keyring, Roster};
use srp_proto::{LookupError, is_data_frame};
use srp_sim::rig::*;

const GROUP: Group = Group::V4(Ipv4Addr::BROADCAST);
const LINE: &[&[usize]] = &[&[0, 1, 2, 3]];

fn minutes(count: u64) -> Duration {
    Duration::from_secs(60 * count)
}

/// Has the authority encrypt the network, and publishes that on `node`.
fn publish_encryption(world: &mut World, cast: &mut Cast, node: usize) {
    cast.authority.encrypt().unwrap();
    for signed in cast.authority.roster_file().in_order() {
        world.with_node(node, |core, now| core.handle_certificate(now, signed.clone()).unwrap());
    }
}

/// A mapped network that has been converted, and whose nodes have stored that.
fn encrypted(chains: &[&[usize]]) -> (World, Cast) {
    let size = chains.iter().copied().flatten().max().unwrap() + 1;
    let mut cast = Cast::acquainted(size, Metric::Hops);
    let mut world = world_of(&cast, basic(), chains);
    world.advertise_all();
    publish_encryption(&mut world, &mut cast, 0);
    world.run(ms(15_000));
    world.stations.iter_mut().for_each(|it| it.keyring = it.node.keyring().clone());
    (world, cast)
}

/// Whether `to` can read what `from` sends.
fn is_readable(world: &World, from: usize, to: usize) -> bool {
    world.stations[from].protecting.get(&id(to)).is_some_and(|sent| {
        let mut accepted = world.stations[to].accepted.iter();
        accepted.any(|it| (it.peer, it.spi, &it.key) == (id(from), sent.spi, &sent.key))
    })
}

#[track_caller]
fn assert_agreed(world: &World, a: usize, b: usize) {
    assert_eq!([is_readable(world, a, b), is_readable(world, b, a)], [true; 2]);
}

/// How often `node` has begun to send under a new key.
fn keys_used(world: &World, node: usize) -> usize {
    let records = world.log.iter().filter(|record| record.node == node);
    records.filter(|record| matches!(record.what, Observed::Protected(_))).count()
}

fn broadcast(world: &mut World, node: usize, packet: &[u8]) -> Vec<usize> {
    let start = world.log.len();
    world.with_node(node, |core, now| core.handle_datagram(now, GROUP, packet.to_vec()));
    world.run(ms(1000));
    let heard = world.log[start..].iter().filter(|it| matches!(it.what, Observed::Datagram { .. }));
    heard.map(|record| record.node).collect()
}

#[test]
fn a_new_pair_makes_one_exchange_in_one_round_trip_and_no_relay_gets_a_key() {
    let (mut world, _) = encrypted(LINE);
    let began = world.log.len();
    world.lookup(0, 3).unwrap();
    assert_agreed(&world, 0, 3);
    world.run(ms(5000));
    assert_eq!([0, 1, 2, 3].map(|node| world.stations[node].accepted.len()), [1, 0, 0, 1]);
    assert_ne!(world.stations[0].accepted[0].key, world.stations[3].accepted[0].key);
    let time = |is_it: fn(&Observed) -> bool| {
        world.log[began..].iter().find(|it| it.node == 0 && is_it(&it.what)).unwrap().at
    };
    let confirmed = time(|it| matches!(it, Observed::Confirmed(_)));
    let round_trip = confirmed - time(|it| matches!(it, Observed::Committed(_)));
    assert!(time(|it| matches!(it, Observed::Protected(_))) - confirmed <= round_trip * 5 / 4);
}

#[test]
fn a_network_in_the_clear_makes_no_exchange() {
    let mut world = world(basic(), LINE);
    world.stream(0, 3, ms(2000));
    assert!(world.stations.iter().all(|it| it.accepted.is_empty() && it.protecting.is_empty()));
}

#[test]
fn a_repair_needs_no_exchange() {
    let (mut world, _) = encrypted(&[&[0, 1, 2, 3], &[0, 4, 5, 6, 3]]);
    world.stream(0, 3, ms(20_000));
    world.cut(1, 2);
    assert!(world.stream(0, 3, ms(20_000)) <= ms(500));
    assert_eq!([keys_used(&world, 0), keys_used(&world, 3)], [1, 1]);
}

#[test]
fn keys_in_use_are_replaced_with_no_gap_and_idle_ones_are_dropped_at_no_cost() {
    let (mut world, _) = encrypted(&[&[0, 1, 2]]);
    world.lookup(0, 2).unwrap();
    world.run(minutes(9));
    world.lookup(0, 2).unwrap();
    for _ in 0..1200 {
        world.stream(0, 2, ms(100));
        assert_agreed(&world, 0, 2);
    }
    assert_eq!(keys_used(&world, 0), 2);
    world.run(ms(60_000));
    let frames = world.listen();
    world.run(minutes(20));
    assert!(world.stations.iter().all(|it| it.accepted.is_empty() && it.protecting.is_empty()));
    assert_eq!(said(&frames, 0, 1, pick!(Query)).len(), 0);
}

#[test]
fn invariant_6_either_end_may_restart_and_no_lookup_ends_before_the_keys_agree_again() {
    let (mut world, _) = encrypted(LINE);
    for (restarted, source) in [(3, 0), (0, 0), (3, 3), (0, 3)] {
        world.lookup(0, 3).unwrap();
        world.run(ms(1000));
        world.restart(restarted);
        world.run(ms(30_000));
        world.lookup(source, 3 - source).unwrap();
        assert!(is_readable(&world, source, 3 - source));
        world.run(ms(500));
        assert_agreed(&world, 0, 3);
    }
}

#[test]
fn invariant_6_replayed_notes_change_no_key() {
    let (mut world, _) = encrypted(&[&[0, 1, 2]]);
    let frames = world.listen();
    world.lookup(0, 2).unwrap();
    let notes = [0, 2].map(|to| (to, said(&frames, 1, to, pick!(Query))));
    for (pause, restarts) in [(100, false), (10_000, false), (100, true), (60_000, false)] {
        if restarts {
            world.restart(2);
            world.run(ms(3000));
            world.rediscover(0, 2).unwrap();
        }
        world.run(ms(pause));
        let held = |world: &World| [0, 2].map(|node| world.stations[node].accepted.clone());
        let before = held(&world);
        for (to, queries) in &notes {
            assert!(queries.iter().any(|query| query.has_note()));
            queries.iter().for_each(|it| world.say(1, Some(*to), Message::Query(it.clone())));
        }
        world.run(ms(500));
        assert_eq!(held(&world), before);
        assert_agreed(&world, 0, 2);
    }
}

#[test]
fn the_ends_agree_whichever_of_the_exchanges_messages_a_relay_drops_or_delays() {
    for pattern in 0..64u32 {
        let (mut world, _) = encrypted(&[&[0, 1, 2]]);
        let (count, notes) = (Cell::new(0), RefCell::new(Vec::new()));
        let kept = world.withhold(1, move |message| {
            match message {
                Message::Query(query) if query.has_note() => notes.borrow_mut().push(query.id),
                Message::Reply(reply) if notes.borrow().contains(&reply.id) => {}
                _ => return None,
            }
            let seen = count.get() + 1;
            count.set(seen);
            (seen <= 6 && pattern >> (seen - 1) & 1 == 1).then(|| message.clone())
        });
        world.stream(0, 2, ms(16_000));
        assert_agreed(&world, 0, 2);
        world.stations[1].adversary = None;
        for message in kept.take() {
            let to = match &message {
                Message::Query(query) => query.pair.destination,
                Message::Reply(reply) => reply.pair.source,
                _ => unreachable!(),
            };
            world.say(1, Some(index(to)), message);
            world.stream(0, 2, ms(1000));
            assert_agreed(&world, 0, 2);
        }
    }
}

#[test]
fn an_offer_that_its_sender_has_forgotten_leaves_no_end_with_a_key_that_the_other_lacks() {
    let (mut world, _) = encrypted(&[&[0, 1, 2]]);
    let note = |message: &Message| match message {
        Message::Query(query) if query.has_note() => Some(query.clone()),
        _ => None,
    };
    let notes = world.withhold(1, note);
    world.lookup(0, 2).unwrap_err();
    world.with_node(2, |core, now| core.handle_associations_lost(now, None));
    world.stations[1].adversary = None;
    world.stream(0, 2, ms(9000));
    assert_agreed(&world, 0, 2);

    // The relay passes on the destination's first offer, and none of its later notes.
    let offer = notes.take().into_iter().find(|it| it.pair.source == id(2)).unwrap();
    let passed = offer.id;
    world.withhold(1, move |it| note(it).filter(|it| it.pair.source == id(2) && it.id != passed));
    world.say(1, Some(0), Message::Query(offer));
    world.run(ms(300));
    world.assert_refused(2, Refusal::UnknownOffer);
    assert!(world.stations[0].protecting.is_empty() || is_readable(&world, 0, 2));
    world.stations[1].adversary = None;
    world.stream(0, 2, ms(3000));
    assert_agreed(&world, 0, 2);
}

#[test]
fn a_lookup_fails_if_a_relay_drops_every_note() {
    let (mut world, _) = encrypted(&[&[0, 1, 2]]);
    world.withhold(1, |message| pick!(Query)(message).filter(|query| query.has_note()));
    assert_eq!(world.lookup(0, 2), Err(LookupError::NoRoute));
    assert!(world.stations[0].protecting.is_empty());
}

#[test]
fn a_host_that_has_lost_its_associations_gets_new_ones() {
    let (mut world, _) = encrypted(LINE);
    world.stream(0, 3, ms(1000));
    world.with_node(3, |node, now| node.handle_associations_lost(now, None));
    assert!(!is_readable(&world, 0, 3));
    world.stream(0, 3, ms(1000));
    assert_agreed(&world, 0, 3);
}

#[test]
fn a_receiver_that_loses_its_keys_and_has_no_route_back_gets_new_ones() {
    let (mut world, _) = encrypted(LINE);
    world.stream(0, 3, ms(40_000));
    assert!(world.stations[3].node.route(id(0)).is_none());
    world.with_node(3, |node, now| node.handle_associations_lost(now, None));
    let outage = world.stream(0, 3, ms(20_000));
    assert!((ms(20)..=ms(3000)).contains(&outage), "{outage:?}");
    assert_agreed(&world, 0, 3);
}

#[test]
fn a_revocation_ends_the_members_keys_and_its_datagrams() {
    let (mut world, mut cast) = encrypted(LINE);
    world.lookup(0, 3).unwrap();
    assert_eq!(broadcast(&mut world, 0, b"before"), [1, 2, 3]);
    let revocation = cast.authority.revoke(&"n3".parse().unwrap()).unwrap();
    world.with_node(0, |node, now| node.handle_certificate(now, revocation).unwrap());
    assert!(world.stations[0].accepted.is_empty() && world.stations[0].protecting.is_empty());
    world.run(ms(5000));
    assert_eq!(broadcast(&mut world, 0, b"after"), [1, 2]);
}

#[test]
fn conversion_seals_datagrams_on_the_links_that_are_up_and_gives_routes_their_keys() {
    const TEXT: &[u8] = b"we are at the north gate";
    let mut cast = Cast::acquainted(4, Metric::Hops);
    let mut world = world_of(&cast, basic(), LINE);
    world.advertise_all();
    world.run(ms(10_000));
    let is_shown = |world: &mut World| {
        let frames = world.listen();
        assert_eq!(broadcast(world, 0, TEXT), [1, 2, 3]);
        frames.take().iter().any(|it| it.frame.windows(TEXT.len()).any(|part| part == TEXT))
    };
    assert!(is_shown(&mut world));
    world.stream(0, 3, ms(1000));
    assert_eq!(world.stations[0].node.encrypts(id(3)), Some(false));
    publish_encryption(&mut world, &mut cast, 0);
    world.stream(0, 3, ms(5000));
    assert_agreed(&world, 0, 3);
    assert!(!is_shown(&mut world));
    assert_eq!(world.stations[0].node.encrypts(id(3)), Some(true));
}

#[test]
fn a_sealed_frame_cannot_be_altered_replayed_or_passed_off_as_one_in_the_clear() {
    let (mut world, _) = encrypted(&[&[0, 1]]);
    broadcast(&mut world, 0, b"first");
    let frames = world.listen();
    assert_eq!(broadcast(&mut world, 0, b"second"), [1]);
    let sealed = frames.take().into_iter().find(|it| is_data_frame(&it.frame)).unwrap().frame;
    let last = sealed.len() - 1;
    for (at, flip, refusal) in [
        (0, 0, Refusal::ReplayedFrame),
        (last, 1, Refusal::BadLinkTag),
        (19, 0x40, Refusal::BadLinkTag),
        (1, 1, Refusal::NotEncrypted),
    ] {
        let (mut frame, before) = (sealed.to_vec(), world.refusals(1, refusal));
        frame[at] ^= flip;
        let hop = srp_proto::Hop { port: srp_proto::Port(0), mac: world.stations[0].mac };
        world.with_node(1, |node, now| node.handle_frame(now, hop, &frame));
        assert_eq!(world.refusals(1, refusal), before + 1, "{refusal:?}");
    }
}

#[test]
fn no_rotation_makes_a_node_go_back_to_the_clear() {
    let mut cast = Cast::acquainted(2, Metric::Hops);
    let mut thief = cast.authority.clone();
    let mut world = world_of(&cast, basic(), &[&[0, 1]]);
    publish_encryption(&mut world, &mut cast, 0);
    thief.rotate([9; 32], None).unwrap();
    let rotation = thief.key_log().events()[0].clone();
    world.with_node(0, |node, now| node.handle_key_event(now, &rotation).unwrap());
    let roster = world.stations[0].node.keyring().roster();
    assert!(roster.is_encrypted() && roster.all().all(|it| !it.signed.requires_encryption()));
    let enrolled = cast.certify(2, 0);
    assert!(
        Keyring::new(enrolled.credentials().clone(), Roster::default()).roster().is_encrypted()
    );
}

#[test]
fn sealed_datagrams_flow_again_after_a_sender_a_relay_or_a_listener_restarts() {
    let (mut world, _) = encrypted(LINE);
    for restarted in [0, 1, 3] {
        world.restart(restarted);
        world.run(ms(20_000));
        let mut heard = broadcast(&mut world, 0, &[restarted as u8]);
        heard.sort_unstable();
        assert_eq!(heard, [1, 2, 3]);
    }
}
