//! The commands.

mod admin;
mod api;
mod backup;
mod described;
mod explain;
pub(crate) mod import;
mod judge;
mod keyring;
mod login;
mod online;
mod people;
mod policy_test;
mod reach;
mod service_accounts;
mod table;

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::config::parser::Diagnostic;
use crate::config::{Config, Flags, schema};

/// An authenticating reverse proxy. With no command, it serves.
#[derive(Parser)]
#[command(name = "doorward", version)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    options: Options,
}

#[derive(Args)]
struct Options {
    /// The configuration [default: ./config.toml, if it exists]
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The address and port to listen on [default: 127.0.0.1:8080]
    #[arg(long, global = true, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// The backend to stand in front of, such as http://127.0.0.1:3000
    #[arg(long, global = true, value_name = "URL")]
    upstream: Option<String>,
    /// Leave the Authorization header to the backend on every route, for an app that sends its own bearer tokens
    #[arg(long, global = true)]
    pass_authorization: bool,
    /// Where the embedded store is kept [default: ./data]
    #[arg(long, global = true, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Serve,
    /// Check the configuration: exit 0, or 2 with what is wrong and how to fix it
    Check {
        /// Also try the store, the providers and the upstreams, and print the callback URL to register
        #[arg(long)]
        online: bool,
        /// Also look this user up in each LDAP directory, and show the groups and roles that they would get
        #[arg(long, value_name = "NAME", requires = "online")]
        user: Option<String>,
        /// For CI: a missing secret, environment variable, key or certificate file is no error
        #[arg(long, conflicts_with = "online")]
        no_secrets: bool,
    },
    /// Show what a request's route or a client needs, and whether a caller would pass. It needs no secrets
    Explain(Box<explain::ExplainArgs>),
    /// Run a file of policy cases: exit 0, 1 if a case fails, or 2 for a bad file. It needs no secrets and no store
    Test { file: PathBuf },
    /// Print the JSON Schema of the configuration, with which an editor completes and checks it
    Schema {
        /// Print the one for an app's file, which `include` names
        #[arg(long)]
        app: bool,
    },
    /// Print a new master secret
    Secret,
    /// Sign in to a gateway from this terminal, through a browser on any device
    Login {
        url: String,
        /// Limit the sign-in to this scope; may be repeated
        #[arg(long = "scope", value_name = "SCOPE")]
        scopes: Vec<String>,
    },
    /// Print a valid access token for a gateway that you are signed in to
    Token { url: String },
    /// End this terminal's session at a gateway
    Logout { url: String },
    /// Administer a running gateway's users
    #[command(alias = "users")]
    User(admin::Admin<admin::User>),
    /// Manage service accounts, with their secrets and tokens
    ServiceAccounts(admin::Admin<service_accounts::ServiceAccounts>),
    /// List, create and revoke personal access tokens
    Tokens(admin::Admin<admin::Tokens>),
    /// List and end sessions
    Sessions(admin::Admin<admin::Sessions>),
    /// Rotate the signing keys, or reseal under a new master secret
    Keys(admin::Admin<admin::Keys>),
    /// Search or export the audit trail
    Audit(admin::Audit),
    /// Print another gateway's set-up as a Doorward config
    #[command(subcommand)]
    Import(Import),
    /// Write all stored data to a file, encrypted with the master secret
    Backup { file: PathBuf },
    /// Write a backup into the configured store, of either kind
    Restore {
        file: PathBuf,
        /// Leave the backup's sessions out, so that no spent refresh token comes back
        #[arg(long)]
        sign_out: bool,
    },
    /// Work on the configured store itself
    #[command(subcommand)]
    Store(Store),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, in roff
    Man,
}

#[derive(Subcommand)]
enum Store {
    /// Start with an empty store, in place of one that was lost and has no backup. A store that is there is kept
    Init,
}

#[derive(Subcommand)]
enum Import {
    /// From its config file, its flags and its OAUTH2_PROXY_* variables. What is not carried over is named on standard error
    Oauth2Proxy {
        #[arg(value_name = "FILE or FLAGS", trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
}

/// Why a command failed, and so with which status.
enum Failure {
    /// The config or the arguments: status 2.
    Input(String),
    /// Anything else: status 1.
    Other(String),
}

impl From<Diagnostic> for Failure {
    fn from(problem: Diagnostic) -> Self {
        Self::Input(problem.to_string())
    }
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self::Other(message)
    }
}

pub fn main() -> ExitCode {
    let (status, message) = match run(Cli::parse()) {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Input(message)) => (2, message),
        Err(Failure::Other(message)) => (1, message),
    };
    eprintln!("error: {message}");
    ExitCode::from(status)
}

