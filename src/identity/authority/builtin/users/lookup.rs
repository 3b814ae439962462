//! From what someone calls a user to their id, and from an id back to their names.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::list::Listed;
use super::{User, UserKey, Users};
use crate::config::Settings;
use crate::identity::providers::AccountName;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::{Row, Start};

const READS_AT_ONCE: usize = 16;
/// How many users of one name are mentioned.
const MAX_MENTIONED: usize = 20;
/// How many users whose names start alike are compared, when there are too many users to sort.
const MAX_COMPARED: usize = 2000;

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Person {
    pub id: String,
    pub username: Option<String>,
    pub email: Option<String>,
    /// Null for a password account.
    pub provider: Option<String>,
}

impl Person {
    pub fn new(user: &User, config: &Settings) -> Self {
        Self {
            id: user.id(config),
            username: user.identity.username().map(Into::into),
            email: user.identity.email().map(Into::into),
            provider: user.provider.clone(),
        }
    }

    /// What is shown beside an id: the username and the email, as far as they say more than the id does.
    pub fn names_beside(id: &str, username: Option<&str>, email: Option<&str>) -> String {
        let username = username.filter(|name| *name != id && Some(*name) != email);
        let email = email.filter(|email| *email != id);
        username.into_iter().chain(email).collect::<Vec<_>>().join(", ")
    }
}

impl fmt::Display for Person {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = Self::names_beside(&self.id, self.username.as_deref(), self.email.as_deref());
        if names.is_empty() { f.write_str(&self.id) } else { write!(f, "{} ({names})", self.id) }
    }
}

/// Whom a name stands for.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Lookup {
    /// The name itself, if no user has it.
    pub id: String,
    /// If the name is an id: up to 20 other users who have it as their username or email.
    pub others: Vec<Person>,
    /// What else the audit trail may call them.
    #[serde(skip)]
    pub aliases: Vec<String>,
}

impl Lookup {
    pub fn unchanged(name: &str) -> Self {
        Self { id: name.into(), others: Vec::new(), aliases: Vec::new() }
    }
}

type Named = (UserKey, Person);

/// Someone who has an id, or had it until they were deleted.
pub(super) struct Owner {
    pub live: Option<Named>,
}

impl Users {
    /// `name` is an id, a username, an email or an app's `sub`. An id wins. Otherwise, only one user may fit.
    ///
    /// A deleted user's id wins too, or deleting them twice would delete someone else of that name.
    pub async fn look_up(&self, name: &str, now: Time) -> Result<Lookup, Refusal> {
        let rows = self.rows(Start::First).await?;
        let (owner, mut others) = self.named_among(rows.as_ref().map(|rows| rows.as_slice()), name.trim()).await?;
        let person = match owner {
            Some(owner) => owner.live,
            None if others.len() > 1 => return Err(several(name, &others)),
            None => others.pop(),
        };
        let others = others.into_iter().take(MAX_MENTIONED).map(|(_, other)| other).collect();
        let Some((_, person)) = person else {
            return Ok(Lookup {
                id: name.into(),
                others,
                aliases: self.strangers_sign_in_names(name.trim(), now).await,
            });
        };
        let aliases = self.sign_in_name(&person).into_iter().chain([name.to_owned()]).collect();
        Ok(Lookup { id: person.id, others, aliases })
    }

    /// A directory's user who has no account yet is refused under this name.
    fn sign_in_name(&self, person: &Person) -> Option<String> {
        let provider = self.config.provider(person.provider.as_ref()?)?;
        provider.passwords()?;
        Some(format!("{}:{}", provider.name, person.username.as_ref()?))
    }

    /// The same for someone who still has none. Only a directory knows whose an email is.
    async fn strangers_sign_in_names(&self, name: &str, now: Time) -> Vec<String> {
        let mut all = Vec::new();
        for provider in &self.config.providers {
            let Some(flow) = provider.passwords() else { continue };
            let asked =
                if name.contains(['@', '\\']) { flow.account_name(name, now).await.ok().flatten() } else { None };
            all.push(format!("{}:{}", provider.name, asked.as_ref().map_or(name, |asked| &asked.name)));
        }
        all
    }

    /// The accounts that a sign-in at a directory may have been for, newest first. If the directory has nobody of that
    /// name, they are those that had it.
    pub async fn meant_by(&self, provider: &str, typed: &str, found: &AccountName) -> Result<Vec<User>, Refusal> {
        if let Some(subject) = &found.subject {
            let key = UserKey::external(provider, &self.settings_of(provider)?.server, subject);
            return Ok(self.live(key).await?.into_iter().map(|(_, user)| user).collect());
        }
        let mut users = self.called(&found.name).await?;
        if users.is_empty() && !typed.eq_ignore_ascii_case(&found.name) {
            users = self.called(typed).await?;
        }
        users.retain(|user| user.provider.as_deref() == Some(provider));
        users.sort_by_key(|user| Reverse(user.created_at));
        users.truncate(MAX_MENTIONED);
        Ok(users)
    }

