//! A caller as a backend sees it: the claims headers, and the signed assertion. Both are made once and kept.

use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::VerifiedCredential;
use crate::config::HeaderEncoding;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::SigningKeys;
use crate::platform::store::Stamp;
use crate::platform::web::headers::{
    self, AUTH_METHOD, EMAIL, GROUPS, ROLES, SCOPES, SESSION_KEY, TOKEN_ID, TRUNCATED, USER, USERNAME,
};
use crate::policy::{Caller, Scope};

/// A header's name and value together. nginx takes 8 KiB a line by default.
const MAX_LINE: usize = 7900;
/// An assertion with more bytes of groups than this would not fit a line.
const MAX_ASSERTED_GROUPS: usize = 3000;
const ASSERTION_LIFE: Duration = Duration::from_secs(60);

type Lines = Vec<(HeaderName, HeaderValue)>;

/// One caller's headers, in each encoding that has been asked for.
#[derive(Default)]
pub struct ClaimsHeaders {
    /// As they go on the wire, for the usual encoding. With many callers, a request's cost is the memory that it touches.
    utf8: OnceLock<Box<[u8]>>,
    others: OnceLock<Box<[Encoded; 3]>>,
}

#[derive(Default)]
struct Encoded {
    list: OnceLock<Lines>,
    wire: OnceLock<Box<[u8]>>,
}

impl ClaimsHeaders {
    fn encoded(&self, encoding: HeaderEncoding) -> &Encoded {
        let [utf8, percent, plain] = &**self.others.get_or_init(Box::default);
        match encoding {
            HeaderEncoding::Utf8 => utf8,
            HeaderEncoding::Percent => percent,
            HeaderEncoding::Plain => plain,
        }
    }

    pub fn get(&self, caller: &Caller, more: &[(HeaderName, String)], encoding: HeaderEncoding) -> &Lines {
        self.encoded(encoding).list.get_or_init(|| build(caller, more, encoding))
    }

    /// The same as HTTP/1 lines.
    pub fn lines(&self, caller: &Caller, more: &[(HeaderName, String)], encoding: HeaderEncoding) -> &[u8] {
        let slot = if encoding == HeaderEncoding::Utf8 { &self.utf8 } else { &self.encoded(encoding).wire };
        slot.get_or_init(|| {
            let mut wire = Vec::new();
            for (name, value) in build(caller, more, encoding) {
                headers::write_line(&mut wire, name.as_str(), value.as_bytes());
            }
            wire.as_slice().into()
        })
    }
}

fn build(caller: &Caller, more: &[(HeaderName, String)], encoding: HeaderEncoding) -> Lines {
    let mut writer = Writer { encoding, lines: Vec::new(), truncated: Vec::new() };
    writer.text(USER, caller.name());
    writer.text(USERNAME, caller.username.as_deref());
    writer.text(EMAIL, caller.email.as_deref());
    writer.list(GROUPS, &caller.groups);
    writer.list(ROLES, &caller.roles);
    writer.text(SCOPES, scope_text(caller).as_deref());
    writer.text(TOKEN_ID, caller.token_id.as_deref());
    writer.text(SESSION_KEY, caller.session_key.as_deref());
    writer.text(AUTH_METHOD, Some(caller.method.as_str()));
    writer.list(headers::AMR, &caller.assurance.amr);
    writer.text(headers::ACTOR, caller.actors().first().map(String::as_str));
    let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    for (name, claim) in more {
        match caller.claims.iter().find(|(name, _)| name == claim).map(|(_, value)| value) {
            None | Some(Value::Null) => {}
            Some(Value::Array(items)) => writer.list(name.clone(), &items.iter().map(plain).collect::<Vec<_>>()),
            Some(value) => writer.text(name.clone(), Some(&plain(value))),
        }
    }
    if !writer.truncated.is_empty() {
        let names = writer.truncated.iter().map(HeaderName::as_str).collect::<Vec<_>>().join(",");
        let message = "claims were cut to fit a header line; for groups, choose which to send with `forward_groups`";
        tracing::warn!(user = caller.user, headers = names, "{message}");
        writer.lines.push((TRUNCATED, headers::value(names)));
    }
    packed(writer.lines)
}

/// Moves the values into one allocation. With many callers, a request's cost is mostly the memory that it touches.
fn packed(lines: Lines) -> Lines {
    let mut all = Bytes::from(lines.iter().map(|(_, value)| value.as_bytes()).collect::<Vec<_>>().concat());
    let mut packed = Vec::with_capacity(lines.len());
    packed.extend(
        lines
            .into_iter()
            .map(|(name, value)| (name, HeaderValue::from_maybe_shared(all.split_to(value.len())).unwrap_or(value))),
    );
    packed
}

