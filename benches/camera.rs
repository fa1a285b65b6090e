//! The camera of scripts/fly. For each line of `x y z qx qy qz qw` that it reads, it writes a
//! frame's pixels.
//!
//! Usage: camera SETTINGS_FILE [SEED OF AN ORDINARY SET-UP]

use nalgebra::{Isometry3, Quaternion, UnitQuaternion};
use std::io::Write;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let mut settings = pnp_obs::Settings::default();
    settings.load(arguments.first().ok_or("run scripts/fly, which drives this")?.as_ref())?;
    let mut lines = std::io::stdin().lines();
    let mut output = std::io::stdout();
    let seed = arguments.get(1).map(|seed| seed.parse()).transpose()?;
    Ok(pnp_obs::internals::live_camera(&settings, seed, |pixels| {
        output.write_all(pixels.unwrap_or_default()).and_then(|()| output.flush()).ok()?;
        let numbers: Vec<f64> =
            lines.next()?.ok()?.split_whitespace().flat_map(str::parse).collect();
        let [x, y, z, i, j, k, w] = numbers.try_into().ok()?;
        Some(Isometry3::from_parts(
            [x, y, z].into(),
            UnitQuaternion::new_normalize(Quaternion::new(w, i, j, k)),
        ))
    })?)
}
