//! What can happen. Any event may follow any other, so every part of a sequence is a sequence. An event that finds
//! nothing to act on does nothing, and what the model does not allow must be refused.

use super::{Kind, Role, User};

/// Names a credential.
#[derive(Clone, Copy, Debug)]
pub enum Which {
    /// Counts from the newest of those that suit the event, and starts again after the oldest.
    Recent(usize),
    /// The newest of this kind and owner, withdrawn or not.
    Newest(Kind, User),
    /// By its place among all that were ever made.
    Made(usize),
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    SignIn(User),
    SignInForPair(User),
    /// Gives the first factor, and leaves the sign-in waiting for the second.
    StartSignIn(User),
    FinishSignIn(Which),
    /// Ed gets one from the KDC, and shows it.
    Ticket,

    // Each of these makes a credential with the one that it names.
    HostCookie(Which),
    Terminal(Which),
    App(Which),
    OfflineApp(Which),
    /// As those two, with a token for the API.
    ApiApp(Which),
    OfflineApiApp(Which),
    /// The API trades it for a token to the next, which is itself.
    Exchange(Which),
    Token(Which),
    /// A token of a token.
    Child(Which),
    /// A token of the service account.
    FixedToken(Which),
    ClientSecret(Which),
    ServiceToken(Which),
    /// A link that sets this user's password.
    Link(Which, User),
    /// Creates an admin who has a password.
    MakeAdmin(Which),

    SignOut(Which),
    /// At `/oauth/revoke`.
    RevokeAsClient(Which),
    UseLink(Which),
    ChangePassword(Which),
    Enrol(Which),
    StepUp(Which),

    Admin(Change),
    Interrupted(Change, Interruption),

    /// The owner's provider shuts them out for a while. Only this credential is used in that time.
    ShutOutForAWhile(Which),
    RemoveAtProvider,
    AddAtProvider,

    RotateKeys {
        revoke: bool,
    },
    /// Replaces the master secret, and makes a backup under the new one.
    RotateSecret,
    Reload,
    BackUp,
    Restore {
        sign_out: bool,
    },
    LoseAndRestore {
        purge: bool,
        sign_out: bool,
    },
}

/// What an admin does in one request.
#[derive(Clone, Copy, Debug)]
pub enum Change<Credential = Which> {
    EndSession(Credential),
    Revoke(Credential),
    /// The token may have been revoked already.
    RevokeWithDescendants(Credential),
    Deactivate(Credential),
    DeactivateWithDescendants(Credential),
    Activate(Credential),
    RemoveSecret(Credential),
    EndSessions(User),
    RevokeTokens(User),
    ResetFactors(User),
    ResetCompromised(User),
    SetRole(User, Role),
    Disable(User),
    Enable(User),
    Delete(User),
    CreateAdmin,
    ImportUsers,
}

#[derive(Clone, Copy, Debug)]
pub struct Interruption {
    pub by: Fault,
    /// On NATS, how many writes get through first. On the embedded store, how many milliseconds pass first.
    pub after: u32,
    /// Whether the client then sends the request again, with the same `Idempotency-Key`.
    pub is_resent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    HangUp,
    Kill,
}
