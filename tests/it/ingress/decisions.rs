//! The same requests get the same decisions from the proxy, and through each real ingress.

use futures_util::future::join_all;
use serde_json::json;

use super::servers::Ingress;
use super::{ROUTES, trusting};
use crate::backends::issuer::{ISSUER, jwt};
use crate::support::{ADMIN, Backend, Gateway, LOCAL, free_port, raw};

const WAYS: [&str; 6] = ["proxy", "nginx", "caddy", "traefik", "envoy", "envoy_grpc"];

const MORE_ROUTES: &str = r#"
[[routes]]
path = "/home/{user}/*"
name = "app"
owner = "user"

[[routes]]
path = "/hooks/*"
name = "app"
allow = ["token"]

[[routes]]
path = "/office/*"
name = "app"
allow = ["network"]
networks = ["203.0.113.0/24"]

[[routes]]
path = "/live"
upstream = "live"
websocket_query = "token"

[[routes]]
path = "/orders/*"
upstream = "live"
"#;

const PAGE: &str = "Sec-Fetch-Mode: navigate|Sec-Fetch-Dest: document|Accept: text/html";
const SOCKET: &str =
    "Connection: Upgrade|Upgrade: websocket|Sec-WebSocket-Version: 13|Sec-WebSocket-Key: MDEyMzQ1Njc4OWFiY2RlZg==";

/// A request, its headers, and its status with the user whom the backend is told of.
const TABLE: &[(&str, &str, &str)] = &[
    ("GET /public/a", "", "200 nobody"),
    ("GET /public/a", "$ANA", "200 ana"),
    ("GET /public/a", "Cookie: doorward_session=ended", "200 nobody"),
    ("GET /public/a", "X-Forwarded-User: admin", "200 nobody"),
    ("GET /public/a", "Authorization: Bearer the-apps-own", "200 nobody"),
    ("PUT /public/a", "$ANA", "404"),
    ("GET /nowhere", "$ANA", "404"),
    ("GET /app/a", "", "401"),
    ("GET /app/a", "$PAGE", "302"),
    ("POST /app/a", "$PAGE", "401"),
    ("GET /app/a", "$ANA", "200 ana"),
    ("GET /app/a", "$ANA|Authorization: Bearer wrong", "401"),
    ("GET /app/a", "$ANA; doorward_session=another", "400"),
    ("GET /app/a", "Authorization: Bearer $READER", "200 ana"),
    ("GET /app/a", "X-API-Key: $READER", "200 ana"),
    ("GET /app/a", "X-API-Key: $READER|Authorization: Bearer $READER", "400"),
    ("POST /app/a", "X-API-Key: $READER", "403"),
    ("GET /app/a?_method=POST", "X-API-Key: $READER", "403"),
    ("GET /app/a", "X-API-Key: $READER|$SOCKET", "403"),
    ("GET /app/a", "$ANA|$SOCKET", "101 ana"),
    ("GET /app/a", "$ANA|$SOCKET|Origin: https://other.test", "403"),
    ("POST /app/a", "$ANA|Sec-Fetch-Site: same-origin", "200 ana"),
    ("POST /app/a", "$ANA|Sec-Fetch-Site: cross-site", "403"),
    ("POST /app/a", "$ANA|Origin: https://other.test", "403"),
    ("PUT /shared/a", "$ANA|Origin: https://spa.test", "200 ana"),
    ("OPTIONS /shared/a", "Origin: https://spa.test|Access-Control-Request-Method: PUT", "204"),
    ("OPTIONS /shared/a", "Origin: https://other.test|Access-Control-Request-Method: PUT", "401"),
    ("GET /admin/a", "$ANA", "403"),
    ("GET /admin/a", "$ADMIN", "200 admin"),
    ("DELETE /app/notes", "$ANA", "403"),
    ("POST /app/notes", "$ANA|X-HTTP-Method-Override: DELETE", "403"),
    ("GET /strong/a", "$ANA", "401"),
    ("GET /strong/a", "$ANA|$PAGE", "302"),
    ("GET /home/ana/a", "$ANA", "200 ana"),
    ("GET /home/admin/a", "$ANA", "403"),
    ("GET /hooks/a", "$ANA", "403"),
    ("GET /hooks/a", "X-API-Key: $READER", "200 ana"),
    ("GET /office/a", "X-Forwarded-For: 203.0.113.1|X-Real-IP: 203.0.113.1", "401"),
    ("GET /app/a", "X-Forwarded-Host: open.test|X-Forwarded-Uri: /public/a|X-Original-URL: http://open.test/", "401"),
    ("POST /live?token=$WRITER", "Sec-WebSocket-Version: 13", "401"),
    ("GET /live?token=$WRITER", "Sec-WebSocket-Key: MDEyMzQ1Njc4OWFiY2RlZg==", "401"),
    ("GET /live?token=$WRITER", "Upgrade: websocket", "401"),
    ("GET /app/a", "Authorization: Bearer $WORKLOAD", "200 ci:robot"),
    ("GET /public/a", "Authorization: Bearer $WORKLOAD", "200 ci:robot"),
    ("GET /orders/a", "Authorization: Bearer $WORKLOAD", "401"),
    ("GET /orders/a", "$ANA", "200 ana"),
    ("GET /limited", "", "200 nobody"),
    ("GET /limited", "X-Forwarded-For: 192.0.2.7", "429"),
];

