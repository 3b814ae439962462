//! oauth2-proxy's provider, and its rules on who may come in.

use toml::{Table, Value};

use super::{Import, absolute, set, table};

/// Domains, and whole addresses.
type Emails = (Vec<String>, Vec<String>);

/// Who passes one of oauth2-proxy's rules. Someone must pass them all.
#[derive(Clone, Default)]
struct Rules {
    /// `None` for anyone.
    emails: Option<Emails>,
    /// One of these groups, or one of these usernames.
    groups: Vec<String>,
    usernames: Vec<String>,
    /// Where any address will do, it must still be a verified one.
    is_verified: bool,
}

impl Import {
    /// Says whether bearer JWTs are accepted too.
    pub(super) fn provider(&mut self) -> Result<bool, String> {
        let name = self.options.text("provider").unwrap_or("google".into());
        let (mut section, issuer) = (Table::new(), self.options.text("oidc_issuer_url"));
        let mut rules = Rules { emails: self.email_rule()?, ..Rules::default() };
        let groups_claim = self
            .options
            .text("oidc_groups_claim")
            .filter(|_| name != "github" && name != "gitlab")
            .unwrap_or("groups".into());
        match name.as_str() {
            "github" => self.github(&mut section, &mut rules)?,
            "gitlab" => {
                set(&mut section, "kind", "gitlab");
                if let Some(url) = issuer.clone() {
                    set(&mut section, "url", url)
                }
                rules.groups = self.options.list("gitlab_groups");
                self.by_username(&mut section, "GitLab");
            }
            "google" | "oidc" | "keycloak-oidc" | "entra-id" | "adfs" | "azure" => {
                set(&mut section, "kind", "oidc");
                let issuer = issuer.clone().or((name == "google").then(|| "https://accounts.google.com".into()));
                set(
                    &mut section,
                    "issuer",
                    issuer.ok_or(format!(
                        "the provider {name} needs `oidc_issuer_url`, since Doorward uses OpenID Connect"
                    ))?,
                );
                if rules.emails.is_some() {
                    self.note("Email rules now need the provider to say that the address is verified; oauth2-proxy also passed one that it said nothing of.");
                }
            }
            _ => {
                return Err(format!(
                    "the provider {name:?} cannot be imported; if it speaks OpenID Connect, set provider = \"oidc\" and `oidc_issuer_url`"
                ));
            }
        }
        let is_any_tenant =
            issuer.as_ref().is_some_and(|url| url.contains("/common") || url.contains("/organizations"));
        if is_any_tenant && self.options.text("azure_tenant").is_some_and(|tenant| tenant != "common") {
            return Err(
                "`azure_tenant` decides who may come in; set `oidc_issuer_url` to that tenant's own issuer".into()
            );
        }
        self.client(&name, &mut section)?;
        let mut allowed = self.options.list("allowed_groups");
        if name == "keycloak-oidc" {
            let roles = self.options.list("allowed_roles");
            if !roles.is_empty() {
                self.note("`allowed_roles` is not carried over as it was: Keycloak's roles are not groups here. Those who had only a role are out until you add `groups_claim` and `admit.groups` for it.");
                allowed.extend(roles.iter().map(|role| format!("role:{role}")));
            }
        }
        if !allowed.is_empty() && (!rules.groups.is_empty() || !rules.usernames.is_empty()) {
            return Err(
                "`allowed_groups` beside the provider's own rule on groups cannot be carried over; keep one of the two"
                    .into(),
            );
        }
        rules.groups.extend(allowed);
        if groups_claim != "groups" {
            set(&mut section, "groups_claim", groups_claim.as_str());
        }
        set(&mut section, "user_prefix", "");
        self.any_email(&name, &mut rules);
        if rules.emails.is_some() && !rules.groups.is_empty() && !rules.usernames.is_empty() {
            self.note("`github_users` is not carried over: beside both an email rule and an organisation, `admit` cannot say it.");
        }
        set(&mut section, "admit", rules.clone().admit(&groups_claim));
        let client_id = section.get("client_id").and_then(Value::as_str).map(str::to_owned);
        self.set(&format!("providers.{name}"), section);
        Ok(self.bearer(issuer.filter(|_| name != "github").zip(client_id), rules, &groups_claim))
    }

