//! The commands that administer a running gateway through its API.

use std::io::IsTerminal;
use std::path::PathBuf;

use clap::{Args, Subcommand};
use http::Method;
use serde_json::{Value, json};

use super::api::{Api, Where};
use super::table::{self, Columns};
use super::{Failure, print};
use crate::config::{Config, Flags};
use crate::platform::base::time::Time;
use crate::policy::Username;

const USERS: Columns = &["id", "username", "email", "roles", "status", "disabled", "invited", "created_at"];
pub const TOKENS: Columns = &[
    "id",
    "user",
    "person",
    "name",
    "scopes",
    "active",
    "expires_at",
    "last_used_at",
    "parent",
    "status",
    "last_used_from",
];
const SESSIONS: Columns = &["id", "user", "person", "held_by", "address", "last_used_at"];
const KEYS: Columns = &["id", "state", "signs_from", "published_until"];
const AUDIT: Columns = &["at", "event", "user", "person", "address", "target", "target_person", "detail"];

#[derive(Args)]
pub struct Admin<C: Subcommand> {
    #[command(subcommand)]
    pub command: C,
    #[command(flatten)]
    pub place: Where,
}

#[derive(Subcommand)]
#[command(after_help = "ID is a user's id, username or email, or the `sub` that an app knows them by.")]
pub enum User {
    /// List users, or search them by id, username or email
    List {
        search: Option<String>,
        #[arg(long, default_value_t = 100)]
        limit: usize,
    },
    /// Show one user
    Show { id: String },
    /// Create a password account. With no password, the user is invited to choose one
    #[command(alias = "create")]
    Add {
        username: String,
        #[arg(long)]
        email: Option<String>,
        /// May be repeated
        #[arg(long = "role", value_name = "ROLE")]
        roles: Vec<String>,
        /// Read the password from standard input
        #[arg(long)]
        password_stdin: bool,
    },
    /// Set a user's roles or email
    Edit {
        id: String,
        /// All the roles that they are to have, separated by commas
        #[arg(long, value_delimiter = ',', required_unless_present_any = ["email", "email_verified"])]
        roles: Option<Vec<String>>,
        #[arg(long)]
        email: Option<String>,
        /// Whether apps are told that the email is the user's own
        #[arg(long, num_args = 0..=1, default_missing_value = "true", require_equals = true)]
        email_verified: Option<bool>,
    },
    /// End a user's sessions and stop their tokens
    Disable { id: String },
    /// Let a disabled user back in
    Enable { id: String },
    /// Delete a user, if `accounts.allow_delete` is on
    Delete { id: String },
    /// Email a user a link to choose a password, or print it
    Reset {
        id: String,
        /// For a stolen account, even a disabled one: void its password, factors, sessions, tokens and links, and print the link
        #[arg(long)]
        compromised: bool,
    },
    /// For a lost phone or key: remove all of a user's second factors, and end their sessions
    ResetFactors { id: String },
    /// Import users from htpasswd or CSV: all of them, or none
    Import { file: PathBuf },
    /// Print a link that makes USERNAME an admin with a new password. It needs only the config and its master secret
    Recover { username: String },
}

#[derive(Args)]
pub struct OwnerFilter {
    /// This user's, by id, username or email [default: your own]
    #[arg(long, value_name = "ID")]
    user: Option<String>,
    /// Everyone's
    #[arg(long, conflicts_with = "user")]
    all: bool,
    #[arg(long, default_value_t = 100)]
    limit: usize,
}

