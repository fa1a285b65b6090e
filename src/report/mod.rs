//! Reports: self-contained pages that work offline.

mod charts;
mod html;
mod plot;
mod sources;
pub mod survey;
mod tables;

use crate::evaluate::Run;
use crate::evaluate::replay::Picture;
use crate::evaluate::score::Scored;
use crate::evaluate::summary::{Summary, length};
use crate::geometry::{Pose, Stamp, seconds};
use crate::map::TagMap;
use crate::pad::Pad;
use crate::pipeline::Place;
use charts::Charts;
use plot::{Ink, Plot};

/// A frame to show, with its pose if it had one, and its caption.
pub type Exhibit = ((Place, Option<Pose>), String);

/// The worst frames, and those from gaps.
pub fn exhibits(run: &Run, scored: &[Scored]) -> [Vec<Exhibit>; 2] {
    [worst_frames(run, scored), sources::gaps(run)]
}

/// The frames with the largest errors (with no truth, residuals), and one for each kind of refusal.
fn worst_frames(run: &Run, scored: &[Scored]) -> Vec<Exhibit> {
    const WORST: usize = 3;
    /// Neighbouring frames would show the same thing.
    const APART: usize = 10;
    let mut ranked: Vec<(f64, usize)> = match scored {
        [] => run
            .samples
            .iter()
            .enumerate()
            .map(|(index, sample)| (sample.residual_px, index))
            .collect(),
        _ => scored.iter().map(|scored| (scored.distance_m(), scored.sample)).collect(),
    };
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut exhibits: Vec<Exhibit> = Vec::new();
    for (badness, sample) in
        ranked.into_iter().map(|(badness, index)| (badness, &run.samples[index]))
    {
        let is_apart = |frame: &Place| {
            run.samples.len() <= WORST * APART
                || exhibits.iter().all(|((other, _), _)| other.index.abs_diff(frame.index) >= APART)
        };
        if let Some(frame) = sample.frame.filter(|frame| exhibits.len() < WORST && is_apart(frame))
        {
            let fault = if scored.is_empty() {
                format!("residual {badness:.2} px")
            } else {
                format!("{} off", length(badness))
            };
            exhibits.push((
                (frame, Some(sample.map_from_body)),
                format!(
                    "Frame {}, at {:.2} s: {fault}",
                    frame.index,
                    seconds(sample.stamp - run.start())
                ),
            ));
        }
    }
    exhibits.extend(run.reasons.values().map(|refusals| {
        (
            (refusals.first_frame, None),
            format!("Frame {}: {}", refusals.first_frame.index, refusals.example),
        )
    }));
    exhibits
}

pub fn flight(
    summary: &Summary,
    run: &Run,
    scored: &[Scored],
    map: &TagMap,
    [worst, gaps]: &[Vec<Exhibit>; 2],
    pictures: &[Picture],
) -> String {
    let charts = Charts { run, scored, map };
    let figure = |((frame, _), caption): &Exhibit| {
        Some(html::figure(
            &charts::picture(pictures.iter().find(|picture| picture.frame == *frame)?),
            caption,
        ))
    };
    let inks = [
        (true, "Poses from tags are blue."),
        (summary.followed > 0, " Odometry from the floor is green."),
        (!run.filtered.is_empty(), " The filter's output is pink."),
        (!scored.is_empty(), " The truth is orange."),
    ];
    let legend =
        &inks.iter().filter(|(is_drawn, _)| *is_drawn).map(|(_, words)| *words).collect::<String>();
    let (errors_title, errors_note) = match scored {
        [] => ("Uncertainty", "The ±3σ band of each pose's own covariance."),
        _ => ("Errors", "Estimate minus truth, in the ±3σ band of each pose's own covariance."),
    };
    let content = [
        tables::opening(summary),
        html::section("Trajectory", legend, &charts.trajectory()),
        html::section("Source", "What each frame's estimate came from.", &sources::chart(run)),
        html::section(
            "Gaps",
            "A frame from each long stretch with no pose from tags.",
            &html::grid(gaps.iter().filter_map(figure)),
        ),
        html::section(errors_title, errors_note, &charts.errors()),
        html::section(
            "What the uncertainty is made of",
            summary.uncertainty.as_ref().map_or("", |uncertainty| &uncertainty.next_step),
            &charts.causes(),
        ),
        html::section("Each axis over time", legend, &charts.axes()),
        html::section(
            "Consistency",
            "With an honest covariance, NEES averages 6 (orange) and is above the 99% gate (red) \
             once in a hundred.",
            &charts.consistency(),
        ),
        tables::statistics(summary),
        tables::residuals("R", summary.accuracy.as_ref().and_then(|accuracy| accuracy.r.as_ref())),
        html::section(
            "Residuals by tag",
            "The redder a tag, the further it lies from where the poses put it. The worst are \
             listed.",
            &charts.tags(),
        ),
        html::section(
            "Worst frames",
            "Used tags are green and rejected ones red. Yellow crosses are the reprojected \
             corners.",
            &html::grid(worst.iter().filter_map(figure)),
        ),
    ];
    html::page(&summary.name, &summary.verdict, &content.concat())
}

/// The page over several bags, whose own reports are in `folders`.
pub fn overview(summary: &Summary, folders: &[String]) -> String {
    let bag = |(bag, folder): (&Summary, &String)| html::figure(&html::link(folder), &bag.verdict);
    let content = [
        tables::opening(summary),
        html::section("Bags", "", &html::wide_grid(summary.bags.iter().zip(folders).map(bag))),
        tables::statistics(summary),
        tables::residuals(
            "R, pooled over all poses",
            summary.accuracy.as_ref().and_then(|accuracy| accuracy.r.as_ref()),
        ),
        tables::residuals("R, averaged over bags", summary.r_averaged.as_ref()),
    ];
    html::page(&summary.name, &summary.verdict, &content.concat())
}

/// The convergence of the landing circle's seven states.
pub fn pad(name: &str, verdict: &str, pads: &[(Stamp, Pad)], warnings: &[String]) -> String {
    const STATES: [&str; 7] =
        ["x (m)", "y (m)", "z (m)", "normal x", "normal y", "normal z", "radius (m)"];
    let state = |(index, label): (usize, &str)| {
        let points: Vec<_> = pads
            .iter()
            .map(|(stamp, pad)| {
                (
                    seconds(stamp - pads[0].0),
                    pad.state[index],
                    3.0 * pad.covariance[(index, index)].sqrt(),
                )
            })
            .collect();
        let mut plot = Plot::new("time (s)", label);
        // The first bands are huge by design, so the later ones set the scale.
        let settled = points[points.len() / 8..]
            .iter()
            .flat_map(|(_, centre, reach)| [centre - 2.0 * reach, centre + 2.0 * reach]);
        plot.y_range = Some(plot::range(settled));
        plot.band(&points);
        plot.series(
            Ink::Estimate,
            &points.iter().map(|(time, value, _)| (*time, *value)).collect::<Vec<_>>(),
        );
        plot.svg(charts::SMALL)
    };
    let states = html::grid(STATES.into_iter().enumerate().filter(|_| !pads.is_empty()).map(state));
    let note = "The circle's centre and upward normal in the body frame, and its radius, each in its ±3σ \
         band.";
    html::page(
        name,
        verdict,
        &(html::alert("Warnings", warnings) + &html::section("Convergence", note, &states)),
    )
}
