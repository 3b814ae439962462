//! The keys that an included file may use. Each is named here, so a new one does not compile until someone has decided
//! whether it could reach another app. What two files may not share is in `claims.rs`, and `Checker` keeps secrets and
//! certificates to the file's folder.

use crate::config::file::{self, AppFile};
use crate::config::oauth::ClientSection;
use crate::config::parser::Diagnostic;

pub(super) fn check(AppFile { routes, upstreams, clients }: &AppFile) -> Result<(), Diagnostic> {
    routes.iter().enumerate().try_for_each(|(at, keys)| route(at, keys))?;
    upstreams.iter().try_for_each(|(name, keys)| upstream(name, keys))?;
    clients.iter().try_for_each(|(id, keys)| client(id, keys))
}

fn route(at: usize, keys: &file::Route) -> Result<(), Diagnostic> {
    let file::Route {
        host,
        profiles,
        // It is looked up in this file alone.
        upstream: _,
        // Claimed, since each is an audience.
        name: _,
        audience: _,
        // It passes on nothing that Doorward would accept.
        pass_authorization: _,
        // These affect only requests for the file's own hosts.
        path: _,
        path_regex: _,
        except_path_regex: _,
        methods: _,
        require: _,
        max_age: _,
        strip_prefix: _,
        allow: _,
        permission: _,
        roles: _,
        owner: _,
        rate_limit: _,
        origins: _,
        websockets: _,
        websocket_query: _,
        networks: _,
        from: _,
        signed: _,
        basic_challenge: _,
        request_headers: _,
        response_headers: _,
        mcp: _,
        tools: _,
        // Any host's pages can already sign their visitor out.
        signs_out: _,
        // The launcher shows them as text and as an image.
        title: _,
        description: _,
        icon: _,
    } = keys;
    if host.is_none() {
        let cause = "`host` is missing, and a route in an included file cannot take every host";
        return Err(Diagnostic::new(format!("routes[{at}]"), cause, r#"add one, such as host = "app.example.com""#));
    }
    if profiles.is_some() {
        let cause = "profiles belong to the main file";
        return Err(Diagnostic::new(format!("routes[{at}].profiles"), cause, "name an `upstream` of this file"));
    }
    Ok(())
}

fn upstream(name: &str, keys: &file::Upstream) -> Result<(), Diagnostic> {
    let file::Upstream {
        servers,
        // Claimed.
        audience: _,
        // Unlike the main file's, it is not taken out of other upstreams' requests.
        jwt_header: _,
        // These affect only what the file's own servers get.
        ca: _,
        host: _,
        header_encoding: _,
        security_headers: _,
        connect_timeout: _,
        response_timeout: _,
        server_name: _,
        preserve_header_case: _,
        max_connections: _,
        reuse_connections: _,
        rewrite_redirects: _,
        health: _,
        request_headers: _,
        response_headers: _,
    } = keys;
    let wrong = |cause: &str| {
        Err(Diagnostic::new(format!("upstreams.{name}.servers"), cause, r#"write one such as "http://app:3000""#))
    };
    // A socket is opened long after it is checked, and by then it could be a link to any other.
    if servers.0.iter().any(|url| url.starts_with("unix:")) {
        return wrong("only the main file can name a Unix socket");
    }
    // The text is a label in everyone's metrics.
    if !servers.0.iter().all(|url| url.chars().all(super::is_plain)) {
        return wrong("an address has a quote, a backslash or a control character");
    }
    Ok(())
}

fn client(id: &str, keys: &ClientSection) -> Result<(), Diagnostic> {
    let ClientSection {
        consent,
        // `client_tokens::check_included` keeps these within the main file's.
        access_token_format: _,
        claims: _,
        token_lifetime: _,
        refresh_lifetime: _,
        // It could ask for them.
        default_scopes: _,
        // Claimed, so that they lead to no other file's host or server.
        redirect_uris: _,
        post_logout_redirect_uris: _,
        backchannel_logout_uri: _,
        jwks_url: _,
        url: _,
        // They must name this file's own backends.
        audiences: _,
        exchange_from: _,
        // These affect only sign-ins to this client.
        secret: _,
        device_flow: _,
        ca: _,
        title: _,
        roles: _,
        permission: _,
        require: _,
        max_age: _,
        id_token_algorithm: _,
    } = keys;
    if *consent == Some(false) {
        let cause = "this client could then get a user's token for any other app's MCP server without asking";
        let fix = "remove it: users are still not asked when they only sign in";
        return Err(Diagnostic::new(format!("clients.{id}.consent"), cause, fix));
    }
    Ok(())
}
