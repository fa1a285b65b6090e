//! Turns a camera's stamps into those that are published.

use crate::geometry::Stamp;
use crate::geometry::latency::QuickestArrival;

#[derive(Default)]
pub struct CameraClock {
    arrivals: QuickestArrival,
    /// What the gyro has shown the stamps to lack, and what is added to them so far.
    wanted: Stamp,
    correction: Stamp,
    last: Option<Stamp>,
}

impl CameraClock {
    /// When an image came, without the jitter that the driver's own stamps can show.
    pub fn smooth_arrival(&mut self, of_driver: Stamp, arrival: Stamp) -> Stamp {
        if self.arrivals.last_sent().is_some_and(|last| of_driver <= last) {
            self.arrivals = QuickestArrival::default();
        }
        self.arrivals.on_our_clock(of_driver, arrival)
    }

    pub fn correct_by(&mut self, wanted: Stamp) {
        self.wanted = wanted;
    }

    pub fn correction(&self) -> Stamp {
        self.correction
    }

    /// A correction falls by half a frame at most, so that the published stamps never go back.
    pub fn corrected(&mut self, stamp: Stamp) -> Stamp {
        let interval = self.last.replace(stamp).map_or(0, |last| stamp - last).max(0);
        self.correction = self.wanted.max(self.correction - interval / 2);
        stamp + self.correction
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_correction_rises_at_once_and_falls_without_turning_the_stamps_back() {
        let mut clock = CameraClock::default();
        clock.correct_by(30);
        assert_eq!(clock.corrected(100), 130);
        clock.correct_by(0);
        assert_eq!([120, 140, 160, 180].map(|stamp| clock.corrected(stamp)), [140, 150, 160, 180]);
    }

    #[test]
    fn arrivals_lose_their_jitter_and_need_no_stamps() {
        let mut clock = CameraClock::default();
        assert_eq!(clock.smooth_arrival(0, 1000), 1000);
        assert_eq!(clock.smooth_arrival(20, 1027), 1020);
        assert_eq!(clock.smooth_arrival(0, 1043), 1043);
        assert_eq!(clock.smooth_arrival(0, 1065), 1065);
    }
}
