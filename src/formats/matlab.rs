//! Imports the Nano+ course's `studentdataN.mat` flights into a bag.

use super::bag::writer::{
    BagWriter, CAMERA_FRAME, IMAGE_TOPIC, IMU_TOPIC, INFO_TOPIC, TRUTH_TOPIC,
};
use super::messages::{self, CameraInfo, Header, Image, Imu, PoseStamped};
use super::text::{self, MEGABYTE};
use crate::camera::calibration::Calibration;
use crate::error::{Context, Result, bail, error};
use crate::geometry::history::Stamped;
use crate::geometry::{Pose, Stamp, nanoseconds, pose_parts};
use matrw::{MatVariable, MatlabType};
use nalgebra::{UnitQuaternion, Vector3};
use std::io::Read;
use std::path::Path;

/// The limit on a file, and on each variable in it once decompressed.
const LARGEST_MAT_FILE: u64 = 1024 * MEGABYTE;

/// Kinds of element.
const DIMENSIONS: u32 = 5;
const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;

#[derive(Debug, Default)]
pub struct Imported {
    pub images: usize,
    pub truth: usize,
    /// Entries of `data` with no usable time or image.
    pub skipped: usize,
}

enum Event<'a> {
    Frame(&'a MatVariable),
    Truth(Pose),
}

pub fn import(path: &Path, bag: &Path) -> Result<Imported> {
    let mut file = load(text::read_bytes(path, LARGEST_MAT_FILE)?).in_file(path)?;
    let mut variable = |name| match file.take(name) {
        Some(MatVariable::Compressed(compressed)) => Some(*compressed.value),
        other => other,
    };
    let data = variable("data");
    let time = variable("time");
    let vicon = variable("vicon");
    let frames = match &data {
        Some(MatVariable::StructureArray(array)) => array.value.as_slice(),
        Some(single @ MatVariable::Structure(_)) => std::slice::from_ref(single),
        _ => bail!(
            "{}: it has no struct array `data`; give one of the course's studentdataN.mat files",
            path.display()
        ),
    };
    let mut events = truth(time.as_ref(), vicon.as_ref()).in_file(path)?;
    let mut imported = Imported { truth: events.len(), ..Imported::default() };
    events.extend(frames.iter().filter_map(|frame| {
        Some(Stamped { stamp: stamp(field::<1>(frame, "t")?[0])?, value: Event::Frame(frame) })
    }));
    events.sort_by_key(|Stamped { stamp, .. }| *stamp);

    let mut writer = BagWriter::create(bag)?;
    for Stamped { stamp, value: event } in events {
        match event {
            Event::Truth(pose) => writer.write(
                TRUTH_TOPIC,
                stamp,
                &PoseStamped {
                    header: Header::new(stamp, "map"),
                    pose: messages::PoseMessage::new(&pose),
                },
            )?,
            Event::Frame(frame) => {
                imported.images += usize::from(write_frame(&mut writer, stamp, frame)?)
            }
        }
    }
    if imported.images == 0 {
        bail!(
            "{}: no entry of `data` has both a time `t` and an image `img`; give the course's \
             files with images",
            path.display()
        );
    }
    writer.finish()?;
    Ok(Imported { skipped: frames.len() - imported.images, ..imported })
}

fn load(mut bytes: Vec<u8>) -> Result<matrw::MatFile> {
    let refusal = |cause: &dyn std::fmt::Display| {
        error!("it is not a whole MATLAB v5 or v7 file ({cause}); save it again with `save -v7`")
    };
    if !bytes.starts_with(b"MATLAB 5") || bytes.get(126..128) != Some(b"IM") {
        return Err(refusal(&"its header is another's"));
    }
    let wanted = only_ours(&bytes[128..]);
    bytes.truncate(128);
    // Where MATLAB keeps the objects that are now left out.
    bytes[116..124].fill(0);
    bytes.extend(wanted);
    check_lengths(&bytes[128..], 0).map_err(|cause| refusal(&cause))?;
    // The header's text is free, but the reader wants it as MATLAB words it, and scipy differs.
    const USUAL_START: &[u8] = b"MATLAB 5.0 MAT-file, ";
    bytes[..USUAL_START.len()].copy_from_slice(USUAL_START);
    // The reader panics on some damage.
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| {}));
    let outcome = std::panic::catch_unwind(|| matrw::load_matfile_from_u8(&bytes));
    std::panic::set_hook(hook);
    outcome.map_err(|_| refusal(&"it is damaged"))?.map_err(|_| refusal(&"it is damaged"))
}

