//! PointCloud2, with the time of each point where the driver gives one.

use super::fields::{self, Column, Number};
use super::{check_count, is_measured};
use crate::cloud::Scan;
use crate::error::{Result, error};
use crate::formats::messages::{Message, PointCloud2};
use crate::geometry::seconds;

/// Those of Ouster, of Velodyne, and of Livox's two drivers. Hesai and RoboSense use the last too.
const TIME_FIELDS: [&str; 4] = ["t", "time", "offset_time", "timestamp"];
/// No lidar takes longer over one sweep, or under a twentieth of a millisecond.
const SWEEPS_S: std::ops::Range<f64> = 5e-5..1.0;

/// The valid points of a serialised message, and their seconds after its stamp, if it has those.
pub fn from_message(bytes: &[u8]) -> Result<Scan> {
    let message = PointCloud2::decode(bytes)?;
    let column = |name: &str| {
        let field =
            message.fields.iter().find(|field| field.name == name && !message.is_bigendian)?;
        let number = *Number::ALL.get(usize::from(field.datatype).checked_sub(1)?)?;
        Some(Column { start: field.offset as usize, stride: message.point_step as usize, number })
    };
    let coordinate = |name: &str| {
        column(name).filter(|column| column.number.is_float()).ok_or_else(|| {
            error!(
                "the cloud has no little-endian field {name} of 32 or 64-bit floats; check the \
                 sensor's driver"
            )
        })
    };
    let columns = [coordinate("x")?, coordinate("y")?, coordinate("z")?];
    let time = TIME_FIELDS.into_iter().find_map(column);
    let mut points = Vec::new();
    let mut times = Vec::new();
    let width = message.width as usize;
    let rows = if check_count(width.saturating_mul(message.height as usize))? > 0 {
        message.height as usize
    } else {
        0
    };
    for row in 0..rows {
        let row = message.data.get(row * message.row_step as usize..).unwrap_or_default();
        fields::read(row, &columns, width, &mut points)?;
        for time in time.iter() {
            times.extend((0..width).map(|index| time.at(row, index).unwrap_or(f64::NAN)));
        }
    }
    let mut each = points.iter();
    times.retain(|_| each.next().is_some_and(is_measured));
    points.retain(is_measured);
    Ok(Scan { points, times_s: after_the_stamp(times, seconds(message.header.stamp())) })
}

/// Drivers count in seconds or nanoseconds, from the stamp or from the clock's start. Only one of
/// those gives a sweep that lies near the stamp. Times that fit none are left out.
fn after_the_stamp(times: Vec<f64>, stamp_s: f64) -> Vec<f64> {
    let (first, last) = times
        .iter()
        .fold((f64::MAX, f64::MIN), |(first, last), time| (first.min(*time), last.max(*time)));
    let fits = |(unit_s, start_s): &(f64, f64)| {
        (first == last || SWEEPS_S.contains(&((last - first) * unit_s)))
            && times.iter().all(|time| (time * unit_s - start_s).abs() < SWEEPS_S.end)
    };
    let reading =
        [(1.0, stamp_s), (1e-9, stamp_s), (1.0, 0.0), (1e-9, 0.0)].into_iter().filter(fits);
    let nearest =
        reading.min_by(|a, b| (first * a.0 - a.1).abs().total_cmp(&(first * b.0 - b.1).abs()));
    nearest.map_or(Vec::new(), |(unit_s, start_s)| {
        times.iter().map(|time| time * unit_s - start_s).collect()
    })
}
