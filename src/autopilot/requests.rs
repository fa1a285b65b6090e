//! Heartbeats, and requests for what the autopilot has not sent yet. They take turns, so that a
//! slow line is never filled by them.

use super::identity::Firmware;
use super::line::Line;
use super::messages;
use super::peer::Peer;
use crate::formats::settings::config::MavlinkConfig;
use crate::geometry::{MILLISECOND, Stamp};
use mavlink::MessageData;
use mavlink::dialects::common::{
    GPS_GLOBAL_ORIGIN_DATA, HIGHRES_IMU_DATA, LOCAL_POSITION_NED_DATA, MavMessage, ODOMETRY_DATA,
    RAW_IMU_DATA,
};

/// One parameter is asked for in each turn.
const TURN: Stamp = 200 * MILLISECOND;
/// In turns: a heartbeat every second, and each request every two.
const HEARTBEAT_EVERY: u64 = 5;
const REQUESTS_EVERY: u64 = 10;
/// PX4 sends its own pose this often, to place a target by.
const POSE_RATE_HZ: f64 = 30.0;
/// Either sends its position this often, to show that it follows ours.
const POSITION_RATE_HZ: f64 = 4.0;

#[derive(Default)]
pub struct Requests {
    last_turn: Stamp,
    turns: u64,
}

impl Requests {
    /// `peer` is the autopilot, while it is being heard.
    pub fn due(
        &mut self,
        peer: Option<&mut Peer>,
        config: &MavlinkConfig,
        line: Line,
        now: Stamp,
    ) -> Vec<MavMessage> {
        let mut due = Vec::new();
        if now.abs_diff(self.last_turn) < TURN.unsigned_abs() {
            return due;
        }
        let turn = self.turns;
        self.last_turn = now;
        self.turns += 1;
        if turn.is_multiple_of(HEARTBEAT_EVERY) {
            due.push(messages::heartbeat());
        }
        if let Some(peer) = peer {
            due.push(messages::read_parameter(peer.address, peer.parameters.next_name()));
            due.extend(request(turn % REQUESTS_EVERY, peer, config, line, now));
        }
        due
    }
}

fn request(
    turn: u64,
    peer: &Peer,
    config: &MavlinkConfig,
    line: Line,
    now: Stamp,
) -> Option<MavMessage> {
    let ask = |id, rate_hz| Some(messages::request(peer.address, id, rate_hz));
    let imu_rate_hz = line.imu_rate_hz();
    let lacks_imu = config.imu && peer.imu_rate_hz(now) < imu_rate_hz / 2.0;
    let lacks_origin = config.odometry && !peer.has_origin;
    let lacks_pose =
        config.target && peer.firmware == Firmware::Px4 && peer.pose_near(now).is_none();
    match turn {
        1 if lacks_imu => ask(HIGHRES_IMU_DATA::ID, Some(imu_rate_hz)),
        2 | 7 if lacks_origin => ask(GPS_GLOBAL_ORIGIN_DATA::ID, None),
        3 | 8 if lacks_origin && config.origin != [0.0; 3] => {
            Some(messages::origin(peer.firmware, peer.address.system, config.origin))
        }
        4 if lacks_pose => ask(ODOMETRY_DATA::ID, Some(POSE_RATE_HZ)),
        5 if config.odometry && !peer.following.is_heard(now) => {
            ask(LOCAL_POSITION_NED_DATA::ID, Some(POSITION_RATE_HZ))
        }
        9 if lacks_imu && peer.firmware == Firmware::ArduPilot => {
            ask(RAW_IMU_DATA::ID, Some(imu_rate_hz))
        }
        _ => None,
    }
}
