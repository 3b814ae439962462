//! oauth2-proxy's options, from its config file, its variables and its flags. It keeps track of which were looked at.

use std::collections::BTreeMap;

/// Those whose flag is the singular of their key.
const PLURALS: &str = "email_domains allowed_groups allowed_roles keycloak_groups github_users gitlab_groups gitlab_projects google_groups \
    entra_id_allowed_tenants skip_auth_routes trusted_ips oidc_extra_audiences htpasswd_user_groups trusted_proxy_ips whitelist_domains \
    api_routes upstreams cookie_domains provider_ca_files oidc_audience_claims oidc_public_key_files oidc_enabled_signing_algs \
    tls_cipher_suites exclude_logging_paths";
const VARIABLE: &str = "OAUTH2_PROXY_";

enum Setting {
    Text(String),
    Array(Vec<String>),
    /// Each time that the flag was given.
    Flag(Vec<String>),
}

type Settings = BTreeMap<String, Setting>;

#[derive(Default)]
pub struct Options {
    values: Settings,
    /// The variables that options came from, so that a secret can stay in its own.
    variables: BTreeMap<String, String>,
    pub notes: Vec<String>,
    /// The first value that could not be understood.
    pub fault: Option<String>,
}

/// What a file holds.
enum Saved {
    Config(Settings),
    Variables(Vec<(String, String)>),
    Flags(Settings),
}

impl Options {
    /// Flags beat variables, which beat the config file.
    pub fn gather(arguments: &[String], environment: impl Iterator<Item = (String, String)>) -> Result<Self, String> {
        let (mut flags, file) = parse_flags(arguments)?;
        let mut config = None;
        let mut saved_variables = Vec::new();
        match file.as_deref().map(read_file).transpose()? {
            Some(Saved::Config(text)) => config = Some(text),
            Some(Saved::Variables(text)) => saved_variables = text,
            Some(Saved::Flags(text)) => flags = text.into_iter().chain(flags).collect(),
            None => {}
        }
        if let Some(path) = flags.remove("config").and_then(Setting::text) {
            match (read_file(&path)?, &config) {
                (Saved::Config(text), None) => config = Some(text),
                _ => return Err(format!("--config names {path}, which must be the one config file, in TOML")),
            }
        }
        let mut options = Self { values: config.unwrap_or_default(), ..Self::default() };
        saved_variables.into_iter().for_each(|(name, value)| options.set_variable(&name, value));
        // Those were in a file, and may not be in Doorward's environment.
        options.variables.clear();
        environment.for_each(|(name, value)| options.set_variable(&name, value));
        options.variables.retain(|key, _| !flags.contains_key(key));
        options.values.extend(flags);
        if options.values.is_empty() {
            return Err("there is nothing to import; give oauth2-proxy's config file, its flags after `--`, or its OAUTH2_PROXY_* variables".into());
        }
        Ok(options)
    }

    /// To oauth2-proxy, a variable that is empty or not in capitals is not set.
    fn set_variable(&mut self, name: &str, value: String) {
        let is_set = !value.is_empty() && !name.contains(char::is_lowercase);
        if let Some(key) = name.strip_prefix(VARIABLE).filter(|_| is_set).map(str::to_lowercase) {
            self.variables.insert(key.clone(), name.into());
            self.values.insert(key, Setting::Text(value));
        }
    }

    pub fn text(&mut self, key: &str) -> Option<String> {
        let text = self.values.remove(key)?.text()?;
        if text.contains("${") || text.contains("$(") {
            self.notes.push(format!("`{key}` seems to name a variable, and is taken as it is written."));
        }
        Some(text)
    }

    /// For the alpha config, where `${NAME}` is a variable. A secret stays in its own.
    pub fn put(&mut self, key: &str, value: String) {
        self.variables.remove(key);
        let variable = value.strip_prefix("${").and_then(|rest| rest.strip_suffix('}')).map(str::to_owned);
        let found = variable.as_ref().and_then(|name| std::env::var(name).ok());
        let value = match variable.filter(|_| key == "client_secret") {
            Some(name) => self.variables.entry(key.into()).or_insert(name).clone(),
            None => found.unwrap_or(value),
        };
        self.values.insert(key.into(), Setting::Text(value));
    }

    pub fn put_list(&mut self, key: &str, items: Vec<String>) {
        self.values.insert(key.into(), Setting::Array(items));
    }

    pub fn is_put(&self, key: &str) -> bool {
        self.values.contains_key(key)
    }

    pub fn variable(&self, key: &str) -> Option<String> {
        self.variables.get(key).cloned()
    }

    /// A list that is written as one string has commas between its items. An array's items are whole.
    pub fn list(&mut self, key: &str) -> Vec<String> {
        let written: Vec<String> = match self.values.remove(key) {
            Some(Setting::Text(text)) if !text.is_empty() => text.split(',').map(Into::into).collect(),
            Some(Setting::Array(items)) => items,
            Some(Setting::Flag(all)) => {
                all.iter().filter(|value| !value.is_empty()).flat_map(|value| cells(value)).collect()
            }
            _ => Vec::new(),
        };
        if written.iter().any(|item| item.trim() != item) {
            self.notes.push(format!(
                "`{key}`: an item has spaces around it. oauth2-proxy matched nothing with it; now it counts."
            ));
        }
        let items: Vec<String> =
            written.iter().map(|item| item.trim().to_owned()).filter(|item| !item.is_empty()).collect();
        if items.is_empty() && !written.is_empty() && super::keeps_out(key) {
            self.fault
                .get_or_insert(format!("`{key}` has only blank items, so it lets nobody in; fill it, or take it out"));
        }
        items
    }

