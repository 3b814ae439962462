//! A gateway with no listener and no user, for the targets that go through its endpoints or its store.

use std::sync::{Arc, LazyLock};

use tokio::runtime::{Builder, Runtime};

use super::config;
use crate::gateway::app::{App, Base};

/// The client `shop` may exchange, introspect and use the device flow.
const CLIENT: &str = "
limits = { api_rate = '1000000/1s', sign_in_rate = '1000000/1s', bad_credential_rate = '1000000/1s' }
[clients.shop]
secret = 'a-secret-for-fuzzing'
redirect_uris = ['https://shop.example.com/']
audiences = ['https://orders.example.com']
exchange_from = ['app']
access_token_format = 'jwt'
device_flow = true
";

static GATEWAY: LazyLock<(Runtime, Arc<App>)> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    // The store needs its folder for as long as the process runs.
    let scratch = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tmp");
    std::fs::create_dir_all(scratch).unwrap();
    let folder = tempfile::tempdir_in(scratch).unwrap().keep();
    let config = config(&format!("data_dir = {folder:?}{CLIENT}"));
    let app = runtime.block_on(async {
        let app = Base::start(config, &[]).await.unwrap().app();
        app.prepare().await.unwrap();
        app
    });
    (runtime, app)
});

pub fn with<T>(work: impl AsyncFnOnce(&App) -> T) -> T {
    let (runtime, app) = &*GATEWAY;
    runtime.block_on(work(app))
}
