//! The tags of one family in one frame, gathered over the passes of both searches.

use super::Detection;
use super::apriltag::{Detector, Piece};
use super::plan::SearchStep;
use super::quick::decode::Cells;
use super::quick::{QuickSearch, blur_passes, shadow_passes, usual_passes};
use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::error::Result;
use crate::map::family::Family;

pub struct Finder {
    family: &'static Family,
    pub(super) quick: QuickSearch,
    thorough: Detector,
    /// Each once, however many passes have seen it.
    pub found: Vec<Detection>,
}

impl Finder {
    pub fn new(family: &'static Family) -> Result<Self> {
        Ok(Self {
            family,
            quick: QuickSearch::default(),
            thorough: Detector::new(family)?,
            found: Vec::new(),
        })
    }

    pub(super) fn begin(&mut self, frame: &Frame) {
        self.found.clear();
        self.quick.begin(frame);
    }

    pub(super) fn run(&mut self, frame: &Frame, camera: &Camera, pass: SearchStep) {
        let found = &mut self.found;
        let mut add = |id, corners| {
            if !found.iter().any(|known| known.id == id && known.contains(&corners)) {
                found.extend(Detection::new(id, corners, camera));
            }
        };
        match pass {
            SearchStep::Thorough(piece) => self.thorough.find(frame, piece, add),
            SearchStep::Quick(pass) => self.quick.quads(frame, pass, |quad| {
                if let Some(tag) = Cells::read(frame, quad, self.family, pass)
                    .and_then(|cells| cells.decode(self.family, false))
                {
                    add(tag.id, tag.corners);
                }
            }),
        }
    }

    /// Fills [`Finder::found`] by the passes for even light, down to the one that suits tags with
    /// cells of this width.
    pub fn find_usual(&mut self, frame: &Frame, camera: &Camera, cell_px: f64) {
        const AMPLE_CELL_PX: f64 = 2.5;
        let finest = (cell_px / AMPLE_CELL_PX).log2() as usize;
        self.begin(frame);
        for (index, pass) in usual_passes(frame, self.family).enumerate() {
            if index > 0 && pass.level < finest {
                break;
            }
            self.run(frame, camera, SearchStep::Quick(pass));
        }
    }

    /// All that our search finds, and libapriltag if it `is_thorough`, for those who have no map to
    /// lead them from one tag to the rest.
    pub fn find_all(&mut self, frame: &Frame, camera: &Camera, is_thorough: bool) -> &[Detection] {
        /// libapriltag takes the finest search that leaves the shorter side under this.
        const MOST_SIDE_PX: usize = 700;
        self.begin(frame);
        let thorough = Piece::Decimated((frame.width.min(frame.height) / MOST_SIDE_PX + 1) as u8);
        let quick = usual_passes(frame, self.family)
            .chain(shadow_passes(frame, self.family))
            .chain(blur_passes(frame, self.family))
            .map(SearchStep::Quick);
        for pass in is_thorough.then_some(SearchStep::Thorough(thorough)).into_iter().chain(quick) {
            self.run(frame, camera, pass);
        }
        &self.found
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{TestRig, above, allocations};

    #[test]
    fn the_quick_search_finds_what_libapriltag_does_and_allocates_nothing() {
        let rig = TestRig { scribbles: true, ..TestRig::new() };
        let grey = rig.film(&[above(1.2, [0.1, 0.2, 0.3])]).remove(0);
        let family = rig.setup.map.family;
        let frame = grey.frame();
        let mut finder = Finder::new(family).unwrap();
        finder.run(&frame, &rig.camera, SearchStep::Thorough(Piece::Decimated(1)));
        let theirs = finder.found.clone();
        let mut search = || {
            let before = allocations();
            finder.begin(&frame);
            for pass in usual_passes(&frame, family) {
                finder.run(&frame, &rig.camera, SearchStep::Quick(pass));
            }
            allocations() - before
        };
        search();
        assert_eq!(search(), 0);
        let cell_px = |tag: &Detection| tag.diagonal_px() / 8.0 / 2f64.sqrt();
        let is_found = |tag: &&Detection| {
            finder.found.iter().any(|ours| {
                ours.id == tag.id
                    && (0..4).all(|corner| {
                        (ours.corners[corner] - tag.corners[corner]).norm() < cell_px(tag)
                    })
            })
        };
        let count = theirs.iter().filter(is_found).count();
        assert!(theirs.len() >= 8 && 10 * count >= 8 * theirs.len(), "{count} of {}", theirs.len());
    }
}
