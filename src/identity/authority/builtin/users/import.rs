//! Imports users with their password hashes: all of a file, or none of it.

use std::collections::HashMap;

use futures_util::{StreamExt, stream};

use super::{User, Users, hasher};
use crate::identity::authority::builtin::users::user_file::{self, Row};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::policy::{Caller, Username, check_email};

const AT_ONCE: usize = 16;

impl Users {
    /// Checks a whole file, and stores nothing.
    pub async fn prepare_import(&self, text: &str, importer: &Caller, now: Time) -> Result<Vec<User>, Refusal> {
        self.password_settings()?;
        let mut users = Vec::new();
        let mut faults = Vec::new();
        let mut seen = HashMap::new();
        let is_role = |name: &str| self.config.roles.names().any(|role| role.eq_ignore_ascii_case(name));
        faults.extend(user_file::check_heading(text, is_role).err());
        for (line, row) in user_file::parse(text) {
            match row.and_then(|row| self.user_from(row, importer, now)) {
                Ok(user) => {
                    let names = [("username", Some(user.identity.subject.as_str())), ("email", user.identity.email())];
                    for (what, value) in
                        names.into_iter().filter_map(|(what, value)| Some((what, value?.to_lowercase())))
                    {
                        // A username can be an email, and either signs in.
                        let (first, theirs) = *seen.entry(value).or_insert((line, what));
                        let same = if theirs == what { what } else { "username or email" };
                        faults.extend((first != line).then(|| (line, format!("line {first} has the same {same}."))));
                    }
                    users.push((line, user));
                }
                Err(fault) => faults.push((line, fault)),
            }
        }
        for (line, user) in &users {
            if self.name_is_taken(&user.identity.subject).await? {
                faults.push((*line, format!("the username {} is taken.", user.identity.subject)));
            } else if let Some(email) = user.identity.email()
                && self.by_email(email).await?.is_some()
            {
                faults.push((*line, format!("another account has the email {email}.")));
            } else if let Err(refusal) = self.check_names(user, importer).await {
                if refusal.is_fault() {
                    return Err(refusal);
                }
                faults.push((*line, refusal.detail.into()));
            }
        }
        if !faults.is_empty() || users.is_empty() {
            faults.sort();
            let lines = faults.iter().map(|(line, fault)| format!("\nline {line}: {fault}")).collect::<String>();
            let lines = if faults.is_empty() { " The file holds no users.".into() } else { lines };
            return Err(Reason::BadRequest
                .says(format!("Nothing was imported.{lines}"))
                .because(format!("an import had {} bad rows", faults.len())));
        }
        Ok(users.into_iter().map(|(_, user)| user).collect())
    }

    fn user_from(&self, row: Row, importer: &Caller, now: Time) -> Result<User, String> {
        let username = Username::try_from(row.username)?;
        row.email.as_deref().map(check_email).transpose()?;
        row.hash.as_deref().map(hasher::check_imported).transpose()?;
        // Spreadsheets are seldom careful about capitals.
        let defined = |role: String| {
            let mut alike = self.config.roles.names().filter(|name| name.eq_ignore_ascii_case(&role));
            alike.next().filter(|_| alike.next().is_none()).map(String::from).unwrap_or(role.clone())
        };
        let roles = self.check_roles(row.roles.into_iter().map(defined).collect())?;
        importer.may_give(&roles, &self.config.roles).map_err(|refusal| refusal.detail)?;
        Ok(User::local(&username, row.email.as_deref(), roles, row.hash, now))
    }

    /// If one is refused, the others are taken back. After a fault they stay, and the change is resumed.
    pub(in crate::identity) async fn insert_all(&self, users: &[User], change: &str) -> Result<(), Refusal> {
        let inserts: Vec<_> = users.iter().map(|user| self.insert_user(user, change)).collect();
        let outcomes: Vec<_> = stream::iter(inserts).buffered(AT_ONCE).collect().await;
        let refusals = outcomes.iter().filter_map(|outcome| outcome.as_ref().err());
        let Some(refusal) = refusals.max_by_key(|refusal| refusal.is_fault()).cloned() else { return Ok(()) };
        if refusal.is_fault() || users.len() == 1 {
            return Err(refusal);
        }
        for (user, outcome) in users.iter().zip(&outcomes) {
            if outcome.is_ok() {
                self.take_back(user).await?;
            }
        }
        Err(Refusal { detail: format!("{} Nothing was imported.", refusal.detail).into(), ..refusal })
    }
}
