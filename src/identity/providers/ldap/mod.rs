//! LDAP and Active Directory: search for the user, then bind as them.

mod connection;
pub(crate) mod entry;
mod free_ipa;
mod groups;
mod servers;
mod settings;
mod users;

use async_trait::async_trait;
use ldap3::LdapResult;
use quick_cache::sync::Cache;
use serde_json::json;

use self::connection::{Connection, Failure, no_such_base};
use self::servers::Servers;
use self::users::{Found, several};
use super::protocol::UserSearch;
use super::{AccountName, Checkpoint, ExternalUsers, Kind, PasswordFlow, Protocol, ProviderState, Recheck, UserLookup};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::policy::Identity;

pub(super) const KIND: Kind = Kind { name: "ldap", label: "LDAP", keys: settings::KEYS, build: settings::build };

/// What a server answers a bind with when the fault is not its own. Some use the last two for a locked account.
const REFUSALS: [u32; 5] = [48, 49, 50, 19, 53];

struct Directory {
    servers: Servers,
    layout: settings::Layout,
    users: ExternalUsers,
    signs_in: bool,
    last_passwords: LastPasswords,
}

/// Active Directory says "locked" whatever the password. So that only the user is told, this keeps a keyed hash of the
/// password that last worked: in memory, and too short to find a password from.
struct LastPasswords(String, Cache<String, [u8; 3]>);

impl Default for LastPasswords {
    fn default() -> Self {
        Self(keys::random_secret(), Cache::new(10_000))
    }
}

impl LastPasswords {
    fn mark(&self, dn: &str, password: &str) -> [u8; 3] {
        keys::sha256(keys::fingerprint(&[&self.0, dn, password])).first_chunk().copied().unwrap_or_default()
    }
}

/// A session keeps nothing of its sign-in. This only marks it as one that the directory is asked about.
fn state() -> ProviderState {
    ProviderState { grant: None, ticket: Some(json!("ldap")) }
}

impl Directory {
    /// What to tell a user whose password is right, and who is refused even so.
    fn explain(&self, answer: &LdapResult, dn: &str, password: &str) -> Option<&'static str> {
        match answer.text.split_once(", data ")?.1.split(',').next()? {
            "532" | "773" => {
                Some("You must change your password. Change it with your organisation, then sign in again.")
            }
            "533" => Some("Your account is disabled."),
            "701" => Some("Your account has expired."),
            "530" | "531" => Some("Your account may not sign in at this time, or from here."),
            "775" if self.last_passwords.1.get(dn) == Some(self.last_passwords.mark(dn, password)) => {
                Some("Your account is locked after too many wrong passwords. Wait, or ask your administrator.")
            }
            _ => None,
        }
    }

    /// The inner error refuses the user.
    async fn describe(
        &self,
        connection: &mut Connection,
        found: Found,
        now: Time,
    ) -> Result<Result<Identity, Refusal>, Failure> {
        let refused = |why: &str, who: &str| {
            Reason::Forbidden
                .says(format!("Your account {why}."))
                .because(format!("{}: {who} {why}", self.users.admission.section))
        };
        let entry = match found {
            Found::One(entry) => entry,
            Found::Nobody => return Ok(Err(refused("is not in the directory", "the user"))),
            Found::Several(dns) => {
                let cause = format!("{}: {}", self.users.admission.section, several(&dns));
                let detail = "Your name is in the directory more than once. Tell your administrator.";
                return Ok(Err(Reason::Forbidden.says(detail).because(cause)));
            }
        };
        match entry.why_inactive(now) {
            Some(why) => Ok(Err(refused(why, &entry.dn))),
            None => self.layout.identity(connection, &entry).await.map(Ok),
        }
    }
}

#[async_trait]
impl Protocol for Directory {
    fn external(&self) -> Option<&ExternalUsers> {
        Some(&self.users)
    }

    fn passwords(&self) -> Option<&dyn PasswordFlow> {
        self.signs_in.then_some(self)
    }

    fn directory(&self) -> Option<&dyn UserLookup> {
        Some(self)
    }

    fn search(&self) -> Option<&dyn UserSearch> {
        Some(self)
    }

    async fn recheck(
        &self,
        _: &mut ProviderState,
        known: &Identity,
        _: &dyn Checkpoint,
        now: Time,
    ) -> Result<Recheck, Refusal> {
        self.recheck_user(known, now).await
    }

