//! The listener, the worker threads, start-up and shutdown.

mod acme;
mod activity;
mod answer;
mod connection;
mod newcomers;
mod proxy_protocol;
mod record_kinds;
mod reload;
mod side;
mod socket;
mod upkeep;

use std::fs::Permissions;
use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener};
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use activity::Activity;
use newcomers::Newcomers;

pub use self::record_kinds::RECORD_KINDS;
use crate::config::parser::Diagnostic;
use crate::config::{Config, Flags};
use crate::gateway::app::{App, Base};
use crate::platform::store::Mark;
use crate::platform::telemetry::metrics;
use crate::platform::web::Peer;

const BACKLOG: u32 = 4096;
const RETRY: Duration = Duration::from_millis(250);
const BUSY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\n\
    content-type: text/plain\r\ncontent-length: 22\r\n\r\nToo many connections.\n";

/// Serves until SIGTERM or SIGINT. The calling runtime accepts connections and does the background work.
pub async fn serve(config: Config, flags: Flags) -> Result<(), String> {
    let _flush_logs = crate::platform::telemetry::start_logging(&config.log)?;
    log_warnings(config.warnings.iter());
    let _flush_spans = config.tracing.as_ref().map(crate::platform::telemetry::traces::start).transpose()?;
    // Each proxied request holds two sockets, and the usual soft limit is 1024.
    _ = rlimit::increase_nofile_limit((config.limits.connections.get() as u64).saturating_mul(2).saturating_add(1024));
    let mut signals = Signals::new().map_err(|error| format!("cannot listen for signals: {error}"))?;
    let bind = |address, key| {
        listen(address)
            .map_err(|error| format!("cannot listen on {address}: {error}; choose another address with {key}"))
    };
    let listener = bind(config.listen, "--listen")?;
    let scrapes = config.metrics.map(|address| bind(address, "`metrics.listen`")).transpose()?;
    let plain =
        config.tls.as_ref().and_then(|tls| tls.redirect).map(|address| bind(address, "`tls.redirect`")).transpose()?;
    if scrapes.is_some() {
        metrics::enable();
    }
    let hangups = signal(SignalKind::hangup()).map_err(|error| format!("cannot listen for signals: {error}"))?;
    let base = Base::start(config, RECORD_KINDS).await?;
    let app = base.app();
    tokio::spawn(reload::forever(base.clone(), flags, hangups));
    let stop = CancellationToken::new();
    if let Some(listener) = scrapes {
        let stop = stop.clone();
        tokio::spawn(side::serve(listener, base.clone(), move |app, head| side::monitor(app, head, stop.clone())));
    }
    plain.map(|listener| tokio::spawn(side::serve(listener, base.clone(), side::redirect)));
    tokio::spawn(acme::forever(app.clone()));
    if app.config.nats.is_none() {
        tokio::spawn(hand_out_backups(base.clone(), app.config.backup_socket()));
    }
    let end_workers = CancellationToken::new();
    let running_workers = TaskTracker::new();
    let start_worker = |index| start_worker(index, end_workers.clone(), running_workers.token());
    let workers = (0..app.config.workers).map(start_worker).collect::<Result<_, _>>();
    let workers = workers.map_err(|error| format!("cannot start a worker thread: {error}"))?;
    if prepare(&app, true).await.is_err() {
        tokio::spawn(keep_preparing(app.clone(), true));
    }
    tokio::spawn(prepare_replacements(base.clone()));
    tokio::spawn(base.audit.clone().summarize_forever());
    let api = &app.config.api;
    let site = &app.config.site;
    let [account_page, admin_page] =
        ["account", "admin"].map(|page| format!("{}{}/{page}", api.origin("", site), site.prefix));
    tracing::info!(address = %app.config.listen, url = site.origin, account_page, admin_page, "listening");
    tokio::spawn(upkeep::forever(base.clone()));

    drop(app);
    let mut server = Server {
        base: base.clone(),
        workers,
        connections: TaskTracker::new(),
        stop,
        newcomers: Newcomers::default(),
        accepted: 0,
        turned_away: 0,
    };
    loop {
        tokio::select! {
            accepted = listener.accept() => server.take(accepted).await,
            () = signals.next() => break,
        }
    }
    // Those in the backlog believe that they are connected, and would be reset.
    for _ in 0..BACKLOG {
        let Ok(accepted) = timeout(Duration::ZERO, listener.accept()).await else { break };
        server.take(accepted).await;
    }
    drop(listener);
    server.drain(&mut signals).await;
    // A refresh that is cut off between the provider's answer and the store loses its session.
    tokio::select! {
        _ = timeout(base.app().config.limits.provider_timeout.0, base.background.finish()) => {}
        () = signals.next() => {}
    }
    // The requests that this cuts off are logged as they are dropped.
    end_workers.cancel();
    running_workers.close();
    _ = timeout(Duration::from_secs(1), running_workers.wait()).await;
    base.audit.flush().await;
    tracing::info!("stopped");
    Ok(())
}

