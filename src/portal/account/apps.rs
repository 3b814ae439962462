//! `/apps`: the routes with a `title`, and the clients with a `url`, that the caller may open.

use std::collections::HashSet;

use http::{Method, StatusCode, Uri};
use url::Url;

use crate::platform::base::refusal::Reason;
use crate::platform::web::parse_host;
use crate::policy::{Action, Caller, Route};
use crate::portal::pages::{self, Nav, Tile};
use crate::portal::{Answer, Call};

pub async fn launcher(call: Call) -> Answer {
    call.person().await?;
    let who = call.caller("account:read").await?;
    let config = &call.config;
    // It is asked as a click would ask, since an earlier route may take that request.
    let may_open = |route: &Route, tile: &Tile<'_>| {
        let Ok(uri) = tile.address.parse::<Uri>() else { return false };
        let matched =
            config.routes.find(&uri.host().and_then(parse_host).unwrap_or_default(), &Method::GET, uri.path());
        let Some(matched) = matched.ok().filter(|matched| matched.route().destination == route.destination) else {
            return false;
        };
        let refusal = matched.authorize(Some(&who.caller), call.client.known_address(), Action::Read, call.now).err();
        refusal.is_none_or(|refusal| refusal.reason == Reason::StepUpRequired)
    };
    let listed = config.routes.all().iter().filter_map(|route| {
        let listing = route.listing.as_ref()?;
        let mut address = config.address_of(route, &who.caller)?;
        if route.host.is_none() {
            address = address.replacen(&config.site.origin, &config.site.sign_in_origin(&call.target.authority), 1);
        }
        Some(Tile::new(listing, address, |image| would_load(&call, &who.caller, image)))
            .filter(|tile| may_open(route, tile))
    });
    let mut tiles: Vec<_> = listed.collect();
    let of_routes: HashSet<_> = tiles.iter().map(|tile| tile.address.clone()).collect();
    for client in &config.oauth.clients {
        let Some((address, listing)) = client.tile.as_ref().filter(|(url, _)| !of_routes.contains(url)) else {
            continue;
        };
        let refusal = client.rules.admit(&who.caller, None).err();
        if refusal.is_none_or(|refusal| refusal.reason == Reason::StepUpRequired) {
            tiles.push(Tile::new(listing, address.clone(), |_| false));
        }
    }
    Ok(pages::launcher(&config.site, &tiles, Nav::new(config, &who.caller, &call.target.host)))
}

/// Whether Doorward would let the launcher's page have an image. An image cannot fetch another host's cookie.
fn would_load(call: &Call, caller: &Caller, image: &Url) -> bool {
    let site = &call.config.site;
    let host = image.host_str().and_then(parse_host).unwrap_or_default();
    let is_ours = site.origin_of(&host).is_some_and(|origin| origin == image.origin().ascii_serialization());
    if !is_ours || site.own_path(image.path()).is_some() {
        return true;
    }
    let has_cookie = host == call.target.host || (site.shares_cookie(&host) && site.shares_cookie(&call.target.host));
    // An ingress may serve a path that has no route.
    let matched = call.config.routes.find(&host, &Method::GET, image.path()).ok();
    let address = call.client.known_address();
    matched
        .is_none_or(|matched| matched.authorize(has_cookie.then_some(caller), address, Action::Read, call.now).is_ok())
}

/// The prefix alone.
pub async fn home(call: Call) -> Answer {
    Ok(pages::redirect(StatusCode::FOUND, &format!("{}/apps", call.config.site.prefix)))
}
