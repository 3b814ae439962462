//! Reads text files as people really save them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

const MAX_FILE: u64 = 4 << 20;

/// UTF-8, or UTF-16 with a byte-order mark; the result has no mark, and plain newlines.
pub fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(format!("{} is larger than 4 MiB", path.display()));
    }
    decode(&bytes).map_err(|cause| format!("{}: {cause}", path.display()))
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
