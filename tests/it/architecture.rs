//! The source has the shape that docs/internals/architecture.md states.

use std::collections::BTreeSet;

use crate::examples::{files_under, root};

const ENTRY_POINTS: [&str; 3] = ["fuzzing.rs", "lib.rs", "main.rs"];

/// Where a request enters. Each reads the clock once, and hands that time down.
const REQUEST_ENTRIES: [&str; 3] = ["gateway/mod.rs", "gateway/forward_auth.rs", "portal/call.rs"];

/// All else that may read the clock, and why.
const CLOCK_READERS: &[(&str, &str)] = &[
    ("gateway/guard.rs", "a stream is authorized again each time that it wakes"),
    ("identity/session/refresh.rs", "a refresh is a task of its own, which many requests share"),
    ("identity/session/recheck.rs", "it is part of a refresh, or has waited for one"),
    ("identity/sign_in/mod.rs", "a session's time starts when the wait for its provider is over"),
    ("identity/changes/mod.rs", "a change is a task of its own, and may be resumed much later"),
    ("identity/changes/tidy.rs", "it runs after the answer"),
    ("identity/authority/signer.rs", "keys are loaded for all requests, and rotate on a schedule"),
    ("portal/admin/keys.rs", "it shows keys that a change has dated"),
    ("gateway/refusal_page.rs", "it decides only the header of a page that has been refused"),
    ("identity/oauth/backchannel.rs", "a background loop"),
    ("server/acme.rs", "a background loop"),
    ("server/upkeep.rs", "a background loop"),
    ("gateway/app/mod.rs", "it makes the first admin at the start"),
    ("config/parser/key_pair.rs", "it warns of an expired certificate when the config is read"),
    ("cli/", "commands"),
    ("identity/backup/", "commands"),
    ("compat/k8shell/mod.rs", "it checks a JWT that Identity has just made"),
    ("identity/providers/kerberos/kdc.rs", "the protocol's timestamps"),
    ("platform/mail/smtp.rs", "a TLS handshake"),
    ("platform/audit/event.rs", "it dates a record"),
    ("platform/audit/summary.rs", "a background loop"),
    ("platform/telemetry/line.rs", "it dates a line of the log"),
    ("platform/store/", "a store expires records by itself, and watches for jumps of the clock"),
    ("platform/base/time.rs", "it is the clock"),
];

/// The first cell of each row in the table under a heading of the page.
fn listed(heading: &str) -> Vec<String> {
    let page = std::fs::read_to_string(root().join("docs/internals/architecture.md")).unwrap();
    let table = page.split_once(&format!("# {heading}\n")).unwrap().1.split("\n#").next().unwrap();
    table.lines().filter_map(|line| Some(line.strip_prefix("| `")?.split_once("` |")?.0.into())).collect()
}

/// Each file's path under `src/` and its text, for one wing.
fn sources(wing: &str) -> impl Iterator<Item = (String, String)> {
    let source = root().join("src");
    files_under(&source.join(wing), "rs").into_iter().map(move |path| {
        (path.strip_prefix(&source).unwrap().to_str().unwrap().into(), std::fs::read_to_string(&path).unwrap())
    })
}

/// The place in `order` of the innermost folder that holds a path.
fn floor(order: &[String], path: &str) -> Option<usize> {
    let holding = order.iter().enumerate().filter(|(_, folder)| format!("{path}/").starts_with(*folder));
    holding.max_by_key(|(_, folder)| folder.len()).map(|(at, _)| at)
}

/// The paths that a file names from the crate's root, two words deep, with groups taken apart.
fn imports(code: &str) -> Vec<String> {
    let word =
        |text: &str| text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect::<String>();
    let mut all = Vec::new();
    for rest in code.split("crate::").skip(1) {
        let wing = word(rest);
        let after = rest[wing.len()..].strip_prefix("::").unwrap_or_default();
        let mut items = vec![after];
        if let Some(group) = after.strip_prefix('{') {
            items = group.split(';').next().unwrap().split(',').collect();
        }
        all.extend(items.into_iter().map(|item| format!("{wing}/{}", word(item))));
    }
    all
}

