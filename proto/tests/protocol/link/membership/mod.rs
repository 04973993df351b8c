//! Who is a member: how certificates, revocations and rotations spread, and how clones are found.

mod clones;
mod gossip;
mod open_frames;
mod revocation;
mod rotation;

use srp_proto::identity::{
    Authority, Grants, Keyring, Listed, Name, Roster, SecretKey, SignedCertificate,
};
use srp_sim::rig::*;

fn name(node: usize) -> Name {
    format!("n{node}").parse().unwrap()
}

fn roster(world: &World, node: usize) -> &Roster {
    world.stations[node].node.keyring().roster()
}

/// The members that `node` knows.
fn members(world: &World, node: usize) -> Vec<usize> {
    roster(world, node).members().map(|member| index(member.id)).collect()
}

fn gateway() -> Grants {
    Grants { gateway: true, subnets: Vec::new() }
}

/// Enrols a machine at `node`'s address, with a key made from `seed`, and unpacks its bundle.
fn enrol(authority: &mut Authority, node: usize, seed: u8) -> Keyring {
    let (secret, address) = (SecretKey::from_seed([seed; 32]), Some(id(node).address()));
    let signed = authority.enroll(name(node), address, secret.public(), Grants::default()).unwrap();
    let credentials = authority.bundle(signed, None).member_file().credentials(secret).unwrap();
    Keyring::new(credentials, Roster::default())
}

fn publish(world: &mut World, node: usize, signed: &SignedCertificate) {
    world.with_node(node, |node, now| node.handle_certificate(now, signed.clone()).unwrap());
}

/// Hands everything that `authority` has signed to `node`.
fn publish_all(world: &mut World, node: usize, authority: &Authority) {
    let file = authority.roster_file();
    for event in &file.key_log.0 {
        world.with_node(node, |node, now| node.handle_key_event(now, event).unwrap());
    }
    file.certificates.iter().for_each(|Listed(signed)| publish(world, node, signed));
}

/// Asserts that the nodes hold the same roster, and that none asks for certificates any more.
#[track_caller]
fn assert_settled(world: &mut World, nodes: &[usize]) {
    let frames = world.listen();
    world.run(ms(20_000));
    let digest = roster(world, nodes[0]).digest();
    assert!(nodes.iter().all(|node| roster(world, *node).digest() == digest));
    let frames = frames.borrow();
    let between = frames.iter().filter(|it| nodes.contains(&it.from) && nodes.contains(&it.to));
    let mut messages = between.filter_map(|delivery| peek(&delivery.frame));
    assert!(!messages.any(|it| matches!(it, Message::Comparison(_) | Message::KeyRequest(_))));
}
