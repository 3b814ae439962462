//! Tickets and KDCs that must sign no one in.

use std::sync::{Arc, OnceLock};

use picky_asn1_der::{from_bytes, to_vec};
use picky_krb::gss_api::{GssApiNegInit, KrbMessage};
use picky_krb::messages::{ApReq, TgsRep};

use super::realm::Realm;
use super::{INVALID, Site, UNAVAILABLE, assert_says, header_of, position, show, sign_in, token_of};
use crate::support::EVERYONE;

/// The Kerberos token within a SPNEGO one.
fn unwrapped(token: &[u8]) -> Vec<u8> {
    from_bytes::<GssApiNegInit>(token).unwrap().neg_token_init.0.mech_token.0.unwrap().0.0
}

#[tokio::test]
async fn a_replay_is_refused_at_every_replica_and_in_any_wrapping() {
    let (site, second, _nats) = Site::replicated().await;
    site.realm.kinit("ana").await;
    let ticket = site.realm.negotiate().await;
    show(&site.gateway, &ticket).await.expect(200);

    for gateway in [&site.gateway, &second] {
        assert_says(show(gateway, &ticket).await, INVALID, "replay");
        assert_says(show(gateway, &header_of(&unwrapped(&token_of(&ticket)))).await, INVALID, "replay");
        assert_says(gateway.post("/_auth/session").header("authorization", &ticket).await, INVALID, "replay");
    }

    let ticket = site.realm.negotiate().await;
    let racers = [&site.gateway, &second].repeat(5).into_iter().map(|gateway| show(gateway, &ticket));
    let replies = futures_util::future::join_all(racers).await;
    assert_eq!(replies.iter().filter(|reply| reply.status == 200).count(), 1);
    assert_eq!(site.backend.hits(), 2);
}

#[tokio::test]
async fn another_realm_is_refused_even_when_the_kdc_trusts_it() {
    let (site, other) = (Site::start().await, Realm::named("OTHER.TEST").await);
    other.kinit("ana").await;
    assert_says(show(&site.gateway, &other.negotiate().await).await, INVALID, "another service or realm");

    other.admin(&["delprinc", super::realm::SERVICE]).await;
    other.be_trusted_by(&site.realm).await;
    other.kinit("ana").await;
    assert_says(show(&site.gateway, &other.negotiate().await).await, INVALID, "user of another realm");
}

#[tokio::test]
async fn a_false_kdc_signs_no_one_in_even_with_a_real_ticket_that_it_overheard() {
    let (real, impostor) = (Realm::start().await, Realm::start().await);
    let sign_in_through = async |port| sign_in(&real.gateway(port, "", EVERYONE).started().await, "ana").await;
    assert_says(sign_in_through(impostor.port).await, UNAVAILABLE, "the KDC is false");

    let overheard = Arc::new(OnceLock::new());
    let notes = Arc::clone(&overheard);
    let listening = real.relay(move |answer| {
        if let Ok(grant) = from_bytes::<TgsRep>(&answer) {
            notes.set(grant.0.ticket).unwrap();
        }
        answer
    });
    sign_in_through(listening.await).await.expect(200);
    let swapping = impostor.relay(move |answer| match from_bytes::<TgsRep>(&answer) {
        Ok(mut grant) => {
            grant.0.ticket = overheard.get().unwrap().clone();
            to_vec(&grant).unwrap()
        }
        Err(_) => answer,
    });
    let gateway = real.gateway(swapping.await, "", EVERYONE).started().await;
    assert_says(sign_in(&gateway, "ana").await, UNAVAILABLE, "the KDC is false");
    gateway.log_line(&["its ticket is someone else's"]).await;
}

#[tokio::test]
async fn ntlm_is_named_bare_and_within_spnego() {
    let site = Site::start().await;
    let bare = b"NTLMSSP\0\x01\0\0\0\x07\x82\x08\xa2\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";
    let wrapping = hex::decode("604006062b0601050502a0363034a00e300c060a2b06010401823702020aa2220420").unwrap();

    for token in [bare.to_vec(), [&wrapping[..], bare].concat()] {
        assert_says(show(&site.gateway, &header_of(&token)).await, INVALID, "NTLM");
        let page = site.gateway.client().visit("/_auth/login").header("authorization", header_of(&token)).await.text();
        assert!(page.contains("NTLM") && page.contains("type=\"password\""), "{page}");
    }
}

