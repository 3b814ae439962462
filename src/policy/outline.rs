//! The text that a path must hold for a regular expression to match it, in any letter case and with any final slash.
//!
//! `^/(a|b)/\d+\.css$` has two outlines, of which one is the words `^/a/` and `.css$`. An expression with no
//! such words is tried on every path.

use regex_syntax::ast::parse::Parser;
use regex_syntax::ast::{AssertionKind, Ast, Flag, Flags, RepetitionKind};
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
    let parsed = Parser::new().parse(expression).ok();
    parsed.as_ref().and_then(choices).unwrap_or_else(|| one(&[GAP])).iter().map(words).collect()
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

/// `None` if a flag lets `^` and `$` match within the path.
fn choices(ast: &Ast) -> Option<Choices> {
    let keeps_edges = |flags: &Flags| flags.flag_state(Flag::MultiLine).is_none();
    match ast {
        Ast::Empty(_) => Some(one(b"")),
        Ast::Flags(set) => keeps_edges(&set.flags).then(|| one(b"")),
        Ast::Literal(literal) => Some(one(literal.c.encode_utf8(&mut [0; 4]).as_bytes())),
        Ast::Assertion(assertion) => Some(match assertion.kind {
            AssertionKind::StartLine | AssertionKind::EndLine | AssertionKind::StartText | AssertionKind::EndText => {
                one(&[EDGE])
            }
            _ => one(&[GAP]),
        }),
        Ast::Dot(_) | Ast::ClassUnicode(_) | Ast::ClassPerl(_) | Ast::ClassBracketed(_) => Some(one(&[GAP])),
        Ast::Repetition(repetition) if repetition.op.kind == RepetitionKind::ZeroOrOne => {
            let mut all = choices(&repetition.ast)?;
            all.push(Text::new());
            Some(all)
        }
        Ast::Repetition(repetition) => choices(&repetition.ast).map(|_| one(&[GAP])),
        Ast::Group(group) => choices(&group.ast).filter(|_| group.flags().is_none_or(keeps_edges)),
        Ast::Alternation(alternation) => alternation.asts.iter().try_fold(Choices::new(), |mut all, branch| {
            all.extend(choices(branch)?);
            Some(all)
        }),
        Ast::Concat(concat) => concat.asts.iter().try_fold(one(b""), |mut branch, piece| {
            append(&mut branch, &choices(piece)?);
            Some(branch)
        }),
    }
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
