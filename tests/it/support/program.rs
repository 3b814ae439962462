//! Other people's programs, from where tests/run installs them.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
use tokio::net::TcpStream;

use super::gateway::Output;
use super::{Process, wait_for};

fn tools() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("target/test-tools")
}

/// The working and home folder of some programs. They get none of the developer's settings.
pub struct Folder(TempDir);

/// A server, which stops when it is dropped.
pub struct Program {
    _process: Process,
}

impl Folder {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> &Self {
        std::fs::create_dir_all(self.path().join(name).parent().unwrap()).unwrap();
        std::fs::write(self.path().join(name), contents).unwrap();
        self
    }

    /// `line` is split as a shell would split it. Leading `NAME=value` words are variables.
    pub fn command(&self, line: &str) -> Command {
        let (words, apps) = (shlex::split(line).unwrap(), tools().join("apps"));
        let (variables, words) = words.split_at(words.iter().position(|word| !word.contains('=')).unwrap());
        let path = format!("{}:{}/bin:{}", tools().display(), apps.display(), std::env::var("PATH").unwrap());
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).current_dir(self.path()).env_clear().env("PATH", path).env("HOME", self.path());
        command.env("PYTHONPATH", &apps).env("JUPYTERLAB_DIR", apps.join("share/jupyter/lab"));
        command.envs([("PIP_CONFIG_FILE", "/dev/null"), ("GIT_CONFIG_NOSYSTEM", "1"), ("GIT_TERMINAL_PROMPT", "0")]);
        command.envs(variables.iter().map(|pair| pair.split_once('=').unwrap()));
        command
    }

    pub async fn run(&self, line: &str) -> Output {
        let process = Process::spawn(line, &mut self.command(line));
        let code = process.exited().await.code();
        Output { code, stdout: process.stdout(), stderr: process.stderr() }
    }

    /// Waits until it listens on `port`.
    pub async fn serve(&self, line: &str, port: u16) -> Program {
        Program::start(&mut self.command(line), port).await
    }
}

impl Program {
    pub async fn start(command: &mut Command, port: u16) -> Self {
        let name = command.get_program().display().to_string();
        let process = Process::spawn(&name, command);
        wait_for(&format!("{name} listens"), async || {
            process.assert_running();
            TcpStream::connect(("127.0.0.1", port)).await.ok()
        })
        .await;
        Self { _process: process }
    }
}
