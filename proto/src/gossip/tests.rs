//! One node's side of the exchanges, message by message. A member that is not a neighbour has
//! announced no features, and so is treated as release 0.1.0.

use super::*;
use crate::action::Action;
use crate::identity::example::{authority, certificate};
use crate::identity::{Authority, Certificate, RecoveryKey, Roster};
use crate::pacer::Carrier;
use crate::srp::example::{add_neighbor, context, hop, member, ms};
use crate::wire::{Extensions, KeyPage, KeyRequest};

fn sent(cx: &mut Context) -> Vec<Message> {
    cx.outbox.drain(..).map(|outgoing| outgoing.message).collect()
}

fn roster_of(authority: &Authority) -> Roster {
    authority.roster_file().roster(&authority.network).unwrap()
}

fn hello(digest: u64) -> Hello {
    Hello { digest, ..Hello::default() }
}

#[test]
fn a_released_node_is_sent_only_newer_certificates_of_the_first_key() {
    let mut authority = authority(3);
    authority.rotate([2; 32], None).unwrap();
    authority.issue(certificate(3)).unwrap();
    let serials = vec![(certificate(0).id, 1), (certificate(1).id, 1)];
    let question = Inventory { first: MemberId::MIN, last: MemberId::MAX, serials };
    let answer = inventory::answer(&roster_of(&authority), question).concat();
    assert_eq!(Vec::from_iter(answer.iter().map(|it| it.claims().unwrap().serial)), [2, 3]);
}

#[test]
fn a_large_roster_is_asked_about_and_sent_in_parts_that_fit() {
    let roster = roster_of(&authority(160));
    let question = inventory::ask(&roster, MemberId::MIN);
    assert_eq!((question.serials.len(), question.last), (150, certificate(149).id));
    assert!(comparison::ask(&roster, WHOLE_RANGE).by_parts);
    let question = comparison::ask(&Roster::default(), WHOLE_RANGE);
    let answer = comparison::answer(&roster, &question).unwrap();
    let last = answer.last().unwrap().clone();
    assert_eq!((answer.len(), last.is_last, last.ranges.len()), (FRAMES_PER_ANSWER, true, 1));
    assert!(answer.into_iter().all(|it| Message::Differences(it).encode().len() <= MAX_MESSAGE));
}

#[test]
fn an_empty_answer_is_sent_only_to_a_question_that_is_one_of_several() {
    let answers = |range, by_parts| {
        let question = Comparison { range, by_parts, values: Vec::new() };
        let answer = comparison::answer(&Roster::default(), &question).unwrap();
        (comparison::is_always_answered(&question), answer.len())
    };
    let found = [answers(WHOLE_RANGE, false), answers((1, 9), false), answers(WHOLE_RANGE, true)];
    assert_eq!(found, [(false, 0), (true, 1), (true, 1)]);
}

#[test]
fn a_released_node_is_shown_its_own_digest_only_while_it_lacks_nothing() {
    let (mut cx, mut gossip) = (context(Carrier::Wire), Gossip::default());
    let whole = inventory::ask(cx.keyring.roster(), MemberId::MIN);
    let (middle, ours) = (member(2), cx.keyring.roster().serial_digest());
    let low = Inventory { last: middle, ..whole.clone() };
    let high = Inventory { first: MemberId(middle.0 + 1), ..whole.clone() };
    let lacking = Inventory { serials: Vec::new(), ..low.clone() };
    gossip.hear_hello(&mut cx, member(1), &hello(7));
    for (question, shown) in [(&lacking, ours), (&high, ours), (&low, ours), (&high, 7)] {
        gossip.answer_inventory(&mut cx, member(1), question.clone()).unwrap();
        assert_eq!(cx.digest_for_released(member(1)), shown);
    }
    assert!(matches!(sent(&mut cx)[..], [Message::Certificates(_)]));
    for (digest, shown) in [(7, 7), (8, ours)] {
        gossip.hear_hello(&mut cx, member(1), &hello(digest));
        assert_eq!(cx.digest_for_released(member(1)), shown);
    }
    gossip.answer_inventory(&mut cx, member(1), whole).unwrap();
    cx.learn(authority(0).issue(certificate(0)).unwrap()).unwrap();
    assert_eq!(cx.digest_for_released(member(1)), cx.keyring.roster().serial_digest());
    gossip.forget(&mut cx, member(1));
    assert!(cx.served.is_empty() && gossip.peers.is_empty());
}

#[test]
fn a_question_that_brings_nothing_is_repeated_ever_more_seldom_and_only_after_a_hello() {
    let (mut cx, mut gossip) = (context(Carrier::Wire), Gossip::default());
    add_neighbor(&mut cx, 1);
    let full = |digest| Extensions::default().with(Extension::RosterDigest, &digest);
    let matching = Hello { digest: 7, extensions: full(cx.keyring.roster().digest()) };
    gossip.hear_hello(&mut cx, member(1), &matching);
    assert_eq!(gossip.poll_timeout(&cx), None);
    let waits = [0; 7].map(|_| {
        gossip.hear_hello(&mut cx, member(1), &hello(7));
        let wait = gossip.poll_timeout(&cx).unwrap() - cx.now;
        cx.now = cx.now + wait;
        gossip.handle_timeout(&mut cx);
        assert_eq!((sent(&mut cx).len(), gossip.poll_timeout(&cx)), (1, None));
        wait.as_secs()
    });
    assert_eq!(waits, [0, 2, 8, 32, 128, 512, 512]);
}

