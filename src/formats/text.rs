//! Reads text files as editors and spreadsheets save them.

use crate::error::{Context, Result, bail};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use std::io::Read;
use std::path::Path;

pub const MEGABYTE: u64 = 1 << 20;

/// A whole file, unless it is longer than `limit` bytes.
pub fn read_bytes(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let file = std::fs::File::open(path)
        .map_err(|cause| format!("cannot open it ({cause}); check the path"))
        .in_file(path)?;
    let mut bytes = Vec::new();
    let fits = file.metadata().in_file(path)?.len() <= limit;
    if !fits || file.take(limit + 1).read_to_end(&mut bytes).in_file(path)? as u64 > limit {
        bail!(
            "{}: it is larger than the limit of {} MB; check that this is the right file",
            path.display(),
            limit / MEGABYTE
        );
    }
    Ok(bytes)
}

pub fn read(path: &Path, limit: u64) -> Result<String> {
    decode(&read_bytes(path, limit)?).in_file(path)
}

/// Plain text with `\n` line ends, from UTF-8, UTF-16 or a Windows code page.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let marked = Encoding::for_bom(bytes).map(|(encoding, _)| encoding);
    let encoding = marked.unwrap_or(match bytes {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ if std::str::from_utf8(bytes).is_ok() => encoding_rs::UTF_8,
        // Only comments and names can differ between code pages, and never a number.
        _ => WINDOWS_1252,
    });
    let text = encoding.decode(bytes).0;
    let text = text.trim_end_matches(['\0', '\u{1a}']);
    if text.contains('\0') {
        bail!("it is not a text file; save it as UTF-8 text");
    }
    // Western words have few letters beyond ASCII. In Cyrillic and CJK they come in runs, and
    // cannot be told apart.
    let high = |byte: &&u8| !byte.is_ascii();
    let in_runs = bytes
        .windows(4)
        .filter(|four| four[0] > 127 && four.iter().filter(high).count() >= 3)
        .count();
    let is_unknown = encoding == WINDOWS_1252 && 4 * in_runs > bytes.iter().filter(high).count();
    let plain = |character: char| match character {
        _ if is_unknown && !character.is_ascii() => Some(char::REPLACEMENT_CHARACTER),
        '\r' => Some('\n'),
        '\u{a0}' | '\u{202f}' => Some(' '),
        '\u{2212}' => Some('-'),
        '\u{feff}' | '\u{200b}' => None,
        // Another code page's letters may have come out as control characters, which YAML refuses.
        '\u{80}'..='\u{9f}' => Some('\u{fffd}'),
        other => Some(other),
    };
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").chars().filter_map(plain).collect())
}

/// The start of some text in quotes, for a message.
pub fn quoted(text: &str) -> String {
    format!("{:?}", text.chars().take(60).collect::<String>())
}
