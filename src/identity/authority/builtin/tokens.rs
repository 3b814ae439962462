//! Personal access tokens. Only a hash is stored, and the first half of that hash is the token's id.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::origins::{Origin, Origins};
use super::users::Users;
use crate::config::Settings;
use crate::identity::authority::Addresses;
use crate::identity::authority::{CallerSnapshot, ResolvedToken, TokenInfo, TokenSecrets, invalid_token, older};
use crate::identity::credentials::{
    Account, CredentialId, Kind, Limits, Minted, Place, Provenance, Reach, Standing, UserKey, Withdraw,
};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::{self, webhook::SigningSecret};
use crate::platform::store::{Index, Marks, OnRestore, Owner, Record, Slice, Sorted, Window, place_by_age};
use crate::policy::{Assurance, AuthMethod, Caller, MANAGE_USERS, Scope};

const MAX_PER_USER: usize = 500;
const TOUCH_EVERY: Duration = Duration::from_secs(60);
const AT_ONCE: usize = 16;
const BY_USER: Index = Index("user-tokens");

#[derive(Clone, Serialize, Deserialize)]
pub struct Token {
    pub id: String,
    hash: String,
    signing_secret: SigningSecret,
    pub user: UserKey,
    account: Option<Time>,
    /// Its user's id when it was made.
    pub owner: String,
    /// For replicas of earlier releases, which know no pauses.
    pub active: bool,
    pub name: String,
    pub scopes: Vec<Scope>,
    pub created_at: Time,
    pub expires_at: Option<Time>,
    pub last_used_at: Option<Time>,
    #[serde(default)]
    addresses: Addresses,
    /// That of the credential that made it. A token that has lost this only meets fewer routes.
    #[serde(default)]
    assurance: Assurance,
    #[serde(default, skip_serializing_if = "Marks::is_empty")]
    marks: Marks,
}

impl Token {
    /// When its next use is worth writing down.
    pub fn touch_at(&self) -> Time {
        self.last_used_at.map_or(Time::default(), |last| last + TOUCH_EVERY)
    }

    /// A shorter `tokens.max_lifetime` holds for tokens that already exist.
    fn ends_at(&self, config: &Settings) -> Option<Time> {
        self.expires_at.into_iter().chain(config.max_token_lifetime.map(|life| self.created_at + life)).min()
    }

    pub fn withdrawal(&self, reach: Reach) -> Withdraw {
        let owner = Some((self.user.clone(), self.owner.clone()));
        Withdraw::Credential { id: CredentialId::token(&self.id), owner, reach, until: Record::expires_at(self) }
    }
}

impl Record for Token {
    const KIND: &'static str = Place::Token.record_kind();
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Credential;

    /// It is kept a week longer, so that its holder is told "expired" and its owner can see which one it was.
    fn expires_at(&self) -> Option<Time> {
        self.expires_at.map(|end| end + Duration::from_secs(7 * 24 * 3600))
    }
}

pub fn id_and_hash(secret: &str) -> (String, String) {
    let hash = hex::encode(keys::sha256(secret));
    (hash.chars().take(32).collect(), hash)
}

/// A token that has been minted, and is not stored yet.
#[derive(Serialize, Deserialize)]
pub struct NewToken {
    token: Token,
    origin: Origin,
}

/// A stored token, with where it came from and whether that has been withdrawn.
pub struct JudgedToken {
    pub token: Token,
    pub provenance: Provenance,
    pub standing: Standing,
}

pub struct Tokens {
    users: Arc<Users>,
    origins: Origins,
    sorted: Sorted<()>,
}

impl Tokens {
    pub(super) fn new(users: Arc<Users>, origins: Origins) -> Self {
        Self { sorted: Sorted::new(users.config.limits.sorted_list_size), users, origins }
    }

