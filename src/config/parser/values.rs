//! Small values of the config file, each parsed into a type that cannot be wrong.

use std::fmt;
use std::marker::PhantomData;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use governor::Quota;
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer, StrDeserializer};
use serde::de::{self, Deserializer, Visitor};
use serde::{Deserialize, Serialize, Serializer};

const LONGEST: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// A length of time, from one second to ten years.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Period(pub Duration);

impl Period {
    pub const fn seconds(count: u64) -> Self {
        Self(Duration::from_secs(count))
    }

    /// For `#[serde(default = ..)]`, which takes no arguments.
    pub const fn of_seconds<const COUNT: u64>() -> Self {
        Self::seconds(COUNT)
    }

    pub const fn minutes(count: u64) -> Self {
        Self::seconds(count * 60)
    }

    pub const fn days(count: u64) -> Self {
        Self::minutes(count * 24 * 60)
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let Grace(duration) = Grace::parse(text)?;
        if duration < Duration::from_secs(1) {
            return Err(format!("{text:?} is too short: the least is \"1s\""));
        }
        Ok(Self(duration))
    }
}

/// A number of seconds in the largest unit that is whole.
fn in_units(seconds: u64) -> (u64, &'static str) {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let whole = units.into_iter().find(|(length, _)| seconds > 0 && seconds.is_multiple_of(*length));
    whole.map_or((seconds, "second"), |(length, unit)| (seconds / length, unit))
}

/// As the config writes it, such as `15m`.
fn written(duration: Duration) -> String {
    let (count, unit) = in_units(duration.as_secs_f64().round() as u64);
    format!("{count}{unit:.1}")
}

/// In words.
impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (count, unit) = in_units(self.0.as_secs());
        write!(f, "{count} {unit}{}", if count == 1 { "" } else { "s" })
    }
}

/// A length of time that may be zero.
#[derive(Clone, Copy, Debug, Default)]
pub struct Grace(pub Duration);

impl Grace {
    fn parse(text: &str) -> Result<Self, String> {
        match humantime::parse_duration(text) {
            Ok(duration) if duration <= LONGEST => Ok(Self(duration)),
            Ok(_) => Err(format!("{text:?} is too long: the most is \"3650d\"")),
            Err(_) => Err(format!(
                "{text:?} is not a duration: write a number and a unit, such as \"30s\", \"15m\" or \"7d\""
            )),
        }
    }
}

impl From<Period> for Grace {
    fn from(period: Period) -> Self {
        Self(period.0)
    }
}

/// So many requests in so long, written `100/15m`.
#[derive(Clone, Copy, Debug)]
pub struct Rate(pub Quota);

impl Rate {
    pub const fn per_minute(count: NonZeroU32) -> Self {
        Self(Quota::per_minute(count))
    }

    fn written(quota: Quota) -> String {
        format!("{}/{}", quota.burst_size(), written(quota.burst_size_replenished_in()))
    }

    fn parse(text: &str) -> Result<Self, String> {
        let quota = text.split_once('/').and_then(|(count, period)| {
            let count: NonZeroU32 = count.trim().parse().ok()?;
            let period =
                Period::parse(period.trim()).or_else(|_| Period::parse(&format!("1{}", period.trim()))).ok()?;
            Some(Quota::with_period(period.0 / count.get())?.allow_burst(count))
        });
        quota
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a rate: write a count and a duration, such as \"100/15m\""))
    }
}

/// A number of bytes, written `1048576` or `"256MiB"`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Size(pub u64);

impl TryFrom<toml::Value> for Size {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let text = value.as_str().map_or_else(|| value.to_string(), Into::into);
        let bytes = parse_size::parse_size(text).ok().filter(|bytes| (1 << 20..1 << 60).contains(bytes));
        bytes.map(Self).ok_or(r#"this is not a size of 1 MiB or more: write one such as "256MiB""#)
    }
}

/// A network, or a single address.
#[derive(Clone, Copy, Debug)]
pub struct Network(pub IpNet);

impl Network {
    fn parse(text: &str) -> Result<Self, String> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| format!("{text:?} is not a network: write one such as \"10.0.0.0/8\" or \"::1\""))
    }
}

/// Reads a string with `parse`, and names what was expected when it finds another type.
struct Text<T>(&'static str, fn(&str) -> Result<T, String>);

impl<T> Visitor<'_> for Text<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        self.1(text).map_err(E::custom)
    }
}

/// Each is read with its `parse`. It is written only as a default in the schema.
macro_rules! as_text {
    ($($name:ident => $expected:literal, $write:expr;)*) => {$(
        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_str(Text($expected, Self::parse))
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(&$write(self.0))
            }
        }
    )*};
}

as_text! {
    Period => "a duration in quotes, such as \"30m\"", written;
    Grace => "a duration in quotes, such as \"10s\"", written;
    Rate => "a rate in quotes, such as \"100/15m\"", Rate::written;
    Network => "a network in quotes, such as \"10.0.0.0/8\"", std::convert::identity;
}

/// For `#[serde(default = "on")]`.
pub fn on() -> bool {
    true
}

/// A switch that `check` advises on for as long as the config leaves it out.
#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct OnByDefault(Option<bool>);

impl OnByDefault {
    pub fn is_on(self) -> bool {
        self.0.unwrap_or(true)
    }

    pub fn is_unset(self) -> bool {
        self.0.is_none()
    }
}

impl Serialize for OnByDefault {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bool(self.is_on())
    }
}

/// A list, which may be written as its only item.
#[derive(Clone, Serialize)]
pub struct OneOrMany<T>(pub Vec<T>);

impl<T> Default for OneOrMany<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for OneOrMany<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Items<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for Items<T> {
            type Value = Vec<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a string or a list")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
                T::deserialize(StrDeserializer::new(text)).map(|item| vec![item])
            }

            fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Vec<T>, A::Error> {
                T::deserialize(MapAccessDeserializer::new(map)).map(|item| vec![item])
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, items: A) -> Result<Vec<T>, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(items))
            }
        }

        deserializer.deserialize_any(Items(PhantomData)).map(Self)
    }
}
