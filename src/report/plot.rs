//! Line charts as SVG.

use nalgebra::Vector3;
use plotters::prelude::*;
use std::ops::Range;

pub type PlotPoint = (f64, f64);

/// Charts are drawn this many times as large and scaled down, since plotters rounds to whole
/// pixels.
const ZOOM: u32 = 3;
/// A longer line is thinned, keeping its extremes.
const MOST_PLOTTED: usize = 600;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ink {
    Estimate,
    Truth,
    Alert,
    /// A pale filled shape: a tag, or a band of uncertainty.
    Area,
    /// The line of one of a few causes.
    Cause(usize),
    /// A shape that is filled with a colour of the palette.
    Bar(usize),
    /// A shape that is filled by a share of the way from pale to red, in 255ths.
    Heat(u8),
}

/// Apart even to the colour-blind.
pub const PALETTE: [[u8; 3]; 9] = [
    [86, 180, 233],
    [0, 158, 115],
    [204, 121, 167],
    [230, 159, 0],
    [0, 114, 178],
    [213, 94, 0],
    [30, 30, 30],
    [120, 70, 170],
    [150, 150, 150],
];

impl Ink {
    fn style(self) -> ShapeStyle {
        match self {
            Self::Estimate => RGBColor(23, 105, 224).stroke_width(ZOOM + 1),
            Self::Truth => RGBColor(255, 190, 95).stroke_width(5 * ZOOM),
            Self::Alert => RGBColor(210, 50, 50).stroke_width(ZOOM),
            Self::Area => RGBColor(212, 220, 232).filled(),
            Self::Cause(index) => RGBColor(PALETTE[index][0], PALETTE[index][1], PALETTE[index][2])
                .stroke_width(2 * ZOOM),
            Self::Bar(index) => Self::Cause(index).style().filled(),
            Self::Heat(heat) => {
                let mix =
                    |pale: f32, red: f32| (pale + (red - pale) * f32::from(heat) / 255.0) as u8;
                RGBColor(mix(255.0, 235.0), mix(243.0, 95.0), mix(205.0, 60.0)).filled()
            }
        }
    }
}

#[derive(Default)]
pub struct Plot {
    axes: [String; 2],
    shapes: Vec<(Ink, Vec<PlotPoint>)>,
    labels: Vec<(PlotPoint, String)>,
    /// Both axes have one scale, as a map needs.
    pub isometric: bool,
    pub has_y_axis: bool,
    /// The range of x shows at least this.
    pub x_span: Vec<f64>,
    /// Overrides the range of y that would show everything.
    pub y_range: Option<Range<f64>>,
}

#[derive(Clone, Copy)]
pub struct BandPoint {
    pub time: f64,
    pub centre: f64,
    pub reach: f64,
}

impl Plot {
    pub fn new(x: &str, y: &str) -> Self {
        Self { axes: [x.into(), y.into()], has_y_axis: true, ..Self::default() }
    }

    /// A line, or for [`Ink::Area`] a polygon, through these very points.
    pub fn shape(&mut self, ink: Ink, points: impl IntoIterator<Item = PlotPoint>) {
        self.shapes.push((
            ink,
            points.into_iter().filter(|(x, y)| x.is_finite() && y.is_finite()).collect(),
        ));
    }

    /// Values over time, broken where time has a gap.
    pub fn series(&mut self, ink: Ink, points: &[PlotPoint]) {
        for piece in pieces(points) {
            self.shape(ink, thinned(piece, points.len()));
        }
    }

    /// The area within `reach` of `centre`, from points of (time, centre, reach).
    pub fn band(&mut self, points: &[BandPoint]) {
        let edge = |sign: f64| {
            points
                .iter()
                .map(|BandPoint { time, centre, reach }| (*time, centre + sign * reach))
                .collect::<Vec<_>>()
        };
        for (upper, lower) in pieces(&edge(1.0)).zip(pieces(&edge(-1.0))) {
            self.shape(
                Ink::Area,
                thinned(upper, points.len())
                    .into_iter()
                    .chain(thinned(lower, points.len()).into_iter().rev()),
            );
        }
    }

    pub fn label(&mut self, at: PlotPoint, text: String) {
        self.labels.push((at, text));
    }

