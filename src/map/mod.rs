//! Tags in space.

pub mod aprilgrid;
mod edit;
pub mod family;
pub mod grid;
mod pieces;
pub mod sheet;
mod tree;

use crate::error::{Error, Result, bail};
use crate::geometry::statistics::rms;
use crate::geometry::{Plane, Pose, pose_from_rpy};
use family::Family;
use nalgebra::{Matrix3, Point3, Vector3};
use std::collections::BTreeMap;
use std::f64::consts::PI;
use tree::{Sphere, SphereTree};

/// A tag's corners in units of half its size: bottom-left, bottom-right, top-right, top-left.
pub const CORNERS: [[f64; 2]; 4] = [[-1.0, -1.0], [1.0, -1.0], [1.0, 1.0], [-1.0, 1.0]];

/// A tag's frame has its origin at the centre, x right, y up and z out of the paper.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tag {
    pub id: u32,
    /// The side of the square that libapriltag detects, in metres.
    pub size: f64,
    pub map_from_tag: Pose,
}

impl Tag {
    pub fn centre(&self) -> Point3<f64> {
        self.map_from_tag.translation.vector.into()
    }

    pub fn normal(&self) -> Vector3<f64> {
        self.map_from_tag.rotation * Vector3::z()
    }

    /// The point in the map at tag coordinates that run from -1 to 1 across the square.
    pub fn point(&self, [a, b]: [f64; 2]) -> Point3<f64> {
        self.map_from_tag * (Point3::new(a, b, 0.0) * (self.size / 2.0))
    }

    pub fn upside_down(&self) -> Self {
        Self { map_from_tag: self.map_from_tag * pose_from_rpy([0.0; 3], [0.0, 0.0, PI]), ..*self }
    }

    pub fn corners(&self) -> [Point3<f64>; 4] {
        CORNERS.map(|corner| self.point(corner))
    }

    /// Whether it may lie on one floor with another tag that has this centre and normal.
    pub fn lies_beside(&self, centre: &Point3<f64>, normal: &Vector3<f64>) -> bool {
        /// The sine of the angle by which a sheet that curls, or is surveyed from afar, seems to
        /// leave its floor.
        const CURL_SLOPE: f64 = 0.06;
        let offset = self.centre() - centre;
        offset.dot(normal).abs() <= CURL_SLOPE * offset.norm()
            && (self.normal() - normal).norm() < 2.0 * CURL_SLOPE
    }
}

/// The middle of these tags' corners, and the normal of the plane through them, on the side of
/// `up`.
pub fn plane_of(tags: &[Tag], up: &Vector3<f64>) -> Plane {
    let corners = || tags.iter().flat_map(Tag::corners).map(|corner| corner.coords);
    let middle = corners().sum::<Vector3<f64>>() / (4 * tags.len()) as f64;
    let eigen = corners()
        .map(|corner| (corner - middle) * (corner - middle).transpose())
        .sum::<Matrix3<f64>>()
        .symmetric_eigen();
    let normal = eigen.eigenvectors.column(eigen.eigenvalues.imin());
    Plane { point: middle.into(), normal: normal * normal.dot(up).signum() }
}

/// Tags of one family, with distinct ids, in the map frame.
#[derive(Clone, Debug)]
pub struct TagMap {
    pub(crate) family: &'static Family,
    /// In order of id.
    tags: Vec<Tag>,
    tree: SphereTree,
    /// For each tag that is nested with another or shares a sheet with it, the index of the largest
    /// of them.
    holders: BTreeMap<u32, usize>,
    /// The ids on each take-off sheet.
    pub(crate) sheets: Vec<Vec<u32>>,
    /// What its file holds that was not understood.
    pub(crate) unknown_key: Option<Error>,
    /// The mean of the tags' centres.
    pub(crate) middle: Vector3<f64>,
    /// The root mean square distance of their corners from it.
    pub(crate) radius: f64,
    /// For each id that has been surveyed, the standard deviation of its position.
    pub(crate) sigmas_m: BTreeMap<u32, f64>,
}

/// All else follows from these.
impl PartialEq for TagMap {
    fn eq(&self, other: &Self) -> bool {
        self.family == other.family
            && self.tags == other.tags
            && self.sheets == other.sheets
            && self.sigmas_m == other.sigmas_m
    }
}

