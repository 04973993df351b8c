//! The check that the fuzzer and the property tests make of the parsers.

use super::{Body, Broadcast, Frame, Message, Unicast};

/// Parses any bytes as a frame, a message and certificates.
///
/// # Panics
///
/// If something that is accepted has more than one encoding.
pub fn parse_fully(bytes: &[u8]) {
    if let Ok(message) = Message::decode(bytes) {
        assert!(bytes.starts_with(&message.encode()));
        if let Message::Certificates(batch) = message {
            batch.iter().for_each(|signed| drop(signed.claims()));
        }
    }
    let Ok(frame) = Frame::decode(bytes) else { return };
    assert!(bytes.starts_with(&frame.encode()));
    match frame.body {
        Body::Broadcast(Broadcast { message, .. }) | Body::Unicast(Unicast { message, .. }) => {
            parse_fully(message)
        }
        Body::Handshake(handshake) => drop(handshake.certificate.claims()),
        Body::Ack(_) => {}
    }
}
