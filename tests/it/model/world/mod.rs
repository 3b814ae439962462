//! Does each event to the real Doorward and to the model, and compares their answers.

mod apis;
mod changes;
mod holders;
mod interruptions;
mod making;
mod operations;
mod probes;
mod servers;
mod sign_ins;

use std::cell::Cell;

use serde_json::{Value, json};

use super::events::{Change, Event, Which};
use super::rules::{Model, Must, kinds};
use super::{Kind, Role, User};
use crate::backends::jwt;
use crate::factors::Phone;
use crate::mocks::keys::epoch;
use crate::support::{ADMIN, Client, PASSWORD, Reply, Request};
use interruptions::Verdict;
pub use servers::Store;
use servers::{API, Servers};

/// The error says how Doorward differs from the model.
pub type Outcome<T = ()> = Result<T, String>;

/// What the holder of a credential has.
#[derive(Clone, Default)]
struct Held {
    /// A `Cookie` header, a token, a secret or a link.
    secret: String,
    refresh_token: Option<String>,
    /// What an admin names it by. For a sign-in that waits, the address of its form.
    id: String,
}

impl Held {
    fn secret(secret: String) -> Self {
        Self { secret, ..Self::default() }
    }

    /// From an OAuth token response.
    fn tokens(reply: &Reply) -> Self {
        let refresh_token = reply.json()["refresh_token"].as_str().map(Into::into);
        Self { refresh_token, ..Self::secret(reply.string("access_token")) }
    }
}

pub struct World {
    servers: Servers,
    model: Model,
    /// It never holds a cookie.
    client: Client,
    /// The token of an admin to whom nothing happens.
    operator: String,
    /// In the order of the model's credentials.
    held: Vec<Held>,
    /// Credentials before this one are no longer tried.
    first_tried: usize,
    jwts: [(User, String); 2],
    /// The last password that each user has had.
    passwords: [usize; User::ALL.len()],
    /// One for each enrolment.
    phones: Vec<Phone>,
    verdicts: Vec<Verdict>,
    /// Everything since the start. Its length also serves to make names that differ.
    history: Vec<Event>,
    compared: Cell<usize>,
}

impl World {
    /// Cy and Di are signed in, Ed has a ticket, everyone but Bo is a helpdesk, and there is a backup.
    async fn start(store: Store) -> Self {
        let servers = Servers::start(store).await;
        let old_jwt = |user: User| jwt(json!({ "sub": user.id(), "iat": epoch(-5), "exp": epoch(7200) }));
        let mut world = Self {
            model: Model::default(),
            client: servers.gateway.client(),
            operator: servers.gateway.signed_in(ADMIN).await.create_token().await,
            held: Vec::new(),
            first_tried: 0,
            jwts: User::WITH_PASSWORDS.map(|user| (user, old_jwt(user))),
            passwords: [0; User::ALL.len()],
            phones: Vec::new(),
            verdicts: Vec::new(),
            history: Vec::new(),
            compared: Cell::new(0),
            servers,
        };
        for user in User::WITH_PASSWORDS {
            world
                .operate("POST /users")
                .json(&json!({ "username": user.id(), "password": PASSWORD }))
                .await
                .expect(201);
        }
        let account = world.operate("POST /service-accounts").json(&json!({ "name": "bot" })).await.expect(201);
        let secret = account.json()["secrets"][0]["id"].as_str().unwrap().to_owned();
        world.operate(&format!("DELETE /service-accounts/bot/secrets/{secret}")).await.expect(204);
        let sign_ins = [Event::SignIn(User::Cy), Event::SignIn(User::Di), Event::Ticket];
        let roles =
            [User::Ana, User::Cy, User::Di, User::Ed, User::Bot].map(|user| Change::SetRole(user, Role::Helpdesk));
        for event in sign_ins.into_iter().chain(roles.map(Event::Admin)).chain([Event::BackUp]) {
            world.apply(event).await.unwrap();
        }
        world
    }

