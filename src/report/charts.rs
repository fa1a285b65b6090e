//! The charts and pictures of a flight's report.

use super::html;
use super::plot::{self, BandPoint, Ink, PALETTE, Plot, PlotPoint, SpaceShape};
use super::sources::FLOOR_INK;
use crate::advice::TagRecord;
use crate::evaluate::Run;
use crate::evaluate::causes::CAUSES;
use crate::evaluate::pictures::Picture;
use crate::evaluate::score::{GATE_99, Scored};
use crate::formats::image::png;
use crate::geometry::covariance::rpy;
use crate::geometry::history::Stamped;
use crate::geometry::statistics::quantile;
use crate::geometry::{Pose, Stamp, seconds};
use crate::map::{Tag, TagMap};
use crate::overlay::{OverlayLabel, OverlayLine};
use base64::Engine;

pub const AXES: [&str; 6] = ["x", "y", "z", "roll", "pitch", "yaw"];
pub const SMALL: (u32, u32) = (370, 190);
const MEDIUM: (u32, u32) = (560, 230);
const LARGE: (u32, u32) = (560, 440);
/// The height of a chart of errors is at most this many times the worst of them.
const MOST_BAND: f64 = 8.0;
const TIME_LABEL: &str = "time (s)";

pub struct Charts<'a> {
    pub run: &'a Run,
    pub scored: &'a [Scored],
    pub map: &'a TagMap,
}

struct Track {
    ink: Ink,
    poses: Vec<Stamped<Pose>>,
}

