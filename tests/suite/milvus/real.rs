//! Collections that real Milvus servers wrote, against those servers' answers.

use ebbstore::arrow::array::AsArray;
use ebbstore::arrow::compute::cast;
use ebbstore::arrow::datatypes::{DataType as Arrow, Float64Type};
use ebbstore::{DataType, Field, Filter, Metric, Options, Search, Timestamp};
use serde_json::json;

use super::*;
use crate::support::{ids, ids_of};

fn compact(collection: &Collection) {
    collection.compaction().force().run().unwrap();
}

#[test]
fn each_collection_gives_its_rows_before_and_after_compaction_and_reopening() {
    for (name, memory) in COLLECTIONS.into_iter().flat_map(|name| [(name, 1 << 28), (name, 0)]) {
        let options = Options::default().memory_budget(memory);
        let (collection, imported, folder) = import(Import::new(test_data(name)).options(options));
        let expected = answers(name, "expected.jsonl");
        assert_eq!(imported.rows_left, expected.len() as u64);
        assert_same_rows(&live_rows(&collection), &expected);
        compact(&collection);
        assert_same_rows(&live_rows(&collection), &expected);
        assert_eq!(collection.status().unwrap().total.stored().rows, imported.rows_left);
        drop(collection);
        assert_same_rows(&live_rows(&Collection::open(&folder).unwrap()), &expected);
    }
}

#[test]
fn replaced_segments_beside_their_successor_give_no_duplicates() {
    let source = test_data("2.3.5/compacted");
    let (_, listed, _folder) = import(Import::new(&source));
    assert_eq!((listed.segments_read, listed.segments_left_out.len()), (1, 4));
    assert_noted(&listed, "not listed as live: 471263766523026361, ");

    let mut schema = answers("2.3.5/compacted", "collection.json").remove(0);
    schema.as_object_mut().unwrap().remove("segments");
    let (collection, all, _folder) = import(Import::new(&source).schema_json(schema.to_string()));
    assert_eq!((all.segments_read, all.rows_repeated), (5, listed.rows_read));
    let expected = answers("2.3.5/compacted", "expected.jsonl");
    assert_same_rows(&live_rows(&collection), &expected);
    compact(&collection);
    assert_same_rows(&live_rows(&collection), &expected);
}

#[test]
fn every_past_view_is_readable_until_compacted() {
    let (collection, _, _folder) = import(Import::new(test_data("2.2.16/time_travel")));
    let views = answers("2.2.16/time_travel", "as_of.jsonl");
    let time = |view: &Json| Timestamp::from_raw(view["as_of"].as_u64().unwrap());
    for view in &views {
        let mut rows = rows_of(&collection.snapshot().unwrap().as_of(time(view)).unwrap());
        rows.iter_mut().for_each(|row| _ = row.as_object_mut().unwrap().remove("vec"));
        assert_eq!(json!(rows), view["rows"], "as of {}", view["as_of"]);
    }
    compact(&collection);
    let gone = collection.snapshot().unwrap().as_of(time(&views[1])).unwrap_err();
    assert_eq!(gone.kind(), ErrorKind::HistoryGone);
}

#[test]
fn filters_and_searches_give_the_answers_of_milvus() {
    let name = "2.3.5/all_types";
    let (collection, _, _folder) = import(Import::new(test_data(name)));
    let numbers = |list: &Json| serde_json::from_value::<Vec<f32>>(list.clone()).unwrap();
    for _before_and_after_compaction in 0..2 {
        let query = |case: &Json| {
            let filter = case["filter"].as_str().map(|text| Filter::parse(text).unwrap());
            collection.snapshot().unwrap().query().filter(filter.unwrap_or_else(Filter::all))
        };
        for case in answers(name, "filters.jsonl") {
            assert_eq!(json!(ids(query(&case))), case["ids"], "{}", case["filter"]);
        }
        for case in answers(name, "searches.jsonl") {
            let metric: Metric = case["metric"].as_str().unwrap().parse().unwrap();
            let expected = numbers(&case["distances"]);
            let search = Search::near(numbers(&case["vector"])).metric(metric).top(expected.len());
            let found = query(&case).search(&search).unwrap().remove(0);
            assert_eq!(json!(ids_of(&found)), case["ids"]);
            let distances = cast(&found["distance"], &Arrow::Float64).unwrap();
            for (ours, theirs) in
                distances.as_primitive::<Float64Type>().values().iter().zip(expected)
            {
                assert!((ours - f64::from(theirs)).abs() < 1e-5, "{ours} is not {theirs}");
            }
        }
        compact(&collection);
    }
}

