//! A backend that signs in the connection, as NTLM and Negotiate do, and answers whoever uses it next as that user.

use std::convert::Infallible;
use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http1::SendRequest;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use crate::support::{ADMIN, Body, Gateway, LOCAL, free_port, full};

const ROUTES: &str = "[[routes]]\npath = '/open/*'\nupstream = 'app'\nallow = ['anyone']\n\
                      [[routes]]\nupstream = 'app'\npass_authorization = true\n";

#[derive(Default)]
struct Connection {
    was_challenged: bool,
    user: Option<String>,
}

impl Connection {
    /// NTLM takes two requests on one connection. With Negotiate, the token stands for the user's name.
    fn answer(&mut self, request: &Request<Incoming>) -> Response<Body> {
        let given = request.headers().get("authorization").and_then(|value| value.to_str().ok()?.split_once(' '));
        let mut challenge = "NTLM".to_owned();
        match given.map(|(scheme, token)| (scheme, token, BASE64_STANDARD.decode(token).unwrap_or_default())) {
            Some(("NTLM", _, message)) if message[8] == 1 => {
                // The signature and type; no target; Unicode and NTLM as flags; the nonce.
                let reply = [&b"NTLMSSP\0\x02\0\0\0"[..], &[0; 8], &[1, 2, 0, 0], b"12345678"].concat();
                (self.was_challenged, challenge) = (true, format!("NTLM {}", BASE64_STANDARD.encode(reply)));
            }
            Some(("NTLM", _, message)) if self.was_challenged => {
                let name = message[usize::from(message[40])..].iter().take(message[36].into());
                self.user = Some(name.filter(|byte| **byte != 0).map(|byte| char::from(*byte)).collect());
            }
            Some((scheme, name, _)) if scheme != "NTLM" => self.user = Some(name.into()),
            _ => {}
        }
        match &self.user {
            Some(user) => Response::new(full(user.clone())),
            None => Response::builder().status(401).header("www-authenticate", challenge).body(full("nobody")).unwrap(),
        }
    }
}

/// Two servers, so that a caller must also come back to the same one.
async fn start(scheme: &str, top: &str) -> (Gateway, JoinSet<()>) {
    let (ports, mut servers) = ([free_port(), free_port()], JoinSet::new());
    for port in ports {
        let listener = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
        servers.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                let state = Arc::new(Mutex::new(Connection::default()));
                let service =
                    service_fn(move |request| std::future::ready(Ok::<_, Infallible>(state.lock().answer(&request))));
                let builder = auto::Builder::new(TokioExecutor::new());
                connections.spawn(async move { builder.serve_connection(TokioIo::new(stream), service).await });
            }
        });
    }
    let urls = ports.map(|port| format!("{scheme}://127.0.0.1:{port}"));
    (Gateway::start(&format!("workers = 1\n{top}\nupstreams.app.servers = {urls:?}\n{LOCAL}{ROUTES}")).await, servers)
}

/// One connection to the gateway.
struct Line(SendRequest<Body>);

impl Line {
    async fn open(gateway: &Gateway) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", gateway.port)).await.unwrap();
        let (sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    /// Whom the backend takes the request for.
    async fn user(&mut self, path: &str, headers: &[(&str, &str)]) -> String {
        let request = Request::get(path).header("host", "127.0.0.1");
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        self.0.ready().await.unwrap();
        let response = self.0.send_request(request.body(full("")).unwrap()).await.unwrap();
        String::from_utf8(response.into_body().collect().await.unwrap().to_bytes().into()).unwrap()
    }
}

async fn assert_strangers_are_nobody(gateway: &Gateway, path: &str, headers: &[(&str, &str)]) {
    for _ in 0..4 {
        assert_eq!(Line::open(gateway).await.user(path, headers).await, "nobody");
    }
}

#[tokio::test]
async fn curl_signs_in_with_ntlm_and_stays_signed_in_and_the_next_client_is_not() {
    let (gateway, _servers) = start("http", "").await;
    let mut curl = tokio::process::Command::new("curl");
    let url = gateway.url("/open/x");
    let output = curl.args(["-sS", "--noproxy", "*", "--ntlm", "-u", "ana:secret", &url, &url]).output().await.unwrap();

    assert_eq!(String::from_utf8_lossy(&output.stdout), "anaana", "{output:?}");
    assert_strangers_are_nobody(&gateway, "/open/x", &[]).await;
}

#[tokio::test]
async fn such_a_connection_belongs_to_one_client_connection_and_one_caller() {
    let (gateway, _servers) = start("http", "").await;
    gateway.add_user("bo", &[]).await;
    let (admin, bo) = (gateway.cookie(ADMIN).await, gateway.cookie("bo").await);
    for scheme in ["Negotiate", "negotiate", "Kerberos"] {
        let mut line = Line::open(&gateway).await;
        assert_eq!(line.user("/", &[("cookie", &admin), ("authorization", &format!("{scheme} boss"))]).await, "boss");

        for _ in 0..3 {
            assert_eq!(line.user("/", &[("cookie", &bo)]).await, "nobody");
            assert_eq!(line.user("/open/x", &[]).await, "nobody");
            assert_eq!(line.user("/", &[("cookie", &admin)]).await, "boss");
        }
        assert_strangers_are_nobody(&gateway, "/", &[("cookie", &admin)]).await;
    }
}

#[tokio::test]
async fn strangers_on_a_load_balancers_connection_and_users_of_an_http2_backend_share_none() {
    for (scheme, top) in [("http", "trusted_proxies = ['127.0.0.1']"), ("h2c", "")] {
        let (gateway, _servers) = start(scheme, top).await;
        let mut line = Line::open(&gateway).await;
        assert_eq!(line.user("/open/x", &[("authorization", "Negotiate boss")]).await, "boss");
        for _ in 0..4 {
            assert_eq!(line.user("/open/x", &[]).await, "nobody", "{scheme}");
        }
    }
}

#[tokio::test]
async fn a_backends_own_authorization_on_an_open_route_is_no_guess() {
    let (gateway, _servers) = start("http", "limits.bad_credential_rate = '2/1h'").await;
    let (_, token) = gateway.personal_token(ADMIN, &["*"]).await;
    for at in 0..10 {
        gateway.get("/open/x").header("authorization", format!("Negotiate user{at}")).await.expect(200);
        gateway.get("/open/x").bearer(&format!("opaque{at}")).await.expect(200);
    }
    gateway.get("/_auth/user").bearer(&token).await.expect(200);
}
