//! oauth2-proxy's provider, and its rules on who may come in.

use super::rules::Rules;
use toml::{Table, Value};
use url::Url;

use super::{Import, absolute, set, table};

/// A provider with no OpenID Connect: its authorization, token and user URLs, its scope, and the user's id, email and groups.
const PLAIN: [(&str, [&str; 3], &str, [&str; 3]); 4] = [
    ("keycloak", [""; 3], "api", ["preferred_username", "email", "groups"]),
    ("nextcloud", [""; 3], "", ["ocs.data.id", "ocs.data.email", "ocs.data.groups"]),
    (
        "digitalocean",
        [
            "https://cloud.digitalocean.com/v1/oauth/authorize",
            "https://cloud.digitalocean.com/v1/oauth/token",
            "https://api.digitalocean.com/v2/account",
        ],
        "read",
        ["account.uuid", "account.email", "groups"],
    ),
    (
        "facebook",
        [
            "https://www.facebook.com/dialog/oauth",
            "https://graph.facebook.com/oauth/access_token",
            "https://graph.facebook.com/me?fields=name,email",
        ],
        "public_profile email",
        ["id", "email", "groups"],
    ),
];

impl Import {
    pub(super) fn provider(&mut self) -> Result<(), String> {
        let name = self.options.text("provider").unwrap_or("google".into());
        let mut section = Table::new();
        let issuer = self.options.text("oidc_issuer_url");
        let mut rules = self.email_rule()?;
        let mut allowed = self.options.list("allowed_groups");
        let mut scope = super::scopes::default_of(&name, !allowed.is_empty());
        match name.as_str() {
            "github" => self.github(&mut section, &mut rules)?,
            "gitlab" => {
                set(&mut section, "kind", "gitlab");
                section.extend(issuer.map(|url| ("url".to_owned(), url.into())));
                rules.groups = self.options.list("gitlab_groups");
                if self.options.is_on("insecure_oidc_allow_unverified_email") {
                    set(&mut section, "trust_email", true);
                }
                self.by_username(&mut section, "GitLab");
            }
            "google" | "oidc" | "keycloak-oidc" | "entra-id" | "adfs" | "azure" | "cidaas" => {
                self.oidc(&name, issuer, &mut section)?;
                if name == "keycloak-oidc" {
                    set(&mut section, "keycloak_roles", true);
                    allowed.extend(self.options.list("allowed_roles").iter().map(|role| format!("role:{role}")));
                }
            }
            _ => {
                scope = self.plain_oauth(&name, &mut section)?;
                if name == "keycloak" {
                    rules.groups = self.options.list("keycloak_groups");
                }
            }
        }
        self.options.text("oidc_groups_claim");
        if self.alpha.as_ref().is_some_and(|alpha| alpha.names_by_username) && !section.contains_key("user_claim") {
            self.by_username(&mut section, "the provider's");
        }
        self.client(&name, &mut section)?;
        self.scopes(&name, scope, &mut section);
        if !allowed.is_empty() && (!rules.groups.is_empty() || !rules.usernames.is_empty()) {
            return Err(
                "`allowed_groups` beside the provider's own rule on groups cannot be carried over; keep one of the two"
                    .into(),
            );
        }
        rules.groups.extend(allowed);
        if rules.admits_any_email() && rules.groups.is_empty() && rules.usernames.is_empty() {
            self.note("`email_domains` is \"*\": as before, anyone with an account at the provider gets in.");
        }
        if !rules.admits_any_email() && !rules.groups.is_empty() && !rules.usernames.is_empty() {
            self.note("`github_users` is not carried over: beside both an email rule and an organisation, `admit` cannot say it.");
        }
        let groups_claim = section.get("groups_claim").and_then(Value::as_str).unwrap_or("groups").to_owned();
        if !rules.groups.is_empty() && section.get("kind") == Some(&"oidc".into()) {
            self.note("Groups are now also read from an object's keys, and from the names in a list of objects.");
        }
        set(&mut section, "user_prefix", "");
        set(&mut section, "admit", rules.clone().admit(&groups_claim, true));

        let mut sections = self.for_each_tenant(&name, section)?;
        for (at, section) in sections.iter().enumerate() {
            let number = if at == 0 { String::new() } else { (at + 1).to_string() };
            self.set(&format!("providers.{name}{number}"), section.clone());
        }
        self.htpasswd(&rules);
        sections
            .retain(|section| name != "google" && name != "github" && section.get("kind") != Some(&"oauth2".into()));
        self.bearer(&sections, &rules);
        Ok(())
    }

