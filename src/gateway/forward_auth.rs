//! Forward-auth: an ingress asks whether a request may pass, and carries it itself.
//!
//! To an ingress any 2xx is a yes. So only a permit is answered with one. Envoy, which takes only 200, also gets a
//! preflight's 204.

use axum::response::{IntoResponse, Response};
use http::header::ACCEPT;
use http::header::{HOST, ORIGIN, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};

use super::authorize::{AuthRequest, authorize_request};
use super::original::{
    FORWARDED_METHOD, FORWARDED_URI, ORIGINAL_METHOD, is_plainly_a_read, parse_uri, restore_original,
};
use super::preflight;
use super::refuse;
use super::refuse::Refused;
use super::request_log::RequestLog;
use super::verdict::{Backend, Pass, Verdict, own_headers};
use super::withheld_origin;
use crate::config::{Config, Ingress};
use crate::gateway::app::App;
use crate::gateway::proxy::HeaderSink;
use crate::identity::callers::Carrier;
use crate::platform::base::refusal::Remedy;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::web::headers::{self, X_REQUEST_ID};
use crate::platform::web::{Client, ResponseFormat, Target, is_method_override, parse_host};
use crate::policy::Matched;
use crate::policy::{Action, Authorized, Destination};
use crate::portal::pages;

pub struct ForwardAuthRequest {
    ingress: Option<Ingress>,
    /// For `/auth`: its query, which may narrow who passes.
    auth_query: Option<String>,
    /// Whether the head now describes the original request.
    is_known: Result<bool, Refusal>,
    /// For one that was sent to a route, and not to an endpoint: the status of a yes.
    static_status: Option<StatusCode>,
    /// Whether the ingress can be told to change anything in the request, as Envoy can over gRPC.
    can_edit: bool,
}

impl ForwardAuthRequest {
    /// If this is a forward-auth request, replaces its head with that of the original request.
    pub fn take(config: &Config, head: &mut Parts, client: &Client) -> Option<Self> {
        let path = config.site.own_path(head.uri.path())?;
        let ingress = config.forward_auth.ingress;
        // A load balancer that only passes requests along is trusted too. Through it a client could ask, and read an
        // answer that is meant for a backend. So there is no `/verify` until the config says that an ingress asks.
        let path = Some(path).filter(|path| config.answers_verify || *path == "/auth")?;
        let auth_query = (path == "/auth" && config.compatibility.answers_auth)
            .then(|| head.uri.query().unwrap_or_default().to_owned());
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
        Some(Self { ingress, auth_query, is_known, static_status: None, can_edit: false })
    }

    /// `is_readable` says whether the head describes the original request.
    pub(super) fn over_grpc(is_readable: Result<(), Refusal>) -> Self {
        let is_known = is_readable.map(|()| true);
        Self { ingress: Some(Ingress::Envoy), auth_query: None, is_known, static_status: None, can_edit: true }
    }

    /// An ingress may ask at any path that leads nowhere else, and pass a redirect on to the browser.
    pub fn at_route(app: &App, head: &Parts, client: &Client) -> Option<Self> {
        let config = &app.config;
        let status = app.config.compatibility.static_status?;
        let target =
            Target::parse(head, client, &config.site).ok().filter(|target| app.endpoints.find(target).is_none())?;
        let is_named = matches!(target.route(&config.routes).ok()?.route().destination, Destination::Named(_));
        let auth_query = Some(head.uri.query().unwrap_or_default().into());
        is_named.then_some(Self {
            ingress: None,
            auth_query,
            is_known: Ok(false),
            static_status: Some(status),
            can_edit: false,
        })
    }

    /// The original path and query of a request that is not fully known, if the config trusts what is said of them.
    fn original_uri(&self, config: &Config, head: &Parts, client: &Client) -> Option<Uri> {
        let mut said = head
            .headers
            .get_all(FORWARDED_URI)
            .iter()
            .filter(|_| client.via_trusted_proxy && config.compatibility.trusts_forwarded_uri);
        match (said.next(), said.next()) {
            // Envoy asks at the original path. The others ask at `/`, or name the path in that header.
            (None, _) if head.uri.path() == "/" || head.headers.contains_key(FORWARDED_URI) => None,
            (None, _) => self.static_status.map(|_| head.uri.clone()),
            (Some(only), None) => parse_uri(only.as_bytes()).filter(|uri| uri.authority().is_none()),
            _ => None,
        }
    }

