//! Decodes the images, and holds each until the rig is ready for it.

use super::intake::{Arrival, Intake};
use crate::error::Result;
use crate::formats::image::{Grey, Transport};
use crate::geometry::Stamp;
use crate::rig::Rig;

pub type DecodedImage<'a> = Arrival<Result<Grey<'a>>>;

#[derive(Default)]
pub struct Images {
    intake: Intake<Result<Grey<'static>>>,
    /// The last image's buffer, kept so that the next needs no allocation.
    spare_pixels: Vec<u8>,
}

impl Images {
    pub fn decode<'a>(
        &mut self,
        bytes: &'a [u8],
        transport: Transport,
        received: Stamp,
        rig: &mut Rig,
    ) -> DecodedImage<'a> {
        let message = Grey::from_message(bytes, transport, std::mem::take(&mut self.spare_pixels));
        if message.grey.is_ok() {
            rig.camera.note_image_frame(&message.header.frame_id);
        }
        let calibrated = rig.camera.calibration().camera();
        let size = calibrated.map_or([0; 2], |camera| [camera.width, camera.height]);
        Arrival {
            place: self.intake.next_place(received),
            header: message.header,
            content: message.grey.and_then(|grey| grey.fitted_to(size)),
        }
    }

    /// Gives the image back if it can be solved at once. It is copied only if it has to wait.
    pub fn pass_or_hold<'a>(
        &mut self,
        image: DecodedImage<'a>,
        now: Stamp,
        rig: &Rig,
    ) -> Option<DecodedImage<'a>> {
        let waited = self.intake.waited(image.place, now);
        if self.intake.is_empty() && rig.is_ready_for(&image.header, waited) {
            return Some(image);
        }
        let Arrival { place, header, content } = image;
        self.intake.push(Arrival { place, header, content: content.map(Grey::into_owned) });
        None
    }

    /// The oldest that is held, if it has all that it needs or has waited long enough by `time`.
    pub fn next_ready(&mut self, time: Stamp, rig: &Rig) -> Option<DecodedImage<'static>> {
        self.intake.pop_ready(time, |header, waited| rig.is_ready_for(header, waited))
    }

    pub fn recycle(&mut self, image: DecodedImage) {
        self.spare_pixels = image.content.map(Grey::into_memory).unwrap_or_default();
    }
}
