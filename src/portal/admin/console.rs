//! The account and admin pages. Their forms run the same actions as the JSON endpoints.

use std::ops::ControlFlow;

use axum::extract::State;
use axum::response::Response;
use http::{Method, StatusCode};

use super::lookup::find_user;
use super::{audit, forms, lists, offers, questions, resume, service_accounts, users};
use crate::identity::authority::builtin::service_accounts::ServiceAccounts;
use crate::identity::authority::builtin::users::SERVICE;
use crate::identity::authority::{Builtin, User};
use crate::platform::base::refusal::{Reason, Refusal, Remedy};
use crate::policy::authorize_endpoint;
use crate::portal::account::{session, tokens};
use crate::portal::listing::OwnerFilter;
use crate::portal::pages::console::{self, Frame, Question};
use crate::portal::pages::views::UserView;
use crate::portal::pages::{self, Fields, Outcome, admin_pages};
use crate::portal::{Answer, Call, Named, Services, no_such_endpoint};

/// The field by which a form says that its question has been answered.
const CONFIRMED: &str = "confirmed";

/// Does what a form asks for, if one was sent. It breaks off where another page must come first.
async fn receive(call: &Call, services: &Services) -> Result<ControlFlow<Response, Outcome>, Refusal> {
    call.person().await?;
    let is_sent = call.target.method == Method::POST;
    let form = if is_sent { Some(Fields(call.form()?)) } else { resume::form(call, services) };
    let Some(form) = form else { return Ok(ControlFlow::Continue(Outcome::default())) };
    let user = find_user(call, &services.authority, form.text("id")).await?;
    // A form with no key is as an earlier release's page sent it, and whatever sends it expects no question.
    let may_ask = !is_sent || (call.form_key.is_some() && form.get(CONFIRMED).is_none());
    let so_far = if is_sent { Outcome::default() } else { Outcome::interrupted(form.clone()) };
    if may_ask && let Some(question) = questions::about(call, services, &form, user.as_ref()).await? {
        return ask(call, question, form, so_far).await.map(ControlFlow::Break);
    }
    if !is_sent {
        return Ok(ControlFlow::Continue(so_far));
    }
    let outcome = match Box::pin(forms::submit(call, services, &form, user.as_ref())).await {
        Ok(outcome) => outcome,
        Err(refusal) if refusal.is_fault() || refusal.reason == Reason::StepUpRequired => {
            let page = console::address_of(&call.target);
            return resume::after_step_up(call, services, refusal, &page, form).await.map(ControlFlow::Break);
        }
        Err(refusal) => return Ok(ControlFlow::Continue(Outcome::refused(refusal, form))),
    };
    match call.identify().await {
        // A redirect, since a second click has no session left to which a page would be shown again.
        Err(refusal) if !refusal.is_fault() => {
            let signed_out = format!("{}/signed-out", call.config.site.prefix);
            Ok(ControlFlow::Break(pages::redirect(StatusCode::SEE_OTHER, &signed_out)))
        }
        _ => Ok(ControlFlow::Continue(outcome)),
    }
}

async fn ask(call: &Call, question: Question, form: Fields, outcome: Outcome) -> Answer {
    let Fields(mut fields) = form.without_passwords();
    fields.retain(|(name, _)| name != CONFIRMED);
    fields.push((CONFIRMED.into(), "yes".into()));
    let who = call.identify().await?;
    let frame = Frame::new(&call.config, &who.caller, &call.target, outcome);
    Ok(console::question(frame, question, fields))
}

pub async fn account(call: Call, services: State<Services>) -> Answer {
    call.account("account:read").await?;
    match receive(&call, &services).await? {
        ControlFlow::Break(page) => Ok(page),
        ControlFlow::Continue(outcome) => account_page(&call, &services, outcome).await,
    }
}

async fn account_page(call: &Call, services: &Services, outcome: Outcome) -> Answer {
    let account = call.account("account:read").await?;
    let own = OwnerFilter::default();
    let mut sessions = session::find(call, &services.authority, &services.sessions, &own).await?;
    sessions.sessions.retain(|session| session.app.is_none());
    let apps = session::apps_of(&services.sessions, &account.user).await?;
    let tokens = match authorize_endpoint(&account.who.caller, "tokens:read") {
        Ok(()) => Some(tokens::find(call, &services.authority, &own).await?),
        Err(_) => None,
    };
    let has_password = match services.authority.builtin() {
        Ok(builtin) => builtin.users.user(&account.user).await?.provider.is_none(),
        Err(_) => false,
    };
    let factors = services.authority.factors(&account.user).await?;
    let factors = call.config.has_builtin_authority().then(|| factors.into());
    let mut frame = Frame::new(&call.config, &account.who.caller, &call.target, outcome);
    frame.here = format!("{}/account", call.config.site.prefix);
    Ok(console::account(frame, sessions, apps, tokens, factors, has_password))
}

