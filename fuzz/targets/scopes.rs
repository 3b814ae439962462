//! Scopes agree with a model that works word by word. The input is two scopes and a permission, a line each.

use crate::policy::{Permission, Scope};

struct Model<'a> {
    words: Vec<&'a str>,
    and_below: bool,
    self_only: bool,
}

impl<'a> Model<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let mut words: Vec<_> = text.split(':').collect();
        let self_only = words.len() > 1 && words.pop_if(|last| *last == "self").is_some();
        let and_below = words.pop_if(|last| *last == "*").is_some();
        let is_word =
            |word: &&str| !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c));
        (words.iter().all(is_word) && words.join(":").len() <= 200).then_some(Self { words, and_below, self_only })
    }

    fn allows(&self, permission: &str, is_owner: bool) -> bool {
        let asked: Vec<_> = permission.split(':').collect();
        (is_owner || !self.self_only)
            && asked.strip_prefix(self.words.as_slice()).is_some_and(|rest| rest.is_empty() != self.and_below)
    }

    /// A permission that it allows, and that no narrower scope names by chance.
    fn example(&self) -> String {
        self.words.iter().copied().chain(self.and_below.then_some("?")).collect::<Vec<_>>().join(":")
    }
}

fn parse(text: &str) -> Option<(Scope, Model<'_>)> {
    let (scope, model) = (Scope::try_from(text.to_owned()).ok(), Model::parse(text));
    assert_eq!(scope.is_some(), model.is_some(), "{text:?}");
    assert_eq!(serde_json::from_value::<Scope>(text.into()).ok(), scope, "JSON is checked in the same way");
    scope.zip(model)
}

pub fn run(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let mut lines = text.lines();
    let (Some((wide, wide_model)), Some((narrow, narrow_model))) =
        (lines.next().and_then(parse), lines.next().and_then(parse))
    else {
        return;
    };
    let covers = wide.covers(&narrow);
    assert_eq!(covers, wide_model.allows(&narrow_model.example(), narrow_model.self_only), "{wide} over {narrow}");

    for permission in lines.filter_map(|line| Permission::try_from(line.to_owned()).ok()) {
        let permission = permission.as_str();
        for is_owner in [false, true] {
            let allows = wide.allows(permission, is_owner);
            assert_eq!(allows, wide_model.allows(permission, is_owner), "{wide} on {permission}");
            assert!(allows || !covers || !narrow.allows(permission, is_owner), "{narrow} outgrows {wide}");
        }
    }
}
