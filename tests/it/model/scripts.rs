//! Sequences that are too long for chance to find often. The model judges every step, and each script also states the
//! outcome that it is about.

use super::events::Event::{self, Admin};
use super::events::Which::{self, Newest};
use super::events::{Change, Fault, Interruption};
use super::rules::Must;
use super::world::{Outcome, Store, World};
use super::{Kind, Role, User};
use User::{Ana, Bo, Bot, Cy, Di, Ed};

const RESTORE: Event = Event::Restore { sign_out: false };

#[track_caller]
fn expect(world: &World, must: Must, credentials: &[Which]) {
    for which in credentials {
        assert_eq!(world.must(*which), must, "{which:?}");
    }
}

#[test]
fn a_leaked_token_is_revoked_with_all_that_came_of_it_though_it_is_gone_or_its_user_is() {
    World::check(Store::Nats, async |world| {
        let cookie = world.make(Event::SignIn(Ana)).await?;
        let leaked = world.make(Event::Token(cookie)).await?;
        let child = world.make(Event::Child(leaked)).await?;
        world.play(&[Admin(Change::Revoke(leaked)), Admin(Change::Revoke(leaked))]).await?;
        let grandchild = world.make(Event::Child(child)).await?;
        let link = world.make(Event::Link(grandchild, Bo)).await?;
        world.play(&[Admin(Change::Revoke(child)), Admin(Change::RevokeWithDescendants(leaked))]).await?;
        expect(world, Must::BeOut, &[grandchild, link]);

        let fixed = world.make(Event::FixedToken(cookie)).await?;
        let own_secret = world.make(Event::ClientSecret(fixed)).await?;
        let access = world.make(Event::ServiceToken(own_secret)).await?;
        world.play(&[Admin(Change::RevokeWithDescendants(fixed))]).await?;
        expect(world, Must::BeOut, &[own_secret, access]);

        let token = world.make(Event::Token(cookie)).await?;
        let secret = world.make(Event::ClientSecret(token)).await?;
        world.play(&[Admin(Change::Delete(Ana))]).await?;
        expect(world, Must::BeIn, &[secret]);
        world.play(&[Admin(Change::RevokeWithDescendants(token)), RESTORE]).await?;
        expect(world, Must::BeOut, &[token, secret]);
        Ok(())
    });
}

#[test]
fn a_token_that_ended_with_all_of_its_users_can_still_be_revoked_with_descendants() {
    World::check(Store::Embedded, async |world| {
        let token = world.make(Event::Token(Newest(Kind::Cookie, Di))).await?;
        world.play(&[Change::RevokeTokens(Di), Change::RevokeWithDescendants(token)].map(Admin)).await
    });
}

#[test]
fn a_restore_gives_a_thief_nothing_back_though_the_account_was_also_deleted() {
    World::check(Store::Nats, async |world| {
        for user in [Ana, Di] {
            let cookie = world.make(Event::SignIn(user)).await?;
            let token = world.make(Event::Token(cookie)).await?;
            world.play(&[Event::Enrol(cookie), Event::BackUp]).await?;
            world.play(&[Change::ResetCompromised(user), Change::Delete(user)].map(Admin)).await?;
            world.play(&[RESTORE, Event::SignIn(user)]).await?;
            expect(world, Must::BeOut, &[cookie, token]);
        }
        let helpdesk = Newest(Kind::Cookie, Cy);
        let removed = world.make(Event::ClientSecret(helpdesk)).await?;
        let kept = world.make(Event::ClientSecret(helpdesk)).await?;
        world.play(&[Event::BackUp, Admin(Change::RemoveSecret(removed)), Admin(Change::Delete(Bot)), RESTORE]).await?;
        expect(world, Must::BeOut, &[removed]);
        expect(world, Must::BeIn, &[kept]);
        Ok(())
    });
}

#[test]
fn a_sign_in_that_waits_for_a_factor_ends_with_its_users_sessions() {
    World::check(Store::Nats, async |world| {
        let cookie = world.make(Event::SignIn(Ana)).await?;
        world.play(&[Event::Enrol(cookie)]).await?;
        let spared = world.make(Event::StartSignIn(Ana)).await?;
        world.make(Event::FinishSignIn(spared)).await?;
        let sign_out = Event::LoseAndRestore { purge: true, sign_out: true };
        for ending in [[Admin(Change::EndSessions(Ana)), RESTORE], [Event::BackUp, sign_out]] {
            let waiting = world.make(Event::StartSignIn(Ana)).await?;
            world.play(&[Event::BackUp]).await?;
            world.play(&ending).await?;
            expect(world, Must::BeOut, &[waiting]);
            world.play(&[Event::FinishSignIn(waiting)]).await?;
        }
        Ok(())
    });
}

