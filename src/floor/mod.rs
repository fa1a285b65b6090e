//! Odometry: frames and absolute poses in, a pose and a twist for every frame out. It knows nothing
//! of tags.
//!
//! While poses come, a [`filter`] differentiates them, and a frame is kept now and then. When they
//! stop, one of those becomes the [`keyframe`], whose patches are followed over the plane that they
//! lie on.

mod consensus;
mod filter;
mod keyframe;
mod patch;
#[cfg(test)]
mod tests;

use crate::camera::Camera;
use crate::camera::frame::Frame;
use crate::camera::pyramid::Pyramid;
use crate::geometry::covariance::{isotropic, position_sigma};
use crate::geometry::{Plane, Pose, Stamp, seconds};
use filter::{Filter, SURPRISE};
use keyframe::{Keyframe, LEAST_SIDE_PX, Pixels};
use nalgebra::{Matrix6, Point3, Vector3, Vector6};

/// After this long with no estimate, the vehicle may be anywhere.
const LONGEST_GAP_S: f64 = 0.5;
/// A new keyframe is taken when the view has changed by this share of the range.
const KEYFRAME_CHANGE: f64 = 0.1;
/// What the filter cannot see: a floor that is not flat, and a lens that is not exact. As standard
/// deviations, these are a share of the distance flown, and radians for each range's length of it.
const DRIFT: [f64; 2] = [0.01, 0.005];

/// A frame, and what is known of it.
pub struct FloorView<'a> {
    pub frame: &'a Frame<'a>,
    pub camera: &'a Camera,
    pub body_from_camera: Pose,
    pub readout_s: f64,
    pub stamp: Stamp,
    /// A gyro's rate, in the body's frame.
    pub rate: Option<Vector3<f64>>,
}

impl FloorView<'_> {
    fn row_time_s(&self, row: f64) -> f64 {
        self.readout_s * (row / (self.frame.height - 1) as f64 - 0.5)
    }
}

/// The floor, as a camera sees it.
impl Plane {
    /// How many of `direction` lead from `origin` to the plane, unless they meet at a grazing
    /// angle.
    fn range(&self, origin: &Point3<f64>, direction: &Vector3<f64>) -> Option<f64> {
        const LEAST_SINE: f64 = 0.15;
        let descent = -self.normal.dot(direction);
        Some(self.normal.dot(&(origin - self.point)) / descent)
            .filter(|range| *range > 0.0 && descent > LEAST_SINE * direction.norm())
    }

    /// How much the view differs between two `map_from_camera`, as a share of the first one's
    /// range.
    fn view_change(&self, from: &Pose, to: &Pose) -> f64 {
        let motion = from.inv_mul(to);
        let ahead = Point3::new(0.0, 0.0, self.distance(from));
        ((motion * ahead - ahead).norm() / ahead.z).hypot(motion.rotation.angle() / 2.0)
    }

    fn distance(&self, pose: &Pose) -> f64 {
        self.normal.dot(&(pose.translation.vector - self.point.coords)).abs()
    }
}

/// An absolute pose. Its covariances, like all here, are along and about the map's axes.
#[derive(Clone, Copy)]
pub struct Fix {
    pub map_from_body: Pose,
    /// Of the frame's own errors, and of those that all frames share.
    pub own: Matrix6<f64>,
    pub shared: Matrix6<f64>,
    /// Roughly, the plane of what gave it.
    pub plane: Plane,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OdometrySource {
    Fix,
    Floor,
}

#[derive(Clone, Debug)]
pub struct Odometry {
    pub source: OdometrySource,
    pub map_from_body: Pose,
    pub covariance: Matrix6<f64>,
    /// In the body's frame.
    pub twist: Vector6<f64>,
    pub twist_covariance: Matrix6<f64>,
}

/// Why a frame with no absolute pose has no odometry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Lost {
    #[error("there is no recent pose to follow the floor from; bring a tag into view")]
    NoStart,
    #[error("the floor has too little texture to follow")]
    Bare,
    #[error(
        "what is in view does not move as the floor should; it may be a shadow or an obstacle, or \
         be blurred"
    )]
    Disagrees,
}

/// A frame that had an absolute pose.
struct Snapshot {
    pixels: Pixels,
    stamp: Stamp,
    fix: Fix,
    body_from_camera: Pose,
    twist: Vector6<f64>,
}

struct Following {
    keyframe: Keyframe,
    shared: Matrix6<f64>,
    /// The distance to the keyframe along the path, in metres and in ranges.
    travel: [f64; 2],
}

