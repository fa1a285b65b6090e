//! The two frames that are kept: the keyframe, and a reference from a little way back, which
//! shows what in the keyframe moves as the floor does.

use super::homography::{Ground, ViewPair};
use crate::camera::frame::Frame;
use crate::camera::pyramid::Pyramid;
use crate::geometry::Pose;
use nalgebra::{Matrix6, Vector6};
use std::ops::Range;

/// The coarsest level still has room for a few patches, and the finest is no finer than is needed.
pub const LEAST_SIDE_PX: usize = 24;
const MOST_SIDE_PX: usize = 200;
/// By this parallax, what moves with the camera has parted from the floor.
pub const TELLING_PARALLAX: f64 = 0.03;
/// Views that differ by more than this share of the range have too little in common.
pub const WIDEST_CHANGE: f64 = 0.4;

/// A frame at the sizes that patches are taken from.
#[derive(Clone, Copy)]
pub struct KeptFrame<'a> {
    pub frame: Frame<'a>,
    pub pyramid: &'a Pyramid,
    /// The camera's, in its own frame. It matters for a rolling shutter.
    pub twist: Vector6<f64>,
}

impl<'a> KeptFrame<'a> {
    /// The finest level and all coarser ones.
    pub fn levels(&self) -> Range<usize> {
        Pyramid::levels(&self.frame, MOST_SIDE_PX) - 1..Pyramid::levels(&self.frame, LEAST_SIDE_PX)
    }

    pub fn level(&self, level: usize) -> Frame<'a> {
        self.pyramid.level(&self.frame, level)
    }
}

/// A frame that is kept for later.
#[derive(Clone, Default)]
pub struct Still {
    bytes: Vec<u8>,
    size: [usize; 2],
    pyramid: Pyramid,
    pub map_from_camera: Pose,
    /// Of that pose, where it is an absolute one. Poses from the floor fit each other.
    pub covariance: Matrix6<f64>,
    twist: Vector6<f64>,
}

impl Still {
    /// It has only its whole size until it has been [developed](Self::develop).
    pub fn picture(&self) -> Option<KeptFrame<'_>> {
        let frame = Frame::new(&self.bytes, self.size[0], self.size[1], self.size[0])?;
        Some(KeptFrame { frame, pyramid: &self.pyramid, twist: self.twist })
    }

    pub fn develop(&mut self) {
        if let Some(frame) = Frame::new(&self.bytes, self.size[0], self.size[1], self.size[0]) {
            self.pyramid.build(&frame, LEAST_SIDE_PX);
        }
    }
}

#[derive(Clone, Default)]
pub struct Album {
    pub key: Option<Still>,
    pub reference: Option<Still>,
}

impl Album {
    /// Takes a new keyframe. The old one becomes the reference if it is the better one for that.
    pub fn keep(&mut self, frame: &Frame, now: Pose, twist: Vector6<f64>, ground: Ground) {
        let from = |still: &Still| ViewPair { key: still.map_from_camera, now, ground };
        let key_tells =
            self.key.as_ref().is_some_and(|key| from(key).parallax() > TELLING_PARALLAX);
        let reference_serves = self
            .reference
            .as_ref()
            .is_some_and(|reference| from(reference).change() < WIDEST_CHANGE);
        if key_tells || !reference_serves {
            std::mem::swap(&mut self.key, &mut self.reference);
        }
        self.replace_key(frame, now, twist);
    }

    /// Takes a new keyframe, and leaves the reference as it is.
    pub fn replace_key(&mut self, frame: &Frame, map_from_camera: Pose, twist: Vector6<f64>) {
        let key = self.key.get_or_insert_default();
        key.bytes.clear();
        for row in frame.rows() {
            key.bytes.extend_from_slice(row);
        }
        key.size = [frame.width, frame.height];
        key.map_from_camera = map_from_camera;
        key.covariance = Matrix6::zeros();
        key.twist = twist;
    }

    pub fn correct_key(&mut self, map_from_camera: Pose, covariance: Matrix6<f64>) {
        if let Some(key) = &mut self.key {
            key.map_from_camera = map_from_camera;
            key.covariance = covariance;
        }
    }

    /// Frames of another size cannot be matched with those that are kept.
    pub fn fits(&self, frame: &Frame) -> bool {
        self.key.as_ref().is_none_or(|key| key.size == [frame.width, frame.height])
    }
}
