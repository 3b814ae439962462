//! What the fuzz targets share.

use std::path::PathBuf;

use doorward::fuzzing::{Config, Flags};

/// A file that is removed when this is dropped.
pub struct Scratch(pub PathBuf);

impl Scratch {
    pub fn new(contents: impl AsRef<[u8]>) -> Self {
        let path = std::env::temp_dir().join(format!("doorward-fuzz-{}", std::process::id()));
        std::fs::write(&path, contents).unwrap();
        Self(path)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        _ = std::fs::remove_file(&self.0);
    }
}

/// A config for `https://app.example.com` with the upstream `app`, to which nothing ever connects.
pub fn config(more: &str) -> Config {
    let file = Scratch::new(format!(
        "public_url = 'https://app.example.com'\n{more}\n[upstreams.app]\nservers = ['http://127.0.0.1:9']\n"
    ));
    Config::load(&Flags { config: Some(file.0.clone()), ..Flags::default() }).unwrap()
}

pub fn lines(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    input.split(|byte| *byte == b'\n')
}
