//! `[tracing]`. The collector is a stand-in, which reads OTLP with OpenTelemetry's own types.

use std::sync::Arc;

use http::Response;
use http_body_util::BodyExt;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use parking_lot::Mutex;
use prost::Message;

use crate::backends::Listener;
use crate::support::{ADMIN, Backend, Gateway, LOCAL, full};

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const PARENT: &str = "00f067aa0ba902b7";

#[tokio::test]
async fn a_request_is_a_span_between_its_callers_and_its_backends_and_holds_no_secret() {
    let (backend, spans) = (Backend::start().await, Arc::new(Mutex::new(Vec::new())));
    let kept = spans.clone();
    let collector = Backend::with(move |request| {
        let kept = kept.clone();
        async move {
            assert_eq!(request.uri().path(), "/v1/traces");
            let export = ExportTraceServiceRequest::decode(request.collect().await.unwrap().to_bytes()).unwrap();
            kept.lock()
                .extend(export.resource_spans.into_iter().flat_map(|all| all.scope_spans).flat_map(|all| all.spans));
            Response::new(full(""))
        }
    })
    .await;
    let gateway =
        Gateway::start(&format!("tracing.otlp_url = '{}'\n{LOCAL}{}", collector.url, backend.upstream())).await;
    let (_, token) = gateway.personal_token(ADMIN, &["*"]).await;
    let seen = gateway
        .get("/report?key=hush")
        .bearer(&token)
        .header("traceparent", format!("00-{TRACE}-{PARENT}-01"))
        .await
        .echo();
    gateway.get("/unsampled").header("traceparent", format!("00-{TRACE}-{PARENT}-00")).await.expect(401);
    gateway.stop().await;

    let spans = spans.lock();
    let [span] = spans.iter().filter(|span| hex::encode(&span.trace_id) == TRACE).collect::<Vec<_>>()[..] else {
        panic!("{spans:?}")
    };
    assert_eq!((&*span.name, &*hex::encode(&span.parent_span_id)), ("GET /*", PARENT));
    assert_eq!(seen.header("traceparent").unwrap(), format!("00-{TRACE}-{}-01", hex::encode(&span.span_id)));
    let all = format!("{spans:?}");
    assert!(format!("{span:?}").contains("\"admin\"") && !all.contains("hush") && !all.contains(&token), "{all}");
}

#[tokio::test]
async fn a_silent_collector_holds_up_neither_requests_nor_the_shutdown() {
    let (backend, collector) = (Backend::start().await, Listener::start().await);
    let gateway =
        Gateway::start(&format!("tracing.otlp_url = '{}'\n{LOCAL}{}", collector.url, backend.upstream())).await;
    let (browser, _held) = (gateway.signed_in(ADMIN).await, collector.accept().await);
    assert!(browser.get("/").await.echo().header("traceparent").is_some());
    gateway.stop().await;
}
