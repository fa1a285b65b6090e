//! Times one registration, and prints a line of JSON. benches/clouds.py runs it.
//!
//! Usage: clouds SCAN MODEL

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let paths: Vec<_> = std::env::args_os().skip(1).collect();
    let [scan, model] = &paths[..] else {
        return Err("run scripts/bench, which makes the clouds".into());
    };
    let pnp_obs::internals::Timed { map_from_body: pose, ms } =
        pnp_obs::internals::timed_registration(scan.as_ref(), model.as_ref())?;
    let rows = pose.map(|pose| <[[f64; 4]; 4]>::from(pose.to_homogeneous().transpose()));
    println!("{}", serde_json::json!({"pose": rows, "ms": ms}));
    Ok(())
}
