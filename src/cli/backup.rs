//! `doorward backup`, `doorward restore` and `doorward store init`.

use std::fs::File;
use std::io::{BufReader, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::net::UnixStream;

use super::print;
use crate::compat::Adapters;
use crate::config::Config;
use crate::gateway::app;
use crate::identity::authority::{Authority, Signer};
use crate::identity::backup::{self, Contents, Restore};
use crate::identity::changes::Parts;
use crate::identity::session::SessionsMemory;
use crate::platform::audit::{Audit, Event, EventKind};
use crate::platform::base::background::Background;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::text::Draft;
use crate::platform::base::time::Time;
use crate::platform::keys::Sealer;
use crate::platform::mail::Mailer;
use crate::platform::store::Replaced;
use crate::platform::store::{Embedded, ExpectedStore, Mark, Records};
use crate::server::RECORD_KINDS;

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

/// The store, opened by this command.
struct Opened {
    records: Arc<Records>,
    audit: Arc<Audit>,
    signer: Signer,
}

impl Opened {
    async fn new(config: &Config, expected: ExpectedStore) -> Result<Self, String> {
        let records = Arc::new(app::open_records(config, expected).await?);
        let audit = Audit::start(records.clone(), config.audit.retention.0);
        let signer = Signer::new(config, records.clone());
        signer.check_secret(&records.sealer()).await.map_err(|error| error.to_string())?;
        Ok(Self { records, audit, signer })
    }

    /// Takes the store as it is. From here on it counts as lost until it has its mark.
    async fn to_replace(config: &Config) -> Result<Self, String> {
        let this = Self::new(config, ExpectedStore::Anything).await?;
        this.audit.prepare(config.audit.retention.0, false).await.map_err(|refusal| refusal.to_string())?;
        if config.nats.is_none() {
            app::seen_file(config).write()?;
        }
        Ok(this)
    }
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
    if config.nats.is_none() && !Embedded::exists(&config.data_dir) {
        return Err(format!("there is no store in {}; check --config and --data-dir", config.data_dir.display()));
    }
    let mut draft = Draft::new(path)?;
    eprintln!("Backing up to {}", path.display());
    // A running Doorward has the embedded store to itself, and so makes the backup for us.
    match (&config.nats, UnixStream::connect(config.backup_socket()).await) {
        (None, Ok(running)) => save(running, &mut draft).await?,
        _ => {
            let expected = Some(app::expected_store(config)).filter(|expected| *expected == ExpectedStore::Marked);
            let opened = Opened::new(config, expected.unwrap_or(ExpectedStore::Existing)).await;
            let Opened { records, audit, signer } =
                opened.map_err(|cause| format!("nothing was backed up: {cause}"))?;
            if !signer.has_keys().await.map_err(|error| error.to_string())? {
                return Err("nothing was backed up: Doorward has never run on this store; check --config".into());
            }
            let (sink, source) = tokio::io::duplex(1 << 20);
            let write = async {
                backup::write(&records, RECORD_KINDS, &audit, sink).await.map_err(|refusal| refusal.to_string())
            };
            tokio::try_join!(write, save(source, &mut draft))?;
        }
    }
    let contents = backup::verify(read(draft.file.path())?, &app::sealer(config, false)?)
        .map_err(|cause| format!("the backup failed: {cause}"))?;
    draft.keep()?;
    print(&format!(
        "Backed up {}. Restoring them needs the master secret, which is not in the file.",
        summary(contents)
    ))
}

async fn save(mut source: impl AsyncRead + Unpin, draft: &mut Draft) -> Result<(), String> {
    let mut progress = Progress(Instant::now());
    let mut total = 0;
    let mut chunk = Vec::with_capacity(1 << 16);
    while source.read_buf(&mut chunk).await.map_err(|error| format!("the backup broke off: {error}"))? > 0 {
        draft.file.write_all(&chunk).map_err(|error| format!("cannot write the backup: {error}"))?;
        total += chunk.len();
        progress.show(|| format!("{} MiB so far", total >> 20));
        chunk.clear();
    }
    Ok(())
}

pub async fn restore(config: Config, path: &Path, sign_out: bool) -> Result<(), String> {
    let sealer: Sealer = app::sealer(&config, false)
        .map_err(|_| "there is no master secret here; set `secret` to the one that the backup was made under")?;
    let contents = backup::verify(read(path)?, &sealer)
        .map_err(|cause| format!("nothing was restored from {}: {cause}", path.display()))?;
    let Opened { records, audit, .. } =
        Opened::to_replace(&config).await.map_err(|cause| format!("nothing was restored: {cause}"))?;
    let since = contents.made_at;
    eprintln!(
        "warning: this brings back every password and role that was changed since {since}, and every user who was \
         disabled or deleted. Make those changes again."
    );
    let config = Arc::new(config);
    let external = Adapters::new(&config, &records).await?.authority;
    let authority = Arc::new(Authority::new(config.settings.clone(), records.clone(), external));
    let background = Background::here();
    let parts = Parts {
        config: config.clone(),
        records: records.clone(),
        kinds: RECORD_KINDS,
        audit: audit.clone(),
        authority: authority.clone(),
        mailer: Arc::new(Mailer::new(config.smtp.clone(), &config.site, background.clone(), None)),
        background,
        own: Arc::default(),
    };
    let (changes, _) = parts.assemble(SessionsMemory::new(&config));
    let mut progress = Progress(Instant::now());
    let mut done = 0;
    let total = contents.records + contents.audit_records;
    let count = |more| {
        done += more;
        progress.show(|| format!("{done} of {total}"));
    };
    let restore = Restore {
        records: &records,
        audit: &audit,
        authority: &authority,
        sessions: &changes.sessions,
        kinds: RECORD_KINDS,
        sign_out,
    };
    let outcome = restore.run(|| read(path), count).await;
    let outcome = outcome.map_err(|cause| format!("the restore stopped part way: {cause}; run it again"))?;
    for name in &outcome.replaced_accounts {
        eprintln!(
            "warning: the store had another account named {name}. It is replaced, and its sessions and tokens are gone."
        );
    }
    if !sign_out && !outcome.was_live {
        eprintln!(
            "warning: a session that was refreshed after the backup has its spent refresh token again, and ends when it is \
             next refreshed. --sign-out leaves the sessions out."
        );
    }
    if !outcome.was_live {
        let sessions = if sign_out { "" } else { "session and " };
        eprintln!(
            "warning: this store did not know what was withdrawn since {since}. Every {sessions}token that was revoked \
             works again, and every reset as compromised is undone. Revoke and reset them again."
        );
        eprintln!(
            "warning: if you revoked the signing keys after the backup, run `doorward keys rotate --revoke` again."
        );
    }
    if sign_out && outcome.has_grants && !outcome.was_live {
        eprintln!(
            "warning: the providers' refresh tokens were left out too. Until a user signs in again, their personal tokens \
             are not checked with their provider, and work for `confirm_within`."
        );
    }
    let but = if sign_out { ", without its sessions" } else { "" };
    audit.record(Event::new(EventKind::Restored).detail(format!("a backup from {}{but}", contents.made_at)));
    audit.flush().await;
    print(&format!("Restored {}{}.", summary(contents), if sign_out { ", without the sessions" } else { "" }))
}

/// The operator's word that the store is to be used as it is, which is empty if it was lost.
pub async fn init(config: &Config) -> Result<(), String> {
    let Opened { records, audit, signer } = Opened::to_replace(config).await?;
    let mark = async {
        if records.get::<Mark>(Mark::ID).await?.is_some() {
            return Ok("The store is in order, and was left as it is.");
        }
        let had_keys = signer.has_keys().await?;
        signer.keys().await?;
        records.put(Replaced::ID, &Replaced(Time::now())).await?;
        records.mark().await?;
        audit
            .record(Event::new(EventKind::Restored).detail("no backup: the store was set up by `doorward store init`"));
        audit.flush().await;
        Ok::<_, Refusal>(match had_keys {
            true => "The store is now in use, with the records that it had.",
            false => "The store is now in use, and empty: nobody is disabled, and every name is free.",
        })
    };
    print(mark.await.map_err(|refusal| refusal.to_string())?)
}
