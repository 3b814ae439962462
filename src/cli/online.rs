//! `doorward check --online`: tries everything that the config names.

use std::path::Path;
use std::sync::Arc;

use super::login::printable;
use super::print;
use crate::config::Config;
use crate::gateway::app;
use crate::gateway::proxy::Proxy;
use crate::identity::authority;
use crate::identity::callers;
use crate::identity::providers::Provider;
use crate::identity::sign_in::ProfileProbe;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::store::{Embedded, ExpectedStore, Mark, Store};
use crate::platform::web::client::HttpClient;

#[derive(Default)]
struct Report {
    failures: usize,
}

impl Report {
    fn line(&mut self, what: &str, outcome: Result<String, impl ToString>) -> Result<(), String> {
        self.failures += usize::from(outcome.is_err());
        let (mark, text) = outcome.map_or_else(|cause| ("FAILED", cause.to_string()), |text| ("ok", text));
        print(&format!("{mark:<7}{what}: {}", printable(&text)))
    }
}

/// Leaves nothing behind: a folder made here would belong to whoever runs the check, not to the service.
fn try_writing(dir: &Path) -> std::io::Result<()> {
    let dir = std::path::absolute(dir)?;
    let nearest = dir.ancestors().find(|path| path.exists()).unwrap_or(&dir);
    tempfile::tempdir_in(nearest)?.close()
}

/// A NATS server's id, and the name of its cluster.
type NatsServer = (String, Option<String>);

async fn store(config: &Config, server: &mut Option<NatsServer>) -> Result<String, String> {
    let expected = app::expected_store(config);
    if config.nats.is_none() && expected == ExpectedStore::MaybeNew && !Embedded::exists(&config.data_dir) {
        let dir = config.data_dir.display();
        return try_writing(&config.data_dir).map(|()| format!("the embedded store will be created in {dir}")).map_err(
            |error| format!("cannot write in {dir}: {error}; set `data_dir` to a folder that this user can write"),
        );
    }
    if config.nats.is_none() && Embedded::is_in_use(&config.data_dir) {
        return Ok("a running Doorward has the embedded store open".into());
    }
    let records = Arc::new(app::open_records(config, expected).await?);
    if let Store::Nats(nats) = &records.store {
        *server = nats.server();
    }
    let signer = authority::Signer::new(config, records.clone());
    signer.check_secret(&records.sealer()).await.map_err(|error| error.to_string())?;
    if let Ok(Some(_)) = records.get::<Mark>(Mark::ID).await {
        records.try_writing().await.map_err(|error| format!("it takes no writes, and may be full: {error}"))?;
    }
    Ok("it answers, and the master secret fits".into())
}

/// Whether NATS has each write on disk before it acknowledges it. Only its monitoring port tells.
async fn check_sync(config: &Config, used: Option<NatsServer>, report: &mut Report) -> Result<(), String> {
    const RISK: &str = "a power cut can undo acknowledged revocations";
    const FIX: &str = "`sync_interval: always` in its `jetstream` block";
    let http = HttpClient::new("NATS's monitoring port", &[], config.limits.provider_timeout.0);
    for url in &config.nats_monitors {
        let server = url.authority();
        let figures = http.get::<serde_json::Value>(&format!("{url}varz")).await;
        let outcome = figures.map_err(|error| error.to_string()).and_then(|figures| {
            let text = |path| figures.pointer(path).and_then(serde_json::Value::as_str);
            let is_other = used.as_ref().is_some_and(|(id, cluster)| {
                text("/server_id") != Some(id) && (cluster.is_none() || text("/cluster/name") != cluster.as_deref())
            });
            match figures.pointer("/jetstream/config").map(|config| config.get("sync_always")) {
                Some(_) if is_other => Err(format!("{server} is not the NATS of `store.url`, nor in its cluster")),
                Some(Some(serde_json::Value::Bool(true))) => Ok(format!("{server} syncs every write to disk")),
                Some(_) => Err(format!("{server} does not sync every write, so {RISK}; give it {FIX}")),
                None => Err(format!("{server} is not the monitoring port of a NATS server with JetStream")),
            }
        });
        report.line("store.monitor_url", outcome)?;
    }
    if config.nats.is_some() && config.nats_monitors.is_empty() {
        print(&format!("note   store: {RISK} unless NATS has {FIX}; set `store.monitor_url` to have that checked"))?;
    }
    Ok(())
}

