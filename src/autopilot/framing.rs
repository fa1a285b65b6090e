//! Finds MAVLink messages in bytes that come in any pieces, among any garbage.

use mavlink::dialects::common::MavMessage;
use mavlink::error::MessageReadError;
use mavlink::{MavHeader, MavlinkReader};
use std::collections::VecDeque;
use std::io::{self, Read};

/// The bytes that have come. It says when there are no more for now, which is not their end.
#[derive(Default)]
struct Pending(VecDeque<u8>);

impl Read for Pending {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.0.is_empty() { Err(io::ErrorKind::WouldBlock.into()) } else { self.0.read(buffer) }
    }
}

pub struct Packet {
    pub header: MavHeader,
    pub message: MavMessage,
}

pub struct Framer(MavlinkReader<Pending>);

impl Framer {
    pub fn new() -> Self {
        Self(MavlinkReader::new(Pending::default()))
    }

    /// The messages that these bytes complete. Those of other dialects are skipped.
    pub fn messages(&mut self, bytes: &[u8]) -> impl Iterator<Item = Packet> {
        self.0.get_mut().0.extend(bytes);
        std::iter::repeat_with(|| self.0.read_any_message())
            .take_while(|read| !matches!(read, Err(MessageReadError::Io(_))))
            .flatten()
            .map(|(header, message)| Packet { header, message })
    }
}
