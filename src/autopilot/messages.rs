//! Our estimates as MAVLink messages, and the autopilot's as ours. ROS has east-north-up and
//! forward-left-up axes; MAVLink has north-east-down and forward-right-down.

use super::identity::{Address, Firmware};
use crate::estimate::covariance::Target;
use crate::floor::{BodyTwist, Odometry};
use crate::geometry::covariance::{Angles, position_sigma, propagate};
use crate::geometry::{Pose, PoseParts, Stamp, pose_from_rpy, pose_parts};
use mavlink::dialects::common::*;
use nalgebra::{Matrix6, Vector3, Vector6};
use std::f64::consts::{FRAC_PI_2, PI};

/// Each is its own inverse.
fn ned_from_enu() -> Pose {
    pose_from_rpy([0.0; 3], [PI, 0.0, FRAC_PI_2])
}

pub fn north_east_down(map_from_body: &Pose) -> Vector3<f32> {
    (ned_from_enu() * map_from_body).translation.vector.cast()
}

pub fn flipped(vector: Vector3<f64>) -> Vector3<f64> {
    Vector3::new(vector.x, -vector.y, -vector.z)
}

fn microseconds(stamp: Stamp) -> u64 {
    (stamp / 1000).max(0) as u64
}

fn upper_triangle(covariance: &Matrix6<f64>) -> [f32; 21] {
    let mut entries =
        (0..6).flat_map(|row| (row..6).map(move |column| covariance[(row, column)] as f32));
    std::array::from_fn(|_| entries.next().unwrap_or_default())
}

/// The odometry's angle covariance is in the convention `angles`. `seen` is the camera's own twist.
pub fn odometry(
    firmware: Firmware,
    stamp: Stamp,
    odometry: &Odometry,
    seen: &BodyTwist,
    angles: Angles,
    reset_counter: u8,
) -> MavMessage {
    /// ArduPilot trusts any velocity alike, so one that is more uncertain than this, in m/s, is
    /// sent as unknown.
    const LOOSEST_SPEED: f64 = 0.5;
    /// Quality falls from 100 to 1 as the standard deviation of position grows to this.
    const POOR_M: f64 = 0.5;
    let map_from_body = &odometry.map_from_body;
    let PoseParts { position, orientation: [x, y, z, w] } =
        pose_parts(&(ned_from_enu() * map_from_body * pose_from_rpy([0.0; 3], [PI, 0.0, 0.0])));
    let flips = Matrix6::from_diagonal(&Vector6::new(1.0, -1.0, -1.0, 1.0, -1.0, -1.0));
    let mut to_ned = flips;
    to_ned
        .fixed_view_mut::<3, 3>(0, 0)
        .copy_from(ned_from_enu().rotation.to_rotation_matrix().matrix());
    if angles == Angles::World {
        to_ned *= Angles::Rpy.world_jacobian(map_from_body);
    }
    let is_known = position_sigma(&seen.covariance) < LOOSEST_SPEED;
    let twist = (flips * seen.value).map(|value| if is_known { value as f32 } else { f32::NAN });
    MavMessage::ODOMETRY(ODOMETRY_DATA {
        time_usec: microseconds(stamp),
        frame_id: match firmware {
            Firmware::ArduPilot => MavFrame::MAV_FRAME_LOCAL_FRD,
            Firmware::Px4 => MavFrame::MAV_FRAME_LOCAL_NED,
        },
        child_frame_id: MavFrame::MAV_FRAME_BODY_FRD,
        x: position[0] as f32,
        y: position[1] as f32,
        z: position[2] as f32,
        q: [w, x, y, z].map(|part| part as f32),
        vx: twist[0],
        vy: twist[1],
        vz: twist[2],
        rollspeed: twist[3],
        pitchspeed: twist[4],
        yawspeed: twist[5],
        pose_covariance: upper_triangle(&propagate(&to_ned, &odometry.covariance)),
        velocity_covariance: if is_known {
            upper_triangle(&propagate(&flips, &seen.covariance))
        } else {
            [f32::NAN; 21]
        },
        reset_counter,
        estimator_type: MavEstimatorType::MAV_ESTIMATOR_TYPE_VISION,
        quality: (100.0 * (1.0 - position_sigma(&odometry.covariance) / POOR_M)).clamp(1.0, 100.0)
            as i8,
    })
}

