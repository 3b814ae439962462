//! Links that let someone choose a password: a reset, an invitation, and an admin's way back in.
//!
//! A link is sealed. Using it moves its user's epoch on, which makes it useless. One that somebody made for another user
//! has a stored origin, and is checked when it is used: its maker must still be able to make it.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::origins::{Origin, Origins};
use super::tokens::Tokens;
use super::users::{User, Users, dead_link, email_mark};
use crate::config::Settings;
use crate::identity::authority::older;
use crate::identity::credentials::{Account, Kind, Limits, Maker, Minted, Provenance, UserKey};
use crate::platform::audit::{Event, EventKind};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::{self, Sealer};
use crate::platform::mail::{Email, Mailer};
use crate::platform::store::{OnRestore, Owner, Record, Spent};
use crate::platform::web::ReturnAddress;
use crate::policy::{ADMIN, Caller, MANAGE_USERS, Scope, Username};

const RESET: &str = "purpose:password-link";
/// For the link of someone who is not an admin, which a release that does not check its maker must not open.
const DELEGATED: &str = "purpose:delegated-password-link";
const RECOVERY_LIFE: Duration = Duration::from_secs(15 * 60);

#[derive(Serialize, Deserialize)]
pub struct PasswordLink {
    pub username: String,
    until: Time,
    right: Right,
    /// `None` in a recovery link, and in an older link that names no maker either.
    account: Option<Time>,
    /// `None` too when the user asked for it.
    maker: Option<LinkMaker>,
    /// Where the user was going when they asked for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub return_to: Option<String>,
    /// It was sent to the account's email and given to nobody, so whoever uses it reads that mailbox.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_mailed: bool,
}

/// Who made a link for another user, and with what.
#[derive(Serialize, Deserialize)]
struct LinkMaker {
    user: UserKey,
    account: Option<Time>,
    epoch: u32,
    scopes: Option<Vec<Scope>>,
    token: Option<String>,
    /// The id of the link's origin.
    origin: Option<String>,
    #[serde(skip)]
    is_admin: bool,
}

#[derive(Serialize, Deserialize)]
enum Right {
    /// Good while the account's password and email stay as they were.
    Reset { epoch: u32, email: Option<String> },
    /// Made with the master secret alone. It creates or enables the account, and makes it an admin.
    Recover { nonce: String },
}

/// Until when a link may be good that a provider's user has made. Their provider is asked about them when it is used.
#[derive(Serialize, Deserialize)]
pub struct LinksUntil(Time);

impl Record for LinksUntil {
    const KIND: &'static str = "link-maker";
    const RESTORE: OnRestore<Self> = OnRestore::KeepLive;
    const OWNER: Owner = Owner::User;

    fn expires_at(&self) -> Option<Time> {
        Some(self.0)
    }
}

fn address_of(link: &PasswordLink, sealer: &Sealer, config: &Settings) -> Result<String, Refusal> {
    let purpose = if link.maker.as_ref().is_some_and(|maker| !maker.is_admin) { DELEGATED } else { RESET };
    Ok(format!("{}/password/reset?token={}", config.base_url, sealer.seal_text(purpose, link)?))
}

/// Needs no store, so it works while a running Doorward holds the embedded one.
pub fn recovery_link(username: &Username, sealer: &Sealer, config: &Settings, now: Time) -> Result<String, Refusal> {
    let right = Right::Recover { nonce: keys::fingerprint(&[&keys::random_secret()]) };
    let username = username.as_str().into();
    let until = now + RECOVERY_LIFE;
    address_of(
        &PasswordLink { username, until, right, account: None, maker: None, return_to: None, is_mailed: false },
        sealer,
        config,
    )
}

pub struct Links {
    users: Arc<Users>,
    tokens: Tokens,
    origins: Origins,
}

impl Links {
    pub(super) fn new(users: Arc<Users>, origins: Origins) -> Self {
        Self { tokens: Tokens::new(users.clone(), origins.clone()), users, origins }
    }

    /// An invitation if the user has no password yet, and otherwise a reset.
    fn draft(&self, user: &User, now: Time) -> Result<PasswordLink, Refusal> {
        if user.provider.is_some() {
            return Err(Reason::BadRequest.says("This user's password is their provider's."));
        }
        Ok(PasswordLink {
            username: user.identity.subject.clone(),
            until: now + self.life_for(user)?,
            right: Right::Reset { epoch: user.epoch, email: user.identity.email().map(email_mark) },
            account: user.account(),
            maker: None,
            return_to: None,
            is_mailed: false,
        })
    }

