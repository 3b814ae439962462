//! What a file has, and no other file may therefore have.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use smallvec::SmallVec;
use url::Url;

use super::address::Endpoint;
use crate::config::parser::{Diagnostic, real_path};
use crate::config::{Config, ListedClient, Upstream};
use crate::platform::web::parse_host;
use crate::policy::{Destination, Resource, Route};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Thing {
    Host(String),
    /// The hosts that are one label below a domain.
    Below(String),
    /// An upstream's, a forward-auth route's, a client's or an API's. Each is the audience of some token.
    Name(String),
    /// The `aud` of ID tokens or of JWT access tokens, which the same keys sign.
    JwtAudience(String),
    Server(Endpoint),
    File(PathBuf),
}

impl fmt::Display for Thing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Host(host) => write!(f, "the host {host}"),
            Self::Below(domain) => write!(f, "a host that fits *.{domain}"),
            Self::Name(name) => write!(f, "the name `{name}`"),
            Self::JwtAudience(name) => write!(f, "the JWT audience `{name}`"),
            Self::Server(server) => write!(f, "the server {server}"),
            Self::File(path) => write!(f, "the file {}", path.display()),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Hold {
    Alone,
    /// Other files may have it in this way too, but none alone.
    Shared,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Claim(Thing, Hold);

/// One file's, each with the first key that makes it.
#[derive(Default)]
pub(super) struct Claims(BTreeMap<Claim, String>);

impl Claims {
    pub fn new(routes: &[Arc<Route>], upstreams: &[Upstream], clients: &[Arc<ListedClient>]) -> Self {
        let mut claims = Self::default();
        let mut last_host = None;
        for route in routes {
            let key = |key: &str| format!("routes[{}].{key}", route.place.number);
            if let Some(host) = route.host.as_ref().filter(|host| last_host.replace(*host) != Some(host)) {
                claims.add_host(host, Hold::Alone, &key("host"));
            }
            if let Destination::Named(name) = &route.destination {
                claims.add_name(name, &key("name"));
                claims.add_audience(route.api.as_ref(), &key("audience"));
            }
        }
        for upstream in upstreams {
            let key = format!("upstreams.{}", upstream.name);
            claims.add_name(&upstream.name, &key);
            claims.add_audience(upstream.api.as_ref(), &format!("{key}.audience"));
            for server in upstream.servers.iter().filter_map(Endpoint::of_server) {
                claims.add(Thing::Server(server), Hold::Alone, &format!("{key}.servers"));
            }
        }
        clients.iter().for_each(|client| claims.add_client(client));
        claims
    }

    pub fn of_main(main: &Config) -> Self {
        let mut claims = Self::new(main.routes.all(), &main.upstreams, &main.oauth.clients);
        for host in &main.api.hosts {
            claims.add_host(host, Hold::Alone, "api.hosts");
        }
        for host in main.site.hosts() {
            claims.add_host(host, Hold::Alone, if main.site.is_main(host) { "public_url" } else { "hosts" });
        }
        for (server, key) in Endpoint::of_gateway(main) {
            claims.add(Thing::Server(server), Hold::Alone, key);
        }
        main.files.uses().for_each(|(real, key, _)| claims.add_file(real, key));
        claims.add_file(&real_path(&main.data_dir.join("secret")), "data_dir");
        claims
    }

    /// `real` is the path that was read. Where a link leads today is up to whoever can write beside it.
    pub fn add_file(&mut self, real: &Path, key: &str) {
        // Kubernetes moves a volume's files to another folder of such a name at each change.
        let lasting = real.iter().filter(|part| !part.as_encoded_bytes().starts_with(b".."));
        self.add(Thing::File(lasting.collect()), Hold::Alone, key);
    }

    /// Two files' clients may be on one outside host, but on none that a third file serves.
    fn add_client(&mut self, client: &ListedClient) {
        let key = |key: &str| format!("clients.{}.{key}", client.id);
        self.add_name(&client.id, &format!("clients.{}", client.id));
        if client.gets_id_tokens() {
            self.add(Thing::JwtAudience(client.id.clone()), Hold::Alone, &format!("clients.{}", client.id));
        }
        for audience in client.jwt_audiences() {
            self.add(Thing::JwtAudience(audience.into()), Hold::Alone, &key("audiences"));
        }
        let logout = client.backchannel_logout.as_ref().map(|(url, _)| (url.as_str(), "backchannel_logout_uri"));
        let keys = client.keys.as_ref().map(|keys| (keys.url.as_str(), "jwks_url"));
        let called = logout.into_iter().chain(keys);
        let tile = client.tile.as_ref().map(|(url, _)| (url.as_str(), "url"));
        let sign_ins = client.redirect_uris.iter().map(|uri| (uri.as_str(), "redirect_uris"));
        let sign_outs = client.post_logout_redirect_uris.iter().map(|uri| (uri.as_str(), "post_logout_redirect_uris"));
        for (text, name) in sign_ins.chain(sign_outs).chain(tile).chain(called.clone()) {
            let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            let host = url.as_ref().and_then(|url| parse_host(url.host_str()?));
            // For a browser, these are its own machine.
            if let Some(host) = host.filter(|host| !matches!(&**host, "localhost" | "127.0.0.1" | "[::1]")) {
                self.add_host(&host, Hold::Shared, &key(name));
            }
        }
        for (server, name) in called.filter_map(|(url, name)| Some((Endpoint::of_url(url)?, name))) {
            self.add(Thing::Server(server), Hold::Shared, &key(name));
        }
    }

    fn add_host(&mut self, host: &str, hold: Hold, key: &str) {
        match host.split_once('.') {
            Some(("*", domain)) => return self.add(Thing::Below(domain.into()), hold, key),
            Some((_, domain)) => self.add(Thing::Below(domain.into()), Hold::Shared, key),
            None => {}
        }
        self.add(Thing::Host(host.into()), hold, key);
    }

    fn add_name(&mut self, name: &str, key: &str) {
        self.add(Thing::Name(name.to_ascii_lowercase()), Hold::Alone, key);
    }

    fn add_audience(&mut self, api: Option<&Resource>, key: &str) {
        if let Some(audience) = api.and_then(Resource::audience) {
            self.add_name(audience.trim_end_matches('/'), key);
        }
    }

    fn add(&mut self, thing: Thing, hold: Hold, key: &str) {
        self.0.entry(Claim(thing, hold)).or_insert_with(|| key.into());
    }

    pub fn has(&self, claim: &Claim) -> bool {
        self.0.contains_key(claim)
    }

    /// As they are written, so a wildcard's star is one label.
    pub fn hosts(&self) -> impl Iterator<Item = String> {
        self.0.keys().filter_map(|claim| match claim {
            Claim(Thing::Host(host), Hold::Alone) => Some(host.clone()),
            Claim(Thing::Below(domain), Hold::Alone) => Some(format!("*.{domain}")),
            _ => None,
        })
    }

    /// All that Doorward would connect to, each with its key.
    pub fn servers(&self) -> impl Iterator<Item = (&Endpoint, &String)> {
        self.0.iter().filter_map(|(Claim(thing, _), key)| match thing {
            Thing::Server(server) => Some((server, key)),
            _ => None,
        })
    }
}

/// A file, by its place in some list, and the key by which it has something.
#[derive(Clone, Copy)]
pub(super) struct Holder<'a> {
    pub file: usize,
    pub key: &'a str,
}

