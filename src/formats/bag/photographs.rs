//! A folder of photographs, read as a bag with one topic.

use super::{OtherRecording, RecordSink, Topic};
use crate::error::Result;
use crate::findings::Finding;
use crate::formats::image::{LARGEST_FILE, TURNED, exif_orientation};
use crate::formats::messages::{CompressedImage, Header, Message};
use crate::formats::text;
use crate::geometry::Stamp;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

/// They have no stamps. This far apart, each is searched in full, and none says how fast the next
/// moves.
const APART: Stamp = 1_000_000_000;

pub struct Photographs(Vec<PathBuf>);

impl Photographs {
    /// Names the pictures in a `folder` that cannot be read, if it has any.
    pub fn unreadable(folder: &Path) -> Option<Finding> {
        let names = std::fs::read_dir(folder)
            .ok()?
            .flatten()
            .map(|entry| entry.file_name().to_string_lossy().into_owned());
        let is_other = |name: &String| {
            [".heic", ".heif", ".tif", ".tiff", ".bmp", ".webp", ".dng", ".avif"]
                .iter()
                .any(|ending| name.to_lowercase().ends_with(ending))
        };
        let mut names: Vec<String> = names.filter(is_other).collect();
        names.sort();
        let count = names.len();
        let examples = names.into_iter().take(5).collect();
        (count > 0).then(|| Finding::PicturesUnreadable { folder: folder.into(), count, examples })
    }

    /// In the order of their names, with numbers by their value; `None` if the folder has none.
    pub fn open(folder: &Path) -> Option<Self> {
        let name =
            |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let is_photograph = |path: &PathBuf| {
            !name(path).starts_with('.')
                && [".jpg", ".jpeg", ".png", ".pgm", ".ppm"]
                    .iter()
                    .any(|ending| name(path).ends_with(ending))
        };
        let mut paths: Vec<PathBuf> = std::fs::read_dir(folder)
            .ok()?
            .flatten()
            .map(|entry| entry.path())
            .filter(is_photograph)
            .collect();
        let padded = |part: &[u8]| {
            format!(
                "{:0>width$}",
                String::from_utf8_lossy(part),
                width = if part[0].is_ascii_digit() { 24 } else { 0 }
            )
        };
        paths.sort_by_cached_key(|path| {
            name(path)
                .as_bytes()
                .chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit())
                .map(padded)
                .collect::<String>()
        });
        (!paths.is_empty()).then_some(Self(paths))
    }

    pub fn paths(self) -> Vec<PathBuf> {
        self.0
    }
}

impl OtherRecording for Photographs {
    fn topics(&self) -> Vec<Topic> {
        vec![Topic {
            name: "/photographs".into(),
            kind: CompressedImage::TYPE.into(),
            count: self.0.len() as u64,
        }]
    }

    fn read(
        &self,
        names: &[&str],
        moments: Option<&[Stamp]>,
        sink: &mut RecordSink,
    ) -> Result<ControlFlow<()>> {
        // One sensor took them all, so the first one's orientation stands for all, however the
        // camera was held.
        let format = format!(
            "{TURNED}{}",
            text::read_bytes(&self.0[0], LARGEST_FILE).map_or(1, |file| exif_orientation(&file))
        );
        let stamped = self.0.iter().zip((1..).map(|number| number * APART));
        let mut outcome = Ok(ControlFlow::Continue(()));
        for (path, stamp) in stamped.filter(|(_, stamp)| {
            !names.is_empty() && moments.is_none_or(|moments| moments.contains(stamp))
        }) {
            let message = |data: Vec<u8>| {
                CompressedImage {
                    header: Header::new(stamp, "camera"),
                    format: format.clone(),
                    data: &data,
                }
                .encode()
            };
            match text::read_bytes(path, LARGEST_FILE).and_then(message) {
                Ok(bytes) if sink(0, stamp, &bytes).is_break() => {
                    return Ok(ControlFlow::Break(()));
                }
                Ok(_) => {}
                Err(fault) => outcome = outcome.and(Err(fault)),
            }
        }
        outcome
    }
}
