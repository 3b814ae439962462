//! Second factors.

use serde::Serialize;
use utoipa::ToSchema;

use crate::identity::authority::{Factor, Factors};

#[derive(Serialize, ToSchema)]
#[schema(as = Factor)]
pub struct FactorView {
    pub id: String,
    /// `totp` or `passkey`.
    pub kind: &'static str,
    pub name: String,
    pub created_at: String,
    pub last_used_at: Option<String>,
    /// These two are IP addresses.
    pub created_from: Option<String>,
    pub last_used_from: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Factors)]
pub struct FactorList {
    pub factors: Vec<FactorView>,
    pub recovery_codes_left: usize,
    #[serde(skip)]
    pub recovery_mark: String,
}

impl From<Factors> for FactorList {
    fn from(factors: Factors) -> Self {
        let view = |factor: &Factor| FactorView {
            id: factor.id.clone(),
            kind: factor.kind(),
            name: factor.name.clone(),
            created_at: factor.created_at.to_string(),
            last_used_at: factor.last_used_at.map(|at| at.to_string()),
            created_from: factor.addresses.created_from.map(|address| address.to_string()),
            last_used_from: factor.addresses.last_used_from.map(|address| address.to_string()),
        };
        Self {
            factors: factors.all.iter().map(view).collect(),
            recovery_codes_left: factors.recovery_codes_left(),
            recovery_mark: factors.recovery_mark(),
        }
    }
}
