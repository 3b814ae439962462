//! Checks one included file on its own, against the main file's settings.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::claims::Claims;
use super::keys;
use crate::config::file::AppFile;
use crate::config::parser::{Checker, Diagnostic, Folder, Mark, Texts};
use crate::config::source::ConfigSource;
use crate::config::{Config, Flags, ListedClient, Upstream, load, oauth, route, upstream};
use crate::policy::Route;

/// One version of an included file that has passed its checks.
pub(super) struct App {
    /// The file and those that it names, from which it can be checked again when they are gone.
    texts: Texts,
    /// They are numbered within the file, and so are their upstreams.
    pub routes: Vec<Route>,
    pub upstreams: Vec<Upstream>,
    pub clients: Vec<Arc<ListedClient>>,
    pub claims: Claims,
    pub warnings: Vec<Diagnostic>,
    pub advice: Vec<Diagnostic>,
}

pub(super) struct Reader<'a> {
    pub path: &'a Path,
    /// The path, for messages.
    pub name: &'a Arc<str>,
    pub main: &'a Config,
    pub flags: &'a Flags,
}

impl Reader<'_> {
    /// Also gives the marks of the files that it read, or tried to.
    pub fn read(&self) -> (Result<App, Diagnostic>, Vec<(PathBuf, Mark)>) {
        self.read_from(Texts::new())
    }

    /// The same version, under other settings in the main file.
    pub fn check_again(&self, app: &App) -> Result<App, Diagnostic> {
        self.read_from(app.texts.clone()).0
    }

    fn read_from(&self, texts: Texts) -> (Result<App, Diagnostic>, Vec<(PathBuf, Mark)>) {
        let base = self.path.parent().unwrap_or(Path::new(""));
        let folder = Folder::new(base, texts);
        let text = folder.read(own_name(self.path));
        let mut checker = Checker::new(base);
        checker.folder = Some(folder);
        checker.skips_missing = self.flags.no_secrets;
        let text = text.map_err(|cause| Diagnostic::new("", cause, "make it a readable TOML file").at(self.name));
        let app = text.and_then(|text| self.parse(&text, &mut checker));
        (app, checker.folder.map(|folder| folder.marks.into_inner()).unwrap_or_default())
    }

    fn parse(&self, text: &str, checker: &mut Checker) -> Result<App, Diagnostic> {
        let mut source = ConfigSource::parse(self.name.to_string(), text, std::iter::empty())?;
        let app = source.read(|file| self.check(file, checker));
        let mut app = app.map_err(|problem| source.locate(with_fix_for_apps(problem)))?;
        for route in &mut app.routes {
            route.place.file = Some((self.name.clone(), source.line_of_route(route.index)));
        }
        app.warnings = app.warnings.into_iter().map(|warning| source.locate(warning)).collect();
        app.advice = app.advice.into_iter().map(|advice| source.locate(advice)).collect();
        Ok(app)
    }

    fn check(&self, file: AppFile, checker: &mut Checker) -> Result<App, Diagnostic> {
        let main = self.main;
        keys::check(&file)?;
        let upstreams = match file.upstreams.is_empty() {
            true => Vec::new(),
            false => upstream::check_all(file.upstreams, &Flags::default(), &main.headers, checker)?,
        };
        let known = route::Known {
            upstreams: &upstreams,
            profiles: &[],
            roles: &main.roles,
            claims_headers: &main.headers,
            forward_auth: &main.forward_auth,
        };
        let routes = route::check_listed(file.routes, known, checker)?;
        main.check_routes(routes.all())?;
        let clients = oauth::check_clients(file.clients, &main.roles, main.limits.provider_timeout.0, checker)?;
        let mut claims = Claims::new(routes.all(), &upstreams, &clients);
        for (server, key) in claims.servers() {
            if let Some(objection) = server.objection(main) {
                return Err(Diagnostic::new(key, format!("{server} {objection}"), "name the app's own server"));
            }
        }
        claims.add_file(self.path, "");
        checker.secret_files.take().iter().for_each(|(key, path)| claims.add_file(path, key));
        Ok(App {
            texts: checker.folder.as_ref().map(|folder| folder.texts.take()).unwrap_or_default(),
            warnings: std::mem::take(&mut checker.warnings),
            advice: load::advise_limits(&upstreams).collect(),
            routes: routes.into_all(),
            upstreams,
            clients,
            claims,
        })
    }
}

impl App {
    pub fn is_blank(&self, path: &Path) -> bool {
        self.text(path).trim().is_empty()
    }

    /// Gives a problem that was found later its line.
    pub fn locate(&self, path: &Path, name: &str, problem: Diagnostic) -> Diagnostic {
        match ConfigSource::parse(name.into(), self.text(path), std::iter::empty()) {
            Ok(source) => source.locate(problem),
            Err(_) => problem.at(name),
        }
    }

    fn text(&self, path: &Path) -> &str {
        self.texts.get(own_name(path)).map_or("", String::as_str)
    }
}

fn own_name(path: &Path) -> &Path {
    Path::new(path.file_name().unwrap_or_default())
}

fn with_fix_for_apps(problem: Diagnostic) -> Diagnostic {
    match problem.is_unknown_key() && !problem.key.contains('.') {
        true => problem.with_fix("an included file has only [[routes]], [upstreams] and [clients]"),
        false => problem,
    }
}
