//! What each setting may be, beyond its type.

use crate::error::{Result, bail};
use crate::geometry::covariance::is_positive_definite;
use crate::map::family::Family;
use nalgebra::Matrix6;

/// Checks a text setting, and returns it as the program spells it.
pub fn check_text(key: &str, text: String) -> Result<String> {
    let choices: &[&str] = match key {
        "camera.transport" => &["auto", "raw", "compressed"],
        "camera.qos" => &["best_effort", "reliable"],
        "map.upright" => &["apriltag", "opencv"],
        "covariance.mode" => &["adaptive", "fixed"],
        "covariance.angles" => &["rpy", "world"],
        "map.family" => return Ok(Family::named(&text)?.name.into()),
        "frames.map" | "frames.body" if text.is_empty() || text.contains('\0') => {
            bail!("it is empty; give the name of a frame")
        }
        _ => return Ok(text),
    };
    match choices.iter().find(|choice| choice.eq_ignore_ascii_case(&text)) {
        Some(choice) => Ok((*choice).into()),
        None => bail!("{text:?} is not a choice; give {}", choices.join(" or ")),
    }
}

/// Checks the number or numbers of a setting, which are finite and of the right count.
pub fn check_numbers(key: &str, numbers: &[f64]) -> Result<()> {
    let (least, most) = match key {
        "mount.orientation" | "truth.orientation" => return check_quaternion(numbers),
        "covariance.fixed" => return check_covariance(&Matrix6::from_row_slice(numbers)),
        "camera.time_offset_s" => (-4e9, 4e9),
        "mount.position" => (-1e3, 1e3),
        "truth.position" => (-1e8, 1e8),
        "covariance.scale" | "limits.max_sigma_m" | "pad.velocity_sigma" => (1e-6, 1e6),
        _ => (0.0, 1e6),
    };
    match numbers.iter().find(|number| !(least..=most).contains(*number)) {
        Some(number) => bail!("{number} is out of range; give from {least} to {most}"),
        None => Ok(()),
    }
}

pub fn check_quaternion(numbers: &[f64]) -> Result<()> {
    let length = numbers.iter().map(|number| number * number).sum::<f64>().sqrt();
    if !(0.95..1.05).contains(&length) {
        bail!("the quaternion's length is {length:.3}; give one of length 1");
    }
    Ok(())
}

fn check_covariance(matrix: &Matrix6<f64>) -> Result<()> {
    if (matrix - matrix.transpose()).amax() > 1e-6 * matrix.amax() {
        bail!("the matrix is not symmetric; make each entry equal to its mirror image");
    }
    if !is_positive_definite(matrix) {
        bail!("the matrix is not positive definite; give a covariance, with variances above zero");
    }
    Ok(())
}
