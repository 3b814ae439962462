//! Reads text files as people really save them, and writes files that hold secrets.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

const MAX_FILE: u64 = 4 << 20;

/// UTF-8, or UTF-16 with a byte-order mark; the result has no mark, and plain newlines.
pub fn read(path: &Path) -> Result<String, String> {
    decode(&read_bytes(path)?).map_err(|cause| format!("{}: {cause}", path.display()))
}

pub fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(format!("{} is larger than 4 MiB", path.display()));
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

/// Replaces a file whole or not at all, readable by its owner alone.
pub fn write_private(path: &Path, bytes: &[u8]) -> Result<(), String> {
    write_private_with(path, |file| file.write_all(bytes))
}

pub fn write_private_with(path: &Path, fill: impl FnOnce(&mut File) -> std::io::Result<()>) -> Result<(), String> {
    let draft = path.with_added_extension("new");
    let write = || {
        // A draft left by a crash may have another mode.
        _ = fs::remove_file(&draft);
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
        fill(&mut file)
            .and_then(|()| file.sync_all())
            .and_then(|()| fs::rename(&draft, path))
            .inspect_err(|_| drop(fs::remove_file(&draft)))?;
        File::open(path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref()))?.sync_all()
    };
    write().map_err(|error| format!("cannot write {}: {error}", path.display()))
}
