//! Reports: self-contained pages that work offline.

mod charts;
mod html;
pub mod plan;
mod plot;
mod sources;
pub mod survey;
mod tables;

use crate::evaluate::Run;
use crate::evaluate::pictures::{Exhibit, Picture};
use crate::evaluate::score::Scored;
use crate::evaluate::summary::Summary;
use crate::findings::Finding;
use crate::findings::phrases::length;
use crate::geometry::history::Stamped;
use crate::geometry::seconds;
use crate::map::TagMap;
use crate::pad::Pad;
use charts::Charts;
use plot::{BandPoint, Ink, Plot};

pub struct Exhibits {
    pub worst: Vec<Exhibit>,
    /// From the stretches with no pose.
    pub gaps: Vec<Exhibit>,
}

pub fn exhibits(run: &Run, scored: &[Scored]) -> Exhibits {
    Exhibits { worst: worst_frames(run, scored), gaps: sources::gaps(run) }
}

/// The frames with the largest errors (with no truth, residuals), and one for each kind of refusal.
fn worst_frames(run: &Run, scored: &[Scored]) -> Vec<Exhibit> {
    const WORST: usize = 3;
    /// Neighbouring frames would show the same thing.
    const FRAMES_APART: usize = 10;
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
    for (badness, index) in ranked {
        let sample = &run.samples[index];
        let Some(place) = sample.frame else { continue };
        let is_apart = run.samples.len() <= WORST * FRAMES_APART
            || exhibits.iter().all(|other| other.place.index.abs_diff(place.index) >= FRAMES_APART);
        if exhibits.len() < WORST && is_apart {
            let fault = if scored.is_empty() {
                format!("residual {badness:.2} px")
            } else {
                format!("{} off", length(badness))
            };
            let time_s = seconds(sample.stamp - run.start());
            let caption = format!("Frame {}, at {time_s:.2} s: {fault}", place.index);
            exhibits.push(Exhibit { place, map_from_body: Some(sample.map_from_body), caption });
        }
    }
    for refusals in run.reasons.values() {
        let place = refusals.first_frame;
        let caption = format!("Frame {}: {}", place.index, refusals.example);
        exhibits.push(Exhibit { place, map_from_body: None, caption });
    }
    exhibits
}

pub fn flight(
    summary: &Summary,
    run: &Run,
    scored: &[Scored],
    map: &TagMap,
    Exhibits { worst, gaps }: &Exhibits,
    pictures: &[Picture],
) -> String {
    let charts = Charts { run, scored, map };
    let figure = |exhibit: &Exhibit| {
        let picture = pictures.iter().find(|picture| picture.frame == exhibit.place)?;
        Some(html::figure(&charts::picture(picture), &exhibit.caption))
    };
    let mut legend = String::from("Poses from tags are blue.");
    if summary.followed > 0 {
        legend += " Odometry from the floor is green.";
    }
    if !run.filtered.is_empty() {
        legend += " The filter's output is pink.";
    }
    if !scored.is_empty() {
        legend += " The truth is orange.";
    }
    let legend = &legend;
    let errors = if scored.is_empty() {
        html::section(
            "Uncertainty",
            "The ±3σ band of each pose's own covariance.",
            &charts.errors(),
        )
    } else {
        let note = "Estimate minus truth, in the ±3σ band of each pose's own covariance.";
        html::section("Errors", note, &charts.errors())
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
        errors,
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
pub fn pad(name: &str, verdict: &str, pads: &[Stamped<Pad>], warnings: &[Finding]) -> String {
    const STATES: [&str; 7] =
        ["x (m)", "y (m)", "z (m)", "normal x", "normal y", "normal z", "radius (m)"];
    let state = |(index, label): (usize, &str)| {
        let points: Vec<_> = pads
            .iter()
            .map(|Stamped { stamp, value: pad }| BandPoint {
                time: seconds(stamp - pads[0].stamp),
                centre: pad.state[index],
                reach: 3.0 * pad.covariance[(index, index)].sqrt(),
            })
            .collect();
        let mut plot = Plot::new("time (s)", label);
        // The first bands are huge by design, so the later ones set the scale.
        let settled =
            points[points.len() / 8..].iter().flat_map(|BandPoint { centre, reach, .. }| {
                [centre - 2.0 * reach, centre + 2.0 * reach]
            });
        plot.y_range = Some(plot::range(settled));
        plot.band(&points);
        plot.series(
            Ink::Estimate,
            &points
                .iter()
                .map(|BandPoint { time, centre: value, .. }| (*time, *value))
                .collect::<Vec<_>>(),
        );
        plot.svg(charts::SMALL)
    };
    let states = html::grid(STATES.into_iter().enumerate().filter(|_| !pads.is_empty()).map(state));
    let note = "The circle's centre and upward normal in the body frame, and its radius, each \
                in its ±3σ band.";
    html::page(
        name,
        verdict,
        &(html::alert("Warnings", warnings.iter().map(Finding::remark))
            + &html::section("Convergence", note, &states)),
    )
}
