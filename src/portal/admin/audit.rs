//! `/audit`: searching and exporting the audit trail. Nothing here deletes.

use std::time::{Duration, UNIX_EPOCH};

use axum::body::Body;
use axum::response::IntoResponse;
use futures_util::stream;
use http::StatusCode;
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::config::parser::Period;
use crate::identity::authority::{Authority, Person};
use crate::platform::audit::{Event, EventKind, Filter};
use crate::platform::base::refusal::{Reason, Refusal};
use crate::platform::base::time::Time;
use crate::platform::store::{Slice, Start};
use crate::portal::listing::Paging;
use crate::portal::pages::views::{AuditRecords, EventView};
use crate::portal::{Answer, Call, Use, json};

const PERMISSION: &str = "admin:audit";
const EXPORT_PAGE: usize = 500;
/// The trail is read in one direction, so a cursor carries those of the pages before it: up to this many.
const PAGES_BACK: usize = 20;
/// An older replica reads a cursor up to here.
const SEPARATOR: &str = ".-.";
const FIRST_PAGE: &str = "first";
const HEADING: &str = "at,event,user,target,detail,address,request_id,skipped\n";

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Search {
    #[param(inline, nullable = false)]
    event: Option<EventKind>,
    /// Who did it, or to whom: an id, a username, an email or an app's `sub`.
    #[param(nullable = false)]
    user: Option<String>,
    #[param(nullable = false)]
    address: Option<String>,
    /// Text in any field.
    #[param(nullable = false)]
    search: Option<String>,
    /// A time, a date, or how long ago, such as `24h`. It is in UTC unless it ends in an offset, such as `+13:00`.
    #[param(nullable = false)]
    since: Option<String>,
    #[param(nullable = false)]
    until: Option<String>,
}

/// A date or a time, in UTC unless it ends in an offset. A `+` that was not escaped in the query arrives as a space.
fn parse_time(text: &str) -> Option<Time> {
    let in_utc = |text: &str| {
        let at =
            humantime::parse_rfc3339_weak(text).or_else(|_| humantime::parse_rfc3339_weak(&format!("{text}T00:00:00")));
        Some(Time::default() + at.ok()?.duration_since(UNIX_EPOCH).ok()?)
    };
    let offset_at = text.len().checked_sub("+13:00".len()).filter(|at| *at >= "2026-03-01T09:00:00".len());
    let parts = offset_at.and_then(|at| text.split_at_checked(at));
    let Some((local, offset)) = parts.filter(|(_, offset)| offset.starts_with(['+', ' ', '-'])) else {
        return in_utc(text);
    };
    let (hours, minutes) = offset.get(1..)?.split_once(':')?;
    let hours = hours.parse::<u64>().ok().filter(|hours| *hours < 24)?;
    let minutes = minutes.parse::<u64>().ok().filter(|minutes| *minutes < 60)?;
    let shift = Duration::from_secs(3600 * hours + 60 * minutes);
    Some(if offset.starts_with('-') { in_utc(local)? + shift } else { in_utc(local)? - shift })
}

/// Also gives the other users who have the name that it is for.
async fn filter(call: &Call, authority: &Authority) -> Result<(Filter, Vec<Person>), Refusal> {
    let given = call.parameters::<Search>()?;
    let time = |name: &str, text: Option<String>| {
        let wrong = || Reason::BadRequest.says(format!("`{name}` must be a time, a date, or a duration such as 24h."));
        let parse = |text: String| parse_time(&text).or_else(|| Some(call.now - Period::parse(&text).ok()?.0));
        text.map(|text| parse(text).ok_or_else(wrong)).transpose()
    };
    let address =
        given.address.map(|text| text.parse().map_err(|_| Reason::BadRequest.says("`address` must be an IP address.")));
    let filter = Filter {
        event: given.event,
        address: address.transpose()?,
        text: given.search,
        since: time("since", given.since)?,
        until: time("until", given.until)?,
        ..Filter::default()
    };
    let Some(name) = given.user else { return Ok((filter, Vec::new())) };
    let found = authority.look_up(&name, call.now).await?;
    Ok((Filter { user: Some(found.id), aliases: found.aliases, ..filter }, found.others))
}

/// Search the audit trail, newest first
#[utoipa::path(get, path = "/audit", operation_id = "searchAudit", params(Search, Paging), responses((status = 200, body = AuditRecords)))]
pub async fn list(call: Call, authority: Use<Authority>) -> Answer {
    json(StatusCode::OK, &find(&call, &authority).await?)
}

