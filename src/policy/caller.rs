//! What every credential resolves to, and the only thing that policy, headers and logs see.

use super::{ADMIN, LOGIN, Roles, Scope, USER};
use super::{Assurance, Delegation};
use crate::platform::base::refusal::{Input, Reason, Refusal, Remedy};
use crate::platform::base::time::Time;

/// How a caller proved who they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AuthMethod {
    #[default]
    Session,
    Jwt,
    Token,
    Negotiate,
    Network,
    /// The token of an app or agent that a user has let in.
    OAuth,
}

impl AuthMethod {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Session => "session",
            Self::Jwt => "jwt",
            Self::Token => "token",
            Self::Negotiate => "negotiate",
            Self::Network => "network",
            Self::OAuth => "oauth",
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Caller {
    /// The stable id that backends get in `X-Forwarded-User`. Empty for a local caller, who is no user.
    pub user: String,
    pub username: Option<String>,
    pub email: Option<String>,
    pub is_email_verified: bool,
    /// The groups that backends are told. Admission and roles were worked out from all of them.
    pub groups: Vec<String>,
    /// The claims that `[headers]` asks for, by claim name.
    pub claims: Vec<(String, serde_json::Value)>,
    pub roles: Vec<String>,
    pub permissions: Vec<Scope>,
    pub method: AuthMethod,
    /// When they proved who they are. `None` for a token or a JWT.
    pub authenticated_at: Option<Time>,
    pub assurance: Assurance,
    /// Their role needs a second factor, and this credential has none. It is then good only for giving one.
    pub owes_second_factor: bool,
    /// `None` restricts nothing; an empty list allows nothing.
    pub scopes: Option<Vec<Scope>>,
    pub token_id: Option<String>,
    pub delegation: Option<Box<Delegation>>,
    pub is_service_account: bool,
    pub profile: Option<String>,
    /// An agent's public key, as base64 DER.
    pub session_key: Option<String>,
    /// For a caller whose address is its credential.
    pub address: Option<std::net::IpAddr>,
}

impl Caller {
    pub fn name(&self) -> Option<&str> {
        Some(self.user.as_str()).filter(|user| !user.is_empty())
    }

    /// The backends that act for the user, the latest first.
    pub fn actors(&self) -> &[String] {
        self.delegation.as_ref().map_or(&[], |delegation| &delegation.actors)
    }

    /// The same as RFC 8693's `act`.
    pub fn act_claim(&self) -> Option<serde_json::Value> {
        self.actors().iter().rfold(None, |earlier, actor| {
            let earlier = earlier.map(|earlier| ("act".to_owned(), earlier));
            Some(
                [("sub".to_owned(), actor.as_str().into())]
                    .into_iter()
                    .chain(earlier)
                    .collect::<serde_json::Map<_, _>>()
                    .into(),
            )
        })
    }

    pub fn has_role(&self, role: &str) -> bool {
        self.roles.iter().any(|held| held == role)
    }

    pub fn is_admin(&self) -> bool {
        self.has_role(ADMIN)
    }

    pub fn require_login(&self) -> Result<(), Refusal> {
        let may = self.permissions.iter().any(|granted| granted.allows(LOGIN, false));
        let detail = || {
            format!(
                "You signed in as {}, and that account lacks the permission to.",
                self.username.as_ref().unwrap_or(&self.user)
            )
        };
        may.then_some(()).ok_or_else(|| {
            Reason::Forbidden.says(detail()).because(format!("no role of {:?} grants `login`", self.user))
        })
    }

    /// A role must grant the permission, and the scopes must leave it.
    pub fn require(&self, permission: &str, is_owner: bool) -> Result<(), Refusal> {
        if !self.permissions.iter().any(|granted| granted.allows(permission, is_owner)) {
            return Err(Refusal::lacks("permission", permission));
        }
        self.require_scope(permission, is_owner)
    }

    /// Nobody can give a role that they lack, nor through a token more than its scopes leave them.
    pub fn may_give(&self, roles: &[String], defined: &Roles) -> Result<(), Refusal> {
        let roles: Vec<_> = roles.iter().filter(|role| *role != USER && defined.contains(role)).cloned().collect();
        if let Some(role) = roles.iter().find(|role| !self.is_admin() && !self.has_role(role)) {
            let detail = format!("You cannot give or take the role {role}, which you do not have.");
            let cause = format!("the caller cannot give or take the role {role}, which they do not have");
            return Err(Reason::Forbidden.says(detail).because(cause).about(Input::Roles));
        }
        let is_left =
            |wanted: &Scope| self.scopes.as_ref().is_none_or(|scopes| scopes.iter().any(|scope| scope.covers(wanted)));
        match defined.permissions(&roles).into_iter().find(|wanted| !is_left(wanted)) {
            Some(wider) => {
                Err(Reason::InsufficientScope
                    .says(format!("That grants {wider}, which is outside this token's scopes.")))
            }
            None => Ok(()),
        }
    }

    pub(super) fn require_scope(&self, permission: &str, is_owner: bool) -> Result<(), Refusal> {
        match &self.scopes {
            Some(scopes) if !scopes.iter().any(|scope| scope.allows(permission, is_owner)) => {
                Err(Reason::InsufficientScope
                    .says(format!("This needs the scope {permission}, which the token lacks."))
                    .with(Remedy::Scope(permission.into())))
            }
            _ => Ok(()),
        }
    }
}
