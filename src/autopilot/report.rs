//! What `/diagnostics` says of the link.

use super::{Kind, Link, SILENCE};
use crate::formats::settings::url::Url;
use crate::geometry::Stamp;
use crate::geometry::statistics::quantile;
use crate::pipeline::Hazard;
use crate::pipeline::health::Level;

#[derive(Clone, Debug, Default)]
pub struct Report {
    /// The worst first.
    pub faults: Vec<(Level, String)>,
    pub values: Vec<(&'static str, String)>,
}

impl Link {
    pub fn report(&self, now: Stamp) -> Report {
        /// Under this rate an autopilot may time out.
        const SLOWEST_HZ: f64 = 10.0;
        /// More than the frames that wait for their CameraInfo at the start.
        const FEWEST_DELAYS: usize = 40;
        let url = self.config.url.as_ref().map_or(String::new(), Url::to_string);
        let others = Vec::from_iter(&self.others);
        let Some(peer) = self.peer.as_ref().filter(|peer| now - peer.heard <= SILENCE) else {
            let fault = match &self.peer {
                Some(_) => {
                    format!("the autopilot on {url} has gone silent; check its power and the cable")
                }
                None if others.is_empty() => format!(
                    "no heartbeat of ArduPilot or PX4 has come on {url}; check the address, the \
                     baud rate, and that this port of the autopilot speaks MAVLink 2"
                ),
                None => format!(
                    "only the systems {others:?} are heard on {url}; correct mavlink.system"
                ),
            };
            return Report { faults: vec![(Level::Error, fault)], values: Vec::new() };
        };
        // ArduPilot removes the jitter from our stamps, which leaves the least delay. PX4 starts
        // with the usual one.
        let share = if peer.kind == Kind::ArduPilot { 0.1 } else { 0.5 };
        let delay_s = (self.delays_s.len() >= FEWEST_DELAYS)
            .then(|| quantile(self.delays_s.iter().copied(), share));
        let wrong = peer.parameters.wrong(delay_s);
        let [read, wanted] = peer.parameters.progress();
        let errors = [
            (self.hazard == Some(Hazard::Setup))
                .then(|| "nothing is sent to the autopilot while the IMU check fails".into()),
            (self.hazard == Some(Hazard::TiltedMap) && self.config.odometry).then(|| {
                "no odometry is sent to the autopilot, because the map's z does not point up; \
                 level it with `pnp_obs survey --level`"
                    .into()
            }),
            Some(self.stale.1).filter(|_| self.stale.0 >= FEWEST_DELAYS).map(|delay_s| {
                format!(
                    "nothing is sent to the autopilot, because the images' stamps are \
                     {delay_s:.2} s behind ROS's clock; correct the camera's driver or \
                     camera.time_offset_s"
                )
            }),
        ];
        let warnings = [
            (!wrong.is_empty())
                .then(|| format!("in the autopilot, set {}, and reboot it", wrong.join(", "))),
            (self.config.odometry
                && !peer.has_origin
                && peer.kind == Kind::ArduPilot
                && self.config.origin == [0.0; 3])
                .then(|| {
                    "ArduPilot has no origin, and needs one to arm in GUIDED; set mavlink.origin"
                        .into()
                }),
            (self.least_period_s() * SLOWEST_HZ > 1.0).then(|| {
                format!(
                    "{url} is too slow: it carries only {:.1} estimates a second; use 460800 baud \
                     or more",
                    1.0 / self.least_period_s()
                )
            }),
            (!others.is_empty() && self.config.system == 0.0).then(|| {
                format!(
                    "the link carries other autopilots too, the systems {others:?}; set \
                     mavlink.system to this vehicle's"
                )
            }),
        ];
        let values = vec![
            (
                "autopilot",
                format!(
                    "{}, system {}",
                    if peer.kind == Kind::Px4 { "PX4" } else { "ArduPilot" },
                    peer.address[0]
                ),
            ),
            ("parameters_read", format!("{read} of {wanted}")),
            (
                "delay_ms",
                delay_s
                    .map_or("not measured yet".into(), |delay_s| format!("{:.0}", delay_s * 1e3)),
            ),
            ("imu_rate_hz", peer.imu_rate_hz(now).to_string()),
            ("resets", self.reset_counter.to_string()),
            ("reboots", self.reboots.to_string()),
        ];
        let faults = errors.into_iter().flatten().map(|fault| (Level::Error, fault));
        Report {
            faults: faults
                .chain(warnings.into_iter().flatten().map(|fault| (Level::Warn, fault)))
                .collect(),
            values,
        }
    }
}
