//! A request that is sent twice gets the first answer. A program says which requests are one by `Idempotency-Key`, and
//! every form has a hidden field for it. The field also says to whom the form was shown, so that it acts as nobody else.
//!
//! If a replica dies before it has kept the answer, the repeat runs its handler again. An action then finds its own
//! outcome by the same id, and is not made twice.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;
use bytes::Bytes;
use cookie::Cookie;
use http::header::SET_COOKIE;
use http::{HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use super::navigation::is_page;
use super::{Answer, Call};
use crate::identity::callers::CredentialForm;
use crate::identity::changes::REPEAT_WITHIN;
use crate::identity::session::SessionId;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::{Lease, OnRestore, Owner, Record, Records};
use crate::policy::Caller;

pub const HEADER: &str = "idempotency-key";
const REPLAYED: &str = "idempotent-replayed";
const LEASES: &str = "request";
const LONGEST_REQUEST: Duration = Duration::from_secs(3600);
/// For a visitor's form, and one that signs a browser in. So it is no lasting credential, and cannot fill the store.
const DOUBLE_CLICK: Duration = Duration::from_secs(30);
const MAX_KEPT_BYTES: usize = 512 << 10;

#[derive(Clone, Serialize, Deserialize)]
pub struct KeptAnswer {
    /// Which request it answers.
    request: String,
    /// Whether it was given to a credential that had been verified.
    is_for_caller: bool,
    status: u16,
    headers: Vec<(String, String)>,
    body: String,
    until: Time,
}

impl Record for KeptAnswer {
    const KIND: &'static str = "answer";
    const RESTORE: OnRestore<Self> = OnRestore::LeaveOut;
    const OWNER: Owner = Owner::Installation;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

impl KeptAnswer {
    fn into_response(self) -> Answer {
        let mut response = Response::new(Body::from(self.body));
        *response.status_mut() = StatusCode::from_u16(self.status).map_err(Refusal::internal)?;
        for (name, value) in self.headers {
            let name = HeaderName::try_from(name).map_err(Refusal::internal)?;
            response.headers_mut().append(name, HeaderValue::try_from(value).map_err(Refusal::internal)?);
        }
        response.headers_mut().insert(REPLAYED, HeaderValue::from_static("true"));
        Ok(response)
    }
}

/// The hidden field that comes first in every form that is posted. An earlier release's forms lack it.
pub struct FormKey {
    key: String,
    /// Stands for the user to whom the page was shown, and is empty for a visitor.
    viewer: String,
}

impl FormKey {
    /// Takes it out of a form.
    pub fn split_from(body: Bytes) -> (Option<Self>, Bytes) {
        let field = body.split(|byte| *byte == b'&').next().unwrap_or_default();
        let value = str::from_utf8(field).ok().and_then(|field| field.strip_prefix("once="));
        match value.and_then(|value| value.split_at_checked(32)).filter(|(key, _)| keys::is_hex(key, 32)) {
            Some((key, viewer)) => {
                let found = Self { key: key.into(), viewer: viewer.into() };
                (Some(found), body.slice((field.len() + 1).min(body.len())..))
            }
            None => (None, body),
        }
    }

    /// Another tab may have signed in as someone else since the page was shown.
    pub fn check_viewer(&self, caller: &Caller) -> Result<(), Refusal> {
        let detail = "Nothing has changed, because you have signed in as someone else since that page was shown.";
        let is_same = self.viewer.is_empty() || self.viewer == viewer_mark(caller);
        is_same.then_some(()).ok_or_else(|| Reason::Conflict.says(detail))
    }
}

fn viewer_mark(caller: &Caller) -> String {
    keys::fingerprint(&["viewer", &caller.user])
}

/// Gives each form of a page its [`FormKey`], so that no template can forget it. Only a template can write a tag, since
/// all other text is escaped.
pub async fn mark_forms(request: Request, next: Next) -> Answer {
    let call = request.extensions().get::<Call>().cloned();
    let response = next.run(request).await;
    if !is_page(&response) {
        return Ok(response);
    }
    let viewer = call.as_ref().and_then(Call::identified).map(viewer_mark).unwrap_or_default();
    let (head, body) = response.into_parts();
    let body = to_bytes(body, usize::MAX).await.map_err(Refusal::internal)?;
    let mut page = String::with_capacity(body.len());
    for up_to_tag in String::from_utf8_lossy(&body).split_inclusive('>') {
        page += up_to_tag;
        let is_own = up_to_tag.contains("<form ") && !up_to_tag.contains("<form data-outside ");
        if is_own && up_to_tag.contains(r#" method="post""#) {
            let key = hex::encode(keys::random::<16>());
            page += &format!(r#"<input type="hidden" name="once" value="{key}{viewer}">"#);
        }
    }
    Ok(Response::from_parts(head, Body::from(page)))
}

pub struct Once {
    /// What its answer is kept under.
    pub id: String,
    /// The same for this request's repeats alone.
    pub request: String,
    /// Stands for its method, address and body.
    asked: String,
    /// A form's hidden field.
    form_key: Option<String>,
}

impl Once {
    /// Nobody gets an answer that was given to another credential, on another host, or to another site's form.
    pub async fn of(call: &Call) -> Result<Option<Self>, Refusal> {
        let header = call.headers.get(HEADER).filter(|_| !call.target.method.is_safe());
        let form_key = call.form_key.as_ref().filter(|_| call.require_same_origin().is_ok());
        if header.is_none() && form_key.is_none() {
            return Ok(None);
        }
        let body = hex::encode(keys::sha256(call.bytes()));
        let uri = call.target.uri.path_and_query().map_or("", |all| all.as_str());
        let asked = keys::fingerprint(&[call.target.method.as_str(), uri, &body]);
        Ok(match (form_key, header, caller_of(call).await?) {
            (Some(form), _, caller) => Some(Self::of_form(&form.key, asked, call, caller)),
            (None, Some(key), Some(caller)) => {
                Some(Self::new(keys::fingerprint(&["key", valid(key)?, &caller]), asked, None))
            }
            // A program chooses its keys, so with no credential a stranger could choose the same.
            _ => None,
        })
    }

    fn new(id: String, asked: String, form_key: Option<String>) -> Self {
        Self { request: keys::fingerprint(&[&id, &asked]), id, asked, form_key }
    }

    /// A form that is sent again with other values is another request.
    fn of_form(key: &str, asked: String, call: &Call, caller: Option<String>) -> Self {
        let id = keys::fingerprint(&["form", key, &asked, call.target.host.as_str(), &caller.unwrap_or_default()]);
        Self::new(id, asked, Some(key.into()))
    }

    /// A double click cancels its first request, so `handle` goes on without it.
    pub async fn answer(
        self,
        call: Call,
        records: Arc<Records>,
        handle: impl Future<Output = Response> + Send + 'static,
    ) -> Answer {
        let background = call.background.clone();
        let task = async move {
            let lease = Lease::take(&records, LEASES, &self.id, call.now + LONGEST_REQUEST).await?;
            let answer = lease.hold(self.repeat_or_handle(&call, &records, handle)).await;
            lease.release().await;
            answer
        };
        background.spawn_here(task).await.map_err(Refusal::internal)?
    }

    async fn repeat_or_handle(&self, call: &Call, records: &Records, handle: impl Future<Output = Response>) -> Answer {
        match records.get::<KeptAnswer>(&self.id).await? {
            Some(kept) if kept.request != self.request => {
                Err(Reason::Conflict.says("This Idempotency-Key was used for another request. Send a new key."))
            }
            Some(kept) => {
                // It may hold a secret, which a credential that has been revoked since must not get.
                if kept.is_for_caller && !kept.body.is_empty() {
                    call.holder().await?;
                }
                kept.into_response()
            }
            None => self.keep(handle.await, call, records).await,
        }
    }

    /// A refusal has changed nothing, so its repeat is a new request. But a wrong password or code has been counted.
    async fn keep(&self, response: Response, call: &Call, records: &Records) -> Answer {
        let reason = response.extensions().get::<Refusal>().map(|refusal| refusal.reason);
        let is_refusal = response.status().as_u16() >= 400 || reason.is_some();
        let is_wrong_try = self.form_key.is_some() && reason == Some(Reason::AuthInvalid);
        let is_for_caller = call.identified().is_some();
        if (is_refusal && !is_wrong_try) || !(is_for_caller || self.form_key.is_some()) {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let body = to_bytes(body, usize::MAX).await.map_err(Refusal::internal)?;
        let text = |(name, value): (&HeaderName, &HeaderValue)| Some((name.to_string(), value.to_str().ok()?.into()));
        let is_lasting = is_for_caller && !is_refusal && !head.headers.contains_key(SET_COOKIE);
        let life = if is_lasting { REPEAT_WITHIN } else { DOUBLE_CLICK };
        if let Some(page) = str::from_utf8(&body).ok().filter(|page| page.len() <= MAX_KEPT_BYTES) {
            let kept = KeptAnswer {
                request: self.request.clone(),
                is_for_caller,
                status: head.status.as_u16(),
                headers: head.headers.iter().filter_map(text).collect(),
                body: page.into(),
                until: call.now + life,
            };
            let with_new_cookie = self.for_new_cookie(&kept, call);
            for (id, kept) in [(self.id.clone(), kept)].into_iter().chain(with_new_cookie) {
                if let Err(fault) = records.put(&id, &kept).await {
                    tracing::warn!(reason = fault.to_string(), "an answer could not be kept for a repeat");
                }
            }
        }
        Ok(Response::from_parts(head, Body::from(body)))
    }

    /// A form that signs a browser in or out is repeated with the old cookie if its answer was lost, and otherwise with
    /// the new one. This is the answer for the second case, and its id. It sets no cookie, so a page can be kept longer.
    fn for_new_cookie(&self, kept: &KeptAnswer, call: &Call) -> Option<(String, KeptAnswer)> {
        let (set, others): (Vec<_>, Vec<_>) =
            kept.headers.iter().cloned().partition(|(name, _)| *name == SET_COOKIE.as_str());
        let mut set = set.iter().filter_map(|(_, line)| Cookie::parse(line.as_str()).ok());
        let session = set.find(|cookie| cookie.name() == call.config.site.session_cookie)?;
        let caller = Some(session.value()).filter(|value| !value.is_empty()).map(caller_mark);
        let is_for_caller = caller.is_some();
        let repeat = Self::of_form(self.form_key.as_deref()?, self.asked.clone(), call, caller);
        let life = if is_for_caller && !kept.body.is_empty() { REPEAT_WITHIN } else { DOUBLE_CLICK };
        let until = call.now + life;
        Some((repeat.id, KeptAnswer { request: repeat.request, is_for_caller, headers: others, until, ..kept.clone() }))
    }
}

fn valid(key: &HeaderValue) -> Result<&str, Refusal> {
    let key = key.to_str().ok().filter(|key| (1..=255).contains(&key.len()) && !key.contains([' ', '\t']));
    key.ok_or_else(|| Reason::BadRequest.says("Idempotency-Key must have 1 to 255 visible ASCII characters."))
}

/// Names the request's credential. A session stays the same caller when its access token is replaced.
async fn caller_of(call: &Call) -> Result<Option<String>, Refusal> {
    let Ok(Some(credential)) = call.credential() else { return Ok(None) };
    let session = match credential.kind {
        CredentialForm::Jwt => call.credentials.session_of_pair(credential.secret(), call.now).await?,
        _ => None,
    };
    Ok(Some(caller_mark(session.as_ref().map_or(credential.secret(), SessionId::as_str))))
}

fn caller_mark(secret: &str) -> String {
    keys::fingerprint(&["caller", secret])
}
