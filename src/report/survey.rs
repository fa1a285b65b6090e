//! The report and the drawing of a survey.

use super::plot::{Ink, Plot};
use super::{charts, html};
use crate::findings::Finding;
use crate::findings::phrases::length;
use crate::survey::{Coverage, Survey, SurveyedLens};

const SIZE: (u32, u32) = (560, 440);

/// The map from above, as SVG. Tags that have moved have a red outline.
pub fn drawing(survey: &Survey) -> String {
    let mut plot =
        charts::mat(survey.map.tags().iter(), |tag| survey.moved_m.contains_key(&tag.id));
    for tag in survey.map.tags() {
        plot.shape(
            Ink::Estimate,
            [[1.0, -0.4], [1.5, 0.0], [1.0, 0.4]]
                .map(|place| (tag.point(place).x, tag.point(place).y)),
        );
    }
    plot.svg((800, 700))
}

pub fn lens_rows(lens: &SurveyedLens) -> [[String; 2]; 4] {
    let SurveyedLens { calibration, uncertainty, readout_s, .. } = lens;
    let [fx, fy, cx, cy] = lens.intrinsics;
    [
        ["focal lengths".into(), format!("{fx:.2}, {fy:.2} ± {:.2} px", uncertainty.focal * fx)],
        ["centre".into(), format!("{cx:.2}, {cy:.2} ± {:.2} px", uncertainty.centre_px)],
        [calibration.model.clone(), format!("{:.4?}", calibration.distortion)],
        [
            "readout".into(),
            if uncertainty.readout_s > 0.0 {
                format!("{:.2} ± {:.2} ms", readout_s * 1e3, uncertainty.readout_s * 1e3)
            } else {
                "not estimated".into()
            },
        ],
    ]
}

pub fn page(name: &str, survey: &Survey) -> String {
    let figures = [
        (survey.tags.len().to_string(), "tags"),
        (survey.frames.to_string(), "frames"),
        (format!("{:.2} px", survey.error_px), "RMS reprojection error"),
        (format!("{:.0}%", 100.0 * survey.coverage.share()), "of the image covered"),
    ];

    let tags = survey.tags.iter().map(|(id, tag)| {
        vec![
            id.to_string(),
            tag.views.to_string(),
            format!("{:.2}", tag.error_px),
            length(tag.sigma_m),
        ]
    });
    let error_px = |(count, squares): (usize, f64)| (squares / count as f64).sqrt();
    let image = [
        html::figure(&patches(&survey.coverage, |(count, _)| count as f64, 0), "Corners seen"),
        html::figure(&patches(&survey.coverage, error_px, 2), "Their RMS error in pixels"),
    ];
    let content = [
        html::figures(figures),
        html::alert(
            "What another walk would add",
            survey.camera.iter().flat_map(|camera| &camera.advice).map(Finding::remark),
        ),
        html::alert("Tags", survey.remarks()),
        html::section(
            "Camera",
            "",
            &html::prose(html::table(
                &["", "found"],
                survey.camera.iter().flat_map(lens_rows).map(Vec::from),
            )),
        ),
        html::section(
            "Map",
            "Each arrow is a tag's x axis. Tags that have moved have a red outline.",
            &drawing(survey),
        ),
        html::section(
            "Over the image",
            "No tag was seen in a white patch, so the lens is only a guess there.",
            &html::wide_grid(image),
        ),
        html::section(
            "Each tag",
            "",
            &html::table(&["tag", "frames", "E* (px)", "σ position"], tags),
        ),
    ];
    html::page(name, &survey.verdict(), &content.concat())
}

/// The image, with each patch as red as its `value` is large.
fn patches(coverage: &Coverage, value: impl Fn((usize, f64)) -> f64, decimals: usize) -> String {
    let most = coverage
        .patches
        .as_flattened()
        .iter()
        .map(|patch| value(*patch))
        .fold(f64::MIN_POSITIVE, f64::max);
    let width = coverage.size[0] as f64 / Coverage::COLUMNS as f64;
    let height = coverage.size[1] as f64 / Coverage::ROWS as f64;
    let mut plot = Plot::new("column", "row, from the bottom");
    plot.isometric = true;
    plot.shape(
        Ink::Estimate,
        [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]
            .map(|[x, y]| ((x * coverage.size[0]) as f64, (y * coverage.size[1]) as f64)),
    );
    for (row, patches) in coverage.patches.iter().rev().enumerate() {
        for (column, patch) in patches.iter().enumerate().filter(|(_, patch)| patch.0 > 0) {
            let at = |[x, y]: [f64; 2]| ((column as f64 + x) * width, (row as f64 + y) * height);
            plot.shape(
                Ink::Heat((255.0 * value(*patch) / most) as u8),
                [[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]].map(at),
            );
            plot.label(at([0.5, 0.5]), format!("{:.decimals$}", value(*patch)));
        }
    }
    plot.svg(SIZE)
}
