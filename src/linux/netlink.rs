//! Netlink requests, dumps and events, on neli's socket and message types.
//!
//! The kernel answers a request before `send` returns and fills a dump during `recv`, so the
//! sockets never block.

use std::cell::RefCell;
use std::io::{
    Cursor, {self},
};
use std::os::fd::{AsRawFd, RawFd};

use neli::consts::nl::{NlmF, Nlmsg, NlmsgerrAttr};
use neli::consts::socket::{Msg, NlFamily};
use neli::genl::{AttrTypeBuilder, NlattrBuilder};
use neli::nl::{NlPayload, Nlmsghdr, NlmsghdrBuilder};
use neli::socket::NlSocket;
use neli::types::{Buffer, GenlBuffer};
use neli::utils::Groups;
use neli::{FromBytes, FromBytesWithInput, ToBytes};
use nix::errno::Errno;

/// The kernel puts no more than this in one datagram of a dump.
const BUFFER_SIZE: usize = 32 * 1024;

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; BUFFER_SIZE]);
}

/// An error from the kernel, with the text of its extended acknowledgement if there is one.
#[derive(Debug, thiserror::Error)]
#[error("{}{}", errno.desc(), detail.as_ref().map(|text| format!(" ({text})")).unwrap_or_default())]
pub(crate) struct Error {
    pub errno: Errno,
    detail: Option<String>,
}

impl Error {
    /// A message that could not be built or read.
    pub(super) fn protocol(cause: impl ToString) -> Self {
        Self { errno: Errno::EPROTO, detail: Some(cause.to_string()) }
    }

    /// Treats the `harmless` errors as success. Callers list those that mean that the wanted state
    /// already holds.
    pub(super) fn unless(self, harmless: &[Errno]) -> Result<(), Self> {
        if harmless.contains(&self.errno) { Ok(()) } else { Err(self) }
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self { errno, detail: None }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(code) => Errno::from_raw(code).into(),
            None => Self { errno: Errno::EIO, detail: Some(error.to_string()) },
        }
    }
}

/// A list of attributes, being built or read.
#[derive(Clone, Default)]
pub(super) struct Attributes(Vec<(u16, Value)>);

#[derive(Clone)]
enum Value {
    Bytes(Vec<u8>),
    Nested(Attributes),
}

impl Attributes {
    pub(super) fn bytes(mut self, kind: impl Into<u16>, value: impl AsRef<[u8]>) -> Self {
        self.0.push((kind.into(), Value::Bytes(value.as_ref().to_vec())));
        self
    }

    pub(super) fn u32(self, kind: impl Into<u16>, value: u32) -> Self {
        self.bytes(kind, value.to_ne_bytes())
    }

    pub(super) fn be32(self, kind: u16, value: u32) -> Self {
        self.bytes(kind, value.to_be_bytes())
    }

    pub(super) fn text(self, kind: impl Into<u16>, value: &str) -> Self {
        self.bytes(kind, [value.as_bytes(), &[0]].concat())
    }

    pub(super) fn nest(mut self, kind: u16, inner: Self) -> Self {
        self.0.push((kind, Value::Nested(inner)));
        self
    }

    pub(super) fn encode(&self) -> Result<Vec<u8>, Error> {
        let mut out = Cursor::new(Vec::new());
        for (kind, value) in &self.0 {
            let (nested, payload) = match value {
                Value::Bytes(bytes) => (false, bytes.clone()),
                Value::Nested(inner) => (true, inner.encode()?),
            };
            let kind = AttrTypeBuilder::default().nla_type(*kind).nla_nested(nested).build();
            let attribute = NlattrBuilder::default()
                .nla_type(kind.map_err(Error::protocol)?)
                .nla_payload(Buffer::from(payload))
                .build();
            attribute.map_err(Error::protocol)?.to_bytes(&mut out).map_err(Error::protocol)?;
        }
        Ok(out.into_inner())
    }