    /// Even with `*`, oauth2-proxy refuses an account with no address, or with one that is said to be unverified.
    fn any_email(&mut self, provider: &str, rules: &mut Rules) {
        if rules.emails.is_some() {
            return;
        }
        if rules.groups.is_empty() && rules.usernames.is_empty() {
            self.note("`email_domains` is \"*\": as before, anyone with an account at the provider gets in.");
        }
        let takes_unverified = matches!(provider, "oidc" | "keycloak-oidc" | "gitlab")
            && self.options.is_on("insecure_oidc_allow_unverified_email");
        // The others may not say, and then nobody would get in.
        let always_says = matches!(provider, "github" | "gitlab" | "google" | "keycloak-oidc");
        rules.is_verified = always_says && !takes_unverified;
        if !always_says && !takes_unverified {
            self.note("Accounts whose email is missing or unverified now get in too. If the provider sends `email_verified`, keep them out with `admit.claims.email_verified = true`, in place of any `everyone`.");
        }
    }

    fn by_username(&mut self, section: &mut Table, provider: &str) {
        set(section, "user_claim", "preferred_username");
        self.note(format!(
            "Backends keep seeing {provider} logins as the user. A login can change hands: whoever takes one that was given up is that user to a \
             backend. Remove `user_claim` to send the stable id."
        ));
    }

    fn github(&mut self, section: &mut Table, rules: &mut Rules) -> Result<(), String> {
        set(section, "kind", "github");
        let login = self.options.text("login_url").map(|url| url.trim_end_matches("/login/oauth/authorize").to_owned());
        if let Some(url) = login {
            set(section, "url", url)
        }
        if let Some(url) = self.options.text("validate_url") {
            set(
                section,
                "api_url",
                url.trim_end_matches('/').trim_end_matches("/user/emails").trim_end_matches("/user"),
            )
        }
        self.options.text("redeem_url");
        set(section, "team_separator", ":");
        self.by_username(section, "GitHub");
        // One string, not a list: of two such flags only the last counts.
        let (org, teams) = (self.options.text("github_org"), self.options.text("github_team"));
        let teams: Vec<_> = teams.iter().flat_map(|all| all.split(',')).map(|team| team.trim().to_owned()).collect();
        rules.usernames = self.options.list("github_users");
        rules.groups = match org {
            Some(org) if teams.is_empty() => vec![org],
            Some(org) => teams.iter().map(|team| format!("{org}:{team}")).collect(),
            // With users and no organisation, oauth2-proxy does not look at teams.
            None if !rules.usernames.is_empty() => Vec::new(),
            // A bare name would be taken for an organisation's.
            None if teams.iter().any(|team| !team.contains(':')) => {
                return Err("with no `github_org`, write each of `github_team` as org:team".into());
            }
            None => teams,
        };
        if !rules.groups.is_empty() {
            self.note("Organisations and teams must be spelt as GitHub spells them, capitals included.");
        }
        if !rules.usernames.is_empty() {
            self.note("`github_users`: a login may now match whatever its capitals.");
        }
        Ok(())
    }

    fn client(&mut self, name: &str, section: &mut Table) -> Result<(), String> {
        set(section, "client_id", self.options.text("client_id").ok_or("`client_id` is missing")?);
        let variable = self.options.variable("client_secret");
        match (self.options.text("client_secret"), variable, self.options.text("client_secret_file")) {
            (Some(_), Some(variable), _) => set(section, "client_secret.env", variable),
            (Some(secret), ..) => {
                set(section, "client_secret", secret);
                self.note(
                    "The config holds the client secret. Keep it private, or write client_secret = { env = \"NAME\" }.",
                );
            }
            (None, _, Some(path)) => set(section, "client_secret.file", absolute(&path)),
            (None, ..) => {
                self.note("There is no client secret among these options. If the client has one, add `client_secret`.")
            }
        }
        if let Some(label) = self.options.text("provider_display_name") {
            set(section, "label", label)
        }
        let mut scopes: Vec<_> =
            self.options.text("scope").iter().flat_map(|all| all.split_whitespace()).map(str::to_owned).collect();
        if !scopes.is_empty() {
            let needed: &[&str] = if name == "github" { &["read:org", "user:email"] } else { &["openid"] };
            scopes.extend(
                needed
                    .iter()
                    .filter(|scope| !scopes.iter().any(|listed| listed == *scope))
                    .map(|scope| (*scope).to_owned())
                    .collect::<Vec<_>>(),
            );
            set(section, "scopes", scopes);
        }
        if name == "google" {
            set(section, "auth_params", table([("access_type", "offline".into()), ("prompt", "consent".into())]));
        }
        self.options.text("approval_prompt");
        for key in ["prompt", "acr_values", "resource"] {
            if let Some(value) = self.options.text(key) {
                set(section, &format!("auth_params.{key}"), value)
            }
        }
        if name != "github" && name != "gitlab" && self.options.is_on("skip_claims_from_profile_url") {
            set(section, "userinfo", false);
        }
        let cas = self.options.list("provider_ca_files");
        if let Some(path) = cas.first() {
            set(section, "ca", absolute(path))
        }
        if cas.len() > 1 {
            self.note("`provider_ca_files`: only the first is used. Put them all in that one file.");
        }
        for key in ["oidc_email_claim", "user_id_claim"] {
            if let Some(claim) = self.options.text(key).filter(|claim| claim != "email") {
                return Err(format!(
                    "`{key}` makes {claim:?} stand for the email, in the access rules too, and that cannot be carried over; take it out, and use `admit.claims` and [headers]"
                ));
            }
        }
        Ok(())
    }

