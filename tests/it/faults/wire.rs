//! What lies between two NATS nodes.

use std::pin::pin;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::support::free_port;

pub struct Wire {
    pub port: u16,
    is_cut: watch::Sender<bool>,
    _listener: JoinSet<()>,
}

impl Wire {
    pub async fn to(target: u16) -> Self {
        let (port, (is_cut, watched)) = (free_port(), watch::channel(false));
        let listener = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
        let accept = async move {
            let mut connections = JoinSet::new();
            while let Ok((near, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(carry(near, target, watched.clone()));
            }
        };
        Self { port, is_cut, _listener: JoinSet::from_iter([accept]) }
    }

    /// While it is cut nothing moves, and nothing closes.
    pub fn set_cut(&self, is_cut: bool) {
        self.is_cut.send_replace(is_cut);
    }
}

async fn carry(mut near: TcpStream, target: u16, mut is_cut: watch::Receiver<bool>) {
    let mut copy = pin!(async {
        let mut far = TcpStream::connect(("127.0.0.1", target)).await?;
        near.set_nodelay(true).and(far.set_nodelay(true))?;
        tokio::io::copy_bidirectional(&mut near, &mut far).await
    });
    while is_cut.wait_for(|is_cut| !is_cut).await.is_ok() {
        tokio::select! {
            biased;
            _ = is_cut.wait_for(|is_cut| *is_cut) => {}
            _ = &mut copy => return,
        }
    }
}