    /// `owner` is its user's id.
    pub async fn prepare(
        &self,
        minted: Minted,
        owner: &str,
        name: String,
        from: IpAddr,
        now: Time,
    ) -> Result<(NewToken, TokenInfo, TokenSecrets), Refusal> {
        let provenance = minted.into_provenance();
        let user = &provenance.account.user;
        if BY_USER.count(&self.users.records, user.as_str()).await? >= MAX_PER_USER
            && self.of_user(user).await?.len() >= MAX_PER_USER
        {
            let detail = format!("You have {MAX_PER_USER} tokens, which is the most. Revoke one first.");
            return Err(Reason::Conflict.says(detail));
        }
        let prefix = self.users.config.token_prefixes.first().map_or("", String::as_str);
        let secret = format!("{prefix}{}", keys::random_secret());
        let (id, hash) = id_and_hash(&secret);
        let token = Token {
            id,
            hash,
            signing_secret: SigningSecret::generate(),
            user: user.clone(),
            account: self.users.user(user).await?.account(),
            owner: owner.into(),
            active: true,
            name,
            scopes: provenance.limits.scopes.clone().unwrap_or_default(),
            created_at: now,
            expires_at: provenance.limits.until,
            last_used_at: None,
            addresses: Addresses { created_from: Some(from), last_used_from: None },
            assurance: provenance.limits.proof.clone(),
            marks: Marks::default(),
        };
        let origin = Origin::new(&provenance, Record::expires_at(&token));
        let secrets = TokenSecrets { token: secret, signing_secret: Some(token.signing_secret.clone()) };
        let info = self.describe(token.clone(), &provenance, true);
        Ok((NewToken { token, origin }, info, secrets))
    }

    pub(in crate::identity) async fn store(
        &self,
        NewToken { token, origin }: &NewToken,
        now: Time,
    ) -> Result<(), Refusal> {
        let records = &self.users.records;
        BY_USER.add(records, token.user.as_str(), &token.id, Record::expires_at(token)).await?;
        self.origins.store(&token.id, origin, Some(&token.user)).await?;
        records.create(&token.id, token).await?;
        // If its maker has just been withdrawn, the tidying may have missed it.
        match self.judge(token.clone()).await?.standing.has_ended() {
            true => self.remove(token, Reach::ItselfAndDescendants, now).await,
            false => Ok(()),
        }
    }

    pub async fn provenance(&self, token: &Token) -> Result<Provenance, Refusal> {
        let Origin { lineage, roles, inherited_secret, older, .. } = self.origins.get(&token.id).await?;
        Ok(Provenance {
            kind: Kind::Token,
            id: Some(CredentialId::token(&token.id)),
            account: Account { user: token.user.clone(), created_at: token.account, epoch: None },
            lineage: lineage.unwrap_or_else(|| older.into_lineage(&token.user, token.created_at)),
            limits: Limits {
                scopes: Some(token.scopes.clone()),
                until: token.ends_at(&self.users.config),
                roles,
                proof: token.assurance.clone(),
                signing: inherited_secret.or_else(|| Some(token.signing_secret.clone())),
                delegation: None,
            },
        })
    }

    async fn judge(&self, token: Token) -> Result<JudgedToken, Refusal> {
        let provenance = self.provenance(&token).await?;
        Ok(JudgedToken { standing: self.users.withdrawals.check(&provenance).await?, token, provenance })
    }

    async fn judge_all(&self, tokens: Vec<(String, Token)>) -> Result<Vec<JudgedToken>, Refusal> {
        let judge = async |token: Token| {
            let provenance = self.provenance(&token).await?;
            Ok(JudgedToken { standing: self.users.withdrawals.check_in_list(&provenance).await?, token, provenance })
        };
        let reads: Vec<_> = tokens.into_iter().map(|(_, token)| judge(token)).collect();
        stream::iter(reads).buffered(AT_ONCE).try_collect().await
    }

    fn describe(&self, token: Token, provenance: &Provenance, is_good: bool) -> TokenInfo {
        TokenInfo {
            expires_at: token.ends_at(&self.users.config),
            parent: provenance.lineage.parent_token().map(Into::into),
            active: token.active && is_good,
            roles: provenance.limits.roles.clone(),
            id: token.id,
            user: token.owner,
            name: token.name,
            scopes: token.scopes,
            created_at: token.created_at,
            last_used_at: token.last_used_at,
            addresses: token.addresses,
        }
    }

