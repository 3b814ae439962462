//! What happens at the providers, and to the keys and the store.

use serde_json::json;

use super::{Outcome, World};
use crate::model::events::Which;
use crate::model::rules::Must;
use crate::model::{Kind, User};
use crate::support::eventually;

impl World {
    /// Whether using this credential makes Doorward ask its owner's provider.
    fn asks_provider(&self, at: usize) -> bool {
        let credential = &self.model.credentials[at];
        let asks = match credential.owner {
            _ if credential.kind == Kind::Exchanged => self.asks_provider(credential.source.unwrap()),
            // An app's token runs out in the time that Doorward trusts a provider's answer.
            User::Di => credential.kind != Kind::App || credential.is_for_api,
            // The KDC is not asked about a ticket, and its refusal of one session ends only that.
            User::Ed => credential.kind == Kind::Token,
            User::Cy => matches!(credential.kind, Kind::Cookie | Kind::HostCookie),
            User::Ana | User::Bo | User::Bot => false,
        };
        asks && !self.model.is_waiting(at) && self.model.must(at) == Must::BeIn
    }

    pub(super) async fn shut_out_for_a_while(&mut self, which: Which) -> Outcome {
        let Some(at) = self.model.pick_where(which, |at| self.asks_provider(at)) else { return Ok(()) };
        let user = self.model.credentials[at].owner;
        self.servers.admit(user, false).await;
        self.servers.outlast_confirmations().await;
        self.model.shut_out(user);
        self.try_one(at).await?;
        self.servers.admit(user, true).await;
        Ok(())
    }

    pub(super) async fn remove_at_provider(&mut self) -> Outcome {
        if self.model.is_at_provider() {
            self.servers.remove_at_provider().await;
            self.servers.outlast_confirmations().await;
            self.model.remove_at_provider();
        }
        Ok(())
    }

    pub(super) async fn add_at_provider(&mut self) -> Outcome {
        self.servers.admit(User::Cy, true).await;
        self.model.add_at_provider();
        Ok(())
    }

    pub(super) async fn rotate_keys(&mut self, revoke: bool) -> Outcome {
        let published = async || self.client.get("/_auth/jwks.json").await.json()["keys"].as_array().unwrap().clone();
        let old = published().await;
        self.operate("POST /keys/rotate").json(&json!({ "revoke": revoke })).await.expect(200);
        let has_old = published().await.iter().any(|key| old.contains(key));
        self.compare_values("whether an old key is published", &json!(!revoke), &json!(has_old))?;
        for (held, credential) in self.held.iter().zip(&self.model.credentials) {
            if revoke && matches!(credential.kind, Kind::Pair | Kind::Terminal) {
                self.compare(
                    "what a revoked key signed",
                    Must::BeOut,
                    &self.client.get("/").bearer(&held.secret).await,
                )?;
            }
        }
        Ok(())
    }

    pub(super) async fn rotate_secret(&mut self) -> Outcome {
        self.servers.add_secret().await;
        let mut query = Some(String::new());
        while let Some(after) = query {
            let done = self.operate(&format!("POST /keys/reseal{after}")).await.expect(200).json();
            query = done["next"].as_str().map(|next| format!("?after={next}"));
        }
        self.servers.drop_old_secret().await;
        self.model.rotate_secret();
        self.back_up().await
    }

    pub(super) async fn reload(&mut self) -> Outcome {
        self.servers.gateway.reload().await;
        Ok(())
    }

    pub(super) async fn back_up(&mut self) -> Outcome {
        self.servers.back_up().await;
        self.model.back_up();
        Ok(())
    }

    pub(super) async fn restore(&mut self, sign_out: bool) -> Outcome {
        self.servers.release_store().await;
        self.servers.restore(sign_out).await;
        self.model.restore_live_store(sign_out);
        self.take_up_restore().await
    }

    pub(super) async fn lose_and_restore(&mut self, purge: bool, sign_out: bool) -> Outcome {
        // The embedded store takes its audit trail with it.
        self.review_interruptions().await?;
        self.servers.lose_store(purge).await;
        if self.servers.nats.is_some() {
            self.expect_outage().await?;
        }
        self.servers.restore(sign_out).await;
        self.model.restore_lost_store(sign_out);
        self.take_up_restore().await
    }

    async fn take_up_restore(&mut self) -> Outcome {
        // Its own write comes back after the restore's, so the replica has then heard of them all.
        let email = format!("{}@example.com", self.new_name());
        let write = self.operate("PATCH /users/admin").json(&json!({ "email": email }));
        eventually("the store is back", async || write.clone().await.status == 200).await;
        self.compare_accounts().await
    }
}
