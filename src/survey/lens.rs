//! What is believed of a lens before a walk, and what the walk has estimated of it.

use super::intrinsics::{
    ASPECT, CENTRE, DISTORTION, EDGE_BIAS, FOCAL, Intrinsics, LensModel, LensParameters, READOUT,
};
use crate::camera::calibration::{Calibration, LensUncertainty};
use crate::findings::Finding;
use crate::findings::phrases::LensPart;
use nalgebra::SMatrix;
use serde::Serialize;
use std::ops::Range;

/// Standard deviations over cameras: of the focal length as a share, of the pixels' aspect, of the
/// centre as a share of the longer side, and of the readout in seconds.
const ANY_FOCAL: f64 = 0.3;
const ANY_ASPECT: f64 = 0.003;
const ANY_CENTRE: f64 = 0.03;
const ANY_READOUT_S: f64 = 0.03;
const ANY_PLUMB_BOB: [f64; 5] = [0.3, 0.3, 0.002, 0.002, 0.1];
const ANY_EQUIDISTANT: [f64; 5] = [0.2, 0.05, 0.02, 0.005, 0.0];
/// A focal length that is known less well than this share is only noise, and so is a readout time.
const USEFUL_FOCAL: f64 = 0.12;
/// One that is known less well than this is written with a warning.
const GOOD_FOCAL: f64 = 0.02;
/// Exposure and gamma move every edge of a tag by about this much, in pixels.
const ANY_EDGE_BIAS: f64 = 0.3;
const USEFUL_READOUT_S: f64 = 0.002;
/// Errors that last a whole walk, of the model, the prints and the edges, make a lens about this
/// many times as wrong as its residuals imply. Set on the room's photographs and TUM-VI's second
/// camera.
const LASTING_ERRORS: f64 = 4.0;
/// In standard deviations.
const BEYOND_NOISE: f64 = 4.0;

/// A lens that the user has, and its uncertainty.
#[derive(Clone, Copy)]
pub struct Given {
    pub lens: Intrinsics,
    pub uncertainty: LensUncertainty,
    /// Its images have no distortion, and are to keep none.
    pub rectified: bool,
}

#[derive(Clone)]
pub struct Belief {
    pub centre: LensParameters,
    /// Zero holds a parameter at the centre.
    pub sigma: LensParameters,
    pub given: Option<Given>,
}

#[derive(Serialize)]
pub struct SurveyedLens {
    #[serde(skip)]
    pub calibration: Calibration,
    pub model: LensModel,
    /// fx, fy, cx and cy.
    pub intrinsics: [f64; 4],
    pub distortion: Vec<f64>,
    pub readout_s: f64,
    #[serde(rename = "doubt")]
    pub uncertainty: LensUncertainty,
    /// What the walk could not estimate, and what would.
    #[serde(serialize_with = "crate::findings::serialize_messages")]
    pub advice: Vec<Finding>,
    /// There is no focal length but a guess.
    #[serde(skip)]
    pub is_noise: bool,
}

pub struct HeldLens {
    pub uncertainty: LensUncertainty,
    pub advice: Vec<Finding>,
}

impl Belief {
    /// Loose, about the `given` lens or else about the `start`'s focal length.
    pub fn about(start: &Intrinsics, given: Option<Given>) -> Self {
        let plain = Intrinsics::plain(start.size, start.model, start.values[FOCAL]);
        let centre = given.map_or(plain, |given| given.lens).values;
        let mut sigma = LensParameters::zeros();
        let side = start.size[0].max(start.size[1]) as f64;
        sigma[FOCAL] = ANY_FOCAL * centre[FOCAL];
        sigma[ASPECT] = ANY_ASPECT;
        sigma[READOUT] = ANY_READOUT_S;
        sigma[EDGE_BIAS] = ANY_EDGE_BIAS;
        sigma.rows_range_mut(CENTRE).fill(ANY_CENTRE * side);
        if !given.is_some_and(|given| given.rectified) {
            let any =
                if start.model == LensModel::PlumbBob { ANY_PLUMB_BOB } else { ANY_EQUIDISTANT };
            sigma.rows_range_mut(DISTORTION).copy_from_slice(&any);
        }
        Self { centre, sigma, given }
    }