    async fn check_online(&self, _: &str) -> Result<Option<String>, Refusal> {
        let check = |mut connection: Connection| async move {
            for base in self.layout.group_base_dn.iter().chain([&self.layout.base_dn]) {
                connection.search_base(base, &["1.1"]).await?.ok_or_else(|| no_such_base(base))?;
            }
            Ok(())
        };
        self.servers.check_each(check).await.map(|()| Some("it answers, and takes the bind".into()))
    }
}

#[async_trait]
impl PasswordFlow for Directory {
    fn is_named_by(&self, typed: &str) -> bool {
        typed.contains('\\')
    }

    /// The directory decides which spellings are one name.
    async fn account_name(&self, typed: &str, now: Time) -> Result<Option<AccountName>, Refusal> {
        let find = |mut connection: Connection| async move { self.layout.by_login(&mut connection, typed).await };
        let found = self.servers.run(find).await?;
        let Found::One(entry) = found else {
            let name = self.layout.without_domain(typed).to_lowercase();
            return Ok(Some(AccountName { name, subject: None, is_closed: true }));
        };
        Ok(Some(AccountName {
            name: entry.text(&self.layout.username_attribute).unwrap_or(&entry.dn).to_lowercase(),
            subject: self.layout.id_of(&entry),
            is_closed: entry.why_inactive(now).is_some(),
        }))
    }

    async fn check(
        &self,
        typed: &str,
        password: &str,
        now: Time,
    ) -> Result<Result<(Identity, ProviderState), String>, Refusal> {
        let find = |mut connection: Connection| async move {
            self.layout.by_login(&mut connection, typed).await.map(|found| match found {
                Found::One(entry) => Ok(entry),
                Found::Nobody => Err("the directory has no such user".to_owned()),
                Found::Several(dns) => Err(several(&dns)),
            })
        };
        let (entry, answer) = match self.servers.try_password(find, password).await? {
            Ok(tried) => tried,
            Err(why) => return Ok(Err(why)),
        };
        if answer.rc != 0 {
            let cause = format!("the directory refuses {:?}", entry.dn);
            let text = format!("{:.200}", answer.to_string());
            if !REFUSALS.contains(&answer.rc) {
                return Err(self.servers.fault(&format!("{cause}: {text}")));
            }
            // The cause goes into the audit trail, which has none of a server's own text.
            tracing::info!(dn = entry.dn, answer = text, "the directory refused a bind");
            return match self.explain(&answer, &entry.dn, password) {
                Some(detail) => {
                    Err(Reason::Forbidden.says(detail).because(format!("{cause}. They were told: {detail}")))
                }
                None => Ok(Err(cause)),
            };
        }
        self.last_passwords.1.insert(entry.dn.clone(), self.last_passwords.mark(&entry.dn, password));
        let describe = |mut connection: Connection| {
            let found = Found::One(entry.clone());
            async move { self.describe(&mut connection, found, now).await }
        };
        Ok(Ok((self.servers.run(describe).await??, state())))
    }
}

#[async_trait]
impl UserLookup for Directory {
    async fn recheck_user(&self, known: &Identity, now: Time) -> Result<Recheck, Refusal> {
        let find = |mut connection: Connection| async move {
            let found = self.layout.by_id(&mut connection, &known.subject).await?;
            self.describe(&mut connection, found, now).await
        };
        Ok(self.servers.run(find).await?.map_or_else(Recheck::Refused, Recheck::Confirmed))
    }

    fn session_state(&self) -> Option<ProviderState> {
        self.signs_in.then(state)
    }
}

#[async_trait]
impl UserSearch for Directory {
    async fn find_user(&self, username: &str, now: Time) -> Result<Identity, Refusal> {
        let find = |mut connection: Connection| async move {
            let found = self.layout.by_name(&mut connection, username).await?;
            self.describe(&mut connection, found, now).await
        };
        self.servers.run(find).await?
    }

    async fn find_by_login(&self, typed: &str, now: Time) -> Result<Identity, Refusal> {
        let find = |mut connection: Connection| async move {
            let found = self.layout.by_login(&mut connection, typed).await?;
            self.describe(&mut connection, found, now).await
        };
        self.servers.run(find).await?
    }

    async fn knows_username(&self, username: &str) -> Result<bool, Refusal> {
        let find = |mut connection: Connection| async move { self.layout.by_name(&mut connection, username).await };
        Ok(!matches!(self.servers.run(find).await?, Found::Nobody))
    }

    async fn knows_email(&self, email: &str) -> Result<bool, Refusal> {
        let find = |mut connection: Connection| async move { self.layout.knows_email(&mut connection, email).await };
        self.servers.run(find).await
    }
}
