//! What the targets in `fuzz/` call. It exists only in their build.

pub use crate::authority::User;
pub use crate::authority::builtin::tokens::Token;
pub use crate::authority::builtin::user_file::{Row, parse as parse_user_file};
pub use crate::backup::verify as verify_backup;
pub use crate::base::text::decode as decode_text;
pub use crate::cli::import::oauth2_proxy as import_oauth2_proxy;
pub use crate::config::{Config, Flags};
pub use crate::gateway::forward_auth::ForwardAuthRequest;
pub use crate::keys::{Sealer, StoredKeys};
pub use crate::policy::{Action, Permission, Scope, Username};
pub use crate::session::Session;
pub use crate::session::device::DeviceRequest;
pub use crate::web::ReturnAddress;
pub use crate::web::cookies;
pub use crate::web::{Client, Peer, Site, Target, parse_host};
