//! A request's line in the log. As JSON it skips `tracing`, whose general formatter is slow.

use std::cell::RefCell;
use std::io::Write;
use std::net::IpAddr;
use std::sync::OnceLock;
use std::time::SystemTime;

use serde::Serialize;
use tracing::Level;
use tracing_appender::non_blocking::NonBlocking;

static JSON_LOG: OnceLock<NonBlocking> = OnceLock::new();

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub fn write_json_to(log: NonBlocking) {
    _ = JSON_LOG.set(log);
}

/// Text is `&str` throughout, which both formats escape.
#[derive(Serialize)]
pub struct AccessLine<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<&'a str>,
    pub method: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<&'a str>,
    pub path: &'a str,
    pub status: u16,
    pub duration_ms: f64,
    pub address: IpAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub auth: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upstream: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub traceparent: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<&'a str>,
}

/// A line with the fields that `tracing` puts on every other.
#[derive(Serialize)]
struct Json<'a> {
    timestamp: &'a str,
    level: &'a str,
    message: &'a str,
    #[serde(flatten)]
    line: &'a AccessLine<'a>,
}

impl AccessLine<'_> {
    pub fn write(&self, is_fault: bool) {
        let Some(log) = JSON_LOG.get() else { return self.trace(is_fault) };
        let timestamp = &humantime::format_rfc3339_micros(SystemTime::now()).to_string();
        let level = if is_fault { Level::ERROR } else { Level::INFO }.as_str();
        BUFFER.with_borrow_mut(|buffer| {
            buffer.clear();
            if serde_json::to_writer(&mut *buffer, &Json { timestamp, level, message: "request", line: self }).is_ok() {
                buffer.push(b'\n');
                _ = log.clone().write_all(buffer);
            }
        });
    }

    fn trace(&self, is_fault: bool) {
        let Self {
            request_id,
            method,
            host,
            path,
            status,
            duration_ms,
            address,
            user,
            auth,
            token_id,
            upstream,
            traceparent,
            code,
            reason,
        } = *self;
        macro_rules! line {
            ($level:expr) => {
                tracing::event!(
                    $level, request_id, method, host, path, status, duration_ms, %address, user, auth, token_id,
                    upstream, traceparent, code, reason, "request"
                )
            };
        }
        if is_fault { line!(Level::ERROR) } else { line!(Level::INFO) }
    }
}
