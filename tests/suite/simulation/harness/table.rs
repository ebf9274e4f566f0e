//! Between the model's values and the crate's: schemas, options, batches and writes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use ebbstore::arrow::array::{
    Array, ArrayRef, AsArray, FixedSizeListArray, Int64Array, RecordBatch, StringArray,
    TimestampMicrosecondArray,
};
use ebbstore::arrow::datatypes::{Float32Type, Int64Type, TimestampMicrosecondType};
use ebbstore::compaction::Policy;
use ebbstore::{
    Collection, DEFAULT_PARTITION, DataType, Durability, Field, Filter, ManualClock, Options,
    Result, Schema, SchemaBuilder, Timestamp, Update, Value, WriteBatch, Written,
};

use super::history::{Handle, Setup};
use super::model::{Change, GENERATED, Row, Rule, Settings};

pub const DIMENSION: u32 = 8;
pub const TIME_FIELDS: [&str; 2] = ["ttl", "added"];

fn seconds(count: i64) -> Duration {
    Duration::from_secs(count.unsigned_abs())
}

pub fn partition_name(partition: u8) -> &'static str {
    [DEFAULT_PARTITION, "one", "two"][usize::from(partition)]
}

impl Handle {
    pub fn durability(&self, is_shared: bool) -> Durability {
        if is_shared && self.durability == Durability::Unlogged {
            Durability::Buffered
        } else {
            self.durability
        }
    }

    pub fn options(&self, clock: &Arc<ManualClock>) -> Options {
        let policy = Policy::default()
            .max_segment_bytes(self.max_segment_bytes)
            .max_small_segments(self.max_small_segments)
            .group_by_expiry(self.groups_by_expiry)
            .max_delta_logs(3)
            .level_zero_idle(seconds(4));
        Options::default()
            .clock(clock.clone())
            .durability(self.durability)
            .sort_on_flush(self.sorts_on_flush)
            .memory_budget(self.memory_budget)
            .cache_bytes(self.cache_bytes)
            .policy(policy)
            .read_timeout(Duration::ZERO)
    }
}

impl Setup {
    pub fn writer_options(&self, clock: &Arc<ManualClock>) -> Options {
        let durability = self.handle.durability(self.is_shared);
        self.handle.options(clock).shared(self.is_shared).durability(durability)
    }

    pub fn schema(&self, settings: Settings) -> SchemaBuilder {
        let key = if self.has_text_keys { DataType::VarChar } else { DataType::Int64 };
        let time_field = |at: usize| Field::new(TIME_FIELDS[at], DataType::Timestamptz).nullable();
        let mut schema = Schema::builder()
            .field(Field::new("text", DataType::VarChar).with_id(100))
            .key(Field::new("id", key).with_id(101))
            .field(time_field(0).with_id(102))
            .field(Field::new("hits", DataType::Int64).with_id(103).with_default(0))
            .shards(self.shards)
            .retention(seconds(settings.retention));
        if self.has_vectors {
            schema =
                schema.field(Field::new("vector", DataType::FloatVector(DIMENSION)).with_id(104));
        }
        if self.has_auto_id {
            schema = schema.auto_id();
        }
        // No id is given out twice.
        let added = time_field(1).with_id(105 + i64::from(settings.drops));
        schema = match settings.added {
            None => schema,
            Some(None) => schema.field(added),
            Some(Some(time)) => schema.field(added.with_default(Value::Timestamptz(time))),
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
            false => Arc::new(Int64Array::from_iter_values(keys.map(int_key))),
        }
    }

    fn key(&self, key: u8) -> Value {
        if self.has_text_keys { format!("{key:02}").into() } else { int_key(key).into() }
    }

    pub fn filter(&self, keys: &Range<u8>) -> Filter {
        let id = || Filter::field("id");
        id().ge(self.key(keys.start)).and(id().lt(self.key(keys.end)))
    }

    pub fn batch(&self, rows: &[Row]) -> RecordBatch {
        let texts = rows.iter().map(|row| format!("{:01$}", row.serial, row.width));
        let mut columns: Vec<(_, ArrayRef)> =
            vec![("text", Arc::new(StringArray::from_iter_values(texts)))];
        if rows.iter().all(|row| row.key != GENERATED) {
            columns.push(("id", self.keys(rows.iter().map(|row| row.key))));
        }
        if self.has_vectors {
            let vectors = rows.iter().map(|row| Some(vector_of(row.serial).map(Some)));
            let vectors = FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(
                vectors,
                DIMENSION as i32,
            );
            columns.push(("vector", Arc::new(vectors)));
        }
        for (at, name) in TIME_FIELDS.into_iter().enumerate() {
            let times: TimestampMicrosecondArray = rows.iter().map(|row| row.times[at]).collect();
            if times.null_count() < rows.len() {
                columns.push((name, Arc::new(times.with_timezone("UTC"))));
            }
        }
        RecordBatch::try_from_iter(columns).unwrap()
    }

    /// The key, the text and the vector, which goes with the text; and if `renews`, the first time.
    fn changes(&self, rows: &[Row], renews: bool) -> RecordBatch {
        let batch =
            self.batch(&Vec::from_iter(rows.iter().map(|row| Row { times: [None; 2], ..*row })));
        let names = batch.schema_ref().fields().iter().map(|field| field.name().as_str());
        let times: TimestampMicrosecondArray = rows.iter().map(|row| row.times[0]).collect();
        let times = renews.then(|| (TIME_FIELDS[0], Arc::new(times.with_timezone("UTC")) as _));
        RecordBatch::try_from_iter(names.zip(batch.columns().to_vec()).chain(times)).unwrap()
    }

