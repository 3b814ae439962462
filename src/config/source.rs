//! The config's text with the environment's overrides laid over it. It knows where each key came from.

use std::borrow::Cow;
use std::cell::OnceCell;

use serde::de::{DeserializeOwned, IntoDeserializer};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::config::parser::Diagnostic;

const PREFIX: &str = "DOORWARD_";
/// Other `DOORWARD_X` variables are ignored: Kubernetes sets `DOORWARD_PORT` for a service of that name.
pub(super) const TOP_LEVEL: [&str; 10] = [
    "listen",
    "public_url",
    "prefix",
    "data_dir",
    "secret",
    "workers",
    "trusted_proxies",
    "client_ip_header",
    "hosts",
    "include",
];

const NAMED_TABLES: [&str; 5] = ["upstreams", "providers", "issuers", "profiles", "clients"];

pub(super) fn move_to_top(key: &str) -> String {
    format!("move `{key}` to the top of the file: a key below a [table] belongs to that table")
}

pub(super) struct ConfigSource<'a> {
    pub name: String,
    pub text: &'a str,
    pub table: DeTable<'a>,
    overrides: Vec<Override>,
    line_ends: OnceCell<Vec<usize>>,
}

struct Override {
    variable: String,
    path: Vec<String>,
    value: String,
    /// `123` is text for `client_id` and a number for `workers`. Text is tried first.
    is_text: bool,
}

impl<'a> ConfigSource<'a> {
    pub fn parse(
        name: String,
        text: &'a str,
        environment: impl Iterator<Item = (String, String)>,
    ) -> Result<Self, Diagnostic> {
        let mut source = Self { name, text, table: DeTable::new(), overrides: Vec::new(), line_ends: OnceCell::new() };
        source.table = DeTable::parse(text).map(Spanned::into_inner).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            let line = text.lines().nth(text.bytes().take(at).filter(|byte| *byte == b'\n').count());
            let fix = match line.is_some_and(|line| line.contains('\u{a0}')) {
                true => "replace the non-breaking space on this line with an ordinary one",
                false => r#"correct the TOML on this line; text needs straight quotes, as in key = "value""#,
            };
            let is_second_route = line.is_some_and(|line| line.trim_start().starts_with("[routes]"));
            let fix = if is_second_route { "write [[routes]], with two brackets, above each one" } else { fix };
            let mut diagnostic = Diagnostic::new("", error.message(), fix);
            diagnostic.place = source.line_at(at);
            diagnostic
        })?;
        for (variable, value) in environment {
            let Some(rest) = variable.strip_prefix(PREFIX) else { continue };
            let rest = rest.to_ascii_lowercase();
            let is_a_secrets_source = source.table.values().any(|value| reads_variable(value.get_ref(), &variable));
            if (rest.contains("__") || TOP_LEVEL.contains(&rest.as_str())) && !is_a_secrets_source {
                let path = spelled_as_in(&source.table, &rest);
                let is_text = !value.starts_with(['[', '{']) || DeValue::parse(&value).is_err();
                source.overrides.push(Override { variable, path, value, is_text });
            }
        }
        Ok(source)
    }

    /// Those that environment variables set.
    pub fn overridden_keys(&self) -> impl Iterator<Item = String> {
        self.overrides.iter().map(|change| change.path.join("."))
    }

    /// Runs `check` again whenever an override that was taken for text may be of another type.
    pub fn read<F: DeserializeOwned, T>(
        &mut self,
        mut check: impl FnMut(F) -> Result<T, Diagnostic>,
    ) -> Result<T, Diagnostic> {
        let routes = self.table.get("routes").and_then(|routes| routes.get_ref().as_array());
        super::route::check_count("routes", routes.map_or(0, |routes| routes.len()))?;
        loop {
            let mut table = self.table.clone();
            for change in &self.overrides {
                let typed = DeValue::parse(&change.value).ok().filter(|_| !change.is_text);
                let mut value = typed.map_or(DeValue::String(change.value.as_str().into()), Spanned::into_inner);
                value.make_owned();
                set(&mut table, &change.path, value);
            }
            let file = serde_path_to_error::deserialize(Spanned::new(0..0, table).into_deserializer());
            let file = file.map_err(|error| Diagnostic::from_serde(error.path().to_string(), error.inner().message()));
            let error = match file.and_then(&mut check) {
                Err(error) if error.is_malformed || error.is_unknown_key() => self.with_usual_fix(error),
                outcome => return outcome,
            };
            let could_be_typed =
                |x: &&mut Override| x.is_text && x.path.join(".") == error.key && DeValue::parse(&x.value).is_ok();
            self.overrides.iter_mut().find(could_be_typed).ok_or(error)?.is_text = false;
        }
    }

    /// The keys of one of the file's tables, in the order in which they are written.
    pub fn names_in(&self, key: &str) -> Vec<String> {
        let table = self.table.get(key).and_then(|value| value.get_ref().as_table());
        let mut names: Vec<_> = table.into_iter().flat_map(|table| table.keys()).collect();
        names.sort_by_key(|name| name.span().start);
        names.into_iter().map(|name| name.get_ref().to_string()).collect()
    }

    /// For the slips that TOML invites, whose general message would not help.
    fn with_usual_fix(&self, error: Diagnostic) -> Diagnostic {
        let (key, (found, depth)) = (error.key.clone(), self.find(&error.key));
        let (parent, last) = key.rsplit_once('.').unwrap_or(("", &key));
        let value = found.filter(|_| depth == path_of(&key).len()).map(Spanned::get_ref);
        let fix = match value {
            Some(DeValue::Table(_)) if key == "routes" || key == "tls.certificates" => {
                format!("write [[{key}]], with two brackets, above each one")
            }
            Some(DeValue::Array(_)) if NAMED_TABLES.contains(&&*key) => {
                format!("write [{key}.NAME], with one bracket and a name, above each one")
            }
            Some(DeValue::Table(_)) if NAMED_TABLES.contains(&parent) && last.ends_with("[0]") => {
                format!("write [{}], with one bracket", key.trim_end_matches("[0]"))
            }
            _ if (error.is_unknown_key() || parent == "roles") && !parent.is_empty() && TOP_LEVEL.contains(&last) => {
                move_to_top(last)
            }
            Some(DeValue::String(path)) if last == "health" => format!("write health = {{ path = {path:?} }}"),
            Some(DeValue::Boolean(_)) if last == "strip_prefix" => {
                let path = self.find(&format!("{parent}.path")).0.and_then(|path| path.get_ref().as_str());
                let prefix = path.map(|path| path.trim_end_matches(['*', '/'])).filter(|prefix| !prefix.is_empty());
                format!("write the prefix itself: strip_prefix = {:?}", prefix.unwrap_or("/api"))
            }
            _ => return error,
        };
        error.with_fix(&fix)
    }

    /// The deepest value on the way to a key, and how deep that is.
    fn find(&self, key: &str) -> (Option<&Spanned<DeValue<'a>>>, usize) {
        let (mut found, mut depth): (Option<&Spanned<DeValue<'a>>>, _) = (None, 0);
        for word in path_of(key) {
            let next = match found.map(Spanned::get_ref) {
                None => self.table.get(word),
                Some(DeValue::Array(items)) => word.parse().ok().and_then(|at: usize| items.get(at)),
                Some(value) => value.get(word),
            };
            let Some(next) = next else { break };
            (found, depth) = (Some(next), depth + 1);
        }
        (found, depth)
    }

    /// Says where the problem's key is set or, when it is missing, where the table that should hold it starts.
    pub fn locate(&self, mut diagnostic: Diagnostic) -> Diagnostic {
        // It is about another file.
        if !diagnostic.place.is_empty() {
            return diagnostic;
        }
        let (path, (found, depth)) = (path_of(&diagnostic.key), self.find(&diagnostic.key));
        let sets_it = |change: &&Override| {
            change.path.iter().zip(&path).all(|(a, b)| a == b)
                && (change.path.len() <= path.len() || depth < path.len())
        };
        diagnostic.place = match (self.overrides.iter().find(sets_it), found) {
            _ if diagnostic.key.starts_with("--") => String::new(),
            (Some(change), _) => change.variable.clone(),
            (None, Some(value)) => self.line_at(value.span().start),
            (None, None) => self.name.clone(),
        };
        diagnostic
    }

    pub fn line_of(&self, key: &str) -> usize {
        self.line_number(self.find(key).0.map_or(0, |value| value.span().start))
    }

    /// Whether the environment means the same beside this text as beside the `whole` that it was cut from.
    pub fn has_overrides_of(&self, whole: &str) -> bool {
        let is_for_blocks = |change: &Override| change.path.first().is_some_and(|key| super::blocks::is_cut(key));
        // A block may read a secret from the variable, which is then no override.
        let is_in_blocks = |name: &str| whole.matches(name).count() > self.text.matches(name).count();
        !self.overrides.iter().any(|change| is_for_blocks(change) || is_in_blocks(&change.variable))
    }

    fn line_at(&self, offset: usize) -> String {
        format!("{}:{}", self.name, self.line_number(offset))
    }

    fn line_number(&self, offset: usize) -> usize {
        let ends = self.line_ends.get_or_init(|| memchr::memchr_iter(b'\n', self.text.as_bytes()).collect());
        ends.partition_point(|end| *end < offset) + 1
    }
}

