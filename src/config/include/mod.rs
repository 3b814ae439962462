//! `include`: files that each hold an app's routes, upstreams and clients, and whose authors need not be trusted.
//!
//! The main file is checked first, and alone. Each included file is then checked on its own (`app.rs`), and only when it
//! or the main file's settings have changed. `contest.rs` keeps the files apart, and `merge.rs` adds them to the config.

mod address;
mod app;
mod claims;
mod contest;
mod fallen;
mod keys;
mod limits;
mod listing;
mod merge;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use app::{App, Reader};
use claims::Claims;
use contest::Candidate;
pub(super) use limits::MAX_OWN_ROUTES;
use listing::{Listing, Patterns};

use super::parser::{Diagnostic, Files, Mark, Purpose};
use super::{Config, Flags};

const MAX_FILES: usize = 10_000;

#[derive(Default)]
pub struct Included {
    patterns: Patterns,
    files: BTreeMap<PathBuf, Entry>,
    /// The file that has each host.
    hosts: BTreeMap<String, Arc<str>>,
    /// Hosts that a file had, and that none has now.
    closed: Vec<String>,
}

#[derive(Clone)]
struct Entry {
    /// Its path, for messages and metrics.
    name: Arc<str>,
    /// The file and those that it names, as they were last read.
    read: Arc<Files>,
    /// Whether those have been checked against the main file's present settings.
    is_checked: bool,
    /// The version in force.
    good: Option<Arc<App>>,
    placed: Option<Arc<merge::Placed>>,
    /// Why that is not the one on disk.
    problem: Option<Diagnostic>,
    /// The version on disk, if all that is wrong with it is what other files have.
    waiting: Option<Arc<App>>,
}

/// Which version of the main file, and of those that it names, a reload reads.
#[derive(Clone, Copy)]
pub enum MainFile {
    OnDisk,
    LastGood,
}

/// The config that a reload replaces.
#[derive(Clone, Copy)]
pub struct Running<'a> {
    pub config: &'a Config,
    /// False for a file that may still be being written. It is left for a later reload.
    pub is_still: &'a dyn Fn(&Path) -> bool,
}

impl Included {
    pub fn is_on(&self) -> bool {
        !self.patterns.is_empty()
    }

    /// The files that match now, and those that they named.
    pub fn paths(&self) -> impl Iterator<Item = PathBuf> {
        let named =
            self.files.iter().flat_map(|(path, entry)| entry.read.watched().filter(move |(named, _)| *named != path));
        self.patterns.list().into_keys().chain(named.map(|(path, _)| path.clone()))
    }

    /// Of the files as they were read.
    pub fn marks(&self) -> impl Iterator<Item = (PathBuf, Mark)> {
        self.files.values().flat_map(|entry| entry.read.watched()).map(|(path, mark)| (path.clone(), mark))
    }

    /// Each file's name, and why it is refused if it is.
    pub fn outcomes(&self) -> impl Iterator<Item = (&str, Option<&Diagnostic>)> {
        self.files.values().map(|entry| (&*entry.name, entry.problem.as_ref()))
    }
}

/// Adds the files that `patterns` match to a config that has the main file alone.
pub(super) fn add_to(
    config: &mut Config,
    patterns: &[String],
    flags: &Flags,
    running: Option<Running<'_>>,
) -> Result<(), Diagnostic> {
    let none = Included::default();
    let old = running.map_or(&none, |running| &running.config.included);
    let patterns = Patterns::check(patterns, config.path.as_deref())?;
    let mut files = BTreeMap::new();
    if !patterns.is_empty() {
        merge::check_main(config)?;
        let is_still = |path: &Path| running.is_none_or(|running| patterns != old.patterns || (running.is_still)(path));
        let has_same_settings = running.is_some_and(|running| config.differs_only_in_routing(running.config));
        let reading = Reading { main: config, flags, old, is_still: &is_still, has_same_settings };
        let main = contest::Main { claims: Claims::of_main(config), routes: config.routes.all().len() };
        files.extend(contest::decide(&main, reading.all(patterns.list()))?);
    }
    if let Some(problem) = files.values().find_map(|entry| entry.problem.as_ref())
        && running.is_none()
        && !flags.skips_bad_files
    {
        return Err(problem.clone());
    }
    merge::merge(config, Included { patterns, files, ..Included::default() }, old);
    Ok(())
}

