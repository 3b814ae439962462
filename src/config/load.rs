//! Reads the main file and those that it includes, at a start and at a reload.

use std::mem::take;
use std::path::Path;

use super::blocks::Blocks;
use super::parser::{Checker, Diagnostic, Files, Purpose};
use super::source::ConfigSource;
use super::{Config, Flags, MainFile, Running, Upstream, file, include};
use crate::platform::base::text;

impl Config {
    pub fn load(flags: &Flags) -> Result<Self, Diagnostic> {
        let default = Path::new("config.toml");
        let path = flags.config.as_deref().or(default.exists().then_some(default));
        Self::read(path, Files::default(), flags, None)
    }

    /// The same files again, for a process that is running.
    pub fn reload(flags: &Flags, main: MainFile, running: Running<'_>) -> Result<Self, Diagnostic> {
        let files = match main {
            MainFile::OnDisk => Files::default(),
            MainFile::LastGood => running.config.files.clone(),
        };
        Self::read(running.config.path.as_deref(), files, flags, Some(running))
    }

    /// What is in `files` is not read from disk.
    fn read(
        path: Option<&Path>,
        mut files: Files,
        flags: &Flags,
        running: Option<Running<'_>>,
    ) -> Result<Self, Diagnostic> {
        let is_from_disk = files.watched().next().is_none();
        let text = path.map_or(Ok(String::new()), |path| main_text(path, &mut files))?;
        if running.is_some() && path.is_some() && is_from_disk && text.trim().is_empty() {
            let cause = "the file is empty, as if it were still being written";
            return Err(Diagnostic::new("", cause, "put the config back"));
        }
        let name = path.map_or_else(|| "(no config file)".into(), |path| path.display().to_string());
        let parse = |text| ConfigSource::parse(name.clone(), text, environment());
        let (blocks, rest) = running.and_then(|running| Blocks::cut(&text, &running.config.parsed)).unzip();
        let rest = rest.as_deref().and_then(|rest| parse(rest).ok()).filter(|rest| rest.has_overrides_of(&text));
        let (blocks, mut source) = match blocks.zip(rest) {
            Some(cut) => cut,
            None => (Blocks::default(), parse(&text)?),
        };
        let folder = path.and_then(Path::parent).unwrap_or(Path::new(""));
        let checked = source.read(|mut file: file::File| {
            blocks.add_to(&mut file);
            let mut checker = Checker::new(folder);
            checker.files = files.clone().into();
            checker.skips_missing = flags.no_secrets;
            let patterns = file.include.clone();
            let config = Self::check(file, flags, &mut checker)?;
            config.check_routes(config.routes.all())?;
            running.map_or(Ok(()), |running| config.check_reloadable(running.config))?;
            Ok((config, checker, patterns))
        });
        let locate = blocks.locator(&source);
        let (mut config, mut checker, patterns) = checked.map_err(&locate)?;
        config.files = checker.files.take();
        config.note_written(&source);
        if let Some(running) = running {
            config.keep_from(running.config);
        }
        config.path = path.map(Into::into);
        config.provider_order = source.names_in("providers");
        config.warnings = take(&mut checker.warnings);
        config.advice = take(&mut checker.advice);
        config.advice.extend(advise_limits(&config.routing.upstreams).filter(|_| path.is_some()));
        include::add_to(&mut config, &patterns, flags, running).map_err(&locate)?;
        let unknown_upstreams = super::issuer::check_upstreams(&config).map_err(&locate)?;
        config.warnings.extend(unknown_upstreams);
        let odd_names = super::audience::check_names(&config).map_err(&locate)?;
        config.warnings.extend(odd_names);
        config.warnings = take(&mut config.warnings).into_iter().map(locate).collect();
        config.parsed = blocks.into_parsed();
        Ok(config)
    }

    /// Refuses a change that only a restart can make, rather than run on half of a config.
    fn check_reloadable(&self, old: &Self) -> Result<(), Diagnostic> {
        let store = |config: &Self| {
            config.nats.as_ref().map(|nats| (nats.servers.clone(), nats.bucket.clone(), nats.max_staleness))
        };
        let fixed = [
            ("listen", self.listen == old.listen),
            ("workers", self.workers == old.workers),
            ("data_dir", self.data_dir == old.data_dir),
            ("store", store(self) == store(old)),
            ("metrics.listen", self.metrics == old.metrics),
            ("tls", self.tls.as_ref().map(|tls| tls.redirect) == old.tls.as_ref().map(|tls| tls.redirect)),
            ("tracing", self.tracing == old.tracing),
            ("log.format", self.log.format == old.log.format),
            ("k8shell", self.k8shell.is_some() == old.k8shell.is_some()),
        ];
        match fixed.into_iter().find(|(_, is_same)| !is_same) {
            Some((key, _)) => {
                Err(Diagnostic::new(key, "this cannot change while Doorward runs", "change it back, or restart"))
            }
            None => Ok(()),
        }
    }
}

fn environment() -> impl Iterator<Item = (String, String)> {
    std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
}

fn main_text(path: &Path, files: &mut Files) -> Result<String, Diagnostic> {
    let bytes = files.read(path, "", Purpose::Config, |_| text::read_config(path));
    let text = bytes.and_then(|bytes| text::decode(&bytes).map_err(|cause| format!("{}: {cause}", path.display())));
    text.map_err(|cause| Diagnostic::new("", cause, "give `--config` a readable TOML file"))
}

pub(super) fn advise_limits(upstreams: &[Upstream]) -> impl Iterator<Item = Diagnostic> {
    let unbounded =
        upstreams.iter().filter(|upstream| upstream.max_connections.is_none() && !upstream.servers.is_empty());
    unbounded.map(|Upstream { name, .. }| {
        let cause = "if this backend hangs, the requests that wait for it can use up memory and connections";
        Diagnostic::new(format!("upstreams.{name}.max_connections"), cause, "set it above its busiest moment")
    })
}
