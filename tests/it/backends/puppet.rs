//! A backend that hands each request to the test, which answers when and as it likes.

use http::{Request, Response};
use hyper::body::Incoming;
use tokio::sync::{mpsc, oneshot};

use super::soon;
use crate::support::{Backend, Body};

pub struct Puppet {
    pub backend: Backend,
    calls: mpsc::Receiver<(Request<Incoming>, Answer)>,
}

pub struct Answer(oneshot::Sender<Response<Body>>);

impl Puppet {
    pub async fn start() -> Self {
        let (sender, calls) = mpsc::channel(1);
        let backend = Backend::with(move |request| {
            let sender = sender.clone();
            async move {
                let (answer, response) = oneshot::channel();
                // Either fails only when the test has lost interest in this request.
                let _ = sender.send((request, Answer(answer))).await;
                match response.await {
                    Ok(response) => response,
                    Err(_) => std::future::pending().await,
                }
            }
        });
        Self { backend: backend.await, calls }
    }

    pub async fn next(&mut self) -> (Request<Incoming>, Answer) {
        soon("a request at the backend", self.calls.recv()).await.unwrap()
    }

    /// Answers the next request at once, and gives it.
    pub async fn answer(&mut self, content_type: &str, body: Body) -> Request<Incoming> {
        let (request, answer) = self.next().await;
        answer.with(content_type, body);
        request
    }
}

impl Answer {
    pub fn with(self, content_type: &str, body: Body) {
        let response = Response::builder().header("content-type", content_type).body(body).unwrap();
        assert!(self.0.send(response).is_ok(), "the gateway had given up on the request");
    }
}