#[derive(Default)]
pub struct Odometer {
    /// As it was at the last frame with an estimate, and that frame's stamp.
    filter: Option<(Stamp, Filter)>,
    /// The last two, the older first.
    snapshots: Vec<Snapshot>,
    last_own: Matrix6<f64>,
    following: Option<Following>,
    /// That of the frames that are kept.
    size: [usize; 2],
    pyramid: Pyramid,
    /// Why the floor was last lost.
    lost: Option<Lost>,
}

impl Odometer {
    /// Takes a frame that has an absolute pose. The odometry has that pose.
    pub fn fix(&mut self, view: &FloorView, fix: &Fix) -> Odometry {
        self.note_size(view.frame);
        let filter = match self.last(view.stamp) {
            Some((dt, earlier)) if self.following.is_some() => {
                self.end_following(view, fix, dt, earlier)
            }
            Some((dt, earlier)) => differentiate(view, fix, dt, &earlier),
            None => Filter::new(fix.map_from_body, &fix.own),
        };
        let (twist, twist_covariance) = filter.body_twist();
        if self.following.is_none() {
            self.keep(view, fix, twist);
        }
        self.filter = Some((view.stamp, filter));
        self.last_own = fix.own;
        self.lost = None;
        Odometry {
            source: OdometrySource::Fix,
            map_from_body: fix.map_from_body,
            covariance: fix.own + fix.shared,
            twist,
            twist_covariance,
        }
    }

    /// Takes a frame that has none. `refine` makes the plane of a [`Fix`] exact.
    pub fn follow(
        &mut self,
        view: &FloorView,
        refine: impl FnOnce(&Plane) -> Plane,
    ) -> Result<Odometry, Lost> {
        self.note_size(view.frame);
        let (dt, mut earlier) = self.last(view.stamp).ok_or(self.lost.unwrap_or(Lost::NoStart))?;
        // The older snapshot is far enough back to tell the floor from what moves with the camera.
        if let Some(Snapshot { pixels, fix, body_from_camera, twist, .. }) =
            self.snapshots.drain(..).next()
        {
            earlier.set_key(fix.map_from_body, &fix.own, &(self.last_own * 4.0));
            let mut keyframe =
                Keyframe::new(pixels, &body_from_camera, &twist, refine(&fix.plane), view);
            self.pyramid.build(view.frame, LEAST_SIDE_PX);
            keyframe.suspect_the_still(
                view,
                &self.pyramid,
                &predicted(view, &earlier, dt, 1.0, &fix.plane),
            );
            self.following = Some(Following { keyframe, shared: fix.shared, travel: [0.0; 2] });
            if let Some((_, filter)) = &mut self.filter {
                filter.clone_from(&earlier);
            }
        }
        let (filter, covariance) = self
            .track(view, dt, &earlier)
            .inspect_err(|lost| _ = self.lost.get_or_insert(*lost))?;
        let (twist, twist_covariance) = filter.body_twist();
        let map_from_body = filter.pose;
        self.filter = Some((view.stamp, filter));
        self.lost = None;
        let twist_covariance = twist_covariance + isotropic(DRIFT[0] * twist.xyz().norm(), 0.0);
        Ok(Odometry {
            source: OdometrySource::Floor,
            map_from_body,
            covariance,
            twist,
            twist_covariance,
        })
    }

    /// Frames of another size cannot be matched with those that are kept.
    fn note_size(&mut self, frame: &Frame) {
        if self.size != [frame.width, frame.height] {
            self.size = [frame.width, frame.height];
            self.following = None;
            self.snapshots.clear();
        }
    }

    /// The seconds since the last estimate and the filter then. After too long, all is forgotten.
    fn last(&mut self, stamp: Stamp) -> Option<(f64, Filter)> {
        let last = self
            .filter
            .as_ref()
            .map(|(then, filter)| (seconds(stamp.saturating_sub(*then)), filter.clone()));
        let last = last.filter(|(dt, _)| *dt > 0.0 && *dt < LONGEST_GAP_S);
        if last.is_none() {
            self.filter = None;
            self.following = None;
            self.snapshots.clear();
        }
        last
    }

