//! PLY files, of points or of polygons. Real files have NaN in their text, any bytes in their
//! comments and any punctuation in their names.

use super::fields::Number;
use super::{Cloud, check_count};
use crate::error::{Error, Result, bail, error};
use crate::formats::text::quoted;
use nalgebra::Vector3;

const NAMES: [&str; 6] = ["x", "y", "z", "nx", "ny", "nz"];
/// Each has two spellings, in the order of [`Number::ALL`].
const TYPES: [[&str; 8]; 2] = [
    ["char", "uchar", "short", "ushort", "int", "uint", "float", "double"],
    ["int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64"],
];

#[derive(Clone, Copy, PartialEq)]
enum PlyFormat {
    Text,
    LittleEndian,
    BigEndian,
}

struct Element {
    name: String,
    count: usize,
    properties: Vec<Property>,
}

struct Property {
    /// The type of a list's length.
    length: Option<Number>,
    number: Number,
    /// Its place among [`NAMES`].
    coordinate: Option<usize>,
    is_corners: bool,
}

/// The values that have not been read yet.
struct Body<'a> {
    bytes: &'a [u8],
    format: PlyFormat,
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    error!("it is not a whole PLY file ({cause}); export it again")
}

pub fn parse(bytes: &[u8]) -> Result<Cloud> {
    let PlyHeader { elements, mut body } = header(bytes)?;
    let mut cloud = Cloud::default();
    let mut triangles = Vec::<[u32; 3]>::new();
    let mut corners = Vec::new();
    for element in elements.iter().filter(|element| !element.properties.is_empty()) {
        let has = |place: usize| {
            element.properties.iter().any(|property| property.coordinate == Some(place))
        };
        let is_vertex = element.name == "vertex";
        let is_face = element.name == "face";
        let has_normals = has(3);
        if is_vertex && !(0..3).all(has) {
            bail!("its vertices have no x, y and z; export it with those");
        }
        for _ in 0..element.count {
            let values = body.row(element, &mut corners)?;
            if is_vertex {
                cloud.points.push(Vector3::from_row_slice(&values[..3]));
                cloud.normals.extend(has_normals.then(|| Vector3::from_row_slice(&values[3..])));
            } else if is_face {
                check_count(triangles.len() + corners.len().saturating_sub(2))?;
                triangles
                    .extend(corners.windows(2).skip(1).map(|side| [corners[0], side[0], side[1]]));
            }
        }
    }
    let corner = |index: u32| cloud.points.get(index as usize).copied();
    let triangles =
        triangles.into_iter().map(|[a, b, c]| Some([corner(a)?, corner(b)?, corner(c)?]));
    cloud.triangles = triangles
        .collect::<Option<_>>()
        .ok_or_else(|| damaged("a face names a vertex that is not there"))?;
    Ok(cloud)
}

struct PlyHeader<'a> {
    elements: Vec<Element>,
    body: Body<'a>,
}

fn header(mut bytes: &[u8]) -> Result<PlyHeader<'_>> {
    let mut elements = Vec::<Element>::new();
    let mut format = None;
    // The first line shows how lines end. A binary body may start with either byte.
    let end =
        if bytes.starts_with(b"ply\r") && !bytes.starts_with(b"ply\r\n") { b'\r' } else { b'\n' };
    loop {
        let length = bytes
            .iter()
            .position(|byte| *byte == end)
            .ok_or_else(|| damaged("its header has no end"))?;
        let line = String::from_utf8_lossy(&bytes[..length]);
        bytes = &bytes[length + 1..];
        let unreadable = || damaged(format!("its header has {}", quoted(&line)));
        let mut add = |length: Option<&str>, kind: &str, name: &str| {
            let number = |kind: &str| {
                Some(Number::ALL[TYPES.as_flattened().iter().position(|it| *it == kind)? % 8])
            };
            let length = length.map_or(Some(None), |length| number(length).map(Some))?;
            let coordinate = NAMES.iter().position(|it| *it == name);
            let is_corners = name.starts_with("vertex_ind");
            elements.last_mut()?.properties.push(Property {
                length,
                number: number(kind)?,
                coordinate,
                is_corners,
            });
            Some(())
        };
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["format", "ascii", ..] => format = Some(PlyFormat::Text),
            ["format", "binary_little_endian", ..] => format = Some(PlyFormat::LittleEndian),
            ["format", "binary_big_endian", ..] => format = Some(PlyFormat::BigEndian),
            ["property", "list", length, kind, name, ..] => {
                add(Some(length), kind, name).ok_or_else(unreadable)?
            }
            ["property", kind, name, ..] => add(None, kind, name).ok_or_else(unreadable)?,
            ["element", name, count] => {
                let count = check_count(count.parse().map_err(|_| unreadable())?)?;
                elements.push(Element { name: name.into(), count, properties: Vec::new() });
            }
            ["end_header"] => {
                return Ok(PlyHeader {
                    elements,
                    body: Body {
                        bytes,
                        format: format.ok_or_else(|| damaged("its header has no format"))?,
                    },
                });
            }
            _ => {}
        }
    }
}

impl Body<'_> {
    /// The values of [`NAMES`] in the next row. A face's vertices go to `corners`.
    fn row(&mut self, element: &Element, corners: &mut Vec<u32>) -> Result<[f64; 6]> {
        let mut values = [f64::NAN; 6];
        corners.clear();
        for property in &element.properties {
            let count =
                property.length.map_or(Ok(1), |length| check_count(self.next(length)? as usize))?;
            for _ in 0..count {
                let value = self.next(property.number)?;
                if let Some(place) = &property.coordinate {
                    values[*place] = value;
                }
                corners.extend(property.is_corners.then_some(if value >= 0.0 {
                    value as u32
                } else {
                    u32::MAX
                }));
            }
        }
        Ok(values)
    }

    fn next(&mut self, number: Number) -> Result<f64> {
        let mut size = number.size();
        if self.format == PlyFormat::Text {
            self.bytes = self.bytes.trim_ascii_start();
            size = self
                .bytes
                .iter()
                .position(u8::is_ascii_whitespace)
                .unwrap_or(self.bytes.len())
                .max(1);
        }
        let word =
            self.bytes.split_off(..size).ok_or_else(|| damaged("it lists more than it holds"))?;
        let value = match self.format {
            PlyFormat::LittleEndian => number.read(word),
            PlyFormat::BigEndian => {
                number.read(&std::array::from_fn::<u8, 8, _>(|index| word[size - 1 - index % size]))
            }
            PlyFormat::Text => str::from_utf8(word).ok().and_then(number_in),
        };
        value.ok_or_else(|| {
            damaged(format!("{} is not a number", quoted(&String::from_utf8_lossy(word))))
        })
    }
}

/// On Windows, programs write NaN as "-nan(ind)" or "1.#QNAN".
fn number_in(word: &str) -> Option<f64> {
    word.parse().ok().or_else(|| (word.contains("nan(") || word.contains(".#")).then_some(f64::NAN))
}
