//! Disks that fill up, and disks that lose what was not synced.

use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

/// A tmpfs in a user namespace, which takes no privilege. It lasts as long as the process that holds it.
pub struct SmallDisk {
    pub path: PathBuf,
    holder: Child,
    _mount_point: TempDir,
}

impl SmallDisk {
    pub fn mount(mebibytes: u64) -> Self {
        let mount_point = TempDir::new().unwrap();
        let script = format!("mount -t tmpfs -o size={mebibytes}m tmpfs \"$0\" && echo mounted && exec cat");
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", &script]).arg(mount_point.path());
        let mut holder = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("cannot run unshare");
        let line = BufReader::new(holder.stdout.take().unwrap()).lines().next();
        let path = format!("/proc/{}/root{}", holder.id(), mount_point.path().display()).into();
        let disk = Self { path, holder, _mount_point: mount_point };
        assert!(line.is_some(), "cannot mount a tmpfs: this test needs unprivileged user namespaces");
        disk
    }

    pub fn fill(&self) {
        let mut filler = File::options().create(true).append(true).open(self.path.join("filler")).unwrap();
        let error = std::io::copy(&mut std::io::repeat(1), &mut filler).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
    }

    pub fn make_room(&self) {
        std::fs::remove_file(self.path.join("filler")).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        // Waiting closes its standard input, which ends it.
        _ = self.holder.wait();
    }
}

/// ext4 on a loop device. Its image has what a real disk would have, and lacks what is only in the page cache.
pub struct VolatileDisk(TempDir);

impl VolatileDisk {
    const MOUNT: &str = "mount -o loop,commit=600 image disk && chmod 777 disk";

    pub fn mount() -> Self {
        let disk = Self(TempDir::new().unwrap());
        let make =
            "mkdir disk && truncate -s 1200M image && mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 image";
        assert!(disk.as_root(&format!("{make} && {}", Self::MOUNT)), "cannot mount a loop device");
        disk
    }

    pub fn path(&self) -> PathBuf {
        self.0.path().join("disk")
    }

    /// Kill what uses it first.
    pub fn lose_power(&self) {
        let unmount = "for try in $(seq 50); do umount disk && break; sleep 0.1; done && ! mountpoint -q disk";
        assert!(
            self.as_root(&format!("cp --sparse=always image kept && {unmount} && mv kept image && {}", Self::MOUNT))
        );
    }

    fn as_root(&self, script: &str) -> bool {
        let mut command = Command::new("sh");
        command.args(["-c", r#"[ "$(id -u)" = 0 ] || set -- sudo "$@"; exec "$@""#, "sh", "sh", "-c", script]);
        command.current_dir(&self.0).status().unwrap().success()
    }
}

impl Drop for VolatileDisk {
    fn drop(&mut self) {
        self.as_root("umount --lazy disk");
    }
}
