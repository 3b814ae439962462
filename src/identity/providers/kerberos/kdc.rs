//! The exchanges with the KDC, over TCP. Of each result, the outer error is a fault and the inner one a no.

use std::time::Duration;

use picky_asn1::wrapper::{Asn1SequenceOf, Optional};
use picky_krb::constants::key_usages::{
    AS_REP_ENC, AS_REQ_TIMESTAMP, TGS_REP_ENC_SESSION_KEY, TGS_REQ_PA_DATA_AP_REQ_AUTHENTICATOR,
    TGS_REQ_PA_DATA_AP_REQ_AUTHENTICATOR_CKSUM,
};
use picky_krb::data_types::{Authenticator, AuthenticatorInner, EtypeInfo2, PaData, PaEncTsEnc, Ticket};
use picky_krb::messages::{
    ApReq, ApReqInner, AsRep, AsReq, EncAsRepPart, EncKdcRepPart, EncTgsRepPart, KdcRep, KdcReq, KdcReqBody, KrbError,
    TgsRep, TgsReq,
};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::accept;
use super::settings::Kerberos;
use super::wire::{self, ENCTYPES, Key, integer, principal, some, string, timestamp};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::platform::keys;

const RENEWABLE: u32 = 0x0080_0000;
const RENEW: u32 = 0x0000_0002;
const PA_TGS_REQ: u32 = 1;
const PA_ENC_TIMESTAMP: u32 = 2;
const PA_ETYPE_INFO2: u32 = 19;
const PREAUTH_REQUIRED: u32 = 25;
const MAX_REPLY: u32 = 1 << 20;
/// The KDC cuts what is asked for down to its own limits.
const ASKED_LIFE: Duration = Duration::from_secs(365 * 24 * 3600);

type Answer<T> = Result<Result<T, String>, Refusal>;

/// A ticket-granting ticket, and the key that goes with it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Tgt {
    pub name: String,
    ticket: String,
    key: Key,
    pub renew_until: Time,
}

enum Reply {
    Granted(Box<KdcRep>),
    /// The user must prove that they know the password. It comes with hints on how.
    ProofWanted(Vec<PaData>),
}

pub struct Kdc<'a> {
    pub settings: &'a Kerberos,
    pub timeout: Duration,
}