    pub fn info(&self, judged: JudgedToken) -> TokenInfo {
        self.describe(judged.token, &judged.provenance, judged.standing.is_good())
    }

    fn infos(&self, all: Vec<JudgedToken>) -> Vec<TokenInfo> {
        all.into_iter().filter(|judged| !judged.standing.has_ended()).map(|judged| self.info(judged)).collect()
    }

    /// Also those that are withdrawn, and not yet removed.
    pub async fn stored_for(&self, user: &UserKey) -> Result<Vec<JudgedToken>, Refusal> {
        self.judge_all(BY_USER.records(&self.users.records, user.as_str()).await?).await
    }

    pub async fn of_user(&self, user: &UserKey) -> Result<Vec<TokenInfo>, Refusal> {
        Ok(self.infos(self.stored_for(user).await?))
    }

    /// When the last of a user's tokens expires. `None` if they have none.
    pub async fn last_expiry(&self, user: &UserKey) -> Result<Option<Time>, Refusal> {
        let tokens = BY_USER.records::<Token>(&self.users.records, user.as_str()).await?;
        Ok(tokens.iter().map(|(_, token)| token.expires_at.unwrap_or(Time::NEVER)).max())
    }

    /// Everyone's, oldest first.
    pub async fn all(&self, window: Window<'_>) -> Result<Slice<TokenInfo>, Refusal> {
        let records = &self.users.records;
        let describe = |id: &str, token: Token| Some((place_by_age(token.created_at, id), ()));
        if window.can_be_sorted()
            && let Some(rows) = self.sorted.rows::<Token>(records, window.start, describe).await?
        {
            return window.read(&rows, |id| self.listed(id)).await;
        }
        let page = records.page(window.unsorted_cursor()?, window.limit, |_, _: &Token| true).await?;
        Ok(Slice { items: self.infos(self.judge_all(page.items).await?), next: page.next, previous: None })
    }

    async fn listed(&self, id: String) -> Result<Option<TokenInfo>, Refusal> {
        let Some(token) = self.users.records.get_for_list(&id).await? else { return Ok(None) };
        Ok(self.infos(self.judge_all(vec![(id, token)]).await?).pop())
    }

    /// Its record, whether or not it is withdrawn.
    pub async fn record(&self, id: &str) -> Result<Option<Token>, Refusal> {
        Ok(if keys::is_hex(id, 32) { self.users.records.get(id).await? } else { None })
    }

    /// `None` for one that has been revoked, too.
    pub async fn get(&self, id: &str) -> Result<Option<JudgedToken>, Refusal> {
        let stamp = self.users.records.stamp::<Token>(id);
        let Some(token) = self.record(id).await? else { return Ok(None) };
        let mut judged = self.judge(token).await?;
        judged.standing.stamps.push(stamp);
        Ok(Some(judged).filter(|judged| !judged.standing.has_ended()))
    }

    /// The token that a secret is for, if it is still good in itself.
    pub async fn find(&self, secret: &str, now: Time) -> Result<JudgedToken, Refusal> {
        let (id, hash) = id_and_hash(secret);
        let Some(judged) = self.get(&id).await?.filter(|judged| keys::same(&judged.token.hash, &hash)) else {
            let trace = self.users.withdrawals.of_credential(&CredentialId::token(&id)).await.ok().flatten();
            let owner = trace.and_then(|trace| trace.owner);
            return Err(owner.map_or_else(invalid_token, |(_, name)| naming_token(invalid_token(), &id, &name)));
        };
        check(&judged, now).map_err(|refusal| naming_token(refusal, &id, &judged.token.owner))?;
        Ok(judged)
    }

