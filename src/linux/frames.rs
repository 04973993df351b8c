//! Raw Ethernet on one interface, through pnet. The socket receives our EtherType alone.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd, OwnedFd, RawFd};
use std::time::Duration;

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, sockopt};
use pnet::datalink::{
    self, Channel, ChannelType, DataLinkReceiver, DataLinkSender, NetworkInterface,
};
use pnet::packet::ethernet::EthernetPacket;

use crate::wire::{ETHERTYPE, MAX_FRAME, Mac};

const HEADER_LENGTH: usize = EthernetPacket::minimum_packet_size();
/// Room for a burst of discoveries while the daemon waits for the processor.
const RECEIVE_BUFFER: usize = 1 << 20;

pub struct FrameSocket {
    /// A duplicate to wait on, since pnet does not show its descriptor.
    handle: OwnedFd,
    mac: Mac,
    sender: Box<dyn DataLinkSender>,
    receiver: Box<dyn DataLinkReceiver>,
}

impl AsRawFd for FrameSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.handle.as_raw_fd()
    }
}

impl AsFd for FrameSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.handle.as_fd()
    }
}

impl FrameSocket {
    pub fn open(index: u32, mac: Mac) -> io::Result<Self> {
        // With no protocol it receives nothing until pnet binds it to ours.
        let own =
            socket::socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
        socket::setsockopt(&own, sockopt::RcvBufForce, &RECEIVE_BUFFER)
            .or_else(|_| socket::setsockopt(&own, sockopt::RcvBuf, &RECEIVE_BUFFER))?;
        let handle = own.try_clone()?;
        let interface = NetworkInterface {
            name: String::new(),
            description: String::new(),
            index,
            mac: Some(mac.0.into()),
            ips: Vec::new(),
            flags: 0,
        };
        let config = datalink::Config {
            channel_type: ChannelType::Layer3(ETHERTYPE),
            socket_fd: Some(own.into_raw_fd()),
            promiscuous: false,
            read_timeout: Some(Duration::ZERO),
            write_timeout: Some(Duration::ZERO),
            read_buffer_size: HEADER_LENGTH + MAX_FRAME,
            write_buffer_size: 0,
            ..Default::default()
        };
        match datalink::channel(&interface, config)? {
            Channel::Ethernet(sender, receiver) => Ok(Self { handle, mac, sender, receiver }),
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    /// Never blocks: a frame that the interface cannot take now is lost, as on the air.
    pub fn send(&mut self, to: Mac, ethertype: u16, payload: &[u8]) -> io::Result<()> {
        let frame = [&to.0, &self.mac.0, ethertype.to_be_bytes().as_slice(), payload].concat();
        self.sender.send_to(&frame, None).unwrap_or_else(|| Err(io::ErrorKind::WriteZero.into()))
    }

    /// The next frame's sender and payload. `None` for a frame meant for another station, and
    /// `WouldBlock` when none is waiting.
    pub fn receive(&mut self) -> io::Result<Option<(Mac, &[u8])>> {
        let bytes = self.receiver.next().map_err(|_| {
            // pnet leaves a pending error in place, such as the one for an interface gone down.
            let _ = socket::getsockopt(&self.handle, sockopt::SocketError);
            io::ErrorKind::WouldBlock
        })?;
        let ours = EthernetPacket::new(bytes).filter(|frame| {
            [self.mac, Mac::BROADCAST].contains(&Mac(frame.get_destination().octets()))
        });
        Ok(ours.map(|frame| (Mac(frame.get_source().octets()), &bytes[HEADER_LENGTH..])))
    }
}
