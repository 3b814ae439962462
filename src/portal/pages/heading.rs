//! The heading of each page that only says something. The tests read this file, and demand that a browser reaches each.

#[derive(Clone, Copy)]
pub enum Heading {
    MovingOn,
    BackToApp,
    SignedOut,
    MailSent,
    FormInterrupted,
    TerminalSignedIn,
    TerminalNotSignedIn,
    NotSignedIn,
    StepUp,
    SignInAgain,
    NoAccess,
    NotFound,
    RateLimited,
    Unavailable,
    Failed,
}

impl Heading {
    pub(super) fn text(self) -> &'static str {
        match self {
            Self::MovingOn => "One moment",
            Self::BackToApp => "Back to the app",
            Self::SignedOut => "Signed out",
            Self::MailSent => "Check your email",
            Self::FormInterrupted => "Confirm it is you first",
            Self::TerminalSignedIn => "The terminal is signed in",
            Self::TerminalNotSignedIn => "The terminal is not signed in",
            Self::NotSignedIn => "Not signed in",
            Self::StepUp => "One more step is needed",
            Self::SignInAgain => "Sign in again",
            Self::NoAccess => "No access",
            Self::NotFound => "Not found",
            Self::RateLimited => "Too many requests",
            Self::Unavailable => "Not available right now",
            Self::Failed => "That did not work",
        }
    }
}
