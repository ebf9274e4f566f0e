//! Stats logs: the range of a segment's keys, and a bloom filter of them.

mod bloom;

use arrow::array::{Array, AsArray};
use arrow::datatypes::Int64Type;
use serde::Deserialize;
use serde_json::value::RawValue;

pub(crate) use self::bloom::BlockedBloom;
use self::bloom::Bloom;
use super::delta::key_type;
use super::envelope::Encoded;
use crate::error::{Error, Result};
use crate::kernels::{extremes, text_extremes};
use crate::schema::{DataType, FieldId, Value};

/// A stats log, which tells without reading a segment that it lacks a key.
///
/// ```
/// use ebbstore::Value;
/// use ebbstore::arrow::array::Int64Array;
/// use ebbstore::binlog::KeyStats;
///
/// let file = KeyStats::build(100, &Int64Array::from(vec![7, 3, 5]))?.to_json();
/// let stats = KeyStats::decode(file.as_bytes())?;
/// assert_eq!(stats.key_range(), Some((&Value::Int(3), &Value::Int(7))));
/// assert!(stats.may_contain(5));
/// # Ok::<(), ebbstore::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct KeyStats {
    field_id: FieldId,
    key_type: DataType,
    /// One, or several from a compound file.
    batches: Vec<Batch>,
}

#[derive(Clone, Debug, PartialEq)]
struct Batch {
    range: Option<(Value, Value)>,
    filter: Bloom,
}

/// One batch as Milvus writes it.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Stored<'a> {
    #[serde(rename = "fieldID")]
    field_id: FieldId,
    #[serde(default)]
    max: i64,
    #[serde(default)]
    min: i64,
    bf_type: Option<i64>,
    #[serde(borrow)]
    bf: &'a RawValue,
    pk_type: Option<i32>,
    max_pk: Option<&'a RawValue>,
    min_pk: Option<&'a RawValue>,
}

impl KeyStats {
    /// The stats of `Int64` or `Utf8` keys, none of them NULL.
    ///
    /// The filter takes 10 bits for each key, and passes about 1% of other keys.
    pub fn build(key_field: FieldId, keys: &dyn Array) -> Result<Self> {
        let key_type = key_type(keys)?;
        let batch = match keys.as_string_opt::<i32>() {
            Some(keys) => Batch {
                range: text_extremes(keys).map(|(low, high)| (low.into(), high.into())),
                filter: Bloom::of(keys.len(), keys.iter().flatten()),
            },
            None => {
                let keys = keys.as_primitive::<Int64Type>();
                Batch {
                    range: extremes(keys.values()).map(|(low, high)| (low.into(), high.into())),
                    filter: Bloom::of(
                        keys.len(),
                        keys.values().iter().map(|key| key.to_le_bytes()),
                    ),
                }
            }
        };
        Ok(Self { field_id: key_field, key_type, batches: vec![batch] })
    }

