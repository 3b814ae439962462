//! oauth2-proxy's rules on who may come in, for browsers and for bearer JWTs.

use toml::{Table, Value};

use super::{Import, set, table};

/// Who passes one of oauth2-proxy's rules. Someone must pass them all.
#[derive(Clone, Default)]
pub struct Rules {
    /// `emails`, `email_domains` and `email_subdomains`. Empty for any address.
    emails: Table,
    /// One of these groups, or one of these usernames.
    pub groups: Vec<String>,
    pub usernames: Vec<String>,
}

fn filled<const N: usize>(pairs: [(&str, Vec<String>); N]) -> Table {
    pairs.into_iter().filter(|(_, list)| !list.is_empty()).map(|(key, list)| (key.to_owned(), list.into())).collect()
}

impl Rules {
    pub fn admits_any_email(&self) -> bool {
        self.emails.is_empty()
    }

    /// In `admit` the lists are alternatives, and `claims` is required as well. Even with `*`, a sign-in `needs_email`.
    pub fn admit(self, groups_claim: &str, needs_email: bool) -> Table {
        let Self { emails: mut admit, groups, usernames } = self;
        if admit.is_empty() {
            admit = filled([("groups", groups), ("usernames", usernames)]);
            if needs_email {
                set(&mut admit, "claims.email_verified", true);
            }
            return if admit.is_empty() { table([("everyone", true.into())]) } else { admit };
        }
        let required =
            [(groups_claim, groups), ("preferred_username", usernames)].into_iter().find(|(_, list)| !list.is_empty());
        if let Some((claim, list)) = required {
            set(&mut admit, "claims", table([(claim, list.into())]))
        }
        admit
    }
}

impl Import {
    pub(super) fn email_rule(&mut self) -> Result<Rules, String> {
        let mut domains = self.options.list("email_domains");
        let mut emails = Vec::new();
        if let Some(path) = self.options.text("authenticated_emails_file") {
            let text = crate::platform::base::text::read(path.as_ref())
                .map_err(|cause| format!("`authenticated_emails_file`: {cause}"))?;
            let first_cells =
                text.lines().filter_map(|line| line.split(',').next()).map(|cell| cell.trim().trim_matches('"'));
            emails = first_cells.filter(|cell| !cell.is_empty() && !cell.starts_with('#')).map(Into::into).collect();
            self.note("The addresses in `authenticated_emails_file` are copied into `admit`. Later changes to that file are not seen.");
        }
        if domains.iter().any(|domain| domain == "*") {
            return Ok(Rules::default());
        }
        let parent = |domain: &str| domain.strip_prefix("*.").or(domain.strip_prefix('.')).map(str::to_owned);
        let mut parents: Vec<_> = domains.iter().filter_map(|domain| parent(domain)).collect();
        // These matched nobody there either.
        for list in [&mut domains, &mut parents] {
            list.retain(|domain| !domain.contains(['@', '*']) && !domain.starts_with('.'));
        }
        let emails = filled([("email_domains", domains), ("email_subdomains", parents), ("emails", emails)]);
        if emails.is_empty() {
            return Err("no rule on emails lets anyone in; set `email_domains` to whole domains, or to \"*\"".into());
        }
        Ok(Rules { emails, ..Rules::default() })
    }

    /// Doorward keeps passwords in its store, where each has a lockout and can be reset.
    pub(super) fn htpasswd(&mut self, rules: &Rules) {
        let (Some(path), groups) = (self.options.text("htpasswd_file"), self.options.list("htpasswd_user_groups"))
        else {
            return;
        };
        if !rules.groups.is_empty() && !groups.iter().any(|group| rules.groups.contains(group)) {
            return self.note("`htpasswd_file` is not carried over: its users are in none of the allowed groups.");
        }
        self.set("providers.local.kind", "password");
        self.note(format!(
            "`htpasswd_file`: its users become password accounts. Create the first admin with the link that Doorward prints, and run \
             `doorward user import {path}`. They have no groups, and a program must send a personal access token, not a password."
        ));
    }

    /// `providers` are the sections of those that verify bearer JWTs.
    pub(super) fn bearer(&mut self, providers: &[Table], rules: &Rules) {
        let extra = self.options.list("extra_jwt_issuers");
        let audiences = self.options.list("oidc_extra_audiences");
        if !self.options.is_on("skip_jwt_bearer_tokens") {
            return;
        }
        let mut all: Vec<Table> = Vec::new();
        for provider in providers {
            let kept = ["issuer", "jwks_url", "ca", "groups_claim", "email_claim", "trust_email", "keycloak_roles"];
            let mut section: Table =
                kept.into_iter().filter_map(|key| Some((key.into(), provider.get(key)?.clone()))).collect();
            section.extend(provider.get("url").map(|url| ("issuer".to_owned(), url.clone())));
            section.extend(provider.get("client_id").map(|id| ("audience".to_owned(), id.clone())));
            all.extend(section.contains_key("issuer").then_some(section));
        }
        for entry in extra {
            match entry.split_once('=') {
                // oauth2-proxy reads no other claims for these.
                Some((issuer, audience)) => {
                    self.note(format!("`extra_jwt_issuers`: if {issuer} has no OpenID discovery, set its `jwks_url`. `doorward check --online` tells."));
                    all.push(table([
                        ("issuer", issuer.into()),
                        ("audience", audience.into()),
                        ("trust_email", "unless-false".into()),
                    ]));
                }
                None => {
                    self.note(format!("`extra_jwt_issuers`: {entry} is not issuer=audience, and is not carried over."))
                }
            }
        }
        let mut taken: Vec<(Option<Value>, Value)> = Vec::new();
        for (at, mut section) in all.into_iter().enumerate() {
            let issuer = section.get("issuer").cloned();
            let first = section.remove("audience");
            let is_new = |audience: &Value| !taken.contains(&(issuer.clone(), audience.clone()));
            let wanted: Vec<_> = first
                .into_iter()
                .chain(audiences.iter().map(|audience| audience.as_str().into()))
                .filter(is_new)
                .collect();
            if wanted.is_empty() {
                continue;
            }
            taken.extend(wanted.iter().map(|audience| (issuer.clone(), audience.clone())));
            let groups_claim =
                section.entry("groups_claim").or_insert("groups".into()).as_str().unwrap_or_default().to_owned();
            section.extend(table([
                ("audience", wanted.into()),
                ("id_tokens", true.into()),
                ("user_prefix", "".into()),
                // Access tokens need have no email.
                ("admit", rules.clone().admit(&groups_claim, false).into()),
            ]));
            self.set(&format!("issuers.bearer{}", at + 1), section);
        }
        if rules.admits_any_email() {
            self.note("Bearer JWTs whose email is unverified now get in too. To keep them out, add `admit.claims.email_verified = true` to each issuer.");
        }
        self.note("`skip_jwt_bearer_tokens`: a JWT of these issuers that is expired or wrong is refused, even beside a good cookie.");
    }
}
