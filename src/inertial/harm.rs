//! How much a fault of the set-up matters, by the error that it causes in the pose.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Harm {
    /// A few centimetres at 1 m/s, which a wider covariance covers.
    Slight,
    /// No vehicle should take off like this, but one that is flying does better with the pose.
    Serious,
    /// A position controller may turn unstable on it, so the pose is worse than none.
    Dangerous,
}

impl Harm {
    pub fn of_turn(angle_rad: f64) -> Self {
        Self::graded(angle_rad.to_degrees(), 3.0, 20.0)
    }

    pub fn of_delay(offset_s: f64) -> Self {
        Self::graded(offset_s.abs(), 0.03, 0.25)
    }

    fn graded(size: f64, serious: f64, dangerous: f64) -> Self {
        if size > dangerous {
            Self::Dangerous
        } else if size > serious {
            Self::Serious
        } else {
            Self::Slight
        }
    }
}
