//! The ROS 2 node.

fn main() -> std::process::ExitCode {
    pnp_obs::node::main()
}
