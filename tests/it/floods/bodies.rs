//! Clients that stop sending a body, or stop reading one.

use serde_json::json;
use tokio::io::{AsyncReadExt, copy, sink};
use tokio::net::TcpStream;

use super::frames::{self, END_HEADERS, END_STREAM, HEADERS};
use super::scene::{LARGE, Scene, address, size, still_open};
use super::{PATIENT, SESSION, ask, crowd, filler, get, send, send_frames, unfinished};
use crate::backends::soon;
use crate::support::{ADMIN, eventually};

const CUT_OFF: &str = "slow clients are being cut off";

/// With the default limit at full size.
async fn start() -> Scene {
    Scene::start(&format!("{PATIENT}\n{}", size("backlog_mib = 4", ""))).await
}

/// Asks for the large answer, and reads no more than its first byte.
async fn begin_download(stream: &mut TcpStream, path: &str, line: &str) {
    send(stream, unfinished("GET", path, line) + "\r\n").await;
    _ = soon("the answer to start", stream.read_u8()).await;
}

pub async fn strangers_who_never_read(scene: &Scene, count: usize) -> Vec<TcpStream> {
    crowd(scene, count, async |_, stream| begin_download(stream, "/public/large", "X-Small: 1").await).await
}

#[tokio::test]
async fn the_oldest_uploads_that_stall_are_cut_off() {
    let scene = start().await;
    let uploads = ["/public/a", SESSION]
        .map(|path| unfinished("POST", path, "Content-Length: 1000000") + "\r\n" + &filler(size(7, 32)));
    let held = crowd(&scene, size(200, 12_000), async |number, stream| send(stream, &uploads[number % 2]).await).await;
    eventually("the oldest are closed", async || still_open(&held[..10]) == 0).await;
    scene.log_line(CUT_OFF).await;
    scene.finish().await;
}

#[tokio::test]
async fn strangers_who_never_read_are_cut_off_before_a_slower_user() {
    let scene = start().await;
    let mut user = scene.connect(address(0)).await;
    begin_download(&mut user, "/large", &format!("Connection: close\r\nCookie: {}", scene.cookie)).await;

    let _held = strangers_who_never_read(&scene, size(100, 4000)).await;
    scene.log_line(CUT_OFF).await;
    scene.finish().await;

    let mut answer = Vec::new();
    soon("the user's download", user.read_to_end(&mut answer)).await.unwrap();
    let head = answer.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap() + 4;
    assert_eq!(answer.len() - head, LARGE);
}

#[tokio::test]
async fn a_users_http_2_connection_outlasts_strangers_though_it_also_asks_with_no_credential() {
    let scene = Scene::start("backlog_mib = 4").await;
    let mut user = scene.connect(address(0)).await;
    send(&mut user, frames::preface()).await;
    for (number, path, header) in [(0, "/", ("cookie", &*scene.cookie)), (1, "/public/large", ("x-small", "1"))] {
        send(&mut user, frames::head(number, ("GET", path), header, END_HEADERS | END_STREAM)).await;
        assert!(soon("the answer to start", frames::read_until(&mut user, HEADERS)).await);
    }
    let _held = strangers_who_never_read(&scene, 100).await;
    scene.log_line(CUT_OFF).await;
    assert!(send_frames(&mut user, &[]).await);
}

