//! Finds `_method` in a query or a body, a byte at a time and in constant memory.
//!
//! These readers are looser than any backend's, since whatever one of those takes for the field must be found. That is
//! why no strict parser will do.

use std::mem::take;
use std::sync::LazyLock;

use http::Method;
use smallvec::SmallVec;

use super::part_heads::PartHeads;

/// PHP reads a dot in a field's name as an underscore.
const NAMES: [&str; 3] = ["_method", ".method", "_httpmethod"];
/// Those of HTTP, WebDAV and caches. With any other value, the field means something else to its app.
pub static FORM_METHODS: LazyLock<Vec<Method>> = LazyLock::new(|| {
    let names = "GET POST PUT PATCH DELETE HEAD OPTIONS LINK UNLINK PURGE \
                 PROPFIND PROPPATCH MKCOL COPY MOVE LOCK UNLOCK REPORT";
    names.split(' ').filter_map(|name| name.parse().ok()).collect()
});
/// Longer than any of those.
const LONG_WORD: usize = 16;
const ESC: u8 = 0x1b;

pub type Found = Option<&'static Method>;

pub trait Reader: Send + Sync {
    /// Returns the method of a field that this byte ends.
    fn push(&mut self, byte: u8) -> Found;

    /// The method of a field that would end if nothing more came.
    fn pending(&self) -> Found;
}

/// The start of a name or a value, without what some backend trims or unescapes.
#[derive(Default)]
struct Word {
    bytes: SmallVec<[u8; LONG_WORD]>,
    /// It is the field's name, and what follows is an index, or is cut off at a NUL.
    is_complete: bool,
    /// Rack decodes ISO-2022-JP, whose escape sequences then vanish.
    in_escape: bool,
}

impl Word {
    fn push(&mut self, byte: u8) {
        if self.is_complete || self.bytes.len() == LONG_WORD {
            return;
        }
        if self.in_escape {
            self.in_escape = (b' '..b'0').contains(&byte);
        } else if byte.is_ascii_graphic() && !matches!(byte, b'"' | b'\'' | b'\\' | b'[' | b']') {
            self.bytes.push(byte);
        } else {
            self.is_complete = self.is_name();
            self.in_escape = byte == ESC;
        }
    }

    fn is_name(&self) -> bool {
        NAMES.iter().any(|name| self.bytes.eq_ignore_ascii_case(name.as_bytes()))
    }

    fn method(&self) -> Found {
        FORM_METHODS.iter().find(|method| self.bytes.eq_ignore_ascii_case(method.as_str().as_bytes()))
    }
}

/// The hex digits so far of `%XX` or `\uXXXX`.
#[derive(Clone, Copy)]
struct Escape {
    code: u32,
    missing: u8,
}

impl Escape {
    fn of(digits: u8) -> Self {
        Self { code: 0, missing: digits }
    }

    /// Returns itself while it needs more digits. `Err` if this is none.
    fn push(self, byte: u8, word: &mut Word) -> Result<Option<Self>, ()> {
        let code = 16 * self.code + char::from(byte).to_digit(16).ok_or(())?;
        if self.missing > 1 {
            return Ok(Some(Self { code, missing: self.missing - 1 }));
        }
        word.push(u8::try_from(code).unwrap_or(u8::MAX));
        Ok(None)
    }
}

#[derive(Default)]
pub struct UrlEncoded {
    word: Word,
    /// In a value: whether it is the field's.
    is_named: Option<bool>,
    escape: Option<Escape>,
}

impl Reader for UrlEncoded {
    fn push(&mut self, byte: u8) -> Found {
        if let Some(escape) = self.escape.take() {
            match escape.push(byte, &mut self.word) {
                Ok(rest) => {
                    self.escape = rest;
                    return None;
                }
                Err(()) => self.word.push(b'%'),
            }
        }
        match byte {
            // Some frameworks split at a semicolon, and others cut such a name off before it.
            b';' if self.is_named.is_none() && self.word.is_complete => {}
            b'&' | b';' => return take(self).pending(),
            b'=' if self.is_named.is_none() => self.is_named = Some(take(&mut self.word).is_name()),
            _ if self.is_named == Some(false) => {}
            b'%' => self.escape = Some(Escape::of(2)),
            b'+' => self.word.push(b' '),
            _ => self.word.push(byte),
        }
        None
    }