#[test]
fn the_top_of_src_has_the_entry_points_and_the_listed_wings() {
    let entries = std::fs::read_dir(root().join("src")).unwrap();
    let found: BTreeSet<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    assert_eq!(found, listed("Modules").into_iter().chain(ENTRY_POINTS.map(Into::into)).collect());
}

#[test]
fn a_folder_imports_only_those_below_it() {
    let order = listed("Imports");
    let mut upward = Vec::new();
    for (path, text) in listed("Modules").iter().flat_map(|wing| sources(wing)) {
        let Some(own) = floor(&order, &path) else {
            assert!(!text.contains("use "), "{path} is in no listed folder");
            continue;
        };
        // These would name another folder without its path from the root.
        let depth =
            path.strip_prefix(&order[own]).unwrap().matches('/').count() + usize::from(!path.ends_with("mod.rs"));
        let code = text.split("#[cfg(test)]\nmod tests").next().unwrap();
        assert!(
            !code.contains("crate::{") && !code.contains(&"super::".repeat(depth + 1)),
            "{path} hides what it imports"
        );

        let above = imports(code).into_iter().filter(|name| floor(&order, name).is_some_and(|at| at < own));
        upward.extend(above.map(|name| format!("{path} imports {name}")));
    }
    assert_eq!(upward, [""; 0]);
}

#[test]
fn a_request_reads_the_clock_once_where_it_enters() {
    // `Instant` only measures waits, and may be read anywhere.
    let ways = ["Time::now", "Utc::now", "now_utc", "UNIX_EPOCH.elapsed", "get_current_timestamp"];
    let mut unused: BTreeSet<_> = CLOCK_READERS.iter().map(|(place, _)| *place).chain(REQUEST_ENTRIES).collect();
    for (path, text) in listed("Modules").iter().flat_map(|wing| sources(wing)) {
        let code = text.split("#[cfg(test)]\nmod tests").next().unwrap();
        let reads: usize = ways.iter().map(|way| code.matches(way).count()).sum();
        if REQUEST_ENTRIES.contains(&path.as_str()) {
            assert_eq!(reads, 1, "{path}");
            unused.remove(path.as_str());
        } else if reads > 0 {
            let reader = CLOCK_READERS.iter().find(|(place, _)| path.starts_with(place));
            unused.remove(reader.unwrap_or_else(|| panic!("{path} reads the clock: pass it the request's `now`")).0);
        }
    }
    assert!(unused.is_empty(), "these no longer read the clock: {unused:?}");
}

#[test]
fn every_kind_of_record_is_in_the_list() {
    let page = std::fs::read_to_string(root().join("docs/internals/architecture.md")).unwrap();
    let all: Vec<_> = listed("Modules").iter().flat_map(|wing| sources(wing)).collect();
    let kinds = all.iter().flat_map(|(_, text)| text.split("const KIND: &'static str = \"").skip(1));
    let kinds: Vec<_> = kinds.map(|rest| rest.split('"').next().unwrap()).collect();
    assert!(kinds.len() > 40);
    // A unit test compares that table with the list.
    let unlisted: Vec<_> = kinds.iter().filter(|kind| !page.contains(&format!("| `{kind}.<"))).collect();
    assert_eq!(unlisted, [&""; 0]);
}

#[test]
fn only_the_adapters_their_settings_and_their_commands_name_other_software() {
    for module in listed("Modules").iter().filter(|module| !["cli", "compat", "config"].contains(&module.as_str())) {
        for (path, text) in sources(module) {
            let letters = text.to_lowercase().replace(['-', '_'], "");
            assert!(!letters.contains("k8shell") && !letters.contains("oauth2proxy"), "{path:?}");
        }
    }
}
