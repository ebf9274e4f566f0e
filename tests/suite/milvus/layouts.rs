//! What each layout and each kind of history imports as.

use std::collections::BTreeMap;
use std::sync::Arc;

use ebbstore::arrow::array::{
    ArrayRef, BinaryArray, FixedSizeBinaryArray, Float32Array, Int8Array,
};
use ebbstore::segment::Level;
use ebbstore::{DataType, Filter, Options, Timestamp};
use serde_json::json;

use super::bucket::{Bucket, field, ints, schema, texts};
use super::*;
use crate::support::{contents, ids};

fn texts_at(collection: &Collection, time: u64) -> String {
    let rows = contents(&collection.snapshot().unwrap().as_of(Timestamp::from_raw(time)).unwrap());
    rows.into_values().collect()
}

#[test]
fn deletes_hit_only_older_rows_within_their_scope() {
    let bucket = Bucket::new();
    bucket.rows("insert_log/1/2/10", &[(1, "a", 10), (2, "b", 10), (3, "c", 10), (4, "d", 10)]);
    bucket.rows("insert_log/1/3/11", &[(5, "e", 10), (6, "f", 10), (4, "D", 40), (7, "g", 30)]);
    bucket.deletes("delta_log/1/2/12", &[(1, 20), (5, 20), (3, 10), (99, 20)]);
    bucket.deletes("delta_log/1/-1/13", &[(2, 30), (6, 30), (7, 30)]);
    bucket.deletes("delta_log/1/4/14", &[(3, 50)]);
    let (collection, imported, _folder) = import(bucket.import(&schema(&[])));

    assert_eq!(counts(&imported), [8, 0, 3, 1, 4]);
    let views = [9, 19, 20, 30, 40, 50].map(|time| texts_at(&collection, time));
    assert_eq!(views, ["", "abcdef", "bcdef", "cdeg", "cDeg", "cDeg"]);
    assert_eq!(collection.partitions(), ["_default", "partition_3"]);
    let segments = collection.segments();
    assert_eq!(segments.iter().map(|info| info.num_of_deletes()).sum::<u64>(), 4);
    assert!(segments.iter().all(|info| info.level() == Level::L1));
}

#[test]
fn a_replaced_segments_delete_applies_to_the_twin_that_is_kept() {
    let bucket = Bucket::new();
    for segment in ["insert_log/1/2/10", "insert_log/1/2/11"] {
        bucket.rows(segment, &[(1, "a", 10), (2, "b", 10)]);
    }
    bucket.deletes("delta_log/1/2/10", &[(1, 20)]);
    let (collection, imported, _folder) = import(bucket.import(&schema(&[])));
    assert_eq!(counts(&imported), [4, 2, 1, 0, 1]);
    assert_eq!([19, 20].map(|time| texts_at(&collection, time)), ["ab", "b"]);
}

#[test]
fn a_history_larger_than_the_memory_budget_matches_a_model() {
    let (bucket, mut random) = (Bucket::new(), fastrand::Rng::with_seed(7));
    // By key and time: what is written, or `None` for a delete. Each time is used once.
    let mut history = BTreeMap::<(i64, u64), Option<String>>::new();
    let mut times: Vec<u64> = (1..=16_000).collect();
    random.shuffle(&mut times);
    for (batch, times) in times.chunks(1000).enumerate() {
        let entries: Vec<_> = times.iter().map(|time| (random.i64(0..3000), *time)).collect();
        if batch % 4 == 3 {
            bucket.deletes(&format!("delta_log/1/{}/{batch}", [-1, 2][batch / 8]), &entries);
            history.extend(entries.iter().map(|entry| (*entry, None)));
        } else {
            let labels: Vec<_> = times.iter().map(u64::to_string).collect();
            let rows: Vec<_> =
                entries.iter().zip(&labels).map(|(e, text)| (e.0, &**text, e.1 as i64)).collect();
            bucket.rows(&format!("insert_log/1/2/{}", 100 + batch / 4), &rows);
            history.extend(entries.into_iter().zip(labels.into_iter().map(Some)));
        }
    }
    let options = Options::default().memory_budget(0);
    let (collection, _, folder) = import(bucket.import(&schema(&[])).options(options));
    assert!(collection.segments().len() > 4);
    for time in [1000, 8000, 16_000] {
        let past = history.iter().filter(|((_, at), _)| *at <= time);
        let last: BTreeMap<_, _> = past.map(|((key, _), text)| (*key, text.clone())).collect();
        let expected: BTreeMap<_, _> =
            last.into_iter().filter_map(|(key, text)| Some((key, text?))).collect();
        let snapshot = collection.snapshot().unwrap().as_of(Timestamp::from_raw(time)).unwrap();
        assert_eq!(contents(&snapshot), expected);
    }
    let mut needed: Vec<_> = collection.segments().iter().flat_map(|info| info.paths()).collect();
    needed.sort();
    let mut stored = files_in(&folder);
    stored.retain(|path| path.contains("_log/"));
    assert_eq!(stored, needed, "temporary files are left");
}

