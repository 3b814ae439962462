//! What the GitHub and GitLab mocks share: single-use codes with PKCE, and token pairs that rotate.

use std::collections::HashMap;

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::Response;
use url::Url;

use super::server::{Answer, Call};

/// What the user agreed to at the authorization endpoint.
#[derive(Clone)]
pub struct Grant {
    pub scope: String,
    pub nonce: String,
    redirect_uri: String,
    challenge: String,
}

impl Grant {
    pub fn has_scope(&self, wanted: &str) -> bool {
        self.scope.split(' ').any(|scope| scope == wanted)
    }
}

pub struct Pair {
    pub access: String,
    pub refresh: String,
    pub grant: Grant,
}

#[derive(Default)]
pub struct Grants {
    codes: HashMap<String, Grant>,
    pairs: Vec<Pair>,
    pub refreshes: usize,
}

impl Grants {
    /// Consents at once, and sends the browser back with a code.
    pub fn authorize(&mut self, call: &Call, extra: &[(&str, &str)]) -> Answer {
        let code = random();
        let mut back = Url::parse(call.param("redirect_uri")).unwrap();
        back.query_pairs_mut().append_pair("code", &code).append_pair("state", call.param("state")).extend_pairs(extra);
        let grant = Grant {
            scope: call.param("scope").into(),
            nonce: call.param("nonce").into(),
            redirect_uri: call.param("redirect_uri").into(),
            challenge: call.param("code_challenge").into(),
        };
        self.codes.insert(code, grant);
        Response::builder().status(302).header("location", back.as_str()).body("".into()).unwrap()
    }

    /// Stricter than the real providers, where PKCE is optional: here a sign-in without it fails.
    pub fn redeem(&mut self, call: &Call) -> Option<&Pair> {
        let grant = self.codes.remove(call.param("code"))?;
        let proof = URL_SAFE_NO_PAD.encode(digest(&SHA256, call.param("code_verifier").as_bytes()));
        if proof != grant.challenge || call.param("redirect_uri") != grant.redirect_uri {
            return None;
        }
        self.issue(grant)
    }

    /// Using a refresh token ends it and its access token.
    pub fn refresh(&mut self, call: &Call) -> Option<&Pair> {
        let used = self.pairs.iter().position(|pair| pair.refresh == call.param("refresh_token"))?;
        let grant = self.pairs.remove(used).grant;
        self.refreshes += 1;
        self.issue(Grant { nonce: String::new(), ..grant })
    }

    pub fn of_bearer(&self, call: &Call) -> Option<&Grant> {
        let token = call.header("authorization").strip_prefix("Bearer ")?;
        self.pairs.iter().find(|pair| pair.access == token).map(|pair| &pair.grant)
    }

    pub fn revoke_all(&mut self) {
        self.pairs.clear();
    }

    /// Every access and refresh token that works now.
    pub fn live_tokens(&self) -> Vec<String> {
        self.pairs.iter().flat_map(|pair| [pair.access.clone(), pair.refresh.clone()]).collect()
    }

    fn issue(&mut self, grant: Grant) -> Option<&Pair> {
        self.pairs.push(Pair { access: random(), refresh: random(), grant });
        self.pairs.last()
    }
}

fn random() -> String {
    format!("{:032x}", fastrand::u128(..))
}