fn path_of(key: &str) -> Vec<&str> {
    key.split(['.', '[']).map(|word| word.trim_end_matches(']')).collect()
}

fn reads_variable(value: &DeValue<'_>, variable: &str) -> bool {
    match value {
        DeValue::Array(items) => items.iter().any(|item| reads_variable(item.get_ref(), variable)),
        DeValue::Table(table) => {
            table.get("env").is_some_and(|name| name.get_ref().as_str() == Some(variable))
                || table.values().any(|item| reads_variable(item.get_ref(), variable))
        }
        _ => false,
    }
}

/// A variable's name has no hyphens and no case, so `MY_IDP` finds the file's `my-idp`.
fn spelled_as_in(table: &DeTable<'_>, name: &str) -> Vec<String> {
    let mut table = Some(table);
    let spell = |word: &str| {
        let found =
            table.and_then(|t| t.iter().find(|(key, _)| key.get_ref().replace('-', "_").eq_ignore_ascii_case(word)));
        table = found.and_then(|(_, value)| value.get_ref().as_table());
        found.map_or(word, |(key, _)| key.get_ref()).to_owned()
    };
    name.split("__").map(spell).collect()
}

fn set<'a>(table: &mut DeTable<'a>, path: &[String], mut value: DeValue<'a>) {
    let Some((word, rest)) = path.split_first() else { return };
    if !rest.is_empty() {
        let mut inner = table.get(word.as_str()).and_then(|old| old.get_ref().as_table()).cloned().unwrap_or_default();
        set(&mut inner, rest, value);
        value = DeValue::Table(inner);
    }
    table.insert(Spanned::new(0..0, Cow::Owned(word.clone())), Spanned::new(0..0, value));
}
