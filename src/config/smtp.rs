//! Checks `[smtp]`.

use lettre::message::Mailbox;
use rustls::pki_types::CertificateDer;
use secrecy::SecretString;
use url::Url;

use super::file;
use crate::config::parser::{Checker, Diagnostic};

pub struct Smtp {
    pub from: Mailbox,
    pub host: String,
    pub port: u16,
    pub security: SmtpSecurity,
    pub ca: Vec<CertificateDer<'static>>,
    pub login: Option<(String, SecretString)>,
}

#[derive(PartialEq)]
pub enum SmtpSecurity {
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
        let (security, port) = match (url.scheme(), smtp.tls) {
            ("smtps", _) => (SmtpSecurity::Tls, 465),
            ("smtp", true) => (SmtpSecurity::StartTls, 587),
            ("smtp", false) => (SmtpSecurity::None, 25),
            _ => return Err(wrong()),
        };
        let host = url.host_str().ok_or_else(wrong)?.trim_matches(['[', ']']).to_owned();
        if security == SmtpSecurity::None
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
}