/// The rows for which one way in decides otherwise.
async fn differences(way: &str) -> Vec<String> {
    let backend = Backend::start().await;
    let routes = format!("{ROUTES}{MORE_ROUTES}[upstreams.live]\nservers = ['{}']\n", backend.url);
    let routes = format!("{routes}{ISSUER}upstreams = ['app']\n");
    let gateway = Gateway::start(&match way {
        "proxy" => {
            let routes = routes.replace("name = \"open\"", "name = \"app\"").replace("name = ", "upstream = ");
            format!("{LOCAL}{}{routes}", backend.upstream())
        }
        _ => format!("{}{LOCAL}{routes}", trusting(way)),
    })
    .await;
    let port = if way == "proxy" { gateway.port } else { free_port() };
    let _ingress = if way == "proxy" { None } else { Some(Ingress::start(way, port, &gateway, &backend).await) };
    gateway.add_user("ana", &[]).await;
    let words = [
        ("$ANA", format!("Cookie: {}", gateway.cookie("ana").await)),
        ("$ADMIN", format!("Cookie: {}", gateway.cookie(ADMIN).await)),
        ("$READER", gateway.personal_token("ana", &["app:read"]).await.1),
        ("$WRITER", gateway.personal_token("ana", &["*"]).await.1),
        ("$WORKLOAD", jwt(json!({}))),
        ("$PAGE", PAGE.into()),
        ("$SOCKET", SOCKET.into()),
    ];

    let mut found = Vec::new();
    for (line, headers, expected) in TABLE {
        let lines: String = headers.split_terminator('|').map(|header| format!("{header}\r\n")).collect();
        let request = format!("{line} HTTP/1.1\r\nHost: 127.0.0.1\r\n{lines}\r\n");
        let request = words.iter().fold(request, |text, (word, value)| text.replace(word, &value.replace('|', "\r\n")));
        let hits = backend.hits();
        let mut decision = raw(port, request).await.status.to_string();
        if backend.hits() > hits {
            let seen = backend.last();
            let user = seen.header("x-forwarded-user").filter(|user| !user.is_empty());
            decision = format!("{decision} {}", user.unwrap_or("nobody"));
        }
        if decision != *expected {
            found.push(format!("{way}: {line} with {headers:?} got {decision}, not {expected}"));
        }
    }
    found
}

#[tokio::test]
async fn the_proxy_each_ingress_and_grpc_decide_alike() {
    let found = join_all(WAYS.map(differences)).await.concat();
    assert!(found.is_empty(), "{found:#?}");
}