    /// Its host and method may still be the client's word. So its route must be public on every host, and for every
    /// method that it may have.
    fn public_route<'a>(&self, config: &'a Config, head: &Parts, client: &Client) -> Option<Matched<'a>> {
        let uri = self.original_uri(config, head, client)?;
        let mut hosts: Vec<_> = config.routes.all().iter().filter_map(|route| route.host.as_deref()).collect();
        hosts.dedup();
        let find = |method: &Method| {
            let public = |host| {
                config
                    .routes
                    .find_request(host, method, uri.path(), is_handshake(&head.headers))
                    .ok()
                    .filter(Matched::is_public)
            };
            let mut matched = public("")?;
            for host in &hosts {
                matched.narrow_by(&public(host)?);
            }
            Some(matched)
        };
        let mut matched = find(&head.method)?;
        for name in [ORIGINAL_METHOD, FORWARDED_METHOD].into_iter().flat_map(|name| head.headers.get_all(name)) {
            matched.narrow_by(&find(&Method::from_bytes(name.as_bytes()).ok()?)?);
        }
        Some(matched)
    }

    /// The answer over HTTP.
    pub async fn answer<'a>(
        &self,
        app: &'a App,
        head: &Parts,
        client: &Client,
        log: &mut RequestLog<'a>,
    ) -> Result<Response, Refusal> {
        match self.decide(app, head, client, log).await? {
            Verdict::Preflight(answer) => Ok(answer),
            Verdict::Pass(pass) => {
                let claims = self.claims(app, &pass).await?;
                Ok(self.yes(&app.config, head, client, &pass, claims))
            }
        }
    }

    pub(super) async fn decide<'a>(
        &self,
        app: &'a App,
        head: &Parts,
        client: &Client,
        log: &mut RequestLog<'a>,
    ) -> Result<Verdict<'a>, Refusal> {
        let config = &*app.config;
        let now = Time::now();
        let is_known = self.is_known.clone()?;
        let mut target = Target::parse(head, client, &config.site)?;
        // Any request can have a handshake's headers, so they only make the rules stricter. A token in the query needs
        // a real upgrade.
        let can_edit_query = self.can_edit && target.is_websocket;
        // Envoy makes a two-way stream of any upgrade that it accepts, whatever the method.
        target.is_websocket = is_handshake(&head.headers) || (self.can_edit && head.headers.contains_key(UPGRADE));
        let is_disguised = |name: &&HeaderName| !self.can_edit && headers::is_disguised(name, &config.own_headers);
        if let Some(name) = head.headers.keys().find(is_disguised) {
            return Err(Reason::BadRequest
                .says(format!("The header {name} could be taken for one that only the gateway may set.")));
        }
        // Envoy is told to remove X-Rewrite-URL. An override can be authorized only for a request that is known.
        let changes_meaning = |name: &&HeaderName| {
            (*name == "x-rewrite-url" && self.ingress != Some(Ingress::Envoy))
                || (!is_known && is_method_override(name))
        };
        if let Some(name) = head.headers.keys().find(changes_meaning) {
            return Err(Reason::BadRequest.says(format!("The header {name} could change what this request means.")));
        }
        if is_known && let Some(answer) = preflight::answer(config, self.ingress, &target, &head.headers) {
            return Ok(Verdict::Preflight(answer));
        }
        let matched = match is_known {
            true => target.route(&config.routes)?,
            false => self.public_route(config, head, client).map_or_else(|| config.routes.strictest(), Ok)?,
        };
        if let Some(route) = matched.routes().find(|route| {
            route.signed || route.tools().is_some() || matches!(route.destination, Destination::Profiles(_))
        }) {
            let cause = format!(
                "{} has `signed`, `tools` or `profiles`, which need Doorward to carry the request",
                route.place
            );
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
        // The address of a request that is not known counts only if the config names the header that the ingress sets.
        let address = (client.is_reported && (is_known || config.client_ip_header.is_some())).then_some(client.address);
        let request = AuthRequest { head, target: &target, client, address, can_edit_query, action };
        let result = authorize_request(app, request, &matched, now, log).await?;
        let Authorized::Now(permit) = result.authorized else { return Err(Refusal::internal("the route is signed")) };
        let pass = Pass { permit, presented: result.presented, now };
        if let Some(who) = pass.who() {
            if !is_known {
                if who.caller.delegation.as_ref().is_some_and(|delegation| delegation.upstreams.is_none()) {
                    return Err(Refusal::other_audience());
                }
                if who.caller.address.is_some() && address.is_none() {
                    return Err(Refusal::sign_in_required());
                }
                // Its method is not known either.
                matched.authorize(Some(&who.caller), address, Action::Write, now)?;
            }
            let query = self.auth_query.as_deref().unwrap_or_default();
            app.adapters.iter().try_for_each(|adapter| adapter.check_auth_query(query, &who.caller))?;
        }
        if is_known && pass.presented.as_ref().is_some_and(|(credential, _)| credential.carrier == Carrier::Cookie) {
            withheld_origin::watch(&head.headers, &target, now);
        }
        Ok(Verdict::Pass(pass))
    }

    fn yes(&self, config: &Config, head: &Parts, client: &Client, pass: &Pass<'_>, mut answer: HeaderMap) -> Response {
        self.cover_absent(config, &head.headers, pass, &mut answer);
        answer.insert(X_REQUEST_ID, client.request_id.clone());
        // Envoy takes only a 200 for a yes.
        let is_accepted = self.auth_query.is_some() && self.ingress != Some(Ingress::Envoy);
        match self.static_status {
            Some(status) => (status, answer, "Authenticated").into_response(),
            None => (if is_accepted { StatusCode::ACCEPTED } else { StatusCode::OK }, answer).into_response(),
        }
    }

    async fn claims(&self, app: &App, pass: &Pass<'_>) -> Result<HeaderMap, Refusal> {
        let mut answer = HeaderMap::with_capacity(12);
        let Some(who) = pass.who() else { return Ok(answer) };
        let backend = Backend::of(&app.config, pass.permit.route())?;
        answer.add_claims(who, &app.config.headers, backend.encoding);
        // Anyone may ask about an unknown request, and must not get a backend's JWT that way.
        if matches!(self.is_known, Ok(true))
            && let Some((name, assertion)) = backend.assertion(app, who, pass.now).await?
        {
            answer.insert(name, assertion);
        }
        app.adapters.iter().for_each(|adapter| adapter.add_to_auth_response(who, &mut answer));
        Ok(answer)
    }

    /// Where the answer lacks a header, some ingresses leave the client's own in place.
    fn cover_absent(&self, config: &Config, request: &HeaderMap, pass: &Pass<'_>, answer: &mut HeaderMap) {
        let ours = own_headers(config, pass.permit.route()).cloned();
        match self.ingress {
            Some(Ingress::Caddy) => {
                ours.for_each(|name| _ = answer.entry(name).or_insert(HeaderValue::from_static("")))
            }
            Some(Ingress::Envoy) => {
                let is_forged = |name: &&HeaderName| {
                    headers::is_trusted(name) && !headers::is_reserved(name) && !is_method_override(name)
                };
                let sent = request.keys().filter(is_forged).cloned();
                let sent = sent.chain(pass.has_oauth_token().then_some(http::header::AUTHORIZATION));
                let absent: Vec<_> =
                    ours.chain(sent).filter(|name| !answer.contains_key(name)).map(|name| name.to_string()).collect();
                answer.insert("x-envoy-auth-headers-to-remove", headers::value(absent.join(",")));
            }
            _ => {}
        }
    }

    /// For a request at a route: anything that is not plainly a script's is sent straight to the provider, or to step up.
    fn start_sign_in(
        &self,
        config: &Config,
        &Refused { head, client, route, who, refusal }: &Refused<'_>,
    ) -> Option<Response> {
        let is_script = headers::has_item(&head.headers, &ACCEPT, "application/json")
            || (route.is_some_and(|route| route.basic_challenge) && !crate::platform::web::is_browser(&head.headers))
            || (head.headers.contains_key("sec-fetch-mode")
                && ResponseFormat::of(&head.headers) != ResponseFormat::Navigation);
        self.static_status.filter(|_| !is_script)?;
        let site = &config.site;
        let target = Target::parse(head, client, &config.site).ok()?;
        let here = format!(
            "{}://{}",
            if client.is_https || site.is_https { "https" } else { "http" },
            target.authority.to_str().ok()?
        );
        let uri = self.original_uri(config, head, client);
        let back = format!("{here}{}", uri.as_ref().and_then(Uri::path_and_query).map_or("/", |all| all.as_str()));
        let origin =
            if site.has_own_cookie(&target.host) { here.into() } else { site.sign_in_origin(&target.authority) };
        let link = match refusal.remedy {
            Remedy::SignIn => pages::link(site, "/start", &back),
            Remedy::StepUp(demand)
                if who?.session_id().is_some() && crate::platform::web::is_browser(&head.headers) =>
            {
                pages::demand_link(site, "/step-up", demand, &back)
            }
            _ => return None,
        };
        let mut response = pages::redirect(StatusCode::FOUND, &format!("{origin}{link}"));
        pages::protect(response.headers_mut(), site);
        Some(response)
    }

    pub fn refuse(&self, app: &App, refused: &Refused<'_>) -> Response {
        let Refused { head, client, .. } = *refused;
        if let Some(redirect) = self.start_sign_in(&app.config, refused) {
            return redirect;
        }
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
        let format = if origin.is_some() || (self.static_status.is_some() && refused.refusal.remedy != Remedy::SignIn) {
            format
        } else {
            ResponseFormat::Program
        };
        let mut response = refuse::answer(app, refused, format, &origin.unwrap_or_default());
        if self.ingress == Some(Ingress::Nginx) || (self.auth_query.is_some() && self.static_status.is_none()) {
            // nginx passes on only a 401 or a 403, and makes a 500 of the rest. Its rules find the redirect in `Location`.
            let status = response.status();
            // An ingress that does not say what it asks about answers a 401 with a sign-in, which would go round for ever.
            let is_stuck = matches!(refused.refusal.remedy, Remedy::StepUp(_)) && !matches!(self.is_known, Ok(true));
            *response.status_mut() = match status {
                _ if is_stuck => StatusCode::FORBIDDEN,
                StatusCode::FOUND | StatusCode::UNAUTHORIZED => StatusCode::UNAUTHORIZED,
                _ if status.is_server_error() => status,
                _ => StatusCode::FORBIDDEN,
            };
            response.headers_mut().insert("x-doorward-status", status.as_u16().into());
        }
        response
    }
}

/// Most ingresses do not pass `Upgrade` on, but a WebSocket handshake's own headers survive.
fn is_handshake(headers: &HeaderMap) -> bool {
    headers.contains_key("sec-websocket-key") || headers.contains_key("sec-websocket-version")
}
