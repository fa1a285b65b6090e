//! Poses over time as text: CSV with a header, or TUM's `t x y z qx qy qz qw`.

use super::text::{self, MEGABYTE, quoted};
use crate::error::{Context, Result, bail, counted, error};
use crate::geometry::history::Stamped;
use crate::geometry::{Pose, PoseParts, Stamp, nanoseconds, pose_from, pose_from_rpy, pose_parts};
use std::path::Path;

const LARGEST_TRACK_FILE: u64 = 512 * MEGABYTE;

const EUROC_TIME: &str = "timestamp [ns]";
const TIME: &[&str] = &["t", "time", "timestamp", "stamp", EUROC_TIME];
const POSITION: [&[&str]; 4] = [
    TIME,
    &["x", "tx", "px", "p_rs_r_x"],
    &["y", "ty", "py", "p_rs_r_y"],
    &["z", "tz", "pz", "p_rs_r_z"],
];
const QUATERNION: [&[&str]; 4] =
    [&["qx", "q_rs_x"], &["qy", "q_rs_y"], &["qz", "q_rs_z"], &["qw", "q_rs_w"]];
const ANGLES: [&[&str]; 3] = [&["roll"], &["pitch"], &["yaw"]];

/// The samples in the file's order. One that the tracker lost (NaN, empty or all zero) has no pose.
pub fn read(path: &Path) -> Result<Vec<Stamped<Option<Pose>>>> {
    parse(&text::read(path, LARGEST_TRACK_FILE)?).in_file(path)
}

pub fn parse(text: &str) -> Result<Vec<Stamped<Option<Pose>>>> {
    let layouts = [[&POSITION[..], &QUATERNION].concat(), [&POSITION[..], &ANGLES].concat()];
    let samples = rows(text, &layouts, |stamp, numbers| {
        let value = match *numbers {
            [x, y, z, qx, qy, qz, qw] => pose_from([x, y, z], [qx, qy, qz, qw]),
            [x, y, z, roll, pitch, yaw] if numbers.iter().all(|number| number.is_finite()) => {
                Some(pose_from_rpy([x, y, z], [roll, pitch, yaw]))
            }
            _ => None,
        };
        Stamped { stamp, value }
    })?;
    if samples.iter().all(|sample| sample.value.is_none()) {
        bail!("it holds no pose; give rows of t,x,y,z,qx,qy,qz,qw");
    }
    Ok(samples)
}

/// The `t` column of a file.
pub fn read_times(path: &Path) -> Result<Vec<Stamp>> {
    rows(&text::read(path, LARGEST_TRACK_FILE)?, &[vec![TIME]], |stamp, _| stamp).in_file(path)
}

/// Seconds with nine decimals, exactly.
pub fn stamp_text(stamp: Stamp) -> String {
    format!(
        "{}{}.{:09}",
        if stamp < 0 { "-" } else { "" },
        stamp.unsigned_abs() / 1_000_000_000,
        stamp.unsigned_abs() % 1_000_000_000
    )
}

/// `t x y z qx qy qz qw` at full precision, with `separator` between.
pub fn pose_text(stamp: Stamp, pose: &Pose, separator: char) -> String {
    let PoseParts { position, orientation } = pose_parts(pose);
    let mut line = stamp_text(stamp);
    push_numbers(&mut line, position.iter().chain(&orientation), separator);
    line
}

/// Appends each number after a `separator`, with the fewest digits that read back exactly.
pub fn push_numbers<'a>(
    line: &mut String,
    numbers: impl IntoIterator<Item = &'a f64>,
    separator: char,
) {
    let mut digits = ryu::Buffer::new();
    for number in numbers {
        line.push(separator);
        line.push_str(digits.format(*number));
    }
}

/// How a file's rows are written.
struct TrackTable {
    delimiter: char,
    /// Where the wanted columns are, the time first.
    columns: Vec<usize>,
    width: usize,
    /// What takes each of them to seconds, metres or radians.
    factors: Vec<f64>,
}

