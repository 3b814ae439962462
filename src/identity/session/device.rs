//! The device flow's state (RFC 8628): a terminal asks, a signed-in browser answers, and the terminal collects.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{AppGrant, SessionId, TerminalGrant};
use crate::identity::authority::UserKey;
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::keys;
use crate::platform::store::{OnRestore, Owner, Record, Records};

pub const LIFE: Duration = Duration::from_secs(10 * 60);
/// No vowels, so no words; and nothing that looks like a digit.
const ALPHABET: &[u8; 20] = b"BCDFGHJKLMNPQRSTVWXZ";
const LENGTH: usize = 8;

/// What the user reads in the terminal and finds again on the page.
#[derive(Serialize, Deserialize)]
pub struct UserCode(String);

impl UserCode {
    fn random() -> Self {
        // Five bits at a time, skipping what is out of range, so that no letter is likelier than another.
        let bytes = std::iter::repeat_with(keys::random::<32>).flatten();
        Self(
            bytes
                .filter_map(|byte| ALPHABET.get(usize::from(byte & 31)))
                .take(LENGTH)
                .copied()
                .map(char::from)
                .collect(),
        )
    }

    /// Case, spaces and dashes do not matter.
    pub fn parse(text: &str) -> Option<Self> {
        let letters: String = text.chars().filter(|c| c.is_alphanumeric()).map(|c| c.to_ascii_uppercase()).collect();
        (letters.len() == LENGTH && letters.bytes().all(|b| ALPHABET.contains(&b))).then_some(Self(letters))
    }

    fn id(&self) -> String {
        keys::fingerprint(&[&self.0])
    }
}

impl fmt::Display for UserCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (first, second) = self.0.split_at(LENGTH / 2);
        write!(f, "{first}-{second}")
    }
}

#[derive(Serialize, Deserialize)]
pub struct DeviceRequest {
    /// What the client calls itself. Anyone can say anything.
    pub client: String,
    #[serde(flatten)]
    pub grant: TerminalGrant,
    /// For a listed client, the parameters that say what it wants. Then `grant` has no scopes, so that a replica that
    /// knows of no such clients gives a token that opens nothing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub app_parameters: Option<String>,
    pub address: IpAddr,
    pub stage: Stage,
    /// The change that gave the answer.
    answered_in: Option<String>,
    secret_hash: String,
    until: Time,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Stage {
    Waiting,
    Approved(Approval),
    Denied,
    Collected,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Approval {
    pub user: UserKey,
    pub by: SessionId,
    pub name: Option<String>,
    /// What a listed client has been allowed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grant: Option<Box<AppGrant>>,
}

pub enum DeviceWish {
    Terminal(TerminalGrant),
    /// With the parameters of a listed client.
    App(String),
}

impl Record for DeviceRequest {
    const KIND: &'static str = "device";
    const RESTORE: OnRestore<Self> = OnRestore::KeepStored;
    const OWNER: Owner = Owner::Session;

    fn expires_at(&self) -> Option<Time> {
        Some(self.until)
    }
}

impl DeviceRequest {
    /// Returns the user code, and the device code that only the terminal knows.
    pub async fn open(
        records: &Records,
        client: String,
        wish: DeviceWish,
        address: IpAddr,
        now: Time,
    ) -> Result<(UserCode, String), Refusal> {
        let secret = keys::random_secret();
        let (grant, app_parameters) = match wish {
            DeviceWish::Terminal(grant) => (grant, None),
            DeviceWish::App(parameters) => (TerminalGrant::new(Some(Vec::new())), Some(parameters)),
        };
        let request = Self {
            client,
            grant,
            app_parameters,
            address,
            stage: Stage::Waiting,
            answered_in: None,
            secret_hash: keys::fingerprint(&[&secret]),
            until: now + LIFE,
        };
        loop {
            let code = UserCode::random();
            if records.create(&code.id(), &request).await? {
                let device_code = format!("{}.{secret}", code.0);
                return Ok((code, device_code));
            }
        }
    }

    pub async fn find(records: &Records, code: &UserCode) -> Result<Option<Self>, Refusal> {
        Ok(records.get::<Self>(&code.id()).await?)
    }

    pub(in crate::identity) async fn answer(
        records: &Records,
        code: &UserCode,
        answer: &Stage,
        change: &str,
    ) -> Result<(), Refusal> {
        let decide = |request: &mut Self| {
            let is_waiting = matches!(request.stage, Stage::Waiting);
            if is_waiting {
                request.stage = answer.clone();
                request.answered_in = Some(change.into());
            }
            is_waiting
        };
        match records.update(&code.id(), decide).await?.and_then(|request| request.answered_in) {
            Some(answered_in) if answered_in == change => Ok(()),
            _ => Err(Reason::Conflict.says("This request has already been answered.")),
        }
    }

    /// The request as it stood. An approval is given out once. `None` when the code is wrong or has expired.
    pub async fn collect(records: &Records, device_code: &str, client: &str) -> Result<Option<Self>, Refusal> {
        let Some((code, secret)) =
            device_code.split_once('.').and_then(|(code, secret)| Some((UserCode::parse(code)?, secret)))
        else {
            return Ok(None);
        };
        let mut before = None;
        let take = |request: &mut Self| {
            let is_holder = keys::same(&request.secret_hash, keys::fingerprint(&[secret])) && request.client == client;
            before = is_holder.then(|| std::mem::replace(&mut request.stage, Stage::Collected));
            matches!(before, Some(Stage::Approved(_)))
        };
        Ok(records.update(&code.id(), take).await?.zip(before).map(|(request, stage)| Self { stage, ..request }))
    }
}
