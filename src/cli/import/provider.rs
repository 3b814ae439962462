//! oauth2-proxy's provider, and its rules on who may come in.

use toml::{Table, Value};

use super::{Import, absolute, set, table};

/// Domains, and whole addresses.
type Emails = (Vec<String>, Vec<String>);

/// Who passes one of oauth2-proxy's rules. Someone must pass them all.
#[derive(Default)]
struct Rules {
    /// `None` for anyone.
    emails: Option<Emails>,
    /// One of these groups, or one of these usernames.
    groups: Vec<String>,
    usernames: Vec<String>,
}

impl Import {
    /// Says whether bearer JWTs are accepted too.
    pub(super) fn provider(&mut self) -> Result<bool, String> {
        let name = self.options.text("provider").unwrap_or("google".into());
        let (mut section, issuer) = (Table::new(), self.options.text("oidc_issuer_url"));
        let mut rules = Rules { emails: self.email_rule()?, ..Rules::default() };
        let groups_claim =
            self.options.text("oidc_groups_claim").filter(|_| name != "github").unwrap_or("groups".into());
        match name.as_str() {
            "github" => self.github(&mut section, &mut rules),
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
                self.note("Email rules now need the provider to say that the address is verified; oauth2-proxy also passed one that it said nothing of.");
            }
            _ => {
                return Err(format!(
                    "the provider {name:?} cannot be imported; if it speaks OpenID Connect, set provider = \"oidc\" and `oidc_issuer_url`"
                ));
            }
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
        let admit = self.admit(rules, &groups_claim);
        set(&mut section, "admit", admit.clone());
        let issuer = section.get("issuer").cloned();
        let client_id = section.get("client_id").cloned();
        self.set(&format!("providers.{name}"), section);
        Ok(self.bearer(issuer.zip(client_id), &admit))
    }

    fn by_username(&mut self, section: &mut Table, provider: &str) {
        set(section, "user_claim", "preferred_username");
        self.note(format!(
            "Backends keep seeing {provider} logins as the user. A login can change hands: whoever takes one that was given up is that user to a \
             backend. Remove `user_claim` to send the stable id."
        ));
    }

    fn github(&mut self, section: &mut Table, rules: &mut Rules) {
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
        let (org, teams) = (self.options.text("github_org"), self.options.list("github_team"));
        rules.usernames = self.options.list("github_users");
        rules.groups = match org {
            Some(org) if teams.is_empty() => vec![org],
            Some(org) => teams.iter().map(|team| format!("{org}:{team}")).collect(),
            // With users and no organisation, oauth2-proxy does not look at teams.
            None if !rules.usernames.is_empty() => Vec::new(),
            None => teams,
        };
        if !rules.groups.is_empty() {
            self.note("Organisations and teams must be spelt as GitHub spells them, capitals included.");
        }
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
                    .filter(|scope| !scopes.iter().any(|own| own == *scope))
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
            let text =
                crate::text::read(path.as_ref()).map_err(|cause| format!("`authenticated_emails_file`: {cause}"))?;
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

    /// In `admit` the lists are alternatives, and `claims` is required as well.
    fn admit(&mut self, Rules { emails, groups, usernames }: Rules, groups_claim: &str) -> Table {
        let filled = |pairs: [(&str, Vec<String>); 2]| {
            pairs
                .into_iter()
                .filter(|(_, list)| !list.is_empty())
                .map(|(key, list)| (key.to_owned(), Value::from(list)))
                .collect::<Table>()
        };
        let Some((domains, addresses)) = emails else {
            let lists = filled([("groups", groups), ("usernames", usernames)]);
            if !lists.is_empty() {
                return lists;
            }
            self.note("As before, anyone who can sign in at the provider gets in.");
            return table([("everyone", true.into())]);
        };
        let mut admit = filled([("email_domains", domains), ("emails", addresses)]);
        if !groups.is_empty() && !usernames.is_empty() {
            self.note("`github_users` is not carried over: beside both an email rule and an organisation, `admit` cannot say it.");
        }
        let required =
            [(groups_claim, groups), ("preferred_username", usernames)].into_iter().find(|(_, list)| !list.is_empty());
        if let Some((claim, list)) = required {
            set(&mut admit, "claims", table([(claim, list.into())]))
        }
        admit
    }

    fn bearer(&mut self, own: Option<(Value, Value)>, admit: &Table) -> bool {
        let extra = self.options.list("extra_jwt_issuers");
        if !self.options.is_on("skip_jwt_bearer_tokens") {
            return false;
        }
        let extra = extra
            .iter()
            .filter_map(|pair| pair.split_once('='))
            .map(|(issuer, audience)| (issuer.into(), audience.into()));
        let mut all: Vec<(Value, Value)> = Vec::new();
        for pair in own.into_iter().chain(extra) {
            if !all.contains(&pair) {
                all.push(pair);
            }
        }
        for (at, (issuer, audience)) in all.into_iter().enumerate() {
            let section = table([
                ("issuer", issuer),
                ("audience", audience),
                ("user_prefix", "".into()),
                ("admit", admit.clone().into()),
            ]);
            self.set(&format!("issuers.bearer{}", at + 1), section);
        }
        self.note("`skip_jwt_bearer_tokens`: access tokens are accepted, but ID tokens no longer are. Those clients need an access token, or a personal one.");
        true
    }
}