#[tokio::test]
async fn a_signed_upload_that_pauses_outlasts_strangers() {
    let route = "[[routes]]\npath = '/hook'\nupstream = 'app'\nallow = ['token']\nsigned = true";
    let scene = Scene::start(&format!("{PATIENT}\nbacklog_mib = 4")).await;
    scene.reload_with("[[routes]]\nupstream", &format!("{route}\n[[routes]]\nupstream")).await;
    let (gateway, wanted) = (&scene.gateway, json!({ "name": "hook", "scopes": ["*"] }));
    let made = gateway.post("/_auth/tokens").bearer(&gateway.access_token(ADMIN).await).json(&wanted).await.expect(201);
    let lines = format!("Authorization: Bearer {}\r\nExpect: 100-continue\r\nContent-Length: 1", made.string("token"));
    let mut user = scene.connect(address(0)).await;
    send(&mut user, unfinished("POST", "/hook", &lines) + "\r\n").await;
    let mut go_on = *b"HTTP/1.1 100 Continue\r\n\r\n";
    soon("leave to send", user.read_exact(&mut go_on)).await.unwrap();
    assert!(go_on.starts_with(b"HTTP/1.1 100"));

    let _held = strangers_who_never_read(&scene, 100).await;
    scene.log_line(CUT_OFF).await;
    assert_eq!(ask(&mut user, "x").await, Some(401), "it is judged, and has no signature");
}

#[tokio::test]
async fn an_http_1_upload_that_calls_itself_grpc_is_counted() {
    let scene = Scene::start("backlog_mib = 1").await;
    let token = scene.gateway.access_token(ADMIN).await;
    let lines = format!("Authorization: Bearer {token}\r\nContent-Type: application/grpc\r\nContent-Length: 1");
    let upload = unfinished("POST", "/public/sink", &lines) + "\r\n";
    let _held = crowd(&scene, 50, async |_, stream| send(stream, &upload).await).await;
    scene.log_line(CUT_OFF).await;
}

#[tokio::test]
async fn a_raised_limit_holds_for_connections_from_before_the_reload() {
    let scene = Scene::start("backlog_mib = 1").await;
    let mut old = crowd(&scene, 30, async |_, stream| _ = get(stream, "/public/a", "X-Small: 1").await).await;
    scene.reload_with("backlog_mib = 1", "backlog_mib = 100").await;
    for stream in &mut old {
        begin_download(stream, "/public/large", "Connection: close").await;
    }
    for stream in &mut old {
        assert!(soon("a download", copy(stream, &mut sink())).await.unwrap() > LARGE as u64);
    }
}

#[tokio::test]
async fn http_2_streams_that_are_given_no_window_are_cut_off() {
    let scene = start().await;
    let head = |number| frames::head(number, ("GET", "/public/large"), ("x-small", "1"), END_HEADERS | END_STREAM);
    let bytes = [frames::preface(), (0..size(50, 250)).flat_map(head).collect()].concat();
    let _held = crowd(&scene, size(4, 70), async |_, stream| send(stream, &bytes).await).await;
    scene.during(scene.log_line(CUT_OFF)).await;
    scene.finish().await;
}

#[tokio::test]
async fn connections_that_idle_after_an_upload_leave_a_user_served() {
    let scene = Scene::start(PATIENT).await;
    let upload = unfinished("POST", "/public/sink", "Content-Length: 65536") + "\r\n" + &filler(64);
    let held = crowd(&scene, size(700, 18_000), async |_, stream| {
        assert_eq!(ask(stream, &upload).await, Some(200));
    })
    .await;
    // Each has 56 KiB beyond the 8 that are free.
    eventually("they hold at most 32 MiB", async || still_open(&held) <= 32 * 1024 / 56).await;
    scene.finish().await;
}

#[tokio::test]
async fn uploads_that_trickle_on_after_their_refusal_are_counted() {
    let scene = Scene::start(&format!("{PATIENT}\n{}", size("backlog_mib = 1", ""))).await;
    let upload = unfinished("POST", "/private", "Content-Length: 1000000") + "\r\n" + &filler(32);
    let mut held = Vec::new();
    let flood = async {
        for number in 0..size(30, 18_000) {
            let mut stream = scene.connect(address(number)).await;
            assert_eq!(ask(&mut stream, &upload).await, Some(401));
            held.push(stream);
            if number % size(1, 500) == 0 {
                for stream in &mut held {
                    send(stream, "x").await;
                }
            }
        }
    };
    scene.during(flood).await;
    scene.log_line(CUT_OFF).await;
    scene.finish().await;
}