#[derive(Subcommand)]
pub enum Tokens {
    /// List tokens
    List(OwnerFilter),
    /// Create a token of your own
    Create {
        name: String,
        /// May be repeated
        #[arg(long = "scope", value_name = "SCOPE", required = true)]
        scopes: Vec<String>,
        /// Such as 90d [default: `tokens.max_lifetime`, or never]
        #[arg(long, value_name = "DURATION")]
        expires_in: Option<String>,
    },
    /// Remove a token for good, with the tokens that were made with it; or all of a user's
    Revoke {
        /// The token's id, or the token itself
        #[arg(required_unless_present = "user")]
        id: Option<String>,
        #[arg(long, value_name = "ID", conflicts_with_all = ["id", "keep_descendants"])]
        user: Option<String>,
        /// Leave the tokens that were made with it
        #[arg(long)]
        keep_descendants: bool,
    },
    /// Stop a token and the tokens that were made with it, but keep them
    Deactivate {
        id: String,
        /// Leave the tokens that were made with it
        #[arg(long)]
        keep_descendants: bool,
    },
    /// Let a deactivated token work again
    Activate { id: String },
}

#[derive(Subcommand)]
pub enum Sessions {
    /// List sessions
    List(OwnerFilter),
    /// End one session, or all of a user's
    #[command(alias = "revoke")]
    End {
        #[arg(required_unless_present = "user")]
        id: Option<String>,
        #[arg(long, value_name = "ID", conflicts_with = "id")]
        user: Option<String>,
    },
}

#[derive(Subcommand)]
pub enum Keys {
    /// List the signing keys
    List,
    /// Sign with a new key from now on
    Rotate {
        /// For a leaked key: the older keys stop verifying at once
        #[arg(long)]
        revoke: bool,
    },
    /// Encrypt every record with the first master secret, so that the others can be dropped
    Reseal,
}

#[derive(Args)]
pub struct Audit {
    /// Such as sign_in or denied
    #[arg(long)]
    event: Option<String>,
    /// Who did it, or to whom, by id, username or email
    #[arg(long, value_name = "ID")]
    user: Option<String>,
    #[arg(long)]
    address: Option<String>,
    /// Text in any field
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
    /// A time or a date, in UTC unless it has an offset; or how long ago, such as 24h
    #[arg(long, value_name = "WHEN")]
    since: Option<String>,
    #[arg(long, value_name = "WHEN")]
    until: Option<String>,
    #[arg(long, default_value_t = 100)]
    limit: usize,
    /// Export every record that matches, as CSV
    #[arg(long, conflicts_with_all = ["json", "limit"])]
    csv: bool,
    #[command(flatten)]
    place: Where,
}

impl OwnerFilter {
    async fn list(self, api: &Api, name: &str, columns: Columns) -> Result<(), String> {
        api.list(name, name, &[("user", self.user), ("all", self.all.then(|| "true".into()))], self.limit, columns)
            .await
    }
}

impl User {
    /// The existing user whom it is about.
    fn user(&mut self) -> Option<&mut String> {
        match self {
            Self::Show { id }
            | Self::Edit { id, .. }
            | Self::Disable { id }
            | Self::Enable { id }
            | Self::Delete { id }
            | Self::Reset { id, .. }
            | Self::ResetFactors { id } => Some(id),
            Self::List { .. } | Self::Add { .. } | Self::Import { .. } | Self::Recover { .. } => None,
        }
    }
}

