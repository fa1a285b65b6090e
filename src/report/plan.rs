//! The page of a plan: for each height, where a pose is to be expected and how good it is.

use super::html;
use super::plot::{Ink, Plot};
use crate::findings::phrases::length;
use crate::geometry::statistics::rms;
use crate::map::TagMap;
use crate::plan::forecast::{Area, Forecast};

/// The standard deviations that are drawn palest and reddest, in metres.
const SIGMA_RANGE_M: [f64; 2] = [0.003, 0.1];

pub fn summary(forecast: &Forecast) -> String {
    let sigma = forecast.median_sigma_m().map(|it| format!(", with a median σ of {}", length(it)));
    format!(
        "At {} m, {:.1}% of places and headings have a pose{}.",
        forecast.height_m,
        100.0 * forecast.share(),
        sigma.unwrap_or_default()
    )
}

pub fn page(name: &str, headline: &str, map: &TagMap, forecasts: &[Forecast]) -> String {
    let figures = forecasts.iter().map(|it| html::figure(&drawing(it, map), &summary(it)));
    let note = "Each number is the standard deviation of position in millimetres, from the \
                estimator's own covariance on a sharp rendered frame. A cross marks a place that \
                has no pose at some heading, and a white one has none at all.";
    let tags = super::charts::mat(map.tags().iter(), |_| false).svg((800, 700));
    let content = [
        html::section("Where a pose is to be expected", note, &html::wide_grid(figures)),
        html::section("Map", "", &tags),
    ];
    html::page(name, headline, &content.concat())
}

fn drawing(forecast: &Forecast, map: &TagMap) -> String {
    let [best, worst] = SIGMA_RANGE_M;
    let mut plot = Plot::new("x (m)", "y (m)");
    plot.isometric = true;
    for cell in &forecast.cells {
        let Area { low, high } = cell.area;
        let sigma_m = rms(cell.sigmas_m.into_iter().flatten());
        if sigma_m.is_nan() {
            continue;
        }
        let heat = (sigma_m / best).ln() / (worst / best).ln();
        let corners = [(low.x, low.y), (high.x, low.y), (high.x, high.y), (low.x, high.y)];
        plot.shape(Ink::Heat((255.0 * heat) as u8), corners);
        let middle = (low + high) / 2.0;
        let has_gap = cell.sigmas_m.contains(&None);
        let text = if has_gap { "×".into() } else { format!("{:.0}", 1e3 * sigma_m) };
        plot.label((middle.x, middle.y), text);
    }
    for tag in map.tags() {
        plot.shape(Ink::Area, tag.corners().map(|corner| (corner.x, corner.y)));
    }
    plot.svg((800, 700))
}