    pub fn svg(&self, (width, height): (u32, u32)) -> String {
        const GUTTERS: (u32, u32) = (58, 38);
        const MARGIN: u32 = 8;
        let all = || self.shapes.iter().flat_map(|(_, points)| points);
        let mut x = range(all().map(|point| point.0).chain(self.x_span.iter().copied()));
        let mut y = self.y_range.clone().unwrap_or_else(|| range(all().map(|point| point.1)));
        if self.isometric {
            let aspect = f64::from(width - GUTTERS.0 - 2 * MARGIN)
                / f64::from(height - GUTTERS.1 - 2 * MARGIN);
            let across = (x.end - x.start).max((y.end - y.start) * aspect);
            x = widened(&x, across);
            y = widened(&y, across / aspect);
        }
        canvas((width, height), |area| {
            let mut chart = ChartBuilder::on(area)
                .margin(MARGIN * ZOOM)
                .y_label_area_size(GUTTERS.0 * ZOOM)
                .x_label_area_size(GUTTERS.1 * ZOOM)
                .build_cartesian_2d(x.clone(), y.clone())?;
            let mut mesh = chart.configure_mesh();
            mesh.max_light_lines(0)
                .x_labels(8)
                .y_labels(if self.has_y_axis { 6 } else { 0 })
                .bold_line_style(RGBColor(232, 235, 240).stroke_width(ZOOM))
                .axis_style(TRANSPARENT);
            mesh.x_label_formatter(&tick).y_label_formatter(&tick);
            mesh.label_style(font(12))
                .axis_desc_style(font(13))
                .x_desc(&self.axes[0])
                .y_desc(&self.axes[1])
                .draw()?;
            for (ink, points) in &self.shapes {
                let points: Vec<PlotPoint> =
                    points.iter().map(|point| (point.0, point.1.clamp(y.start, y.end))).collect();
                match points[..] {
                    _ if ink.style().filled => {
                        chart.plotting_area().draw(&Polygon::new(points, ink.style()))?
                    }
                    [only] => chart.plotting_area().draw(&Circle::new(
                        only,
                        2 * ZOOM,
                        ink.style().filled(),
                    ))?,
                    _ => chart.plotting_area().draw(&PathElement::new(points, ink.style()))?,
                }
            }
            let centred = font(9).pos(plotters::style::text_anchor::Pos::new(
                plotters::style::text_anchor::HPos::Center,
                plotters::style::text_anchor::VPos::Center,
            ));
            let mut taken = Vec::new();
            for (at, text) in &self.labels {
                if let Some(place) = free_place(chart.backend_coord(at), text, &mut taken) {
                    area.draw(&Text::new(text.clone(), place, centred.clone()))?;
                }
            }
            Ok(())
        })
    }
}

/// A label's centre and half of its width, in the canvas's pixels.
struct PlacedLabel {
    x: i32,
    y: i32,
    reach: i32,
}

/// Its own place, or a line above or below, as for tags that hang over each other on a wall. A
/// label that would overprint in all of these is left out.
fn free_place((x, y): (i32, i32), text: &str, taken: &mut Vec<PlacedLabel>) -> Option<(i32, i32)> {
    const LINE: i32 = 10 * ZOOM as i32;
    const HALF_LETTER: i32 = 3 * ZOOM as i32;
    let reach = HALF_LETTER * text.chars().count() as i32;
    let is_free = |y: &i32| {
        taken.iter().all(|it| (it.x - x).abs() >= it.reach + reach || (it.y - y).abs() >= LINE)
    };
    let y = [y, y - LINE, y + LINE].into_iter().find(is_free)?;
    taken.push(PlacedLabel { x, y, reach });
    Some((x, y))
}

pub struct SpaceShape {
    pub ink: Ink,
    pub points: Vec<Vector3<f64>>,
}

