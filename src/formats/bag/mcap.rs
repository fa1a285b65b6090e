//! Reads MCAP storage from front to back, which needs no index and so survives a cut.
//!
//! The `mcap` crate frames the records and opens the chunks. The few fields that we need are read
//! here, since its own parser allocates whatever a damaged length claims.

use super::{MOST_MESSAGE_BYTES, RecordSink, Topic};
use crate::error::{Context, Result, error};
use crate::geometry::Stamp;
use mcap::records::op;
use mcap::sans_io::{LinearReadEvent, LinearReader, LinearReaderOptions};
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::ops::{ControlFlow, RangeInclusive};
use std::os::unix::fs::FileExt;
use std::path::Path;

/// Reads are at most of this size, whatever a length field asks for.
const READ_BYTES: usize = 1 << 20;

/// An offset in the file, and a length.
#[derive(Clone, Copy)]
struct FilePart {
    offset: u64,
    length: u64,
}

pub fn topics(path: &Path, topics: &mut Vec<Topic>) -> Result<()> {
    let summary = Contents::summary(path).filter(|summary| summary.counted);
    let (contents, outcome) =
        summary.map_or_else(|| Contents::of(path, None), |summary| (summary, Ok(())));
    topics.extend(contents.channels.into_values());
    outcome
}

pub fn read(
    path: &Path,
    wanted: &[&str],
    moments: Option<&[Stamp]>,
    sink: &mut RecordSink,
) -> Result<ControlFlow<()>> {
    let index_of = |topic: &str| wanted.iter().position(|name| *name == topic);
    let mut channels = HashMap::new();
    let mut parts = vec![None];
    if let Some((moments, summary)) = moments.and_then(|moments| {
        Some((moments, Contents::summary(path).filter(|summary| !summary.chunks.is_empty())?))
    }) {
        channels.extend(
            summary.channels.iter().filter_map(|(id, topic)| Some((*id, index_of(&topic.name)?))),
        );
        parts = summary
            .chunks
            .into_iter()
            .filter(|(span, _)| moments.iter().any(|moment| span.contains(moment)))
            .map(|(_, part)| Some(part))
            .collect();
    }
    let mut visit = |record: McapRecord| match record {
        McapRecord::Message { channel, received, bytes } => channels
            .get(&channel)
            .map_or(ControlFlow::Continue(()), |index| sink(*index, received, bytes)),
        McapRecord::Channel { id, topic, .. } => {
            channels.extend(index_of(&topic).map(|index| (id, index)));
            ControlFlow::Continue(())
        }
        _ => ControlFlow::Continue(()),
    };
    for part in parts {
        if scan(path, part, &mut visit)?.is_break() {
            return Ok(ControlFlow::Break(()));
        }
    }
    Ok(ControlFlow::Continue(()))
}

#[derive(Default)]
struct Contents {
    channels: BTreeMap<u16, Topic>,
    /// Statistics gave the count of every channel.
    counted: bool,
    chunks: Vec<(RangeInclusive<Stamp>, FilePart)>,
}

impl Contents {
    /// What the end of a whole file says of it.
    fn summary(path: &Path) -> Option<Self> {
        let file = File::open(path).ok()?;
        let mut footer = [0; 37];
        let end = file.metadata().ok()?.len().checked_sub(footer.len() as u64)?;
        file.read_exact_at(&mut footer, end).ok()?;
        let start = Fields(&footer[9..]).u64().filter(|start| {
            *start > 0 && footer[0] == op::FOOTER && footer.ends_with(mcap::MAGIC)
        })?;
        let (summary, outcome) =
            Self::of(path, Some(FilePart { offset: start, length: end.checked_sub(start)? }));
        outcome.ok().map(|()| summary)
    }

