//! Seeded random sequences. Each set adds the events of one feature to those that all sets have.

use std::cell::Cell;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestCaseError, TestError, TestRunner};

use super::events::{Change, Event, Fault, Interruption, Which};
use super::world::{Store, World};
use super::{Kind, Role, User};
use crate::support::setting;

fn which() -> impl Strategy<Value = Which> {
    (0..4usize).prop_map(Which::Recent)
}

fn person() -> impl Strategy<Value = User> {
    select(&User::PEOPLE[..])
}

fn change(user: fn() -> BoxedStrategy<User>) -> BoxedStrategy<Change> {
    prop_oneof![
        1 => which().prop_map(Change::EndSession),
        3 => which().prop_map(Change::Revoke),
        4 => which().prop_map(Change::RevokeWithDescendants),
        1 => which().prop_map(Change::Deactivate),
        2 => which().prop_map(Change::DeactivateWithDescendants),
        3 => which().prop_map(Change::Activate),
        1 => user().prop_map(Change::EndSessions),
        1 => user().prop_map(Change::RevokeTokens),
        2 => user().prop_map(Change::ResetCompromised),
        6 => (user(), select(&Role::ALL[..])).prop_map(|(user, role)| Change::SetRole(user, role)),
        2 => user().prop_map(Change::Disable),
        5 => user().prop_map(Change::Enable),
        1 => user().prop_map(Change::Delete),
    ]
    .boxed()
}

fn usual() -> BoxedStrategy<Event> {
    prop_oneof![
        12 => person().prop_map(Event::SignIn),
        3 => person().prop_map(Event::SignInForPair),
        3 => which().prop_map(Event::SignOut),
        9 => which().prop_map(Event::Token),
        7 => which().prop_map(Event::Child),
        4 => which().prop_map(Event::Terminal),
        7 => (which(), select(&User::WITH_PASSWORDS[..])).prop_map(|(with, user)| Event::Link(with, user)),
        3 => which().prop_map(Event::UseLink),
        1 => which().prop_map(Event::ChangePassword),
        24 => change(|| person().boxed()).prop_map(Event::Admin),
        1 => which().prop_map(Event::ShutOutForAWhile),
        1 => Just(Event::RemoveAtProvider),
        3 => Just(Event::AddAtProvider),
        2 => any::<bool>().prop_map(|revoke| Event::RotateKeys { revoke }),
        1 => prop_oneof![Just(Event::Reload), Just(Event::RotateSecret)],
        4 => Just(Event::BackUp),
        3 => any::<bool>().prop_map(|sign_out| Event::Restore { sign_out }),
        2 => any::<[bool; 2]>().prop_map(|[purge, sign_out]| Event::LoseAndRestore { purge, sign_out }),
    ]
    .boxed()
}

fn of_factors() -> BoxedStrategy<Event> {
    prop_oneof![
        3 => person().prop_map(Event::SignIn),
        4 => which().prop_map(Event::Enrol),
        2 => which().prop_map(Event::StepUp),
        2 => person().prop_map(Event::StartSignIn),
        2 => which().prop_map(Event::FinishSignIn),
        1 => which().prop_map(Event::MakeAdmin),
        1 => person().prop_map(|user| Event::Admin(Change::ResetFactors(user))),
    ]
    .boxed()
}

fn of_apps_and_hosts() -> BoxedStrategy<Event> {
    prop_oneof![
        3 => person().prop_map(Event::SignIn),
        3 => which().prop_map(Event::App),
        3 => which().prop_map(Event::OfflineApp),
        3 => which().prop_map(Event::HostCookie),
        2 => which().prop_map(Event::RevokeAsClient),
        1 => which().prop_map(Event::SignOut),
    ]
    .boxed()
}

fn of_apis() -> BoxedStrategy<Event> {
    prop_oneof![
        2 => person().prop_map(Event::SignIn),
        2 => which().prop_map(Event::ApiApp),
        2 => which().prop_map(Event::OfflineApiApp),
        10 => which().prop_map(Event::Exchange),
        2 => which().prop_map(Event::RevokeAsClient),
    ]
    .boxed()
}

fn of_service_accounts() -> BoxedStrategy<Event> {
    prop_oneof![
        2 => which().prop_map(Event::Token),
        4 => which().prop_map(Event::FixedToken),
        4 => which().prop_map(Event::ClientSecret),
        3 => which().prop_map(Event::ServiceToken),
        1 => which().prop_map(Event::RevokeAsClient),
        1 => which().prop_map(|secret| Event::Admin(Change::RemoveSecret(secret))),
        4 => change(|| Just(User::Bot).boxed()).prop_map(Event::Admin),
    ]
    .boxed()
}

