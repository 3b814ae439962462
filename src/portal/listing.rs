//! The query of a list: how many, from where, and whose.

use std::collections::HashMap;
use std::future::ready;
use std::sync::Arc;

use serde::Deserialize;
use utoipa::IntoParams;

use crate::identity::authority::{Authority, Lookup, Person, UserKey};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::store::{Row, Slice, Start, Window, place_by_age};

const MAX_LIMIT: usize = 500;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// Default: 50; or all, of one user's.
    #[param(minimum = 1, maximum = 500, nullable = false)]
    limit: Option<usize>,
    /// The `next` of the page before.
    #[param(nullable = false)]
    after: Option<String>,
    /// The `previous` of the page after.
    #[param(nullable = false)]
    before: Option<String>,
}

impl Paging {
    pub fn window(&self) -> Result<Window<'_>, Refusal> {
        let limit = Some(self.limit.unwrap_or(50)).filter(|limit| (1..=MAX_LIMIT).contains(limit));
        let limit = limit.ok_or_else(|| Reason::BadRequest.says("`limit` must be 1 to 500."))?;
        let start = match (&self.after, &self.before) {
            (Some(cursor), _) => Start::After(cursor),
            (None, Some(cursor)) => Start::Before(cursor),
            (None, None) => Start::First,
        };
        Ok(Window { start, limit })
    }

    /// A page of one user's items, which are in order of `place`: when each was made, and its id. With no `limit`, all.
    pub async fn cut<T: Clone>(&self, items: Vec<T>, place: fn(&T) -> (Time, &str)) -> Result<Slice<T>, Refusal> {
        let limit = if self.limit.is_some() { self.window()?.limit } else { usize::MAX };
        let mut rows = Vec::new();
        let mut by_id = HashMap::new();
        for item in items {
            let (created_at, id) = place(&item);
            let row = Row { id: id.to_owned(), place: place_by_age(created_at, id), about: () };
            by_id.insert(row.id.clone(), item);
            rows.push(Arc::new(row));
        }
        Window { limit, ..self.window()? }.read(&rows, |id| ready(Ok(by_id.get(&id).cloned()))).await
    }
}

/// With neither, the list is the caller's own.
#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct OwnerFilter {
    /// For an admin: the user with this id, username, email or app's `sub`.
    #[param(nullable = false)]
    pub user: Option<String>,
    /// For an admin: everyone's, paged.
    #[serde(default)]
    pub all: bool,
}

impl OwnerFilter {
    pub fn user(&self) -> Option<&str> {
        self.user.as_deref()
    }

    /// The user whom it names, if it names one.
    pub async fn owner(&self, authority: &Authority, now: Time) -> Result<Option<(UserKey, Lookup)>, Refusal> {
        let Some(name) = self.user() else { return Ok(None) };
        let found = authority.look_up(name, now).await?;
        match authority.key_of(&found.id).await {
            Ok(key) => Ok(Some((key, found))),
            Err(gone) if gone.is_fault() || found.others.is_empty() => Err(gone),
            Err(gone) => {
                let others: Vec<_> = found.others.iter().map(Person::to_string).collect();
                let detail = format!("The user with this id was deleted. Others of that name:\n{}", others.join("\n"));
                Err(gone.reason.says(detail).because(gone))
            }
        }
    }
}
