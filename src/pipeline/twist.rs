//! The body's velocity, for the landing circle and the clouds.

use super::ports::Role;
use crate::formats::messages::{Message, OdometryMessage, TwistStamped};
use crate::geometry::history::Stamped;
use nalgebra::Vector6;

/// It is the filter's, until a TwistStamped comes.
#[derive(Default)]
pub struct TwistSource {
    has_own_topic: bool,
}

impl TwistSource {
    /// Takes a message of [`Role::Twist`] or [`Role::Filtered`].
    pub fn take(&mut self, role: Role, bytes: &[u8]) -> Option<Stamped<Vector6<f64>>> {
        self.has_own_topic |= role == Role::Twist;
        let message = if role == Role::Twist {
            TwistStamped::decode(bytes).ok()?
        } else if self.has_own_topic {
            return None;
        } else {
            let OdometryMessage { header, twist, .. } = OdometryMessage::decode(bytes).ok()?;
            TwistStamped { header, twist }
        };
        let is_finite = message.twist.iter().all(|value| value.is_finite());
        is_finite.then(|| Stamped { stamp: message.header.stamp(), value: message.twist.into() })
    }
}
