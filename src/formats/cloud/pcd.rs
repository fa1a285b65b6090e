//! PCL's files, from version 0.5 on: text, binary, and compressed field by field.

use super::fields::{self, Column, Number};
use super::{Cloud, LARGEST_CLOUD_FILE, check_count};
use crate::error::{Result, bail, error};
use crate::formats::text::quoted;
use nalgebra::Vector3;
use std::collections::HashMap;

const COORDINATES: [&str; 3] = ["x", "y", "z"];
const NORMAL: [&str; 3] = ["normal_x", "normal_y", "normal_z"];

/// The words after each key.
struct PcdHeader<'a>(HashMap<&'a str, Vec<&'a str>>);

/// Where a field starts in a point, by values and by bytes, and its kind of number.
#[derive(Clone, Copy)]
struct Field {
    value_index: usize,
    byte_offset: usize,
    number: Number,
}

pub fn parse(bytes: &[u8]) -> Result<Cloud> {
    let mut header = PcdHeader(HashMap::new());
    let mut body = bytes;
    while !header.0.contains_key("DATA") {
        let Some(line) = body.split_inclusive(|byte| *byte == b'\n').next() else {
            bail!("its header has no DATA line; export it again")
        };
        let mut words = str::from_utf8(line).unwrap_or_default().split_whitespace();
        header.0.extend(words.next().map(|key| (key, words.collect())));
        body = &body[line.len()..];
    }
    let count = check_count(
        header
            .number("POINTS", 0)
            .or_else(|| header.number("WIDTH", 0)?.checked_mul(header.number("HEIGHT", 0)?))
            .ok_or_else(|| error!("its header has no count of POINTS; export it again"))?,
    )?;
    let form = header.word("DATA", 0).unwrap_or_default();
    let inflated = &mut Vec::new();
    let body = if form == "binary_compressed" { inflate(body, inflated)? } else { body };
    let read = |names: [&str; 3]| {
        let [x, y, z] = names.map(|name| header.field(name));
        let fields = [x?, y?, z?];
        let mut points = Vec::new();
        let columns = match form {
            "ascii" => return Some(text(body, &fields, count)),
            "binary" => fields.map(|Field { byte_offset: start, number, .. }| Column {
                start,
                stride: header.start_of(header.0["FIELDS"].len()).bytes,
                number,
            }),
            "binary_compressed" => fields.map(|Field { byte_offset: start, number, .. }| Column {
                start: start.saturating_mul(count),
                stride: number.size(),
                number,
            }),
            _ => {
                return Some(Err(error!(
                    "its DATA is {}; save it as ascii, binary or binary_compressed",
                    quoted(form)
                )));
            }
        };
        Some(fields::read(body, &columns, count, &mut points).map(|()| points))
    };
    let points = read(COORDINATES).ok_or_else(|| {
        error!("it has no FIELDS x, y and z of TYPE F and SIZE 4 or 8; export it with those")
    })??;
    Ok(Cloud {
        points,
        normals: read(NORMAL).transpose()?.unwrap_or_default(),
        triangles: Vec::new(),
    })
}

struct FieldStart {
    values: usize,
    bytes: usize,
}

impl PcdHeader<'_> {
    fn word(&self, key: &str, index: usize) -> Option<&str> {
        self.0.get(key)?.get(index).copied()
    }

    fn number(&self, key: &str, index: usize) -> Option<usize> {
        self.word(key, index)?.parse().ok()
    }

    fn start_of(&self, field: usize) -> FieldStart {
        (0..field).fold(
            FieldStart { values: 0, bytes: 0 },
            |FieldStart { values, bytes }, index| {
                let count = self.number("COUNT", index).unwrap_or(1);
                let size = self.number("SIZE", index).unwrap_or(4);
                FieldStart {
                    values: count.saturating_add(values),
                    bytes: count.saturating_mul(size).saturating_add(bytes),
                }
            },
        )
    }

    fn field(&self, name: &str) -> Option<Field> {
        let index = self.0.get("FIELDS")?.iter().position(|other| *other == name)?;
        let FieldStart { values, bytes } = self.start_of(index);
        match (self.word("TYPE", index)?, self.number("SIZE", index)?) {
            ("F", 4) => {
                Some(Field { value_index: values, byte_offset: bytes, number: Number::F32 })
            }
            ("F", 8) => {
                Some(Field { value_index: values, byte_offset: bytes, number: Number::F64 })
            }
            _ => None,
        }
    }
}

fn text(body: &[u8], fields: &[Field; 3], count: usize) -> Result<Vec<Vector3<f64>>> {
    let body = String::from_utf8_lossy(body);
    let point = |(line, number): (&str, usize)| {
        let [x, y, z] = fields.map(|Field { value_index: place, .. }| {
            line.split_whitespace().nth(place)?.parse().ok()
        });
        x.zip(y).zip(z).map(|((x, y), z)| Vector3::new(x, y, z)).ok_or_else(|| {
            error!("point {number} is {}; give it a number for each field", quoted(line))
        })
    };
    let points = body
        .lines()
        .filter(|line| !line.trim().is_empty())
        .zip(1..=count)
        .map(point)
        .collect::<Result<Vec<_>>>()?;
    if points.len() < count {
        bail!("it holds {} of the {count} points that it lists; copy it again", points.len());
    }
    Ok(points)
}

/// The two sizes, and then LZF.
fn inflate<'a>(body: &[u8], memory: &'a mut Vec<u8>) -> Result<&'a [u8]> {
    /// Three bytes stand for 264 at most.
    const MOST_LZF_GROWTH: usize = 88;
    let size = |start: usize| Some(u32::from_le_bytes(*body.get(start..)?.first_chunk()?) as usize);
    let inflated = || {
        let packed = body.get(8..)?.get(..size(0)?)?;
        let length = size(4).filter(|length| {
            *length <= MOST_LZF_GROWTH * packed.len() && *length as u64 <= LARGEST_CLOUD_FILE
        })?;
        if length == 0 { Some(Vec::new()) } else { lzf::decompress(packed, length).ok() }
    };
    *memory = inflated().ok_or_else(|| {
        error!("its compressed data are cut short, damaged or over 512 MB; copy it again")
    })?;
    Ok(memory)
}
