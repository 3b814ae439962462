//! The one list of all that is stored. A test compares it with the table in `docs/internals/architecture.md`.

use super::acme;
use crate::compat;
use crate::identity::authority::builtin::{factors, links, origins, service_accounts, tokens, users};
use crate::identity::authority::older;
use crate::identity::{changes, credentials, oauth, session, sign_in};
use crate::platform::store::{self, RecordKind};
use crate::platform::{audit, keys};
use crate::portal;

pub const RECORD_KINDS: &[RecordKind] = &[
    RecordKind::of::<session::Session>(),
    RecordKind::of::<session::Alias>(),
    RecordKind::of::<session::KeptGrant>(),
    RecordKind::of::<session::AppSignIn>(),
    RecordKind::of::<session::device::DeviceRequest>(),
    RecordKind::of::<tokens::Token>(),
    RecordKind::of::<origins::Origin>(),
    RecordKind::of::<service_accounts::Secrets>(),
    RecordKind::of::<credentials::Issued>(),
    RecordKind::of::<links::LinksUntil>(),
    RecordKind::of::<credentials::Withdrawal>(),
    RecordKind::of::<credentials::AccountWithdrawals>(),
    RecordKind::of::<changes::ChangePart>(),
    RecordKind::of::<changes::Outcome>(),
    RecordKind::of::<portal::KeptAnswer>(),
    RecordKind::of::<users::User>(),
    RecordKind::of::<users::EmailClaim>(),
    RecordKind::of::<users::Admins>(),
    RecordKind::of::<users::Claim>(),
    RecordKind::of::<users::Complete>(),
    RecordKind::of::<users::Mailed>(),
    RecordKind::of::<credentials::UserKey>(),
    RecordKind::of::<older::History>(),
    RecordKind::of::<factors::Factors>(),
    RecordKind::of::<factors::NewTotp>(),
    RecordKind::of::<sign_in::WaitingSignIn>(),
    RecordKind::of::<sign_in::StoredReturn>(),
    RecordKind::of::<sign_in::Failures>(),
    RecordKind::of::<oauth::Registration>(),
    RecordKind::of::<oauth::AgentWithKeys>(),
    RecordKind::of::<oauth::Code>(),
    RecordKind::of::<oauth::Cursor>(),
    RecordKind::of::<keys::StoredKeys>(),
    RecordKind::of::<audit::AuditKey>(),
    RecordKind::of::<audit::Summary>(),
    RecordKind::of::<store::Pointer>(),
    RecordKind::of::<store::Spent>(),
    RecordKind::of::<store::LeaseRecord>(),
    RecordKind::of::<store::Mark>(),
    RecordKind::of::<store::Replaced>(),
    RecordKind::of::<store::WriteProbe>(),
    RecordKind::of::<acme::Certificate>(),
    RecordKind::of::<instant_acme::AccountCredentials>(),
    RecordKind::of::<acme::Proof>(),
    RecordKind::of::<compat::Waiting>(),
    RecordKind::of::<compat::Handover>(),
    RecordKind::of::<compat::Revocation>(),
];

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::RECORD_KINDS;

    #[test]
    fn the_manual_says_of_each_kind_what_it_declares() {
        let page = include_str!("../../docs/internals/architecture.md");
        let table = page.split_once("\n## What is stored\n").unwrap().1.split("\n## ").next().unwrap();
        let row = |line: &str| {
            let cells: Vec<_> = line.strip_prefix("| `")?.split('|').map(str::trim).collect();
            Some(format!("{} {} {}", cells[0].split(".<").next()?, cells[3], cells[4]))
        };
        let documented: BTreeSet<_> = table.lines().filter_map(row).collect();
        let declared = RECORD_KINDS.iter().map(|kind| format!("{} {:?} {:?}", kind.name, kind.owner, kind.rule));
        assert_eq!(documented, declared.collect());
    }
}
