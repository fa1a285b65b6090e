//! What summary.json holds, and the verdict that opens a report.

use super::causes::Budget;
use super::score::{Accuracy, Residuals, Scored, Statistics};
use super::{Diagnosis, Refusals, Run};
use crate::error::counted;
use crate::estimate::Reason;
use crate::findings::phrases::length;
use crate::findings::{Group, Remark};
use crate::pipeline::status::Provenance;
use serde::Serialize;
use std::collections::BTreeMap;

/// Limits that turn a run into a pass or a fail.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
#[command(next_help_heading = "Limits (exit status 1 if one is not met)")]
pub struct Limits {
    /// Largest RMS position error
    #[arg(long, value_name = "METRES")]
    max_rms: Option<f64>,
    /// Largest position error of any pose
    #[arg(long, value_name = "METRES")]
    max_error: Option<f64>,
    /// Largest RMS angle error
    #[arg(long, value_name = "DEGREES")]
    max_angle_rms: Option<f64>,
    /// Largest mean NEES; an honest covariance has 6
    #[arg(long, value_name = "NEES")]
    max_nees: Option<f64>,
    /// Least share of frames with a pose, from 0 to 1
    #[arg(long, value_name = "SHARE")]
    min_solved: Option<f64>,
}

#[derive(Clone, Debug, Serialize)]
pub struct LimitCheck {
    pub name: &'static str,
    pub limit: f64,
    /// `None` if it could not be measured, which fails.
    pub value: Option<f64>,
    pub passed: bool,
}

#[derive(Clone, Debug, Serialize)]
pub struct Summary {
    pub format: u32,
    pub name: String,
    pub verdict: String,
    /// There is a pose, and every limit is met.
    pub passed: bool,
    pub checks: Vec<LimitCheck>,
    pub frames: Option<usize>,
    pub solved: usize,
    pub tracked: usize,
    /// Frames with no pose whose odometry came from the floor.
    pub followed: usize,
    pub reasons: BTreeMap<&'static str, Refusals>,
    /// What the estimator used, if it ran here and on one bag.
    pub setup: Option<Provenance>,
    pub truth: Option<String>,
    pub accuracy: Option<Accuracy>,
    /// For several bags, beside the pooled R in `accuracy`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub r_averaged: Option<Residuals>,
    /// What the covariance is made of, if the poses were estimated here.
    #[serde(rename = "doubt")]
    pub uncertainty: Option<Budget>,
    pub residual_px: Option<Statistics>,
    /// These two are times, and so differ from run to run.
    pub solve_ms: Option<Statistics>,
    pub latency_ms: Option<Statistics>,
    pub findings: Vec<Remark>,
    /// The messages of two groups of those findings.
    pub advice: Vec<String>,
    pub warnings: Vec<String>,
    /// Of one bag.
    pub diagnostics: Vec<Diagnosis>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub bags: Vec<Summary>,
}

#[derive(Clone, Copy)]
pub struct ScoredRun<'a> {
    pub run: &'a Run,
    pub scored: &'a [Scored],
}

impl Summary {
    /// Of one run, or of several pooled.
    pub fn of(name: &str, runs: &[ScoredRun], limits: &Limits) -> Self {
        let each = || runs.iter().map(|scored| scored.run);
        let samples = || each().flat_map(|run| &run.samples);
        let mut reasons = BTreeMap::new();
        for (reason, refusals) in each().flat_map(|run| &run.reasons) {
            reasons.entry(*reason).or_insert(Refusals { frames: 0, ..refusals.clone() }).frames +=
                refusals.frames;
        }
        let mut findings = Vec::new();
        for run in each() {
            for finding in &run.findings {
                let mut remark = finding.remark();
                if runs.len() > 1 {
                    remark.message = format!("{}: {}", run.name, remark.message);
                }
                findings.push(remark);
            }
        }
        let messages = |group: Group| {
            let remarks = findings.iter().filter(|remark| remark.group == group);
            remarks.map(|remark| remark.message.clone()).collect()
        };
        let mut summary = Self {
            format: 1,
            name: name.into(),
            verdict: String::new(),
            passed: false,
            checks: Vec::new(),
            frames: each().map(|run| run.frames).sum(),
            solved: samples().count(),
            tracked: samples().filter(|sample| sample.tracked).count(),
            followed: each()
                .flat_map(|run| &run.odometry)
                .filter(|it| it.tags == 0 && it.outcome.is_ok())
                .count(),
            reasons,
            setup: each().find_map(|run| run.provenance.clone()).filter(|_| runs.len() == 1),
            truth: each().find_map(|run| Some(run.truth.as_ref()?.source.clone())),
            accuracy: Accuracy::of(runs.iter().flat_map(|run| run.scored)),
            r_averaged: None,
            uncertainty: Budget::of(samples()),
            residual_px: Statistics::of(
                samples().filter(|sample| sample.tags > 0).map(|sample| sample.residual_px),
            ),
            solve_ms: Statistics::of(each().flat_map(|run| run.solve_ms.iter().copied())),
            latency_ms: Statistics::of(each().flat_map(|run| run.latency_ms.iter().copied())),
            advice: messages(Group::Advice),
            warnings: messages(Group::Warning),
            findings,
            diagnostics: if let [ScoredRun { run, .. }] = runs {
                run.diagnostics.clone()
            } else {
                Vec::new()
            },
            bags: Vec::new(),
        };
        if runs.len() > 1 {
            summary.bags =
                runs.iter().map(|one| Self::of(&one.run.name, &[*one], limits)).collect();
            summary.r_averaged = Residuals::average(
                &summary.bags.iter().filter_map(|bag| bag.accuracy.as_ref()?.r).collect::<Vec<_>>(),
            );
        }
        summary.checks = summary.check(limits);
        summary.passed = summary.solved > 0
            && summary.checks.iter().all(|check| check.passed)
            && summary.bags.iter().all(|bag| bag.passed);
        summary.verdict = summary.verdict();
        summary
    }

