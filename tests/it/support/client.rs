//! An HTTP client that keeps cookies as a browser does, follows no redirect unless asked, and stays on loopback.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use cookie::Cookie;
use cookie::time::OffsetDateTime;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use parking_lot::Mutex;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use serde_json::Value;
use url::Url;

use super::{DEADLINE, Echo, install_crypto};

/// Cookie values by host, path and name. As in a browser, the port plays no part.
type Jar = BTreeMap<(String, String, String), String>;

/// One user agent. Clones share its cookies, as tabs do. Every host name resolves to 127.0.0.1.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    base: Option<Url>,
    jar: Arc<Mutex<Jar>>,
}

impl Client {
    pub fn new() -> Self {
        Self::build(None, None)
    }

    pub(super) fn build(base: Option<&str>, ca: Option<&str>) -> Self {
        install_crypto();
        let http = reqwest::Client::builder()
            .tls_certs_only(ca.map(|pem| reqwest::Certificate::from_pem(pem.as_bytes()).unwrap()))
            .redirect(reqwest::redirect::Policy::none())
            .dns_resolver(Arc::new(Loopback))
            .no_proxy()
            // A pooled connection would outlive a server's restart.
            .pool_max_idle_per_host(0)
            .timeout(DEADLINE);
        Self { http: http.build().unwrap(), base: base.map(|base| base.parse().unwrap()), jar: Arc::default() }
    }

    /// The URL is normalised as a browser would; [`super::raw`] sends a target untouched.
    pub fn request(&self, method: &str, url: &str) -> Request {
        let (method, url) = (method.parse().unwrap(), self.resolve(url));
        Request { client: self.clone(), method, url, headers: HeaderMap::new(), body: None }
    }

    pub fn get(&self, url: &str) -> Request {
        self.request("GET", url)
    }

    pub fn post(&self, url: &str) -> Request {
        self.request("POST", url)
    }

    pub fn delete(&self, url: &str) -> Request {
        self.request("DELETE", url)
    }

    /// One step of a top-level navigation.
    pub fn visit(&self, url: &str) -> Request {
        self.get(url).navigation()
    }

    /// A top-level navigation, followed through its redirects.
    pub async fn navigate(&self, url: &str) -> Reply {
        self.follow(self.visit(url).await).await
    }

    pub async fn follow(&self, mut reply: Reply) -> Reply {
        for _ in 0..20 {
            if !reply.is_redirect() {
                return reply;
            }
            reply = self.visit(&reply.location()).await;
        }
        panic!("a redirect loop: {reply:?}");
    }

    /// Creates a personal access token with every scope, from this client's session.
    pub async fn create_token(&self) -> String {
        let body = serde_json::json!({ "name": "script", "scopes": ["*"] });
        self.post("/_auth/tokens").header("sec-fetch-site", "same-origin").json(&body).await.expect(201).string("token")
    }

    /// The `Cookie` header that a request to `url` would carry.
    pub fn cookie_header(&self, url: &str) -> String {
        let url = self.resolve(url);
        let jar = self.jar.lock();
        let sent =
            jar.iter().filter(|((host, path, _), _)| url.host_str() == Some(host) && url.path().starts_with(path));
        sent.map(|((_, _, name), value)| format!("{name}={value}")).collect::<Vec<_>>().join("; ")
    }

    /// The value of the cookie with this name, on any host and path.
    pub fn cookie(&self, name: &str) -> Option<String> {
        self.jar.lock().iter().find(|(key, _)| key.2 == name).map(|(_, value)| value.clone())
    }

    fn resolve(&self, url: &str) -> Url {
        Url::options().base_url(self.base.as_ref()).parse(url).unwrap_or_else(|error| panic!("{url}: {error}"))
    }

    fn keep_cookies(&self, reply: &Reply) {
        for cookie in reply.set_cookies() {
            let host = reply.url.host_str().unwrap().to_owned();
            let key = (host, cookie.path().unwrap_or("/").to_owned(), cookie.name().to_owned());
            let expired = match cookie.max_age() {
                Some(age) => !age.is_positive(),
                None => cookie.expires_datetime().is_some_and(|time| time < OffsetDateTime::now_utc()),
            };
            if expired {
                self.jar.lock().remove(&key);
            } else {
                self.jar.lock().insert(key, cookie.value().to_owned());
            }
        }
    }
}

