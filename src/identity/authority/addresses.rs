//! Where a token or a second factor was made and last used, which helps its owner to tell it from another.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// Only for showing: an earlier release records neither, and drops both when it writes the record.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Addresses {
    pub created_from: Option<IpAddr>,
    pub last_used_from: Option<IpAddr>,
}
