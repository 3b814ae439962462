//! Listing and searching users, when there are too many to sort.

use super::{User, Users};
use crate::platform::base::refusal::Refusal;
use crate::platform::store::Page;

/// A store with no more users than this is simply read.
const SAMPLE: usize = 100;
/// Starts the cursors of a search whose first page came from the index.
const AFTER_INDEX: &str = "~";

impl Users {
    /// A search finds a whole id or email at once, and users whose id, username or email starts so. For any other part it
    /// looks through the users, a stretch a page.
    pub(super) async fn search(
        &self,
        search: Option<&str>,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Page<User>, Refusal> {
        let mut first = Vec::new();
        let part = search.unwrap_or_default().to_lowercase();
        let has = |user: &User, fits: fn(&str, &str) -> bool| {
            user.searched_texts(&self.config).iter().any(|text| fits(text, &part))
        };
        let mut sample = None;
        if let Some(search) = search {
            first.extend(match self.find(search).await {
                Err(refusal) if refusal.is_fault() => return Err(refusal),
                found => found.ok().or(self.by_email(search).await?).map(|(_, user)| user),
            });
            let is_resumed = after.is_some_and(|cursor| cursor.starts_with(AFTER_INDEX));
            sample =
                if after.is_none() { Some(self.records.page::<User>(None, SAMPLE, |_, _| true).await?) } else { None };
            sample = sample.filter(|sample| sample.next.is_some());
            // The index would list all who start so. When they are many, looking through the users finds them sooner.
            let many = if part.chars().count() < 3 { 2 } else { SAMPLE / 4 };
            let is_rare = sample.as_ref().is_some_and(|sample| {
                sample.items.iter().filter(|(_, user)| has(user, |text, part| text.starts_with(part))).count() < many
            });
            let is_rare = is_rare || (after.is_none() && first.len() == limit);
            if is_rare || is_resumed {
                let exact = first.first().map(User::key);
                let found = self.directory.by_prefix(&part, limit - first.len()).await?;
                first.extend(found.into_iter().filter(|user| Some(user.key()) != exact));
                if is_rare && !first.is_empty() {
                    return Ok(Page { items: self.by_id(first, exact.iter().len()), next: Some(AFTER_INDEX.into()) });
                }
            }
        }
        let shown: Vec<_> = first.iter().map(User::key).collect();
        let wanted = |id: &str, user: &User| {
            has(user, |text, part| text.contains(part)) && shown.iter().all(|key| key.as_str() != id)
        };
        let (mark, cursor) = after
            .and_then(|cursor| cursor.strip_prefix(AFTER_INDEX))
            .map_or(("", after), |rest| (AFTER_INDEX, Some(rest).filter(|rest| !rest.is_empty())));
        let sample = sample.map(|Page { items, next }| Page {
            items: items.into_iter().filter(|(id, user)| wanted(id, user)).collect::<Vec<_>>(),
            next,
        });
        first.retain(|_| after.is_none());
        let limit = limit - first.len();
        let page = match sample.filter(|sample| (1..=limit).contains(&sample.items.len())) {
            Some(sample) => sample,
            None => self.records.page(cursor, limit, wanted).await?,
        };
        let kept = first.len();
        first.extend(page.items.into_iter().map(|(_, user)| user));
        Ok(Page { items: self.by_id(first, kept), next: page.next.map(|next| format!("{mark}{next}")) })
    }

    /// Sorts all but the first few.
    fn by_id(&self, mut users: Vec<User>, kept: usize) -> Vec<User> {
        users.get_mut(kept..).unwrap_or_default().sort_by_cached_key(|user| user.id(&self.config).to_lowercase());
        users
    }
}
