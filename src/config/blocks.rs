//! Spares a reload from parsing the main file's routes and upstreams again, which is most of its work.
//!
//! The text is cut at the headers of those tables, and each block is parsed alone, unless the last reload saw the same
//! text. If the blocks could mean anything else alone than together, the file is parsed whole, as it is at a start.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use serde::Deserialize;
use toml::de::DeTable;

use super::file;
use super::parser::Diagnostic;
use super::source::ConfigSource;
use crate::policy::MAX_ROUTES;

const ROUTE: &str = "[[routes]]";

/// What each block's text says. Nothing in it has been checked against the rest of the config.
#[derive(Default)]
pub(super) struct Parsed(HashMap<Arc<str>, Arc<Tables>>);

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Tables {
    routes: Vec<file::Route>,
    upstreams: BTreeMap<String, file::Upstream>,
}

impl Tables {
    /// `None` unless it is one route or one upstream. An indented header, for one, starts no block of its own.
    fn parse(text: &str) -> Option<Arc<Self>> {
        let tables: Self = toml::from_str(text).ok()?;
        (tables.routes.len() + tables.upstreams.len() == 1).then(|| tables.into())
    }
}

struct Block {
    text: Arc<str>,
    lines_before: usize,
    tables: Arc<Tables>,
}

impl Block {
    fn line_of(&self, key: &str) -> Option<usize> {
        let source = ConfigSource::parse(String::new(), &self.text, std::iter::empty()).ok()?;
        Some(self.lines_before + source.line_of(key))
    }
}

/// In the file's order. With none, the file is read whole.
#[derive(Default)]
pub(super) struct Blocks(Vec<Block>);

impl Blocks {
    /// Also gives the rest of the text, with empty lines in place of the blocks.
    pub fn cut(text: &str, earlier: &Parsed) -> Option<(Self, String)> {
        let mut blocks = Vec::new();
        let mut rest = String::new();
        let mut lines_before = 0;
        let pieces = pieces(text);
        if pieces.iter().filter(|piece| piece.starts_with(ROUTE)).count() > MAX_ROUTES {
            return None;
        }
        for piece in pieces {
            let lines = memchr::memchr_iter(b'\n', piece.as_bytes()).count();
            if starts_block(piece) {
                let known = earlier.0.get_key_value(piece).map(|(text, tables)| (text.clone(), tables.clone()));
                let (text, tables) = known.or_else(|| Some((piece.into(), Tables::parse(piece)?)))?;
                blocks.push(Block { text, lines_before, tables });
                rest.extend(std::iter::repeat_n('\n', lines));
            } else {
                // If it ends inside a value, what follows is no header.
                let table = DeTable::parse(piece).ok()?;
                if table.get_ref().keys().any(|key| is_cut(key.get_ref())) {
                    return None;
                }
                rest.push_str(piece);
            }
            lines_before += lines;
        }
        let mut names = HashSet::new();
        let are_distinct = blocks.iter().flat_map(|block| block.tables.upstreams.keys()).all(|name| names.insert(name));
        are_distinct.then_some((Self(blocks), rest))
    }

    pub fn add_to(&self, file: &mut file::File) {
        for Block { tables, .. } in &self.0 {
            file.routes.extend_from_slice(&tables.routes);
            file.upstreams.extend(tables.upstreams.iter().map(|(name, keys)| (name.clone(), keys.clone())));
        }
    }

    /// Gives a problem its line, whether that is in a block or in the `rest`.
    pub fn locator<'a>(&'a self, rest: &'a ConfigSource<'_>) -> impl Fn(Diagnostic) -> Diagnostic {
        let routes: Vec<_> = self.0.iter().filter(|block| !block.tables.routes.is_empty()).collect();
        let upstreams = self.0.iter().flat_map(|block| block.tables.upstreams.keys().map(move |name| (&**name, block)));
        let upstreams: HashMap<_, _> = upstreams.collect();
        let line_of = move |key: &str| match key.strip_prefix("routes[") {
            Some(tail) => {
                let (number, tail) = tail.split_once(']')?;
                routes.get(number.parse::<usize>().ok()?)?.line_of(&format!("routes[0]{tail}"))
            }
            None if key == "upstreams" => upstreams.values().filter_map(|block| block.line_of(key)).min(),
            None => upstreams.get(key.strip_prefix("upstreams.")?.split('.').next()?)?.line_of(key),
        };
        move |problem| match problem.place.is_empty().then(|| line_of(&problem.key)).flatten() {
            Some(line) => problem.at(&format!("{}:{line}", rest.name)),
            None => rest.locate(problem),
        }
    }

    pub fn into_parsed(self) -> Parsed {
        Parsed(self.0.into_iter().map(|block| (block.text, block.tables)).collect())
    }
}

/// Whether blocks hold this top-level key.
pub(super) fn is_cut(key: &str) -> bool {
    key == "routes" || key == "upstreams"
}

fn starts_block(text: &str) -> bool {
    let name = text.strip_prefix("[upstreams.").and_then(|tail| tail.split_once(']'));
    text.starts_with(ROUTE) || name.is_some_and(|(name, _)| !name.contains('.'))
}

/// Each block with the tables inside it, and all that is between two blocks.
fn pieces(text: &str) -> Vec<&str> {
    let mut pieces = Vec::new();
    let mut rest = text;
    for end in memchr::memmem::find_iter(text.as_bytes(), "\n[") {
        let Some((piece, next)) = rest.split_at_checked(end + 1 - (text.len() - rest.len())) else { continue };
        let is_inner = next.starts_with("[routes.") || next.starts_with("[upstreams.");
        if starts_block(next) || (starts_block(piece) && !is_inner) {
            pieces.push(piece);
            rest = next;
        }
    }
    pieces.push(rest);
    pieces
}
