//! A manifest that is lost, damaged or out of date.

use std::sync::Arc;
use std::time::Duration;

use ebbstore::arrow::array::{Array, RecordBatch, record_batch};
use ebbstore::arrow::datatypes as arrow_schema;
use ebbstore::compaction::{Executor, Policy};
use ebbstore::{Collection, DataType, ErrorKind, Field, ManualClock, Schema};

use super::memory::Memory;
use super::sample::{self, keys, options, rows};
use super::{LIVE, flip, live, open, problems, read, repair};

fn without(memory: &Memory, folders: &[&str]) -> Memory {
    let copy = memory.copy();
    folders.iter().for_each(|folder| copy.remove_all(folder));
    copy
}

/// Checks that the collection is refused without its manifest, and then repaired to the same rows,
/// with and without its receipt. Returns both results.
fn survives_loss(memory: &Memory) -> [Memory; 2] {
    let expected = (read(memory).unwrap(), live(memory));
    [&["manifest/"][..], &["manifest/", "receipt/"]].map(|lost| {
        let memory = without(memory, lost);
        for refusal in [options().open(memory.location()).unwrap_err(), read(&memory).unwrap_err()]
        {
            assert_eq!((refusal.kind(), refusal.file()), (ErrorKind::Corrupt, Some("manifest")));
        }
        let losses = repair(&memory);
        assert_eq!(losses.is_empty(), lost.len() == 1, "{losses:?}");
        assert_eq!((read(&memory).unwrap(), live(&memory)), expected, "without {lost:?}");
        memory
    })
}

/// Puts back the data files that `memory` has lost since `earlier`, as if none had been collected.
fn litter(memory: &Memory, earlier: &Memory) {
    let data = without(earlier, &["manifest/", "receipt/", "wal/"]);
    memory.files().extend(data.files().clone());
}

fn compact(collection: &Collection) {
    collection.compaction().force().run().unwrap();
}

#[test]
fn a_lost_manifest_is_rebuilt_with_and_without_an_unflushed_log() {
    let memory = sample::stored();
    let [exact, inferred] = survives_loss(&memory);
    assert_eq!(open(&exact).segments(), open(&memory).segments());
    assert_eq!(open(&exact).partitions(), ["_default", "other"]);
    assert_eq!(open(&inferred).partitions(), ["_default", "recovered_2"]);
    open(&memory).flush().unwrap();
    for repaired in survives_loss(&memory) {
        let collection = open(&repaired);
        assert!(
            collection.insert(&rows(&[2], "newer")).unwrap() > open(&memory).service_timestamp()
        );
        collection.flush().unwrap();
        assert_eq!(live(&repaired), LIVE.replace("2 third", "2 newer"));
    }
}

#[test]
fn a_damaged_or_missing_checkpoint_or_edit_is_rebuilt() {
    let memory = sample::stored();
    let collection = open(&memory);
    collection.alter(|schema| schema.property("weight", "x".repeat(2000))).unwrap();
    collection.create_partition("third").unwrap();
    collection.write().partition("third").insert(&rows(&[9], "last")).unwrap();
    collection.flush().unwrap();
    let chain = memory.paths("manifest/");
    assert!(chain.len() >= 3, "{chain:?}");
    for (path, damage) in
        chain.iter().flat_map(|path| [flip, Memory::remove_all].map(|how| (path, how)))
    {
        let memory = memory.copy();
        damage(&memory, path);
        // Any other commit may have lost its receipt.
        let others = chain.iter().filter(|other| *other != path).take(1);
        others.for_each(|other| memory.remove_all(&other.replace("manifest/", "receipt/")));
        assert_eq!(read(&memory).unwrap_err().kind(), ErrorKind::Corrupt);
        assert_eq!(problems(&memory).len(), 1);
        assert_eq!(repair(&memory), [""; 0]);
        assert_eq!((live(&memory), open(&memory).segments()), (LIVE.into(), collection.segments()));
    }
}

