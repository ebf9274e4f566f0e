//! Between the model's values and the crate's: schemas, options, batches and writes.

use std::sync::Arc;
use std::time::Duration;

use ebbstore::arrow::array::{
    Array, ArrayRef, AsArray, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray,
};
use ebbstore::arrow::datatypes::{Int64Type, TimestampMicrosecondType};
use ebbstore::compaction::Policy;
use ebbstore::{
    Collection, DEFAULT_PARTITION, DataType, Field, Filter, ManualClock, Options, Result, Schema,
    SchemaBuilder, Timestamp, Value, Written,
};

use super::history::{Handle, Setup};
use super::model::{Change, Row, Rule, Settings};

const TIME_FIELDS: [&str; 2] = ["ttl", "added"];

fn seconds(count: i64) -> Duration {
    Duration::from_secs(count.unsigned_abs())
}

pub fn partition_name(partition: u8) -> &'static str {
    [DEFAULT_PARTITION, "one", "two"][usize::from(partition)]
}

impl Handle {
    pub fn options(&self, clock: &Arc<ManualClock>) -> Options {
        let policy = Policy::default()
            .max_segment_bytes(self.max_segment_bytes)
            .max_small_segments(self.max_small_segments)
            .max_delta_logs(3)
            .level_zero_idle(seconds(4));
        Options::default()
            .clock(clock.clone())
            .durability(self.durability)
            .sort_on_flush(self.sorts_on_flush)
            .memory_budget(self.memory_budget)
            .cache_bytes(self.cache_bytes)
            .policy(policy)
    }
}

impl Setup {
    pub fn schema(&self, settings: Settings) -> SchemaBuilder {
        let key = if self.has_text_keys { DataType::VarChar } else { DataType::Int64 };
        let time_field = |at: usize| Field::new(TIME_FIELDS[at], DataType::Timestamptz).nullable();
        let mut schema = Schema::builder()
            .field(Field::new("text", DataType::VarChar))
            .key(Field::new("id", key))
            .field(time_field(0))
            .shards(self.shards)
            .retention(seconds(settings.retention));
        schema = match settings.added {
            None => schema,
            Some(None) => schema.field(time_field(1)),
            Some(Some(time)) => schema.field(time_field(1).with_default(Value::Timestamptz(time))),
        };
        if self.has_host {
            schema = schema.host_timestamps();
        }
        if let Some(deadline) = settings.purge_within {
            schema = schema.purge_within(seconds(deadline));
        }
        match settings.rule {
            Rule::Never => schema,
            Rule::Field(field) => schema.ttl_field(TIME_FIELDS[field]),
            Rule::Seconds(ttl) => schema.ttl(seconds(ttl)),
        }
    }

    pub fn keys(&self, keys: impl Iterator<Item = u8>) -> ArrayRef {
        match self.has_text_keys {
            true => Arc::new(StringArray::from_iter_values(keys.map(|key| format!("{key:02}")))),
            false => Arc::new(Int64Array::from_iter_values(keys.map(i64::from))),
        }
    }

    fn key(&self, key: u8) -> Value {
        if self.has_text_keys { format!("{key:02}").into() } else { key.into() }
    }

    pub fn batch(&self, rows: &[Row]) -> RecordBatch {
        let texts = rows.iter().map(|row| format!("{:01$}", row.serial, row.width));
        let mut columns: Vec<(_, ArrayRef)> = vec![
            ("id", self.keys(rows.iter().map(|row| row.key))),
            ("text", Arc::new(StringArray::from_iter_values(texts))),
        ];
        for (at, name) in TIME_FIELDS.into_iter().enumerate() {
            let times: TimestampMicrosecondArray = rows.iter().map(|row| row.times[at]).collect();
            if times.null_count() < rows.len() {
                columns.push((name, Arc::new(times.with_timezone("UTC"))));
            }
        }
        RecordBatch::try_from_iter(columns).unwrap()
    }

    /// Makes a write. A tick has nothing to return.
    pub fn write(
        &self,
        collection: &Collection,
        at: Timestamp,
        change: &Change,
    ) -> Result<Option<Written>> {
        let write = if self.has_host { collection.write().at(at) } else { collection.write() };
        let written = match change {
            Change::Insert { partition, rows, batches } => {
                let batches = rows.chunks(rows.len().div_ceil(*batches).max(1));
                let write = write.partition(partition_name(*partition));
                write.insert_all(batches.map(|rows| Ok(self.batch(rows))))
            }
            Change::Delete(keys) => write.delete(&self.keys(keys.iter().copied())),
            Change::DeleteWhere { partition, keys } => {
                let id = || Filter::field("id");
                let filter = id().ge(self.key(keys.start)).and(id().lt(self.key(keys.end)));
                let write = partition.iter().fold(write, |w, p| w.partition(partition_name(*p)));
                write.delete_where(&filter)
            }
            Change::Tick => return collection.tick(at).map(|()| None),
        };
        written.map(Some)
    }
}

pub fn rows_of(batch: &RecordBatch) -> Vec<Row> {
    let row = |at: usize| {
        let key = match batch["id"].as_string_opt::<i32>() {
            Some(keys) => keys.value(at).parse().unwrap(),
            None => batch["id"].as_primitive::<Int64Type>().value(at).try_into().unwrap(),
        };
        let time = |name| {
            let times = batch.column_by_name(name)?.as_primitive::<TimestampMicrosecondType>();
            times.is_valid(at).then(|| times.value(at))
        };
        let text = batch["text"].as_string::<i32>().value(at);
        Row { key, serial: text.parse().unwrap(), width: text.len(), times: TIME_FIELDS.map(time) }
    };
    (0..batch.num_rows()).map(row).collect()
}