/// Lines and polygons in space, seen from above and to one side, with z up.
pub fn in_space(shapes: &[SpaceShape], size: (u32, u32)) -> String {
    let [x, y, z] = [0, 1, 2].map(|axis| {
        range(shapes.iter().flat_map(|SpaceShape { points, .. }| points).map(|point| point[axis]))
    });
    canvas(size, |area| {
        // plotters has y up; y is reversed to keep the frame right-handed.
        let mut chart =
            ChartBuilder::on(area).margin(20 * ZOOM).build_cartesian_3d(x, z, -y.end..-y.start)?;
        chart.with_projection(|mut view| {
            view.yaw = 0.6;
            view.pitch = 0.35;
            view.scale = 0.85;
            view.into_matrix()
        });
        let metres = |axis: &'static str, sign: f64| {
            move |value: &f64| format!("{axis} {:.1}", value * sign + 0.0)
        };
        let x_text = metres("x", 1.0);
        let y_text = metres("y", -1.0);
        let z_text = metres("z", 1.0);
        let mut axes = chart.configure_axes();
        axes.max_light_lines(0)
            .x_labels(4)
            .y_labels(4)
            .z_labels(4)
            .label_style(font(11))
            .axis_panel_style(TRANSPARENT);
        axes.bold_grid_style(RGBColor(225, 229, 236).stroke_width(ZOOM))
            .x_formatter(&x_text)
            .y_formatter(&z_text)
            .z_formatter(&y_text)
            .draw()?;
        for SpaceShape { ink, points } in shapes {
            let points: Vec<_> = points.iter().map(|point| (point.x, point.z, -point.y)).collect();
            match ink {
                Ink::Area => chart.plotting_area().draw(&Polygon::new(points, ink.style()))?,
                _ => chart.plotting_area().draw(&PathElement::new(points, ink.style()))?,
            }
        }
        Ok(())
    })
}

type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

fn canvas(
    (width, height): (u32, u32),
    draw: impl FnOnce(&DrawingArea<SVGBackend, plotters::coord::Shift>) -> Drawn,
) -> String {
    let mut svg = String::new();
    // Drawing into a string cannot fail, and a chart with a part missing would still be of use.
    _ = draw(&SVGBackend::with_string(&mut svg, (width * ZOOM, height * ZOOM)).into_drawing_area());
    svg.replacen(
        &format!(r#"width="{}" height="{}""#, width * ZOOM, height * ZOOM),
        &format!(r#"width="{width}" height="{height}" stroke-linejoin="round""#),
        1,
    )
}

/// As short as it can be, and never "-0".
fn tick(value: &f64) -> String {
    ((value * 1e6).round() / 1e6 + 0.0).to_string()
}

fn font(size: u32) -> TextStyle<'static> {
    ("sans-serif", f64::from(size * ZOOM) * 1.24).into_font().color(&RGBColor(84, 94, 110))
}

/// A range with some room around the values.
pub fn range(values: impl Iterator<Item = f64>) -> Range<f64> {
    /// plotters' ticks fail on huge and on empty ranges.
    const LARGEST: f64 = 1e12;
    let (low, high) = values
        .filter(|value| value.abs() < LARGEST)
        .fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(value), high.max(value)));
    if low > high {
        0.0..1.0
    } else {
        widened(&(low..high), ((high - low) * 1.06).max(1e-3).max(high.abs() * 1e-6))
    }
}

fn widened(range: &Range<f64>, length: f64) -> Range<f64> {
    (range.start + range.end - length) / 2.0..(range.start + range.end + length) / 2.0
}

/// The stretches between gaps in time that would show in a chart.
pub fn pieces(points: &[PlotPoint]) -> impl Iterator<Item = &[PlotPoint]> {
    let span =
        points.last().zip(points.first()).map_or(0.0, |(last, first)| (last.0 - first.0).abs());
    let gap = (5.0 * span / points.len() as f64).max(span / 200.0);
    points.chunk_by(move |a, b| (0.0..=gap).contains(&(b.0 - a.0)))
}

/// The lowest and the highest point of each bucket of a line that has `total` points in all.
fn thinned(points: &[PlotPoint], total: usize) -> Vec<PlotPoint> {
    let extremes = |bucket: &[PlotPoint]| {
        let (low, high) = bucket.iter().fold((bucket[0], bucket[0]), |(low, high), point| {
            (
                if point.1 < low.1 { *point } else { low },
                if point.1 > high.1 { *point } else { high },
            )
        });
        if low.0 <= high.0 { [low, high] } else { [high, low] }
    };
    if total <= MOST_PLOTTED {
        points.to_vec()
    } else {
        points.chunks((2 * total).div_ceil(MOST_PLOTTED)).flat_map(extremes).collect()
    }
}
