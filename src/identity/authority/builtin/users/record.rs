//! A user as they are stored, and who that makes them under today's config.

use serde::{Deserialize, Serialize};

use crate::config::Settings;
use crate::identity::authority::inactive;
use crate::identity::credentials::{Account, Limits, Recipient, UserKey};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::{self, Claims};
use crate::platform::store::{Marks, OnRestore, Owner, Record, SinceBackup};
use crate::policy::{ADMIN, Admission, Admitted, Caller, Identity, USER};

/// The provider of service accounts.
pub const SERVICE: &str = "service";
/// No provider has this for a server, so a replica that knows no service accounts refuses them.
const SERVICE_SERVER: &str = "doorward:service-accounts";

impl UserKey {
    pub fn service(name: &str) -> Self {
        Self::external(SERVICE, SERVICE_SERVER, name)
    }
}

/// `since` is when a password account was made, or when a provider's user was last deleted.
pub(super) fn subject_for_apps(key: &UserKey, since: Time) -> String {
    format!("{:.32}", keys::fingerprint(&["sub", key.as_str(), &since.millis().to_string()]))
}

#[derive(Clone, Serialize, Deserialize)]
pub struct User {
    /// `None` for a password account.
    pub provider: Option<String>,
    /// The provider's issuer or URL.
    pub server: String,
    pub identity: Identity,
    /// Those that an admin assigned. Mapped roles are worked out from the config on each use.
    pub roles: Vec<String>,
    pub password_hash: Option<String>,
    pub password_set_at: Time,
    /// Counts up when their password changes or they are disabled. Sessions and links from before no longer hold.
    pub epoch: u32,
    /// Where they have signed in from with their password, newest first.
    pub addresses: Vec<String>,
    pub disabled: bool,
    pub deleted: bool,
    pub created_at: Time,
    /// When the provider last confirmed the user; `None` since it refused them.
    #[serde(rename = "vouched_at")]
    pub confirmed_at: Option<Time>,
    /// Why it last refused them. It is only shown to admins, so an older replica may drop it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) refusal: Option<String>,
    #[serde(default, skip_serializing_if = "Marks::is_empty")]
    pub(super) marks: Marks,
}

impl Record for User {
    const KIND: &'static str = "user";
    const RESTORE: OnRestore<Self> = OnRestore::Merge(Self::restored);
    const OWNER: Owner = Owner::Installation;
}

impl User {
    pub(super) fn new(identity: Identity, now: Time) -> Self {
        Self {
            provider: None,
            server: String::new(),
            identity,
            roles: Vec::new(),
            password_hash: None,
            password_set_at: now,
            epoch: 0,
            addresses: Vec::new(),
            disabled: false,
            deleted: false,
            created_at: now,
            confirmed_at: None,
            refusal: None,
            marks: Marks::default(),
        }
    }

    pub fn service(name: &str, roles: Vec<String>, now: Time) -> Self {
        let claims = Claims::from_iter([("preferred_username".into(), format!("{SERVICE}:{name}").into())]);
        let user = Self::new(Identity { subject: name.into(), claims }, now);
        Self { provider: Some(SERVICE.into()), server: SERVICE_SERVER.into(), roles, ..user }
    }

    pub fn is_service_account(&self) -> bool {
        self.server == SERVICE_SERVER
    }

    fn restored(mut self, stored: Option<Self>, since: SinceBackup) -> Option<Self> {
        let Some(stored) = stored.filter(|stored| stored.is_account(self.account())) else { return Some(self) };
        // A link that has been used is dead only because its user's epoch has moved on.
        self.epoch = self.epoch.max(stored.epoch);
        if since.was_reset {
            self.password_hash = stored.password_hash;
            self.password_set_at = stored.password_set_at;
            self.addresses = stored.addresses;
            // Reset links go to the email, and the backup's may be the thief's.
            if !stored.deleted {
                self.identity = stored.identity.clone();
            }
        }
        // What a provider has said since is not the backup's to undo.
        if since.is_live && self.provider.is_some() && stored.provider.is_some() {
            self.identity = stored.identity;
            self.confirmed_at = stored.confirmed_at;
            self.refusal = stored.refusal;
        }
        Some(self)
    }

    /// `user`, those that are assigned, and those that their provider's groups give them.
    pub fn all_roles(&self, config: &Settings) -> Vec<String> {
        let mut roles = [self.roles.clone(), self.mapped_roles(config), vec![USER.into()]].concat();
        roles.sort();
        roles.dedup();
        roles
    }

    /// The same, but a user whom their provider has refused has no groups.
    pub fn current_roles(&self, config: &Settings) -> Vec<String> {
        let mut roles = self.all_roles(config);
        roles.retain(|role| !self.is_refused() || role == USER || self.roles.contains(role));
        roles
    }

    /// As their provider last gave them. A user whom it has refused has none.
    pub fn groups(&self, config: &Settings) -> Vec<String> {
        let admission = self.admission(config).filter(|_| !self.is_refused());
        admission.and_then(|admission| admission.groups(&self.identity).ok()).unwrap_or_default()
    }

