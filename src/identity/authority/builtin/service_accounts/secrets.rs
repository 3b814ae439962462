//! A service account's client secrets.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::ServiceAccounts;
use crate::identity::authority::builtin::origins::Origin;
use crate::identity::authority::builtin::users::User;
use crate::identity::authority::older::{Ancestry, Makers};
use crate::identity::credentials::{
    Account, CredentialId, Kind, Limits, Minted, Place, Provenance, Reach, Standing, UserKey, Verdict, Withdraw,
};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::{OnRestore, Owner, Record};
use crate::policy::Scope;

const MAX_SECRETS: usize = 2;
const TOUCH_EVERY: Duration = Duration::from_secs(60);

#[derive(Clone, Serialize, Deserialize)]
pub struct ClientSecret {
    pub id: String,
    pub(super) hash: String,
    pub created_at: Time,
    /// Which account of that name it belongs to.
    account: Time,
    /// These two are those of the credential that made it.
    pub scopes: Option<Vec<Scope>>,
    pub expires_at: Option<Time>,
    #[serde(default)]
    makers: Makers,
    /// The rest is only shown, so it does no harm that an older replica drops it.
    pub name: Option<String>,
    pub last_use: Option<(Time, IpAddr)>,
    /// A copy of its origin's, which is what counts.
    pub roles: Option<Vec<String>>,
}

impl ClientSecret {
    pub fn withdrawal(&self, owner: (UserKey, String)) -> Withdraw {
        let id = CredentialId::new(Place::Secret, &self.id);
        Withdraw::Credential { id, owner: Some(owner), reach: Reach::Itself, until: self.expires_at }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Secrets(Vec<ClientSecret>);

impl Record for Secrets {
    const KIND: &'static str = "service-secrets";
    const RESTORE: OnRestore<Self> = OnRestore::KeepLive;
    const OWNER: Owner = Owner::User;
}

/// A secret that has been minted, and is not stored yet.
#[derive(Serialize, Deserialize)]
pub struct NewSecret {
    user: UserKey,
    pub secret: ClientSecret,
    origin: Origin,
}

impl NewSecret {
    /// Also returns its text.
    pub fn new(minted: Minted, name: Option<String>, now: Time) -> (Self, String) {
        let provenance = minted.into_provenance();
        let text = format!("dwc.{}", keys::random_secret());
        let secret = ClientSecret {
            id: hex::encode(keys::random::<8>()),
            hash: keys::fingerprint(&[&text]),
            created_at: now,
            account: provenance.account.created_at.unwrap_or_default(),
            scopes: provenance.limits.scopes.clone(),
            expires_at: provenance.limits.until,
            makers: Makers::of(&provenance),
            name,
            last_use: None,
            roles: provenance.limits.roles.clone(),
        };
        let origin = Origin::new(&provenance, secret.expires_at);
        (Self { user: provenance.account.user, secret, origin }, text)
    }
}

/// A stored secret, with where it came from and whether that has been withdrawn.
pub struct JudgedSecret {
    pub secret: ClientSecret,
    pub provenance: Provenance,
    pub standing: Standing,
}

impl JudgedSecret {
    pub(super) fn is_good_for(&self, user: &User, now: Time) -> bool {
        self.standing.is_good()
            && self.secret.account == user.created_at
            && self.secret.expires_at.is_none_or(|end| now < end)
    }
}

impl ServiceAccounts {
    pub(super) async fn provenance(&self, user: &UserKey, secret: &ClientSecret) -> Result<Provenance, Refusal> {
        let Origin { lineage, roles, .. } = self.origins.get(&secret.id).await?;
        let older = || Ancestry::of_secret(&secret.makers).into_lineage(user, secret.created_at);
        Ok(Provenance {
            kind: Kind::ClientSecret,
            id: Some(CredentialId::new(Place::Secret, &secret.id)),
            account: Account { user: user.clone(), created_at: Some(secret.account), epoch: None },
            lineage: lineage.unwrap_or_else(older),
            limits: Limits { scopes: secret.scopes.clone(), until: secret.expires_at, roles, ..Limits::default() },
        })
    }

    /// Also those that are withdrawn or expired, and not yet removed.
    pub async fn stored_secrets(&self, user: &UserKey) -> Result<Vec<JudgedSecret>, Refusal> {
        let Secrets(secrets) = self.users.records.get(user.as_str()).await?.unwrap_or_default();
        let mut all = Vec::new();
        for mut secret in secrets {
            let provenance = self.provenance(user, &secret).await?;
            secret.roles.clone_from(&provenance.limits.roles);
            all.push(JudgedSecret { standing: self.users.withdrawals.check(&provenance).await?, secret, provenance });
        }
        Ok(all)
    }

    /// At most once a minute. A job gets its token even if this cannot be written.
    pub async fn note_use(&self, user: &UserKey, secret: &ClientSecret, from: IpAddr, now: Time) {
        if secret.last_use.is_some_and(|(at, _)| now < at + TOUCH_EVERY) {
            return;
        }
        let note = |Secrets(all): &mut Secrets| {
            let Some(stored) = all.iter_mut().find(|stored| stored.id == secret.id) else { return false };
            stored.last_use = Some((now, from));
            true
        };
        _ = self.users.records.touch(user.as_str(), note).await;
    }

    pub(in crate::identity) async fn store_secret(&self, new: &NewSecret, now: Time) -> Result<(), Refusal> {
        let user = self.users.user(&new.user).await?;
        for judged in self.stored_secrets(&new.user).await? {
            if !judged.is_good_for(&user, now) {
                self.put_away(&user, &judged, now).await?;
            }
        }
        self.origins.store(&new.secret.id, &new.origin, Some(&new.user)).await?;
        let has_it = |all: &[ClientSecret]| all.iter().any(|secret| secret.id == new.secret.id);
        let add = |old: Option<Secrets>| {
            let Secrets(mut all) = old.unwrap_or_default();
            all.extend((all.len() < MAX_SECRETS && !has_it(&all)).then(|| new.secret.clone()));
            Secrets(all)
        };
        if has_it(&self.users.records.upsert(new.user.as_str(), add).await?.0) {
            return Ok(());
        }
        self.origins.remove(&new.secret.id).await?;
        Err(Reason::Conflict.says("This account has two secrets, which is the most. Remove the old one first."))
    }

    /// For a secret that no longer works. If that is for its source's sake, it first gets a withdrawal of its own,
    /// since a request or a backup may read the secret before this and its origin after.
    pub(in crate::identity) async fn put_away(&self, user: &User, it: &JudgedSecret, now: Time) -> Result<(), Refusal> {
        if let Verdict::Ended(change) | Verdict::Paused(change) = &it.standing.verdict {
            let owner = (user.key(), user.id(&self.users.config));
            self.users.withdrawals.record(&it.secret.withdrawal(owner), change, now).await?;
        }
        self.remove_secret(&user.key(), &it.secret.id).await
    }

    /// Deletes the records of a secret that has been withdrawn.
    pub(in crate::identity) async fn remove_secret(&self, user: &UserKey, id: &str) -> Result<(), Refusal> {
        let remove = |Secrets(all): &mut Secrets| all.extract_if(.., |secret| secret.id == id).count() > 0;
        self.users.records.update(user.as_str(), remove).await?;
        self.origins.remove(id).await
    }
}
