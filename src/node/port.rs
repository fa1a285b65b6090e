//! The bytes of a MAVLink link: a serial line, UDP or TCP. No call waits for more than a moment.

use crate::formats::settings::url::Url;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::path::{Path, PathBuf};
use std::time::Duration;

/// A read waits this long, which is therefore the most that an estimate waits to be sent.
const PATIENCE: Duration = Duration::from_millis(2);

pub enum Port {
    /// With the bytes that the line has not taken yet.
    Stream(Box<dyn Duplex>, Vec<u8>),
    /// With where to send, and where the last datagram came from.
    Udp { socket: UdpSocket, peer: Option<SocketAddr>, sender: Option<SocketAddr> },
}

pub trait Duplex: Read + Write + Send {}
impl<T: Read + Write + Send> Duplex for T {}

/// Nothing came, or nothing could go, for now.
fn is_passing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted)
}

/// Whether it is an autopilot's own USB port, which Linux names ttyACM, perhaps behind a link.
pub fn is_usb(url: &Url) -> bool {
    let Url::Serial(device, _) = url else { return false };
    let names = [Ok(PathBuf::from(device)), Path::new(device).canonicalize()];
    names
        .iter()
        .flatten()
        .filter_map(|path| path.file_name()?.to_str())
        .any(|name| name.starts_with("ttyACM"))
}

impl Port {
    pub fn open(url: &Url) -> io::Result<Self> {
        let resolve = |address: &str| {
            address
                .to_socket_addrs()?
                .min_by_key(SocketAddr::is_ipv6)
                .ok_or(io::Error::from(ErrorKind::NotFound))
        };
        let udp = |local: SocketAddr, peer| {
            let socket = UdpSocket::bind(local)?;
            socket.set_read_timeout(Some(PATIENCE))?;
            socket.set_write_timeout(Some(PATIENCE))?;
            Ok(Self::Udp { socket, peer, sender: None })
        };
        match url {
            Url::Serial(device, baud) => Ok(Self::Stream(
                Box::new(serialport::new(device, *baud).timeout(PATIENCE).open()?),
                Vec::new(),
            )),
            Url::UdpIn(address) => udp(resolve(address)?, None),
            Url::UdpOut(address) => {
                let peer = resolve(address)?;
                let any = if peer.is_ipv6() { ([0u16; 8], 0).into() } else { ([0u8; 4], 0).into() };
                udp(if peer.ip().is_loopback() { (peer.ip(), 0).into() } else { any }, Some(peer))
            }
            Url::TcpOut(address) => {
                let stream =
                    TcpStream::connect_timeout(&resolve(address)?, Duration::from_secs(1))?;
                stream.set_nodelay(true)?;
                stream.set_read_timeout(Some(PATIENCE))?;
                stream.set_write_timeout(Some(PATIENCE))?;
                Ok(Self::Stream(Box::new(stream), Vec::new()))
            }
        }
    }

    /// Where the last datagram came from.
    pub fn sender(&self) -> Option<SocketAddr> {
        if let Self::Udp { sender, .. } = self { *sender } else { None }
    }

    /// The last datagram was the autopilot's, so answers go there, and not to whoever else sends to
    /// us.
    pub fn answer_the_sender(&mut self) {
        if let Self::Udp { peer, sender, .. } = self {
            *peer = sender.or(*peer);
        }
    }

    /// Returns whether the frame was taken. While the line is behind, none is: a late estimate is
    /// of no use.
    pub fn send(&mut self, frame: &[u8]) -> io::Result<bool> {
        match self {
            Self::Udp { socket, peer, .. } => {
                Ok(peer.is_none_or(|peer| socket.send_to(frame, peer).is_ok()))
            }
            Self::Stream(stream, backlog) => {
                let is_taken = backlog.is_empty();
                backlog.extend(frame.iter().filter(|_| is_taken));
                match stream.write(backlog) {
                    Ok(count) => drop(backlog.drain(..count)),
                    Err(error) if is_passing(&error) => {}
                    Err(error) => return Err(error),
                }
                Ok(is_taken)
            }
        }
    }

    pub fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let received = match self {
            Self::Udp { socket, sender, .. } => {
                socket.recv_from(buffer).map(|(count, from)| (count, sender.replace(from)).0)
            }
            Self::Stream(stream, _) => stream.read(buffer).and_then(|count| {
                if count > 0 {
                    Ok(count)
                } else {
                    Err(io::Error::other("the other end has closed it"))
                }
            }),
        };
        received.or_else(|error| if is_passing(&error) { Ok(0) } else { Err(error) })
    }
}
