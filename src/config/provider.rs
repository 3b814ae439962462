//! Checks `[providers]`, and the admission rules that they share with `[issuers]`.

use std::collections::BTreeMap;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use secrecy::{ExposeSecret, SecretString};

use super::Issuer;
use super::file::{self, ProviderKind as Kind};
use crate::config_parser::{Checker, Diagnostic, OneOrMany, Period, checker};
use crate::policy::{Admission, Admit, Glob, PasswordPolicy, Roles, Username};

/// Doorward sets these itself, and its safety depends on them.
const OWN_PARAMETERS: [&str; 9] = [
    "response_type",
    "response_mode",
    "client_id",
    "redirect_uri",
    "scope",
    "state",
    "nonce",
    "code_challenge",
    "code_challenge_method",
];

pub struct Provider {
    pub name: String,
    pub label: String,
    pub kind: ProviderKind,
}

impl Provider {
    pub fn kind_name(&self) -> &'static str {
        match self.oauth().map(|oauth| &oauth.protocol) {
            None if matches!(self.kind, ProviderKind::Kerberos(_)) => "kerberos",
            None => "password",
            Some(Protocol::Oidc { is_gitlab: false, .. }) => "oidc",
            Some(Protocol::Oidc { is_gitlab: true, .. }) => "gitlab",
            Some(Protocol::Github { .. }) => "github",
        }
    }

    /// For one whose users are kept elsewhere: its rules, and its server.
    pub fn external(&self) -> Option<(&Admission, &str)> {
        match &self.kind {
            ProviderKind::OAuth(oauth) => Some((&oauth.admission, oauth.server())),
            ProviderKind::Kerberos(kerberos) => Some((&kerberos.admission, &kerberos.realm)),
            ProviderKind::Password(_) => None,
        }
    }

    /// How long its word for a user keeps their tokens working.
    pub fn confirm_within(&self) -> Option<Duration> {
        match &self.kind {
            ProviderKind::OAuth(oauth) => Some(oauth.confirm_within),
            ProviderKind::Kerberos(kerberos) => Some(kerberos.confirm_within),
            ProviderKind::Password(_) => None,
        }
    }

    pub fn oauth(&self) -> Option<&OAuth> {
        match &self.kind {
            ProviderKind::OAuth(oauth) => Some(oauth),
            _ => None,
        }
    }
}

pub enum ProviderKind {
    OAuth(Box<OAuth>),
    Kerberos(std::sync::Arc<super::Kerberos>),
    Password(Box<Password>),
}

#[derive(Clone)]
pub struct OAuth {
    pub protocol: Protocol,
    pub ca: Vec<CertificateDer<'static>>,
    pub client_id: String,
    pub client_secret: Option<SecretString>,
    pub scopes: Option<Vec<String>>,
    pub auth_params: BTreeMap<String, String>,
    pub userinfo: bool,
    pub end_session: bool,
    pub admission: Admission,
    pub team_separator: String,
    pub confirm_within: Duration,
}

impl OAuth {
    pub fn server(&self) -> &str {
        let (Protocol::Oidc { issuer: server, .. } | Protocol::Github { url: server, .. }) = &self.protocol;
        server
    }

    /// Whether its grants outlive the user's session there, with no scope for that.
    pub fn is_always_offline(&self) -> bool {
        !matches!(self.protocol, Protocol::Oidc { is_gitlab: false, .. })
            || self.auth_params.get("access_type").is_some_and(|own| own == "offline")
    }

    pub fn scopes_allow_offline(&self) -> bool {
        self.scopes.as_ref().is_none_or(|scopes| scopes.iter().any(|scope| scope == "offline_access"))
    }
}

#[derive(Clone)]
pub enum Protocol {
    Oidc { issuer: String, is_gitlab: bool },
    Github { url: String, api_url: String },
}

pub struct Password {
    pub admin: Option<(Username, SecretString)>,
    pub argon2: argon2::Params,
    pub policy: PasswordPolicy,
    pub expires: Option<Duration>,
    pub reset_lifetime: Duration,
    pub invitation_lifetime: Duration,
    /// The email domains that may register, or none for any. `None` when registration is off.
    pub registration: Option<Vec<String>>,
}

