//! The worked examples in the specification are what the code writes and reads.

use std::sync::Arc;

use ebbstore::arrow::array::*;
use ebbstore::arrow::datatypes::{Float32Type, Int64Type};
use ebbstore::binlog::{Binlog, BinlogWriter, Deletes, DeltaEncoding, HeaderLayout, KeyStats};
use ebbstore::{DataType, Field, Timestamp};

use super::read_with_parquet_crate;
use crate::spec::{block, hex_example};

const BINLOG_SPEC: &str = include_str!("../../../format-spec/binlog.md");
const STATS_SPEC: &str = include_str!("../../../format-spec/stats-log.md");

fn example(name: &str) -> Vec<u8> {
    hex_example(BINLOG_SPEC, name)
}

#[track_caller]
fn assert_example(name: &str, written: &[u8]) {
    assert!(example(name) == written, "{name} is now {written:02X?}");
}

fn writer() -> BinlogWriter {
    let time = Timestamp::from_unix_millis(1_767_225_600_000);
    BinlogWriter::new(1, 2, 3).with_written_at(time).with_time_range(time, time)
}

fn encode(field: Field, column: impl Array + 'static) -> Binlog {
    Binlog::parse(writer().insert_log(&field, &[Arc::new(column)]).unwrap()).unwrap()
}

#[test]
fn a_whole_insert_log() {
    let field = Field::new("v", DataType::FloatVector(2)).with_id(101);
    let vectors = [[1.0, 2.0], [3.0, 4.0]].map(|vector| Some(vector.map(Some)));
    let vectors: [ArrayRef; 1] =
        [Arc::new(FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(vectors, 2))];
    assert_example("insert-log", &writer().insert_log(&field, &vectors).unwrap());
    assert_eq!(
        Binlog::parse(example("insert-log")).unwrap().read_column(&field).ok().as_ref(),
        vectors.first()
    );

    let long = writer().with_header_layout(HeaderLayout::WithServerId);
    assert_example("long-header", &long.insert_log(&field, &vectors).unwrap()[4..25]);
}

#[test]
fn the_checksum_is_as_described() {
    let file = example("insert-log");
    let covered = crc32fast::hash(&[&file[..95], &file[103..]].concat());
    assert_eq!(&file[95..103], format!("{covered:08x}").as_bytes());
    assert!(BINLOG_SPEC.contains(&format!("`{covered:08x}`")));
}

#[test]
fn encoded_pages() {
    let pages = |binlog: Binlog| {
        let payload = binlog.events()[0].payload();
        let (rest, footer) = payload[..payload.len() - 4].split_last_chunk().unwrap();
        rest[4..rest.len() - u32::from_le_bytes(*footer) as usize].to_vec()
    };
    let keys = Int32Array::from_iter_values((0..33).map(|row| 1000 + 2 * row - row % 2));
    assert_example("delta-page", &pages(encode(Field::new("k", DataType::Int32), keys)));
    let labels =
        StringArray::from(vec![Some("ebb"), Some("flow"), None, Some("flow"), Some("ebb")]);
    assert_example(
        "dictionary-pages",
        &pages(encode(Field::new("l", DataType::VarChar).nullable(), labels)),
    );
}

#[test]
fn cells() {
    let cells = |binlog: Binlog| {
        let stored = read_with_parquet_crate(&binlog.events()[0]);
        stored.column(0).as_binary::<i32>().iter().flatten().collect::<Vec<_>>().concat()
    };
    let array_of = |element| Field::new("a", DataType::Array(Box::new(element)));
    let integers = ListArray::from_iter_primitive::<Int64Type, _, _>([Some([Some(1), Some(2)])]);
    let mut strings = ListBuilder::new(StringBuilder::new());
    strings.extend([Some(vec![Some("a"), Some("b")]), Some(vec![])]);
    let floats = ListArray::from_iter_primitive::<Float32Type, _, _>([Some([Some(1.0)])]);
    let mut sparse = MapBuilder::new(None, UInt32Builder::new(), Float32Builder::new());
    sparse.keys().append_slice(&[3, 256]);
    sparse.values().append_slice(&[0.5, 1.0]);
    sparse.append(true).unwrap();
    let written = [
        encode(array_of(DataType::Int64), integers),
        encode(array_of(DataType::VarChar), strings.finish()),
        encode(array_of(DataType::Float), floats),
        encode(Field::new("s", DataType::SparseFloatVector), sparse.finish()),
    ];
    assert_example("cells", &written.map(cells).concat());
}

#[test]
fn delta_logs() {
    let deletes = [Deletes::new(Arc::new(StringArray::from(vec!["a"])), vec![9]).unwrap()];
    let write = |encoding| Binlog::parse(writer().delta_log(encoding, &deletes).unwrap()).unwrap();
    let columns = write(DeltaEncoding::Columns);
    assert_eq!(
        block(BINLOG_SPEC, "json delta-extras").collect::<String>(),
        columns.descriptor().extras()
    );
    assert_eq!((columns.descriptor().field_id(), columns.descriptor().type_code()), (-1, 5));
    let rows = read_with_parquet_crate(&write(DeltaEncoding::Json).events()[0]);
    assert!(block(BINLOG_SPEC, "json delta-row").eq([rows.column(0).as_string::<i32>().value(0)]));
}

#[test]
fn stats_logs() {
    let written = KeyStats::build(100, &Int64Array::from(vec![1])).unwrap().to_json();
    assert_eq!(block(STATS_SPEC, "json blocked").collect::<String>(), written);
    let basic =
        KeyStats::decode(block(STATS_SPEC, "json basic").collect::<String>().as_bytes()).unwrap();
    assert_eq!([1_i64, 2].map(|key| basic.may_contain(key)), [true, false]);
}
