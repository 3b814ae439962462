//! From what a provider or issuer says about someone to whether they get in, and with which roles.

use std::collections::BTreeMap;

use schemars::{JsonSchema, Schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use wildmatch::WildMatchPattern;

use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::keys::Claims;

const MAX_SUBJECT: usize = 512;

/// A claim by its exact name (which may hold dots, as URLs do), or else by a dotted path.
pub fn claim<'a>(claims: &'a Claims, name: &str) -> Option<&'a Value> {
    claims.get(name).or_else(|| {
        let mut splits = name.match_indices('.').filter_map(|(at, _)| Some((name.get(..at)?, name.get(at + 1..)?)));
        splits.find_map(|(head, rest)| claim(claims.get(head)?.as_object()?, rest))
    })
}

/// HTTP drops the spaces around a header's value, so "alice " would reach a backend as "alice".
fn is_usable_id(text: &str) -> bool {
    (1..=MAX_SUBJECT).contains(&text.len()) && text.trim() == text && !text.contains(char::is_control)
}

/// A list's items, or a single value as a list of one.
fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// The groups in a claim. It is one name or a list of them, where a name may be a number or an object that has one. Or
/// it is an object whose keys are the names, as Zitadel's roles are.
pub(super) fn group_names(value: &Value) -> Vec<String> {
    let plain = |value: &Value| value.as_str().map(str::to_owned).or_else(|| Some(value.as_number()?.to_string()));
    let of_object =
        |item: &Value| ["name", "displayName", "display", "value", "id"].iter().find_map(|key| plain(item.get(key)?));
    match value {
        Value::Object(map) => {
            let held = map.iter().filter(|(_, value)| !matches!(value, Value::Null | Value::Bool(false)));
            held.map(|(name, _)| name.clone()).collect()
        }
        _ => items(value).iter().filter_map(|item| plain(item).or_else(|| of_object(item))).collect(),
    }
}

/// Someone as their provider or issuer describes them, in OpenID Connect's claim names.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub subject: String,
    pub claims: Claims,
}

impl Identity {
    pub fn new(claims: Claims) -> Result<Self, String> {
        let subject = claims.get("sub").and_then(Value::as_str).ok_or("the `sub` claim is missing or is not text")?;
        if !is_usable_id(subject) {
            return Err(format!("`sub` must be 1 to {MAX_SUBJECT} bytes, with no control characters or outer spaces"));
        }
        Ok(Self { subject: subject.to_owned(), claims })
    }

    fn text(&self, name: &str) -> Option<&str> {
        self.claims.get(name)?.as_str().filter(|text| !text.is_empty())
    }

    pub fn username(&self) -> Option<&str> {
        self.text("preferred_username").or_else(|| self.text("nickname"))
    }

    /// `None` when the provider does not say. Cognito sends text; Entra has a claim of its own.
    fn email_is_verified(&self) -> Option<bool> {
        let value = self.claims.get("email_verified").or_else(|| self.claims.get("xms_edov"))?;
        Some(*value == true || *value == "true" || *value == "1")
    }

    /// The email address, unless the provider says that nobody checked it.
    pub fn email(&self) -> Option<&str> {
        self.text("email").filter(|_| self.email_is_verified() != Some(false))
    }

    pub fn verified_email(&self) -> Option<&str> {
        self.text("email").filter(|_| self.email_is_verified() == Some(true))
    }

    /// Takes all but the id and the username from another description of the same user.
    pub fn take_details(&mut self, other: Self) {
        let is_own = |name: &String| name == "sub" || name == "preferred_username";
        self.claims.retain(|name, _| is_own(name));
        self.claims.extend(other.claims.into_iter().filter(|(name, _)| !is_own(name)));
    }

    /// What the user would recognise as their account.
    pub fn display_name(&self) -> &str {
        self.text("email").or_else(|| self.username()).unwrap_or(&self.subject)
    }
}

/// Text in which `*` stands for any run of characters.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "String")]
pub struct Glob(WildMatchPattern<'*', '\0'>);

impl Glob {
    pub fn text(&self) -> String {
        self.0.pattern()
    }

    pub fn matches(&self, text: &str) -> bool {
        self.0.matches(text)
    }
}

impl From<String> for Glob {
    fn from(text: String) -> Self {
        Self(WildMatchPattern::new(&text))
    }
}

