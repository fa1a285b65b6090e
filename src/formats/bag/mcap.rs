//! Reads MCAP storage from front to back, which needs no index and so survives a cut.

use super::{MOST_MESSAGE_BYTES, Sink, Topic};
use crate::error::{Context, Result};
use crate::geometry::Stamp;
use mcap::records::{ChunkIndex, Record};
use mcap::sans_io::{LinearReadEvent, LinearReader, LinearReaderOptions, SummaryReadEvent, SummaryReader, SummaryReaderOptions};
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::ops::ControlFlow;
use std::path::Path;

/// Reads are at most of this size, whatever a length field asks for.
const READ_BYTES: usize = 1 << 20;

pub fn topics(path: &Path, topics: &mut Vec<Topic>) -> Result<()> {
    if let Some(summarised) = summary(path).and_then(listed_topics) {
        *topics = summarised;
        return Ok(());
    }
    let (mut kinds, mut channels) = (HashMap::new(), BTreeMap::new());
    let outcome = scan(path, None, |record| {
        match record {
            Record::Schema { header, .. } => _ = kinds.insert(header.id, header.name),
            Record::Channel(channel) => {
                let kind = kinds.get(&channel.schema_id).cloned().unwrap_or_default();
                channels.entry(channel.id).or_insert(Topic { name: channel.topic, kind, count: 0 });
            }
            Record::Message { header, .. } => _ = channels.entry(header.channel_id).and_modify(|topic| topic.count += 1),
            _ => {}
        }
        ControlFlow::Continue(())
    });
    topics.extend(channels.into_values());
    outcome.map(drop)
}

pub fn read(path: &Path, wanted: &[&str], moments: Option<&[Stamp]>, sink: &mut Sink) -> Result<ControlFlow<()>> {
    let index_of = |topic: &str| wanted.iter().position(|name| *name == topic);
    let (mut channels, mut parts) = (HashMap::new(), vec![None]);
    if let Some((moments, summary)) = moments.and_then(|moments| Some((moments, summary(path).filter(|summary| !summary.chunk_indexes.is_empty())?))) {
        channels.extend(summary.channels.iter().filter_map(|(id, channel)| Some((*id, index_of(&channel.topic)?))));
        let holds_one = |chunk: &&ChunkIndex| moments.iter().any(|moment| (chunk.message_start_time..=chunk.message_end_time).contains(&(*moment as u64)));
        parts = summary.chunk_indexes.iter().filter(holds_one).map(|chunk| Some((chunk.chunk_start_offset, chunk.chunk_length))).collect();
    }
    let mut visit = |record: Record| {
        match record {
            Record::Channel(channel) => channels.extend(index_of(&channel.topic).map(|index| (channel.id, index))),
            Record::Message { header, data } => {
                if let Some(index) = channels.get(&header.channel_id) {
                    return sink(*index, header.log_time as Stamp, &data);
                }
            }
            _ => {}
        }
        ControlFlow::Continue(())
    };
    for part in parts {
        if scan(path, part, &mut visit)?.is_break() {
            return Ok(ControlFlow::Break(()));
        }
    }
    Ok(ControlFlow::Continue(()))
}

/// Reads the whole file, or the `part` at an offset and of a length.
fn scan(path: &Path, part: Option<(u64, u64)>, mut visit: impl FnMut(Record) -> ControlFlow<()>) -> Result<ControlFlow<()>> {
    use mcap::records::op::{CHANNEL, MESSAGE, SCHEMA};
    let (mut file, (offset, length)) = (File::open(path).about("opening")?, part.unwrap_or((0, u64::MAX)));
    file.seek(SeekFrom::Start(offset)).about("seeking")?;
    // Asking for exactly what the reader wants spares it from moving its buffer.
    let mut file = BufReader::with_capacity(4096, file.take(length));
    let options = LinearReaderOptions::default().with_record_length_limit(MOST_MESSAGE_BYTES).with_validate_chunk_crcs(true);
    let mut reader = LinearReader::new_with_options(options.with_skip_start_magic(part.is_some()).with_skip_end_magic(part.is_some()));
    while let Some(event) = reader.next_event() {
        match event.about("MCAP")? {
            LinearReadEvent::ReadRequest(wanted) => {
                let read = file.read(reader.insert(wanted.min(READ_BYTES))).about("reading")?;
                reader.notify_read(read);
            }
            LinearReadEvent::Record { opcode: opcode @ (SCHEMA | CHANNEL | MESSAGE), data } => {
                if visit(mcap::parse_record(opcode, data).about("MCAP")?).is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            LinearReadEvent::Record { .. } => {}
        }
    }
    Ok(ControlFlow::Continue(()))
}

/// What the end of a whole file says of it.
fn summary(path: &Path) -> Option<mcap::Summary> {
    let mut file = File::open(path).ok()?;
    let options = SummaryReaderOptions::default().with_file_size(file.metadata().ok()?.len()).with_record_length_limit(MOST_MESSAGE_BYTES);
    let mut reader = SummaryReader::new_with_options(options);
    while let Some(event) = reader.next_event() {
        match event.ok()? {
            SummaryReadEvent::ReadRequest(wanted) => {
                let read = file.read(reader.insert(wanted.min(READ_BYTES))).ok()?;
                reader.notify_read(read);
            }
            SummaryReadEvent::SeekRequest(to) => reader.notify_seeked(file.seek(to).ok()?),
        }
    }
    reader.finish()
}

fn listed_topics(summary: mcap::Summary) -> Option<Vec<Topic>> {
    let counts = summary.stats.filter(|stats| stats.channel_count as usize == summary.channels.len() && !stats.channel_message_counts.is_empty())?.channel_message_counts;
    let topic = |(id, channel): (&u16, &std::sync::Arc<mcap::Channel>)| {
        let kind = channel.schema.as_ref().map(|schema| schema.name.clone()).unwrap_or_default();
        Topic { name: channel.topic.clone(), kind, count: counts.get(id).copied().unwrap_or(0) }
    };
    Some(summary.channels.iter().map(topic).collect())
}
