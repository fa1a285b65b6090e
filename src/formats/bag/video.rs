//! A video, read through `ffmpeg` as a bag with one topic.

use super::{OtherRecording, RecordSink, Topic};
use crate::error::{Context, Result, bail, error};
use crate::formats::image::check_size;
use crate::formats::messages::{Header, Image, Message};
use crate::geometry::{Stamp, nanoseconds};
use serde_json::Value as Json;
use std::ffi::OsString;
use std::io::{Read, Seek};
use std::ops::ControlFlow;
use std::path::Path;
use std::process::{Command, Stdio};

const ENDINGS: [&str; 11] =
    ["mp4", "mov", "m4v", "mkv", "webm", "avi", "mts", "m2ts", "ts", "h264", "mjpeg"];
/// A video starts at zero, which to ROS means "no stamp".
const FIRST_STAMP: Stamp = 1_000_000_000;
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
            error!(
                "a video is read through ffprobe and ffmpeg, and ffprobe cannot be run ({cause}); \
                 install the package ffmpeg, which has both"
            )
        })?;
        let Some(ListedFrames { size, stamps }) = frames_listed(&probe.stdout) else {
            let cause = String::from_utf8_lossy(&probe.stderr);
            bail!(
                "ffprobe finds no video in it ({}); copy it again",
                cause.lines().last().unwrap_or("no error")
            );
        };
        check_size(size[0], size[1])?;
        Ok(Self { input, size, stamps })
    }
}

pub struct ListedFrames {
    pub size: [usize; 2],
    pub stamps: Vec<Stamp>,
}

/// The frames' size and stamps, from ffprobe's JSON.
pub fn frames_listed(probed: &[u8]) -> Option<ListedFrames> {
    let found: Json = serde_json::from_slice(probed).ok()?;
    let stream = &found["streams"][0];
    let size = ["width", "height"].map(|side| stream[side].as_u64().unwrap_or(0) as usize);
    let rate = stream["r_frame_rate"].as_str().and_then(|rate| rate.split_once('/'));
    let period_s = rate
        .and_then(|(frames, seconds)| {
            Some(seconds.parse::<f64>().ok()? / frames.parse::<f64>().ok()?)
        })
        .unwrap_or(1.0);
    let has = |packet: &Json, flag: char| {
        packet["flags"].as_str().is_some_and(|flags| flags.contains(flag))
    };
    let packets = found["packets"].as_array().map_or(&[][..], Vec::as_slice);
    // Nothing before the first keyframe can be decoded, and a trimmed video keeps packets that are
    // not shown.
    let packets = &packets[packets.iter().position(|packet| has(packet, 'K')).unwrap_or(0)..];
    let shown = packets.iter().filter(|packet| !has(packet, 'D'));
    let time_s = |(packet, index): (&Json, u32)| {
        packet["pts_time"]
            .as_str()
            .and_then(|time| time.parse().ok())
            .unwrap_or(f64::from(index) * period_s)
    };
    let mut stamps: Vec<Stamp> = shown
        .zip(0..)
        .map(time_s)
        .map(|time_s| FIRST_STAMP.saturating_add(nanoseconds(time_s)))
        .collect();
    let first =
        stamps.first().copied().filter(|_| packets.first().is_some_and(|packet| !has(packet, 'D')));
    stamps.retain(|stamp| Some(*stamp) >= first);
    stamps.sort_unstable();
    (!size.contains(&0)).then_some(ListedFrames { size, stamps })
}

impl OtherRecording for Video {
    fn topics(&self) -> Vec<Topic> {
        vec![Topic {
            name: "/video".into(),
            kind: Image::TYPE.into(),
            count: self.stamps.len() as u64,
        }]
    }

    fn read(
        &self,
        names: &[&str],
        moments: Option<&[Stamp]>,
        sink: &mut RecordSink,
    ) -> Result<ControlFlow<()>> {
        if names.is_empty() {
            return Ok(ControlFlow::Continue(()));
        }
        // Unturned, the rows are the sensor's, as a rolling shutter needs.
        let mut command = Command::new("ffmpeg");
        command.args(ONLY_FILES).args(["-noautorotate", "-i"]).arg(&self.input);
        command.args([
            "-map",
            "0:v:0",
            passthrough_flag(),
            "passthrough",
            "-f",
            "rawvideo",
            "-pix_fmt",
            "gray",
            "pipe:1",
        ]);
        let mut said = tempfile::tempfile().about("a temporary file")?;
        let mut ffmpeg = command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(said.try_clone().about("a temporary file")?)
            .spawn()
            .about("ffmpeg cannot be run; install it")?;
        let mut pipe = ffmpeg.stdout.take();
        let mut pixels = vec![0; self.size[0] * self.size[1]];
        let flow = self.stamps.iter().try_for_each(|stamp| {
            if pipe.as_mut().is_none_or(|pipe| pipe.read_exact(&mut pixels).is_err()) {
                let has_failed = ffmpeg.wait().is_ok_and(|status| !status.success());
                let mut text = String::new();
                _ = said.rewind().and_then(|()| said.read_to_string(&mut text));
                let failure = error!(
                    "ffmpeg has failed: {}",
                    text.lines().rev().take(2).collect::<Vec<_>>().join("; ")
                );
                return ControlFlow::Break(if has_failed {
                    Err(failure)
                } else {
                    Ok(ControlFlow::Continue(()))
                });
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

/// FFmpeg has `-fps_mode` from 5.1, and `-vsync` before 9.
fn passthrough_flag() -> &'static str {
    let help = Command::new("ffmpeg")
        .args(["-h", "long"])
        .stdin(Stdio::null())
        .output()
        .map(|output| output.stdout)
        .unwrap_or_default();
    let help = String::from_utf8_lossy(&help);
    if help.contains("-vsync") && !help.contains("-fps_mode") { "-vsync" } else { "-fps_mode" }
}
