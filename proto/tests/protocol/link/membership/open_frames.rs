//! What an outsider can do with open frames, which belong to no session.

use srp_proto::{Hop, Port};

use super::*;

/// Hands node 0 an open frame in node 1's name, from the MAC address of the outsider `from`.
fn forge(world: &mut World, from: usize, message: &Message) {
    let (network, message) = (world.stations[0].keyring.network_id(), message.encode());
    let frame = Frame { network, sender: id(1), body: Body::Open(&message) }.encode();
    let hop = Hop { port: Port(0), mac: mac(from) };
    world.with_node(0, |node, now| node.handle_frame(now, hop, &frame));
}

#[test]
fn no_routing_message_and_no_other_members_certificate_is_taken_from_one() {
    let mut cast = Cast::acquainted(3, Metric::Hops);
    let mut world = world_of(&cast, basic(), &[&[0, 1, 2]]);
    let (query, digest) = (world.query(1, 0, 7, &[]), roster(&world, 0).digest());
    let revocation = Message::Certificates(vec![cast.authority.revoke(&name(2)).unwrap()]);
    for message in [Message::Query(query), revocation] {
        let (refused, sent) = (world.refusals(0, Refusal::NoSession), world.airtime.frames);
        forge(&mut world, 1, &message);
        assert_eq!(world.refusals(0, Refusal::NoSession), refused + 1);
        assert_eq!((world.airtime.frames, roster(&world, 0).digest()), (sent, digest));
    }
}

#[test]
fn a_node_believes_in_its_own_revocation_only_if_the_authority_signed_it() {
    let mut cast = Cast::acquainted(2, Metric::Hops);
    let mut world = world_of(&cast, basic(), &[&[0, 1]]);
    let revocation = cast.authority.member(&name(0)).unwrap().clone();
    let revocation = srp_proto::identity::Certificate { revoked: true, ..revocation };
    let mut other = Cast::strangers(5, Metric::Hops, 2).authority;
    for (authority, is_believed) in [(&mut other, false), (&mut cast.authority, true)] {
        let signed = authority.issue(revocation.clone()).unwrap();
        forge(&mut world, 9, &Message::Certificates(vec![signed]));
        assert_eq!(world.stations[0].node.keyring().is_member(), !is_believed);
    }
}

#[test]
fn answers_to_forged_requests_take_little_airtime_and_a_rotation_still_arrives() {
    let mut cast = Cast::acquainted(200, Metric::Etx);
    cast.keyrings.truncate(2);
    let mut world = on_channel(&cast, 1, [(0, 1)].into_iter());
    cast.authority.rotate([2; 32], None).unwrap();
    publish_all(&mut world, 0, &cast.authority);
    world.run(ms(60_000));
    let control = |world: &World| world.channel.as_ref().unwrap().sent.control;
    let before = control(&world);
    cast.authority.rotate([3; 32], None).unwrap();
    publish_all(&mut world, 1, &cast.authority);
    for round in 0..3000u64 {
        let request = Message::KeyRequest(KeyRequest { held: Vec::new(), partial: (0, 0) });
        let extensions = Extensions::default().with(Extension::KeyLogHead, &round);
        for message in [request, Message::Hello(Hello { digest: 0, extensions })] {
            forge(&mut world, 1, &message);
        }
        world.run(ms(20));
    }
    let share = (control(&world) - before).as_secs_f64() / 60.0;
    assert!(share < 1.0 / 6.0, "{share}");
    assert_eq!(roster(&world, 0).key_log(), cast.authority.key_log());
    assert_eq!(world.lookup(0, 1), Ok(vec![0, 1]));
}