fn word(bytes: &[u8]) -> u32 {
    bytes.first_chunk().map_or(0, |word| u32::from_le_bytes(*word))
}

/// The variables that we use, and any that is cut short, to be refused.
/// The reader fails on classes and function handles, wherever they are.
fn only_ours(mut bytes: &[u8]) -> Vec<u8> {
    /// More than a variable's flags, dimensions and name take.
    const HEAD: u64 = 256;
    let mut kept = Vec::new();
    while bytes.len() >= 8 {
        let kind = word(bytes);
        let length = word(&bytes[4..]) as usize;
        let end = (8 + if kind == COMPRESSED { length } else { length.next_multiple_of(8) })
            .min(bytes.len());
        let mut head = Vec::new();
        if kind == COMPRESSED {
            _ = flate2::read::ZlibDecoder::new(&bytes[8..end]).take(HEAD).read_to_end(&mut head);
        }
        let name = name_of(if kind == COMPRESSED { &head } else { &bytes[..end] });
        let is_cut_short = 8 + length > end;
        if is_cut_short
            || name.is_some_and(|name| [&b"data"[..], b"time", b"vicon"].contains(&name))
        {
            kept.extend_from_slice(&bytes[..end]);
        }
        bytes = &bytes[end..];
    }
    kept
}

/// A matrix starts with its tag and 16 bytes of flags, and has its name after its dimensions.
fn name_of(matrix: &[u8]) -> Option<&[u8]> {
    let name = matrix.get(32 + (word(matrix.get(28..)?) as usize).next_multiple_of(8)..)?;
    match word(name) >> 16 {
        0 => name.get(8..)?.get(..word(name.get(4..)?) as usize),
        short => name.get(4..)?.get(..short as usize),
    }
}

/// Checks that no element claims more than is there, since the reader allocates what it is told.
fn check_lengths(mut bytes: &[u8], depth: usize) -> Result<()> {
    const DEEPEST_STRUCT: usize = 16;
    for index in 0.. {
        let Some((tag, rest)) = bytes.split_at_checked(8) else { break };
        let kind = word(tag);
        // A short element keeps its data inside its tag.
        let length = if kind >> 16 == 0 { word(&tag[4..]) as usize } else { 0 };
        let Some(body) = rest.get(..length).filter(|_| depth < DEEPEST_STRUCT) else {
            bail!("it is cut short, or nests too deep")
        };
        match kind {
            MATRIX => check_lengths(body, depth + 1)?,
            COMPRESSED => {
                let mut inflated = Vec::new();
                flate2::read::ZlibDecoder::new(body)
                    .take(LARGEST_MAT_FILE)
                    .read_to_end(&mut inflated)
                    .about("zlib")?;
                check_lengths(&inflated, depth + 1)?;
            }
            DIMENSIONS
                if index == 1
                    && body
                        .chunks_exact(4)
                        .fold(1usize, |all, side| all.saturating_mul(word(side) as usize))
                        > bytes.len() =>
            {
                bail!("an array is larger than its data")
            }
            _ => {}
        }
        bytes = rest
            .get(if kind == COMPRESSED { length } else { length.next_multiple_of(8) }..)
            .unwrap_or(&[]);
    }
    Ok(())
}

