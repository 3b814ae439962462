//! Events drive the real binary, with a real store, OpenID provider, directory and KDC. After each event a small model says
//! who must be in and who out, and every credential is tried. tests/README.md has the method.

mod events;
mod random;
mod rules;
mod scripts;
mod table;
mod world;

use doorward::CredentialKind as Kind;

#[derive(Clone, Copy, Debug, PartialEq)]
enum User {
    /// Has a password.
    Ana,
    /// Has a password.
    Bo,
    /// The OpenID provider's.
    Cy,
    /// The LDAP directory's.
    Di,
    /// The Kerberos realm's.
    Ed,
    /// The service account.
    Bot,
}

impl User {
    const ALL: [Self; 6] = [Self::Ana, Self::Bo, Self::Cy, Self::Di, Self::Ed, Self::Bot];
    const PEOPLE: [Self; 5] = [Self::Ana, Self::Bo, Self::Cy, Self::Di, Self::Ed];
    const WITH_PASSWORDS: [Self; 2] = [Self::Ana, Self::Bo];

    fn id(self) -> &'static str {
        match self {
            Self::Ana => "ana",
            Self::Bo => "bo",
            Self::Cy => "company:cy",
            Self::Di => "dir:di",
            Self::Ed => "corp:ed@EXAMPLE.TEST",
            Self::Bot => "service:bot",
        }
    }

    fn has_password(self) -> bool {
        Self::WITH_PASSWORDS.contains(&self)
    }

    fn has_provider(self) -> bool {
        matches!(self, Self::Cy | Self::Di | Self::Ed)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Role {
    None,
    Helpdesk,
    Admin,
}

impl Role {
    const ALL: [Self; 3] = [Self::None, Self::Helpdesk, Self::Admin];

    fn name(self) -> &'static str {
        match self {
            Self::None => "user",
            Self::Helpdesk => "helpdesk",
            Self::Admin => "admin",
        }
    }
}
