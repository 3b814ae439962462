//! Doorward's own signing keys, and when each starts and stops.

use std::time::Duration;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, RsaKeyPair};
use base64::prelude::{BASE64_STANDARD, Engine};
use jsonwebtoken::jwk::{Jwk, JwkSet, PublicKeyUse};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde::{Deserialize, Serialize};

use super::{PublicKey, UnverifiedJwt, VerifiedJwt};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;

const MAX_KEYS: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
pub enum SigningAlgorithm {
    #[default]
    RS256,
    ES256,
}

impl SigningAlgorithm {
    fn read(self, pkcs8: &[u8]) -> Result<(EncodingKey, Algorithm), Refusal> {
        let pem =
            || format!("-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----", BASE64_STANDARD.encode(pkcs8));
        Ok(match self {
            Self::ES256 => (EncodingKey::from_ec_der(pkcs8), Algorithm::ES256),
            Self::RS256 => (EncodingKey::from_rsa_pem(pem().as_bytes()).map_err(Refusal::internal)?, Algorithm::RS256),
        })
    }
}

#[derive(Clone, Copy)]
pub struct Schedule {
    period: Duration,
    /// The next key is published as soon as the one before it signs. If that was missed, it still waits this long.
    notice: Duration,
    /// A key is published this long after it last signed.
    overlap: Duration,
}

impl Schedule {
    pub fn new(period: Duration, token_lifetime: Duration) -> Self {
        let minute = Duration::from_secs(60);
        let day = Duration::from_secs(24 * 3600);
        Self { period, notice: day.min(period / 4), overlap: token_lifetime.max(minute) + minute }
    }

    /// When the key that follows this one is to sign.
    fn after(self, key: &StoredKey, now: Time) -> Time {
        (key.signs_from + self.period).max(now + self.notice)
    }
}

/// The keys as they are stored, newest first.
#[derive(Clone, Serialize, Deserialize)]
pub struct StoredKeys {
    keys: Vec<StoredKey>,
    /// The mark of the last rotation on command. A repeat of it would sign with a key that no verifier has yet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    rotated_by: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
struct StoredKey {
    id: String,
    pkcs8: String,
    signs_from: Time,
    /// Of the rotation on schedule that added it. That tells the replica which made it to record it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    mark: Option<String>,
}

impl StoredKeys {
    /// An RSA key takes a good part of a second.
    pub fn generate(algorithm: SigningAlgorithm, now: Time) -> Result<Self, Refusal> {
        let pkcs8 = match algorithm {
            SigningAlgorithm::ES256 => EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING)
                .and_then(|pair| pair.to_pkcs8v1())
                .map(super::encode),
            SigningAlgorithm::RS256 => RsaKeyPair::generate(KeySize::Rsa2048)
                .and_then(|pair| pair.as_der())
                .map(|der| super::encode(der.as_ref())),
        };
        let pkcs8 = pkcs8.map_err(Refusal::internal)?;
        let key = StoredKey { id: hex::encode(super::random::<8>()), pkcs8, signs_from: now, mark: None };
        Ok(Self { keys: vec![key], rotated_by: None })
    }

    /// When each key leaves the set: an overlap after its successor began to sign.
    fn ends(&self, schedule: Schedule) -> impl Iterator<Item = Time> {
        std::iter::once(Time::NEVER)
            .chain(self.keys.iter().map(move |key| key.signs_from + schedule.overlap))
            .take(self.keys.len())
    }

    /// When the newest key begins to sign, and so needs one to follow it.
    fn needs_next_at(&self) -> Time {
        let newest = self.keys.first().map_or(Time::default(), |key| key.signs_from);
        if self.keys.len() < MAX_KEYS { newest } else { Time::NEVER }
    }

    /// An earlier start for the next key, if the period has been shortened since it was made.
    fn earlier_start(&self, schedule: Schedule, now: Time) -> Option<Time> {
        let [next, before, ..] = self.keys.as_slice() else { return None };
        Some(schedule.after(before, now)).filter(|start| *start < next.signs_from)
    }

