//! Where a level vehicle gets a pose, and how good it is.

use crate::camera::Camera;
use crate::error::Result;
use crate::estimate::{Conditions, Inertial};
use crate::geometry::covariance::position_sigma;
use crate::geometry::statistics::median;
use crate::geometry::{SECOND, pose_from_rpy};
use crate::locator::tags::TagLocator;
use crate::setup::Setup;
use crate::simulate::render::{Optics, Renderer};
use crate::simulate::scene::Scene;
use nalgebra::Vector2;
use rayon::prelude::*;
use std::f64::consts::FRAC_PI_4;

/// Along the longer side of the area. A prime, so that they do not fall in step with a grid of
/// tags.
const CELLS: f64 = 23.0;
const HEADINGS_RAD: [f64; 3] = [0.0, 3.0 * FRAC_PI_4, 6.0 * FRAC_PI_4];
const FAIR_OPTICS: Optics =
    Optics { blur_px: 0.7, exposure_s: 0.0, readout_s: 0.0, noise: 2.0, shadows: None };

/// A rectangle of the map's x and y.
#[derive(Clone, Copy)]
pub struct Area {
    pub low: Vector2<f64>,
    pub high: Vector2<f64>,
}

pub struct ForecastCell {
    pub area: Area,
    /// The standard deviation of position at each heading, if there is a pose.
    pub sigmas_m: [Option<f64>; HEADINGS_RAD.len()],
}

/// For the body at one height.
pub struct Forecast {
    pub height_m: f64,
    pub cells: Vec<ForecastCell>,
}

impl Forecast {
    pub fn of(setup: &Setup, camera: &Camera, area: Area, height_m: f64) -> Result<Self> {
        let size = area.high - area.low;
        let counts = (size * (CELLS / size.max())).map(|count| count.round().max(1.0));
        let step = size.component_div(&counts);
        let scene = Scene::of_map(&setup.map, false);
        let renderer = Renderer::new(camera);
        let body_from_camera = setup.camera.mount.body_from_sensor;
        let covariance = &setup.covariance_options(&body_from_camera, Default::default());
        let row = |row: u32| {
            let mut locator = TagLocator::new(setup)?;
            let mut cells = Vec::new();
            for column in 0..counts.x as u32 {
                let low = area.low + Vector2::new(column, row).cast().component_mul(&step);
                let centre = low + step / 2.0;
                let mut sigmas_m = [None; HEADINGS_RAD.len()];
                for (sigma_m, yaw) in sigmas_m.iter_mut().zip(HEADINGS_RAD) {
                    let map_from_body =
                        pose_from_rpy([centre.x, centre.y, height_m], [0.0, 0.0, yaw]);
                    let map_from_camera = map_from_body * body_from_camera;
                    let grey = renderer.photograph(&scene, |_| map_from_camera, &FAIR_OPTICS, 0)?;
                    let conditions =
                        Conditions { stamp: SECOND, imu: Inertial::default(), covariance };
                    locator.restart(None);
                    let found = locator.locate(&grey.frame(), camera, &conditions);
                    *sigma_m = found.ok().map(|it| position_sigma(&it.covariance));
                }
                cells.push(ForecastCell { area: Area { low, high: low + step }, sigmas_m });
            }
            Ok(cells)
        };
        let rows: Result<Vec<_>> = (0..counts.y as u32).into_par_iter().map(row).collect();
        Ok(Self { height_m, cells: rows?.into_iter().flatten().collect() })
    }

    fn sigmas_m(&self) -> impl Iterator<Item = f64> {
        self.cells.iter().flat_map(|cell| cell.sigmas_m).flatten()
    }

    /// Of the places and headings, those with a pose.
    pub fn share(&self) -> f64 {
        self.sigmas_m().count() as f64 / (self.cells.len() * HEADINGS_RAD.len()) as f64
    }

    pub fn median_sigma_m(&self) -> Option<f64> {
        Some(median(self.sigmas_m())).filter(|sigma_m| sigma_m.is_finite())
    }
}
