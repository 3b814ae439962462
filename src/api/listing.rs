//! The query of a list: how many, from where, and whose.

use serde::Deserialize;
use utoipa::IntoParams;

use crate::refusal::{Reason, Refusal};

const MAX_LIMIT: usize = 500;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// Default: 50.
    #[param(minimum = 1, maximum = 500, nullable = false)]
    limit: Option<usize>,
    /// The `next` of the page before.
    #[param(nullable = false)]
    after: Option<String>,
}

impl Paging {
    pub fn limit(&self) -> Result<usize, Refusal> {
        let limit = Some(self.limit.unwrap_or(50)).filter(|limit| (1..=MAX_LIMIT).contains(limit));
        limit.ok_or_else(|| Reason::BadRequest.says("`limit` must be 1 to 500."))
    }

    pub fn after(&self) -> Option<&str> {
        self.after.as_deref().filter(|cursor| !cursor.is_empty())
    }
}

/// With neither, the list is the caller's own.
#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Whose {
    /// For an admin: this user's.
    #[param(nullable = false)]
    pub user: Option<String>,
    /// For an admin: everyone's, paged.
    #[serde(default)]
    pub all: bool,
}

impl Whose {
    pub fn user(&self) -> Option<&str> {
        self.user.as_deref().filter(|id| !id.is_empty())
    }
}
