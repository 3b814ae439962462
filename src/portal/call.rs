//! One request to Doorward's own endpoints: its input, and who is making it.

use std::borrow::Cow;
use std::fmt::Display;
use std::ops::Deref;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use axum::extract::{FromRequestParts, Path};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderMap, Method};
use serde::de::DeserializeOwned;

use super::once::FormKey;
use super::{Adapter, LogFields, Reader};
use crate::config::{Config, Profile};
use crate::gateway::proxy::Content;
use crate::identity::actions::{self, Action, Actions, Actor, Triable, require_recent_sign_in};
use crate::identity::callers::{
    Carrier, Credential, CredentialForm, CredentialPlaces, CredentialSource, Credentials, VerifiedCredential,
};
use crate::identity::credentials::{Kind, Wanted};
use crate::identity::session::SessionId;
use crate::identity::sign_in::{Attempt, Authenticated};
use crate::platform::audit::{Audit, Event, EventKind};
use crate::platform::base::background::Background;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::rate::{Rates, address_key};
use crate::platform::web::{Client, RequestInfo, Target, foreign_origin};
use crate::policy::{Caller, authorize_endpoint};
use crate::portal::pages;

/// What any handler needs, to read a request, find out who sent it and record what it did.
pub struct Common {
    pub config: Arc<Config>,
    pub actions: Arc<Actions>,
    pub credentials: Arc<Credentials>,
    pub rates: Arc<Rates>,
    pub audit: Arc<Audit>,
    pub background: Background,
    pub adapters: Vec<Arc<dyn Adapter>>,
    /// Whether the store has been set up.
    pub is_prepared: Arc<AtomicBool>,
}

#[derive(Clone)]
pub struct Call(Arc<Input>);

pub struct Input {
    common: Arc<Common>,
    pub headers: HeaderMap,
    pub target: Target,
    pub client: Client,
    body: Bytes,
    /// A form's hidden field, which is not in `body`.
    pub form_key: Option<FormKey>,
    once: OnceLock<String>,
    pub now: Time,
    who: OnceLock<Arc<VerifiedCredential>>,
    signed_in: OnceLock<String>,
}

impl Deref for Call {
    type Target = Input;

    fn deref(&self) -> &Input {
        &self.0
    }
}

impl Deref for Input {
    type Target = Common;

    fn deref(&self) -> &Common {
        &self.common
    }
}

impl<S: Sync> FromRequestParts<S> for Call {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        parts.extensions.remove().ok_or_else(|| Refusal::internal("the router lost the request"))
    }
}

/// The `{parameter}` in an endpoint's path.
pub struct Named<T = String>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Named<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refusal> {
        Path::from_request_parts(parts, state).await.map(|Path(name)| Self(name)).map_err(|_| super::no_such_endpoint())
    }
}

impl Call {
    pub async fn read(common: &Arc<Common>, request: RequestInfo<'_>, body: Content) -> Result<Self, Refusal> {
        let body = match request.target.method {
            Method::GET | Method::HEAD | Method::DELETE => Bytes::new(),
            _ => body.whole(common.config.limits.header_timeout.0).await?,
        };
        Ok(Self::new(common, request, body, Time::now()))
    }

    fn new(
        common: &Arc<Common>,
        RequestInfo { headers, target, client }: RequestInfo<'_>,
        body: Bytes,
        now: Time,
    ) -> Self {
        let (form_key, body) = FormKey::split_from(body);
        Self(Arc::new(Input {
            form_key,
            once: OnceLock::new(),
            common: common.clone(),
            headers: headers.clone(),
            target: target.clone(),
            client: client.clone(),
            body,
            now,
            who: OnceLock::new(),
            signed_in: OnceLock::new(),
        }))
    }

    /// If this is a form that was shown to another user: the request for its page, which can then ask again.
    pub async fn page_of_outdated_form(&self) -> Option<Self> {
        self.form_key.as_ref()?.check_viewer(&self.holder().await.ok()?.caller).err()?;
        let mut target = self.target.clone();
        target.method = Method::GET;
        Some(Self::new(&self.common, RequestInfo { target: &target, ..self.request() }, Bytes::new(), self.now))
    }

    pub fn report(&self, log: &mut LogFields) {
        (log.who, log.signed_in) = (self.who.get().cloned(), self.signed_in.get().cloned());
    }