    fn oidc(&mut self, name: &str, issuer: Option<String>, section: &mut Table) -> Result<(), String> {
        let issuer = issuer.or((name == "google").then(|| "https://accounts.google.com".into()));
        let issuer =
            issuer.ok_or(format!("the provider {name} needs `oidc_issuer_url`, since Doorward uses OpenID Connect"))?;
        if self.options.is_on("entra_id_federated_token_auth") {
            return Err(
                "`entra_id_federated_token_auth` cannot be imported; give the app registration a client secret".into(),
            );
        }
        set(section, "kind", "oidc");
        set(section, "issuer", issuer.as_str());
        if self.options.is_on("skip_oidc_discovery") {
            for (theirs, ours) in [
                ("login_url", "authorization_url"),
                ("redeem_url", "token_url"),
                ("oidc_jwks_url", "jwks_url"),
                ("profile_url", "userinfo_url"),
            ] {
                match self.options.text(theirs).and_then(|url| Url::parse(&issuer).ok()?.join(&url).ok()) {
                    Some(url) => set(section, ours, url.as_str()),
                    None if theirs == "profile_url" => {}
                    None => return Err(format!("`skip_oidc_discovery` needs `{theirs}`")),
                }
            }
        }
        section.extend(
            self.options
                .text("oidc_groups_claim")
                .filter(|claim| claim != "groups")
                .map(|claim| ("groups_claim".to_owned(), claim.into())),
        );
        let claims =
            ["oidc_email_claim", "user_id_claim"].map(|key| self.options.text(key).filter(|claim| claim != "email"));
        let email_claim = claims.into_iter().flatten().next().filter(|_| name != "google");
        // oauth2-proxy refuses only an address that is marked as unverified, and looks at no mark for another claim.
        let trusts_all = self.options.is_on("insecure_oidc_allow_unverified_email") || email_claim.is_some();
        if name != "google" {
            set(section, "trust_email", if trusts_all { Value::from(true) } else { "unless-false".into() });
        }
        section.extend(email_claim.map(|claim| ("email_claim".to_owned(), claim.into())));
        if self.options.is_on("skip_claims_from_profile_url") {
            set(section, "userinfo", false);
        }
        if matches!(name, "azure" | "adfs" | "cidaas") {
            self.note(format!("With {name}, the email and groups are now read only from the claims of those names. If the provider has others, set `email_claim` and `groups_claim`."));
        }
        Ok(())
    }

    /// Returns its default scope.
    fn plain_oauth(&mut self, name: &str, section: &mut Table) -> Result<&'static str, String> {
        let (_, urls, scope, [id, email, groups]) = PLAIN.into_iter().find(|(known, ..)| *known == name).ok_or(format!(
            "the provider {name:?} cannot be imported; if it speaks OpenID Connect, set provider = \"oidc\" and `oidc_issuer_url`"
        ))?;
        set(section, "kind", "oauth2");
        let given = [
            self.options.text("login_url"),
            self.options.text("redeem_url"),
            self.options.text("profile_url").or(self.options.text("validate_url").filter(|_| urls == [""; 3])),
        ];
        for ((key, given), default) in
            ["authorization_url", "token_url", "userinfo_url"].into_iter().zip(given).zip(urls)
        {
            let url = given.or(Some(default.to_owned())).filter(|url| !url.is_empty());
            set(
                section,
                key,
                url.ok_or(format!("the provider {name} needs `login_url`, `redeem_url` and `validate_url`"))?,
            );
        }
        section.extend(table([
            ("user_claim", id.into()),
            ("email_claim", email.into()),
            ("groups_claim", groups.into()),
            ("trust_email", true.into()),
            ("client_auth", "post".into()),
        ]));
        Ok(scope)
    }

    /// Entra's issuer for all tenants is no issuer. Each tenant that may come in becomes a provider.
    fn for_each_tenant(&mut self, name: &str, section: Table) -> Result<Vec<Table>, String> {
        let issuer = section.get("issuer").and_then(Value::as_str).unwrap_or_default();
        let shared = ["/common", "/organizations"].into_iter().find(|word| {
            issuer.split('/').any(|part| word.get(1..) == Some(part)) && matches!(name, "entra-id" | "azure")
        });
        let mut tenants = if name == "entra-id" { self.options.list("entra_id_allowed_tenants") } else { Vec::new() };
        let Some(shared) = shared else {
            let is_own = tenants.is_empty() || tenants.iter().any(|tenant| issuer.contains(tenant));
            return is_own
                .then(|| vec![section.clone()])
                .ok_or("the issuer's tenant is not in `entra_id_allowed_tenants`, so nobody could sign in".into());
        };
        if name == "azure" || tenants.is_empty() {
            return Err("an issuer for all tenants cannot be checked; set `oidc_issuer_url` to the own issuer of your tenant (`azure_tenant`), or list `entra_id_allowed_tenants`".into());
        }
        tenants.dedup();
        self.note(
            "Each of `entra_id_allowed_tenants` is now a provider of its own. Give each a `label` that its users know.",
        );
        let of_tenant = |tenant: &String| {
            let mut section = section.clone();
            set(&mut section, "issuer", issuer.replacen(shared, &format!("/{tenant}"), 1));
            section
        };
        Ok(tenants.iter().map(of_tenant).collect())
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
        let redeem =
            self.options.text("redeem_url").map(|url| url.trim_end_matches("/login/oauth/access_token").to_owned());
        if redeem.is_some_and(|url| section.get("url") != Some(&url.into())) {
            self.note("`redeem_url` is not carried over: Doorward must be able to reach the server at the address of `login_url`.");
        }
        set(section, "team_separator", ":");
        self.by_username(section, "GitHub");
        // One string, not a list: of two such flags only the last counts.
        let org = self.options.text("github_org");
        let teams = self.options.text("github_team");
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
        if name == "google" {
            set(section, "auth_params", table([("access_type", "offline".into()), ("prompt", "consent".into())]));
        }
        for (key, value) in
            self.alpha.iter().flat_map(|alpha| &alpha.auth_params).filter(|(key, _)| key != "approval_prompt")
        {
            set(section, &format!("auth_params.{key}"), value.as_str());
        }
        for key in ["prompt", "acr_values"] {
            if let Some(value) = self.options.text(key) {
                set(section, &format!("auth_params.{key}"), value)
            }
        }
        let cas = self.options.list("provider_ca_files");
        if let Some(path) = cas.first() {
            set(section, "ca", absolute(path))
        }
        if cas.len() > 1 {
            self.note("`provider_ca_files`: only the first is used. Put them all in that one file.");
        }
        Ok(())
    }
}
