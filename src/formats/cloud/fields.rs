//! Coordinates that lie at even strides in a block of bytes.

use crate::error::{Result, error};
use nalgebra::Vector3;

#[derive(Clone, Copy)]
pub enum Number {
    Single,
    Double,
}

#[derive(Clone, Copy)]
pub struct Column {
    pub start: usize,
    pub stride: usize,
    pub number: Number,
}

impl Column {
    fn at(&self, bytes: &[u8], index: usize) -> Option<f64> {
        let bytes = bytes.get(index.checked_mul(self.stride)?.checked_add(self.start)?..)?;
        Some(match self.number {
            Number::Single => f32::from_le_bytes(*bytes.first_chunk()?).into(),
            Number::Double => f64::from_le_bytes(*bytes.first_chunk()?),
        })
    }
}

/// Appends `count` points.
pub fn read(
    bytes: &[u8],
    [x, y, z]: &[Column; 3],
    count: usize,
    points: &mut Vec<Vector3<f64>>,
) -> Result<()> {
    let point =
        |index: usize| Some(Vector3::new(x.at(bytes, index)?, y.at(bytes, index)?, z.at(bytes, index)?));
    (0..count)
        .try_for_each(|index| point(index).map(|point| points.push(point)))
        .ok_or_else(|| error!("it holds fewer points than it says; save or record it again"))
}
