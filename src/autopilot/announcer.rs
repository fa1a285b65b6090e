//! Tells the pilot, in the ground station, what the autopilot is flying on and what is wrong.

use super::messages::status_text;
use crate::findings::phrases::early_or_late;
use crate::floor::OdometrySource;
use crate::geometry::history::Stamped;
use crate::geometry::{MILLISECOND, SECOND, Stamp, seconds};
use crate::pipeline::{Clearance, Hazard};
use mavlink::dialects::common::{MavMessage, MavSeverity};

/// After this long with nothing sent, an autopilot has begun to do without us.
const BLIND_AFTER: Stamp = 400 * MILLISECOND;
/// A source that comes and goes is told of no oftener than this.
const QUIET_FOR: Stamp = SECOND;
/// A fault is told again so often, for a ground station that connects later.
const REPEATED_EVERY: Stamp = 10 * SECOND;

#[derive(Default)]
pub struct Announcer {
    last_sent: Option<Stamped<OdometrySource>>,
    told_source: Option<Stamped<Option<OdometrySource>>>,
    /// When a fault was last told, and whether it was a hazard.
    told_fault: Option<Stamped<bool>>,
}

impl Announcer {
    pub fn note_sent(&mut self, source: OdometrySource, now: Stamp) {
        self.last_sent = Some(Stamped { stamp: now, value: source });
    }

    pub fn source_text(&mut self, now: Stamp) -> Option<MavMessage> {
        let last = self.last_sent?;
        let source = (now - last.stamp < BLIND_AFTER).then_some(last.value);
        let is_told = |told: Stamped<_>| told.value == source || now - told.stamp < QUIET_FOR;
        if self.told_source.is_some_and(is_told) {
            return None;
        }
        self.told_source = Some(Stamped { stamp: now, value: source });
        let (severity, text) = match source {
            Some(OdometrySource::Fix) => (MavSeverity::MAV_SEVERITY_INFO, "position from tags"),
            Some(OdometrySource::Floor) => {
                (MavSeverity::MAV_SEVERITY_NOTICE, "position from the floor, may drift")
            }
            None => (MavSeverity::MAV_SEVERITY_CRITICAL, "no position"),
        };
        Some(status_text(severity, text))
    }

    pub fn fault_text(
        &mut self,
        clearance: &Clearance,
        is_armed: bool,
        now: Stamp,
    ) -> Option<MavMessage> {
        let is_hazard = clearance.hazard.is_some();
        let is_told =
            |told: Stamped<_>| told.value == is_hazard && now - told.stamp < REPEATED_EVERY;
        if self.told_fault.is_some_and(is_told) {
            return None;
        }
        let message = match clearance.hazard {
            Some(hazard) => {
                let advice = if is_armed { "land" } else { "do not arm" };
                let text = format!("{}, {advice}", described(hazard));
                status_text(MavSeverity::MAV_SEVERITY_CRITICAL, &text)
            }
            None => {
                let offset = early_or_late(seconds(clearance.guessed_offset?));
                status_text(MavSeverity::MAV_SEVERITY_WARNING, &format!("stamps seem {offset}"))
            }
        };
        self.told_fault = Some(Stamped { stamp: now, value: is_hazard });
        Some(message)
    }
}

fn described(hazard: Hazard) -> String {
    match hazard {
        Hazard::Mount { angle_rad } => {
            format!("camera mount {:.0} deg off", angle_rad.to_degrees())
        }
        Hazard::TiltedMap { angle_rad } => format!("map tilted {:.0} deg", angle_rad.to_degrees()),
        Hazard::Clock { offset_s } if offset_s.abs() > 10.0 => "camera on another clock".into(),
        Hazard::Clock { offset_s } => format!("stamps {}", early_or_late(offset_s)),
    }
}
