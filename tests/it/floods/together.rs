//! Every kind of flood at once.

use super::bodies::strangers_who_never_read;
use super::endpoints::strangers_request;
use super::frames::{self, END_HEADERS};
use super::scene::{Scene, size};
use super::{PATIENT, SESSION, ask, crowd, filler, get, random, send, send_frames, unfinished};

#[tokio::test]
async fn all_floods_at_once_leave_a_user_served() {
    let scene = &Scene::start(PATIENT).await;
    let stalling = async |count, bytes: String| crowd(scene, count, async |_, stream| send(stream, &bytes).await).await;
    let upload = |path| unfinished("POST", path, "Content-Length: 1000000") + "\r\n" + &filler(32);
    let heads =
        (0..size(5, 250)).map(|number| frames::head(number, ("POST", SESSION), ("x-big", &filler(60)), END_HEADERS));
    let http2 = [frames::preface(), heads.collect::<Vec<_>>().concat()].concat();
    let _held = tokio::join!(
        stalling(size(50, 2500), String::new()),
        stalling(size(50, 2500), unfinished("GET", "/", &format!("X-Big: {}", filler(60)))),
        stalling(size(20, 1500), upload("/public/sink")),
        stalling(size(20, 1000), upload(SESSION)),
        stalling(size(20, 1000), upload("/stuck")),
        crowd(scene, size(50, 4000), async |_, stream| _ = get(stream, "/public/a", "X-Small: 1").await),
        strangers_who_never_read(scene, size(10, 1500)),
        crowd(scene, size(2, 30), async |_, stream| _ = send_frames(stream, &http2).await),
        crowd(scene, size(4, 64), async |_, stream| {
            for number in 0..size(12, 500) {
                ask(stream, &strangers_request(number)).await;
                get(stream, "/", &format!("Cookie: doorward_session={}", random(32))).await;
            }
        }),
    );
    scene.finish().await;
}
