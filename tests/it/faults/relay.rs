//! What lies between one replica and the NATS nodes.

use std::io;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::support::free_port;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Faithful,
    /// Nothing moves and nothing closes. What was sent meanwhile arrives afterwards.
    Frozen,
    /// Becomes `Frozen` as soon as it has passed on a write, so the replica is left waiting for the answer.
    FrozenAfterWrite,
    /// Holds the announcements of changes back, until the first frame after the mode has changed.
    Trailing,
    /// Drops the announcements of changes.
    Deaf,
    /// Drops them, and also reports that the stream's last sequence is 0, so the replica cannot know.
    DeafAndLying,
}

pub struct Relay {
    /// One for each node.
    pub urls: Vec<String>,
    mode: watch::Sender<Mode>,
    /// The nodes to which connections are closed.
    barred: watch::Sender<Vec<usize>>,
    _listeners: JoinSet<()>,
}

impl Relay {
    pub async fn start(nodes: impl Iterator<Item = &str>) -> Self {
        let (mode, mut urls, mut listeners) = (watch::Sender::new(Mode::Faithful), Vec::new(), JoinSet::new());
        let barred = watch::Sender::new(Vec::new());
        for (index, node) in nodes.enumerate() {
            let listener = TcpListener::bind(("127.0.0.1", free_port())).await.unwrap();
            urls.push(format!("nats://{}", listener.local_addr().unwrap()));
            let (node, mode) = (node.trim_start_matches("nats://").to_owned(), mode.clone());
            let barred = barred.subscribe();
            listeners.spawn(async move {
                let mut connections = JoinSet::new();
                while let Ok((replica, _)) = listener.accept().await {
                    while connections.try_join_next().is_some() {}
                    let (carrying, mut barred) = (carry(replica, node.clone(), mode.clone()), barred.clone());
                    connections.spawn(async move {
                        tokio::select! {
                            biased;
                            _ = barred.wait_for(|barred| barred.contains(&index)) => {}
                            _ = carrying => {}
                        }
                    });
                }
            });
        }
        Self { urls, mode, barred, _listeners: listeners }
    }

    pub fn bar(&self, nodes: Vec<usize>) {
        self.barred.send_replace(nodes);
    }

    pub fn set(&self, mode: Mode) {
        self.mode.send_replace(mode);
    }

    pub fn is_frozen(&self) -> bool {
        *self.mode.borrow() == Mode::Frozen
    }
}

async fn thawed(mode: &watch::Sender<Mode>) -> io::Result<Mode> {
    mode.subscribe().wait_for(|mode| *mode != Mode::Frozen).await.map(|mode| *mode).map_err(io::Error::other)
}

async fn carry(replica: TcpStream, node: String, mode: watch::Sender<Mode>) -> io::Result<()> {
    let node = TcpStream::connect(node).await?;
    replica.set_nodelay(true)?;
    node.set_nodelay(true)?;
    let ((from_replica, to_replica), (from_node, to_node)) = (replica.into_split(), node.into_split());
    // Each direction passes on its own end, when it drops its writing half.
    let (up, down) = tokio::join!(upward(from_replica, to_node, mode.clone()), downward(from_node, to_replica, mode));
    up.and(down)
}

async fn upward(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, mode: watch::Sender<Mode>) -> io::Result<()> {
    let mut buffer = vec![0; 16 << 10];
    loop {
        let length = from.read(&mut buffer).await?;
        let freezes_at_write = thawed(&mode).await? == Mode::FrozenAfterWrite;
        if length == 0 {
            return Ok(());
        }
        if freezes_at_write && String::from_utf8_lossy(&buffer[..length]).contains("PUB $KV.") {
            mode.send_replace(Mode::Frozen);
        }
        to.write_all(&buffer[..length]).await?;
    }
}

/// A frame is a line. That of a message ends with the length of what follows it.
async fn downward(from: OwnedReadHalf, mut to: OwnedWriteHalf, mode: watch::Sender<Mode>) -> io::Result<()> {
    let (mut from, mut held) = (BufReader::new(from), Vec::new());
    loop {
        let (mut line, mut payload) = (String::new(), Vec::new());
        from.read_line(&mut line).await?;
        let words: Vec<_> = line.split_whitespace().collect();
        let mut is_announcement = false;
        if let ["MSG" | "HMSG", subject, .., length] = words[..] {
            is_announcement = subject.starts_with("doorward.doorward.changed.");
            payload.resize(length.parse::<usize>().map_err(io::Error::other)? + 2, 0);
            from.read_exact(&mut payload).await?;
        }
        match thawed(&mode).await? {
            _ if line.is_empty() => return Ok(()),
            Mode::Deaf | Mode::DeafAndLying if is_announcement => continue,
            Mode::DeafAndLying => zero_last_sequence(&mut payload),
            Mode::Trailing if is_announcement => {
                held.extend([line.as_bytes(), &payload].concat());
                continue;
            }
            Mode::Trailing => {}
            _ => to.write_all(&std::mem::take(&mut held)).await?,
        }
        to.write_all(&[line.as_bytes(), &payload].concat()).await?;
    }
}

/// The length stays the same.
fn zero_last_sequence(json: &mut [u8]) {
    const FIELD: &[u8] = b"\"last_seq\":";
    if let Some(at) = json.windows(FIELD.len()).position(|window| window == FIELD) {
        let number = &mut json[at + FIELD.len()..];
        number.iter_mut().take_while(|byte| byte.is_ascii_digit()).for_each(|digit| *digit = b' ');
        number[0] = b'0';
    }
}
