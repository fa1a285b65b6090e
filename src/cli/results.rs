//! Scores runs, and writes and prints what `replay` and `evaluate` give.

use super::files::covariance_columns;
use super::terminal::{say, tell_remark};
use crate::error::{Result, bail, counted};
use crate::evaluate::score::{Scored, score};
use crate::evaluate::stream::Stream;
use crate::evaluate::summary::{Limits, ScoredRun, Summary};
use crate::evaluate::{OdometrySample, Run, alignment, pictures};
use crate::findings::phrases::length;
use crate::formats::output::Outputs;
use crate::formats::track::{pose_text, push_numbers};
use crate::geometry::{Pose, Stamp};
use crate::report;
use crate::setup::Setup;
use nalgebra::Matrix6;
use std::io::Write;
use std::path::Path;

pub struct Results<'a> {
    pub setup: &'a Setup,
    pub outputs: &'a Outputs,
    pub limits: &'a Limits,
}

impl Results<'_> {
    /// Refuses a folder in which a result would replace an input, before any work is done.
    pub fn check(&self, folder: &Path) -> Result<()> {
        if folder.exists() && !folder.is_dir() {
            bail!("{}: it is a file; give a folder for --out", folder.display());
        }
        ["poses.csv", "poses.tum", "odometry.csv", "summary.json", "report.html"]
            .iter()
            .try_for_each(|name| self.outputs.check(&folder.join(name)))
    }

    /// Scores one run, adds the advice that its truth gives, and writes its files.
    pub fn write(
        &self,
        run: &mut Run,
        stream: Option<&Stream>,
        folder: &Path,
    ) -> Result<Vec<Scored>> {
        let angles = self.setup.config.covariance.angles;
        // With a wrong lens or map, the mount and the clock would be blamed for that.
        if !run.set_up_is_suspect {
            let mount = run.mount.as_ref().unwrap_or(&self.setup.camera.mount).body_from_sensor;
            run.findings.extend(alignment::advice(run, &mount, angles));
        }
        let scored = score(run, angles, &self.setup.config.truth.noise.into());
        let summary = Summary::of(&run.name, &[ScoredRun { run, scored: &scored }], self.limits);
        let exhibits = report::exhibits(run, &scored);
        let wanted: Vec<_> = exhibits.worst.iter().chain(&exhibits.gaps).collect();
        let pictures = match stream {
            Some(stream) => pictures::read(stream, self.setup, &wanted)?,
            None => Vec::new(),
        };

        self.outputs.write(&folder.join("poses.csv"), |file| {
            writeln!(file, "{}", pose_columns())?;
            run.samples.iter().try_for_each(|it| {
                writeln!(file, "{}", pose_row(it.stamp, &it.map_from_body, it.tags, &it.covariance))
            })
        })?;
        if !run.odometry.is_empty() {
            self.outputs
                .write(&folder.join("odometry.csv"), |file| write_odometry(file, &run.odometry))?;
        }
        self.outputs.write(&folder.join("poses.tum"), |file| {
            run.samples.iter().try_for_each(|sample| {
                writeln!(file, "{}", pose_text(sample.stamp, &sample.map_from_body, ' '))
            })
        })?;
        self.write_summary(
            &summary,
            report::flight(&summary, run, &scored, &self.setup.map, &exhibits, &pictures),
            folder,
        )?;
        Ok(scored)
    }

    pub fn write_summary(&self, summary: &Summary, page: String, folder: &Path) -> Result<()> {
        self.outputs.write(&folder.join("summary.json"), |file| {
            serde_json::to_writer_pretty(&mut *file, summary)
                .map_err(Into::into)
                .and_then(|()| writeln!(file))
        })?;
        self.outputs.write_bytes(&folder.join("report.html"), page)
    }
}

fn pose_columns() -> String {
    format!("t,x,y,z,qx,qy,qz,qw,tags{}", covariance_columns(6))
}

fn pose_row(stamp: Stamp, pose: &Pose, tags: usize, covariance: &Matrix6<f64>) -> String {
    let mut line = format!("{},{tags}", pose_text(stamp, pose, ','));
    push_numbers(&mut line, &covariance.transpose(), ',');
    line
}

fn write_odometry(file: &mut dyn Write, samples: &[OdometrySample]) -> std::io::Result<()> {
    writeln!(
        file,
        "{},vx,vy,vz,wx,wy,wz{}",
        pose_columns(),
        covariance_columns(6).replace('c', "v")
    )?;
    for OdometrySample { stamp, tags, outcome, .. } in samples {
        let Ok(odometry) = outcome else { continue };
        let mut line = pose_row(*stamp, &odometry.map_from_body, *tags, &odometry.covariance);
        push_numbers(
            &mut line,
            odometry.twist.value.iter().chain(&odometry.twist.covariance.transpose()),
            ',',
        );
        writeln!(file, "{line}")?;
    }
    Ok(())
}

pub fn print(summary: &Summary, folder: &Path) {
    for remark in &summary.findings {
        tell_remark(remark);
    }
    for bag in &summary.bags {
        say(format_args!("{}: {}", bag.name, bag.verdict));
    }
    say(&summary.verdict);
    if let Some(accuracy) = &summary.accuracy {
        let position = accuracy.position_m;
        let angle = accuracy.angle_deg;
        say(format_args!(
            "  position  RMS {}, median {}, 99th {}, worst {}",
            length(position.rms),
            length(position.median),
            length(position.p99),
            length(position.max)
        ));
        say(format_args!(
            "  angle     RMS {:.3}°, median {:.3}°, 99th {:.3}°, worst {:.3}°",
            angle.rms, angle.median, angle.p99, angle.max
        ));
        if let Some(gates) = accuracy.consistency {
            say(format_args!(
                "  NEES      mean {:.2} (6 is ideal), {:.1}% inside the 99% gate",
                gates.nees.mean,
                gates.inside_99 * 100.0
            ));
        }
    }
    for (name, time) in [("a frame", summary.solve_ms), ("latency", summary.latency_ms)] {
        if let Some(time) = time {
            say(format_args!("  {name}   median {:.3} ms, 99th {:.3} ms", time.median, time.p99))
        }
    }
    if let Some(uncertainty) = &summary.uncertainty {
        say(format_args!("  σ         {}", uncertainty.next_step));
    }
    for refusals in summary.reasons.values() {
        say(format_args!("  no pose   {}: {}", counted(refusals.frames, "frame"), refusals.example))
    }
    if summary.followed > 0 {
        say(format_args!(
            "  odometry  {} with no pose followed the floor",
            counted(summary.followed, "frame")
        ));
    }
    say(format_args!("  report    {}", folder.join("report.html").display()));
}
