//! Argon2id, a few at a time and off the proxy's threads.

use std::sync::Arc;
use std::time::Duration;

use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use argon2::{Algorithm, Argon2, Params, Version};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::keys;
use crate::refusal::Refusal;

const MAX_WAITING: usize = 500;

pub(super) struct Hasher {
    cost: Params,
    running: Arc<Semaphore>,
    waiting: Semaphore,
}

/// The right to work on one password. The thread that does the work holds it too, so hanging up frees nothing early.
pub(super) struct Turn {
    argon2: Argon2<'static>,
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
        Ok(Turn {
            argon2: Argon2::new(Algorithm::Argon2id, Version::V0x13, self.cost.clone()),
            permit: Arc::new(permit),
        })
    }
}

impl Turn {
    pub async fn hash(&self, password: &str) -> Result<String, Refusal> {
        let password = password.to_owned();
        let work = move |argon2: Argon2<'_>| argon2.hash_password_with_salt(password.as_bytes(), &keys::random::<16>());
        Ok(self.run(work).await?.map_err(Refusal::internal)?.to_string())
    }

    /// With no hash it takes as long and says no, so that the time does not tell whether an account exists.
    pub async fn verify(&self, password: &str, hash: Option<&str>) -> Result<bool, Refusal> {
        let Some(hash) = hash else { return self.hash(password).await.map(|_| false) };
        let (password, hash) = (password.to_owned(), PasswordHash::new(hash).map_err(Refusal::internal)?);
        self.run(move |argon2| argon2.verify_password(password.as_bytes(), &hash).is_ok()).await
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(Argon2<'static>) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let (argon2, permit) = (self.argon2.clone(), self.permit.clone());
        let (sender, result) = oneshot::channel();
        let thread = std::thread::Builder::new().name("password".into());
        thread.spawn(move || (sender.send(work(argon2)).is_ok(), drop(permit))).map_err(Refusal::internal)?;
        result.await.map_err(Refusal::internal)
    }
}
