//! A set of hosts, as routes write them.

use std::collections::HashSet;

#[derive(Default)]
pub struct Hosts {
    names: HashSet<String>,
    /// For `*.example.com`, `example.com`.
    parents: HashSet<String>,
}

impl Hosts {
    pub fn is_empty(&self) -> bool {
        self.names.is_empty() && self.parents.is_empty()
    }

    pub fn has(&self, host: &str) -> bool {
        self.names.contains(host)
            || (!self.parents.is_empty() && host.split_once('.').is_some_and(|(_, rest)| self.parents.contains(rest)))
    }
}

impl<'a> FromIterator<&'a String> for Hosts {
    fn from_iter<T: IntoIterator<Item = &'a String>>(patterns: T) -> Self {
        let mut hosts = Self::default();
        for pattern in patterns {
            match pattern.strip_prefix("*.") {
                Some(parent) => hosts.parents.insert(parent.into()),
                None => hosts.names.insert(pattern.clone()),
            };
        }
        hosts
    }
}
