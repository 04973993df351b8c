//! When one node sends checks, and what it takes for proof.

use super::*;
use crate::pacer::Carrier;
use crate::srp::example::{add_neighbor, context, member, ms, query};
use crate::wire::{Body, Frame};

struct Machine {
    cx: Context,
    clones: Clones,
}

impl Machine {
    /// `instance` makes this machine's random numbers differ from another's.
    fn new(instance: usize) -> Self {
        let (mut cx, mut clones) = (context(Carrier::Wire), Clones::new());
        add_neighbor(&mut cx, 1);
        (0..instance).for_each(|_| _ = cx.below(2));
        clones.start(&mut cx);
        Self { cx, clones }
    }

    /// Runs the timers for this many seconds, and returns the nearby and the flooded checks sent.
    fn run(&mut self, seconds: u64) -> [Vec<CloneCheck>; 2] {
        let end = self.cx.now + ms(1000 * seconds);
        while let Some(due) = self.clones.poll_timeout().filter(|due| *due <= end) {
            self.cx.now = self.cx.now.max(due);
            self.clones.handle_timeout(&mut self.cx);
        }
        self.cx.now = end;
        let nearby = self.cx.actions.drain(..).filter_map(|action| {
            let Action::Transmit(_, frame) = action else { return None };
            let Body::Open(message) = Frame::decode(&frame).ok()?.body else { return None };
            let Message::CloneCheck(check) = Message::decode(message).ok()? else { return None };
            Some(check)
        });
        let flooded = self.cx.outbox.drain(..).filter_map(|outgoing| {
            let Message::Query(query) = outgoing.message else { return None };
            assert_ne!(query.pair.destination, member(0));
            query.clone_check().ok()
        });
        [nearby.collect(), flooded.collect()]
    }

    fn count(&mut self, seconds: u64) -> [usize; 2] {
        self.run(seconds).map(|checks| checks.len())
    }

    fn authentic_flood(&mut self, q: u8) -> Query {
        let (mut flood, cx) = (query(q, &[0]), &mut self.cx);
        let key = cx.keyring.key_to(member(1), Purpose::Query).unwrap();
        flood.authenticator = query_authenticator(&key, cx.rules, &flood);
        flood
    }
}

#[test]
fn one_flood_follows_a_start_and_the_next_comes_after_an_hour_or_two() {
    let mut machine = Machine::new(0);
    machine.clones.note_first_neighbor(&machine.cx);
    let counts = [4, 14, 3580, 3620].map(|seconds| machine.count(seconds));
    assert_eq!(counts, [[0, 0], [0, 1], [0, 0], [0, 1]]);
}

#[test]
fn only_an_authentic_flood_that_this_machine_did_not_send_causes_a_check_and_only_twice() {
    let mut machine = Machine::new(0);
    let own = machine.authentic_flood(1);
    machine.clones.note_sent(&machine.cx, &Message::Query(own.clone()));
    let [a, b, c] = [2, 3, 4].map(|q| machine.authentic_flood(q));
    let floods = [own, query(9, &[0]), query(9, &[2]), a, b, c].map(|flood| {
        assert_eq!(machine.clones.inspect_query(&mut machine.cx, &flood), None);
        machine.count(10)[1]
    });
    assert_eq!(floods, [0, 0, 0, 1, 1, 0]);
    (0..300).for_each(|_| machine.clones.note_sent(&machine.cx, &Message::Query(query(1, &[0]))));
    assert_eq!(machine.clones.own_queries.len(), MAX_OWN_QUERIES);
}

#[test]
fn a_reply_causes_a_check_unless_its_source_commits_or_lately_has() {
    let mut machine = Machine::new(0);
    let flood =
        Query { pair: Pair { source: member(2), destination: member(0) }, ..query(1, &[2]) };
    let floods = [Some(2), None, None, Some(3)].map(|committer| {
        let source = machine.clones.inspect_query(&mut machine.cx, &flood).unwrap();
        machine.clones.await_commit(machine.cx.now, source);
        committer
            .into_iter()
            .for_each(|it| machine.clones.note_commit(&mut machine.cx, member(it), 1));
        machine.count(25)[1]
    });
    assert_eq!(floods, [0, 0, 0, 1]);
}

#[test]
fn a_tagged_hello_causes_a_nearby_check_only_if_no_session_follows() {
    let mut machine = Machine::new(0);
    let counts = [1, 2].map(|sender| {
        machine.clones.note_tagged_by_stranger(&machine.cx, member(sender));
        [machine.count(4), machine.count(100)]
    });
    assert_eq!(counts, [[[0, 0], [0, 0]], [[0, 0], [1, 0]]]);
}

#[test]
fn only_an_epoch_that_returns_is_proof_and_a_new_key_ends_it() {
    let Machine { mut cx, mut clones } = Machine::new(0);
    let proofs = [1, 1, 2, 3, 3, 2].map(|epoch| {
        clones.note_commit(&mut cx, member(2), epoch);
        clones.proven().count()
    });
    assert_eq!(proofs, [0, 0, 0, 0, 0, 1]);
    clones.forget(member(2));
    clones.note_commit(&mut cx, member(2), 3);
    assert_eq!(clones.proven().count(), 0);
}

#[test]
fn replayed_checks_get_few_answers_and_a_neighbour_repeats_only_for_a_doubled_member() {
    let mut machine = Machine::new(0);
    let checks = [1, 2, 3, 4, 5, 6].map(|instance| {
        let mut earlier = Machine::new(instance);
        earlier.clones.note_second_address(&earlier.cx, member(0));
        earlier.run(0)[0][0]
    });
    let answers = [0, 0, 1, 2, 3, 4, 5].map(|index| {
        machine.clones.hear_nearby(&mut machine.cx, member(0), checks[index]).unwrap();
        machine.count(1)[0]
    });
    assert_eq!(answers, [1, 0, 1, 1, 1, 0, 0]);
    assert_eq!([machine.count(50), machine.count(500)], [[1, 0], [0, 0]]);

    machine.clones.note_second_address(&machine.cx, member(1));
    let repeats = [(2, 0), (1, 1), (1, 1), (1, 2)].map(|(named, index)| {
        machine.clones.hear_nearby(&mut machine.cx, member(named), checks[index]).unwrap();
        machine.count(20)[0]
    });
    assert_eq!(repeats, [0, 1, 0, 0]);
}
