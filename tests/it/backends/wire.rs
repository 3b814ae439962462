//! Bare TCP, for a client or a backend that misbehaves at a moment of the test's choosing.

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::soon;
use crate::support::free_port;

/// A backend's port, where nothing happens unless the test does it.
pub struct Listener {
    pub url: String,
    listener: TcpListener,
}

impl Listener {
    pub async fn start() -> Self {
        let address = format!("127.0.0.1:{}", free_port());
        Self { url: format!("http://{address}"), listener: TcpListener::bind(address).await.unwrap() }
    }

    pub async fn accept(&self) -> Wire {
        Wire(BufReader::new(soon("a connection to the backend", self.listener.accept()).await.unwrap().0))
    }

    /// Asserts that no connection is waiting to be accepted.
    #[track_caller]
    pub fn assert_no_caller(self) {
        assert!(self.listener.into_std().unwrap().accept().is_err(), "the backend got a connection");
    }
}

pub struct Wire(BufReader<TcpStream>);

impl Wire {
    pub async fn connect(port: u16) -> Self {
        Self(BufReader::new(TcpStream::connect(("127.0.0.1", port)).await.unwrap()))
    }

    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.try_write(bytes).await.unwrap();
    }

    pub async fn try_write(&mut self, bytes: impl AsRef<[u8]>) -> std::io::Result<()> {
        self.0.write_all(bytes.as_ref()).await
    }

    /// Reads a request's or a response's head, in lower case.
    pub async fn head(&mut self) -> String {
        self.exact_head().await.to_lowercase()
    }

    /// The same, as it was written.
    pub async fn exact_head(&mut self) -> String {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            let read = soon("a head", self.0.read_line(&mut head)).await.unwrap();
            assert_ne!(read, 0, "the connection closed after {head:?}");
        }
        head
    }

    /// Reads a whole message, whose body has a `Content-Length` or is absent, and gives its head.
    pub async fn message(&mut self) -> String {
        let head = self.head().await;
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
        soon("a body", self.0.read_exact(&mut body)).await.unwrap();
        head
    }

    /// Reads a request, answers 200 and keeps the connection open. Gives the request's head.
    pub async fn serve(&mut self) -> String {
        let head = self.message().await;
        self.write("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok").await;
        head
    }

    /// Waits until the other side closes or resets the connection, and gives what it sent until then.
    pub async fn closed(&mut self) -> String {
        let mut rest = Vec::new();
        let _ = soon("the connection to close", self.0.read_to_end(&mut rest)).await;
        String::from_utf8_lossy(&rest).into()
    }
}
