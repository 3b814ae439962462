//! A child process whose output is collected, and which dies when it is dropped.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;

use super::wait_for;

pub struct Process {
    name: String,
    child: Mutex<Child>,
    stdout: Arc<Mutex<String>>,
    stderr: Arc<Mutex<String>>,
}

impl Process {
    /// Standard input stays open for as long as the test lives, so a child can use its end as a signal to go.
    pub fn spawn(name: &str, command: &mut Command) -> Self {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {name}: {error}; tests/run installs what the tests need"));
        let stdout = collect(child.stdout.take().unwrap());
        let stderr = collect(child.stderr.take().unwrap());
        Self { name: name.into(), child: Mutex::new(child), stdout, stderr }
    }

    pub fn id(&self) -> u32 {
        self.child.lock().id()
    }

    pub fn stdout(&self) -> String {
        self.stdout.lock().clone()
    }

    pub fn stderr(&self) -> String {
        self.stderr.lock().clone()
    }

    pub fn signal(&self, name: &str) {
        self.assert_running();
        let status = Command::new("sh").arg("-c").arg(format!("kill -{name} {}", self.id())).status().unwrap();
        assert!(status.success(), "cannot send SIG{name} to {}", self.name);
    }

    pub fn kill(&self) {
        let mut child = self.child.lock();
        // Either fails only when the child is already gone.
        let _ = child.kill();
        let _ = child.wait();
    }

    /// Closes standard input and waits for the exit that follows.
    pub fn hang_up(&self) {
        let _ = self.child.lock().wait();
    }

    pub fn assert_running(&self) {
        let status = self.child.lock().try_wait().unwrap();
        assert_eq!(status, None, "{} has exited", self.name);
    }

    /// Waits until the process has exited and all of its output has been read.
    pub async fn exited(&self) -> ExitStatus {
        wait_for(&format!("{} exits", self.name), async || {
            let read = Arc::strong_count(&self.stdout) == 1 && Arc::strong_count(&self.stderr) == 1;
            self.child.lock().try_wait().unwrap().filter(|_| read)
        })
        .await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let output = self.stdout() + &self.stderr();
            let lines: Vec<_> = output.lines().collect();
            eprintln!("---- the end of the output of {} ----", self.name);
            eprintln!("{}", lines[lines.len().saturating_sub(30)..].join("\n"));
        }
    }
}

fn collect(pipe: impl Read + Send + 'static) -> Arc<Mutex<String>> {
    let text = Arc::new(Mutex::new(String::new()));
    let sink = Arc::clone(&text);
    std::thread::spawn(move || {
        for line in BufReader::new(pipe).split(b'\n').map_while(Result::ok) {
            *sink.lock() += &format!("{}\n", String::from_utf8_lossy(&line));
        }
    });
    text
}
