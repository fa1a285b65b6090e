//! The talk with ArduPilot or PX4, with no I/O: MAVLink messages and estimates in, MAVLink messages
//! and IMU readings out. It never sets a parameter, changes a mode or arms. All times are on ROS's
//! clock.
#![cfg_attr(not(feature = "ros"), allow(dead_code))]

mod announcer;
mod following;
mod framing;
mod identity;
mod line;
mod messages;
mod pacing;
mod parameters;
mod peer;
mod requests;
#[cfg(test)]
mod tests;

pub use framing::{Framer, Packet};

use crate::estimate::covariance::Target;
use crate::findings::Finding;
use crate::floor::Odometry;
use crate::formats::settings::config::MavlinkConfig;
use crate::formats::settings::url::Url;
use crate::geometry::covariance::Angles;
use crate::geometry::{Stamp, nanoseconds};
use crate::inertial::ImuSample;
use crate::inertial::harm::Harm;
use crate::pipeline::status::Status;
use crate::pipeline::{Clearance, Hazard};
use announcer::Announcer;
use identity::{Address, Firmware};
use line::{Line, ODOMETRY_BYTES};
use mavlink::MavHeader;
use mavlink::dialects::common::{MavComponent, MavMessage};
use pacing::{Pacer, Product, ResetCounter};
use peer::Peer;
use requests::Requests;
use std::collections::BTreeSet;

/// Under this rate an autopilot may time out.
const SLOWEST_FEED_HZ: f64 = 10.0;

/// What the pipeline has for the autopilot.
pub enum Offer {
    /// `angles` is the convention of its covariance.
    Odometry {
        stamp: Stamp,
        odometry: Box<Odometry>,
        angles: Angles,
    },
    Target {
        stamp: Stamp,
        target: Box<Target>,
    },
    Clearance(Clearance),
}

pub struct Link {
    config: MavlinkConfig,
    line: Line,
    peer: Option<Peer>,
    /// The system ids of other autopilots that were heard.
    others: BTreeSet<u8>,
    reboots: u32,
    clearance: Clearance,
    announcer: Announcer,
    requests: Requests,
    pacer: Pacer,
    resets: ResetCounter,
    outbox: Vec<MavMessage>,
}

impl Link {
    pub fn new(config: &MavlinkConfig) -> Self {
        Self {
            config: config.clone(),
            line: Line::new(config),
            peer: None,
            others: BTreeSet::new(),
            reboots: 0,
            clearance: Clearance::default(),
            announcer: Announcer::default(),
            requests: Requests::default(),
            pacer: Pacer::default(),
            resets: ResetCounter::default(),
            outbox: Vec::new(),
        }
    }

    /// We are a component of the autopilot's system.
    pub fn header(&self, sequence: u8) -> MavHeader {
        let system =
            self.peer.as_ref().map_or(self.config.system.max(1), |peer| peer.address.system);
        let component_id = MavComponent::MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY as u8;
        MavHeader { system_id: system.into(), component_id, sequence }
    }

    /// The port has been opened.
    pub fn note_port(&mut self, is_usb: bool) {
        let line = Line::new(&self.config);
        self.line = if is_usb { line.over_usb() } else { line };
    }

    pub fn is_from_the_autopilot(&self, header: &MavHeader) -> bool {
        self.peer.as_ref().is_some_and(|peer| Some(peer.address) == Address::of(header))
    }

    /// Returns an IMU reading if the message is one.
    pub fn receive(
        &mut self,
        Packet { header, message }: &Packet,
        now: Stamp,
    ) -> Option<ImuSample> {
        if let MavMessage::HEARTBEAT(heartbeat) = message
            && let Some(firmware) = Firmware::of(heartbeat)
        {
            self.meet(Address::of(header)?, firmware, now);
        }
        if !self.is_from_the_autopilot(header) {
            return None;
        }
        let peer = self.peer.as_mut()?;
        if peer.has_rebooted(message) {
            peer.start_again(&self.config, now);
            self.reboots += 1;
        }
        if let MavMessage::TIMESYNC(request) = message
            && request.tc1 == 0
        {
            self.outbox.push(messages::timesync_reply(peer.address, request, now));
        }
        let sample = peer.take(message, self.line, now);
        if self.config.imu { sample } else { None }
    }

