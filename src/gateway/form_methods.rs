//! Authorizes the methods that `_method` may name in a form's body, by the same rule as in the query.

use std::sync::Arc;

use http::Method;

use super::authorize::{AuthRequest, rate_key};
use crate::gateway::app::App;
use crate::identity::callers::VerifiedCredential;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::web::{FORM_METHODS, FormKinds, FormWatch};
use crate::policy::{Authorized, Matched, RouteId};

/// A POST that has been authorized as such.
pub struct Form<'a> {
    pub app: &'a Arc<App>,
    pub request: &'a AuthRequest<'a>,
    pub matched: &'a Matched<'a>,
    pub who: Option<&'a VerifiedCredential>,
    pub foreign_origin: Option<&'a str>,
    pub is_signed: bool,
    pub now: Time,
}

impl Form<'_> {
    /// `None` if no `_method` could make a difference, so that the body need not be looked at.
    pub fn watch(&self) -> Result<Option<FormWatch>, Refusal> {
        let headers = &self.request.head.headers;
        let Some(kinds) = FormKinds::of(headers) else { return Ok(None) };
        let others = FORM_METHODS.iter().filter(|method| **method != Method::POST);
        let mut verdicts: Vec<_> = others.map(|method| (method, self.authorize_as(method))).collect();
        verdicts.retain(|(_, verdict)| !verdict.as_ref().is_ok_and(Vec::is_empty));
        if verdicts.is_empty() {
            return Ok(None);
        }
        if verdicts.iter().any(|(_, verdict)| verdict.is_err()) {
            kinds.refuse_compressed(headers)?;
        }
        let app = self.app.clone();
        let key = rate_key(self.who, self.request.client);
        let judge = move |named: &Method| {
            let Some((_, verdict)) = verdicts.iter_mut().find(|(method, _)| *method == named) else { return Ok(()) };
            if let Ok(limited) = verdict {
                *verdict = app.rates.take_for_routes(limited, &key).map(|()| Vec::new());
            }
            verdict.clone().map(drop).map_err(|refusal| {
                let cause = format!("the body has `_method={named}`: {refusal}");
                refusal.because(cause)
            })
        };
        Ok(Some(FormWatch::new(kinds, headers, Box::new(judge))))
    }

    /// Returns the further routes whose rate limits the request would then count against.
    fn authorize_as(&self, method: &Method) -> Result<Vec<RouteId>, Refusal> {
        let mut target = self.request.target.clone();
        target.overrides.in_fields.push(method.clone());
        let matched = target.route(&self.app.config.routes)?;
        if let Some(origin) = self.foreign_origin.filter(|origin| !matched.lists_origin(origin)) {
            return Err(Refusal::cross_origin(origin));
        }
        let caller = self.who.map(|who| &who.caller);
        let authorized = matched.authorize(caller, self.request.address, target.action(), self.now)?;
        if matches!(authorized, Authorized::OnceSigned(_)) && !self.is_signed {
            let detail = format!("This needs a signature. Send the request as {method}, and sign it.");
            return Err(Reason::Forbidden.says(detail));
        }
        let mut limited = matched.rate_limited();
        limited.retain(|id| self.matched.routes().all(|own| own.id() != *id));
        Ok(limited)
    }
}
