//! Finds, in one pass over a path, the few of many regular expressions that could match it.
//!
//! Each outline is filed under its rarest word. Unlike a DFA of all the expressions, this is quick to build, grows in
//! step with them, and has no cache that a reload would empty or that odd paths could fill.

use std::collections::HashMap;

use smallvec::SmallVec;

use super::PathRegex;
use super::outline::{self, Outline};

/// A node in the tree of words.
#[derive(Default)]
struct Letter {
    /// Each with its place in `letters`.
    next: SmallVec<[(u8, usize); 1]>,
    /// The outlines whose rarest word ends here, as places in `outlines`.
    outlines: SmallVec<[usize; 1]>,
}

impl Letter {
    fn after(&self, byte: u8) -> Option<usize> {
        self.next.iter().find(|(letter, _)| *letter == byte).map(|(_, at)| *at)
    }
}

pub(super) struct RegexIndex {
    /// The root comes first.
    letters: Vec<Letter>,
    /// The other words of each, and the places of the routes that have it, in order.
    outlines: Vec<(Outline, Vec<usize>)>,
}

impl RegexIndex {
    /// Takes each route's place and expression, in order.
    pub fn new<'a>(expressions: impl Iterator<Item = (usize, &'a PathRegex)>) -> Self {
        let mut routes = HashMap::<_, Vec<_>>::new();
        for (place, expression) in expressions {
            for outline in expression.outlines() {
                let places = routes.entry(outline).or_default();
                places.extend((places.last() != Some(&place)).then_some(place));
            }
        }
        let mut uses = HashMap::<&[u8], usize>::new();
        routes.keys().copied().flatten().for_each(|word| *uses.entry(word).or_default() += 1);
        let mut letters = vec![Letter::default()];
        let mut outlines = Vec::with_capacity(routes.len());
        for (outline, places) in routes {
            let rarest = outline.iter().min_by_key(|word| (uses.get(word.as_slice()), usize::MAX - word.len()));
            let end = rarest.into_iter().flatten().fold(0, |from, byte| add_letter(&mut letters, from, *byte));
            letters.get_mut(end).into_iter().for_each(|letter| letter.outlines.push(outlines.len()));
            outlines.push((outline.iter().filter(|word| Some(*word) != rarest).cloned().collect(), places));
        }
        Self { letters, outlines }
    }

    /// Gives `found` lists of the places of the routes that could match.
    pub fn search<'a>(&'a self, path: &str, mut found: impl FnMut(&'a [usize])) {
        let text = outline::searchable(path);
        let Some(root) = self.letters.first() else { return };
        let mut ends = SmallVec::<[usize; 8]>::from_slice(&[0]);
        let mut rest = text.as_slice();
        while let Some((_, shorter)) = rest.split_first() {
            let mut letter = root;
            for byte in rest {
                let Some((at, next)) = letter.after(*byte).and_then(|at| Some((at, self.letters.get(at)?))) else {
                    break;
                };
                if !next.outlines.is_empty()
                    && let Err(gap) = ends.binary_search(&at)
                {
                    ends.insert(gap, at);
                }
                letter = next;
            }
            rest = shorter;
        }
        let filed = ends.iter().filter_map(|at| self.letters.get(*at)).flat_map(|letter| &letter.outlines);
        for (words, places) in filed.filter_map(|at| self.outlines.get(*at)) {
            if words.iter().all(|word| memchr::memmem::find(&text, word).is_some()) {
                found(places);
            }
        }
    }
}

/// The place of the letter that follows the one at `from`.
fn add_letter(letters: &mut Vec<Letter>, from: usize, byte: u8) -> usize {
    letters.get(from).and_then(|letter| letter.after(byte)).unwrap_or_else(|| {
        let new = letters.len();
        letters.get_mut(from).into_iter().for_each(|letter| letter.next.push((byte, new)));
        letters.push(Letter::default());
        new
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::pattern::Fit;
    use super::*;

    fn found(index: &RegexIndex, path: &str) -> Vec<usize> {
        let mut all = Vec::new();
        index.search(path, |places| all.extend(places));
        all.sort_unstable();
        all.dedup();
        all
    }

    #[test]
    fn of_a_thousand_usual_expressions_one_is_left() {
        for (expression, path) in [
            ("^/appN/", "/app123/x"),
            ("^/appN(/.*)?$", "/APP123"),
            (r"\.extN$", "/a/b.ext123/"),
            ("/partN/", "/a/part123/b"),
            (r"(?i)^/organizations/[^/]+/v\d{1,2}/(?<kind>aN|bN)/[[:alnum:]]+$", "/organizations/o/v1/b123/x"),
            (r"^/oldN$|^/newN/.*\.(?:css|js)$", "/new123/a.js"),
        ] {
            let all: Vec<_> = (0..1000)
                .map(|number| PathRegex::try_from(expression.replace('N', &number.to_string())).unwrap())
                .collect();
            assert_eq!(found(&RegexIndex::new(all.iter().enumerate()), path), [123], "{expression}");
        }
    }

    const PIECES: &str = r"/ / / a a A b é É \. . ^ $ \A \z \b \B \< \d \w \x61 \n \/ \] ? ? * + {0} {1,2} | | ( ( ) ) ] - (?: (?<n> (?i) (?-i) (?m) (?x) # (a|b) (/|$) [ [^ [a/] [^/] []a] [^]] [\]] [+-[] [[:alpha:]] \b{end}";

    proptest! {
        #![proptest_config(ProptestConfig { cases: 3000, ..crate::seeded() })]

        #[test]
        fn no_expression_that_fits_is_left_out(
            pieces in prop::collection::vec(
                prop::collection::vec(prop::sample::select(PIECES.split(' ').collect::<Vec<_>>()), 1..7),
                8,
            ),
            paths in prop::collection::vec(r"/[//aaAbé.1\]\n]{0,4}", 8),
        ) {
            let valid: Vec<_> = pieces.iter().filter_map(|pieces| PathRegex::try_from(pieces.concat()).ok()).collect();
            let index = RegexIndex::new(valid.iter().enumerate());
            for path in &paths {
                let found = found(&index, path);
                for (place, regex) in valid.iter().enumerate().filter(|(_, regex)| regex.fit(path) != Fit::No) {
                    prop_assert!(found.contains(&place), "{} is left out for {path:?}", regex.as_str());
                }
            }
        }
    }
}
