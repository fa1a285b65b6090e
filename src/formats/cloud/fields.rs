//! Numbers that lie at even strides in a block of bytes.

use crate::error::{Result, error};
use nalgebra::Vector3;

#[derive(Clone, Copy, PartialEq)]
pub enum Number {
    I8,
    U8,
    I16,
    U16,
    I32,
    U32,
    F32,
    F64,
}

impl Number {
    /// In the order of PointField's codes, which start at 1.
    pub const ALL: [Self; 8] =
        [Self::I8, Self::U8, Self::I16, Self::U16, Self::I32, Self::U32, Self::F32, Self::F64];

    pub fn size(self) -> usize {
        [1, 1, 2, 2, 4, 4, 4, 8][self as usize]
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::F32 | Self::F64)
    }

    /// The little-endian number at the start of `bytes`.
    #[inline]
    pub fn read(self, bytes: &[u8]) -> Option<f64> {
        Some(match self {
            Self::I8 => i8::from_le_bytes(*bytes.first_chunk()?).into(),
            Self::U8 => (*bytes.first()?).into(),
            Self::I16 => i16::from_le_bytes(*bytes.first_chunk()?).into(),
            Self::U16 => u16::from_le_bytes(*bytes.first_chunk()?).into(),
            Self::I32 => i32::from_le_bytes(*bytes.first_chunk()?).into(),
            Self::U32 => u32::from_le_bytes(*bytes.first_chunk()?).into(),
            Self::F32 => f32::from_le_bytes(*bytes.first_chunk()?).into(),
            Self::F64 => f64::from_le_bytes(*bytes.first_chunk()?),
        })
    }
}

#[derive(Clone, Copy)]
pub struct Column {
    pub start: usize,
    pub stride: usize,
    pub number: Number,
}

impl Column {
    #[inline]
    pub fn at(&self, bytes: &[u8], index: usize) -> Option<f64> {
        self.number.read(bytes.get(index.checked_mul(self.stride)?.checked_add(self.start)?..)?)
    }
}

/// Appends `count` points.
pub fn read(
    bytes: &[u8],
    [x, y, z]: &[Column; 3],
    count: usize,
    points: &mut Vec<Vector3<f64>>,
) -> Result<()> {
    let point = |index: usize| {
        Some(Vector3::new(x.at(bytes, index)?, y.at(bytes, index)?, z.at(bytes, index)?))
    };
    (0..count)
        .try_for_each(|index| point(index).map(|point| points.push(point)))
        .ok_or_else(|| error!("it holds fewer points than it says; save or record it again"))
}
