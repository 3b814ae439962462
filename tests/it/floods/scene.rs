//! A gateway on NATS with a signed-in user, for a flood to be aimed at.

use std::cell::Cell;
use std::fs::{self, File};
use std::net::Ipv4Addr;

use bytes::Bytes;
use futures_util::FutureExt;
use http::Response;
use http_body_util::BodyExt;
use tokio::net::{TcpSocket, TcpStream};
use tokio::process::{Child, Command};

use super::cap::{Cap, MAX_MIB, memory_mib};
use crate::backends::soon;
use crate::support::{ADMIN, Backend, Client, Gateway, LOCAL, Nats, eventually, free_port, full, sleep};

/// How many requests may wait for `/stuck`, which never answers.
pub const STUCK: usize = 20;
pub const LARGE: usize = 16 << 20;

/// The small size in the suite, and the full one under `tests/floods`.
pub fn size<T>(small: T, full: T) -> T {
    if std::env::var("FLOOD_SIZE").is_ok_and(|size| size == "full") { full } else { small }
}

/// One of a hundred loopback addresses, none of them the real user's.
pub fn address(number: usize) -> Ipv4Addr {
    Ipv4Addr::new(127, 0, 0, 2 + (number % 100) as u8)
}

pub struct Scene {
    process: Child,
    cap: Cap,
    pub gateway: Gateway,
    pub cookie: String,
    monitor: u16,
    pub backend: Backend,
    _nats: Nats,
}

impl Scene {
    /// Anyone may reach `/public`, and two paths answer with [`LARGE`] bytes. `more` starts inside `[limits]`.
    pub async fn start(more: &str) -> Self {
        let (needed, monitor) = (size(10_000, 20_000), free_port());
        let allowed = rlimit::increase_nofile_limit(u64::MAX).unwrap();
        assert!(allowed >= needed, "the floods need {needed} open files, and `ulimit -Hn` is {allowed}");
        let nats = Nats::new(&format!("http: 127.0.0.1:{monitor}")).started().await;
        let large = Bytes::from(vec![0; LARGE]);
        let backend = Backend::with(move |request| {
            let large = large.clone();
            async move {
                match request.uri().path() {
                    "/large" | "/public/large" => Response::new(full(large)),
                    "/public/sink" => request.into_body().collect().map(|_| Response::new(full("taken"))).await,
                    "/stuck" => std::future::pending().await,
                    _ => Backend::echo(request).await,
                }
            }
        })
        .await;
        let routes =
            "[[routes]]\npath = '/public/*'\nupstream = 'app'\nallow = ['anyone']\n[[routes]]\nupstream = 'app'";
        let routes = format!(
            "[[routes]]\npath = '/mcp'\nupstream = 'app'\nmcp = true\n\
             [[routes]]\npath = '/stuck'\nupstream = 'stuck'\nallow = ['anyone']\n{routes}"
        );
        let stuck = backend.upstream().replace("upstreams.app", "upstreams.stuck");
        let (store, upstream) = (nats.config(), format!("{}{stuck}\nmax_connections = {STUCK}", backend.upstream()));
        let gateway = Gateway::new(&format!("workers = 2\n{store}{LOCAL}{upstream}\n{routes}\n[limits]\n{more}"));

        // Started here, so that it can be another binary, and so that its long log is not held in memory.
        let binary = std::env::var_os("FLOOD_BINARY").unwrap_or(env!("CARGO_BIN_EXE_doorward").into());
        let log = File::create(gateway.dir().join("log")).unwrap();
        let mut command = Command::new(binary);
        command.current_dir(gateway.dir()).env_clear().stdout(log.try_clone().unwrap()).stderr(log);
        let mut process = command.kill_on_drop(true).spawn().unwrap();
        let cap = Cap::on(process.id().unwrap());
        eventually("the gateway is ready", async || {
            assert!(process.try_wait().unwrap().is_none(), "{:?}", fs::read_to_string(gateway.dir().join("log")));
            gateway.get("/_auth/readyz").try_send().await.is_ok_and(|reply| reply.status == 200)
        })
        .await;
        let cookie = gateway.cookie(ADMIN).await;
        gateway.get("/").header("cookie", &cookie).await.expect(200);
        Self { process, cap, gateway, cookie, monitor, backend, _nats: nats }
    }

    pub async fn connect(&self, from: Ipv4Addr) -> TcpStream {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((from, 0).into()).unwrap();
        soon("a connection", socket.connect((Ipv4Addr::LOCALHOST, self.gateway.port).into())).await.unwrap()
    }

    /// Runs `flood`, while the user asks again and again on new connections and must be served every time.
    pub async fn during<T>(&self, flood: impl Future<Output = T>) -> T {
        let is_over = Cell::new(false);
        let visits = async {
            loop {
                let is_last = is_over.get();
                self.gateway.get("/").header("cookie", &self.cookie).await.expect(200);
                if is_last {
                    break;
                }
                sleep(0.1).await;
            }
        };
        tokio::join!(flood.inspect(|_| is_over.set(true)), visits).0
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.gateway.dir().join("log")).unwrap()
    }

    pub async fn log_line(&self, part: &str) {
        eventually(&format!("the log says {part}"), async || self.log().contains(part)).await;
    }

    pub async fn reload_with(&self, old: &str, new: &str) {
        let file = self.gateway.dir().join("config.toml");
        fs::write(&file, fs::read_to_string(&file).unwrap().replace(old, new)).unwrap();
        self.log_line("reloaded").await;
    }

    /// How many messages NATS has been sent.
    pub async fn nats_messages(&self) -> u64 {
        let figures = Client::new().get(&format!("http://127.0.0.1:{}/varz", self.monitor)).await.expect(200).json();
        figures["in_msgs"].as_u64().unwrap()
    }

    /// Call it with the flood's connections still open. A new user must get in, and memory must have stayed in bounds.
    pub async fn finish(&self) {
        let cookie = self.gateway.cookie(ADMIN).await;
        self.gateway.get("/").header("cookie", cookie).await.expect(200);
        let peak = memory_mib(self.process.id().unwrap(), "VmHWM:").unwrap();
        println!(
            "peak resident memory: {peak} MiB, under a {}",
            if self.cap.cgroup.is_some() { "cgroup" } else { "watchdog" }
        );
        assert!(peak <= MAX_MIB, "Doorward held {peak} MiB");
        assert!(!self.log().contains("panicked"));
    }
}

/// How many of them the gateway has not closed. What it has sent on them is thrown away.
pub fn still_open(streams: &[TcpStream]) -> usize {
    let is_open = |stream: &&TcpStream| loop {
        match stream.try_read(&mut [0; 1024]) {
            Ok(0) => break false,
            Ok(_) => {}
            Err(error) => break error.kind() == std::io::ErrorKind::WouldBlock,
        }
    };
    streams.iter().filter(is_open).count()
}