    /// When there is next something for `advance` to do.
    pub fn due_at(&self, schedule: Schedule, now: Time) -> Time {
        if self.earlier_start(schedule, now).is_some() {
            return now;
        }
        self.ends(schedule).fold(self.needs_next_at(), Time::min)
    }

    /// Does what is due, for which it may take the `spare` key. Says whether one key has taken over from another.
    pub fn advance(&mut self, spare: &Self, schedule: Schedule, now: Time) -> bool {
        let had_older = self.keys.len() > 1;
        let kept = self.ends(schedule).take_while(|end| now < *end).count();
        self.keys.truncate(kept);
        if let Some((start, next)) = self.earlier_start(schedule, now).zip(self.keys.first_mut()) {
            next.signs_from = start;
        }
        let needs_next = now >= self.needs_next_at();
        if needs_next {
            self.add_next(spare, schedule, now);
        }
        needs_next && had_older
    }

    pub fn mark_newest(&mut self, mark: &str) {
        if let Some(newest) = self.keys.first_mut() {
            newest.mark = Some(mark.into());
        }
    }

    pub fn has_mark(&self, mark: &str) -> bool {
        self.keys.iter().any(|key| key.mark.as_deref() == Some(mark))
    }

    fn add_next(&mut self, spare: &Self, schedule: Schedule, now: Time) {
        let signs_from = self.keys.first().map_or(now, |newest| schedule.after(newest, now));
        self.keys.splice(..0, spare.keys.iter().map(|key| StoredKey { signs_from, ..key.clone() }));
    }

    /// The next key, which verifiers already have, signs from now on. The `spare` one follows it.
    pub fn rotate(&mut self, spare: &Self, mark: &str, schedule: Schedule, now: Time) -> Result<(), Refusal> {
        if self.rotated_by.as_deref() == Some(mark) {
            return Ok(());
        }
        if self.keys.len() >= MAX_KEYS {
            return Err(Reason::Conflict
                .says(format!("There are {MAX_KEYS} keys in overlap already. Wait for old ones to go.")));
        }
        self.keys.iter_mut().for_each(|key| key.signs_from = key.signs_from.min(now));
        self.add_next(spare, schedule, now);
        self.rotated_by = Some(mark.into());
        Ok(())
    }
}

pub struct Key {
    pub id: String,
    pub signs_from: Time,
    pub published_until: Time,
    private: EncodingKey,
    algorithm: Algorithm,
}

pub struct SigningKeys {
    /// Newest first.
    pub all: Vec<Key>,
    public: Vec<PublicKey>,
    /// The signing key is first, for verifiers that look at no other.
    pub jwks: JwkSet,
    pub due_at: Time,
}

impl SigningKeys {
    pub fn new(
        stored: &StoredKeys,
        algorithm: SigningAlgorithm,
        schedule: Schedule,
        now: Time,
    ) -> Result<Self, Refusal> {
        let mut keys = Self {
            all: Vec::new(),
            public: Vec::new(),
            jwks: JwkSet { keys: Vec::new() },
            due_at: stored.due_at(schedule, now),
        };
        for (key, published_until) in stored.keys.iter().zip(stored.ends(schedule)) {
            let (private, algorithm) = algorithm.read(&super::decode(&key.pkcs8).unwrap_or_default())?;
            let mut jwk = Jwk::from_encoding_key(&private, algorithm).map_err(Refusal::internal)?;
            jwk.common.key_id = Some(key.id.clone());
            jwk.common.public_key_use = Some(PublicKeyUse::Signature);
            keys.public.extend(PublicKey::from_jwk(serde_json::json!(jwk)));
            keys.jwks.keys.push(jwk);
            keys.all.push(Key { id: key.id.clone(), signs_from: key.signs_from, published_until, private, algorithm });
        }
        let signing = keys.signing(now).map(|key| key.id.clone());
        keys.jwks.keys.sort_by_key(|jwk| jwk.common.key_id != signing);
        Ok(keys)
    }

