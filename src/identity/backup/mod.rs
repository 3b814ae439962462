//! A backup of all that is stored, which restores into either kind of store.
//!
//! It is text: a line with the format and a random id, then a line for each part. A part is sealed under the master
//! secret and bound to that id and to its place, and the last one says so. So a wrong secret, a changed byte and a
//! missing line are all noticed, and the file tells nothing to someone without the secret.

mod restore;

use std::io::{BufRead, Read};

use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncWrite, AsyncWriteExt};

pub use restore::Restore;

use crate::platform::audit::{self, Audit, Event, JOURNALS};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::{self, OpenError, Sealer};
use crate::platform::store::{RecordKind, Records, Rule};

const MAGIC: &str = "doorward-backup";
const FORMAT: &str = "1";
const STRETCH: usize = 500;
const PART_BYTES: usize = 1 << 20;
const MAX_LINE: u64 = 16 << 20;

/// A key, its sealed value, and its expiry.
type Row = (String, String, Option<Time>);

#[derive(Serialize, Deserialize)]
enum Part {
    Records(Vec<Row>),
    Audit(Vec<Event>),
    End { made_at: Time, unreadable: usize },
}

#[derive(Clone, Copy, Default)]
pub struct Contents {
    pub records: usize,
    pub audit_records: usize,
    /// Records that no secret opened when the backup was made. They are in it as they were.
    pub unreadable: usize,
    pub made_at: Time,
}

fn context(id: &str, place: usize) -> String {
    format!("purpose:backup {id} {place}")
}

struct Writer<'a, W> {
    sink: W,
    sealer: &'a Sealer,
    id: String,
    place: usize,
}

impl<W: AsyncWrite + Unpin> Writer<'_, W> {
    async fn line(&mut self, text: String) -> Result<(), Refusal> {
        self.sink
            .write_all((text + "\n").as_bytes())
            .await
            .map_err(|error| Refusal::internal(format!("cannot write the backup: {error}")))
    }

    async fn part(&mut self, part: Part) -> Result<(), Refusal> {
        self.place += 1;
        self.line(self.sealer.seal_text(&context(&self.id, self.place), &part)?).await
    }
}

/// The store may be in use meanwhile. Each record is then as it was at some moment during the backup.
pub async fn write(
    records: &Records,
    kinds: &[RecordKind],
    audit: &Audit,
    sink: impl AsyncWrite + Unpin,
) -> Result<(), Refusal> {
    let sealer = records.sealer();
    let mut writer = Writer { sink, sealer: &sealer, id: keys::random_secret(), place: 0 };
    writer.line(format!("{MAGIC} {FORMAT} {}", writer.id)).await?;
    let mut unreadable = 0;
    let mut batch = Vec::new();
    let mut size = 0;
    // The indexes come last, so that a record made during the walk is not left without its entry.
    for prefix in [None, Some("index")] {
        let mut after = None;
        loop {
            let page = records.store.page(prefix, after.as_deref(), STRETCH).await?;
            let is_backed_up =
                |key: &str| RecordKind::find(kinds, key).is_none_or(|(kind, _)| kind.rule != Rule::LeaveOut);
            let is_wanted = |key: &str| key.starts_with("index.") == prefix.is_some() && is_backed_up(key);
            for (key, entry, _) in page.items.into_iter().filter(|(key, ..)| is_wanted(key)) {
                let plain = sealer.open_bytes(&key, &entry.value).ok();
                let key = audit::backup_name(key, plain.as_deref().unwrap_or_default());
                // Under the first secret, so that a restore needs only that one.
                let value = plain.map(|plain| sealer.seal_bytes(&key, plain)).transpose()?;
                unreadable += usize::from(value.is_none());
                size += entry.value.len();
                batch.push((key, keys::encode(value.as_deref().unwrap_or(&entry.value)), entry.expires_at));
                if size >= PART_BYTES {
                    writer.part(Part::Records(std::mem::take(&mut batch))).await?;
                    size = 0;
                }
            }
            after = page.next;
            if after.is_none() {
                break;
            }
        }
    }
    writer.part(Part::Records(batch)).await?;
    for journal in JOURNALS {
        let mut stretches = std::pin::pin!(audit.read_all(journal));
        while let Some(events) = stretches.try_next().await? {
            writer.part(Part::Audit(events)).await?;
        }
    }
    // A store that was emptied meanwhile would otherwise give a file that looks whole.
    records.store.check_intact().await?;
    writer.part(Part::End { made_at: Time::now(), unreadable }).await?;
    writer.sink.flush().await.map_err(Refusal::internal)
}

struct Reader<'a, R> {
    source: R,
    sealer: &'a Sealer,
    id: String,
    place: usize,
}

impl<'a, R: BufRead> Reader<'a, R> {
    fn new(source: R, sealer: &'a Sealer) -> Result<Self, String> {
        let mut reader = Self { source, sealer, id: String::new(), place: 0 };
        match reader.line()?.trim_start_matches('\u{feff}').split(' ').collect::<Vec<_>>().as_slice() {
            [MAGIC, FORMAT, id] => reader.id = (*id).into(),
            [MAGIC, ..] => return Err("it is in a format that needs a newer Doorward".into()),
            _ => return Err("it is not a Doorward backup, or was saved in another encoding".into()),
        }
        Ok(reader)
    }

    fn line(&mut self) -> Result<String, String> {
        let mut line = Vec::new();
        self.source.by_ref().take(MAX_LINE).read_until(b'\n', &mut line).map_err(|error| error.to_string())?;
        Ok(String::from_utf8_lossy(line.trim_ascii()).into())
    }

    fn is_at_end(&mut self) -> Result<bool, String> {
        let next = self.source.by_ref().bytes().find(|byte| !byte.as_ref().is_ok_and(u8::is_ascii_whitespace));
        Ok(next.transpose().map_err(|error| error.to_string())?.is_none())
    }

    fn part(&mut self) -> Result<Part, String> {
        self.place += 1;
        let (line, damaged) = (self.line()?, format!("it is damaged at line {}", self.place + 1));
        if line.is_empty() {
            return Err("it is damaged: its end is missing".into());
        }
        self.sealer.open(&context(&self.id, self.place), &keys::decode(&line).ok_or(&damaged)?).map_err(|error| match error {
            OpenError::OtherSecret if self.place == 1 => {
                "it was made under another master secret; set `secret` to that one (an embedded store keeps it in <data_dir>/secret)".into()
            }
            _ => damaged,
        })
    }
}

/// Reads all of a backup, and writes nothing.
pub fn verify(source: impl BufRead, sealer: &Sealer) -> Result<Contents, String> {
    let mut reader = Reader::new(source, sealer)?;
    let mut contents = Contents::default();
    loop {
        match reader.part()? {
            Part::Records(records) => contents.records += records.len(),
            Part::Audit(events) => contents.audit_records += events.len(),
            Part::End { .. } if !reader.is_at_end()? => {
                return Err("it is damaged: something follows its end".into());
            }
            Part::End { made_at, unreadable } => return Ok(Contents { made_at, unreadable, ..contents }),
        }
    }
}
