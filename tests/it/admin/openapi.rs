//! Schemathesis, sending requests that it makes up from `openapi.json`.

use std::path::Path;

use tokio::process::Command;

use super::{ALLOW_DELETE, Team, status};
use crate::support::ADMIN;

const CHECKS: &str = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance";

#[tokio::test]
async fn schemathesis_finds_no_5xx_and_no_departure_from_the_document() {
    let mut team = Team::start(&format!("{ALLOW_DELETE}log.access = false\nlimits.sign_in_rate = \"100000/1m\"")).await;
    team.add_user("alice", &[]).await;
    // A token, since one of the operations would end a session.
    let (_, token) = team.personal_token(ADMIN, &["*"]).await;
    let tool = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/test-tools/schemathesis").canonicalize();
    let tool = tool.expect("tests/run installs schemathesis");

    // It reuses the ids that it sees, so in one run it could find its own token or user, and revoke that.
    for selection in ["--exclude-operation-id", "--include-operation-id"] {
        let apart = ["listTokens", "resetUser", "revokeUserTokens"].into_iter().flat_map(|id| [selection, id]);
        let output = Command::new(&tool)
            .args(["run", &team.endpoint("/openapi.json"), "--url", &team.endpoint(""), "--checks", CHECKS])
            .args(["--header", &format!("Authorization: Bearer {token}"), "--max-redirects", "0"])
            .args(["--phases", "coverage,fuzzing", "--seed", "1", "--max-examples", "5", "--no-color"])
            .args(apart)
            .current_dir(team.dir())
            .env_clear()
            .env("PYTHONPATH", tool.ancestors().nth(2).unwrap())
            .kill_on_drop(true)
            .output()
            .await
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
    }

    assert_eq!(status(&team, &token).await, 200, "the token stopped working, so the rest met only refusals");
    team.admin = token;
    assert!(team.trail("event=user_created").await.len() > 2, "no request got through");
}
