//! Tells apps that a sign-in has ended (OpenID Connect Back-Channel Logout), and tries again until they have heard.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::{Method, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::Semaphore;

use super::OAuthServer;
use crate::identity::session::{AppSignIn, Due, SessionId};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::{OnRestore, Owner, Record};

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
const OLDEST: Duration = Duration::from_secs(24 * 3600);
/// For each app, so that a silent one does not hold up the others.
const CALLS_AT_ONCE: usize = 16;
const CURSOR: &str = "app-sign-ins";

/// The calendar's slots before this one are done.
#[derive(Serialize, Deserialize)]
pub struct Cursor(u64);

impl Record for Cursor {
    const KIND: &'static str = "cursor";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;
}

/// By client.
type Turns = HashMap<String, Arc<Semaphore>>;

impl OAuthServer {
    /// For a grant that has just been made.
    pub async fn watch(&self, id: &SessionId, now: Time) -> Result<(), Refusal> {
        let session = self.sessions.get(id, now).await?;
        let client = session.holder.grant().and_then(|grant| self.config.oauth.client(&grant.client));
        match client.filter(|client| client.backchannel_logout.is_some()) {
            Some(client) => {
                self.sessions.watch_app_sign_in(id, &client.id, &self.subject(&session.user).await?, now).await
            }
            None => Ok(()),
        }
    }

    /// Every replica runs this, and one of them wins each call. `current` gives the server of the config that holds.
    pub async fn tell_apps(current: impl Fn() -> Arc<Self>) {
        let mut turns = Turns::new();
        let mut from = 0;
        let mut looks_back_at = Time::default();
        loop {
            let server = current();
            let now = Time::now();
            turns = server.turns(turns);
            if turns.is_empty() {
                looks_back_at = now;
            } else if now < looks_back_at {
                from = server.sweep(from, &turns).await;
            } else if let Ok(unfinished) = server.look_back(&turns, now).await {
                (from, looks_back_at) = (unfinished, now + MINUTE);
            }
            let memory = server.sessions.memory.clone();
            drop(server);
            _ = tokio::time::timeout(SECOND, memory.app_sign_in_ended.notified()).await;
        }
    }

    /// For each app that wants to be told.
    fn turns(&self, mut earlier: Turns) -> Turns {
        let listening = self.config.oauth.clients.iter().filter(|client| client.backchannel_logout.is_some());
        let new = |id: &String| (id.clone(), Arc::new(Semaphore::new(CALLS_AT_ONCE)));
        listening.map(|client| earlier.remove_entry(&client.id).unwrap_or_else(|| new(&client.id))).collect()
    }

    /// Finds what was due while all replicas were stopped, or was entered by one whose clock is behind.
    async fn look_back(self: &Arc<Self>, turns: &Turns, now: Time) -> Result<u64, Refusal> {
        let settled = Due::slot_of(now - 2 * MINUTE);
        let stored = self.records.get::<Cursor>(CURSOR).await?.map_or(settled, |cursor| cursor.0);
        let unfinished = self.sweep(stored.clamp(Due::slot_of(now - OLDEST), settled), turns).await;
        self.records.store.check_intact().await?;
        self.records.put(CURSOR, &Cursor(unfinished.min(settled))).await.map(|()| unfinished)
    }

    /// Returns the slot to start from next time.
    async fn sweep(self: &Arc<Self>, from: u64, turns: &Turns) -> u64 {
        let now = Time::now();
        let mut unfinished = Due::slot_of(now - 3 * SECOND);
        for slot in from..=Due::slot_of(now) {
            let Ok(mut all) = self.sessions.due_in(slot).await else { return unfinished.min(slot) };
            all.retain(|due| due.at <= now);
            let handled = stream::iter(all).map(|due| self.handle(due, turns)).buffer_unordered(CALLS_AT_ONCE);
            if handled.filter(|outcome| std::future::ready(!matches!(outcome, Ok(true)))).count().await > 0 {
                unfinished = unfinished.min(slot);
            }
        }
        unfinished
    }

