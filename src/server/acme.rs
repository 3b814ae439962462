//! Automatic certificates (RFC 8555). The account, the certificate and the challenges are all in the store, so one
//! replica orders, any can be asked for the proof, and all serve the result.

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, Full};
use instant_acme::{BodyWrapper, BytesResponse};
use std::sync::Arc;
use std::time::Duration;

use instant_acme::{
    Account, AccountCredentials, AuthorizationStatus, ChallengeType, Identifier, NewAccount, NewOrder, OrderStatus,
    RetryPolicy,
};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use crate::config::{Acme, Tls, server_config, validity};
use crate::gateway::app::App;
use crate::platform::base::refusal::with_sources;
use crate::platform::base::time::Time;
use crate::platform::keys::{self, tls_provider};
use crate::platform::store::{OnRestore, Owner, Record, Records, Spent};
use crate::platform::web::client::{HttpClient, accepting};

pub const ALPN: &[u8] = b"acme-tls/1";
const ORDER_TIME: Duration = Duration::from_secs(90);
const FIRST_RETRY: Duration = Duration::from_secs(2);
/// Let's Encrypt allows five failures an hour for a name.
const LAST_RETRY: Duration = Duration::from_secs(3600);

type Error = Box<dyn std::error::Error + Send + Sync>;

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Certificate {
    chain: String,
    key: String,
}

impl Record for Certificate {
    const KIND: &'static str = "acme-certificate";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;
}

impl Record for AccountCredentials {
    const KIND: &'static str = "acme-account";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;
}

/// A key authorization, under the token (HTTP-01) or the name (TLS-ALPN-01) that it will be asked for by.
#[derive(Serialize, Deserialize)]
pub struct Proof(String, Time);

impl Record for Proof {
    const KIND: &'static str = "acme-proof";
    const RESTORE: OnRestore<Self> = OnRestore::Replace;
    const OWNER: Owner = Owner::Installation;

    fn expires_at(&self) -> Option<Time> {
        Some(self.1)
    }
}

pub async fn proof(records: &Records, asked_by: &str) -> Option<String> {
    Some(records.get::<Proof>(&keys::fingerprint(&[asked_by])).await.ok()??.0)
}

/// What answers a TLS-ALPN-01 challenge for `name`, if one is under way.
pub async fn challenge_config(records: &Records, name: &str) -> Option<Arc<ServerConfig>> {
    let extension = rcgen::CustomExtension::new_acme_identifier(&keys::sha256(proof(records, name).await?));
    let key = rcgen::KeyPair::generate().ok()?;
    let mut parameters = rcgen::CertificateParams::new([name.to_owned()]).ok()?;
    parameters.custom_extensions = vec![extension];
    let signer = tls_provider().key_provider.load_private_key(PrivateKeyDer::Pkcs8(key.serialize_der().into())).ok()?;
    let certified = CertifiedKey::new(vec![parameters.self_signed(&key).ok()?.der().clone()], signer);
    server_config(Arc::new(SingleCertAndKey::from(certified)), &[ALPN]).ok()
}

enum CertificateState {
    Current,
    /// Waiting for the lease is no success, and must not shorten the pause after a failure.
    Due,
}

/// Keeps the certificate current for as long as the process runs, under whichever config holds.
pub async fn forever(mut app: Arc<App>) {
    let mut pause = FIRST_RETRY;
    loop {
        match &app.config.tls {
            Some(tls @ Tls { acme: Some(acme), .. }) => match step(&app, tls, acme, pause).await {
                Ok(CertificateState::Current) => pause = FIRST_RETRY,
                Ok(CertificateState::Due) => {}
                Err(error) => {
                    tracing::error!(reason = with_sources(&*error), "ACME did not issue a certificate");
                    // The lease holds back the next order. Meanwhile another replica's certificate may come.
                    sleep(FIRST_RETRY).await;
                    pause =
                        if app.records.store.check_live().is_ok() { (pause * 3).min(LAST_RETRY) } else { FIRST_RETRY };
                }
            },
            _ => app.replaced.cancelled().await,
        }
        app = app.base.app();
    }
}