    fn pending(&self) -> Found {
        if self.is_named == Some(true) { self.word.method() } else { None }
    }
}

/// Backends disagree on where a part and its headers end. This takes `=_method` or `:_method` for the name wherever one
/// of them may see headers. Each line after it may be the value, up to the first one after a blank line.
#[derive(Default)]
pub struct Multipart {
    heads: PartHeads,
    /// As it stands, and as PHP reads it: each line only up to a NUL.
    names: [Option<Word>; 2],
    is_after_nul: bool,
    place: Place,
    line: Word,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Place {
    #[default]
    Elsewhere,
    Headers,
    Value,
}

/// Says whether this byte ends the field's name.
fn ends_name(name: &mut Option<Word>, byte: u8) -> bool {
    let is_in_word = byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-' | b'.');
    let is_found = !is_in_word && name.take_if(|name| name.is_name()).is_some();
    match name {
        _ if matches!(byte, b'=' | b':') => *name = Some(Word::default()),
        Some(word) if word.bytes.len() < LONG_WORD => word.push(byte),
        _ => *name = None,
    }
    is_found
}

impl Multipart {
    pub fn new(heads: PartHeads) -> Self {
        Self { heads, ..Self::default() }
    }
}

impl Reader for Multipart {
    fn push(&mut self, byte: u8) -> Found {
        let is_in_head = self.heads.push(byte);
        if !is_in_head && self.place == Place::Elsewhere {
            return None;
        }
        self.is_after_nul = byte == 0 || (self.is_after_nul && byte != b'\n');
        let [whole, cut] = &mut self.names;
        if is_in_head && (ends_name(whole, byte) | (!self.is_after_nul && ends_name(cut, byte))) {
            self.place = Place::Headers;
        }
        let found = match (self.place, byte) {
            (Place::Elsewhere, _) => return None,
            (Place::Headers, b'\n') => self.line.method(),
            (Place::Value, b'\n') if self.line.bytes.is_empty() => None,
            // Rack 2 takes a boundary in the middle of a line.
            (Place::Value, b'\n' | b'-') => {
                self.place = Place::Elsewhere;
                self.line.method()
            }
            _ => {
                self.line.push(byte);
                return None;
            }
        };
        self.line = Word::default();
        if self.place == Place::Headers && self.heads.is_after_blank_line() {
            self.place = Place::Value;
        }
        found
    }

    fn pending(&self) -> Found {
        if self.place == Place::Elsewhere { None } else { self.line.method() }
    }
}

/// Only a key of the outermost object counts.
#[derive(Default)]
pub struct Json {
    depth: usize,
    in_string: bool,
    is_after_backslash: bool,
    escape: Option<Escape>,
    /// The latest string.
    word: Word,
    is_named: bool,
}

impl Json {
    fn push_in_string(&mut self, byte: u8) -> Found {
        if let Some(Ok(rest)) = self.escape.take().map(|escape| escape.push(byte, &mut self.word)) {
            self.escape = rest;
            return None;
        }
        match (take(&mut self.is_after_backslash), byte) {
            (true, b'u') => self.escape = Some(Escape::of(4)),
            (true, _) => self.word.push(b' '),
            (false, b'\\') => self.is_after_backslash = true,
            (false, b'"') => self.in_string = false,
            (false, _) => self.word.push(byte),
        }
        if self.is_named && !self.in_string { self.word.method() } else { None }
    }
}

impl Reader for Json {
    fn push(&mut self, byte: u8) -> Found {
        match byte {
            _ if self.in_string => return self.push_in_string(byte),
            b'"' => {
                self.in_string = true;
                self.word = Word::default();
            }
            b'{' | b'[' => self.depth = self.depth.saturating_add(1),
            b'}' | b']' => self.depth = self.depth.saturating_sub(1),
            b':' if self.depth == 1 => self.is_named = self.word.is_name(),
            b',' if self.depth == 1 => self.is_named = false,
            _ => {}
        }
        None
    }

    /// JSON that breaks off is not read.
    fn pending(&self) -> Found {
        None
    }
}
