//! The fuzz targets, and what they share. `fuzz/run` gives them to libFuzzer, and the test below runs each briefly.

mod access_tokens;
mod audiences;
mod backend_responses;
mod client_assertions;
mod client_documents;
mod config_file;
mod cookies;
mod credentials;
mod forwarding;
mod gateway;
mod ldap;
mod mcp;
mod oauth2_proxy_alpha;
mod oauth2_proxy_options;
mod oauth_forms;
mod paths;
mod records;
mod redirect_uris;
mod scopes;
mod subject_patterns;
mod user_files;

use http::request::Parts;
use http::{HeaderName, HeaderValue, Request};
use tempfile::NamedTempFile;

use crate::config::{Config, Flags};

type Target = fn(&[u8]);

/// Each has a folder of that name in `fuzz/seeds`.
pub const TARGETS: [(&str, Target); 20] = [
    ("access_tokens", access_tokens::run),
    ("audiences", audiences::run),
    ("backend_responses", backend_responses::run),
    ("client_assertions", client_assertions::run),
    ("client_documents", client_documents::run),
    ("config_file", config_file::run),
    ("cookies", cookies::run),
    ("credentials", credentials::run),
    ("forwarding", forwarding::run),
    ("ldap", ldap::run),
    ("mcp", mcp::run),
    ("oauth2_proxy_alpha", oauth2_proxy_alpha::run),
    ("oauth2_proxy_options", oauth2_proxy_options::run),
    ("oauth_forms", oauth_forms::run),
    ("paths", paths::run),
    ("records", records::run),
    ("redirect_uris", redirect_uris::run),
    ("scopes", scopes::run),
    ("subject_patterns", subject_patterns::run),
    ("user_files", user_files::run),
];

fn scratch(contents: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, contents).unwrap();
    file
}

fn load(contents: impl AsRef<[u8]>) -> Result<Config, String> {
    let file = scratch(contents);
    let loaded = Config::load(&Flags { config: Some(file.path().into()), ..Flags::default() });
    loaded.map_err(|error| error.to_string().replace(file.path().to_str().unwrap(), ""))
}

/// A config for `https://app.example.com` with the upstream `app`, to which nothing ever connects.
fn config(more: &str) -> Config {
    load(format!("public_url = 'https://app.example.com'\n{more}\n[upstreams.app]\nservers = ['http://127.0.0.1:9']\n"))
        .unwrap()
}

fn lines(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    input.split(|byte| *byte == b'\n')
}

/// A target, then header lines.
fn request(input: &[u8]) -> Option<Parts> {
    let mut lines = lines(input);
    let mut head = Request::get(lines.next()?).body(()).ok()?.into_parts().0;
    head.headers.extend(lines.filter_map(|line| {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(value[1..].trim_ascii()).ok())
    }));
    Some(head)
}

#[test]
fn each_target_passes_its_seeds_and_seeded_changes_to_them() {
    let folder = |name: &str| std::fs::read_dir(format!("{}/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    assert_eq!(folder("").count(), TARGETS.len());
    for (name, run) in TARGETS {
        let mut seeds: Vec<_> = folder(name).map(|seed| std::fs::read(seed.unwrap().path()).unwrap()).collect();
        seeds.sort();
        let mut random = fastrand::Rng::with_seed(1);
        let changed = (0..1000).map(|_| {
            let mut input = random.choice(&seeds).unwrap().clone();
            for _ in 0..random.usize(1..4) {
                let (at, other) = (random.usize(..=input.len()), random.choice(&seeds).unwrap());
                let piece = match random.bool() {
                    true => vec![random.u8(..128)],
                    false => other.iter().copied().skip(random.usize(..other.len())).take(random.usize(..12)).collect(),
                };
                input.splice(at..input.len().min(at + random.usize(..4)), piece);
            }
            input
        });
        for input in seeds.iter().cloned().chain(changed) {
            assert!(std::panic::catch_unwind(|| run(&input)).is_ok(), "{name} fails on \"{}\"", input.escape_ascii());
        }
    }
}
