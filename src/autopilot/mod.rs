//! The talk with ArduPilot or PX4, with no I/O: MAVLink messages and estimates in, MAVLink messages
//! and IMU readings out. It never sets a parameter, changes a mode or arms. All times are on ROS's
//! clock.
#![cfg_attr(not(feature = "ros"), allow(dead_code))]

mod framing;
mod messages;
mod parameters;
mod peer;
mod report;

pub use framing::Framer;
#[cfg(feature = "ros")]
pub use report::Report;

use crate::estimate::covariance::Target;
use crate::floor::{Odometry, Source};
use crate::formats::settings::config::MavlinkConfig;
use crate::formats::settings::url::Url;
use crate::geometry::covariance::Angles;
use crate::geometry::{Stamp, nanoseconds, seconds};
use crate::inertial::ImuSample;
use crate::pipeline::Hazard;
use mavlink::dialects::common::*;
use mavlink::{MavHeader, MessageData};
use nalgebra::Vector3;
use peer::Peer;
use std::collections::{BTreeSet, VecDeque};

/// An autopilot sends a heartbeat every second. After this long with nothing, it is gone.
const SILENCE: Stamp = 3_000_000_000;
/// One parameter is asked for at each tick.
const TICK: Stamp = 200_000_000;
/// Both autopilots stop using a sensor whose samples are further apart than about this, so an older
/// estimate is dropped.
const STALE: Stamp = 300_000_000;
/// The whole frames' lengths, and the share of a serial line that each stream may take in its
/// direction.
const ODOMETRY_BYTES: f64 = 245.0;
const TARGET_BYTES: f64 = 72.0;
const IMU_BYTES: f64 = 75.0;
const LINE_SHARE: f64 = 0.6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    ArduPilot,
    Px4,
}

/// What the pipeline has for the autopilot.
pub enum Estimate {
    /// With the convention of its angle covariance.
    Odometry(Stamp, Box<Odometry>, Angles),
    Target(Stamp, Box<Target>),
    Hazard(Option<Hazard>),
}

#[derive(Default)]
pub struct Link {
    config: MavlinkConfig,
    peer: Option<Peer>,
    /// The system ids of other autopilots that were heard.
    others: BTreeSet<u8>,
    reboots: u32,
    hazard: Option<Hazard>,
    /// Where the last odometry leads: its stamp, source, position and velocity in the map.
    last: Option<(Stamp, Source, [Vector3<f64>; 2])>,
    reset_counter: u8,
    /// The stamps of the last odometry and the last target that were sent.
    sent: [Stamp; 2],
    /// From the last few images' stamps to the autopilot.
    delays_s: VecDeque<f64>,
    /// How many estimates in a row were too old to send, and the age of the last in seconds.
    stale: (usize, f64),
    last_tick: Stamp,
    ticks: u64,
    /// To be sent, and then cleared.
    pub outbox: Vec<MavMessage>,
}

impl Link {
    pub fn new(config: &MavlinkConfig) -> Self {
        Self { config: config.clone(), ..Self::default() }
    }

    /// We are a component of the autopilot's system.
    pub fn header(&self, sequence: u8) -> MavHeader {
        let system_id =
            self.peer.as_ref().map_or((self.config.system as u8).max(1), |peer| peer.address[0]);
        MavHeader {
            system_id: system_id.into(),
            component_id: MavComponent::MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY as u8,
            sequence,
        }
    }

    pub fn is_from_the_autopilot(&self, header: &MavHeader) -> bool {
        self.peer.as_ref().is_some_and(|peer| Some(peer.address) == address_of(header))
    }

