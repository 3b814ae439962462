//! Argon2id, a few at a time and off the proxy's threads.

use std::sync::Arc;
use std::time::Duration;

use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{CustomizedPasswordHasher, PasswordVerifier};
use argon2::{Algorithm, Params};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::argon::Argon;
use crate::platform::base::refusal::Refusal;
use crate::platform::keys;

const MAX_WAITING: usize = 500;

pub(super) struct Hasher {
    cost: Params,
    running: Arc<Semaphore>,
    waiting: Semaphore,
}

/// The right to work on one password. The thread that does the work holds it too, so hanging up frees nothing early.
pub(super) struct Turn {
    cost: Params,
    permit: Arc<OwnedSemaphorePermit>,
}

impl Hasher {
    pub fn new(cost: Params, at_once: usize) -> Self {
        Self {
            cost,
            running: Arc::new(Semaphore::new(at_once.min(Semaphore::MAX_PERMITS))),
            waiting: Semaphore::new(MAX_WAITING),
        }
    }

    pub async fn turn(&self) -> Result<Turn, Refusal> {
        let busy =
            |_| Refusal::rate_limited("Too many sign-ins are under way. Try again shortly.", Duration::from_secs(5));
        let _place = self.waiting.try_acquire().map_err(busy)?;
        let permit = self.running.clone().acquire_owned().await.map_err(Refusal::internal)?;
        Ok(Turn { cost: self.cost.clone(), permit: Arc::new(permit) })
    }
}

impl Turn {
    pub async fn hash(&self, password: &str) -> Result<String, Refusal> {
        let password = password.to_owned();
        let cost = self.cost.clone();
        let work = move || Argon.hash_password_customized(password.as_bytes(), &keys::random::<16>(), None, None, cost);
        Ok(self.run(work).await?.map_err(Refusal::internal)?.to_string())
    }

    /// With no hash it takes as long and says no, so that the time does not tell whether an account exists.
    pub async fn verify(&self, password: &str, hash: Option<&str>) -> Result<bool, Refusal> {
        let Some(hash) = hash else { return self.hash(password).await.map(|_| false) };
        if is_bcrypt(hash) {
            let password = password.to_owned();
            let hash = hash.to_owned();
            return self.run(move || bcrypt::verify(password, &hash).unwrap_or(false)).await;
        }
        let password = password.to_owned();
        let hash = PasswordHash::new(hash).map_err(Refusal::internal)?;
        self.run(move || Argon.verify_password(password.as_bytes(), &hash).is_ok()).await
    }

    /// Whether it was made by another algorithm, or at another cost.
    pub fn is_outdated(&self, hash: &str) -> bool {
        let cost = |params: &Params| (params.m_cost(), params.t_cost(), params.p_cost());
        !hash.starts_with("$argon2id$v=19$") || argon2_cost(hash).is_none_or(|params| cost(&params) != cost(&self.cost))
    }

    async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Refusal> {
        let permit = self.permit.clone();
        let (sender, result) = oneshot::channel();
        let thread = std::thread::Builder::new().name("password".into());
        thread.spawn(move || (sender.send(work()).is_ok(), drop(permit))).map_err(Refusal::internal)?;
        result.await.map_err(Refusal::internal)
    }
}

fn is_bcrypt(hash: &str) -> bool {
    ["$2a$", "$2b$", "$2y$"].iter().any(|prefix| hash.starts_with(prefix))
}

fn argon2_cost(hash: &str) -> Option<Params> {
    let parsed = PasswordHash::new(hash).ok().filter(|parsed| parsed.hash.is_some() && parsed.salt.is_some())?;
    parsed.algorithm.as_str().parse::<Algorithm>().ok().and(Params::try_from(&parsed).ok())
}

/// Anyone can make Doorward check a user's hash, so its cost is bounded.
pub(super) fn check_imported(hash: &str) -> Result<(), &'static str> {
    let is_affordable = match is_bcrypt(hash) {
        true => hash
            .parse::<bcrypt::HashParts>()
            .ok()
            .filter(|parts| parts.get_cost() >= 4)
            .map(|parts| parts.get_cost() <= 14),
        false => argon2_cost(hash).map(|cost| cost.m_cost() <= 128 * 1024 && cost.t_cost() <= 10),
    };
    match is_affordable {
        Some(true) => Ok(()),
        Some(false) => Err("the hash costs more than bcrypt's 14, or Argon2's 128 MiB and 10 passes."),
        None => Err("this is not a bcrypt or Argon2 hash. MD5, SHA-1, crypt and plain passwords are not taken."),
    }
}
