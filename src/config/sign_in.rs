//! Checks `[providers]` and `[issuers]` together.

use std::mem::take;

use super::{Issuer, file, issuer};
use crate::config::parser::{Checker, Diagnostic, Section, checker};
use crate::identity::providers::Provider;
use crate::platform::web::Site;
use crate::policy::{Admission, Roles};

pub(super) fn check_all(
    file: &mut file::File,
    site: &Site,
    roles: &Roles,
    checker: &mut Checker,
) -> Result<(Vec<Provider>, Vec<Issuer>), Diagnostic> {
    let mut providers = Vec::<Provider>::new();
    let mut issuers = Vec::new();
    let tables = take(&mut file.issuers).into_iter().map(|entry| ("issuers", entry));
    for (group, (name, table)) in tables.chain(take(&mut file.providers).into_iter().map(|entry| ("providers", entry)))
    {
        checker::name(group, &name)?;
        let path = format!("{group}.{name}");
        let timeout = file.limits.provider_timeout.0;
        let mut section = Section { name: &name, path, table, roles, timeout, checker };
        if group == "issuers" {
            issuers.push(issuer::check(&mut section, site, &issuers)?);
            continue;
        }
        let provider = Provider::new(&mut section)?;
        if let Some(accounts) = provider.accounts() {
            if providers.iter().any(|other| other.accounts().is_some()) {
                let cause = "there can be only one password provider";
                return Err(Diagnostic::new(section.path, cause, "remove this one"));
            }
            if accounts.registration.is_some() && file.smtp.is_none() {
                let cause = "emails cannot be verified with no mail server";
                return Err(section.error("registration", cause, "add [smtp]"));
            }
        }
        providers.push(provider);
    }
    for provider in &providers {
        let Some(wanted) = provider.external().and_then(|users| users.groups_from.as_ref()) else { continue };
        if !providers.iter().any(|other| other.name == *wanted && other.search().is_some()) {
            let key = format!("providers.{}.groups_from", provider.name);
            return Err(Diagnostic::new(
                key,
                format!("{wanted:?} is not a directory"),
                "name a provider of kind \"ldap\"",
            ));
        }
    }
    warn_of_shared_ids(&providers, &issuers, checker);
    for users in providers.iter().filter_map(|provider| provider.external()) {
        warn_of_wildcards(&users.admission, "write each name in full", checker);
    }
    for issuer in &issuers {
        let fix = "write each group in full; or give the role by a pattern for `sub`, in `subject_roles`";
        warn_of_wildcards(&issuer.admission, fix, checker);
    }
    Ok((providers, issuers))
}

/// These lists are compared exactly. A name may have a star in it, so one is no error.
fn warn_of_wildcards(admission: &Admission, fix_for_roles: &str, checker: &mut Checker) {
    let mut warn = |key: &str, names: &[String], fix: &str| {
        if let Some(name) = names.iter().find(|name| name.contains('*')) {
            let cause = format!("`*` is no wildcard here, so {name:?} matches only that exact text");
            checker.warn(format!("{}.{key}", admission.section), cause, fix);
        }
    };
    for (role, groups) in &admission.roles {
        warn(&format!("roles.{role}"), groups, fix_for_roles);
    }
    let by_subject = "write each name in full; or admit by a pattern for `sub`, in `admit.subjects`";
    warn("admit.groups", &admission.admit.groups, by_subject);
    warn("admit.usernames", &admission.admit.usernames, by_subject);
    warn("admit.emails", &admission.admit.emails, "list the domain in `admit.email_domains`");
}

fn warn_of_shared_ids(providers: &[Provider], issuers: &[Issuer], checker: &mut Checker) {
    let external = providers.iter().filter_map(|provider| Some(&provider.external()?.admission));
    let all: Vec<_> = external.chain(issuers.iter().map(|issuer| &issuer.admission)).collect();
    let has_passwords = providers.iter().any(|provider| provider.external().is_none());
    for (at, admission) in all.iter().enumerate() {
        let (a, overlaps) = (&admission.user_prefix, |a: &str, b: &str| a.starts_with(b) || b.starts_with(a));
        let rival =
            all.iter().take(at).find(|other| overlaps(a, &other.user_prefix)).map(|other| other.section.as_str());
        if let Some(rival) = rival.or((has_passwords && !a.contains(':')).then_some("the password provider")) {
            let cause = format!("its users and those of {rival} can have the same X-Forwarded-User");
            let fix = "give each its own `user_prefix`, ending in a colon, unless they really are the same people";
            checker.warn(format!("{}.user_prefix", admission.section), cause, fix);
        }
    }
}
