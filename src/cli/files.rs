//! Small things about the files that several verbs write.

use super::terminal::tell;
use crate::error::Result;
use crate::formats::output::Outputs;
use std::path::{Path, PathBuf};

/// `,c00,c01,…` for a square matrix.
pub fn covariance_columns(size: usize) -> String {
    (0..size * size).map(|index| format!(",c{}{}", index / size, index % size)).collect()
}

/// A short name for each path, no two alike.
pub fn distinct_names(paths: &[PathBuf]) -> Vec<String> {
    let mut taken = std::collections::HashSet::new();
    let name = |path: &PathBuf| {
        let stem = if path.is_dir() { path.file_name() } else { path.file_stem() };
        let stem = stem
            .map(|stem| stem.to_string_lossy().into_owned())
            .filter(|stem| !stem.starts_with('.'))
            .unwrap_or("bag".into());
        (1..)
            .map(|number| if number == 1 { stem.clone() } else { format!("{stem}_{number}") })
            .find(|name| taken.insert(name.clone()))
            .unwrap_or(stem)
    };
    paths.iter().map(name).collect()
}

/// Writes a file of the kind that people edit, and says where any earlier one went.
pub fn write_keeping(outputs: &Outputs, path: &Path, text: &str) -> Result<()> {
    if let Some(earlier) = outputs.write_keeping(path, text)? {
        tell("note", format_args!("the earlier file is kept as {}", earlier.display()));
    }
    Ok(())
}