#[test]
fn a_credential_from_before_a_factor_cannot_get_around_it() {
    World::check(Store::Nats, async |world| {
        world.play(&[Admin(Change::SetRole(Ana, Role::Admin))]).await?;
        let cookie = world.make(Event::SignIn(Ana)).await?;
        let mut old = vec![cookie];
        for event in [Event::HostCookie(cookie), Event::SignInForPair(Ana), Event::Terminal(cookie)] {
            old.push(world.make(event).await?);
        }
        let token = world.make(Event::Token(cookie)).await?;
        let owner = world.make(Event::SignIn(Ana)).await?;
        world.play(&[Event::Enrol(owner), Event::MakeAdmin(owner)]).await?;
        for with in old {
            for event in [Event::MakeAdmin, Event::Token, Event::ChangePassword, Event::ClientSecret, Event::Enrol] {
                world.prepare(event(with)).await?;
            }
            world.prepare(Event::Link(with, Bo)).await?;
        }
        world.play(&[Event::HostCookie(cookie), Event::Terminal(cookie), Event::OfflineApp(cookie)]).await?;
        world.play(&[Event::MakeAdmin(token), Event::FixedToken(token), Event::Link(token, Ana)]).await?;
        world.make(Event::Child(token)).await?;
        world.make(Event::Link(token, Bo)).await?;
        world.play(&[Event::StepUp(cookie)]).await?;
        world.make(Event::Token(cookie)).await?;
        world.play(&[RESTORE]).await
    });
}

#[test]
fn after_a_refusal_a_new_sign_in_brings_tokens_back_and_no_idle_session() {
    World::check(Store::Nats, async |world| {
        for user in [Di, Cy] {
            let idle = world.make(Event::SignIn(user)).await?;
            let agent = world.make(Event::OfflineApp(idle)).await?;
            let token = world.make(Event::Token(idle)).await?;
            let used = world.make(Event::SignIn(user)).await?;
            world.play(&[Event::ShutOutForAWhile(used), Event::SignIn(user)]).await?;
            expect(world, Must::BeOut, &[idle, agent, used]);
            expect(world, Must::BeIn, &[token]);
        }
        world.play(&[Event::RemoveAtProvider]).await?;
        expect(world, Must::BeOut, &[Newest(Kind::Token, Cy)]);
        Ok(())
    });
}

#[test]
fn a_deleted_providers_user_comes_back_without_their_tokens() {
    World::check(Store::Nats, async |world| {
        let token = world.make(Event::Token(Newest(Kind::Cookie, Di))).await?;
        let fixed = world.make(Event::FixedToken(token)).await?;
        world.play(&[Event::BackUp, Admin(Change::Delete(Di)), RESTORE]).await?;
        world.play(&[Admin(Change::Delete(Di)), Event::SignIn(Di)]).await?;
        expect(world, Must::BeOut, &[token]);
        expect(world, Must::BeIn, &[fixed]);
        world.play(&[Admin(Change::RevokeTokens(Di))]).await?;
        expect(world, Must::BeOut, &[fixed]);
        Ok(())
    });
}

#[test]
fn what_a_helpdesk_made_for_a_service_account_gains_nothing_by_its_promotion() {
    World::check(Store::Nats, async |world| {
        world.play(&[Admin(Change::SetRole(Bo, Role::Admin))]).await?;
        let helpdesk = world.make(Event::SignIn(Ana)).await?;
        let admin = world.make(Event::SignIn(Bo)).await?;
        let limited = world.make(Event::FixedToken(helpdesk)).await?;
        let whole = world.make(Event::FixedToken(admin)).await?;
        world.make(Event::ClientSecret(helpdesk)).await?;
        world.make(Event::ClientSecret(limited)).await?;
        let link = world.make(Event::Link(limited, Ana)).await?;
        world.play(&[Admin(Change::SetRole(Bot, Role::Admin)), Admin(Change::SetRole(Ana, Role::Admin))]).await?;
        world.play(&[Event::Child(limited), Event::Child(whole)]).await?;
        world.play(&[Event::MakeAdmin(limited), Event::MakeAdmin(whole)]).await?;
        expect(world, Must::BeIn, &[limited, whole]);
        expect(world, Must::BeOut, &[link]);
        Ok(())
    });
}

#[test]
fn descendants_are_activated_one_by_one_and_their_secrets_never() {
    World::check(Store::Nats, async |world| {
        let root = world.make(Event::Token(Newest(Kind::Cookie, Di))).await?;
        let child = world.make(Event::Child(root)).await?;
        let grandchild = world.make(Event::Child(child)).await?;
        let secret = world.make(Event::ClientSecret(child)).await?;
        world.play(&[Change::DeactivateWithDescendants(root), Change::Activate(child)].map(Admin)).await?;
        let later = world.make(Event::ClientSecret(child)).await?;
        world.play(&[Admin(Change::Activate(root))]).await?;
        expect(world, Must::BeIn, &[root, child, later]);
        expect(world, Must::BeOut, &[grandchild, secret]);
        Ok(())
    });
}

