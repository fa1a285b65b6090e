//! Finds tags whose size is not the one that was given. Such a tag is put nearer or further than it
//! is, which shows as parallax against the others.

use super::network::{Network, SeenIn};
use super::reprojection::Eye;
use crate::geometry::motion;
use crate::geometry::solver::NormalEquations;
use crate::map::Tag;
use nalgebra::SMatrix;

/// A tag whose size is not the given one, and the size that it seems to have.
pub struct WrongSize {
    pub id: u32,
    pub size: f64,
}

impl Network {
    /// Each such tag's id, and the size that it seems to have.
    pub fn wrong_sizes(&self, origin: usize) -> Vec<WrongSize> {
        /// With the frames held, a wrong size shows by at least this share, though they have
        /// absorbed most of it.
        const SUSPECT: f64 = 0.002;
        /// No printer is off by this share, and sizes that are right explain most of the errors.
        const WRONG: f64 = 0.03;
        const EXPLAINED: f64 = 0.6;
        const SIZING_ROUNDS: usize = 16;
        let mut best = self.clone();
        let mut gain = 1.0;
        if best.clone().resize_tags(1.0) < SUSPECT {
            return Vec::new();
        }
        // Frames and sizes creep toward each other in turn, so each step that helps is followed by
        // a longer one.
        for round in 0..SIZING_ROUNDS {
            let mut trial = best.clone();
            trial.resize_tags(gain);
            trial.adjust(origin, 1e-3);
            let share = trial.cost(f64::MAX) / best.cost(f64::MAX);
            if round == 0 && share > 0.97 {
                return Vec::new();
            }
            (best, gain) = if share < 1.0 { (trial, 2.0 * gain) } else { (best, 1.0) };
        }
        let ratios: Vec<f64> = best
            .tags
            .iter()
            .zip(&self.tags)
            .map(|(found, given)| found.size / given.size)
            .collect();
        let differs = |ratio: f64, usual: f64| (ratio / usual - 1.0).abs() > WRONG;
        // Sizes show only against each other. The commonest is taken to be right, and of equals the
        // origin's.
        let usual = [ratios[origin]]
            .into_iter()
            .chain(ratios.iter().copied())
            .min_by_key(|usual| ratios.iter().filter(|ratio| differs(**ratio, *usual)).count());
        let usual = usual.filter(|_| best.cost(f64::MAX) < (1.0 - EXPLAINED) * self.cost(f64::MAX));
        let wrong = |(tag, ratio): (&Tag, &f64)| {
            usual
                .filter(|usual| differs(*ratio, *usual))
                .map(|usual| WrongSize { id: tag.id, size: tag.size * ratio / usual })
        };
        self.tags.iter().zip(&ratios).filter_map(wrong).collect()
    }

    /// So many Gauss–Newton steps in one of each tag's pose and size, with the frames held. Returns
    /// the largest change of size, as a share.
    fn resize_tags(&mut self, gain: f64) -> f64 {
        const NUDGE: f64 = 1e-4;
        /// A tag that is seen from one place has no size to find. This holds it, as a prior of 30%
        /// against errors of 0.1 px.
        const STIFFNESS: f64 = 0.1;
        let observations = self.observations();
        let resized = |tag: &Tag| {
            let mut normal = NormalEquations::<7>::default();
            normal.hessian[(6, 6)] = STIFFNESS;
            for SeenIn { view, seen } in observations.get(&tag.id)? {
                let eye = Eye {
                    camera: &view.camera,
                    camera_from_map: view.camera_from_map?,
                    readout_motion: view.readout_motion,
                    lens: None,
                };
                let at = eye.reproject(tag, seen)?;
                let larger =
                    eye.reproject(&Tag { size: tag.size * (1.0 + NUDGE), ..*tag }, seen)?;
                let mut jacobian = SMatrix::<f64, 8, 7>::zeros();
                jacobian.fixed_columns_mut::<6>(0).copy_from(&at.of_tag);
                jacobian.set_column(6, &((larger.residual - at.residual) / NUDGE));
                normal.add(&jacobian, &at.residual, 1.0);
            }
            let step = normal.solve(0.0)?.step * gain;
            (step[6].abs() < 0.5).then(|| Tag {
                size: tag.size * (1.0 + step[6]),
                map_from_tag: tag.map_from_tag * motion(&step.fixed_rows::<6>(0).into()),
                ..*tag
            })
        };
        let tags: Vec<Tag> = self.tags.iter().map(|tag| resized(tag).unwrap_or(*tag)).collect();
        let largest = tags
            .iter()
            .zip(&self.tags)
            .map(|(now, then)| (now.size / then.size - 1.0).abs())
            .fold(0.0, f64::max);
        self.tags = tags;
        largest
    }
}
