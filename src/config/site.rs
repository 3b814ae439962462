//! Checks `public_url`, `prefix`, `hosts`, `[branding]` and the cookie's name and domain.

use std::net::SocketAddr;

use bytes::Bytes;

use super::file;
use super::oauth2_proxy::Scheme;
use crate::config::parser::{Checker, Diagnostic, checker};
use crate::platform::web::SameSite;
use crate::platform::web::Site;
use crate::policy::Routes;

/// Its clients know it by exactly this name, so it gets no `__Host-`.
const K8SHELL_COOKIE: &str = "k8shell-session";

pub(super) fn check(
    file: &file::File,
    listen: SocketAddr,
    routes: &Routes,
    is_k8shell: bool,
    checker: &mut Checker,
) -> Result<Site, Diagnostic> {
    let callback_scheme =
        file.oauth2_proxy.as_ref().and_then(|settings| settings.callback_scheme).filter(|_| file.public_url.is_none());
    let scheme = if file.tls.is_some() || callback_scheme == Some(Scheme::Https) { "https" } else { "http" };
    let fallback = match listen.ip().is_unspecified() {
        true => format!("{scheme}://localhost:{}", listen.port()),
        false => format!("{scheme}://{listen}"),
    };
    let url = checker::origin("public_url", file.public_url.as_deref().unwrap_or(&fallback))?;
    if url.scheme() == "http" && !checker::is_loopback(&url) {
        checker.warn("public_url", "over plain http, cookies and passwords can be read on the way", "use https");
    }
    if url.scheme() == "https" && file.tls.is_none() && file.trusted_proxies.is_empty() {
        let cause = "something else ends TLS, but it is not trusted: every client will seem to have its address";
        checker.warn("public_url", cause, "list that proxy in `trusted_proxies`");
    }
    if let Some(at) = file.trusted_proxies.iter().position(|network| network.0.prefix_len() == 0) {
        checker.warn(format!("trusted_proxies[{at}]"), "any client can claim any address", "list only your proxies");
    }
    let prefix = &file.prefix;
    let is_word = |word: &str| checker::is_name(word.strip_prefix('.').unwrap_or(word));
    if !prefix.strip_prefix('/').is_some_and(|rest| rest.split('/').all(is_word)) {
        let fix = r#"write a plain path with no final slash, such as "/_auth""#;
        return Err(Diagnostic::new("prefix", format!("{prefix:?} cannot be the prefix"), fix));
    }
    let cookie = file.session.cookie.as_deref().unwrap_or(if is_k8shell { K8SHELL_COOKIE } else { "doorward_session" });
    if !checker::is_name(cookie) || cookie.starts_with("__") {
        let fix = "use letters, digits, `-` and `_`; over https `__Host-` is added for you";
        return Err(Diagnostic::new("session.cookie", format!("{cookie:?} cannot be the cookie's name"), fix));
    }
    let mut site = Site::new(&url, routes.all().iter().filter_map(|route| route.host.as_deref()), prefix, cookie);
    (site.follows_host, site.same_site) = (callback_scheme.is_some(), file.session.same_site);
    site.return_hosts =
        file.oauth2_proxy.iter().flat_map(|settings| &settings.return_hosts).map(|host| host.to_lowercase()).collect();
    if site.same_site == SameSite::None && !site.is_https {
        return Err(Diagnostic::new(
            "session.same_site",
            "browsers take \"none\" only over https",
            "use https in `public_url`, or remove this",
        ));
    }
    if cookie == K8SHELL_COOKIE {
        site.session_cookie = cookie.into();
    }
    for (at, text) in file.hosts.iter().enumerate() {
        const LABEL: &str = "any-one-label.";
        let key = format!("hosts[{at}]");
        let name = text.replacen("*.", LABEL, 1);
        let port = url.port().filter(|_| !text.contains(':')).map(|port| format!(":{port}")).unwrap_or_default();
        let parsed = checker::origin(
            &key,
            &if text.contains("://") { name } else { format!("{}://{name}{port}", url.scheme()) },
        )?;
        if parsed.scheme() != url.scheme() {
            return Err(Diagnostic::new(key, "its scheme is not that of `public_url`", "use the same for all hosts"));
        }
        let host = parsed.host_str().unwrap_or_default();
        let origin = parsed.origin().ascii_serialization();
        match text.contains("*.") {
            true => site.add_origin(
                super::route::host_pattern(&key, &host.replacen(LABEL, "*.", 1))?,
                origin.replacen(LABEL, "*.", 1),
            ),
            false => site.add_origin(super::route::host(&key, host)?, origin),
        }
    }
    if let Some(domain) = &file.session.cookie_domain {
        site.cookie_domain = Some(domain.trim_start_matches('.').to_ascii_lowercase());
        if !site.follows_host && !url.host_str().is_some_and(|host| site.shares_cookie(host)) {
            return Err(Diagnostic::new(
                "session.cookie_domain",
                "`public_url` is not under it",
                "write a domain that it is under",
            ));
        }
        site.session_cookie = cookie.into();
    }
    site.name.clone_from(&file.branding.name);
    if !(1..=64).contains(&site.name.chars().count()) || site.name.contains(char::is_control) {
        return Err(Diagnostic::new("branding.name", "this cannot be shown", "use one line of 1 to 64 characters"));
    }
    site.logo = file.branding.logo.as_deref().map(|path| logo(path, checker)).transpose()?;
    Ok(site)
}

fn logo(path: &std::path::Path, checker: &Checker) -> Result<(&'static str, Bytes), Diagnostic> {
    let wrong =
        |cause: String| Diagnostic::new("branding.logo", cause, "name an SVG, PNG, JPEG or WebP file of at most 4 MiB");
    let content_type = match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
        Some("svg") => "image/svg+xml",
        Some("png") => "image/png",
        Some("jpg" | "jpeg") => "image/jpeg",
        Some("webp") => "image/webp",
        _ => return Err(wrong(format!("{} is not named like an image", path.display()))),
    };
    Ok((content_type, checker.bytes("branding.logo", path).map_err(wrong)?.into()))
}
