//! Tags that version 1 of the wire format must keep. The expected values were computed from
//! `docs/wire-format.md` by a separate implementation.

use data_encoding::HEXLOWER;
use srp_proto::identity::{MacKey, PairKey, SecretKey};
use srp_proto::internal::{
    End, commit_id, commit_tag, error_tag, frame_tag, handshake_proof, query_authenticator,
    reply_authenticator, session_key, voucher_tag,
};
use srp_sim::rig::*;

fn pair_key() -> PairKey {
    let [ours, theirs] = [1, 2].map(|seed| SecretKey::from_seed([seed; 32]));
    PairKey::agree(&[0; 32], &ours, (MemberId(1), ours.public()), (MemberId(2), theirs.public()))
        .unwrap()
}

fn key(purpose: Purpose) -> MacKey {
    pair_key().derive(purpose, MemberId(1), &[])
}

#[test]
fn every_tag_is_as_documented() {
    let (rules, [source, destination, relay]) = (Metric::Etx.rules(), [1, 2, 3].map(MemberId));
    let (pair, id, authenticator) = (Pair { source, destination }, [0x11; 16], Tag::default());
    let (route, metric_list, ticket) =
        (vec![relay], vec![1000, 2000], Ticket { issued: 5, proof: 6 });
    let query = Query {
        pair,
        id,
        options: vec![1],
        authenticator,
        node_list: route.clone(),
        metric_list: vec![],
    };
    let reply = Reply { pair, id, authenticator, route, metric_list, tickets: vec![ticket] };
    let path = vec![source, relay, destination];
    let commit = Commit {
        epoch: 7,
        sequence: 8,
        nonce: [0x22; 16],
        discovered: true,
        path,
        tickets: vec![],
        tags: vec![],
    };
    let (commit, voucher) =
        (commit_id(rules, &commit), Voucher { metric: 1000, ticket, tag: authenticator });
    let from = End { id: source, mac: Mac([2; 6]), nonce: [0x33; 16] };
    let to = End { id: destination, mac: Mac([4; 6]), nonce: [0x44; 16] };
    for (tag, expected) in [
        (
            query_authenticator(&key(Purpose::Query), rules, &query),
            "2e4585b0cec098d256e5f5d29a576eb1",
        ),
        (
            reply_authenticator(&key(Purpose::Reply), rules, &reply, false),
            "05f1e051b509ff7c652116ac31829f00",
        ),
        (commit_tag(&key(Purpose::Commit), &commit, ticket), "19534a0d803736b3ef303eb873eed1bf"),
        (
            voucher_tag(&key(Purpose::Confirm), &commit, &voucher, 2000),
            "625d26172d45974db07b45006897ac4c",
        ),
        (
            error_tag(&key(Purpose::RouteError), &commit, source, Fault::LinkBroken),
            "e1df54fad2dfeb17337947ec4ebdad99",
        ),
        (
            handshake_proof(&pair_key(), Step::Response, from, to),
            "1de6d569baa345fa46856a4555255d8f",
        ),
        (
            frame_tag(&session_key(&pair_key(), from, to), Unicast::KIND, 9, b"message"),
            "b144bb462ab191fa799416a1f8eac2ea",
        ),
    ] {
        assert_eq!(HEXLOWER.encode(&tag.0), expected);
    }
}