/// Gives `make` the time and the other numbers of each row. `layouts` are the sets of columns that
/// will do, each column with its possible names; a file with no header must have the first.
fn rows<T>(
    text: &str,
    layouts: &[Vec<&[&str]>],
    make: impl Fn(Stamp, &[f64]) -> T,
) -> Result<Vec<T>> {
    let mut table = None::<TrackTable>;
    let mut rows = Vec::new();
    let mut mark = None;
    let mut title = "";
    for (line, number) in text.lines().zip(1..) {
        if table.is_none() {
            table = header(line, layouts);
            if table.is_some() {
                continue;
            }
        }
        if is_comment(line) || line.chars().all(|character| " \t,;|\"".contains(character)) {
            continue;
        }
        // Anything else above the table is a title, unless it looks like a header with other names.
        table = table.or_else(|| {
            headerless(line, layouts[0].len()).filter(|table| {
                split(title, table.delimiter).iter().filter(|name| !name.is_empty()).count()
                    != table.width
            })
        });
        let Some(table) = &mut table else {
            title = if headerless(line, layouts[0].len()).is_some() { title } else { line };
            continue;
        };
        if let Some(factors) = units(line, table) {
            table.factors = factors;
            continue;
        }
        match row(line, table, &mut mark) {
            Ok(Stamped { stamp, value: numbers }) => rows.push(make(stamp, &numbers)),
            Err(_) if header(line, layouts).is_some_and(|again| again.columns == table.columns) => {
            }
            Err(cause) => bail!("line {number}: {cause}"),
        }
    }
    if table.is_none() {
        let names: Vec<&str> = layouts[0].iter().map(|names| names[0]).collect();
        bail!(
            "no line is a header that names the columns {}, in seconds and metres; add one",
            names.join(",")
        );
    }
    Ok(rows)
}

/// A spreadsheet's `#DIV/0!` or `#N/A` in the first column is a bad row, and no comment.
fn is_comment(line: &str) -> bool {
    let first = line.trim_start().split(DELIMITERS).next().unwrap_or("");
    let is_error =
        first == "#N/A" || (first.ends_with(['!', '?']) && !first.contains(char::is_lowercase));
    first.starts_with('#') && !is_error
}

const DELIMITERS: [char; 5] = ['\t', ';', ',', '|', ' '];

fn split(line: &str, delimiter: char) -> Vec<&str> {
    if delimiter == ' ' {
        return line.split_whitespace().collect();
    }
    let mut in_quotes = false;
    let fields = line.split(|character| {
        in_quotes ^= character == '"';
        character == delimiter && !in_quotes
    });
    fields.map(|field| field.trim().trim_matches(['"', '\'']).trim()).collect()
}

fn header(line: &str, layouts: &[Vec<&[&str]>]) -> Option<TrackTable> {
    let line = line.trim_start_matches(['#', '%', ' ']).replacen("\"#", "\"", 1).to_lowercase();
    let table = |delimiter: char, layout: &Vec<&[&str]>| {
        let fields = split(&line, delimiter);
        // A unit may follow a name, if it is the one that is assumed.
        let is = |field: &str, name: &str| {
            field.strip_prefix(name).is_some_and(|unit| {
                ["", "s", "m", "rad"].contains(&unit.trim_matches([' ', '_', '(', ')', '[', ']']))
            })
        };
        let column = |names: &&[&str]| {
            fields.iter().position(|field| names.iter().any(|name| is(field, name)))
        };
        Some(TrackTable {
            delimiter,
            columns: layout.iter().map(column).collect::<Option<_>>()?,
            width: fields.len(),
            factors: (0..layout.len())
                .map(|place| if place == 0 && fields.contains(&EUROC_TIME) { 1e-9 } else { 1.0 })
                .collect(),
        })
    };
    let mut tables = DELIMITERS
        .into_iter()
        .flat_map(|delimiter| layouts.iter().map(move |layout| (delimiter, layout)));
    // With one column, only a semicolon leaves a decimal comma alone.
    tables.find_map(|(delimiter, layout)| table(delimiter, layout)).map(|table| TrackTable {
        delimiter: if table.width == 1 { ';' } else { table.delimiter },
        ..table
    })
}