    pub fn request(&self) -> RequestInfo<'_> {
        RequestInfo { headers: &self.headers, target: &self.target, client: &self.client }
    }

    /// Where to send this caller for the API and the account pages.
    pub fn api_origin(&self) -> Cow<'_, str> {
        let api = &self.config.api;
        let site = &self.config.site;
        if site.follows_host {
            site.sign_in_origin(&self.target.authority)
        } else {
            api.origin(&self.target.host, site)
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.body
    }

    pub fn text(&self) -> Result<String, Refusal> {
        crate::platform::base::text::decode(&self.body)
            .map_err(|cause| Reason::BadRequest.says(format!("The body cannot be read: {cause}.")))
    }

    /// curl labels any body as a form, so the body has a say too.
    pub fn is_form(&self) -> bool {
        let is_labelled = self
            .headers
            .get(CONTENT_TYPE)
            .is_some_and(|value| value.as_bytes().starts_with(b"application/x-www-form-urlencoded"));
        is_labelled && !self.body.trim_ascii_start().starts_with(b"{")
    }

    pub fn form_or_json<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        if self.is_form() { self.form() } else { self.json() }
    }

    /// The query. An empty parameter counts as absent, as a form's empty field should.
    pub fn parameters<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        let given = form_urlencoded::parse(self.target.uri.query().unwrap_or_default().as_bytes());
        let filled = given.filter(|(_, value)| !value.is_empty());
        let filled = form_urlencoded::Serializer::new(String::new()).extend_pairs(filled).finish();
        let pairs = serde_urlencoded::Deserializer::new(form_urlencoded::parse(filled.as_bytes()));
        serde_path_to_error::deserialize(pairs)
            .map_err(|error| Reason::BadRequest.says(format!("In the query: {:.600}.", error.to_string())))
    }

    /// Whoever has been identified so far.
    pub(super) fn identified(&self) -> Option<&Caller> {
        Some(&self.who.get()?.caller)
    }

    pub(super) fn reader(&self) -> Reader<'_> {
        let known = self.who.get().cloned();
        Reader { config: &self.config, credentials: &self.credentials, request: self.request(), known, now: self.now }
    }

    pub fn caller_name(&self) -> Option<&str> {
        self.identified()?.name()
    }

    pub fn caller_profile(&self) -> Option<&str> {
        self.identified()?.profile.as_deref()
    }

    /// Records what the caller has just done.
    pub fn audit(&self, kind: EventKind, target: impl Display, detail: impl Display) {
        let user = self.caller_name().unwrap_or_default();
        self.audit.record(Event::new(kind).by(user).on(target).detail(detail).from(&self.client));
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        let bad = |detail: String| Reason::BadRequest.says(format!("{detail:.400}"));
        let text = self.text()?;
        let value: serde_json::Value =
            serde_json::from_str(&text).map_err(|error| bad(format!("The body is not JSON: {error}.")))?;
        if !value.is_object() {
            return Err(bad("The body must be a JSON object.".into()));
        }
        serde_path_to_error::deserialize(value).map_err(|error| {
            let field = error.path().to_string();
            let text = error.inner().to_string();
            // The parser would quote the value, which may be a password.
            bad(match text.strip_prefix("invalid ").and_then(|rest| rest.rsplit_once(", expected ")) {
                Some((_, expected)) => format!("`{field}` must be {expected}."),
                None if field == "." => format!("In the body: {text}."),
                None => format!("`{field}`: {text}"),
            })
        })
    }

    /// For an endpoint whose body may be left out.
    pub fn json_or_default<T: DeserializeOwned + Default>(&self) -> Result<T, Refusal> {
        if self.body.trim_ascii().is_empty() { Ok(T::default()) } else { self.json() }
    }

    pub fn form<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        serde_urlencoded::from_bytes(&self.body)
            .map_err(|error| Reason::BadRequest.says(format!("In the form: {error}.")))
    }

    pub fn query(&self, name: &str) -> Option<String> {
        let mut pairs = form_urlencoded::parse(self.target.uri.query()?.as_bytes());
        pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    }

    /// For a form that signs a browser in or out, which no other site may submit.
    pub fn require_same_origin(&self) -> Result<(), Refusal> {
        foreign_origin(&self.headers, &self.target, &self.config.site)
            .map_or(Ok(()), |origin| Err(Refusal::cross_origin(origin)))
    }

    pub fn limit_sign_ins(&self) -> Result<(), Refusal> {
        self.rates.sign_ins.take(&address_key(self.client.address))
    }

    pub fn credential(&self) -> Result<Option<Credential>, Refusal> {
        let credential = Credential::find(&self.headers, &self.target, &self.config, CredentialPlaces::USUAL)?;
        if self.target.action() == crate::policy::Action::Write
            && credential.as_ref().is_some_and(Credential::is_ambient)
        {
            self.require_same_origin()?;
        }
        Ok(credential)
    }

    /// Whom the request acts as.
    pub async fn identify(&self) -> Result<Arc<VerifiedCredential>, Refusal> {
        let who = self.holder().await?;
        self.form_key.as_ref().map_or(Ok(()), |form| form.check_viewer(&who.caller)).map(|()| who)
    }

    /// Whose credential it has, whoever its form was shown to.
    pub(super) async fn holder(&self) -> Result<Arc<VerifiedCredential>, Refusal> {
        let credential = self.credential()?.ok_or_else(Refusal::sign_in_required)?;
        let who = self.identify_any(&credential).await?;
        if who.caller.delegation.is_some() { Err(Refusal::other_audience()) } else { Ok(who) }
    }

    /// Also takes the token of an app or agent, which opens none of the API.
    pub async fn identify_any(&self, credential: &Credential) -> Result<Arc<VerifiedCredential>, Refusal> {
        let who = self.credentials.identify(credential, self.client.address, self.now).await?;
        _ = self.who.set(who.clone());
        Ok(who)
    }

    /// For a page.
    pub async fn person(&self) -> Result<Arc<VerifiedCredential>, Refusal> {
        let who = self.identify().await?;
        if who.caller.is_service_account {
            Err(Reason::Forbidden.says("A service account cannot use pages."))
        } else {
            Ok(who)
        }
    }

    /// The caller, who must have `permission` by role and within their scopes.
    pub async fn caller(&self, permission: &str) -> Result<Arc<VerifiedCredential>, Refusal> {
        let who = self.identify().await?;
        authorize_endpoint(&who.caller, permission).map(|()| who)
    }

    pub async fn account(&self, permission: &str) -> Result<Actor, Refusal> {
        Actor::of(self.caller(permission).await?)
    }

    fn sign_in_again(&self) -> String {
        let here = self.target.uri.path_and_query().map_or("/", |all| all.as_str());
        pages::sign_in_address(&self.config.site, None, here, self.caller_profile(), true)
    }

    pub(super) fn set_once(&self, id: String) {
        _ = self.once.set(id);
    }

    /// Has the caller do something.
    pub async fn act<A: Action>(&self, action: A) -> Result<A::Outcome, Refusal> {
        self.act_on(Ok(action)).await
    }

    /// The same for an action that is read from the request, which may have failed.
    pub async fn act_on<A: Action>(&self, action: Result<A, Refusal>) -> Result<A::Outcome, Refusal> {
        let who = self.identify().await?;
        self.actions.run(self.action_request(Some(who)), action).await
    }

    /// Why the action would be refused, if it would. It changes nothing.
    pub async fn try_out<A: Triable>(&self, action: A) -> Result<(), Refusal> {
        let who = self.identify().await?;
        self.actions.try_out(self.action_request(Some(who)), action).await
    }

    /// For an action that holds its own proof.
    pub async fn act_as_visitor<A: Action<Actor = ()>>(&self, action: A) -> Result<A::Outcome, Refusal> {
        self.actions.run(self.action_request(None), Ok(action)).await
    }

    fn action_request(&self, who: Option<Arc<VerifiedCredential>>) -> actions::Request {
        actions::Request {
            who,
            client: self.client.clone(),
            line: self.target.describe(),
            sign_in_again: self.sign_in_again(),
            once: self.once.get().cloned(),
            now: self.now,
        }
    }

    /// For a page that must not offer what would be refused later.
    pub async fn check_may_make(&self, who: &VerifiedCredential, kind: Kind) -> Result<(), Refusal> {
        let maker = self.credentials.maker(who, self.now).await?;
        self.actions.changes.authority.minter.mint(&maker, Wanted::new(kind), self.now).await.map(drop)
    }

    /// For letting a terminal in, which a person must decide at a page, and no program for them.
    pub async fn browser_session(&self) -> Result<(Actor, SessionId), Refusal> {
        let account = self.account("account:write").await?;
        match (account.who.source.clone(), self.credential()?) {
            (CredentialSource::Session { id, .. }, Some(credential)) if credential.carrier == Carrier::Cookie => {
                require_recent_sign_in(&self.config, &account.who.caller, &self.sign_in_again(), self.now)?;
                Ok((account, id))
            }
            _ => Err(Reason::Forbidden.says("This needs a browser that is signed in.")),
        }
    }

    pub fn attempt<'a>(&'a self, profile: Option<&'a Profile>) -> Attempt<'a> {
        Attempt { request: self.request(), profile, code: None }
    }

    /// The ticket in `Authorization: Negotiate`.
    pub fn ticket(&self) -> Result<Option<Credential>, Refusal> {
        Ok(self.credential()?.filter(|credential| credential.kind == CredentialForm::Negotiate))
    }

    /// Names the user in this request's log line.
    pub fn note_sign_in(&self, who: Authenticated) -> Authenticated {
        _ = self.signed_in.set(who.name().into());
        who
    }
}
