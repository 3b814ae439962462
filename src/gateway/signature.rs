//! For a route with `signed = true`: a token's request needs a fresh signature on its body, and works once.

use http::HeaderMap;

use crate::app::App;
use crate::credential::{Identified, Source};
use crate::keys::webhook::TOLERANCE;
use crate::proxy::Content;
use crate::refusal::{Reason, Refusal};
use crate::store::Spent;
use crate::time::Time;

/// Nothing is forwarded before it is checked, so the body is read whole.
pub async fn check(
    app: &App,
    headers: &HeaderMap,
    who: Option<&Identified>,
    body: Content,
) -> Result<Content, Refusal> {
    let Some(Source::Token { signing_secret: Some(secret), .. }) = who.map(|who| &who.source) else {
        return Err(Reason::Forbidden.says("This route needs a signature, and this token has no signing secret."));
    };
    let body = body.whole(app.config.limits.header_timeout.0).await?;
    let id = secret.verify(headers, &body, Time::now()).map_err(|detail| Reason::AuthInvalid.says(detail))?;
    match app.records.create(&id, &Spent(Time::now() + 3 * TOLERANCE)).await? {
        true => Ok(Content::Whole(body)),
        false => {
            Err(Reason::AuthInvalid.says("This signature has been used. Sign each attempt with a new timestamp or id."))
        }
    }
}