fn run(Cli { command, options }: Cli) -> Result<(), Failure> {
    _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let Options { config, listen, upstream, pass_authorization, data_dir } = options;
    let only_judges = matches!(command, Some(Command::Explain(_) | Command::Test { .. }));
    let no_secrets = only_judges || matches!(command, Some(Command::Check { no_secrets: true, .. }));
    // One team's mistake must not stop a backup, or an admin's recovery.
    let skips_bad_files = !only_judges && !matches!(command, None | Some(Command::Serve | Command::Check { .. }));
    let flags = Flags { config, listen, upstream, pass_authorization, data_dir, no_secrets, skips_bad_files };
    let gateway = |url: &str| login::Gateway::new(url).map_err(Failure::Input);
    let command = async {
        match command.unwrap_or(Command::Serve) {
            Command::Serve => crate::server::serve(Config::load(&flags)?, flags).await?,
            Command::Check { online, user, .. } => {
                let config = Config::load(&flags)?;
                check(&config)?;
                if online {
                    online::check(config, user.as_deref()).await?;
                }
            }
            Command::Import(Import::Oauth2Proxy { arguments }) => {
                // clap takes these for ours when they come first.
                let theirs =
                    [("--config", flags.config.map(|path| path.display().to_string())), ("--upstream", flags.upstream)];
                let theirs = theirs.into_iter().filter_map(|(flag, value)| Some(format!("{flag}={}", value?)));
                let imported = import::oauth2_proxy(&arguments.into_iter().chain(theirs).collect::<Vec<_>>())
                    .map_err(Failure::Input)?;
                imported.notes.iter().for_each(|note| eprintln!("warning: {note}"));
                print(imported.config.trim_end())?;
            }
            Command::Backup { file } => backup::backup(&Config::load(&flags)?, &file).await?,
            Command::Restore { file, sign_out } => backup::restore(Config::load(&flags)?, &file, sign_out).await?,
            Command::Store(Store::Init) => backup::init(&Config::load(&flags)?).await?,
            Command::Explain(request) => print(&request.answer(&Config::load(&flags)?).map_err(Failure::Input)?)?,
            Command::Test { file } => policy_test::run(&Config::load(&flags)?, &file)?,
            Command::Schema { app } => {
                print(&format!("{:#}", if app { schema::of_app() } else { schema::of_config() }))?
            }
            Command::Secret => print(&crate::platform::keys::random_secret())?,
            Command::Login { url, scopes } => gateway(&url)?.login(&scopes).await?,
            Command::Token { url } => print(&gateway(&url)?.checked_sign_in().await?.access_token)?,
            Command::Logout { url } => gateway(&url)?.logout().await?,
            Command::User(admin) => admin.run(&flags).await?,
            Command::ServiceAccounts(admin) => admin.run(&flags).await?,
            Command::Tokens(admin) => admin.run(&flags).await?,
            Command::Sessions(admin) => admin.run(&flags).await?,
            Command::Keys(admin) => admin.run(&flags).await?,
            Command::Audit(audit) => audit.run(&flags).await?,
            Command::Man => {
                let mut page = Vec::new();
                clap_mangen::Man::new(Cli::command()).render(&mut page).map_err(|error| error.to_string())?;
                print(&String::from_utf8_lossy(&page))?;
            }
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "doorward", &mut script);
                print(&String::from_utf8_lossy(&script))?;
            }
        }
        Ok(())
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(16).build();
    runtime.map_err(|error| error.to_string())?.block_on(command)
}

fn check(config: &Config) -> Result<(), String> {
    for warning in &config.warnings {
        eprintln!("warning: {warning}");
    }
    let count = |count: usize, noun: &str| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    print(&format!(
        "ok: {}, {}, {}, {}; {} store",
        count(config.routes.all().len(), "route"),
        count(config.upstreams.len(), "upstream"),
        count(config.providers.len(), "provider"),
        count(config.issuers.len(), "issuer"),
        if config.nats.is_some() { "NATS" } else { "embedded" },
    ))?;
    config.advice.iter().try_for_each(|advice| print(&format!("recommended: {advice}")))?;

    const MOST_SHOWN: usize = 10;
    let (routes, clients) = config.open_to_every_user();
    if routes.is_empty() && clients.is_empty() {
        return Ok(());
    }
    print(&format!(
        "any signed-in user can reach {} and {}:",
        count(routes.len(), "route"),
        count(clients.len(), "client")
    ))?;
    let routes = routes.iter().map(|route| explain::name_of(route));
    let clients = clients.iter().map(|client| format!("clients.{}", client.id));
    for names in [routes.collect::<Vec<_>>(), clients.collect()] {
        names.iter().take(MOST_SHOWN).try_for_each(|name| print(&format!("  {name}")))?;
        if names.len() > MOST_SHOWN {
            print(&format!("  and {} more", names.len() - MOST_SHOWN))?;
        }
    }
    Ok(())
}

/// Unlike `println!`, it does not panic when the reader has gone.
fn print(text: &str) -> Result<(), String> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(format!("cannot write: {error}")),
        _ => Ok(()),
    }
}
