//! Clients that make credentials of every kind, use them on every replica, revoke some, and record each answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use fastrand::Rng;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::checker::STALENESS;
use super::provider::{self, Provider};
use super::record::{Action, Answer, Credential, Fault, Kind, Outage, Record, Recorder};
use crate::support::{ADMIN, COOKIE, Client, DEADLINE, Gateway, LOCAL, PASSWORD, Reply, eventually, sleep, wait_for};

/// What each client makes. A lone replica has only the first four clients.
const KINDS: [Kind; 8] =
    [Kind::User, Kind::Token, Kind::Pair, Kind::Cookie, Kind::Token, Kind::Pair, Kind::Cookie, Kind::Cookie];
/// Seconds between one client's steps.
const STEP: f64 = 0.3;
/// Like a load balancer, clients send no writes to a replica that owes this many answers.
const BACKLOG: usize = 12;

/// Only the provider's short `expires_in` makes sessions refresh. The grace outlasts any fault, since a client that got
/// no answer must present its refresh token again.
pub fn config(provider: &Provider, replica: usize) -> String {
    format!(
        "workers = 1\nlog.access = false\nsession.token_lifetime = \"24h\"\nsession.refresh_grace = \"5m\"\n\
         limits.sign_in_rate = \"100000/1m\"\nlimits.login_attempts = 100000\n{LOCAL}{}",
        provider.config(replica)
    )
}

/// A credential, as its holder has it.
#[derive(Clone)]
struct Held {
    index: usize,
    kind: Kind,
    /// A username, a token, an access token or a `Cookie` header.
    secret: String,
    /// A user's or token's id, or a refresh token.
    handle: String,
}

struct Shared {
    recorder: Arc<Recorder>,
    http: Client,
    origins: Vec<String>,
    owed: Vec<AtomicUsize>,
    admin: String,
    held: Mutex<Vec<Held>>,
    names: AtomicUsize,
    is_stopping: AtomicBool,
}

pub struct Clients {
    shared: Arc<Shared>,
    tasks: JoinSet<()>,
}

impl Clients {
    pub async fn start(replicas: &[Gateway], recorder: Arc<Recorder>, seed: u64) -> Self {
        let admin = wait_for("the admin signs in", async || {
            let body = json!({ "username": ADMIN, "password": PASSWORD });
            let reply = replicas[0].post("/_auth/session").json(&body).await;
            (reply.status != 503).then(|| reply.string("access_token"))
        });
        let shared = Arc::new(Shared {
            recorder,
            http: Client::new(),
            origins: replicas.iter().map(|replica| replica.origin.clone()).collect(),
            owed: replicas.iter().map(|_| AtomicUsize::new(0)).collect(),
            admin: admin.await,
            held: Mutex::default(),
            names: AtomicUsize::new(0),
            is_stopping: AtomicBool::new(false),
        });
        let mut random = Rng::with_seed(seed);
        let tasks =
            KINDS.iter().take(4 * replicas.len()).map(|kind| shared.clone().work(*kind, random.fork())).collect();
        Self { shared, tasks }
    }

    /// Records faults that overlap, or one, and whether service returns afterwards.
    pub async fn endure(&self, faults: &[Fault], lasting: impl Future<Output = ()>) -> bool {
        let (shared, recorder) = (&self.shared, &self.shared.recorder);
        let began = recorder.now();
        lasting.await;
        let ended = recorder.now();
        let probes = join_all((0..shared.origins.len()).map(async |replica| {
            while !shared.serves_a_newcomer(replica).await {
                sleep(STEP).await;
            }
        }));
        let recovered = timeout(DEADLINE, probes).await.ok().map(|_| recorder.now());
        recorder.lock().outages.extend(faults.iter().map(|&fault| Outage { fault, began, ended, recovered }));
        recovered.is_some()
    }

    pub fn record_so_far(&self) -> Record {
        self.shared.recorder.lock().clone()
    }

    /// Waits for three more acknowledged revocations.
    pub async fn until_some_are_revoked(&self) {
        let is_ack = |answer: &&Answer| answer.action == Action::Revoke && answer.is_yes();
        let count = || self.shared.recorder.lock().answers.iter().filter(is_ack).count();
        let before = count();
        eventually("clients revoke", async || count() >= before + 3).await;
    }

    /// Waits until a write is answered with a 503.
    pub async fn until_a_write_is_refused(&self) {
        let (recorder, since) = (&self.shared.recorder, self.shared.recorder.now());
        let is_refused =
            |answer: &Answer| answer.sent > since && answer.action != Action::Use && answer.status == Some(503);
        eventually("a write is refused", async || recorder.lock().answers.iter().any(is_refused)).await;
    }

