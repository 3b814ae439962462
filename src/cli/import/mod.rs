//! `doorward import oauth2-proxy`: the same set-up as a Doorward config.
//!
//! Wherever the result lets in more or fewer, a note says so. A rule that keeps people out and cannot be carried over
//! stops the import.

mod options;
mod provider;
mod routes;

use toml::{Table, Value};
use url::Url;

use options::Options;

/// These say how oauth2-proxy does something that Doorward does its own way, with nothing lost.
const NEEDLESS: &str = "cookie_secret cookie_secret_file cookie_csrf_per_request cookie_csrf_per_request_limit cookie_csrf_expire \
    code_challenge_method encode_state flush_interval insecure_oidc_skip_nonce session_cookie_minimal \
    auth_logging standard_logging errors_to_info_log show_debug_on_error";
/// Options that keep someone out. Dropping one would let them in.
const RESTRICTING: &str = "github_repo gitlab_projects google_groups bitbucket_team bitbucket_repository entra_id_allowed_tenants keycloak_groups \
    allowed_groups allowed_roles github_org github_team github_users gitlab_groups alpha_config";
const PRIVATE: [&str; 6] = ["127.0.0.0/8", "::1/128", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"];

fn keeps_out(key: &str) -> bool {
    let key = key.replace('-', "_");
    key.starts_with("allowed_")
        || RESTRICTING.split_whitespace().any(|option| option.trim_end_matches('s') == key.trim_end_matches('s'))
}

pub struct Imported {
    pub config: String,
    pub notes: Vec<String>,
}

struct Import {
    options: Options,
    config: Table,
    notes: Vec<String>,
}

/// Sets a dotted key, making the tables on the way.
fn set(table: &mut Table, path: &str, value: impl Into<Value>) {
    match path.split_once('.') {
        Some((first, rest)) => {
            _ = table.entry(first).or_insert(Table::new().into()).as_table_mut().map(|inner| set(inner, rest, value))
        }
        None => _ = table.insert(path.into(), value.into()),
    }
}

fn table<const N: usize>(pairs: [(&str, Value); N]) -> Table {
    pairs.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
}

/// Relative paths were relative to oauth2-proxy's working folder, and would now be to the config's.
fn absolute(path: &str) -> String {
    std::path::absolute(path).map_or_else(|_| path.into(), |path| path.display().to_string())
}

pub fn oauth2_proxy(arguments: &[String]) -> Result<Imported, String> {
    let environment =
        std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
    let mut import =
        Import { options: Options::gather(arguments, environment)?, config: Table::new(), notes: Vec::new() };
    import.listener()?;
    import.cookies()?;
    let takes_bearer = import.provider()?;
    import.headers();
    import.routes(takes_bearer)?;
    NEEDLESS.split_whitespace().for_each(|key| drop(import.options.text(key)));
    let Import { mut options, config, mut notes } = import;
    options.fault.take().map_or(Ok(()), Err)?;
    notes.append(&mut options.notes);
    for key in options.rest() {
        if keeps_out(&key) {
            return Err(format!(
                "`{key}` decides who may come in, and cannot be carried over; without it more people would get in. Take it out, import again, \
                 and put an `admit` rule in its place"
            ));
        }
        notes.push(format!("`{key}` is not carried over."));
    }
    notes.push("Everyone signs in once more: oauth2-proxy's cookies are not read.".into());
    Ok(Imported {
        config: format!("# Imported from oauth2-proxy. docs/oauth2-proxy.md says what differs.\n\n{config}"),
        notes,
    })
}

impl Import {
    fn set(&mut self, path: &str, value: impl Into<Value>) {
        set(&mut self.config, path, value);
    }

    fn note(&mut self, text: impl Into<String>) {
        self.notes.push(text.into());
    }

    /// Go's `host:port`, where an empty host is every address.
    fn address(key: &str, text: &str) -> Result<std::net::SocketAddr, String> {
        let bare =
            text.trim_start_matches("http://").trim_start_matches("https://").replace("localhost:", "127.0.0.1:");
        let full = if bare.starts_with(':') { format!("0.0.0.0{bare}") } else { bare };
        full.parse().map_err(|_| format!("`{key}` is {text:?}, and Doorward listens only on an IP address and a port"))
    }

    fn listener(&mut self) -> Result<(), String> {
        let http =
            Self::address("http_address", &self.options.text("http_address").unwrap_or("127.0.0.1:4180".into()))?;
        let https = Self::address("https_address", &self.options.text("https_address").unwrap_or(":443".into()))?;
        let tls = self.options.text("tls_cert_file").zip(self.options.text("tls_key_file"));
        self.set("listen", if tls.is_some() { https } else { http }.to_string());
        let prefix = self.options.text("proxy_prefix").unwrap_or("/oauth2".into()).trim_end_matches('/').to_owned();
        let is_secure = self.options.flag("cookie_secure");
        match self.options.text("redirect_url").and_then(|text| Url::parse(&text).ok()) {
            Some(url) => {
                self.set("public_url", url.origin().ascii_serialization());
                if url.path() != format!("{prefix}/callback") {
                    self.note(format!("`redirect_url` has the path {}; register {prefix}/callback with the provider instead.", url.path()));
                }
                if is_secure == Some(true) && url.scheme() == "http" {
                    self.note("`cookie_secure`: the cookie is Secure only when `public_url` is https.");
                }
            }
            None => self.note("There is no whole `redirect_url`, and Doorward does not take its address from requests: set `public_url`."),
        }
        self.set("prefix", prefix);
        let (mut trusted, is_behind) = (self.options.list("trusted_proxy_ips"), self.options.is_on("reverse_proxy"));
        if is_behind && trusted.is_empty() {
            trusted = PRIVATE.map(Into::into).to_vec();
            self.note("`reverse_proxy` trusted every peer. `trusted_proxies` now has the private networks; narrow it to your ingress.");
        }
        if is_behind {
            self.set("trusted_proxies", trusted);
        }
        if let Some((certificate, key)) = tls {
            self.set("tls.certificate", absolute(&certificate));
            self.set("tls.key", absolute(&key));
            if self.options.is_on("force_https") {
                self.set("tls.redirect", http.to_string());
            }
        }
        if let Some(text) = self.options.text("metrics_address") {
            self.set("metrics.listen", Self::address("metrics_address", &text)?.to_string());
            self.note("The metrics have other names.");
        }
        if self.options.flag("request_logging") == Some(false) {
            self.set("log.access", false);
        }
        if self.options.text("session_store_type").as_deref() == Some("redis") {
            self.note("Sessions were in Redis. They are now in the embedded store, which serves one replica; for more, set `store.url` to NATS.");
        }
        Ok(())
    }

    fn cookies(&mut self) -> Result<(), String> {
        for (theirs, ours) in [("cookie_expire", "session.lifetime"), ("cookie_refresh", "session.token_lifetime")] {
            match self
                .options
                .text(theirs)
                .map(|text| humantime::parse_duration(&text).ok().filter(|life| life.as_secs() > 0))
            {
                Some(Some(life)) => self.set(ours, humantime::format_duration(life).to_string()),
                Some(None) => self.note(format!("`{theirs}` is zero or cannot be read, so `{ours}` has its default.")),
                None => {}
            }
        }
        // oauth2-proxy has no idle limit.
        let lifetime = self.config.get("session").and_then(|session| session.get("lifetime")).cloned();
        self.set("session.idle", lifetime.unwrap_or("7d".into()));
        if let Some(name) = self.options.text("cookie_name") {
            self.set(
                "session.cookie",
                name.trim_start_matches("__Host-")
                    .trim_start_matches("__Secure-")
                    .replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_")
                    .trim_start_matches("__"),
            );
        }
        let main = self
            .config
            .get("public_url")
            .and_then(|url| Url::parse(url.as_str()?).ok()?.host_str().map(str::to_owned))
            .unwrap_or_default();
        let is_under = |host: &str, domain: &str| host == domain || host.ends_with(&format!(".{domain}"));
        let mut domains: Vec<_> = self
            .options
            .list("cookie_domains")
            .iter()
            .map(|domain| domain.trim_start_matches('.').to_lowercase())
            .collect();
        let shared = domains.iter().position(|domain| is_under(&main, domain)).map(|at| domains.remove(at));
        if let Some(domain) = &shared {
            self.set("session.cookie_domain", domain.as_str());
        }
        for domain in domains {
            self.note(format!("`cookie_domains`: {domain} is not carried over. List its hosts in `hosts`, and each gets a cookie of its own."));
        }
        let mut sign_out_hosts = Vec::new();
        for entry in self.options.list("whitelist_domains") {
            let host = entry.trim_start_matches(['*', '.']).split(':').next().unwrap_or_default();
            if host != main && !shared.as_ref().is_some_and(|domain| is_under(host, domain)) {
                self.note(format!("`whitelist_domains`: after a sign-in, browsers return to {entry} only if you list its hosts in `hosts`."));
            }
            if entry != main {
                sign_out_hosts.push(entry.trim_end_matches(":*").to_owned());
            }
        }
        self.set("oauth2_proxy", Table::new());
        if !sign_out_hosts.is_empty() {
            self.set("oauth2_proxy.sign_out_hosts", sign_out_hosts);
        }
        Ok(())
    }

    fn headers(&mut self) {
        for key in [
            "pass_access_token",
            "pass_authorization_header",
            "set_authorization_header",
            "prefer_email_to_user",
            "skip_provider_button",
        ] {
            if self.options.is_on(key) {
                self.set(&format!("oauth2_proxy.{key}"), true);
            }
        }
        for key in ["ping_path", "ready_path"] {
            if let Some(path) = self.options.text(key) {
                self.set(&format!("oauth2_proxy.{key}"), path)
            }
        }
        self.options.flag("set_xauthrequest");
        for (key, now) in [
            ("proxy_websockets", "WebSockets now pass, for those who are let in"),
            ("cookie_httponly", "scripts can no longer read the cookie"),
            ("skip_auth_strip_headers", "claims headers from a client are always removed"),
        ] {
            if self.options.flag(key) == Some(false) {
                self.note(format!("`{key}` cannot be turned off: {now}."));
            }
        }
        if [self.options.flag("pass_user_headers"), self.options.flag("pass_basic_auth")] == [Some(false); 2] {
            self.note("`pass_user_headers`: Doorward always tells backends who is calling.");
        }
    }
}