/// An authority that has pinned a recovery key, and a node that has the pin.
fn pinned() -> (Authority, Context) {
    let (mut authority, mut cx) = (authority(60), context(Carrier::Wire));
    authority.pin(&RecoveryKey::from_secret([5; 20])).unwrap();
    cx.adopt(&authority.key_log().events()[0]).unwrap();
    (authority, cx)
}

/// The two pages of a rotation or recovery to the key with this seed.
fn pages(authority: &Authority, seed: u8, is_recovery: bool) -> [KeyPage; 2] {
    let (mut authority, paper) = (authority.clone(), RecoveryKey::from_secret([5; 20]));
    authority.rotate([seed; 32], is_recovery.then_some(&paper)).unwrap();
    let event = authority.key_log().last_rotation().unwrap();
    [0, 1]
        .map(|it| KeyPage { header: event.header().clone(), page: event.page(it).unwrap().clone() })
}

#[test]
fn an_unfinished_event_holds_up_a_rotation_for_ten_seconds_and_a_recovery_not_at_all() {
    let (authority, _) = pinned();
    for (first_is_recovery, is_recovery, wait, is_adopted) in [
        (false, false, 9999, false),
        (false, false, 10_000, true),
        (false, true, 0, true),
        (true, false, 0, false),
    ] {
        let (mut cx, mut sync, source) =
            (context(Carrier::Wire), KeySync::new(), Source::Session(member(1)));
        cx.adopt(&authority.key_log().events()[0]).unwrap();
        sync.accept(&mut cx, source, pages(&authority, 2, first_is_recovery)[0].clone()).unwrap();
        cx.now = cx.now + ms(wait);
        let outcomes = pages(&authority, 3, is_recovery).map(|it| sync.accept(&mut cx, source, it));
        let length = cx.keyring.roster().key_log().events().len();
        assert_eq!((outcomes == [Ok(()); 2], length), (is_adopted, 1 + usize::from(is_adopted)));
    }
}

#[test]
fn a_short_rotation_does_not_discard_an_unfinished_recovery() {
    let ((authority, mut cx), mut sync) = (pinned(), KeySync::new());
    let [first, last] = pages(&authority, 2, true);
    let mut thief = self::authority(0);
    thief.pin(&RecoveryKey::from_secret([5; 20])).unwrap();
    thief.rotate([3; 32], None).unwrap();
    let event = thief.key_log().last_rotation().unwrap();
    let short = KeyPage { header: event.header().clone(), page: event.page(0).unwrap().clone() };
    for page in [first, short, last.clone()] {
        sync.accept(&mut cx, Source::Session(member(1)), page).unwrap();
    }
    assert_eq!(cx.keyring.roster().key_log().head(), last.header.fingerprint());
}

#[test]
fn only_a_neighbours_validly_signed_rival_raises_the_warning_and_only_once() {
    let ((authority, mut cx), mut sync) = (pinned(), KeySync::new());
    let (neighbor, open) = (Source::Session(member(1)), Source::Open(hop(9).port, hop(9).mac.0));
    pages(&authority, 2, false)
        .into_iter()
        .for_each(|it| sync.accept(&mut cx, neighbor, it).unwrap());
    let [rival, _] = pages(&authority, 3, false);
    let mut forged = rival.clone();
    forged.header.signature[0] ^= 1;
    for (source, page, warnings) in
        [(open, &rival, 0), (neighbor, &forged, 0), (neighbor, &rival, 1), (neighbor, &rival, 1)]
    {
        assert!(sync.accept(&mut cx, source, page.clone()).is_err());
        assert_eq!(cx.actions.iter().filter(|it| **it == Action::RivalAuthority).count(), warnings);
    }
}

#[test]
fn each_neighbour_and_all_strangers_together_have_a_limit_on_key_requests() {
    let (mut cx, mut sync) = (context(Carrier::Wire), KeySync::new());
    let request = KeyRequest { held: Vec::new(), partial: (0, 0) };
    let mut answered = |source: &dyn Fn(u8) -> Source| {
        (0..300).filter(|it| sync.answer(&mut cx, source(*it as u8), &request).is_ok()).count()
    };
    assert_eq!(answered(&|number| Source::Open(hop(0).port, hop(number).mac.0)), 256);
    assert_eq!([1, 2].map(|it| answered(&|_| Source::Session(member(it)))), [256; 2]);
}

#[test]
fn a_forged_sender_holds_up_requests_to_its_address_for_a_minute_at_most() {
    let (mut cx, mut sync) = (context(Carrier::Wire), KeySync::new());
    let hello =
        Hello { digest: 0, extensions: Extensions::default().with(Extension::KeyLogHead, &7u64) };
    let asked = (0..70).filter(|_| {
        sync.hear_hello(&mut cx, Source::Open(hop(9).port, hop(9).mac.0), &hello);
        cx.now = cx.now + ms(1000);
        cx.actions.drain(..).count() > 0
    });
    assert_eq!(Vec::from_iter(asked), [0, 2, 10, 42, 60, 62]);
}

#[test]
fn an_excluded_node_takes_no_more_certificates_from_open_frames() {
    let (mut cx, mut sync, mut authority) = (context(Carrier::Wire), KeySync::new(), authority(9));
    let own = Certificate { revoked: true, ..cx.keyring.credentials().certificate.clone() };
    let [first, second] = [0, 1].map(|_| authority.issue(own.clone()).unwrap());
    for signed in [&first, &second] {
        sync.accept_explanation(&mut cx, vec![signed.clone()]).unwrap();
    }
    assert_eq!(cx.keyring.roster().entry(cx.me).unwrap().signed, first);
}
