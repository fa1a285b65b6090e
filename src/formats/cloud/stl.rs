//! STL files, binary or text. CAD programs agree on little but the corners, so nothing else is
//! read.

use super::fields::{Column, Number};
use super::{Cloud, check_count};
use crate::error::{Result, bail, error};
use nalgebra::Vector3;

const HEADER: usize = 84;
/// A facet has a normal, three corners and two spare bytes.
const FACET: usize = 50;
const VECTOR: usize = 12;

pub struct BinaryCount {
    pub triangles: usize,
    pub spare_bytes: usize,
}

/// The triangles that a binary file lists, if it holds them all, and the bytes after them. A binary
/// file may start with "solid" too, but text in the place of the count lists more than any file
/// holds.
pub fn binary_count(bytes: &[u8]) -> Option<BinaryCount> {
    let count = u32::from_le_bytes(*bytes.get(HEADER - 4..)?.first_chunk()?) as usize;
    Some(BinaryCount {
        triangles: count,
        spare_bytes: bytes.len().checked_sub(count.checked_mul(FACET)?.checked_add(HEADER)?)?,
    })
}

pub fn binary(bytes: &[u8], count: usize) -> Result<Cloud> {
    let value = |facet: usize, start: usize| {
        Column { start: HEADER + start, stride: FACET, number: Number::F32 }
            .at(bytes, facet)
            .unwrap_or(f64::NAN)
    };
    let corners = |facet| {
        [1, 2, 3].map(|corner| Vector3::from_fn(|axis, _| value(facet, corner * VECTOR + 4 * axis)))
    };
    Ok(mesh((0..check_count(count)?).map(corners).collect()))
}

pub fn is_text(bytes: &[u8]) -> bool {
    bytes.trim_ascii_start().get(..5).is_some_and(|word| word.eq_ignore_ascii_case(b"solid"))
}

/// Every solid of the file.
pub fn text(bytes: &[u8]) -> Result<Cloud> {
    let mut corners = Vec::new();
    let mut is_closed = false;
    for line in bytes.split(|byte| matches!(byte, b'\n' | b'\r')) {
        let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        while let Some(word) = words.next() {
            if word.eq_ignore_ascii_case(b"vertex") {
                let mut number = || str::from_utf8(words.next()?).ok()?.parse::<f64>().ok();
                match (number(), number(), number()) {
                    (Some(x), Some(y), Some(z)) => corners.push(Vector3::new(x, y, z)),
                    _ => bail!(
                        "it is not a whole STL file (vertex {} lacks a number); export it again",
                        corners.len() + 1
                    ),
                }
                is_closed = false;
            } else if word.eq_ignore_ascii_case(b"endsolid") {
                is_closed = true;
                break;
            }
        }
    }
    let (triangles, rest) = corners.as_chunks::<3>();
    (is_closed && rest.is_empty()).then(|| mesh(triangles.to_vec())).ok_or_else(|| {
        error!("it is not a whole STL file (it ends inside a solid); export it again")
    })
}

fn mesh(triangles: Vec<[Vector3<f64>; 3]>) -> Cloud {
    Cloud { triangles, ..Cloud::default() }
}
