//! The types that a setting can have. Each reads itself, and refuses what it cannot be.

use crate::error::{Result, bail, error};
use crate::formats::yaml::{Fault, Node};
use crate::geometry::covariance::{is_positive_definite, row_major};
use crate::geometry::frames::bare;
use crate::geometry::{Pose, pose_from_rpy, pose_parts};
use crate::map::family::Family;
use nalgebra::{Matrix6, Quaternion, UnitQuaternion};
use serde_json::Value as Json;
use std::f64::consts::TAU;
use std::path::{Path, PathBuf};

pub trait Setting: Sized {
    /// A relative path starts from `folder`.
    fn read(node: &Node, folder: &Path) -> Result<Self, Fault>;

    /// As a parameter file would give it.
    fn json(&self) -> Json;
}

impl Setting for bool {
    fn read(node: &Node, _: &Path) -> Result<Self, Fault> {
        node.flag()
    }

    fn json(&self) -> Json {
        (*self).into()
    }
}

impl Setting for f64 {
    fn read(node: &Node, _: &Path) -> Result<Self, Fault> {
        node.number()
    }

    fn json(&self) -> Json {
        (*self).into()
    }
}

/// Counts and ids may be written as floats, as released files have them.
impl Setting for usize {
    fn read(node: &Node, _: &Path) -> Result<Self, Fault> {
        Ok(node.number()? as Self)
    }

    fn json(&self) -> Json {
        (*self).into()
    }
}

impl Setting for u8 {
    fn read(node: &Node, _: &Path) -> Result<Self, Fault> {
        Ok(node.number()? as Self)
    }

    fn json(&self) -> Json {
        (*self).into()
    }
}

impl<const N: usize> Setting for [f64; N] {
    fn read(node: &Node, _: &Path) -> Result<Self, Fault> {
        node.array()
    }

    fn json(&self) -> Json {
        self.as_slice().into()
    }
}

impl Setting for String {
    fn read(node: &Node, _: &Path) -> Result<Self, Fault> {
        node.text()
    }

    fn json(&self) -> Json {
        self.as_str().into()
    }
}

/// An enum that is set by name, in any letter case.
pub trait Choice: Copy + PartialEq + 'static {
    const NAMES: &[(&str, Self)];
}

impl<T: Choice> Setting for T {
    fn read(node: &Node, _: &Path) -> Result<Self, Fault> {
        let text = node.text()?;
        let chosen = T::NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(&text));
        chosen.map(|(_, choice)| *choice).ok_or_else(|| {
            let names: Vec<&str> = T::NAMES.iter().map(|(name, _)| *name).collect();
            node.fault(error!("{text:?} is not a choice; give {}", names.join(" or ")))
        })
    }

    fn json(&self) -> Json {
        T::NAMES.iter().find(|(_, choice)| choice == self).map(|(name, _)| *name).into()
    }
}

/// Written as empty text when there is none.
pub type File = Option<PathBuf>;

impl Setting for File {
    fn read(node: &Node, folder: &Path) -> Result<Self, Fault> {
        let file = node.text()?;
        Ok((!file.is_empty()).then(|| match (file.strip_prefix("~/"), std::env::home_dir()) {
            (Some(rest), Some(home)) => home.join(rest),
            _ => folder.join(file.strip_prefix("file://").unwrap_or(&file)),
        }))
    }

    fn json(&self) -> Json {
        self.as_deref().unwrap_or(Path::new("")).to_string_lossy().into()
    }
}

impl Setting for &'static Family {
    fn read(node: &Node, folder: &Path) -> Result<Self, Fault> {
        crate::formats::boards::family(node, folder)
    }

    fn json(&self) -> Json {
        self.name.into()
    }
}

/// Without the leading slash that tf2 refuses.
#[derive(Clone, Debug, PartialEq)]
pub struct FrameName<const MAY_BE_EMPTY: bool = false>(pub(super) String);

pub type OptionalFrameName = FrameName<true>;

impl<const MAY_BE_EMPTY: bool> std::ops::Deref for FrameName<MAY_BE_EMPTY> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl<const MAY_BE_EMPTY: bool> Setting for FrameName<MAY_BE_EMPTY> {
    fn read(node: &Node, _: &Path) -> Result<Self, Fault> {
        let name = Some(bare(&node.text()?).to_string())
            .filter(|name| MAY_BE_EMPTY || !(name.is_empty() || name.contains('\0')));
        name.map(Self).ok_or_else(|| node.fault(error!("it is empty; give the name of a frame")))
    }

    fn json(&self) -> Json {
        self.0.json()
    }
}

/// A quaternion x, y, z, w of about unit length, as it was written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Orientation(pub(super) [f64; 4]);

impl Orientation {
    pub fn at(self, position: [f64; 3]) -> Pose {
        let [x, y, z, w] = self.0;
        Pose::from_parts(
            position.into(),
            UnitQuaternion::new_normalize(Quaternion::new(w, x, y, z)),
        )
    }

    fn of(numbers: &[f64]) -> Result<Self> {
        match *numbers {
            [x, y, z, w] => check_quaternion(numbers).map(|()| Self([x, y, z, w])),
            [_, _, _] if numbers.iter().any(|angle| angle.abs() > TAU) => {
                bail!("{numbers:?} looks like degrees; give roll, pitch and yaw in radians")
            }
            [roll, pitch, yaw] => {
                Ok(Self(pose_parts(&pose_from_rpy([0.0; 3], [roll, pitch, yaw])).orientation))
            }
            _ => bail!(
                "it has {}; give 4 for a quaternion, or 3 for roll, pitch and yaw",
                crate::error::counted(numbers.len(), "number")
            ),
        }
    }
}

impl Setting for Orientation {
    fn read(node: &Node, _: &Path) -> Result<Self, Fault> {
        Self::of(&node.numbers()?).map_err(|error| node.fault(error))
    }

    fn json(&self) -> Json {
        self.0.json()
    }
}

pub fn check_quaternion(numbers: &[f64]) -> Result<()> {
    let length = numbers.iter().map(|number| number * number).sum::<f64>().sqrt();
    if !(0.95..1.05).contains(&length) {
        bail!("the quaternion's length is {length:.3}; give one of length 1");
    }
    Ok(())
}

/// Exactly symmetric, and positive definite.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CovarianceMatrix(pub Matrix6<f64>);

impl CovarianceMatrix {
    pub(super) fn diagonal(variances: [f64; 6]) -> Self {
        Self(Matrix6::from_diagonal(&variances.into()))
    }
}

impl Setting for CovarianceMatrix {
    fn read(node: &Node, _: &Path) -> Result<Self, Fault> {
        let matrix = Matrix6::from_row_slice(&node.array::<36>()?);
        let fault = if (matrix - matrix.transpose()).amax() > 1e-6 * matrix.amax() {
            error!("the matrix is not symmetric; make each entry equal to its mirror image")
        } else if !is_positive_definite(&matrix) {
            error!(
                "the matrix is not positive definite; give a covariance, with variances above zero"
            )
        } else {
            return Ok(Self((matrix + matrix.transpose()) / 2.0));
        };
        Err(node.fault(fault))
    }

    fn json(&self) -> Json {
        row_major(&self.0).into()
    }
}
