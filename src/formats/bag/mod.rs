//! rosbag2 bags, read as a stream with no ROS installed.
//!
//! Each file's format is told from its first bytes, so `metadata.yaml` of any version, or none,
//! will do. Damage ends the reading of a file with a warning, and what came before it is used.

mod euroc;
mod files;
mod mcap;
mod photographs;
mod sqlite;
pub mod video;
pub mod writer;

use crate::error::{Context, Result, bail};
use crate::findings::Finding;
use crate::geometry::Stamp;
pub use files::is_storage;
use files::{Format, Storage};
use photographs::Photographs;
use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

/// The limit on one message, after decompression.
const MOST_MESSAGE_BYTES: usize = 256 << 20;
const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topic {
    pub name: String,
    /// Such as `sensor_msgs/msg/Image`.
    pub kind: String,
    pub count: u64,
}

pub struct Record<'a> {
    pub topic: &'a Topic,
    /// When the recorder received it.
    pub received: Stamp,
    pub bytes: &'a [u8],
}

/// Takes a message's index among the wanted topics, its time of receipt and its bytes.
type RecordSink<'a> = dyn FnMut(usize, Stamp, &[u8]) -> ControlFlow<()> + 'a;

/// Something that is no bag, but is read as one.
trait OtherRecording: Send + Sync {
    fn topics(&self) -> Vec<Topic>;

    /// What cannot be read is skipped, and the first such fault is returned at the end.
    fn read(
        &self,
        names: &[&str],
        moments: Option<&[Stamp]>,
        sink: &mut RecordSink,
    ) -> Result<ControlFlow<()>>;
}

fn recording(path: &Path, warnings: &mut Vec<Finding>) -> Result<Option<Box<dyn OtherRecording>>> {
    if let Some(folder) = euroc::folder(path) {
        return Ok(Some(Box::new(euroc::Dataset::open(&folder, warnings)?)));
    }
    if video::is_video(path) {
        return Ok(Some(Box::new(video::Video::open(path).in_file(path)?)));
    }
    let photographs = Photographs::open(path).filter(|_| storage_in(path).is_empty());
    match Photographs::unreadable(path).filter(|_| storage_in(path).is_empty()) {
        Some(fault) if photographs.is_none() => bail!("{fault}"),
        fault => warnings.extend(fault),
    }
    Ok(photographs.map(|photographs| Box::new(photographs) as _))
}

fn storage_in(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.filter(|path| path.ends_with("metadata.yaml") || is_storage(path)).collect()
}

/// The files of a `folder` that are read if it is opened.
pub fn inputs_in(folder: &Path) -> Vec<PathBuf> {
    Some(storage_in(folder))
        .filter(|files| !files.is_empty())
        .or_else(|| Photographs::open(folder).map(Photographs::paths))
        .unwrap_or_default()
}

pub struct Bag {
    pub path: PathBuf,
    pub topics: Vec<Topic>,
    files: Vec<Storage>,
    /// In place of the files.
    recording: Option<Box<dyn OtherRecording>>,
    warnings: Mutex<Vec<Finding>>,
}

impl Bag {
    /// Opens a bag's folder, one file of it, a EuRoC folder, a folder of photographs or a video.
    pub fn open(path: &Path) -> Result<Self> {
        let mut warnings = Vec::new();
        if let Some(recording) = recording(path, &mut warnings)? {
            let topics = recording.topics();
            let files = Vec::new();
            return Ok(Self {
                path: path.into(),
                topics,
                files,
                recording: Some(recording),
                warnings: warnings.into(),
            });
        }
        let files = files::open(path, &mut warnings)?;
        let mut bag = Self {
            path: path.into(),
            topics: Vec::new(),
            files,
            recording: None,
            warnings: warnings.into(),
        };
        let mut counts = BTreeMap::new();
        for file in &bag.files {
            let mut topics = Vec::new();
            let outcome = match file.format {
                Format::Mcap => mcap::topics(file.path(), &mut topics),
                Format::Sqlite => sqlite::topics(file.path(), &mut topics),
            };
            if let (Err(cause), true) = (&outcome, topics.is_empty() && bag.files.len() == 1) {
                bail!(
                    "{}: nothing in it can be read ({cause}); copy it again from the vehicle",
                    file.name.display()
                );
            }
            bag.note_damage(file, outcome);
            for Topic { name, kind, count } in topics {
                let kind = if kind.contains("/msg/") || kind.contains("/srv/") {
                    kind
                } else {
                    kind.replacen('/', "/msg/", 1)
                };
                let total: &mut u64 = counts.entry((name, kind)).or_default();
                *total = total.saturating_add(count);
            }
        }
        bag.topics =
            counts.into_iter().map(|((name, kind), count)| Topic { name, kind, count }).collect();
        Ok(bag)
    }