    /// For making something for this user.
    pub fn as_recipient(&self, config: &Settings) -> Recipient {
        let account = Account { user: self.key(), created_at: self.account(), epoch: None };
        Recipient { account, roles: self.all_roles(config), is_service_account: self.is_service_account() }
    }

    /// Who holds a credential of theirs that has these limits.
    pub fn caller_within(&self, config: &Settings, limits: &Limits) -> Result<Caller, Refusal> {
        let mut caller = self.caller(config)?;
        if let Some(allowed) = &limits.roles {
            caller.roles.retain(|role| role == USER || allowed.contains(role));
            caller.permissions = config.roles.permissions(&caller.roles);
        }
        caller.require_login()?;
        limits.apply(&mut caller);
        Ok(caller)
    }

    pub(super) fn admission<'c>(&self, config: &'c Settings) -> Option<&'c Admission> {
        config
            .provider(self.provider.as_ref()?)?
            .external()
            .filter(|users| users.server == self.server)
            .map(|users| &users.admission)
    }

    pub fn key(&self) -> UserKey {
        match &self.provider {
            Some(provider) => UserKey::external(provider, &self.server, &self.identity.subject),
            None => UserKey::local(&self.identity.subject),
        }
    }

    /// What tells this password account from another that has had its name, in a store that was lost or restored.
    /// Credentials carry it. A provider's user has none, since the provider never gives their id to someone else.
    pub fn account(&self) -> Option<Time> {
        (self.provider.is_none() || self.is_service_account()).then_some(self.created_at)
    }

    /// `None` for a provider's user who may have been deleted before, which counts their epoch up.
    pub(super) fn plain_subject_for_apps(&self) -> Option<String> {
        let since = self.account().or((self.epoch == 0).then(Time::default))?;
        Some(subject_for_apps(&self.key(), since))
    }

    /// A credential that names no account fits any.
    pub fn is_account(&self, named: Option<Time>) -> bool {
        named.is_none() || named == self.account()
    }

    /// As backends see it.
    pub fn id(&self, config: &Settings) -> String {
        let unconfigured =
            || self.provider.as_ref().map(|name| format!("{name}:")).unwrap_or_default() + &self.identity.subject;
        self.admission(config).and_then(|admission| admission.user_id(&self.identity)).unwrap_or_else(unconfigured)
    }

    /// The roles that their provider's groups give them.
    pub fn mapped_roles(&self, config: &Settings) -> Vec<String> {
        self.admission(config)
            .and_then(|admission| admission.admit(&self.identity).ok())
            .map(|admitted| admitted.roles)
            .unwrap_or_default()
    }

    pub(super) fn is_admin_by_groups(&self, config: &Settings) -> bool {
        !self.disabled && self.mapped_roles(config).iter().any(|role| role == ADMIN)
    }

    /// Who this user is under today's config, if it still lets them in.
    pub fn caller(&self, config: &Settings) -> Result<Caller, Refusal> {
        self.admit(config).map_err(|refusal| refusal.for_user(&self.id(config)))
    }

    fn admit(&self, config: &Settings) -> Result<Caller, Refusal> {
        let gone = |cause: &str| inactive().because(format!("user {:?}: {cause}", self.identity.subject));
        if self.disabled {
            return Err(gone("they are disabled"));
        }
        let mut admitted = match &self.provider {
            _ if self.is_service_account() => {
                Admitted { user: self.id(config), roles: Vec::new(), forwarded_groups: Vec::new() }
            }
            Some(_) => self
                .admission(config)
                .ok_or_else(|| gone("their provider is no longer configured"))?
                .admit(&self.identity)?,
            None if config.password_provider().is_none() => {
                return Err(gone("password accounts are no longer configured"));
            }
            None => Admitted { user: self.identity.subject.clone(), roles: Vec::new(), forwarded_groups: Vec::new() },
        };
        admitted.roles.extend(self.roles.iter().filter(|role| config.roles.contains(role)).cloned());
        let caller = config.caller(&self.identity, admitted);
        // A password account's email was set by an admin, or confirmed by a link.
        let is_email_verified = caller.is_email_verified || self.provider.is_none();
        Ok(Caller { is_email_verified, is_service_account: self.is_service_account(), ..caller })
    }

    /// Until when something of theirs that cannot ask the provider itself, such as a token, may be used.
    pub fn check_confirmed(&self, config: &Settings, now: Time) -> Result<Time, Refusal> {
        let until = match self
            .provider
            .as_ref()
            .filter(|_| !self.is_service_account())
            .and_then(|name| config.provider(name)?.external())
        {
            Some(users) => self.confirmed_at.map_or(Time::default(), |at| at + users.confirm_within),
            None => Time::NEVER,
        };
        if now < until {
            Ok(until)
        } else {
            Err(Reason::AuthInvalid
                .says("This token is suspended until its owner signs in again.")
                .for_user(&self.id(config)))
        }
    }
}