/// Only one process can open the embedded store, so `doorward backup` asks this one. What it gets is sealed.
async fn hand_out_backups(base: Arc<Base>, socket: PathBuf) {
    _ = std::fs::remove_file(&socket);
    let listener = UnixListener::bind(&socket)
        .and_then(|listener| std::fs::set_permissions(&socket, Permissions::from_mode(0o600)).map(|()| listener));
    let listener = match listener {
        Ok(listener) => listener,
        Err(error) => {
            return tracing::warn!(
                reason = format!("{}: {error}", socket.display()),
                "a backup will need Doorward to be stopped"
            );
        }
    };
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                base.audit.flush().await;
                if let Err(refusal) =
                    crate::identity::backup::write(&base.records, base.kinds, &base.audit, stream).await
                {
                    tracing::warn!(reason = refusal.to_string(), "a backup was not finished");
                }
            }
            Err(_) => sleep(RETRY).await,
        }
    }
}

fn log_warnings<'a>(warnings: impl Iterator<Item = &'a Diagnostic>) {
    for warning in warnings {
        tracing::warn!(reason = warning.to_string().replace("\n  ", "; "), "check the config");
    }
}

fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// A thread with a runtime of its own. A connection, and the backend connections it uses, never leave their thread.
fn start_worker(index: usize, end: CancellationToken, running: TaskTrackerToken) -> std::io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().max_blocking_threads(16).build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
        runtime.block_on(end.cancelled());
        runtime.shutdown_background();
        drop(running);
    })?;
    Ok(handle)
}

async fn prepare(app: &App, is_start: bool) -> Result<(), String> {
    if let Some(link) = app.prepare().await.map_err(|refusal| refusal.to_string())?.filter(|_| is_start) {
        // On standard output, apart from the logs, because it is a secret.
        let mut out = std::io::stdout().lock();
        let site = &app.config.site;
        let pages = format!("{}{}", app.config.api.origin("", site), site.prefix);
        _ = writeln!(
            out,
            "\nOpen this link to create the first admin. It works once, within 24 hours:\n\n    {link}\n"
        );
        _ = writeln!(out, "Then manage users at {pages}/admin and your tokens at {pages}/account\n");
    }
    Ok(())
}

async fn keep_preparing(app: Arc<App>, is_start: bool) {
    let mut logged = String::new();
    while let Err(reason) = prepare(&app.base.app(), is_start).await {
        if reason != logged {
            tracing::warn!(reason, "not ready yet");
            logged = reason;
        }
        sleep(RETRY).await;
    }
}

/// A store that an operator has put in place of a lost one needs what a new one does.
async fn prepare_replacements(base: Arc<Base>) {
    let mut known = None;
    loop {
        let stamp = base.records.stamp::<Mark>(Mark::ID);
        let Ok(Some(mark)) = base.records.get::<Mark>(Mark::ID).await else {
            sleep(RETRY).await;
            continue;
        };
        if known.replace(mark.clone()).is_some_and(|earlier| earlier != mark) {
            keep_preparing(base.app(), true).await;
        }
        base.records.store.changes().changed(&[stamp]).await;
    }
}

struct Server {
    base: Arc<Base>,
    workers: Vec<Handle>,
    connections: TaskTracker,
    stop: CancellationToken,
    newcomers: Newcomers,
    accepted: usize,
    turned_away: u64,
}

impl Server {
    async fn take(&mut self, accepted: std::io::Result<(TcpStream, SocketAddr)>) {
        let (mut stream, address) = match accepted.and_then(|(stream, address)| Ok((stream.into_std()?, address))) {
            Ok(accepted) => accepted,
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => return,
            Err(error) => {
                tracing::error!(reason = error.to_string(), "cannot accept a connection");
                return sleep(RETRY).await;
            }
        };
        let app = self.base.app();
        let is_tls = app.config.tls.is_some();
        if self.connections.len() >= app.config.limits.connections.get() {
            self.turned_away += 1;
            if self.turned_away.is_power_of_two() {
                tracing::warn!(total = self.turned_away, "connections are being turned away at `limits.connections`");
            }
            if !is_tls {
                _ = stream.write(BUSY);
            }
            return;
        }
        self.accepted = self.accepted.wrapping_add(1);
        let worker = self.accepted % self.workers.len();
        if let Some(runtime) = self.workers.get(worker) {
            let peer = Peer::new(address, is_tls, worker);
            let activity = Arc::<Activity>::default();
            let connection = connection::serve(app, stream, peer, activity.clone(), self.stop.child_token());
            self.newcomers.add(&activity, self.connections.spawn_on(connection, runtime).abort_handle(), runtime);
        }
    }

    async fn drain(&self, signals: &mut Signals) {
        tracing::info!(connections = self.connections.len(), "draining; signal again to stop at once");
        self.stop.cancel();
        self.connections.close();
        tokio::select! {
            _ = timeout(self.base.app().config.limits.drain.0, self.connections.wait()) => {}
            () = signals.next() => {}
        }
    }
}

struct Signals(Signal, Signal);

impl Signals {
    fn new() -> std::io::Result<Self> {
        Ok(Self(signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?))
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.0.recv() => {}
            _ = self.1.recv() => {}
        }
    }
}