    fn life_for(&self, user: &User) -> Result<Duration, Refusal> {
        let settings = self.users.password_settings()?;
        Ok(if user.password_hash.is_some() { settings.reset_lifetime } else { settings.invitation_lifetime })
    }

    fn address(&self, link: &PasswordLink) -> Result<String, Refusal> {
        address_of(link, &self.users.records.sealer(), &self.users.config)
    }

    /// For a user who resets their own account, which ends the credential that this was minted with. So it names no
    /// maker, and ends as a link by email does.
    pub fn own(&self, minted: Minted, user: &User, now: Time) -> Result<String, Refusal> {
        if minted.provenance().account.user != user.key() {
            return Err(Refusal::internal("the link was minted for another user"));
        }
        self.address(&self.draft(user, now)?)
    }

    /// The same link, for an email alone. If sending fails, it is the first that an admin gets.
    pub fn for_mail(&self, address: &str) -> Option<String> {
        let (page, token) = address.rsplit_once('=')?;
        let sealer = self.users.records.sealer();
        [RESET, DELEGATED].into_iter().find_map(|purpose| {
            let link = PasswordLink { is_mailed: true, ..sealer.open_text(purpose, token)? };
            Some(format!("{page}={}", sealer.seal_text(purpose, &link).ok()?))
        })
    }

    /// A link for another user. What this stores is of no use without the link, which only the caller gets.
    pub async fn delegated(&self, minted: Minted, maker: &Maker, user: &User, now: Time) -> Result<String, Refusal> {
        let mut link = self.draft(user, now)?;
        let mut provenance = minted.into_provenance();
        // The epoch ends it when its own account is reset.
        provenance.lineage.seen = Time::NEVER;
        let origin = hex::encode(keys::random::<12>());
        self.origins.store(&origin, &Origin::new(&provenance, Some(link.until)), None).await?;
        let key = &maker.provenance.account.user;
        let by = self.users.user(key).await?;
        if by.account().is_none() {
            let extend = |old: Option<LinksUntil>| LinksUntil(link.until.max(old.map_or(now, |old| old.0)));
            self.users.records.upsert(key.as_str(), extend).await?;
        }
        link.maker = Some(LinkMaker {
            user: key.clone(),
            account: by.account(),
            epoch: by.epoch,
            scopes: provenance.limits.scopes,
            token: maker.caller.token_id.clone(),
            origin: Some(origin),
            is_admin: maker.caller.may_give(&[ADMIN.into()], &self.users.config.roles).is_ok(),
        });
        self.address(&link)
    }

    pub async fn last_expiry(&self, maker: &UserKey) -> Result<Option<Time>, Refusal> {
        Ok(self.users.records.get(maker.as_str()).await?.map(|LinksUntil(until)| until))
    }

    /// Also one that has expired.
    pub fn read(&self, token: &str) -> Option<PasswordLink> {
        let sealer = self.users.records.sealer();
        [RESET, DELEGATED].into_iter().find_map(|purpose| sealer.open_text::<PasswordLink>(purpose, token))
    }

    pub fn open(&self, token: &str, now: Time) -> Result<PasswordLink, Refusal> {
        self.read(token).filter(|link| now < link.until).ok_or_else(dead_link)
    }

    /// Returns the user as they were checked. A recovery link may be for one who does not exist yet.
    pub async fn validate(&self, link: &PasswordLink, now: Time) -> Result<Option<User>, Refusal> {
        let records = &self.users.records;
        let key = UserKey::local(&link.username);
        let user = records.get::<User>(key.as_str()).await?;
        if user.as_ref().is_some_and(|user| !link.fits(user)) {
            return Err(dead_link());
        }
        if let Some((nonce, _)) = link.recovery() {
            let is_spent = records.get::<Spent>(nonce).await?.is_some();
            let is_from_lost_store = link.until - RECOVERY_LIFE < records.replaced_at().await?;
            return if is_spent || is_from_lost_store { Err(dead_link()) } else { Ok(user) };
        }
        let user = user.ok_or_else(dead_link)?;
        match (&link.maker, link.account) {
            (Some(maker), _) => {
                self.validate_maker(link, maker, &user, now).await.map_err(|no| match no.is_fault() {
                    true => no,
                    false => Reason::BadRequest
                        .says("Whoever made this link can no longer manage this account. Ask for a new one.")
                        .because(format!("the maker of a link for {:?} is refused: {no}", link.username)),
                })?
            }
            // It does not say who made it, and it may have been a helpdesk.
            (None, None) if older::are_unnamed_links_void(records, &key).await? => return Err(dead_link()),
            (None, _) => {}
        }
        if user.disabled {
            return Err(Reason::BadRequest.says("This account is disabled. The link works once it has been enabled."));
        }
        Ok(Some(user))
    }

