//! Permissions, the patterns that grant or restrict them, and roles.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// The role that may do everything.
pub const ADMIN: &str = "admin";
/// The role that everyone admitted has.
pub const USER: &str = "user";

/// The permission to sign in at all.
pub const LOGIN: &str = "login";

/// The permission to create and change users.
pub const MANAGE_USERS: &str = "admin:users";

/// What Doorward's own endpoints ask for.
pub const OWN_PERMISSIONS: [&str; 10] = [
    "account:read",
    "account:write",
    "tokens:read",
    "tokens:write",
    MANAGE_USERS,
    "admin:sessions",
    "admin:tokens",
    "admin:keys",
    "admin:audit",
    "callbacks:sign",
];

const USER_PERMISSIONS: [&str; 4] = ["account:read", "account:write", "tokens:read", "tokens:write"];
const MAX_LENGTH: usize = 200;

/// What a route needs, such as `reports:read`.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Permission(String);

impl Permission {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Permission {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if is_name(&text) && !text.ends_with(":self") {
            Ok(Self(text))
        } else {
            Err(format!("{text:?} is not a permission: write words joined by colons, such as \"reports:read\""))
        }
    }
}

fn is_name(text: &str) -> bool {
    let is_word =
        |word: &str| !word.is_empty() && word.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_./".contains(&b));
    text.len() <= MAX_LENGTH && text.split(':').all(is_word)
}

/// A pattern of permissions: `*`, `prefix:*` or an exact name, optionally followed by `:self`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(pattern = r"^(\*|[A-Za-z0-9_./-]+(:[A-Za-z0-9_./-]+)*(:\*)?)(:self)?$", max_length = 207)]
#[serde(try_from = "String")]
pub struct Scope(String);

impl Scope {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// A credential's scopes must fit one header line.
    pub fn check_list(scopes: &[Self]) -> Result<(), &'static str> {
        let fits = scopes.len() <= 100 && scopes.iter().map(|scope| scope.0.len()).sum::<usize>() <= 4096;
        fits.then_some(()).ok_or("`scopes` may have 100 items and 4096 bytes at most.")
    }

    /// `is_owner` says that the route's `owner` parameter names the caller.
    pub fn allows(&self, permission: &str, is_owner: bool) -> bool {
        let (pattern, self_only) = self.parts();
        (is_owner || !self_only) && matches(pattern, permission)
    }

    /// Whether everything that `other` allows, this allows too.
    pub fn covers(&self, other: &Self) -> bool {
        let (pattern, self_only) = other.parts();
        self.allows(pattern, self_only)
    }

    fn parts(&self) -> (&str, bool) {
        self.0.strip_suffix(":self").map_or((&self.0, false), |pattern| (pattern, true))
    }
}

fn matches(pattern: &str, permission: &str) -> bool {
    match pattern.strip_suffix('*') {
        Some(prefix) => permission.len() > prefix.len() && permission.starts_with(prefix),
        None => pattern == permission,
    }
}

impl TryFrom<String> for Scope {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let scope = Self(text);
        let (pattern, _) = scope.parts();
        if pattern == "*" || is_name(pattern.strip_suffix(":*").unwrap_or(pattern)) {
            Ok(scope)
        } else {
            let shown: String = scope.0.chars().take(MAX_LENGTH).collect();
            Err(format!("{shown:?} is not a scope: write \"*\", \"reports:*\" or \"reports:read\""))
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Every role, with the permissions that it grants.
#[derive(Serialize)]
pub struct Roles(BTreeMap<String, Vec<Scope>>);

impl Roles {
    /// The configured roles, together with the two that always exist.
    pub fn new(mut roles: BTreeMap<String, Vec<Scope>>) -> Self {
        roles.insert(ADMIN.into(), vec![Scope("*".into())]);
        roles
            .entry(USER.into())
            .or_insert_with(|| vec![Scope(LOGIN.into())])
            .extend(USER_PERMISSIONS.map(|name| Scope(name.into())));
        Self(roles)
    }

    pub fn contains(&self, role: &str) -> bool {
        self.0.contains_key(role)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn permissions(&self, roles: &[String]) -> Vec<Scope> {
        let mut all: Vec<_> = roles.iter().filter_map(|role| self.0.get(role)).flatten().cloned().collect();
        all.sort();
        all.dedup();
        all
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn scope(text: &str) -> Scope {
        Scope::try_from(text.to_owned()).unwrap()
    }

    #[test]
    fn patterns_match_as_documented() {
        for (pattern, permission, is_owner, expected) in [
            ("*", "a:b", false, true),
            ("a:*", "a:b", false, true),
            ("a:*", "a:b:c", false, true),
            ("a:*", "a", false, false),
            ("a:*", "ab:c", false, false),
            ("a:b", "a:b", false, true),
            ("a:b", "a:B", false, false),
            ("a:b", "a:b:c", false, false),
            ("a:b:self", "a:b", true, true),
            ("a:b:self", "a:b", false, false),
            ("a:*:self", "a:c", true, true),
            ("*:self", "a:c", false, false),
        ] {
            assert_eq!(scope(pattern).allows(permission, is_owner), expected, "{pattern} on {permission}");
        }
    }

    #[test]
    fn malformed_scopes_are_refused() {
        for text in ["", "a b", "a:", ":a", "a*", "*:a", "a:*:b", "a,b", "é", ":self", &"a".repeat(201)] {
            assert!(Scope::try_from(text.to_owned()).is_err(), "{text}");
        }
    }

    const SCOPE: &str = r"(\*|[ab](:[ab]){0,2}(:\*)?)(:self)?";

    /// Every permission up to four words, over one more letter than the scopes use.
    fn universe() -> Vec<String> {
        let mut all = vec!["a".to_owned(), "b".into(), "c".into()];
        for _ in 0..3 {
            let longer: Vec<_> = all.iter().flat_map(|head| ["a", "b", "c"].map(|w| format!("{head}:{w}"))).collect();
            all.extend(longer);
        }
        all
    }

    proptest! {
            #![proptest_config(crate::seeded())]

            #[test]
            fn covering_means_allowing_all_that_the_other_allows(wide in SCOPE, narrow in SCOPE) {
    let wide = scope(&wide);
    let narrow = scope(&narrow);
                let includes = universe().iter().all(|permission| {
                    [true, false].iter().all(|&is_own| !narrow.allows(permission, is_own) || wide.allows(permission, is_own))
                });
                prop_assert_eq!(wide.covers(&narrow), includes);
            }
        }
}
