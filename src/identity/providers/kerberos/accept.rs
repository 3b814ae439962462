//! Checks a ticket for our service against the keytab (RFC 4120, section 3.2.3).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use picky_krb::constants::key_usages::{AP_REQ_AUTHENTICATOR, TICKET_REP};
use picky_krb::data_types::{Authenticator, EncTicketPart, Ticket};
use picky_krb::gss_api::{GssApiNegInit, KrbMessage};
use picky_krb::messages::ApReq;

use super::bad_ticket;
use super::settings::Kerberos;
use super::wire::{self, Key, SKEW};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys;

const INVALID: u32 = 0x0100_0000;
const AP_REQ: [u8; 2] = [1, 0];

pub struct Accepted {
    pub name: String,
    pub ends_at: Time,
    pub replay_id: String,
}

/// What the KDC sealed into a ticket.
pub struct Contents {
    pub name: String,
    pub key: Key,
    pub ends_at: Time,
}

fn malformed() -> Refusal {
    bad_ticket("This is not a Kerberos ticket.")
}

/// Takes the request out of its SPNEGO wrapping, if it has one.
pub fn unwrap(token: &str) -> Result<ApReq, Refusal> {
    let outer = STANDARD.decode(token).map_err(|_| malformed())?;
    let wrapped = wire::decode::<GssApiNegInit>(&outer).and_then(|init| init.neg_token_init.0.mech_token.0);
    let inner = wrapped.as_ref().map_or(&outer, |token| &token.0.0);
    if inner.starts_with(b"NTLMSSP\0") {
        return Err(bad_ticket(
            "Your browser or client sent NTLM, which is not accepted. It has no Kerberos ticket for this site.",
        )
        .because("the client sent NTLM, since it has no Kerberos ticket for this site"));
    }
    let message = wire::guarded(|| KrbMessage::<ApReq>::decode_application_krb_message(inner).ok());
    message
        .map(|tagged| tagged.0)
        .filter(|message| message.krb5_token_id == AP_REQ)
        .map(|message| message.krb_msg)
        .ok_or_else(malformed)
}

pub fn service_of(ticket: &Ticket) -> String {
    format!("{}@{:.100}", wire::name(&ticket.0.sname.0).unwrap_or_default(), ticket.0.realm.0.0.as_utf8())
}

fn skewed(theirs: Time, now: Time) -> Refusal {
    bad_ticket("The clocks differ by more than five minutes (clock skew). Correct the one that is wrong.")
        .because(format!("clock skew: the ticket says {theirs}, and it is {now} here"))
}

pub fn open(ticket: &Ticket, settings: &Kerberos, now: Time) -> Result<Contents, Refusal> {
    let sealed = &ticket.0.enc_part.0;
    let section = &settings.users.admission.section;
    let enctype = wire::number(&sealed.etype.0).unwrap_or_default();
    let keys = settings.keys.iter().filter(|key| key.enctype == enctype);
    let opened = keys.filter_map(|key| Key { enctype, bytes: key.bytes.clone() }.decrypt(TICKET_REP, sealed)).next().ok_or_else(|| {
        let version = sealed.kvno.0.as_ref().and_then(|version| wire::number(&version.0)).unwrap_or_default();
        let ours: Vec<_> = settings.keys.iter().map(|key| (key.version, key.enctype)).collect();
        bad_ticket("The server's keytab does not open this ticket: the keytab is stale, or the ticket is forged.").because(format!(
            "stale keytab? The ticket has key version {version} and enctype {enctype}, and `{section}.keytab` has {ours:?}; \
             export the service's AES keys again"
        ))
    })?;
    let part = wire::decode::<EncTicketPart>(&opened).ok_or_else(malformed)?.0;
    if part.crealm.0.0.as_utf8() != settings.realm {
        let cause = format!(
            "the ticket's user is of the realm {:?}, and `{section}.realm` is {:?}",
            part.crealm.0.0.as_utf8(),
            settings.realm
        );
        return Err(bad_ticket("This Kerberos ticket is for a user of another realm.").because(cause));
    }
    let starts_at = wire::time(part.starttime.0.as_ref().map_or(&part.auth_time.0, |start| &start.0));
    let ends_at = wire::time(&part.endtime.0);
    if starts_at > now + SKEW {
        return Err(skewed(starts_at, now));
    }
    if ends_at <= now || wire::bits(&part.flags.0) & INVALID != 0 {
        return Err(bad_ticket(
            "This Kerberos ticket has expired or is not yet valid, or there is clock skew. Get a new one.",
        ));
    }
    let (name, key) = wire::name(&part.cname.0).zip(Key::of(&part.key.0)).ok_or_else(malformed)?;
    Ok(Contents { name, key, ends_at })
}

pub fn check(request: &ApReq, settings: &Kerberos, now: Time) -> Result<Accepted, Refusal> {
    let Contents { name, key, ends_at } = open(&request.0.ticket.0, settings, now)?;
    let sealed = &request.0.authenticator.0;
    let proof = key.decrypt(AP_REQ_AUTHENTICATOR, sealed).and_then(|plain| wire::decode::<Authenticator>(&plain));
    let proof = proof.map(|proof| proof.0).filter(|proof| {
        wire::name(&proof.cname.0).as_ref() == Some(&name) && proof.crealm.0.0.as_utf8() == settings.realm
    });
    let made_at = wire::time(
        &proof.ok_or_else(|| bad_ticket("This Kerberos ticket comes with no proof that it is yours."))?.ctime.0,
    );
    if made_at > now + SKEW || made_at < now - SKEW {
        return Err(skewed(made_at, now));
    }
    // Of the sealed part alone, since all that is around it can be encoded in other ways.
    Ok(Accepted { name, ends_at, replay_id: hex::encode(keys::sha256(&sealed.cipher.0.0)) })
}
