//! The JSON Schema of each value that has a parser of its own, and of a table that several structs read.
//!
//! A value of several types lists them in `type`. With `anyOf`, taplo would show neither its description nor what is
//! wrong with it.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Map, Value};

use super::{Grace, Network, OneOrMany, Period, Rate, SecretSource, Size};
use crate::policy::{Glob, PathPattern, PathRegex, Permission, Scope, TrustEmail};

/// A struct that reads some of a table's keys, given as its `json_schema`.
pub type KeyGroup = fn(&mut SchemaGenerator) -> Schema;

/// A table with the keys of these groups, and no others.
pub fn table_of(groups: &[KeyGroup], generator: &mut SchemaGenerator) -> Schema {
    let mut properties = Map::new();
    let mut required = Vec::new();
    for group in groups {
        let schema = group(generator);
        properties.extend(schema.get("properties").and_then(Value::as_object).cloned().unwrap_or_default());
        required.extend(schema.get("required").and_then(Value::as_array).cloned().unwrap_or_default());
    }
    json_schema!({ "type": "object", "properties": properties, "required": required, "additionalProperties": false })
}

pub fn keys_of(groups: &[KeyGroup]) -> Vec<String> {
    let table = table_of(groups, &mut SchemaGenerator::default());
    table.get("properties").and_then(Value::as_object).into_iter().flat_map(Map::keys).cloned().collect()
}

/// Stands for a value in `request_headers` or `response_headers`: a secret, or `false`.
pub struct FixedHeader;

fn with_type(mut schema: Schema, name: &str) -> Schema {
    let types = match schema.remove("type") {
        Some(Value::Array(types)) => types,
        one => one.into_iter().collect(),
    };
    schema.insert("type".into(), types.into_iter().chain([name.into()]).collect());
    schema
}

fn secret() -> Schema {
    json_schema!({
        "type": ["string", "object"],
        "properties": {
            "env": { "type": "string", "description": "The environment variable that holds the secret." },
            "file": { "type": "string", "description": "The file that holds the secret." },
        },
        "additionalProperties": false,
        "minProperties": 1,
        "maxProperties": 1,
    })
}

fn fixed_header() -> Schema {
    let mut schema = with_type(secret(), "boolean");
    schema.insert("not".into(), json_schema!({ "const": true }).into());
    schema
}

macro_rules! schemas {
    ($($name:ident => $schema:expr,)*) => {$(
        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                $schema
            }
        }
    )*};
}

// The patterns catch the usual slips. The parsers decide.
schemas! {
    Period => json_schema!({ "type": "string", "pattern": "[0-9].*[a-zA-Z]" }),
    Grace => json_schema!({ "type": "string", "pattern": "^0$|[0-9].*[a-zA-Z]" }),
    Rate => json_schema!({ "type": "string", "pattern": "[0-9] */.*[a-zA-Z]" }),
    Size => json_schema!({ "type": ["string", "number"] }),
    Network => json_schema!({ "type": "string" }),
    PathPattern => json_schema!({ "type": "string", "pattern": "^/" }),
    PathRegex => json_schema!({ "type": "string" }),
    Permission => json_schema!({ "type": "string" }),
    Scope => json_schema!({ "type": "string" }),
    Glob => json_schema!({ "type": "string" }),
    TrustEmail => json_schema!({ "enum": [true, false, "unless-false"] }),
    SecretSource => secret(),
    FixedHeader => fixed_header(),
}

impl<T: JsonSchema> JsonSchema for OneOrMany<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("OneOrMany_{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let item = T::json_schema(generator);
        let mut schema = with_type(item.clone(), "array");
        schema.insert("items".into(), item.into());
        schema
    }
}