#[test]
fn a_newer_backup_has_a_group_level_and_l0_segments_of_every_partition() {
    let bucket = Bucket::new();
    let logs =
        bucket.rows("b/binlogs/insert_log/1/2/77/10", &[(1, "a", 10), (2, "b", 10), (3, "c", 10)]);
    let own = bucket.deletes("b/binlogs/delta_log/1/2/77/10", &[(1, 20)]);
    let level_zero = bucket.deletes("b/binlogs/delta_log/1/-1/11", &[(2, 30)]);
    // Were a path in the meta followed, it would lead to this file.
    put(bucket.path("8"), "not a binlog");
    let listed = |path: &String| json!({"binlogs": [{"log_path": format!("../{}", path.rsplit('/').next().unwrap())}]});
    let segment = json!({
        "segment_id": 10, "group_id": 77,
        "binlogs": logs.iter().map(listed).collect::<Vec<_>>(), "deltalogs": [listed(&own)],
    });
    let meta = json!({"collection_backups": [
        {
            "collection_id": 1, "db_name": "shop", "collection_name": "books", "shards_num": 2,
            "schema": schema(&[]),
            "partition_backups": [
                {"partition_id": 2, "partition_name": "old", "segment_backups": [segment]},
                {"partition_id": 3, "partition_name": "empty"},
            ],
            "l0_segments": [{"segment_id": 11, "is_l0": true, "deltalogs": [listed(&level_zero)]}],
        },
        {"collection_id": 5, "collection_name": "odd", "schema": schema(&[json!({"name": "m", "data_type": 27})])},
        {"collection_id": 6, "collection_name": "blank", "schema": schema(&[])},
    ]});
    put(bucket.path("b/meta/full_meta.json"), meta.to_string());
    let backup = |name: &str| Import::new(bucket.path("b")).collection(name);

    let (collection, imported, _folder) = import(backup("shop.books"));
    assert_eq!(counts(&imported), [3, 0, 2, 0, 1]);
    assert_eq!([10, 20, 30].map(|time| texts_at(&collection, time)), ["abc", "bc", "c"]);
    assert_eq!(collection.partitions(), ["_default", "empty", "old"]);
    assert_eq!(collection.schema().shards(), 2);
    assert_eq!(counts(&import(backup("blank")).1), [0; 5]);

    let refusal = |name| backup(name).run(bucket.path("target")).unwrap_err().to_string();
    assert!(refusal("odd").contains("the type MOL is not supported; to import the other fields"));
    let choices = refusal("boks");
    assert!(choices.contains("no collection \"boks\""), "{choices}");
    assert!(choices.contains("\nshop.books  live      3       2  "), "{choices}");
    fs::remove_file(bucket.path(&level_zero)).unwrap();
    assert!(refusal("books").contains("segment 11 is listed as live, but its log 13 is missing"));
}

