//! Every configuration that the project ships or shows passes `doorward check`.

use std::path::{Path, PathBuf};

use jsonwebtoken::Algorithm;
use toml::Value;

use crate::mocks::keys::Key;
use crate::support::{Gateway, SECRET};

pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

pub fn files_under(dir: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.flat_map(|path| if path.is_dir() { files_under(&path, extension) } else { vec![path] });
    paths.filter(|path| path.extension().is_some_and(|own| own == extension)).collect()
}

/// The environment variables and files that an example leaves to its reader.
struct Surroundings {
    variables: Vec<String>,
    /// Each file's path as the example writes it, and its contents.
    files: Vec<(String, Vec<u8>)>,
    identity: rcgen::CertifiedKey<rcgen::KeyPair>,
}

impl Surroundings {
    fn collect(&mut self, parent: &str, key: &str, value: &Value) {
        match value {
            Value::Table(table) => {
                let text = |name| table.get(name).and_then(Value::as_str);
                if let (Some(path), Some(service), Some(realm)) = (text("keytab"), text("service"), text("realm")) {
                    self.files.push((path.into(), keytab(service, realm)));
                }
                table.iter().for_each(|(name, value)| self.collect(key, name, value));
            }
            Value::Array(items) => items.iter().for_each(|item| self.collect(parent, key, item)),
            Value::String(name) if key == "env" => self.variables.push(name.clone()),
            Value::String(path) => {
                let contents = match (parent, key) {
                    ("public_key", "file") => Key::new(Algorithm::RS256).public_pem,
                    (_, "file" | "credentials") => SECRET.into(),
                    (_, "ca" | "certificate") => self.identity.cert.pem(),
                    (_, "key") => self.identity.signing_key.serialize_pem(),
                    _ => return,
                };
                self.files.push((path.clone(), contents.into_bytes()));
            }
            _ => {}
        }
    }
}

/// A keytab with one AES-256 key.
fn keytab(service: &str, realm: &str) -> Vec<u8> {
    let counted = |bytes: &[u8]| [&(bytes.len() as u16).to_be_bytes()[..], bytes].concat();
    let mut entry = vec![0, service.split('/').count() as u8];
    entry.extend([realm].into_iter().chain(service.split('/')).flat_map(|part| counted(part.as_bytes())));
    // The name's type, a date, the key's version and its enctype.
    entry.extend([0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 18]);
    entry.extend(counted(&[7; 32]));
    [&[5, 2][..], &(entry.len() as u32).to_be_bytes(), &entry].concat()
}

/// A gateway with this config, and with the variables and files that it names.
pub fn prepared(place: &str, config: &str) -> Gateway {
    let table = config.parse().unwrap_or_else(|error| panic!("{place}: {error}"));
    let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let mut needs = Surroundings { variables: Vec::new(), files: Vec::new(), identity };
    needs.collect("", "", &Value::Table(table));

    let (mut gateway, mut config) = (Gateway::unconfigured(), config.to_owned());
    for name in &needs.variables {
        gateway = gateway.env(name, SECRET);
    }
    for (path, contents) in &needs.files {
        // An absolute path must not be written to, so every file moves beside the config.
        let name = path.replace('/', "_");
        config = config.replace(&format!("\"{path}\""), &format!("\"{name}\""));
        gateway = gateway.file(&name, contents);
    }
    gateway.file("config.toml", config)
}

pub async fn assert_passes(place: &str, config: &str) {
    let output = prepared(place, config).run(&["check"]).await;
    assert_eq!(output.code, Some(0), "{place}: {}", output.stderr);
}

/// Each TOML block in the README and the docs, and where it is.
pub fn in_the_manual() -> Vec<(String, String)> {
    let mut blocks = Vec::new();
    for page in files_under(&root().join("docs"), "md").into_iter().chain([root().join("README.md")]) {
        let text = std::fs::read_to_string(&page).unwrap_or_else(|error| panic!("{}: {error}", page.display()));
        for (at, fence) in text.match_indices("```toml") {
            let (config, _) = text[at + fence.len()..].split_once("```").unwrap();
            // A policy test is no config. `access::policy_tests` runs it.
            if config.contains("[[cases]]") {
                continue;
            }
            blocks.push((format!("{}:{}", page.display(), text[..at].lines().count() + 1), config.into()));
        }
    }
    assert!(!blocks.is_empty());
    blocks
}

/// Each config under `deploy/`, and its path.
pub fn in_deploy() -> Vec<(String, String)> {
    let files = files_under(&root().join("deploy"), "toml");
    assert!(!files.is_empty());
    files.iter().map(|file| (file.display().to_string(), std::fs::read_to_string(file).unwrap())).collect()
}

#[tokio::test]
async fn every_toml_block_in_the_readme_and_the_docs_passes_check() {
    for (place, config) in in_the_manual() {
        assert_passes(&place, &config).await;
    }
}

#[tokio::test]
async fn every_config_in_deploy_passes_check() {
    for (place, config) in in_deploy() {
        assert_passes(&place, &config).await;
    }
}

#[tokio::test]
async fn the_shipped_config_passes_check_as_it_is_with_no_warning() {
    let config = std::fs::read(root().join("config.toml")).unwrap();
    let output = Gateway::unconfigured().file("config.toml", config).run(&["check"]).await;
    assert_eq!((output.code, &*output.stderr), (Some(0), ""));
}
