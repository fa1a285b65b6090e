//! Lays a planar map out on paper, true to scale. Lengths are in millimetres, with y up.

pub mod files;
pub mod gazebo;

use crate::error::{Result, bail};
use crate::map::family::{Cell, Family};
use crate::map::{Tag, TagMap, aprilgrid};
use nalgebra::{Point2, Point3, Vector2, Vector3};

/// Printers leave the rim of a sheet blank, and the scale bar needs room.
const MARGIN_MM: f64 = 8.0;
const FOOTER_MM: f64 = 12.0;
const BORDER: Vector2<f64> = Vector2::new(2.0 * MARGIN_MM, 2.0 * MARGIN_MM + FOOTER_MM);
const SCALE_BAR_MM: f64 = 100.0;
const MOST_PAGES: f64 = 2000.0;

pub type PrintedQuad = [Point2<f64>; 4];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Paper {
    /// One page as large as the mat.
    Whole,
    A4,
    Letter,
}

impl Paper {
    /// The part that can be printed on, in metres.
    pub fn window_m(self) -> Option<Vector2<f64>> {
        self.size().map(|size| (size - BORDER) / 1e3)
    }

    fn size(self) -> Option<Vector2<f64>> {
        match self {
            Self::Whole => None,
            Self::A4 => Some(Vector2::new(210.0, 297.0)),
            Self::Letter => Some(Vector2::new(215.9, 279.4)),
        }
    }
}

pub struct Label {
    pub at: Point2<f64>,
    pub height: f64,
    /// Our own ASCII words and numbers, never a user's text.
    pub text: String,
}

pub struct Page {
    pub size: Vector2<f64>,
    /// The part of the page that shows the mat, to be cut out; and what shows in it.
    pub window: PrintedQuad,
    pub ink: Vec<PrintedQuad>,
    pub ids: Vec<Label>,
    /// Outside the window.
    pub marks: Vec<PrintedQuad>,
    pub captions: Vec<Label>,
    /// Grey, and over the ink.
    pub hairlines: Vec<PrintedQuad>,
}

/// One tag on the whole mat.
struct Printed {
    bounds: [Point2<f64>; 2],
    ink: Vec<PrintedQuad>,
    /// A corner square of a Kalibr grid has none.
    id: Option<u32>,
}

/// The map must be flat.
pub fn pages(map: &TagMap, paper: Paper, inverted: bool) -> Result<Vec<Page>> {
    let first = &map.tags()[0];
    let mut tags: Vec<Printed> =
        map.tags().iter().map(|tag| printed(tag, first, map, inverted)).collect();
    if map.family.has_corner_squares() {
        tags.extend(aprilgrid::corner_squares(map.tags()).iter().filter(|_| !inverted).map(
            |square| {
                let quad = square
                    .corners()
                    .map(|corner| first.map_from_tag.inverse_transform_point(&corner).xy() * 1e3);
                Printed { bounds: bounds(quad.into_iter()), ink: vec![quad], id: None }
            },
        ));
    }
    let [low, high] = bounds(tags.iter().flat_map(|tag| tag.bounds));
    let window =
        paper.size().map_or((high - low).sup(&Vector2::new(190.0, 0.0)), |size| size - BORDER);
    let counts = (high - low).component_div(&window).map(|count| (count - 1e-9).ceil());
    if counts.product() > MOST_PAGES {
        bail!(
            "the mat would take {} sheets, over the limit of {MOST_PAGES}; print it with --paper \
             whole",
            counts.product()
        );
    }
    let columns = counts.x as usize;
    let rows = counts.y as usize;
    let page = |index: usize| {
        let row = index / columns;
        let column = index % columns;
        let corner =
            Point2::new(low.x + window.x * column as f64, high.y - window.y * (row + 1) as f64);
        let place = if paper == Paper::Whole {
            String::new()
        } else {
            format!(
                "Row {} of {rows}, column {} of {columns}. Cut at the marks. ",
                row + 1,
                column + 1
            )
        };
        page_of(
            &tags,
            corner,
            window,
            window + BORDER,
            format!("{place}Print at 100%: the bar is {SCALE_BAR_MM} mm. {}", family_name(map)),
        )
    };
    Ok((0..rows * columns).map(page).collect())
}