impl Admin<User> {
    pub async fn run(mut self, flags: &Flags) -> Result<(), Failure> {
        if let User::Recover { username } = self.command {
            return recover(username, &Config::load(flags)?);
        }
        let api = self.place.connect(flags).await?;
        if let Some(user) = self.command.user() {
            *user = api.user_id(user.clone()).await?;
        }
        let patch = async |id: &str, change: Value| api.call(Method::PATCH, &["users", id], Some(change)).await;
        let user = match self.command {
            User::List { search, limit } => {
                return Ok(api.list("users", "users", &[("search", search)], limit, USERS).await?);
            }
            User::Show { id } => api.call(Method::GET, &["users", &id], None).await?,
            User::Add { username, email, roles, password_stdin } => {
                let password = password_stdin.then(read_password).transpose()?;
                api.call(
                    Method::POST,
                    &["users"],
                    Some(json!({ "username": username, "email": email, "roles": roles, "password": password })),
                )
                .await?
            }
            User::Edit { id, mut roles, email, email_verified } => {
                roles.iter_mut().for_each(|roles| roles.retain(|role| !role.is_empty()));
                // An older gateway refuses a field that it does not know, even a null one.
                let change = match email_verified {
                    Some(is_verified) => json!({ "roles": roles, "email": email, "email_verified": is_verified }),
                    None => json!({ "roles": roles, "email": email }),
                };
                patch(&id, change).await?
            }
            User::Disable { id } => patch(&id, json!({ "disabled": true })).await?,
            User::Enable { id } => patch(&id, json!({ "disabled": false })).await?,
            User::Reset { id, compromised } => {
                let user = api.post_with(&["users", &id, "reset"], "compromised", compromised).await?;
                if compromised && user.get("disabled") == Some(&Value::Bool(true)) {
                    eprintln!("They are still disabled. When it is safe, run: doorward user enable {id}");
                }
                user
            }
            User::ResetFactors { id } => {
                return Ok(api
                    .delete(
                        &["users", &id, "factors"],
                        "Their second factors are removed, and their sessions have ended.",
                    )
                    .await?);
            }
            User::Delete { id } => return Ok(api.delete(&["users", &id], "The user is deleted.").await?),
            User::Import { file } => {
                let done = api.upload("user-imports", crate::platform::base::text::read(&file)?).await?;
                if done.get("ignored_columns").is_some() {
                    eprintln!("warning: these columns were ignored: {}", table::cell(&done, "ignored_columns"));
                }
                return Ok(api.say(&done, &format!("Imported {} users.", table::cell(&done, "imported")))?);
            }
            User::Recover { .. } => return Ok(()),
        };
        for warning in table::items(&user, "warnings").iter().filter_map(Value::as_str) {
            eprintln!("warning: {}", super::login::printable(warning));
        }
        let label = match user.get("email_failed") {
            Some(_) => "Sending the email failed. Pass on this link, which lets them choose a password",
            None => "Pass on this link, which lets them choose a password",
        };
        Ok(api.show(&user, USERS, &[("status_reason", "Suspended"), ("link", label)])?)
    }
}

fn read_password() -> Result<String, String> {
    if std::io::stdin().is_terminal() {
        return Err("a password typed here would be shown; pipe it in, or leave it out to invite the user".into());
    }
    let text =
        std::io::read_to_string(std::io::stdin()).map_err(|error| format!("cannot read the password: {error}"))?;
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).into())
}

fn recover(username: String, config: &Config) -> Result<(), Failure> {
    if config.password_provider().is_none() {
        return Err(Failure::Input(
            "there are no password accounts; add [providers.local] with kind = \"password\" first".into(),
        ));
    }
    let username = Username::try_from(username).map_err(Failure::Input)?;
    let link = crate::identity::authority::recovery_link(
        &username,
        &crate::gateway::app::sealer(config, false)?,
        config,
        Time::now(),
    );
    let link = link.map_err(|refusal| refusal.to_string())?;
    Ok(print(&format!(
        "Open this link to choose a password for {}, who is then an admin. It works once, within 15 minutes:\n\n    {link}",
        username.as_str()
    ))?)
}

/// A leaked token can be named by its own text, which must not go into a URL.
pub fn token_id(given: String) -> String {
    let is_token =
        given.len().checked_sub(43).and_then(|at| given.get(at..)).is_some_and(crate::platform::keys::is_secret);
    if is_token { crate::identity::authority::builtin::tokens::id_and_hash(&given).0 } else { given }
}