/// Returns whether the frame had an image.
fn write_frame(writer: &mut BagWriter, stamp: Stamp, frame: &MatVariable) -> Result<bool> {
    if let (Some(angular_velocity), Some(linear_acceleration)) =
        (field(frame, "omg").or(field(frame, "drpy")), field(frame, "acc"))
    {
        let mut imu = Imu {
            header: Header::new(stamp, "base_link"),
            angular_velocity,
            linear_acceleration,
            ..Imu::default()
        };
        match field(frame, "rpy") {
            Some(angles) => imu.orientation = pose_parts(&zxy_pose([0.0; 3], angles)).orientation,
            // This is how an Imu message says that it has no orientation.
            None => imu.orientation_covariance[0] = -1.0,
        }
        writer.write(IMU_TOPIC, stamp, &imu)?;
    }
    let Some(MatArray { shape: &[height @ (1..), width @ (1..)], values: by_column }) =
        member(frame, "img").and_then(numbers)
    else {
        return Ok(false);
    };
    let pixels: Vec<u8> = (0..width * height)
        .map(|index| {
            by_column.get(index % width * height + index / width).map_or(0, |grey| *grey as u8)
        })
        .collect();
    let header = Header::new(stamp, CAMERA_FRAME);
    let camera = Calibration::nanoplus();
    if (width, height) == (camera.width, camera.height) {
        // The course's images are already rectified.
        writer.write(INFO_TOPIC, stamp, &CameraInfo::new(header.clone(), &camera, true))?;
    }
    writer.write(IMAGE_TOPIC, stamp, &Image::mono8(header, width, &pixels)).map(|()| true)
}

fn truth<'a>(
    time: Option<&MatVariable>,
    vicon: Option<&MatVariable>,
) -> Result<Vec<Stamped<Event<'a>>>> {
    let (Some(MatArray { values: times, .. }), Some(MatArray { shape, values })) =
        (time.and_then(numbers), vicon.and_then(numbers))
    else {
        return Ok(Vec::new());
    };
    let rows = match *shape {
        _ if values.is_empty() => return Ok(Vec::new()),
        [rows @ (6..), columns] if columns == times.len() => rows,
        _ => bail!(
            "`vicon` is {shape:?} for {} times; it must have 12 rows, and a column for each time",
            times.len()
        ),
    };
    let sample = |(time, v): (&f64, &[f64])| {
        let finite = v[..6].iter().all(|value| value.is_finite());
        let value = Event::Truth(zxy_pose([v[0], v[1], v[2]], [v[3], v[4], v[5]]));
        finite.then_some(Stamped { stamp: stamp(*time)?, value })
    };
    Ok(times.iter().zip(values.chunks_exact(rows)).filter_map(sample).collect())
}

/// The course's clock starts at zero, which to ROS means "no stamp", so that becomes 1 ns.
fn stamp(seconds: f64) -> Option<Stamp> {
    (0.0..f64::from(i32::MAX)).contains(&seconds).then(|| nanoseconds(seconds).max(1))
}

/// The course's angles turn about Z, then X, then Y.
fn zxy_pose(position: [f64; 3], [roll, pitch, yaw]: [f64; 3]) -> Pose {
    let about = |axis: Vector3<f64>, angle: f64| UnitQuaternion::new(axis * angle);
    Pose::from_parts(
        position.into(),
        about(Vector3::z(), yaw) * about(Vector3::x(), roll) * about(Vector3::y(), pitch),
    )
}

fn member<'a>(frame: &'a MatVariable, name: &str) -> Option<&'a MatVariable> {
    if let MatVariable::Structure(fields) = frame { fields.get(name) } else { None }
}

fn field<const N: usize>(frame: &MatVariable, name: &str) -> Option<[f64; N]> {
    numbers(member(frame, name)?)?.values.try_into().ok()
}

struct MatArray<'a> {
    shape: &'a [usize],
    values: Vec<f64>,
}

/// An array's shape, and its numbers column by column, in whichever type they were stored.
fn numbers(variable: &MatVariable) -> Option<MatArray<'_>> {
    let MatVariable::NumericArray(array) = variable else { return None };
    macro_rules! widened {
        ($($variant:ident)*) => {
            match &array.value {
                MatlabType::F64(values) => values.clone(),
                $(MatlabType::$variant(values) => {
                    values.iter().map(|value| *value as f64).collect()
                })*
                _ => return None,
            }
        };
    }
    Some(MatArray { shape: &array.dim, values: widened!(U8 I8 U16 I16 U32 I32 U64 I64 F32) })
}