#[test]
fn no_restore_brings_back_a_used_refresh_token_a_stolen_password_or_a_revoked_key() {
    World::check(Store::Nats, async |world| {
        let cookie = world.make(Event::SignIn(Ana)).await?;
        let terminal = world.make(Event::Terminal(cookie)).await?;
        world.play(&[Event::BackUp, Event::RotateKeys { revoke: true }, RESTORE]).await?;
        expect(world, Must::BeIn, &[terminal]);
        world.play(&[Admin(Change::ResetCompromised(Ana)), RESTORE, Event::SignIn(Ana)]).await?;
        expect(world, Must::BeOut, &[Newest(Kind::Cookie, Ana)]);
        world.play(&[Event::LoseAndRestore { purge: false, sign_out: false }]).await?;
        expect(world, Must::BeIn, &[cookie]);
        Ok(())
    });
}

/// Each time, Ana has a factor, sessions and tokens for the change to take away.
async fn interrupt_each(world: &mut World, changes: &[Change], how: Interruption) -> Outcome {
    for change in changes {
        world.prepare(Admin(Change::Enable(Ana))).await?;
        world.prepare(Event::UseLink(Newest(Kind::PasswordLink, Ana))).await?;
        world.prepare(Admin(Change::ResetFactors(Ana))).await?;
        world.forget_credentials();
        let cookie = world.make(Event::SignIn(Ana)).await?;
        world.prepare(Event::Enrol(cookie)).await?;
        world.make(Event::Terminal(cookie)).await?;
        let token = world.make(Event::Token(cookie)).await?;
        world.make(Event::Child(token)).await?;
        world.make(Event::FixedToken(token)).await?;
        world.prepare(Event::Interrupted(*change, how)).await?;
        if let Change::ResetCompromised(user) = change {
            // The link in the answer may have been lost.
            world.prepare(Admin(Change::ResetCompromised(*user))).await?;
        }
    }
    Ok(())
}

const CHANGES: [Change; 7] = [
    Change::CreateAdmin,
    Change::ResetFactors(Ana),
    Change::ResetCompromised(Ana),
    Change::ImportUsers,
    Change::RevokeTokens(Ana),
    Change::Disable(Ana),
    Change::EndSessions(Ana),
];

#[test]
fn a_change_whose_client_hangs_up_is_whole_and_audited_once() {
    World::check(Store::RelayedNats, async |world| {
        let how = |after, is_resent| Interruption { by: Fault::HangUp, after, is_resent };
        interrupt_each(world, &CHANGES, how(3, false)).await?;
        interrupt_each(world, &CHANGES[..2], how(2, true)).await?;
        world.play(&[Event::Interrupted(Change::SetRole(Bo, Role::Admin), how(3, false))]).await
    });
}

#[test]
fn a_change_whose_replica_is_killed_is_finished_and_audited_once() {
    World::check(Store::RelayedNats, async |world| {
        let how = |after, is_resent| Interruption { by: Fault::Kill, after, is_resent };
        interrupt_each(world, &[Change::Disable(Ana)], how(3, false)).await?;
        expect(world, Must::BeOut, &[Newest(Kind::Token, Ana)]);
        interrupt_each(world, &[Change::ResetCompromised(Ana)], how(7, false)).await?;
        world.play(&[Event::Interrupted(Change::ImportUsers, how(12, true))]).await
    });
}

#[test]
fn a_ticket_outlives_a_reset_and_a_deletion_and_revives_nothing_that_it_made_before() {
    World::check(Store::Embedded, async |world| {
        let ticket = Newest(Kind::Ticket, Ed);
        let link = world.make(Event::Link(ticket, Bo)).await?;
        world.play(&[Event::BackUp, Admin(Change::ResetCompromised(Ed)), RESTORE]).await?;
        let token = world.make(Event::Token(ticket)).await?;
        expect(world, Must::BeIn, &[ticket, token]);
        expect(world, Must::BeOut, &[link]);

        world.play(&[Event::BackUp, Admin(Change::Delete(Ed)), RESTORE]).await?;
        expect(world, Must::BeIn, &[ticket]);
        expect(world, Must::BeOut, &[token]);
        Ok(())
    });
}

#[test]
fn a_chain_of_exchanges_has_a_limit_ends_from_a_revoked_token_on_and_gains_nothing_from_a_factor() {
    World::check(Store::Nats, async |world| {
        let cookie = world.make(Event::SignIn(Ana)).await?;
        let mut chain = vec![cookie];
        for _ in 0..10 {
            chain.push(world.make(Event::Exchange(chain[chain.len() - 1])).await?);
        }
        world.play(&[Event::Exchange(chain[10]), Event::Exchange(Newest(Kind::Ticket, Ed))]).await?;
        world.play(&[Event::BackUp, Event::RevokeAsClient(chain[3]), RESTORE]).await?;
        expect(world, Must::BeIn, &chain[..3]);
        expect(world, Must::BeOut, &chain[3..]);

        let weak = world.make(Event::ApiApp(cookie)).await?;
        world.play(&[Event::Enrol(cookie), Event::Exchange(weak), Event::Exchange(cookie)]).await?;

        let cys = world.make(Event::Exchange(Newest(Kind::Cookie, Cy))).await?;
        world.play(&[Event::ShutOutForAWhile(cys)]).await?;
        expect(world, Must::BeOut, &[cys, Newest(Kind::Cookie, Cy)]);
        Ok(())
    });
}
