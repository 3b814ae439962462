//! What a request's headers tell about the kind of client, and about the page that made it.

use http::HeaderMap;
use http::header::{ACCEPT, CONTENT_TYPE, ORIGIN, UPGRADE};

use super::{Site, headers};
use crate::web::Target;

/// The form in which a client wants Doorward's own answers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ResponseFormat {
    /// A browser loading a top-level page.
    Navigation,
    Program,
    Grpc,
}

impl ResponseFormat {
    pub fn of(headers: &HeaderMap) -> Self {
        let is_navigation = match headers.get("sec-fetch-mode") {
            Some(mode) => mode == "navigate" && headers.get("sec-fetch-dest").is_none_or(|dest| dest == "document"),
            // Browsers send Sec-Fetch-* only to https and loopback.
            None => {
                headers::items(headers, &ACCEPT).any(|item| item.starts_with("text/html"))
                    && !headers.contains_key("x-requested-with")
            }
        };
        if is_grpc(headers) {
            Self::Grpc
        } else if is_navigation && !headers::has_item(headers, &UPGRADE, "websocket") {
            Self::Navigation
        } else {
            Self::Program
        }
    }
}

/// gRPC proper, which needs HTTP/2. gRPC-Web is ordinary HTTP.
pub fn is_grpc(headers: &HeaderMap) -> bool {
    let rest = headers.get(CONTENT_TYPE).and_then(|value| value.as_bytes().strip_prefix(b"application/grpc"));
    rest.is_some_and(|rest| matches!(rest.first(), None | Some(b'+' | b';')))
}

/// The origin of the page that made this request, if that page is not ours; `null` when it is withheld.
pub fn foreign_origin<'a>(headers: &'a HeaderMap, target: &Target, site: &Site) -> Option<&'a str> {
    let origin = headers.get(ORIGIN).map(|origin| origin.to_str().unwrap_or("null"));
    match headers.get("sec-fetch-site") {
        Some(from) if from == "same-origin" || from == "none" => None,
        Some(_) => Some(origin.unwrap_or("null")),
        None => origin.filter(|origin| {
            let authority =
                origin.strip_prefix("https://").or(origin.strip_prefix("http://").filter(|_| !site.is_https));
            let is_this_host = authority
                .is_some_and(|authority| authority.as_bytes().eq_ignore_ascii_case(target.authority.as_bytes()));
            !is_this_host && site.origin_of(&target.host) != Some(origin)
        }),
    }
}
