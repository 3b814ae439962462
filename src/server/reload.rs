//! Takes up a changed config, included file, secret file or certificate while serving. A wrong one is reported, and the
//! old one stays. Files are polled, read and checked away from the threads that accept and serve.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::signal::unix::Signal;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::config::parser::{Diagnostic, Mark};
use crate::config::{Config, Flags, MainFile, Running};
use crate::gateway::app::{App, Base};

const POLL: Duration = Duration::from_millis(500);

#[derive(Clone, Default)]
struct Marks(HashMap<PathBuf, Mark>);

impl Marks {
    fn get(&self, path: &Path) -> Mark {
        self.0.get(path).copied().unwrap_or_default()
    }

    /// One may come twice.
    fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a PathBuf> {
        let changed = self.0.iter().filter(|(path, mark)| other.get(path) != **mark);
        changed.chain(other.0.iter().filter(|(path, mark)| self.get(path) != **mark)).map(|(path, _)| path)
    }
}

#[derive(Default)]
struct Watch {
    /// As the files were last read.
    loaded: Marks,
    /// At the latest poll.
    latest: Marks,
    /// Those that changed between the last two polls. One that is still being written could be valid, and lack its last
    /// rules, so it must first stand still.
    restless: HashSet<PathBuf>,
}

#[derive(Clone, Copy, PartialEq)]
enum Change {
    MainOnly,
    Included,
}

impl Watch {
    /// An included file that never stands still holds up no other.
    fn poll(&mut self, config: &Config) -> Option<Change> {
        let own: HashSet<_> = config.files.watched().map(|(path, _)| path).collect();
        let paths = own.iter().copied().cloned().chain(config.included.paths());
        let marks = paths.map(|path| {
            let mark = Mark::of(&path);
            (path, mark)
        });
        let before = std::mem::replace(&mut self.latest, Marks(marks.collect()));
        self.restless = self.latest.differences(&before).cloned().collect();
        if self.restless.iter().any(|path| own.contains(path)) {
            return None;
        }
        let mut changed =
            self.latest.differences(&self.loaded).filter(|path| !self.restless.contains(*path)).peekable();
        changed.peek()?;
        Some(if changed.all(|path| own.contains(path)) { Change::MainOnly } else { Change::Included })
    }

    fn is_still(&self, path: &Path) -> bool {
        !self.restless.contains(path) && Mark::of(path) == self.latest.get(path)
    }

    /// The main file and those that it names count as tried, even if their last good version stays.
    fn note_loaded(&mut self, config: &Config) {
        let tried = |path: &PathBuf| self.latest.0.get(path).copied();
        let own = config.files.watched().map(|(path, mark)| (path.clone(), tried(path).unwrap_or(mark)));
        self.loaded = Marks(config.included.marks().chain(own).collect());
    }

    /// What has been refused is not tried again until it changes.
    fn note_refused(&mut self) {
        let mut tried = self.latest.clone();
        tried.0.extend(self.restless.iter().map(|path| (path.clone(), self.loaded.get(path))));
        self.loaded = tried;
    }
}

struct Reloader {
    base: Arc<Base>,
    flags: Flags,
    watch: Mutex<Watch>,
}

pub async fn forever(base: Arc<Base>, flags: Flags, mut hangups: Signal) {
    let mut watch = Watch::default();
    watch.note_loaded(&base.app().config);
    watch.latest = watch.loaded.clone();
    let reloader = Arc::new(Reloader { base, flags, watch: watch.into() });
    // It is kept until the next poll, so that no thread that serves is left to free it.
    let mut replaced = None;
    loop {
        let is_asked = timeout(POLL, hangups.recv()).await.is_ok();
        let spent = replaced.take();
        let polled = reloader.aside(move |this, config| {
            drop(spent);
            this.watch.lock().poll(config)
        });
        if let Some(change) = polled.await.ok().flatten().or(is_asked.then_some(Change::Included)) {
            replaced = Some(reloader.base.app());
            reloader.reload(change, is_asked).await;
        }
    }
}

impl Reloader {
    /// Runs on a thread that may block, with the config that holds.
    async fn aside<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self, &Config) -> T + Send + 'static,
    ) -> Result<T, String> {
        let this = self.clone();
        let config = self.base.app().config.clone();
        spawn_blocking(move || work(&this, &config)).await.map_err(|error| error.to_string())
    }

    async fn reload(self: &Arc<Self>, change: Change, is_asked: bool) {
        let old = self.base.app().config.clone();
        let outcome = self.replace(MainFile::OnDisk, is_asked).await;
        // A bad main file holds up no included one.
        let tries_again = outcome.is_err() && (change == Change::Included || is_asked) && old.included.is_on();
        let is_replaced = outcome.is_ok() || (tries_again && self.replace(MainFile::LastGood, is_asked).await.is_ok());
        let report = self.aside(move |this, config| {
            let mut watch = this.watch.lock();
            match is_replaced {
                true => watch.note_loaded(config),
                false => watch.note_refused(),
            }
            report(&outcome, config, (!is_asked).then_some(&old));
        });
        _ = report.await;
    }

    async fn replace(self: &Arc<Self>, main: MainFile, is_asked: bool) -> Result<(), String> {
        let read = self.aside(move |this, config| {
            let watch = this.watch.lock();
            let is_still = |path: &Path| is_asked || watch.is_still(path);
            Config::reload(&this.flags, main, Running { config, is_still: &is_still })
        });
        let config = read.await?.map_err(|problem| problem.to_string())?;
        let app = App::replacing(&self.base.app(), config).await?;
        let waiting = app.config.store_settings.differences(&self.base.store_settings);
        if !waiting.is_empty() {
            tracing::warn!(keys = waiting.join(", "), "these changes to [store] are not in force until a restart");
        }
        tokio::spawn(super::keep_preparing(app, false));
        Ok(())
    }
}

/// What `told` had is not logged again: each app's change would repeat every other app's warnings.
fn report(outcome: &Result<(), String>, config: &Config, told: Option<&Config>) {
    let told: HashSet<_> = told.into_iter().flat_map(|old| old.warnings.iter().chain(problems(old))).collect();
    super::log_warnings(config.warnings.iter().filter(|warning| !told.contains(warning)));
    let new_problems: Vec<_> = problems(config).filter(|problem| !told.contains(problem)).collect();
    if let Some(metrics) = crate::platform::telemetry::metrics::get() {
        metrics.reload(outcome.is_ok() && new_problems.is_empty());
        metrics.config_ok.set((outcome.is_ok() && problems(config).next().is_none()).into());
    }
    for problem in new_problems {
        let reason = problem.to_string().replace("\n  ", "; ");
        tracing::error!(reason, "an included file is refused; if it had a good version, that stays");
    }
    match outcome {
        Ok(()) => tracing::info!("reloaded"),
        Err(reason) => {
            tracing::error!(reason = reason.replace("\n  ", "; "), "the new config is refused, and the old one stays");
        }
    }
}

fn problems(config: &Config) -> impl Iterator<Item = &Diagnostic> {
    config.included.outcomes().filter_map(|(_, problem)| problem)
}
