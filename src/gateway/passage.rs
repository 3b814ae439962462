//! The steps of a proxied request, from when its head has been authorized to the backend's answer.

use std::sync::{Arc, OnceLock};

use http::{Method, Response};

use super::authorize::{AuthRequest, Presented};
use super::form_methods::Form;
use super::guard::Stream;
use super::mcp::{self, ToolFilter};
use super::sign_out::{is_sign_out, sign_out};
use crate::gateway::app::App;
use crate::gateway::proxy::{Body, Content, Outbound, Payload, PrivateConnections};
use crate::identity::callers::VerifiedCredential;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::telemetry::traces::Span;
use crate::policy::{Authorized, Matched, Permit, Unsigned};
use crate::portal::pages;

pub struct Passage<'a> {
    app: &'a Arc<App>,
    request: &'a AuthRequest<'a>,
    who: Option<&'a Arc<VerifiedCredential>>,
    /// The credential whose end cuts the request off.
    presented: Presented,
    foreign_origin: Option<String>,
    now: Time,
    is_mcp: bool,
    tool_filter: Option<ToolFilter>,
    /// For a form that streams: why it was stopped, if it was.
    stopped: Option<Arc<OnceLock<Refusal>>>,
}

impl<'a> Passage<'a> {
    pub fn new(
        app: &'a Arc<App>,
        request: &'a AuthRequest<'a>,
        who: Option<&'a Arc<VerifiedCredential>>,
        presented: Presented,
        foreign_origin: Option<String>,
        now: Time,
    ) -> Self {
        Self { app, request, who, presented, foreign_origin, now, is_mcp: false, tool_filter: None, stopped: None }
    }

    /// Applies the rules that need the body: a signature, an MCP server's rules for tools, and a form's `_method`.
    pub async fn authorize_body<'r>(
        &mut self,
        matched: &Matched<'r>,
        authorized: Authorized<'r>,
        body: &mut Content,
    ) -> Result<Permit<'r>, Refusal> {
        if self.who.is_some() {
            body.set_known(self.request.head);
        }
        let is_signed = matches!(authorized, Authorized::OnceSigned(_));
        let permit = match authorized {
            Authorized::Now(permit) => permit,
            Authorized::OnceSigned(unsigned) => Box::pin(self.check_signature(unsigned, body)).await?,
        };
        self.is_mcp = mcp::is_for_server(self.app, matched);
        if self.is_mcp {
            self.request.target.overrides.refuse_header()?;
            let who = self.who.ok_or_else(Refusal::sign_in_required)?;
            self.tool_filter = Box::pin(mcp::inspect(self.app, *self.request, matched, who, body)).await?;
        }
        let target = self.request.target;
        if !body.is_empty()
            && target.method == Method::POST
            && self.app.config.routes.may_depend_on_method(&target.host, target.path())
        {
            Box::pin(self.watch_form(matched, is_signed, body)).await?;
        }
        Ok(permit)
    }

    async fn watch_form(&mut self, matched: &Matched<'_>, is_signed: bool, body: &mut Content) -> Result<(), Refusal> {
        let Self { app, request, now, .. } = *self;
        let who = self.who.map(Arc::as_ref);
        let form = Form { app, request, matched, who, foreign_origin: self.foreign_origin.as_deref(), is_signed, now };
        let Some(watch) = form.watch()? else { return Ok(()) };
        self.stopped = Some(watch.stopped.clone());
        *body = body.take().watched_by(watch, app.config.limits.header_timeout.0).await?;
        Ok(())
    }

    /// Nothing is forwarded before it is checked, so the body is read whole.
    async fn check_signature<'r>(&self, unsigned: Unsigned<'r>, body: &mut Content) -> Result<Permit<'r>, Refusal> {
        let bytes = body.take().whole(self.app.config.limits.header_timeout.0).await?;
        let who = self.who.ok_or_else(Refusal::sign_in_required)?;
        let signature = self.app.credentials.check_signature(who, &self.request.head.headers, &bytes, self.now).await?;
        *body = Content::Whole(bytes);
        Ok(unsigned.with(signature))
    }

    #[inline]
    pub fn outbound(
        &mut self,
        permit: Permit<'a>,
        body: &Content,
        span: Option<&Span>,
        connections: &'a Arc<PrivateConnections>,
    ) -> Result<Outbound<'a>, Refusal> {
        let carrier = self.presented.as_ref().map(|(credential, _)| credential.carrier);
        let credential = carrier.zip(self.who.map(Arc::as_ref));
        if !permit.names_caller() {
            self.presented = None;
        }
        let mut outbound = self.app.proxy.outbound(permit, self.request.info(), credential, connections)?;
        outbound.is_mcp = self.is_mcp;
        outbound.has_body = !body.is_empty();
        outbound.traceparent = span.map(Span::traceparent);
        Ok(outbound)
    }

    pub async fn forward(&mut self, outbound: &Outbound<'_>, payload: Payload) -> Result<Response<Body>, Refusal> {
        let Self { app, request, .. } = *self;
        if outbound.upstream.servers.is_empty() {
            let caller = self.who.map(|who| &who.caller);
            return Ok(pages::whoami(&app.config, caller, outbound, &request.head.headers).map(Body::Own));
        }
        let place = app.proxy.take_place(outbound).await?;
        // Access may have been withdrawn while it waited for that place, or for its own body.
        let has_waited = place.is_some() || matches!(&payload.body, Content::Whole(bytes) if !bytes.is_empty());
        if has_waited && self.may_be_outdated() {
            Box::pin(self.stream().authorize_now()).await?;
        }
        // The app is still told who is leaving, so the end of the session must not cut this request off.
        let leaving = self.presented.take_if(|(credential, _)| is_sign_out(app, request, outbound.route(), credential));
        if let Some(who) = leaving.map(|(_, who)| who) {
            Box::pin(sign_out(app, &who, request.client, self.now)).await?;
        }
        let response = app.proxy.forward(outbound, payload, place, || self.stream().guard()).await;
        let response =
            response.map_err(|refusal| self.stopped.as_deref().and_then(OnceLock::get).cloned().unwrap_or(refusal))?;
        if self.is_mcp { mcp::answer(response, outbound, self.tool_filter.take()) } else { Ok(response) }
    }

    /// Whether the config or the caller's records have changed since the request was authorized.
    fn may_be_outdated(&self) -> bool {
        let changes = self.app.records.store.changes();
        self.app.replaced.is_cancelled()
            || self.presented.as_ref().is_some_and(|(_, who)| !changes.are_current(&who.stamps))
    }

    fn stream(&self) -> Stream {
        Stream {
            app: self.app.clone(),
            target: self.request.target.detached(),
            address: self.request.address,
            presented: self.presented.clone(),
            foreign_origin: self.foreign_origin.clone(),
            opened_at: self.now,
        }
    }
}
