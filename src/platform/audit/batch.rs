//! What a journal's writer is sent, and what it gathers into one write.

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Event;

pub(super) enum Message {
    Event(Box<Event>),
    Awaited(Awaited),
    /// Answered once all that came before it is stored.
    Flush(oneshot::Sender<()>),
}

/// A change's records. They are written only while it waits for them.
pub(super) struct Awaited {
    /// Each with an id that is the same on any replica, by which NATS drops a second copy.
    pub events: Vec<(String, Event)>,
    pub until: Instant,
    pub done: oneshot::Sender<()>,
}

#[derive(Default)]
pub(super) struct Batch {
    pub plain: Vec<Event>,
    pub awaited: Vec<Awaited>,
    flushes: Vec<oneshot::Sender<()>>,
}

impl Batch {
    pub fn add(&mut self, message: Message) {
        match message {
            Message::Event(event) => self.plain.push(*event),
            Message::Awaited(awaited) => self.awaited.push(awaited),
            Message::Flush(done) => self.flushes.push(done),
        }
    }

    pub fn len(&self) -> usize {
        self.plain.len() + self.awaited.iter().map(|awaited| awaited.events.len()).sum::<usize>()
    }

    pub fn drop_abandoned(&mut self) {
        self.awaited.retain(|awaited| !awaited.done.is_closed() && Instant::now() < awaited.until);
    }

    pub fn tell_changes(&mut self) {
        self.awaited.drain(..).for_each(|awaited| _ = awaited.done.send(()));
    }

    pub fn tell_flushes(self) {
        self.flushes.into_iter().for_each(|done| _ = done.send(()));
    }
}
