//! Registration as settings configure it, for the node and the command line alike.

use super::Setup;
use super::mount::Mount;
use super::stamps::{Order, Stamps};
use crate::cloud::{Model, Options, Refusal};
use crate::error::{Context, Result};
use crate::formats::cloud;
use crate::formats::settings::config::CloudConfig;
use crate::geometry::covariance::{propagate, widen};
use crate::geometry::frames::FrameTree;
use crate::geometry::{Pose, Stamp, nanoseconds, stack};
use nalgebra::{Matrix6, Vector3};
use std::path::Path;

pub fn load_model(path: &Path, config: &CloudConfig) -> Result<Model> {
    let cloud = cloud::read(path)?;
    let model = if cloud.triangles.is_empty() {
        Model::of_points(cloud.points, cloud.normals, config.model_points as usize)
    } else {
        Model::of_triangles(cloud.triangles.into_iter())
    };
    model.in_file(path)
}

pub struct CloudPose {
    /// The body in the map.
    pub pose: Pose,
    pub covariance: Matrix6<f64>,
    /// The axes that the shape does not fix.
    pub unfixed: Vec<&'static str>,
    pub points: usize,
    pub residual_m: f64,
}

/// The pose of a body that carries the scan's sensor at `mount`, from a `guess` at it.
pub fn register(
    model: &Model,
    setup: &Setup,
    scan: &[Vector3<f64>],
    mount: &Pose,
    guess: &Pose,
) -> Result<CloudPose, Refusal> {
    let config = &setup.config.cloud;
    let options = Options { most_points: config.scan_points as usize, least_overlap: config.min_overlap };
    let found = model.register(scan, &(guess * mount), &options)?;
    let pose = found.model_from_scan / mount;
    let (own, unfixed) = found.covariance(&pose, setup.config.covariance.angles);
    Ok(CloudPose {
        pose,
        covariance: widen(&own, &config.scale.into(), &config.floor.into()),
        unfixed,
        points: found.points,
        residual_m: found.residual_m,
    })
}

/// That of the settings, or else of `/tf_static`. A cloud in the body's own frame needs none.
pub fn mount_in(setup: &Setup, tree: &FrameTree, frame: &str) -> Result<Mount, Refusal> {
    let (config, body) = (&setup.config.cloud, &*setup.config.frames.body);
    let given = config.orientation.at(config.position);
    if given != Pose::identity() || frame.trim_start_matches('/') == body {
        return Ok(Mount::given(given));
    }
    Mount::from_tf(tree, body, frame)
        .ok_or_else(|| Refusal::NoMount(format!("{body} to the cloud's frame {frame:?}")))
}

/// Follows a stream of clouds.
#[derive(Default)]
pub struct CloudLocator {
    stamps: Stamps,
    last: Option<(Stamp, Pose)>,
}

impl CloudLocator {
    /// Takes a serialised PointCloud2. It starts from the later of its last pose and that from the `tags`.
    pub fn locate(
        &mut self,
        model: &Model,
        setup: &Setup,
        mount: &Pose,
        bytes: &[u8],
        tags: Option<(Stamp, Pose)>,
    ) -> Result<(Stamp, CloudPose), Refusal> {
        let (config, bad) = (&setup.config.cloud, |cause: String| {
            Refusal::BadCloud(cause.replace("image", "cloud").replace("camera", "sensor"))
        });
        let (stamp, scan) = cloud::from_message(bytes).map_err(|error| bad(error.to_string()))?;
        if self.stamps.admit(stamp).map_err(|reason| bad(reason.to_string()))? == Order::Restarted {
            self.last = None;
        }
        let stamp = stamp + nanoseconds(config.time_offset_s);
        let nearest = [tags, self.last].into_iter().flatten().min_by_key(|(time, _)| time.abs_diff(stamp));
        let guess = nearest.map_or(config.start_orientation.at(config.start_position), |(_, pose)| pose);
        let mut found = register(model, setup, &scan, mount, &guess)?;
        found.covariance += mount_doubt(setup, mount, &found.pose);
        self.last = Some((stamp, found.pose));
        Ok((stamp, found))
    }
}

/// A cloud in the body's own frame has none.
fn mount_doubt(setup: &Setup, mount: &Pose, map_from_body: &Pose) -> Matrix6<f64> {
    let config = &setup.config;
    if !config.covariance.setup || *mount == Pose::identity() {
        return Matrix6::zeros();
    }
    let [position, angles] = config.cloud.mount_doubt.map(|sigma| Vector3::repeat(sigma * sigma));
    propagate(
        &config.covariance.angles.world_jacobian(map_from_body),
        &Matrix6::from_diagonal(&stack(position, angles)),
    )
}
