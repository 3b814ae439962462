//! Seeded random sequences of events drive the real binary, on real NATS and with a real provider. After each event a
//! small model says who must be in and who out, and every credential ever made is tried. docs/faults.md has the method.

mod rules;
mod world;

use std::cell::Cell;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestCaseError, TestError, TestRunner};

use crate::support::setting;
use world::World;

const EVENTS: usize = 60;

#[derive(Clone, Copy, Debug, PartialEq)]
enum User {
    Ana,
    Bo,
    /// The provider's. The others have passwords.
    Cy,
}

const USERS: [User; 3] = [User::Ana, User::Bo, User::Cy];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Role {
    None,
    Helpdesk,
    Admin,
}

/// Any event may follow any other, so every part of a sequence is a sequence. A number picks among what there is, from
/// the newest. What the model does not allow must be refused.
#[derive(Clone, Copy, Debug)]
enum Event {
    SignIn(User),
    SignOut(usize),
    Token(usize),
    Child(usize),
    Terminal(usize),
    /// An app that has `offline_access`, or one that ends with the browser's session.
    Grant(usize, bool),
    RevokeGrant(usize),
    /// With this credential, for this user.
    Link(usize, User),
    UseLink(usize),
    Revoke {
        token: usize,
        descendants: bool,
    },
    RevokeAll(User),
    SetRole(User, Role),
    Disable(User),
    Enable(User),
    ResetCompromised(User),
    Enrol(usize),
    StepUp(usize),
    ResetFactors(User),
    RemoveAtProvider,
    AddAtProvider,
    RotateKeys {
        revoke: bool,
    },
    Reload,
    BackUp,
    Restore {
        sign_out: bool,
    },
    LoseAndRestore {
        purge: bool,
        sign_out: bool,
    },
}

fn event() -> impl Strategy<Value = Event> {
    let (user, pick, flag) = (|| prop::sample::select(&USERS[..]), || 0..4usize, any::<bool>);
    let role = prop::sample::select(&[Role::None, Role::Helpdesk, Role::Admin][..]);
    prop_oneof![
        12 => user().prop_map(Event::SignIn),
        3 => pick().prop_map(Event::SignOut),
        8 => pick().prop_map(Event::Token),
        6 => pick().prop_map(Event::Child),
        5 => pick().prop_map(Event::Terminal),
        8 => (pick(), prop::sample::select(&USERS[..2])).prop_map(|(with, user)| Event::Link(with, user)),
        3 => pick().prop_map(Event::UseLink),
        4 => (pick(), prop::bool::weighted(0.7)).prop_map(|(token, descendants)| Event::Revoke { token, descendants }),
        1 => user().prop_map(Event::RevokeAll),
        6 => (user(), role).prop_map(|(user, role)| Event::SetRole(user, role)),
        2 => user().prop_map(Event::Disable),
        5 => user().prop_map(Event::Enable),
        2 => user().prop_map(Event::ResetCompromised),
        2 => Just(Event::RemoveAtProvider),
        3 => Just(Event::AddAtProvider),
        2 => flag().prop_map(|revoke| Event::RotateKeys { revoke }),
        1 => Just(Event::Reload),
        4 => Just(Event::BackUp),
        3 => flag().prop_map(|sign_out| Event::Restore { sign_out }),
        2 => (flag(), flag()).prop_map(|(purge, sign_out)| Event::LoseAndRestore { purge, sign_out }),
    ]
}

/// Gives how many answers were compared with the model.
async fn run(events: &[Event]) -> Result<usize, String> {
    let mut world = World::start().await;
    for (at, event) in events.iter().enumerate() {
        let outcome = async {
            world.apply(*event).await?;
            world.try_everything().await
        };
        outcome.await.map_err(|fault| format!("at event {} of {}, {event:?}: {fault}", at + 1, events.len()))?;
    }
    Ok(world.compared.get())
}

#[test]
fn after_any_events_those_who_must_be_out_are_out_and_those_who_must_be_in_are_in() {
    explore(event());
}

#[test]
fn with_second_factors_among_the_events_no_credential_is_stronger_than_its_proof() {
    explore(prop_oneof![
    12 => event(),
    2 => prop::sample::select(&USERS[..]).prop_map(Event::SignIn),
    2 => (0..4usize).prop_map(Event::Enrol),
    2 => (0..4usize).prop_map(Event::StepUp),
    1 => prop::sample::select(&USERS[..]).prop_map(Event::ResetFactors),
    ]);
}

#[test]
fn with_grants_among_the_events_none_outlives_its_user_its_revocation_or_the_session_that_it_hangs_on() {
    explore(prop_oneof![
    12 => event(),
    2 => prop::sample::select(&USERS[..]).prop_map(Event::SignIn),
    4 => (0..4usize, any::<bool>()).prop_map(|(with, is_offline)| Event::Grant(with, is_offline)),
    1 => (0..4usize).prop_map(Event::RevokeGrant),
    1 => (0..4usize).prop_map(Event::SignOut),
    1 => (0..4usize).prop_map(Event::Enrol),
    ]);
}

fn explore(event: impl Strategy<Value = Event>) {
    let (cases, seconds) = (setting("MODEL_SEQUENCES", 3) as u32, setting("MODEL_SHRINK_SECONDS", 300) as u32);
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(setting("MODEL_SEED", 1)),
        failure_persistence: None,
        max_shrink_iters: if seconds == 0 { 0 } else { 1000 },
        max_shrink_time: seconds * 1000,
        ..Config::default()
    };
    // Most have nearly all their events, and any may shrink to none.
    let sequences = prop::collection::vec(prop::option::weighted(0.99, event), EVENTS);
    let sequences = sequences.prop_map(|events| events.into_iter().flatten().collect::<Vec<_>>());
    let compared = Cell::new(0);

    let outcome = TestRunner::new(config).run(&sequences, |events| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        compared.set(compared.get() + runtime.block_on(run(&events)).map_err(TestCaseError::fail)?);
        Ok(())
    });

    if let Err(TestError::Fail(why, events)) = &outcome {
        let events: String = events.iter().map(|event| format!("    {event:?},\n")).collect();
        panic!("\nThe model and Doorward disagree {why}\n[\n{events}]");
    }
    outcome.unwrap();
    println!("{cases} sequences, {} answers compared with the model", compared.get());
    assert!(compared.get() > cases as usize * EVENTS);
}