    /// Parses a list of attributes. Malformed input gives an empty list, so every lookup in it
    /// fails.
    pub(super) fn parse(bytes: &[u8]) -> Self {
        let input = &mut Cursor::new(bytes);
        let list = GenlBuffer::<u16, Buffer>::from_bytes_with_input(input, bytes.len());
        let items = list.iter().flat_map(GenlBuffer::iter).map(|attribute| {
            let payload = attribute.nla_payload().as_ref().to_vec();
            (*attribute.nla_type().nla_type(), Value::Bytes(payload))
        });
        Self(items.collect())
    }

    fn items(&self) -> impl Iterator<Item = (u16, &[u8])> {
        self.0.iter().filter_map(|(kind, value)| match value {
            Value::Bytes(bytes) => Some((*kind, bytes.as_slice())),
            Value::Nested(_) => None,
        })
    }

    pub(super) fn get(&self, kind: impl Into<u16>) -> Option<&[u8]> {
        let kind = kind.into();
        self.items().find(|(found, _)| *found == kind).map(|(_, bytes)| bytes)
    }

    pub(super) fn array<const N: usize>(&self, kind: impl Into<u16>) -> Option<[u8; N]> {
        self.get(kind)?.try_into().ok()
    }

    pub(super) fn get_u32(&self, kind: impl Into<u16>) -> Option<u32> {
        self.array(kind).map(u32::from_ne_bytes)
    }

    pub(super) fn get_be32(&self, kind: u16) -> Option<u32> {
        self.array(kind).map(u32::from_be_bytes)
    }

    pub(super) fn get_text(&self, kind: impl Into<u16>) -> Option<String> {
        self.get(kind).map(text)
    }

    pub(super) fn nested(&self, kind: u16) -> Self {
        Self::parse(self.get(kind).unwrap_or_default())
    }

    /// Parses every attribute as a nested list, for an attribute that holds an array.
    pub(super) fn each(&self) -> Vec<Self> {
        self.items().map(|(_, bytes)| Self::parse(bytes)).collect()
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end_matches('\0').to_owned()
}

pub(super) struct Request {
    pub kind: u16,
    pub flags: NlmF,
    /// The family's fixed header.
    pub header: Vec<u8>,
    pub attributes: Attributes,
}

impl Request {
    pub(super) fn new(
        kind: impl Into<u16>,
        flags: NlmF,
        header: Result<impl ToBytes, impl ToString>,
        attributes: Attributes,
    ) -> Result<Self, Error> {
        let mut bytes = Cursor::new(Vec::new());
        header.map_err(Error::protocol)?.to_bytes(&mut bytes).map_err(Error::protocol)?;
        Ok(Self { kind: kind.into(), flags, header: bytes.into_inner(), attributes })
    }
}

/// A message from the kernel.
pub(super) struct Response {
    pub kind: u16,
    /// The netlink port of the socket whose request caused this message. Zero if the kernel itself
    /// did.
    pub port: u32,
    pub payload: Vec<u8>,
}

impl Response {
    /// The family's fixed header of `N` bytes, and the attributes after it.
    pub(super) fn split<const N: usize>(&self) -> Option<([u8; N], Attributes)> {
        let (header, rest) = self.payload.split_first_chunk()?;
        Some((*header, Attributes::parse(rest)))
    }
}

pub(crate) struct Netlink {
    socket: NlSocket,
    port: u32,
    sequence: u32,
}

impl AsRawFd for Netlink {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

impl Netlink {
    pub(crate) fn route() -> Result<Self, Error> {
        Self::open(NlFamily::Route, &[])
    }

    /// Opens a socket that joins the multicast `groups`. A socket with any groups must not be used
    /// for requests, because events would mix with the answers.
    pub(super) fn open(family: NlFamily, groups: &[u32]) -> Result<Self, Error> {
        let socket = NlSocket::connect(family, None, Groups::empty())?;
        socket.add_mcast_membership(Groups::new_groups(groups))?;
        socket.nonblock()?;
        socket.enable_ext_ack(true)?;
        Ok(Self { port: socket.pid()?, socket, sequence: 0 })
    }