impl Admin<Tokens> {
    pub async fn run(self, flags: &Flags) -> Result<(), Failure> {
        let api = self.place.connect(flags).await?;
        let reach = |keep_descendants: bool| [("descendants", (!keep_descendants).then(|| "true".into()))];
        let set = async |id: &str, active: bool, keep_descendants| {
            let change = json!({ "active": active }).to_string();
            api.send(Method::PATCH, &["tokens", id], &reach(keep_descendants), Some(change)).await
        };
        let token = match self.command {
            Tokens::List(filter) => return Ok(filter.list(&api, "tokens", TOKENS).await?),
            Tokens::Revoke { user: Some(user), .. } => {
                let user = api.user_id(user).await?;
                return Ok(api.delete(&["users", &user, "tokens"], "All their tokens are revoked.").await?);
            }
            Tokens::Revoke { id, keep_descendants, .. } => {
                let path = ["tokens", &token_id(id.unwrap_or_default())];
                let done = api.send(Method::DELETE, &path, &reach(keep_descendants), None).await?;
                let more =
                    if !keep_descendants && api.reached_descendants() { " So are any made with it." } else { "" };
                return Ok(api.say(&done, &format!("The token is revoked.{more}"))?);
            }
            Tokens::Create { name, scopes, expires_in } => {
                api.call(
                    Method::POST,
                    &["tokens"],
                    Some(json!({ "name": name, "scopes": scopes, "expires_in": expires_in })),
                )
                .await?
            }
            Tokens::Deactivate { id, keep_descendants } => {
                let token = set(&token_id(id), false, keep_descendants).await?;
                _ = keep_descendants || api.reached_descendants();
                token
            }
            Tokens::Activate { id } => set(&id, true, true).await?,
        };
        Ok(api.show(
            &token,
            TOKENS,
            &[("token", "The token, shown only now"), ("signing_secret", "Its signing secret")],
        )?)
    }
}

impl Admin<Sessions> {
    pub async fn run(self, flags: &Flags) -> Result<(), Failure> {
        let api = self.place.connect(flags).await?;
        Ok(match self.command {
            Sessions::List(filter) => filter.list(&api, "sessions", SESSIONS).await,
            Sessions::End { user: Some(user), .. } => {
                let user = api.user_id(user).await?;
                api.delete(&["users", &user, "sessions"], "All their sessions have ended.").await
            }
            Sessions::End { id, .. } => {
                api.delete(&["sessions", &id.unwrap_or_default()], "The session has ended.").await
            }
        }?)
    }
}

impl Admin<Keys> {
    pub async fn run(self, flags: &Flags) -> Result<(), Failure> {
        let api = self.place.connect(flags).await?;
        let keys = match self.command {
            Keys::List => api.call(Method::GET, &["keys"], None).await?,
            Keys::Rotate { revoke } => api.post_with(&["keys", "rotate"], "revoke", revoke).await?,
            Keys::Reseal => return Ok(reseal(&api).await?),
        };
        Ok(api.say(&keys, &table::render(table::items(&keys, "keys"), KEYS))?)
    }
}

async fn reseal(api: &Api) -> Result<(), String> {
    let mut resealed = 0;
    let mut unreadable = Vec::new();
    let mut after = None;
    loop {
        let done = api.send(Method::POST, &["keys", "reseal"], &[("after", after)], None).await?;
        resealed += done.get("resealed").and_then(Value::as_u64).unwrap_or(0);
        unreadable.extend_from_slice(table::items(&done, "unreadable"));
        after = done.get("next").and_then(Value::as_str).map(Into::into);
        if after.is_none() {
            break;
        }
    }
    api.say(&json!({ "resealed": resealed, "unreadable": unreadable }), &format!("Resealed {resealed} records."))?;
    let list = unreadable
        .iter()
        .filter_map(Value::as_str)
        .map(|line| format!("\n  {}", super::login::printable(line)))
        .collect::<String>();
    list.is_empty().then_some(()).ok_or_else(|| {
        format!("these records cannot be opened, and were left as they are; keep the old secrets:{list}")
    })
}

impl Audit {
    pub async fn run(self, flags: &Flags) -> Result<(), Failure> {
        let api = self.place.connect(flags).await?;
        // A list mentions others of that name by itself. An export cannot.
        if let Some(name) = self.user.clone().filter(|_| self.csv) {
            api.user_id(name).await?;
        }
        let query = [
            ("event", self.event),
            ("user", self.user),
            ("address", self.address),
            ("search", self.search),
            ("since", self.since),
            ("until", self.until),
        ];
        Ok(if self.csv {
            api.download("audit.csv", &query).await
        } else {
            api.list("audit", "records", &query, self.limit, AUDIT).await
        }?)
    }
}