/// Serves what the store has, then either orders a new one or waits for a reason to look again.
async fn step(app: &App, tls: &Tls, acme: &Acme, pause: Duration) -> Result<CertificateState, Error> {
    let records = &app.records;
    let id = keys::fingerprint(&[&acme.directory, &acme.domains.join(" ")]);
    let stamp = records.stamp::<Certificate>(&id);
    let mut renew_at = Time::default();
    let stored = records.get::<Certificate>(&id).await?;
    if let Some(Certificate { chain, key }) = &stored {
        let chain = CertificateDer::pem_slice_iter(chain.as_bytes()).collect::<Result<Vec<_>, _>>()?;
        let (start, end) = chain.first().and_then(validity).ok_or("the stored certificate cannot be read")?;
        let certified = CertifiedKey::from_der(chain, PrivateKeyDer::from_pem_slice(key.as_bytes())?, &tls_provider())?;
        tls.certificates.automatic.store(Some(Arc::new(certified)));
        renew_at = start + start.until(end) * 2 / 3;
    }
    // A corrected config need not sit out the pause that the wrong one earned.
    let settings = format!("{:?}", (&acme.email, &acme.ca, tls.redirect.is_some()));
    let now = Time::now();
    let lease = keys::fingerprint(&["acme order", &id, &settings]);
    if now >= renew_at && records.create(&lease, &Spent(now + ORDER_TIME)).await? {
        // Another replica may have finished between the read and the lease.
        if records.get::<Certificate>(&id).await? != stored {
            records.delete::<Spent>(&lease).await?;
            return Ok(CertificateState::Current);
        }
        let ordered = timeout(ORDER_TIME, order(records, acme, tls.redirect.is_some()))
            .await
            .unwrap_or_else(|late| Err(late.into()));
        if let Ok(certificate) = &ordered {
            records.put(&id, certificate).await?;
            tracing::info!(domains = acme.domains.join(" "), "a certificate was issued");
        }
        // Held on for the pause, so that the other replicas keep it too.
        records.put(&lease, &Spent(Time::now() + if ordered.is_ok() { FIRST_RETRY } else { pause })).await?;
        return ordered.map(|_| CertificateState::Current);
    }
    tokio::select! {
        () = records.store.changes().changed(std::slice::from_ref(&stamp)) => {}
        () = sleep(now.until(renew_at).clamp(Duration::from_secs(1), LAST_RETRY)) => {}
        () = app.replaced.cancelled() => {}
    }
    Ok(if now < renew_at { CertificateState::Current } else { CertificateState::Due })
}

/// The calls to the CA, with the same trust and limits as those to a provider.
struct Calls(Arc<HttpClient>);

impl instant_acme::HttpClient for Calls {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        let (http, (head, body)) = (self.0.clone(), request.into_parts());
        let call = async move {
            let request = http.request(head.method, &head.uri.to_string())?.headers(head.headers);
            let reply = http.send(accepting(request, "*/*").body(body.collect().await?.to_bytes())).await?;
            let mut response = http::Response::new(Full::new(Bytes::from(reply.body)));
            (*response.status_mut(), *response.headers_mut()) = (reply.status, reply.headers);
            Ok::<_, Error>(response.into())
        };
        Box::pin(async { call.await.map_err(instant_acme::Error::Other) })
    }
}

async fn account(records: &Records, acme: &Acme, id: &str) -> Result<Account, Error> {
    let http = HttpClient::new("tls.acme", &acme.ca, ORDER_TIME / 3);
    let builder = Account::builder_with_http(Box::new(Calls(Arc::new(http))));
    if let Some(credentials) = records.get(id).await? {
        return Ok(builder.from_credentials(credentials).await?);
    }
    let contact = acme.email.as_ref().map(|email| format!("mailto:{email}"));
    let contact: Vec<_> = contact.iter().map(String::as_str).collect();
    let new = NewAccount { contact: &contact, terms_of_service_agreed: true, only_return_existing: false };
    let (account, credentials) = builder.create(&new, acme.directory.clone(), None).await?;
    records.put(id, &credentials).await?;
    Ok(account)
}

async fn order(records: &Records, acme: &Acme, has_http: bool) -> Result<Certificate, Error> {
    let account_id = keys::fingerprint(&[&acme.directory]);
    let names: Vec<_> = acme.domains.iter().cloned().map(Identifier::Dns).collect();
    let ordered = account(records, acme, &account_id).await?.new_order(&NewOrder::new(&names)).await;
    if matches!(&ordered, Err(instant_acme::Error::Api(problem)) if problem.r#type.as_ref().is_some_and(|kind| kind.ends_with(":accountDoesNotExist")))
    {
        records.delete::<AccountCredentials>(&account_id).await?;
    }
    let mut order = ordered?;
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status == AuthorizationStatus::Valid {
            continue;
        }
        let kind = if has_http { ChallengeType::Http01 } else { ChallengeType::TlsAlpn01 };
        let mut challenge =
            authorization.challenge(kind).ok_or("the server offers no challenge that Doorward can answer")?;
        let asked_by = if has_http { challenge.token.clone() } else { challenge.identifier().to_string() };
        let proof = Proof(challenge.key_authorization().as_str().into(), Time::now() + ORDER_TIME);
        records.put(&keys::fingerprint(&[&asked_by]), &proof).await?;
        challenge.set_ready().await?;
    }
    let patience = RetryPolicy::new().timeout(ORDER_TIME / 2);
    let said = match order.poll_ready(&patience).await {
        Ok(OrderStatus::Ready) => None,
        Ok(status) => Some(format!("the order is {status:?}")),
        Err(instant_acme::Error::Api(problem)) => Some(problem.to_string()),
        Err(error) => return Err(error.into()),
    };
    if let Some(said) = said {
        let names = acme.domains.join(", ");
        let port = if has_http { 80 } else { 443 };
        return Err(format!("{said}; make sure that {names} can be reached here on port {port}").into());
    }
    let key = order.finalize().await?;
    Ok(Certificate { chain: order.poll_certificate(&patience).await?, key })
}
