//! An OpenID provider that records every refresh token it is shown, and by which replica. It rotates them, and a second
//! use ends the grant. The real one of the other tests keeps only so many grants, and would forget some in a long run.

use std::collections::HashMap;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use jsonwebtoken::Algorithm;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::record::{Presented, Recorder};
use crate::mocks::keys::{Key, epoch};
use crate::support::{Backend, Body, EVERYONE, free_port, full, sleep};

/// Seconds from a rotation to its answer, so that faults can fall in between.
const USUAL_DELAY: f64 = 0.05;
const SLOW_DELAY: f64 = 3.0;

pub struct Provider {
    port: u16,
    state: Arc<State>,
    server: Option<Backend>,
}

struct State {
    issuer: String,
    key: Key,
    recorder: Arc<Recorder>,
    delay: Mutex<f64>,
    /// By account, the generation of the one refresh token that works.
    grants: Mutex<HashMap<String, usize>>,
}

/// There is no sign-in page: whoever knows an attempt's nonce can make the code for any account.
pub fn code(account: &str, nonce: &str) -> String {
    format!("{account}.{nonce}")
}

impl Provider {
    pub async fn start(recorder: &Arc<Recorder>) -> Self {
        let port = free_port();
        let state = State {
            issuer: format!("http://127.0.0.1:{port}"),
            key: Key::new(Algorithm::ES256),
            recorder: recorder.clone(),
            delay: Mutex::new(USUAL_DELAY),
            grants: Mutex::default(),
        };
        let mut provider = Self { port, state: Arc::new(state), server: None };
        provider.up().await;
        provider
    }

    /// The client secret names the replica.
    pub fn config(&self, replica: usize) -> String {
        let client = format!("client_id = \"doorward\"\nclient_secret = \"replica-{replica}\"");
        format!("\n[providers.company]\nkind = \"oidc\"\nissuer = \"{}\"\n{client}\n{EVERYONE}", self.state.issuer)
    }

    pub async fn up(&mut self) {
        let state = self.state.clone();
        self.server = Some(Backend::on(self.port, move |request| state.clone().answer(request)).await);
    }

    /// Closes its port and its connections, with whatever answers they were about to carry.
    pub fn down(&mut self) {
        self.server = None;
    }

    pub fn set_slow(&self, is_slow: bool) {
        *self.state.delay.lock() = if is_slow { SLOW_DELAY } else { USUAL_DELAY };
    }
}

impl State {
    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Response<Body> {
        let issuer = &self.issuer;
        let (status, body) = match request.uri().path() {
            "/token" => self.exchange(request).await.map_or((400, json!({ "error": "invalid_grant" })), |ok| (200, ok)),
            "/jwks" => (200, json!({ "keys": [self.key.jwk()] })),
            _ => (
                200,
                json!({
                    "issuer": issuer, "jwks_uri": format!("{issuer}/jwks"), "token_endpoint": format!("{issuer}/token"),
                    "authorization_endpoint": format!("{issuer}/authorize"),
                }),
            ),
        };
        let response = Response::builder().status(status).header("content-type", "application/json");
        response.body(full(body.to_string())).unwrap()
    }

    async fn exchange(&self, request: Request<Incoming>) -> Option<Value> {
        let basic = BASE64_STANDARD.decode(&request.headers()["authorization"].as_bytes()["Basic ".len()..]).unwrap();
        let replica = String::from_utf8(basic).unwrap().rsplit('-').next().unwrap().parse().unwrap();
        let body = request.into_body().collect().await.ok()?.to_bytes();
        let form: HashMap<_, _> = form_urlencoded::parse(&body).into_owned().collect();
        let delay = *self.delay.lock();
        let (account, nonce, generation) = match form.get("code") {
            Some(code) => code.split_once('.').map(|(account, nonce)| (account, Some(nonce), 0))?,
            None => {
                let (account, generation) = form["refresh_token"].split_once('.').unwrap();
                let (at, generation) = (self.recorder.now(), generation.parse().unwrap());
                let presented = Presented { account: account.into(), generation, replica, at, answered: at + delay };
                self.recorder.lock().presented.push(presented);
                self.grants.lock().remove(account).filter(|current| *current == generation)?;
                (account, None, generation + 1)
            }
        };
        self.grants.lock().insert(account.into(), generation);
        sleep(delay).await;
        let claims = json!({
            "iss": self.issuer, "aud": "doorward", "sub": account, "nonce": nonce, "iat": epoch(0), "exp": epoch(3600),
        });
        Some(json!({
            "access_token": "unused", "token_type": "Bearer", "expires_in": 2,
            "refresh_token": format!("{account}.{generation}"), "id_token": self.key.sign(&claims),
        }))
    }
}
