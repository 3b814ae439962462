//! Files values under path patterns, and finds those whose pattern a path could fit.

use std::collections::HashMap;

use super::PathPattern;
use super::pattern::without_case;

/// Patterns that differ only in later segments share a value.
const MAX_DEPTH: usize = 32;

#[derive(Default)]
pub struct PathTree<T> {
    here: T,
    by_word: HashMap<String, Self>,
    by_parameter: Option<Box<Self>>,
}

impl<T: Default> PathTree<T> {
    /// The value for a pattern without its first `skipped` segments.
    pub fn entry(&mut self, pattern: &PathPattern, skipped: usize) -> &mut T {
        let node = pattern.words().skip(skipped).take(MAX_DEPTH).fold(self, |node, word| match word {
            Some(word) => node.by_word.entry(without_case(word).into_owned()).or_default(),
            None => node.by_parameter.get_or_insert_default(),
        });
        &mut node.here
    }

    /// Visits the value of each pattern whose segments the path starts with, in any letter case.
    pub fn along<'a>(&'a self, path: &str, visit: &mut impl FnMut(&'a T)) {
        visit(&self.here);
        if self.by_word.is_empty() && self.by_parameter.is_none() {
            return;
        }
        let Some(path) = path.strip_prefix('/') else { return };
        let (word, rest) = path.split_at(path.bytes().position(|byte| byte == b'/').unwrap_or(path.len()));
        for node in self.by_word.get(&*without_case(word)).into_iter().chain(self.by_parameter.as_deref()) {
            node.along(rest, visit);
        }
    }

    pub(super) fn for_each(&mut self, change: &mut impl FnMut(&mut T)) {
        change(&mut self.here);
        self.by_word.values_mut().chain(self.by_parameter.as_deref_mut()).for_each(|node| node.for_each(change));
    }
}
