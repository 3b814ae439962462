//! The one model of credentials: their kinds, where each came from, the only way to make one, and the only way to
//! withdraw one.

mod issued;
mod kind;
mod mint;
mod provenance;
mod standing;
mod withdrawal;

pub use issued::Issued;
pub use kind::{Kind, Place, Power};
pub use mint::{Maker, Minted, Minter, Recipient, SecondFactorLookup, Wanted};
pub use provenance::{Account, CredentialId, Hop, Limits, Lineage, Provenance, UserKey};
pub use standing::{Standing, Verdict};
pub use withdrawal::{AccountWithdrawals, Reach, Withdraw, Withdrawal, Withdrawals};
