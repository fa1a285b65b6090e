//! Finds a bag's files and makes each readable.

use super::ZSTD_MAGIC;
use crate::error::{Context, Result, bail, error};
use crate::findings::Finding;
use crate::formats::text::{self, MEGABYTE};
use crate::formats::yaml::{self, Node};
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use tempfile::TempDir;

/// A compressed file may grow to this many times its size, or to [`ALWAYS_ALLOWED`] bytes.
const MOST_GROWTH: u64 = 1000;
const ALWAYS_ALLOWED: u64 = 256 * MEGABYTE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Mcap,
    Sqlite,
}

pub struct Storage {
    /// The user's file.
    pub name: PathBuf,
    pub format: Format,
    /// A private copy, where the file had to be decompressed or its journal replayed.
    copy: Option<(TempDir, PathBuf)>,
}

impl Storage {
    pub fn path(&self) -> &Path {
        self.copy.as_ref().map_or(&self.name, |(_, path)| path)
    }

    fn open(name: &Path, warnings: &mut Vec<Finding>) -> Result<Self> {
        let private = || {
            tempfile::tempdir()
                .about("a temporary folder")
                .map(|folder| (folder.path().join("bag"), folder))
                .map(|(path, folder)| (folder, path))
        };
        let mut storage = Self { name: name.into(), format: Format::Mcap, copy: None };
        let file =
            File::open(name).map_err(|cause| error!("cannot open it ({cause}); check the path"))?;
        let start = first_bytes(&file);
        let reopen = || File::open(name).about("cannot open it");
        if start.starts_with(&ZSTD_MAGIC) {
            storage.format =
                format_of(&first_bytes(zstd::Decoder::new(reopen()?).about("zstd")?), name)?;
            let (folder, path) = private()?;
            let limit = ALWAYS_ALLOWED
                .max(file.metadata().about("its size")?.len().saturating_mul(MOST_GROWTH));
            match inflate(reopen()?, &mut File::create(&path).in_file(&path)?, limit) {
                Err(cause) if cause.kind() == io::ErrorKind::FileTooLarge => bail!(
                    "it grows past the limit of {MOST_GROWTH} times its size; if that is right, \
                     decompress it with zstd -d"
                ),
                Err(cause) if cause.kind() == io::ErrorKind::StorageFull => {
                    bail!("there is no room to decompress it; set TMPDIR to a larger disk")
                }
                Err(cause) => warnings
                    .push(Finding::BagCutShort { path: name.into(), cause: cause.to_string() }),
                Ok(()) => {}
            }
            storage.copy = Some((folder, path));
            return Ok(storage);
        }
        storage.format = format_of(&start, name)?;
        // After a power loss the last messages are in SQLite's journal, and reading that writes.
        let journal = |path: &Path| PathBuf::from(format!("{}-wal", path.display()));
        if storage.format == Format::Sqlite
            && journal(name).metadata().is_ok_and(|journal| journal.len() > 0)
        {
            let (folder, path) = private()?;
            for (from, to) in [(name.into(), path.clone()), (journal(name), journal(&path))] {
                io::copy(
                    &mut File::open(&from).in_file(&from)?,
                    &mut File::create(&to).in_file(&to)?,
                )
                .in_file(&to)?;
            }
            super::sqlite::replay_journal(&path)?;
            storage.copy = Some((folder, path));
        }
        Ok(storage)
    }
}