    /// The filter after this frame's floor, and the whole covariance of its pose.
    fn track(
        &mut self,
        view: &FloorView,
        dt: f64,
        earlier: &Filter,
    ) -> Result<(Filter, Matrix6<f64>), Lost> {
        /// A touchdown or a knock changes the velocity five times as much as flight does.
        const JOLT: f64 = 25.0;
        let Following { keyframe, shared, travel } =
            self.following.as_mut().ok_or(Lost::NoStart)?;
        self.pyramid.build(view.frame, LEAST_SIDE_PX);
        let plane = keyframe.plane;
        let mut landed = earlier.clone();
        landed.twist.fixed_rows_mut::<3>(0).axpy(
            -plane.normal.dot(&earlier.twist.xyz()),
            &plane.normal,
            1.0,
        );
        let attempt = |from: &Filter, jolt| {
            keyframe.search(view, &self.pyramid, predicted(view, from, dt, jolt, &plane))
        };
        let mut best = attempt(earlier, 1.0)?;
        if !best.is_clear() {
            let jolted = attempt(&landed, JOLT)?;
            best = if jolted.agreeing > best.agreeing { jolted } else { best };
        }
        let mut filter = keyframe.accept(best, view)?;
        filter.adapt(earlier, dt);
        let [key, now] = [filter.key, filter.pose].map(|pose| pose * view.body_from_camera);
        let leg = (now.translation.vector - key.translation.vector).norm();
        let whole = [travel[0] + leg, travel[1] + leg / plane.distance(&key)];
        if plane.view_change(&key, &now) > KEYFRAME_CHANGE {
            keyframe.renew(&filter.body_twist().0, view);
            filter.clone_pose();
            *travel = whole;
        }
        let covariance = filter.pose_covariance()
            + *shared
            + isotropic(DRIFT[0] * whole[0], DRIFT[1] * whole[1]);
        Ok((filter, covariance))
    }

    /// A pose that is less certain than the floor's, and agrees with it, does not end the
    /// following.
    fn end_following(&mut self, view: &FloorView, fix: &Fix, dt: f64, earlier: Filter) -> Filter {
        let tracked = self.track(view, dt, &earlier).ok();
        let is_better = |(filter, covariance): &(Filter, Matrix6<f64>)| {
            position_sigma(covariance) < position_sigma(&(fix.own + fix.shared))
                && filter.clone().observe_pose(&fix.map_from_body, &fix.own) < SURPRISE
        };
        let keeps_on = tracked.as_ref().is_some_and(is_better);
        let mut filter = tracked
            .map_or_else(|| predicted(view, &earlier, dt, 1.0, &fix.plane), |(filter, _)| filter);
        if !keeps_on {
            filter.set_pose(fix.map_from_body, &fix.own);
            self.following = None;
        }
        filter
    }

    /// Takes a snapshot if the view has changed enough since the last, or the light may have.
    fn keep(&mut self, view: &FloorView, fix: &Fix, twist: Vector6<f64>) {
        const STALE_S: f64 = 1.0;
        let is_recent = |last: &Snapshot| {
            let change = fix.plane.view_change(
                &(last.fix.map_from_body * last.body_from_camera),
                &(fix.map_from_body * view.body_from_camera),
            );
            change < KEYFRAME_CHANGE / 2.0 && seconds(view.stamp - last.stamp) < STALE_S
        };
        if !self.snapshots.last().is_some_and(is_recent) {
            let mut pixels = if self.snapshots.len() == 2 {
                self.snapshots.remove(0).pixels
            } else {
                Pixels::default()
            };
            pixels.copy(view.frame);
            self.snapshots.push(Snapshot {
                pixels,
                stamp: view.stamp,
                fix: *fix,
                body_from_camera: view.body_from_camera,
                twist,
            });
        }
    }
}

fn predicted(view: &FloorView, earlier: &Filter, dt: f64, jolt: f64, floor: &Plane) -> Filter {
    let mut filter = earlier.clone();
    filter.predict(dt, jolt, floor);
    if let Some(rate) = &view.rate {
        filter.observe_rate(rate);
    }
    filter
}

/// The filter after one more absolute pose. One that surprises it shows how much its process noise
/// lacked.
fn differentiate(view: &FloorView, fix: &Fix, dt: f64, earlier: &Filter) -> Filter {
    let mut filter = predicted(view, earlier, dt, 1.0, &fix.plane);
    let surprise = filter.observe_pose(&fix.map_from_body, &fix.own);
    if !surprise.is_finite() {
        return Filter::new(fix.map_from_body, &fix.own);
    }
    if surprise > SURPRISE / 2.0 {
        filter = predicted(view, earlier, dt, surprise, &fix.plane);
        filter.observe_pose(&fix.map_from_body, &fix.own);
    }
    filter.adapt(earlier, dt);
    filter
}
