//! EuRoC and TUM-VI folders, read as the bags that they were made from: a topic for each sensor.

use super::{OtherRecording, RecordSink, Topic};
use crate::error::{Context, Result, error};
use crate::findings::Finding;
use crate::formats::image::LARGEST_FILE;
use crate::formats::messages::{self, CompressedImage, Header, Imu, Message, PoseStamped};
use crate::formats::text::{self, MEGABYTE};
use crate::geometry::Stamp;
use crate::geometry::history::Stamped;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

/// EuRoC's estimate of the body's pose. Its `vicon0` is that of a marker, and is then left out.
const GROUND_TRUTH: &str = "state_groundtruth_estimate0";

#[derive(Clone, Copy, PartialEq)]
enum StreamKind {
    Camera,
    Imu,
    Pose,
}

struct SensorFolder {
    folder: PathBuf,
    topic: String,
    kind: StreamKind,
    /// Each row's stamp, and the rest of it.
    rows: Vec<Stamped<String>>,
}

pub struct Dataset(Vec<SensorFolder>);

/// The `mav0` folder, if `path` is one or holds one.
pub fn folder(path: &Path) -> Option<PathBuf> {
    [path.join("mav0"), path.into()].into_iter().find(|folder| {
        folder.join("cam0/data.csv").is_file() || folder.join("cam1/data.csv").is_file()
    })
}

impl Dataset {
    pub fn open(folder: &Path, warnings: &mut Vec<Finding>) -> Result<Self> {
        let mut folders: Vec<PathBuf> = std::fs::read_dir(folder)
            .in_file(folder)?
            .flatten()
            .map(|entry| entry.path())
            .collect();
        folders.sort();
        let has_estimate = folder.join(GROUND_TRUTH).is_dir();
        let mut sensors = Vec::new();
        for folder in folders.into_iter().filter(|folder| folder.join("data.csv").is_file()) {
            let name = folder.file_name().unwrap_or_default().to_string_lossy().into_owned();
            let (kind, topic) = match name.trim_end_matches(|letter: char| letter.is_ascii_digit())
            {
                "cam" => (StreamKind::Camera, format!("/{name}/image_raw")),
                "imu" => (StreamKind::Imu, format!("/{name}")),
                _ if name == GROUND_TRUTH => (StreamKind::Pose, format!("/{name}")),
                "mocap" | "vicon" if !has_estimate => (StreamKind::Pose, format!("/{name}")),
                _ => continue,
            };
            sensors.push(SensorFolder {
                rows: rows(&folder.join("data.csv"), warnings)?,
                folder,
                topic,
                kind,
            });
        }
        Ok(Self(sensors))
    }
}

impl OtherRecording for Dataset {
    fn topics(&self) -> Vec<Topic> {
        self.0
            .iter()
            .map(|sensor| {
                let kind = match sensor.kind {
                    StreamKind::Camera => CompressedImage::TYPE,
                    StreamKind::Imu => Imu::TYPE,
                    StreamKind::Pose => PoseStamped::TYPE,
                };
                Topic {
                    name: sensor.topic.clone(),
                    kind: kind.into(),
                    count: sensor.rows.len() as u64,
                }
            })
            .collect()
    }

    fn read(
        &self,
        names: &[&str],
        moments: Option<&[Stamp]>,
        sink: &mut RecordSink,
    ) -> Result<ControlFlow<()>> {
        let wanted = self.0.iter().filter_map(|sensor| {
            Some((names.iter().position(|name| *name == sensor.topic)?, sensor))
        });
        let mut rows: Vec<_> = wanted
            .flat_map(|(index, sensor)| sensor.rows.iter().map(move |row| (index, sensor, row)))
            .collect();
        rows.retain(|(.., Stamped { stamp, .. })| {
            moments.is_none_or(|moments| moments.contains(stamp))
        });
        rows.sort_by_key(|(.., Stamped { stamp, .. })| *stamp);
        let mut outcome = Ok(ControlFlow::Continue(()));
        for (index, sensor, Stamped { stamp, value: fields }) in rows {
            match sensor.message(*stamp, fields) {
                Ok(bytes) if sink(index, *stamp, &bytes).is_break() => {
                    return Ok(ControlFlow::Break(()));
                }
                Ok(_) => {}
                Err(fault) => outcome = outcome.and(Err(fault)),
            }
        }
        outcome
    }
}

/// Lines of `nanoseconds,fields`, after a header.
fn rows(path: &Path, warnings: &mut Vec<Finding>) -> Result<Vec<Stamped<String>>> {
    // A spreadsheet may have quoted the fields, or parted them by semicolons and used decimal
    // commas.
    let text = text::read(path, 512 * MEGABYTE)?.replace('"', "");
    let text = if text.contains(';') { text.replace(',', ".").replace(';', ",") } else { text };
    let mut rows = Vec::new();
    let mut skipped = 0;
    for line in text
        .lines()
        .map(str::trim)
        .filter(|line| line.starts_with(|first: char| first.is_ascii_digit()))
    {
        match line.split_once(',').and_then(|(stamp, rest)| {
            Some(Stamped { stamp: stamp.trim().parse().ok()?, value: rest.trim().into() })
        }) {
            Some(row) => rows.push(row),
            None => skipped += 1,
        }
    }
    if skipped > 0 {
        warnings.push(Finding::RowsSkipped { path: path.into(), count: skipped });
    }
    Ok(rows)
}

impl SensorFolder {
    fn message(&self, stamp: Stamp, fields: &str) -> Result<Vec<u8>> {
        let header =
            Header::new(stamp, &self.folder.file_name().unwrap_or_default().to_string_lossy());
        match self.kind {
            StreamKind::Camera => {
                let name = Path::new(fields).file_name().unwrap_or_default();
                let data = &text::read_bytes(&self.folder.join("data").join(name), LARGEST_FILE)?;
                CompressedImage { header, format: String::new(), data }.encode()
            }
            StreamKind::Imu => {
                let [wx, wy, wz, ax, ay, az] = self.numbers(stamp, fields)?;
                // The dataset's body frame is the IMU's.
                let mut imu = Imu {
                    header: Header::new(stamp, ""),
                    angular_velocity: [wx, wy, wz],
                    linear_acceleration: [ax, ay, az],
                    ..Imu::default()
                };
                // A first variance of -1 says that there is no orientation.
                imu.orientation_covariance[0] = -1.0;
                imu.encode()
            }
            StreamKind::Pose => {
                let [x, y, z, qw, qx, qy, qz] = self.numbers(stamp, fields)?;
                PoseStamped { header, pose: messages::PoseMessage([x, y, z], [qx, qy, qz, qw]) }
                    .encode()
            }
        }
    }

    /// The first `N` of a row.
    fn numbers<const N: usize>(&self, stamp: Stamp, fields: &str) -> Result<[f64; N]> {
        let numbers: Vec<f64> =
            fields.split(',').take(N).map_while(|field| field.trim().parse().ok()).collect();
        numbers.try_into().map_err(|_| {
            error!(
                "{}: the row of {stamp} needs {N} numbers",
                self.folder.join("data.csv").display()
            )
        })
    }
}
