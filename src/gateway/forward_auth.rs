//! Forward-auth: an ingress asks whether a request may pass, and carries it itself.
//!
//! To an ingress any 2xx is a yes. So nothing but a permit may ever be answered with one.

use axum::response::{IntoResponse, Response};
use http::header::{HOST, ORIGIN};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};

use super::authorize::{AuthRequest, authorize_request};
use super::refuse;
use super::request_log::RequestLog;
use crate::app::App;
use crate::base::refusal::{Reason, Refusal};
use crate::base::time::Time;
use crate::config::{Config, Ingress};
use crate::credential::VerifiedCredential;
use crate::policy::{Action, Authorized, Destination, Route};
use crate::web::headers::{self, X_FORWARDED_HOST, X_REQUEST_ID};
use crate::web::{Client, ResponseFormat, Target, parse_host};

pub struct ForwardAuthRequest {
    ingress: Option<Ingress>,
    /// For `/auth`: its query, which may narrow who passes.
    auth_query: Option<String>,
    /// Whether the head now describes the original request.
    is_known: Result<bool, Refusal>,
}

impl ForwardAuthRequest {
    /// If this is a forward-auth request, replaces its head with that of the original request.
    pub fn take(config: &Config, head: &mut Parts, client: &Client) -> Option<Self> {
        let (path, ingress) = (config.site.own_path(head.uri.path())?, config.forward_auth.ingress);
        // A load balancer that only passes requests along is trusted too. Through it a client could ask, and read an
        // answer that is meant for a backend. So there is no `/verify` until the config says that an ingress asks.
        let path = Some(path).filter(|path| config.answers_verify || *path == "/auth")?;
        let auth_query =
            (path == "/auth" && config.answers_auth).then(|| head.uri.query().unwrap_or_default().to_owned());
        if auth_query.is_none() && path != "/verify" && !path.starts_with("/verify/") {
            return None;
        }
        // An ingress that asks `/auth` need not overwrite any header, so unless the config says that they do, nothing
        // that the request says about the original is trusted.
        let is_known = if auth_query.is_some() && !(ingress.is_some() && client.via_trusted_proxy) {
            Ok(false)
        } else if client.via_trusted_proxy {
            restore_original(config, head).map(|()| true)
        } else {
            let cause = format!("{} asked for forward-auth, and is not in `trusted_proxies`", client.address);
            Err(Reason::Forbidden.says("Only a trusted proxy may call forward-auth.").because(cause))
        };
        Some(Self { ingress, auth_query, is_known })
    }

