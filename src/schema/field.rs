//! One field of a schema.

use std::collections::HashMap;
use std::iter::repeat_n;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, BooleanArray, Float32Array, Float64Array, Int8Array, Int16Array, Int32Array,
    Int64Array, StringArray, TimestampMicrosecondArray, new_null_array,
};
use arrow::datatypes::Field as ArrowField;

use super::limits::{MAX_KEY_BYTES, MAX_NAME_BYTES};
use super::{DataType, Value};
use crate::error::{Error, Result};

/// The number that names a field in files. It never changes. Users' fields start at 100.
pub type FieldId = i64;

pub(crate) const ROW_ID_FIELD: FieldId = 0;
pub(crate) const TIMESTAMP_FIELD: FieldId = 1;
pub(crate) const FIRST_USER_FIELD: FieldId = 100;
pub(crate) const DYNAMIC_FIELD_NAME: &str = "$meta";
/// The field that Milvus adds to a collection with namespaces, as its partition key.
pub(crate) const NAMESPACE_FIELD_NAME: &str = "$namespace_id";

/// A named, typed column.
///
/// ```
/// use ebbstore::{DataType, Field};
///
/// let label = Field::new("label", DataType::VarChar).nullable().with_default("none");
/// assert!(label.is_nullable());
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Field {
    /// Zero until a schema gives it one.
    pub(crate) id: FieldId,
    pub(crate) name: String,
    pub(crate) data_type: DataType,
    pub(crate) nullable: bool,
    pub(crate) default: Option<Value>,
    pub(crate) max_length: Option<u32>,
    pub(crate) max_capacity: Option<u32>,
    pub(crate) is_partition_key: bool,
}

impl Field {
    /// A field that every row must have a value for.
    pub fn new(name: impl Into<String>, data_type: DataType) -> Self {
        Self {
            id: 0,
            name: name.into(),
            data_type,
            nullable: false,
            default: None,
            max_length: None,
            max_capacity: None,
            is_partition_key: false,
        }
    }

    /// Allows NULL.
    pub fn nullable(mut self) -> Self {
        self.nullable = true;
        self
    }

    /// Sets the value of rows written without this field. Where the field is not nullable, it
    /// also stands in for NULL.
    pub fn with_default(mut self, value: impl Into<Value>) -> Self {
        self.default = Some(value.into());
        self
    }

    /// Sets the id, to match existing files. Otherwise the schema picks the next free one.
    pub fn with_id(mut self, id: FieldId) -> Self {
        self.id = id;
        self
    }

    /// Limits each string, or each string of an array, to this many bytes.
    pub fn with_max_length(mut self, bytes: u32) -> Self {
        self.max_length = Some(bytes);
        self
    }

    /// Limits each array to this many elements.
    pub fn with_max_capacity(mut self, elements: u32) -> Self {
        self.max_capacity = Some(elements);
        self
    }

    /// The number that names the field in files.
    pub fn id(&self) -> FieldId {
        self.id
    }

    /// The name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The type.
    pub fn data_type(&self) -> &DataType {
        &self.data_type
    }

    /// Whether NULL is allowed.
    pub fn is_nullable(&self) -> bool {
        self.nullable
    }

    /// The value of rows written without this field.
    pub fn default_value(&self) -> Option<&Value> {
        self.default.as_ref()
    }

    /// The most bytes that a string may have.
    pub fn max_length(&self) -> Option<u32> {
        self.max_length
    }

    /// The most elements that an array may have.
    pub fn max_capacity(&self) -> Option<u32> {
        self.max_capacity
    }

    /// Whether this is `$meta`, the JSON object that holds a row's undeclared fields.
    pub fn is_dynamic(&self) -> bool {
        self.name == DYNAMIC_FIELD_NAME
    }

    /// Whether Milvus picks each row's partition by this field, as a schema in JSON can say. It
    /// matters only to an [export](crate::milvus::export).
    pub fn is_partition_key(&self) -> bool {
        self.is_partition_key
    }

    /// The Arrow field. JSON carries the `arrow.json` extension name.
    pub fn to_arrow(&self) -> ArrowField {
        let field = ArrowField::new(&self.name, self.data_type.to_arrow(), self.nullable);
        if self.data_type != DataType::Json {
            return field;
        }
        field.with_metadata(HashMap::from([
            ("ARROW:extension:name".into(), "arrow.json".into()),
            ("ARROW:extension:metadata".into(), String::new()),
        ]))
    }