/// Who gets in: anyone on one of the lists, provided that all of `claims` hold.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(transform = add_alias)]
pub struct Admit {
    /// Anyone who can sign in there: on a public service, the whole world. It excludes the other rules.
    pub everyone: bool,
    /// Verified email addresses: those for which `email_verified`, or Entra's `xms_edov`, is true.
    pub emails: Vec<String>,
    /// The domains of verified email addresses.
    pub email_domains: Vec<String>,
    /// Verified emails in any domain below these, but not in these.
    pub email_subdomains: Vec<String>,
    /// Groups. Case matters.
    pub groups: Vec<String>,
    /// Logins, or values of `preferred_username`. A name can later belong to someone else.
    pub usernames: Vec<String>,
    /// Users' stable ids or Kerberos principals, with `*` as a wildcard.
    #[serde(alias = "principals")]
    pub subjects: Vec<Glob>,
    /// Claims that must all hold, such as `{ hd = "example.com" }`. A list accepts any of its values. It also works alone.
    pub claims: BTreeMap<String, Value>,
}

/// schemars leaves out serde's aliases.
fn add_alias(schema: &mut Schema) {
    if let Some(Value::Object(keys)) = schema.get_mut("properties") {
        let mut alias = keys.get("subjects").and_then(Value::as_object).cloned().unwrap_or_default();
        alias.insert("description".into(), "Another name for `subjects`.".into());
        keys.insert("principals".into(), alias.into());
    }
}

impl Admit {
    pub fn has_lists(&self) -> bool {
        !(self.emails.is_empty()
            && self.email_domains.is_empty()
            && self.email_subdomains.is_empty()
            && self.groups.is_empty()
            && self.usernames.is_empty()
            && self.subjects.is_empty())
    }

    fn passes(&self, identity: &Identity, groups: &[String]) -> bool {
        let email = identity.verified_email();
        let domain = email.and_then(super::email_domain);
        let on = |list: &[String], value: Option<&str>| {
            value.is_some_and(|value| list.iter().any(|x| x.eq_ignore_ascii_case(value)))
        };
        let listed = on(&self.emails, email)
            || on(&self.email_domains, domain)
            || domain.is_some_and(|domain| {
                domain.match_indices('.').any(|(at, _)| on(&self.email_subdomains, domain.get(at + 1..)))
            })
            || on(&self.usernames, identity.username())
            || self.groups.iter().any(|group| groups.contains(group))
            || self.subjects.iter().any(|pattern| pattern.0.matches(&identity.subject));
        let claims_hold = self.claims.iter().all(|(name, wanted)| {
            (name == "email_verified" && *wanted == true && identity.email_is_verified() == Some(true))
                || claim(&identity.claims, name)
                    .is_some_and(|found| items(found).iter().any(|x| items(wanted).contains(x)))
        });
        let has_rule = self.has_lists() || !self.claims.is_empty();
        self.everyone || (has_rule && claims_hold && (listed || !self.has_lists()))
    }
}

/// All the rules of one provider or issuer.
#[derive(Clone, Debug)]
pub struct Admission {
    /// Where they stand in the config, such as `providers.company`.
    pub section: String,
    pub admit: Admit,
    pub roles: BTreeMap<String, Vec<String>>,
    pub groups_claims: Vec<String>,
    /// A claim with the groups' whole LDAP names. Rules may use those, and backends are not told them.
    pub dn_claim: Option<&'static str>,
    pub forward_groups: Option<Vec<Glob>>,
    pub user_prefix: String,
    pub user_claim: Option<String>,
}

/// What an admitted identity comes to.
pub struct Admitted {
    pub user: String,
    pub roles: Vec<String>,
    pub forwarded_groups: Vec<String>,
}

/// One spelling for an LDAP name, in which case and the spaces after commas do not matter.
pub fn plain_dn(name: &str) -> String {
    name.to_lowercase().split(',').map(str::trim_start).collect::<Vec<_>>().join(",")
}

impl Admission {
    /// For groups that come from a directory.
    pub fn with_dns_in(&mut self, claim: &'static str) {
        self.dn_claim = Some(claim);
        for name in
            self.admit.groups.iter_mut().chain(self.roles.values_mut().flatten()).filter(|name| name.contains('='))
        {
            *name = plain_dn(name);
        }
    }

