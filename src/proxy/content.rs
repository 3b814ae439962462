//! A request's body. Most stream through. One for Doorward itself, or with a signature to check, is read whole;
//! anyone can send one, so each is bounded, and so is their sum.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::refusal::{Reason, Refusal};

const MAX_BODY: usize = 1 << 20;
/// Real bodies are smaller than this, so a flood of large ones cannot keep them out.
const FREE: usize = 8 << 10;

static BUDGET: Semaphore = Semaphore::const_new(32 << 20);

pub enum Content {
    Streaming(Incoming),
    Whole(Bytes),
}

impl Content {
    pub async fn whole(self, time: Duration) -> Result<Bytes, Refusal> {
        match self {
            Self::Streaming(body) => read(body, time).await.map(Bytes::from_owner),
            Self::Whole(bytes) => Ok(bytes),
        }
    }
}

/// Bytes that count against the budget for as long as they are kept.
#[derive(Default)]
struct Held {
    bytes: Vec<u8>,
    charge: Option<SemaphorePermit<'static>>,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

async fn read(mut body: Incoming, time: Duration) -> Result<Held, Refusal> {
    let too_large = || Reason::TooLarge.says("The request's body is larger than 1 MiB.");
    if body.size_hint().lower() > MAX_BODY as u64 {
        return Err(too_large());
    }
    let mut held = Held::default();
    let whole = async {
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| Reason::BadRequest.says("The request's body is malformed or broke off."))?;
            held.bytes.extend_from_slice(&frame.into_data().unwrap_or_default());
            if held.bytes.len() > MAX_BODY {
                return Err(too_large());
            }
            if held.bytes.len() > FREE && held.charge.is_none() {
                let busy = |_| Refusal::rate_limited("Too many large requests are under way. Try again shortly.", time);
                held.charge = Some(BUDGET.try_acquire_many(MAX_BODY as u32).map_err(busy)?);
            }
        }
        Ok(held)
    };
    tokio::time::timeout(time, whole)
        .await
        .map_err(|_| Reason::RequestTimeout.says("The request's body took too long to arrive."))?
}
