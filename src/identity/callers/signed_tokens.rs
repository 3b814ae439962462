//! JWT access tokens (RFC 9068). Each is an opaque token in a signed wrapper, with claims for APIs that do not ask
//! Doorward. Doorward believes none of those claims: it takes the opaque token out, and judges that as usual.

use super::{Credentials, VerifiedCredential};
use crate::identity::authority::{ACCESS_TYPE, invalid_jwt};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::{Algorithm, Claims, SigningAlgorithm, UnverifiedJwt};
use crate::platform::store::Stamp;

/// The first field of its header. So it has a fixed start as an opaque token does, by which an ingress removes it.
const MARK: &str = r#""dw":"a""#;
/// `{` and the mark, in base64.
pub(super) const SIGNED_PREFIX: &str = "eyJkdyI6ImEi";
/// The opaque token is encrypted in `jti`, and is of no use there without the signature. APIs write `jti` to their logs.
const PURPOSE: &str = "purpose:access-token";

impl Credentials {
    /// It is signed with the keys of ID tokens, so no backend can take it for an assertion.
    pub async fn wrap(
        &self,
        opaque: &str,
        mut claims: Claims,
        algorithm: SigningAlgorithm,
        now: Time,
    ) -> Result<String, Refusal> {
        claims.insert("iat".into(), now.seconds().into());
        claims.insert("jti".into(), self.records.sealer().seal_text(PURPOSE, &opaque)?.into());
        self.authority.id_signer(algorithm).keys().await?.sign_marked(MARK, ACCESS_TYPE, &claims, now)
    }

    /// The opaque token, and the stamp of the keys that verified its wrapper.
    async fn open(&self, jwt: &UnverifiedJwt<'_>) -> Result<(String, Stamp), Refusal> {
        let sealed = jwt.unverified_claims().get("jti").and_then(|jti| jti.as_str());
        let opaque = sealed.and_then(|sealed| self.records.sealer().open_text(PURPOSE, sealed));
        let opaque = opaque.ok_or_else(|| invalid_jwt("it is not an access token of this installation".into()))?;
        let algorithm = match jwt.algorithm() {
            Algorithm::ES256 => SigningAlgorithm::ES256,
            _ => SigningAlgorithm::RS256,
        };
        let signer = self.authority.id_signers(&self.config.oauth).find(|signer| signer.algorithm == algorithm);
        let signer = signer.ok_or_else(|| invalid_jwt("no client uses its algorithm".into()))?;
        let stamp = signer.stamp();
        signer.keys_for(jwt).await?.verify(jwt).map_err(invalid_jwt)?;
        Ok((opaque, stamp))
    }

    /// Any text but a good wrapper stays as it is.
    pub async fn unwrapped(&self, text: &str) -> Result<String, Refusal> {
        let Some(jwt) = UnverifiedJwt::parse(text).ok().filter(|_| text.starts_with(SIGNED_PREFIX)) else {
            return Ok(text.into());
        };
        match self.open(&jwt).await {
            Ok((opaque, _)) => Ok(opaque),
            Err(fault) if fault.is_fault() => Err(fault),
            Err(_) => Ok(text.into()),
        }
    }

    pub(super) async fn resolve_signed(&self, text: &str, now: Time) -> Result<VerifiedCredential, Refusal> {
        let jwt = UnverifiedJwt::parse(text).map_err(invalid_jwt)?;
        // Another Doorward may be among the `[issuers]`.
        if self.issuers.knows(&jwt) && jwt.issuer() != Some(&self.config.site.url("")) {
            return self.resolve_jwt(text, now).await;
        }
        let (opaque, keys_stamp) = self.open(&jwt).await?;
        let mut verified = self.resolve_oauth_token(&opaque, now).await?;
        verified.stamps.push(keys_stamp);
        Ok(verified)
    }
}
