//! Finds the files that the patterns in `include` match.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};

use crate::config::parser::Diagnostic;

/// Kubernetes keeps a volume's versions under names that start with a dot, and editors their drafts.
const NOT_HIDDEN: MatchOptions =
    MatchOptions { case_sensitive: true, require_literal_separator: true, require_literal_leading_dot: true };

/// Each file; and each folder that cannot be listed, with the reason.
pub(super) type Listing = BTreeMap<PathBuf, Option<String>>;

#[derive(Clone, PartialEq)]
enum Step {
    Name(PathBuf),
    Matching(Pattern),
}

/// Folders are walked here because `glob::glob` panics on a name that is not UTF-8, and anyone may have made one.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Patterns {
    main_file: PathBuf,
    all: Vec<Vec<Step>>,
}

impl Patterns {
    pub fn check(texts: &[String], main_file: Option<&Path>) -> Result<Self, Diagnostic> {
        let folder = main_file.and_then(Path::parent).unwrap_or(Path::new(""));
        let steps = |(at, text): (usize, &String)| {
            let wrong = |cause: &str| {
                let fix = r#"write one such as "apps.d/*.toml" or "teams/*/*.toml""#;
                Diagnostic::new(format!("include[{at}]"), format!("{text:?} is not a pattern of files: {cause}"), fix)
            };
            if text.contains("**") {
                return Err(wrong("each level of folders needs a `*` of its own"));
            }
            if text.is_empty() || text.ends_with('/') || folder.join(text).is_dir() {
                return Err(wrong("it names a folder"));
            }
            let parts =
                Path::new(text).iter().map(|part| match part.to_str().filter(|part| part.contains(['*', '?', '['])) {
                    Some(pattern) => Pattern::new(pattern).map(Step::Matching).map_err(|error| wrong(error.msg)),
                    None => Ok(Step::Name(part.into())),
                });
            std::iter::once(Ok(Step::Name(folder.into()))).chain(parts).collect()
        };
        let all = texts.iter().enumerate().map(steps).collect::<Result<_, _>>()?;
        Ok(Self { main_file: main_file.map(Into::into).unwrap_or_default(), all })
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn list(&self) -> Listing {
        let mut found = Listing::new();
        for steps in &self.all {
            walk(PathBuf::new(), steps, &mut found);
        }
        let is_main = |path: &Path| {
            path.file_name() == self.main_file.file_name()
                && path.canonicalize().ok() == self.main_file.canonicalize().ok()
        };
        found.retain(|path, _| !is_main(path));
        found
    }
}

fn walk(path: PathBuf, steps: &[Step], found: &mut Listing) {
    let is_absent = |error: &io::Error| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory);
    match steps.split_first() {
        // A link that leads nowhere is a file that Kubernetes is removing.
        None if path.metadata().map_or_else(|error| is_absent(&error), |is| is.is_dir()) => {}
        None => _ = found.insert(path.strip_prefix(".").unwrap_or(&path).into(), None),
        Some((Step::Name(name), rest)) => walk(path.join(name), rest, found),
        Some((Step::Matching(pattern), rest)) => {
            let entries = path.join(".").read_dir();
            let names = entries.and_then(|all| all.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>());
            match names {
                Ok(names) => {
                    let matching =
                        names.iter().filter(|name| pattern.matches_with(&name.to_string_lossy(), NOT_HIDDEN));
                    matching.for_each(|name| walk(path.join(name), rest, found));
                }
                Err(error) if is_absent(&error) => {}
                Err(error) => _ = found.insert(path, Some(format!("cannot list this folder: {error}"))),
            }
        }
    }
}
