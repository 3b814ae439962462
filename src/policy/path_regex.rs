//! A route's `path_regex` or `except_path_regex`. Matching takes time in proportion to the path's length.

use std::sync::{Arc, OnceLock};

use regex_lite::{Regex, RegexBuilder};
use serde::Deserialize;

use super::outline::{self, Outline};
use super::pattern::Fit;

/// Of a compiled expression.
const MAX_SIZE: usize = 64 << 10;
/// What most characters of an expression compile to.
const STATE_SIZE: usize = 32;

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct PathRegex(Arc<Compiled>);

/// What only some routes need is built on first use.
#[derive(Debug)]
struct Compiled {
    exact: Regex,
    any_case: OnceLock<Option<Regex>>,
    outlines: OnceLock<Vec<Outline>>,
}

impl TryFrom<String> for PathRegex {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let exact = RegexBuilder::new(&text).size_limit(MAX_SIZE).build();
        let exact = exact
            .map_err(|error| format!("this is not a regular expression ({error}): write one such as '\\.css$'"))?;
        Ok(Self(Arc::new(Compiled { exact, any_case: OnceLock::new(), outlines: OnceLock::new() })))
    }
}

impl PathRegex {
    /// About how many bytes an expression takes once it is in use. `None` if it is not valid.
    pub fn memory_for(text: &str) -> Option<usize> {
        // regex-lite tells a size only by refusing a limit. The first fits unless there is a count, such as `{20}`.
        let usual = STATE_SIZE * (text.len() + 8);
        let larger = |size: &usize| (*size < MAX_SIZE).then(|| MAX_SIZE.min(size * 2));
        let mut sizes = std::iter::successors(Some(usual.min(MAX_SIZE)), larger);
        let (size, regex) =
            sizes.find_map(|size| Some((size, RegexBuilder::new(text).size_limit(size).build().ok()?)))?;
        let letters: usize = outline::outlines(text).iter().flatten().map(|word| word.len()).sum();
        // A search needs as much again for each group, and the index has a node for each letter.
        Some(size * (1 + regex.captures_len()) + 32 * letters)
    }

    pub fn as_str(&self) -> &str {
        self.0.exact.as_str()
    }

    /// A path that matches, if the expression starts with one.
    pub fn example(&self) -> Option<String> {
        let start = self.0.exact.as_str().strip_prefix('^')?.split(|c| "$*+?()[{|\\.".contains(c)).next()?;
        [format!("{start}example"), start.into()]
            .into_iter()
            .find(|path| path.starts_with('/') && self.0.exact.is_match(path))
    }

    pub(super) fn outlines(&self) -> &[Outline] {
        self.0.outlines.get_or_init(|| outline::outlines(self.as_str()))
    }

    pub(super) fn fit(&self, path: &str) -> Fit {
        if self.0.exact.is_match(path) {
            return Fit::Exact;
        }
        let any_case =
            self.0.any_case.get_or_init(|| RegexBuilder::new(self.as_str()).case_insensitive(true).build().ok());
        let other_end = || path.strip_suffix('/').map_or_else(|| format!("{path}/"), Into::into);
        let is_loose = any_case.as_ref().is_none_or(|regex| regex.is_match(path) || regex.is_match(&other_end()));
        if is_loose { Fit::Loose } else { Fit::No }
    }
}
