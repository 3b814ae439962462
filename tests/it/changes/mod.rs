//! A change is audited if and only if it happens, runs to its end, and can be sent twice.

mod crashes;
mod forms;
mod hanging_up;
mod races;
mod repeats;
mod sessions;