    pub fn with_readout_held(mut self) -> Self {
        self.sigma[READOUT] = 0.0;
        self
    }

    /// Holds each part of the `found` lens that is no better than what there was. Returns the
    /// uncertainty of each part as it then stands, and what to do about those that are held.
    pub fn hold_unobservable(
        &mut self,
        found: &Intrinsics,
        covariance: &SMatrix<f64, 12, 12>,
    ) -> HeldLens {
        let covariance = &(covariance * LASTING_ERRORS.powi(2));
        let change = found.values - self.centre;
        let sigma = covariance.diagonal().map(f64::sqrt);
        let mut uncertainty = uncertainty_of(found, covariance);
        let mut advice = Vec::new();
        let before = self.given.map_or(
            LensUncertainty {
                focal: USEFUL_FOCAL,
                centre_px: self.sigma[CENTRE.start] / 2.0,
                distortion: self.sigma[DISTORTION.start] / 4.0,
                readout_s: 0.0,
            },
            |given| given.uncertainty,
        );
        let has_changed = |part: Range<usize>| {
            part.into_iter().any(|index| change[index].abs() > BEYOND_NOISE * sigma[index])
        };
        let parts = [
            (FOCAL..ASPECT + 1, &mut uncertainty.focal, before.focal, LensPart::Focal),
            (CENTRE, &mut uncertainty.centre_px, before.centre_px, LensPart::Centre),
            (DISTORTION, &mut uncertainty.distortion, before.distortion, LensPart::Distortion),
        ];
        for (part, uncertainty, useful, name) in parts {
            if *uncertainty > useful
                && !(self.given.is_some()
                    && has_changed(if part.start == FOCAL { FOCAL..ASPECT } else { part.clone() }))
            {
                self.sigma.rows_range_mut(part).fill(0.0);
                *uncertainty = if self.given.is_some() { useful } else { *uncertainty };
                advice
                    .push(Finding::LensUnobserved { part: name, was_given: self.given.is_some() });
            }
        }
        if self.sigma[FOCAL] > 0.0 && uncertainty.focal > GOOD_FOCAL {
            advice.insert(0, Finding::FocalUncertain { sigma: uncertainty.focal });
        }
        // A global shutter is common, and costs less to follow, so a time that may be noise is not
        // written.
        let was_held = self.sigma[READOUT] == 0.0;
        if was_held || !has_changed(READOUT..READOUT + 1) {
            self.sigma[READOUT] = 0.0;
            if was_held || uncertainty.readout_s > USEFUL_READOUT_S {
                uncertainty.readout_s = before.readout_s;
                advice.push(Finding::ReadoutUnobserved);
            }
        }
        HeldLens { uncertainty, advice }
    }

    pub fn is_noise(&self) -> bool {
        self.given.is_none() && self.sigma[FOCAL] == 0.0
    }

    pub fn finding(
        &self,
        found: &Intrinsics,
        uncertainty: LensUncertainty,
        advice: Vec<Finding>,
    ) -> SurveyedLens {
        let calibration = Calibration { uncertainty: Some(uncertainty), ..found.calibration() };
        SurveyedLens {
            model: found.model,
            intrinsics: [
                calibration.matrix.m11,
                calibration.matrix.m22,
                calibration.matrix.m13,
                calibration.matrix.m23,
            ],
            distortion: calibration.distortion.clone(),
            readout_s: found.values[READOUT],
            uncertainty,
            advice,
            is_noise: self.is_noise(),
            calibration,
        }
    }
}

fn uncertainty_of(lens: &Intrinsics, covariance: &SMatrix<f64, 12, 12>) -> LensUncertainty {
    let sigma = |index: usize| covariance[(index, index)].sqrt();
    // The coefficients' errors mostly cancel, so the first stands for all of them with the others
    // held.
    let coefficients = covariance.fixed_view::<5, 5>(DISTORTION.start, DISTORTION.start)
        + SMatrix::<f64, 5, 5>::identity() * 1e-18;
    LensUncertainty {
        focal: sigma(FOCAL) / lens.values[FOCAL],
        centre_px: sigma(CENTRE.start).max(sigma(CENTRE.start + 1)),
        distortion: coefficients
            .try_inverse()
            .map_or(0.0, |information| information.m11.abs().sqrt().recip()),
        readout_s: sigma(READOUT),
    }
}
