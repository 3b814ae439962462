//! A request as HTTP/1.1. Its framing is always our own, whatever the client's headers said.

use std::time::Duration;

use bytes::Buf;
use http::HeaderName;
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio_util::sync::CancellationToken;

use super::failed::Failed;
use crate::gateway::proxy::head::Head;
use crate::gateway::proxy::sink::Lines;
use crate::gateway::proxy::upload::Upload;
use crate::platform::web::headers;

/// How long a backend that has answered may leave the rest of an upload unread.
const STALL: Duration = Duration::from_secs(60);

/// Returns whether the request may sign its connection in.
pub fn write_head(out: &mut Vec<u8>, head: &impl Head, length: Option<u64>) -> bool {
    out.extend_from_slice(head.method().as_str().as_bytes());
    out.push(b' ');
    out.extend_from_slice(head.path().as_str().as_bytes());
    out.extend_from_slice(b" HTTP/1.1\r\n");
    let mut lines = Lines::new(out);
    head.write_headers(&mut lines);
    let signs_in = lines.sign_in_connection();
    match length {
        Some(0) if !head.states_length() => {}
        Some(length) => headers::write_line(out, "content-length", itoa::Buffer::new().format(length).as_bytes()),
        None => out.extend_from_slice(b"transfer-encoding: chunked\r\n"),
    }
    out.extend_from_slice(b"\r\n");
    signs_in
}

/// A request whose body may take a while.
pub struct Sending {
    pub head: Vec<u8>,
    pub upload: Upload,
    /// The trailers that `Trailer` has announced.
    pub trailers: Vec<HeaderName>,
    pub answered: CancellationToken,
}

impl Sending {
    pub async fn write_to(self, to: &mut (impl AsyncWrite + Unpin)) -> Result<(), Failed> {
        let Self { head, mut upload, trailers, answered } = self;
        let mut left = upload.size_hint().exact();
        let mut end = b"0\r\n".to_vec();
        let wrong_length = || Failed::Upload("the body is not as long as it says".into());
        write(to, &head[..], &answered).await?;
        drop(head);
        while let Some(frame) = upload.frame().await {
            match (frame.map_err(Failed::Upload)?.into_data(), &mut left) {
                (Ok(data), _) if data.is_empty() => {}
                (Ok(data), Some(left)) => {
                    *left = left.checked_sub(data.len() as u64).ok_or_else(wrong_length)?;
                    write(to, data, &answered).await?;
                }
                (Ok(data), None) => {
                    let size = format!("{:X}\r\n", data.len());
                    write(to, size.as_bytes().chain(data).chain(&b"\r\n"[..]), &answered).await?;
                }
                (Err(frame), _) => {
                    let announced =
                        frame.trailers_ref().into_iter().flatten().filter(|(name, _)| trailers.contains(name));
                    announced.for_each(|(name, value)| headers::write_line(&mut end, name.as_str(), value.as_bytes()));
                }
            }
            if upload.is_end_stream() {
                break;
            }
        }
        match left {
            Some(0) => Ok(()),
            Some(_) => Err(wrong_length()),
            None => write(to, end.as_slice().chain(&b"\r\n"[..]), &answered).await,
        }
    }
}

async fn write(
    to: &mut (impl AsyncWrite + Unpin),
    mut bytes: impl Buf,
    answered: &CancellationToken,
) -> Result<(), Failed> {
    let written = async {
        to.write_all_buf(&mut bytes).await?;
        to.flush().await
    };
    let stalled = async {
        answered.cancelled().await;
        tokio::time::sleep(STALL).await;
    };
    tokio::select! {
        biased;
        written = written => written.map_err(Failed::Closed),
        () = stalled => Err(Failed::Closed(std::io::ErrorKind::TimedOut.into())),
    }
}
