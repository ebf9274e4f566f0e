//! A schema as protobuf, with the field numbers of Milvus's `CollectionSchema`.

use std::time::Duration;

use prost::{Message, Oneof};

use super::{DataType, DroppedField, Expiry, Field, FormerExpiry, Schema, Value};
use crate::envelope::required;
use crate::error::{Error, ErrorKind, Result};
use crate::time::{Correction, Moment, Timeline, Timestamp};

#[derive(Clone, PartialEq, Message)]
pub(crate) struct SchemaMessage {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(bool, tag = "3")]
    auto_id: bool,
    #[prost(message, repeated, tag = "4")]
    fields: Vec<FieldMessage>,
    #[prost(message, repeated, tag = "6")]
    properties: Vec<Pair>,
    #[prost(uint32, tag = "10")]
    version: u32,
    #[prost(message, repeated, tag = "103")]
    dropped: Vec<DroppedFieldMessage>,
    #[prost(uint32, tag = "100")]
    shards: u32,
    #[prost(message, repeated, tag = "101")]
    former_expiry: Vec<FormerExpiryMessage>,
    #[prost(message, repeated, tag = "102")]
    clock_corrections: Vec<MomentMessage>,
}

#[derive(Clone, PartialEq, Message)]
struct FieldMessage {
    #[prost(int64, tag = "1")]
    id: i64,
    #[prost(string, tag = "2")]
    name: String,
    #[prost(bool, tag = "3")]
    is_key: bool,
    #[prost(int32, tag = "5")]
    data_type: i32,
    #[prost(message, repeated, tag = "6")]
    type_params: Vec<Pair>,
    #[prost(int32, tag = "10")]
    element_type: i32,
    #[prost(message, optional, tag = "11")]
    default: Option<ValueMessage>,
    #[prost(bool, tag = "13")]
    is_partition_key: bool,
    #[prost(bool, tag = "15")]
    nullable: bool,
}

#[derive(Clone, PartialEq, Message)]
struct DroppedFieldMessage {
    #[prost(message, optional, tag = "1")]
    field: Option<FieldMessage>,
    #[prost(uint64, tag = "2")]
    at: u64,
}

