//! What a request to an MCP server goes through after its route has let it in.

mod endpoint;
pub(crate) mod events;
pub(crate) mod message;
mod object;
pub(crate) mod tool_list;

use std::sync::Arc;

use http::header::WWW_AUTHENTICATE;
use http::{Method, Response, StatusCode};

pub use message::Message;

use super::authorize::AuthRequest;
use crate::gateway::app::App;
use crate::gateway::proxy::{Body, Content, MCP_MESSAGES, Outbound, ServerPrefix};
use crate::identity::callers::VerifiedCredential;
use crate::platform::audit::{Event, EventKind};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::policy::{AuthMethod, Matched, Route, Tools};

/// Hides, in a server's answer, the tools that a caller may not use.
pub struct ToolFilter {
    who: Arc<VerifiedCredential>,
    rules: Vec<Tools>,
    is_asked: bool,
}

pub fn is_for_server(app: &App, matched: &Matched<'_>) -> bool {
    app.config.oauth.is_on && matched.routes().any(|route| route.mcp.is_some())
}

/// Reads the message whole, and judges and records a call.
pub async fn inspect(
    app: &Arc<App>,
    request: AuthRequest<'_>,
    matched: &Matched<'_>,
    who: &Arc<VerifiedCredential>,
    body: &mut Content,
) -> Result<Option<ToolFilter>, Refusal> {
    if request.target.is_websocket {
        return Err(Reason::Forbidden
            .says("An MCP server is not reached by WebSocket here, since its calls could not be checked."));
    }
    let bytes = body.take().whole_within(&MCP_MESSAGES, app.config.limits.header_timeout.0).await?;
    let message = Message::read(&request.head.headers, &bytes).map_err(|detail| Reason::BadRequest.says(detail))?;
    if let Message::Call(tool) = &message {
        let outcome =
            matched.routes().filter_map(Route::tools).try_for_each(|tools| tools.authorize(&who.caller, tool));
        let server = matched.routes().find_map(|route| route.mcp.as_ref()).map_or("", |mcp| &mcp.resource.server);
        let (kind, client) = match (&who.caller.delegation, &who.caller.token_id) {
            (Some(delegation), _) if delegation.upstreams.is_some() => ("issuer", delegation.client.as_str()),
            // A terminal chooses its own `client_id`.
            (Some(delegation), _) if who.caller.method == AuthMethod::Jwt => ("terminal", delegation.client.as_str()),
            (Some(delegation), _) => ("client", delegation.client.as_str()),
            (None, Some(id)) => ("token", id.as_str()),
            (None, None) => ("a", who.caller.method.as_str()),
        };
        let verdict = if outcome.is_ok() { "allowed" } else { "refused" };
        let event = Event::new(EventKind::ToolCall).by(&who.caller.user).on(tool).from(request.client);
        app.base.audit.record(event.detail(format_args!("{verdict} on {server}, through {kind} {client}")));
        outcome?;
    }
    // A list can also come on a stream that a GET opens or resumes.
    let is_asked = message == Message::List;
    let may_list = is_asked || request.head.method == Method::GET;
    let rules: Vec<_> = matched.routes().filter(|_| may_list).filter_map(Route::tools).cloned().collect();
    let filter = (!rules.is_empty()).then(|| ToolFilter { who: who.clone(), rules, is_asked });
    *body = Content::Whole(bytes);
    Ok(filter)
}

/// What a client gets of a server's answer.
pub fn answer(
    mut response: Response<Body>,
    outbound: &Outbound<'_>,
    filter: Option<ToolFilter>,
) -> Result<Response<Body>, Refusal> {
    // A client would follow the server's own challenge, or take any 401 to be about Doorward's token and sign in again.
    response.headers_mut().remove(WWW_AUTHENTICATE);
    if response.status() == StatusCode::UNAUTHORIZED {
        let cause = format!(
            "the MCP server answered 401; turn its own authentication off, or give its credential in \
             `upstreams.{}.request_headers`",
            outbound.upstream.name
        );
        return Err(Reason::UpstreamUnavailable
            .says("The MCP server did not accept Doorward's request.")
            .because(cause));
    }
    if outbound.target.method == Method::GET {
        response = endpoint::rewrite(response, ServerPrefix::of(outbound));
    }
    match filter {
        Some(filter) => filter.apply(response),
        None => Ok(response),
    }
}

impl ToolFilter {
    fn apply(self, response: Response<Body>) -> Result<Response<Body>, Refusal> {
        let is_asked = self.is_asked;
        tool_list::filter(response, is_asked, move |tool| {
            self.rules.iter().all(|tools| tools.authorize(&self.who.caller, tool).is_ok())
        })
    }
}