    /// The first autopilot that is heard stays ours, even through a silence: another would be
    /// another vehicle.
    fn meet(&mut self, address: Address, firmware: Firmware, now: Stamp) {
        let is_ours = match &self.peer {
            Some(peer) => peer.address == address,
            None => [0, address.system].contains(&self.config.system),
        };
        if !is_ours {
            self.others.insert(address.system);
        } else if self.peer.as_ref().is_none_or(|peer| peer.firmware != firmware) {
            self.peer = Some(Peer::new(address, firmware, &self.config, now));
        }
    }

    pub fn offer(&mut self, offer: Offer, now: Stamp) {
        let message = match offer {
            Offer::Clearance(clearance) => {
                if clearance.guessed_offset.is_some() {
                    self.pacer.forget_the_delays();
                }
                return self.clearance = clearance;
            }
            Offer::Odometry { stamp, odometry, angles } => {
                self.odometry(stamp, &odometry, angles, now)
            }
            Offer::Target { stamp, target } => self.target(stamp, &target, now),
        };
        self.outbox.extend(message);
    }

    /// Silence keeps an autopilot from arming. One that flies is left without us only if that is
    /// the lesser evil.
    fn withholding(&self) -> Option<Hazard> {
        let is_armed = self.peer.as_ref().is_some_and(|peer| peer.is_armed);
        self.clearance.hazard.filter(|hazard| !is_armed || hazard.harm() == Harm::Dangerous)
    }

    fn odometry(
        &mut self,
        stamp: Stamp,
        odometry: &Odometry,
        angles: Angles,
        now: Stamp,
    ) -> Option<MavMessage> {
        // An autopilot trusts all directions alike, and would be told what its own IMU has felt.
        let seen = odometry.seen_twist.as_ref()?;
        self.resets.note(stamp, odometry);
        let stamp = stamp + self.clearance.guessed_offset.unwrap_or(0);
        let is_wanted = self.config.odometry && self.withholding().is_none();
        if !is_wanted || !self.pacer.admit(Product::Odometry, stamp, self.line, now) {
            return None;
        }
        let peer = self.peer.as_mut().filter(|peer| !peer.is_silent(now))?;
        peer.following.note_ours(stamp, messages::north_east_down(&odometry.map_from_body));
        self.announcer.note_sent(odometry.source, now);
        // PX4 takes its delay off the time of arrival at first, and off this stamp once the clocks
        // are synchronised.
        let stamp = stamp + nanoseconds(peer.parameters.px4_delay_s());
        Some(messages::odometry(peer.firmware, stamp, odometry, seen, angles, self.resets.count))
    }

    fn target(&mut self, stamp: Stamp, target: &Target, now: Stamp) -> Option<MavMessage> {
        let stamp = stamp + self.clearance.guessed_offset.unwrap_or(0);
        let is_cleared = matches!(self.withholding(), None | Some(Hazard::TiltedMap { .. }));
        let is_wanted = self.config.target && is_cleared;
        if !is_wanted || !self.pacer.admit(Product::Target, stamp, self.line, now) {
            return None;
        }
        let peer = self.listening(now)?;
        let local_from_body = match peer.firmware {
            Firmware::ArduPilot => None,
            Firmware::Px4 => Some(peer.pose_near(stamp)?),
        };
        Some(messages::landing_target(stamp, target, local_from_body))
    }

    fn listening(&self, now: Stamp) -> Option<&Peer> {
        self.peer.as_ref().filter(|peer| !peer.is_silent(now))
    }