    pub async fn answer<'a>(
        &self,
        app: &'a App,
        head: &Parts,
        client: &Client,
        log: &mut RequestLog<'a>,
    ) -> Result<Response, Refusal> {
        let (config, now, is_known) = (&*app.config, Time::now(), self.is_known.clone()?);
        let mut target = Target::parse(head, client, &config.site)?;
        // Most ingresses do not pass `Upgrade` on, but the handshake's own header survives.
        target.is_websocket =
            head.headers.contains_key("sec-websocket-key") || head.headers.contains_key("sec-websocket-version");
        if let Some(name) = head.headers.keys().find(|name| headers::is_disguised(name, &config.own_headers)) {
            return Err(Reason::BadRequest
                .says(format!("The header {name} could be taken for one that only the gateway may set.")));
        }
        if let Some(name) =
            OVERRIDES.iter().find(|name| self.ingress != Some(Ingress::Envoy) && head.headers.contains_key(**name))
        {
            return Err(Reason::BadRequest.says(format!("The header {name} could change what this request means.")));
        }
        let matched = match is_known {
            true => target.route(&config.routes)?,
            false => config.routes.strictest()?,
        };
        if let Some(route) =
            matched.routes().find(|route| route.signed || matches!(route.destination, Destination::Profiles(_)))
        {
            let cause =
                format!("routes[{}] has `signed` or `profiles`, which need Doorward to carry the request", route.index);
            return Err(Reason::Forbidden.says("This route cannot be reached this way.").because(cause));
        }
        // An ingress may leave the original host out too. Then our own pages are known by their `Origin` alone.
        let is_own_page = config.site.origin_of(&target.host).is_none()
            && !head.headers.contains_key("sec-fetch-site")
            && head.headers.get(ORIGIN).is_some_and(|origin| *origin == config.site.origin);
        let action = match is_known {
            true => target.action(),
            false if is_own_page || is_plainly_a_read(&head.headers) => Action::Read,
            false => Action::Write,
        };
        let request = AuthRequest { head, target: &target, client, is_forwarded_here: false, action };
        let result = authorize_request(app, request, &matched, now, log).await?;
        let Authorized::Now(permit) = result.authorized else { return Err(Refusal::internal("the route is signed")) };
        let who = log.fields.who.as_deref().filter(|_| permit.names_caller());
        if let Some(who) = who {
            if !is_known {
                // Nor are the address and the method.
                if who.caller.address.is_some() {
                    return Err(Refusal::sign_in_required());
                }
                matched.authorize(Some(&who.caller), Action::Write)?;
            }
            let query = self.auth_query.as_deref().unwrap_or_default();
            app.adapters.iter().try_for_each(|adapter| adapter.check_auth_query(query, &who.caller))?;
        }
        let mut answer = self.claims(app, permit.route(), who, now).await?;
        self.cover_absent(config, &head.headers, &mut answer);
        answer.insert(X_REQUEST_ID, client.request_id.clone());
        // Envoy takes only a 200 for a yes.
        let is_accepted = self.auth_query.is_some() && self.ingress != Some(Ingress::Envoy);
        Ok((if is_accepted { StatusCode::ACCEPTED } else { StatusCode::OK }, answer).into_response())
    }

    async fn claims(
        &self,
        app: &App,
        route: &Route,
        who: Option<&VerifiedCredential>,
        now: Time,
    ) -> Result<HeaderMap, Refusal> {
        let (config, mut answer) = (&app.config, HeaderMap::with_capacity(12));
        let Some(who) = who else { return Ok(answer) };
        let (audience, jwt_header, encoding) = match (&route.destination, config.upstream_for(route, None)) {
            (_, Some((_, upstream, _))) => (&upstream.name, &upstream.jwt_header, upstream.header_encoding),
            (Destination::Named(name), _) => {
                (name, &config.forward_auth.jwt_header, config.forward_auth.header_encoding)
            }
            _ => return Err(Refusal::internal("the route leads nowhere")),
        };
        answer.extend(who.headers.get(&who.caller, &config.headers, encoding).iter().cloned());
        // Anyone may ask about an unknown request, and must not get a backend's JWT that way.
        if let Some(header) = jwt_header.as_ref().filter(|_| matches!(self.is_known, Ok(true))) {
            answer.insert(
                header,
                who.assertion((&config.site.origin, audience), header, &app.authority.signer, now).await?,
            );
        }
        app.adapters.iter().for_each(|adapter| adapter.add_to_auth_response(who, &mut answer));
        Ok(answer)
    }

    /// Where the answer lacks a header, some ingresses leave the client's own in place.
    fn cover_absent(&self, config: &Config, request: &HeaderMap, answer: &mut HeaderMap) {
        let configured = config.own_headers.iter().filter(|name| **name != http::header::AUTHORIZATION).cloned();
        let ours = headers::CLAIMS.into_iter().chain(configured);
        match self.ingress {
            Some(Ingress::Caddy) => {
                ours.for_each(|name| _ = answer.entry(name).or_insert(HeaderValue::from_static("")))
            }
            Some(Ingress::Envoy) => {
                let sent =
                    request.keys().filter(|name| headers::is_trusted(name) && !headers::is_reserved(name)).cloned();
                let absent: Vec<_> =
                    ours.chain(sent).filter(|name| !answer.contains_key(name)).map(|name| name.to_string()).collect();
                answer.insert("x-envoy-auth-headers-to-remove", headers::value(absent.join(",")));
            }
            _ => {}
        }
    }

    pub fn refuse(
        &self,
        app: &App,
        head: &Parts,
        client: &Client,
        route: Option<&Route>,
        refusal: &Refusal,
    ) -> Response {
        // gRPC's own way to refuse is a 200. Its clients understand a 401 or 403 too.
        let format = Some(ResponseFormat::of(&head.headers))
            .filter(|format| *format != ResponseFormat::Grpc)
            .unwrap_or(ResponseFormat::Program);
        // Traefik would resolve a relative redirect against Doorward's own address.
        let site = &app.config.site;
        let host =
            head.headers.get(HOST).and_then(|host| host.to_str().ok()).filter(|_| matches!(self.is_known, Ok(true)));
        let as_asked = |host| format!("{}://{host}", if client.is_https { "https" } else { "http" });
        let origin =
            host.and_then(|host| Some(site.origin_of(&parse_host(host)?).map_or_else(|| as_asked(host), Into::into)));
        let format = if origin.is_some() { format } else { ResponseFormat::Program };
        let mut response = refuse::answer(app, head, client, format, &origin.unwrap_or_default(), route, refusal);
        if self.ingress == Some(Ingress::Nginx) || self.auth_query.is_some() {
            // nginx passes on only a 401 or a 403, and makes a 500 of the rest. Its rules find the redirect in `Location`.
            let status = response.status();
            *response.status_mut() = match status {
                StatusCode::FOUND | StatusCode::UNAUTHORIZED => StatusCode::UNAUTHORIZED,
                _ if status.is_server_error() => status,
                _ => StatusCode::FORBIDDEN,
            };
            response.headers_mut().insert("x-doorward-status", status.as_u16().into());
        }
        response
    }
}

