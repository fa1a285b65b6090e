//! Camera calibrations: ROS camera YAML, an echo of CameraInfo, Kalibr camchains, EuRoC sensor
//! files, PhotonVision's JSON, and OpenCV FileStorage as YAML or XML.

use super::foreign;
use super::text::{self, MEGABYTE};
use super::yaml::{self, Fault, Node, Value};
use crate::camera::calibration::{Calibration, LensUncertainty};
use crate::error::{Context, Result, error};
use crate::geometry::Pose;
use nalgebra::{Matrix3, Matrix3x4, Matrix4, Rotation3, UnitQuaternion};
use std::path::Path;

/// `name` chooses among the cameras of a camchain; empty takes the first.
pub fn read(path: &Path, name: &str) -> Result<Calibration> {
    parse(&text::read(path, 16 * MEGABYTE)?, name).in_file(path)
}

pub fn parse(text: &str, name: &str) -> Result<Calibration> {
    if text.trim_start().starts_with('<') {
        return matrices(&xml_tree(text)?).map_err(|fault| fault.error);
    }
    // `ros2 topic echo` ends each message with a line of dashes.
    let first = text.split("\n---").find(|document| document.contains("frame_id:")).unwrap_or(text);
    yaml::interpret(first, |root| {
        if root.get("intrinsics").is_some() && root.get("resolution").is_some() {
            return kalibr("", root)
                .map(|calibration| Calibration { names: Vec::new(), ..calibration });
        }
        let cameras: Vec<_> = root
            .entries()
            .iter()
            .filter(|(_, camera)| camera.get("intrinsics").is_some())
            .collect();
        if cameras.is_empty() {
            return matrices(root);
        }
        match cameras.iter().find(|(key, _)| name.is_empty() || key.eq_ignore_ascii_case(name)) {
            Some((key, camera)) => kalibr(key, camera).map_err(|fault| fault.about(key)),
            None => {
                let names: Vec<&str> = cameras.iter().map(|(key, _)| key.as_str()).collect();
                Err(error!(
                    "it has no camera {name:?}; set camera.name to one of {}",
                    names.join(", ")
                )
                .into())
            }
        }
    })
    .map_err(|error| foreign::calibration(text).unwrap_or(error))
}

/// ROS camera YAML, with the readout time and the uncertainty as extra keys.
pub fn to_text(calibration: &Calibration) -> String {
    let matrix = |name: &str, rows: usize, values: &[f64]| {
        let data: Vec<String> = values.iter().map(|value| format!("{value:.8}")).collect();
        format!(
            "{name}:\n  rows: {rows}\n  cols: {}\n  data: [{}]\n",
            values.len() / rows,
            data.join(", ")
        )
    };
    let Calibration { width, height, model, .. } = calibration;
    let uncertainty = calibration.uncertainty.map(|uncertainty| {
        let LensUncertainty { focal, centre_px, distortion, readout_s } = uncertainty;
        format!(
            "doubt: {{focal: {focal:.8}, centre_px: {centre_px:.5}, distortion: {distortion:.8}, \
             readout_s: {readout_s:.8}}}\n"
        )
    });
    [
        format!("image_width: {width}\nimage_height: {height}\ncamera_name: camera\n"),
        matrix("camera_matrix", 3, calibration.matrix.transpose().as_slice()),
        format!("distortion_model: {model}\n"),
        matrix("distortion_coefficients", 1, &calibration.distortion),
        matrix("rectification_matrix", 3, Matrix3::identity().as_slice()),
        matrix(
            "projection_matrix",
            3,
            calibration.matrix.insert_column(3, 0.0).transpose().as_slice(),
        ),
        format!("readout_s: {:.6}\n", calibration.readout_s.unwrap_or(0.0)),
        uncertainty.unwrap_or_default(),
    ]
    .concat()
}

fn uncertainty(node: &Node) -> Result<LensUncertainty, Fault> {
    node.allow_only(&["focal", "centre_px", "distortion", "readout_s"])?;
    let sigma =
        |key: &str| node.require(key)?.number_within(0.0, 1e4).map_err(|fault| fault.about(key));
    Ok(LensUncertainty {
        focal: sigma("focal")?,
        centre_px: sigma("centre_px")?,
        distortion: sigma("distortion")?,
        readout_s: sigma("readout_s")?,
    })
}

