//! Collection properties, and the typed settings that they stand for.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::tz::TimeZone;

use super::limits::MAX_SECONDS;
use super::{DataType, Field, FieldId};
use crate::error::{Error, Result};

pub(crate) const TTL_FIELD: &str = "collection.ttl.field";
pub(crate) const TTL_FIELD_ALIAS: &str = "ttl_field";
pub(crate) const TTL_SECONDS: &str = "collection.ttl.seconds";
pub(crate) const TIMEZONE: &str = "timezone";
pub(crate) const RETENTION_SECONDS: &str = "ebbstore.retention.seconds";
pub(crate) const PURGE_SECONDS: &str = "ebbstore.purge.seconds";
pub(crate) const TIMESTAMPS: &str = "ebbstore.timestamps";

pub(crate) type Properties = BTreeMap<String, String>;

/// How rows expire.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Expiry {
    #[default]
    Never,
    /// At the time that this field holds.
    Field(FieldId),
    /// This long after they were written.
    Age(Duration),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Settings {
    pub expiry: Expiry,
    pub retention: Duration,
    pub purge_within: Option<Duration>,
    pub host_timestamps: bool,
}

impl Settings {
    pub fn parse(properties: &Properties, fields: &[Field]) -> Result<Self> {
        let ours = [RETENTION_SECONDS, PURGE_SECONDS, TIMESTAMPS];
        let is_unknown = |key: &&String| key.starts_with("ebbstore.") && !ours.contains(&&***key);
        if let Some(key) = properties.keys().find(is_unknown) {
            return Err(Error::unsupported(format!("unknown property {key:?}")));
        }
        Ok(Self {
            expiry: expiry(properties, fields)?,
            retention: seconds(properties, RETENTION_SECONDS)?.unwrap_or_default(),
            purge_within: seconds(properties, PURGE_SECONDS)?,
            host_timestamps: match properties.get(TIMESTAMPS).map(String::as_str) {
                None => false,
                Some("host") => true,
                Some(other) => {
                    let message = format!("{TIMESTAMPS} can only be \"host\", not {other:?}");
                    return Err(Error::invalid(message));
                }
            },
        })
    }
}

/// Looked up on use, so that a collection opens on a machine that lacks its zone.
pub(super) fn timezone(properties: &Properties) -> Result<TimeZone> {
    let Some(name) = properties.get(TIMEZONE) else { return Ok(TimeZone::UTC) };
    TimeZone::get(name).map_err(|_| {
        Error::invalid(format!("{TIMEZONE} {name:?} is not an IANA name such as Europe/Berlin"))
    })
}

fn expiry(properties: &Properties, fields: &[Field]) -> Result<Expiry> {
    let age = seconds(properties, TTL_SECONDS)?.filter(|ttl| !ttl.is_zero());
    let name = match (properties.get(TTL_FIELD), properties.get(TTL_FIELD_ALIAS)) {
        (None, None) => return Ok(age.map_or(Expiry::Never, Expiry::Age)),
        (Some(one), Some(other)) if one != other => {
            return Err(Error::invalid(format!(
                "there can be only one TTL field, but {TTL_FIELD} is {one:?} \
                 and {TTL_FIELD_ALIAS} is {other:?}"
            )));
        }
        (Some(name), _) | (_, Some(name)) => name,
    };
    if age.is_some() {
        return Err(Error::invalid(format!(
            "a TTL field ({TTL_FIELD}) and a collection TTL ({TTL_SECONDS}) exclude each other; \
             unset one of them"
        )));
    }
    match fields.iter().find(|field| field.name == *name) {
        Some(field) if field.data_type == DataType::Timestamptz => Ok(Expiry::Field(field.id)),
        Some(field) => Err(Error::invalid(format!(
            "the TTL field {name:?} must be TIMESTAMPTZ, but is {}",
            field.data_type
        ))),
        None if name.contains(',') => {
            Err(Error::invalid(format!("{TTL_FIELD} must name one field, not the list {name:?}")))
        }
        None => Err(Error::invalid(format!("the TTL field {name:?} is not in the schema"))),
    }
}

/// A whole number of seconds. As in Milvus, -1 means unset.
fn seconds(properties: &Properties, key: &str) -> Result<Option<Duration>> {
    let Some(text) = properties.get(key).filter(|text| *text != "-1") else { return Ok(None) };
    match text.parse() {
        Ok(seconds @ 0..=MAX_SECONDS) => Ok(Some(Duration::from_secs(seconds))),
        _ => Err(Error::invalid(format!(
            "{key} must be a whole number of seconds from -1 to {MAX_SECONDS}, not {text:?}"
        ))),
    }
}
