//! The tables that say how long things last, and how many there may be.

use std::num::{NonZeroU32, NonZeroUsize};

use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::parser::{Grace, Period, Rate};
use crate::platform::web::SameSite;

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Session {
    /// The cookie's name. By default `doorward_session`, or `k8shell-session` with `[k8shell]`.
    pub cookie: Option<String>,
    /// Shares one cookie with every host under this domain, which is less safe than a cookie for each.
    pub cookie_domain: Option<String>,
    /// With `strict`, a link from another site arrives without the cookie. `none` needs https, and lets other sites
    /// embed your app.
    pub same_site: SameSite,
    /// A session ends this long after sign-in.
    pub lifetime: Period,
    /// A session ends this long after its last recorded use. Use is recorded every tenth of this, or every five minutes
    /// if that is shorter.
    pub idle: Period,
    /// The lifetime of an access token, and of a session's JWT. A provider's shorter `expires_in` replaces it.
    pub token_lifetime: Period,
    /// A new sign-in ends the user's older sessions. A terminal's does not end the session that approved it.
    pub single: bool,
    /// Beyond this many sessions of one user, those unused longest end. A limit above 100 is accurate to about 1%.
    pub max_per_user: NonZeroU32,
    /// A refresh token that is reused within this time, and 100 rotations, returns the newest one. A later reuse ends
    /// the session. It may be `"0s"`.
    pub refresh_grace: Grace,
}

impl Default for Session {
    fn default() -> Self {
        Self {
            cookie: None,
            cookie_domain: None,
            same_site: SameSite::Lax,
            lifetime: Period::days(7),
            idle: Period::days(1),
            token_lifetime: Period::minutes(30),
            single: false,
            max_per_user: const { NonZeroU32::new(10_000).unwrap() },
            refresh_grace: Period::seconds(10).into(),
        }
    }
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// The wrong passwords for one account, from one address, that cause a lockout.
    pub login_attempts: NonZeroU32,
    /// How long a lockout lasts.
    pub lockout: Period,
    /// The limit on sign-in requests from one address.
    pub sign_in_rate: Rate,
    /// The limit on requests from one address to Doorward's own endpoints, except health checks and forward-auth.
    pub api_rate: Rate,
    /// The limit on invalid credentials from one address.
    pub bad_credential_rate: Rate,
    /// How many password hashes a replica computes at once. Up to 500 more wait, and the rest get 429.
    pub password_hashes: NonZeroUsize,
    /// The most client connections. Further ones get 503, or are closed when TLS is on.
    pub connections: NonZeroUsize,
    /// The memory for bodies that wait for slow clients.
    pub backlog_mib: NonZeroUsize,
    /// The memory for the cache of credentials.
    pub cache_mib: NonZeroU32,
    /// Lists of users, sessions or tokens are sorted up to this length. Each item of a sorted list stays in memory.
    pub sorted_list_size: usize,
    /// The time for each of the TLS handshake, the request headers, and a body sent to Doorward's own endpoints.
    pub header_timeout: Period,
    /// How long a connection may be idle between requests.
    pub keep_alive: Period,
    /// How long a connection may carry no data during a request or WebSocket.
    pub silence: Period,
    /// The time for one call to a provider or issuer. A refresh continues in the background for up to six times this.
    pub provider_timeout: Period,
    /// How long Doorward waits for open requests and streams after SIGTERM.
    pub drain: Period,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            login_attempts: const { NonZeroU32::new(10).unwrap() },
            lockout: Period::minutes(15),
            sign_in_rate: Rate::per_minute(const { NonZeroU32::new(600).unwrap() }),
            api_rate: Rate::per_minute(const { NonZeroU32::new(12_000).unwrap() }),
            bad_credential_rate: Rate::per_minute(const { NonZeroU32::new(3000).unwrap() }),
            password_hashes: const { NonZeroUsize::new(2).unwrap() },
            connections: const { NonZeroUsize::new(20_000).unwrap() },
            backlog_mib: const { NonZeroUsize::new(256).unwrap() },
            cache_mib: const { NonZeroU32::new(192).unwrap() },
            sorted_list_size: 50_000,
            header_timeout: Period::seconds(10),
            keep_alive: Period::seconds(75),
            silence: Period::minutes(60),
            provider_timeout: Period::seconds(10),
            drain: Period::seconds(25),
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    /// How long audit records are kept.
    pub retention: Period,
}

impl Default for Audit {
    fn default() -> Self {
        Self { retention: Period::days(90) }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Keys {
    /// How often the signing keys are replaced.
    pub rotate_every: Period,
}

impl Default for Keys {
    fn default() -> Self {
        Self { rotate_every: Period::days(90) }
    }
}
