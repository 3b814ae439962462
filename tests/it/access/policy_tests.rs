//! `doorward test`, and what `explain` shares with it.

use serde_json::{Value, json};

use crate::examples::root;
use crate::support::Gateway;

/// None of its secrets is there, and its servers are never asked.
const CONFIG: &str = r#"
secret = { env = "MASTER" }
roles = { staff = [], contractor = [] }
access.default_roles = ["staff"]
routes = [
    { upstream = "app", path = "/keys", require = "passkey" },
    { upstream = "app", path = "/office", from = ["10.0.0.0/8"] },
    { upstream = "app" },
]

[providers.company]
kind = "oidc"
issuer = "https://id.test"
client_id = "doorward"
client_secret = { file = "absent" }
admit = { groups = ["employees", "agency"] }
roles = { staff = ["employees"], contractor = ["agency"] }

[clients.vault]
secret = { env = "VAULT" }
redirect_uris = ["https://vault.test/callback"]
"#;

#[tokio::test]
async fn the_manuals_cases_pass_with_no_secrets_and_a_wrong_one_fails_with_its_line() {
    let page = std::fs::read_to_string(root().join("docs/guides/access.md")).unwrap();
    let cases = page.split("```").find(|block| block.contains("[[cases]]")).unwrap().split_once('\n').unwrap().1;
    let utf16: Vec<_> =
        format!("\u{feff}{cases}").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let wrong = cases.replacen("expect = \"deny\"", "expect = \"allow\"", 1);
    let gateway = Gateway::new(CONFIG).file("good.toml", utf16).file("wrong.toml", wrong);

    gateway.run(&["test", "good.toml"]).await.expect(0, "3 of 3 cases passed");
    let failed = gateway.run(&["test", "wrong.toml"]).await.expect(1, "1 of 3 cases failed");
    failed.expect(1, "wrong.toml:1: \"contractors stay out of payroll\": expected allow, got deny");
    assert!(!gateway.dir().join("data").exists());
}

#[tokio::test]
async fn a_bad_file_exits_with_2_and_names_the_line() {
    let good = "[[cases]]\nrequest = 'GET /'\nexpect = 'sign-in'\n[[cases]]\n";
    for (case, line, words) in [
        ("request = 'GET /'\nexpect = 'permit'", 6, "permit"),
        ("request = 'GET /'\nexpect = 'deny'\nuser = { role = ['staff'] }", 7, "role"),
        ("request = 'GET /", 5, ""),
        ("request = 'GET /'", 4, "expect"),
        ("expect = 'deny'", 4, "either"),
        ("request = 'GET /'\nclient = 'vault'\nexpect = 'deny'", 4, "either"),
        ("request = '/'\nexpect = 'deny'", 4, "a method and a URL"),
        ("request = 'GET /_auth/users'\nexpect = 'deny'", 4, "own endpoints"),
        ("client = 'valut'\nexpect = 'deny'", 4, "there are: vault"),
        ("client = 'vault'\nuser = { scopes = ['*'] }\nexpect = 'deny'", 4, "session"),
        ("request = 'GET /'\nuser = { roles = ['staf'] }\nexpect = 'deny'", 4, "no role \"staf\""),
        ("request = 'GET /'\nuser = { provider = 'other' }\nexpect = 'deny'", 4, "there are: company"),
    ] {
        let gateway = Gateway::new(CONFIG).file("cases.toml", format!("{good}{case}"));
        gateway.run(&["test", "cases.toml"]).await.expect(2, &format!("cases.toml:{line}: ")).expect(2, words);
    }
    let gateway = Gateway::new(CONFIG).file("empty.toml", "");
    gateway.run(&["test", "empty.toml"]).await.expect(2, "no cases");
    gateway.run(&["test", "absent.toml"]).await.expect(2, "cannot read absent.toml");
}

#[tokio::test]
async fn explain_covers_groups_and_clients_and_says_that_it_looked_nobody_up() {
    let gateway = Gateway::new(CONFIG);
    let explain = async |line: &str| gateway.run(&format!("explain {line}").split(' ').collect::<Vec<_>>()).await;
    for (line, verdict) in [
        ("GET / --group employees", "allow"),
        ("GET / --group agency", "deny"),
        ("GET / --group strangers --role staff", "deny"),
        ("GET /keys --group employees", "step-up"),
        ("GET /keys --group employees --factor passkey", "allow"),
        ("GET /office --group employees", "deny"),
        ("GET /office --group employees --from 10.0.0.1", "allow"),
        ("GET /office --from 10.0.0.1", "sign-in"),
        ("--client vault", "sign-in"),
        ("--client vault --group agency", "deny"),
        ("--client vault --group employees --provider company", "allow"),
    ] {
        let answer: Value =
            serde_json::from_str(&explain(&format!("{line} --json")).await.expect(0, "").stdout).unwrap();
        assert_eq!((&answer["verdict"], &answer["live"]), (&json!(verdict), &json!(false)), "{line}: {answer}");
    }
    let text = explain("--client vault --user ana").await.expect(0, "did not look up a real user");
    text.expect(0, "the role staff, by access.default_roles");
}