    /// The domains and the addresses that may come in; `None` for any.
    fn email_rule(&mut self) -> Result<Option<Emails>, String> {
        let (mut domains, mut emails) = (self.options.list("email_domains"), Vec::new());
        if let Some(path) = self.options.text("authenticated_emails_file") {
            let text = crate::base::text::read(path.as_ref())
                .map_err(|cause| format!("`authenticated_emails_file`: {cause}"))?;
            let first_cells =
                text.lines().filter_map(|line| line.split(',').next()).map(|cell| cell.trim().trim_matches('"'));
            emails = first_cells.filter(|cell| !cell.is_empty() && !cell.starts_with('#')).map(Into::into).collect();
            self.note("The addresses in `authenticated_emails_file` are copied into `admit`. Later changes to that file are not seen.");
        }
        if domains.iter().any(|domain| domain == "*") {
            return Ok(None);
        }
        for domain in
            domains.extract_if(.., |domain| domain.starts_with(['.', '*']) || domain.contains('@')).collect::<Vec<_>>()
        {
            self.note(format!(
                "`email_domains`: {domain} is not carried over. List each of its subdomains in `admit.email_domains`."
            ));
        }
        if domains.is_empty() && emails.is_empty() {
            return Err(
                "no rule on emails is left that lets anyone in; set `email_domains` to whole domains, or to \"*\""
                    .into(),
            );
        }
        Ok(Some((domains, emails)))
    }

    fn bearer(&mut self, first: Option<(String, String)>, rules: Rules, groups_claim: &str) -> bool {
        let extra = self.options.list("extra_jwt_issuers");
        if !self.options.is_on("skip_jwt_bearer_tokens") {
            return false;
        }
        let mut all: Vec<_> = first.into_iter().map(|pair| (pair, groups_claim)).collect();
        for entry in extra {
            match entry.split_once('=').map(|(issuer, audience)| (issuer.to_owned(), audience.to_owned())) {
                Some(pair) if all.iter().any(|(known, _)| *known == pair) => {}
                // oauth2-proxy reads no other claim for these.
                Some(pair) => all.push((pair, "groups")),
                None => {
                    self.note(format!("`extra_jwt_issuers`: {entry} is not issuer=audience, and is not carried over."))
                }
            }
        }
        // Access tokens seldom say whether the address is verified.
        if rules.is_verified {
            self.note("Bearer JWTs whose email is unverified now get in too.");
        }
        let rules = Rules { is_verified: false, ..rules };
        for (at, ((issuer, audience), groups_claim)) in all.into_iter().enumerate() {
            let section = table([
                ("issuer", issuer.into()),
                ("audience", audience.into()),
                ("user_prefix", "".into()),
                ("groups_claim", groups_claim.into()),
                ("admit", rules.clone().admit(groups_claim).into()),
            ]);
            self.set(&format!("issuers.bearer{}", at + 1), section);
        }
        self.note("`skip_jwt_bearer_tokens`: access tokens are accepted, but ID tokens no longer are. Those clients need an access token, or a personal one.");
        true
    }
}

impl Rules {
    /// In `admit` the lists are alternatives, and `claims` is required as well.
    fn admit(self, groups_claim: &str) -> Table {
        let Self { emails, groups, usernames, is_verified } = self;
        let filled = |pairs: [(&str, Vec<String>); 2]| {
            let lists = pairs.into_iter().filter(|(_, list)| !list.is_empty());
            lists.map(|(key, list)| (key.to_owned(), Value::from(list))).collect::<Table>()
        };
        let Some((domains, addresses)) = emails else {
            let mut admit = filled([("groups", groups), ("usernames", usernames)]);
            if is_verified {
                set(&mut admit, "claims.email_verified", true);
            }
            return if admit.is_empty() { table([("everyone", true.into())]) } else { admit };
        };
        let mut admit = filled([("email_domains", domains), ("emails", addresses)]);
        let required =
            [(groups_claim, groups), ("preferred_username", usernames)].into_iter().find(|(_, list)| !list.is_empty());
        if let Some((claim, list)) = required {
            set(&mut admit, "claims", table([(claim, list.into())]))
        }
        admit
    }
}
