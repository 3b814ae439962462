//! The config's JSON Schema, for editors. It is derived from the structs that read the config.

use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, Transform};
use schemars::{JsonSchema, Schema};
use serde_json::{Value, json};

use super::{file, include};

/// The main file's.
pub fn of_config() -> Value {
    of::<file::File>().into()
}

/// That of a file which `include` names. It follows `include/keys.rs`.
pub fn of_app() -> Value {
    let mut schema = of::<file::AppFile>();
    RecursiveTransform(without_main_files_keys).transform(&mut schema);
    let not_a_server = json!({ "type": "string", "pattern": r#"^unix:|["\\\x00-\x1f]"# });
    let destinations = json!([{ "required": ["upstream"] }, { "required": ["name"] }]);
    for (place, keyword, value) in [
        ("routes", "maxItems", json!(include::MAX_OWN_ROUTES)),
        ("routes/items", "required", json!(["host"])),
        ("routes/items", "oneOf", destinations),
        ("upstreams/additionalProperties/properties/servers", "not", not_a_server.clone()),
        ("upstreams/additionalProperties/properties/servers/items", "not", not_a_server),
        ("clients/additionalProperties/properties/consent", "const", json!(true)),
    ] {
        if let Some(Value::Object(keywords)) = schema.pointer_mut(&format!("/properties/{place}")) {
            keywords.insert(keyword.into(), value);
        }
    }
    schema.into()
}

/// An app's file has no route to a profile, no secret from the environment, and no file outside its folder.
fn without_main_files_keys(schema: &mut Schema) {
    let Some(Value::Object(keys)) = schema.get_mut("properties") else { return };
    keys.retain(|key, _| key != "profiles" && key != "env");
    for (_, keywords) in keys.iter_mut().filter(|(key, _)| *key == "file" || *key == "ca") {
        if let Value::Object(keywords) = keywords {
            keywords.insert("not".into(), json!({ "pattern": r"^/|(^|/)\.\.(/|$)" }));
        }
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