/// ROS and OpenCV files, which differ only in the spelling of their keys.
fn matrices(root: &Node) -> Result<Calibration, Fault> {
    let find = |keys: &[&str]| {
        keys.iter().find_map(|key| root.get(key)).map(|node| node.get("data").unwrap_or(node))
    };
    let Some(matrix) = find(&["camera_matrix", "cameraMatrix", "cameraIntrinsics", "K"]) else {
        return Err(error!(
            "it has no camera_matrix or intrinsics; give a ROS, Kalibr or OpenCV calibration"
        )
        .into());
    };
    let Some(distortion) = find(&["distortion_coefficients", "dist_coeffs", "distCoeffs", "D"])
    else {
        return Err(error!(
            "distortion_coefficients is missing; add it, with zeros if the lens has none"
        )
        .into());
    };
    let side = |keys: [&str; 2]| match find(&keys).or_else(|| root.get("resolution")?.get(keys[1]))
    {
        Some(node) => node.whole().map(|side| side as usize).map_err(|fault| fault.about(keys[0])),
        None => {
            Err(error!("{} is missing; add the size of the images that were calibrated", keys[0])
                .into())
        }
    };
    let fisheye = root.get("fisheye_model").map_or(Ok(false), Node::flag)?;
    let model = root
        .get("distortion_model")
        .map_or(Ok(if fisheye { "equidistant" } else { "plumb_bob" }.into()), Node::text)?;
    let projection = find(&["projection_matrix", "P"])
        .map(Node::array::<12>)
        .transpose()
        .map_err(|fault| fault.about("projection_matrix"))?;
    Ok(Calibration {
        matrix: Matrix3::from_row_slice(
            &matrix.array::<9>().map_err(|fault| fault.about("camera_matrix"))?,
        ),
        rectified_matrix: projection
            .map(|p| Matrix3x4::from_row_slice(&p).fixed_columns::<3>(0).into()),
        readout_s: root
            .get("readout_s")
            .map(|node| node.number_within(-1.0, 1.0))
            .transpose()
            .map_err(|fault| fault.about("readout_s"))?,
        uncertainty: root
            .get("doubt")
            .map(uncertainty)
            .transpose()
            .map_err(|fault| fault.about("doubt"))?,
        ..Calibration::new(
            [side(["image_width", "width"])?, side(["image_height", "height"])?],
            [0.0; 4],
            &model,
            &distortion.numbers()?,
        )
    })
}

fn kalibr(key: &str, camera: &Node) -> Result<Calibration, Fault> {
    if let Some(node) = camera.get("camera_model") {
        let model = node.text()?;
        if !model.eq_ignore_ascii_case("pinhole") {
            return Err(node.fault(error!(
                "the camera model {model:?} is unknown; calibrate with pinhole-radtan or \
                 pinhole-equi"
            )));
        }
    }
    let size = camera.require("resolution")?.array::<2>()?.map(|side| side as usize);
    let model = camera.require("distortion_model")?.text()?;
    let distortion = camera
        .get("distortion_coefficients")
        .map_or_else(|| camera.require("distortion_coeffs"), Ok)?
        .numbers()?;
    // T_a_b takes points in b to a, and the IMU stands for the body.
    let body_from_camera =
        match (camera.get("T_cam_imu"), camera.get("T_imu_cam").or(camera.get("T_BS"))) {
            (Some(node), _) => Some(transform(node)?.inverse()),
            (None, node) => node.map(transform).transpose()?,
        };
    let time_offset_s = camera.get("timeshift_cam_imu").map(Node::number).transpose()?;
    Ok(Calibration {
        body_from_camera,
        time_offset_s,
        names: camera
            .get("rostopic")
            .map(Node::text)
            .transpose()?
            .into_iter()
            .chain([key.into()])
            .collect(),
        ..Calibration::new(size, camera.require("intrinsics")?.array()?, &model, &distortion)
    })
}

fn transform(node: &Node) -> Result<Pose, Fault> {
    let matrix = Matrix4::from_row_slice(&node.get("data").unwrap_or(node).array::<16>()?);
    let rotation: Matrix3<f64> = matrix.fixed_view::<3, 3>(0, 0).into();
    if !(rotation.is_orthogonal(0.02) && rotation.determinant() > 0.0) {
        return Err(node.fault(error!(
            "the mount's upper-left 3x3 block is not a rotation; copy it again from Kalibr's result"
        )));
    }
    let rotation = UnitQuaternion::new_normalize(*UnitQuaternion::from(
        Rotation3::from_matrix_unchecked(rotation),
    ));
    Ok(Pose::from_parts(matrix.fixed_view::<3, 1>(0, 3).into_owned().into(), rotation))
}

/// OpenCV's XML as the tree that its YAML would give.
fn xml_tree(text: &str) -> Result<Node> {
    /// Far more than a calibration has. The parser recurses, and this bounds how deep.
    const MOST_XML_TAGS: usize = 1000;
    if text.matches('<').count() > MOST_XML_TAGS {
        return Err(error!(
            "it has more than the limit of {MOST_XML_TAGS} XML tags; give an OpenCV calibration"
        ));
    }
    let document = roxmltree::Document::parse(text.trim_start()).about("it is not valid XML")?;
    let word = |word: &str| Node::from(Value::Text(word.trim_matches('"').into()));
    let entry = |element: roxmltree::Node| {
        let node = match element.children().find(|child| child.has_tag_name("data")) {
            Some(data) => {
                Value::List(data.text().unwrap_or("").split_whitespace().map(word).collect()).into()
            }
            None => word(element.text().unwrap_or("").trim()),
        };
        (element.tag_name().name().into(), node)
    };
    Ok(Value::Map(
        document.root_element().children().filter(roxmltree::Node::is_element).map(entry).collect(),
    )
    .into())
}
