//! Floods on the OAuth server, on MCP routes, on the sign-in page, and on a backend that hangs.

use super::scene::{STUCK, Scene, size};
use super::{PATIENT, ask, crowd, filler, random, send, unfinished};
use crate::support::{ADMIN, eventually};

fn post(path: &str, kind: &str, body: &str) -> String {
    let lines = format!("Content-Type: application/{kind}\r\nContent-Length: {}", body.len());
    unfinished("POST", path, &lines) + "\r\n" + body
}

/// One of the requests that need no credential and make the gateway store or look up something.
pub fn strangers_request(number: usize) -> String {
    let (made_up, form) = (random(32), "x-www-form-urlencoded");
    match number % 6 {
        0 => post("/_auth/oauth/register", "json", r#"{"redirect_uris":["http://127.0.0.1/back"]}"#),
        1 => post(
            "/_auth/oauth/token",
            form,
            &format!("grant_type=authorization_code&client_id={made_up}&code={made_up}"),
        ),
        2 => post(
            "/_auth/oauth/token",
            form,
            &format!("grant_type=client_credentials&client_id=a&client_secret={made_up}"),
        ),
        3 => {
            unfinished("GET", &format!("/_auth/oauth/authorize?response_type=code&client_id={made_up}"), "X-Small: 1")
                + "\r\n"
        }
        4 => unfinished("GET", "/_auth/login", "Accept: text/html") + "\r\n",
        _ => unfinished("GET", "/mcp", &format!("Authorization: Bearer dwa_{made_up}")) + "\r\n",
    }
}

#[tokio::test]
async fn registrations_made_up_codes_and_sign_in_pages_leave_a_user_served() {
    let scene = Scene::start("").await;
    crowd(&scene, size(12, 200), async |_, stream| {
        for number in 0..size(30, 600) {
            let status = ask(stream, &strangers_request(number)).await;
            assert!(matches!(status, Some(200 | 201 | 400 | 401 | 429)), "{status:?}: {}", strangers_request(number));
        }
    })
    .await;
    scene.finish().await;
}

#[tokio::test]
async fn large_mcp_messages_that_stall_are_bounded_in_sum() {
    let scene = Scene::start(&format!("{PATIENT}\n{}", size("backlog_mib = 4", ""))).await;
    let token = scene.gateway.personal_token(ADMIN, &["*"]).await.1;
    let lines = format!("Authorization: Bearer {token}\r\nContent-Type: application/json\r\nContent-Length: 4000000");
    let request = unfinished("POST", "/mcp", &lines) + "\r\n" + &filler(3800);
    let _held = crowd(&scene, size(8, 1000), async |_, stream| send(stream, &request).await).await;
    scene.finish().await;
}

#[tokio::test]
async fn a_backend_that_hangs_gets_only_max_connections_and_holds_up_no_other() {
    let scene = Scene::start(PATIENT).await;
    let upload = unfinished("POST", "/stuck", "Content-Length: 1000000") + "\r\n" + &filler(32);
    let requests = [unfinished("GET", "/stuck", "X-Small: 1") + "\r\n", upload];
    let (before, mut early) = (scene.backend.hits(), Vec::new());
    for _ in 0..STUCK {
        early.push(scene.connect(super::address(0)).await);
        send(early.last_mut().unwrap(), &requests[0]).await;
    }
    eventually("they reach the backend", async || scene.backend.hits() == before + STUCK).await;
    scene.gateway.get("/stuck").await.expect_problem(503, "busy");
    assert_eq!(scene.backend.hits(), before + STUCK);

    let held = crowd(&scene, size(400, 18_000), async |number, stream| send(stream, &requests[number % 2]).await).await;
    scene.finish().await;
    drop((held, early));
    let before = scene.backend.hits();
    eventually("the places are free again", async || {
        send(&mut scene.connect(super::address(0)).await, &requests[0]).await;
        scene.backend.hits() > before
    })
    .await;
}
