//! The access tokens that a client secret is traded for.

use super::{ClientSecret, Secrets, ServiceAccount, ServiceAccounts};
use crate::identity::authority::{CallerSnapshot, invalid_token, older};
use crate::identity::credentials::{Account, Issued, Kind, Maker, Minter, Provenance, Wanted};
use crate::platform::base::refusal::Refusal;
use crate::platform::base::time::Time;
use crate::policy::{AuthMethod, Caller, Delegation, Resource, Scope};

/// What a service account asks its next access token to be.
pub struct AccessWish {
    pub scopes: Vec<Scope>,
    pub resource: Option<Resource>,
    pub until: Time,
}

impl ServiceAccounts {
    pub async fn issue_token(
        &self,
        account: &ServiceAccount,
        secret: &ClientSecret,
        wish: AccessWish,
        minter: &Minter,
        now: Time,
    ) -> Result<String, Refusal> {
        let records = &self.users.records;
        let config = &self.users.config;
        let mut source = self.provenance(&account.user.key(), secret).await?;
        // The secret works again once its account is enabled again, and the token does not.
        source.account.epoch = Some(account.user.epoch);
        let wanted = Wanted {
            scopes: Some(wish.scopes),
            until: Some(wish.until),
            delegation: wish.resource.map(|resource| Delegation::new(account.client_id(), Some(resource))),
            ..Wanted::new(Kind::ServiceToken)
        };
        let minted = minter.mint(&Maker::for_itself(source), wanted, now).await?;
        let text = older::service_token_text(&records.sealer(), account.name(), minted.provenance())?;
        Issued::store(minted, &text, account.user.id(config), records, config).await
    }

    /// Who a secret speaks for now, to an access token that it was traded for when its account was as `account` says.
    pub async fn secret_in_use(
        &self,
        account: &Account,
        id: &str,
        now: Time,
    ) -> Result<(Provenance, CallerSnapshot), Refusal> {
        let stamp = self.users.records.stamp::<Secrets>(account.user.as_str());
        let judged = self.stored_secrets(&account.user).await?.into_iter().find(|judged| judged.secret.id == id);
        let user = self.users.user(&account.user).await?;
        let is_same_epoch = account.epoch.is_none_or(|epoch| epoch >= user.epoch);
        let good = judged.filter(|judged| is_same_epoch && judged.is_good_for(&user, now));
        let mut secret = good.ok_or_else(invalid_token)?;
        secret.standing.stamps.push(stamp);
        let caller = user.caller_within(&self.users.config, &secret.provenance.limits)?;
        let caller = Caller { method: AuthMethod::Token, ..caller };
        Ok((secret.provenance, CallerSnapshot::new(caller, secret.standing.stamps, Time::NEVER)))
    }
}
