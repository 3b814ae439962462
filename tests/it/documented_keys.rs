//! Every config key is in the manual. The keys come from `doorward check`, which lists them when it meets a wrong one.

use std::collections::HashSet;

use crate::examples::{files_under, root};
use crate::support::Gateway;

const WRONG: &str = "zzzzzzzz";

/// The keys or values (`what`) that `check` offers for `config`, which has the wrong one in it.
async fn offered(gateway: &Gateway, what: &str, config: &str) -> Vec<String> {
    std::fs::write(gateway.dir().join("config.toml"), config).unwrap();
    let said = gateway.run(&["check"]).await.stderr;
    let list =
        said.split_once(&format!("unknown {what} `{WRONG}`\n  fix: use one of: ")).map_or("", |(_, list)| list.trim());
    list.split(", ").filter(|key| !key.is_empty()).map(Into::into).collect()
}

/// Each key of a table and of the tables in it, with its parent. `$` in `template` stands for the table's contents.
async fn keys(gateway: &Gateway, parent: &str, template: &str) -> Vec<(String, String)> {
    let (mut found, mut tables) = (Vec::new(), vec![(parent.to_owned(), template.to_owned())]);
    while let Some((parent, template)) = tables.pop() {
        for key in offered(gateway, "key", &template.replace('$', &format!("{WRONG} = 1"))).await {
            for shape in ["{ $ }", "[{ $ }]", "{ name = { $ } }"] {
                let inner = template.replace('$', &format!("{key} = {shape}"));
                let offers = offered(gateway, "key", &inner.replace('$', &format!("{WRONG} = 1"))).await;
                // A secret's `env` and `file` are described once.
                if !offers.is_empty() {
                    tables.extend((offers != ["env", "file"]).then(|| (key.clone(), inner)));
                    break;
                }
            }
            found.push((parent.clone(), key));
        }
    }
    found
}

#[tokio::test]
async fn every_key_is_on_a_page_that_also_names_its_table() {
    let gateway = Gateway::unconfigured();
    let mut all = keys(&gateway, "listen", "$").await;
    all.extend(keys(&gateway, "issuers", "[issuers.x]\n$").await);
    for kind in offered(&gateway, "value", &format!("providers.x.kind = '{WRONG}'")).await {
        let given = if kind == "oidc" { "issuer = 'https://id.example.com'\nclient_id = 'x'" } else { "" };
        all.extend(keys(&gateway, "providers", &format!("[providers.x]\nkind = '{kind}'\n{given}\n$")).await);
    }
    for sample in ["acme directory", "routes websockets", "admit usernames", "policy min_length", "providers keytab"] {
        assert!(all.iter().any(|(parent, key)| format!("{parent} {key}") == sample), "{sample} was not found");
    }

    let words_in_code = |page| {
        let text = std::fs::read_to_string(page).unwrap();
        let words =
            text.split('`').skip(1).step_by(2).flat_map(|code| code.split(|c: char| !c.is_alphanumeric() && c != '_'));
        words.map(String::from).collect::<HashSet<_>>()
    };
    let pages: Vec<_> = files_under(&root().join("docs"), "md").into_iter().map(words_in_code).collect();
    all.retain(|(parent, key)| !pages.iter().any(|words| words.contains(parent) && words.contains(key)));
    assert_eq!(all, []);
}