    /// Whose id this is, and who else is called so.
    pub(super) async fn named_among(
        &self,
        rows: Option<&[Arc<Row<Listed>>]>,
        name: &str,
    ) -> Result<(Option<Owner>, Vec<Named>), Refusal> {
        let mut named = match rows {
            Some(rows) => self.named_in_rows(rows, name).await?,
            None => self.named_in_index(name).await?,
        };
        let mut owner = self.owner_of(name).await?;
        let exact = named.iter().find(|(_, person)| person.id == name);
        let is_certain = owner.as_ref().and_then(|owner| owner.live.as_ref()).is_some_and(|(_, own)| own.id == name);
        if exact.is_some() && !is_certain {
            owner = Some(Owner { live: exact.cloned() });
        }
        if let Some((own, _)) = owner.as_ref().and_then(|owner| owner.live.as_ref()) {
            named.retain(|(key, _)| key != own);
        }
        Ok((owner, named))
    }

    async fn named_in_rows(&self, rows: &[Arc<Row<Listed>>], name: &str) -> Result<Vec<Named>, Refusal> {
        let name = name.to_lowercase();
        let may_be_subject = keys::is_hex(&name, 32);
        let mut named = Vec::new();
        for row in rows {
            let Listed { person, texts, subject } = &row.about;
            let mut fits = texts.contains(&name) || subject.as_ref() == Some(&name);
            let may_fit = fits || (may_be_subject && subject.is_none());
            if !may_fit {
                continue;
            }
            let Some(key) = UserKey::parse(&row.id) else { continue };
            if !fits && let Some((_, user)) = self.live(key.clone()).await? {
                fits = self.subject_for_apps(&key, &user).await? == name;
            }
            named.extend(fits.then(|| (key, person.clone())));
        }
        Ok(named)
    }

    async fn named_in_index(&self, name: &str) -> Result<Vec<Named>, Refusal> {
        Ok(self.called(name).await?.iter().map(|user| (user.key(), Person::new(user, &self.config))).collect())
    }

    async fn called(&self, name: &str) -> Result<Vec<User>, Refusal> {
        let name = name.to_lowercase();
        let mut alike = self.directory.by_prefix(&name, if name.is_empty() { 0 } else { MAX_COMPARED }).await?;
        alike.retain(|user| user.searched_texts(&self.config).contains(&name));
        Ok(alike)
    }

    /// As `find_key`, but it never waits for a walk through all users.
    async fn owner_of(&self, id: &str) -> Result<Option<Owner>, Refusal> {
        let named = |key, user: &User| Owner { live: (!user.deleted).then(|| (key, Person::new(user, &self.config))) };
        let mut former = Vec::new();
        for key in self.directory.keys_of(id) {
            let Some(user) = self.records.get_for_list::<User>(key.as_str()).await? else { continue };
            if !user.deleted && (user.provider.is_none() || user.id(&self.config) == id) {
                return Ok(Some(named(key, &user)));
            }
            former.push(named(key, &user));
        }
        if let Some(key) = self.directory.entered_key(id).await?
            && let Some(user) = self.records.get_for_list::<User>(key.as_str()).await?
        {
            former.insert(0, named(key, &user));
        }
        Ok(former.into_iter().min_by_key(|owner| owner.live.is_none()))
    }

    /// Those of these ids that a user has.
    pub async fn people(&self, ids: HashSet<String>) -> Result<HashMap<String, Person>, Refusal> {
        let read = |id: String| async move {
            let live = self.owner_of(&id).await?.and_then(|owner| owner.live);
            Ok::<_, Refusal>(live.map(|(_, person)| (id, person)))
        };
        let reads: Vec<_> = ids.into_iter().map(read).collect();
        let found: Vec<_> = stream::iter(reads).buffered(READS_AT_ONCE).try_collect().await?;
        Ok(found.into_iter().flatten().collect())
    }
}

fn several(name: &str, named: &[Named]) -> Refusal {
    let mut lines: Vec<_> = named.iter().take(MAX_MENTIONED).map(|(_, person)| person.to_string()).collect();
    lines.extend((named.len() > MAX_MENTIONED).then(|| "and more".to_owned()));
    Reason::Conflict
        .says(format!("{} users are called {name:.254}. Give the id of one:\n{}", named.len(), lines.join("\n")))
        .because(format!("{} users have the name that was given", named.len()))
}
