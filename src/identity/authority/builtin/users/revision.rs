//! Takes in what a provider has said of a user.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{User, UserKey, Users};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::policy::Identity;

const FRESH: Duration = Duration::from_millis(250);

#[derive(Clone, Serialize, Deserialize)]
pub enum Answer {
    /// They have been admitted.
    Confirmed { provider: String, identity: Identity },
    /// Their tokens pause until they are confirmed again. Strangers get no record.
    NotAdmitted { identity: Identity, why: String },
    /// The same. But if they have been confirmed since the refused grant went `stale_at`, it was the grant that was too
    /// old, and not the user who was refused.
    Refused { stale_at: Time, why: String },
}

/// An answer that must be audited, and so is written by a change.
#[derive(Serialize, Deserialize)]
pub struct Revision {
    pub user: UserKey,
    /// As backends see it.
    pub name: String,
    answer: Answer,
    at: Time,
    /// The details of its audit records.
    pub news: Vec<String>,
}

pub enum Revised {
    /// There was nothing to audit, so the answer is written. This is the user's record now, if they have one.
    Quietly(Option<Box<User>>),
    NotYet(Box<Revision>),
}

impl Users {
    pub(in crate::identity) async fn revise(
        &self,
        key: &UserKey,
        answer: &Answer,
        now: Time,
    ) -> Result<Revised, Refusal> {
        let mut revision = None;
        let is_quiet = |before: Option<&User>, after: &mut User| {
            let news = self.news(before, after);
            let name = after.id(&self.config);
            revision =
                (!news.is_empty()).then(|| Revision { user: key.clone(), name, answer: answer.clone(), at: now, news });
            revision.is_none()
        };
        let user = self.write_answer(key, answer, now, is_quiet).await?;
        Ok(revision.map_or(Revised::Quietly(user.map(Box::new)), |revision| Revised::NotYet(revision.into())))
    }

    /// It leaves `mark` in the record, unless another write has come first. So each is recorded once among all replicas.
    pub(in crate::identity) async fn make_revision(
        &self,
        revision: &Revision,
        mark: &str,
        is_resumed: bool,
    ) -> Result<(), Refusal> {
        let is_due = |before: Option<&User>, after: &mut User| {
            let holds = match revision.answer {
                // The provider may have refused them since, which leaves no trace on a user who is suspended.
                Answer::Confirmed { .. } => !is_resumed && self.news(before, after) == revision.news,
                Answer::NotAdmitted { .. } | Answer::Refused { .. } => before.is_some_and(|user| {
                    let is_overtaken = is_resumed && user.confirmed_at > Some(revision.at);
                    !user.is_refused() && !is_overtaken
                }),
            };
            holds && after.marks.add(mark)
        };
        self.write_answer(&revision.user, &revision.answer, revision.at, is_due).await.map(drop)
    }

    pub(in crate::identity) async fn has_mark(&self, key: &UserKey, mark: &str) -> Result<bool, Refusal> {
        Ok(self.records.get::<User>(key.as_str()).await?.is_some_and(|user| user.marks.has(mark)))
    }

    /// `may_write` sees the record before and after. Returns it as it then is.
    async fn write_answer(
        &self,
        key: &UserKey,
        answer: &Answer,
        now: Time,
        mut may_write: impl FnMut(Option<&User>, &mut User) -> bool,
    ) -> Result<Option<User>, Refusal> {
        let mut known = None;
        let next = |stored: Option<User>| {
            known = stored;
            let Some(mut after) = self.after(known.as_ref(), answer, now)? else { return Ok(None) };
            Ok(may_write(known.as_ref().filter(|user| !user.deleted), &mut after).then_some(after))
        };
        let user = self.records.rewrite(key.as_str(), next).await?.or_else(|| known.clone());
        if let (Answer::Confirmed { .. }, Some(user)) = (answer, user.as_ref().filter(|user| !user.deleted)) {
            self.enter(key, known.as_ref(), user, now).await?;
        }
        Ok(user)
    }

    /// `None` if the answer changes nothing.
    fn after(&self, known: Option<&User>, answer: &Answer, now: Time) -> Result<Option<User>, Refusal> {
        let live = known.filter(|user| !user.deleted).cloned();
        Ok(match answer {
            Answer::Confirmed { provider, identity } => {
                let epoch = known.map_or(0, |user| user.epoch);
                let user = live.unwrap_or_else(|| User { epoch, ..User::new(identity.clone(), now) });
                // A write outdates all the user's cached credentials, so what was said a moment ago is not written again.
                let is_same = user.identity == *identity && user.confirmed_at.is_some_and(|at| now < at + FRESH);
                let server = self.settings_of(provider)?.server.clone();
                let provider = Some(provider.clone());
                let identity = identity.clone();
                (!is_same).then_some(User {
                    provider,
                    server,
                    identity,
                    confirmed_at: Some(now),
                    refusal: None,
                    ..user
                })
            }
            Answer::NotAdmitted { identity, why } => {
                live.map(|user| User { identity: identity.clone(), ..user }.refused(why))
            }
            Answer::Refused { stale_at, why } => {
                live.filter(|user| user.confirmed_at.is_some_and(|at| at <= *stale_at)).map(|user| user.refused(why))
            }
        })
    }

    fn news(&self, before: Option<&User>, after: &User) -> Vec<String> {
        let Some(before) = before else { return Vec::new() };
        let suspension = match (before.is_refused(), after.is_refused()) {
            (false, true) => Some(format!("suspended: {}", after.why_suspended(&self.config).unwrap_or_default())),
            (true, false) => Some("no longer suspended: their provider has confirmed them".into()),
            (false, false) | (true, true) => None,
        };
        let old = before.current_roles(&self.config).join(" ");
        let new = after.current_roles(&self.config).join(" ");
        let roles = (old != new).then(|| format!("roles, by their provider's groups: from [{old}] to [{new}]"));
        suspension.into_iter().chain(roles).collect()
    }

    /// Brings the indexes up to date.
    async fn enter(&self, key: &UserKey, known: Option<&User>, user: &User, now: Time) -> Result<(), Refusal> {
        self.directory.add(key, user).await?;
        if known.is_none_or(|known| known.searched_texts(&self.config) != user.searched_texts(&self.config)) {
            if let Some(known) = known {
                self.directory.remove_emails(key, known, Some(user)).await?;
            }
            self.directory.add_prefixes(key, user).await?;
        }
        if user.is_admin_by_groups(&self.config) {
            self.note_admin_by_groups(key, now).await?;
        }
        Ok(())
    }
}