/// The files of the bag at `path`, in the order in which they were recorded.
pub fn open(path: &Path, warnings: &mut Vec<Finding>) -> Result<Vec<Storage>> {
    let folder =
        if path.ends_with("metadata.yaml") { path.with_file_name(".") } else { path.into() };
    if !folder.is_dir() {
        return Ok(vec![Storage::open(path, warnings).in_file(path)?]);
    }
    let mut found: Vec<PathBuf> = std::fs::read_dir(&folder)
        .in_file(path)?
        .flatten()
        .map(|entry| entry.path())
        .filter(|file| is_storage(file))
        .collect();
    let metadata = folder.join("metadata.yaml");
    match listed_files(&metadata) {
        Ok(listed) if !listed.is_empty() && listed.iter().all(|file| file.is_file()) => {
            found = listed
        }
        outcome => {
            warnings.push(Finding::BadMetadata { path: metadata, is_readable: outcome.is_ok() });
            // The recorder compresses a finished file and then deletes it, so both may be left.
            found = found
                .iter()
                .filter(|file| !found.contains(&file.with_extension("")))
                .cloned()
                .collect();
            found.sort_by_key(|file| split_order(file));
        }
    }
    let mut files = Vec::new();
    let mut first_error = None;
    for name in found {
        match Storage::open(&name, warnings).in_file(&name) {
            Ok(file) => files.push(file),
            Err(error) => warnings.push(Finding::PartUnreadable(first_error.insert(error).clone())),
        }
    }
    if files.is_empty() {
        return Err(first_error.unwrap_or_else(|| {
            error!(
                "{}: it holds no .mcap or .db3 file; give the folder that `ros2 bag record` made",
                path.display()
            )
        }));
    }
    Ok(files)
}

pub fn is_storage(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    !name.starts_with('.')
        && [".mcap", ".db3", ".zstd", ".zst", ".bag"].iter().any(|ending| name.ends_with(ending))
}

/// Decompresses zstd, and fails with `FileTooLarge` past `limit` bytes.
pub fn inflate(compressed: impl Read, plain: &mut impl Write, limit: u64) -> io::Result<()> {
    let written = io::copy(&mut zstd::Decoder::new(compressed)?.take(limit + 1), plain)?;
    if written > limit { Err(io::ErrorKind::FileTooLarge.into()) } else { Ok(()) }
}

/// Only the files' names are used: old recorders put the bag's own folder before them.
fn listed_files(metadata: &Path) -> Result<Vec<PathBuf>> {
    yaml::interpret(&text::read(metadata, 16 * MEGABYTE)?, |root| {
        let paths =
            root.require("rosbag2_bagfile_information")?.require("relative_file_paths")?.list()?;
        paths
            .iter()
            .map(Node::text)
            .map(|path| Ok(metadata.with_file_name(path?.rsplit(['/', '\\']).next().unwrap_or(""))))
            .collect()
    })
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SplitOrder {
    stem: String,
    number: u64,
}

/// Sorts `flight_10.mcap` after `flight_9.mcap`.
fn split_order(file: &Path) -> SplitOrder {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    let numbered = name.rsplit_once('_').and_then(|(stem, rest)| {
        Some(SplitOrder { stem: stem.into(), number: rest.split('.').next()?.parse().ok()? })
    });
    numbered.unwrap_or_else(|| SplitOrder { stem: name.into(), number: 0 })
}

fn first_bytes(file: impl Read) -> Vec<u8> {
    let mut start = Vec::new();
    // What cannot be read has no known start, and is refused for that.
    _ = file.take(16).read_to_end(&mut start);
    start
}

fn format_of(start: &[u8], name: &Path) -> Result<Format> {
    match start {
        _ if start.starts_with(mcap::MAGIC) => Ok(Format::Mcap),
        _ if start.starts_with(b"SQLite format 3") => Ok(Format::Sqlite),
        _ if start.starts_with(b"#ROSBAG") => {
            bail!(
                "it is a ROS 1 bag; convert it with `pip install rosbags`, then `rosbags-convert \
                 --src {name:?} --dst {:?}`",
                name.with_extension("")
            )
        }
        _ if start.starts_with(b"MATLAB") => {
            bail!("it is a MATLAB file; make a bag of it with `pnp_obs import`")
        }
        _ => {
            bail!("it is neither MCAP nor sqlite3; give a rosbag2 folder, or a .mcap or .db3 file")
        }
    }
}
