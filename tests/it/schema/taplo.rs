//! taplo is what editors check TOML with. It runs here with no catalog of schemas, and so with no network.

use super::schema;
use crate::examples::{in_deploy, in_the_manual, root};
use crate::support::Folder;

/// Lints all the files in one run, as taplo is slow to start. Returns the errors of each.
async fn lint(arguments: &[&str], configs: &[&str]) -> Vec<String> {
    let folder = Folder::new();
    folder.write("doorward.schema.json", schema(arguments).await.to_string());
    for (at, config) in configs.iter().enumerate() {
        folder.write(&format!("{at}.toml"), format!("#:schema ./doorward.schema.json\n{config}"));
    }
    let taplo = root().join("tests/peers/node_modules/@taplo/cli/dist/cli.js");
    let output = folder.run(&format!("node {taplo:?} lint --no-auto-config --colors never")).await;
    let errors = |at| {
        let all = output.stderr.split("error: ").filter(|error| error.contains(&format!("/{at}.toml:")));
        all.collect::<String>()
    };
    let errors: Vec<_> = (0..configs.len()).map(errors).collect();
    assert_eq!(output.code == Some(0), errors.iter().all(String::is_empty), "{output:?}");
    errors
}

#[tokio::test]
async fn taplo_accepts_every_shipped_config_and_every_example() {
    let mut all = [in_the_manual(), in_deploy()].concat();
    all.push(("config.toml".into(), std::fs::read_to_string(root().join("config.toml")).unwrap()));
    let configs: Vec<_> = all.iter().map(|(_, config)| config.as_str()).collect();
    for ((place, _), errors) in all.iter().zip(lint(&[], &configs).await) {
        assert_eq!(errors, "", "{place}");
    }
}

/// Each config, and a word of taplo's error. With no word, there must be no error.
async fn assert_verdicts(arguments: &[&str], cases: &[(&str, &str)]) {
    let configs: Vec<_> = cases.iter().map(|(config, _)| *config).collect();
    for ((config, word), errors) in cases.iter().zip(lint(arguments, &configs).await) {
        let first_line = errors.lines().next().unwrap_or_default();
        assert!(first_line.contains(word) && errors.is_empty() == word.is_empty(), "{config}\n{errors}");
    }
}

#[tokio::test]
async fn taplo_names_a_misspelt_key_a_wrong_type_and_another_kinds_key() {
    let cases = [
        ("listn = '127.0.0.1:8080'", "'listn' was unexpected"),
        ("[[routes]]\npermision = 'a:b'", "'permision' was unexpected"),
        ("[issuers.ci]\nissuer = 'a'\naudience = 'b'\nadmit.subject = ['c']", "'subject' was unexpected"),
        ("[providers.a]\nkind = 'password'\nregistraton = true", "'registraton' was unexpected"),
        ("[providers.a]\nkind = 'password'\nbase_dn = 'dc=a'", "'base_dn' was unexpected"),
        ("[providers.a]\nkind = 'odic'", "is not one of"),
        ("[providers.a]\nlabel = 'A'", "\"kind\" is a required"),
        ("[providers.a]\nkind = 'gitlab'", "\"client_id\" is a required"),
        ("[providers.a]\nkind = 'gitlab'\nclient_id = 'a'\nscopes = 'openid'", "is not of type"),
        ("[providers.a]\nkind = 'gitlab'\nclient_id = 'a'\nadmit.principals = ['a']", ""),
        ("workers = 'two'", "is not of type"),
        ("workers = 0", "minimum"),
        ("session.idle = 30", "is not of type"),
        ("session.idle = '30'", "does not match"),
        ("session.idle = '1h 30min'\nsession.refresh_grace = '0'\nlimits.api_rate = '5 / s'", ""),
        ("[[routes]]\nallow = ['anyon']", "is not one of"),
        ("secret = { environment = 'A' }", "'environment' was unexpected"),
        ("secret = ['a', { env = 'B' }, { file = 'c' }]\nstore.max_bytes = 1048576", ""),
        ("[[routes]]\nrequest_headers = { A = 'a', B = false, C = { env = 'C' } }", ""),
        ("[[routes]]\nrequest_headers = { A = 1 }", "is not of type"),
    ];
    assert_verdicts(&[], &cases).await;
}

#[tokio::test]
async fn an_apps_file_has_a_schema_of_its_own() {
    let app = "upstreams.wiki.servers = 'http://wiki:3000'\n[[routes]]\nhost = 'wiki.example.com'\nupstream = 'wiki'";
    let cases = [
        (app, ""),
        ("roles.editor = ['*']", "'roles' was unexpected"),
        ("[[routes]]\nname = 'a'", "\"host\" is a required"),
        ("[[routes]]\nhost = 'a'\nname = 'a'\nprofiles = ['a']", "'profiles' was unexpected"),
        ("clients.a = { redirect_uris = [], secret = { env = 'A' } }", "'env' was unexpected"),
        ("[[routes]]\nhost = 'a'", "'oneOf'"),
        ("[[routes]]\nhost = 'a'\nname = 'a'\nupstream = 'a'", "'oneOf'"),
        ("clients.a = { redirect_uris = ['https://a/'], consent = false }", "true was expected"),
        ("clients.a = { redirect_uris = ['https://a/'], consent = true, secret.file = './a/..b' }", ""),
        ("clients.a = { redirect_uris = ['https://a/'], secret.file = 'a/../../b' }", "is not allowed"),
        ("upstreams.a = { servers = ['https://a', 'h2c://b'], ca = 'ca.pem' }", ""),
        ("upstreams.a = { servers = 'https://a', ca = '/etc/ca.pem' }", "is not allowed"),
        ("upstreams.a.servers = 'unix:/a'", "is not allowed"),
        ("upstreams.a.servers = ['http://a', 'unix:/a']", "is not allowed"),
    ];
    assert_verdicts(&["--app"], &cases).await;
}
