//! Temporary files: clean copies, downloads, and what came through a pipe.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use parking_lot::Mutex;
use tempfile::TempDir;

pub const PREFIX: &str = "dfsample-copies-";

/// Names the folder, if the cause is that writing failed.
pub fn cannot_write(cause: impl Into<DataFusionError>) -> DataFusionError {
    match cause.into() {
        DataFusionError::IoError(cause) => exec_datafusion_err!(
            "cannot write a temporary copy in {}: {cause}. Set TMPDIR to a folder with room for it",
            std::env::temp_dir().display()
        ),
        other => other,
    }
}

/// Deletes a folder in which the tasks of a failed statement may still be making their last files.
pub fn remove_folder(folder: &Path) {
    for _ in 0..20 {
        match std::fs::remove_dir_all(folder) {
            Err(cause) if cause.kind() == std::io::ErrorKind::DirectoryNotEmpty => {}
            _ => return,
        }
    }
}

/// A session's temporary folder, which is made when it is first needed.
#[derive(Debug, Default)]
pub struct ScratchDir {
    root: Mutex<Option<TempDir>>,
    folders: AtomicU64,
}

impl ScratchDir {
    pub fn folder(self: &Arc<Self>) -> Folder {
        Folder { scratch: Arc::clone(self), number: self.folders.fetch_add(1, Ordering::Relaxed) }
    }

    /// Deletes every file now, for a process that is about to end.
    #[cfg(feature = "cli")]
    pub fn clear(&self) {
        *self.root.lock() = None;
    }
}

/// A temporary folder for one table's files, which is deleted when it is dropped.
#[derive(Debug)]
pub struct Folder {
    scratch: Arc<ScratchDir>,
    number: u64,
}

impl Folder {
    /// Creates a file. Files of one `kind` sort by `index`, so their rows get the same row numbers
    /// as in the originals.
    pub fn create(&self, kind: &str, index: usize) -> Result<(PathBuf, File)> {
        let mut root = self.scratch.root.lock();
        let root = match &mut *root {
            Some(root) => root,
            none => none.insert(TempDir::with_prefix(PREFIX).map_err(cannot_write)?),
        };
        let folder = root.path().join(self.number.to_string());
        let path = folder.join(format!("{kind}-{index:010}"));
        let file = std::fs::create_dir_all(folder).and_then(|()| File::create(&path));
        Ok((path, file.map_err(cannot_write)?))
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if let Some(root) = &*self.scratch.root.lock() {
            _ = std::fs::remove_dir_all(root.path().join(self.number.to_string()));
        }
    }
}
