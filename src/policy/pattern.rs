//! A route's `path`: exact, or `/x/*` for `/x` and all below, with `{name}` for one segment.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Serialize, Serializer};

#[derive(Clone, Debug, PartialEq)]
enum Segment {
    Text(String),
    Parameter(String),
}

/// How well a path fits a pattern.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    No,
    /// Only for a server that ignores letter case or a final slash.
    Loose,
    Exact,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct PathPattern {
    text: String,
    segments: Vec<Segment>,
    final_slash: bool,
    and_below: bool,
}

impl PathPattern {
    pub(super) fn fit(&self, path: &str) -> Fit {
        let mut parts = path.split('/').skip(1);
        let mut fit = Fit::Exact;
        for segment in &self.segments {
            match (segment, parts.next()) {
                (Segment::Text(text), Some(part)) if text == part => {}
                (Segment::Text(text), Some(part)) if same_but_for_case(text, part) => fit = Fit::Loose,
                (Segment::Parameter(_), Some(part)) if !part.is_empty() => {}
                _ => return Fit::No,
            }
        }
        if self.and_below {
            return fit;
        }
        match (parts.next(), parts.next(), self.final_slash) {
            (None, _, false) | (Some(""), None, true) => fit,
            (None, _, true) | (Some(""), None, false) => Fit::Loose,
            _ => Fit::No,
        }
    }

    /// Its segments, with `None` for a parameter.
    pub fn words(&self) -> impl Iterator<Item = Option<&str>> {
        self.segments.iter().map(|segment| if let Segment::Text(text) = segment { Some(text.as_str()) } else { None })
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn matches(&self, path: &str) -> bool {
        self.fit(path) == Fit::Exact
    }

    /// Whether it starts with this very path, but for a final slash.
    pub(super) fn starts_at(&self, path: &str) -> bool {
        self.start(None).is_some_and(|start| start.trim_end_matches('/') == path.trim_end_matches('/'))
    }

    /// Whether it ends in `/*`.
    pub fn is_prefix(&self) -> bool {
        self.and_below
    }

    /// The same with `/*` at its end. `None` if it has that already.
    pub fn and_all_below(&self) -> Option<Self> {
        let text = format!("{}/*", self.text.trim_end_matches('/'));
        (!self.and_below).then(|| Self { text, segments: self.segments.clone(), final_slash: false, and_below: true })
    }

    /// A path that fits it.
    pub fn example(&self) -> String {
        let word = |word| if word == "*" || str::starts_with(word, '{') { "example" } else { word };
        self.text.split('/').map(word).collect::<Vec<_>>().join("/")
    }

    /// The shortest path that fits, with a final slash if more may follow. `known` gives one parameter's place and value.
    pub fn start(&self, known: Option<(usize, &str)>) -> Option<String> {
        let word = |(at, segment): (usize, &Segment)| match segment {
            Segment::Text(text) => Some(format!("/{text}")),
            Segment::Parameter(_) => known.filter(|(place, _)| *place == at).map(|(_, value)| format!("/{value}")),
        };
        let path: String = self.segments.iter().enumerate().map(word).collect::<Option<_>>()?;
        Some(if self.final_slash || self.and_below { path + "/" } else { path })
    }

    /// Which segment `{name}` is.
    pub fn parameter(&self, name: &str) -> Option<usize> {
        self.segments.iter().position(|segment| matches!(segment, Segment::Parameter(parameter) if parameter == name))
    }

    /// How many segments `prefix` has, if the pattern starts with it and it holds no parameter.
    pub fn leading(&self, prefix: &str) -> Option<usize> {
        let words = prefix.trim_end_matches('/').strip_prefix('/')?.split('/');
        let wanted: Vec<_> = words.map(|word| Segment::Text(word.to_owned())).collect();
        self.segments.starts_with(&wanted).then_some(wanted.len())
    }

    /// Whether every path that fits `other` fits this.
    pub fn covers(&self, other: &Self) -> bool {
        let same_end = !other.and_below && self.final_slash == other.final_slash;
        let length_fits = if self.and_below {
            self.segments.len() <= other.segments.len()
        } else {
            same_end && self.segments.len() == other.segments.len()
        };
        length_fits
            && self.segments.iter().zip(&other.segments).all(|(a, b)| matches!(a, Segment::Parameter(_)) || a == b)
    }
}

fn same_but_for_case(a: &str, b: &str) -> bool {
    if a.is_ascii() && b.is_ascii() {
        return a.eq_ignore_ascii_case(b);
    }
    without_case(a) == without_case(b)
}

pub(super) fn without_case(word: &str) -> Cow<'_, str> {
    match word.bytes().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
        true => word.into(),
        // Through upper case first, as some servers go: that way `ſ` is `s` and `ı` is `i`.
        false => word.to_uppercase().to_lowercase().into(),
    }
}

