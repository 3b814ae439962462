//! No form gets a token from the token endpoint, or an active one from introspection, unless Doorward has issued one.
//! None is a fault of the server's. The input is an `Authorization` value, then the form on the next line.

use serde_json::{Value, json};

use super::{gateway, request};
use crate::gateway::app::App;
use crate::gateway::proxy::Content;
use crate::platform::web::{Client, Peer, RequestInfo, Target};
use crate::portal::LogFields;

pub fn run(input: &[u8]) {
    let Some(at) = input.iter().position(|byte| *byte == b'\n') else { return };
    let (authorization, form) = input.split_at(at);
    for endpoint in ["/oauth/token", "/oauth/introspect", "/oauth/device"] {
        gateway::with(async |app| post(app, endpoint, authorization, form.trim_ascii()).await);
    }
}

async fn post(app: &App, endpoint: &str, authorization: &[u8], form: &[u8]) {
    let start = format!(
        "/_auth{endpoint}\nhost: app.example.com\ncontent-type: application/x-www-form-urlencoded\nauthorization:"
    );
    let mut head = request(&[start.as_bytes(), authorization].concat()).unwrap();
    head.method = http::Method::POST;
    let client = Client::of(&head.headers, &Peer::new(([192, 0, 2, 1], 1).into(), false, 0), &[], None);
    let Ok(target) = Target::parse(&head, &client, &app.config.site) else { return };
    let request = RequestInfo { headers: &head.headers, target: &target, client: &client };
    let body = Content::Whole(form.to_vec().into());
    let response = match app.endpoints.serve(endpoint.into(), request, body, &mut LogFields::default()).await {
        Ok(response) => response,
        Err(refusal) => return assert!(matches!(refusal.reason.status().as_u16(), 400 | 401), "{refusal}"),
    };
    let status = response.status().as_u16();
    let body = axum::body::to_bytes(response.into_body(), 4096).await.unwrap();
    let answer: Value = serde_json::from_slice(&body).unwrap();
    match status {
        200 if endpoint == "/oauth/device" => assert!(answer["device_code"].is_string(), "{answer}"),
        200 => assert_eq!(answer, json!({ "active": false })),
        _ => assert!(matches!(status, 400 | 401) && answer["error"].is_string(), "{status} {answer}"),
    }
}
