//! The table of kinds: what each may make, and what ends it.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A browser's session.
    Cookie,
    /// Stands for a browser's session on another host.
    HostCookie,
    /// The session of a program that has signed in by itself.
    Pair,
    Terminal,
    /// The grant of an app or an agent.
    App,
    /// The same with `offline_access`.
    OfflineApp,
    /// A personal access token, or a service account's fixed token.
    Token,
    ClientSecret,
    /// What a client secret is traded for.
    ServiceToken,
    /// What a backend gets for its caller's credential, to call the next API with.
    Exchanged,
    PasswordLink,
    /// A Kerberos ticket, or an external authority's JWT. Someone else has made it, and nothing is stored for it.
    Ticket,
}

/// The kind of record that holds a credential. A new kind of credential is an [`Issued`](super::Issued), unless it lasts
/// for long and so must be listed.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Session,
    Token,
    Secret,
    Issued,
}

impl Place {
    pub(super) const ALL: [Self; 4] = [Self::Session, Self::Token, Self::Secret, Self::Issued];

    pub const fn record_kind(self) -> &'static str {
        match self {
            Self::Session => "session",
            Self::Token => "token",
            Self::Secret => "secret",
            Self::Issued => "issued",
        }
    }
}

/// What can be given to an account, other than a credential.
#[derive(Clone, Copy, PartialEq)]
pub enum Power {
    /// A password, or the email that reset links go to.
    Password,
    Role,
    FactorReset,
}

/// Which ends of its source end a credential. The source's revocation with its descendants always does.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Tie {
    /// Every end, since each use asks after its source.
    Lifelong,
    /// A reset of its maker as compromised.
    Reset,
    /// The same, but only if a token made it. What a person makes in a session stands by itself.
    ResetOfToken,
}

/// Which withdrawal of its own account's credentials takes it, beside a reset as compromised.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Group {
    Sessions,
    Tokens,
    Neither,
}

/// When a credential must rest on its user's second factor, if they have one, to make or give something.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum NeedsFactor {
    /// It can step up where it is.
    Always,
    /// It cannot step up, and jobs depend on it. So it needs one only for what could lead to removing that factor.
    ToGiveAdminRights,
    /// It exists only where there is no factor to give.
    Never,
}

pub(super) struct Rules {
    pub may_make: &'static [Kind],
    pub may_give: &'static [Power],
    pub tie: Tie,
    pub group: Group,
    pub needs_factor: NeedsFactor,
    /// How its text starts, if it is an [`Issued`](super::Issued).
    pub prefix: Option<&'static str>,
}

impl Kind {
    pub const ALL: [Self; 12] = {
        use Kind::*;
        [
            Cookie,
            HostCookie,
            Pair,
            Terminal,
            App,
            OfflineApp,
            Token,
            ClientSecret,
            ServiceToken,
            Exchanged,
            PasswordLink,
            Ticket,
        ]
    };

    /// Whether every end of its source ends it.
    pub fn ends_with_its_source(self) -> bool {
        self.rules().tie == Tie::Lifelong
    }

    #[rustfmt::skip]
    pub(super) fn rules(self) -> Rules {
        use Group::{Neither, Sessions, Tokens};
        use Kind::*;
        use NeedsFactor::{Always, Never, ToGiveAdminRights};
        use Tie::{Lifelong, Reset, ResetOfToken};

        const ANY: &[Kind] = &[HostCookie, Terminal, App, OfflineApp, Token, ClientSecret, Exchanged, PasswordLink];
        const NO_SESSION: &[Kind] = &[Token, ClientSecret, Exchanged, PasswordLink];
        const LASTING: &[Kind] = &[Token, ClientSecret, PasswordLink];
        const ALL_POWERS: &[Power] = &[Power::Password, Power::Role, Power::FactorReset];
        const NO_WAY_IN: &[Power] = &[Power::Role, Power::FactorReset];
        let row = |may_make, may_give, tie, group, needs_factor| {
            Rules { may_make, may_give, tie, group, needs_factor, prefix: None }
        };
        let issued = |prefix, may_make, may_give| {
            Rules { prefix: Some(prefix), ..row(may_make, may_give, Lifelong, Neither, Never) }
        };
        match self {
            Cookie       => row(ANY,             ALL_POWERS, Reset,        Sessions, Always),
            HostCookie   => row(ANY,             ALL_POWERS, Lifelong,     Sessions, Always),
            Pair         => row(NO_SESSION,      ALL_POWERS, Reset,        Sessions, Always),
            Terminal     => row(NO_SESSION,      ALL_POWERS, Reset,        Sessions, Always),
            App          => row(&[Exchanged],    &[],        Lifelong,     Sessions, Always),
            OfflineApp   => row(&[Exchanged],    &[],        Reset,        Sessions, Always),
            Token        => row(NO_SESSION,      ALL_POWERS, ResetOfToken, Tokens,   ToGiveAdminRights),
            ClientSecret => row(&[ServiceToken], &[],        ResetOfToken, Neither,  Never),
            ServiceToken => issued("dws.",   &[Exchanged], NO_WAY_IN),
            // It starts as an app's token does, since an ingress keeps those from backends.
            Exchanged    => issued("dwa.x.", &[Exchanged], &[]),
            PasswordLink => row(&[],             &[],        Reset,        Neither,  Never),
            Ticket       => row(LASTING,         ALL_POWERS, Reset,        Neither,  Never),
        }
    }
}
