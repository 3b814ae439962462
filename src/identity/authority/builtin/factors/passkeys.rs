//! Passkeys and security keys. A challenge travels sealed in its page, so any replica can check the answer, once.

use std::net::IpAddr;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Factor, FactorProof, Factors, NewFactor, SecondFactors, Secret, UserKey};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys::passkey::{Assertion, AuthenticationState, Passkey, RelyingParty};
use crate::platform::keys::{self};
use crate::platform::store::Spent;

const PURPOSE: &str = "purpose:passkey-challenge";
const LIFE: Duration = Duration::from_secs(30 * 60);
const MAX_ANSWER: usize = 16 << 10;

/// What a page needs to ask for a passkey.
pub struct PasskeyPrompt {
    /// WebAuthn's, as JSON.
    pub options: String,
    pub challenge: String,
}

#[derive(Clone, Copy)]
pub struct PasskeyAnswer<'a> {
    pub challenge: &'a str,
    /// The browser's `PublicKeyCredential`, as JSON.
    pub credential: &'a str,
}

#[derive(Serialize, Deserialize)]
struct Challenge<S> {
    nonce: String,
    /// `None` for a passkey that is to sign in alone.
    user: Option<UserKey>,
    until: Time,
    state: S,
}

fn refused(cause: impl std::fmt::Display) -> Refusal {
    Reason::AuthInvalid.says("That passkey was not accepted.").because(format!("passkey: {:.200}", cause.to_string()))
}

impl Factors {
    fn passkeys(&self) -> Vec<Passkey> {
        self.all.iter().filter_map(Factor::passkey).cloned().collect()
    }
}

impl SecondFactors {
    fn relying_party(&self) -> Result<&RelyingParty, Refusal> {
        let none = |why| Reason::BadRequest.says(format!("Passkeys cannot be used here: {why}."));
        self.config.second_factor.relying_party.as_ref().map_err(none)
    }

    fn prompt(
        &self,
        user: Option<&UserKey>,
        (options, state): (String, impl Serialize),
        now: Time,
    ) -> Result<PasskeyPrompt, Refusal> {
        let challenge = Challenge { nonce: keys::random_secret(), user: user.cloned(), until: now + LIFE, state };
        Ok(PasskeyPrompt { options, challenge: self.records.sealer().seal_text(PURPOSE, &challenge)? })
    }

    fn open_challenge<S: DeserializeOwned>(
        &self,
        answer: PasskeyAnswer<'_>,
        user: Option<&UserKey>,
        now: Time,
    ) -> Result<Challenge<S>, Refusal> {
        let challenge = self.records.sealer().open_text::<Challenge<S>>(PURPOSE, answer.challenge);
        let is_good = |challenge: &Challenge<S>| challenge.user.as_ref() == user && now < challenge.until;
        let challenge = challenge
            .filter(is_good)
            .ok_or_else(|| Reason::BadRequest.says("This page was open too long. Try again."))?;
        if answer.credential.len() > MAX_ANSWER {
            Err(refused("the answer is larger than 16 KiB"))
        } else {
            Ok(challenge)
        }
    }

    async fn spend<S>(&self, challenge: &Challenge<S>) -> Result<(), Refusal> {
        let is_new = self
            .records
            .create(&keys::fingerprint(&["passkey", &challenge.nonce]), &Spent(challenge.until + LIFE))
            .await?;
        is_new.then_some(()).ok_or_else(|| refused("its challenge has been answered before"))
    }

    /// The user's key is the passkey's user handle, by which a passkey that signs in alone names its account.
    pub fn ask_for_new_passkey(
        &self,
        user: &UserKey,
        name: &str,
        factors: &Factors,
        now: Time,
    ) -> Result<PasskeyPrompt, Refusal> {
        let started = self.relying_party()?.start_registration(user.as_str().as_bytes(), name, &factors.passkeys());
        self.prompt(Some(user), started.map_err(Refusal::internal)?, now)
    }

    pub async fn confirm_passkey(
        &self,
        user: &UserKey,
        answer: PasskeyAnswer<'_>,
        name: &str,
        now: Time,
    ) -> Result<NewFactor, Refusal> {
        let challenge = self.open_challenge(answer, Some(user), now)?;
        let passkey = self.relying_party()?.finish_registration(answer.credential, &challenge.state);
        let passkey = passkey.map_err(|error| Refusal { reason: Reason::BadRequest, ..refused(error) })?;
        let factor = Factor::named(Factor::new_id(), name, "Passkey", Secret::Passkey(passkey.into()), now)?;
        self.spend(&challenge).await.map(|()| factor)
    }

    /// For one of this user's; or with none, for any that can sign in alone.
    pub fn ask_for_passkey(&self, of: Option<(&UserKey, &Factors)>, now: Time) -> Result<PasskeyPrompt, Refusal> {
        let started =
            self.relying_party()?.start_assertion(of.map(|(_, factors)| factors.passkeys()).unwrap_or_default());
        self.prompt(of.map(|(user, _)| user), started.map_err(Refusal::internal)?, now)
    }

    /// Also returns whose it is.
    pub async fn use_passkey(
        &self,
        user: Option<&UserKey>,
        answer: PasskeyAnswer<'_>,
        from: IpAddr,
        now: Time,
    ) -> Result<(UserKey, FactorProof), Refusal> {
        let party = self.relying_party()?;
        let challenge = self.open_challenge::<AuthenticationState>(answer, user, now)?;
        let assertion: Assertion = serde_json::from_str(answer.credential).map_err(refused)?;
        let named = assertion.get_user_unique_id().and_then(|handle| UserKey::parse(str::from_utf8(handle).ok()?));
        let user = user.cloned().or(named).ok_or_else(|| refused("it names no user"))?;
        let check = |factors: &mut Factors| {
            let is_it =
                |factor: &&mut Factor| factor.passkey().is_some_and(|passkey| passkey.cred_id == assertion.raw_id);
            let factor = factors.all.iter_mut().find(is_it).ok_or_else(|| refused("it is not one of this user's"))?;
            if let Secret::Passkey(passkey) = &mut factor.secret {
                // Whoever finds a key that has no PIN can give it one. So its PIN counts once it has been a second step.
                let had_verified = passkey.user_verified;
                party.finish_assertion(&assertion, &challenge.state, passkey).map_err(refused)?;
                if challenge.user.is_none() && !had_verified {
                    return Err(Reason::AuthInvalid
                        .says("This key was added with no PIN. Use it once after your password.")
                        .because("the key was added with no PIN, and has not been used after a password since"));
                }
            }
            factor.note_use(from, now);
            Ok(factor.proof(&user, now))
        };
        // On a copy first, so that a stranger's answer writes nothing.
        check(&mut self.of(&user).await?)?;
        self.spend(&challenge).await?;
        let proof = self.change_factors(&user, check).await?;
        Ok((user, proof))
    }
}
