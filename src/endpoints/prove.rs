//! The ways to prove who one is in a single request (a password, a Kerberos ticket, a local address), and the binding
//! of a profile to what comes of it.

use super::Call;
use crate::authority::{Authority, Subject};
use crate::base::refusal::{Reason, Refusal, Remedy};
use crate::config::Profile;
use crate::credential::{CredentialKind, check_local};
use crate::providers::kerberos::{self, Kerberos};
use crate::session::SignIn;

/// Records a refused proof as a failed sign-in.
pub fn audited<T>(call: &Call, outcome: Result<T, Refusal>) -> Result<T, Refusal> {
    outcome.map_err(|refusal| match refusal.reason {
        Reason::AuthInvalid | Reason::PasswordExpired | Reason::Forbidden => call.sign_in_failed(refusal),
        _ => refusal,
    })
}

/// The Kerberos provider that a password is for, or `None` when it is for the authority.
fn kerberos_for<'a>(call: &'a Call, provider: Option<&str>, username: &str) -> Result<Option<&'a Kerberos>, Refusal> {
    let (config, realms) = (&call.app.config, &call.app.providers.kerberos);
    let local = config.password_provider().map(|(own, _)| own.name.as_str());
    let chosen = match provider {
        _ if config.k8shell.is_some() => return Ok(None),
        Some(name) if Some(name) == local => return Ok(None),
        Some(name) => realms.iter().find(|own| own.name == name),
        None => match realms.iter().find(|own| username.ends_with(&format!("@{}", own.settings.realm))) {
            None if local.is_some() => return Ok(None),
            named => named.or(realms.first()),
        },
    };
    let all: Vec<_> = local.into_iter().chain(realms.iter().map(|own| own.name.as_str())).collect();
    chosen.map(Some).ok_or_else(|| match all.is_empty() {
        true => Reason::BadRequest.says("There are no password accounts here."),
        false => Reason::BadRequest.says(format!("`provider` must be one that takes passwords: {}.", all.join(", "))),
    })
}

pub async fn by_password(
    call: &Call,
    provider: Option<&str>,
    username: &str,
    password: &str,
) -> Result<SignIn, Refusal> {
    let (authority, address) = (&call.app.authority, call.client.address);
    let Some(realm) = kerberos_for(call, provider, username.trim())? else {
        return Ok(call.sign_in(audited(call, authority.check_password(username, password, address).await)?, None));
    };
    let (subject, ticket) =
        audited(call, authority.builtin()?.check_with_kdc(realm, username.trim(), password, address).await)?;
    Ok(SignIn { ticket: Some(ticket), ..call.sign_in(subject, None) })
}

/// `None` when the request shows no ticket.
pub async fn by_ticket(call: &Call) -> Result<Option<SignIn>, Refusal> {
    let Some(credential) = call.credential()?.filter(|credential| credential.kind == CredentialKind::Negotiate) else {
        return Ok(None);
    };
    let proof = async {
        let (realm, identity, ticket) =
            kerberos::accept(&call.app.providers.kerberos, credential.secret(), &call.app.records, call.now).await?;
        let subject = call.app.authority.builtin()?.confirm_user(&realm.name, identity, call.now).await?;
        Ok(Some(SignIn { ticket: Some(ticket), ..call.sign_in(subject, None) }))
    };
    audited(call, proof.await)
}

pub fn is_local(call: &Call, profile: &Profile) -> Result<(), String> {
    check_local(&profile.networks, (&call.headers, &call.target, &call.client), &call.app.config.site)
}

/// With no password and no ticket, the only proof left is where the request comes from.
pub fn by_address(call: &Call, profile: Option<&Profile>) -> Result<SignIn, Refusal> {
    let remedy = if call.app.providers.kerberos.is_empty() { Remedy::None } else { Remedy::Negotiate };
    let unproven = Reason::AuthRequired.says("Give `username` and `password`.").with(remedy);
    match profile {
        None if unproven.remedy == Remedy::None => Err(Refusal { reason: Reason::BadRequest, ..unproven }),
        None => Err(unproven),
        Some(profile) => match is_local(call, profile) {
            Ok(()) => Ok(call.sign_in(
                Subject {
                    user: Authority::anonymous_user(&profile.name),
                    provider: "network".into(),
                    epoch: 0,
                    account: None,
                    jwt: None,
                },
                None,
            )),
            Err(why) => Err(call.sign_in_failed(
                unproven.because(format!("profiles.{}: the request is not local: {why}", profile.name)),
            )),
        },
    }
}

/// Their names are public, so this comes before any password is checked.
pub fn profile<'a>(call: &'a Call, name: Option<&str>) -> Result<Option<&'a Profile>, Refusal> {
    let find = |name| {
        call.app
            .config
            .profile(name)
            .ok_or_else(|| Reason::BadRequest.says("`profile` is not one of the profiles here."))
    };
    name.filter(|name| !name.is_empty()).map(find).transpose()
}

/// Binds a profile, if the user may have it and its backend takes its credential.
pub async fn bind(call: &Call, sign_in: SignIn, profile: Option<&Profile>) -> Result<SignIn, Refusal> {
    let Some(profile) = profile else { return Ok(sign_in) };
    let sign_in = SignIn { profile: Some(profile.name.clone()), ..sign_in };
    audited(call, call.app.authority.snapshot(sign_in.owner(call.now), call.now).await)?;
    call.app.proxy.probe(profile, call.client.worker).await.map(|()| sign_in)
}
