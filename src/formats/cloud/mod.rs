//! Point clouds and meshes: PLY, PCD, STL and PointCloud2.

mod fields;
mod pcd;
mod ply;

use super::messages::{Message, PointCloud2};
use super::text::{self, MEGABYTE};
use crate::error::{Context, Result, bail};
use fields::{Column, Number};
use nalgebra::Vector3;
use std::path::Path;

const LARGEST_FILE: u64 = 512 * MEGABYTE;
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

impl Cloud {
    /// Without the points that a sensor marks as missing: NaN, or at its own origin.
    fn cleaned(mut self) -> Self {
        let is_kept = |point: &Vector3<f64>| is_valid(point) && *point != Vector3::zeros();
        let mut points = self.points.iter();
        self.normals.retain(|_| points.next().is_some_and(is_kept));
        self.points.retain(is_kept);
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
    parse(&text::read_bytes(path, LARGEST_FILE)?).in_file(path)
}

pub fn parse(bytes: &[u8]) -> Result<Cloud> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let stl_triangles =
        bytes.get(80..).and_then(<[u8]>::first_chunk).map(|count| u32::from_le_bytes(*count) as usize);
    let cloud =
        if stl_triangles.is_some_and(|count| bytes.len() == 84 + 50 * count) || bytes.starts_with(b"solid") {
            stl(bytes)
        } else if bytes.starts_with(b"ply") {
            ply::parse(bytes)
        } else if String::from_utf8_lossy(&bytes[..bytes.len().min(4096)]).contains("FIELDS") {
            pcd::parse(bytes)
        } else {
            bail!("it is not a whole PLY, PCD or STL file; export it as one of those")
        };
    cloud.map(Cloud::cleaned)
}

fn stl(bytes: &[u8]) -> Result<Cloud> {
    let damaged = |cause| format!("it is not a whole STL file ({cause}); export it again");
    let (mut file, mut triangles) = (std::io::Cursor::new(bytes), Vec::new());
    for triangle in stl_io::create_stl_reader(&mut file).map_err(damaged).about("STL")? {
        triangles.push(
            triangle.map_err(damaged).about("STL")?.vertices.map(|corner| Vector3::from(corner.0).cast()),
        );
        check_count(triangles.len())?;
    }
    Ok(Cloud { points: triangles.as_flattened().to_vec(), normals: Vec::new(), triangles })
}

/// The valid points of a serialised PointCloud2.
pub fn from_message(bytes: &[u8]) -> Result<Vec<Vector3<f64>>> {
    let message = PointCloud2::decode(bytes)?;
    let column = |name: &str| {
        let number =
            |kind: u8| [(7, Number::Single), (8, Number::Double)].into_iter().find(|(code, _)| *code == kind);
        match message
            .fields
            .iter()
            .find(|field| field.name == name)
            .and_then(|field| Some((field.offset, number(field.datatype)?.1)))
        {
            Some((offset, number)) if !message.is_bigendian => {
                Ok(Column { start: offset as usize, stride: message.point_step as usize, number })
            }
            _ => bail!(
                "the cloud has no little-endian field {name} of 32 or 64-bit floats; check the sensor's driver"
            ),
        }
    };
    let (columns, width) = ([column("x")?, column("y")?, column("z")?], message.width as usize);
    let mut points = Vec::new();
    if check_count(width.saturating_mul(message.height as usize))? > 0 {
        for row in 0..message.height as usize {
            fields::read(
                message.data.get(row * message.row_step as usize..).unwrap_or_default(),
                &columns,
                width,
                &mut points,
            )?;
        }
    }
    Ok(Cloud { points, ..Cloud::default() }.cleaned().points)
}
