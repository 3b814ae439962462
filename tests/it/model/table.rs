//! Every kind of credential against every way to withdraw one, and then a restore. Each row states its outcome, so the
//! table checks the model while the model checks Doorward.

use super::events::Change;
use super::events::Event::{self, Admin};
use super::events::Which::{self, Newest};
use super::rules::Must;
use super::world::{Outcome, Store, World};
use super::{Kind, Role, User};
use User::{Ana, Bo, Bot, Cy, Di, Ed};

const BROWSER: &[Kind] = &[Kind::Cookie, Kind::HostCookie, Kind::App];
const SESSIONS: &[Kind] = &[Kind::Cookie, Kind::HostCookie, Kind::Pair, Kind::Terminal, Kind::App, Kind::OfflineApp];
const OF_SERVICE: &[Kind] = &[Kind::ClientSecret, Kind::ServiceToken];
const MADE_BY_TOKEN: &[Kind] = &[Kind::ClientSecret, Kind::ServiceToken, Kind::PasswordLink];
const TOKEN: &[Kind] = &[Kind::Token];
const TICKET: &[Kind] = &[Kind::Ticket];
const LINK: &[Kind] = &[Kind::PasswordLink];

struct Row {
    events: Vec<Event>,
    /// The kinds that stop working, and that a restore must not bring back.
    ended: Vec<Kind>,
    /// The kinds that stop working until the restore.
    paused: Vec<Kind>,
}

fn row(events: &[Event], ended: &[&[Kind]], paused: &[&[Kind]]) -> Row {
    Row { events: events.into(), ended: ended.concat(), paused: paused.concat() }
}

/// The event that makes this kind, and the user who then owns it. The token makes the secret and the link.
fn recipe(kind: Kind, user: User) -> Option<(Event, User)> {
    let cookie = Newest(Kind::Cookie, user);
    let token = Newest(Kind::Token, user);
    match kind {
        Kind::Cookie => Some((Event::SignIn(user), user)),
        Kind::HostCookie => Some((Event::HostCookie(cookie), user)),
        Kind::Pair if user == Cy => None,
        Kind::Pair => Some((Event::SignInForPair(user), user)),
        Kind::Terminal => Some((Event::Terminal(cookie), user)),
        Kind::App => Some((Event::ApiApp(cookie), user)),
        Kind::OfflineApp => Some((Event::OfflineApiApp(cookie), user)),
        Kind::Token if user == Ed => Some((Event::Token(Newest(Kind::Ticket, Ed)), Ed)),
        Kind::Token => Some((Event::Token(cookie), user)),
        Kind::ClientSecret => Some((Event::ClientSecret(token), Bot)),
        Kind::ServiceToken => Some((Event::ServiceToken(Newest(Kind::ClientSecret, Bot)), Bot)),
        // `equip` makes them of each of the others.
        Kind::Exchanged => None,
        Kind::PasswordLink => Some((Event::Link(token, Bo), Bo)),
        Kind::Ticket => Some((Event::Ticket, Ed)),
    }
}

/// Makes one credential of each kind, and exchanges each. What comes of that counts as the same kind, since it must
/// stop just when it does. Around them are others, for which only the model speaks.
async fn equip(world: &mut World, user: User) -> Outcome<Vec<(Kind, Which)>> {
    let other = world.make(Event::SignIn(user)).await?;
    for event in [Event::FixedToken(other), Event::ClientSecret(other), Event::Link(other, Bo)] {
        world.make(event).await?;
    }
    world.make(Event::App(other)).await?;
    world.make(Event::OfflineApp(other)).await?;
    let mut all = Vec::new();
    for kind in Kind::ALL {
        if let Some((event, owner)) = recipe(kind, user) {
            world.make(event).await?;
            let mut last = world.pin(Newest(kind, owner));
            all.push((kind, last));
            let exchanges = match kind {
                Kind::Token => 2,
                _ => usize::from(world.can_be_exchanged(last)),
            };
            for _ in 0..exchanges {
                last = world.make(Event::Exchange(last)).await?;
                all.push((kind, last));
            }
        }
    }
    let fixed = world.make(Event::FixedToken(Newest(Kind::Token, user))).await?;
    world.make(Event::Child(fixed)).await?;
    Ok(all)
}

fn check(store: Store, user: User, rows: Vec<Row>) {
    World::check(store, async |world| {
        for Row { events, ended, paused } in rows {
            let all = equip(world, user).await?;
            let expect_out = |world: &World, out: &[Kind], when: &str| {
                for (kind, which) in &all {
                    assert_eq!(world.must(*which), Must::be_in(!out.contains(kind)), "{kind:?} {when} {events:?}");
                }
            };
            world.prepare(Event::BackUp).await?;
            expect_out(world, &[], "before");
            world.play(&events).await?;
            expect_out(world, &[&ended[..], &paused].concat(), "after");
            world.play(&[Event::Restore { sign_out: false }]).await?;
            expect_out(world, &ended, "after a restore that follows");
            start_over(world).await?;
        }
        Ok(())
    });
}

/// Makes room for two secrets, and gives Ana a password if she has none.
async fn start_over(world: &mut World) -> Outcome {
    let remove_secret = Admin(Change::RemoveSecret(Which::Recent(0)));
    for event in [remove_secret, remove_secret, Event::UseLink(Newest(Kind::PasswordLink, Ana))] {
        world.prepare(event).await?;
    }
    world.forget_credentials();
    Ok(())
}