/// The one page of a take-off sheet. Its centre is that of the window.
pub fn takeoff_page(sheet: &TagMap, paper: Paper, inverted: bool) -> Result<Page> {
    let frame = Tag { map_from_tag: crate::geometry::Pose::identity(), ..sheet.tags()[0] };
    let tags = Vec::from_iter(sheet.tags().iter().map(|tag| printed(tag, &frame, sheet, inverted)));
    let [low, high] = bounds(tags.iter().flat_map(|tag| tag.bounds));
    let window =
        paper.size().map_or((high - low).sup(&Vector2::new(190.0, 0.0)), |size| size - BORDER);
    let ids = || sheet.tags().iter().map(|tag| tag.id);
    let footer = format!(
        "Take-off sheet, ids {} to {}. Measure to the cross, where the ticks meet. Print at 100%: \
         the bar is {SCALE_BAR_MM} mm.",
        ids().min().unwrap_or_default(),
        ids().max().unwrap_or_default()
    );
    let mut page = page_of(&tags, Point2::from(-window / 2.0), window, window + BORDER, footer);
    mark_the_axes(&mut page, window);
    Ok(page)
}

/// A cross at the window's centre that is too fine to disturb a tag, and a tick where each axis
/// leaves the window.
fn mark_the_axes(page: &mut Page, window: Vector2<f64>) {
    let centre = page.window[0] + window / 2.0;
    let centred = |at: Point2<f64>, size: Vector2<f64>| rectangle(at - size / 2.0, size);
    for (axis, name) in ["+x", "+y"].into_iter().enumerate() {
        let bar = |length: f64, width: f64| Vector2::ith(axis, length - width).add_scalar(width);
        let out = Vector2::ith(axis, window[axis] / 2.0 + 2.0);
        page.hairlines.push(centred(centre, bar(3.0, 0.1)));
        page.marks.extend([centre + out, centre - out].map(|at| centred(at, bar(3.0, 0.3))));
        let beside = [Vector2::new(-1.5, 1.5), Vector2::new(1.5, -1.0)][axis];
        page.captions.push(Label { at: centre + out + beside, height: 3.0, text: name.into() });
    }
}

/// A sheet for each tag, with its id, its size and an arrow along its x axis.
/// One that `has_a_place` is told where to lay it.
pub fn single_tags(
    map: &TagMap,
    paper: Paper,
    inverted: bool,
    has_a_place: bool,
) -> Result<Vec<Page>> {
    /// Under the tag's own margin, for the arrow and the words.
    const CAPTION_MM: f64 = 16.0;
    let size = paper.size().or(Paper::A4.size()).unwrap_or_default();
    let window = size - BORDER;
    let sheet = |tag: &Tag| {
        let printed = Printed { id: None, ..printed(tag, tag, map, inverted) };
        let side = printed.bounds[1].x - printed.bounds[0].x;
        let size_mm = tag.size * 1e3;
        if side > window.x + 1e-6 {
            bail!(
                "a tag of {} m does not fit the paper with its margin; give --tag-size {:.3} or \
                 less",
                tag.size,
                (size_mm * window.x / side).floor() / 1e3
            );
        }
        let footer = format!(
            "{} id {}, {size_mm:.1} mm. The arrow is its x. Print at 100%: the bar is \
             {SCALE_BAR_MM} mm.",
            family_name(map),
            tag.id
        );
        let mut page = page_of(&[printed], Point2::from(-window / 2.0), window, size, footer);
        let start = Point2::new(size.x / 2.0, MARGIN_MM + FOOTER_MM + CAPTION_MM / 2.0);
        let at = |x: f64, y: f64| start + Vector2::new(x, y);
        page.ink.extend([
            rectangle(at(0.0, -0.5), Vector2::new(40.0, 1.0)),
            [at(40.0, -3.0), at(48.0, 0.0), at(40.0, 3.0), at(40.0, 0.0)],
        ]);
        page.ids = [(at(-40.0, -3.0), tag.id.to_string()), (at(51.0, -2.5), "x".into())]
            .map(|(at, text)| Label { at, height: 10.0, text })
            .into();
        if has_a_place {
            let text = where_to_lay(tag);
            page.captions.push(Label {
                at: Point2::new(MARGIN_MM + 5.0, size.y - MARGIN_MM + 1.0),
                height: 3.5,
                text,
            });
        }
        Ok(page)
    };
    map.tags().iter().map(sheet).collect()
}

fn where_to_lay(tag: &Tag) -> String {
    let centre: [f64; 3] = tag.centre().into();
    let arrow: [f64; 3] = (tag.map_from_tag * Vector3::x()).into();
    format!("Lay the tag's centre at {centre:.3?} m, with the arrow along {arrow:.2?}.")
}