    /// Gives `visit` each message of the `wanted` topics in the order of recording, until it
    /// breaks. Given `moments` of receipt, it may skip whatever was not recorded with them.
    pub fn read<B>(
        &self,
        wanted: &[&Topic],
        moments: Option<&[Stamp]>,
        mut visit: impl FnMut(Record) -> ControlFlow<B>,
    ) -> Option<B> {
        let names: Vec<&str> = wanted.iter().map(|topic| topic.name.as_str()).collect();
        let mut stopped = None;
        let mut inflated = Vec::new();
        let mut found = 0;
        let mut sink = |index: usize, received: Stamp, stored: &[u8]| {
            found += 1;
            let mut bytes = stored;
            if bytes.starts_with(&ZSTD_MAGIC) {
                inflated.clear();
                if files::inflate(bytes, &mut inflated, MOST_MESSAGE_BYTES as u64).is_err() {
                    self.warn(Finding::MessageDamaged { path: self.path.clone() });
                    return ControlFlow::Continue(());
                }
                bytes = &inflated;
            }
            visit(Record { topic: wanted[index], received, bytes })
                .map_break(|value| stopped = Some(value))
        };
        let mut seems_whole = true;
        if let Some(Err(fault)) =
            self.recording.as_ref().map(|recording| recording.read(&names, moments, &mut sink))
        {
            self.warn(Finding::PartUnreadable(fault));
            seems_whole = false;
        }
        for file in &self.files {
            let outcome = match file.format {
                Format::Mcap => mcap::read(file.path(), &names, moments, &mut sink),
                Format::Sqlite => sqlite::read(file.path(), &names, moments, &mut sink),
            };
            if outcome == Ok(ControlFlow::Break(())) {
                break;
            }
            seems_whole &= outcome.is_ok();
            self.note_damage(file, outcome);
        }
        if seems_whole && stopped.is_none() && moments.is_none() {
            self.note_missing(&names, found);
        }
        stopped
    }

    /// Gives `visit` every message of the `wanted` topics.
    pub fn for_each(&self, wanted: &[&Topic], mut visit: impl FnMut(Record)) {
        self.read(wanted, None, |record| {
            visit(record);
            ControlFlow::<()>::Continue(())
        });
    }

    /// The topic called `name`, with or without its leading slash, which must be of one of `kinds`.
    pub fn named(&self, name: &str, kinds: &[&str]) -> Result<&Topic> {
        let fitting = || self.topics.iter().filter(|topic| kinds.contains(&topic.kind.as_str()));
        match fitting()
            .find(|topic| topic.name.trim_start_matches('/') == name.trim_start_matches('/'))
        {
            Some(topic) => Ok(topic),
            None => bail!(
                "{}: it has no topic {name} of type {}; those that it has are: {}",
                self.path.display(),
                kinds.join(" or "),
                list(fitting())
            ),
        }
    }

    /// The topics of these `kinds` that have messages.
    pub fn of_kinds(&self, kinds: &[&str]) -> Vec<&Topic> {
        self.topics
            .iter()
            .filter(|topic| topic.count > 0 && kinds.contains(&topic.kind.as_str()))
            .collect()
    }

    /// The only one of `candidates`, if any. `flag` is the option that settles a choice.
    pub fn only<'a>(&self, candidates: &[&'a Topic], flag: &str) -> Result<Option<&'a Topic>> {
        if candidates.len() > 1 {
            bail!(
                "{}: several topics would do: {}; choose one with {flag}",
                self.path.display(),
                list(candidates.iter().copied())
            );
        }
        Ok(candidates.first().copied())
    }

    pub fn warnings(&self) -> Vec<Finding> {
        self.warnings.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn warn(&self, warning: Finding) {
        let mut warnings = self.warnings.lock().unwrap_or_else(PoisonError::into_inner);
        if !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }

    /// Damage can disguise a chunk as a record of an unknown kind, which MCAP readers must skip.
    fn note_missing(&self, names: &[&str], found: u64) {
        let counts = self
            .topics
            .iter()
            .filter(|topic| names.contains(&topic.name.as_str()))
            .map(|topic| topic.count);
        let listed = counts.fold(0, u64::saturating_add);
        if found < listed {
            self.warn(Finding::MessagesMissing { path: self.path.clone(), listed, found });
        }
    }

    fn note_damage<T>(&self, file: &Storage, outcome: Result<T>) {
        if let Err(cause) = outcome {
            self.warn(Finding::BagCutShort { path: file.name.clone(), cause: cause.to_string() });
        }
    }
}

pub fn list<'a>(topics: impl IntoIterator<Item = &'a Topic>) -> String {
    let names: Vec<String> =
        topics.into_iter().map(|topic| format!("{} ({})", topic.name, topic.kind)).collect();
    if names.is_empty() { "none".into() } else { names.join(", ") }
}
