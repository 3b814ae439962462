//! The parts of a running Doorward, wired together.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwapOption;
use tokio_util::sync::CancellationToken;

use crate::compat::Adapters;
use crate::config::{Config, StoreSettings};
use crate::gateway::proxy::Proxy;
use crate::identity::actions::Actions;
use crate::identity::authority::Authority;
use crate::identity::callers::{CredentialCache, Credentials};
use crate::identity::changes::Parts;
use crate::identity::oauth::OAuthServer;
use crate::identity::session::SessionsMemory;
use crate::identity::sign_in::SignIn;
use crate::platform::audit::Audit;
use crate::platform::base::background::Background;
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys::{self, Sealer};
use crate::platform::mail::Mailer;
use crate::platform::rate::Rates;
use crate::platform::store::{Embedded, ExpectedStore, Nats, RecordKind, Records, SeenFile, Store, StoreError};
use crate::portal::{Adapter, Common, Endpoints, Services};

/// What lasts as long as the process.
pub struct Base {
    pub records: Arc<Records>,
    pub kinds: &'static [RecordKind],
    pub audit: Arc<Audit>,
    pub background: Background,
    current: ArcSwapOption<App>,
    pub is_prepared: Arc<AtomicBool>,
    /// The store was opened with these, whatever a reload has said since.
    pub store_settings: StoreSettings,
}

impl Base {
    pub async fn start(config: Config, kinds: &'static [RecordKind]) -> Result<Arc<Self>, String> {
        let records = Arc::new(open_records(&config, expected_store(&config)).await?);
        let base = Arc::new(Self {
            audit: Audit::start(records.clone(), config.audit.retention.0),
            records,
            kinds,
            background: Background::here(),
            current: ArcSwapOption::empty(),
            is_prepared: Arc::default(),
            store_settings: config.store_settings.clone(),
        });
        let app = App::new(&base, config, None).await?;
        if let Err(error @ StoreError::Misconfigured(_)) =
            app.authority.signer.check_secret(&base.records.sealer()).await
        {
            return Err(error.to_string());
        }
        base.activate(app);
        Ok(base)
    }

    fn activate(&self, app: Arc<App>) {
        crate::platform::web::backlog::set_limit(app.config.limits.backlog_mib);
        app.proxy.activate();
        self.current.store(Some(app));
    }

    /// The app for the config that holds now.
    pub fn app(&self) -> Arc<App> {
        #[expect(clippy::expect_used, reason = "`start` stores one before it returns the base")]
        self.current.load_full().expect("there is no app")
    }
}

/// All that is built from one config. A reload builds another; a request keeps the one that it began with.
pub struct App {
    pub base: Arc<Base>,
    pub config: Arc<Config>,
    pub records: Arc<Records>,
    pub authority: Arc<Authority>,
    pub credentials: Arc<Credentials>,
    pub actions: Arc<Actions>,
    pub proxy: Arc<Proxy>,
    pub rates: Arc<Rates>,
    pub endpoints: Endpoints,
    pub oauth: Arc<OAuthServer>,
    pub adapters: Vec<Arc<dyn Adapter>>,
    lasting: Lasting,
    /// Tells open streams that there is a newer config to authorize them.
    pub replaced: CancellationToken,
}

/// What is built from `Settings` alone, with all that it has cached.
#[derive(Clone)]
struct Lasting {
    adapters: Vec<Arc<dyn Adapter>>,
    authority: Arc<Authority>,
    sessions: Arc<SessionsMemory>,
}

impl Lasting {
    async fn new(base: &Base, config: &Config) -> Result<Self, String> {
        let Adapters { all: adapters, authority } = Adapters::new(config, &base.records).await?;
        let authority = Authority::new(config.settings.clone(), base.records.clone(), authority);
        Ok(Self { adapters, authority: Arc::new(authority), sessions: SessionsMemory::new(config) })
    }
}

impl App {
    /// It takes from `old` all that the new config leaves as it was.
    async fn new(base: &Arc<Base>, config: Config, old: Option<Arc<Self>>) -> Result<Arc<Self>, String> {
        let lasting = match old.as_ref().filter(|old| config.has_settings_of(&old.config)) {
            Some(old) => old.lasting.clone(),
            None => Lasting::new(base, &config).await?,
        };
        let base = base.clone();
        let assemble = move || Arc::new(Self::assemble(base, Arc::new(config), lasting, old.as_deref()));
        tokio::task::spawn_blocking(assemble).await.map_err(|error| error.to_string())
    }

