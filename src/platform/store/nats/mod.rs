//! The store for any number of replicas: one JetStream KV bucket.
//!
//! It speaks to the bucket's stream rather than through the client's KV wrapper, which reads from any follower (a
//! revoked session could come back) and cannot set a time to live on an update.

mod clock;
mod connect;
mod foreign;
mod journal;
mod message;
mod presence;
mod watch;

use std::error::Error;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_nats::connection::State;
use async_nats::header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE;
use async_nats::jetstream::stream::{LastRawMessageError, LastRawMessageErrorKind, Stream};
use async_nats::jetstream::{self, ErrorCode};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use connect::Link;
pub use connect::{NatsOptions, Secret};
pub use foreign::Foreign;
use message::{Message, decode, is_removal};
use watch::Liveness;

use super::{Changes, Entry, Expect, ExpectedStore, Page, Revision, StoreError};
use crate::platform::base::refusal::with_sources;
use crate::platform::base::time::Time;

const ATTEMPTS: u32 = 6;
/// Lets a rival's write, which a cluster may still be agreeing on, become readable.
const PAUSE: Duration = Duration::from_millis(10);
const PARALLEL_READS: usize = 32;

pub struct Nats {
    options: NatsOptions,
    link: OnceLock<Link>,
    liveness: Liveness,
    expected: ExpectedStore,
    /// Whether the bucket is known to have held its mark.
    was_marked: AtomicBool,
    pub(super) changes: Arc<Changes>,
    pub(super) write_fault: super::write_fault::WriteFault,
    clock: clock::Clock,
}

impl Nats {
    /// Takes the bucket as it is, and creates it if need be.
    pub async fn open(options: NatsOptions) -> Result<Arc<Self>, StoreError> {
        Self::open_expecting(options, ExpectedStore::Anything).await
    }

    /// Fails only for what waiting will not mend. A server that is down, or a bucket that is lost, is picked up when it
    /// is back.
    pub async fn open_expecting(options: NatsOptions, expected: ExpectedStore) -> Result<Arc<Self>, StoreError> {
        let liveness = Liveness::new(options.max_staleness);
        let was_marked = (expected == ExpectedStore::Marked).into();
        let store = Arc::new(Self {
            options,
            link: OnceLock::new(),
            liveness,
            expected,
            was_marked,
            changes: Arc::default(),
            write_fault: Default::default(),
            clock: clock::Clock::new(),
        });
        let first = watch::begin(&store).await;
        if let Err(error @ StoreError::Misconfigured(_)) = first {
            return Err(error);
        }
        tokio::spawn(watch::forever(store.clone(), first));
        Ok(store)
    }

    pub(super) fn check_live(&self) -> Result<(), StoreError> {
        self.liveness.check()
    }

    pub(super) fn check_clock(&self) -> Result<(), StoreError> {
        match self.clock.has_jumped() {
            true => Err(StoreError::Unavailable("this machine's clock has jumped".into())),
            false => Ok(()),
        }
    }

    /// The id of the server that it is connected to, and the name of that server's cluster.
    pub(crate) fn server(&self) -> Option<(String, Option<String>)> {
        self.link.get().map(|link| link.client.server_info()).map(|info| (info.server_id, info.cluster))
    }

    /// Fails at once during an outage, so that requests do not queue up to hit the server when it returns.
    fn link(&self) -> Result<&Link, StoreError> {
        self.check_live()?;
        self.check_clock()?;
        let link = self.link.get().filter(|link| link.client.connection_state() == State::Connected);
        link.ok_or_else(|| StoreError::Unavailable("the connection to NATS is down".into()))
    }

    fn subject(&self, key: &str) -> String {
        format!("$KV.{}.{key}", self.options.bucket)
    }

    pub(super) async fn get(&self, key: &str) -> Result<Option<Entry>, StoreError> {
        Ok(self.last(key).await?.1)
    }