/// What a user would get from a provider, if it has a directory that can say.
async fn look_up(config: &Config, provider: &Provider, name: &str) -> Option<Result<String, Refusal>> {
    let users = provider.external()?;
    let directory = users.groups_from.as_ref().map_or(Some(provider), |other| config.provider(other))?.search()?;
    let described = async {
        let identity = directory.find_by_login(name, Time::now()).await?;
        let admission = crate::policy::Admission { forward_groups: None, ..users.admission.clone() };
        let admitted = admission
            .admit(&identity)
            .map_err(|no| no.clone().because(format!("{no}: {}", identity.claims.get("groups").unwrap_or_default())))?;
        let caller = config.caller(&identity, admitted);
        Ok(format!("{name} has the groups [{}] and the roles [{}]", caller.groups.join(", "), caller.roles.join(", ")))
    };
    Some(described.await)
}

pub async fn check(config: Config, user: Option<&str>) -> Result<(), String> {
    let mut report = Report::default();
    let answers = |outcome: Result<(), Refusal>| outcome.map(|()| "it answers".to_owned());
    let name_servers = |cause: String| {
        let Some(nats) = &config.nats else { return cause };
        let servers: Vec<_> =
            nats.servers.iter().map(|server| format!("{}:{}", server.host(), server.port())).collect();
        format!("{}: {cause}", servers.join(", "))
    };
    let mut server = None;
    report.line("store", store(&config, &mut server).await.map_err(name_servers))?;
    check_sync(&config, server, &mut report).await?;
    for provider in &config.providers {
        if let Some(outcome) = provider.check_online(&config.site.url("/callback")).await.transpose() {
            report.line(&format!("providers.{}", provider.name), outcome)?;
        }
        if let Some(name) = user
            && let Some(outcome) = look_up(&config, provider, name).await
        {
            report.line(&format!("providers.{}", provider.name), outcome)?;
        }
    }
    if user.is_some() && config.providers.iter().all(|provider| provider.search().is_none()) {
        report.line("--user", Err("no provider is a directory in which a user can be looked up"))?;
    }
    for (section, outcome) in callers::Issuers::new(config.settings.clone()).check_online().await {
        report.line(&section, answers(outcome))?;
    }
    if let Some(settings) = &config.k8shell {
        report.line("k8shell", answers(crate::compat::check_online(settings.clone()).await))?;
    }
    if let Some(smtp) = &config.smtp {
        let outcome =
            crate::platform::mail::smtp::send(smtp, &config.site.origin, None).await.map(|()| "it answers".into());
        report.line("smtp", outcome)?;
    }
    let proxy = Proxy::new(&config.routing, config.workers, Vec::new(), None);
    for (upstream, server, outcome) in proxy.check_online().await {
        report.line(
            &format!("upstreams.{upstream}"),
            outcome.map(|()| format!("{server} takes connections")).map_err(|cause| format!("{server}: {cause}")),
        )?;
    }
    for profile in config.profiles.iter().filter(|profile| profile.probe.is_some()) {
        report.line(&format!("profiles.{}", profile.name), answers(proxy.probe(profile, 0).await))?;
    }
    if config.k8shell.is_some() {
        print(&format!(
            "\nRegister this callback URL with Identity's providers: {}/auth/callback",
            config.site.origin
        ))?;
    } else if config.providers.iter().any(|provider| provider.redirect().is_some()) {
        let each_host = format!("{}/callback on each host that browsers use", config.site.prefix);
        let url = if config.site.follows_host { each_host } else { config.site.url("/callback") };
        print(&format!("\nRegister this callback URL with each provider: {url}"))?;
    }
    if report.failures == 0 { Ok(()) } else { Err(format!("{} of these failed", report.failures)) }
}
