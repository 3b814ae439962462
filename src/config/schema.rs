//! The config's JSON Schema, for editors. It is derived from the structs that read the config.

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema};
use serde_json::Value;

use super::file;

/// The main file's.
pub fn of_config() -> Value {
    of::<file::File>()
}

/// That of a file which `include` names.
pub fn of_app() -> Value {
    of::<file::AppFile>()
}

/// In draft 7, the newest that taplo checks in full.
fn of<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    settings.with_transform(RecursiveTransform(for_toml)).into_generator().into_root_schema_for::<T>().into()
}

/// Takes out `null`, which TOML lacks, the names of Rust's numbers, and the line breaks of comments.
fn for_toml(schema: &mut Schema) {
    let Some(keywords) = schema.as_object_mut() else { return };
    keywords.retain(|keyword, value| keyword != "format" && !value.is_null());
    for (keyword, value) in keywords {
        match (keyword.as_str(), value) {
            ("type", Value::Array(types)) => types.retain(|name| name != "null"),
            ("enum", Value::Array(values)) => values.retain(|value| !value.is_null()),
            ("description", Value::String(text)) => *text = text.replace('\n', " "),
            _ => {}
        }
    }
    if let Some([only]) = schema.get("type").and_then(Value::as_array).map(Vec::as_slice) {
        let only = only.clone();
        schema.insert("type".into(), only);
    }
}