    pub fn flag(&mut self, key: &str) -> Option<bool> {
        match self.text(key)?.to_lowercase().as_str() {
            "true" | "t" | "1" => Some(true),
            "false" | "f" | "0" => Some(false),
            _ => {
                self.fault.get_or_insert(format!("`{key}` must be true or false; a file's name goes before the flags"));
                None
            }
        }
    }

    pub fn is_on(&mut self, key: &str) -> bool {
        self.flag(key).unwrap_or(false)
    }

    /// The keys that nobody has looked at, and that are set to something.
    pub fn rest(self) -> impl Iterator<Item = String> {
        let is_set = |setting: &Setting| match setting {
            Setting::Text(text) => !text.is_empty(),
            Setting::Array(items) => !items.is_empty(),
            Setting::Flag(all) => all.iter().any(|value| !value.is_empty()),
        };
        self.values.into_iter().filter(move |(_, setting)| is_set(setting)).map(|(key, _)| key)
    }
}

impl Setting {
    fn text(self) -> Option<String> {
        let text = match self {
            Self::Text(text) => text,
            Self::Array(items) => items.join(","),
            Self::Flag(mut all) => all.pop()?,
        };
        Some(text).filter(|text| !text.is_empty())
    }
}

/// A list flag's value is a line of CSV, so quotes keep a comma inside an item.
fn cells(line: &str) -> Vec<String> {
    let mut is_quoted = false;
    let cells = line.split(|character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    });
    cells.map(|cell| cell.trim_matches('"').into()).collect()
}

/// Its TOML; or a file of its variables; or one of its flags.
fn read_file(path: &str) -> Result<Saved, String> {
    let text = crate::platform::base::text::read(path.as_ref())?;
    let lines = (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    let lines: Vec<(usize, &str)> =
        lines.map(|(at, line)| (at, line.strip_prefix("export").unwrap_or(line).trim_start())).collect();
    if lines.iter().any(|(_, line)| line.starts_with(VARIABLE)) {
        let read = |(at, line): (usize, &str)| {
            assignment(line).ok_or_else(|| {
                format!("{path}:{at}: a file of variables has one NAME=value on each line, and no flags; give those after the file's name")
            })
        };
        return lines.into_iter().map(read).collect::<Result<_, _>>().map(Saved::Variables);
    }
    let first_word = lines.first().and_then(|(_, line)| line.split_whitespace().find(|word| *word != "exec"));
    if first_word.is_some_and(|word| word.starts_with("--") || word.rsplit('/').next() == Some("oauth2-proxy")) {
        // shlex would make an empty word of a continued line's backslash.
        let text = text.replace("\\\n", "\n");
        let words = shlex::split(&text).ok_or_else(|| format!("{path} has a quote that is never closed"))?;
        let flags: Vec<_> = words.into_iter().skip_while(|word| !word.starts_with('-')).collect();
        return Ok(Saved::Flags(parse_flags(&flags)?.0));
    }
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let line =
            text.bytes().take(error.span().map_or(0, |span| span.start)).filter(|byte| *byte == b'\n').count() + 1;
        format!(
            "{path}:{line}: {}; this must be TOML, variables or flags. Give an alpha config (YAML) with --alpha-config=FILE",
            error.message()
        )
    })?;
    let plain = |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
    let setting = |(key, value): (&String, &toml::Value)| match value {
        toml::Value::Table(_) => Err(format!("{path}: `{key}` is a table, and oauth2-proxy's config has none")),
        toml::Value::Array(items) => Ok((key.to_lowercase(), Setting::Array(items.iter().map(plain).collect()))),
        _ => Ok((key.to_lowercase(), Setting::Text(plain(value)))),
    };
    table.iter().map(setting).collect::<Result<_, _>>().map(Saved::Config)
}

/// `None` for a line that is anything more, since the rest of it could hold a rule.
fn assignment(line: &str) -> Option<(String, String)> {
    let (name, value) = line.split_once('=').map(|(name, value)| (name.trim(), value.trim()))?;
    let value = match value.starts_with(['"', '\'']) {
        true => <[String; 1]>::try_from(shlex::split(value)?).ok().map(|[only]| only)?,
        false => value.split(" #").next()?.trim_end().to_owned(),
    };
    let is_name = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    // A secret of its own may start with anything.
    let mut others = value.split_whitespace().skip(name.starts_with(VARIABLE).into());
    (is_name && !others.any(|word| word.starts_with("--") || word.starts_with(VARIABLE)))
        .then(|| (name.into(), value.clone()))
}

/// Also returns a first word that is no flag, which is the file.
fn parse_flags(arguments: &[String]) -> Result<(Settings, Option<String>), String> {
    let mut words = arguments.iter().filter(|word| *word != "--").peekable();
    let file = words.next_if(|word| !word.starts_with('-')).cloned();
    let mut flags = BTreeMap::<String, Vec<String>>::new();
    while let Some(word) = words.next() {
        let flag = word
            .strip_prefix("--")
            .ok_or("a word among the flags belongs to none of them; write each as --name=value")?;
        let (name, value) = match flag.split_once('=') {
            Some((name, value)) => (name, value),
            None => (flag, words.next_if(|word| !word.starts_with("--")).map_or("true", String::as_str)),
        };
        let key = name.replace('-', "_");
        let key =
            PLURALS.split_whitespace().find(|plural| plural.strip_suffix('s') == Some(&key)).map_or(key, Into::into);
        flags.entry(key).or_default().push(value.into());
    }
    Ok((flags.into_iter().map(|(key, all)| (key, Setting::Flag(all))).collect(), file))
}
