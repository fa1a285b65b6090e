//! Compares the images' stamps with their times of arrival, which needs no motion.

use crate::geometry::history::History;
use crate::geometry::statistics::median;
use crate::geometry::{SECOND, Stamp};
use crate::inertial::turns::FARTHEST_OFFSET_S;
use std::ops::Range;

/// How old a true stamp is on arrival. The clock that it is held against may lag a little.
const PLAUSIBLE_AGES_S: Range<f64> = -0.1..0.2;
const USUAL_AGE_S: f64 = 0.02;
/// Beyond these, the stamps are of another clock altogether.
pub const AGES_OF_ONE_CLOCK_S: Range<f64> = -FARTHEST_OFFSET_S - 0.1..2.0;
/// A computer's load changes the latency by less.
const LEAST_CHANGE_S: f64 = 0.03;
/// Fewer images may all have been held up.
const FEWEST_AGES: usize = 5;
const MOST_AGES: usize = 128;

pub struct StampAges {
    /// By when each image came.
    ages_s: History<f64>,
    median_s: Option<f64>,
    /// The age at which the gyro last measured the clock.
    measured_s: Option<f64>,
    /// The camera has paused since then, so its driver may have started again.
    has_paused: bool,
}

impl Default for StampAges {
    fn default() -> Self {
        let ages_s = History::new(SECOND, MOST_AGES);
        Self { ages_s, median_s: None, measured_s: None, has_paused: false }
    }
}

impl StampAges {
    pub fn note(&mut self, received: Stamp, age_s: f64) {
        if self.ages_s.last().is_some_and(|last| received - last.stamp > SECOND) {
            self.ages_s.clear();
            self.has_paused = true;
        }
        self.ages_s.push(received, age_s);
        let ages_s = || self.ages_s.after(Stamp::MIN).map(|age| age.value);
        self.median_s = (ages_s().count() >= FEWEST_AGES).then(|| median(ages_s()));
    }

    /// The clock that they may have been taken by is gone.
    pub fn forget(&mut self) {
        self.ages_s.clear();
        self.median_s = None;
    }

    pub fn median_s(&self) -> Option<f64> {
        self.median_s
    }

    /// The gyro has just measured the clock, so the present age is the camera's own.
    pub fn accept(&mut self) {
        self.measured_s = self.median_s;
        self.has_paused = false;
    }

    /// The age, if it cannot be right and no gyro has explained it.
    pub fn implausible_s(&self) -> Option<f64> {
        let is_implausible =
            |age_s: &f64| *age_s < AGES_OF_ONE_CLOCK_S.end && !PLAUSIBLE_AGES_S.contains(age_s);
        self.median_s.filter(is_implausible).filter(|_| self.measured_s.is_none())
    }

    /// How much older the stamps are than they should be, if that is more than a load explains.
    pub fn excess_s(&self) -> Option<f64> {
        match self.measured_s {
            Some(measured_s) => {
                Some(self.median_s? - measured_s).filter(|excess_s| excess_s.abs() > LEAST_CHANGE_S)
            }
            None => Some(self.implausible_s()? - USUAL_AGE_S),
        }
    }

    /// The excess, if the driver has had it from its start. A later one is more likely a delay.
    pub fn excess_of_the_driver_s(&self) -> Option<f64> {
        self.excess_s().filter(|_| self.measured_s.is_none() || self.has_paused)
    }
}