struct Reading<'a> {
    main: &'a Config,
    flags: &'a Flags,
    old: &'a Included,
    is_still: &'a dyn Fn(&Path) -> bool,
    has_same_settings: bool,
}

impl Reading<'_> {
    fn all(&self, mut listing: Listing) -> Vec<Candidate> {
        // A file has not been removed just because its folder cannot be listed, or an editor is replacing it.
        for path in self.old.files.keys() {
            let is_unlisted =
                || path.ancestors().skip(1).any(|folder| listing.get(folder).is_some_and(Option::is_some));
            if !listing.contains_key(path) && (is_unlisted() || !(self.is_still)(path)) {
                listing.insert(path.clone(), None);
            }
        }
        let is_known = |path: &Path| self.old.files.get(path).is_some_and(|entry| entry.good.is_some());
        let mut room = MAX_FILES.saturating_sub(listing.keys().filter(|path| is_known(path)).count());
        let candidate = |(path, mut obstacle): (PathBuf, Option<String>)| {
            if !is_known(&path) {
                match room.checked_sub(1) {
                    Some(left) => room = left,
                    None => obstacle = Some(format!("there can be {MAX_FILES} included files at most")),
                }
            }
            self.one(path, obstacle)
        };
        listing.into_iter().filter_map(candidate).collect()
    }

    fn one(&self, path: PathBuf, obstacle: Option<String>) -> Option<Candidate> {
        let old = self.old.files.get(&path);
        let mut entry = old.cloned().unwrap_or_else(|| Entry::new(&path));
        let name = entry.name.clone();
        let reader = Reader { path: &path, name: &name, main: self.main, flags: self.flags };
        let mut misfit = None;
        if let Some(good) = entry.good.as_ref().filter(|_| !self.has_same_settings) {
            match reader.check_again(good) {
                Ok(again) => entry.good = Some(again.into()),
                Err(problem) => misfit = Some(problem),
            }
        }
        // A refused version may fit other settings.
        entry.is_checked &= self.has_same_settings || entry.problem.is_none();
        let waiting = entry.waiting.take();
        let mut new = None;
        if let Some(cause) = obstacle {
            let mut read = Files::default();
            read.note(&path, "", Purpose::Config);
            entry.read = read.into();
            entry.is_checked = false;
            entry.problem = Some(Diagnostic::new("", cause, "correct that, or change `include`").at(&name));
        } else if entry.is_checked && reader.would_read(&entry.read) {
            new = waiting;
        } else if (self.is_still)(&path) && entry.read.watched().all(|(path, _)| (self.is_still)(path)) {
            if self.old.is_on() {
                tracing::info!(file = &*name, "reading an included file");
            }
            let (app, read) = reader.read();
            let was_written = || entry.good.as_ref().is_some_and(|good| !good.is_blank(&path));
            (new, entry.problem) = match app {
                Ok(app) if app.is_blank(&path) && was_written() => {
                    let cause = "the file is empty, as if it were still being written";
                    (None, Some(Diagnostic::new("", cause, "put the app back, or remove the file").at(&name)))
                }
                Ok(app) => (Some(app.into()), None),
                Err(problem) => (None, Some(problem)),
            };
            entry.read = read;
            entry.is_checked = true;
        } else if old.is_none() {
            return None;
        } else {
            entry.is_checked = false;
        }
        Some(Candidate { path, entry, new, misfit })
    }
}

impl Entry {
    fn new(path: &Path) -> Self {
        let name = path.to_string_lossy().replace(|letter| !is_plain(letter), "\u{fffd}");
        Self {
            name: name.into(),
            read: Arc::default(),
            is_checked: false,
            good: None,
            placed: None,
            problem: None,
            waiting: None,
        }
    }
}

/// Whether it can stand in a metric's label as it is.
fn is_plain(letter: char) -> bool {
    !letter.is_control() && !matches!(letter, '"' | '\\')
}
