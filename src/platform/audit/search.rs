//! Reads the audit trail, newest first, by merging its journals.

use std::net::IpAddr;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::summary::{self, BLOCK, CHUNK};
use super::{Audit, EVENTS_AN_ENTRY, Event, EventKind, JOURNALS, TOOL_CALLS};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::Sealer;
use crate::platform::store::{Journal, Page};

const SUMMARIES_AT_ONCE: u64 = 32;
/// A search looks at this many records, then hands back a cursor, so that every request ends.
const MAX_SCAN: usize = 50_000;

#[derive(Clone, Default)]
pub struct Filter {
    pub event: Option<EventKind>,
    /// Who did it, or to whom.
    pub user: Option<String>,
    /// Other names of that user.
    pub aliases: Vec<String>,
    pub address: Option<IpAddr>,
    pub text: Option<String>,
    pub since: Option<Time>,
    pub until: Option<Time>,
}

impl Filter {
    pub(super) fn names(&self) -> impl Iterator<Item = &String> {
        self.user.iter().chain(&self.aliases)
    }

    fn matches(&self, event: &Event) -> bool {
        let names = |wanted: &String| {
            [&event.user, &event.target].into_iter().flatten().any(|name| name.eq_ignore_ascii_case(wanted))
        };
        let holds = |wanted: &String| {
            let texts = [&event.user, &event.target, &event.detail, &event.request_id].into_iter().flatten().cloned();
            let mut texts = texts.chain([event.event.name()]).chain(event.address.map(|address| address.to_string()));
            texts.any(|text| text.to_lowercase().contains(&wanted.to_lowercase()))
        };
        self.event.is_none_or(|kind| kind == event.event)
            && (self.user.is_none() || self.names().any(names))
            && self.address.is_none_or(|address| event.address == Some(address))
            && self.until.is_none_or(|until| event.at < until)
            && self.text.as_ref().is_none_or(holds)
    }
}

/// Walks one journal backwards.
struct Reader<'a> {
    audit: &'a Audit,
    journal: Journal,
    made: i64,
    first: u64,
    /// The entries from this number on have been dealt with.
    below: u64,
    /// The entries that are to be read next, oldest first.
    candidates: Vec<u64>,
    /// How many summaries to read next time.
    stride: u64,
    /// The newest record that the page before has left.
    position: u64,
    /// Oldest first, each with its position.
    ahead: Vec<(u64, Event)>,
}

fn records_an_entry(journal: Journal) -> u64 {
    if journal.name == TOOL_CALLS.name { EVENTS_AN_ENTRY as u64 } else { 1 }
}

impl Reader<'_> {
    async fn fill(&mut self, sealer: &Sealer, filter: &Filter, since: Time) -> Result<(), Refusal> {
        while self.ahead.is_empty() && (self.below > self.first || !self.candidates.is_empty()) {
            if self.candidates.is_empty() {
                self.choose(filter, since).await?;
                continue;
            }
            let numbers = self.candidates.split_off(self.candidates.len().saturating_sub(CHUNK as usize));
            for (number, events) in self.audit.read(self.journal, sealer, numbers).await? {
                self.ahead.extend((number * records_an_entry(self.journal)..=self.position).zip(events));
            }
            if self.ahead.iter().all(|(_, event)| event.at < since) && !self.ahead.is_empty() {
                (self.below, self.candidates) = (0, Vec::new());
            }
            self.ahead.retain(|(_, event)| event.at >= since);
        }
        Ok(())
    }

    /// Goes back by some blocks, and notes which of their entries may fit.
    async fn choose(&mut self, filter: &Filter, since: Time) -> Result<(), Refusal> {
        let last = (self.below - 1) / BLOCK;
        let blocks = last.saturating_sub(self.stride - 1).max(self.first / BLOCK)..=last;
        let read = |block| self.audit.summary(summary::id_of(self.journal, self.made, block));
        let summaries: Vec<_> =
            stream::iter(blocks.clone()).map(read).buffered(SUMMARIES_AT_ONCE as usize).try_collect().await?;
        for (block, summary) in blocks.clone().zip(summaries) {
            let places = summary.candidates(filter, since).into_iter().chain(summary.covered()..BLOCK);
            self.candidates.extend(
                places.map(|place| block * BLOCK + place).filter(|number| (self.first..self.below).contains(number)),
            );
            if self.below.min((block + 1) * BLOCK) >= block * BLOCK + summary.covered() + 2 * CHUNK {
                self.audit.summaries.ask();
            }
        }
        (self.below, self.stride) = (blocks.start() * BLOCK, (4 * self.stride).min(SUMMARIES_AT_ONCE));
        Ok(())
    }
}

impl Audit {
    /// `after` is the `next` of the page before.
    pub async fn search(
        &self,
        filter: &Filter,
        after: Option<&str>,
        limit: usize,
        now: Time,
    ) -> Result<Page<Event>, Refusal> {
        let mut positions: Vec<u64> = match after {
            Some(cursor) => cursor.split('.').map_while(|number| number.parse().ok()).collect(),
            None => vec![u64::MAX; JOURNALS.len()],
        };
        // A cursor may be from a replica that has fewer journals.
        positions.extend((positions.len() + 1 == JOURNALS.len()).then_some(0));
        if positions.len() != JOURNALS.len() {
            return Err(Reason::BadRequest.says("`after` must be the `next` of an earlier page."));
        }
        self.flush().await;
        let store = &self.records.store;
        let sealer = self.sealer().await?;
        let since = filter.since.unwrap_or_default().max(now - **self.retention.load());
        let mut readers = Vec::new();
        for (journal, position) in JOURNALS.into_iter().zip(positions) {
            let is_wanted = filter.event.is_none_or(|kind| kind.journal().name == journal.name);
            let (span, made) = store.journal_state(journal).await?;
            let below =
                if is_wanted && position > 0 { (position / records_an_entry(journal)).min(*span.end()) + 1 } else { 0 };
            let first = *span.start();
            let candidates = Vec::new();
            let ahead = Vec::new();
            readers.push(Reader { audit: self, journal, made, first, below, candidates, stride: 1, position, ahead });
        }
        let mut items = Vec::new();
        for scanned in 0.. {
            for reader in &mut readers {
                reader.fill(&sealer, filter, since).await?;
            }
            let newest = readers
                .iter_mut()
                .filter(|reader| !reader.ahead.is_empty())
                .max_by_key(|x| x.ahead.last().map(|(_, event)| event.at));
            let Some(reader) = newest else { return Ok(Page { items, next: None }) };
            // A full page goes on to the next match, so that the page after it is not empty.
            let is_match = reader.ahead.last().is_some_and(|(_, event)| filter.matches(event));
            if (is_match && items.len() >= limit) || scanned >= MAX_SCAN {
                break;
            }
            items.extend(reader.ahead.pop().map(|(_, event)| event).filter(|_| is_match));
        }
        Ok(Page {
            items,
            next: Some(
                readers
                    .iter()
                    .map(|reader| reader.ahead.last().map_or(0, |(position, _)| *position).to_string())
                    .collect::<Vec<_>>()
                    .join("."),
            ),
        })
    }
}
