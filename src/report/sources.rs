//! Where each frame's estimate came from: the tags, the floor, or nowhere.

use super::html;
use super::plot::{Ink, PALETTE, Plot};
use crate::evaluate::Run;
use crate::evaluate::pictures::Exhibit;
use crate::floor::OdometrySource;
use crate::geometry::seconds;
use crate::pipeline::Place;

/// Each source's name and its colour in the palette. Its index is also its row in the chart, from
/// the top.
const SOURCES: [(&str, usize); 3] = [("tags", 4), ("floor", 1), ("nothing", 5)];
const TAGS: usize = 0;
pub const FLOOR_INK: Ink = Ink::Cause(SOURCES[1].1);

/// Frames in a row with one source.
struct Span {
    source: usize,
    from_s: f64,
    to_s: f64,
    middle: Place,
}

fn spans(run: &Run) -> Vec<Span> {
    let source = |index: usize| match run.timeline[index].source {
        Some(OdometrySource::Fix) => TAGS,
        Some(OdometrySource::Floor) => 1,
        None => 2,
    };
    let time = |index: usize| seconds(run.timeline[index].stamp - run.start());
    let indices = Vec::from_iter(0..run.timeline.len());
    let span = |frames: &[usize]| Span {
        source: source(frames[0]),
        from_s: time(frames[0]),
        to_s: time((frames[0] + frames.len()).min(indices.len() - 1)),
        middle: run.timeline[frames[frames.len() / 2]].place,
    };
    indices.chunk_by(|a, b| source(*a) == source(*b)).map(span).collect()
}

pub fn chart(run: &Run) -> String {
    let spans = spans(run);
    let mut plot = Plot::new("time (s)", "");
    if spans.is_empty() {
        return String::new();
    }
    plot.y_range = Some(-2.6..0.6);
    plot.has_y_axis = false;
    for Span { source, from_s, to_s, .. } in &spans {
        let row = -(*source as f64);
        plot.shape(
            Ink::Bar(SOURCES[*source].1),
            [(*from_s, row - 0.4), (*to_s, row - 0.4), (*to_s, row + 0.4), (*from_s, row + 0.4)],
        );
    }
    html::legend(SOURCES.map(|(name, colour)| (name, PALETTE[colour]))) + &plot.svg((1120, 120))
}

/// A frame from the middle of each long stretch with no tag pose, the longest first.
pub fn gaps(run: &Run) -> Vec<Exhibit> {
    const LONG_S: f64 = 0.5;
    /// Each picture adds to the page's size.
    const MOST: usize = 12;
    let mut gaps = spans(run);
    gaps.retain(|span| span.source != TAGS && span.to_s - span.from_s >= LONG_S);
    gaps.sort_by(|a, b| (b.to_s - b.from_s).total_cmp(&(a.to_s - a.from_s)));
    let exhibit = |Span { from_s, to_s, middle, .. }: &Span| {
        let outcome = match run.odometry.iter().find(|it| it.frame == *middle).map(|it| &it.outcome)
        {
            Some(Ok(_)) => "odometry followed the floor".into(),
            Some(Err(lost)) => format!("no odometry, because {lost}"),
            None => "no pose".into(),
        };
        let caption = format!("From {from_s:.2} s to {to_s:.2} s: {outcome}.");
        Exhibit { place: *middle, map_from_body: None, caption }
    };
    gaps.iter().take(MOST).map(exhibit).collect()
}