#[test]
fn without_a_schema_the_files_tell_the_key_and_the_types() {
    for name in COLLECTIONS {
        let (known, _, _folder) = import(Import::new(test_data(name)));
        let source = copy_of(&test_data(name), |path| path.contains("_log/"));
        let (guessed, imported, _folder) = import(Import::new(&source));
        assert_noted(&imported, "the stats logs say that field 100 is the key");
        assert_noted(&imported, "guessed field 101: \"field_101\", ");
        assert_eq!(guessed.partitions().len(), known.partitions().len());
        let [known, guessed] = [known, guessed].map(|collection| {
            let typed = |field: &Field| (field.id(), field.data_type().clone());
            let types: Vec<_> = collection.schema().fields().iter().map(typed).collect();
            let rows = collection.snapshot().unwrap().query().in_key_order().collect().unwrap();
            (types, rows.columns().to_vec())
        });
        assert_eq!(known, guessed);
    }
}

#[test]
fn partitions_keep_their_names_and_rows() {
    let (collection, imported, _folder) = import(Import::new(test_data("2.3.5/all_types")));
    assert_eq!(collection.partitions(), ["_default", "cold"]);
    let count = |name| collection.snapshot().unwrap().query().partitions([name]).count().unwrap();
    assert!(count("cold") > 0 && count("_default") > 0);
    assert_eq!(count("cold") + count("_default"), imported.rows_left);
}

#[test]
#[ignore = "needs EBBSTORE_PUBLIC_FILES"]
fn public_files_of_a_backup_import_with_and_without_its_meta() {
    let backup = public_files("backup-2.2/backup_demo");
    let several = Import::new(&backup).run(tempfile::tempdir().unwrap()).unwrap_err().to_string();
    assert!(several.contains("\nhello_milvus2  live   6000       4  "), "{several}");

    let split_meta = copy_of(&backup, |path| !path.ends_with("full_meta.json"));
    let no_meta = copy_of(&backup, |path| !path.starts_with("meta"));
    let schema = json!({"fields": [
        {"name": "pk", "data_type": "INT64", "is_primary_key": true},
        {"name": "random", "data_type": "DOUBLE"},
        {"name": "var", "data_type": "VARCHAR"},
        {"name": "embeddings", "data_type": "FLOAT_VECTOR", "dim": 8},
    ]});
    for (name, id, expected) in [
        ("hello_milvus", "442958042415517552", [3000, 0, 10, 0, 2990]),
        ("hello_milvus2", "442958042415717600", [6000, 0, 0, 0, 6000]),
    ] {
        for (job, key) in [
            (Import::new(&backup).collection(name), "pk"),
            (Import::new(public_files("backup-2.2")).collection(format!("default.{name}")), "pk"),
            (Import::new(&split_meta).collection(name), "pk"),
            (Import::new(&no_meta).collection(id).schema_json(schema.to_string()), "pk"),
            (Import::new(&no_meta).collection(id), "field_100"),
        ] {
            let (collection, imported, _folder) = import(job);
            assert_eq!(counts(&imported), expected);
            let rows = live_rows(&collection);
            assert_eq!(rows.len() as u64, imported.rows_left);
            assert_eq!(rows[0][key], imported.rows_deleted);
        }
    }
}

#[test]
#[ignore = "needs EBBSTORE_PUBLIC_FILES"]
fn public_files_of_storage_v2_import_with_and_without_a_schema() {
    let schema = json!({"fields": [
        {"name": "id", "data_type": "VARCHAR", "is_primary_key": true},
        {"name": "vector", "data_type": "FLOAT_VECTOR", "dim": 1024},
        {"name": "content", "data_type": "VARCHAR"},
        {"name": "date", "data_type": "VARCHAR"},
        {"name": "mood", "data_type": "VARCHAR"},
        {"name": "tags", "data_type": "ARRAY", "element_type": "VARCHAR"},
    ]});
    let job = Import::new(public_files("storage-v2-2.6.15"));
    for job in [job.clone().schema_json(schema.to_string()), job] {
        let (collection, imported, _folder) = import(job);
        assert_eq!(counts(&imported), [6, 0, 6, 0, 0]);
        let snapshot = collection.snapshot().unwrap();
        assert_eq!(snapshot.count().unwrap(), 0);
        let type_of = |name| snapshot.schema().field(name).unwrap().data_type().clone();
        assert_eq!(type_of("vector"), DataType::FloatVector(1024));
        assert_eq!(type_of("tags"), DataType::Array(Box::new(DataType::VarChar)));
        for (time, mood) in [(465_794_434_212_823_057, "sad"), (465_794_434_212_823_056, "happy")] {
            let rows = rows_of(&snapshot.as_of(Timestamp::from_raw(time)).unwrap());
            assert_eq!(
                (rows.len(), &rows[0]["id"], &rows[0]["mood"]),
                (5, &json!("diary_001"), &json!(mood))
            );
        }
    }
}
