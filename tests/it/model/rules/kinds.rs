//! What the model knows of each kind of credential. Each `match` is whole, so a new kind needs an answer in all of them.

use crate::model::{Kind, User};

/// Whether it ends with all of its user's sessions.
pub fn is_session(kind: Kind) -> bool {
    match kind {
        Kind::Cookie | Kind::HostCookie | Kind::Pair | Kind::Terminal | Kind::App | Kind::OfflineApp => true,
        Kind::Token | Kind::ClientSecret | Kind::ServiceToken | Kind::PasswordLink | Kind::Ticket => false,
        Kind::Exchanged => false,
    }
}

/// Whether it works only while the credential that made it does.
pub fn needs_its_source(kind: Kind) -> bool {
    match kind {
        Kind::HostCookie | Kind::App | Kind::ServiceToken | Kind::Exchanged => true,
        Kind::Cookie | Kind::Pair | Kind::Terminal | Kind::OfflineApp => false,
        Kind::Token | Kind::ClientSecret | Kind::PasswordLink | Kind::Ticket => false,
    }
}

/// Whether disabling its owner ends it for good. The others work again when the owner is enabled.
pub fn ends_when_disabled(kind: Kind) -> bool {
    match kind {
        Kind::Cookie | Kind::HostCookie | Kind::Pair | Kind::Terminal | Kind::App | Kind::OfflineApp => true,
        Kind::ServiceToken | Kind::PasswordLink => true,
        Kind::Token | Kind::ClientSecret | Kind::Exchanged | Kind::Ticket => false,
    }
}

/// Whether it is a record in the store. The others carry all that they say.
pub fn is_record(kind: Kind) -> bool {
    match kind {
        Kind::Cookie | Kind::HostCookie | Kind::Pair | Kind::Terminal | Kind::App | Kind::OfflineApp => true,
        Kind::Token | Kind::ClientSecret | Kind::Exchanged => true,
        Kind::ServiceToken | Kind::PasswordLink | Kind::Ticket => false,
    }
}

/// Whether it rests on a refresh token that works once: Doorward's, or the provider's.
pub fn rotates(kind: Kind, owner: User) -> bool {
    match kind {
        Kind::Pair | Kind::Terminal | Kind::App | Kind::OfflineApp => true,
        Kind::Cookie => owner == User::Cy,
        Kind::HostCookie | Kind::Token | Kind::ClientSecret | Kind::ServiceToken => false,
        Kind::Exchanged | Kind::PasswordLink | Kind::Ticket => false,
    }
}

/// Whether its holder can send it to Doorward's own API.
pub fn opens_the_api(kind: Kind) -> bool {
    match kind {
        Kind::Cookie | Kind::HostCookie | Kind::Pair | Kind::Terminal | Kind::Token | Kind::ServiceToken => true,
        Kind::Ticket => true,
        Kind::App | Kind::OfflineApp | Kind::ClientSecret | Kind::Exchanged | Kind::PasswordLink => false,
    }
}
