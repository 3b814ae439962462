//! The one record of what a config file and those that it names held when they were read. It shows what to watch, what
//! has changed and who has which secret, and a config can be checked from it again when the files have gone bad.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::platform::base::text;
use crate::platform::keys::sha256;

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

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    Config,
    Secret,
    /// It reads its file by itself, so a change to that needs no reload.
    LiveSecret,
    /// Such as a certificate or a logo.
    Other,
}

#[derive(Clone)]
struct NamedFile {
    /// From before it was read.
    mark: Mark,
    /// Where its links led then.
    real: PathBuf,
    bytes: Result<Arc<[u8]>, String>,
    /// The keys that name it.
    uses: BTreeSet<(String, Purpose)>,
}

#[derive(Clone, Default)]
pub struct Files(BTreeMap<PathBuf, NamedFile>);

impl Files {
    /// `from_disk` is given the real path, and is called only for a file that is not yet in the record.
    pub fn read(
        &mut self,
        path: &Path,
        key: &str,
        purpose: Purpose,
        from_disk: impl FnOnce(&Path) -> Result<Vec<u8>, String>,
    ) -> Result<Arc<[u8]>, String> {
        let file = self.0.entry(path.into()).or_insert_with(|| {
            let mark = Mark::of(path);
            let real = real_path(path);
            NamedFile { mark, bytes: from_disk(&real).map(Into::into), real, uses: BTreeSet::new() }
        });
        file.uses.insert((key.into(), purpose));
        file.bytes.clone()
    }

    /// Records a file without reading it.
    pub fn note(&mut self, path: &Path, key: &str, purpose: Purpose) {
        _ = self.read(path, key, purpose, |_| Err(format!("{} has not been read", path.display())));
    }

    /// Empty if it could not be read.
    pub fn text(&self, path: &Path) -> String {
        self.0.get(path).and_then(|file| text::decode(file.bytes.as_ref().ok()?).ok()).unwrap_or_default()
    }

    /// Those whose change calls for a reload.
    pub fn watched(&self) -> impl Iterator<Item = (&PathBuf, Mark)> {
        let is_watched = |file: &NamedFile| file.uses.iter().any(|(_, purpose)| *purpose != Purpose::LiveSecret);
        self.0.iter().filter(move |(_, file)| is_watched(file)).map(|(path, file)| (path, file.mark))
    }

    pub fn unread(&self) -> impl Iterator<Item = &PathBuf> {
        self.0.iter().filter(|(_, file)| file.bytes.is_err()).map(|(path, _)| path)
    }

    /// Each real path, with a key that names it and what for.
    pub fn uses(&self) -> impl Iterator<Item = (&Path, &str, Purpose)> {
        self.0.values().flat_map(|file| file.uses.iter().map(|(key, purpose)| (&*file.real, &**key, *purpose)))
    }

    /// Each key that is `wanted`, with a hash of the file that was read for it once and for all.
    pub fn hashes(&self, wanted: impl Fn(&str) -> bool) -> Vec<(String, [u8; 32])> {
        let mut hashes = Vec::new();
        for NamedFile { bytes, uses, .. } in self.0.values() {
            let Ok(bytes) = bytes else { continue };
            let uses = uses.iter().filter(|(_, purpose)| matches!(purpose, Purpose::Secret | Purpose::Other));
            hashes.extend(uses.filter(|(key, _)| wanted(key)).map(|(key, _)| (key.clone(), sha256(bytes))));
        }
        hashes
    }
}

/// With links followed, if the file is there.
pub fn real_path(path: &Path) -> PathBuf {
    path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_else(|_| path.into())
}