pub(super) fn check_all(
    providers: BTreeMap<String, file::Provider>,
    issuers: &[Issuer],
    roles: &Roles,
    checker: &mut Checker,
) -> Result<Vec<Provider>, Diagnostic> {
    let mut all: Vec<Provider> = Vec::new();
    for (name, provider) in providers {
        checker::name("providers", &name)?;
        let section = format!("providers.{name}");
        refuse_foreign_keys(&section, &provider)?;
        let label = match (&provider.label, provider.kind) {
            (Some(label), _) => label.clone(),
            (None, Kind::Github) if name == "github" => "GitHub".into(),
            (None, Kind::Gitlab) if name == "gitlab" => "GitLab".into(),
            (None, _) => name.clone(),
        };
        let kind = match provider.kind {
            Kind::Password if all.iter().any(|other| other.external().is_none()) => {
                return Err(Diagnostic::new(section, "there can be only one password provider", "remove this one"));
            }
            Kind::Password => ProviderKind::Password(Box::new(password(&section, provider, checker)?)),
            Kind::Kerberos => ProviderKind::Kerberos(super::kerberos::check(&name, provider, roles, checker)?.into()),
            _ => ProviderKind::OAuth(Box::new(oauth(&name, provider, roles, checker)?)),
        };
        all.push(Provider { name, label, kind });
    }
    if all.is_empty() && issuers.is_empty() {
        let kind = ProviderKind::Password(Box::new(password("providers.local", file::Provider::default(), checker)?));
        all.push(Provider { name: "local".into(), label: "local".into(), kind });
    }
    warn_of_shared_ids(&all, issuers, checker);
    Ok(all)
}

/// A key that this kind ignores would look like a rule that holds.
fn refuse_foreign_keys(section: &str, provider: &file::Provider) -> Result<(), Diagnostic> {
    const OAUTH: &[Kind] = &[Kind::Oidc, Kind::Github, Kind::Gitlab];
    const EXTERNAL: &[Kind] = &[Kind::Oidc, Kind::Github, Kind::Gitlab, Kind::Kerberos];
    let keys: [(&str, bool, &[Kind]); _] = [
        ("issuer", provider.issuer.is_some(), &[Kind::Oidc]),
        ("url", provider.url.is_some(), &[Kind::Github, Kind::Gitlab]),
        ("api_url", provider.api_url.is_some(), &[Kind::Github]),
        ("ca", provider.ca.is_some(), OAUTH),
        ("client_id", provider.client_id.is_some(), OAUTH),
        ("client_secret", provider.client_secret.is_some(), OAUTH),
        ("scopes", provider.scopes.is_some(), OAUTH),
        ("auth_params", !provider.auth_params.is_empty(), OAUTH),
        ("userinfo", provider.userinfo.is_some(), &[Kind::Oidc]),
        ("end_session", provider.end_session.is_some(), &[Kind::Oidc]),
        ("admit", provider.admit.is_some(), EXTERNAL),
        ("roles", !provider.roles.is_empty(), EXTERNAL),
        ("groups_claim", provider.groups_claim.is_some(), &[Kind::Oidc, Kind::Gitlab]),
        ("forward_groups", provider.forward_groups.is_some(), OAUTH),
        ("user_prefix", provider.user_prefix.is_some(), EXTERNAL),
        ("confirm_within", provider.confirm_within.is_some(), EXTERNAL),
        ("keytab", provider.keytab.is_some(), &[Kind::Kerberos]),
        ("service", provider.service.is_some(), &[Kind::Kerberos]),
        ("realm", provider.realm.is_some(), &[Kind::Kerberos]),
        ("kdc", provider.kdc.is_some(), &[Kind::Kerberos]),
        ("user_claim", provider.user_claim.is_some(), OAUTH),
        ("team_separator", provider.team_separator.is_some(), &[Kind::Github]),
        ("admin", provider.admin.is_some(), &[Kind::Password]),
        ("policy", provider.policy.is_some(), &[Kind::Password]),
        ("password_lifetime", provider.password_lifetime.is_some(), &[Kind::Password]),
        ("reset_lifetime", provider.reset_lifetime.is_some(), &[Kind::Password]),
        ("invitation_lifetime", provider.invitation_lifetime.is_some(), &[Kind::Password]),
        ("registration", provider.registration.is_some(), &[Kind::Password]),
        ("registration_domains", provider.registration_domains.is_some(), &[Kind::Password]),
        ("argon2", provider.argon2.is_some(), &[Kind::Password]),
    ];
    let Some((key, ..)) = keys.iter().find(|(_, is_set, kinds)| *is_set && !kinds.contains(&provider.kind)) else {
        return Ok(());
    };
    let fix = match (*key, provider.kind) {
        ("issuer", Kind::Github | Kind::Gitlab) => "name the server with `url`",
        ("url", Kind::Oidc) => "name the server with `issuer`",
        _ => "remove it, or change `kind`",
    };
    Err(Diagnostic::new(format!("{section}.{key}"), format!("this kind of provider has no `{key}`"), fix))
}

