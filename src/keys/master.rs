//! The master secret that the embedded store keeps beside itself when the config gives none.

use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::{fs, fs::File};

use secrecy::SecretString;

pub const MIN_SECRET_LENGTH: usize = 32;

/// The caller holds the store's lock, so no other process is doing the same.
pub fn load_or_create_secret(data_dir: &Path, may_create: bool) -> Result<SecretString, String> {
    let path = data_dir.join("secret");
    if !path.exists() {
        if !may_create {
            return Err(format!(
                "the store in {} has data, but its master secret is missing; restore {}, or set `secret`",
                data_dir.display(),
                path.display()
            ));
        }
        create(data_dir, &path).map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    let text = crate::text::read(&path)?;
    if text.trim().len() < MIN_SECRET_LENGTH {
        return Err(format!("{} is too short to be the master secret; restore it from a backup", path.display()));
    }
    Ok(text.trim().into())
}

fn create(data_dir: &Path, path: &Path) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
    writeln!(file, "{}", super::random_secret())?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    File::open(data_dir)?.sync_all()
}
