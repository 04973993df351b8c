//! Send_L, Bcast_L and Receive_L: invariant 1, and invariant 6 for frames.

use srp_proto::identity::{Keyring, Roster};
use srp_sim::rig::*;

fn rewrite(frame: &[u8], edit: impl FnOnce(&mut Frame<'_>)) -> Vec<u8> {
    let mut frame = Frame::decode(frame).unwrap();
    edit(&mut frame);
    frame.encode()
}

/// The first frame from 1 to 0 that `wanted` picks. It is kept from arriving.
fn steal(world: &mut World, wanted: impl Fn(&Body<'_>) -> bool + 'static) -> Vec<u8> {
    let stolen = Shared::<Vec<u8>>::default();
    let (store, limit) = (stolen.clone(), world.now + ms(10_000));
    world.filter = Some(Box::new(move |delivery| {
        let taken = (delivery.from, delivery.to) == (1, 0)
            && wanted(&Frame::decode(&delivery.frame).unwrap().body);
        store.borrow_mut().extend(taken.then(|| delivery.frame.to_vec()));
        !taken
    }));
    while stolen.borrow().is_empty() {
        assert!(world.step(limit));
    }
    stolen.borrow()[0].clone()
}

#[track_caller]
fn expect(world: &mut World, sender: Mac, frame: &[u8], refusal: Refusal) {
    let before = world.refusals(0, refusal);
    world.receive(0, sender, frame);
    assert_eq!(world.refusals(0, refusal), before + 1, "{:?}", world.stations[0].node.refused());
}

#[test]
fn invariant_1_a_member_cannot_pass_as_another() {
    let mut world = world(basic(), &[&[1, 0, 2]]);
    let broadcast = steal(&mut world, |body| matches!(body, Body::Broadcast(_)));
    world.ask(0, 1, false);
    let unicast = steal(&mut world, |body| matches!(body, Body::Unicast(_)));
    let ack = steal(&mut world, |body| matches!(body, Body::Ack(_)));
    for frame in [broadcast, unicast, ack] {
        let as_member_2 = rewrite(&frame, |frame| frame.sender = id(2));
        expect(&mut world, mac(2), &as_member_2, Refusal::BadLinkTag);
        expect(&mut world, mac(2), &frame, Refusal::WrongMac);
        expect(&mut world, Mac::BROADCAST, &frame, Refusal::WrongMac);
        expect(
            &mut world,
            mac(1),
            &rewrite(&frame, |frame| frame.sender = id(0)),
            Refusal::OwnIdentity,
        );
    }
}

#[test]
fn invariant_1_no_altered_bit_gets_a_message_through() {
    let mut world = line(basic(), 2);
    let broadcast = steal(&mut world, |body| matches!(body, Body::Broadcast(_)));
    world.ask(0, 1, false);
    let unicast = steal(&mut world, |body| matches!(body, Body::Unicast(_)));
    let hop = world.stations[0].node.links().next().unwrap().1.hop;
    let (node, now) = (&mut world.stations[0].node, world.now);
    // The one bit that no tag covers says only that other frames carry more tags.
    for (frame, split_flag) in [(broadcast, Some(20 * 8)), (unicast, None)] {
        for bit in (0..frame.len() * 8).filter(|bit| Some(*bit) != split_flag) {
            let mut altered = frame.clone();
            altered[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(node.open_frame(now, hop, &altered), None, "bit {bit}");
        }
        assert!(node.open_frame(now, hop, &frame).is_some());
    }
}

#[test]
fn invariant_1_a_frame_reflected_at_its_sender_is_refused() {
    let mut world = line(basic(), 2);
    let frames = world.listen();
    world.lookup(0, 1).unwrap();
    let ours = frames
        .borrow()
        .iter()
        .rfind(|it| it.from == 0 && !is_broadcast(&it.frame))
        .unwrap()
        .clone();
    expect(
        &mut world,
        mac(1),
        &rewrite(&ours.frame, |frame| frame.sender = id(1)),
        Refusal::BadLinkTag,
    );
}

fn is_step(step: Step) -> impl Fn(&Body<'_>) -> bool {
    move |body| matches!(body, Body::Handshake(handshake) if handshake.step == step)
}

/// Node 0 has challenged node 1, whose response has not arrived.
fn half_shaken(cast: &Cast) -> (World, Vec<u8>) {
    let mut world = World::new(&cast.keyrings, basic(), 1);
    world.run(ms(1));
    world.connect(0, 1, Conditions::default());
    let hello = Body::Broadcast(Broadcast { counter: 1, split: false, tags: vec![], message: &[] });
    let hello = Frame { network: cast.keyrings[0].network_id(), sender: id(1), body: hello };
    world.receive(0, mac(1), &hello.encode());
    let response = steal(&mut world, is_step(Step::Response));
    world.cut(0, 1);
    (world, response)
}

fn edit_handshake(frame: &[u8], edit: impl FnOnce(&mut Handshake)) -> Vec<u8> {
    rewrite(frame, |frame| match &mut frame.body {
        Body::Handshake(handshake) => edit(handshake),
        _ => unreachable!(),
    })
}

#[test]
fn invariant_1_a_handshake_binds_the_key_the_nonces_and_the_mac_address() {
    for cast in [Cast::acquainted(3, Metric::Hops), Cast::strangers(3, Metric::Hops, 1)] {
        let (mut world, response) = half_shaken(&cast);
        let other_member = cast.keyrings[2].credentials().signed.clone();
        let other_authority =
            Cast::strangers(2, Metric::Hops, 2).keyrings[1].credentials().signed.clone();
        expect(&mut world, mac(2), &response, Refusal::BadHandshakeProof);
        for (edited, refusal) in [
            (edit_handshake(&response, |it| it.proof.0[0] ^= 1), Refusal::BadHandshakeProof),
            (edit_handshake(&response, |it| it.nonce[0] ^= 1), Refusal::BadHandshakeProof),
            (edit_handshake(&response, |it| it.step = Step::Finish), Refusal::BadHandshakeProof),
            (edit_handshake(&response, |it| it.echo[0] ^= 1), Refusal::StaleHandshake),
            (edit_handshake(&response, |it| it.receiver = id(2)), Refusal::StaleHandshake),
            (
                edit_handshake(&response, |it| it.certificate = other_member),
                Refusal::BadCertificate,
            ),
            (
                edit_handshake(&response, |it| it.certificate = other_authority),
                Refusal::BadCertificate,
            ),
        ] {
            expect(&mut world, mac(1), &edited, refusal);
        }
        world.connect(0, 1, Conditions::default());
        world.receive(0, mac(1), &response);
        world.run(ms(5));
        assert_eq!((world.neighbors(0), world.neighbors(1)), (vec![1], vec![0]));
        expect(&mut world, mac(1), &response, Refusal::StaleHandshake);
    }
}

#[test]
fn invariant_1_a_response_must_come_now() {
    let (mut world, response) = half_shaken(&Cast::acquainted(2, Metric::Hops));
    // The challenge left at 1 ms.
    world.run_until(srp_proto::Time::ZERO + ms(8000));
    expect(&mut world, mac(2), &response, Refusal::BadHandshakeProof);
    world.run(ms(1));
    expect(&mut world, mac(1), &response, Refusal::StaleHandshake);
}

#[test]
fn an_outsider_cannot_make_two_neighbours_shake_hands_again() {
    let mut world = line(basic(), 2);
    world.lookup(0, 1).unwrap();
    world.run(ms(10));
    let (frames, changes) = (world.listen(), world.kernel_changes());
    let challenge = |world: &mut World, from: usize, nonce| {
        let keyring = &world.stations[from].keyring;
        let (receiver, certificate) = (id(1 - from), keyring.credentials().signed.clone());
        let body = Handshake {
            step: Step::Challenge,
            receiver,
            nonce,
            echo: [0; 16],
            proof: Tag::default(),
            certificate,
        };
        let frame =
            Frame { network: keyring.network_id(), sender: id(from), body: Body::Handshake(body) };
        world.receive(1 - from, mac(from), &frame.encode());
        world.run(ms(5));
    };
    // It learns node 0's nonce, and challenges node 1 with it.
    challenge(&mut world, 1, [0; 16]);
    let nonce =
        frames.borrow().iter().find_map(|it| match Frame::decode(&it.frame).unwrap().body {
            Body::Handshake(response) => Some(response.nonce),
            _ => None,
        });
    challenge(&mut world, 0, nonce.unwrap());
    world.assert_refused(0, Refusal::StaleHandshake);
    assert_eq!(world.kernel_changes(), changes);
}

#[test]
fn a_node_of_another_authority_gains_no_neighbour_even_with_our_network_id() {
    let mut cast = Cast::strangers(2, Metric::Hops, 1);
    cast.keyrings[1] = Cast::strangers(2, Metric::Hops, 2).keyrings.remove(1);
    let mut world = world_of(&cast, basic(), &[&[0, 1]]);
    world.assert_refused(0, Refusal::OtherNetwork);

    let frames = world.listen();
    for _ in 0..500 {
        world.run(ms(10));
        for Delivery { from, to, frame } in frames.take() {
            let network = cast.keyrings[to].network_id();
            world.receive(to, mac(from), &rewrite(&frame, |frame| frame.network = network));
        }
    }
    world.assert_refused(0, Refusal::BadCertificate);
    assert!(world.neighbors(0).is_empty() && world.neighbors(1).is_empty());
    assert_eq!(world.lookup(1, 0), Err(LookupError::UnknownMember));
}

#[test]
fn invariant_6_replaying_every_frame_changes_nothing_before_or_after_a_restart() {
    let cast = Cast::acquainted(4, Metric::Hops);
    let mut world = World::new(&cast.keyrings, basic(), 1);
    let frames = world.listen();
    (0..3).for_each(|node| world.connect(node, node + 1, Conditions::default()));
    world.lookup(0, 3).unwrap();
    let recording = frames.take();
    let replay = |world: &mut World| {
        for Delivery { from, to, frame } in &recording {
            world.receive(*to, mac(*from), frame);
            world.run(ms(1));
        }
    };

    let log = world.log.len();
    replay(&mut world);
    assert_eq!((world.log.len(), world.trace(0, 3)), (log, vec![0, 1, 2, 3]));
    world.assert_refused(1, Refusal::ReplayedFrame);

    // The clocks start from zero again, and the recording is all that anyone hears.
    for node in 0..4 {
        world.cut(node, (node + 1) % 4);
        world.restart(node);
    }
    replay(&mut world);
    assert_eq!(world.log.len(), log);
    assert!((0..4).all(|node| world.neighbors(node).is_empty()));
    world.assert_refused(1, Refusal::StaleHandshake);

    (0..3).for_each(|node| world.connect(node, node + 1, Conditions::default()));
    world.run(ms(3000));
    replay(&mut world);
    assert_eq!(world.log.len(), log);
    world.assert_refused(1, Refusal::BadLinkTag);
}

fn numbered(number: u8) -> Message {
    Message::Recall((pair(0, 1), [number; 16]))
}

#[test]
fn send_l_delivers_once_through_loss_and_reordering() {
    let mut world = line(basic(), 2);
    let heard = Shared::<Message>::default();
    let store = heard.clone();
    world.corrupt(1, move |_, event| {
        if let Event::Heard(_, message @ Message::Recall(_)) = event {
            store.borrow_mut().push(message);
        }
    });
    world.connect(0, 1, Conditions { loss: 0.2, jitter: ms(50), ..Default::default() });
    (0..100).for_each(|number| world.say(0, Some(1), numbered(number)));
    world.run(ms(1000));
    assert_eq!(heard.borrow().len(), 100);
    assert!((0..100).all(|number| heard.borrow().contains(&numbered(number))));
    world.assert_refused(1, Refusal::ReplayedFrame);
}

#[test]
fn send_l_reports_failure_and_the_neighbour_then_goes() {
    let mut world = line(basic(), 2);
    world.lookup(0, 1).unwrap();
    world.cut(0, 1);
    world.ask(0, 1, true);
    world.run(LONGEST_WAIT - ms(1));
    assert_eq!((world.path(0, 1), world.neighbors(0)), (Some(vec![0, 1]), vec![1]));
    world.run(ms(1));
    assert_eq!((world.path(0, 1), world.neighbors(0)), (None, vec![]));
}

#[test]
fn a_one_way_link_makes_no_neighbour_and_ends_one() {
    let one_way = || -> Option<srp_sim::world::Filter> { Some(Box::new(|it| it.from == 0)) };
    let mut fresh = World::new(&Cast::acquainted(2, Metric::Hops).keyrings, basic(), 1);
    fresh.connect(0, 1, Conditions::default());
    for mut world in [fresh, line(basic(), 2)] {
        world.filter = one_way();
        world.run(ms(30_000));
        assert!(world.neighbors(0).is_empty() && world.neighbors(1).is_empty());
    }
}

#[test]
fn a_handshake_survives_the_loss_of_any_step() {
    for step in [Step::Challenge, Step::Response, Step::Finish] {
        let mut world = line(basic(), 2);
        let mut losses = 2;
        world.filter = Some(Box::new(move |delivery| {
            let lost = losses > 0 && is_step(step)(&Frame::decode(&delivery.frame).unwrap().body);
            losses -= i32::from(lost);
            !lost
        }));
        world.restart(1);
        world.run(ms(200));
        assert_eq!(world.lookup(0, 1), Ok(vec![0, 1]), "{step:?}");
    }
}

#[test]
fn in_a_crowd_a_broadcast_is_split_and_reaches_everyone() {
    let spokes: Vec<_> = (1..100).map(|node| [0, node]).collect();
    let mut world = world(basic(), &spokes.iter().map(|link| &link[..]).collect::<Vec<_>>());
    world.run(ms(3000));
    assert_eq!(world.neighbors(0).len(), 99);
    let frames = world.listen();
    assert_eq!(world.rediscover(0, 99), Ok(vec![0, 99]));
    assert!((1..99).all(|node| said(&frames, node, 0, pick!(Query)).len() == 1));
    assert_eq!(said(&frames, 0, 1, pick!(Query)).len(), 2);
    assert!(said(&frames, 1, 0, pick!(Report)).is_empty(), "a part without its tag caused a probe");
    assert!(frames.borrow().iter().all(|delivery| delivery.frame.len() <= MAX_FRAME));
}

#[test]
fn a_superseded_key_opens_no_session() {
    let mut cast = Cast::acquainted(2, Metric::Hops);
    let newer = cast.certify(1, 1).credentials().signed.clone();
    let mut roster = Roster::default();
    roster.admit(&cast.authority.network, newer).unwrap();
    cast.keyrings[0] = Keyring::new(cast.keyrings[0].credentials().clone(), roster);
    let world = world_of(&cast, basic(), &[&[0, 1]]);
    assert!(world.neighbors(0).is_empty());
    world.assert_refused(0, Refusal::BadCertificate);
}

#[test]
fn an_idle_node_with_four_neighbours_sends_under_35_bytes_a_second() {
    let mut world = world(Metric::Etx.rules(), &[&[0, 1, 2, 3, 4, 0, 2, 4, 1, 3, 0]]);
    world.run(ms(30_000));
    let before = world.airtime.bytes;
    world.run(ms(200_000));
    let rate = (world.airtime.bytes - before) / 200 / 5;
    assert!((20..35).contains(&rate), "{rate}");
    assert_eq!(world.neighbors(0), [1, 2, 3, 4]);
}

#[test]
fn a_second_radio_in_the_same_cell_does_not_displace_the_first() {
    let mut cast = Cast::acquainted(2, Metric::Hops);
    cast.keyrings.push(cast.keyrings[1].clone());
    let mut world = world_of(&cast, basic(), &[&[0, 1]]);
    world.lookup(0, 1).unwrap();
    world.run(ms(10));
    world.connect(0, 2, Conditions::default());
    let changes = world.kernel_changes();
    world.run(ms(15_000));
    world.assert_refused(0, Refusal::WrongMac);
    assert_eq!(world.kernel_changes(), changes);

    world.cut(0, 1);
    world.run(ms(10_000));
    assert_eq!(world.stations[0].node.links().next().unwrap().1.hop.mac, mac(2));
}