impl Kdc<'_> {
    fn fault(&self, cause: impl std::fmt::Display) -> Refusal {
        Refusal::provider_unavailable(format!("{}: {cause}", self.settings.users.admission.section))
    }

    fn garbled(&self) -> Refusal {
        self.fault("the KDC's answer is malformed, or does not match the request")
    }

    fn krbtgt(&self) -> String {
        format!("krbtgt/{}", self.settings.realm)
    }

    fn body(&self, options: u32, client: Option<&str>, service: &str) -> KdcReqBody {
        let until = Time::now() + ASKED_LIFE;
        KdcReqBody {
            kdc_options: wire::flags(options),
            cname: Optional(client.map(principal)),
            realm: string(&self.settings.realm),
            sname: some(principal(service)),
            from: Optional(None),
            till: timestamp(until),
            rtime: Optional((options & RENEWABLE != 0).then(|| timestamp(until))),
            // MIT reads it as signed.
            nonce: integer(u32::from_be_bytes(keys::random()) >> 1),
            etype: Asn1SequenceOf(ENCTYPES.map(integer).to_vec()).into(),
            addresses: Optional(None),
            enc_authorization_data: Optional(None),
            additional_tickets: Optional(None),
        }
    }

    async fn exchange(&self, request: &[u8]) -> Answer<Reply> {
        let mut causes = Vec::new();
        for address in &self.settings.kdcs {
            match tokio::time::timeout(self.timeout, round_trip(address, request)).await {
                Ok(Ok(reply)) => return self.read(&reply),
                Ok(Err(error)) => causes.push(format!("cannot reach the KDC at {address}: {error}")),
                Err(_) => causes.push(format!("the KDC at {address} did not answer in time")),
            }
        }
        Err(self.fault(causes.join("; ")))
    }

    fn read(&self, reply: &[u8]) -> Answer<Reply> {
        if let Some(granted) = wire::decode::<AsRep>(reply)
            .map(|reply| reply.0)
            .or_else(|| wire::decode::<TgsRep>(reply).map(|reply| reply.0))
        {
            return Ok(Ok(Reply::Granted(Box::new(granted))));
        }
        let error = wire::decode::<KrbError>(reply).ok_or_else(|| self.garbled())?.0;
        let no = match error.error_code.0 {
            PREAUTH_REQUIRED => {
                let hints = error.e_data.0.and_then(|data| wire::decode::<Asn1SequenceOf<PaData>>(&data.0.0));
                return Ok(Ok(Reply::ProofWanted(hints.map(|hints| hints.0).unwrap_or_default())));
            }
            1 => "the principal has expired",
            6 => "there is no such principal",
            12 => "the KDC's policy refuses the principal",
            18 | 20 => "the principal is disabled or locked out",
            23 => "the password has expired",
            24 | 31 => "wrong password",
            32 => "the ticket has expired",
            37 => {
                let cause =
                    format!("clock skew: the KDC says {}, and it is {} here", wire::time(&error.stime.0), Time::now());
                return Err(Refusal {
                    detail: "Doorward's clock and the KDC's differ too much (clock skew).".into(),
                    ..self.fault(cause)
                });
            }
            7 => {
                return Err(
                    self.fault(format!("the KDC does not know {}; check `service` and `realm`", self.settings.service))
                );
            }
            14 => return Err(self.fault("the user or the service has no AES key (aes256-cts or aes128-cts)")),
            code => return Err(self.fault(format!("the KDC answered with error {code}"))),
        };
        Ok(Err(no.into()))
    }

    async fn ask_for_tgt(&self, name: &str, proof: Option<PaData>) -> Answer<(Reply, KdcReqBody)> {
        let body = self.body(RENEWABLE, Some(name), &self.krbtgt());
        let request = AsReq::from(request(10, proof, &body));
        Ok(self.exchange(&wire::encode(&request)).await?.map(|reply| (reply, body)))
    }

    /// Asks for a ticket with no proof. Any answer but a no shows that the principal is in good standing, and it
    /// counts as no attempt.
    pub async fn check_principal(&self, name: &str) -> Answer<()> {
        Ok(self.ask_for_tgt(name, None).await?.map(drop))
    }

    pub async fn sign_in(&self, name: &str, password: &str) -> Answer<(Tgt, Time)> {
        let mut answer = self.ask_for_tgt(name, None).await?;
        let mut key = None;
        if let Ok((Reply::ProofWanted(hints), _)) = &answer {
            let derived = self.derive(name, password, hints, None).await?;
            let now = Time::now();
            let stamp = derived.encrypt(
                AS_REQ_TIMESTAMP,
                &PaEncTsEnc { patimestamp: timestamp(now), pausec: some(integer(micros(now))) },
            );
            let proof = pa_data(PA_ENC_TIMESTAMP, wire::encode(&stamp.ok_or_else(|| self.garbled())?));
            (answer, key) = (self.ask_for_tgt(name, Some(proof)).await?, Some(derived));
        }
        let (reply, asked) = match answer {
            Ok((Reply::Granted(reply), asked)) => (reply, asked),
            Ok((Reply::ProofWanted(_), _)) => return Ok(Err("the KDC wants more than a password".into())),
            Err(no) => return Ok(Err(no)),
        };
        let enctype = wire::number(&reply.enc_part.0.etype.0);
        let key = match key.filter(|key| Some(key.enctype) == enctype) {
            Some(key) => key,
            None => {
                self.derive(name, password, reply.padata.0.as_ref().map_or(&[], |hints| &hints.0.0), enctype).await?
            }
        };
        let Some(part) = key.decrypt(AS_REP_ENC, &reply.enc_part.0) else { return Ok(Err("wrong password".into())) };
        let (tgt, ends_at) = self.granted(name, &reply, &part, &asked)?;
        Ok(self.verify(&tgt).await?.map(|verified_until| (tgt, ends_at.min(verified_until))))
    }

    async fn derive(&self, name: &str, password: &str, hints: &[PaData], enctype: Option<u32>) -> Result<Key, Refusal> {
        let infos = hints.iter().filter(|hint| wire::number(&hint.padata_type.0) == Some(PA_ETYPE_INFO2));
        let entries =
            infos.filter_map(|hint| wire::decode::<EtypeInfo2>(&hint.padata_data.0.0)).flat_map(|info| info.0);
        let mut salts = entries.filter_map(|entry| {
            Some((wire::number(&entry.etype.0)?, entry.salt.0.map(|salt| salt.0.0.as_utf8().to_owned())))
        });
        let hinted =
            salts.find(|(offered, _)| ENCTYPES.contains(offered) && enctype.is_none_or(|wanted| wanted == *offered));
        let (enctype, salt) =
            hinted.or(enctype.map(|enctype| (enctype, None))).ok_or_else(|| self.fault("the user has no AES key"))?;
        let password = password.to_owned();
        let salt = salt.unwrap_or_else(|| format!("{}{}", self.settings.realm, name.replace('/', "")));
        let key = tokio::task::spawn_blocking(move || Key::from_password(enctype, &password, &salt)).await;
        key.ok().flatten().ok_or_else(|| self.fault("the user has no AES key"))
    }

    /// Reads the sealed part of a grant.
    fn granted(&self, name: &str, reply: &KdcRep, part: &[u8], asked: &KdcReqBody) -> Result<(Tgt, Time), Refusal> {
        // MIT marks both kinds of answer as a TGS's.
        let part: Option<EncKdcRepPart> = wire::decode::<EncTgsRepPart>(part)
            .map(|part| part.0)
            .or_else(|| wire::decode::<EncAsRepPart>(part).map(|part| part.0));
        let part = part
            .filter(|part| wire::number(&part.nonce.0) == wire::number(&asked.nonce.0))
            .ok_or_else(|| self.garbled())?;
        let renew_until =
            part.renew_till.0.filter(|_| wire::bits(&part.flags.0) & RENEWABLE != 0).map(|until| wire::time(&until.0));
        let key = Key::of(&part.key.0).ok_or_else(|| self.garbled())?;
        let ticket = keys::encode(wire::encode(&reply.ticket.0));
        Ok((
            Tgt { name: name.into(), ticket, key, renew_until: renew_until.unwrap_or_default() },
            wire::time(&part.end_time.0),
        ))
    }

    async fn ask_with(&self, tgt: &Tgt, options: u32, service: &str) -> Answer<(Box<KdcRep>, (Tgt, Time))> {
        let body = self.body(options, None, service);
        let now = Time::now();
        let shown = || {
            let proof = Authenticator::from(AuthenticatorInner {
                authenticator_vno: integer(5),
                crealm: string(&self.settings.realm),
                cname: principal(&tgt.name),
                cksum: some(tgt.key.checksum(TGS_REQ_PA_DATA_AP_REQ_AUTHENTICATOR_CKSUM, &body)?.into()),
                cusec: integer(micros(now)),
                ctime: timestamp(now),
                subkey: Optional(None),
                seq_number: Optional(None),
                authorization_data: Optional(None),
            });
            Some(ApReq::from(ApReqInner {
                pvno: integer(5),
                msg_type: integer(14),
                ap_options: wire::flags(0),
                ticket: wire::decode::<Ticket>(&keys::decode(&tgt.ticket)?)?.into(),
                authenticator: tgt.key.encrypt(TGS_REQ_PA_DATA_AP_REQ_AUTHENTICATOR, &proof)?.into(),
            }))
        };
        let proof = pa_data(PA_TGS_REQ, wire::encode(&shown().ok_or_else(|| self.garbled())?));
        match self.exchange(&wire::encode(&TgsReq::from(request(12, Some(proof), &body)))).await? {
            Ok(Reply::Granted(reply)) => {
                let part = tgt.key.decrypt(TGS_REP_ENC_SESSION_KEY, &reply.enc_part.0).ok_or_else(|| self.garbled())?;
                let granted = self.granted(&tgt.name, &reply, &part, &body)?;
                Ok(Ok((reply, granted)))
            }
            Ok(Reply::ProofWanted(_)) => Err(self.garbled()),
            Err(no) => Ok(Err(no)),
        }
    }

    /// Anyone can answer as a KDC and accept any password. Only the real one can make a ticket that our keytab opens,
    /// for this user, with the key that it has just told us; the last rules out a real ticket that was overheard.
    async fn verify(&self, tgt: &Tgt) -> Answer<Time> {
        let (reply, (told, _)) = match self.ask_with(tgt, 0, &self.settings.service).await? {
            Ok(granted) => granted,
            Err(no) => return Ok(Err(no)),
        };
        let unproven = |cause: &dyn std::fmt::Display| Refusal {
            detail: "The KDC's answer does not match the server's keytab: the keytab is stale, or the KDC is false."
                .into(),
            ..self.fault(format!("the KDC's answer cannot be verified: {cause}"))
        };
        let sealed = accept::open(&reply.ticket.0, self.settings, Time::now()).map_err(|refusal| unproven(&refusal))?;
        if sealed.name != tgt.name || !keys::same(&sealed.key.bytes, &told.key.bytes) {
            return Err(unproven(&"its ticket is someone else's"));
        }
        Ok(Ok(sealed.ends_at))
    }

    pub async fn renew(&self, tgt: &Tgt) -> Answer<(Tgt, Time)> {
        // Without RENEWABLE the new ticket could not be renewed in its turn.
        Ok(self.ask_with(tgt, RENEW | RENEWABLE, &self.krbtgt()).await?.map(|(_, renewed)| renewed))
    }
}

fn micros(now: Time) -> u32 {
    (now.millis() % 1000) as u32 * 1000 + fastrand::u32(..1000)
}

fn pa_data(kind: u32, value: Vec<u8>) -> PaData {
    PaData { padata_type: integer(kind), padata_data: wire::octets(value) }
}

fn request(kind: u32, proof: Option<PaData>, body: &KdcReqBody) -> KdcReq {
    let padata = Optional(proof.map(|proof| Asn1SequenceOf(vec![proof]).into()));
    KdcReq { pvno: integer(5), msg_type: integer(kind), padata, req_body: body.clone().into() }
}

async fn round_trip(address: &str, request: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect(address).await?;
    stream.write_all(&[&(request.len() as u32).to_be_bytes()[..], request].concat()).await?;
    let length = stream.read_u32().await?;
    if length > MAX_REPLY {
        return Err(std::io::Error::other("its answer is larger than 1 MiB"));
    }
    let mut reply = vec![0; length as usize];
    stream.read_exact(&mut reply).await.map(|_| reply)
}
