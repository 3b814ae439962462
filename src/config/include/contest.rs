//! Decides which new versions of included files are taken up. A file keeps what it already has, and two that ask for
//! the same thing at once are both refused. So neither their names nor their order matter.

use std::cmp::Reverse;
use std::path::PathBuf;
use std::sync::Arc;

use super::Entry;
use super::app::App;
use super::claims::{Claims, Register};
use crate::config::parser::Diagnostic;
use crate::config::route::check_count;

/// The main file's place in a `Register`.
const MAIN: usize = usize::MAX;

pub(super) struct Candidate {
    pub path: PathBuf,
    pub entry: Entry,
    /// The version on disk, if it is not in force and has not been refused this time.
    pub new: Option<Arc<App>>,
    /// Why the last good version does not fit the main file's new settings.
    pub misfit: Option<Diagnostic>,
}

impl Candidate {
    fn lose(&mut self, problem: Diagnostic) {
        let Some(new) = self.new.take() else { return };
        // Finding the line takes a parse, which a version that has lost by this key before is spared.
        self.entry.problem = Some(match self.entry.problem.take().filter(|earlier| earlier.key == problem.key) {
            Some(earlier) => problem.at(&earlier.place),
            None => new.locate(&self.path, &self.entry.name, problem),
        });
        self.entry.waiting = Some(new);
    }

    fn settle(self) -> (PathBuf, Entry) {
        match self.new {
            Some(new) => (self.path, Entry { good: Some(new), problem: None, ..self.entry }),
            None => (self.path, self.entry),
        }
    }
}

pub(super) struct Main {
    pub claims: Claims,
    pub routes: usize,
}

/// An error is the main file's: it cannot hold together with a version that stays in force.
pub(super) fn decide(main: &Main, mut all: Vec<Candidate>) -> Result<Vec<(PathBuf, Entry)>, Diagnostic> {
    // A loser's last good version stays, which may take from another what that one had hoped for.
    while let Some(losers) = [against_holders, against_newcomers, over_the_limit]
        .iter()
        .filter(|_| all.iter().any(|file| file.new.is_some()))
        .map(|round| round(main, &all))
        .find(|losers| !losers.is_empty())
    {
        for (at, problem) in losers {
            if let Some(file) = all.get_mut(at) {
                file.lose(problem);
            }
        }
    }
    check_main(main, &all)?;
    Ok(all.into_iter().map(Candidate::settle).collect())
}

fn check_main(main: &Main, all: &[Candidate]) -> Result<(), Diagnostic> {
    check_count("routes", total_routes(main, all))?;
    let mut mains = Register::default();
    mains.add(MAIN, &main.claims, |_| true);
    for (at, file) in all.iter().enumerate().filter(|(_, file)| file.new.is_none()) {
        if let Some(misfit) = &file.misfit {
            return Err(misfit.clone());
        }
        if let Some(conflict) = file.entry.good.as_ref().and_then(|good| mains.conflict(at, &good.claims)) {
            return Err(conflict.blame_other(&file.entry.name));
        }
    }
    Ok(())
}

type Losers = Vec<(usize, Diagnostic)>;

fn against_holders(main: &Main, all: &[Candidate]) -> Losers {
    let mut register = Register::default();
    register.add(MAIN, &main.claims, |_| true);
    for (at, file) in all.iter().enumerate() {
        let Some(good) = &file.entry.good else { continue };
        register.add(at, &good.claims, |claim| file.new.as_ref().is_none_or(|new| new.claims.has(claim)));
    }
    conflicts(all, &register)
}

fn against_newcomers(_: &Main, all: &[Candidate]) -> Losers {
    let mut register = Register::default();
    new_versions(all).for_each(|(at, new)| register.add(at, &new.claims, |_| true));
    conflicts(all, &register)
}

fn conflicts<'a>(all: &'a [Candidate], register: &Register<'a>) -> Losers {
    let name = |at: usize| all.get(at).map_or("the main file", |file| &*file.entry.name);
    let found = new_versions(all).filter_map(|(at, new)| Some((at, register.conflict(at, &new.claims)?)));
    found.map(|(at, conflict)| (at, conflict.blame_own(name(conflict.other.file)))).collect()
}

/// Those that grow most give way first.
fn over_the_limit(main: &Main, all: &[Candidate]) -> Losers {
    let had = |at: usize| all.get(at).and_then(|file| file.entry.good.as_ref()).map_or(0, |good| good.routes.len());
    let mut growths: Vec<_> =
        new_versions(all).map(|(at, new)| (at, new.routes.len().saturating_sub(had(at)))).collect();
    growths.sort_by_key(|(_, growth)| Reverse(*growth));
    let mut total = total_routes(main, all);
    let mut losers = Vec::new();
    for (at, growth) in growths.into_iter().filter(|(_, growth)| *growth > 0) {
        let Err(problem) = check_count("routes", total) else { break };
        losers.push((at, problem));
        total -= growth;
    }
    losers
}

fn new_versions(all: &[Candidate]) -> impl Iterator<Item = (usize, &App)> {
    all.iter().enumerate().filter_map(|(at, file)| Some((at, file.new.as_deref()?)))
}

fn total_routes(main: &Main, all: &[Candidate]) -> usize {
    let apps = all.iter().filter_map(|file| file.new.as_ref().or(file.entry.good.as_ref()));
    main.routes + apps.map(|app| app.routes.len()).sum::<usize>()
}
