//! WebSockets: after the handshake, bytes are copied both ways until either side or the credential ends.

use http::header::{CONNECTION, UPGRADE};
use http::{HeaderValue, Response};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::{Body, Guard, revoked};
use crate::refusal::{Reason, Refusal};

/// `client` is `None` unless the client asked for a WebSocket and the backend agreed to one.
pub(super) fn open(
    mut response: Response<Incoming>,
    client: Option<OnUpgrade>,
    mut guard: Option<Guard>,
) -> Result<Response<Body>, Refusal> {
    let Some(client) = client else {
        let cause = "the backend switched protocols, but not to a WebSocket that the client had asked for";
        return Err(Reason::UpstreamUnavailable.says("The backend's answer cannot be forwarded.").because(cause));
    };
    let backend = hyper::upgrade::on(&mut response);
    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("upgrade"));
    response.headers_mut().insert(UPGRADE, HeaderValue::from_static("websocket"));
    let copy = async move {
        if let Ok((client, backend)) = tokio::try_join!(client, backend) {
            _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut TokioIo::new(backend)).await;
        }
    };
    let tunnel = async move {
        tokio::select! {
            biased;
            _ = revoked(&mut guard) => {}
            () = copy => {}
        }
    };
    Ok(response.map(|_| Body::Tunnel(Box::pin(tunnel))))
}
