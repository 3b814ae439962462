//! `doorward test`: judges each case of a file, with no secrets and no store.

use std::net::IpAddr;
use std::path::Path;

use serde::Deserialize;
use toml::Spanned;

use super::described::DescribedUser;
use super::explain::name_of;
use super::judge::{About, Question, Verdict, judge};
use super::{Failure, print};
use crate::config::Config;
use crate::platform::base::text;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    cases: Vec<Spanned<Case>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: Option<String>,
    request: Option<String>,
    client: Option<String>,
    tool: Option<String>,
    user: Option<DescribedUser>,
    /// For a request from nobody.
    address: Option<IpAddr>,
    expect: Verdict,
}

pub fn run(config: &Config, path: &Path) -> Result<(), Failure> {
    let text = text::read(path).map_err(Failure::Input)?;
    let line_ends: Vec<_> = memchr::memchr_iter(b'\n', text.as_bytes()).collect();
    let place = |offset: usize| format!("{}:{}", path.display(), line_ends.partition_point(|end| *end < offset) + 1);
    let bad = |offset: usize, cause: &str| Failure::Input(format!("{}: {cause}", place(offset)));
    let File { cases } =
        toml::from_str(&text).map_err(|error| bad(error.span().map_or(0, |span| span.start), error.message()))?;
    if cases.is_empty() {
        return Err(bad(0, "there are no cases; add [[cases]], each with a `request` or a `client`, and `expect`"));
    }
    let mut failures = Vec::new();
    for case in &cases {
        let start = case.span().start;
        let failure = case.get_ref().failure(config).map_err(|cause| bad(start, &cause))?;
        failures.extend(failure.map(|failure| format!("{}: {failure}", place(start))));
    }
    failures.iter().try_for_each(|failure| print(failure))?;
    match failures.len() {
        0 => Ok(print(&format!("ok: {0} of {0} cases passed", cases.len()))?),
        failed => Err(Failure::Other(format!("{failed} of {} cases failed", cases.len()))),
    }
}

impl Case {
    /// `None` if it holds. An error is a mistake in the case.
    fn failure(&self, config: &Config) -> Result<Option<String>, String> {
        let judgement = judge(config, &self.question()?)?;
        let judgement = judgement.ok_or("this path is one of Doorward's own endpoints, which have no route")?;
        let verdict = judgement.verdict();
        if verdict == self.expect {
            return Ok(None);
        }
        let name = [&self.name, &self.request, &self.client].into_iter().find_map(Option::as_deref).unwrap_or_default();
        let mut lines = vec![format!("{name:?}: expected {}, got {}", self.expect.as_str(), verdict.as_str())];
        lines.extend(judgement.rules.iter().filter(|_| self.client.is_none()).map(|route| name_of(route)));
        lines.extend(judgement.refusal.map(|refusal| refusal.to_string()));
        Ok(Some(lines.join("\n  ")))
    }

    fn question(&self) -> Result<Question<'_>, &'static str> {
        let about = match (&self.request, &self.client) {
            (Some(request), None) => {
                let words = request.trim().split_once(' ');
                let (method, url) = words.ok_or(r#"write `request` as a method and a URL, such as "GET /reports""#)?;
                About::Request { method, url: url.trim_start(), tool: self.tool.as_deref() }
            }
            (None, Some(_)) if self.tool.is_some() => return Err("only a `request` can have a `tool`"),
            (None, Some(id)) => About::Client(id),
            _ => return Err("a case needs either a `request` or a `client`"),
        };
        let of_user = self.user.as_ref().and_then(|user| user.address);
        if of_user.is_some() && self.address.is_some() {
            return Err("both the case and its `user` have an `address`; keep one");
        }
        Ok(Question { about, user: self.user.as_ref(), address: of_user.or(self.address) })
    }
}
