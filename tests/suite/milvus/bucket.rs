//! Made-up Milvus files, for what no real server here could write.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;

use ebbstore::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use ebbstore::arrow::datatypes::{Field as ArrowField, Schema as ArrowSchema};
use ebbstore::binlog::{BinlogWriter, Deletes, DeltaEncoding};
use ebbstore::{DataType, Field};
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;
use serde_json::json;

use super::*;

pub struct Bucket {
    pub folder: TempDir,
    /// Passes from one digit to two, which an order by text would get wrong.
    next_log: Cell<i64>,
}

pub fn ints(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

pub fn texts<'a>(values: impl IntoIterator<Item = &'a str>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(values))
}

pub fn field(id: i64, data_type: DataType) -> Field {
    Field::new(format!("f{id}"), data_type).with_id(id)
}

/// The key `id`, `text`, and any more.
pub fn schema(more: &[Json]) -> Json {
    let id = json!({"fieldID": 100, "name": "id", "data_type": 5, "is_primary_key": true});
    let text = json!({"fieldID": 101, "name": "text", "data_type": 21});
    json!({"fields": ([&[id, text], more].concat())})
}

impl Bucket {
    pub fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), next_log: Cell::new(8) }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn import(&self, schema: &Json) -> Import {
        Import::new(&self.folder).schema_json(schema.to_string())
    }

    /// Adds a file to a folder, and returns its path.
    pub fn log(&self, folder: &str, content: Vec<u8>) -> String {
        let path = format!("{folder}/{}", self.next_log.replace(self.next_log.get() + 1));
        put(self.path(&path), content);
        path
    }

    pub fn column(&self, segment: &str, field: &Field, values: ArrayRef) -> String {
        let log = BinlogWriter::new(0, 0, 0).insert_log(field, &[values]).unwrap();
        self.log(&format!("{segment}/{}", field.id()), log)
    }

    /// Adds a batch of keys, texts and timestamps to a segment's folder. Returns the logs' paths.
    pub fn rows(&self, segment: &str, rows: &[(i64, &str, i64)]) -> Vec<String> {
        let keys = ints(rows.iter().map(|row| row.0));
        vec![
            self.column(segment, &field(0, DataType::Int64), keys.clone()),
            self.column(segment, &field(1, DataType::Int64), ints(rows.iter().map(|row| row.2))),
            self.column(segment, &field(100, DataType::Int64), keys),
            self.column(
                segment,
                &field(101, DataType::VarChar),
                texts(rows.iter().map(|row| row.1)),
            ),
        ]
    }

    pub fn deletes(&self, segment: &str, deletes: &[(i64, u64)]) -> String {
        let (keys, times): (Vec<_>, Vec<_>) = deletes.iter().copied().unzip();
        let deletes = [Deletes::new(ints(keys), times).unwrap()];
        self.log(
            segment,
            BinlogWriter::new(0, 0, 0).delta_log(DeltaEncoding::Json, &deletes).unwrap(),
        )
    }

    /// Adds a file of Storage V2 to a group's folder, with row groups of this many rows.
    pub fn packed(&self, group: &str, rows: usize, columns: &[(i64, &str, ArrayRef)]) -> String {
        let declare = |(id, name, values): &(i64, &str, ArrayRef)| {
            ArrowField::new(*name, values.data_type().clone(), values.null_count() > 0)
                .with_metadata(HashMap::from([("PARQUET:field_id".into(), id.to_string())]))
        };
        let schema = Arc::new(ArrowSchema::new(columns.iter().map(declare).collect::<Vec<_>>()));
        let values = columns.iter().map(|column| column.2.clone()).collect();
        let properties =
            WriterProperties::builder().set_max_row_group_row_count(Some(rows)).build();
        let mut writer =
            ArrowWriter::try_new(Vec::new(), schema.clone(), Some(properties)).unwrap();
        writer.write(&RecordBatch::try_new(schema, values).unwrap()).unwrap();
        self.log(group, writer.into_inner().unwrap())
    }
}

/// An insert log whose extras say that it is encrypted.
pub fn encrypted_log() -> Vec<u8> {
    let log =
        BinlogWriter::new(0, 0, 0).insert_log(&field(101, DataType::VarChar), &[texts(["a"])]);
    let mut log = log.unwrap();
    let at = log.windows(7).position(|window| window == b"\"crc32\"").unwrap();
    log[at..at + 7].copy_from_slice(b" \"edek\"");
    log
}
