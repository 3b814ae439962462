//! Backend connections that may have been signed in. NTLM and Negotiate authenticate a connection and not a request, so
//! whoever uses it next is taken for the same user. Such a connection never goes back to the shared pool: it stays with
//! the client's connection, for the same caller, and closes with it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::connect::Http1;
use crate::identity::callers::VerifiedCredential;
use crate::identity::session::SessionId;
use crate::platform::web::Client;

/// For each client connection. A load balancer's may carry many callers.
const MAX_KEPT: usize = 16;
/// A connection is handed back with the end of an answer, a moment before it can take the next request.
const READY_WITHIN: Duration = Duration::from_secs(1);

#[derive(PartialEq)]
struct ConnectionOwner {
    address: IpAddr,
    /// The user, and their session or token.
    caller: Option<(String, Option<SessionId>, Option<String>)>,
}

struct Kept {
    owner: ConnectionOwner,
    pool: u64,
    member: usize,
    generation: u32,
    link: Http1,
}

/// Those of one client connection.
#[derive(Default)]
pub struct PrivateConnections(Mutex<Vec<Kept>>);

/// A request's sender, as far as these connections go.
pub(super) struct Sender<'a> {
    pub connections: &'a Arc<PrivateConnections>,
    pub client: &'a Client,
    pub who: Option<&'a VerifiedCredential>,
}

/// Where a connection goes once its answer has been read.
pub(super) struct PrivateSlot {
    connections: Arc<PrivateConnections>,
    owner: ConnectionOwner,
    pool: u64,
    member: usize,
    generation: u32,
}

impl Sender<'_> {
    fn owner(&self) -> ConnectionOwner {
        let caller =
            self.who.map(|who| (who.caller.user.clone(), who.session_id().cloned(), who.caller.token_id.clone()));
        ConnectionOwner { address: self.client.address, caller }
    }

    pub(super) fn has_any(&self) -> bool {
        !self.connections.0.lock().is_empty()
    }

    /// This sender's own connection to one of a pool's servers, and that server's place. It is closed instead if that
    /// server's connections have been retired since, which `generation_of` tells.
    pub(super) async fn take(
        &self,
        pool: u64,
        generation_of: impl Fn(usize) -> Option<u32>,
        signs_in: impl Fn() -> bool,
    ) -> Option<(usize, Http1)> {
        // A proxy's connection may carry two strangers from one address, so each of their requests must sign in.
        let is_told_apart = !self.client.via_trusted_proxy || self.who.is_some_and(|who| who.caller.name().is_some());
        let Kept { member, generation, mut link, .. } = {
            let mut kept = self.connections.0.lock();
            let at = kept.iter().rposition(|connection| connection.pool == pool && connection.owner == self.owner())?;
            (is_told_apart || signs_in()).then(|| kept.remove(at))?
        };
        let ready = Box::pin(tokio::time::timeout(READY_WITHIN, link.until_ready())).await;
        (matches!(ready, Ok(true)) && generation_of(member) == Some(generation)).then_some((member, link))
    }

    pub(super) fn home(&self, pool: u64, member: usize, generation: u32) -> PrivateSlot {
        PrivateSlot { connections: self.connections.clone(), owner: self.owner(), pool, member, generation }
    }
}

impl PrivateSlot {
    pub fn keep(self, link: Http1) {
        let mut kept = self.connections.0.lock();
        kept.retain_mut(|connection| connection.link.is_ready() != Some(false));
        if kept.len() >= MAX_KEPT {
            kept.remove(0);
        }
        kept.push(Kept { owner: self.owner, pool: self.pool, member: self.member, generation: self.generation, link });
    }
}
