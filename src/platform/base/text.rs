//! Reads text files as people really save them, and writes files that hold secrets.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

const MAX_MIB: u64 = 4;
/// Room for the most routes that there can be, each with its upstream.
const MAX_CONFIG_MIB: u64 = 16;

/// UTF-8, or UTF-16 with a byte-order mark; the result has no mark, and plain newlines.
pub fn read(path: &Path) -> Result<String, String> {
    decode(&read_bytes(path)?).map_err(|cause| format!("{}: {cause}", path.display()))
}

/// The main config file, which may be larger than others.
pub fn read_config(path: &Path) -> Result<Vec<u8>, String> {
    read_at_most(path, MAX_CONFIG_MIB)
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    read_at_most(path, MAX_MIB)
}

fn read_at_most(path: &Path, mib: u64) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take((mib << 20) + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > mib << 20 {
        return Err(format!("{} is larger than {mib} MiB", path.display()));
    }
    Ok(bytes)
}

pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    if text.contains('\0') {
        return Err("it holds NUL bytes, as UTF-16 with no byte-order mark does; save it as UTF-8".into());
    }
    if is_malformed {
        let line = text.lines().position(|line| line.contains('\u{fffd}')).unwrap_or(0) + 1;
        return Err(format!("line {line} is not valid {}; save the file as UTF-8", encoding.name()));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// A file that replaces another whole or not at all, and that only its owner can read.
pub struct Draft {
    pub file: NamedTempFile,
    destination: PathBuf,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref())
}

impl Draft {
    pub fn new(destination: &Path) -> Result<Self, String> {
        let file = tempfile::Builder::new().prefix(".doorward-").tempfile_in(folder_of(destination));
        let file = file.map_err(|error| format!("cannot write {}: {}", destination.display(), error.kind()))?;
        Ok(Self { file, destination: destination.into() })
    }

    pub fn keep(self) -> Result<(), String> {
        let Self { file, destination } = self;
        let kept = file.as_file().sync_all().and_then(|()| Ok(file.persist(&destination)?));
        kept.and_then(|_| File::open(folder_of(&destination))?.sync_all())
            .map_err(|error| format!("cannot write {}: {error}", destination.display()))
    }
}

pub fn write_private(path: &Path, bytes: &[u8]) -> Result<(), String> {
    let mut draft = Draft::new(path)?;
    draft.file.write_all(bytes).map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    draft.keep()
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn a_mark_chooses_the_encoding_and_a_fault_names_its_line() {
        let cases: [(&[u8], Result<&str, &str>); 9] = [
            (b"a\r\n\xc3\xa9", Ok("a\n\u{e9}")),
            (b"\xef\xbb\xbfa", Ok("a")),
            (b"\xff\xfea\0\x3d\xd8\x00\xde", Ok("a\u{1f600}")),
            (b"\xfe\xff\0a", Ok("a")),
            (b"\xef\xbf\xbd", Ok("\u{fffd}")),
            (b"a\n\xe9", Err("line 2 is not valid UTF-8")),
            (b"\xff\xfe\n\0\x3d\xd8", Err("line 2 is not valid UTF-16LE")),
            (b"\xfe\xff\0\na", Err("line 2 is not valid UTF-16BE")),
            (b"a\0b\0", Err("it holds NUL bytes")),
        ];
        for (bytes, expected) in cases {
            match (decode(bytes), expected) {
                (Err(cause), Err(start)) => assert!(cause.starts_with(start), "{cause}"),
                (decoded, _) => assert_eq!(decoded.as_deref().map_err(String::as_str), expected),
            }
        }
    }
}
