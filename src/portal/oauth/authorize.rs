//! `/oauth/authorize`: a browser comes from an app, signs in, consents if it must, and goes back with a code.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::Response;
use http::{Method, StatusCode};

use super::{OAuthAnswer, ask_with_cookie, here_with, require_on};
use crate::identity::authority::UserKey;
use crate::identity::callers::{Carrier, CredentialSource, VerifiedCredential};
use crate::identity::oauth::{AuthorizationRequest, OAuthClient, OAuthError, Target, is_document_url};
use crate::identity::session::{AppGrant, SessionId};
use crate::platform::audit::EventKind;
use crate::platform::base::refusal::{Demand, Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::web::RedirectUri;
use crate::policy::{AuthMethod, Route};
use crate::portal::once::Once;
use crate::portal::pages::{self, AppConsent, AppReply, Decision, Question};
use crate::portal::{Answer, Call, Services};

/// Our parameter that says when the user was sent to sign in again. The app still judges `auth_time` itself.
const ASKED_AT: &str = "asked_at";
const ASKED_LIFE: Duration = Duration::from_secs(30 * 60);
/// A request must fit in the return address of a sign-in.
const MAX_QUERY: usize = 3500;
/// How far a provider's clock may be behind ours.
const SKEW: Duration = Duration::from_secs(30);

struct Browser {
    who: Arc<VerifiedCredential>,
    session: SessionId,
    user: UserKey,
}

/// Only a person at a page can let an app in, so no other credential counts.
async fn signed_in(call: &Call) -> Result<Option<Browser>, Refusal> {
    if call.credential()?.is_none_or(|credential| credential.carrier != Carrier::Cookie) {
        return Ok(None);
    }
    let who = match call.identify().await {
        Err(refusal) if !refusal.is_fault() && refusal.reason != Reason::RateLimited => return Ok(None),
        who => who?,
    };
    let CredentialSource::Session { id, user } = who.source.clone() else { return Ok(None) };
    Ok(who.caller.name().is_some().then_some(Browser { who, session: id, user }))
}

fn here(call: &Call) -> String {
    call.target.uri.path_and_query().map(ToString::to_string).unwrap_or_default()
}

fn to_sign_in(call: &Call, request: &AuthorizationRequest, is_again: bool) -> Response {
    let back = if is_again { here_with(call, ASKED_AT, &call.now.millis().to_string()) } else { here(call) };
    let mut address = pages::sign_in_address(&call.config.site, None, &back, call.caller_profile(), is_again);
    if let Some(hint) = request.login_hint.as_ref().filter(|hint| hint.len() <= 254) {
        address = form_urlencoded::Serializer::for_suffix(address, 0).append_pair("login_hint", hint).finish();
    }
    pages::redirect(StatusCode::SEE_OTHER, &address)
}

/// Another host's cookie is good on that host alone, since a backend there may see it. The API's host has no backend,
/// but getting its cookie may take a page, which `prompt=none` forbids.
fn to_main_host(call: &Call, request: &AuthorizationRequest, is_signed_in: bool) -> Option<Response> {
    let config = &call.config;
    let host = &call.target.host;
    let stays = config.api.hosts.contains(host) && (is_signed_in || !request.prompts("none"));
    if stays || !config.site.has_own_cookie(host) {
        return None;
    }
    let is_listed = request.client_id.as_ref().is_some_and(|id| config.oauth.client(id).is_some());
    let server = config
        .only_mcp_route(Some(host))
        .and_then(|route| route.mcp.as_ref())
        .filter(|_| !is_listed && call.query("resource").is_none());
    let mut address = form_urlencoded::Serializer::for_suffix(
        format!("{}{}", config.site.origin, call.target.uri.path_and_query()?),
        0,
    );
    address.extend_pairs(server.map(|server| ("resource", config.mcp_url(&server.resource, host))));
    Some(pages::redirect(StatusCode::SEE_OTHER, &address.finish()))
}

pub async fn authorize(call: Call, services: State<Services>) -> Answer {
    require_on(&call)?;
    if let Some(again) = ask_with_cookie(&call, MAX_QUERY)? {
        return Ok(again);
    }
    let is_denied = call.form::<Decision>().is_ok_and(|decision| !decision.is_yes());
    if is_denied {
        call.require_same_origin()?;
    }
    let outdated = call.page_of_outdated_form().await;
    let is_asked_again = outdated.is_some();
    let call = outdated.unwrap_or(call);
    let mut request: AuthorizationRequest = call.parameters()?;
    let id =
        request.client_id.as_deref().ok_or_else(|| Reason::BadRequest.says("The app's request has no `client_id`."))?;
    let browser = signed_in(&call).await?;
    if let Some(there) = to_main_host(&call, &request, browser.is_some()) {
        return Ok(there);
    }
    if is_document_url(id) && call.config.oauth.is_open {
        // A stranger cannot make Doorward fetch anything.
        if browser.is_none() {
            return Ok(to_sign_in(&call, &request, request.prompts("login")));
        }
        call.limit_sign_ins()?;
    }
    let client = services.oauth.client(id).await?;
    request.add_scopes(&client);
    let redirect_uri = request.redirect_uri(&client)?;
    let flow = Flow { call: &call, services: &services, request, client, redirect_uri, is_asked_again, is_denied };
    match flow.run(browser).await {
        Ok(response) => Ok(response),
        // Anyone can register an address, and must not get a redirect to it for free.
        Err(error @ OAuthError { code: Some(_), .. })
            if flow.client.listed.is_some() || flow.redirect_uri.is_loopback() =>
        {
            Ok(flow.refuse(error))
        }
        Err(error) => Err(error.refusal),
    }
}

/// Nobody is asked to prove more and then refused anyway, so rights come first.
pub(super) async fn admit(
    call: &Call,
    who: &VerifiedCredential,
    request: &AuthorizationRequest,
    client: &OAuthClient<'_>,
    target: Option<Target<'_>>,
) -> Result<AppGrant, Refusal> {
    let user = &who.caller;
    let no_rules = Route::default();
    let grant = request.grant(client, target, user, &call.config)?;
    client.listed.map_or(&no_rules, |client| &client.rules).admit(user, Some(call.now))?;
    if let Some(Target::Mcp(route)) = target {
        if !route.allows(AuthMethod::OAuth) {
            return Err(Reason::Forbidden
                .says("This MCP server takes no tokens.")
                .because("its `allow` lacks `token`"));
        }
        route.admit(user, Some(call.now))?;
    }
    user.meet(request.demand(), call.now)?;
    // Allowing an unknown client makes a credential, as creating a token does.
    let max_age = call.config.api.max_age.filter(|_| client.listed.is_none());
    user.meet(Demand { require: None, max_age }, call.now)?;
    call.check_may_make(who, grant.kind()).await.map(|()| grant)
}

/// A request whose client and address are good.
struct Flow<'a> {
    call: &'a Call,
    services: &'a Services,
    request: AuthorizationRequest,
    client: OAuthClient<'a>,
    redirect_uri: RedirectUri,
    /// Its consent page has been answered, but was shown to another user.
    is_asked_again: bool,
    /// The answer was no, which holds whoever is signed in by now.
    is_denied: bool,
}

