//! A time limit that is nearly never reached. Moving a timer on costs far less than setting and clearing one.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use tokio::time::{Instant, Sleep, sleep_until};

const MAX_SPARE: usize = 1024;

thread_local! {
    static SPARE: RefCell<Vec<Pin<Box<Sleep>>>> = const { RefCell::new(Vec::new()) };
}

/// `None` if `work` takes longer. It can then be awaited further.
pub(super) async fn before<F: Future>(end: Instant, mut work: Pin<&mut F>) -> Option<F::Output> {
    let mut timer = SPARE.with_borrow_mut(Vec::pop).unwrap_or_else(|| Box::pin(sleep_until(end)));
    timer.as_mut().reset(end);
    let done = poll_fn(|cx| match work.as_mut().poll(cx) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending => timer.as_mut().poll(cx).map(|()| None),
    });
    let output = done.await;
    SPARE.with_borrow_mut(|spare| spare.extend((spare.len() < MAX_SPARE).then_some(timer)));
    output
}