fn password(section: &str, provider: file::Provider, checker: &mut Checker) -> Result<Password, Diagnostic> {
    let cost = provider.argon2.unwrap_or_default();
    let argon2 = argon2::Params::new(cost.memory_mib.saturating_mul(1024), cost.passes, cost.lanes, None).ok();
    let argon2 =
        argon2.filter(|_| cost.memory_mib <= 4096 && cost.passes <= 64 && cost.lanes <= 64).ok_or_else(|| {
            let fix = "use 1 to 4096 for `memory_mib`, and 1 to 64 for `passes` and `lanes`";
            Diagnostic::new(format!("{section}.argon2"), "these costs are out of range", fix)
        })?;
    let policy = provider.policy.unwrap_or_default();
    if !(1..=256).contains(&policy.min_length) {
        return Err(Diagnostic::new(format!("{section}.policy.min_length"), "this is out of range", "use 1 to 256"));
    }
    let wrong =
        |key: &str, cause| Diagnostic::new(format!("{section}.admin.{key}"), cause, format!("choose another {key}"));
    let admin = provider.admin.map(|admin| {
        let username = Username::try_from(admin.username).map_err(|cause| wrong("username", cause))?;
        let password = checker.secret(&format!("{section}.admin.password"), &admin.password)?;
        policy.check(password.expose_secret()).map_err(|cause| wrong("password", cause))?;
        Ok((username, password))
    });
    let registration = (provider.registration == Some(true)).then(|| provider.registration_domains.unwrap_or_default());
    if registration.as_ref().is_some_and(Vec::is_empty) {
        checker.warn(
            format!("{section}.registration"),
            "anyone with an email address can get in",
            "set `registration_domains`",
        );
    }
    Ok(Password {
        admin: admin.transpose()?,
        argon2,
        policy,
        expires: provider.password_lifetime.map(|life| life.0),
        reset_lifetime: provider.reset_lifetime.unwrap_or(Period::minutes(60)).0,
        invitation_lifetime: provider.invitation_lifetime.unwrap_or(Period::days(7)).0,
        registration,
    })
}

