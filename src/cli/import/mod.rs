//! `doorward import oauth2-proxy`: the same set-up as a Doorward config.
//!
//! Wherever the result lets in more or fewer, a note says so. A rule that keeps people out and cannot be carried over
//! stops the import.

mod alpha;
mod behaviour;
mod cookies;
mod differences;
mod options;
mod provider;
mod routes;
mod rules;
mod scopes;

use toml::{Table, Value};
use url::Url;

use options::Options;

/// Options that keep someone out. Dropping one would let them in.
const RESTRICTING: &str = "github_repo gitlab_projects google_groups bitbucket_team bitbucket_repository entra_id_allowed_tenants keycloak_groups \
    allowed_groups allowed_roles github_org github_team github_users gitlab_groups ";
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
    alpha: Option<alpha::Alpha>,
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
    let mut options = Options::gather(arguments, environment)?;
    let alpha = options.text("alpha_config").map(|path| alpha::read(&path, &mut options)).transpose()?;
    let mut import = Import { options, alpha, config: Table::new(), notes: Vec::new() };
    import.listener()?;
    import.cookies()?;
    import.provider()?;
    import.headers()?;
    import.routes()?;
    import.note_behaviour();
    differences::NEEDLESS.split_whitespace().for_each(|key| drop(import.options.text(key)));
    let Import { mut options, config, mut notes, .. } = import;
    options.fault.take().map_or(Ok(()), Err)?;
    notes.append(&mut options.notes);
    for key in options.rest() {
        if keeps_out(&key) {
            return Err(format!(
                "`{key}` decides who may come in, and cannot be carried over; without it more people would get in. Take it out, import again, \
                 and put an `admit` rule in its place"
            ));
        }
        notes.push(format!("`{key}` is not carried over: {}.", differences::why_not(&key)));
    }
    notes.push("Everyone signs in once more: oauth2-proxy's cookies are not read.".into());
    Ok(Imported {
        config: format!("# Imported from oauth2-proxy. docs/start/oauth2-proxy.md says what differs.\n\n{config}"),
        notes,
    })
}

impl Import {
    fn set(&mut self, path: &str, value: impl Into<Value>) {
        set(&mut self.config, path, value);
    }

    fn get(&self, path: &str) -> Option<&str> {
        let (first, rest) = path.split_once('.').unwrap_or((path, ""));
        rest.split_terminator('.').try_fold(self.config.get(first)?, |value, key| value.get(key))?.as_str()
    }

    /// Whether browsers reach it over https.
    fn is_https(&self) -> bool {
        let said = [self.get("public_url"), self.get("oauth2_proxy.callback_scheme")];
        said.iter().flatten().any(|url| url.starts_with("https"))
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
        // With no host, as in `https:///oauth2/callback`, it means the host that was asked.
        let redirect_url = self.options.text("redirect_url").unwrap_or_default();
        let hostless_scheme = redirect_url.split_once(":///").map(|(scheme, _)| scheme);
        match Url::parse(&redirect_url).ok().filter(|_| hostless_scheme.is_none()) {
            Some(url) => {
                self.set("public_url", url.origin().ascii_serialization());
                if url.path() != format!("{prefix}/callback") && url.path() != "/" {
                    self.note(format!(
                        "`redirect_url` has the path {}; register {prefix}/callback with the provider instead.",
                        url.path()
                    ));
                }
                if is_secure == Some(true) && url.scheme() == "http" {
                    self.note("`cookie_secure`: the cookie is Secure only when `public_url` is https.");
                }
            }
            None => {
                let is_plain =
                    hostless_scheme.map_or(is_secure == Some(false) && tls.is_none(), |scheme| scheme == "http");
                let scheme = if is_plain { "http" } else { "https" };
                self.set("oauth2_proxy.callback_scheme", scheme);
                self.note(format!("There is no whole `redirect_url`, so as before the callback is {scheme}:// and the host that was asked. If there is only one, set `public_url`."));
            }
        }
        self.set("prefix", prefix);
        let mut trusted = self.options.list("trusted_proxy_ips");
        let is_behind = self.options.is_on("reverse_proxy");
        if is_behind && trusted.is_empty() {
            trusted = PRIVATE.map(Into::into).to_vec();
            self.note("`reverse_proxy` trusted every peer. `trusted_proxies` now has the private networks; narrow it to your ingress.");
        }
        if is_behind {
            self.set("trusted_proxies", trusted);
            self.set("oauth2_proxy.pass_proxy_headers", true);
        }
        if let Some((certificate, key)) = tls {
            self.set("tls.certificate", absolute(&certificate));
            self.set("tls.key", absolute(&key));
            if self.options.is_on("force_https") && http.port() != https.port() {
                self.set("tls.redirect", http.to_string());
            }
        }
        if self.options.is_on("force_https") {
            self.note(
                "`force_https` is not carried over without TLS files. Have your load balancer redirect to https.",
            );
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
        } else {
            self.note("Sessions were in the cookie. They are now in `data_dir`, which must outlast a restart and serves one replica; for more, set `store.url` to NATS.");
        }
        Ok(())
    }

    fn headers(&mut self) -> Result<(), String> {
        self.set("oauth2_proxy.robots_txt", true);
        // oauth2-proxy does not escape a comma in a group's name.
        self.set("forward_auth.header_encoding", "plain");
        let passes_basic = self.options.flag("pass_basic_auth");
        let sets_basic = self.options.is_on("set_basic_auth");
        let variable = self.options.variable("basic_auth_password");
        match self.options.text("basic_auth_password").filter(|_| passes_basic != Some(false) || sets_basic) {
            Some(password) => {
                match variable {
                    Some(name) => self.set("oauth2_proxy.basic_auth_password.env", name),
                    None => {
                        self.set("oauth2_proxy.basic_auth_password", password);
                        self.note("The config holds `basic_auth_password`. Keep it private, or write { env = \"NAME\" } there.");
                    }
                }
                self.set("oauth2_proxy.pass_basic_auth", passes_basic != Some(false));
                self.set("oauth2_proxy.set_basic_auth", sets_basic);
            }
            None if sets_basic => return Err("`set_basic_auth` needs `basic_auth_password`".into()),
            None => {}
        }
        let by_login = self
            .config
            .get("providers")
            .and_then(Value::as_table)
            .into_iter()
            .flat_map(Table::values)
            .find_map(|provider| provider.get("user_claim").cloned());
        for (name, claim) in
            self.alpha.as_mut().map(|alpha| std::mem::take(&mut alpha.claims_headers)).unwrap_or_default()
        {
            let claim = if claim == "user" { by_login.clone().unwrap_or("sub".into()) } else { claim.into() };
            let headers = self.config.entry("headers").or_insert(Table::new().into());
            headers.as_table_mut().map(|headers| headers.insert(name, claim));
        }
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
        if [self.options.flag("pass_user_headers"), passes_basic] == [Some(false); 2] {
            self.note("`pass_user_headers`: Doorward always tells backends who is calling.");
        }
        Ok(())
    }
}
