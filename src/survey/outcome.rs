//! What a survey has found, and whether it fits.

use super::lens::SurveyedLens;
use super::network::{Network, SeenIn};
use super::reprojection::error_px;
use super::sizes::WrongSize;
use crate::error::counted;
use crate::findings::phrases::length;
use crate::geometry::statistics::median;
use crate::map::TagMap;
use serde::Serialize;
use std::collections::BTreeMap;

#[derive(Serialize)]
pub struct Survey {
    #[serde(skip)]
    pub map: TagMap,
    pub frames: usize,
    /// E*: the root mean square reprojection error of the corners at the minimum.
    pub error_px: f64,
    pub misdetections: usize,
    pub tags: BTreeMap<u32, SurveyedTag>,
    /// Ids, and why each is not in the survey.
    pub left_out: BTreeMap<u32, String>,
    /// Ids, and how far each is from its place in the earlier map.
    pub moved_m: BTreeMap<u32, f64>,
    /// The earlier map's spacing over the survey's.
    pub earlier_scale: Option<f64>,
    pub camera: Option<SurveyedLens>,
    #[serde(skip)]
    pub coverage: Coverage,
    /// Why it cannot be used.
    pub fault: Option<String>,
}

#[derive(Serialize)]
pub struct SurveyedTag {
    pub views: usize,
    pub error_px: f64,
    pub sigma_m: f64,
    pub sigma_deg: f64,
}

/// The image in patches, row by row: the corners seen in each, and the sum of their squared errors.
pub struct Coverage {
    pub size: [usize; 2],
    pub patches: [[(usize, f64); Coverage::COLUMNS]; Coverage::ROWS],
}

impl Coverage {
    pub const COLUMNS: usize = 12;
    pub const ROWS: usize = 9;

    pub fn of(network: &Network) -> Self {
        let size =
            network.views.first().map_or([1; 2], |view| [view.camera.width, view.camera.height]);
        let mut coverage = Self { size, patches: Default::default() };
        let observations = network.observations();
        for tag in &network.tags {
            for SeenIn { view, seen } in observations.get(&tag.id).into_iter().flatten() {
                let squared = error_px(view, tag, seen).powi(2);
                for corner in seen.corners {
                    let index = |axis: usize, count: usize| {
                        ((corner[axis] / size[axis] as f64 * count as f64) as usize).min(count - 1)
                    };
                    let patch =
                        &mut coverage.patches[index(1, Self::ROWS)][index(0, Self::COLUMNS)];
                    *patch = (patch.0 + 1, patch.1 + squared);
                }
            }
        }
        coverage
    }

    /// The share of the patches in which a corner was seen.
    pub fn share(&self) -> f64 {
        self.patches.as_flattened().iter().filter(|(count, _)| *count > 0).count() as f64
            / (Self::ROWS * Self::COLUMNS) as f64
    }
}

impl Survey {
    pub(super) fn judge(&mut self, network: &Network, wrong_sizes: &[WrongSize]) {
        /// Good surveys of real tags leave under a tenth of this, in pixels or as a share of a
        /// tag's diagonal.
        const WORST_PX: f64 = 2.0;
        const WORST_SHARE: f64 = 0.03;
        /// Given poses add their own errors.
        const WITH_POSES: f64 = 4.0;
        const MOST_MISDETECTED: f64 = 0.2;
        let diagonal_px =
            median(network.views.iter().flat_map(|view| &view.seen).map(|seen| seen.diagonal_px()));
        let limit_px = WORST_PX.max(WORST_SHARE * diagonal_px)
            * if network.hold_frames { WITH_POSES } else { 1.0 };
        let kept: usize = self.tags.values().map(|tag| tag.views).sum();
        let misfits = self.error_px.is_nan()
            || self.error_px > limit_px
            || self.misdetections as f64 > MOST_MISDETECTED * (kept + self.misdetections) as f64;
        let other_cause = match (&self.camera, network.hold_frames) {
            (Some(_), _) => "the camera zoomed or stabilised its images",
            (None, true) => "the poses, the mount or the lens are wrong (try --no-truth)",
            (None, false) => "the lens is wrong (find it with --camera-out)",
        };
        let sheet_scale = |wrong: &WrongSize| {
            self.map.sheet_with(wrong.id)?;
            Some(wrong.size / self.map.get(wrong.id)?.size)
        };
        let sheet_scales: Option<Vec<f64>> = wrong_sizes.iter().map(sheet_scale).collect();
        let sheet_scale = median(sheet_scales.unwrap_or_default());
        self.fault = match &self.camera {
            _ if sheet_scale.is_finite() => Some(format!(
                "the take-off sheet seems to be printed at {:.0}%; print it again at 100%",
                100.0 * sheet_scale
            )),
            _ if !wrong_sizes.is_empty() => Some(format!(
                "not all tags have the size that was given: {}; measure them, and give their \
                 sizes with --size",
                Vec::from_iter(
                    wrong_sizes
                        .iter()
                        .map(|WrongSize { id, size }| format!("tag {id} seems to be {size:.3} m"))
                )
                .join(", ")
            )),
            _ if misfits => Some(format!(
                "no one map fits the frames (E* is {:.1} px, with {} left out): the tags were \
                 moved between frames, or some differ in size, or {other_cause}; fix the tags in \
                 place and walk again",
                self.error_px,
                counted(self.misdetections, "observation")
            )),
            Some(camera) if camera.is_noise => camera.advice.first().map(ToString::to_string),
            _ => network.left_out_together(),
        };
    }

    /// What was left out, and what has moved.
    pub fn remarks(&self) -> Vec<String> {
        let left_out = self.left_out.iter().map(|(id, why)| format!("tag {id} is left out: {why}"));
        let mut remarks = Vec::from_iter(left_out);
        for (id, distance) in &self.moved_m {
            let piece = match self.map.sheet_with(*id) {
                Some(_) => format!("the take-off sheet (from tag {id} on)"),
                None => format!("tag {id}"),
            };
            remarks.push(format!("{piece} has moved by {}", length(*distance)));
        }
        remarks
    }

    pub fn verdict(&self) -> String {
        match &self.fault {
            Some(fault) => format!("The survey failed: {fault}."),
            None => format!(
                "The survey is good{}. It has {} from {}; E* is {:.3} px RMS, with {} left out.",
                if self.camera.as_ref().is_some_and(|camera| !camera.advice.is_empty()) {
                    ", but another walk would improve the lens"
                } else {
                    ", and ready to use"
                },
                counted(self.tags.len(), "tag"),
                counted(self.frames, "frame"),
                self.error_px,
                counted(self.misdetections, "misdetection")
            ),
        }
    }
}