    /// Returns an IMU reading if the message is one.
    pub fn receive(
        &mut self,
        header: &MavHeader,
        message: &MavMessage,
        now: Stamp,
    ) -> Option<ImuSample> {
        if let MavMessage::HEARTBEAT(heartbeat) = message {
            self.meet(header, heartbeat, now);
        }
        let is_ours = self.is_from_the_autopilot(header);
        let peer = self.peer.as_mut().filter(|_| is_ours)?;
        if peer.has_rebooted(message) {
            *peer = Peer::new(peer.address, peer.kind, &self.config, now);
            self.reboots += 1;
        }
        if let MavMessage::TIMESYNC(request @ TIMESYNC_DATA { tc1: 0, .. }) = message {
            let [target_system, target_component] = peer.address;
            self.outbox.push(MavMessage::TIMESYNC(TIMESYNC_DATA {
                tc1: now,
                ts1: request.ts1,
                target_system,
                target_component,
            }));
        }
        peer.take(message, now).filter(|_| self.config.imu)
    }

    /// The first autopilot that is heard stays ours, even through a silence: another would be
    /// another vehicle.
    fn meet(&mut self, header: &MavHeader, heartbeat: &HEARTBEAT_DATA, now: Stamp) {
        let kind = match heartbeat.autopilot {
            MavAutopilot::MAV_AUTOPILOT_ARDUPILOTMEGA => Kind::ArduPilot,
            MavAutopilot::MAV_AUTOPILOT_PX4 => Kind::Px4,
            _ => return,
        };
        let Some(address @ [system, _]) = address_of(header) else { return };
        match &self.peer {
            Some(peer) if peer.address == address && peer.kind == kind => {}
            Some(peer) if peer.address != address => _ = self.others.insert(system),
            _ if ![0, system].contains(&(self.config.system as u8)) => {
                _ = self.others.insert(system)
            }
            _ => self.peer = Some(Peer::new(address, kind, &self.config, now)),
        }
    }

    /// Sends what is due: heartbeats, and requests for what is still lacking.
    pub fn tick(&mut self, now: Stamp) {
        /// In ticks.
        const HEARTBEAT_EVERY: u64 = 5;
        const REQUESTS_EVERY: u64 = 10;
        /// PX4 sends its own pose this often, to place a target by.
        const POSE_RATE_HZ: f64 = 30.0;
        if now.abs_diff(self.last_tick) < TICK as u64 {
            return;
        }
        let turn = self.ticks;
        let imu_rate_hz = self.imu_rate_hz();
        self.last_tick = now;
        self.ticks = turn + 1;
        self.outbox.extend(turn.is_multiple_of(HEARTBEAT_EVERY).then(messages::heartbeat));
        let Some(peer) = &mut self.peer else { return };
        if now - peer.heard > SILENCE {
            // It may have rebooted meanwhile.
            return *peer = Peer::new(peer.address, peer.kind, &self.config, peer.heard);
        }
        let [target_system, target_component] = peer.address;
        let read = |name: &str| PARAM_REQUEST_READ_DATA {
            param_index: -1,
            target_system,
            target_component,
            param_id: name.into(),
        };
        self.outbox
            .extend(peer.parameters.next_name().map(read).map(MavMessage::PARAM_REQUEST_READ));
        let request = |id, rate_hz| messages::request(peer.address, id, rate_hz);
        let lacks_imu = self.config.imu && peer.imu_rate_hz(now) < imu_rate_hz / 2.0;
        let lacks_origin = self.config.odometry && !peer.has_origin;
        let has_given_one = self.config.origin != [0.0; 3];
        self.outbox.extend(match turn % REQUESTS_EVERY {
            1 if lacks_imu => Some(request(HIGHRES_IMU_DATA::ID, Some(imu_rate_hz))),
            9 if lacks_imu && peer.kind == Kind::ArduPilot => {
                Some(request(RAW_IMU_DATA::ID, Some(imu_rate_hz)))
            }
            2 | 7 if lacks_origin => Some(request(GPS_GLOBAL_ORIGIN_DATA::ID, None)),
            3 | 8 if lacks_origin && has_given_one => {
                Some(messages::origin(peer.kind, target_system, self.config.origin))
            }
            4 if self.config.target && peer.kind == Kind::Px4 && peer.pose_near(now).is_none() => {
                Some(request(ODOMETRY_DATA::ID, Some(POSE_RATE_HZ)))
            }
            _ => None,
        });
    }

