//! A path that passes with no credential is a public one to every model of a backend, and a return address stays here.

use std::sync::LazyLock;

use super::config;
use crate::config::Config;
use crate::platform::web::ReturnAddress;
use crate::policy::Action;
use http::{Method, Uri};
use percent_encoding::percent_decode_str;
use url::Url;

const HOST: &str = "app.example.com";

static ONLY_PUBLIC_IS_OPEN: LazyLock<Config> = LazyLock::new(|| {
    config("routes = [{ path = '/public/*', upstream = 'app', allow = ['anyone'] }, { upstream = 'app' }]")
});
static ONLY_ADMIN_IS_SHUT: LazyLock<Config> = LazyLock::new(|| {
    config("routes = [{ path = '/admin/*', upstream = 'app' }, { upstream = 'app', allow = ['anyone'] }]")
});

/// Written apart from Doorward's own readings: each is a whole server, and resolves dot segments as servers do.
const SERVERS: [fn(&str) -> String; 5] = [
    // One that routes on the bytes.
    |path| path.into(),
    // A WHATWG URL parser.
    |path| browse(path).map_or_else(|| path.into(), |url| url.path().into()),
    // nginx.
    |path| resolve(decode(path).split('/')),
    // A servlet container.
    |path| {
        let bare: Vec<_> = path.split('/').map(|segment| segment.split(';').next().unwrap()).collect();
        resolve(decode(&bare.join("/")).split('/'))
    },
    // A file server on Windows.
    |path| {
        let path = resolve(decode(path).split(['/', '\\']));
        resolve(path.split('/').map(|segment| segment.trim_end_matches('.')))
    },
];

fn browse(address: &str) -> Option<Url> {
    static BASE: LazyLock<Url> = LazyLock::new(|| format!("https://{HOST}/").parse().unwrap());
    BASE.join(address).ok()
}

fn decode(path: &str) -> String {
    percent_decode_str(path).decode_utf8_lossy().into()
}

fn resolve<'a>(segments: impl Iterator<Item = &'a str>) -> String {
    let mut kept = Vec::new();
    for segment in segments {
        match segment {
            "" | "." => {}
            ".." => _ = kept.pop(),
            _ => kept.push(segment),
        }
    }
    format!("/{}", kept.join("/"))
}

fn check_path(path: &str) {
    let is_open = |config: &Config| {
        config
            .routes
            .find(HOST, &Method::GET, path)
            .is_ok_and(|matched| matched.authorize(None, None, Action::Read, Default::default()).is_ok())
    };
    let (must_be_public, must_not_be_admin) = (is_open(&ONLY_PUBLIC_IS_OPEN), is_open(&ONLY_ADMIN_IS_SHUT));
    if !must_be_public && !must_not_be_admin {
        return;
    }
    let mut passed_on = SERVERS.map(|front| front(path)).to_vec();
    passed_on.sort();
    passed_on.dedup();
    for reading in passed_on.iter().flat_map(|path| SERVERS.map(|back| back(path))) {
        let folder = reading.split('/').nth(1).unwrap_or_default();
        assert!(!must_be_public || folder == "public", "{path:?} leaves /public as {reading:?}");
        assert!(!must_not_be_admin || !folder.eq_ignore_ascii_case("admin"), "{path:?} enters /admin as {reading:?}");
    }
}

fn check_return_address(wanted: &str) {
    let address = ReturnAddress::new(Some(wanted), &ONLY_PUBLIC_IS_OPEN.site);
    let address = address.as_str();
    assert!(address.bytes().all(|byte| byte.is_ascii_graphic()), "{address:?} does not fit a Location header");
    assert_eq!(browse(address).unwrap().origin(), browse("/").unwrap().origin(), "{wanted:?} became {address:?}");
}

pub fn run(input: &[u8]) {
    if let Ok(uri) = Uri::try_from(input) {
        check_path(uri.path());
    }
    check_return_address(&String::from_utf8_lossy(input));
}
