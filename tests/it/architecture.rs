//! The source has the shape that docs/architecture.md states.

use std::collections::BTreeSet;
use std::path::PathBuf;

use crate::examples::{files_under, root};

const ENTRY_POINTS: [&str; 3] = ["fuzzing.rs", "lib.rs", "main.rs"];

/// The folders in the page's table of modules, from the top down.
fn order() -> Vec<String> {
    let page = std::fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let table = page.split_once("\n## Modules\n").unwrap().1.split("\n## ").next().unwrap();
    table.lines().filter_map(|line| Some(line.strip_prefix("| `")?.split_once("/` |")?.0.into())).collect()
}

/// Each file's path under `src/` and its text, for one module.
fn sources(module: &str) -> impl Iterator<Item = (PathBuf, String)> {
    let read = |path: PathBuf| (path.strip_prefix(root()).unwrap().into(), std::fs::read_to_string(&path).unwrap());
    files_under(&root().join("src").join(module), "rs").into_iter().map(read)
}

#[test]
fn the_top_of_src_has_the_entry_points_and_the_listed_folders() {
    let entries = std::fs::read_dir(root().join("src")).unwrap();
    let found: BTreeSet<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    assert_eq!(found, order().into_iter().chain(ENTRY_POINTS.map(Into::into)).collect());
}

#[test]
fn a_module_imports_only_those_below_it() {
    let (order, mut upward) = (order(), Vec::new());
    for (at, module) in order.iter().enumerate() {
        for (path, text) in sources(module) {
            // These would name a module without `crate::NAME`.
            let to_the_root = "super::".repeat(path.iter().count() - if path.ends_with("mod.rs") { 2 } else { 1 });
            let code = text.split("#[cfg(test)]\nmod tests").next().unwrap();
            assert!(!code.contains("crate::{") && !code.contains(&to_the_root), "{path:?} hides what it imports");

            let named = text
                .split("crate::")
                .skip(1)
                .filter_map(|rest| rest.split(|c: char| !c.is_alphanumeric() && c != '_').next());
            let above = named.filter(|name| order[..at].iter().any(|higher| higher == name));
            upward.extend(above.map(|name| format!("{} imports {name}", path.display())));
        }
    }
    assert_eq!(upward, [""; 0]);
}

#[test]
fn only_the_adapters_their_settings_and_their_commands_name_other_software() {
    for module in order().iter().filter(|module| !["cli", "compat", "config"].contains(&module.as_str())) {
        for (path, text) in sources(module) {
            let letters = text.to_lowercase().replace(['-', '_'], "");
            assert!(!letters.contains("k8shell") && !letters.contains("oauth2proxy"), "{path:?}");
        }
    }
}
