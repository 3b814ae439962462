//! A server's address, spelled one way.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, UdpSocket};

use url::{Host, Url};

use crate::config::{Address, Config, Server};

const LOCAL: &str = "localhost";
/// AWS's metadata service. Other clouds' are link-local.
const METADATA_V6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Endpoint {
    host: String,
    port: u16,
}

impl Endpoint {
    /// Every loopback address is one host, since a server that listens on all addresses answers at each.
    pub fn new(host: &str, port: u16) -> Self {
        let host = host.trim_matches(['[', ']']);
        let parsed = host.parse().map(Host::Ipv6).or_else(|_| Host::parse(host));
        let of_ip = |ip: IpAddr| if ip.is_loopback() || ip.is_unspecified() { LOCAL.into() } else { ip.to_string() };
        let host = match parsed.unwrap_or_else(|_| Host::Domain(host.to_lowercase())) {
            Host::Ipv4(ip) => of_ip(ip.into()),
            Host::Ipv6(ip) => of_ip(ip.to_canonical()),
            Host::Domain(name) => match name.trim_end_matches('.') {
                name if name.ends_with(".localhost") => LOCAL.into(),
                name => name.trim_end_matches(".svc.cluster.local").trim_end_matches(".svc").into(),
            },
        };
        Self { host, port }
    }

    pub fn of_server(server: &Server) -> Option<Self> {
        match &server.address {
            Address::Tcp { host, port } => Some(Self::new(host, *port)),
            Address::Unix(_) => None,
        }
    }

    pub fn of_url(text: &str) -> Option<Self> {
        let url = Url::parse(text).ok()?;
        Some(Self::new(url.host_str()?, url.port_or_known_default()?))
    }

    /// Where Doorward itself and its store are, each with its key.
    pub fn of_gateway(main: &Config) -> Vec<(Self, &'static str)> {
        let mut all = Vec::from_iter(Self::of_url(&main.site.origin).map(|public| (public, "public_url")));
        for (listener, key) in listeners(main) {
            all.push((Self::new(&listener.ip().to_string(), listener.port()), key));
            all.extend(main.site.hosts().next().map(|host| (Self::new(host, listener.port()), key)));
        }
        let servers = main.nats.iter().flat_map(|nats| &nats.servers);
        all.extend(servers.map(|server| (Self::new(server.host(), server.port()), "store.url")));
        let monitors = main.nats_monitors.iter().filter_map(|url| Self::of_url(url.as_str()));
        all.extend(monitors.map(|monitor| (monitor, "store.monitor_url")));
        all.extend(main.tracing.as_ref().and_then(|tracing| Some((Self::of_url(&tracing.url)?, "tracing.otlp_url"))));
        all
    }

    /// Why no included file may name it, although the main file does not.
    pub fn objection(&self, main: &Config) -> Option<&'static str> {
        let ip = self.host.parse::<IpAddr>().ok();
        let is_metadata = match ip {
            Some(IpAddr::V4(ip)) => ip.is_link_local(),
            Some(IpAddr::V6(ip)) => ip.is_unicast_link_local() || ip == METADATA_V6,
            None => self.host == "metadata" || self.host == "metadata.google.internal",
        };
        if is_metadata {
            return Some("is where a cloud hands out this machine's credentials");
        }
        let has_our_port = listeners(main).any(|(own, _)| own.ip().is_unspecified() && own.port() == self.port);
        // Only an address of this machine can be bound.
        (has_our_port && ip.is_some_and(|ip| UdpSocket::bind((ip, 0)).is_ok())).then_some("is Doorward itself")
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

fn listeners(main: &Config) -> impl Iterator<Item = (SocketAddr, &'static str)> + use<> {
    let redirect = main.tls.as_ref().and_then(|tls| tls.redirect);
    let all = [(Some(main.listen), "listen"), (main.metrics, "metrics.listen"), (redirect, "tls.redirect")];
    all.into_iter().filter_map(|(address, key)| Some((address?, key)))
}
