//! The bytes of every frame and message of wire version 1, written out from `docs/wire-format.md`.
//! Nodes that run an earlier release send and expect exactly these bytes.

use data_encoding::HEXLOWER;

use super::*;
use crate::codec::Codec;
use crate::identity::{
    EventHeader, EventKind, Fingerprint, MemberId, NetworkId, Page, SignedCertificate, Tag,
};

const S: MemberId = MemberId(0x0a4d_0001);
const V: MemberId = MemberId(0x0a4d_0002);
const T: MemberId = MemberId(0x0a4d_0003);
const PAIR: Pair = Pair { source: S, destination: T };
const TICKET: Ticket = Ticket { issued: 5, proof: 6 };
const TAG: Tag = Tag([0xaa; 16]);

/// Reads hexadecimal words. `11*16` stands for sixteen bytes of 0x11.
fn bytes(text: &str) -> Vec<u8> {
    let word = |word: &str| {
        let (digits, times) = word.split_once('*').unwrap_or((word, "1"));
        HEXLOWER.decode(digits.as_bytes()).unwrap().repeat(times.parse().unwrap())
    };
    text.split_whitespace().flat_map(word).collect()
}

/// The wire treats a certificate as opaque bytes. `tests/formats` pins real ones.
fn certificate() -> SignedCertificate {
    SignedCertificate::from_bytes(&bytes("0003 c1c2c3")).unwrap()
}