    pub(crate) fn port(&self) -> u32 {
        self.port
    }

    /// Sends one request and returns its answers, if it has any beyond the acknowledgement.
    pub(super) fn request(&mut self, mut request: Request) -> Result<Vec<Response>, Error> {
        request.flags |= NlmF::ACK;
        self.batch(vec![request])
    }

    /// Sends requests in one datagram, and returns their answers or the first error.
    pub(super) fn batch(&mut self, requests: Vec<Request>) -> Result<Vec<Response>, Error> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut out = Cursor::new(Vec::new());
        for Request { kind, flags, header, attributes } in requests {
            let payload = Buffer::from([header, attributes.encode()?].concat());
            let message = NlmsghdrBuilder::default()
                .nl_type(kind)
                .nl_flags(flags | NlmF::REQUEST)
                .nl_seq(self.sequence)
                // IPsec's events name their cause by this.
                .nl_pid(self.port)
                .nl_payload(NlPayload::Payload(payload))
                .build();
            message.map_err(Error::protocol)?.to_bytes(&mut out).map_err(Error::protocol)?;
        }
        self.socket.send(out.get_ref(), Msg::empty())?;
        self.drain(Some(self.sequence))
    }

    /// The events that are waiting. `ENOBUFS` means that some were lost.
    pub(super) fn events(&mut self) -> Result<Vec<Response>, Error> {
        self.drain(None)
    }

    /// Reads every waiting message, or only those with `sequence` if one is given. Keeps reading
    /// after an error message, so that nothing is left over for the next request.
    fn drain(&mut self, sequence: Option<u32>) -> Result<Vec<Response>, Error> {
        BUFFER.with_borrow_mut(|buffer| self.drain_through(buffer, sequence))
    }

    fn drain_through(
        &self,
        buffer: &mut [u8],
        sequence: Option<u32>,
    ) -> Result<Vec<Response>, Error> {
        let (mut responses, mut failure) = (Vec::new(), None);
        loop {
            let length = match self.socket.recv(&mut *buffer, Msg::empty()) {
                Ok((length, _)) => length,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    failure.get_or_insert(error.into());
                    continue;
                }
                Err(error) => return Err(error.into()),
            };
            let mut input = Cursor::new(&buffer[..length]);
            while input.position() < length as u64 {
                let message = Nlmsghdr::from_bytes(&mut input).map_err(Error::protocol)?;
                if sequence.is_none_or(|sequence| sequence == *message.nl_seq()) {
                    match interpret(&message) {
                        Ok(response) => responses.extend(response),
                        Err(error) => drop(failure.get_or_insert(error)),
                    }
                }
            }
        }
        failure.map_or(Ok(responses), Err)
    }
}

fn interpret(message: &Nlmsghdr<u16, Buffer>) -> Result<Option<Response>, Error> {
    let kind = *message.nl_type();
    let (code, explanation) = match message.nl_payload() {
        NlPayload::Payload(payload) if kind != u16::from(Nlmsg::Done) => {
            let (port, payload) = (*message.nl_pid(), payload.as_ref().to_vec());
            return Ok(Some(Response { kind, port, payload }));
        }
        NlPayload::Err(error) => (*error.error(), error.ext_ack()),
        NlPayload::DumpExtAck(end) if *end.error() != 0 => (*end.error(), end.ext_ack()),
        _ => return Ok(None),
    };
    let detail = (explanation.iter())
        .find(|attribute| *attribute.nla_type().nla_type() == NlmsgerrAttr::Msg)
        .map(|attribute| text(attribute.nla_payload().as_ref()));
    Err(Error { errno: Errno::from_raw(-code), detail })
}