    async fn validate_maker(
        &self,
        link: &PasswordLink,
        maker: &LinkMaker,
        subject: &User,
        now: Time,
    ) -> Result<(), Refusal> {
        let Users { config, records, withdrawals, .. } = &*self.users;
        let token = maker.token.as_deref();
        let origin = match &maker.origin {
            Some(id) => self.origins.get(id).await?,
            None => Origin::default(),
        };
        let made_at = link.until - self.life_for(subject)?;
        let provenance = Provenance {
            kind: Kind::PasswordLink,
            id: None,
            account: Account { user: subject.key(), created_at: link.account, epoch: Some(subject.epoch) },
            lineage: origin.lineage.unwrap_or_else(|| older::link_lineage(&maker.user, token, made_at)),
            limits: Limits { scopes: maker.scopes.clone(), roles: origin.roles, ..Limits::default() },
        };
        let is_deactivated = match token {
            Some(id) => self.tokens.get(id).await?.is_some_and(|it| !it.token.active || !it.standing.is_good()),
            None => false,
        };
        let user = self.users.user(&maker.user).await?;
        if is_deactivated
            || !user.is_account(maker.account)
            || !withdrawals.check(&provenance).await?.is_good()
            || older::has_ended_links(records, &maker.user, maker.epoch, token).await?
        {
            return Err(Reason::Forbidden.says("the credential that made it was withdrawn"));
        }
        user.check_confirmed(config, now)?;
        let caller = Caller { scopes: maker.scopes.clone(), ..user.caller(config)? };
        caller.require_login()?;
        caller.require(MANAGE_USERS, false)?;
        if let Some(given) = &provenance.limits.roles
            && subject.roles.iter().any(|role| config.roles.contains(role) && !given.contains(role))
        {
            return Err(Reason::Forbidden.says("the account has a role that its maker could not give at the time"));
        }
        caller.may_give(&subject.roles, &config.roles)
    }

    /// Returns any audit record. The caller must not wait for this, or the time would tell whether they exist.
    pub async fn mail_reset_link(
        &self,
        login: &str,
        to: &ReturnAddress,
        mailer: &Mailer,
        now: Time,
    ) -> Result<Option<Event>, Refusal> {
        let Some((_, user)) = self.users.find_local(login).await? else { return Ok(None) };
        let event = Event::new(EventKind::PasswordResetRequested).on(&user.identity.subject);
        if user.disabled {
            return Ok(Some(event.detail("no link was sent, since the user is disabled")));
        }
        let Some(email) = user.identity.email() else { return Ok(None) };
        if !self.users.may_mail(email, now).await? {
            return Ok(None);
        }
        let link = PasswordLink { return_to: Some(to.as_str().into()), is_mailed: true, ..self.draft(&user, now)? };
        mailer.post(email, &Email::Reset { username: &user.identity.subject, link: &self.address(&link)? });
        Ok(Some(event))
    }
}

impl PasswordLink {
    /// Who made it for another user. Their provider should be asked about them before the link is checked.
    pub fn maker(&self) -> Option<&UserKey> {
        Some(&self.maker.as_ref()?.user)
    }

    /// For a recovery link: what marks it as used, and until when that must be kept.
    pub fn recovery(&self) -> Option<(&str, Time)> {
        match &self.right {
            Right::Recover { nonce } => Some((nonce, self.until + RECOVERY_LIFE)),
            Right::Reset { .. } => None,
        }
    }

    fn fits(&self, user: &User) -> bool {
        let is_unchanged = match &self.right {
            Right::Reset { epoch, email } => user.epoch == *epoch && user.identity.email().map(email_mark) == *email,
            Right::Recover { .. } => true,
        };
        is_unchanged && user.is_account(self.account) && !user.deleted
    }
}
