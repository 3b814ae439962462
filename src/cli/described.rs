//! A user who is described, on the command line or in a policy test, and the caller that they would be.

use std::net::IpAddr;

use clap::Args;
use serde::Deserialize;

use crate::config::{Config, Issuer};
use crate::platform::base::refusal::{Refusal, Requirement};
use crate::platform::base::time::Time;
use crate::policy::{Admission, Admit, Admitted, Assurance, AuthMethod, Caller, Identity, Scope, plain_dn};

#[derive(Args, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table, such as { roles = [\"staff\"] }")]
pub struct DescribedUser {
    /// The caller's X-Forwarded-User. No user is looked up. With no user, role, group or scope there is no caller
    #[arg(long = "user", value_name = "NAME")]
    id: Option<String>,
    /// A role that the caller has; may be repeated
    #[arg(long = "role", value_name = "ROLE")]
    roles: Vec<String>,
    /// A group that the caller has at their provider or issuer; may be repeated
    #[arg(long = "group", value_name = "GROUP")]
    groups: Vec<String>,
    /// The provider that the caller signed in with, if several have groups
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
    /// Makes the credential a token with this scope; may be repeated
    #[arg(long = "scope", value_name = "SCOPE")]
    scopes: Option<Vec<String>>,
    /// Makes the credential a bearer JWT
    #[arg(long)]
    jwt: bool,
    /// Makes the credential a bearer JWT of this issuer. With --jwt alone, the prefix of --user chooses the issuer
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
    /// The profile that the session has
    #[arg(long)]
    profile: Option<String>,
    /// What the session has given, or the one that made the token
    #[arg(long, value_name = "FACTOR")]
    factor: Option<Requirement>,
    /// How long ago the user last proved who they are [default: 0s]
    #[arg(long, value_name = "DURATION")]
    age: Option<String>,
    /// The address that the request comes from
    #[arg(long = "from", value_name = "ADDR")]
    pub address: Option<IpAddr>,
}

impl DescribedUser {
    /// False if it has only what a request from nobody could have.
    pub fn is_someone(&self) -> bool {
        self.jwt
            || [&self.id, &self.provider, &self.issuer, &self.profile].iter().any(|name| name.is_some())
            || !self.roles.is_empty()
            || !self.groups.is_empty()
            || self.scopes.is_some()
            || self.factor.is_some()
    }

    pub fn method(&self) -> AuthMethod {
        match &self.scopes {
            _ if self.jwt || self.issuer.is_some() => AuthMethod::Jwt,
            Some(_) => AuthMethod::Token,
            None => AuthMethod::Session,
        }
    }

    /// The outer error is a mistake in the description. The inner one says why this user could not sign in.
    pub fn caller(&self, config: &Config, now: Time) -> Result<Result<Caller, Refusal>, String> {
        self.check(config)?;
        let method = self.method();
        let scopes = self.scopes.as_ref().map(|all| all.iter().cloned().map(Scope::try_from).collect());
        let scopes: Option<Result<Vec<_>, String>> = scopes;
        let scopes = scopes.transpose()?;
        let age = self.age.as_deref().unwrap_or("0s");
        let at = now - humantime::parse_duration(age).map_err(|_| format!("{age:?} is not an age such as 15m"))?;
        let user = self.id.clone().unwrap_or("someone".into());
        let identity = Identity { subject: user.clone(), claims: Default::default() };
        let mut admitted = Admitted { user, roles: self.roles.clone(), forwarded_groups: Vec::new() };
        let issuer = self.issuer(config)?;
        if let Some(admission) = self.source_of_groups(config, issuer)? {
            match self.roles_by_groups(admission, identity.clone()) {
                Ok(roles) => admitted.roles.extend(roles),
                Err(refusal) => return Ok(Err(refusal)),
            }
        }
        if let Some(issuer) = issuer {
            let prefix = &issuer.admission.user_prefix;
            let subject = identity.subject.strip_prefix(prefix).unwrap_or(&identity.subject);
            admitted.user = format!("{prefix}{subject}");
            admitted.roles.extend(issuer.roles_of(subject));
        }
        let assurance = self.factor.map(|factor| Assurance::second_factor("mfa", factor == Requirement::Passkey, at));
        let mut caller = Caller {
            method,
            scopes,
            profile: self.profile.clone(),
            authenticated_at: (method == AuthMethod::Session).then_some(at),
            assurance: assurance.unwrap_or_default(),
            delegation: issuer.and_then(Issuer::delegation),
            ..config.caller(&identity, admitted)
        };
        if method == AuthMethod::Jwt {
            return Ok(Ok(caller));
        }
        caller.owes_second_factor = config.second_factor.is_owed_by(&caller);
        let profile = self.profile.as_ref().and_then(|name| config.profile(name));
        let may_sign_in = caller.require_login().and(profile.map_or(Ok(()), |profile| profile.check_user(&caller)));
        Ok(may_sign_in.map(|()| caller))
    }

