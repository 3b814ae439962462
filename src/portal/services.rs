//! The parts that a handler can ask for, each by an argument such as `sessions: Use<Sessions>`.

use std::sync::Arc;

use axum::extract::{FromRef, State};

use crate::identity::authority::builtin::factors::SecondFactors;
use crate::identity::authority::builtin::links::Links;
use crate::identity::authority::builtin::service_accounts::ServiceAccounts;
use crate::identity::authority::builtin::users::Users;
use crate::identity::authority::{Authority, Builtin};
use crate::identity::oauth::OAuthServer;
use crate::identity::session::Sessions;
use crate::identity::sign_in::SignIn;
use crate::platform::mail::Mailer;
use crate::platform::store::Records;

pub type Use<T> = State<Arc<T>>;

macro_rules! services {
    ($($name:ident: $type:ty),*) => {
        #[derive(Clone)]
        pub struct Services {
            $(pub $name: Arc<$type>,)*
        }

        $(impl FromRef<Services> for Arc<$type> {
            fn from_ref(services: &Services) -> Self {
                services.$name.clone()
            }
        })*

        with_builtin!($(services.$name: $type),*);
    };
}

/// For the endpoints that only the built-in authority has. Only their handlers can ask for its parts.
#[derive(Clone)]
pub struct WithBuiltin {
    pub services: Services,
    pub builtin: Builtin,
}

impl FromRef<WithBuiltin> for Services {
    fn from_ref(all: &WithBuiltin) -> Self {
        all.services.clone()
    }
}

macro_rules! with_builtin {
    ($($group:ident.$name:ident: $type:ty),*) => {
        $(impl FromRef<WithBuiltin> for Arc<$type> {
            fn from_ref(all: &WithBuiltin) -> Self {
                all.$group.$name.clone()
            }
        })*
    };
}

with_builtin!(builtin.users: Users, builtin.factors: SecondFactors, builtin.links: Links, builtin.services: ServiceAccounts);

services!(authority: Authority, sessions: Sessions, sign_in: SignIn, records: Records, mailer: Mailer, oauth: OAuthServer);
