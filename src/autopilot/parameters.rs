//! What an autopilot's parameters must be for it to use what we send. They are only ever read.

use super::identity::Firmware;
use crate::findings::Finding;
use crate::findings::phrases::WrongParameter;
use crate::formats::settings::config::MavlinkConfig;
use mavlink::dialects::common::{MavParamType, PARAM_VALUE_DATA};
use std::collections::BTreeMap;
use std::f64::consts::{SQRT_2, TAU};

enum Rule {
    /// The first is the one to advise.
    OneOf(&'static [f64]),
    /// A least value for our standard deviations, which hides them if it is higher.
    AtMost(f64),
    /// The delay, in so many units a second, and the least that the parameter takes.
    Delay(f64, f64),
    /// It is read only to be known.
    Any,
}

use Rule::{Any, AtMost, Delay, OneOf};

/// Our poses are the body's, so the autopilot must add no lever arm.
const ZERO: Rule = OneOf(&[0.0]);
/// In `EK3_SRC1_*`, ExternalNav.
const VISION: f64 = 6.0;

/// A firmware that lacks the first parameter of a list cannot use what that list is for.
const ARDUPILOT_ODOMETRY: &[(&str, Rule)] = &[
    ("VISO_TYPE", OneOf(&[1.0])),
    ("AHRS_EKF_TYPE", OneOf(&[3.0])),
    ("GPS1_TYPE", ZERO),
    // That is its name up to ArduPilot 4.5.
    ("GPS_TYPE", ZERO),
    ("EK3_SRC1_POSXY", OneOf(&[VISION])),
    ("EK3_SRC1_POSZ", OneOf(&[VISION])),
    ("EK3_SRC1_VELXY", OneOf(&[VISION, 0.0])),
    ("EK3_SRC1_VELZ", OneOf(&[VISION, 0.0])),
    ("EK3_SRC1_YAW", OneOf(&[VISION])),
    ("VISO_DELAY_MS", Delay(1e3, 0.0)),
    ("VISO_POS_M_NSE", AtMost(0.1)),
    ("VISO_SCALE", OneOf(&[1.0])),
    ("VISO_POS_X", ZERO),
    ("VISO_POS_Y", ZERO),
    ("VISO_POS_Z", ZERO),
];
const ARDUPILOT_TARGET: &[(&str, Rule)] = &[
    ("PLND_ENABLED", OneOf(&[1.0])),
    ("PLND_TYPE", OneOf(&[1.0])),
    ("PLND_LAG", Delay(1.0, 0.02)),
    ("PLND_YAW_ALIGN", ZERO),
    ("PLND_CAM_POS_X", ZERO),
    ("PLND_CAM_POS_Y", ZERO),
    ("PLND_CAM_POS_Z", ZERO),
];
const PX4_ODOMETRY: &[(&str, Rule)] = &[
    ("EKF2_EV_CTRL", OneOf(&[15.0, 11.0])),
    ("EKF2_HGT_REF", OneOf(&[3.0])),
    ("EKF2_GPS_CTRL", ZERO),
    (PX4_DELAY, Delay(1e3, 0.0)),
    ("EKF2_EV_NOISE_MD", ZERO),
    ("EKF2_EVP_NOISE", AtMost(0.01)),
    ("EKF2_EV_POS_X", ZERO),
    ("EKF2_EV_POS_Y", ZERO),
    ("EKF2_EV_POS_Z", ZERO),
];
const PX4_DELAY: &str = "EKF2_EV_DELAY";
const ARDUPILOT_GYRO_FILTER: (&str, Rule) = ("INS_GYRO_FILTER", Any);
const PX4_GYRO_RATE: (&str, Rule) = ("IMU_INTEG_RATE", Any);

pub struct AutopilotParameters {
    firmware: Firmware,
    rules: Vec<&'static (&'static str, Rule)>,
    essential: Vec<&'static str>,
    /// A name that this version of the autopilot lacks is never answered, and so never judged.
    values: BTreeMap<&'static str, f64>,
    requests: usize,
}