#[test]
fn a_field_added_part_way_fills_the_earlier_rows() {
    let (bucket, added) = (Bucket::new(), field(103, DataType::Int64).nullable());
    let meta = field(102, DataType::Json);
    for (segment, key) in [("10", 1), ("11", 2), ("11", 3)] {
        let segment = format!("insert_log/1/2/{segment}");
        bucket.rows(&segment, &[(key, "a", 10)]);
        bucket.column(&segment, &meta, texts([r#"{"free":1}"#]));
    }
    bucket.column("insert_log/1/2/11", &added, ints([33]));

    // As Milvus describes it: without `$meta`, whose id lies in the gap.
    let late =
        json!({"fieldID": 103, "name": "n", "data_type": 5, "nullable": true, "default_value": 7});
    let mut given = schema(&[late]);
    given["enable_dynamic_field"] = true.into();
    let (collection, imported, _folder) = import(bucket.import(&given));
    assert_noted(&imported, "get NULL or the default: n");
    let row = |id, n| json!({"id": id, "text": "a", "n": n, "free": 1});
    assert_eq!(live_rows(&collection), [row(1, 7), row(2, 7), row(3, 33)]);

    let (collection, imported, _folder) = import(Import::new(&bucket.folder));
    assert_noted(&imported, "guessed that field 100 is the key");
    let guessed: Vec<_> =
        live_rows(&collection).iter().map(|row| row["field_103"].clone()).collect();
    assert_eq!(json!(guessed), json!([null, null, 33]));
}

#[test]
fn storage_v2_groups_align_by_position_and_tell_their_types() {
    let bucket = Bucket::new();
    let cells = |cell: &[u8]| Arc::new(BinaryArray::from(vec![cell; 5])) as ArrayRef;
    for (segment, first) in [(10, 0), (11, 5)] {
        let (keys, group) = (ints(first..first + 5), |id| format!("insert_log/1/2/{segment}/{id}"));
        bucket.packed(
            &group(0),
            3,
            &[(100, "id", keys.clone()), (0, "RowID", keys), (1, "Timestamp", ints([9; 5]))],
        );
        let mut scalars = vec![
            (101, "text", texts(["a", "b", "c", "d", "e"])),
            (102, "$meta", cells(br#"{"free":1}"#)),
            (103, "nums", cells(&[0x1A, 4, 0x0A, 2, 1, 2])),
        ];
        let late = Int8Array::from(vec![None, None, None, None, Some(8)]);
        scalars.extend((segment == 11).then_some((106, "late", Arc::new(late) as ArrayRef)));
        bucket.packed(&group(1), 2, &scalars);
        for keys in [first..first + 1, first + 1..first + 5] {
            let vectors =
                FixedSizeBinaryArray::try_from_iter(keys.map(|key| (key as f32).to_le_bytes()));
            bucket.packed(&group(104), 4, &[(104, "vec", Arc::new(vectors.unwrap()))]);
        }
        bucket.packed(&group(105), 5, &[(105, "sparse", cells(&[7, 0, 0, 0, 0, 0, 0x80, 0x3F]))]);
    }
    let (collection, _, _folder) = import(Import::new(&bucket.folder));
    let row = |id: usize| {
        json!({
            "id": id, "text": (["a", "b", "c", "d", "e"][id % 5]), "free": 1, "nums": [1, 2],
            "vec": [id as f32], "sparse": {"7": 1.0}, "late": (id == 9).then_some(8),
        })
    };
    assert_eq!(live_rows(&collection), (0..10).map(row).collect::<Vec<_>>());

    bucket.packed("insert_log/1/2/11/105", 1, &[(105, "sparse", cells(&[]))]);
    let refusal = Import::new(&bucket.folder).run(tempfile::tempdir().unwrap()).unwrap_err();
    assert!(refusal.to_string().contains("segment 11 has column groups with unequal"), "{refusal}");
}

#[test]
fn values_that_an_insert_would_refuse_are_imported() {
    let (bucket, segment) = (Bucket::new(), "insert_log/1/2/10");
    bucket.rows(segment, &[(1, "longer than allowed", 10), (2, "", 10)]);
    bucket.column(segment, &field(102, DataType::Json), texts(["", r#"{"n":1}"#]));
    let floats = Float32Array::from(vec![f32::NAN, f32::INFINITY]);
    bucket.column(segment, &field(103, DataType::Float), Arc::new(floats));
    let mut given =
        schema(&[json!({"name": "doc", "data_type": 23}), json!({"name": "x", "data_type": 10})]);
    given["fields"][1]["max_length"] = 2.into();

    let (collection, _, _folder) = import(bucket.import(&given));
    collection.compaction().force().run().unwrap();
    let expected = [
        json!({"id": 1, "text": "longer than allowed", "doc": "", "x": "NaN"}),
        json!({"id": 2, "text": "", "doc": {"n": 1}, "x": "Infinity"}),
    ];
    assert_eq!(live_rows(&collection), expected);
    let filter = Filter::parse("doc['n'] == 1").unwrap();
    assert_eq!(ids(collection.snapshot().unwrap().query().filter(filter)), [2]);
}

#[test]
fn generated_keys_go_on_after_the_imported_ones_unless_they_are_text() {
    let bucket = Bucket::new();
    bucket.rows("insert_log/1/2/10", &[(500, "a", 10)]);
    let mut given = schema(&[]);
    given["auto_id"] = true.into();
    let (collection, _, _folder) = import(bucket.import(&given));
    let row = ebbstore::arrow::array::RecordBatch::try_from_iter([("text", texts(["b"]))]).unwrap();
    assert!(collection.write().insert(&row).unwrap().generated_keys().eq([501]));

    given["fields"][0]["is_primary_key"] = false.into();
    given["fields"][1]["is_primary_key"] = true.into();
    assert_noted(&import(bucket.import(&given)).1, "VARCHAR keys are not generated");
}

#[test]
#[cfg(unix)]
fn deletes_behind_a_link_to_a_folder_are_found() {
    let (bucket, elsewhere) = (Bucket::new(), Bucket::new());
    bucket.rows("insert_log/1/2/10", &[(1, "a", 10)]);
    elsewhere.deletes("1/2/10", &[(1, 20)]);
    std::os::unix::fs::symlink(elsewhere.path(""), bucket.path("delta_log")).unwrap();
    assert_eq!(counts(&import(bucket.import(&schema(&[]))).1), [1, 0, 1, 0, 0]);
}

#[test]
fn an_export_s_default_partition_is_guessed_and_bare_names_are_not_taken_in_silence() {
    let bucket = Bucket::new();
    bucket.rows("insert_log/1/1/10", &[(1, "a", 10)]);
    bucket.rows("insert_log/1/2/11", &[(2, "b", 10)]);
    let mut renamed = schema(&[]);
    renamed["partitions"] = json!(["_default", "cold"]);
    let (collection, imported, _folder) = import(bucket.import(&renamed));
    assert_eq!(collection.partitions(), ["_default", "partition_2"]);
    assert_noted(&imported, "an object of names and ids");
}