    /// Stops the clients, and then gets a yes or a no about every credential from every replica.
    pub async fn finish(self) -> Record {
        let shared = &self.shared;
        shared.is_stopping.store(true, SeqCst);
        if shared.recorder.lock().outages.iter().all(|outage| outage.recovered.is_some()) {
            timeout(DEADLINE, self.tasks.join_all()).await.expect("the clients are stuck");
            sleep(STALENESS).await;
            let all = shared.held.lock().clone();
            let sweep = stream::iter(&all).for_each_concurrent(8, async |held| {
                for replica in 0..shared.origins.len() {
                    let is_decided = async || shared.present(held, replica).await.is_some();
                    eventually(&format!("replica {replica} decides on credential {}", held.index), is_decided).await;
                }
            });
            sweep.await;
        }
        shared.recorder.lock().clone()
    }
}

/// What a client does.
impl Shared {
    async fn work(self: Arc<Self>, kind: Kind, mut random: Rng) {
        while !self.is_stopping.load(SeqCst) {
            let Some(mut held) = self.create(kind, self.choose(&mut random)).await else {
                sleep(STEP).await;
                continue;
            };
            for _ in 0..random.usize(2..if kind == Kind::Cookie { 16 } else { 8 }) {
                self.step(&held, &mut random).await;
                if kind == Kind::Pair && random.bool() {
                    self.refresh(&mut held, &mut random).await;
                }
            }
            if random.usize(..3) > 0 {
                while !self.revoke(&held, self.choose(&mut random)).await {
                    sleep(STEP).await;
                }
                tokio::spawn(self.clone().keep_trying(held));
            }
        }
    }

    /// Uses it on all replicas at once, and an older credential on one. A paused replica holds up nobody.
    async fn step(self: &Arc<Self>, held: &Held, random: &mut Rng) {
        self.present_everywhere(held);
        let older = random.choice(self.held.lock().iter()).unwrap().clone();
        if older.kind != Kind::User {
            self.present_meanwhile(older, random.usize(..self.origins.len()));
        }
        sleep(STEP * (0.5 + random.f64())).await;
    }

    /// At once, and on both sides of the bound.
    async fn keep_trying(self: Arc<Self>, revoked: Held) {
        for pause in [0.0, STALENESS / 2.0, STALENESS / 2.0, STALENESS / 2.0] {
            sleep(pause).await;
            self.present_everywhere(&revoked);
        }
    }

    fn present_everywhere(self: &Arc<Self>, held: &Held) {
        (0..self.origins.len()).for_each(|replica| self.present_meanwhile(held.clone(), replica));
    }

    fn present_meanwhile(self: &Arc<Self>, held: Held, replica: usize) {
        // A sign-in costs several writes, and more of them would bury a replica that is merely slow.
        if held.kind == Kind::User && self.owed[replica].load(SeqCst) >= BACKLOG / 3 {
            return;
        }
        let shared = self.clone();
        tokio::spawn(async move { shared.present(&held, replica).await });
    }

    fn choose(&self, random: &mut Rng) -> usize {
        let (first, count) = (random.usize(..self.origins.len()), self.origins.len());
        let mut replicas = (first..first + count).map(|replica| replica % count);
        replicas.find(|replica| self.owed[*replica].load(SeqCst) < BACKLOG).unwrap_or(first)
    }

    async fn serves_a_newcomer(&self, replica: usize) -> bool {
        let Some(held) = self.create(Kind::Cookie, replica).await else { return false };
        self.present(&held, replica).await.is_some_and(|reply| reply.status == 200)
    }
}

/// The requests. Each gives `None` for a 503 or no answer.
impl Shared {
    async fn send(
        &self,
        action: Action,
        held: Option<&Held>,
        replica: usize,
        request: impl Future<Output = reqwest::Result<Reply>>,
    ) -> Option<Reply> {
        self.owed[replica].fetch_add(1, SeqCst);
        let sent = self.recorder.now();
        let reply = request.await.ok();
        self.owed[replica].fetch_sub(1, SeqCst);
        let (credential, status) = (held.map(|held| held.index), reply.as_ref().map(|reply| reply.status));
        let answer = Answer { action, credential, replica, sent, received: self.recorder.now(), status };
        self.recorder.lock().answers.push(answer);
        reply.filter(|reply| reply.status != 503)
    }

    fn url(&self, replica: usize, path: &str) -> String {
        format!("{}/_auth{path}", self.origins[replica])
    }

