//! What the checks of the config's sections share: value types, secrets, files, and errors that name the key and the fix.

pub mod checker;
mod diagnostic;
mod files;
mod folder;
mod key_pair;
mod schema;
mod secret;
mod section;
mod stand_in;
mod values;

pub use checker::Checker;
pub use diagnostic::Diagnostic;
pub use files::{Files, Mark, Purpose, real_path};
pub use folder::Folder;
pub use key_pair::validity;
pub use schema::{FixedHeader, KeyGroup, keys_of, table_of};
pub use secret::{LiveSecret, SecretSource};
pub use section::{AdmissionKeys, CaKey, ClaimKeys, Section, UserClaimKey};
pub use values::{Grace, Network, OnByDefault, OneOrMany, Period, Rate, Size, on};