struct Loopback;

impl Resolve for Loopback {
    fn resolve(&self, _: Name) -> Resolving {
        Box::pin(async { Ok(Box::new(std::iter::once(SocketAddr::from(([127, 0, 0, 1], 0)))) as Addrs) })
    }
}

/// Sent by awaiting it.
#[must_use]
#[derive(Clone)]
pub struct Request {
    client: Client,
    method: Method,
    url: Url,
    headers: HeaderMap,
    body: Option<Vec<u8>>,
}

impl Request {
    /// Adds a header, beside any other of that name. A `Cookie` header replaces the client's own cookies.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.append(name.parse::<HeaderName>().unwrap(), HeaderValue::from_bytes(value.as_ref()).unwrap());
        self
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("authorization", format!("Bearer {token}"))
    }

    pub fn navigation(self) -> Self {
        self.header("sec-fetch-mode", "navigate").header("sec-fetch-dest", "document").header("accept", "text/html")
    }

    pub fn body(mut self, body: impl Into<Vec<u8>>) -> Self {
        self.body = Some(body.into());
        self
    }

    pub fn json(self, body: &Value) -> Self {
        self.header("content-type", "application/json").body(body.to_string())
    }

    pub fn form(self, fields: &[(&str, &str)]) -> Self {
        let body = serde_urlencoded::to_string(fields).unwrap();
        self.header("content-type", "application/x-www-form-urlencoded").body(body)
    }

    /// Sends it and gives the response as soon as its head is in, for reading with `chunk()`.
    pub async fn stream(mut self) -> reqwest::Result<reqwest::Response> {
        let cookies = self.client.cookie_header(self.url.as_str());
        if !cookies.is_empty() && !self.headers.contains_key("cookie") {
            self = self.header("cookie", cookies);
        }
        let mut request = self.client.http.request(self.method, self.url).headers(self.headers);
        if let Some(body) = self.body {
            request = request.body(body);
        }
        request.send().await
    }

    /// Sends it where the connection may fail.
    pub async fn try_send(self) -> reqwest::Result<Reply> {
        let (client, url) = (self.client.clone(), self.url.clone());
        let response = self.stream().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let reply = Reply { status, url, headers, body: response.bytes().await?.into() };
        client.keep_cookies(&reply);
        Ok(reply)
    }
}

impl IntoFuture for Request {
    type Output = Reply;
    type IntoFuture = BoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.try_send().await.expect("no reply") })
    }
}

pub struct Reply {
    pub status: u16,
    /// What was asked for.
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Reply {
    /// Asserts the status, showing the whole reply if it is another.
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{self:?}");
        self
    }

    /// Asserts a problem document with this status and code.
    #[track_caller]
    pub fn expect_problem(self, status: u16, code: &str) -> Self {
        assert_eq!((self.status, self.header("content-type")), (status, Some("application/problem+json")), "{self:?}");
        assert_eq!(self.string("code"), code, "{self:?}");
        self
    }

    /// Asserts a 200 from a [`super::Backend`], and gives what the backend received.
    #[track_caller]
    pub fn echo(self) -> Echo {
        serde_json::from_value(self.expect(200).json()).expect("not the backend's echo")
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| str::from_utf8(value.as_bytes()).unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        let Ok(json) = serde_json::from_slice(&self.body) else { panic!("not JSON: {self:?}") };
        json
    }

    /// A string field of the JSON body.
    #[track_caller]
    pub fn string(&self, field: &str) -> String {
        let Value::String(value) = self.json()[field].take() else { panic!("no string `{field}` in {self:?}") };
        value
    }

    pub fn is_redirect(&self) -> bool {
        matches!(self.status, 301..=303 | 307 | 308)
    }

    /// Where it redirects to, as an absolute URL.
    #[track_caller]
    pub fn location(&self) -> String {
        let Some(location) = self.header("location") else { panic!("not a redirect: {self:?}") };
        self.url.join(location).unwrap().into()
    }

    pub fn set_cookies(&self) -> Vec<Cookie<'static>> {
        let values = self.headers.get_all("set-cookie").into_iter();
        values.filter_map(|value| Cookie::parse(value.to_str().ok()?.to_owned()).ok()).collect()
    }
}

impl std::fmt::Debug for Reply {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{} from {}\n{:?}\n{:.3000}", self.status, self.url, self.headers, self.text())
    }
}
