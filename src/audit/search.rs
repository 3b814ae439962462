//! Reads the audit trail, newest first, by merging its journals.

use std::net::IpAddr;

use super::{Audit, CONTEXT, Event, EventKind, JOURNALS};
use crate::base::refusal::{Reason, Refusal};
use crate::base::time::Time;
use crate::keys::Sealer;
use crate::store::{Journal, Page, Store};

const CHUNK: u64 = 64;
/// A search looks at this many records, then hands back a cursor, so that no request takes long.
const MAX_SCAN: usize = 5000;

#[derive(Clone, Default)]
pub struct Filter {
    pub event: Option<EventKind>,
    /// Who did it, or to whom.
    pub user: Option<String>,
    pub address: Option<IpAddr>,
    pub text: Option<String>,
    pub since: Option<Time>,
    pub until: Option<Time>,
}

impl Filter {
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
            && self.user.as_ref().is_none_or(names)
            && self.address.is_none_or(|address| event.address == Some(address))
            && self.until.is_none_or(|until| event.at < until)
            && self.text.as_ref().is_none_or(holds)
    }
}

/// Walks one journal backwards.
struct Reader {
    journal: Journal,
    first: u64,
    /// The number of the newest record that has not been taken; 0 when there is none.
    position: u64,
    /// Oldest first.
    ahead: Vec<(u64, Event)>,
}

impl Reader {
    async fn fill(&mut self, store: &Store, sealer: &Sealer, since: Time) -> Result<(), Refusal> {
        while self.ahead.is_empty() && self.position >= self.first {
            let from = self.position.saturating_sub(CHUNK - 1).max(self.first);
            for (number, sealed) in store.read_journal(self.journal, from..=self.position).await? {
                let unreadable = |error| Event::unreadable(self.journal, number, &error);
                self.ahead.push((number, sealer.open(CONTEXT, &sealed).unwrap_or_else(unreadable)));
            }
            let is_past = self.ahead.iter().all(|(_, event)| event.at < since) && !self.ahead.is_empty();
            self.ahead.retain(|(_, event)| event.at >= since);
            self.position = if is_past { 0 } else { self.ahead.last().map_or(from - 1, |(number, _)| *number) };
        }
        Ok(())
    }
}

impl Audit {
    /// `after` is the `next` of the page before.
    pub async fn search(&self, filter: &Filter, after: Option<&str>, limit: usize) -> Result<Page<Event>, Refusal> {
        let positions: Vec<u64> = match after {
            Some(cursor) => cursor.split('.').map_while(|number| number.parse().ok()).collect(),
            None => vec![u64::MAX; JOURNALS.len()],
        };
        if positions.len() != JOURNALS.len() {
            return Err(Reason::BadRequest.says("`after` must be the `next` of an earlier page."));
        }
        self.flush().await;
        let (store, sealer) = (&self.records.store, self.sealer().await?);
        let since = filter.since.unwrap_or_default().max(Time::now() - **self.retention.load());
        let mut readers = Vec::new();
        for (journal, position) in JOURNALS.into_iter().zip(positions) {
            let is_wanted = filter.event.is_none_or(|kind| kind.journal().name == journal.name);
            let span = store.journal_span(journal).await?;
            let position = if is_wanted { position.min(*span.end()) } else { 0 };
            readers.push(Reader { journal, first: *span.start(), position, ahead: Vec::new() });
        }
        let mut items = Vec::new();
        for scanned in 0.. {
            for reader in &mut readers {
                reader.fill(store, &sealer, since).await?;
            }
            let newest = readers
                .iter_mut()
                .filter(|reader| !reader.ahead.is_empty())
                .max_by_key(|x| x.ahead.last().map(|(_, event)| event.at));
            let Some(reader) = newest else { return Ok(Page { items, next: None }) };
            if items.len() >= limit || scanned >= MAX_SCAN {
                break;
            }
            if let Some((number, event)) = reader.ahead.pop() {
                reader.position = number - 1;
                items.extend(Some(event).filter(|event| filter.matches(event)));
            }
        }
        Ok(Page {
            items,
            next: Some(readers.iter().map(|reader| reader.position.to_string()).collect::<Vec<_>>().join(".")),
        })
    }
}
