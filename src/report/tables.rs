//! The parts of a report that come from the summary alone, for one bag or for several.

use super::charts::AXES;
use super::html;
use crate::error::counted;
use crate::evaluate::score::{Residuals, Statistics};
use crate::evaluate::summary::Summary;
use crate::findings::Group;
use crate::findings::phrases::length;

/// The headline figures, and whatever needs attention.
pub fn opening(summary: &Summary) -> String {
    let accuracy = summary.accuracy.as_ref();
    let percent = |share: f64| format!("{:.1}%", share * 100.0);
    let consistency = accuracy.and_then(|accuracy| accuracy.consistency);
    let figures = [
        (summary.solved_share().map(percent), "frames with a pose"),
        (accuracy.map(|accuracy| length(accuracy.position_m.rms)), "RMS position error"),
        (accuracy.map(|accuracy| format!("{:.3}°", accuracy.angle_deg.rms)), "RMS angle error"),
        (
            consistency.map(|consistency| format!("{:.2}", consistency.nees.mean)),
            "mean NEES (6 is ideal)",
        ),
        (consistency.map(|consistency| percent(consistency.inside_99)), "inside the 99% gate"),
        (
            summary
                .residual_px
                .filter(|_| accuracy.is_none())
                .map(|residual| format!("{:.2} px", residual.median)),
            "median residual",
        ),
        (summary.solve_ms.map(|time| format!("{:.2} ms", time.median)), "median time a frame"),
        (summary.latency_ms.map(|time| format!("{:.2} ms", time.median)), "median latency"),
    ];
    let check = |check: &crate::evaluate::summary::LimitCheck| {
        let value = check.value.map_or("not measured".into(), |value| format!("{value:.5}"));
        vec![
            format!("--{}", check.name),
            check.limit.to_string(),
            value,
            if check.passed { "passed" } else { "FAILED" }.into(),
        ]
    };
    let reasons = summary.reasons.iter().map(|(name, refusals)| {
        vec![(*name).into(), refusals.frames.to_string(), refusals.example.clone()]
    });
    let in_use = (summary.setup.iter().flat_map(|setup| setup.rows()))
        .map(|row| vec![row.key.replace('_', " "), row.value]);
    let of_group = |group| summary.findings.iter().filter(move |remark| remark.group == group);
    let states =
        of_group(Group::State).map(|remark| vec![remark.id.into(), remark.message.clone()]);
    [
        html::figures(figures.into_iter().filter_map(|(value, caption)| Some((value?, caption)))),
        html::alert("Set-up to correct", of_group(Group::Advice)),
        html::alert("Warnings", of_group(Group::Warning)),
        html::section(
            "At times",
            "What the diagnostics said of the flight itself.",
            &html::prose(html::table(&["id", "last message"], states)),
        ),
        html::section("In use", "", &html::prose(html::table(&["", "source"], in_use))),
        html::section(
            "Limits",
            "",
            &html::table(&["", "limit", "measured", "result"], summary.checks.iter().map(check)),
        ),
        html::section(
            "Frames without a pose",
            "",
            &html::prose(html::table(&["reason", "frames", "the first of them"], reasons)),
        ),
    ]
    .concat()
}

pub fn statistics(summary: &Summary) -> String {
    let accuracy = summary.accuracy.as_ref();
    let rows = [
        ("position error (mm)", accuracy.map(|accuracy| accuracy.position_m), 1e3),
        ("angle error (°)", accuracy.map(|accuracy| accuracy.angle_deg), 1.0),
        ("NEES", accuracy.and_then(|accuracy| Some(accuracy.consistency?.nees)), 1.0),
        ("residual (px)", summary.residual_px, 1.0),
        ("time a frame (ms)", summary.solve_ms, 1.0),
        ("latency (ms)", summary.latency_ms, 1.0),
    ];
    let row = |(name, statistics, factor): (&str, Option<Statistics>, f64)| {
        statistics.map(|s| {
            numbers(
                name,
                [s.mean, s.rms, s.median, s.p99, s.max]
                    .map(|value| format!("{:.3}", value * factor)),
            )
        })
    };
    let bias = accuracy.map(|accuracy| {
        numbers(
            "bias",
            (0..6).map(|axis| {
                if axis < 3 {
                    length(accuracy.bias[axis])
                } else {
                    format!("{:.4}°", accuracy.bias[axis].to_degrees())
                }
            }),
        )
    });
    let note = accuracy.zip(summary.truth.as_ref()).map_or(String::new(), |(accuracy, truth)| {
        let gates = accuracy.consistency.map(|gates| {
            format!(
                " {:.1}% are inside the 95% gate, and {:.1}% inside the 99% gate.",
                gates.inside_95 * 100.0,
                gates.inside_99 * 100.0
            )
        });
        format!(
            "Of {}, against {truth}.{}",
            counted(accuracy.compared, "pose"),
            gates.unwrap_or_default()
        )
    });
    let tables = [
        html::table(
            &["", "mean", "RMS", "median", "99th", "worst"],
            rows.into_iter().filter_map(row),
        ),
        html::table(&[&[""], &AXES[..]].concat(), bias),
    ];
    html::section("Statistics", &note, &html::wide_grid(tables))
}

pub fn residuals(title: &str, r: Option<&Residuals>) -> String {
    let table = |caption: &str, rows: &[[f64; 6]; 6]| {
        html::figure(
            &html::table(
                &[&[""], &AXES[..]].concat(),
                AXES.iter()
                    .zip(rows)
                    .map(|(axis, row)| numbers(axis, row.map(|value| format!("{value:.2e}")))),
            ),
            caption,
        )
    };
    let tables = r.into_iter().flat_map(|r| {
        [
            table("About the mean", &r.about_mean),
            table("About zero, which includes the bias", &r.about_zero),
        ]
    });
    html::section(
        title,
        "The covariance of the errors, in metres and radians.",
        &html::wide_grid(tables),
    )
}

fn numbers(name: &str, cells: impl IntoIterator<Item = String>) -> Vec<String> {
    [name.to_string()].into_iter().chain(cells).collect()
}