pub async fn admin(call: Call, services: State<Services>) -> Answer {
    let who = call.identify().await?;
    let first = admin_pages().find(|page| page.is_open_to(&who.caller, &call.config)).map_or("users", |page| page.name);
    admin_tab(call, services, Named(first.into())).await
}

pub async fn admin_tab(call: Call, services: State<Services>, Named(tab): Named) -> Answer {
    let listed_as = if tab == "user" { "users" } else { tab.as_str() };
    let permission = admin_pages().find(|page| page.name == listed_as).ok_or_else(no_such_endpoint)?.permission;
    call.caller(permission).await?;
    let outcome = match receive(&call, &services).await? {
        ControlFlow::Break(page) => return Ok(page),
        ControlFlow::Continue(outcome) => outcome,
    };
    // The form may have taken the reader's own role away.
    let Ok(who) = call.caller(permission).await else { return Box::pin(account_page(&call, &services, outcome)).await };
    let frame = Frame::new(&call.config, &who.caller, &call.target, outcome);
    let everyone = || call.parameters().map(|given| OwnerFilter { all: true, ..given });
    Ok(match tab.as_str() {
        "user" | "users" | "service-accounts" => {
            Box::pin(accounts_tab(&call, &services, services.authority.builtin()?, frame, &tab)).await?
        }
        "sessions" => {
            let find = async { session::find(&call, &services.authority, &services.sessions, &everyone()?).await };
            lists::show(&call, lists::OWNER_FILTERS, find, |list| console::sessions(frame, list)).await?
        }
        "tokens" => {
            let find = async { tokens::find(&call, &services.authority, &everyone()?).await };
            lists::show(&call, lists::OWNER_FILTERS, find, |list| console::tokens(frame, list)).await?
        }
        _ => {
            let find = audit::find(&call, &services.authority);
            lists::show(&call, lists::AUDIT_FILTERS, find, |list| console::audit(frame, list)).await?
        }
    })
}

async fn accounts_tab(call: &Call, services: &Services, builtin: &Builtin, frame: Frame<'_>, tab: &str) -> Answer {
    match (subject(call, services, tab, &frame.outcome).await?, tab) {
        (Some(user), _) if user.is_service_account() => {
            Box::pin(service_account_page(call, services, &builtin.services, frame, &user)).await
        }
        (Some(user), _) => Box::pin(user_page(call, services, frame, &user)).await,
        (None, "user") => Err(no_such_user(&frame)),
        (None, "users") => {
            let find = users::find(call, &builtin.users);
            lists::show(call, lists::USER_FILTERS, find, |list| console::users(frame, list)).await
        }
        (None, _) => {
            lists::check(call, &["name"])?;
            Ok(console::service_accounts(frame, service_accounts::all(call, &builtin.services).await?))
        }
    }
}

fn no_such_user(frame: &Frame<'_>) -> Refusal {
    let list = frame.admin_link("users", "search", "");
    Reason::NotFound.says("There is no such user.").with(Remedy::Link("All users", list.into()))
}

/// The account whose own page is to be shown. A deletion is sent to the list, but if it fails it goes back to its page.
async fn subject(call: &Call, services: &Services, tab: &str, outcome: &Outcome) -> Result<Option<User>, Refusal> {
    let id = match tab {
        "users" | "service-accounts" if outcome.typed.kind() == "delete-user" => outcome.typed.filled("id"),
        "user" => call.query("id"),
        "service-accounts" => call.query("name").map(|name| format!("{SERVICE}:{name}")),
        _ => None,
    };
    match id {
        Some(id) => find_user(call, &services.authority, &id).await,
        None => Ok(None),
    }
}

async fn user_page(call: &Call, services: &Services, mut frame: Frame<'_>, user: &User) -> Answer {
    let view = UserView::new(user, &call.config);
    let factors = services.authority.factors(&user.key()).await?.into();
    let offers = offers::for_user(call, &view).await;
    if call.caller_name() == Some(view.id.as_str()) {
        frame.roles = offers::own_roles(call, &view, std::mem::take(&mut frame.roles)).await;
    }
    frame.here = frame.admin_link("user", "id", &view.id);
    Ok(console::user(frame, view, user.groups(&call.config), factors, offers))
}

async fn service_account_page(
    call: &Call,
    services: &Services,
    accounts: &ServiceAccounts,
    mut frame: Frame<'_>,
    user: &User,
) -> Answer {
    let name = &user.identity.subject;
    let view = service_accounts::view(call, accounts, name).await?;
    let tokens = service_accounts::tokens_of(call, &services.authority, accounts, name).await?;
    let offers = offers::for_service_account(call, &view, &tokens).await;
    frame.token_owner = user.caller(&call.config).ok();
    frame.here = frame.admin_link("service-accounts", "name", name);
    Ok(console::service_account(frame, view, tokens, offers))
}
