//! The forms that give a factor and add one. A sign-in that waits and a session share them.

use serde::Deserialize;

use crate::identity::actions::factors::{AddFactor, Enrolment};
use crate::identity::authority::builtin::factors::SecondFactors;
use crate::identity::authority::{Factor, Factors, NewTotp, PasskeyAnswer, UserKey};
use crate::identity::sign_in::FactorAnswer;
use crate::platform::base::refusal::{Reason, Refusal, Requirement};
use crate::portal::pages::{FormError, NewFactorPage, ProvePage, TotpOffer, TypedFactor};
use crate::portal::{Call, Services};

const NEW_TOTP: &str = "purpose:new-totp";

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Submitted {
    pub password: Option<String>,
    code: Option<String>,
    challenge: String,
    credential: String,
    /// A sealed `NewTotp`.
    totp: String,
    name: String,
    end_other_sessions: Option<String>,
}

impl Submitted {
    /// `None` for a GET.
    pub fn of(call: &Call) -> Result<Option<Self>, Refusal> {
        if call.target.method != http::Method::POST {
            return Ok(None);
        }
        call.limit_sign_ins().and_then(|()| call.require_same_origin())?;
        call.form().map(Some)
    }

    fn passkey(&self) -> Option<PasskeyAnswer<'_>> {
        (!self.credential.is_empty())
            .then_some(PasskeyAnswer { challenge: &self.challenge, credential: &self.credential })
    }

    pub fn answer(&self) -> Option<FactorAnswer<'_>> {
        self.passkey().map(FactorAnswer::Passkey).or(self.code.as_deref().map(FactorAnswer::Code))
    }

    /// Puts a refusal beside the field that it is about.
    pub fn blame(&self, refusal: Refusal) -> FormError {
        match (&self.code, &self.password) {
            _ if self.passkey().is_some() || refusal.reason == Reason::Conflict => FormError::general(refusal),
            _ if Factor::check_name(&self.name).is_err() => FormError::at("app-name", refusal),
            (Some(_), _) => FormError::at("code", refusal),
            (None, Some(_)) => FormError::at("password", refusal),
            (None, None) => FormError::general(refusal),
        }
    }

    fn typed(&self) -> TypedFactor {
        let typed = TypedFactor { ends_other_sessions: self.end_other_sessions.is_some(), ..TypedFactor::default() };
        match self.passkey() {
            Some(_) => TypedFactor { passkey_name: self.name.clone(), ..typed },
            None => TypedFactor { app_name: self.name.clone(), ..typed },
        }
    }
}

/// Whose factors a page is about.
pub struct Forms<'a> {
    pub call: &'a Call,
    pub services: &'a Services,
    pub user: &'a UserKey,
    /// As they know their account.
    pub name: &'a str,
    pub factors: &'a Factors,
    pub require: Option<Requirement>,
    /// Names the session, or the sign-in that waits.
    pub viewer: &'a str,
    /// Where a user who gives up goes.
    pub cancel: &'a str,
}

impl<'a> Forms<'a> {
    /// Says why a browser would refuse passkeys on this page.
    pub fn check_passkeys(&self) -> Result<(), String> {
        let site = &self.call.config.site;
        self.call.config.second_factor.relying_party.as_ref().map_err(|why| *why)?;
        site.is_main(&self.call.target.host)
            .then_some(())
            .ok_or_else(|| format!("passkeys work only at {}", site.origin))
    }

    pub fn prove(&self, error: FormError) -> Result<ProvePage<'a>, Refusal> {
        let Self { call, services, user, name, factors, require, cancel, .. } = *self;
        let takes_code = !factors.is_empty() && require != Some(Requirement::Passkey);
        let takes_passkey = factors.has_passkey() && self.check_passkeys().is_ok();
        let passkey = takes_passkey
            .then(|| services.authority.builtin()?.factors.ask_for_passkey(Some((user, factors)), call.now))
            .transpose()?;
        let code =
            takes_code.then_some(if factors.has_totp() { "Code from your authenticator app" } else { "Recovery code" });
        Ok(ProvePage {
            site: &call.config.site,
            user: name,
            code,
            passkey,
            passkey_obstacle: self.check_passkeys().err().filter(|_| factors.has_passkey()),
            takes_password: false,
            other_way: None,
            cancel,
            error,
        })
    }

    fn new_totp(&self, form: &Submitted) -> Option<NewTotp> {
        let sealed = self.services.records.sealer().open_text::<NewTotp>(NEW_TOTP, &form.totp);
        sealed.filter(|new| new.is_for(self.user, self.call.now))
    }

    /// After a wrong code or a reload it shows the same key, which the app already has.
    async fn offer_totp(&self, second_factors: &SecondFactors, form: Option<&Submitted>) -> Result<TotpOffer, Refusal> {
        let new = match form.and_then(|form| self.new_totp(form)) {
            Some(sent) if self.factors.find(&sent.id).is_err() => sent,
            _ => second_factors.offer_totp(self.user, self.viewer, self.call.now).await?,
        };
        let sealed = self.services.records.sealer().seal_text(NEW_TOTP, &new)?;
        let uri = new.secret.uri(&self.call.config.site.name, self.name);
        Ok(TotpOffer { uri, key: new.secret.expose().into(), sealed })
    }

    pub async fn offer(
        &self,
        second_factors: &SecondFactors,
        intro: &'static str,
        failed: Option<(&Submitted, Refusal)>,
    ) -> Result<NewFactorPage<'a>, Refusal> {
        let form = failed.as_ref().map(|(form, _)| *form);
        let totp = match self.require {
            Some(Requirement::Passkey) => None,
            Some(Requirement::SecondFactor) | None => Some(self.offer_totp(second_factors, form).await?),
        };
        let passkey = match self.check_passkeys() {
            Ok(()) => Ok(second_factors.ask_for_new_passkey(self.user, self.name, self.factors, self.call.now)?),
            Err(why) => Err(why),
        };
        Ok(NewFactorPage {
            site: &self.call.config.site,
            intro,
            totp,
            passkey,
            is_first: self.factors.is_empty(),
            typed: form.map(Submitted::typed).unwrap_or_default(),
            other_way: None,
            cancel: self.cancel,
            error: failed.map(|(form, refusal)| form.blame(refusal)).unwrap_or_default(),
        })
    }

    /// For when a factor has been added. A failure here must not keep its recovery codes from being shown.
    pub async fn forget_offer(&self, second_factors: &SecondFactors) {
        if let Err(fault) = second_factors.forget_offer(self.viewer).await {
            tracing::warn!(reason = fault.to_string(), "the key of an enrolment page could not be removed");
        }
    }

    pub fn addition(&self, form: &Submitted) -> Result<AddFactor, Refusal> {
        let enrolment = match (form.passkey(), self.new_totp(form).zip(form.code.clone())) {
            (Some(answer), _) => {
                Enrolment::Passkey { challenge: answer.challenge.into(), credential: answer.credential.into() }
            }
            (None, Some((new, code))) => Enrolment::Totp { new, code },
            (None, None) => {
                return Err(Reason::BadRequest.says("This page was open too long. Start again with the new key."));
            }
        };
        Ok(AddFactor { enrolment, name: form.name.clone(), ends_other_sessions: form.end_other_sessions.is_some() })
    }
}