#[tokio::test]
async fn clock_skew_is_named_for_a_client_and_for_the_kdc() {
    let site = Site::start().await;
    site.realm.kinit("ana").await;
    site.show_ticket().await.expect(200);

    site.realm.shift_clock(200);
    site.show_ticket().await.expect(200);
    site.realm.shift_clock(400);
    assert_says(site.show_ticket().await, INVALID, "clock skew");

    // The KDC shares our clock, so its error 25 (preauthenticate) is rewritten to 37 (skew).
    let skewed = site.realm.relay(|mut answer| {
        let code = position(&answer, &[0xa6, 3, 2, 1, 25]).unwrap() + 4;
        answer[code] = 37;
        answer
    });
    let gateway = site.realm.gateway(skewed.await, "", EVERYONE).started().await;
    assert_says(sign_in(&gateway, "ana").await, UNAVAILABLE, "clock skew");
}

#[tokio::test]
async fn another_sites_page_cannot_write_with_the_browsers_ticket() {
    let site = Site::start().await;
    site.realm.kinit("ana").await;
    let post = async |path, (name, value)| {
        site.gateway.post(path).header("authorization", site.realm.negotiate().await).header(name, value).await
    };

    for path in ["/api/x", "/_auth/session"] {
        post(path, ("sec-fetch-site", "cross-site")).await.expect(403);
        post(path, ("origin", "https://other.example")).await.expect(403);
        post(path, ("sec-fetch-site", "same-origin")).await.expect(200);
    }
    assert_eq!(site.backend.hits(), 1);
}

#[tokio::test]
async fn no_mutation_of_a_real_token_passes() {
    let site = Site::start().await;
    site.realm.kinit("ana").await;
    let token = token_of(&site.realm.negotiate().await);
    let request = KrbMessage::<ApReq>::decode_application_krb_message(&unwrapped(&token)).unwrap().0.krb_msg.0;
    let sealed = [request.ticket.0.0.enc_part.0.cipher.0.0, request.authenticator.0.cipher.0.0];
    let sealed = sealed.map(|part| position(&token, &part).map(|start| start..start + part.len()).unwrap());
    let (client, mut random) = (site.gateway.client(), fastrand::Rng::with_seed(4120));
    let assert_refused = async |mutant: &[u8]| {
        let reply = client.get("/api/x").header("authorization", header_of(mutant)).try_send().await;
        assert_eq!(reply.map(|reply| reply.status).ok(), Some(401), "{}", header_of(mutant));
    };

    for part in sealed.iter().cycle().take(100) {
        let mut mutant = token.clone();
        mutant[random.usize(part.clone())] ^= random.u8(1..);
        assert_refused(&mutant).await;
    }
    // Nothing vouches for the wrapping, so a change there leaves a good ticket. It must not make a used one new.
    show(&site.gateway, &header_of(&token)).await.expect(200);
    for at in (0..token.len()).filter(|at| !sealed.iter().any(|part| part.contains(at))) {
        // The last three read as lengths: of a terabyte, and of two that overflow.
        let lengths = [&[0x85, 255, 0, 0, 0, 0][..], &[0x88, 127, 255, 255, 255, 255, 255, 255, 0], &[0x88; 9]];
        for new in [&[][..], &[0], &[random.u8(..)]].into_iter().chain(lengths) {
            assert_refused(&[&token[..at], new, &token[at + 1..]].concat()).await;
        }
        assert_refused(&token[..at.max(1)]).await;
    }

    assert_eq!(site.backend.hits(), 1);
    assert_eq!(site.gateway.stderr().lines().find(|line| line.contains("panicked")), None);
}

#[tokio::test]
async fn an_included_backend_gets_no_ticket_that_it_could_show_to_doorward() {
    let realm = Realm::start().await;
    realm.kinit("ana").await;
    let backend = crate::support::Backend::start().await;
    let app = format!(
        "{}\n[[routes]]\nhost = 'team.test'\nupstream = 'team'\nallow = ['anyone']\npass_authorization = true",
        backend.upstream().replace("upstreams.app", "upstreams.team")
    );
    let gateway = realm.gateway(realm.port, "include = ['team.toml']", EVERYONE).file("team.toml", app).started().await;
    let send = |value: &str| gateway.get("/").header("host", "team.test").header("authorization", value);

    assert_eq!(send(&realm.negotiate().await).await.echo().header("authorization"), None);
    assert_eq!(send("Bearer its-own").await.echo().header("authorization"), Some("Bearer its-own"));
}