    /// In the order of writing, one round trip an entry. The server's list of all keys would not be paged.
    pub(super) async fn page(
        &self,
        prefix: Option<&str>,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<(String, Entry, String)>, StoreError> {
        let filter = self.subject(&prefix.map_or(">".into(), |prefix| format!("{prefix}.>")));
        let start = self.subject("").len();
        let mut sequence: u64 = after.map_or(0, |cursor| cursor.parse().unwrap_or(u64::MAX >> 2)).min(u64::MAX >> 2);
        let mut items = Vec::new();
        let mut left = limit;
        while left > 0 {
            // Asked from the very start, the server first walks through every key that fits the filter.
            let asked = if sequence == 0 { ">" } else { &filter };
            let message = match self.link()?.stream.get_first_raw_message_by_subject(asked, sequence + 1).await {
                Ok(message) => message,
                Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => {
                    return Ok(Page { items, next: None });
                }
                Err(error) => return Err(unavailable(error)),
            };
            sequence = message.sequence;
            if message.subject.starts_with(filter.trim_end_matches('>')) {
                let key = message.subject.get(start..).unwrap_or_default().to_owned();
                items.extend(decode(message).1.map(|entry| (key, entry, sequence.to_string())));
                left -= 1;
            }
        }
        Ok(Page { items, next: Some(sequence.to_string()) })
    }

    async fn last(&self, key: &str) -> Result<(Revision, Option<Entry>), StoreError> {
        let found = last_message(&self.link()?.stream, &self.subject(key)).await.map_err(unavailable);
        // If the clock jumped meanwhile, a record would seem to have expired.
        self.check_clock().and(found)
    }

    /// Whether its last message is a removal. Unlike a value that seems to have expired, that depends on no clock.
    async fn is_removed(&self, key: &str) -> Result<bool, StoreError> {
        match self.link()?.stream.get_last_raw_message_by_subject(&self.subject(key)).await {
            Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(false),
            found => Ok(is_removal(&found.map_err(unavailable)?.headers)),
        }
    }

    pub(super) async fn keys(&self, prefix: &str, most: usize) -> Result<Vec<String>, StoreError> {
        let subjects =
            self.link()?.stream.info_with_subjects(self.subject(&format!("{prefix}.>"))).await.map_err(unavailable)?;
        let start = self.subject("").len();
        let keys = subjects.map_ok(|(mut subject, _)| subject.split_off(start));
        keys.take(most).try_collect().await.map_err(unavailable)
    }

    pub(super) async fn list(&self, prefix: &str) -> Result<Vec<(String, Entry)>, StoreError> {
        let mut keys = self.keys(prefix, usize::MAX).await?;
        keys.sort();
        let reads = stream::iter(keys).map(|key| async move { Ok(self.get(&key).await?.map(|entry| (key, entry))) });
        reads.buffered(PARALLEL_READS).try_filter_map(|found| async { Ok(found) }).try_collect().await
    }

    pub(super) async fn put(
        &self,
        key: &str,
        value: Bytes,
        expect: Expect,
        expires_at: Option<Time>,
    ) -> Result<Option<Revision>, StoreError> {
        self.write(key, &Message::Value(value, expires_at), expect).await
    }

    pub(super) async fn put_quietly(
        &self,
        key: &str,
        value: Bytes,
        old: Revision,
        expires_at: Option<Time>,
    ) -> Result<Option<Revision>, StoreError> {
        self.write(key, &Message::Quiet(value, expires_at), Expect::Revision(old)).await
    }

    pub(super) async fn delete(&self, key: &str) -> Result<(), StoreError> {
        self.write(key, &Message::Removal, Expect::Anything).await.map(drop)
    }

    pub(super) async fn discard(&self, key: &str) -> Result<(), StoreError> {
        self.publish(key, &Message::Removal, None, Time::default()).await.map(drop)
    }

    /// A message must outlast the one that it replaces, so even a write that expects anything finds out which that is.
    async fn write(&self, key: &str, message: &Message, expect: Expect) -> Result<Option<Revision>, StoreError> {
        let replace = |old: Revision| self.publish(key, message, Some(old.number), old.kept_until);
        if let Expect::Revision(old) = expect {
            return replace(old).await;
        }
        let mut old = Revision::new(0);
        for attempt in 0..ATTEMPTS {
            if let Some(written) = replace(old).await? {
                return Ok(Some(written));
            }
            if attempt > 0 {
                if matches!(message, Message::Removal) && self.is_removed(key).await? {
                    return Ok(Some(old));
                }
                tokio::time::sleep(PAUSE * (1 << attempt)).await;
            }
            old = match self.last(key).await? {
                (_, Some(_)) if expect == Expect::Absent => return Ok(None),
                (revision, _) => revision,
            };
        }
        match expect {
            // No other writer may hold off a revocation. What is kept for ever outlasts whatever they wrote.
            Expect::Anything => self.publish(key, message, None, Time::NEVER).await,
            _ => Ok(None),
        }
    }

    /// `None` when the key's last message is not the one expected.
    async fn publish(
        &self,
        key: &str,
        message: &Message,
        expected: Option<u64>,
        kept_until: Time,
    ) -> Result<Option<Revision>, StoreError> {
        let (mut headers, payload, kept_until) = message.encode(kept_until);
        expected.inspect(|sequence| headers.insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, sequence.to_string()));
        let sent = self.link()?.jetstream.publish_with_headers(self.subject(key), headers, payload).await;
        match sent.map_err(unavailable)?.await {
            Ok(ack) => Ok(Some(Revision { number: ack.sequence, kept_until })),
            Err(error) => match code(&error) {
                Some(ErrorCode::STREAM_WRONG_LAST_SEQUENCE | ErrorCode::STREAM_WRONG_LAST_SEQUENCE_CONSTANT) => {
                    Ok(None)
                }
                // The server has answered, and said no. A silence is an outage, which the watch reports.
                Some(_) => Err(unavailable(error)).inspect_err(|error| self.write_fault.note(error)),
                None => Err(unavailable(error)),
            },
        }
    }
}

/// A key's last message, from the stream's leader. A key with none has revision 0.
async fn last_message(stream: &Stream<()>, subject: &str) -> Result<(Revision, Option<Entry>), LastRawMessageError> {
    match stream.get_last_raw_message_by_subject(subject).await {
        Ok(message) => Ok(decode(message)),
        Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok((Revision::new(0), None)),
        Err(error) => Err(error),
    }
}

/// The server's own error code, wherever the client put it.
fn code(error: &(dyn Error + 'static)) -> Option<ErrorCode> {
    let mut chain = std::iter::successors(Some(error), |error| (*error).source());
    chain.find_map(|error| error.downcast_ref::<jetstream::Error>()).map(jetstream::Error::error_code)
}

fn unavailable(error: impl Error) -> StoreError {
    StoreError::Unavailable(format!("NATS: {}", with_sources(&error)))
}