#[test]
fn a_lost_receipt_is_made_good_by_the_next_commit() {
    let memory = sample::stored();
    open(&memory).alter(|schema| schema.property("weight", "x".repeat(2000))).unwrap();
    memory.remove_all("receipt/");
    open(&memory).create_partition("third").unwrap();
    let [exact, _] = survives_loss(&memory);
    assert_eq!(open(&exact).partitions(), ["_default", "other", "third"]);
}

#[test]
fn a_changed_schema_is_kept() {
    let memory = sample::stored();
    let collection = open(&memory);
    let added = Field::new("score", DataType::Int32).nullable().with_default(7);
    // Key 10 has expired, and must stay so under the new rule.
    let schema = collection.alter(|s| s.without_expiry().ttl(Duration::from_secs(99)).field(added));
    let exact = without(&memory, &["manifest/"]);
    repair(&exact);
    assert_eq!(open(&exact).schema(), *schema.as_ref().unwrap());
    collection.insert(&rows(&[20], "altered")).unwrap();
    collection.flush().unwrap();
    assert_eq!(live(&memory), format!("{LIVE}, 20 altered"));
    for repaired in survives_loss(&memory) {
        assert_eq!(open(&repaired).schema(), *schema.as_ref().unwrap());
    }
}

#[test]
fn fields_and_partitions_that_only_the_log_knows_are_kept() {
    let memory = sample::stored();
    let collection = open(&memory);
    let added = [("doc", DataType::Json), ("tags", DataType::Array(Box::new(DataType::Int8)))];
    for (name, data_type) in added {
        collection.alter(|schema| schema.field(Field::new(name, data_type).nullable())).unwrap();
    }
    collection.create_partition("third").unwrap();
    let (base, doc) = (rows(&[11], "wide"), record_batch!(("doc", Utf8, ["[1]"])).unwrap());
    let columns = [&base, &doc].into_iter().flat_map(|batch| {
        let names = batch.schema_ref().fields().iter().map(|field| field.name());
        names.zip(batch.columns().iter().cloned())
    });
    let wide = RecordBatch::try_from_iter(columns).unwrap();
    collection.write().partition("third").insert(&wide).unwrap();
    let [_, inferred] = survives_loss(&memory);
    assert_eq!(read(&inferred).unwrap()["doc"].null_count(), 7);
    assert_eq!(open(&inferred).schema().fields(), collection.schema().fields());
}

#[test]
fn replaced_segments_that_lie_about_stay_replaced() {
    let memory = sample::stored();
    let collection = open(&memory);
    collection.alter(|schema| schema.retention(Duration::ZERO)).unwrap();
    let mut generations = Vec::new();
    for (rewritten, deleted) in [(5, 4), (7, 3), (11, 8)] {
        collection.insert(&rows(&[rewritten], "newer")).unwrap();
        collection.delete(&keys(&[deleted])).unwrap();
        collection.flush().unwrap();
        generations.push(memory.copy());
        compact(&collection);
    }
    assert_eq!(live(&memory), "2 third, 5 newer, 7 newer, 9 last, 11 newer");
    // Each set of generations, so also those with a gap in the lineage.
    for set in 0..8 {
        let littered = memory.copy();
        let chosen = generations.iter().enumerate().filter(|(at, _)| set >> at & 1 == 1);
        chosen.for_each(|(_, earlier)| litter(&littered, earlier));
        survives_loss(&littered);
    }
}

#[test]
fn a_compaction_that_never_committed_brings_nothing_back() {
    let memory = sample::stored();
    let small = options().policy(Policy::default().max_segment_bytes(100));
    let collection = small.open(memory.location()).unwrap();
    collection.flush().unwrap();
    let mut outputs = Vec::new();
    for plan in collection.compaction().force().plan().unwrap() {
        // Two attempts at each.
        for _ in 0..2 {
            let outcome = Executor::new(collection.storage()).execute(&plan).unwrap();
            outputs.extend(outcome.segments().map(|info| info.paths()));
        }
    }
    assert!(outputs.len() > 4, "no job has several outputs");
    // This delete is recorded only against the inputs.
    collection.insert(&rows(&[5], "newer")).unwrap();
    collection.flush().unwrap();
    survives_loss(&memory);
    for paths in outputs {
        // A crash can leave any output without a binlog, or its description.
        for lost in [&paths[2], paths.last().unwrap()] {
            survives_loss(&without(&memory, &[lost]));
        }
    }
}

