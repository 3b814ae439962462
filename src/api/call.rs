//! One request to Doorward's own endpoints: its input, and who is making it.

use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use axum::extract::{FromRequestParts, Path};
use http::HeaderMap;
use http::header::USER_AGENT;
use http::request::Parts;
use hyper::body::Incoming;
use serde::de::DeserializeOwned;

use super::body::Held;
use crate::app::App;
use crate::authority::{Owner, Proven, UserKey};
use crate::credential::{Carrier, Credential, Identified, Source, Sources};
use crate::headers::foreign_origin;
use crate::login::Grant;
use crate::policy::Action;
use crate::rate::address_key;
use crate::refusal::{Reason, Refusal};
use crate::session::{SessionId, SignIn, TokenPair};
use crate::target::{Client, Target};
use crate::telemetry::Visit;
use crate::time::Time;

const MAX_USER_AGENT: usize = 256;

#[derive(Clone)]
pub struct Call(Arc<Input>);

pub struct Input {
    pub app: Arc<App>,
    pub headers: HeaderMap,
    pub target: Target,
    pub client: Client,
    body: Held,
    pub now: Time,
    who: OnceLock<Arc<Identified>>,
    signed_in: OnceLock<String>,
}

impl Deref for Call {
    type Target = Input;

    fn deref(&self) -> &Input {
        &self.0
    }
}

impl<S: Sync> FromRequestParts<S> for Call {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        parts.extensions.remove().ok_or_else(|| Refusal::internal("the router lost the request"))
    }
}

/// The `{parameter}` in an endpoint's path.
pub struct Named(pub String);

impl<S: Send + Sync> FromRequestParts<S> for Named {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refusal> {
        Path::from_request_parts(parts, state).await.map(|Path(name)| Self(name)).map_err(|_| super::no_such_endpoint())
    }
}

/// A caller who has an account here.
pub struct Account {
    pub who: Arc<Identified>,
    pub user: UserKey,
}

impl Account {
    pub fn owner(&self) -> Owner<'_> {
        Owner { key: &self.user, name: &self.who.caller.user }
    }
}

impl Call {
    pub async fn read(
        app: &Arc<App>,
        (head, target, client): (&Parts, Target, &Client),
        body: Incoming,
    ) -> Result<Self, Refusal> {
        let body = super::body::read(&target.method, body, app.config.limits.header_timeout.0).await?;
        Ok(Self(Arc::new(Input {
            app: app.clone(),
            headers: head.headers.clone(),
            target,
            client: client.clone(),
            body,
            now: Time::now(),
            who: OnceLock::new(),
            signed_in: OnceLock::new(),
        })))
    }

    pub fn report(&self, visit: &mut Visit<'_>) {
        (visit.who, visit.signed_in) = (self.who.get().cloned(), self.signed_in.get().cloned());
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        let bad = |detail: String| Reason::BadRequest.says(format!("{detail:.400}"));
        let text =
            crate::text::decode(&self.body.bytes).map_err(|cause| bad(format!("The body cannot be read: {cause}.")))?;
        let value: serde_json::Value =
            serde_json::from_str(&text).map_err(|error| bad(format!("The body is not JSON: {error}.")))?;
        if !value.is_object() {
            return Err(bad("The body must be a JSON object.".into()));
        }
        serde_path_to_error::deserialize(value).map_err(|error| {
            let (field, text) = (error.path().to_string(), error.inner().to_string());
            // The parser would quote the value, which may be a password.
            bad(match text.strip_prefix("invalid ").and_then(|rest| rest.rsplit_once(", expected ")) {
                Some((_, expected)) => format!("`{field}` must be {expected}."),
                None if field == "." => format!("In the body: {text}."),
                None => format!("`{field}`: {text}"),
            })
        })
    }

    pub fn form<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        serde_urlencoded::from_bytes(&self.body.bytes)
            .map_err(|error| Reason::BadRequest.says(format!("In the form: {error}.")))
    }

    pub fn query(&self, name: &str) -> Option<String> {
        let mut pairs = form_urlencoded::parse(self.target.uri.query()?.as_bytes());
        pairs.find(|(own, _)| own == name).map(|(_, value)| value.into_owned())
    }

    /// For a form that signs a browser in or out, which no other site may submit.
    pub fn require_same_origin(&self) -> Result<(), Refusal> {
        foreign_origin(&self.headers, &self.target, &self.app.config.site)
            .map_or(Ok(()), |origin| Err(Refusal::cross_origin(origin)))
    }

    pub fn limit_sign_ins(&self) -> Result<(), Refusal> {
        self.app.rates.sign_ins.take(&address_key(self.client.address))
    }

    pub fn credential(&self) -> Result<Option<Credential>, Refusal> {
        let credential = Credential::find(&self.headers, &self.target, &self.app.config, Sources::USUAL)?;
        if self.target.action() == Action::Write
            && credential.as_ref().is_some_and(|own| own.carrier == Carrier::Cookie)
        {
            self.require_same_origin()?;
        }
        Ok(credential)
    }

    pub async fn identify(&self) -> Result<Arc<Identified>, Refusal> {
        let credential = self.credential()?.ok_or_else(Refusal::sign_in_required)?;
        let who = self.app.credentials.identify(&credential, self.now).await?;
        Ok(self.who.get_or_init(|| who).clone())
    }

    /// The caller, who must have `permission` by role and within their scopes.
    pub async fn caller(&self, permission: &str) -> Result<Arc<Identified>, Refusal> {
        let who = self.identify().await?;
        who.caller.require(permission, !permission.starts_with("admin:"))?;
        Ok(who)
    }

    pub async fn account(&self, permission: &str) -> Result<Account, Refusal> {
        Self::account_of(self.caller(permission).await?)
    }

    pub fn account_of(who: Arc<Identified>) -> Result<Account, Refusal> {
        match &who.source {
            Source::Session { user, .. } | Source::Token { user, .. } | Source::Jwt { user } => {
                Ok(Account { user: user.clone(), who })
            }
            Source::Issuer => Err(Reason::Forbidden.says("A caller with another issuer's JWT has no account here.")),
        }
    }

    /// For what a person must decide at a page, and no program for them.
    pub async fn browser_session(&self) -> Result<(Account, SessionId), Refusal> {
        let account = self.account("account:write").await?;
        match (account.who.source.clone(), self.credential()?) {
            (Source::Session { id, .. }, Some(credential)) if credential.carrier == Carrier::Cookie => {
                Ok((account, id))
            }
            _ => Err(Reason::Forbidden.says("This needs a browser that is signed in.")),
        }
    }

    /// Describes a sign-in that has succeeded.
    pub fn sign_in(&self, proven: Proven, grant: Option<Grant>) -> SignIn {
        let agent =
            self.headers.get(USER_AGENT).map(|agent| String::from_utf8_lossy(agent.as_bytes())).unwrap_or_default();
        let user_agent = agent.chars().take(MAX_USER_AGENT).collect();
        SignIn { proven, grant, scopes: None, approved_by: None, address: self.client.address, user_agent }
    }

    pub async fn start_with_cookie(&self, sign_in: SignIn) -> Result<String, Refusal> {
        self.app.sessions.start_with_cookie(sign_in, Time::now()).await.map(|started| self.note_sign_in(started))
    }

    pub async fn start_with_pair(&self, sign_in: SignIn) -> Result<TokenPair, Refusal> {
        self.app.sessions.start_with_pair(sign_in, Time::now()).await.map(|started| self.note_sign_in(started))
    }

    fn note_sign_in<T>(&self, (credential, user): (T, String)) -> T {
        _ = self.signed_in.set(user);
        credential
    }
}
