//! Who holds a session, which decides its kind.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::terminal::Binding;
use super::{AppGrant, SessionId, TerminalGrant};
use crate::identity::credentials::Kind;
use crate::platform::base::time::Time;
use crate::policy::{Delegation, Scope};

/// How many used refresh tokens of one session can be within `refresh_grace`.
const MAX_IN_GRACE: usize = 100;

/// `browser` is the session that let a terminal or an app in.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "Fields", into = "Fields")]
pub enum Holder {
    Browser,
    Program(Pair),
    Terminal { pair: Pair, browser: SessionId, grant: TerminalGrant },
    App { pair: Pair, browser: SessionId, grant: AppGrant },
}

/// The state of a session that is held by an access and refresh token pair.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Pair {
    /// Every refresh token of the session is an HMAC under this, so an old one can be told from a made-up one.
    pub(super) key: String,
    pub(super) generation: u32,
    pub(super) rotated_at: Time,
    /// The rotations before that one, newest first, as far as they were within `refresh_grace`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    rotated_before: Vec<Time>,
    /// Kept so that a repeat within `refresh_grace` gets the same pair.
    pub(super) access_token: String,
    pub(super) access_expires_at: Time,
}

impl Pair {
    /// It has no access token yet.
    pub(super) fn new(key: String, now: Time) -> Self {
        Self { key, rotated_at: now, ..Self::default() }
    }

    /// When each earlier refresh token was used, newest first.
    fn rotations(&self) -> impl Iterator<Item = Time> {
        std::iter::once(self.rotated_at).chain(self.rotated_before.iter().copied()).take(self.generation as usize)
    }

    pub(super) fn rotated(&self, grace: Duration, now: Time) -> Self {
        let recent = self.rotations().take_while(|at| at.until(now) < grace).take(MAX_IN_GRACE - 1);
        Self {
            generation: self.generation.wrapping_add(1),
            rotated_before: recent.collect(),
            ..Self::new(self.key.clone(), now)
        }
    }

    /// Whether the refresh token of this generation was first used within `grace`.
    pub(super) fn is_in_grace(&self, generation: u32, grace: Duration, now: Time) -> bool {
        let later_uses = self.generation.checked_sub(generation).and_then(|behind| behind.checked_sub(1));
        let used_at = later_uses.and_then(|count| self.rotations().nth(count as usize));
        used_at.is_some_and(|at| at.until(now) < grace)
    }
}

impl Holder {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Browser => Kind::Cookie,
            Self::Program(_) => Kind::Pair,
            Self::Terminal { .. } => Kind::Terminal,
            Self::App { grant, .. } => grant.kind(),
        }
    }

    pub(super) fn pair(&self) -> Option<&Pair> {
        match self {
            Self::Browser => None,
            Self::Program(pair) | Self::Terminal { pair, .. } | Self::App { pair, .. } => Some(pair),
        }
    }

    pub(super) fn set_pair(&mut self, next: Pair) {
        match self {
            Self::Browser => {}
            Self::Program(pair) | Self::Terminal { pair, .. } | Self::App { pair, .. } => *pair = next,
        }
    }

    /// A session that has one has no provider's grant of its own.
    pub fn browser(&self) -> Option<&SessionId> {
        match self {
            Self::Browser | Self::Program(_) => None,
            Self::Terminal { browser, .. } | Self::App { browser, .. } => Some(browser),
        }
    }

    pub fn grant(&self) -> Option<&AppGrant> {
        match self {
            Self::Browser | Self::Program(_) | Self::Terminal { .. } => None,
            Self::App { grant, .. } => Some(grant),
        }
    }

    pub fn terminal(&self) -> Option<&TerminalGrant> {
        match self {
            Self::Browser | Self::Program(_) | Self::App { .. } => None,
            Self::Terminal { grant, .. } => Some(grant),
        }
    }

    /// What its user knows a terminal, an app or an agent as.
    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Browser | Self::Program(_) => None,
            Self::Terminal { grant, .. } => grant.name.as_deref(),
            Self::App { grant, .. } => Some(grant.name.as_deref().unwrap_or(&grant.title)),
        }
    }

    pub(super) fn delegation(&self) -> Option<Delegation> {
        match self {
            Self::Browser | Self::Program(_) => None,
            Self::Terminal { grant, .. } => grant.delegation(),
            Self::App { grant, .. } => Some(grant.delegation()),
        }
    }

    pub fn scopes(&self) -> Option<&Vec<Scope>> {
        match self {
            Self::Browser | Self::Program(_) => None,
            Self::Terminal { grant, .. } => grant.scopes(),
            Self::App { grant, .. } => Some(&grant.scopes),
        }
    }
}

/// How it is stored, among the session's other fields.
#[derive(Default, Serialize, Deserialize)]
struct Fields {
    pair: Option<Pair>,
    approved_by: Option<SessionId>,
    scopes: Option<Vec<Scope>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    app: Option<AppGrant>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    binding: Option<Box<Binding>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    terminal_name: Option<String>,
}

impl TryFrom<Fields> for Holder {
    type Error = &'static str;

    fn try_from(fields: Fields) -> Result<Self, Self::Error> {
        match (fields.pair, fields.approved_by, fields.scopes, fields.app) {
            (None, None, None, None) => Ok(Self::Browser),
            (Some(pair), None, None, None) => Ok(Self::Program(pair)),
            (Some(pair), Some(browser), scopes, None) => {
                let grant = TerminalGrant { scopes, binding: fields.binding, name: fields.terminal_name };
                Ok(Self::Terminal { pair, browser, grant })
            }
            (Some(pair), Some(browser), None, Some(grant)) => Ok(Self::App { pair, browser, grant }),
            _ => Err("the session is of no known kind"),
        }
    }
}

impl From<Holder> for Fields {
    fn from(holder: Holder) -> Self {
        match holder {
            Holder::Browser => Self::default(),
            Holder::Program(pair) => Self { pair: Some(pair), ..Self::default() },
            Holder::Terminal { pair, browser, grant: TerminalGrant { scopes, binding, name } } => {
                Self { pair: Some(pair), approved_by: Some(browser), scopes, app: None, binding, terminal_name: name }
            }
            Holder::App { pair, browser, grant } => {
                Self { pair: Some(pair), approved_by: Some(browser), app: Some(grant), ..Self::default() }
            }
        }
    }
}