#[test]
fn a_write_that_never_committed_stays_undone() {
    let memory = sample::stored();
    let direct = options().memory_budget(1 << 16);
    let large = rows(&[4, 12], &"x".repeat(20_000));
    // A flush, and then a write that skips the log, each stopped just before its commit.
    let flushed = memory.copy();
    open(&flushed).flush().unwrap();
    litter(&memory, &flushed);
    let inferred = without(&memory, &["manifest/", "receipt/"]);
    repair(&inferred);
    assert_eq!(live(&inferred), LIVE);

    let collection = direct.open(flushed.location()).unwrap();
    // Leases the ids that the write will use.
    drop(collection.compaction().force().plan().unwrap());
    let before = flushed.copy();
    collection.insert(&large).unwrap();
    assert!(flushed.paths("wal/").iter().all(|path| flushed.files()[path].is_empty()));
    litter(&before, &flushed);
    let later = options().clock(Arc::new(ManualClock::new(sample::NOW + 5000)));
    later.open(before.location()).unwrap().insert(&rows(&[9], "last")).unwrap();
    assert_eq!(live(&before), LIVE);
    survives_loss(&before);
    // Its deletes are now older than the last flush.
    open(&before).flush().unwrap();
    let exact = without(&before, &["manifest/"]);
    repair(&exact);
    assert_eq!(live(&exact), LIVE);
}

#[test]
fn an_old_manifest_put_back_is_refused_and_nothing_is_collected() {
    let memory = sample::stored();
    let old = memory.copy();
    let collection = open(&memory);
    collection.delete(&keys(&[2])).unwrap();
    compact(&collection);
    collection.insert(&rows(&[11], "after")).unwrap();
    let expected = live(&memory);
    for folders in [&["manifest/"][..], &["manifest/", "receipt/"]] {
        let memory = without(&memory, folders);
        for path in folders.iter().flat_map(|folder| old.paths(folder)) {
            memory.files().insert(path.clone(), old.files()[&path].clone());
        }
        let before = memory.files().clone();
        let collected = options().open(memory.location()).and_then(|old| old.collect_garbage());
        let refusal = collected.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Corrupt);
        assert_eq!(refusal.file(), old.paths("manifest/").last().map(String::as_str));
        assert!(read(&memory).is_err());
        assert!(*memory.files() == before);
        repair(&memory);
        assert_eq!(live(&memory), expected);
        assert_eq!(open(&memory).partitions(), ["_default", "other"]);
    }
}

#[test]
fn an_old_manifest_within_one_lease_of_ids_is_found_out_by_the_log() {
    let memory = Memory::default();
    let collection =
        options().create(memory.location(), &sample::schema().build().unwrap()).unwrap();
    collection.insert(&rows(&[11], "early")).unwrap();
    collection.flush().unwrap();
    let old = memory.copy();
    sample::write(&collection);
    let rolled_back = without(&memory, &["manifest/", "receipt/"]);
    rolled_back.files().extend(old.files().clone());
    assert!(options().open(rolled_back.location()).is_err());
    repair(&rolled_back);
    assert_eq!(live(&rolled_back), format!("{LIVE}, 11 early"));
}

#[test]
fn generated_keys_go_on_past_those_in_the_segments() {
    let schema = Schema::builder().key(Field::new("id", DataType::Int64)).auto_id();
    let schema = schema.field(Field::new("text", DataType::VarChar)).build().unwrap();
    let (memory, row) = (Memory::default(), record_batch!(("text", Utf8, ["a"])).unwrap());
    let collection = options().create(memory.location(), &schema).unwrap();
    collection.insert(&row).unwrap();
    collection.flush().unwrap();
    for repaired in survives_loss(&memory) {
        open(&repaired).insert(&row).unwrap();
        assert_eq!(live(&repaired), "1 a, 2 a");
    }
}
