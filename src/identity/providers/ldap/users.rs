//! Finding a user's entry, and describing them in claims.

use std::collections::BTreeMap;

use ldap3::ldap_escape;
use serde_json::json;

use super::connection::{Connection, Failure, Matches, UnknownAttribute};
use super::entry::{Entry, id_filter};
use super::free_ipa;
use super::settings::Layout;
use crate::identity::providers::protocol::GROUP_DNS;
use crate::policy::{Identity, plain_dn};

const MAX_NAMED: usize = 5;

pub enum Found {
    Nobody,
    One(Entry),
    /// The DNs of the first few.
    Several(Vec<String>),
}

impl From<Matches> for Found {
    fn from(Matches { entries, is_cut_off }: Matches) -> Self {
        // To lldap and Kanidm, a group's name is a `uid` too.
        let people = entries.into_iter().filter(|entry| !entry.is_group() || entry.is_person());
        let mut people: BTreeMap<_, _> = people.map(|entry| (entry.dn.clone(), entry)).collect();
        if !people.keys().all(|dn| free_ipa::is_no_active_user(dn)) {
            people.retain(|dn, _| !free_ipa::is_no_active_user(dn));
        }
        if is_cut_off || people.len() > 1 {
            return Self::Several(people.into_keys().take(MAX_NAMED).collect());
        }
        people.into_values().next().map_or(Self::Nobody, Self::One)
    }
}

impl Found {
    fn is_one(&self) -> bool {
        matches!(self, Self::One(_))
    }

    /// Takes what a later search has found, unless that is nobody.
    fn or_better(self, later: Self) -> Self {
        if matches!(later, Self::Nobody) { self } else { later }
    }
}

pub fn several(dns: &[String]) -> String {
    format!("more than one entry matches: {dns:?}; narrow `base_dn` or `user_filter`")
}

impl Layout {
    async fn search_users(
        &self,
        connection: &mut Connection,
        filter: &str,
    ) -> Result<Result<Matches, UnknownAttribute>, Failure> {
        let mut attributes =
            vec!["objectClass", "cn", "displayName", "givenName", "sn", "preferredLanguage", "memberOf"];
        attributes.extend([self.username_attribute.as_str(), self.email_attribute.as_str()]);
        attributes.extend(self.id_attributes());
        attributes.extend(&self.status_attributes);
        connection.search(&self.base_dn, filter, &attributes).await
    }

    /// Among those whom `user_filter` lets sign in.
    fn among_users(&self, filter: &str) -> String {
        format!("(&{filter}{})", self.user_filter.replace("{username}", "*"))
    }

    fn id_attributes(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.id_attribute.as_str()).chain(self.spare_id_attributes.iter().copied())
    }

    pub fn id_of(&self, entry: &Entry) -> Option<String> {
        self.id_attributes().find_map(|attribute| entry.id(attribute))
    }

    pub async fn by_name(&self, connection: &mut Connection, name: &str) -> Result<Found, Failure> {
        let filter = self.user_filter.replace("{username}", &ldap_escape(name));
        Ok(self.search_users(connection, &filter).await??.into())
    }

    pub async fn by_id(&self, connection: &mut Connection, id: &str) -> Result<Found, Failure> {
        let filter = |attribute: &str| self.among_users(&id_filter(attribute, id));
        let mut matches = self.search_users(connection, &filter(&self.id_attribute)).await??;
        for attribute in self.spare_id_attributes {
            if matches.entries.is_empty() {
                matches = self.search_users(connection, &filter(attribute)).await?.unwrap_or_default();
                matches.entries.retain(|entry| self.id_of(entry).as_deref() == Some(id));
            }
        }
        Ok(matches.into())
    }

    /// Each attribute has its own search, since a server may refuse a filter for one that it lacks.
    async fn by_email(&self, connection: &mut Connection, email: &str) -> Result<Found, Failure> {
        let filter = |attribute: &str| self.among_users(&format!("({attribute}={})", ldap_escape(email)));
        let mut matches = self.search_users(connection, &filter(&self.email_attribute)).await?.unwrap_or_default();
        matches.extend(self.search_users(connection, &filter("userPrincipalName")).await?.unwrap_or_default());
        Ok(matches.into())
    }

    /// Someone whom `user_filter` leaves out today counts too.
    pub async fn knows_email(&self, connection: &mut Connection, email: &str) -> Result<bool, Failure> {
        let filter = format!("({}={})", self.email_attribute, ldap_escape(email));
        let matches = self.search_users(connection, &filter).await?.unwrap_or_default();
        Ok(!matches!(Found::from(matches), Found::Nobody))
    }

    /// `ada` for `DOMAIN\ada`, and for `ada@example.com` under `dc=example,dc=com`.
    pub fn without_domain<'a>(&self, typed: &'a str) -> &'a str {
        let base = plain_dn(&self.base_dn);
        let own = base.split(',').filter_map(|part| part.strip_prefix("dc=")).collect::<Vec<_>>().join(".");
        let is_domain = |text: &str| !text.is_empty() && text.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
        let after = typed.split_once('\\').filter(|(domain, _)| is_domain(domain)).map(|(_, name)| name);
        let before =
            typed.rsplit_once('@').filter(|(_, domain)| domain.eq_ignore_ascii_case(&own)).map(|(name, _)| name);
        after.or(before).filter(|name| !name.is_empty()).unwrap_or(typed)
    }

    /// By their username, with or without a domain, or by their email.
    pub async fn by_login(&self, connection: &mut Connection, typed: &str) -> Result<Found, Failure> {
        let mut found = self.by_name(connection, typed).await?;
        if !found.is_one() && typed.contains('@') {
            found = found.or_better(self.by_email(connection, typed).await?);
        }
        let bare = self.without_domain(typed);
        if !found.is_one() && bare != typed {
            found = found.or_better(self.by_name(connection, bare).await?);
        }
        Ok(found)
    }

    pub async fn identity(&self, connection: &mut Connection, entry: &Entry) -> Result<Identity, Failure> {
        let lacks = |attribute: &str, key: &str| {
            Failure(format!("{:?} has no {attribute} that `bind_dn` may read; check `schema` and `{key}`", entry.dn))
        };
        let id = self.id_of(entry).ok_or_else(|| lacks(&self.id_attribute, "id_attribute"))?;
        let username = entry.text(&self.username_attribute);
        let username = username.ok_or_else(|| lacks(&self.username_attribute, "username_attribute"))?;
        let groups = self.groups_of(connection, entry, username).await?;
        let email = entry.text(&self.email_attribute);
        // A group that is named like another's DN must not pass for that one.
        let names: Vec<_> = groups.values().flatten().filter(|name| !name.contains('=')).collect();
        let claims = [
            ("sub", json!(id)),
            ("preferred_username", json!(username)),
            ("name", json!(entry.text("displayname").or(entry.text("cn")))),
            ("given_name", json!(entry.text("givenname"))),
            ("family_name", json!(entry.text("sn"))),
            // It is written as an `Accept-Language` header is.
            ("locale", json!(entry.text("preferredlanguage").and_then(|all| all.split([',', ';', ' ']).next()))),
            ("email", json!(email)),
            ("email_verified", json!(email.and(self.trust_email.then_some(true)))),
            ("groups", json!(names)),
            (GROUP_DNS, json!(groups.keys().collect::<Vec<_>>())),
        ];
        let claims = claims.into_iter().filter(|(_, value)| !value.is_null());
        Identity::new(claims.map(|(name, value)| (name.into(), value)).collect()).map_err(Failure)
    }
}