    pub fn admit(&self, identity: &Identity) -> Result<Admitted, Refusal> {
        let mut groups = self.groups(identity)?;
        let named = groups.len();
        groups.extend(self.dn_claim.and_then(|name| identity.claims.get(name)).into_iter().flat_map(group_names));
        if !self.admit.passes(identity, &groups) {
            let mut if_verified = identity.clone();
            if_verified.claims.insert("email_verified".into(), true.into());
            if let Some(email) = identity.text("email").filter(|_| self.admit.passes(&if_verified, &groups)) {
                let detail = format!(
                    "You signed in as {email}, but that email is not verified. Verify it with your provider, then sign in again."
                );
                return Err(Reason::Forbidden.says(detail).because(format!(
                    "`{0}.admit` does not admit subject {1:?}, with the unverified email {email:?}; if the provider marks no \
                     email as verified and its users cannot choose their own, set `{0}.trust_email = true`",
                    self.section, identity.subject
                )));
            }
            let email = match (identity.text("email"), identity.verified_email()) {
                (None, _) => "no email".to_owned(),
                (Some(email), None) => format!("the unverified email {email:?}"),
                (_, Some(email)) => format!("the email {email:?}"),
            };
            let detail = format!("You signed in as {}, and that account has no access here.", identity.display_name());
            return Err(Reason::Forbidden.says(detail).because(format!(
                "`{}.admit` does not admit subject {:?}, with {email} and {} groups",
                self.section,
                identity.subject,
                groups.len()
            )));
        }
        let mapped = self.roles.iter().filter(|(_, wanted)| wanted.iter().any(|group| groups.contains(group)));
        let roles = mapped.map(|(role, _)| role.clone()).collect();
        groups.truncate(named);
        if let Some(patterns) = &self.forward_groups {
            groups.retain(|group| patterns.iter().any(|pattern| pattern.0.matches(group)));
        }
        Ok(Admitted {
            user: self.user_id(identity).ok_or_else(|| {
                Reason::Forbidden
                    .says("Your account has no usable name.")
                    .because(format!("the claim in `{}.user_claim` is missing or unusable", self.section))
            })?,
            roles,
            forwarded_groups: groups,
        })
    }

    /// As backends see it.
    pub fn user_id(&self, identity: &Identity) -> Option<String> {
        let name = match &self.user_claim {
            // An address that nobody checked would let its owner be anyone.
            Some(name) if name == "email" => identity.verified_email()?,
            Some(name) => claim(&identity.claims, name)?.as_str()?,
            None => &identity.subject,
        };
        is_usable_id(name).then(|| format!("{}{name}", self.user_prefix))
    }

    pub fn groups(&self, identity: &Identity) -> Result<Vec<String>, Refusal> {
        let claims = &identity.claims;
        let overflowed = claim(claims, "_claim_names.groups").is_some() || claims.contains_key("hasgroups");
        if overflowed && !claims.contains_key("groups") && self.groups_claims.iter().any(|name| name == "groups") {
            let detail = format!(
                "You signed in as {}, but the provider left out your groups because there are too many (groups overage). \
                 An administrator can have it send only the groups assigned to this application.",
                identity.display_name()
            );
            return Err(Reason::Forbidden.says(detail).because(format!(
                "groups overage: the provider left out the groups of subject {:?} because there are too many; have it \
                 send only the application's groups, or use app roles with `{}.groups_claim = \"roles\"`",
                identity.subject, self.section
            )));
        }
        let mut seen = std::collections::HashSet::new();
        let names = self.groups_claims.iter().filter_map(|name| claim(claims, name)).flat_map(group_names);
        Ok(names.filter(|name| !name.is_empty() && seen.insert(name.clone())).collect())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn identity(claims: Value) -> Result<Identity, String> {
        Identity::new(serde_json::from_value(claims).unwrap())
    }

    #[test]
    fn admit_rules_hold_as_documented() {
        let domain = json!({"email_domains": ["example.com"]});
        let both = json!({"groups": ["ops"], "claims": {"org.plan": ["paid", "trial"]}});
        for (admit, mut claims, expected) in [
            (&json!({}), json!({}), false),
            (&json!({"everyone": true}), json!({}), true),
            (&domain, json!({"email": "a@EXAMPLE.com", "email_verified": true}), true),
            (&domain, json!({"email": "a@example.com"}), false),
            (&domain, json!({"email": "a@example.com", "email_verified": "false"}), false),
            (&domain, json!({"email": "a@notexample.com", "email_verified": true}), false),
            (&domain, json!({"email": "a@example.com@evil.test", "email_verified": true}), false),
            (&json!({"subjects": ["repo:acme/*"]}), json!({}), true),
            (&json!({"subjects": ["repo:acme/?pp"]}), json!({}), false),
            (&both, json!({"groups": "ops", "org": {"plan": "paid"}}), true),
            (&both, json!({"groups": "ops", "org": {"plan": "free"}}), false),
            (&both, json!({"groups": ["dev"], "org": {"plan": "paid"}}), false),
        ] {
            claims["sub"] = json!("repo:acme/app");
            let rules = Admission {
                dn_claim: None,
                section: "issuers.ci".into(),
                admit: serde_json::from_value(admit.clone()).unwrap(),
                roles: BTreeMap::new(),
                groups_claims: vec!["groups".into()],
                forward_groups: None,
                user_prefix: String::new(),
                user_claim: None,
            };
            assert_eq!(rules.admit(&identity(claims.clone()).unwrap()).is_ok(), expected, "{admit} on {claims}");
        }
    }

    #[test]
    fn a_subject_that_a_backend_would_read_as_another_is_refused() {
        for subject in [json!(""), json!("alice "), json!("a\nb"), json!(7), json!("a".repeat(513))] {
            assert!(identity(json!({ "sub": subject })).is_err(), "{subject}");
        }
    }
}
