//! The tables of keys in the manual are made from the schema here, and committed.
//!
//! A line `<!-- keys: upstreams.NAME -->` is followed by the keys in that table and below it, except those that a
//! longer such line takes. `<!-- keys: shared -->` takes the keys that several kinds of provider, or issuers, have.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use super::{Key, is_secret, keys, schema};
use crate::examples::root;

const PAGE: &str = "docs/reference/configuration.md";

fn marker(line: &str) -> Option<&str> {
    line.strip_prefix("<!-- keys:")?.strip_suffix("-->").map(str::trim)
}

fn code(items: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
    items.into_iter().map(|item| format!("`{item}`")).collect::<Vec<_>>().join(", ")
}

/// The cells for the default and the meaning.
fn cells(Key { schema, is_required, .. }: &Key) -> String {
    let default = match &schema["default"] {
        _ if *is_required => "required".into(),
        Value::Null => String::new(),
        Value::Array(items) if items.is_empty() => String::new(),
        Value::Object(entries) if entries.is_empty() => String::new(),
        value => code([value]),
    };
    let mut meaning = schema["description"].as_str().unwrap().to_owned();
    let values = schema["enum"].as_array().or(schema["items"]["enum"].as_array());
    if let Some(values) = values.filter(|values| values.len() > 1 && values.iter().all(Value::is_string)) {
        meaning += &format!(" Values: {}.", code(values.iter().filter_map(Value::as_str)));
    }
    if is_secret(schema) && !meaning.contains("secret") {
        meaning += " A secret.";
    }
    format!("{default} | {}", meaning.replace('|', "\\|"))
}

/// The kind of provider that has a key, or `issuers`; and the key's name there.
fn owner(path: &str) -> Option<(&str, &str)> {
    let issuers = || Some(("issuers", path.strip_prefix("issuers.NAME.")?));
    path.strip_prefix("providers.").and_then(|rest| rest.split_once('.')).or_else(issuers)
}

/// The lines for each of `markers`.
fn tables<'a>(keys: &[Key], markers: &[&'a str]) -> BTreeMap<&'a str, Vec<String>> {
    let path = |key: &Key| format!("{}/{}", key.table, key.name).replace("/0/", "/").replace('/', ".")[1..].to_owned();
    let mut rows: Vec<_> = keys.iter().map(|key| (path(key), cells(key))).collect();
    rows.sort();

    let mut owners = BTreeMap::<_, Vec<_>>::new();
    for (path, cells) in &rows {
        if let Some((kind, name)) = owner(path) {
            owners.entry((name, cells)).or_default().push(kind);
        }
    }
    owners.retain(|_, kinds| kinds.len() > 1);
    let mut everyone: Vec<_> = rows.iter().filter_map(|(path, _)| Some(owner(path)?.0)).collect();
    everyone.dedup();

    let head = |names: &str| vec![format!("| {names} |"), "|---".repeat(names.split('|').count()) + "|"];
    let mut tables: BTreeMap<_, _> = markers.iter().map(|marker| (*marker, head("Key | Default | Meaning"))).collect();
    tables.insert("shared", head("Key | For | Default | Meaning"));
    for ((name, cells), kinds) in &owners {
        let others: Vec<_> = everyone.iter().filter(|kind| !kinds.contains(kind)).collect();
        let whose = if others.len() < 3 { format!("all but {}", code(others)) } else { code(kinds) };
        // A key inside another is for the same kinds.
        let whose = if name.contains('.') { "" } else { &whose };
        tables.get_mut("shared").unwrap().push(format!("| `{name}` | {whose} | {cells} |"));
    }
    for (path, cells) in &rows {
        let is_shared = owner(path).is_some_and(|(_, name)| owners.contains_key(&(name, cells)));
        let is_section = !path.contains('.') && rows.iter().any(|(other, _)| other.starts_with(&format!("{path}.")));
        if is_shared || is_section || markers.contains(&path.as_str()) {
            continue;
        }
        let below = markers.iter().filter_map(|marker| Some((*marker, path.strip_prefix(&format!("{marker}."))?)));
        let (marker, name) = below.max_by_key(|(marker, _)| marker.len()).unwrap_or(("top", path));
        tables.get_mut(marker).unwrap().push(format!("| `{name}` | {cells} |"));
    }
    tables
}

#[tokio::test]
async fn the_manuals_tables_of_keys_are_what_the_schema_says() {
    let committed = std::fs::read_to_string(root().join(PAGE)).unwrap();
    let markers: Vec<_> = committed.lines().filter_map(marker).collect();
    let mut tables = tables(&keys(&schema(&[]).await), &markers);

    let mut page = String::new();
    let mut lines = committed.lines().peekable();
    while let Some(line) = lines.next() {
        page += &format!("{line}\n");
        if let Some(marker) = marker(line) {
            while lines.next_if(|line| line.starts_with('|')).is_some() {}
            let table = tables.remove(marker).filter(|table| table.len() > 2);
            let table = table.unwrap_or_else(|| panic!("{marker} has no keys"));
            page += &(table.join("\n").replace("|  |", "| |").replace("|  |", "| |") + "\n");
        }
    }
    assert!(tables.is_empty(), "{PAGE} has no place for {tables:?}");

    let generated = Path::new(env!("CARGO_TARGET_TMPDIR")).join("configuration.md");
    std::fs::write(&generated, &page).unwrap();
    assert!(page == committed, "The reference is out of date. Run: cp {} {PAGE}", generated.display());
}
