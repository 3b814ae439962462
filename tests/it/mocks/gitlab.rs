//! A self-managed GitLab's OpenID Connect endpoints, under a path and with a certificate from a private CA.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jsonwebtoken::Algorithm;
use parking_lot::MutexGuard;
use serde_json::{Value, json};

use super::keys::{Key, epoch};
use super::oauth::{Grant, Grants};
use super::server::{Answer, Call, Server, Site, json, private_ca, text};

pub const CLIENT_ID: &str = "0d00a3a2d";
pub const CLIENT_SECRET: &str = "gloas-5ec2e7";
const ROOT: &str = "/tools/gitlab";
const SCOPES: [&str; 3] = ["openid", "profile", "email"];

pub struct GitLab {
    server: Server<State>,
    pub ca_pem: String,
}

/// The application's settings, and the one user who is signed in to GitLab.
pub struct State {
    pub client_secret: &'static str,
    /// The status of every reply from the userinfo endpoint, in place of the claims.
    pub userinfo_status: Option<u16>,
    pub grants: Grants,
    pub last_id_token: String,
    pub blocked: bool,
    pub email_verified: bool,
    /// Inherited ones too. The ID token has only the first, as the one direct membership.
    pub groups: Vec<&'static str>,
    key: Key,
}

impl GitLab {
    pub async fn start() -> Self {
        let state = State {
            client_secret: CLIENT_SECRET,
            userinfo_status: None,
            grants: Grants::default(),
            last_id_token: String::new(),
            blocked: false,
            email_verified: true,
            groups: vec!["acme", "acme/platform"],
            key: Key::new(Algorithm::RS256),
        };
        let (ca_pem, tls) = private_ca();
        Self { server: Server::start(state, Some(tls)).await, ca_pem }
    }

    pub fn url(&self) -> String {
        format!("{}{ROOT}", self.server.origin)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.server.site.lock()
    }
}

impl Site for State {
    fn answer(&mut self, call: &Call) -> Answer {
        let url = format!("{}{ROOT}", call.origin);
        match call.path.strip_prefix(ROOT) {
            Some("/.well-known/openid-configuration") => json(200, discovery(&url)),
            Some("/oauth/discovery/keys") => json(200, json!({"keys": [self.key.jwk()]})),
            Some("/oauth/authorize") => self.authorize(call),
            Some("/oauth/token") => self.token(call, &url),
            Some("/oauth/userinfo") => self.userinfo(call),
            _ => text(404, "Not Found"),
        }
    }
}

impl State {
    fn authorize(&mut self, call: &Call) -> Answer {
        if call.param("client_id") != CLIENT_ID || call.param("response_type") != "code" {
            text(401, "unknown client or response type")
        } else if !call.param("scope").split(' ').all(|scope| SCOPES.contains(&scope)) {
            text(400, "invalid scope")
        } else if call.param("prompt").contains("select_account") {
            text(500, "GitLab has no account chooser")
        } else {
            self.grants.authorize(call, &[])
        }
    }

    fn token(&mut self, call: &Call, url: &str) -> Answer {
        // GitLab compares Basic credentials without percent-decoding them.
        let basic = format!("Basic {}", STANDARD.encode(format!("{CLIENT_ID}:{}", self.client_secret)));
        let posted = (call.param("client_id"), call.param("client_secret")) == (CLIENT_ID, self.client_secret);
        if call.header("authorization") != basic && !posted {
            return json(401, json!({"error": "invalid_client"}));
        }
        let pair = match call.param("grant_type") {
            "authorization_code" => self.grants.redeem(call),
            "refresh_token" => self.grants.refresh(call),
            _ => return json(400, json!({"error": "unsupported_grant_type"})),
        };
        let Some(pair) = pair else {
            return json(400, json!({"error": "invalid_grant"}));
        };
        let grant = pair.grant.clone();
        let mut reply = json!({
            "access_token": pair.access, "refresh_token": pair.refresh, "token_type": "Bearer",
            "expires_in": 7200, "scope": grant.scope, "created_at": epoch(0),
        });
        if !self.blocked {
            let mut claims = self.claims(&grant);
            claims["iss"] = json!(url);
            claims["aud"] = json!(CLIENT_ID);
            claims["iat"] = json!(epoch(0));
            claims["exp"] = json!(epoch(120));
            claims["groups_direct"] = json!(self.groups.first().as_slice());
            if !grant.nonce.is_empty() {
                claims["nonce"] = json!(grant.nonce);
            }
            self.last_id_token = self.key.sign(&claims);
            reply["id_token"] = json!(self.last_id_token);
        }
        json(200, reply)
    }

    fn userinfo(&self, call: &Call) -> Answer {
        if let Some(status) = self.userinfo_status {
            return text(status, "Retry later");
        }
        let Some(grant) = self.grants.of_bearer(call).filter(|_| !self.blocked) else {
            return json(401, json!({"error": "invalid_token"}));
        };
        let mut claims = self.claims(grant);
        claims["groups"] = json!(self.groups);
        claims["https://gitlab.org/claims/groups/owner"] = json!(self.groups.last().as_slice());
        json(200, claims)
    }

    fn claims(&self, grant: &Grant) -> Value {
        let mut claims = json!({"sub": "42", "name": "Grace", "nickname": "grace", "preferred_username": "grace"});
        if grant.has_scope("email") {
            claims["email"] = json!("grace@example.com");
            claims["email_verified"] = json!(self.email_verified);
        }
        claims
    }
}

fn discovery(url: &str) -> Value {
    json!({
        "issuer": url,
        "authorization_endpoint": format!("{url}/oauth/authorize"),
        "token_endpoint": format!("{url}/oauth/token"),
        "userinfo_endpoint": format!("{url}/oauth/userinfo"),
        "jwks_uri": format!("{url}/oauth/discovery/keys"),
        "scopes_supported": ["api", "read_user", "openid", "profile", "email"],
        "response_types_supported": ["code"],
        "token_endpoint_auth_methods_supported": ["client_secret_basic", "client_secret_post"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["RS256"],
        "code_challenge_methods_supported": ["plain", "S256"],
    })
}