impl TagMap {
    pub(crate) fn new(family: &'static Family, mut tags: Vec<Tag>) -> Result<Self> {
        /// Farther than any map reaches, even one in UTM coordinates.
        const FARTHEST_M: f64 = 1e8;
        if tags.is_empty() {
            bail!("the map has no tags with poses; list them, or make a map with `pnp_obs survey`");
        }
        tags.sort_by_key(|tag| tag.id);
        for tag in &tags {
            let id = tag.id;
            let size = tag.size;
            if id as usize >= family.count() {
                bail!(
                    "tag {id} does not exist in {}, whose ids end at {}; correct the id or \
                     map.family",
                    family.name,
                    family.count() - 1
                );
            }
            if !(1e-4..=100.0).contains(&size) {
                bail!("tag {id} has size {size}; give the side of its black square in metres");
            }
            if !tag.centre().iter().all(|value| value.abs() < FARTHEST_M) {
                bail!("tag {id} is at {}; give its position in metres", tag.centre());
            }
        }
        if let Some(pair) = tags.windows(2).find(|pair| pair[0].id == pair[1].id) {
            bail!("tag {} is listed twice; each id may have only one pose", pair[0].id);
        }
        let radius = |tag: &Tag| tag.size * family.extent() * std::f64::consts::FRAC_1_SQRT_2;
        let tree = SphereTree::new(
            tags.iter().map(|tag| Sphere { centre: tag.centre().coords, radius: radius(tag) }),
        );
        let middle =
            tags.iter().map(|tag| tag.centre().coords).sum::<Vector3<f64>>() / tags.len() as f64;
        let radius =
            rms(tags.iter().flat_map(Tag::corners).map(|corner| (corner.coords - middle).norm()));
        let holder = |tag: &Tag| {
            let near = tree
                .search(|sphere, _| (sphere.centre - tag.centre().coords).norm() < sphere.radius);
            let holds = |other: &Tag| {
                other.size > tag.size && (other.centre() - tag.centre()).norm() < other.size / 2.0
            };
            Some((
                tag.id,
                near.filter(|index| holds(&tags[*index]))
                    .max_by(|a, b| tags[*a].size.total_cmp(&tags[*b].size))?,
            ))
        };
        let mut holders: BTreeMap<u32, usize> = tags.iter().filter_map(holder).collect();
        for index in Vec::from_iter(holders.values().copied()) {
            holders.insert(tags[index].id, index);
        }
        Ok(Self {
            family,
            tags,
            tree,
            holders,
            sheets: Vec::new(),
            unknown_key: None,
            middle,
            radius,
            sigmas_m: BTreeMap::new(),
        })
    }

    pub(crate) fn tags(&self) -> &[Tag] {
        &self.tags
    }

    pub(crate) fn get(&self, id: u32) -> Option<&Tag> {
        self.tags.binary_search_by_key(&id, |tag| tag.id).ok().map(|index| &self.tags[index])
    }

    /// The tag that stands for the sheet on which this one is printed: the one that holds it, or
    /// itself.
    pub(crate) fn sheet_of<'a>(&'a self, tag: &'a Tag) -> &'a Tag {
        self.holders.get(&tag.id).map_or(tag, |index| &self.tags[*index])
    }

    /// The tags that face a viewer, touch the cone about its z axis whose half-angle has the
    /// tangent `spread`, and are no more than `most_radii` of their own radius away.
    pub(crate) fn in_view(
        &self,
        map_from_viewer: &Pose,
        spread: f64,
        most_radii: f64,
    ) -> impl Iterator<Item = &Tag> {
        let eye = map_from_viewer.translation.vector;
        let axis = map_from_viewer.rotation * Vector3::z();
        let cosine = 1.0 / spread.hypot(1.0);
        let near = self.tree.search(move |sphere, largest| {
            let offset = sphere.centre - eye;
            let ahead = offset.dot(&axis);
            let outside_cone = ((offset - axis * ahead).norm() - ahead * spread) * cosine;
            outside_cone < sphere.radius && ahead - sphere.radius < largest * most_radii
        });
        near.map(|index| &self.tags[index])
            .filter(move |tag| tag.normal().dot(&(eye - tag.centre().coords)) > 0.0)
    }
}
