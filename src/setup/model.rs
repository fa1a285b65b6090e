//! The model that point clouds are registered to.

use crate::cloud::CloudModel;
use crate::error::{Context, Result};
use crate::findings::Finding;
use crate::formats;
use crate::formats::settings::config::{CloudConfig, Unit};
use std::path::Path;
use std::sync::Arc;

pub fn of_settings(config: &CloudConfig) -> Result<Option<Arc<CloudModel>>> {
    let Some(path) = &config.model else { return Ok(None) };
    Ok(Some(Arc::new(load(path, config)?)))
}

pub fn load(path: &Path, config: &CloudConfig) -> Result<CloudModel> {
    let mut cloud = formats::cloud::read(path)?;
    for point in cloud.points.iter_mut().chain(cloud.triangles.as_flattened_mut()) {
        *point *= config.model_unit.metres();
    }
    let model = if cloud.triangles.is_empty() {
        CloudModel::of_points(cloud.points, cloud.normals, config.model_points)
    } else {
        CloudModel::of_triangles(cloud.triangles)
    };
    model.in_file(path)
}

/// Names a model whose unit was not given, and is probably not the metre.
pub fn check_unit(model: &CloudModel, config: &CloudConfig) -> Option<Finding> {
    if config.model_unit != Unit::Unknown {
        return None;
    }
    model.suspect_size().map(|size| Finding::ModelInMillimetres { size })
}
