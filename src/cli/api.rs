//! The admin commands' way to a running gateway: which one, as whom, and how its answers are printed.

use std::cell::Cell;
use std::io::Write;
use std::time::Duration;

use clap::Args;
use http::{Method, StatusCode};
use serde_json::{Value, json};
use url::Url;

use super::keyring::Keyring;
use super::login::{Gateway, printable};
use super::reach::unreachable;
use super::table::{self, Columns};
use super::{Failure, people, print};
use crate::config::{Config, Flags};
use crate::platform::base::refusal::with_sources;
use crate::platform::web::headers::API_LEVEL;

/// An import or an export can take minutes.
const TIMEOUT: Duration = Duration::from_secs(3600);
const PAGE: usize = 500;

type Query<'a> = &'a [(&'a str, Option<String>)];

#[derive(Args)]
pub struct Where {
    /// The gateway [default: $DOORWARD_URL, the only one that you are signed in to, or the config's]. The credential
    /// is $DOORWARD_TOKEN, or else your `doorward login`
    #[arg(long, global = true)]
    url: Option<String>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

pub struct Api {
    gateway: Gateway,
    base: Url,
    /// From the environment. A saved sign-in is read for each call instead, since it may need refreshing.
    token: Option<String>,
    json: bool,
    /// Whether a response has come from release 0.1.0.
    met_old_release: Cell<bool>,
}

impl Where {
    pub async fn connect(self, flags: &Flags) -> Result<Api, Failure> {
        let variable =
            |name| std::env::var(name).ok().map(|text| text.trim().to_owned()).filter(|text| !text.is_empty());
        let token = variable("DOORWARD_TOKEN");
        let url = match self.url.or_else(|| variable("DOORWARD_URL")) {
            Some(url) => url,
            None => {
                let saved: Vec<_> = if token.is_none() && flags.config.is_none() {
                    Keyring::open()?.gateways.into_keys().collect()
                } else {
                    Vec::new()
                };
                match saved.as_slice() {
                    [only] => only.clone(),
                    [] => {
                        let config = Config::load(flags)?;
                        format!("{}{}", config.api.origin("", &config.site), config.site.prefix)
                    }
                    _ => {
                        return Err(Failure::Input(format!(
                            "you are signed in to {}; choose one with --url",
                            saved.join(" and ")
                        )));
                    }
                }
            }
        };
        let gateway = Gateway::new(&url).map_err(Failure::Input)?;
        let base = match token {
            Some(_) => gateway.base_url(),
            None => gateway.checked_sign_in().await?.token_endpoint.trim_end_matches("/oauth/token").into(),
        };
        let base = base.parse().map_err(|_| format!("{base:?} is not a URL"))?;
        Ok(Api { base, gateway, token, json: self.json, met_old_release: Cell::default() })
    }
}

async fn read_json(response: reqwest::Response) -> Result<Value, String> {
    let bytes = response.bytes().await.map_err(|error| with_sources(&error))?;
    if bytes.is_empty() {
        Ok(json!({}))
    } else {
        serde_json::from_slice(&bytes).map_err(|_| "the answer is not JSON; check --url".into())
    }
}

impl Api {
    async fn exchange(
        &self,
        method: Method,
        path: &[&str],
        query: Query<'_>,
        body: Option<String>,
    ) -> Result<reqwest::Response, String> {
        let mut url = self.base.clone();
        _ = url.path_segments_mut().map(|mut segments| _ = segments.extend(path));
        url.query_pairs_mut().extend_pairs(query.iter().filter_map(|(name, value)| Some((name, value.as_ref()?))));
        let token = match &self.token {
            Some(token) => token.clone(),
            None => self.gateway.signed_in().await?.access_token,
        };
        let request = self.gateway.remote.request(method, url.as_str()).map_err(|refusal| refusal.to_string())?;
        let request = request.header("prefer", "handling=strict");
        let sent = request.bearer_auth(token).timeout(TIMEOUT).body(body.unwrap_or_default()).send().await;
        sent.map_err(|error| unreachable(&self.gateway.origin, &with_sources(&error.without_url())))
    }

    async fn request(
        &self,
        method: Method,
        path: &[&str],
        query: Query<'_>,
        body: Option<String>,
    ) -> Result<reqwest::Response, String> {
        self.check(self.exchange(method, path, query, body).await?).await
    }

    async fn check(&self, response: reqwest::Response) -> Result<reqwest::Response, String> {
        let status = response.status();
        if status.is_success() {
            self.met_old_release.update(|met| met || !response.headers().contains_key(API_LEVEL));
            return Ok(response);
        }
        let problem: Value = serde_json::from_slice(&response.bytes().await.unwrap_or_default()).unwrap_or_default();
        let detail =
            problem.get("detail").and_then(Value::as_str).unwrap_or("this is not an answer from Doorward; check --url");
        let must_step_up = self.token.is_none() && problem.get("code").is_some_and(|code| code == "step_up_required");
        let advice = if must_step_up { " Run `doorward login` again." } else { "" };
        Err(format!("{status}: {}{advice}", detail.lines().map(printable).collect::<Vec<_>>().join("\n")))
    }

    pub async fn send(
        &self,
        method: Method,
        path: &[&str],
        query: Query<'_>,
        body: Option<String>,
    ) -> Result<Value, String> {
        read_json(self.request(method, path, query, body).await?).await
    }

    /// `None` if the gateway is too old to have this endpoint, or the credential may not use it.
    pub async fn get_if_offered(&self, path: &str, query: Query<'_>) -> Result<Option<Value>, String> {
        let response = self.exchange(Method::GET, &[path], query, None).await?;
        if matches!(response.status(), StatusCode::NOT_FOUND | StatusCode::FORBIDDEN) {
            return Ok(None);
        }
        read_json(self.check(response).await?).await.map(Some)
    }

    pub async fn call(&self, method: Method, path: &[&str], body: Option<Value>) -> Result<Value, String> {
        self.send(method, path, &[], body.map(|body| body.to_string())).await
    }

    /// A POST with an `option` that release 0.1.0 would ignore. Replicas can differ, so it checks afterwards too.
    pub async fn post_with(&self, path: &[&str], option: &str, is_on: bool) -> Result<Value, String> {
        let check = || match is_on && self.met_old_release.get() {
            true => Err(format!("--{option} was not applied: the gateway runs release 0.1.0; upgrade every replica")),
            false => Ok(()),
        };
        self.call(Method::GET, &["healthz"], None).await.and_then(|_| check())?;
        let answer = self.call(Method::POST, path, Some(json!({ option: is_on }))).await?;
        check().map(|()| answer)
    }

    /// After a call with `descendants=true`, says whether it reached them.
    pub fn reached_descendants(&self) -> bool {
        if self.met_old_release.get() {
            eprintln!("warning: the gateway runs release 0.1.0, so tokens that were made with this one still work");
        }
        !self.met_old_release.get()
    }

    pub async fn upload(&self, path: &str, text: String) -> Result<Value, String> {
        if text.len() > 1 << 20 {
            return Err("the file is larger than 1 MiB; split it".into());
        }
        self.send(Method::POST, &[path], &[], Some(text)).await
    }

    pub async fn download(&self, path: &str, query: Query<'_>) -> Result<(), String> {
        let mut response = self.request(Method::GET, &[path], query, None).await?;
        while let Some(chunk) =
            response.chunk().await.map_err(|error| format!("the export broke off: {}", with_sources(&error)))?
        {
            std::io::stdout().write_all(&chunk).map_err(|error| format!("cannot write: {error}"))?;
        }
        Ok(())
    }

    pub async fn delete(&self, path: &[&str], text: &str) -> Result<(), String> {
        self.say(&self.call(Method::DELETE, path, None).await?, text)
    }

    /// Follows the pages until there are `limit` items. `field` holds them in each.
    pub async fn list(
        &self,
        path: &str,
        field: &str,
        query: Query<'_>,
        limit: usize,
        columns: Columns,
    ) -> Result<(), String> {
        let mut items = Vec::new();
        let mut after = None;
        loop {
            let is_first = after.is_none();
            let paging = [("limit", Some((limit - items.len()).clamp(1, PAGE).to_string())), ("after", after)];
            let page = self.send(Method::GET, &[path], &[query, &paging].concat(), None).await?;
            if is_first {
                people::mention_others(&page);
            }
            items.extend_from_slice(table::items(&page, field));
            after = page.get("next").and_then(Value::as_str).map(Into::into);
            if after.is_none() || items.len() >= limit {
                break;
            }
        }
        if after.is_some() {
            eprintln!("There may be more than these {}; raise --limit.", items.len());
        }
        self.say(&json!({ field: items }), &table::render(&items, columns))
    }

    /// One item, and below it any of `secrets` that it has, each with a label.
    pub fn show(&self, item: &Value, columns: Columns, secrets: &[(&str, &str)]) -> Result<(), String> {
        let present = secrets.iter().filter(|(field, _)| item.get(field).is_some());
        let more: String =
            present.map(|(field, label)| format!("\n\n{label}:\n{}", table::cell(item, field))).collect();
        self.say(item, &(table::render(std::slice::from_ref(item), columns) + &more))
    }

    pub fn say(&self, value: &Value, text: &str) -> Result<(), String> {
        if self.json { print(&format!("{value:#}")) } else { print(text) }
    }
}
