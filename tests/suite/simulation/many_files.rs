//! A collection on real disk with more files than a process may have open or mapped.

use std::fs::read_to_string;
use std::sync::Arc;

use ebbstore::arrow::array::{ArrayRef, FixedSizeListArray, Int64Array, RecordBatch};
use ebbstore::arrow::datatypes::Float32Type;
use ebbstore::storage::{LocalStorage, Storage};
use ebbstore::{Collection, DataType, Field, Schema};

/// Vectors are always mapped, so nearly every file is a map.
const VECTOR_FIELDS: usize = 500;
/// Each makes a segment whose keys span those of all the others.
const WRITES: i64 = 200;

fn name(field: usize) -> String {
    format!("vector{field}")
}

fn rows(keys: &[i64]) -> RecordBatch {
    let vectors = keys.iter().map(|&key| Some([Some(key as f32); 4]));
    let vectors = FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(vectors, 4);
    let vectors = (0..VECTOR_FIELDS).map(|field| (name(field), Arc::new(vectors.clone()) as _));
    let keys: ArrayRef = Arc::new(Int64Array::from(keys.to_vec()));
    RecordBatch::try_from_iter([("id".into(), keys)].into_iter().chain(vectors)).unwrap()
}

fn check_reads(collection: &Collection) {
    let keys: Vec<_> = (0..2 * WRITES).collect();
    let (snapshot, all) = (collection.snapshot().unwrap(), rows(&keys));
    let is_all = |found: RecordBatch| found.columns() == all.columns();
    assert_eq!(snapshot.query().collect().unwrap().num_rows(), keys.len());
    assert!(is_all(snapshot.query().in_key_order().collect().unwrap()));
    assert!(is_all(snapshot.get_many(&Int64Array::from(keys)).unwrap()));
}

#[test]
#[ignore = "takes minutes, and needs `ulimit -n 1024`"]
fn a_hundred_thousand_files_are_read_and_compacted_within_the_usual_limits() {
    let limits = read_to_string("/proc/self/limits").unwrap();
    let open_files = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    assert_eq!(open_files.split_whitespace().next(), Some("1024"), "run `ulimit -n 1024` first");

    let fields = (0..VECTOR_FIELDS).map(|field| Field::new(name(field), DataType::FloatVector(4)));
    let schema = Schema::builder().key(Field::new("id", DataType::Int64));
    let schema = fields.fold(schema, |schema, field| schema.field(field)).build().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let files = || LocalStorage::new(folder.path()).list("").unwrap().len();
    let collection = Collection::create(&folder, &schema).unwrap();
    for write in 0..WRITES {
        collection.insert(&rows(&[write, WRITES + write])).unwrap();
        collection.flush().unwrap();
    }
    assert!(files() >= 100_000, "only {} files", files());
    drop(collection);

    let collection = Collection::open(&folder).unwrap();
    check_reads(&collection);
    collection.compact().unwrap();
    check_reads(&collection);
    assert!(files() < 10_000, "{} files are left", files());
}
