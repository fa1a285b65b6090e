//! A video, read through `ffmpeg` as a bag with one topic.

use super::{Recording, Sink, Topic};
use crate::camera::frame::MAX_PIXELS;
use crate::error::{Context, Result, bail, error};
use crate::formats::messages::{Header, Image, Message};
use crate::geometry::{Stamp, nanoseconds};
use serde_json::Value as Json;
use std::ffi::OsString;
use std::io::Read;
use std::ops::ControlFlow;
use std::path::Path;
use std::process::{Command, Stdio};

const ENDINGS: [&str; 9] = ["mp4", "mov", "m4v", "mkv", "webm", "avi", "mts", "h264", "mjpeg"];
/// A video starts at zero, which to ROS means "no stamp".
const START: Stamp = 1_000_000_000;
/// A playlist under a video's name must not make it fetch anything.
const ONLY_FILES: [&str; 4] = ["-v", "error", "-protocol_whitelist", "file"];

pub struct Video {
    input: OsString,
    size: [usize; 2],
    stamps: Vec<Stamp>,
}

pub fn is_video(path: &Path) -> bool {
    path.is_file()
        && path
            .extension()
            .is_some_and(|ending| ENDINGS.iter().any(|known| ending.eq_ignore_ascii_case(known)))
}

impl Video {
    pub fn open(path: &Path) -> Result<Self> {
        let input = OsString::from_iter(["file:".as_ref(), path.as_os_str()]);
        let wanted = "stream=width,height,r_frame_rate:packet=pts_time,flags";
        let probe = Command::new("ffprobe")
            .args(ONLY_FILES)
            .args(["-select_streams", "v:0", "-of", "json", "-show_entries", wanted])
            .arg(&input)
            .output();
        let probe = probe.map_err(|cause| {
            error!("a video is read through ffmpeg, which cannot be run ({cause}); install it")
        })?;
        let Some((size, stamps)) = frames_listed(&probe.stdout) else {
            let cause = String::from_utf8_lossy(&probe.stderr);
            bail!(
                "ffmpeg finds no video of a usable size in it ({}); copy it again",
                cause.lines().last().unwrap_or("no error")
            );
        };
        Ok(Self { input, size, stamps })
    }
}

/// The frames' size and stamps, from ffprobe's JSON.
pub fn frames_listed(probed: &[u8]) -> Option<([usize; 2], Vec<Stamp>)> {
    let found: Json = serde_json::from_slice(probed).ok()?;
    let stream = &found["streams"][0];
    let size = ["width", "height"].map(|side| stream[side].as_u64().unwrap_or(0) as usize);
    let rate = stream["r_frame_rate"].as_str().and_then(|rate| rate.split_once('/'));
    let period_s = rate
        .and_then(|(frames, seconds)| Some(seconds.parse::<f64>().ok()? / frames.parse::<f64>().ok()?))
        .unwrap_or(1.0);
    // A trimmed video keeps packets that are decoded but not shown.
    let shown = found["packets"]
        .as_array()
        .into_iter()
        .flatten()
        .filter(|packet| !packet["flags"].as_str().unwrap_or("").contains('D'));
    let time_s = |(packet, index): (&Json, u32)| {
        packet["pts_time"].as_str().and_then(|time| time.parse().ok()).unwrap_or(f64::from(index) * period_s)
    };
    let mut stamps: Vec<Stamp> =
        shown.zip(0..).map(time_s).map(|time_s| START.saturating_add(nanoseconds(time_s))).collect();
    stamps.sort_unstable();
    (1..=MAX_PIXELS).contains(&size[0].saturating_mul(size[1])).then_some((size, stamps))
}

impl Recording for Video {
    fn topics(&self) -> Vec<Topic> {
        vec![Topic { name: "/video".into(), kind: Image::TYPE.into(), count: self.stamps.len() as u64 }]
    }

    fn read(&self, names: &[&str], moments: Option<&[Stamp]>, sink: &mut Sink) -> Result<ControlFlow<()>> {
        if names.is_empty() {
            return Ok(ControlFlow::Continue(()));
        }
        // Unturned, the rows are the sensor's, as a rolling shutter needs.
        let mut command = Command::new("ffmpeg");
        command.args(ONLY_FILES).args(["-noautorotate", "-i"]).arg(&self.input);
        command.args([
            "-map",
            "0:v:0",
            "-vsync",
            "passthrough",
            "-f",
            "rawvideo",
            "-pix_fmt",
            "gray",
            "pipe:1",
        ]);
        let mut ffmpeg = command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .about("ffmpeg")?;
        let (mut pipe, mut pixels) = (ffmpeg.stdout.take(), vec![0; self.size[0] * self.size[1]]);
        let flow = self.stamps.iter().try_for_each(|stamp| {
            if pipe.as_mut().is_none_or(|pipe| pipe.read_exact(&mut pixels).is_err()) {
                return ControlFlow::Break(Ok(ControlFlow::Continue(())));
            }
            if moments.is_some_and(|moments| !moments.contains(stamp)) {
                return ControlFlow::Continue(());
            }
            match Image::mono8(Header::new(*stamp, "camera"), self.size[0], &pixels).encode() {
                Ok(bytes) => sink(0, *stamp, &bytes).map_break(|()| Ok(ControlFlow::Break(()))),
                Err(fault) => ControlFlow::Break(Err(fault)),
            }
        });
        _ = ffmpeg.kill().and_then(|()| ffmpeg.wait());
        flow.break_value().unwrap_or(Ok(ControlFlow::Continue(())))
    }
}
