//! Encoding and decoding one chunk of each column of the reference workloads.
//!
//! Encoding includes the checksum, and the copy into one `Vec` that the public API makes and
//! segments do not. Decoding leaves the checksum out, as segments check a file only once. Each
//! column's size is printed beside that of the parquet crate's file with zstd.

use std::hint::black_box;
use std::iter::repeat_with;
use std::slice::from_ref;
use std::sync::Arc;

use criterion::{Criterion, Throughput};
use ebbstore::arrow::array::{
    ArrayRef, FixedSizeListArray, Float32Array, Float64Array, Int32Array, Int64Array, RecordBatch,
    StringArray, TimestampMicrosecondArray,
};
use ebbstore::arrow::datatypes::{DataType as Arrow, Field as ArrowField};
use ebbstore::binlog::{Binlog, BinlogWriter, KeyStats};
use ebbstore::{DataType, Field, Timestamp};
use fastrand::Rng;
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, ZstdLevel};
use parquet::file::properties::WriterProperties;

const ROWS: usize = 131_072;
const DIMENSION: usize = 128;
/// 16 MiB of vectors.
const VECTOR_ROWS: usize = 32_768;
const START_MICROS: i64 = 1_767_225_600_000_000;
const DAY_MICROS: i64 = 86_400_000_000;

fn sorted_keys(random: &mut Rng) -> Int64Array {
    let mut key = 0;
    Int64Array::from_iter_values((0..ROWS).map(|_| {
        key += random.i64(1..4);
        key
    }))
}

fn columns(random: &mut Rng) -> Vec<(Field, ArrayRef)> {
    let keys = sorted_keys(random);
    let row_ids = Int64Array::from_iter_values(0..ROWS as i64);
    let write = || Timestamp::from_unix_micros(START_MICROS + random.i64(0..16) * 70_000).raw();
    let writes = Int64Array::from_iter_values(repeat_with(write).take(ROWS).map(u64::cast_signed));
    let expiry = || (random.u8(..10) > 0).then(|| START_MICROS + random.i64(0..100 * DAY_MICROS));
    let expiries = TimestampMicrosecondArray::from_iter(repeat_with(expiry).take(ROWS));
    let tenants = Int32Array::from_iter_values((0..ROWS).map(|_| random.i32(0..1000)));
    let label = || format!("sensor/reading-{}", random.u32(..1_000_000));
    let labels = StringArray::from_iter_values(repeat_with(label).take(ROWS));
    let scores = Float64Array::from_iter_values((0..ROWS).map(|_| random.f64()));
    let floats = Float32Array::from_iter_values((0..VECTOR_ROWS * DIMENSION).map(|_| random.f32()));
    let item = Arc::new(ArrowField::new_list_field(Arrow::Float32, true));
    let vectors = FixedSizeListArray::new(item, DIMENSION as i32, Arc::new(floats), None);
    vec![
        (Field::new("key", DataType::Int64), Arc::new(keys)),
        (Field::new("row_id", DataType::Int64), Arc::new(row_ids)),
        (Field::new("timestamp", DataType::Int64), Arc::new(writes)),
        (
            Field::new("expiry", DataType::Timestamptz).nullable(),
            Arc::new(expiries.with_timezone("UTC")),
        ),
        (Field::new("tenant", DataType::Int32), Arc::new(tenants)),
        (Field::new("label", DataType::VarChar), Arc::new(labels)),
        (Field::new("score", DataType::Double), Arc::new(scores)),
        (Field::new("vector", DataType::FloatVector(DIMENSION as u32)), Arc::new(vectors)),
    ]
}

fn parquet_zstd_bytes(column: &ArrayRef) -> usize {
    let batch = RecordBatch::try_from_iter([("val", column.clone())]).unwrap();
    let zstd = WriterProperties::builder().set_compression(Compression::ZSTD(ZstdLevel::default()));
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(zstd.build())).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap().len()
}

fn insert_logs(criterion: &mut Criterion) {
    let writer = BinlogWriter::new(1, 2, 3);
    for (field, column) in columns(&mut Rng::with_seed(1)) {
        let encode = || writer.insert_log(&field, from_ref(black_box(&column))).unwrap();
        let binlog = Binlog::parse(encode()).unwrap();
        assert!(*binlog.read_column(&field).unwrap() == *column);
        let per_row = |bytes: usize| bytes as f64 / column.len() as f64;
        let (ours, theirs) = (per_row(binlog.size()), per_row(parquet_zstd_bytes(&column)));
        println!("{}: {ours:.2} bytes a row; Parquet with zstd, {theirs:.2}", field.name());

        let mut group = criterion.benchmark_group(field.name());
        group.throughput(Throughput::Elements(column.len() as u64));
        group.bench_function("encode", |bencher| bencher.iter(encode));
        group.bench_function("decode", |bencher| {
            bencher.iter(|| binlog.read_column(&field).unwrap())
        });
    }
}

fn stats_logs(criterion: &mut Criterion) {
    let keys = sorted_keys(&mut Rng::with_seed(1));
    let encode = || KeyStats::build(100, black_box(&keys)).unwrap().to_json();
    let file = encode();
    let decode = || KeyStats::decode(black_box(file.as_bytes())).unwrap();
    let stats = decode();
    println!("stats: {:.2} bytes a row", file.len() as f64 / ROWS as f64);

    let mut group = criterion.benchmark_group("stats");
    group.throughput(Throughput::Elements(ROWS as u64));
    group.bench_function("encode", |bencher| bencher.iter(encode));
    group.bench_function("decode", |bencher| bencher.iter(decode));
    group.bench_function("probe", |bencher| {
        bencher.iter(|| (0..ROWS as i64).filter(|key| stats.may_contain(*key)).count());
    });
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    insert_logs(&mut criterion);
    stats_logs(&mut criterion);
    criterion.final_summary();
}