impl Charts<'_> {
    pub fn time(&self, stamp: Stamp) -> f64 {
        seconds(stamp.saturating_sub(self.run.start()))
    }

    /// A chart over the whole bag, whatever part of it has values.
    fn over_the_bag(&self, label: &str) -> Plot {
        let mut plot = Plot::new(TIME_LABEL, label);
        plot.x_span.extend(
            self.run.timeline.last().into_iter().flat_map(|last| [0.0, self.time(last.stamp)]),
        );
        plot
    }

    /// The truth and the filter's output while there were frames, the floor's odometry, and the
    /// poses.
    fn tracks(&self) -> [Track; 4] {
        const MOST_SAMPLES: usize = 1200;
        let run = self.run;
        let end = run
            .timeline
            .last()
            .map(|last| last.stamp)
            .or(run.samples.last().map(|last| last.stamp))
            .unwrap_or(0);
        let meanwhile = |track: &[Stamped<Pose>]| {
            let within: Vec<_> = track
                .iter()
                .filter(|Stamped { stamp, .. }| (run.start()..=end).contains(stamp))
                .collect();
            within
                .iter()
                .step_by(within.len().div_ceil(MOST_SAMPLES).max(1))
                .map(|sample| **sample)
                .collect()
        };
        let floor = run.odometry.iter().filter(|it| it.tags == 0).filter_map(|it| {
            Some(Stamped { stamp: it.stamp, value: it.outcome.as_ref().ok()?.map_from_body })
        });
        [
            Track {
                ink: Ink::Truth,
                poses: meanwhile(run.truth.as_ref().map_or(&[], |truth| truth.track.samples())),
            },
            Track { ink: Ink::Cause(2), poses: meanwhile(&run.filtered) },
            Track { ink: FLOOR_INK, poses: floor.collect() },
            Track {
                ink: Ink::Estimate,
                poses: run
                    .samples
                    .iter()
                    .map(|sample| Stamped { stamp: sample.stamp, value: sample.map_from_body })
                    .collect(),
            },
        ]
    }

    pub fn trajectory(&self) -> String {
        const MOST_DRAWN_TAGS: usize = 400;
        const MOST_PATH_POINTS: usize = 1000;
        let Some(first) = self.run.samples.first() else { return String::new() };
        // Of a large map, the tags that were seen and those nearest to the start are drawn.
        let mut tags: Vec<&Tag> = self.map.tags().iter().collect();
        let remoteness = |tag: &Tag| {
            if self.run.tags.contains_key(&tag.id) {
                0.0
            } else {
                (tag.centre().coords - first.map_from_body.translation.vector).norm()
            }
        };
        tags.sort_by(|a, b| remoteness(a).total_cmp(&remoteness(b)));
        tags.truncate(MOST_DRAWN_TAGS);
        let suspect =
            |tag: &Tag| self.run.tags.get(&tag.id).is_some_and(|record| record.is_suspect());
        let mut above = mat(tags.iter().copied(), suspect);
        let mut shapes: Vec<SpaceShape> = tags
            .iter()
            .map(|tag| SpaceShape {
                ink: Ink::Area,
                points: tag.corners().map(|corner| corner.coords).into(),
            })
            .collect();
        for Track { ink, poses: track } in self.tracks() {
            let stride = track.len().div_ceil(MOST_PATH_POINTS).max(1);
            let times = Vec::from_iter(track.iter().map(|it| (self.time(it.stamp), 0.0)));
            let mut places =
                track.iter().map(|Stamped { value: pose, .. }| pose.translation.vector);
            for piece in plot::pieces(&times) {
                let path: Vec<_> = places
                    .by_ref()
                    .take(piece.len())
                    .collect::<Vec<_>>()
                    .into_iter()
                    .step_by(stride)
                    .collect();
                above.shape(ink, path.iter().map(|point| (point.x, point.y)));
                shapes.push(SpaceShape { ink, points: path });
            }
        }
        html::wide_grid([above.svg(LARGE), plot::in_space(&shapes, LARGE)])
    }

    pub fn axes(&self) -> String {
        let values = |Stamped { stamp, value: pose }: &Stamped<Pose>| {
            (
                self.time(*stamp),
                crate::geometry::stack(pose.translation.vector, rpy(pose).map(f64::to_degrees)),
            )
        };
        let tracks = self
            .tracks()
            .map(|Track { ink, poses: track }| (ink, track.iter().map(values).collect::<Vec<_>>()));
        html::grid((0..6).filter(|_| !self.run.samples.is_empty()).map(|axis| {
            let mut plot = self.over_the_bag(&format!(
                "{} ({})",
                AXES[axis],
                if axis < 3 { "m" } else { "°" }
            ));
            for (ink, track) in tracks.iter() {
                plot.series(
                    *ink,
                    &track.iter().map(|(time, values)| (*time, values[axis])).collect::<Vec<_>>(),
                )
            }
            plot.svg(SMALL)
        }))
    }

    /// With no truth, the bands alone.
    pub fn errors(&self) -> String {
        let has_covariance = self.run.samples.iter().any(|sample| sample.covariance.m11 > 0.0);
        html::grid((0..6).filter(|_| has_covariance || !self.scored.is_empty()).map(|axis| {
            let (unit, factor) = if axis < 3 { ("mm", 1e3) } else { ("°", 1f64.to_degrees()) };
            let quantity = if self.scored.is_empty() { "±3σ" } else { "error" };
            let mut plot = self.over_the_bag(&format!("{} {quantity} ({unit})", AXES[axis]));
            let band: Vec<_> = self
                .run
                .samples
                .iter()
                .map(|sample| BandPoint {
                    time: self.time(sample.stamp),
                    centre: 0.0,
                    reach: 3.0 * factor * sample.covariance[(axis, axis)].sqrt(),
                })
                .collect();
            let errors = self.over_time(|scored| Some(scored.error[axis] * factor));
            // Neither a few very wide bands nor one that is far too wide may flatten the errors.
            let worst = errors.iter().map(|error| error.1.abs()).fold(0.0, f64::max);
            let usual = 1.3 * quantile(band.iter().map(|point| point.reach), 0.95);
            let reach =
                if errors.is_empty() { usual } else { usual.min(MOST_BAND * worst).max(worst) };
            plot.y_range = Some(plot::range([-reach, reach].into_iter()));
            plot.band(&band);
            plot.series(Ink::Estimate, &errors);
            plot.svg(SMALL)
        }))
    }

    /// Each cause of uncertainty that ever matters, over time.
    pub fn causes(&self) -> String {
        /// Of the largest cause's usual size.
        const NEGLIGIBLE: f64 = 0.02;
        let series = |cause: usize| -> Vec<PlotPoint> {
            self.run
                .samples
                .iter()
                .map(|sample| (self.time(sample.stamp), f64::from(sample.causes_m[cause]) * 1e3))
                .collect()
        };
        let usual: Vec<f64> = (0..CAUSES.len())
            .map(|cause| quantile(series(cause).iter().map(|point| point.1), 0.98))
            .collect();
        let largest = usual.iter().copied().fold(0.0, f64::max);
        if largest == 0.0 {
            return String::new();
        }
        let shown = (0..CAUSES.len()).filter(|cause| usual[*cause] > NEGLIGIBLE * largest);
        let mut plot = self.over_the_bag("σ of position (mm)");
        plot.y_range = Some(0.0..1.15 * largest);
        for cause in shown.clone() {
            plot.series(Ink::Cause(cause), &series(cause));
        }
        html::legend(shown.map(|cause| (CAUSES[cause].name, PALETTE[cause])))
            + &plot.svg((2 * MEDIUM.0, MEDIUM.1))
    }

    pub fn consistency(&self) -> String {
        let nees = self.over_time(|scored| scored.nees);
        let (Some(first), Some(last)) = (nees.first(), nees.last()) else { return String::new() };
        let mut plot = self.over_the_bag("NEES");
        plot.shape(Ink::Truth, [(first.0, 6.0), (last.0, 6.0)]);
        plot.shape(Ink::Alert, [(first.0, GATE_99), (last.0, GATE_99)]);
        plot.series(Ink::Estimate, &nees);
        plot.shape(Ink::Area, [(first.0, 0.0)]);
        plot.svg((2 * MEDIUM.0, MEDIUM.1))
    }

    pub fn tags(&self) -> String {
        const NAMED: usize = 5;
        let records = &self.run.tags;
        if records.is_empty() {
            return String::new();
        }
        let mut worst: Vec<_> =
            records.iter().filter_map(|(id, record)| Some((self.map.get(*id)?, record))).collect();
        let badness =
            |record: &TagRecord| (record.is_suspect(), (record.residual_px() * 1e6) as u64);
        worst.sort_by_key(|(_, record)| std::cmp::Reverse(badness(record)));
        let reddest_px =
            worst.iter().map(|(_, record)| record.residual_px()).fold(f64::MIN_POSITIVE, f64::max);
        let mut on_map =
            mat(worst.iter().map(|(tag, _)| *tag), |tag| records[&tag.id].is_suspect());
        for (tag, record) in &worst {
            let heat = if record.is_suspect() { 1.0 } else { record.residual_px() / reddest_px };
            on_map.shape(
                Ink::Heat((255.0 * heat) as u8),
                tag.corners().map(|corner| (corner.x, corner.y)),
            );
        }
        let rows = worst.iter().take(NAMED).map(|(tag, record)| {
            let rejected = record.moved + record.misread;
            vec![
                tag.id.to_string(),
                format!("{:.2}", record.residual_px()),
                record.used.to_string(),
                rejected.to_string(),
            ]
        });
        let mut count = self.over_the_bag("tags used");
        count.series(
            Ink::Estimate,
            &self
                .run
                .samples
                .iter()
                .map(|sample| (self.time(sample.stamp), sample.tags as f64))
                .collect::<Vec<_>>(),
        );
        html::wide_grid([
            on_map.svg(LARGE),
            html::table(&["tag", "RMS residual (px)", "frames used", "rejected"], rows)
                + &count.svg(MEDIUM),
        ])
    }

    fn over_time(&self, value: impl Fn(&Scored) -> Option<f64>) -> Vec<PlotPoint> {
        self.scored
            .iter()
            .filter_map(|scored| {
                Some((self.time(self.run.samples[scored.sample].stamp), value(scored)?))
            })
            .collect()
    }
}

