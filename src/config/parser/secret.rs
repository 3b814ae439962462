//! A secret in the config: a string, `{ env = "NAME" }` or `{ file = "path" }`.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use secrecy::SecretString;
use serde::Deserialize;
use serde::de::{self, Deserializer, Visitor};

#[derive(Clone, Debug)]
pub enum SecretSource {
    Text(SecretString),
    Env(String),
    File(PathBuf),
}

impl SecretSource {
    pub fn read(&self, base: &Path) -> Result<SecretString, String> {
        self.read_by(base, |path| crate::platform::base::text::read(&base.join(path)))
    }

    /// A final newline is not part of a secret: editors and `echo` add one.
    pub fn read_by(
        &self,
        base: &Path,
        read_file: impl Fn(&Path) -> Result<String, String>,
    ) -> Result<SecretString, String> {
        let (text, source) = match self {
            Self::Text(text) => (secrecy::ExposeSecret::expose_secret(text).to_owned(), "the value".to_owned()),
            Self::Env(name) => {
                let text = std::env::var(name).map_err(|_| format!("the environment variable {name} is not set"))?;
                (text, format!("the environment variable {name}"))
            }
            Self::File(path) => (read_file(path)?, base.join(path).display().to_string()),
        };
        match text.trim_end_matches(['\r', '\n']) {
            "" => Err(format!("{source} is empty")),
            secret => Ok(secret.into()),
        }
    }
}

/// A secret that is read again while Doorward runs, because its file is rotated.
pub struct LiveSecret {
    source: SecretSource,
    base: PathBuf,
    last: Mutex<(Instant, SecretString)>,
}

impl LiveSecret {
    pub fn new(source: SecretSource, base: &Path, value: SecretString) -> Self {
        Self { source, base: base.into(), last: Mutex::new((Instant::now(), value)) }
    }

    pub fn current(&self) -> SecretString {
        let (at, value) = self.last.lock().clone();
        if at.elapsed() < Duration::from_secs(1) { value } else { self.read_again() }
    }

    /// A file that is missing or empty for a moment, while it is being replaced, leaves the old value.
    pub fn read_again(&self) -> SecretString {
        let read = self.source.read(&self.base);
        let mut last = self.last.lock();
        *last = (Instant::now(), read.unwrap_or_else(|_| last.1.clone()));
        last.1.clone()
    }
}

impl<'de> Deserialize<'de> for SecretSource {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Source)
    }
}

struct Source;

impl<'de> Visitor<'de> for Source {
    type Value = SecretSource;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a string, { env = "NAME" } or { file = "path" }"#)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<SecretSource, E> {
        Ok(SecretSource::Text(text.into()))
    }

    /// The default message would repeat the number, which is the secret.
    fn visit_i64<E: de::Error>(self, _: i64) -> Result<SecretSource, E> {
        Err(E::invalid_type(de::Unexpected::Other("a number"), &self))
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<SecretSource, A::Error> {
        let source = match map.next_key::<String>()?.as_deref() {
            Some("env") => SecretSource::Env(map.next_value()?),
            Some("file") => SecretSource::File(map.next_value()?),
            Some(other) => return Err(de::Error::unknown_field(other, &["env", "file"])),
            None => return Err(de::Error::invalid_length(0, &self)),
        };
        match map.next_key::<String>()? {
            None => Ok(source),
            Some(_) => Err(de::Error::custom("a secret has one source: write `env` or `file`, not both")),
        }
    }
}
