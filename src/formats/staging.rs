//! The place where an output is written until it is whole.

use crate::error::{Context, Result};
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// Makes the folder that `path` is in, and returns it.
pub fn folder_for(path: &Path) -> Result<&Path> {
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    std::fs::create_dir_all(folder).map_err(unwritable).in_file(folder)?;
    Ok(folder)
}

/// A hidden name to write under until the work is whole. The umask narrows `mode` as usual.
pub fn temporary(mode: u32) -> tempfile::Builder<'static, 'static> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".pnp_obs-").permissions(Permissions::from_mode(mode));
    builder
}

pub fn unwritable(cause: impl std::fmt::Display) -> String {
    format!("cannot write it ({cause}); choose another place, or make room")
}
