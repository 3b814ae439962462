//! What a journal's writer is sent, and what it gathers into one write.

use tokio::sync::oneshot;

use super::Event;

pub(super) enum Message {
    Event(Box<Event>),
    /// A change's records. They are written only while it waits for them.
    Awaited(Vec<Event>, oneshot::Sender<()>),
    /// Answered once all that came before it is stored.
    Flush(oneshot::Sender<()>),
}

#[derive(Default)]
pub(super) struct Batch {
    plain: Vec<Event>,
    awaited: Vec<Event>,
    changes: Vec<oneshot::Sender<()>>,
    flushes: Vec<oneshot::Sender<()>>,
}

impl Batch {
    pub fn add(&mut self, message: Message) {
        match message {
            Message::Event(event) => self.plain.push(*event),
            Message::Awaited(_, done) if done.is_closed() => {}
            Message::Awaited(events, done) => {
                self.awaited.extend(events);
                self.changes.push(done);
            }
            Message::Flush(done) => self.flushes.push(done),
        }
    }

    pub fn len(&self) -> usize {
        self.plain.len() + self.awaited.len()
    }

    pub fn events(&self) -> Vec<&Event> {
        self.plain.iter().chain(&self.awaited).collect()
    }

    /// All changes go if one does. So each record that stays keeps its place, by which a second try is recognised.
    pub fn drop_abandoned(&mut self) {
        if self.changes.iter().any(oneshot::Sender::is_closed) {
            self.changes.clear();
            self.awaited.clear();
        }
    }

    pub fn tell_stored(self) {
        self.changes.into_iter().chain(self.flushes).for_each(|done| _ = done.send(()));
    }
}
