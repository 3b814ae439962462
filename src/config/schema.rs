//! The config's JSON Schema, for editors. It is derived from the structs that read the config.

use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, Transform};
use schemars::{JsonSchema, Schema};
use serde_json::{Value, json};

use super::file;

/// The main file's.
pub fn of_config() -> Value {
    of::<file::File>().into()
}

/// That of a file which `include` names.
pub fn of_app() -> Value {
    let mut schema = of::<file::AppFile>();
    RecursiveTransform(without_main_files_keys).transform(&mut schema);
    if let Some(Value::Object(route)) = schema.pointer_mut("/properties/routes/items") {
        route.insert("required".into(), json!(["host"]));
    }
    schema.into()
}

/// An app's file has no route to a profile, and no secret from the environment.
fn without_main_files_keys(schema: &mut Schema) {
    if let Some(Value::Object(keys)) = schema.get_mut("properties") {
        keys.retain(|key, _| key != "profiles" && key != "env");
    }
}

/// In draft 7, the newest that taplo checks in full.
fn of<T: JsonSchema>() -> Schema {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    settings.with_transform(RecursiveTransform(for_toml)).into_generator().into_root_schema_for::<T>()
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