fn scope_text(caller: &Caller) -> Option<String> {
    caller.scopes.as_ref().map(|scopes| scopes.iter().map(Scope::as_str).collect::<Vec<_>>().join(" "))
}

struct Writer {
    encoding: HeaderEncoding,
    lines: Lines,
    truncated: Vec<HeaderName>,
}

impl Writer {
    /// Half a name would be another name, so a value that is too long is left out whole.
    fn text(&mut self, name: HeaderName, text: Option<&str>) {
        match text.map(|text| self.encode(text, false)) {
            Some(text) if name.as_str().len() + text.len() > MAX_LINE => self.truncated.push(name),
            Some(text) => self.lines.push((name, headers::value(text))),
            None => {}
        }
    }

    fn list(&mut self, name: HeaderName, items: &[String]) {
        let mut line = String::new();
        for item in items {
            let item = self.encode(item, self.encoding != HeaderEncoding::Plain);
            if name.as_str().len() + line.len() + item.len() >= MAX_LINE {
                self.truncated.push(name.clone());
                break;
            }
            line.extend([if line.is_empty() { "" } else { "," }, &item]);
        }
        if !line.is_empty() {
            self.lines.push((name, headers::value(line)));
        }
    }

    fn encode(&self, text: &str, is_item: bool) -> String {
        let is_percent = self.encoding == HeaderEncoding::Percent;
        let mut encoded = String::with_capacity(text.len());
        for (at, c) in text.char_indices() {
            // Parsers trim the space around a value or an item, which would make " admin" into "admin".
            let is_outer_space = c.is_whitespace() && (at == 0 || at + c.len_utf8() == text.len());
            let is_escaped = c.is_control()
                || is_outer_space
                || (c == ',' && is_item)
                || (c == '%' && (is_item || is_percent))
                || (is_percent && !c.is_ascii());
            if is_escaped {
                encoded.extend(c.encode_utf8(&mut [0; 4]).bytes().map(percent_encoding::percent_encode_byte));
            } else {
                encoded.push(c);
            }
        }
        encoded
    }
}

/// One caller's assertions, by audience. Each is used for half its life, so a backend has the other half.
#[derive(Default)]
pub struct Assertions(Mutex<Vec<Assertion>>);

struct Assertion {
    audience: String,
    /// The value depends on it, and a reload can change it.
    header: HeaderName,
    renew_at: Time,
    /// Of the signing keys, since one can be revoked.
    stamp: Stamp,
    value: HeaderValue,
}

impl Assertions {
    pub fn cached(&self, audience: &str, header: &HeaderName, now: Time) -> Option<(Stamp, HeaderValue)> {
        let all = self.0.lock();
        all.iter()
            .find(|assertion| assertion.audience == audience && assertion.header == *header && now < assertion.renew_at)
            .map(|assertion| (assertion.stamp, assertion.value.clone()))
    }

    pub fn sign(
        &self,
        who: &VerifiedCredential,
        (issuer, audience): (&str, &str),
        header: &HeaderName,
        (stamp, keys): (Stamp, &SigningKeys),
        now: Time,
    ) -> Result<HeaderValue, Refusal> {
        let caller = &who.caller;
        let groups_fit = json!(caller.groups).to_string().len() <= MAX_ASSERTED_GROUPS;
        let mut claims = json!({
            "iss": issuer,
            "aud": audience,
            "sub": caller.name(),
            "iat": now.seconds(),
            "exp": (now + ASSERTION_LIFE).seconds(),
            "preferred_username": caller.username,
            "email": caller.email,
            "groups": groups_fit.then_some(&caller.groups),
            "groups_omitted": (!groups_fit).then_some(true),
            "roles": caller.roles,
            "scope": scope_text(caller),
            "token_id": caller.token_id,
            "credential": who.credential_id(),
            "act": caller.act_claim(),
            "profile": caller.profile,
            "session_key": caller.session_key,
            "auth_method": caller.method.as_str(),
            "amr": Some(&caller.assurance.amr).filter(|methods| !methods.is_empty()),
        });
        if let Some(claims) = claims.as_object_mut() {
            claims.retain(|_, value| !value.is_null());
        }
        let value = headers::carrying(header, &keys.sign("JWT", &claims, now)?);
        let mut all = self.0.lock();
        all.retain(|assertion| assertion.audience != audience && now < assertion.renew_at);
        let renew_at = now + ASSERTION_LIFE / 2;
        all.push(Assertion {
            audience: audience.into(),
            header: header.clone(),
            renew_at,
            stamp,
            value: value.clone(),
        });
        Ok(value)
    }
}
