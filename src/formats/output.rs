//! Writes files whole or not at all, and never over an input.

use super::staging::{folder_for, temporary, unwritable};
use crate::error::{Context, Result, bail};
use std::io::{BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

/// Knows the inputs of one command.
#[derive(Clone, Debug, Default)]
pub struct Outputs {
    inputs: Vec<PathBuf>,
}

impl Outputs {
    /// Protects a file, or the files of a bag's folder.
    pub fn protect(&mut self, input: &Path) {
        self.inputs.extend(super::bag::inputs_in(input).into_iter().chain([input.into()]));
    }

    /// Refuses a path that cannot be written, so that no work is wasted on it.
    pub fn check(&self, path: &Path) -> Result<()> {
        let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
        if path.exists() && self.inputs.iter().any(|input| identity(input) == identity(path)) {
            bail!(
                "{}: it is an input of this command; choose another name for the output",
                path.display()
            );
        }
        if path.exists() && !path.is_file() {
            bail!("{}: it is a folder or a device; give the name of a file", path.display());
        }
        Ok(())
    }

    /// Writes a result that can be made again, in place of any earlier one.
    pub fn write(
        &self,
        path: &Path,
        fill: impl FnOnce(&mut dyn Write) -> std::io::Result<()>,
    ) -> Result<()> {
        self.check(path)?;
        let mut file = BufWriter::new(
            temporary(0o666).tempfile_in(folder_for(path)?).map_err(unwritable).in_file(path)?,
        );
        let finish =
            |file: NamedTempFile| file.as_file().sync_data().and_then(|()| Ok(file.persist(path)?));
        fill(&mut file)
            .and_then(|()| finish(file.into_inner()?))
            .map(drop)
            .map_err(unwritable)
            .in_file(path)
    }

    pub fn write_bytes(&self, path: &Path, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.write(path, |file| file.write_all(bytes.as_ref()))
    }

    /// Writes a file of the kind that people edit. A different earlier one is kept beside it,
    /// under the name that is returned.
    pub fn write_keeping(&self, path: &Path, text: &str) -> Result<Option<PathBuf>> {
        self.check(path)?;
        let differs = std::fs::read(path).is_ok_and(|earlier| earlier != text.as_bytes());
        let backup = (1..)
            .map(|number| PathBuf::from(format!("{}.{number}.bak", path.display())))
            .find(|name| !name.exists())
            .filter(|_| differs);
        if let Some(backup) = &backup {
            std::fs::copy(path, backup).map_err(unwritable).in_file(backup)?;
        }
        self.write_bytes(path, text).map(|()| backup)
    }
}