fn oauth(name: &str, provider: file::Provider, roles: &Roles, checker: &mut Checker) -> Result<OAuth, Diagnostic> {
    let section = format!("providers.{name}");
    let key = |key: &str| format!("{section}.{key}");
    let missing = |name: &str, fix| Diagnostic::new(&section, format!("`{name}` is missing"), fix);
    let protocol = protocol(&section, &provider, checker)?;
    let client_id = provider.client_id.filter(|id| !id.is_empty());
    let client_id =
        client_id.ok_or_else(|| missing("client_id", "register Doorward with the provider, and copy the id"))?;
    let client_secret =
        provider.client_secret.map(|secret| checker.secret(&key("client_secret"), &secret)).transpose()?;
    if client_secret.is_none() && provider.kind == Kind::Github {
        return Err(missing("client_secret", "generate one in the app's settings on GitHub"));
    }
    if let Some(own) = provider.auth_params.keys().find(|name| OWN_PARAMETERS.contains(&name.as_str())) {
        return Err(Diagnostic::new(key("auth_params"), format!("Doorward sets `{own}` itself"), "remove it"));
    }
    let lacks = |scope: &str| provider.scopes.as_ref().is_some_and(|scopes| !scopes.iter().any(|own| own == scope));
    if provider.kind != Kind::Github && lacks("openid") {
        return Err(Diagnostic::new(key("scopes"), "OpenID Connect needs the scope `openid`", "add it to the list"));
    }
    if provider.kind == Kind::Oidc && !provider.auth_params.contains_key("access_type") {
        let is_google = provider.issuer.as_deref() == Some("https://accounts.google.com");
        let cause = "with no offline access, someone removed at the provider keeps their tokens and terminals for \
                     `confirm_within`; and if it issues no refresh token either, their session until it ends";
        if is_google {
            checker.warn(key("issuer"), cause, r#"add auth_params = { access_type = "offline", prompt = "consent" }"#);
        } else if lacks("offline_access") {
            checker.warn(key("scopes"), cause, "add `offline_access`, or shorten `confirm_within`");
        }
    }
    if provider.user_claim.is_some() {
        let cause = "a name can change hands, and whoever takes one that was given up is then that user to backends";
        checker.warn(key("user_claim"), cause, "remove it, once backends can use the stable id");
    }
    let rules = Rules {
        admit: provider.admit,
        roles: provider.roles,
        groups_claim: provider.groups_claim,
        forward_groups: provider.forward_groups,
        user_prefix: provider.user_prefix,
    };
    Ok(OAuth {
        protocol,
        ca: checker.ca(&section, provider.ca.as_deref())?,
        client_id,
        client_secret,
        scopes: provider.scopes,
        auth_params: provider.auth_params,
        userinfo: provider.userinfo.unwrap_or(true),
        end_session: provider.end_session.unwrap_or(false),
        admission: Admission { user_claim: provider.user_claim, ..rules.check("providers", name, roles)? },
        team_separator: provider.team_separator.unwrap_or("/".into()),
        confirm_within: provider.confirm_within.unwrap_or(Period::days(30)).0,
    })
}

fn protocol(section: &str, provider: &file::Provider, checker: &mut Checker) -> Result<Protocol, Diagnostic> {
    let mut base = |key: &str, text: &str| {
        checker.trusted_url(&format!("{section}.{key}"), text).map(|url| url.as_str().trim_end_matches('/').to_owned())
    };
    match (provider.kind, &provider.issuer) {
        (Kind::Github, _) => {
            let url = base("url", provider.url.as_deref().unwrap_or("https://github.com"))?;
            let api_url = match &provider.api_url {
                Some(api_url) => base("api_url", api_url)?,
                None if url == "https://github.com" || url.ends_with(".ghe.com") => url.replacen("://", "://api.", 1),
                None => format!("{url}/api/v3"),
            };
            Ok(Protocol::Github { url, api_url })
        }
        (Kind::Gitlab, _) => Ok(Protocol::Oidc {
            issuer: base("url", provider.url.as_deref().unwrap_or("https://gitlab.com"))?,
            is_gitlab: true,
        }),
        (_, Some(issuer)) => {
            base("issuer", issuer).map(|_| Protocol::Oidc { issuer: issuer.clone(), is_gitlab: false })
        }
        (_, None) => Err(Diagnostic::new(section, "`issuer` is missing", r#"add issuer = "https://id.example.com""#)),
    }
}

/// The keys that providers and issuers have in common.
pub(super) struct Rules {
    pub admit: Option<Admit>,
    pub roles: BTreeMap<String, Vec<String>>,
    pub groups_claim: Option<OneOrMany<String>>,
    pub forward_groups: Option<Vec<Glob>>,
    pub user_prefix: Option<String>,
}

impl Rules {
    pub fn check(self, table: &str, name: &str, roles: &Roles) -> Result<Admission, Diagnostic> {
        let section = format!("{table}.{name}");
        let key = |key: &str| format!("{section}.{key}");
        let admit = self.admit.unwrap_or_default();
        match (admit.everyone, admit.has_lists() || !admit.claims.is_empty()) {
            (false, false) => {
                let fix = r#"add admit = { email_domains = ["example.com"] }; or use emails, groups, subjects, claims or everyone = true"#;
                return Err(Diagnostic::new(key("admit"), "there is no `admit` rule to say who may come in", fix));
            }
            (true, true) => {
                return Err(Diagnostic::new(
                    key("admit"),
                    "`everyone = true` would void the other rules",
                    "keep one or the other",
                ));
            }
            _ => {}
        }
        if let Some(domain) =
            admit.email_domains.iter().find(|domain| domain.contains(['@', '*']) || domain.starts_with('.'))
        {
            let fix = r#"write each domain in full, such as "example.com""#;
            return Err(Diagnostic::new(key("admit.email_domains"), format!("{domain:?} would match nobody"), fix));
        }
        self.roles.keys().try_for_each(|role| checker::role(&key(&format!("roles.{role}")), role, roles))?;
        let user_prefix = self.user_prefix.unwrap_or_else(|| format!("{name}:"));
        if user_prefix.len() > 128 || !user_prefix.bytes().all(|b| b.is_ascii_graphic()) {
            return Err(Diagnostic::new(
                key("user_prefix"),
                "this cannot start a header",
                "use up to 128 visible ASCII characters",
            ));
        }
        Ok(Admission {
            admit,
            roles: self.roles,
            groups_claims: self.groups_claim.map_or_else(|| vec!["groups".into()], |claims| claims.0),
            forward_groups: self.forward_groups,
            user_prefix,
            user_claim: None,
            section,
        })
    }
}

fn warn_of_shared_ids(providers: &[Provider], issuers: &[Issuer], checker: &mut Checker) {
    let external = providers.iter().filter_map(Provider::external).map(|(admission, _)| admission);
    let all: Vec<_> = external.chain(issuers.iter().map(|issuer| &issuer.admission)).collect();
    let has_passwords = providers.iter().any(|provider| provider.external().is_none());
    for (at, own) in all.iter().enumerate() {
        let (a, overlaps) = (&own.user_prefix, |a: &str, b: &str| a.starts_with(b) || b.starts_with(a));
        let rival =
            all.iter().take(at).find(|other| overlaps(a, &other.user_prefix)).map(|other| other.section.as_str());
        if let Some(rival) = rival.or((has_passwords && !a.contains(':')).then_some("the password provider")) {
            let cause = format!("its users and those of {rival} can have the same X-Forwarded-User");
            let fix = "give each its own `user_prefix`, ending in a colon, unless they really are the same people";
            checker.warn(format!("{}.user_prefix", own.section), cause, fix);
        }
    }
}