fn headerless(line: &str, width: usize) -> Option<TrackTable> {
    let fits = |delimiter: &char| {
        let fields = split(line, *delimiter);
        fields.len() == width
            && fields.iter().all(|field| field.replace(',', ".").parse::<f64>().is_ok())
    };
    // Of the orders that other tools use, only TUM's is safe to assume.
    let delimiter = [' ', ',', ';'].into_iter().find(fits)?;
    Some(TrackTable { delimiter, columns: (0..width).collect(), width, factors: vec![1.0; width] })
}

/// The factors that a row of units gives, as in Vicon's exports.
fn units(line: &str, table: &TrackTable) -> Option<Vec<f64>> {
    let fields = split(line, table.delimiter);
    let factor = |(place, column): (usize, &usize)| match (
        place,
        fields.get(*column)?.trim_matches(['(', ')', '[', ']']).to_lowercase().as_str(),
    ) {
        (_, "" | "-") | (0, "s" | "sec") | (1..=3, "m") | (4.., "rad") => Some(1.0),
        (0, "ms") | (1..=3, "mm") => Some(1e-3),
        (1..=3, "cm") => Some(1e-2),
        (4.., "deg" | "°") => Some(1f64.to_radians()),
        _ => None,
    };
    let names_one = table
        .columns
        .iter()
        .any(|column| fields.get(*column).is_some_and(|field| field.contains(char::is_alphabetic)));
    table.columns.iter().enumerate().map(factor).collect::<Option<_>>().filter(|_| names_one)
}

/// `mark` remembers the file's decimal mark.
fn row(line: &str, table: &TrackTable, mark: &mut Option<char>) -> Result<Stamped<Vec<f64>>> {
    let fields = split(line, table.delimiter);
    if table.columns.iter().any(|column| *column >= fields.len())
        || fields.iter().skip(table.width).any(|field| !field.is_empty())
    {
        bail!(
            "it has {} where the table has {}; complete or remove the line",
            counted(fields.len(), "field"),
            table.width
        );
    }
    let mut plain = |column: &usize| {
        let field = fields[*column];
        if field
            .chars()
            .filter(|character| ",.".contains(*character))
            .any(|own| own != *mark.get_or_insert(own))
        {
            bail!(
                "{} mixes decimal commas and points with the rest of the file; use one, with no \
                 thousands separator",
                quoted(field)
            );
        }
        Ok(field.replace(',', "."))
    };
    let texts = table.columns.iter().map(&mut plain).collect::<Result<Vec<String>>>()?;
    let time = match texts[0].parse::<f64>() {
        Ok(time) if table.factors[0] != 1.0 => format!("{:.6}", time * table.factors[0]),
        _ => texts[0].clone(),
    };
    let stamp = parse_stamp(&time)
        .ok_or_else(|| error!("{} is not a time; give seconds", quoted(&texts[0])))?;
    let number = |text: &String| {
        if text.is_empty() {
            Ok(f64::NAN)
        } else {
            text.parse().map_err(|_| error!("{} is not a number; correct it", quoted(text)))
        }
    };
    Ok(Stamped {
        stamp,
        value: texts
            .iter()
            .zip(&table.factors)
            .skip(1)
            .map(|(text, factor)| Ok(number(text)? * factor))
            .collect::<Result<_>>()?,
    })
}

/// Seconds, without losing nanoseconds to rounding. A huge whole number is nanoseconds already.
fn parse_stamp(text: &str) -> Option<Stamp> {
    /// The year 2100, past which ROS's stamps and our sums do not reach.
    const LATEST_S: f64 = 4.1e9;
    let rough: f64 = text.parse().ok()?;
    if rough.abs() < LATEST_S {
        let exact = text.split_once('.').and_then(|(whole, fraction)| {
            Some((whole.parse::<u32>().ok()?, format!("0.{fraction}")))
        });
        return Some(match exact.filter(|_| !text.contains(['e', 'E'])) {
            Some((whole, fraction)) => {
                Stamp::from(whole) * 1_000_000_000 + nanoseconds(fraction.parse().ok()?)
            }
            None => nanoseconds(rough),
        });
    }
    text.parse().ok().filter(|_| (1e17..LATEST_S * 1e9).contains(&rough))
}
