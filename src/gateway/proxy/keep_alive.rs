//! How long a connection may stay idle after an answer, by what its server says in that answer.

use std::time::Duration;

use http::{HeaderName, Response, StatusCode};

use crate::platform::web::headers;

const LONGEST: Duration = Duration::from_secs(50);
/// A request that is sent just before the server's timeout would meet a closing connection.
const MARGIN: Duration = Duration::from_secs(1);

static KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

/// `None` if the connection must not be used again.
pub(super) fn idle_time(answer: &Response<()>) -> Option<Duration> {
    if answer.status() == StatusCode::REQUEST_TIMEOUT {
        return None;
    }
    // Among a few names, this is quicker than hashing one.
    if answer.headers().keys().all(|name| *name != KEEP_ALIVE) {
        return Some(LONGEST);
    }
    let mut time = LONGEST;
    for item in headers::items(answer.headers(), &KEEP_ALIVE) {
        let Some((name, number)) = parameter(item) else { continue };
        if name.eq_ignore_ascii_case("timeout") {
            let timeout = Duration::from_secs(number);
            time = time.min(timeout - MARGIN.min(timeout / 2));
        } else if name.eq_ignore_ascii_case("max") && number <= 1 {
            // Servers differ on whether the count includes this request.
            return None;
        }
    }
    (!time.is_zero()).then_some(time)
}

fn parameter(item: &str) -> Option<(&str, u64)> {
    let (name, value) = item.split_once('=')?;
    Some((name.trim_ascii_end(), value.trim_matches([' ', '"']).parse().ok()?))
}