    /// Checks a token together with its user.
    pub async fn validate(&self, judged: JudgedToken, now: Time) -> Result<ResolvedToken, Refusal> {
        let config = &self.users.config;
        let expires_at = check(&judged, now)?;
        let JudgedToken { token, provenance: Provenance { limits, .. }, standing } = judged;
        let user = self.users.user(&token.user).await?;
        if !user.is_account(token.account) {
            return Err(invalid_token().because(format!("it was made by another account named {:?}", token.owner)));
        }
        let confirmed_until = user.check_confirmed(config, now)?;
        let mut caller = Caller {
            method: AuthMethod::Token,
            token_id: Some(token.id.clone()),
            ..user.caller_within(config, &limits)?
        };
        caller.owes_second_factor = config.second_factor.is_owed_by(&caller);
        Ok(ResolvedToken {
            snapshot: CallerSnapshot::new(caller, standing.stamps, expires_at.min(confirmed_until)),
            touch_at: token.touch_at(),
            expires_at: limits.until,
            user: token.user,
            signing_secret: Some(token.signing_secret),
        })
    }

    /// Returns when it is next due, unless another write has come first.
    pub async fn touch(&self, id: &str, from: Option<IpAddr>, now: Time) -> Result<Option<Time>, Refusal> {
        let touch = |token: &mut Token| {
            let is_due = now >= token.touch_at();
            if is_due {
                token.last_used_at = Some(now);
                token.addresses.last_used_from = from.or(token.addresses.last_used_from);
            }
            is_due
        };
        Ok(self.users.records.touch(id, touch).await?.map(|token| token.touch_at()))
    }

    /// Activating it also lifts its own pause, and those that its sources have put on it.
    pub(in crate::identity) async fn set_active(&self, id: &str, active: bool, change: &str) -> Result<(), Refusal> {
        let found = self.get(id).await?.filter(|judged| !judged.token.marks.has(change));
        let Some(JudgedToken { token, mut provenance, standing }) = found else { return Ok(()) };
        if active && !standing.is_good() {
            provenance.lineage.pauses = standing.pauses;
            self.origins.set_lineage(id, &provenance, Record::expires_at(&token)).await?;
        }
        let set = |token: &mut Token| {
            token.active = active;
            token.marks.add(change)
        };
        self.users.records.update(id, set).await.map(drop)
    }

    /// The same as `remove`, for a token that may be gone already, or only seem so.
    pub(in crate::identity) async fn remove_named(&self, id: &str, reach: Reach, now: Time) -> Result<(), Refusal> {
        let Users { records, config, .. } = &*self.users;
        match self.record(id).await? {
            Some(token) => self.remove(&token, reach, now).await,
            None if reach == Reach::Itself => Ok(records.delete::<Token>(id).await?),
            None => older::end_links_of(records, config, id, now).await,
        }
    }

    /// Deletes the records of a token that has been withdrawn with this reach.
    pub(in crate::identity) async fn remove(&self, token: &Token, reach: Reach, now: Time) -> Result<(), Refusal> {
        let records = &self.users.records;
        let could_make_links = token.scopes.iter().any(|scope| scope.allows(MANAGE_USERS, false));
        if reach == Reach::ItselfAndDescendants && could_make_links {
            older::end_links_of(records, &self.users.config, &token.id, now).await?;
        }
        records.delete::<Token>(&token.id).await?;
        BY_USER.remove(records, token.user.as_str(), &token.id).await;
        self.origins.remove(&token.id).await
    }
}

/// Adds to the refusal of a token which one it was, and whose, for the audit trail.
pub fn naming_token(refusal: Refusal, id: &str, owner: &str) -> Refusal {
    if refusal.is_fault() {
        return refusal;
    }
    let cause = format!("token {id}: {refusal}");
    Refusal { account: refusal.account.clone().or(Some(owner.into())), ..refusal }.because(cause)
}

/// Returns when it expires.
fn check(judged: &JudgedToken, now: Time) -> Result<Time, Refusal> {
    let expires_at = judged.provenance.limits.until.unwrap_or(Time::NEVER);
    if now >= expires_at {
        return Err(Refusal::expired());
    }
    if !judged.token.active || !judged.standing.is_good() {
        return Err(Reason::AuthInvalid.says("An administrator has deactivated this token."));
    }
    Ok(expires_at)
}