    fn of(path: &Path, part: Option<FilePart>) -> (Self, Result<()>) {
        let mut contents = Self::default();
        let mut kinds = HashMap::new();
        let mut statistics = Vec::new();
        let outcome = scan(path, part, |record| {
            match record {
                McapRecord::Schema { id, name } => _ = kinds.insert(id, name),
                McapRecord::Channel { id, schema, topic } => {
                    contents.channels.entry(id).or_insert(Topic {
                        name: topic,
                        kind: kinds.get(&schema).cloned().unwrap_or_default(),
                        count: 0,
                    });
                }
                McapRecord::Message { channel, .. } => {
                    _ = contents.channels.entry(channel).and_modify(|topic| topic.count += 1)
                }
                McapRecord::Statistics(counts) if part.is_some() => statistics = counts,
                McapRecord::ChunkIndex(span, part) => contents.chunks.push((span, part)),
                _ => {}
            }
            ControlFlow::Continue(())
        });
        let mut counted = statistics.iter().map(|(id, count)| {
            contents
                .channels
                .get_mut(id)
                .filter(|topic| !topic.kind.is_empty())
                .map(|topic| topic.count = *count)
        });
        contents.counted = !statistics.is_empty() && counted.all(|known| known.is_some());
        (contents, outcome.map(drop))
    }
}

/// Reads the whole file, or one part of it.
fn scan(
    path: &Path,
    part: Option<FilePart>,
    mut visit: impl FnMut(McapRecord) -> ControlFlow<()>,
) -> Result<ControlFlow<()>> {
    let mut file = File::open(path).about("opening")?;
    let FilePart { offset, length } = part.unwrap_or(FilePart { offset: 0, length: u64::MAX });
    file.seek(SeekFrom::Start(offset)).about("seeking")?;
    let mut file = BufReader::with_capacity(4096, file.take(length));
    let options = LinearReaderOptions::default()
        .with_record_length_limit(MOST_MESSAGE_BYTES)
        .with_validate_chunk_crcs(true);
    let mut reader = LinearReader::new_with_options(
        options.with_skip_start_magic(part.is_some()).with_skip_end_magic(part.is_some()),
    );
    while let Some(event) = reader.next_event() {
        match event.about("MCAP")? {
            LinearReadEvent::ReadRequest(wanted) => {
                let read = file.read(reader.insert(wanted.min(READ_BYTES))).about("reading")?;
                reader.notify_read(read);
            }
            LinearReadEvent::Record { opcode, data } => {
                if visit(
                    McapRecord::parse(opcode, Fields(data))
                        .ok_or_else(|| error!("MCAP: a record is shorter than it claims"))?,
                )
                .is_break()
                {
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
    }
    Ok(ControlFlow::Continue(()))
}

enum McapRecord<'a> {
    Schema {
        id: u16,
        name: String,
    },
    Channel {
        id: u16,
        schema: u16,
        topic: String,
    },
    Message {
        channel: u16,
        received: Stamp,
        bytes: &'a [u8],
    },
    /// The number of messages on each channel.
    Statistics(Vec<(u16, u64)>),
    ChunkIndex(RangeInclusive<Stamp>, FilePart),
    Other,
}

impl<'a> McapRecord<'a> {
    fn parse(opcode: u8, mut fields: Fields<'a>) -> Option<Self> {
        Some(match opcode {
            op::SCHEMA => Self::Schema { id: fields.u16()?, name: fields.text()? },
            op::CHANNEL => {
                Self::Channel { id: fields.u16()?, schema: fields.u16()?, topic: fields.text()? }
            }
            // A sequence number and a time of publishing are skipped.
            op::MESSAGE => Self::Message {
                channel: fields.u16()?,
                received: fields.skip(4)?.u64()? as Stamp,
                bytes: fields.skip(8)?.0,
            },
            op::CHUNK_INDEX => Self::ChunkIndex(
                fields.u64()? as Stamp..=fields.u64()? as Stamp,
                FilePart { offset: fields.u64()?, length: fields.u64()? },
            ),
            // The counts come after 42 bytes of totals.
            op::STATISTICS => {
                let mut counts = Fields(fields.skip(42)?.block()?);
                Self::Statistics(
                    std::iter::from_fn(|| Some((counts.u16()?, counts.u64()?))).collect(),
                )
            }
            _ => Self::Other,
        })
    }
}

/// The rest of a record.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn skip(&mut self, count: usize) -> Option<&mut Self> {
        self.0.split_off(..count).map(|_| self)
    }

    fn bytes<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn u16(&mut self) -> Option<u16> {
        self.bytes().map(u16::from_le_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.bytes().map(u64::from_le_bytes)
    }

    /// Bytes that follow their length.
    fn block(&mut self) -> Option<&'a [u8]> {
        let length = u32::from_le_bytes(self.bytes()?);
        self.0.split_off(..length as usize)
    }

    fn text(&mut self) -> Option<String> {
        self.block().map(|bytes| String::from_utf8_lossy(bytes).into())
    }
}