    fn values(&self, row: &Row) -> RecordBatch {
        let mut values = self.changes(&[*row], true);
        values.remove_column(values.schema_ref().index_of("id").unwrap());
        values
    }

    fn filter_for(&self, row: &Row) -> Filter {
        self.filter(&(row.key..row.key + 1))
    }

    fn write_batch(&self, parts: &[Change]) -> WriteBatch {
        let mut batch = WriteBatch::new();
        for part in parts {
            match part {
                Change::Insert { partition, rows, .. } => {
                    batch.insert_into(partition_name(*partition), &self.batch(rows))
                }
                Change::Update { rows, renews } => batch.update(&self.changes(rows, *renews)),
                Change::UpdateWhere(row) => {
                    batch.update_where(&self.filter_for(row), &self.values(row))
                }
                Change::Hit { keys, amount, renewal, is_conditional } => {
                    let mut update =
                        Update::keys(&self.keys(keys.iter().copied())).add("hits", *amount);
                    if let Some(time) = *renewal {
                        let times = Arc::new(
                            TimestampMicrosecondArray::from(vec![time]).with_timezone("UTC"),
                        );
                        update = update.set(
                            &RecordBatch::try_from_iter([(TIME_FIELDS[0], times as _)]).unwrap(),
                        );
                    }
                    let is_even = Filter::parse("hits % 2 == 0").unwrap();
                    batch.update_with(&if *is_conditional {
                        update.only_if(&is_even)
                    } else {
                        update
                    })
                }
                Change::InsertIfAbsent(rows) => batch.insert_if_absent(&self.batch(rows)),
                Change::Require(key, true) => batch.require(self.key(*key), &Filter::all()),
                Change::Require(key, false) => batch.require_absent(self.key(*key)),
                Change::Delete(keys) => batch.delete(&self.keys(keys.iter().copied())),
                Change::DeleteWhere { partition: None, keys } => {
                    batch.delete_where(&self.filter(keys))
                }
                other => panic!("{other:?} cannot be part of a batch"),
            };
        }
        batch
    }

    /// Makes a write. A tick has nothing to return.
    pub fn write(
        &self,
        collection: &Collection,
        supplied: Option<Timestamp>,
        change: &Change,
    ) -> Result<Option<Written>> {
        let write = supplied.into_iter().fold(collection.write(), |write, at| write.at(at));
        let written = match change {
            Change::Insert { partition, rows, batches } => {
                let batches = rows.chunks(rows.len().div_ceil(*batches).max(1));
                let write = write.partition(partition_name(*partition));
                write.insert_all(batches.map(|rows| Ok(self.batch(rows))))
            }
            Change::Delete(keys) => write.delete(&self.keys(keys.iter().copied())),
            Change::DeleteWhere { partition, keys } => {
                let write = partition.iter().fold(write, |w, p| w.partition(partition_name(*p)));
                write.delete_where(&self.filter(keys))
            }
            Change::Update { rows, renews } => {
                write.update_all(rows.chunks(7).map(|rows| Ok(self.changes(rows, *renews))))
            }
            Change::UpdateWhere(row) => {
                write.update_where(&self.filter_for(row), &self.values(row))
            }
            Change::Tick => return collection.tick(supplied.unwrap()).map(|()| None),
            other => write.apply(&self.write_batch(other.parts())),
        };
        written.map(Some)
    }
}

/// Named keys are negative, so that a generated one cannot be named later.
fn int_key(key: u8) -> i64 {
    i64::from(key) - 100
}

pub fn key_at(keys: &dyn Array, at: usize) -> u8 {
    match keys.as_string_opt::<i32>() {
        Some(keys) => keys.value(at).parse().unwrap(),
        None => match keys.as_primitive::<Int64Type>().value(at) {
            1.. => GENERATED,
            named => (named - int_key(0)).try_into().unwrap(),
        },
    }
}

/// The lower the serial, the nearer the origin.
fn vector_of(serial: u32) -> [f32; DIMENSION as usize] {
    std::array::from_fn(|at| if at == serial as usize % 8 { serial as f32 } else { 0.0 })
}

pub fn rows_of(batch: &RecordBatch) -> Vec<Row> {
    let row = |at: usize| {
        let time = |name| {
            let times = batch.column_by_name(name)?.as_primitive::<TimestampMicrosecondType>();
            times.is_valid(at).then(|| times.value(at))
        };
        let text = batch["text"].as_string::<i32>().value(at);
        let serial = text.parse().unwrap();
        if let Some(vectors) = batch.column_by_name("vector") {
            let vector = vectors.as_fixed_size_list().value(at);
            assert_eq!(vector.as_primitive::<Float32Type>().values(), &vector_of(serial));
        }
        Row {
            key: key_at(&batch["id"], at),
            serial,
            width: text.len(),
            hits: batch["hits"].as_primitive::<Int64Type>().value(at),
            times: TIME_FIELDS.map(time),
        }
    };
    (0..batch.num_rows()).map(row).collect()
}
