//! Whether the autopilot's own estimate follows what it is sent.

use crate::geometry::history::Stamped;
use crate::geometry::{MILLISECOND, SECOND, Stamp, seconds};
use mavlink::dialects::common::LOCAL_POSITION_NED_DATA;
use nalgebra::Vector3;

/// An older position of ours cannot be carried to the present.
const OLDEST_SENT: Stamp = 300 * MILLISECOND;
/// A filter that fuses our positions is nearer to them than this, and is never further for long.
const FARTHEST_M: f64 = 0.2;
const PATIENCE: Stamp = 2 * SECOND;

#[derive(Default)]
pub struct Following {
    /// North, east and down.
    sent: Option<Stamped<Vector3<f32>>>,
    apart_m: Option<Stamped<f64>>,
    last_agreed: Option<Stamp>,
    last_heard: Option<Stamp>,
}

impl Following {
    pub fn note_ours(&mut self, stamp: Stamp, position: Vector3<f32>) {
        self.sent = Some(Stamped { stamp, value: position });
    }

    pub fn note_its_own(&mut self, own: &LOCAL_POSITION_NED_DATA, now: Stamp) {
        self.last_heard = Some(now);
        let Some(sent) = self.sent.filter(|sent| now - sent.stamp < OLDEST_SENT) else { return };
        let moved = Vector3::new(own.vx, own.vy, own.vz) * seconds(now - sent.stamp) as f32;
        let apart_m = f64::from((Vector3::new(own.x, own.y, own.z) - moved - sent.value).norm());
        self.apart_m = Some(Stamped { stamp: now, value: apart_m });
        if apart_m < FARTHEST_M {
            self.last_agreed = Some(now);
        }
    }

    pub fn is_heard(&self, now: Stamp) -> bool {
        self.last_heard.is_some_and(|then| now - then < PATIENCE)
    }

    pub fn follows(&self, now: Stamp) -> bool {
        self.last_agreed.is_some_and(|then| now - then < PATIENCE)
    }

    pub fn apart_m(&self, now: Stamp) -> Option<f64> {
        self.apart_m.filter(|last| now - last.stamp < PATIENCE).map(|last| last.value)
    }
}
