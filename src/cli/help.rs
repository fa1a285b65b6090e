//! What `--help` shows beyond the arguments' own descriptions.

use clap::Command;

const EXAMPLES: [&str; 16] = [
    "locate frame.png --camera camera.yaml --map floor.yaml --overlay seen.png",
    "replay flight --config drone.yaml --out results --max-rms 0.03",
    "evaluate flight --pose-topic /odometry/filtered --out results",
    "simulate --flight lively --ordinary --out flight",
    "calibrate flight1 flight2 --config drone.yaml --out calibrated.yaml",
    "survey walk --tag-size 0.15 --out floor.yaml --camera-out camera.yaml --config-out drone.yaml",
    "edit --map floor.yaml --origin 4 --x-axis 7 --remove 6 --out edited.yaml",
    "plan --config drone.yaml --room 6x6 --heights 1,2 --out room.html",
    "gazebo --map floor.yaml --out models/tags",
    "print --tags 12 --tag-size 0.15 --out tags.pdf",
    "pad approach --out results",
    "register scan.pcd --to platform.stl --guess 0,0,2,1,0,0,0",
    "import studentdata1.mat --out flight1",
    "info flight",
    "settings --config drone.yaml",
    "completions bash",
];

/// Shared flags that a verb has no use for. It takes them all the same, as it always has.
fn unused(verb: &str) -> &'static [&'static str] {
    match verb {
        "import" | "info" => &["config", "set", "camera", "map", "family", "rectified"],
        "register" => &["camera", "map", "family", "rectified"],
        "edit" | "gazebo" => &["camera", "rectified"],
        "pad" => &["map", "family"],
        "evaluate" | "survey" => &["cloud_topic"],
        _ => &[],
    }
}

pub fn complete(command: Command) -> Command {
    command.mut_subcommands(|verb| {
        let name = verb.get_name().to_owned();
        let examples = EXAMPLES.iter().filter(|example| example.split(' ').next() == Some(&name));
        examples
            .fold(verb, |verb, example| verb.after_help(format!("Example:\n  pnp_obs {example}")))
            .mut_args(|flag| {
                let is_unused = unused(&name).contains(&flag.get_id().as_str());
                flag.hide(is_unused)
            })
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_verb_describes_its_arguments_and_has_an_example_that_parses() {
        let command = crate::cli::command();
        for verb in command.get_subcommands() {
            let example = verb
                .get_after_help()
                .unwrap_or_else(|| panic!("{verb} has no example"))
                .to_string();
            command.clone().try_get_matches_from(example.split_whitespace().skip(1)).unwrap();
            for argument in verb.get_arguments() {
                let help = argument.get_help().map(ToString::to_string).unwrap_or_default();
                assert!(help.starts_with(char::is_alphabetic), "{verb} {}", argument.get_id());
            }
        }
    }
}
