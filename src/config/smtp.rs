//! Checks `[smtp]`.

use std::time::Duration;

use lettre::message::Mailbox;
use lettre::transport::smtp::authentication::Credentials;
use lettre::transport::smtp::client::{Certificate, CertificateStore, Tls, TlsParameters};
use lettre::{AsyncSmtpTransport, Tokio1Executor};
use rustls::pki_types::CertificateDer;
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::file;
use crate::config_parser::{Checker, Diagnostic};

pub struct Smtp {
    pub from: Mailbox,
    host: String,
    port: u16,
    security: Security,
    ca: Vec<CertificateDer<'static>>,
    login: Option<(String, SecretString)>,
}

#[derive(PartialEq)]
enum Security {
    Tls,
    StartTls,
    None,
}

impl Smtp {
    pub(super) fn check(smtp: file::Smtp, checker: &mut Checker) -> Result<Self, Diagnostic> {
        let fix = r#"write "smtp://host:587" for STARTTLS or "smtps://host:465" for TLS, with the login in `user` and `password`"#;
        let wrong = || Diagnostic::new("smtp.url", "this is not a mail server's address", fix);
        let url = Url::parse(&smtp.url)
            .ok()
            .filter(|url| url.username().is_empty() && url.query().is_none())
            .ok_or_else(wrong)?;
        let (security, port) = match (url.scheme(), smtp.tls.unwrap_or(true)) {
            ("smtps", _) => (Security::Tls, 465),
            ("smtp", true) => (Security::StartTls, 587),
            ("smtp", false) => (Security::None, 25),
            _ => return Err(wrong()),
        };
        let host = url.host_str().ok_or_else(wrong)?.trim_matches(['[', ']']).to_owned();
        if security == Security::None
            && host != "localhost"
            && !host.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
        {
            checker.warn("smtp.tls", "reset links and the login can be read on the way", "turn TLS on");
        }
        let login = match (smtp.user, smtp.password) {
            (Some(user), Some(password)) => Some((user, checker.secret("smtp.password", &password)?)),
            (None, None) => None,
            _ => return Err(Diagnostic::new("smtp", "`user` and `password` go together", "set both, or neither")),
        };
        let from = smtp.from.parse().map_err(|_| {
            Diagnostic::new(
                "smtp.from",
                "this is not an email address",
                r#"write one such as "Acme <sign-in@example.com>""#,
            )
        })?;
        Ok(Self {
            from,
            host,
            port: url.port().unwrap_or(port),
            security,
            ca: checker.ca("smtp", smtp.ca.as_deref())?,
            login,
        })
    }

    pub fn transport(&self) -> Result<AsyncSmtpTransport<Tokio1Executor>, String> {
        let tls = || {
            let mut tls = TlsParameters::builder(self.host.clone());
            for certificate in &self.ca {
                tls = tls
                    .certificate_store(CertificateStore::None)
                    .add_root_certificate(Certificate::from_der(certificate.to_vec())?);
            }
            tls.build_rustls()
        };
        let tls = match self.security {
            Security::Tls => tls().map(Tls::Wrapper),
            Security::StartTls => tls().map(Tls::Required),
            Security::None => Ok(Tls::None),
        };
        let builder = AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(&self.host).port(self.port);
        let mut builder = builder.tls(tls.map_err(|error| error.to_string())?).timeout(Some(Duration::from_secs(10)));
        if let Some((user, password)) = &self.login {
            builder = builder.credentials(Credentials::new(user.clone(), password.expose_secret().into()));
        }
        Ok(builder.build())
    }
}
