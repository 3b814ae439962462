//! Judges a record. It knows nothing of Doorward but the promises.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::record::{Action, Answer, Credential, Fault, Kind, Outage, Presented, Record};

/// `store.max_staleness`, in seconds.
pub const STALENESS: f64 = 2.0;
/// How long after the provider's answer a replica may still be storing it, on a busy machine.
const STORING: f64 = 3.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Breach {
    AdmittedAfterRevocation,
    Lost,
    PresentedTwice,
    NoRecovery,
}

#[derive(Default)]
pub struct Verdict {
    /// Each with the replica at which it showed, and the evidence.
    pub breaches: Vec<(Breach, Option<usize>, String)>,
    /// By account: when the spent token came back, and the fault that had taken its successor.
    pub lost_rotations: BTreeMap<String, (f64, Fault)>,
    pub revocations: usize,
    /// Uses that had to be refused.
    pub uses_after_bound: usize,
    /// The longest time from a revocation's acknowledgement to the sending of a request that was let in.
    pub latest_admission: f64,
}

pub fn check(record: &Record) -> Verdict {
    let mut verdict = Verdict::default();
    verdict.check_rotations(record);
    let mut histories = vec![Vec::new(); record.credentials.len()];
    for answer in &record.answers {
        answer.credential.inspect(|credential| histories[*credential].push(answer));
    }
    for (credential, history) in record.credentials.iter().zip(&histories) {
        verdict.check_revocation(credential, history);
        verdict.check_survival(credential, history);
    }
    for outage in record.outages.iter().filter(|outage| outage.recovered.is_none()) {
        verdict.breaches.push((Breach::NoRecovery, None, format!("{outage:?}")));
    }
    verdict
}

/// Whether the fault struck between the provider's getting this token and the storing of its successor.
fn could_lose(outage: &Outage, first: &Presented) -> bool {
    let is_in_the_way = match outage.fault {
        Fault::KillReplica(replica) | Fault::PauseReplica(replica) | Fault::CutReplica(replica) => {
            replica == first.replica
        }
        // A replica whose clock has jumped stops using the store.
        Fault::ClockAhead(replica) | Fault::ClockBack(replica) => replica == first.replica,
        Fault::PartitionLeader(_) | Fault::PartitionFollower(_) => true,
        // A paused node cuts off the replicas that are connected to it.
        Fault::PauseLeader | Fault::PauseFollower | Fault::DeadProvider => true,
        _ => false,
    };
    is_in_the_way && outage.began <= first.answered + STORING && first.at <= outage.ended
}

impl Verdict {
    fn check_rotations(&mut self, record: &Record) {
        let mut firsts = BTreeMap::new();
        for again in &record.presented {
            let Some(first) = firsts.get(&(&again.account, again.generation)).copied() else {
                firsts.insert((&again.account, again.generation), again);
                continue;
            };
            let was_stored = firsts.contains_key(&(&again.account, again.generation + 1));
            match record.outages.iter().find(|outage| !was_stored && could_lose(outage, first)) {
                Some(outage) => {
                    _ = self.lost_rotations.entry(again.account.clone()).or_insert((again.at, outage.fault))
                }
                None => {
                    self.breaches.push((Breach::PresentedTwice, Some(again.replica), format!("{first:?}, {again:?}")))
                }
            }
        }
    }

    fn check_revocation(&mut self, credential: &Credential, history: &[&Answer]) {
        // A retry may be told that there is nothing left to revoke, which is as good as a yes.
        let mut attempts = history.iter().filter(|answer| answer.action == Action::Revoke).enumerate();
        let Some((retries, ack)) = attempts.find(|(_, answer)| !answer.is_fault()) else { return };
        self.revocations += 1;
        for answer in history.iter().filter(|answer| answer.action != Action::Revoke && answer.sent > ack.received) {
            let delay = answer.sent - ack.received;
            let is_past_bound = delay > STALENESS || (retries == 0 && answer.replica == ack.replica);
            self.uses_after_bound += usize::from(is_past_bound);
            if answer.is_yes() {
                self.latest_admission = self.latest_admission.max(delay);
            }
            if answer.is_yes() && is_past_bound {
                let evidence = format!("{credential:?}: {ack:?}, then {answer:?}");
                self.breaches.push((Breach::AdmittedAfterRevocation, Some(answer.replica), evidence));
            }
        }
    }

    /// Until someone asks for its end, a credential gets a yes, a 503 or no answer.
    fn check_survival(&mut self, credential: &Credential, history: &[&Answer]) {
        let first_attempt = history.iter().find(|answer| answer.action == Action::Revoke);
        let lost_at = self.lost_rotations.get(&credential.account).map_or(f64::MAX, |(at, _)| *at);
        let good_until = first_attempt.map_or(f64::MAX, |attempt| attempt.sent).min(lost_at);
        let judged = history.iter().filter(|answer| answer.received < good_until);
        let mut judged = judged.chain(first_attempt.filter(|attempt| attempt.received < lost_at));
        if let Some(no) = judged.find(|answer| !answer.is_yes() && !answer.is_fault()) {
            self.breaches.push((Breach::Lost, Some(no.replica), format!("{credential:?}: {no:?}")));
        }
    }

