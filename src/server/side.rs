//! The two small listeners beside the main one: metrics and probes, and plain HTTP that redirects to HTTPS.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, HOST};
use http::request::Parts;
use http::{Request, StatusCode};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::acme;
use crate::gateway::app::{App, Base};
use crate::platform::base::refusal::Reason;
use crate::platform::telemetry::metrics;
use crate::platform::web::budget::MAX_HEAD;
use crate::platform::web::parse_host;
use crate::portal::{pages, public};

const MAX_CONNECTIONS: usize = 1000;
const TIME: Duration = Duration::from_secs(10);

/// One request to a connection.
pub async fn serve<F: Future<Output = Response> + Send + 'static>(
    listener: TcpListener,
    base: Arc<Base>,
    answer: impl Fn(Arc<App>, Parts) -> F + Clone + Send + 'static,
) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(super::RETRY).await;
            continue;
        };
        let (Ok(place), app) = (places.clone().try_acquire_owned(), base.app()) else { continue };
        let answer = answer.clone();
        let service = service_fn(move |request: Request<_>| {
            let answer = answer(app.clone(), request.into_parts().0);
            async { Ok::<_, Infallible>(answer.await) }
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(MAX_HEAD)
            .serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move { (timeout(TIME, connection).await, place) });
    }
}

/// A probe can ask here with no TLS and no PROXY header. `stop` is cancelled once the main listener has closed.
pub async fn monitor(app: Arc<App>, head: Parts, stop: CancellationToken) -> Response {
    let answer = match head.uri.path() {
        "/metrics" => Ok(scrape(&app).await),
        "/healthz" => public::health().await,
        "/readyz" if stop.is_cancelled() => Err(Reason::Busy.says("Doorward is shutting down.")),
        "/readyz" => public::check_ready(&app.authority, &app.records, &app.base.is_prepared).await,
        _ => Err(Reason::NotFound.says("This listener has /metrics, /healthz and /readyz.")),
    };
    answer.unwrap_or_else(|refusal| (refusal.reason.status(), format!("{}\n", refusal.detail)).into_response())
}

async fn scrape(app: &App) -> Response {
    let certificates = app.config.tls.iter().flat_map(|tls| tls.certificates.all());
    let state = metrics::State {
        is_store_up: app.records.store.check_live().is_ok(),
        is_store_writable: timeout(Duration::from_secs(1), app.records.check_writable())
            .await
            .is_ok_and(|tried| tried.is_ok()),
        servers: app.proxy.servers().map(|(upstream, server, is_up)| (upstream.into(), server.into(), is_up)).collect(),
        included: app.config.included.outcomes().map(|(file, problem)| (file.into(), problem.is_none())).collect(),
        certificates_end: certificates.filter_map(|key| Some(crate::config::validity(key.cert.first()?)?.1)).min(),
    };
    ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::render(state)).into_response()
}

pub async fn redirect(app: Arc<App>, head: Parts) -> Response {
    if let Some(token) = head.uri.path().strip_prefix("/.well-known/acme-challenge/")
        && app.config.tls.as_ref().is_some_and(|tls| tls.acme.is_some())
    {
        return acme::proof(&app.records, token).await.ok_or(StatusCode::NOT_FOUND).into_response();
    }
    // Only ever to one of our own hosts.
    let site = &app.config.site;
    let host = head.headers.get(HOST).and_then(|host| parse_host(host.to_str().ok()?));
    let origin = host.and_then(|host| site.origin_of(&host)).unwrap_or(site.origin.as_str().into());
    let rest = head.uri.path_and_query().map(|all| all.as_str()).filter(|rest| rest.starts_with('/')).unwrap_or("/");
    pages::redirect(StatusCode::PERMANENT_REDIRECT, &format!("{origin}{rest}"))
}
