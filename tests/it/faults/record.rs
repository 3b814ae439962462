//! What a run leaves behind. Times are seconds since its start, on the one clock of the test.

use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum Kind {
    /// A name and password. Its use is a sign-in, and its revocation is being disabled.
    User,
    Token,
    /// A session that is held by an access and a refresh token.
    Pair,
    /// A browser's session from the provider.
    Cookie,
}

/// Something whose creation Doorward acknowledged.
#[derive(Clone, Debug, Serialize)]
pub struct Credential {
    pub kind: Kind,
    /// No two cookies have the same.
    pub account: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub enum Action {
    Create,
    Use,
    Refresh,
    Revoke,
}

#[derive(Clone, Debug, Serialize)]
pub struct Answer {
    pub action: Action,
    /// An index into the credentials, except while one is being created.
    pub credential: Option<usize>,
    pub replica: usize,
    pub sent: f64,
    pub received: f64,
    /// `None` when the connection failed.
    pub status: Option<u16>,
}

impl Answer {
    pub fn is_yes(&self) -> bool {
        matches!(self.status, Some(200..400))
    }

    /// It says nothing about the credential, nor whether a write happened.
    pub fn is_fault(&self) -> bool {
        matches!(self.status, None | Some(503))
    }
}

/// A refresh token, as the provider got it.
#[derive(Clone, Debug, Serialize)]
pub struct Presented {
    pub account: String,
    pub generation: usize,
    pub replica: usize,
    pub at: f64,
    /// When the answer left, or would have.
    pub answered: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub enum Fault {
    KillReplica(usize),
    PauseReplica(usize),
    CutReplica(usize),
    KillLeader,
    KillFollower,
    PauseLeader,
    PauseFollower,
    RestartNats,
    SlowProvider,
    DeadProvider,
    FullDisk,
    DropAnnouncements(usize),
    /// That node and this replica reach each other, and nobody else.
    PartitionLeader(usize),
    PartitionFollower(usize),
    ClockAhead(usize),
    ClockBack(usize),
    PowerLoss,
}

#[derive(Clone, Debug, Serialize)]
pub struct Outage {
    pub fault: Fault,
    pub began: f64,
    pub ended: f64,
    /// When every replica had signed someone in and served them again.
    pub recovered: Option<f64>,
}

#[derive(Clone, Default, Serialize)]
pub struct Record {
    pub credentials: Vec<Credential>,
    /// In the order of their arrival.
    pub answers: Vec<Answer>,
    pub presented: Vec<Presented>,
    pub outages: Vec<Outage>,
}

pub struct Recorder {
    start: Instant,
    record: Mutex<Record>,
}

impl Recorder {
    pub fn new() -> Self {
        Self { start: Instant::now(), record: Mutex::default() }
    }

    pub fn now(&self) -> f64 {
        self.start.elapsed().as_secs_f64()
    }

    pub fn lock(&self) -> MutexGuard<'_, Record> {
        self.record.lock()
    }
}
