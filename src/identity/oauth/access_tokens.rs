//! What an API that is not behind Doorward is told of an access token: by introspection (RFC 7662), or in the token
//! itself (RFC 9068). Both are made from the caller that a request with that token would have.

use std::collections::{BTreeSet, HashSet};

use serde_json::json;

use super::claims::{present, proof_claims};
use super::{OAuthServer, OPENID_SCOPES};
use crate::config::{AccessTokenFormat, ListedClient};
use crate::identity::callers::{Carrier, Credential, CredentialSource, Credentials, VerifiedCredential};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::Claims;
use crate::policy::{AuthMethod, Caller, LOGIN, OWN_PERMISSIONS, Resource, Route, Scope};

/// As for the scopes that a credential is given.
const MAX_SCOPE_BYTES: usize = 2500;
/// A JWT with more bytes of groups than this might not fit in a header.
const MAX_GROUP_BYTES: usize = 2000;

impl OAuthServer {
    /// An access token that has just been issued to this client, in the format that it takes.
    pub async fn in_format_of(
        &self,
        client: &str,
        opaque: String,
        credentials: &Credentials,
        now: Time,
    ) -> Result<String, Refusal> {
        let client = self.config.oauth.client(client).filter(|client| client.tokens.format == AccessTokenFormat::Jwt);
        let Some(client) = client else { return Ok(opaque) };
        let who = credentials.inspect(&self.as_credential(&opaque), now).await?;
        let mut claims = self.token_claims(&who).await?;
        if claims.get("groups").is_some_and(|groups| groups.to_string().len() > MAX_GROUP_BYTES) {
            claims.remove("groups");
            claims.insert("groups_omitted".into(), true.into());
        }
        credentials.wrap(&opaque, claims, client.algorithm, now).await
    }

    fn as_credential(&self, text: &str) -> Credential {
        Credential::presented(Carrier::Authorization, text.as_bytes(), &self.config)
    }

    /// `None`, or a refusal that is no fault, for a token that is not active as far as `asker` may know.
    pub async fn introspect(
        &self,
        asker: &ListedClient,
        text: &str,
        credentials: &Credentials,
        now: Time,
    ) -> Result<Option<Claims>, Refusal> {
        let credential = self.as_credential(text);
        if !credential.is_for_one_server() {
            return Ok(None);
        }
        let who = credentials.inspect(&credential, now).await?;
        if !self.may_see(asker, &who) {
            return Ok(None);
        }
        Route::default().admit(&without_scopes(&who.caller), None)?;
        let mut claims = self.token_claims(&who).await?;
        claims.insert("token_type".into(), "Bearer".into());
        Ok(Some(claims))
    }

    /// The same for the asker's own refresh token. It is not used up.
    pub async fn introspect_refresh_token(
        &self,
        asker: &ListedClient,
        text: &str,
        now: Time,
    ) -> Result<Option<Claims>, Refusal> {
        let (_, session, generation) = self.sessions.of_refresh_token(text, now).await?;
        let is_own = session.holder.grant().is_some_and(|grant| grant.client == asker.id);
        if !is_own || !session.is_newest(generation) {
            return Ok(None);
        }
        self.sessions.check_grant(&session, true, now).await?;
        let claims = [
            ("iss", json!(self.issuer())),
            ("sub", json!(self.subject(&session.user).await?)),
            ("client_id", json!(asker.id)),
            ("exp", json!(self.sessions.deadline(&session).seconds())),
        ];
        Ok(Some(present(claims).collect()))
    }

    fn may_see(&self, asker: &ListedClient, who: &VerifiedCredential) -> bool {
        // A terminal chooses its client's id itself.
        let is_clients = who.caller.method == AuthMethod::OAuth || matches!(who.source, CredentialSource::Issued(_));
        let Some(delegation) = who.caller.delegation.as_ref().filter(|_| is_clients) else { return false };
        let is_for_asker = delegation.resource.as_ref().and_then(Resource::audience).and_then(|it| asker.audience(it));
        delegation.client == asker.id || (is_for_asker.is_some() && self.may_believe(asker, &delegation.client))
    }

    /// An included file can give its upstream the audience of an outside API, and its client any claims. So the main
    /// file's clients take no token that such a client `holder` has got.
    pub(super) fn may_believe(&self, asker: &ListedClient, holder: &str) -> bool {
        asker.tokens.is_included || self.config.oauth.client(holder).is_none_or(|it| !it.tokens.is_included)
    }

    async fn token_claims(&self, who: &VerifiedCredential) -> Result<Claims, Refusal> {
        let caller = &who.caller;
        let (user, delegation) =
            who.source.user().zip(caller.delegation.as_ref()).ok_or_else(Refusal::other_audience)?;
        let resource = delegation.resource.as_ref();
        let audience = resource.map_or_else(|| self.config.site.url("/oauth/userinfo"), |it| self.config.name_of(it));
        let own = [
            ("iss", json!(self.issuer())),
            ("aud", json!(audience)),
            ("client_id", json!(delegation.client)),
            ("exp", json!(who.expires_at.seconds())),
            ("scope", json!(self.scopes_held(caller, resource).join(" "))),
            ("act", json!(caller.act_claim())),
            ("username", json!(resource.and(caller.name()))),
            ("roles", json!(resource.map(|_| &caller.roles))),
        ];
        let mut claims = self.user_claims(user, caller).await?;
        claims.extend(present(own).chain(proof_claims(caller)));
        Ok(claims)
    }

    /// An outside API cannot check a scope against the user's roles, nor read a wildcard. So this names each permission
    /// that both the token and its user have now. Those that the token names come first.
    fn scopes_held(&self, caller: &Caller, resource: Option<&Resource>) -> Vec<String> {
        let config = &self.config;
        let scopes = || caller.scopes.iter().flatten();
        let user = without_scopes(caller);
        let routes = || resource.into_iter().flat_map(|resource| config.routes_of(resource));
        let open_routes = routes().filter(|route| route.permission.is_none() && route.tools().is_none());
        let implied: HashSet<_> =
            open_routes.filter(|route| route.admit(&user, None).is_ok()).flat_map(Route::scopes).collect();
        let is_held = |name: &&str| match name.strip_suffix(":self") {
            _ if name.contains('*') => false,
            _ if OPENID_SCOPES.contains(name) => scopes().any(|scope| scope.as_str() == *name),
            Some(permission) => !is_doorwards(permission) && caller.require(permission, true).is_ok(),
            None if implied.contains(name) => caller.scopes.is_none() || scopes().any(|it| it.allows(name, false)),
            None => !is_doorwards(name) && caller.require(name, false).is_ok(),
        };
        let of_roles = config.roles.permissions(&config.roles.names().map(Into::into).collect::<Vec<_>>());
        let of_routes: BTreeSet<_> = routes().flat_map(Route::scopes).collect();
        let known = scopes().map(Scope::as_str).chain(of_routes).chain(of_roles.iter().map(Scope::as_str));
        let mut seen = HashSet::new();
        let mut bytes = 0;
        let fits = |name: &&str| {
            bytes += name.len();
            bytes <= MAX_SCOPE_BYTES
        };
        known.filter(|name| seen.insert(*name)).filter(is_held).take_while(fits).map(Into::into).collect()
    }
}

/// No such token opens Doorward's own endpoints.
fn is_doorwards(permission: &str) -> bool {
    permission == LOGIN || OWN_PERMISSIONS.contains(&permission)
}

fn without_scopes(caller: &Caller) -> Caller {
    Caller { scopes: None, ..caller.clone() }
}
