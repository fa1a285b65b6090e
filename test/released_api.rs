//! A program written against the first release. It must keep compiling, and keep working.

use nalgebra::{Isometry3, Matrix6};
use pnp_obs::{Error, Frame, Locator, Observation, Reason, Settings};
use std::fmt::Debug;
use std::path::Path;

fn is_plain<T: Clone + Debug + Send + Sync>(_: &T) {}

fn parts(observation: &Observation) -> (Isometry3<f64>, Matrix6<f64>, f64, bool, Vec<u32>) {
    let Observation { map_from_body, covariance, residual_px, tracked, .. } = observation.clone();
    (map_from_body, covariance, residual_px, tracked, observation.tag_ids().collect())
}

#[test]
fn settings_a_locator_and_an_observation() -> Result<(), Error> {
    let mut settings = Settings::default();
    settings.load(Path::new("config/fixed_covariance.yaml"))?;
    settings.set("camera.rectified", "true")?;
    let refusal: Error = settings.set("camera.rectifed", "true").unwrap_err();
    assert!((&refusal as &dyn std::error::Error).to_string().contains("camera.rectified"));
    is_plain(&(settings.clone(), refusal, Observation::default(), Reason::Blank));

    let mut locator = Locator::new(&settings)?;
    let pixels = vec![0_u8; 376 * 240];
    let frame: Option<Frame> = Frame::new(&pixels, 376_usize, 240_usize, 376_usize);
    assert_eq!(locator.locate(&frame.unwrap(), 1_i64).map(parts), Err(Reason::Blank));
    Ok(())
}

#[test]
fn reasons_keep_their_shapes_and_names() {
    let reasons = [
        (Reason::BadImage(String::new()), "bad_image"),
        (Reason::NoCalibration(String::new()), "no_calibration"),
        (Reason::BadStamp(""), "bad_stamp"),
        (Reason::Blank, "blank_image"),
        (Reason::NoTags, "no_tags"),
        (Reason::UnmappedTags(7_u32), "unmapped_tags"),
        (Reason::Unproven, "unproven"),
        (Reason::TagsDisagree, "tags_disagree"),
        (Reason::TagSize(1.0_f64), "tag_size"),
        (Reason::Uncertain(1.0_f64), "uncertain"),
        (Reason::Fault(String::new()), "solver_fault"),
    ];
    for (reason, name) in reasons.iter() {
        assert_eq!(reason.name(), *name);
    }
}