/// The proxy removes these, and Envoy is told to. Another ingress may not.
const OVERRIDES: [&str; 4] = ["x-http-method-override", "x-http-method", "x-method-override", "x-rewrite-url"];
const ORIGINAL_URL: HeaderName = HeaderName::from_static("x-original-url");
const ORIGINAL_METHOD: HeaderName = HeaderName::from_static("x-original-method");
const FORWARDED_URI: HeaderName = HeaderName::from_static("x-forwarded-uri");
const FORWARDED_METHOD: HeaderName = HeaderName::from_static("x-forwarded-method");

/// For a request whose method is not known. A browser gives `Origin` with every write, and not when it follows a link or
/// loads an image. A method header may come from the client, so that counts only against it.
fn is_plainly_a_read(headers: &HeaderMap) -> bool {
    let mut methods = [ORIGINAL_METHOD, FORWARDED_METHOD].into_iter().flat_map(|name| headers.get_all(name));
    !headers.contains_key(ORIGIN)
        && headers.get("sec-fetch-mode").is_none_or(|mode| mode != "cors" && mode != "websocket")
        && methods.all(|name| {
            Method::from_bytes(name.as_bytes()).is_ok_and(|method| Action::of(&method, false) == Action::Read)
        })
}

/// Reads only the headers that this kind of ingress overwrites. Any other could be the client's.
fn restore_original(config: &Config, head: &mut Parts) -> Result<(), Refusal> {
    let unreadable =
        |cause: String| Reason::BadRequest.says("The ingress did not say which request this is about.").because(cause);
    let only = |name: HeaderName| {
        let mut values = head.headers.get_all(&name).iter();
        let value = values.next().filter(|_| values.next().is_none());
        value.ok_or_else(|| {
            unreadable(format!("the ingress must set {name}, once; check its rules, and `forward_auth.ingress`"))
        })
    };
    // A URL parser drops a `#` and all after it, but the ingress may forward them.
    let uri = |text: &[u8]| {
        Uri::try_from(text)
            .ok()
            .filter(|_| !text.contains(&b'#'))
            .ok_or_else(|| unreadable("the original address is malformed".into()))
    };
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
