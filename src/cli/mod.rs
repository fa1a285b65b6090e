//! The `pnp_obs` command line.

mod bags;
mod calibrate;
mod edit;
mod files;
mod gazebo;
mod help;
mod locate;
mod options;
mod pad;
mod plan;
mod print;
mod register;
mod replay;
mod results;
mod settings;
mod simulate;
mod survey;
mod terminal;
mod walk;

use crate::error::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use std::process::ExitCode;

/// Pose with covariance from a camera over AprilTags. The default camera, mount and map are those
/// of the Nano+ quadrotor; give your own with --config, or --camera and --map.
///
/// The exit status is 0 for success, 1 for a check that was not met or no pose at all, and 2 for
/// bad input.
#[derive(Parser)]
#[command(name = "pnp_obs", version, max_term_width = 100, arg_required_else_help = true)]
struct Arguments {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Find the pose in image files
    Locate(locate::Locate),
    /// Run the estimator over bags, and score it against their truth
    Replay(replay::Replay),
    /// Score poses that are already in a bag or a file
    Evaluate(replay::Evaluate),
    /// Render a flight into a bag, with truth and IMU
    Simulate(simulate::Simulate),
    /// Find the mount and the clock offset from an IMU or a truth, and the covariance from a truth
    Calibrate(calibrate::Calibrate),
    /// Find the map, the lens and the mount from a walk over the tags, or refine them
    Survey(survey::SurveyVerb),
    /// Move a map's origin and x axis, or take tags out
    Edit(edit::Edit),
    /// Propose tags for a room, or draw where a map will give a pose
    Plan(plan::PlanVerb),
    /// Export a map as a Gazebo model
    Gazebo(gazebo::Gazebo),
    /// Draw a mat true to scale, as PDF or SVG, with its map file
    Print(print::Print),
    /// Follow a landing circle through a bag
    Pad(pad::PadVerb),
    /// Find the pose of point clouds in a model
    Register(register::Register),
    /// Turn one of the Nano+ course's studentdataN.mat files into a bag
    Import(bags::Import),
    /// List a bag's topics, with the messages that can be read
    Info(bags::Info),
    /// Check the settings and their files, and print them all
    Settings(settings::Show),
    /// Print the completions for a shell
    Completions {
        /// The shell to write them for
        shell: clap_complete::Shell,
    },
}

/// Whether a verb's checks were met.
type Passed = bool;

fn command() -> clap::Command {
    help::complete(Arguments::command())
}

/// Runs `pnp_obs` with the process's arguments.
pub fn main() -> ExitCode {
    let arguments =
        Arguments::from_arg_matches(&command().get_matches()).unwrap_or_else(|error| error.exit());
    match run(arguments.verb) {
        Ok(passed) => ExitCode::from(u8::from(!passed)),
        Err(error) => {
            terminal::tell("error", error);
            ExitCode::from(2)
        }
    }
}

fn run(verb: Verb) -> Result<Passed> {
    match verb {
        Verb::Locate(verb) => verb.run(),
        Verb::Replay(verb) => verb.run(),
        Verb::Evaluate(verb) => verb.run(),
        Verb::Simulate(verb) => verb.run(),
        Verb::Calibrate(verb) => verb.run(),
        Verb::Survey(verb) => verb.run(),
        Verb::Edit(verb) => verb.run(),
        Verb::Plan(verb) => verb.run(),
        Verb::Gazebo(verb) => verb.run(),
        Verb::Print(verb) => verb.run(),
        Verb::Pad(verb) => verb.run(),
        Verb::Register(verb) => verb.run(),
        Verb::Import(verb) => verb.run(),
        Verb::Info(verb) => verb.run(),
        Verb::Settings(verb) => verb.run(),
        Verb::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command(), "pnp_obs", &mut script);
            for line in String::from_utf8_lossy(&script).lines() {
                terminal::say(line);
            }
            Ok(true)
        }
    }
}