/// Everything.
impl Default for PathPattern {
    fn default() -> Self {
        Self { text: "/*".into(), segments: Vec::new(), final_slash: false, and_below: true }
    }
}

impl TryFrom<String> for PathPattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let Some(rest) = text.strip_prefix('/') else {
            return Err(format!("the path {text:?} must start with a slash"));
        };
        let mut words: Vec<&str> = rest.split('/').collect();
        let and_below = words.pop_if(|last| *last == "*").is_some();
        let final_slash = !and_below && words.pop_if(|last| last.is_empty()).is_some();
        let mut segments = Vec::new();
        for word in words {
            let name = word.strip_prefix('{').and_then(|word| word.strip_suffix('}'));
            let inner = name.unwrap_or(word);
            if inner.contains(['*', '{', '}']) {
                return Err(format!(
                    "in {text:?}, `*` can only be the whole last segment, and `{{name}}` a whole segment"
                ));
            }
            if matches!(inner, "" | "." | "..") || inner.contains(['%', '?', '#', ';', '\\']) {
                return Err(format!(
                    "{text:?} must be a plain path: no query, escape, `;`, `\\`, dot or empty segment"
                ));
            }
            let segment = name.map_or_else(|| Segment::Text(word.into()), |name| Segment::Parameter(name.into()));
            if name.is_some() && segments.contains(&segment) {
                return Err(format!("{text:?} has {word} twice"));
            }
            segments.push(segment);
        }
        Ok(Self { text, segments, final_slash, and_below })
    }
}

impl Serialize for PathPattern {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl fmt::Display for PathPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_fit_as_documented() {
        for (pattern, path, expected) in [
            ("/*", "/", Fit::Exact),
            ("/", "/", Fit::Exact),
            ("/", "/a", Fit::No),
            ("/x/*", "/x", Fit::Exact),
            ("/x/*", "/x/a/b", Fit::Exact),
            ("/x/*", "/xy", Fit::No),
            ("/x/*", "/X/a", Fit::Loose),
            ("/x", "/x/", Fit::Loose),
            ("/x/", "/x", Fit::Loose),
            ("/x", "/x/a", Fit::No),
            ("/users", "/uſers", Fit::Loose),
            ("/u/{id}", "/u/7", Fit::Exact),
            ("/u/{id}", "/u/", Fit::No),
            ("/u/{id}", "/u/7/8", Fit::No),
        ] {
            assert_eq!(PathPattern::try_from(pattern.to_owned()).unwrap().fit(path), expected, "{pattern} on {path}");
        }
    }

    #[test]
    fn patterns_that_would_not_mean_what_they_seem_to_are_refused() {
        for pattern in ["x", "/x*", "/*/x", "/*.js", "/a//b", "/a/../b", "/a?b=1", "/a%20b", "/{}", "/a{b}", "/{a}/{a}"]
        {
            assert!(PathPattern::try_from(pattern.to_owned()).is_err(), "{pattern}");
        }
    }
}
