//! What an ingress says about the request that it asks about. Each kind of ingress overwrites other headers.

use http::header::{HOST, ORIGIN};
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method, Uri};

use crate::config::{Config, Ingress};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::web::headers::{self, X_FORWARDED_HOST};
use crate::policy::Action;

const ORIGINAL_URL: HeaderName = HeaderName::from_static("x-original-url");
pub const ORIGINAL_METHOD: HeaderName = HeaderName::from_static("x-original-method");
pub const FORWARDED_URI: HeaderName = HeaderName::from_static("x-forwarded-uri");
pub const FORWARDED_METHOD: HeaderName = HeaderName::from_static("x-forwarded-method");

/// For a request whose method is not known. A browser gives `Origin` with every write, and not when it follows a link or
/// loads an image. A method header may come from the client, so that counts only against it.
pub fn is_plainly_a_read(headers: &HeaderMap) -> bool {
    let mut methods = [ORIGINAL_METHOD, FORWARDED_METHOD].into_iter().flat_map(|name| headers.get_all(name));
    !headers.contains_key(ORIGIN)
        && headers.get("sec-fetch-mode").is_none_or(|mode| mode != "cors" && mode != "websocket")
        && methods.all(|name| {
            Method::from_bytes(name.as_bytes()).is_ok_and(|method| Action::of(&method, false) == Action::Read)
        })
}

/// A URL parser drops a `#` and all after it, but the ingress may forward them.
pub fn parse_uri(text: &[u8]) -> Option<Uri> {
    Uri::try_from(text).ok().filter(|_| !text.contains(&b'#'))
}

/// Reads only the headers that this kind of ingress overwrites. Any other could be the client's.
pub fn restore_original(config: &Config, head: &mut Parts) -> Result<(), Refusal> {
    let unreadable =
        |cause: String| Reason::BadRequest.says("The ingress did not say which request this is about.").because(cause);
    let only = |name: HeaderName| {
        let mut values = head.headers.get_all(&name).iter();
        let value = values.next().filter(|_| values.next().is_none());
        value.ok_or_else(|| {
            unreadable(format!("the ingress must set {name}, once; check its rules, and `forward_auth.ingress`"))
        })
    };
    let uri = |text: &[u8]| parse_uri(text).ok_or_else(|| unreadable("the original address is malformed".into()));
    let method = |name| {
        Method::from_bytes(only(name)?.as_bytes()).map_err(|_| unreadable("the original method is malformed".into()))
    };
    // Envoy overwrites none of the others' headers. And `/verify/../x` gets past a rule that keeps clients from `/verify`.
    let has_more_path = config.site.own_path(head.uri.path()).is_some_and(|path| path.starts_with("/verify/"));
    if has_more_path && config.forward_auth.ingress != Some(Ingress::Envoy) {
        return Err(unreadable("only Envoy sends a path after /verify; check `forward_auth.ingress`".into()));
    }
    let (method, host, uri) = match config.forward_auth.ingress {
        Some(Ingress::Nginx) => {
            let url = uri(only(ORIGINAL_URL)?.as_bytes())?;
            let host = url.authority().ok_or_else(|| unreadable("X-Original-URL must be a whole URL".into()))?;
            // nginx joins the client's Host to the path, so a `?` in the one would make a query of the other.
            let path_at = url.scheme_str().map_or(0, |scheme| scheme.len() + "://".len()) + host.as_str().len();
            if only(ORIGINAL_URL)?.as_bytes().get(path_at) != Some(&b'/') {
                return Err(unreadable("X-Original-URL has no path after its host".into()));
            }
            (
                method(ORIGINAL_METHOD)?,
                headers::value(host.as_str()),
                url.path_and_query().cloned().map_or_else(Uri::default, Uri::from),
            )
        }
        Some(Ingress::Envoy) => {
            let rest =
                head.uri.path_and_query().and_then(|all| config.site.own_path(all.as_str())?.strip_prefix("/verify"));
            let rest = rest
                .filter(|rest| rest.starts_with('/'))
                .ok_or_else(|| unreadable("Envoy's `path_prefix` must be the verify endpoint".into()))?;
            let host =
                head.uri.authority().map_or_else(|| only(HOST).cloned(), |host| Ok(headers::value(host.as_str())))?;
            (head.method.clone(), host, uri(rest.as_bytes())?)
        }
        None if head.headers.contains_key(ORIGINAL_URL) || head.headers.contains_key("x-original-uri") => {
            return Err(unreadable(
                "the request has X-Original-URL, which nginx sends; set `forward_auth.ingress`".into(),
            ));
        }
        None | Some(Ingress::Caddy | Ingress::Traefik) => {
            (method(FORWARDED_METHOD)?, only(X_FORWARDED_HOST)?.clone(), uri(only(FORWARDED_URI)?.as_bytes())?)
        }
    };
    if uri.authority().is_some() || host.as_bytes().contains(&b',') {
        return Err(unreadable("the original address names two hosts".into()));
    }
    (head.method, head.uri) = (method, uri);
    head.headers.insert(X_FORWARDED_HOST, host.clone());
    head.headers.insert(HOST, host);
    Ok(())
}
