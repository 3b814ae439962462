//! A pattern of `subject_roles` agrees with a model in which only `*` is special. The input is a pattern, then subjects,
//! a line each.

use crate::policy::Glob;

fn model(pattern: &str, subject: &str) -> bool {
    let Some((first, rest)) = pattern.split_once('*') else { return pattern == subject };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = subject.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    between.and_then(|text| middle.split('*').try_fold(text, |text, part| Some(text.split_once(part)?.1))).is_some()
}

pub fn run(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let mut lines = text.lines();
    // In a pattern, a NUL stands for any one character.
    let Some(pattern) = lines.next().filter(|pattern| !pattern.contains('\0')) else { return };
    let glob = Glob::from(pattern.to_owned());
    for subject in lines {
        assert_eq!(glob.matches(subject), model(pattern, subject), "{pattern:?} on {subject:?}");
    }
}