    /// Reads a stats log: one JSON object, or the array of them that is a compound file.
    pub fn decode(file: &[u8]) -> Result<Self> {
        let stored = match file.trim_ascii_start().first() {
            Some(b'[') => serde_json::from_slice(file),
            _ => serde_json::from_slice(file).map(|stored: Stored<'_>| vec![stored]),
        };
        let stored = stored.map_err(|cause| {
            Error::corrupt(format!("this is not a stats log: {cause}"))
                .at_offset(offset_of(&cause, file))
        })?;
        let mut stats: Option<Self> = None;
        for stored in stored {
            let offset = stored.bf.get().as_ptr().addr() - file.as_ptr().addr();
            let (key_type, batch) = stored.to_batch().map_err(|error| error.at_offset(offset))?;
            let stats = stats.get_or_insert_with(|| Self {
                field_id: stored.field_id,
                key_type: key_type.clone(),
                batches: Vec::new(),
            });
            if (stats.field_id, &stats.key_type) != (stored.field_id, &key_type) {
                return Err(Error::corrupt("the batches describe different keys").at_offset(offset));
            }
            stats.batches.push(batch);
        }
        stats.ok_or_else(|| Error::corrupt("the stats log has no batches").at_offset(0))
    }

    /// The contents of the stats log, in Milvus's JSON.
    pub fn to_json(&self) -> String {
        let mut json = String::with_capacity(self.heap_bytes() * 3 / 2 + 256);
        let is_compound = self.batches.len() > 1;
        json.extend(is_compound.then_some('['));
        for (index, Batch { range, filter }) in self.batches.iter().enumerate() {
            json.extend((index > 0).then_some(','));
            let (field, (kind, _), key_type) = (self.field_id, filter.kind(), self.key_type.code());
            json.push_str(&format!(r#"{{"fieldID":{field},"max":0,"min":0,"bfType":{kind},"bf":"#));
            filter.write_json(&mut json);
            let (low, high) = range.as_ref().map(|(low, high)| (low, high)).unzip();
            let (low, high) = (key_to_json(low), key_to_json(high));
            json.push_str(&format!(r#","pkType":{key_type},"maxPk":{high},"minPk":{low}}}"#));
        }
        json.extend(is_compound.then_some(']'));
        json
    }

    pub(crate) fn encode(&self) -> Encoded {
        let json = self.to_json().into_bytes();
        let crc32 = crc32fast::hash(&json);
        Encoded { crc32, parts: vec![json.into()], borrowable: false, directory: None }
    }

    /// The id of the key field.
    pub fn field_id(&self) -> FieldId {
        self.field_id
    }

    /// Int64 or VarChar.
    pub fn key_type(&self) -> &DataType {
        &self.key_type
    }

    /// The least and greatest key, if the log states them. Strings are ordered by their bytes.
    pub fn key_range(&self) -> Option<(&Value, &Value)> {
        let mut ranges = self.batches.iter().map(|batch| batch.range.as_ref());
        let (low, high) = ranges.next()??;
        ranges.try_fold((low, high), |(low, high), range| {
            let (from, to) = range?;
            Some((if from < low { from } else { low }, if to > high { to } else { high }))
        })
    }

    /// The kind of each batch's filter: `basic`, `blocked` or `always-true`.
    pub fn filter_kinds(&self) -> impl ExactSizeIterator<Item = &'static str> {
        self.batches.iter().map(|batch| batch.filter.kind().1)
    }

    /// Whether the filter passes a key. `false` is certain. The key range is not consulted.
    pub fn may_contain(&self, key: impl Into<Value>) -> bool {
        match key.into() {
            Value::Int(key) => self.may_contain_bytes(&key.to_le_bytes()),
            Value::String(key) => self.may_contain_bytes(key.as_bytes()),
            _ => false,
        }
    }

    #[inline]
    pub(crate) fn may_contain_bytes(&self, key_bytes: &[u8]) -> bool {
        self.batches.iter().any(|batch| batch.filter.may_contain(key_bytes))
    }

    /// Its filter, if that is a single blocked one.
    pub(crate) fn blocked_filter(&self) -> Option<&BlockedBloom> {
        match &self.batches[..] {
            [Batch { filter: Bloom::Blocked(filter), .. }] => Some(filter),
            _ => None,
        }
    }

    /// The memory that the filters take.
    pub(crate) fn heap_bytes(&self) -> usize {
        self.batches.iter().map(|batch| size_of::<Batch>() + batch.filter.heap_bytes()).sum()
    }
}

impl Stored<'_> {
    fn to_batch(&self) -> Result<(DataType, Batch)> {
        let key_type = match self.pk_type {
            None | Some(0 | 5) => DataType::Int64,
            Some(21) => DataType::VarChar,
            Some(code) => return Err(Error::unsupported(format!("unknown pkType {code}"))),
        };
        let key = |json: &RawValue| {
            let key = match key_type {
                DataType::Int64 => serde_json::from_str(json.get()).map(Value::Int),
                _ => serde_json::from_str(json.get()).map(Value::String),
            };
            key.map_err(|_| Error::corrupt(format!("a bound of the keys is not {key_type}")))
        };
        let range = match self.min_pk.zip(self.max_pk) {
            Some((low, high)) => Some((key(low)?, key(high)?)),
            // Writers that have `minPk` and `maxPk` leave the older pair at zero.
            None if key_type != DataType::Int64 || (self.min, self.max) == (0, 0) => None,
            None => Some((Value::Int(self.min), Value::Int(self.max))),
        };
        if range.as_ref().is_some_and(|(low, high)| low > high) {
            return Err(Error::corrupt("the least key is above the greatest"));
        }
        let filter = Bloom::from_json(self.bf_type.unwrap_or(bloom::BASIC), self.bf.get())
            .map_err(|error| error.context("bloom filter"))?;
        Ok((key_type, Batch { range, filter }))
    }
}

fn key_to_json(key: Option<&Value>) -> serde_json::Value {
    match key {
        Some(Value::Int(key)) => (*key).into(),
        Some(Value::String(key)) => key.as_str().into(),
        _ => serde_json::Value::Null,
    }
}

fn offset_of(error: &serde_json::Error, file: &[u8]) -> usize {
    let earlier_lines =
        file.split_inclusive(|byte| *byte == b'\n').take(error.line().saturating_sub(1));
    earlier_lines.map(<[u8]>::len).sum::<usize>() + error.column().saturating_sub(1)
}
