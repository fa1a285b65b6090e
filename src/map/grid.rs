//! Mats: tags in rows and columns on the plane z = 0.

use super::Tag;
use crate::geometry::pose_from_rpy;
use std::f64::consts::FRAC_PI_2;

/// Rows run along +X and columns along +Y, and id = `first_id` + row + `rows`·column.
/// With +X down the page the tags are upright, and the origin is the first one's top-left corner.
#[derive(Clone, Debug)]
pub struct Grid {
    pub size: f64,
    pub first_id: u32,
    /// The gap after each row but the last.
    pub row_gaps: Vec<f64>,
    /// The gap after each column but the last.
    pub column_gaps: Vec<f64>,
}

impl Grid {
    pub fn even(rows: usize, columns: usize, size: f64, gap: f64) -> Self {
        let gaps = |count: usize| vec![gap; count.saturating_sub(1)];
        Self { size, first_id: 0, row_gaps: gaps(rows), column_gaps: gaps(columns) }
    }

    pub fn tags(&self) -> Vec<Tag> {
        let centres = |gaps: &[f64]| {
            let mut centres = vec![self.size / 2.0];
            for gap in gaps.iter() {
                centres.push(centres[centres.len() - 1] + self.size + gap);
            }
            centres
        };
        let xs = centres(&self.row_gaps);
        let ys = centres(&self.column_gaps);
        let places = ys
            .iter()
            .flat_map(|y| xs.iter().map(|x| pose_from_rpy([*x, *y, 0.0], [0.0, 0.0, FRAC_PI_2])));
        (0..)
            .zip(places)
            .map(|(index, map_from_tag)| Tag {
                id: self.first_id.saturating_add(index),
                size: self.size,
                map_from_tag,
            })
            .collect()
    }
}
