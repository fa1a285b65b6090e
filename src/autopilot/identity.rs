//! Which autopilot a message is from.

use mavlink::MavHeader;
use mavlink::dialects::common::{HEARTBEAT_DATA, MavAutopilot};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Firmware {
    #[error("ArduPilot")]
    ArduPilot,
    #[error("PX4")]
    Px4,
}

impl Firmware {
    pub fn of(heartbeat: &HEARTBEAT_DATA) -> Option<Self> {
        match heartbeat.autopilot {
            MavAutopilot::MAV_AUTOPILOT_ARDUPILOTMEGA => Some(Self::ArduPilot),
            MavAutopilot::MAV_AUTOPILOT_PX4 => Some(Self::Px4),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub system: u8,
    pub component: u8,
}

impl Address {
    pub fn of(header: &MavHeader) -> Option<Self> {
        Some(Self { system: header.system_id.try_into().ok()?, component: header.component_id })
    }
}
