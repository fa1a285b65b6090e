//! The command line.

// OpenCV's bindings need symbols of the C++ library that some ROS libraries export too. Naming it
// first keeps this executable free of ROS, even when it is built beside the node.
#[cfg(target_os = "linux")]
#[link(name = "stdc++")]
unsafe extern "C" {}

fn main() -> std::process::ExitCode {
    pnp_obs::cli::main()
}