    fn check(&self, config: &Config) -> Result<(), String> {
        if let Some(role) = self.roles.iter().find(|role| !config.roles.contains(role)) {
            return Err(unknown("role", role, config.roles.names()));
        }
        if let Some(name) = self.provider.as_ref().filter(|name| config.provider(name).is_none()) {
            return Err(unknown("provider", name, config.providers.iter().map(|provider| &*provider.name)));
        }
        if let Some(name) = self.profile.as_ref().filter(|name| config.profile(name).is_none()) {
            return Err(unknown("profile", name, config.profiles.iter().map(|profile| &*profile.name)));
        }
        let is_signed_in = self.scopes.is_some() || self.factor.is_some() || self.provider.is_some();
        match self.method() {
            _ if self.id.as_deref() == Some("") => Err("a user's id cannot be empty".into()),
            AuthMethod::Jwt if is_signed_in => Err("a JWT has no scope, factor or provider".into()),
            AuthMethod::Jwt | AuthMethod::Token if self.profile.is_some() => Err("only a session has a profile".into()),
            _ => Ok(()),
        }
    }

    fn issuer<'a>(&self, config: &'a Config) -> Result<Option<&'a Issuer>, String> {
        let could_be = |issuer: &&Issuer| match (&self.issuer, &self.id) {
            (Some(name), _) => issuer.name() == name,
            (None, Some(user)) => self.jwt && user.starts_with(&issuer.admission.user_prefix),
            (None, None) => self.jwt,
        };
        let found: Vec<_> = config.issuers.iter().filter(could_be).collect();
        let names = config.issuers.iter().map(Issuer::name);
        match (&found[..], &self.issuer) {
            ([], Some(name)) => Err(unknown("issuer", name, names)),
            ([only], _) => Ok(Some(only)),
            _ if found.iter().any(|issuer| issuer.delegation().is_some() || !self.groups.is_empty()) => {
                let names = names.collect::<Vec<_>>().join(", ");
                Err(format!("the answer depends on the JWT's issuer; add --issuer with one of: {names}"))
            }
            _ => Ok(None),
        }
    }

    /// `None` if they have no groups.
    fn source_of_groups<'a>(
        &self,
        config: &'a Config,
        issuer: Option<&'a Issuer>,
    ) -> Result<Option<&'a Admission>, String> {
        if self.groups.is_empty() {
            return Ok(None);
        }
        if self.method() == AuthMethod::Jwt {
            return issuer.map(|issuer| Some(&issuer.admission)).ok_or_else(|| "no issuer fits these groups".into());
        }
        let named = config.providers.iter().filter(|it| self.provider.as_ref().is_none_or(|name| it.name == *name));
        let found: Vec<_> = named.filter_map(|it| Some((it.name.as_str(), &it.external()?.admission))).collect();
        match found[..] {
            [] => Err("password accounts have no groups; give this user roles, or another provider".into()),
            [(_, only)] => Ok(Some(only)),
            _ => {
                let names: Vec<_> = found.iter().map(|(name, _)| *name).collect();
                Err(format!("the groups depend on the provider; name one of: {}", names.join(", ")))
            }
        }
    }

    /// Their email and claims are not described. So `admit` refuses them only if it lists groups and nothing else.
    fn roles_by_groups(&self, admission: &Admission, mut identity: Identity) -> Result<Vec<String>, Refusal> {
        let groups = admission.admit.groups.clone();
        let has_other_lists = Admit { groups: Vec::new(), ..admission.admit.clone() }.has_lists();
        let admit = Admit { everyone: has_other_lists || groups.is_empty(), groups, ..Admit::default() };
        let rules = Admission { admit, groups_claims: vec!["groups".into()], user_claim: None, ..admission.clone() };
        let spelled = |name: &String| match rules.dn_claim {
            Some(_) if name.contains('=') => plain_dn(name),
            _ => name.clone(),
        };
        identity.claims.insert("groups".into(), self.groups.iter().map(spelled).collect());
        rules.admit(&identity).map(|admitted| admitted.roles)
    }
}

pub fn unknown<'a>(what: &str, name: &str, known: impl Iterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.collect();
    let known = if known.is_empty() { "none".into() } else { known.join(", ") };
    format!("there is no {what} {name:?}; there are: {known:.500}")
}