#[derive(Clone, PartialEq, Message)]
struct Pair {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    value: String,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct FormerExpiryMessage {
    #[prost(int64, tag = "1")]
    ttl_field: i64,
    #[prost(uint32, tag = "2")]
    ttl_seconds: u32,
    #[prost(message, optional, tag = "3")]
    until: Option<MomentMessage>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct MomentMessage {
    #[prost(uint64, tag = "1")]
    timestamp: u64,
    #[prost(int64, tag = "2")]
    micros: i64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct ValueMessage {
    #[prost(oneof = "ValueKind", tags = "1, 3, 5, 6, 8")]
    kind: Option<ValueKind>,
}

#[derive(Clone, PartialEq, Oneof)]
enum ValueKind {
    #[prost(bool, tag = "1")]
    Bool(bool),
    #[prost(int64, tag = "3")]
    Int(i64),
    #[prost(double, tag = "5")]
    Float(f64),
    #[prost(string, tag = "6")]
    String(String),
    #[prost(int64, tag = "8")]
    Timestamptz(i64),
}

impl ValueMessage {
    pub fn new(value: Value) -> Self {
        let kind = match value {
            Value::Bool(value) => ValueKind::Bool(value),
            Value::Int(value) => ValueKind::Int(value),
            Value::Float(value) => ValueKind::Float(value),
            Value::String(value) => ValueKind::String(value),
            Value::Timestamptz(value) => ValueKind::Timestamptz(value),
        };
        Self { kind: Some(kind) }
    }

    pub fn into_value(self) -> Result<Value> {
        Ok(match required(self.kind, "content of a value")? {
            ValueKind::Bool(value) => Value::Bool(value),
            ValueKind::Int(value) => Value::Int(value),
            ValueKind::Float(value) => Value::Float(value),
            ValueKind::String(value) => Value::String(value),
            ValueKind::Timestamptz(value) => Value::Timestamptz(value),
        })
    }
}

impl MomentMessage {
    pub fn new(moment: Moment) -> Self {
        Self { timestamp: moment.timestamp.raw(), micros: moment.micros }
    }

    pub fn into_moment(self) -> Moment {
        Moment { timestamp: Timestamp(self.timestamp), micros: self.micros }
    }
}

impl SchemaMessage {
    pub fn new(schema: &Schema) -> Self {
        let is_key = |field: &Field| field.id == schema.key().id;
        let pair = |(key, value): (&str, &str)| Pair { key: key.into(), value: value.into() };
        Self {
            name: schema.name().into(),
            auto_id: schema.has_auto_id(),
            fields: schema.fields().iter().map(|f| FieldMessage::new(f, is_key(f))).collect(),
            properties: schema.properties().map(pair).collect(),
            dropped: schema.dropped().iter().map(DroppedFieldMessage::new).collect(),
            version: schema.version(),
            shards: schema.shards(),
            former_expiry: schema.former_expiry().iter().map(FormerExpiryMessage::new).collect(),
            clock_corrections: (schema.timeline().corrections().iter())
                .map(|at| MomentMessage { timestamp: at.first.raw(), micros: at.micros })
                .collect(),
        }
    }

    pub fn into_schema(self) -> Result<Schema> {
        self.build().map_err(|error| match error.kind() {
            ErrorKind::InvalidInput => error.with_kind(ErrorKind::Corrupt),
            _ => error,
        })
    }

    fn build(self) -> Result<Schema> {
        let mut builder = Schema::builder().name(self.name).shards(self.shards);
        builder.auto_id = self.auto_id;
        builder.properties.extend(self.properties.into_iter().map(|pair| (pair.key, pair.value)));
        for field in self.fields {
            builder = match field.is_key {
                true => builder.key(field.into_field()?),
                false => builder.field(field.into_field()?),
            };
        }
        let dropped = self.dropped.into_iter().map(DroppedFieldMessage::into_dropped);
        let schema = builder.build_stored()?.with_dropped(dropped.collect::<Result<_>>()?);
        let is_reused = |gone: &DroppedField| schema.fields().iter().any(|f| f.id == gone.field.id);
        if schema.dropped().iter().any(is_reused) {
            return Err(Error::corrupt("a field has the id of a dropped one"));
        }
        let former = self.former_expiry.into_iter().map(|rule| rule.into_rule(&schema));
        let corrections = (self.clock_corrections.iter())
            .map(|at| Correction { first: Timestamp(at.timestamp), micros: at.micros });
        let timeline = Timeline::new(corrections.collect())
            .ok_or_else(|| Error::corrupt("the corrections of the clock are out of order"))?;
        Ok(schema
            .with_history(self.version, former.collect::<Result<_>>()?)
            .with_timeline(timeline))
    }
}

impl DroppedFieldMessage {
    fn new(dropped: &DroppedField) -> Self {
        Self { field: Some(FieldMessage::new(&dropped.field, false)), at: dropped.at.raw() }
    }

    fn into_dropped(self) -> Result<DroppedField> {
        let field = required(self.field, "dropped field")?.into_field()?;
        field.validate().map(|()| DroppedField { field, at: Timestamp(self.at) })
    }
}

impl FieldMessage {
    fn new(field: &Field, is_key: bool) -> Self {
        let params = [
            ("dim", field.data_type.dimension()),
            ("max_length", field.max_length),
            ("max_capacity", field.max_capacity),
        ];
        let pair = |(key, value): (&str, Option<u32>)| {
            Some(Pair { key: key.into(), value: value?.to_string() })
        };
        Self {
            id: field.id,
            name: field.name.clone(),
            is_key,
            data_type: field.data_type.code(),
            type_params: params.into_iter().filter_map(pair).collect(),
            element_type: match &field.data_type {
                DataType::Array(element) => element.code(),
                _ => 0,
            },
            default: field.default.clone().map(ValueMessage::new),
            is_partition_key: field.is_partition_key,
            nullable: field.nullable,
        }
    }

    fn into_field(self) -> Result<Field> {
        let param = |key: &str| {
            let pair = self.type_params.iter().find(|pair| pair.key == key);
            let number = pair.map(|pair| pair.value.parse::<u32>()).transpose();
            number.map_err(|cause| Error::corrupt(format!("the parameter {key}: {cause}")))
        };
        let dimension = param("dim")?.unwrap_or(0);
        Ok(Field {
            id: self.id,
            data_type: DataType::from_code(self.data_type, self.element_type, dimension)?,
            nullable: self.nullable,
            is_partition_key: self.is_partition_key,
            max_length: param("max_length")?,
            max_capacity: param("max_capacity")?,
            default: self.default.map(ValueMessage::into_value).transpose()?,
            name: self.name,
        })
    }
}

impl FormerExpiryMessage {
    pub fn new(rule: &FormerExpiry) -> Self {
        let (ttl_field, ttl_seconds) = match rule.expiry {
            Expiry::Never => (0, 0),
            Expiry::Field(id) => (id, 0),
            Expiry::Age(ttl) => (0, u32::try_from(ttl.as_secs()).unwrap_or(u32::MAX)),
        };
        Self { ttl_field, ttl_seconds, until: Some(MomentMessage::new(rule.until)) }
    }

    pub fn into_rule(self, schema: &Schema) -> Result<FormerExpiry> {
        let is_time = |field: &Field| field.data_type == DataType::Timestamptz;
        let expiry = match (self.ttl_field, self.ttl_seconds) {
            (0, 0) => Expiry::Never,
            (0, seconds) => Expiry::Age(Duration::from_secs(seconds.into())),
            (id, 0) if schema.field_by_id(id).is_some_and(is_time) => Expiry::Field(id),
            _ => return Err(Error::corrupt("a former expiry rule does not fit the fields")),
        };
        let until = required(self.until, "end of a former expiry rule")?.into_moment();
        Ok(FormerExpiry { expiry, until })
    }
}