    /// Of the frames that do not merely repeat the one before.
    pub fn solved_share(&self) -> Option<f64> {
        let repeated = self.reasons.get(Reason::Repeated.name()).map_or(0, |it| it.frames);
        self.frames.map(|frames| self.solved as f64 / frames.saturating_sub(repeated).max(1) as f64)
    }

    fn check(&self, limits: &Limits) -> Vec<LimitCheck> {
        let accuracy = self.accuracy.as_ref();
        let at_most = |name, limit: Option<f64>, value: Option<f64>| {
            let limit = limit?;
            Some(LimitCheck {
                name,
                limit,
                value,
                passed: value.is_some_and(|value| value <= limit),
            })
        };
        let at_least = |name, limit: Option<f64>, value: Option<f64>| {
            let limit = limit?;
            Some(LimitCheck {
                name,
                limit,
                value,
                passed: value.is_some_and(|value| value >= limit),
            })
        };
        let consistency = accuracy.and_then(|accuracy| accuracy.consistency);
        let checks = [
            at_most("max-rms", limits.max_rms, accuracy.map(|it| it.position_m.rms)),
            at_most("max-error", limits.max_error, accuracy.map(|it| it.position_m.max)),
            at_most("max-angle-rms", limits.max_angle_rms, accuracy.map(|it| it.angle_deg.rms)),
            at_most("max-nees", limits.max_nees, consistency.map(|it| it.nees.mean)),
            at_least("min-solved", limits.min_solved, self.solved_share()),
        ];
        checks.into_iter().flatten().collect()
    }

    fn verdict(&self) -> String {
        if self.solved == 0 {
            let commonest = self.reasons.values().max_by_key(|refusals| refusals.frames);
            return commonest.map_or("There is no pose to score.".into(), |refusals| {
                format!("No frame has a pose: {}.", refusals.example)
            });
        }
        let failed: Vec<String> = self
            .checks
            .iter()
            .filter(|check| !check.passed)
            .map(|check| format!("--{}", check.name))
            .collect();
        let outcome = match (failed.is_empty(), self.passed) {
            (false, _) => format!("Failed {}: ", failed.join(" and ")),
            (true, false) => "Failed in at least one bag: ".into(),
            (true, true) if self.checks.is_empty() => String::new(),
            (true, true) => "Passed: ".into(),
        };
        let solved =
            self.frames.map_or(format!("{} read", counted(self.solved, "pose")), |frames| {
                format!(
                    "{} of {} {} a pose",
                    self.solved,
                    counted(frames, "frame"),
                    if self.solved == 1 { "has" } else { "have" }
                )
            });
        let accuracy = match (&self.accuracy, &self.truth) {
            (Some(accuracy), _) => format!(
                "{} and {:.3}° RMS from the truth{}",
                length(accuracy.position_m.rms),
                accuracy.angle_deg.rms,
                honesty(accuracy)
            ),
            (None, Some(_)) => "but the truth covers none of them".into(),
            (None, None) => "with no truth to compare".into(),
        };
        format!(
            "{outcome}{solved}, {accuracy}{}.",
            if self.advice.is_empty() { "" } else { "; the set-up needs attention" }
        )
    }
}

fn honesty(accuracy: &Accuracy) -> &'static str {
    /// Of an honest covariance's poses, 99% are inside that gate. Errors that last make a flight's
    /// share vary.
    const LEAST_INSIDE: f64 = 0.95;
    match accuracy.consistency {
        None => "",
        Some(consistency)
            if consistency.nees.mean > 12.0 || consistency.inside_99 < LEAST_INSIDE =>
        {
            ", with a covariance that is too small"
        }
        Some(consistency) if consistency.nees.mean < 3.0 => ", with a covariance on the safe side",
        Some(_) => ", with a covariance that can be believed",
    }
}
