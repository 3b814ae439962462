//! Checks one included file on its own, against the main file's settings.

use std::path::Path;
use std::sync::Arc;

use super::claims::Claims;
use super::{keys, limits};
use crate::config::audience;
use crate::config::file::AppFile;
use crate::config::parser::{Checker, Diagnostic, Files, Folder, Mark, Purpose, real_path};
use crate::config::source::ConfigSource;
use crate::config::{Config, Flags, ListedClient, Upstream, client_tokens, load, oauth, route, upstream};
use crate::policy::Route;

/// One version of an included file that has passed its checks.
pub(super) struct App {
    /// The file and those that it names, from which it can be checked again when they are gone.
    pub files: Arc<Files>,
    /// They are numbered within the file, and so are their upstreams.
    pub routes: Vec<Arc<Route>>,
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
    /// Also gives the files that it read, or tried to.
    pub fn read(&self) -> (Result<App, Diagnostic>, Arc<Files>) {
        self.read_from(Files::default())
    }

    /// The same version, under other settings in the main file.
    pub fn check_again(&self, app: &App) -> Result<App, Diagnostic> {
        self.read_from(Files::clone(&app.files)).0
    }

    /// Whether reading it now would give the same `files`. One that failed may have done so for a passing reason.
    pub fn would_read(&self, files: &Files) -> bool {
        files.watched().all(|(path, mark)| Mark::of(path) == mark)
            && files.unread().all(|path| Folder::new(self.base()).read_from_disk(path, &real_path(path)).is_err())
    }

    fn base(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    fn read_from(&self, files: Files) -> (Result<App, Diagnostic>, Arc<Files>) {
        let mut checker = Checker::new(self.base());
        checker.files = files.into();
        checker.folder = Some(Folder::new(self.base()));
        checker.skips_missing = self.flags.no_secrets;
        let text = checker.read_text("", Path::new(self.path.file_name().unwrap_or_default()), Purpose::Config);
        let text = text.map_err(|cause| Diagnostic::new("", cause, "make it a readable TOML file").at(self.name));
        let app = text.and_then(|text| self.parse(&text, &mut checker));
        let files = app.as_ref().map_or_else(|_| checker.files.take().into(), |app| app.files.clone());
        (app, files)
    }

    fn parse(&self, text: &str, checker: &mut Checker) -> Result<App, Diagnostic> {
        let mut source = ConfigSource::parse(self.name.to_string(), text, std::iter::empty())?;
        let app = limits::check(&source.table).and_then(|()| source.read(|file| self.check(file, checker)));
        let mut app = app.map_err(|problem| source.locate(with_fix_for_apps(problem)))?;
        for place in app.routes.iter_mut().map(|route| &mut Arc::make_mut(route).place) {
            place.file = Some((self.name.clone(), source.line_of(&format!("routes[{}]", place.number))));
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
            default_roles: &main.default_roles,
            claims_headers: &main.headers,
            forward_auth: &main.forward_auth,
        };
        let routes = route::check_listed(file.routes, known, checker)?;
        main.check_routes(routes.all())?;
        let timeout = main.limits.provider_timeout.0;
        let clients = oauth::check_clients(file.clients, &main.roles, &main.default_roles, timeout, checker)?;
        clients.iter().try_for_each(|client| client_tokens::check_included(client, main))?;
        audience::check_included(&clients, routes.all(), &upstreams)?;
        let mut claims = Claims::new(routes.all(), &upstreams, &clients);
        for (server, key) in claims.servers() {
            if let Some(objection) = server.objection(main) {
                return Err(Diagnostic::new(key, format!("{server} {objection}"), "name the app's own server"));
            }
        }
        let files = checker.files.take();
        for (real, key, _) in files.uses().filter(|(_, _, purpose)| *purpose != Purpose::Other) {
            claims.add_file(real, key);
        }
        Ok(App {
            files: files.into(),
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
        self.files.text(path).trim().is_empty()
    }

    /// Gives a problem that was found later its line.
    pub fn locate(&self, path: &Path, name: &str, problem: Diagnostic) -> Diagnostic {
        match ConfigSource::parse(name.into(), &self.files.text(path), std::iter::empty()) {
            Ok(source) => source.locate(problem),
            Err(_) => problem.at(name),
        }
    }
}

fn with_fix_for_apps(problem: Diagnostic) -> Diagnostic {
    match problem.is_unknown_key() && !problem.key.contains('.') {
        true => problem.with_fix("an included file has only [[routes]], [upstreams] and [clients]"),
        false => problem,
    }
}
