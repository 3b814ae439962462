//! The files that an included file may read: those in its own folder.

use std::cell::Cell;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use super::{Files, Purpose};

/// For an included file together with those that it names.
const MAX_BYTES: usize = 4 << 20;

pub struct Folder {
    path: PathBuf,
    used: Cell<usize>,
}

impl Folder {
    pub fn new(path: &Path) -> Self {
        Self { path: path.into(), used: Cell::new(0) }
    }

    /// Whether a path leads down from a folder, as far as its text shows.
    pub fn is_within(name: &Path) -> bool {
        name.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
    }

    pub(super) fn read(
        &self,
        files: &mut Files,
        name: &Path,
        key: &str,
        purpose: Purpose,
    ) -> Result<Arc<[u8]>, String> {
        if !Self::is_within(name) {
            return Err(outside(name));
        }
        let path = self.path.join(name);
        let bytes = files.read(&path, key, purpose, |real| self.read_from_disk(&path, real))?;
        // Each use counts, since each makes a copy.
        self.used.set(self.used.get() + bytes.len());
        if self.used.get() > MAX_BYTES {
            return Err(too_large(&path));
        }
        Ok(bytes)
    }

    /// `real` is where `path` has been found to lead.
    pub fn read_from_disk(&self, path: &Path, real: &Path) -> Result<Vec<u8>, String> {
        let unreadable = |error| format!("cannot read {}: {error}", path.display());
        // A file that was missing a moment ago has not had its links followed.
        if path.canonicalize().map_err(unreadable)? != real {
            return Err(replaced(path));
        }
        if !real.starts_with(self.path.join(".").canonicalize().map_err(unreadable)?) {
            return Err(outside(path));
        }
        // Opening a pipe could wait for ever.
        let expected = real.symlink_metadata().map_err(unreadable)?;
        if !expected.is_file() {
            return Err(format!("{} is not an ordinary file", path.display()));
        }
        let file = File::open(real).map_err(unreadable)?;
        let opened = file.metadata().map_err(unreadable)?;
        if (opened.dev(), opened.ino()) != (expected.dev(), expected.ino()) {
            return Err(replaced(path));
        }
        let mut bytes = Vec::new();
        file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
        if bytes.len() > MAX_BYTES {
            return Err(too_large(path));
        }
        Ok(bytes)
    }
}

fn outside(path: &Path) -> String {
    format!("{} leads out of the included file's folder", path.display())
}

fn replaced(path: &Path) -> String {
    format!("{} was replaced while it was being opened", path.display())
}

fn too_large(path: &Path) -> String {
    format!("{} is too large: an included file and those that it names may have 4 MiB together", path.display())
}