    pub(crate) fn row_id() -> Self {
        Self::new("RowID", DataType::Int64).with_id(ROW_ID_FIELD)
    }

    pub(crate) fn timestamp() -> Self {
        Self::new("Timestamp", DataType::Int64).with_id(TIMESTAMP_FIELD)
    }

    /// The column of `rows` rows that were written without this field: the default, or NULL.
    pub(crate) fn absent_column(&self, rows: usize) -> Result<ArrayRef> {
        let Some(default) = &self.default else {
            return Ok(new_null_array(&self.data_type.to_arrow(), rows));
        };
        repeat_value(default, &self.data_type, rows).ok_or_else(|| {
            Error::invalid(format!("the default {default} does not fit {}", self.data_type))
        })
    }

    /// The bytes of one row of [`absent_column`](Self::absent_column).
    pub(crate) fn absent_row_bytes(&self) -> u64 {
        let text = if let Some(Value::String(text)) = &self.default { text.len() } else { 0 };
        self.data_type.width().unwrap_or(size_of::<i32>() + text) as u64
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let mut letters = self.name.chars();
        let is_identifier = letters.next().is_some_and(|c| c.is_alphabetic() || c == '_')
            && letters.all(|c| c.is_alphanumeric() || c == '_');
        let is_from_milvus = self.is_dynamic() || self.name == NAMESPACE_FIELD_NAME;
        if !(is_identifier || is_from_milvus) || self.name.len() > MAX_NAME_BYTES {
            return Err(Error::invalid(format!(
                "a name has at most {MAX_NAME_BYTES} letters, digits and underscores, \
                 and does not start with a digit"
            )));
        }
        if ["RowID", "Timestamp"].contains(&self.name.as_str()) {
            return Err(Error::invalid("the name belongs to a system field"));
        }
        if self.is_dynamic() && self.data_type != DataType::Json {
            return Err(Error::invalid("the dynamic field must be JSON"));
        }
        if self.id < FIRST_USER_FIELD {
            return Err(Error::invalid(format!("field ids start at {FIRST_USER_FIELD}")));
        }
        self.data_type.validate()?;
        // A default is repeated for every row of a chunk, so it is held to the length of a key.
        let longest = self.max_length.map_or(MAX_KEY_BYTES, |n| MAX_KEY_BYTES.min(n as usize));
        if matches!(&self.default, Some(Value::String(text)) if text.len() > longest) {
            return Err(Error::invalid(format!("the default is longer than {longest} bytes")));
        }
        self.absent_column(0).map(drop)
    }
}

fn repeat_value(value: &Value, data_type: &DataType, rows: usize) -> Option<ArrayRef> {
    use DataType as T;
    Some(match (data_type, value) {
        (T::Bool, &Value::Bool(v)) => Arc::new(BooleanArray::from(vec![v; rows])),
        (T::Int8, &Value::Int(v)) => Arc::new(Int8Array::from_value(v.try_into().ok()?, rows)),
        (T::Int16, &Value::Int(v)) => Arc::new(Int16Array::from_value(v.try_into().ok()?, rows)),
        (T::Int32, &Value::Int(v)) => Arc::new(Int32Array::from_value(v.try_into().ok()?, rows)),
        (T::Int64, &Value::Int(v)) => Arc::new(Int64Array::from_value(v, rows)),
        (T::Float | T::Double, &Value::Int(v)) => {
            return repeat_value(&Value::Float(v as f64), data_type, rows);
        }
        (T::Float, &Value::Float(v)) if (v as f32).is_finite() => {
            Arc::new(Float32Array::from_value(v as f32, rows))
        }
        (T::Double, &Value::Float(v)) if v.is_finite() => {
            Arc::new(Float64Array::from_value(v, rows))
        }
        (T::Timestamptz, &Value::Timestamptz(v)) => {
            Arc::new(TimestampMicrosecondArray::from_value(v, rows).with_timezone("UTC"))
        }
        (T::VarChar | T::Text | T::Json, Value::String(text)) => {
            if *data_type == T::Json {
                serde_json::from_str::<serde_json::Value>(text).ok()?;
            }
            i32::try_from(text.len().checked_mul(rows)?).ok()?;
            Arc::new(StringArray::from_iter_values(repeat_n(text, rows)))
        }
        _ => return None,
    })
}