fn assert_encodings(messages: impl IntoIterator<Item = (Message, &'static str)>) {
    for (message, expected) in messages {
        assert_eq!(message.encode(), bytes(expected), "{message:?}");
        assert_eq!(Message::decode(&bytes(expected)), Ok(message));
    }
}

#[test]
fn the_messages_of_the_first_release_keep_their_bytes() {
    let error = |fault| {
        Message::RouteError(RouteError {
            pair: PAIR,
            commit: [0x33; 32],
            reporter: V,
            fault,
            tag: TAG,
        })
    };
    let none = Extensions::default;
    let messages = [
        (
            Message::Hello(Hello { digest: 0x0102_0304_0506_0708, extensions: none() }),
            "01 0102030405060708",
        ),
        (
            Message::Report(Report { reading: 750, remeasure: true, extensions: none() }),
            "02 000002ee 01",
        ),
        (
            Message::Inventory(Inventory { first: S, last: T, serials: vec![(V, 9)] }),
            "03 0a4d0001 0a4d0003 01 0a4d0002 00000009",
        ),
        (Message::Certificates(vec![certificate(); 2]), "04 02 0003c1c2c3 0003c1c2c3"),
        (
            Message::Query(Query {
                pair: PAIR,
                id: [0x11; 16],
                options: (Query::GUIDED, vec![V]).to_bytes(),
                authenticator: TAG,
                node_list: vec![V],
                metric_list: vec![1000],
            }),
            "05 0a4d0001 0a4d0003 11*16 06 02 01 0a4d0002 aa*16 01 0a4d0002 01 000003e8",
        ),
        (
            Message::Reply(Reply {
                pair: PAIR,
                id: [0x11; 16],
                authenticator: TAG,
                route: vec![V],
                metric_list: vec![2000, 1000],
                tickets: vec![TICKET],
            }),
            "06 0a4d0001 0a4d0003 11*16 aa*16 01 0a4d0002 02 000007d0 000003e8
             01 00000005 0000000000000006",
        ),
        (Message::Recall((PAIR, [0x11; 16])), "07 0a4d0001 0a4d0003 11*16"),
        (
            Message::Commit(Commit {
                epoch: 7,
                sequence: 8,
                nonce: [0x22; 16],
                discovered: true,
                path: vec![S, T],
                tickets: vec![TICKET; 2],
                tags: vec![TAG],
            }),
            "08 0000000000000007 0000000000000008 22*16 01 02 0a4d0001 0a4d0003
             02 00000005 0000000000000006 00000005 0000000000000006 01 aa*16",
        ),
        (
            Message::Confirm(Confirm {
                pair: PAIR,
                commit: [0x33; 32],
                vouchers: vec![Voucher { metric: 1000, ticket: TICKET, tag: TAG }],
            }),
            "09 0a4d0001 0a4d0003 33*32 01 000003e8 00000005 0000000000000006 aa*16",
        ),
        (error(Fault::LinkBroken), "0a 0a4d0001 0a4d0003 33*32 0a4d0002 01 aa*16"),
        (error(Fault::Refused), "0a 0a4d0001 0a4d0003 33*32 0a4d0002 02 aa*16"),
        (error(Fault::Stalled), "0a 0a4d0001 0a4d0003 33*32 0a4d0002 03 aa*16"),
        (Message::Probe([]), "0b"),
        (
            Message::Tally(Tally { pair: PAIR, number: 4, watch: true, token: None }),
            "0c 0a4d0001 0a4d0003 0000000000000004 01",
        ),
        (
            Message::Receipt(Receipt {
                pair: PAIR,
                number: 4,
                bytes: 1500,
                uplinks: [true, false],
                tag: TAG,
                endorsement: None,
            }),
            "0d 0a4d0001 0a4d0003 0000000000000004 00000000000005dc 01 00 aa*16",
        ),
    ];
    assert_encodings(messages);
}

#[test]
fn the_messages_about_membership_keep_their_bytes() {
    let header = EventHeader {
        kind: EventKind::Recovery,
        parent: Fingerprint([0x11; 20]),
        number: 4,
        key: [0x22; 32],
        kept: 5,
        first_page: Fingerprint([0x33; 20]),
        signature: [0x44; 64],
    };
    let page = Page { kept: vec![Fingerprint([0x55; 20])], next: Fingerprint([0x66; 20]) };
    let echo = Ticket { issued: 7, proof: 8 };
    assert_encodings([
        (
            Message::Comparison(Comparison { range: (2, 3), by_parts: true, values: vec![4] }),
            "0e 00000002 00000003 01 01 0000000000000004",
        ),
        (
            Message::Differences(Differences {
                is_last: true,
                ranges: vec![(2, 3)],
                certificates: vec![certificate()],
            }),
            "0f 01 01 00000002 00000003 01 0003c1c2c3",
        ),
        (
            Message::KeyRequest(KeyRequest { held: vec![2], partial: (3, 4) }),
            "10 01 0000000000000002 0000000000000003 0004",
        ),
        (
            Message::KeyPage(KeyPage { header, page }),
            "11 01 03 11*20 0004 22*32 0005 33*20 44*64 01 55*20 66*20",
        ),
        (
            Message::CloneCheck(CloneCheck {
                instance: 2,
                ticket: TICKET,
                echo,
                is_final: true,
                tag: TAG,
            }),
            "12 0000000000000002 00000005 0000000000000006 00000007 0000000000000008 01 aa*16",
        ),
    ]);
}

#[test]
fn the_messages_of_link_state_keep_their_bytes() {
    let advertisement = Advertisement {
        origin: S,
        sequence: 7,
        reach: 2,
        links: vec![ListedLink { neighbor: V, metric: 1000, is_strong: true }],
        attributes: Attributes(vec![Extension::Encrypts as u8, 0]),
        signature: [0x44; 64],
        hops: 9,
        chain: [0x22; 16],
    };
    // The text ends in the next value of the hash chain, since one hop of ten is left.
    let signed = bytes(
        "0a4d0001 0000000000000007 02 01 0a4d0002 000003e8 01 0002 0d00
         d2d04c755726ef28c8ed09754697790a",
    );
    assert_eq!(advertisement.signed_text(), [&b"srp advertisement"[..], &signed].concat());
    assert_encodings([
        (Message::MapSummary(MapSummary { parts: vec![2, 3] }), "14 02 00000002 00000003"),
        (
            Message::MapIndex(vec![(S, advertisement.version())]),
            "15 01 0a4d0001 0000000000000007 44*4",
        ),
        (Message::MapRequest(vec![S, T]), "16 02 0a4d0001 0a4d0003"),
        (
            Message::Advertisements(vec![advertisement]),
            "13 01 0a4d0001 0000000000000007 02 01 0a4d0002 000003e8 01 0002 0d00 44*64 09 22*16",
        ),
    ]);
}

#[test]
fn datagrams_keep_their_bytes() {
    let stamp = Stamp { epoch: 7, micros: 8 };
    let datagram = |content| Datagram { sender: S, stamp, content, signature: [0x44; 64] };
    let payload = || Payload(vec![0x55; 3]);
    let packet = |group: &str| Content::Packet {
        group: group.parse().unwrap(),
        cipher: 0,
        payload: payload(),
    };
    let request = datagram(Content::ClockRequest { to: T });
    let signed = bytes("0a4d0001 00*7 07 00*7 08 02 0a4d0003");
    assert_eq!(request.signed_text(), [&b"srp datagram"[..], &signed].concat());
    assert_encodings([
        (
            Message::Datagram(datagram(packet("239.1.2.3"))),
            "17 0a4d0001 00*7 07 00*7 08 01 04 ef010203 00 0003 55*3 44*64",
        ),
        (
            Message::Datagram(datagram(packet("ff02::fb"))),
            "17 0a4d0001 00*7 07 00*7 08 01 06 ff02 00*13 fb 00 0003 55*3 44*64",
        ),
        (Message::Datagram(request), "17 0a4d0001 00*7 07 00*7 08 02 0a4d0003 44*64"),
        (
            Message::Datagram(datagram(Content::ClockAnswer {
                to: T,
                asked: Stamp { epoch: 5, micros: 6 },
            })),
            "17 0a4d0001 00*7 07 00*7 08 03 0a4d0003 00*7 05 00*7 06 44*64",
        ),
        (
            Message::Half(Half { number: 2, is_second: true, bytes: payload() }),
            "18 00000002 01 0003 55*3",
        ),
    ]);
}

#[test]
fn every_released_frame_keeps_its_bytes() {
    let handshake = |step| {
        Body::Handshake(Handshake {
            step,
            receiver: V,
            nonce: [0x44; 16],
            echo: [0x55; 16],
            proof: TAG,
            certificate: certificate(),
        })
    };
    let (tags, message) = (vec![(V, TAG)], &[0x0b][..]);
    let frames = [
        (handshake(Step::Challenge), "01 0046", "01 0a4d0002 44*16 55*16 aa*16 0003c1c2c3"),
        (handshake(Step::Response), "01 0046", "02 0a4d0002 44*16 55*16 aa*16 0003c1c2c3"),
        (handshake(Step::Finish), "01 0046", "03 0a4d0002 44*16 55*16 aa*16 0003c1c2c3"),
        (
            Body::Broadcast(Broadcast { counter: 9, split: true, tags, message }),
            "02 002b",
            "0000000000000009 01 01 0a4d0002 aa*16 0b",
        ),
        (
            Body::Unicast(Unicast { counter: 9, tag: TAG, message }),
            "03 0025",
            "0000000000000009 aa*16 0b",
        ),
        (Body::Ack(Ack { counter: 9, tag: TAG }), "04 0024", "0000000000000009 aa*16"),
        (Body::Open(message), "05 000d", "0b"),
        (
            Body::Data(Unicast { counter: 9, tag: TAG, message }),
            "06 0025",
            "0000000000000009 aa*16 0b",
        ),
        (
            Body::Sealed(Unicast { counter: 9, tag: TAG, message }),
            "07 0025",
            "0000000000000009 aa*16 0b",
        ),
    ];
    for (body, kind_and_length, rest) in frames {
        let frame = Frame { network: NetworkId([1, 2, 3, 4]), sender: S, body };
        let expected = bytes(&format!("01 {kind_and_length} 01020304 0a4d0001 {rest}"));
        assert_eq!(frame.encode(), expected, "{frame:?}");
        assert_eq!(Frame::decode(&expected), Ok(frame));
    }
}