    pub fn offer(&mut self, estimate: Estimate, now: Stamp) {
        let message = match estimate {
            Estimate::Hazard(hazard) => return self.hazard = hazard,
            Estimate::Odometry(stamp, odometry, angles) => {
                self.count_reset(stamp, &odometry);
                let is_wanted = self.config.odometry && self.hazard.is_none();
                self.admit(0, is_wanted, stamp, now)
                    .map(|peer| (peer.kind, peer.parameters.px4_delay_s()))
                    .map(|(kind, delay_s)| {
                        // PX4 takes its delay off the time of arrival at first, and off this stamp
                        // once the clocks are synchronised.
                        messages::odometry(
                            kind,
                            stamp + nanoseconds(delay_s),
                            &odometry,
                            angles,
                            self.reset_counter,
                        )
                    })
            }
            Estimate::Target(stamp, target) => self
                .admit(1, self.config.target && self.hazard != Some(Hazard::Setup), stamp, now)
                .and_then(|peer| match peer.kind {
                    Kind::ArduPilot => Some(messages::landing_target(stamp, &target, None)),
                    Kind::Px4 => {
                        Some(messages::landing_target(stamp, &target, Some(peer.pose_near(stamp)?)))
                    }
                }),
        };
        self.outbox.extend(message);
    }

    /// Steps the counter when a tag corrects a pose that has drifted, so that the autopilot takes
    /// the jump for no motion.
    fn count_reset(&mut self, stamp: Stamp, odometry: &Odometry) {
        /// A smaller jump is lost in the autopilots' own floors under our standard deviations.
        const JUMP_M: f64 = 0.02;
        let position = odometry.map_from_body.translation.vector;
        let last = self.last.replace((
            stamp,
            odometry.source,
            [position, odometry.map_from_body * odometry.twist.xyz()],
        ));
        if let Some((then, Source::Floor, [earlier, velocity])) =
            last.filter(|_| odometry.source == Source::Fix)
            && (earlier + velocity * seconds(stamp - then) - position).norm() > JUMP_M
        {
            self.reset_counter = self.reset_counter.wrapping_add(1);
        }
    }

    /// The autopilot, if an estimate of this `stream` is to be sent to it now.
    fn admit(&mut self, stream: usize, is_wanted: bool, stamp: Stamp, now: Stamp) -> Option<&Peer> {
        const DELAYS_KEPT: usize = 200;
        (is_wanted
            && stamp.abs_diff(self.sent[stream]) >= nanoseconds(self.least_period_s()) as u64)
            .then_some(())?;
        self.sent[stream] = stamp;
        if now.abs_diff(stamp) >= STALE as u64 {
            self.stale = (self.stale.0.saturating_add(1), seconds(now - stamp));
            return None;
        }
        self.stale.0 = 0;
        self.delays_s.truncate(DELAYS_KEPT);
        self.delays_s.push_front(seconds(now - stamp) + ODOMETRY_BYTES / self.bytes_a_second());
        self.peer.as_ref().filter(|peer| now - peer.heard <= SILENCE)
    }

    fn bytes_a_second(&self) -> f64 {
        // A byte on a serial line takes a start bit and a stop bit too.
        if let Some(Url::Serial(_, baud)) = self.config.url {
            f64::from(baud) / 10.0
        } else {
            f64::INFINITY
        }
    }

    fn least_period_s(&self) -> f64 {
        /// ArduPilot drops a sample that comes under 20 ms after the last.
        const QUICKEST_S: f64 = 0.021;
        let bytes = f64::from(self.config.odometry) * ODOMETRY_BYTES
            + f64::from(self.config.target) * TARGET_BYTES;
        QUICKEST_S.max(bytes / (LINE_SHARE * self.bytes_a_second()))
    }

    fn imu_rate_hz(&self) -> f64 {
        const ENOUGH_HZ: f64 = 100.0;
        ENOUGH_HZ.min(LINE_SHARE * self.bytes_a_second() / IMU_BYTES)
    }
}

fn address_of(header: &MavHeader) -> Option<[u8; 2]> {
    Some([header.system_id.try_into().ok()?, header.component_id])
}
