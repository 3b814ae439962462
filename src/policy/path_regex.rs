//! A route's `path_regex` or `except_path_regex`. Matching takes time in proportion to the path's length.

use regex_lite::{Regex, RegexBuilder};
use serde::Deserialize;

use super::pattern::Fit;

#[derive(Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct PathRegex {
    exact: Regex,
    any_case: Regex,
}

impl TryFrom<String> for PathRegex {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let build = |any_case| RegexBuilder::new(&text).case_insensitive(any_case).size_limit(64 << 10).build();
        let both = build(false).and_then(|exact| Ok(Self { exact, any_case: build(true)? }));
        both.map_err(|error| format!("this is not a regular expression ({error}): write one such as '\\.css$'"))
    }
}

impl PathRegex {
    pub fn as_str(&self) -> &str {
        self.exact.as_str()
    }

    /// A path that matches, if the expression starts with one.
    pub fn example(&self) -> Option<String> {
        let start = self.exact.as_str().strip_prefix('^')?.split(|c| "$*+?()[{|\\.".contains(c)).next()?;
        [format!("{start}example"), start.into()]
            .into_iter()
            .find(|path| path.starts_with('/') && self.exact.is_match(path))
    }

    pub(super) fn fit(&self, path: &str) -> Fit {
        let other_end = || path.strip_suffix('/').map_or_else(|| format!("{path}/"), Into::into);
        match self.exact.is_match(path) {
            true => Fit::Exact,
            false if self.any_case.is_match(path) || self.any_case.is_match(&other_end()) => Fit::Loose,
            false => Fit::No,
        }
    }
}