#[test]
fn a_withdrawal_of_one_credential_ends_just_what_rests_on_it_and_outlasts_a_restore() {
    let anas = |kind| Newest(kind, Ana);
    let token = anas(Kind::Token);
    let rows = vec![
        row(&[Event::SignOut(anas(Kind::Cookie))], &[BROWSER], &[]),
        row(&[Event::SignOut(anas(Kind::HostCookie))], &[BROWSER], &[]),
        row(&[Event::SignOut(anas(Kind::Pair))], &[&[Kind::Pair]], &[]),
        row(&[Admin(Change::EndSession(anas(Kind::Cookie)))], &[BROWSER], &[]),
        row(&[Event::RevokeAsClient(anas(Kind::Terminal))], &[&[Kind::Terminal]], &[]),
        row(&[Event::RevokeAsClient(anas(Kind::App))], &[&[Kind::App]], &[]),
        row(&[Event::RevokeAsClient(anas(Kind::OfflineApp))], &[&[Kind::OfflineApp]], &[]),
        row(&[Event::RevokeAsClient(Newest(Kind::ServiceToken, Bot))], &[&[Kind::ServiceToken]], &[]),
        row(&[Admin(Change::RemoveSecret(Newest(Kind::ClientSecret, Bot)))], &[OF_SERVICE], &[]),
        row(&[Event::UseLink(Newest(Kind::PasswordLink, Bo))], &[LINK], &[]),
        row(&[Admin(Change::Revoke(token))], &[TOKEN], &[]),
        row(&[Admin(Change::RevokeWithDescendants(token))], &[TOKEN, MADE_BY_TOKEN], &[]),
        row(&[Change::Revoke(token), Change::RevokeWithDescendants(token)].map(Admin), &[TOKEN, MADE_BY_TOKEN], &[]),
        row(&[Admin(Change::Deactivate(token))], &[TOKEN, LINK], &[]),
        row(&[Admin(Change::DeactivateWithDescendants(token))], &[TOKEN, MADE_BY_TOKEN], &[]),
    ];
    check(Store::Nats, Ana, rows);
}

#[test]
fn a_change_to_an_account_ends_just_the_kinds_that_it_promises_to_and_a_restore_brings_none_back() {
    let own_link = Event::Link(Newest(Kind::Cookie, Ana), Ana);
    let compromised_and_deleted = [Change::ResetCompromised(Bot), Change::Delete(Bot)].map(Admin);
    let all_but_pair = [BROWSER, &[Kind::Terminal, Kind::OfflineApp]];
    let rows = vec![
        row(&[Admin(Change::EndSessions(Ana))], &[SESSIONS], &[]),
        row(&[Admin(Change::ResetFactors(Ana))], &[SESSIONS], &[]),
        row(&[own_link, Event::UseLink(Newest(Kind::PasswordLink, Ana))], &[SESSIONS], &[]),
        row(&[Event::ChangePassword(Newest(Kind::Pair, Ana))], &all_but_pair, &[]),
        row(&[Admin(Change::RevokeTokens(Ana))], &[TOKEN, MADE_BY_TOKEN], &[]),
        row(&[Admin(Change::ResetCompromised(Ana))], &[SESSIONS, TOKEN, MADE_BY_TOKEN], &[]),
        row(&[Admin(Change::SetRole(Ana, Role::None))], &[], &[LINK]),
        row(&[Admin(Change::Disable(Ana))], &[SESSIONS], &[TOKEN, LINK]),
        row(&[Admin(Change::Delete(Ana))], &[SESSIONS], &[TOKEN, LINK]),
        row(&[Admin(Change::Disable(Bot))], &[&[Kind::ServiceToken]], &[&[Kind::ClientSecret]]),
        row(&[Admin(Change::Delete(Bot))], &[&[Kind::ServiceToken]], &[&[Kind::ClientSecret]]),
        row(&compromised_and_deleted, &[OF_SERVICE], &[]),
        row(&[Event::RotateSecret], &[LINK], &[]),
    ];
    check(Store::Embedded, Ana, rows);
}

#[test]
fn a_providers_refusal_ends_idle_sessions_too_and_pauses_tokens_through_a_restore() {
    let shut_out = |kind, user| row(&[Event::ShutOutForAWhile(Newest(kind, user))], &[SESSIONS, TOKEN, LINK], &[]);
    check(Store::Nats, Di, vec![shut_out(Kind::Cookie, Di), shut_out(Kind::Token, Di)]);
    check(Store::Nats, Cy, vec![shut_out(Kind::Cookie, Cy)]);
}

#[test]
fn a_ticket_stops_only_for_a_disabled_user_or_a_factor_and_what_it_made_ends_like_any_other() {
    let eds = |kind| Newest(kind, Ed);
    let rows = vec![
        row(&[Admin(Change::EndSessions(Ed))], &[SESSIONS], &[]),
        row(&[Admin(Change::ResetFactors(Ed))], &[SESSIONS], &[]),
        row(&[Admin(Change::RevokeTokens(Ed))], &[TOKEN, MADE_BY_TOKEN], &[]),
        row(&[Admin(Change::ResetCompromised(Ed))], &[SESSIONS, TOKEN, MADE_BY_TOKEN], &[]),
        row(&[Admin(Change::Disable(Ed))], &[SESSIONS], &[TICKET, TOKEN, LINK]),
        // Showing the ticket is the sign-in that ends the pause of the tokens.
        row(&[Event::ShutOutForAWhile(eds(Kind::Token))], &[SESSIONS], &[]),
        row(&[Event::Enrol(eds(Kind::Cookie))], &[TICKET], &[]),
    ];
    check(Store::Nats, Ed, rows);
}