/// In the body's frame, as ArduPilot takes it; or, given the autopilot's own `local_from_body`, in
/// that frame, as PX4 does.
pub fn landing_target(stamp: Stamp, target: &Target, local_from_body: Option<&Pose>) -> MavMessage {
    let ahead = flipped(target.body_from_target.translation.vector);
    let place = local_from_body
        .map_or(ahead, |pose| pose.transform_point(&ahead.into()).coords)
        .cast::<f32>();
    MavMessage::LANDING_TARGET(LANDING_TARGET_DATA {
        time_usec: microseconds(stamp),
        frame: if local_from_body.is_some() {
            MavFrame::MAV_FRAME_LOCAL_NED
        } else {
            MavFrame::MAV_FRAME_BODY_FRD
        },
        angle_x: ahead.y.atan2(ahead.z) as f32,
        angle_y: (-ahead.x).atan2(ahead.z) as f32,
        distance: ahead.norm() as f32,
        x: place.x,
        y: place.y,
        z: place.z,
        q: [1.0, 0.0, 0.0, 0.0],
        mavtype: LandingTargetType::LANDING_TARGET_TYPE_VISION_FIDUCIAL,
        position_valid: MavBool::MAV_BOOL_TRUE,
        ..Default::default()
    })
}

pub fn heartbeat() -> MavMessage {
    MavMessage::HEARTBEAT(HEARTBEAT_DATA {
        mavtype: MavType::MAV_TYPE_ONBOARD_CONTROLLER,
        autopilot: MavAutopilot::MAV_AUTOPILOT_INVALID,
        system_status: MavState::MAV_STATE_ACTIVE,
        base_mode: MavModeFlag::empty(),
        custom_mode: 0,
        mavlink_version: 3,
    })
}

/// Its 50 characters hold our name and up to 41 of the `text`.
pub fn status_text(severity: MavSeverity, text: &str) -> MavMessage {
    let text = format!("pnp_obs: {text:.41}").as_str().into();
    MavMessage::STATUSTEXT(STATUSTEXT_DATA { severity, text, ..Default::default() })
}

pub fn timesync_reply(to: Address, request: &TIMESYNC_DATA, now: Stamp) -> MavMessage {
    MavMessage::TIMESYNC(TIMESYNC_DATA {
        tc1: now,
        ts1: request.ts1,
        target_system: to.system,
        target_component: to.component,
    })
}

pub fn read_parameter(to: Address, name: &str) -> MavMessage {
    MavMessage::PARAM_REQUEST_READ(PARAM_REQUEST_READ_DATA {
        param_index: -1,
        target_system: to.system,
        target_component: to.component,
        param_id: name.into(),
    })
}

/// Asks for a message at a rate, or else once. These are the only commands that are ever sent.
pub fn request(to: Address, message_id: u32, rate_hz: Option<f64>) -> MavMessage {
    MavMessage::COMMAND_LONG(COMMAND_LONG_DATA {
        command: if rate_hz.is_some() {
            MavCmd::MAV_CMD_SET_MESSAGE_INTERVAL
        } else {
            MavCmd::MAV_CMD_REQUEST_MESSAGE
        },
        param1: message_id as f32,
        param2: rate_hz.map_or(0.0, |rate_hz| (1e6 / rate_hz).round() as f32),
        target_system: to.system,
        target_component: to.component,
        ..Default::default()
    })
}

#[expect(deprecated, reason = "ArduCopter 4.6 lacks the command that replaces it")]
pub fn origin(
    firmware: Firmware,
    target_system: u8,
    [latitude, longitude, altitude_m]: [f64; 3],
) -> MavMessage {
    // PX4 takes the map's z for the altitude, and would shift its local frame by any other
    // origin's.
    let altitude_m = if firmware == Firmware::Px4 { 0.0 } else { altitude_m };
    let latitude = (latitude * 1e7).round() as i32;
    let longitude = (longitude * 1e7).round() as i32;
    MavMessage::SET_GPS_GLOBAL_ORIGIN(SET_GPS_GLOBAL_ORIGIN_DATA {
        latitude,
        longitude,
        altitude: (altitude_m * 1e3) as i32,
        target_system,
        time_usec: 0,
    })
}