impl AutopilotParameters {
    pub fn new(firmware: Firmware, config: &MavlinkConfig) -> Self {
        let is_px4 = firmware == Firmware::Px4;
        let mut lists = Vec::new();
        if config.odometry {
            lists.push(if is_px4 { PX4_ODOMETRY } else { ARDUPILOT_ODOMETRY });
        }
        if config.target && !is_px4 {
            lists.push(ARDUPILOT_TARGET);
        }
        let essential = lists.iter().map(|list| list[0].0).collect();
        let mut rules = vec![if is_px4 { &PX4_GYRO_RATE } else { &ARDUPILOT_GYRO_FILTER }];
        rules.extend(lists.into_iter().flatten());
        Self { firmware, rules, essential, values: BTreeMap::new(), requests: 0 }
    }

    /// Each in turn, for ever, so that a change is noticed.
    pub fn next_name(&mut self) -> &'static str {
        self.requests += 1;
        self.rules[(self.requests - 1) % self.rules.len()].0
    }

    pub fn note(&mut self, parameter: &PARAM_VALUE_DATA) {
        // PX4 sends an integer's bytes in the float, and ArduPilot its value.
        let is_bytewise = self.firmware == Firmware::Px4
            && parameter.param_type != MavParamType::MAV_PARAM_TYPE_REAL32;
        let value = if is_bytewise {
            f64::from(parameter.param_value.to_bits() as i32)
        } else {
            parameter.param_value.into()
        };
        if let Some((name, _)) =
            self.rules.iter().find(|(name, _)| parameter.param_id.to_str() == Ok(name))
            && value.is_finite()
        {
            self.values.insert(name, value);
        }
    }

    /// How many have been read, of how many.
    pub fn progress(&self) -> String {
        format!("{} of {}", self.values.len(), self.rules.len())
    }

    /// Why the autopilot cannot use us, once each parameter has been asked for twice or more.
    pub fn unanswered(&self) -> Option<Finding> {
        if self.requests <= 5 * self.rules.len() / 2 + 2 {
            return None;
        }
        if self.values.is_empty() {
            return Some(Finding::AutopilotDeaf);
        }
        let name = *self.essential.iter().find(|name| !self.values.contains_key(*name))?;
        Some(Finding::FirmwareLacks { name, is_px4: self.firmware == Firmware::Px4 })
    }

    /// How much later the gyro's readings are stamped than they held. Until the parameter is read,
    /// its default stands in.
    pub fn gyro_delay_s(&self) -> f64 {
        let hz = |name, default| {
            self.values
                .get(name)
                .copied()
                .map_or(default, |hz| if hz < 1.0 { f64::INFINITY } else { hz })
        };
        match self.firmware {
            // The group delay of a second-order Butterworth low-pass filter.
            Firmware::ArduPilot => SQRT_2 / (TAU * hz(ARDUPILOT_GYRO_FILTER.0, 20.0)),
            // It sends the unfiltered mean over one period, stamped at its end.
            Firmware::Px4 => 0.5 / hz(PX4_GYRO_RATE.0, 200.0),
        }
    }

    /// What PX4 takes off each stamp, in seconds.
    pub fn px4_delay_s(&self) -> f64 {
        self.values.get(PX4_DELAY).map_or(0.0, |delay_ms| delay_ms.clamp(0.0, 1e3) / 1e3)
    }

    /// Each wrong one, with the value to set.
    pub fn wrong(&self, delay_s: Option<f64>) -> Vec<WrongParameter> {
        /// At 1 m/s this is as much as a pose's own error.
        const DELAY_TOLERANCE_S: f64 = 0.015;
        /// Parameters are single precision.
        const ROUNDING: f64 = 1e-6;
        let judge = |(name, rule): &&(&'static str, Rule)| {
            let value = *self.values.get(name)?;
            let right = match *rule {
                OneOf(values) => {
                    values.iter().all(|right| (right - value).abs() > ROUNDING).then_some(values[0])
                }
                Any => None,
                AtMost(most) => (value > most + ROUNDING).then_some(most),
                Delay(unit, least) => Some(((delay_s? * 1e3).round() * unit / 1e3).max(least))
                    .filter(|right| (right - value).abs() > DELAY_TOLERANCE_S * unit),
            };
            Some(WrongParameter { name, value: value as f32, right: right? })
        };
        self.rules.iter().filter_map(judge).collect()
    }
}
