//! oauth2-proxy's options, from its config file, its variables and its flags. It keeps track of which were looked at.

use std::collections::BTreeMap;
use std::path::Path;

/// Those whose flag is the singular of their key.
const PLURALS: &str = "email_domains allowed_groups allowed_roles keycloak_groups github_users gitlab_groups gitlab_projects google_groups \
    entra_id_allowed_tenants skip_auth_routes trusted_ips oidc_extra_audiences htpasswd_user_groups trusted_proxy_ips whitelist_domains \
    api_routes upstreams cookie_domains provider_ca_files oidc_audience_claims oidc_public_key_files oidc_enabled_signing_algs \
    tls_cipher_suites exclude_logging_paths";

#[derive(Default)]
pub struct Options {
    values: BTreeMap<String, Vec<String>>,
    /// The variables that options came from, so that a secret can stay in its own.
    variables: BTreeMap<String, String>,
}

impl Options {
    /// Flags beat variables, which beat the file.
    pub fn gather(arguments: &[String], environment: impl Iterator<Item = (String, String)>) -> Result<Self, String> {
        let (mut flags, mut file) = parse_flags(arguments)?;
        file = file.or_else(|| flags.remove("config")?.pop());
        let mut options = Self::default();
        if let Some(path) = file {
            options.read_file(Path::new(&path))?;
        }
        environment.for_each(|(name, value)| options.set_variable(&name, value));
        options.variables.retain(|key, _| !flags.contains_key(key));
        options.values.extend(flags);
        if options.values.is_empty() {
            return Err("there is nothing to import; give oauth2-proxy's config file, its flags after `--`, or its OAUTH2_PROXY_* variables".into());
        }
        Ok(options)
    }

    fn set_variable(&mut self, name: &str, value: String) {
        if let Some(key) = name.strip_prefix("OAUTH2_PROXY_").map(str::to_lowercase) {
            self.variables.insert(key.clone(), name.into());
            self.values.insert(key, vec![value]);
        }
    }

    /// Its TOML; or a file of its variables; or one of its flags.
    fn read_file(&mut self, path: &Path) -> Result<(), String> {
        let text = crate::text::read(path)?;
        let lines: Vec<_> =
            text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
        let words =
            || shlex::split(&text).ok_or_else(|| format!("{} has a quote that is never closed", path.display()));
        if lines.iter().any(|line| line.trim_start_matches("export ").starts_with("OAUTH2_PROXY_")) {
            for (name, value) in lines.iter().filter_map(|line| line.trim_start_matches("export ").split_once('=')) {
                let unquoted = shlex::split(value)
                    .filter(|words| value.starts_with(['"', '\'']) && words.len() == 1)
                    .and_then(|mut words| words.pop());
                self.set_variable(name.trim(), unquoted.unwrap_or_else(|| value.into()));
            }
            // They are in a file, and may not be in Doorward's environment.
            self.variables.clear();
        } else if lines.first().is_some_and(|line| line.starts_with("--") || line.starts_with("oauth2-proxy ")) {
            self.values =
                parse_flags(&words()?.into_iter().skip_while(|word| !word.starts_with("--")).collect::<Vec<_>>())?.0;
        } else {
            let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
                let line =
                    text.bytes().take(error.span().map_or(0, |span| span.start)).filter(|byte| *byte == b'\n').count()
                        + 1;
                format!(
                    "{}:{line}: {}; oauth2-proxy's alpha config (YAML) cannot be imported",
                    path.display(),
                    error.message()
                )
            })?;
            let plain = |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
            let items = |value: &toml::Value| {
                value.as_array().map_or_else(
                    || vec![plain(value)],
                    |items| items.iter().map(plain).chain([String::new()]).collect(),
                )
            };
            self.values = table.iter().map(|(key, value)| (key.to_lowercase(), items(value))).collect();
        }
        Ok(())
    }

    pub fn text(&mut self, key: &str) -> Option<String> {
        self.values.remove(key)?.into_iter().rfind(|text| !text.is_empty())
    }

    pub fn variable(&self, key: &str) -> Option<String> {
        self.variables.get(key).cloned()
    }

    /// A list that is written as one string has commas between its items. An array's items are whole.
    pub fn list(&mut self, key: &str) -> Vec<String> {
        let values = self.values.remove(key).unwrap_or_default();
        let is_array = values.last().is_some_and(String::is_empty);
        let items = values.iter().flat_map(|value| value.splitn(if is_array { 1 } else { usize::MAX }, ','));
        items.map(str::trim).filter(|item| !item.is_empty()).map(Into::into).collect()
    }

    pub fn flag(&mut self, key: &str) -> Option<bool> {
        self.text(key).map(|text| matches!(text.to_lowercase().as_str(), "true" | "t" | "1"))
    }

    pub fn is_on(&mut self, key: &str) -> bool {
        self.flag(key).unwrap_or(false)
    }

    /// The keys that nobody has looked at, and that are set to something.
    pub fn rest(self) -> impl Iterator<Item = String> {
        self.values.into_iter().filter(|(_, values)| values.iter().any(|value| !value.is_empty())).map(|(key, _)| key)
    }
}

type Flags = BTreeMap<String, Vec<String>>;

/// Also returns a first word that is no flag, which is the file.
fn parse_flags(arguments: &[String]) -> Result<(Flags, Option<String>), String> {
    let mut words = arguments.iter().filter(|word| *word != "--").peekable();
    let (mut flags, file) = (Flags::new(), words.next_if(|word| !word.starts_with('-')).cloned());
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
    Ok((flags, file))
}
