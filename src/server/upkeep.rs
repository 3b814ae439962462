//! The work that goes on in the background. Each round uses the config that holds then, and a reload interrupts none.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::sleep;

use crate::gateway::app::{App, Base};
use crate::gateway::proxy::HealthChecks;
use crate::identity::oauth::OAuthServer;
use crate::platform::base::time::Time;

const TIDY_EVERY: Duration = Duration::from_secs(2);
const LOOK_UP_EVERY: Duration = Duration::from_secs(5);
const RESUME_EVERY: Duration = Duration::from_secs(2);
const CHECK_KEYS_EVERY: Duration = Duration::from_secs(1);
const RETRY_KEYS_AFTER: Duration = Duration::from_secs(60);

pub async fn forever(base: Arc<Base>) {
    tokio::join!(
        check_health(&base),
        every(TIDY_EVERY, &base, |app| async move { app.proxy.tidy() }),
        every(LOOK_UP_EVERY, &base, |app| async move { app.proxy.follow_names().await }),
        every(RESUME_EVERY, &base, |app| async move { _ = app.actions.changes.resume_all().await }),
        every(CHECK_KEYS_EVERY, &base, advance_keys),
        OAuthServer::tell_apps(|| base.app().oauth.clone()),
    );
}

async fn every<F: Future<Output = ()>>(pause: Duration, base: &Base, round: impl Fn(Arc<App>) -> F) {
    loop {
        sleep(pause).await;
        round(base.app()).await;
    }
}

async fn advance_keys(app: Arc<App>) {
    if app.base.is_prepared.load(Ordering::SeqCst) && app.actions.changes.advance_keys(Time::now()).await.is_err() {
        // Each try may leave a change to be resumed.
        drop(app);
        sleep(RETRY_KEYS_AFTER).await;
    }
}

async fn check_health(base: &Base) {
    let mut checks = HealthChecks::default();
    loop {
        let app = base.app();
        checks.follow(&app.proxy);
        app.replaced.cancelled().await;
    }
}
