//! What a calibration changes, one number at a time, as it is shown to the user.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quantity {
    Time,
    Length,
    Angle,
}

pub struct Unknown {
    pub name: &'static str,
    pub quantity: Quantity,
    /// It is of the truth's frame, and not of the vehicle.
    pub is_of_the_truth: bool,
}

const fn of_vehicle(name: &'static str, quantity: Quantity) -> Unknown {
    Unknown { name, quantity, is_of_the_truth: false }
}

const fn of_truth(name: &'static str, quantity: Quantity) -> Unknown {
    Unknown { name, quantity, is_of_the_truth: true }
}

/// In the order of the fit's unknowns.
pub static UNKNOWNS: [Unknown; 13] = [
    of_vehicle("clock offset", Quantity::Time),
    of_vehicle("mount x", Quantity::Length),
    of_vehicle("mount y", Quantity::Length),
    of_vehicle("mount z", Quantity::Length),
    of_vehicle("mount about x", Quantity::Angle),
    of_vehicle("mount about y", Quantity::Angle),
    of_vehicle("mount about z", Quantity::Angle),
    of_truth("mocap x", Quantity::Length),
    of_truth("mocap y", Quantity::Length),
    of_truth("mocap z", Quantity::Length),
    of_truth("mocap about x", Quantity::Angle),
    of_truth("mocap about y", Quantity::Angle),
    of_truth("mocap about z", Quantity::Angle),
];

pub struct Change {
    pub unknown: &'static Unknown,
    /// In seconds, metres or radians, as is `sigma`.
    pub change: f64,
    pub sigma: f64,
    /// The motion was enough to estimate it.
    pub is_known: bool,
}