    pub fn report(&self, record: &Record) -> String {
        let mut text = String::new();
        for Outage { fault, began, ended, recovered } in &record.outages {
            let back = recovered.map_or("never".into(), |at| format!("{:.1} s later", at - ended));
            writeln!(text, "{began:6.1} s  {fault:?} for {:.1} s; service back {back}", ended - began).unwrap();
        }
        let (mut statuses, mut kinds) = (BTreeMap::<_, usize>::new(), BTreeMap::<_, usize>::new());
        record.answers.iter().for_each(|answer| *statuses.entry(answer.status.unwrap_or(0)).or_default() += 1);
        record.credentials.iter().for_each(|credential| *kinds.entry(credential.kind).or_default() += 1);
        writeln!(text, "{} answers by status (0 is none): {statuses:?}", record.answers.len()).unwrap();
        writeln!(text, "created: {kinds:?}; refresh tokens presented: {}", record.presented.len()).unwrap();
        writeln!(text, "revocations: {}; uses beyond the bound: {}", self.revocations, self.uses_after_bound).unwrap();
        writeln!(text, "latest admission after a revocation: {:.3} s", self.latest_admission).unwrap();
        writeln!(text, "lost rotations: {} {:?}", self.lost_rotations.len(), self.lost_rotations).unwrap();
        writeln!(text, "breaches: {}", self.breaches.len()).unwrap();
        self.breaches.iter().take(10).for_each(|breach| writeln!(text, "  {breach:?}").unwrap());
        text
    }
}

/// Saves the record and prints the report. Fails at any breach, and for a run too idle to show one.
pub fn assert_promises_kept(name: &str, record: &Record) {
    let (verdict, path) = (check(record), format!("{}/faults-{name}.json", env!("CARGO_TARGET_TMPDIR")));
    std::fs::write(&path, serde_json::to_vec(record).unwrap()).unwrap();
    println!("{name}, seed {}; the record is in {path}\n{}", super::seed(), verdict.report(record));
    assert!(verdict.breaches.is_empty(), "a promise was broken");
    assert!(verdict.uses_after_bound > 0, "nothing revoked was tried again");
    assert!(!record.presented.is_empty(), "no session was refreshed");
}

#[test]
fn the_checker_tells_each_breach_from_what_is_allowed() {
    use Action::{Refresh, Revoke, Use};
    use Breach::{AdmittedAfterRevocation, Lost, NoRecovery, PresentedTwice};

    let judge = |answers: &[(f64, Action, usize, u16)], presented: &[(f64, usize)], fault, recovered| {
        let answer = |&(sent, action, replica, status): &(f64, _, _, _)| Answer {
            action,
            credential: Some(0),
            replica,
            sent,
            received: sent + 0.1,
            status: Some(status),
        };
        let present = |&(at, generation)| Presented { account: "ana".into(), generation, replica: 0, at, answered: at };
        let verdict = check(&Record {
            credentials: vec![Credential { kind: Kind::Cookie, account: "ana".into() }],
            answers: answers.iter().map(answer).collect(),
            presented: presented.iter().map(present).collect(),
            outages: vec![Outage { fault, began: 10.0, ended: 11.0, recovered }],
        });
        (verdict.breaches.iter().map(|breach| breach.0).collect::<Vec<_>>(), verdict.lost_rotations.len())
    };
    let (kill, back) = (Fault::KillReplica(0), Some(12.0));
    for (answers, expected) in [
        (vec![(1.0, Revoke, 0, 204), (2.0, Use, 1, 200), (4.0, Use, 1, 401)], vec![]),
        (vec![(1.0, Revoke, 0, 204), (4.0, Use, 1, 200)], vec![AdmittedAfterRevocation]),
        (vec![(1.0, Revoke, 0, 204), (1.2, Use, 0, 200)], vec![AdmittedAfterRevocation]),
        (vec![(1.0, Revoke, 0, 503), (2.0, Revoke, 1, 404), (5.0, Refresh, 2, 200)], vec![AdmittedAfterRevocation]),
        (vec![(1.0, Use, 0, 503), (2.0, Revoke, 0, 503), (5.0, Use, 1, 200), (6.0, Use, 1, 401)], vec![]),
        (vec![(1.0, Use, 0, 401), (2.0, Use, 0, 200)], vec![Lost]),
        (vec![(1.0, Revoke, 0, 404)], vec![Lost]),
    ] {
        assert_eq!(judge(&answers, &[], kill, back), (expected, 0), "{answers:?}");
    }
    let signed_out = [(16.0, Use, 1, 401)];
    assert_eq!(judge(&signed_out, &[(9.9, 0), (16.0, 0)], kill, back), (vec![], 1));
    for (presented, fault) in [
        (vec![(5.0, 0), (16.0, 0)], kill),
        (vec![(9.9, 0), (14.0, 1), (16.0, 0)], kill),
        (vec![(9.9, 0), (16.0, 0)], Fault::KillReplica(1)),
        (vec![(9.9, 0), (16.0, 0)], Fault::RestartNats),
    ] {
        assert_eq!(judge(&signed_out, &presented, fault, back), (vec![PresentedTwice, Lost], 0), "{presented:?}");
    }
    assert_eq!(judge(&[], &[], kill, None), (vec![NoRecovery], 0));
}
