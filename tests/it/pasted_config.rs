//! A config that was copied from a web page.

use crate::support::Gateway;

#[tokio::test]
async fn a_non_breaking_space_is_named_wherever_it_breaks_a_line() {
    let mut unnamed = Vec::new();
    // `~` stands for it.
    for line in [
        "~~workers = 2",
        "workers~= 2",
        "workers =~2",
        "prefix =~\"/a\"",
        "prefix = \"/a\"~",
        "hosts = [~\"a.test\"]",
        "~",
    ] {
        let config = format!("# A comment~may have one.\n{line}\n").replace('~', "\u{a0}");
        let gateway = Gateway::unconfigured().file("doorward.toml", config);
        let output = gateway.run(&["check", "--config", "doorward.toml"]).await;
        assert!(output.code == Some(2) && output.stderr.contains("doorward.toml:2:"), "{line}: {output:?}");
        if !output.stderr.contains("non-breaking space") {
            unnamed.push((line, output.stderr));
        }
    }
    assert!(unnamed.is_empty(), "{unnamed:#?}");
}