impl Flow<'_> {
    async fn run(&self, browser: Option<Browser>) -> OAuthAnswer {
        let Self { call, request, client, .. } = self;
        request.check(client, &self.redirect_uri)?;
        if self.is_denied {
            return Ok(self.refuse(OAuthError::new("access_denied", "The user said no.")));
        }
        let target = request.target(client, &call.config, &call.target.host)?;
        let wants_new = request.prompts("login") || request.prompts("select_account");
        let Some(browser) = browser else {
            return self.sign_in(wants_new || request.max_age().is_some_and(|age| age < 2 * SKEW));
        };
        let is_old = request
            .max_age()
            .is_some_and(|age| browser.who.caller.authenticated_at.is_none_or(|at| at + age < call.now));
        if ((wants_new || is_old) && !self.has_signed_in_again(&browser).await?)
            || !self.is_hinted_user(&browser).await?
        {
            return match self.asked_at() {
                Some(_) => Err(OAuthError::new(
                    "login_required",
                    "The user did not sign in again, or signed in as someone else.",
                )),
                None => self.sign_in(true),
            };
        }
        match admit(call, &browser.who, request, client, target).await {
            Ok(grant) => self.answer(&browser, grant).await,
            Err(refusal) if refusal.reason == Reason::StepUpRequired && request.prompts("none") => {
                Err(OAuthError::of("interaction_required", refusal))
            }
            Err(refusal) if refusal.reason == Reason::StepUpRequired => Err(OAuthError { code: None, refusal }),
            Err(refusal) => match OAuthError::of("access_denied", refusal) {
                error if error.code.is_none() || request.prompts("none") => Err(error),
                error => Ok(self.no_access(&browser, error)),
            },
        }
    }

    /// Sends the browser back with a code, once the user has consented if they must.
    async fn answer(&self, browser: &Browser, mut grant: AppGrant) -> OAuthAnswer {
        let Self { call, request, redirect_uri, .. } = self;
        let decision = (call.target.method == Method::POST).then(|| call.form::<Decision>()).transpose()?;
        if decision.is_some() || self.is_asked_again || self.needs_consent(browser, &grant).await? {
            if decision.is_none() && request.prompts("none") {
                return Err(OAuthError::new("consent_required", "The user must be asked."));
            }
            let question = self.question(browser, &grant, decision.as_ref()).await?;
            if decision.is_none_or(|decision| decision.is_for_other_scopes(&grant.scope_text())) {
                return Ok(AppConsent::new(&call.config, &browser.who.caller, &grant, redirect_uri, question).show());
            }
            grant.name = question.name;
        }
        let kept_answer = Once::of(call).await?.map(|once| once.id);
        let session = browser.session.clone();
        let asked = (&self.client, request, redirect_uri);
        let code = self.services.oauth.issue_code(asked, grant, session, kept_answer, call.now).await?;
        Ok(self.go_back(self.reply(vec![("code", code)])))
    }

    async fn question(
        &self,
        browser: &Browser,
        grant: &AppGrant,
        decision: Option<&Decision>,
    ) -> Result<Question, Refusal> {
        let is_agent = grant.is_for_mcp() && !self.client.is_shared();
        let sessions = &self.services.sessions;
        let name = match decision.and_then(Decision::name) {
            _ if !is_agent => None,
            Some(typed) => Some(typed),
            None => Some(sessions.name_for_agent(&browser.user, grant, self.client.is_one_install()).await?),
        };
        Ok(Question { name, here: here(self.call), is_asked_again: self.is_asked_again || decision.is_some() })
    }

    fn sign_in(&self, is_again: bool) -> OAuthAnswer {
        match self.request.prompts("none") {
            true => Err(OAuthError::new("login_required", "The user must sign in.")),
            false => Ok(to_sign_in(self.call, &self.request, is_again)),
        }
    }

    fn asked_at(&self) -> Option<Time> {
        let at = Time::default() + Duration::from_millis(self.call.query(ASKED_AT)?.parse().ok()?);
        (self.call.now < at + ASKED_LIFE).then_some(at)
    }

    async fn has_signed_in_again(&self, browser: &Browser) -> Result<bool, Refusal> {
        let session = self.services.sessions.get(&browser.session, self.call.now).await?;
        let is_choice = self.request.max_age().is_none() && !self.request.prompts("login");
        Ok(self
            .asked_at()
            .is_some_and(|at| at <= session.created_at && (is_choice || at <= session.authenticated_at() + SKEW)))
    }

    async fn is_hinted_user(&self, browser: &Browser) -> Result<bool, Refusal> {
        let (Some(text), oauth) = (&self.request.id_token_hint, &self.services.oauth) else { return Ok(true) };
        match oauth.read_hint(text).await? {
            Some(hint) => Ok(hint.subject == oauth.subject(&browser.user).await?),
            None => self.has_signed_in_again(browser).await,
        }
    }

    async fn needs_consent(&self, browser: &Browser, wanted: &AppGrant) -> Result<bool, Refusal> {
        let Some(listed) = self.client.listed else { return Ok(true) };
        if !listed.consent.unwrap_or(wanted.is_for_mcp()) {
            return Ok(false);
        }
        // Anyone can claim to be a public client, so an earlier yes does not hold for it.
        if self.request.prompts("consent") || !listed.is_confidential() {
            return Ok(true);
        }
        let covers = |given: &AppGrant| {
            given.is_for_same(wanted) && wanted.scopes.iter().all(|scope| given.scopes.contains(scope))
        };
        Ok(!self
            .services
            .sessions
            .grants_of(&browser.user)
            .await?
            .iter()
            .any(|(_, session)| session.holder.grant().is_some_and(covers)))
    }

    /// Apps seldom show why a sign-in failed, and cannot offer another account. So the user is told here.
    fn no_access(&self, browser: &Browser, error: OAuthError) -> Response {
        let site = &self.call.config.site;
        let other_account = ("Use another account", pages::sign_in_address(site, None, &here(self.call), None, true));
        let caller = &browser.who.caller;
        let user = caller.email.as_deref().or(caller.username.as_deref()).or(caller.name());
        let request_id = self.call.client.request_id.to_str().unwrap_or_default();
        let page = self.error_reply(&error).after_refusal(site, &error.refusal, other_account, user, request_id);
        self.record(page, error.refusal)
    }

    fn refuse(&self, error: OAuthError) -> Response {
        self.record(self.go_back(self.error_reply(&error)), error.refusal)
    }

    /// In the log, and for a denial in the audit trail too.
    fn record(&self, mut response: Response, refusal: Refusal) -> Response {
        if refusal.reason == Reason::Forbidden {
            self.call.audit(EventKind::Denied, format!("the app {}", self.client.id), &refusal);
        }
        response.extensions_mut().insert(refusal);
        response
    }

    fn error_reply(&self, error: &OAuthError) -> AppReply<'_> {
        let code = error.code.unwrap_or("server_error");
        self.reply(vec![("error", code.into()), ("error_description", error.description())])
    }

    fn reply(&self, mut fields: Vec<(&'static str, String)>) -> AppReply<'_> {
        fields.extend(self.request.state.clone().map(|state| ("state", state)));
        fields.push(("iss", self.services.oauth.issuer()));
        AppReply { to: &self.redirect_uri, fields, is_posted: self.request.wants_form_post(&self.redirect_uri) }
    }

    fn go_back(&self, reply: AppReply<'_>) -> Response {
        let may_be_framed = self.request.prompts("none") && self.client.listed.is_some();
        reply.send(&self.call.config.site, may_be_framed)
    }
}
