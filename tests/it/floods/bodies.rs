//! Clients that stop sending a body, or stop reading one.

use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::frames::{self, END_HEADERS, END_STREAM};
use super::scene::{LARGE, Scene, address, size, still_open};
use super::{PATIENT, SESSION, ask, crowd, filler, send, unfinished};
use crate::backends::soon;
use crate::support::eventually;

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

    let stall = async |_, stream: &mut TcpStream| begin_download(stream, "/public/large", "X-Small: 1").await;
    let _held = crowd(&scene, size(100, 4000), stall).await;
    scene.log_line(CUT_OFF).await;
    scene.finish().await;

    let mut answer = Vec::new();
    soon("the user's download", user.read_to_end(&mut answer)).await.unwrap();
    let head = answer.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap() + 4;
    assert_eq!(answer.len() - head, LARGE);
}

#[tokio::test]
async fn http_2_streams_that_are_given_no_window_are_cut_off() {
    let scene = start().await;
    let head = |number| frames::head(number, ("GET", "/public/large"), ("x-small", "1"), END_HEADERS | END_STREAM);
    let bytes = [frames::preface(), (0..size(50, 250)).flat_map(head).collect()].concat();
    let _held = crowd(&scene, size(4, 30), async |_, stream| send(stream, &bytes).await).await;
    scene.during(scene.log_line(CUT_OFF)).await;
    scene.finish().await;
}

#[tokio::test]
async fn connections_that_idle_after_an_upload_leave_a_user_served() {
    let scene = start().await;
    let upload = unfinished("POST", "/public/sink", "Content-Length: 65536") + "\r\n" + &filler(64);
    let held = crowd(&scene, size(700, 18_000), async |_, stream| {
        assert_eq!(ask(stream, &upload).await, Some(200));
    })
    .await;
    // Each has 56 KiB beyond the 8 that are free.
    eventually("they hold at most 32 MiB", async || still_open(&held) <= 32 * 1024 / 56).await;
    scene.finish().await;
}
