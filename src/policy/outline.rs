//! The text that a path must hold for a regular expression to match it, in any letter case and with any final slash.
//!
//! `^/(a|b)/\d+\.css$` has two outlines, of which one is the words `^/a/` and `.css$`. They are read here because
//! regex-lite keeps its parser to itself. An expression with rare syntax has none, and is tried on every path.

use std::str::Chars;

use smallvec::{SmallVec, smallvec};

/// Stands for any text. Like [`EDGE`], it is a byte that UTF-8 never has.
const GAP: u8 = 0xfe;
/// The start or the end of the path.
const EDGE: u8 = 0xff;
/// A group that would multiply the outlines beyond this counts as a gap.
const MAX_OUTLINES: usize = 32;

pub(super) type Text = SmallVec<[u8; 48]>;
/// Words, which a path must all hold.
pub(super) type Outline = Vec<Text>;
type Choices = SmallVec<[Text; 1]>;

/// If the expression, which must be valid, matches a path, then [`searchable`] holds all the words of one of these.
pub(super) fn outlines(expression: &str) -> Vec<Outline> {
    let words = |text: &Text| text.split(|byte| *byte == GAP).filter(|word| !word.is_empty()).map(normal).collect();
    choices(&mut expression.chars()).unwrap_or_else(|| one(&[GAP])).iter().map(words).collect()
}

/// The path in the form in which words are looked for.
pub(super) fn searchable(path: &str) -> Text {
    let mut text = Text::from_slice(&[EDGE]);
    text.extend_from_slice(path.as_bytes());
    text.push(EDGE);
    normal(&text)
}

/// In lower case, with a slash before the end, and with no slash or edge repeated.
fn normal(text: &[u8]) -> Text {
    let mut text = Text::from_slice(text);
    text.make_ascii_lowercase();
    if text.last() == Some(&EDGE) {
        let end = text.iter().rposition(|byte| *byte != EDGE).map_or(0, |last| last + 1);
        text.truncate(end);
        text.extend_from_slice(&[b'/', EDGE]);
    }
    text.dedup_by(|a, b| a == b && matches!(*a, b'/' | EDGE));
    text
}

fn one(text: &[u8]) -> Choices {
    smallvec![Text::from_slice(text)]
}

/// Reads to the end of the group or of the expression.
fn choices(rest: &mut Chars<'_>) -> Option<Choices> {
    let mut all = Choices::new();
    let mut branch = one(b"");
    while let Some(next) = rest.next() {
        let piece = match next {
            ')' => break,
            '|' => {
                all.extend(std::mem::replace(&mut branch, one(b"")));
                continue;
            }
            '(' if skip_group_head(rest)? == ')' => continue,
            '(' => choices(rest)?,
            '[' => skip_class(rest).map(|()| one(&[GAP]))?,
            '\\' => one(&[escaped(rest.next()?)?]),
            '.' => one(&[GAP]),
            '^' | '$' => one(&[EDGE]),
            '?' | '*' | '+' | '{' => return None,
            letter => one(letter.encode_utf8(&mut [0; 4]).as_bytes()),
        };
        append(&mut branch, &repeated(piece, rest)?);
    }
    all.extend(branch);
    Some(all)
}

fn append(branch: &mut Choices, piece: &[Text]) {
    match piece {
        [only] => branch.iter_mut().for_each(|text| text.extend_from_slice(only)),
        _ if branch.len() * piece.len() > MAX_OUTLINES => branch.iter_mut().for_each(|text| text.push(GAP)),
        _ => {
            let pairs = branch.iter().flat_map(|start| piece.iter().map(move |end| (start, end)));
            *branch = pairs.map(|(start, end)| start.iter().chain(end).copied().collect()).collect();
        }
    }
}

/// Applies the repetitions that follow a piece.
fn repeated(mut piece: Choices, rest: &mut Chars<'_>) -> Option<Choices> {
    loop {
        match rest.as_str().as_bytes().first() {
            Some(b'?') => piece.push(Text::new()),
            Some(b'*' | b'+' | b'{') => piece = one(&[GAP]),
            _ => return Some(piece),
        }
        if rest.next()? == '{' {
            rest.find(|next| *next == '}')?;
        }
    }
}

fn escaped(letter: char) -> Option<u8> {
    match letter {
        'A' | 'z' => Some(EDGE),
        'd' | 'D' | 's' | 'S' | 'w' | 'W' | 'b' | 'B' | '<' | '>' => Some(GAP),
        _ => u8::try_from(letter).ok().filter(u8::is_ascii_punctuation),
    }
}

/// Skips a group's name or flags. Returns their last character, which is `)` if the group holds only flags.
fn skip_group_head(rest: &mut Chars<'_>) -> Option<char> {
    match rest.as_str().as_bytes() {
        [b'?', b'<' | b'P', ..] => rest.find(|next| *next == '>'),
        // The other flags change what a space or an anchor means.
        [b'?', ..] => rest.find(|next| !"?isuU-".contains(*next)).filter(|last| matches!(last, ':' | ')')),
        _ => Some('('),
    }
}

fn skip_class(rest: &mut Chars<'_>) -> Option<()> {
    // A bracket that comes first is a member.
    for start in ['^', ']'] {
        *rest = rest.as_str().strip_prefix(start).unwrap_or(rest.as_str()).chars();
    }
    loop {
        match rest.next()? {
            ']' => return Some(()),
            '\\' => _ = rest.next()?,
            // This may end a range, or start a class such as `[:alpha:]`.
            '-' if rest.as_str().starts_with('[') => return None,
            '[' => _ = rest.find(|next| *next == ']')?,
            _ => {}
        }
    }
}