    fn hold(&self, kind: Kind, account: &str, secret: String, handle: String) -> Held {
        let mut record = self.recorder.lock();
        let held = Held { index: record.credentials.len(), kind, secret, handle };
        record.credentials.push(Credential { kind, account: account.into() });
        self.held.lock().push(held.clone());
        held
    }

    /// A token needs a session, which needs a user. Those are recorded too, and never revoked.
    async fn create(&self, kind: Kind, replica: usize) -> Option<Held> {
        let name = format!("user{}", self.names.fetch_add(1, SeqCst));
        if kind == Kind::Cookie {
            return self.sign_in_at_provider(&name, replica).await;
        }
        let post = async |path, bearer, body| {
            let request = self.http.post(&self.url(replica, path)).bearer(bearer).json(&body);
            self.send(Action::Create, None, replica, request.try_send()).await.filter(|reply| reply.status == 201)
        };
        let user = post("/users", &self.admin, json!({ "username": name, "password": PASSWORD })).await?;
        let user = self.hold(Kind::User, &name, name.clone(), user.string("id"));
        if kind == Kind::User {
            return Some(user);
        }
        let pair = self.present(&user, replica).await.filter(|reply| reply.status == 200)?;
        let pair = self.hold(Kind::Pair, &name, pair.string("access_token"), pair.string("refresh_token"));
        if kind == Kind::Pair {
            return Some(pair);
        }
        let token = post("/tokens", &pair.secret, json!({ "name": "script", "scopes": ["*"] })).await?;
        Some(self.hold(Kind::Token, &name, token.string("token"), token.string("id")))
    }

    async fn sign_in_at_provider(&self, account: &str, replica: usize) -> Option<Held> {
        let browser = Client::new();
        let visit = async |path: &str| {
            let request = browser.visit(&self.url(replica, path)).header("host", &self.origins[0]["http://".len()..]);
            self.send(Action::Create, None, replica, request.try_send()).await.filter(Reply::is_redirect)
        };
        let authorization: url::Url = visit("/login/company?rd=/").await?.location().parse().unwrap();
        let parameter = |name| authorization.query_pairs().find(|pair| pair.0 == name).unwrap().1.into_owned();
        let query = [("code", provider::code(account, &parameter("nonce"))), ("state", parameter("state"))];
        visit(&format!("/callback?{}", serde_urlencoded::to_string(query).unwrap())).await?;
        Some(self.hold(Kind::Cookie, account, format!("{COOKIE}={}", browser.cookie(COOKIE)?), String::new()))
    }

    async fn present(&self, held: &Held, replica: usize) -> Option<Reply> {
        let page = self.http.get(&self.origins[replica]).header("accept", "application/json");
        let request = match held.kind {
            Kind::User => {
                let body = json!({ "username": held.secret, "password": PASSWORD });
                self.http.post(&self.url(replica, "/session")).json(&body)
            }
            Kind::Token | Kind::Pair => page.bearer(&held.secret),
            Kind::Cookie => page.header("cookie", &held.secret),
        };
        self.send(Action::Use, Some(held), replica, request.try_send()).await
    }

    async fn refresh(&self, held: &mut Held, random: &mut Rng) {
        loop {
            let (replica, body) = (self.choose(random), json!({ "refresh_token": held.handle }));
            let request = self.http.post(&self.url(replica, "/session/refresh")).json(&body);
            match self.send(Action::Refresh, Some(held), replica, request.try_send()).await {
                Some(pair) if pair.status == 200 => {
                    (held.secret, held.handle) = (pair.string("access_token"), pair.string("refresh_token"));
                    self.held.lock()[held.index] = held.clone();
                    return;
                }
                Some(_) => return,
                None => sleep(STEP).await,
            }
        }
    }

    async fn revoke(&self, held: &Held, replica: usize) -> bool {
        let call = |method, path: &str| self.http.request(method, &self.url(replica, path));
        let request = match held.kind {
            Kind::User => {
                call("PATCH", &format!("/users/{}", held.handle)).bearer(&self.admin).json(&json!({ "disabled": true }))
            }
            Kind::Token => call("DELETE", &format!("/tokens/{}", held.handle)).bearer(&self.admin),
            Kind::Pair => call("DELETE", "/session").bearer(&held.secret),
            Kind::Cookie => {
                call("POST", "/logout").header("cookie", &held.secret).header("sec-fetch-site", "same-origin")
            }
        };
        self.send(Action::Revoke, Some(held), replica, request.try_send()).await.is_some()
    }
}