    fn assemble(base: Arc<Base>, config: Arc<Config>, lasting: Lasting, old: Option<&Self>) -> Self {
        let Lasting { adapters, authority, sessions } = lasting.clone();
        let records = base.records.clone();
        let audit = base.audit.clone();
        let background = base.background.clone();
        let proxy = Arc::new(Proxy::new(
            &config.routing,
            config.workers,
            adapters.iter().map(|adapter| adapter.clone() as _).collect(),
            old.map(|old| &*old.proxy),
        ));
        let earlier = old.map(|old| &old.actions.changes);
        let old_mailer = earlier.map(|changes| &*changes.mailer);
        let mailer = Arc::new(Mailer::new(config.smtp.clone(), &config.site, background.clone(), old_mailer));
        let parts = Parts {
            config: config.clone(),
            records: records.clone(),
            kinds: base.kinds,
            audit: audit.clone(),
            authority: authority.clone(),
            mailer: mailer.clone(),
            background: background.clone(),
            own: earlier.map(|changes| changes.own.clone()).unwrap_or_default(),
        };
        let (changes, starter) = parts.assemble(sessions);
        let sessions = starter.sessions();
        let sign_in = Arc::new(SignIn::new(changes.clone(), starter, proxy.clone()));
        let earlier = old.map(|old| &*old.rates);
        let rates = Arc::new(Rates::new(&config.limits, config.oauth.registration_rate, &config.routes, earlier));
        let callers = match old.filter(|old| config.has_callers_of(&old.config)) {
            Some(old) => old.credentials.cache.clone(),
            None => Arc::new(CredentialCache::new(config.limits.cache_mib.get())),
        };
        let credentials = Arc::new(Credentials::new(&changes, sign_in.clone(), rates.bad_credentials.clone(), callers));
        let actions = Arc::new(Actions {
            changes,
            credentials: credentials.clone(),
            sign_in: sign_in.clone(),
            unknown_cookies: rates.unknown_cookies.clone(),
        });
        let common = Common {
            actions: actions.clone(),
            config: config.clone(),
            credentials: credentials.clone(),
            rates: rates.clone(),
            adapters: adapters.clone(),
            is_prepared: base.is_prepared.clone(),
            audit,
            background,
        };
        let earlier = old.map(|old| &*old.oauth);
        let oauth = Arc::new(OAuthServer::new(
            config.routing.clone(),
            records.clone(),
            authority.clone(),
            sessions.clone(),
            earlier,
        ));
        let services = Services {
            oauth: oauth.clone(),
            authority: authority.clone(),
            records: records.clone(),
            sessions: sessions.clone(),
            sign_in,
            mailer,
        };
        Self {
            base,
            config,
            records,
            authority,
            credentials,
            actions,
            proxy,
            rates,
            endpoints: Endpoints::new(common, services),
            oauth,
            adapters,
            lasting,
            replaced: CancellationToken::new(),
        }
    }

    /// Makes `config` the one that holds.
    pub async fn replacing(old: &Arc<Self>, config: Config) -> Result<Arc<Self>, String> {
        let sealer = sealer(&config, false)?;
        if config.secrets != old.config.secrets {
            old.authority.signer.check_secret(&sealer).await.map_err(|error| error.to_string())?;
        }
        if let Some((new, old)) = config.tls.as_ref().filter(|tls| tls.acme.is_some()).zip(old.config.tls.as_ref()) {
            new.certificates.automatic.store(old.certificates.automatic.load_full());
        }
        let app = Self::new(&old.base, config, Some(old.clone())).await?;
        old.records.set_sealer(sealer);
        old.base.activate(app.clone());
        old.replaced.cancel();
        Ok(app)
    }

    /// Puts into the store what must be there: keys, its mark, journals and the configured admin. Returns the link that
    /// creates the first admin, if one is needed.
    pub async fn prepare(&self) -> Result<Option<String>, Refusal> {
        self.authority.signer.keys().await?;
        self.records.mark().await?;
        self.base
            .audit
            .prepare(self.config.audit.retention.0, self.config.routes.all().iter().any(|route| route.mcp.is_some()))
            .await?;
        for signer in self.authority.id_signers(&self.config.oauth).collect::<Vec<_>>() {
            signer.keys().await?;
        }
        if let (Err(reason), true) = (seen_file(&self.config).write(), self.config.may_create_store) {
            let message = "if all of the store is lost while this replica is stopped, it will start with an empty one; \
                           make `data_dir` writable and lasting, or set `store.create = false`";
            tracing::warn!(reason, "{message}");
        }
        // On NATS that would wait for other replicas, so there it is left to the upkeep.
        if self.config.nats.is_none() {
            self.actions.changes.resume_all().await?;
        }
        if let Ok(builtin) = self.authority.builtin() {
            builtin.users.directory.outdate_if_renamed().await?;
            let directory = builtin.users.directory.clone();
            tokio::spawn(async move { directory.sweep_emails().await });
        }
        let now = Time::now();
        // If this fails, the keys that there are still sign, and the upkeep tries again.
        _ = self.actions.changes.advance_keys(now).await;
        let link = self.actions.ensure_admin(now).await?;
        self.base.is_prepared.store(true, Ordering::SeqCst);
        Ok(link)
    }
}

pub fn seen_file(config: &Config) -> SeenFile {
    SeenFile::new(&config.data_dir, config.nats.as_ref())
}

/// What this machine knows of the configured store.
pub fn expected_store(config: &Config) -> ExpectedStore {
    if seen_file(config).exists() {
        ExpectedStore::Marked
    // An older store has no marker file, so use its socket to detect it.
    } else if !config.may_create_store || (config.nats.is_none() && config.backup_socket().exists()) {
        ExpectedStore::Existing
    } else {
        ExpectedStore::MaybeNew
    }
}

/// Opens the configured store under the master secret.
pub async fn open_records(config: &Config, expected: ExpectedStore) -> Result<Records, String> {
    let store = match &config.nats {
        Some(options) => Nats::open_expecting(options.clone(), expected).await.map(Store::Nats),
        None => Embedded::open_expecting(&config.data_dir, expected).await.map(Store::Embedded),
    };
    let store = store.map_err(|error| error.to_string())?;
    let sealer = sealer(config, matches!(&store, Store::Embedded(store) if !store.had_data))?;
    Ok(Records::new(store, sealer))
}

pub fn sealer(config: &Config, may_generate: bool) -> Result<Sealer, String> {
    let secrets = &config.secrets.0;
    let generated = || keys::load_or_create_secret(&config.data_dir, may_generate);
    match config.nats {
        None if secrets.is_empty() => Sealer::new(&[generated()?]),
        // A generated secret still opens the records that it sealed after the config has been given another.
        None if config.data_dir.join("secret").exists() => Sealer::with_retired(secrets, &[generated()?]),
        _ => Sealer::new(secrets),
    }
}
