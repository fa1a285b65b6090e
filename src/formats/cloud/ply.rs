//! PLY files, of points or of polygons.

use super::{Cloud, check_count};
use crate::error::{Error, Result, bail, error};
use nalgebra::Vector3;
use ply_rs_bw::parser::{Parser, Reader};
use ply_rs_bw::ply::{Property, PropertyAccess, PropertyAccessResult};

const NAMES: [&str; 6] = ["x", "y", "z", "nx", "ny", "nz"];

struct Vertex([f64; 6]);

impl PropertyAccess for Vertex {
    fn new() -> Self {
        Self([f64::NAN; 6])
    }

    fn set_property(&mut self, name: &str, property: Property) -> PropertyAccessResult {
        let Some(index) = NAMES.iter().position(|known| *known == name) else {
            return PropertyAccessResult::Ignored;
        };
        self.0[index] = match property {
            Property::Float(value) => value.into(),
            Property::Double(value) => value,
            Property::Int(value) => value.into(),
            Property::Short(value) => value.into(),
            _ => f64::NAN,
        };
        PropertyAccessResult::Set
    }
}

struct Face(Vec<usize>);

impl PropertyAccess for Face {
    fn new() -> Self {
        Self(Vec::new())
    }

    fn set_property(&mut self, name: &str, property: Property) -> PropertyAccessResult {
        fn indices<T: TryInto<usize>>(list: Vec<T>) -> Vec<usize> {
            list.into_iter().map(|index| index.try_into().unwrap_or(usize::MAX)).collect()
        }
        self.0 = match property {
            _ if !name.starts_with("vertex_ind") => return PropertyAccessResult::Ignored,
            Property::ListInt(list) => indices(list),
            Property::ListUInt(list) => indices(list),
            Property::ListShort(list) => indices(list),
            Property::ListUShort(list) => indices(list),
            Property::ListUChar(list) => indices(list),
            _ => return PropertyAccessResult::Ignored,
        };
        PropertyAccessResult::Set
    }
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    let cause: String = cause.to_string().lines().next().unwrap_or_default().chars().take(120).collect();
    error!("it is not a whole PLY file ({cause}); export it again")
}

pub fn parse(bytes: &[u8]) -> Result<Cloud> {
    let (mut reader, mut cloud, mut faces) = (Reader::new(bytes), Cloud::default(), Vec::new());
    let header = Parser::<Vertex>::new().read_header(&mut reader).map_err(damaged)?;
    for (name, element) in &header.elements {
        if check_count(element.count)? > bytes.len() {
            return Err(damaged("it lists more than it holds"));
        }
        if name == "vertex" {
            if !NAMES[..3].iter().all(|name| element.properties.contains_key(*name)) {
                bail!("its vertices have no x, y and z; export it with those");
            }
            let vertices = Parser::<Vertex>::new()
                .read_payload_for_element(&mut reader, element, &header)
                .map_err(damaged)?;
            let part = |start: usize| {
                vertices.iter().map(|vertex| Vector3::from_row_slice(&vertex.0[start..start + 3])).collect()
            };
            (cloud.points, cloud.normals) =
                (part(0), if element.properties.contains_key("nx") { part(3) } else { Vec::new() });
        } else {
            let others = Parser::<Face>::new()
                .read_payload_for_element(&mut reader, element, &header)
                .map_err(damaged)?;
            faces = if name == "face" { others } else { faces };
        }
    }
    for Face(indices) in faces {
        let corners =
            indices.iter().map(|index| cloud.points.get(*index).copied()).collect::<Option<Vec<_>>>();
        let corners = corners.ok_or_else(|| damaged("a face names a vertex that is not there"))?;
        cloud.triangles.extend(corners.windows(2).skip(1).map(|side| [corners[0], side[0], side[1]]));
        check_count(cloud.triangles.len())?;
    }
    Ok(cloud)
}
