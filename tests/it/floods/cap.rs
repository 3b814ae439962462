//! Kills a process that passes 512 MiB. A cgroup does it where one can be made, and a watchdog everywhere.

use std::fs;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

pub const MAX_MIB: usize = 512;

pub struct Cap {
    pub cgroup: Option<PathBuf>,
    _watchdog: Sender<()>,
}

/// `field` is a line of the process's status, such as `VmRSS:`.
pub fn memory_mib(pid: u32, field: &str) -> Option<usize> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let size = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"))?;
    Some(size.trim().parse::<usize>().ok()?.div_ceil(1024))
}

/// It is made below the test's own, in version 1 or 2.
fn cgroup(pid: u32) -> Option<PathBuf> {
    let own = fs::read_to_string("/proc/self/cgroup").ok()?;
    [(":memory:", "/memory", "memory.limit_in_bytes"), ("0::", "", "memory.max")].into_iter().find_map(
        |(mark, root, limit)| {
            let (_, path) = own.lines().find_map(|line| line.split_once(mark))?;
            let folder = PathBuf::from(format!("/sys/fs/cgroup{root}{path}/flood-{pid}"));
            fs::exists(folder.with_file_name("cgroup.procs")).ok()?.then(|| fs::create_dir(&folder))?.ok()?;
            let joined = fs::write(folder.join(limit), (MAX_MIB << 20).to_string())
                .and_then(|()| fs::write(folder.join("cgroup.procs"), pid.to_string()));
            joined.inspect_err(|_| _ = fs::remove_dir(&folder)).ok().map(|()| folder)
        },
    )
}

impl Cap {
    pub fn on(pid: u32) -> Self {
        let (watchdog, dropped) = mpsc::channel();
        std::thread::spawn(move || {
            while dropped.recv_timeout(Duration::from_millis(20)) == Err(RecvTimeoutError::Timeout) {
                if memory_mib(pid, "VmRSS:").is_some_and(|used| used > MAX_MIB) {
                    return crate::faults::signal("KILL", pid);
                }
            }
        });
        Self { cgroup: cgroup(pid), _watchdog: watchdog }
    }
}

impl Drop for Cap {
    /// A cgroup can go only once its process has.
    fn drop(&mut self) {
        for _ in 0..100 {
            if self.cgroup.as_ref().is_none_or(|folder| fs::remove_dir(folder).is_ok()) {
                return;
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

#[tokio::test]
async fn a_process_that_passes_the_cap_is_killed() {
    use std::os::unix::process::ExitStatusExt;

    let mut command = tokio::process::Command::new("python3");
    command.args(["-c", "import time; time.sleep(1); held = b'x' * (700 << 20); time.sleep(30)"]);
    let mut hog = command.kill_on_drop(true).spawn().unwrap();
    let _cap = Cap::on(hog.id().unwrap());
    assert_eq!(hog.wait().await.unwrap().signal(), Some(9));
}