/// Who has what, among many files. Two holders are enough to show any file another.
#[derive(Default)]
pub(super) struct Register<'a>(HashMap<(&'a Thing, Hold), SmallVec<[Holder<'a>; 2]>>);

impl<'a> Register<'a> {
    pub fn add(&mut self, file: usize, claims: &'a Claims, counts: impl Fn(&Claim) -> bool) {
        for (Claim(thing, hold), key) in claims.0.iter().filter(|(claim, _)| counts(claim)) {
            let holders = self.0.entry((thing, *hold)).or_default();
            if holders.len() < 2 {
                holders.push(Holder { file, key });
            }
        }
    }

    /// The first of a file's claims that another file stands against.
    pub fn conflict(&self, file: usize, claims: &'a Claims) -> Option<Conflict<'a>> {
        claims.0.iter().find_map(|(Claim(thing, hold), key)| {
            let other = |hold| self.0.get(&(thing, hold))?.iter().find(|holder| holder.file != file).copied();
            let other = other(Hold::Alone).or_else(|| other(Hold::Shared).filter(|_| *hold == Hold::Alone))?;
            Some(Conflict { thing, key, other })
        })
    }
}

pub(super) struct Conflict<'a> {
    thing: &'a Thing,
    key: &'a str,
    pub other: Holder<'a>,
}

impl Conflict<'_> {
    /// As the fault of the file that asked.
    pub fn blame_own(&self, other_file: &str) -> Diagnostic {
        self.describe(self.key, other_file, self.other.key)
    }

    pub fn blame_other(&self, own_file: &str) -> Diagnostic {
        self.describe(self.other.key, own_file, self.key)
    }

    fn describe(&self, key: &str, holder: &str, holders_key: &str) -> Diagnostic {
        let at = if holders_key.is_empty() { String::new() } else { format!(", at `{holders_key}`") };
        let cause = format!("{} is also in {holder}{at}", self.thing);
        Diagnostic::new(key, cause, "only one file can have it: choose another, or remove it there")
    }
}