    /// False when it must be looked at again.
    async fn handle(self: &Arc<Self>, due: Due, turns: &Turns) -> Result<bool, Refusal> {
        let now = Time::now();
        let grant = due.grant.clone();
        let sign_in = self.records.get::<AppSignIn>(grant.as_str()).await?;
        // Only the place that the record names leads to the next. Any other is a hint to look now.
        let sign_in = sign_in.filter(|sign_in| sign_in.attempts == 0 || sign_in.due_at <= now);
        if let Some((turns, sign_in)) = sign_in.and_then(|sign_in| Some((turns.get(sign_in.client.as_str())?, sign_in)))
        {
            match if sign_in.attempts == 0 { self.lasts_until(&grant, now).await } else { None } {
                Some(_) if now < sign_in.due_at => {}
                Some(at) => _ = self.sessions.put_off(&Due { grant, at }, &sign_in, false).await?,
                None => {
                    let Ok(turn) = turns.clone().try_acquire_owned() else { return Ok(false) };
                    let at = now + (SECOND * (2 << sign_in.attempts.min(12))).min(LONGEST_WAIT);
                    if self.sessions.put_off(&Due { grant: grant.clone(), at }, &sign_in, true).await? {
                        let server = self.clone();
                        tokio::spawn(async move {
                            if let Err(refusal) = server.tell(&grant, &sign_in).await {
                                tracing::warn!(
                                    reason = refusal.to_string(),
                                    "an app has not taken a logout; it is tried again"
                                );
                            }
                            if turn.semaphore().available_permits() == 0 {
                                server.sessions.memory.app_sign_in_ended.notify_one();
                            }
                        });
                    }
                }
            }
        }
        self.sessions.remove_due(&due).await;
        Ok(true)
    }

    /// When to look again, or `None` if the sign-in has ended.
    async fn lasts_until(&self, id: &SessionId, now: Time) -> Option<Time> {
        let check = async {
            let session = self.sessions.get(id, now).await?;
            let browser = self.sessions.get(session.holder.browser().unwrap_or(id), now).await?;
            Ok::<_, Refusal>(
                self.sessions
                    .check_grant(&session, false, now)
                    .await?
                    .fresh_until
                    .min(self.sessions.deadline(&browser)),
            )
        };
        match check.await {
            Ok(until) => Some(until.min(now + self.config.session.token_lifetime.0).max(now + SECOND)),
            Err(refusal) => refusal.is_fault().then(|| now + 10 * SECOND),
        }
    }

    async fn tell(&self, grant: &SessionId, sign_in: &AppSignIn) -> Result<(), Refusal> {
        let client = self.config.oauth.client(&sign_in.client);
        let Some((client, (url, http))) = client.and_then(|client| Some((client, client.backchannel_logout.as_ref()?)))
        else {
            return Ok(());
        };
        let claims = json!({
            "iss": self.issuer(),
            "aud": client.id,
            "sub": sign_in.subject,
            "sid": grant,
            "iat": Time::now().seconds(),
            "exp": (Time::now() + 2 * MINUTE).seconds(),
            "jti": keys::encode(keys::random::<16>()),
            "events": { "http://schemas.openid.net/event/backchannel-logout": {} },
        });
        let token =
            self.authority.id_signer(client.algorithm).keys().await?.sign("logout+jwt", &claims, Time::now())?;
        match http.send(http.request(Method::POST, url)?.form(&[("logout_token", token)])).await?.status {
            // That is its last word: it has read the token, and will not take it.
            StatusCode::BAD_REQUEST => tracing::warn!(client = client.id, "an app refused a logout token"),
            status if !status.is_success() => {
                return Err(http.fault(format!("`backchannel_logout_uri` answered {status}")));
            }
            _ => {}
        }
        Ok(self.records.delete::<AppSignIn>(grant.as_str()).await?)
    }
}