    /// All that is to be sent now: answers, estimates, heartbeats and requests.
    pub fn outgoing(&mut self, now: Stamp) -> Vec<MavMessage> {
        if let Some(peer) = &mut self.peer
            && peer.is_silent(now)
        {
            peer.start_again(&self.config, now);
        }
        let peer = self.peer.as_mut().filter(|peer| !peer.is_silent(now));
        if let Some(peer) = peer.as_ref().filter(|_| self.config.odometry) {
            self.outbox.extend(self.announcer.fault_text(&self.clearance, peer.is_armed, now));
            self.outbox.extend(self.announcer.source_text(now));
        }
        self.outbox.extend(self.requests.due(peer, &self.config, self.line, now));
        std::mem::take(&mut self.outbox)
    }

    /// The delay that the autopilot must be told of. It is unknown while the stamps are guessed.
    fn delay_s(&self, firmware: Firmware) -> Option<f64> {
        Some(match firmware {
            // It takes the time on the wire off, and the jitter, which leaves the least delay.
            Firmware::ArduPilot => self.pacer.delay_s(0.05)?,
            Firmware::Px4 => self.pacer.delay_s(0.5)? + self.line.transit_s(ODOMETRY_BYTES),
        })
    }

    /// What the link has to add to the diagnostics.
    pub fn status(&self, now: Stamp) -> Status {
        let mut status = Status::default();
        let url = self.config.url.as_ref().map_or(String::new(), Url::to_string);
        let systems = Vec::from_iter(self.others.iter().copied());
        let Some(peer) = self.listening(now) else {
            status.findings.push(match &self.peer {
                Some(_) => Finding::AutopilotSilent { url },
                None if systems.is_empty() => Finding::NoHeartbeat { url },
                None => Finding::WrongSystem { url, systems },
            });
            return status;
        };
        let delay_s = self.delay_s(peer.firmware);
        let apart_m = peer.following.apart_m(now);
        let findings = &mut status.findings;
        findings.extend(peer.parameters.unanswered());
        match self.withholding() {
            Some(Hazard::TiltedMap { .. }) if !self.config.odometry => {}
            Some(Hazard::TiltedMap { .. }) => findings.push(Finding::MapNotLevel),
            Some(_) => findings.push(Finding::FeedWithheld),
            None => {}
        }
        findings.extend(self.pacer.stale_age_s().map(|age_s| Finding::StampsStale { age_s }));
        let wrong = peer.parameters.wrong(delay_s);
        if !wrong.is_empty() {
            findings.push(Finding::WrongParameters(wrong));
        }
        let needs_origin = self.config.odometry && peer.firmware == Firmware::ArduPilot;
        if needs_origin && !peer.has_origin && self.config.origin == [0.0; 3] {
            findings.push(Finding::NoOrigin);
        }
        let rate_hz = 1.0 / self.line.least_period_s();
        if rate_hz < SLOWEST_FEED_HZ {
            findings.push(Finding::LinkTooSlow { url, rate_hz });
        }
        if !systems.is_empty() && self.config.system == 0 {
            findings.push(Finding::SeveralAutopilots { systems });
        }
        if self.config.imu && peer.withholds_its_imu(now) {
            findings.push(Finding::NoAutopilotImu { rate_hz: peer.imu_rate_hz(now) });
        }
        if self.config.odometry && !peer.following.follows(now) {
            findings.push(match apart_m {
                Some(apart_m) => Finding::AutopilotParted { apart_m },
                None => Finding::AutopilotNotFollowing,
            });
        }
        if let Some(apart_m) = apart_m {
            status.add("mavlink.apart_m", format_args!("{apart_m:.3}"));
        }
        status
            .add("mavlink.autopilot", format!("{}, system {}", peer.firmware, peer.address.system));
        status.add("mavlink.parameters_read", peer.parameters.progress());
        match delay_s {
            Some(delay_s) => status.add("mavlink.delay_ms", format!("{:.0}", delay_s * 1e3)),
            None => status.add("mavlink.delay_ms", "not measured yet"),
        }
        status.add("mavlink.imu_rate_hz", peer.imu_rate_hz(now));
        status.add("mavlink.resets", self.resets.count);
        status.add("mavlink.reboots", self.reboots);
        status
    }
}