    /// Runs a test's events in a new world, and gives how many answers were compared with the model.
    pub fn run(store: Store, events: impl AsyncFnOnce(&mut Self) -> Outcome) -> Outcome<usize> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            let mut world = Self::start(store).await;
            events(&mut world).await?;
            world.review_interruptions().await?;
            Ok(world.compared.get())
        })
    }

    /// The same, and fails the test if Doorward differs from the model.
    pub fn check(store: Store, events: impl AsyncFnOnce(&mut Self) -> Outcome) {
        match Self::run(store, events) {
            Ok(compared) => println!("{compared} answers compared with the model"),
            Err(report) => panic!("{report}"),
        }
    }

    /// Does each event, and tries every credential after each.
    pub async fn play(&mut self, events: &[Event]) -> Outcome {
        for event in events {
            self.prepare(*event).await?;
            self.try_everything().await.map_err(|fault| self.report(&fault))?;
        }
        Ok(())
    }

    /// Does an event, and tries no other credential.
    pub async fn prepare(&mut self, event: Event) -> Outcome {
        self.history.push(event);
        self.apply(event).await.map_err(|fault| self.report(&fault))
    }

    /// Does an event that must make a credential.
    pub async fn make(&mut self, event: Event) -> Outcome<Which> {
        let at = self.held.len();
        self.prepare(event).await?;
        assert_eq!(self.held.len(), at + 1, "{event:?} made no credential");
        Ok(Which::Made(at))
    }

    /// Gives a name that later credentials do not take over.
    pub fn pin(&self, which: Which) -> Which {
        Which::Made(self.model.pick(which, |_| true).unwrap())
    }

    pub fn can_be_exchanged(&self, which: Which) -> bool {
        let at = self.model.pick(which, |_| true).unwrap();
        self.model.can_be_exchanged(at) && self.model.may_exchange(at) == Must::BeIn
    }

    /// What the model says of a credential.
    pub fn must(&self, which: Which) -> Must {
        self.model.must(self.model.pick(which, |_| true).unwrap())
    }

    /// Stops trying the credentials that there are, so that a long script stays quick.
    pub fn forget_credentials(&mut self) {
        self.first_tried = self.held.len();
    }

    fn report(&self, fault: &str) -> String {
        let events: String = self.history.iter().map(|event| format!("    {event:?},\n")).collect();
        format!("\nThe model and Doorward disagree at the last of these events: {fault}\n[\n{events}]\n")
    }

    async fn apply(&mut self, event: Event) -> Outcome {
        match event {
            Event::SignIn(user) => self.sign_in(user).await,
            Event::SignInForPair(user) => self.sign_in_for_pair(user).await,
            Event::StartSignIn(user) => self.start_sign_in(user).await,
            Event::FinishSignIn(which) => self.finish_sign_in(which).await,
            Event::Ticket => self.get_ticket().await,
            Event::HostCookie(which) => self.make_host_cookie(which).await,
            Event::Terminal(which) => self.make_terminal(which).await,
            Event::App(which) => self.make_app(which, Kind::App, None).await,
            Event::OfflineApp(which) => self.make_app(which, Kind::OfflineApp, None).await,
            Event::ApiApp(which) => self.make_app(which, Kind::App, Some(API)).await,
            Event::OfflineApiApp(which) => self.make_app(which, Kind::OfflineApp, Some(API)).await,
            Event::Exchange(which) => self.exchange(which).await,
            Event::Token(which) => {
                self.make_token(which, |kind| kinds::opens_the_api(kind) && kind != Kind::Token).await
            }
            Event::Child(which) => self.make_token(which, |kind| kind == Kind::Token).await,
            Event::FixedToken(which) => self.make_fixed_token(which).await,
            Event::ClientSecret(which) => self.make_secret(which).await,
            Event::ServiceToken(which) => self.make_service_token(which).await,
            Event::Link(which, subject) => self.make_link(which, subject).await,
            Event::MakeAdmin(which) => self.make_admin(which).await,
            Event::SignOut(which) => self.sign_out(which).await,
            Event::RevokeAsClient(which) => self.revoke_as_client(which).await,
            Event::UseLink(which) => self.use_link(which).await,
            Event::ChangePassword(which) => self.change_password(which).await,
            Event::Enrol(which) => self.enrol(which).await,
            Event::StepUp(which) => self.step_up(which).await,
            Event::Admin(change) => self.change(change).await,
            Event::Interrupted(change, interruption) => self.interrupt(change, interruption).await,
            Event::ShutOutForAWhile(which) => self.shut_out_for_a_while(which).await,
            Event::RemoveAtProvider => self.remove_at_provider().await,
            Event::AddAtProvider => self.add_at_provider().await,
            Event::RotateKeys { revoke } => self.rotate_keys(revoke).await,
            Event::RotateSecret => self.rotate_secret().await,
            Event::Reload => self.reload().await,
            Event::BackUp => self.back_up().await,
            Event::Restore { sign_out } => self.restore(sign_out).await,
            Event::LoseAndRestore { purge, sign_out } => self.lose_and_restore(purge, sign_out).await,
        }
    }

    /// A request of the operator's, such as `GET /users`.
    fn operate(&self, line: &str) -> Request {
        let (method, path) = line.split_once(' ').unwrap();
        self.client.request(method, &self.servers.gateway.endpoint(path)).bearer(&self.operator)
    }

    /// Says whether the reply is a yes. No fault may stand in for a no.
    fn compare(&self, what: &str, must: Must, reply: &Reply) -> Outcome<bool> {
        self.compared.set(self.compared.get() + usize::from(must != Must::Either));
        match (must, reply.status) {
            (Must::BeIn | Must::Either, 200..400) => Ok(true),
            (Must::BeOut | Must::Either, 400 | 401 | 403 | 409) => Ok(false),
            _ => Err(format!("{what} must {must:?}, and got {} {:.200}", reply.status, reply.text().trim())),
        }
    }

    fn compare_values(&self, what: &str, expected: &Value, found: &Value) -> Outcome {
        self.compared.set(self.compared.get() + 1);
        if expected == found { Ok(()) } else { Err(format!("{what} must be {expected}, and is {found}")) }
    }

    fn describe(&self, at: usize) -> String {
        let credential = &self.model.credentials[at];
        let source = credential.source.map(|source| format!(" (made with {source})")).unwrap_or_default();
        format!("{:?} {at} of {:?}{source}", credential.kind, credential.owner)
    }
}
