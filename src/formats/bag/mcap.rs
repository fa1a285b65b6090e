//! Reads MCAP storage from front to back, which needs no index and so survives a cut.

use super::{MOST_MESSAGE_BYTES, Sink, Topic};
use crate::error::{Context, Result};
use mcap::records::Record;
use mcap::sans_io::{LinearReadEvent, LinearReader, LinearReaderOptions, SummaryReadEvent, SummaryReader, SummaryReaderOptions};
use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{Read, Seek};
use std::ops::ControlFlow;
use std::path::Path;

/// Reads are of this size, whatever a length field asks for.
const READ_BYTES: usize = 128 << 10;

pub fn topics(path: &Path, topics: &mut Vec<Topic>) -> Result<()> {
    if let Some(summarised) = summary(path) {
        *topics = summarised;
        return Ok(());
    }
    let (mut kinds, mut channels) = (HashMap::new(), BTreeMap::new());
    let outcome = scan(path, |record| {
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

pub fn read(path: &Path, wanted: &[&str], sink: &mut Sink) -> Result<ControlFlow<()>> {
    let mut channels = HashMap::new();
    scan(path, |record| {
        match record {
            Record::Channel(channel) => channels.extend(wanted.iter().position(|name| *name == channel.topic).map(|index| (channel.id, index))),
            Record::Message { header, data } => {
                if let Some(index) = channels.get(&header.channel_id) {
                    return sink(*index, header.log_time as i64, &data);
                }
            }
            _ => {}
        }
        ControlFlow::Continue(())
    })
}

fn scan(path: &Path, mut visit: impl FnMut(Record) -> ControlFlow<()>) -> Result<ControlFlow<()>> {
    use mcap::records::op::{CHANNEL, MESSAGE, SCHEMA};
    let mut file = File::open(path).about("opening")?;
    let options = LinearReaderOptions::default().with_record_length_limit(MOST_MESSAGE_BYTES).with_validate_chunk_crcs(true);
    let mut reader = LinearReader::new_with_options(options);
    while let Some(event) = reader.next_event() {
        match event.about("MCAP")? {
            LinearReadEvent::ReadRequest(wanted) => {
                let read = file.read(reader.insert(wanted.clamp(256, READ_BYTES))).about("reading")?;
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

/// The topics as the end of a whole file lists them.
fn summary(path: &Path) -> Option<Vec<Topic>> {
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
    let summary = reader.finish()?;
    let counts = summary.stats.filter(|stats| stats.channel_count as usize == summary.channels.len() && !stats.channel_message_counts.is_empty())?.channel_message_counts;
    let topic = |(id, channel): (&u16, &std::sync::Arc<mcap::Channel>)| {
        let kind = channel.schema.as_ref().map(|schema| schema.name.clone()).unwrap_or_default();
        Topic { name: channel.topic.clone(), kind, count: counts.get(id).copied().unwrap_or(0) }
    };
    Some(summary.channels.iter().map(topic).collect())
}
