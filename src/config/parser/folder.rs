//! The files that an included file may read: those in its own folder.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use crate::platform::base::text;

/// For an included file together with those that it names.
const MAX_BYTES: usize = 4 << 20;

/// Changes whenever its file does. The default is that of a missing file.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Mark(Option<(u64, u64, i64, i64)>);

impl Mark {
    /// Links are followed, since Kubernetes changes a file by moving one. The inode's time of change also moves when a
    /// wrong owner or mode is put right.
    pub fn of(path: &Path) -> Self {
        Self(path.metadata().ok().map(|is| (is.ino(), is.size(), is.ctime(), is.ctime_nsec())))
    }
}

/// Files' contents, by their names within a folder.
pub type Texts = BTreeMap<PathBuf, String>;

pub struct Folder {
    path: PathBuf,
    /// All that has been read. Nothing is read twice, so these can stand for files that have since gone bad.
    pub texts: RefCell<Texts>,
    /// Of each file that was asked for, from before it was read.
    pub marks: RefCell<Vec<(PathBuf, Mark)>>,
    used: Cell<usize>,
}

impl Folder {
    pub fn new(path: &Path, texts: Texts) -> Self {
        Self { path: path.into(), texts: texts.into(), marks: RefCell::default(), used: Cell::new(0) }
    }

    /// Whether a path leads down from a folder, as far as its text shows.
    pub fn is_within(name: &Path) -> bool {
        name.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
    }

    pub fn read(&self, name: &Path) -> Result<String, String> {
        let path = self.path.join(name);
        let known = self.texts.borrow().get(name).cloned();
        let text = known.map_or_else(|| self.read_from_disk(name, &path), Ok)?;
        // Each use counts, since each makes a copy.
        self.used.set(self.used.get() + text.len());
        if self.used.get() > MAX_BYTES {
            return Err(too_large(&path));
        }
        self.texts.borrow_mut().entry(name.into()).or_insert_with(|| text.clone());
        Ok(text)
    }

    fn read_from_disk(&self, name: &Path, path: &Path) -> Result<String, String> {
        let outside = || format!("{} leads out of the included file's folder", name.display());
        let unreadable = |error| format!("cannot read {}: {error}", path.display());
        if !Self::is_within(name) {
            return Err(outside());
        }
        self.marks.borrow_mut().push((path.into(), Mark::of(path)));
        let real = path.canonicalize().map_err(unreadable)?;
        if !real.starts_with(self.path.join(".").canonicalize().map_err(unreadable)?) {
            return Err(outside());
        }
        // Opening a pipe could wait for ever.
        let expected = real.symlink_metadata().map_err(unreadable)?;
        if !expected.is_file() {
            return Err(format!("{} is not an ordinary file", path.display()));
        }
        let file = File::open(&real).map_err(unreadable)?;
        let opened = file.metadata().map_err(unreadable)?;
        if (opened.dev(), opened.ino()) != (expected.dev(), expected.ino()) {
            return Err(format!("{} was replaced while it was being opened", path.display()));
        }
        let mut bytes = Vec::new();
        file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
        if bytes.len() > MAX_BYTES {
            return Err(too_large(path));
        }
        text::decode(&bytes).map_err(|cause| format!("{}: {cause}", path.display()))
    }
}

fn too_large(path: &Path) -> String {
    format!("{} is too large: an included file and those that it names may have 4 MiB together", path.display())
}
