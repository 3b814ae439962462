//! `doorward backup` and `doorward restore`.

use std::fs::File;
use std::io::{BufReader, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::net::UnixStream;

use super::print;
use crate::app;
use crate::audit::{Audit, Event, Kind};
use crate::authority::Signer;
use crate::backup::{self, Contents};
use crate::config::Config;
use crate::keys::Sealer;
use crate::store::Records;
use crate::text::Draft;

/// Says how far the work is, on standard error, about once a second.
struct Progress(Instant);

impl Progress {
    fn show(&mut self, text: impl FnOnce() -> String) {
        if self.0.elapsed() >= Duration::from_secs(1) {
            self.0 = Instant::now();
            eprintln!("{}", text());
        }
    }
}

async fn open(config: &Config) -> Result<(Arc<Records>, Arc<Audit>), String> {
    let records = Arc::new(app::open_records(config).await?);
    let audit = Audit::start(records.clone(), config.audit.retention.0);
    Signer::new(config, records.clone(), audit.clone())
        .check_secret(&records.sealer())
        .await
        .map_err(|error| error.to_string())?;
    audit.prepare(config.audit.retention.0).await.map_err(|refusal| refusal.to_string())?;
    Ok((records, audit))
}

fn read(path: &Path) -> Result<BufReader<File>, String> {
    File::open(path).map(BufReader::new).map_err(|error| format!("cannot read {}: {error}", path.display()))
}

fn summary(contents: Contents) -> String {
    if contents.unreadable > 0 {
        eprintln!(
            "warning: {} records could not be opened under any secret, and are carried as they are",
            contents.unreadable
        );
    }
    format!("{} records and {} audit records", contents.records, contents.audit_records)
}

pub async fn backup(config: &Config, path: &Path) -> Result<(), String> {
    if config.nats.is_none() && !config.data_dir.join("doorward.redb").exists() {
        return Err(format!("there is no store in {}; check --config and --data-dir", config.data_dir.display()));
    }
    let mut draft = Draft::new(path)?;
    eprintln!("Backing up to {}", path.display());
    // A running Doorward has the embedded store to itself, and so makes the backup for us.
    match (&config.nats, UnixStream::connect(config.backup_socket()).await) {
        (None, Ok(running)) => save(running, &mut draft).await?,
        _ => {
            let ((records, audit), (sink, source)) = (open(config).await?, tokio::io::duplex(1 << 20));
            let write = async { backup::write(&records, &audit, sink).await.map_err(|refusal| refusal.to_string()) };
            tokio::try_join!(write, save(source, &mut draft))?;
        }
    }
    let contents = backup::verify(read(draft.path())?, &app::sealer(config, false)?)
        .map_err(|cause| format!("the backup failed, for {cause}"))?;
    draft.keep()?;
    print(&format!(
        "Backed up {}. Restoring them needs the master secret, which is not in the file.",
        summary(contents)
    ))
}

async fn save(mut source: impl AsyncRead + Unpin, draft: &mut Draft) -> Result<(), String> {
    let (mut progress, mut total, mut chunk) = (Progress(Instant::now()), 0, Vec::with_capacity(1 << 16));
    while source.read_buf(&mut chunk).await.map_err(|error| format!("the backup broke off: {error}"))? > 0 {
        draft.file.write_all(&chunk).map_err(|error| format!("cannot write {}: {error}", draft.path().display()))?;
        total += chunk.len();
        progress.show(|| format!("{} MiB so far", total >> 20));
        chunk.clear();
    }
    Ok(())
}

pub async fn restore(config: &Config, path: &Path) -> Result<(), String> {
    let sealer: Sealer = app::sealer(config, false)
        .map_err(|_| "there is no master secret here; set `secret` to the one that the backup was made under")?;
    let contents = backup::verify(read(path)?, &sealer)
        .map_err(|cause| format!("nothing was restored from {}: {cause}", path.display()))?;
    let (records, audit) = open(config).await.map_err(|cause| format!("nothing was restored: {cause}"))?;
    eprintln!(
        "warning: this brings back every session, token, password and role that was revoked or changed since {}. Revoke them again.",
        contents.made_at
    );
    let (mut progress, mut done, total) = (Progress(Instant::now()), 0, contents.records + contents.audit_records);
    let count = |more| {
        done += more;
        progress.show(|| format!("{done} of {total}"));
    };
    backup::restore(read(path)?, &records, &audit, count)
        .await
        .map_err(|cause| format!("the restore stopped part way: {cause}; run it again"))?;
    audit.record(Event::new(Kind::Restored).detail(format!("a backup from {}", contents.made_at)));
    audit.flush().await;
    print(&format!("Restored {}.", summary(contents)))
}
