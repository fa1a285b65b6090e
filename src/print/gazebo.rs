//! A map as a Gazebo model. Each cell of a tag is a face of a black or a white mesh, so no texture
//! is filtered and the edges are where the map puts them.

use super::cells_of;
use crate::map::{Tag, TagMap, aprilgrid};
use nalgebra::Point3;
use std::fmt::Write;

/// A tag that is nested in another stands this far out from it, in metres.
const NESTED_LIFT_M: f64 = 0.0002;

pub struct ModelFile {
    pub name: &'static str,
    pub text: String,
}

pub fn model(map: &TagMap, inverted: bool) -> [ModelFile; 4] {
    let mut meshes = [String::new(), String::new()];
    for tag in map.tags() {
        let is_nested = map.piece_of(tag.id) != tag.id && map.sheet_with(tag.id).is_none();
        let lift = tag.normal() * if is_nested { NESTED_LIFT_M } else { 0.0 };
        for cell in cells_of(tag, map.family) {
            let mesh = &mut meshes[usize::from(cell.is_white != inverted)];
            add_face(mesh, cell.corners.map(|corner| corner + lift), tag);
        }
    }
    if map.family.has_corner_squares() {
        for square in aprilgrid::corner_squares(map.tags()) {
            add_face(&mut meshes[usize::from(inverted)], square.corners(), &square);
        }
    }
    let visual = |name: &str, grey: f64| {
        format!(
            r#"      <visual name="{name}">
        <cast_shadows>false</cast_shadows>
        <geometry><mesh><uri>{name}.obj</uri></mesh></geometry>
        <material>
          <ambient>{grey} {grey} {grey} 1</ambient>
          <diffuse>{grey} {grey} {grey} 1</diffuse>
        </material>
      </visual>
"#
        )
    };
    let sdf = format!(
        r#"<?xml version="1.0"?>
<sdf version="1.6">
  <model name="tags">
    <static>true</static>
    <link name="map">
{}{}    </link>
  </model>
</sdf>
"#,
        visual("black", 0.02),
        visual("white", 0.9)
    );
    let config = "<?xml version=\"1.0\"?>\n<model>\n  <name>tags</name>\n  \
                  <sdf version=\"1.6\">model.sdf</sdf>\n</model>\n";
    let [black, white] = meshes;
    [
        ModelFile { name: "model.sdf", text: sdf },
        ModelFile { name: "model.config", text: config.into() },
        ModelFile { name: "black.obj", text: black },
        ModelFile { name: "white.obj", text: white },
    ]
}

/// In Wavefront's format, turned so that it faces as the tag does.
fn add_face(mesh: &mut String, mut corners: [Point3<f64>; 4], tag: &Tag) {
    let normal = tag.normal();
    if (corners[1] - corners[0]).cross(&(corners[2] - corners[1])).dot(&normal) < 0.0 {
        corners.reverse();
    }
    for corner in corners {
        _ = writeln!(mesh, "v {:.6} {:.6} {:.6}", corner.x, corner.y, corner.z);
    }
    _ = writeln!(mesh, "vn {:.4} {:.4} {:.4}", normal.x, normal.y, normal.z);
    mesh.push_str("f -4//-1 -3//-1 -2//-1 -1//-1\n");
}