/// The page whose window shows the mat from `corner` on.
fn page_of(
    tags: &[Printed],
    corner: Point2<f64>,
    window: Vector2<f64>,
    size: Vector2<f64>,
    footer: String,
) -> Page {
    const HAIR: f64 = 0.1;
    let origin = Point2::new(MARGIN_MM, MARGIN_MM + FOOTER_MM);
    let shift = origin - corner;
    let frame = rectangle(origin, window);
    let shown =
        || tags.iter().filter(|tag| tag.bounds[1] > corner && tag.bounds[0] < corner + window);
    let mut marks = vec![rectangle(
        Point2::new(MARGIN_MM + 5.0, MARGIN_MM + 5.0),
        Vector2::new(SCALE_BAR_MM, 1.5),
    )];
    for at in frame {
        let outward =
            (at - origin - window / 2.0).map(|offset| if offset > 0.0 { 1.0 } else { -4.0 });
        marks.push(rectangle(at + Vector2::new(outward.x, -HAIR), Vector2::new(3.0, 2.0 * HAIR)));
        marks.push(rectangle(at + Vector2::new(-HAIR, outward.y), Vector2::new(2.0 * HAIR, 3.0)));
    }
    // Small, pale and in the very corner of the tag's margin, an id does not disturb detection.
    let id = |tag: &Printed| {
        let height = (tag.bounds[1].y - tag.bounds[0].y) / 40.0;
        Some(Label {
            at: tag.bounds[0] + shift + Vector2::repeat(height / 4.0),
            height,
            text: tag.id?.to_string(),
        })
    };
    Page {
        size,
        window: frame,
        ink: shown().flat_map(|tag| &tag.ink).map(|quad| quad.map(|point| point + shift)).collect(),
        ids: shown().filter_map(id).collect(),
        marks,
        captions: vec![Label {
            at: Point2::new(MARGIN_MM + 5.0, MARGIN_MM),
            height: 3.0,
            text: footer,
        }],
        hairlines: Vec::new(),
    }
}

/// One cell of a tag, in the map.
struct CellInMap {
    corners: [Point3<f64>; 4],
    is_white: bool,
}

/// All but those under a Kalibr grid's corner squares.
fn cells_of(tag: &Tag, family: &Family) -> Vec<CellInMap> {
    let bitmap = family.bitmap(tag.id);
    let mut cells = Vec::new();
    for row in 0..family.cells {
        for column in 0..family.cells {
            let corner = |[across, up]: [usize; 2]| {
                tag.point(
                    [column + across, row + up].map(|index| family.coordinate(index as f64 - 0.5)),
                )
            };
            let cell = bitmap.at(column as isize, row as isize);
            if cell != Cell::CornerSquare {
                let corners = [[0, 0], [1, 0], [1, 1], [0, 1]].map(corner);
                cells.push(CellInMap { corners, is_white: cell.is_white() });
            }
        }
    }
    cells
}

/// The page's axes are those of the `first` tag.
fn printed(tag: &Tag, first: &Tag, map: &TagMap, inverted: bool) -> Printed {
    let family = map.family;
    let on_mat = |point| first.map_from_tag.inverse_transform_point(&point).xy() * 1e3;
    let black = cells_of(tag, family).into_iter().filter(|cell| cell.is_white == inverted);
    let whole = Tag { size: tag.size * family.extent(), ..*tag };
    Printed {
        bounds: bounds(whole.corners().map(on_mat).into_iter()),
        ink: black.map(|cell| cell.corners.map(on_mat)).collect(),
        // Its place would be inked.
        id: Some(tag.id).filter(|_| !inverted && !family.has_corner_squares()),
    }
}

fn bounds(points: impl Iterator<Item = Point2<f64>>) -> [Point2<f64>; 2] {
    points.fold(
        [Point2::new(f64::MAX, f64::MAX), Point2::new(f64::MIN, f64::MIN)],
        |[low, high], point| [low.inf(&point), high.sup(&point)],
    )
}

fn rectangle(corner: Point2<f64>, size: Vector2<f64>) -> PrintedQuad {
    [corner, corner + Vector2::x() * size.x, corner + size, corner + Vector2::y() * size.y]
}

/// A custom dictionary's name is the user's path, which does not belong on a page.
fn family_name(map: &TagMap) -> &str {
    if map.family.name.contains('.') { "custom dictionary" } else { map.family.name }
}