pub async fn find(call: &Call, authority: &Authority) -> Result<AuditRecords, Refusal> {
    call.caller(PERMISSION).await?;
    let paging = call.parameters::<Paging>()?;
    let window = paging.window()?;
    let (filter, others) = filter(call, authority).await?;
    // This page's cursor, and then those of the pages before it.
    let cursors: Vec<&str> = match window.start {
        Start::First => Vec::new(),
        Start::After(cursors) => cursors.split(SEPARATOR).take(PAGES_BACK + 1).collect(),
        Start::Before(cursors) => cursors.split(SEPARATOR).skip(1).take(PAGES_BACK).collect(),
    };
    let cursors = if cursors.is_empty() { vec![FIRST_PAGE] } else { cursors };
    let own = cursors.first().copied().filter(|own| *own != FIRST_PAGE);
    let page = call.audit.search(&filter, own, window.limit, call.now).await?;
    let carried = cursors.get(..PAGES_BACK).unwrap_or(&cursors).join(SEPARATOR);
    let next = page.next.map(|next| format!("{next}{SEPARATOR}{carried}"));
    let previous = (cursors.len() > 1).then(|| cursors.join(SEPARATOR));
    let mut list = AuditRecords::new(Slice { items: page.items, next, previous }, EventView::from);
    let people = authority.people(list.user_ids()).await?;
    list.add_names(&people);
    Ok(AuditRecords { others, ..list })
}

/// Export every record that matches, as CSV
#[utoipa::path(get, path = "/audit.csv", operation_id = "exportAudit", params(Search), responses((status = 200, content_type = "text/csv", body = String)))]
pub async fn export(call: Call, authority: Use<Authority>) -> Answer {
    call.caller(PERMISSION).await?;
    let (filter, _) = filter(&call, &authority).await?;
    call.audit(EventKind::AuditExported, "", call.target.uri.query().unwrap_or_default());
    let first = call.audit.search(&filter, None, EXPORT_PAGE, call.now).await?;
    let start = [HEADING.as_bytes(), &rows(first.items)?].concat();
    let rest = stream::try_unfold(first.next, move |after| {
        let call = call.clone();
        let filter = filter.clone();
        async move {
            let Some(after) = after else { return Ok::<_, Refusal>(None) };
            // A long export ends with its admin's access.
            call.caller(PERMISSION).await?;
            let page = call.audit.search(&filter, Some(&after), EXPORT_PAGE, call.now).await?;
            Ok(Some((rows(page.items)?, page.next)))
        }
    });
    let body = Body::from_stream(futures_util::StreamExt::chain(stream::iter([Ok(start)]), rest));
    Ok(([(CONTENT_TYPE, "text/csv; charset=utf-8"), (CONTENT_DISPOSITION, "attachment; filename=\"audit.csv\"")], body)
        .into_response())
}

/// A spreadsheet runs a cell that starts like a formula, and strangers choose some of this text. One that splits at
/// another separator than ours ignores our quotes, and starts a cell after each of its own.
fn inert(text: Option<String>) -> String {
    let mut safe = String::new();
    let mut may_start_cell = true;
    for c in text.unwrap_or_default().chars().map(|c| if c.is_control() { ' ' } else { c }) {
        if may_start_cell && "=+-@＝＋－＠".contains(c) {
            safe.push('\'');
        }
        may_start_cell = ";,|".contains(c) || (may_start_cell && (c.is_whitespace() || c == '"'));
        safe.push(c);
    }
    safe
}

fn rows(events: Vec<Event>) -> Result<Vec<u8>, Refusal> {
    let mut writer = csv::WriterBuilder::new().quote_style(csv::QuoteStyle::NonNumeric).from_writer(Vec::new());
    for event in events.into_iter().map(EventView::from) {
        let texts = [event.user, event.target, event.detail, event.address, event.request_id].map(inert);
        let cells = [event.at, event.event.name()].into_iter().chain(texts).chain([event.skipped.to_string()]);
        writer.write_record(cells).map_err(Refusal::internal)?;
    }
    writer.into_inner().map_err(Refusal::internal)
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_separator_starts_a_formula() {
        for (text, expected) in [
            ("=2+2", "'=2+2"),
            ("x;=2+2;", "x;'=2+2;"),
            ("x;\t \"+1|@a,-1", "x;  \"'+1|'@a,'-1"),
            ("x;＝1", "x;'＝1"),
            ("ana@example.com, a-b=c", "ana@example.com, a-b=c"),
        ] {
            assert_eq!(super::inert(Some(text.into())), expected);
        }
    }
}
