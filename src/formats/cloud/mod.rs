//! Point clouds and meshes: PLY, PCD, STL and PointCloud2.

mod fields;
mod message;
mod pcd;
mod ply;
mod stl;

pub use message::from_message;

use super::text::{self, MEGABYTE};
use crate::error::{Context, Result, bail};
use encoding_rs::Encoding;
use nalgebra::Vector3;
use std::borrow::Cow;
use std::path::Path;
use stl::BinaryCount;

const LARGEST_CLOUD_FILE: u64 = 512 * MEGABYTE;
/// Also of triangles.
const MOST_POINTS: usize = 10_000_000;
/// Farther than any map reaches. Some sensors mark a missing point with the largest number.
const FARTHEST_M: f64 = 1e8;

#[derive(Default)]
pub struct Cloud {
    pub points: Vec<Vector3<f64>>,
    /// One for each point, or none.
    pub normals: Vec<Vector3<f64>>,
    pub triangles: Vec<[Vector3<f64>; 3]>,
}

fn is_valid(point: &Vector3<f64>) -> bool {
    point.iter().all(|value| value.abs() < FARTHEST_M)
}

/// A sensor marks a missing point as NaN, or puts it at its own origin.
fn is_measured(point: &Vector3<f64>) -> bool {
    is_valid(point) && *point != Vector3::zeros()
}

impl Cloud {
    /// Its points, or the corners of a mesh that lists none.
    pub fn into_points(self) -> Vec<Vector3<f64>> {
        if self.points.is_empty() { self.triangles.into_flattened() } else { self.points }
    }

    fn cleaned(mut self) -> Self {
        let mut points = self.points.iter();
        self.normals.retain(|_| points.next().is_some_and(is_measured));
        self.points.retain(is_measured);
        self.triangles.retain(|corners| corners.iter().all(is_valid));
        self
    }
}

fn check_count(count: usize) -> Result<usize> {
    if count > MOST_POINTS {
        bail!("it has more than the limit of {MOST_POINTS} points or triangles; thin it");
    }
    Ok(count)
}

pub fn read(path: &Path) -> Result<Cloud> {
    parse(&text::read_bytes(path, LARGEST_CLOUD_FILE)?).in_file(path)
}

pub fn parse(bytes: &[u8]) -> Result<Cloud> {
    let mut text = Cow::Borrowed(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes));
    if let Some((encoding, _)) = Encoding::for_bom(&text) {
        text = encoding.decode(&text).0.into_owned().into_bytes().into();
    }
    let cloud = match stl::binary_count(bytes) {
        Some(BinaryCount { triangles: count, spare_bytes: 0 }) => stl::binary(bytes, count),
        _ if text.starts_with(b"ply") => ply::parse(&text),
        _ if String::from_utf8_lossy(&text[..text.len().min(4096)]).contains("FIELDS") => {
            pcd::parse(&text)
        }
        Some(BinaryCount { triangles: count @ 1.., .. }) if matches!(text, Cow::Borrowed(_)) => {
            stl::binary(bytes, count)
        }
        _ if stl::is_text(&text) => stl::text(&text),
        _ => bail!("it is not a whole PLY, PCD or STL file; export it as one of those"),
    };
    cloud.map(Cloud::cleaned)
}