/// Tags from above, with their ids. Those that are `marked` get a red outline.
pub fn mat<'a>(
    tags: impl ExactSizeIterator<Item = &'a Tag>,
    marked: impl Fn(&Tag) -> bool,
) -> Plot {
    const MOST_LABELS: usize = 150;
    let mut plot = Plot::new("x (m)", "y (m)");
    let labelled = tags.len() <= MOST_LABELS;
    plot.isometric = true;
    // Where labels are crowded, the first are drawn.
    let mut tags = Vec::from_iter(tags);
    tags.sort_by(|a, b| marked(b).cmp(&marked(a)).then(b.size.total_cmp(&a.size)));
    for tag in tags {
        let corners = tag.corners().map(|corner| (corner.x, corner.y));
        plot.shape(Ink::Area, corners);
        if marked(tag) {
            plot.shape(Ink::Alert, corners.into_iter().chain([corners[0]]));
        }
        if labelled || marked(tag) {
            plot.label((tag.centre().x, tag.centre().y), tag.id.to_string());
        }
    }
    plot
}

/// The frame, with its overlay as vectors.
pub fn picture(Picture { grey, overlay, .. }: &Picture) -> String {
    let frame = grey.frame();
    let width = frame.width;
    let height = frame.height;
    let data = base64::engine::general_purpose::STANDARD
        .encode(png(&frame.packed(), width, height).unwrap_or_default());
    let line = |OverlayLine { ends: [from, to], colour: [r, g, b] }: &OverlayLine| {
        format!(
            r#"<path d="M{:.1} {:.1}L{:.1} {:.1}" stroke="rgb({r},{g},{b})"/>"#,
            from.x, from.y, to.x, to.y
        )
    };
    let label = |OverlayLabel { at, text, colour: [r, g, b] }: &OverlayLabel| {
        format!(r#"<text x="{:.1}" y="{:.1}" fill="rgb({r},{g},{b})">{text}</text>"#, at.x, at.y)
    };
    format!(
        r#"<svg viewBox="-0.5 -0.5 {width} {height}" stroke-width="{:.2}" font-size="{}"
font-weight="600"><image x="-0.5" y="-0.5" width="{width}" height="{height}"
href="data:image/png;base64,{data}"/>{}{}</svg>"#,
        width as f64 / 350.0,
        width / 36,
        overlay.lines.iter().map(line).collect::<String>(),
        overlay.labels.iter().map(label).collect::<String>(),
    )
}
