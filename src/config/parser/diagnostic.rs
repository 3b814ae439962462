//! What is wrong with a config: where, why and how to mend it.

use std::fmt;

/// A fault or a warning about one key, such as `routes[1].upstream`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Diagnostic {
    /// The file and line, or the environment variable. Filled in last, from the key.
    pub place: String,
    pub key: String,
    cause: String,
    fix: String,
    /// Whether the value has the wrong type or form, as opposed to the wrong meaning.
    pub is_malformed: bool,
}

impl Diagnostic {
    pub fn new(key: impl Into<String>, cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { place: String::new(), key: key.into(), cause: cause.into(), fix: fix.into(), is_malformed: false }
    }

    pub fn at(self, place: &str) -> Self {
        Self { place: place.into(), ..self }
    }

    pub fn with_fix(self, fix: &str) -> Self {
        Self { fix: fix.into(), ..self }
    }

    pub fn is_unknown_key(&self) -> bool {
        self.cause.starts_with("unknown key")
    }

    /// A name that refers to nothing.
    pub fn unknown<'a>(key: impl Into<String>, what: &str, name: &str, known: impl Iterator<Item = &'a str>) -> Self {
        let known: Vec<_> = known.collect();
        let scored = known.iter().map(|candidate| (strsim::jaro_winkler(&name.to_lowercase(), candidate), candidate));
        let fix = match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((score, best)) if score > 0.8 => format!("did you mean `{best}`?"),
            Some(_) => format!("use one of: {}", known.join(", ")),
            None => format!("define that {what}, or remove this"),
        };
        Self::new(key, format!("unknown {what} `{}`", name.escape_debug()), fix)
    }

    /// Puts serde's wording into ours. It offers its parts in no other form than this text.
    pub fn from_serde(key: String, message: &str) -> Self {
        let mut quoted = message.split('`').skip(1).step_by(2);
        let first = quoted.next().unwrap_or_default();
        let diagnostic = if message.starts_with("unknown field") {
            Self::unknown(key, "key", first, quoted)
        } else if message.starts_with("unknown variant") {
            Self::unknown(key, "value", first, quoted)
        } else if message.starts_with("missing field") {
            Self::new(key, format!("`{first}` is missing"), format!("add `{first} = ...`"))
        } else if message == "invalid socket address syntax" {
            Self::new(
                key,
                "this is not an IP address and a port",
                r#"write one such as "127.0.0.1:8080" or "0.0.0.0:8080""#,
            )
        } else if let Some((found, expected)) = message.split_once(", expected ") {
            let expected = match expected {
                "a sequence" => r#"a list, such as ["a", "b"]"#,
                "a nonzero usize" | "a nonzero u32" | "u32" => "a whole number above zero",
                other if other == "a map" || other.starts_with("struct ") => "a table",
                other => other,
            };
            Self::new(key, found, format!("write {expected}"))
        } else {
            let (cause, fix) = message.rsplit_once(": ").unwrap_or((message, "correct this value"));
            Self::new(key, cause, fix)
        };
        Self { is_malformed: true, ..diagnostic }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for part in [&self.place, &self.key].into_iter().filter(|part| !part.is_empty()) {
            write!(f, "{part}: ")?;
        }
        write!(f, "{}\n  fix: {}", self.cause, self.fix)
    }
}

impl std::error::Error for Diagnostic {}
