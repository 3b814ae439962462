//! Emails: plain text, sent in the background.

pub mod smtp;

use backon::Retryable;
use std::sync::Arc;
use std::time::Duration;

use lettre::Message;
use lettre::message::header::ContentType;
use tokio::sync::Semaphore;

use crate::config::Smtp;
use crate::platform::base::background::Background;
use crate::platform::web::Site;

const AT_ONCE: usize = 4;
const MAX_WAITING: usize = 1000;
const RETRIES: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(5)];

pub enum Email<'a> {
    Reset {
        username: &'a str,
        link: &'a str,
    },
    Invitation {
        username: &'a str,
        link: &'a str,
    },
    Welcome {
        username: &'a str,
    },
    Verification {
        username: &'a str,
        link: &'a str,
    },
    /// `what` is a sentence.
    FactorsChanged {
        username: &'a str,
        what: &'a str,
    },
    /// Said by email, because the form must not tell a stranger which accounts exist.
    AlreadyRegistered {
        username: &'a str,
    },
    NameTaken {
        username: &'a str,
    },
}

impl Email<'_> {
    fn subject_and_text(&self, Sender { name, origin, base_url }: &Sender) -> (String, String) {
        const IGNORE: &str = "If that was not you, ignore this email.";
        match self {
            Self::Reset { username, link } => (
                format!("Reset your {name} password"),
                format!(
                    "Someone asked to reset the password of {username}. Choose a new one here:\n\n{link}\n\nThe link works once, and not for long. {IGNORE}"
                ),
            ),
            Self::Invitation { username, link } => (
                format!("You are invited to {name}"),
                format!(
                    "An account has been made for you, with the username {username}. Choose its password here:\n\n{link}\n\nThe link works once."
                ),
            ),
            Self::Welcome { username } => (
                format!("Welcome to {name}"),
                format!("Your account is ready. Sign in with the username {username} at:\n\n{origin}/"),
            ),
            Self::Verification { username, link } => (
                format!("Confirm your email for {name}"),
                format!(
                    "Someone registered the username {username} with this address. Confirm that here:\n\n{link}\n\n{IGNORE}"
                ),
            ),
            Self::FactorsChanged { username, what } => (
                format!("The second factors of your {name} account have changed"),
                format!(
                    "{what}\n\nIf you did not expect this for the account {username}, tell your administrator at once."
                ),
            ),
            Self::AlreadyRegistered { username } => (
                format!("You already have a {name} account"),
                format!(
                    "Someone tried to register with this address, which belongs to {username}. To reset its password:\n\n{base_url}/password/forgot\n\n{IGNORE}"
                ),
            ),
            Self::NameTaken { username } => (
                format!("Choose another username for {name}"),
                format!(
                    "Someone registered the username {username} with this address, but it is taken. Try another:\n\n{base_url}/register\n\n{IGNORE}"
                ),
            ),
        }
    }
}

/// The site, as emails name it.
struct Sender {
    name: String,
    origin: String,
    base_url: String,
}

pub struct Mailer {
    smtp: Option<Arc<Smtp>>,
    sender: Sender,
    background: Background,
    sending: Arc<Semaphore>,
    waiting: Arc<Semaphore>,
}

impl Mailer {
    /// The emails that `old` is still sending count against its limits too.
    pub fn new(smtp: Option<Arc<Smtp>>, site: &Site, background: Background, old: Option<&Self>) -> Self {
        Self {
            smtp,
            sender: Sender { name: site.name.clone(), origin: site.origin.clone(), base_url: site.url("") },
            background,
            sending: old.map_or_else(|| Arc::new(Semaphore::new(AT_ONCE)), |old| old.sending.clone()),
            waiting: old.map_or_else(|| Arc::new(Semaphore::new(MAX_WAITING)), |old| old.waiting.clone()),
        }
    }

    /// Returns at once. A failure goes to the log.
    pub fn post(&self, to: &str, message: &Email<'_>) {
        let delivery = self.deliver(to, message, &RETRIES);
        self.background.spawn(delivery);
    }

    /// Tries once, and says whether the server took it.
    pub async fn send(&self, to: &str, message: &Email<'_>) -> bool {
        self.deliver(to, message, &[]).await
    }

    fn deliver(
        &self,
        to: &str,
        message: &Email<'_>,
        retries: &'static [Duration],
    ) -> impl Future<Output = bool> + Send + use<> {
        let (subject, text) = message.subject_and_text(&self.sender);
        let smtp = self.smtp.clone();
        let origin = self.sender.origin.clone();
        let to = to.to_owned();
        let sending = self.sending.clone();
        let place = self.waiting.clone().try_acquire_owned();
        async move {
            let Some(smtp) = &smtp else { return false };
            let attempt = || async {
                place.as_ref().map_err(|_| "too many emails are waiting")?;
                let message = Message::builder()
                    .from(smtp.from.clone())
                    .to(to.parse().map_err(|_| "the address is malformed")?);
                let message = message.subject(&subject).message_id(Some(format!(
                    "<{}@{}>",
                    crate::platform::keys::random_secret(),
                    smtp.from.email.domain()
                )));
                let message = message.header(ContentType::TEXT_PLAIN).body(format!("{text}\n"));
                let message = message.map_err(|error| error.to_string())?;
                // Someone is waiting for one that has no retries, so it does not queue behind the others.
                let _turn = if retries.is_empty() { None } else { Some(sending.acquire().await) };
                smtp::send(smtp, &origin, Some(message)).await
            };
            let sent = attempt.retry(retries.iter().copied()).when(|_| place.is_ok()).await;
            sent.inspect_err(|reason| tracing::error!(subject, reason, "an email could not be sent; check `[smtp]`"))
                .is_ok()
        }
    }
}
