//! A real nats-server with JetStream, from where tests/run installs it.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::process::Process;
use super::{SECRET, eventually, free_port};

pub struct Nats {
    /// Such as `nats://127.0.0.1:20003`.
    pub url: String,
    process: Option<Process>,
    dir: TempDir,
    binary: PathBuf,
}

impl Nats {
    pub async fn start() -> Self {
        Self::new("").started().await
    }

    /// A server that is not running yet, with `config` added to its configuration file.
    pub fn new(config: &str) -> Self {
        let (port, dir) = (free_port(), TempDir::new().unwrap());
        let config =
            format!("listen: 127.0.0.1:{port}\njetstream {{ store_dir: data, max_file_store: 1GB }}\n{config}");
        std::fs::write(dir.path().join("nats.conf"), config).unwrap();
        Self { url: format!("nats://127.0.0.1:{port}"), process: None, dir, binary: binary("current") }
    }

    /// Chooses another of the releases that tests/run installs: `oldest` or `too-old`.
    pub fn release(mut self, name: &str) -> Self {
        self.binary = binary(name);
        self
    }

    /// Puts a file beside the configuration.
    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        std::fs::write(self.dir().join(name), contents).unwrap();
        self
    }

    pub async fn started(mut self) -> Self {
        self.restart().await;
        self
    }

    /// Kills the server if it runs, starts it on the same port and data, and waits until it is ready.
    pub async fn restart(&mut self) {
        self.process = None;
        let mut command = Command::new(&self.binary);
        let process = Process::spawn("nats-server", command.current_dir(self.dir()).args(["-c", "nats.conf"]));
        eventually("nats-server is ready", async || {
            process.assert_running();
            process.stderr().contains("Server is ready")
        })
        .await;
        self.process = Some(process);
    }

    pub async fn stop(&self) {
        self.process().signal("INT");
        self.process().exited().await;
    }

    /// Freezes the server: its connections stay open and nothing answers.
    pub fn pause(&self) {
        self.process().signal("STOP");
    }

    pub fn resume(&self) {
        self.process().signal("CONT");
    }

    /// A gateway's configuration for this store, as two top-level keys: put it before any table. More keys can
    /// follow in the form `store.max_staleness = "1s"`.
    pub fn config(&self) -> String {
        format!("secret = \"{SECRET}\"\nstore.url = \"{}\"\n", self.url)
    }

    /// Doorward's bucket, as someone with access to the server sees it. Its `status()` is that of this moment.
    pub async fn bucket(&self) -> async_nats::jetstream::kv::Store {
        self.jetstream().await.get_key_value("doorward").await.unwrap()
    }

    /// The messages on a subject from now on, and the client that hears them.
    pub async fn overhear(&self, subject: String) -> (async_nats::Client, async_nats::Subscriber) {
        let client = async_nats::connect(&self.url).await.unwrap();
        let messages = client.subscribe(subject).await.unwrap();
        // An answer shows that the server has taken the subscription.
        async_nats::jetstream::new(client.clone()).query_account().await.unwrap();
        (client, messages)
    }

    pub async fn jetstream(&self) -> async_nats::jetstream::Context {
        async_nats::jetstream::new(async_nats::connect(&self.url).await.unwrap())
    }

    /// Deletes Doorward's bucket, or only its messages.
    pub async fn lose_bucket(&self, only_messages: bool) {
        let jetstream = self.jetstream().await;
        if only_messages {
            jetstream.get_stream("KV_doorward").await.unwrap().purge().await.unwrap();
        } else {
            jetstream.delete_stream("KV_doorward").await.unwrap();
        }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    fn process(&self) -> &Process {
        self.process.as_ref().expect("nats-server was never started")
    }
}

fn binary(release: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("target/test-tools/nats-server-{release}"))
}
