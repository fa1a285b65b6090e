//! The frames that a report shows.
//!
//! They are read again after the replay. Keeping them all, in case they turned out the worst, would
//! make memory grow with the bag.

use super::stream::Stream;
use crate::error::Result;
use crate::formats::image::Grey;
use crate::geometry::Pose;
use crate::locator::Locator;
use crate::overlay::Overlay;
use crate::pipeline::Place;
use crate::setup::Setup;

/// A frame to show.
pub struct Exhibit {
    pub place: Place,
    pub map_from_body: Option<Pose>,
    pub caption: String,
}

/// A frame with what the estimator saw in it.
pub struct Picture {
    pub frame: Place,
    pub grey: Grey<'static>,
    pub overlay: Overlay,
}

pub fn read(stream: &Stream, setup: &Setup, exhibits: &[&Exhibit]) -> Result<Vec<Picture>> {
    let mut locator = Locator::with(setup)?;
    let mut places: Vec<Place> = exhibits.iter().map(|exhibit| exhibit.place).collect();
    places.sort_by_key(|place| place.index);
    places.dedup_by_key(|place| place.index);
    let mut pictures = Vec::new();
    stream.revisit(&places, |place, frame| {
        let exhibit = exhibits.iter().find(|exhibit| exhibit.place == place);
        let map_from_body = exhibit.and_then(|exhibit| exhibit.map_from_body);
        let map_from_camera = map_from_body.map(|pose| pose * setup.camera.mount.body_from_sensor);
        locator.tags.restart(map_from_camera.as_ref());
        locator.tags.take_time();
        let refusal = locator.locate(frame, 0).err();
        let camera = locator.calibration.camera_for(frame).ok();
        let overlay = Overlay::of(&locator.tags, refusal.as_ref(), camera.map(AsRef::as_ref));
        pictures.push(Picture { frame: place, grey: Grey::copy_of(frame), overlay });
    });
    Ok(pictures)
}
