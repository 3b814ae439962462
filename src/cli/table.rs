//! JSON items as a table for a terminal.

use std::io::Write;

use serde_json::Value;
use tabwriter::TabWriter;

use super::login::printable;
use super::people;

pub type Columns = &'static [&'static str];

pub fn items<'a>(value: &'a Value, field: &str) -> &'a [Value] {
    value.get(field).and_then(Value::as_array).map(Vec::as_slice).unwrap_or_default()
}

pub fn cell(item: &Value, field: &str) -> String {
    fn text(value: &Value) -> String {
        match value {
            Value::Null => "-".into(),
            Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
            Value::String(text) => printable(text),
            Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(","),
            other => other.to_string(),
        }
    }
    // The API says `tokens` for an app too.
    if let Some(app) = item.pointer("/app/name").filter(|_| field == "held_by") {
        return format!("app: {}", text(app));
    }
    match people::names(item, field) {
        Some(names) if names.is_empty() => text(&Value::Null),
        Some(names) => names,
        None => text(item.get(field).unwrap_or(&Value::Null)),
    }
}

pub fn render(items: &[Value], columns: Columns) -> String {
    let says_nothing = |column: &str| {
        people::names(&Value::Null, column).is_some() && items.iter().all(|item| cell(item, column) == "-")
    };
    let columns: Vec<_> = columns.iter().copied().filter(|column| !says_nothing(column)).collect();
    let heading = columns.iter().map(|name| name.trim_end_matches("_at").replace('_', " ").to_uppercase()).collect();
    let rows = items.iter().map(|item| columns.iter().map(|name| cell(item, name)).collect::<Vec<_>>());
    let lines: Vec<_> = std::iter::once(heading).chain(rows).map(|cells| cells.join("\t")).collect();
    let mut table = TabWriter::new(Vec::new());
    _ = table.write_all(lines.join("\n").as_bytes());
    String::from_utf8_lossy(&table.into_inner().unwrap_or_default()).into_owned()
}
