//! The command line.

fn main() -> std::process::ExitCode {
    pnp_obs::cli::main()
}