/// What is made with a ticket, and what happens to its user.
fn of_tickets() -> BoxedStrategy<Event> {
    let ticket = Which::Newest(Kind::Ticket, User::Ed);
    let makings = [Event::FixedToken, Event::ClientSecret, Event::MakeAdmin].map(|event| event(ticket));
    prop_oneof![
        4 => Just(Event::Token(ticket)),
        1 => Just(Event::Link(ticket, User::Bo)),
        2 => select(makings.to_vec()),
        1 => Just(Event::SignIn(User::Ed)),
        5 => change(|| Just(User::Ed).boxed()).prop_map(Event::Admin),
    ]
    .boxed()
}

fn of_all_features() -> BoxedStrategy<Event> {
    prop_oneof![of_factors(), of_apps_and_hosts(), of_apis(), of_service_accounts(), of_tickets()].boxed()
}

fn interrupted(by: Fault, after: std::ops::Range<u32>) -> BoxedStrategy<Event> {
    let change = prop_oneof![
        12 => change(|| select(&User::ALL[..]).boxed()),
        1 => which().prop_map(Change::RemoveSecret),
        1 => person().prop_map(Change::ResetFactors),
        1 => Just(Change::CreateAdmin),
        1 => Just(Change::ImportUsers),
    ];
    let how = (after, prop::bool::weighted(0.3));
    let how = how.prop_map(move |(after, is_resent)| Interruption { by, after, is_resent });
    (change, how).prop_map(|(change, how)| Event::Interrupted(change, how)).boxed()
}

#[test]
fn with_second_factors_among_the_events_no_credential_is_stronger_than_its_proof() {
    explore(Store::Nats, prop_oneof![6 => usual(), 3 => of_factors(), 1 => of_all_features()]);
}

#[test]
fn with_apps_and_hosts_among_the_events_none_outlives_its_user_its_revocation_or_its_session() {
    explore(Store::Nats, prop_oneof![6 => usual(), 3 => of_apps_and_hosts(), 1 => of_all_features()]);
}

#[test]
fn with_exchanges_among_the_events_no_token_outlives_or_outranks_its_source() {
    explore(Store::Nats, prop_oneof![4 => usual(), 4 => of_apis(), 2 => of_all_features()]);
}

#[test]
fn with_a_service_account_among_the_events_it_keeps_nothing_that_a_revoked_token_made() {
    explore(Store::Nats, prop_oneof![5 => usual(), 4 => of_service_accounts(), 1 => of_all_features()]);
}

#[test]
fn with_a_ticket_among_the_events_what_it_made_ends_with_its_users_other_credentials() {
    explore(Store::Nats, prop_oneof![5 => usual(), 4 => of_tickets(), 1 => of_all_features()]);
}

#[test]
fn with_hang_ups_among_the_events_each_change_is_whole_and_audited_once_or_is_not_made() {
    explore(
        Store::RelayedNats,
        prop_oneof![5 => usual(), 3 => of_all_features(), 2 => interrupted(Fault::HangUp, 1..5)],
    );
}

#[test]
fn with_crashes_among_the_events_each_change_is_whole_and_audited_once_or_is_not_made() {
    explore(Store::Embedded, prop_oneof![5 => usual(), 3 => of_all_features(), 2 => interrupted(Fault::Kill, 0..12)]);
}

fn explore(store: Store, event: impl Strategy<Value = Event>) {
    let cases = setting("MODEL_SEQUENCES", 1) as u32;
    let length = setting("MODEL_EVENTS", 35) as usize;
    let seconds = setting("MODEL_SHRINK_SECONDS", 300) as u32;
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(setting("MODEL_SEED", 1)),
        failure_persistence: None,
        max_shrink_iters: if seconds == 0 { 0 } else { 1000 },
        max_shrink_time: seconds * 1000,
        ..Config::default()
    };
    // Most have nearly all their events, and any may shrink to none.
    let sequences = prop::collection::vec(prop::option::weighted(0.99, event), length);
    let sequences = sequences.prop_map(|events| events.into_iter().flatten().collect::<Vec<_>>());
    let compared = Cell::new(0);

    let outcome = TestRunner::new(config).run(&sequences, |events| {
        let count = World::run(store, async |world| world.play(&events).await).map_err(TestCaseError::fail)?;
        compared.set(compared.get() + count);
        Ok(())
    });

    if let Err(TestError::Fail(report, _)) = &outcome {
        panic!("{report}");
    }
    outcome.unwrap();
    println!("{cases} sequences, {} answers compared with the model", compared.get());
    assert!(compared.get() > cases as usize * length);
}
