//! The authority: who knows users, issues their JWTs and resolves their tokens.

mod builtin;
mod signer;

pub use builtin::{Builtin as Authority, NewToken, NewUser, TOKEN_PREFIX, Token, UserKey};
pub use signer::{ACCESS_AUDIENCE, ACCESS_TYPE, Signer};

use crate::policy::Caller;
use crate::store::Stamp;
use crate::time::Time;

/// A caller, and what must stay as it is for that to hold.
pub struct Standing {
    pub caller: Caller,
    /// The records that it was worked out from.
    pub stamps: Vec<Stamp>,
    /// When it must be worked out again, even if none of them changes.
    pub fresh_until: Time,
}