    pub fn signing(&self, now: Time) -> Option<&Key> {
        self.all.iter().find(|key| key.signs_from <= now).or(self.all.last())
    }

    pub fn sign(&self, typ: &str, claims: &impl Serialize, now: Time) -> Result<String, Refusal> {
        let key = self.signing(now).ok_or_else(|| Refusal::internal("there is no signing key"))?;
        let header = Header { typ: Some(typ.into()), kid: Some(key.id.clone()), ..Header::new(key.algorithm) };
        jsonwebtoken::encode(&header, claims, &key.private).map_err(Refusal::internal)
    }

    /// The same, with a header that starts with `mark`: a field, as JSON.
    pub fn sign_marked(&self, mark: &str, typ: &str, claims: &impl Serialize, now: Time) -> Result<String, Refusal> {
        let key = self.signing(now).ok_or_else(|| Refusal::internal("there is no signing key"))?;
        let header = format!(r#"{{{mark},"typ":"{typ}","alg":"{:?}","kid":"{}"}}"#, key.algorithm, key.id);
        let claims = serde_json::to_vec(claims).map_err(Refusal::internal)?;
        let message = format!("{}.{}", super::encode(header), super::encode(claims));
        let signature = jsonwebtoken::crypto::sign(message.as_bytes(), &key.private, key.algorithm);
        Ok(format!("{message}.{}", signature.map_err(Refusal::internal)?))
    }

    pub fn knows(&self, jwt: &UnverifiedJwt<'_>) -> bool {
        jwt.candidates(&self.public).next().is_some()
    }

    pub fn verify(&self, jwt: &UnverifiedJwt<'_>) -> Result<VerifiedJwt, String> {
        jwt.verify(&self.public)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(minutes: u64) -> Time {
        Time::from_seconds(minutes * 60)
    }

    fn every(minutes: u64) -> Schedule {
        Schedule::new(Duration::from_secs(minutes * 60), Duration::from_secs(30 * 60))
    }

    fn generate() -> StoredKeys {
        StoredKeys::generate(SigningAlgorithm::ES256, at(0)).unwrap()
    }

    #[test]
    fn a_key_is_published_for_a_period_before_it_signs_and_after_it_has_stopped() {
        let mut stored = generate();
        for (minute, starts, signing) in [
            (0, vec![1000, 0], 0),
            (999, vec![1000, 0], 0),
            (1000, vec![2000, 1000, 0], 1000),
            (1030, vec![2000, 1000, 0], 1000),
            (1031, vec![2000, 1000], 1000),
            // Nobody has asked for the keys for a long time.
            (9000, vec![9250, 2000], 2000),
        ] {
            stored.advance(&generate(), every(1000), at(minute));
            let keys = SigningKeys::new(&stored, SigningAlgorithm::ES256, every(1000), at(minute)).unwrap();
            let found: Vec<u64> = keys.all.iter().map(|key| key.signs_from.seconds() / 60).collect();
            assert_eq!(found, starts, "minute {minute}");
            assert_eq!(keys.signing(at(minute)).unwrap().signs_from, at(signing), "minute {minute}");
            assert!(keys.due_at > at(minute));
        }
    }

    #[test]
    fn a_rotation_that_is_resumed_rotates_once() {
        let mut stored = generate();
        stored.advance(&generate(), every(1000), at(0));
        for (mark, count) in [("first", 3), ("first", 3), ("second", 4)] {
            stored.rotate(&generate(), mark, every(1000), at(1)).unwrap();
            assert_eq!(stored.keys.len(), count, "{mark}");
        }
    }

    #[test]
    fn a_shorter_period_brings_the_next_key_forward() {
        let mut stored = generate();
        stored.advance(&generate(), every(1000), at(0));
        assert_eq!(stored.due_at(every(100), at(500)), at(500));
        stored.advance(&generate(), every(100), at(500));
        assert_eq!(stored.due_at(every(100), at(501)), at(525));
    }
}
