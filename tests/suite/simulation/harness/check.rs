//! What must be true of snapshots and of the files on disk.

use std::collections::BTreeSet;
use std::ops::Range;

use ebbstore::arrow::array::AsArray;
use ebbstore::arrow::datatypes::Int64Type;
use ebbstore::binlog::Binlog;
use ebbstore::segment::LogKind;
use ebbstore::{Collection, ErrorKind, Metric, Query, Result, Search, Snapshot, Timestamp};

use super::history::Setup;
use super::model::{GENERATED, KEYS, Model, Row, SECOND};
use super::table::{DIMENSION, key_at, partition_name, rows_of};

fn scan(query: Query) -> Vec<Row> {
    rows_of(&query.collect().expect("a scan failed"))
}

/// The clock, and whether timestamps can be trusted to show its time.
#[derive(Clone, Copy)]
pub struct Reading {
    pub clock: i64,
    pub was_put_back: bool,
}

#[track_caller]
fn assert_same(what: &str, found: &[Row], expected: &[Row]) {
    let only_in = |these: &[Row], others: &[Row]| -> Vec<Row> {
        these.iter().filter(|row| !others.contains(row)).take(3).copied().collect()
    };
    assert!(
        found == expected,
        "{what} gives {} rows, not {}\nwrongly there: {:?}\nmissing: {:?}",
        found.len(),
        expected.len(),
        only_in(found, expected),
        only_in(expected, found),
    );
}

/// Those models that agree with a snapshot's metadata, cut back to its last write.
pub fn matching<'a>(
    setup: &Setup,
    (collection, snapshot): (&Collection, &Snapshot),
    models: impl IntoIterator<Item = &'a Model>,
) -> Vec<Model> {
    let (schema, partitions) = (snapshot.schema(), collection.partitions());
    let agrees = |model: &Model| {
        let own = setup.schema(model.settings).build().unwrap();
        model.partitions.iter().map(|p| partition_name(*p)).eq(&partitions)
            && own.fields() == schema.fields()
            && own.properties().eq(schema.properties())
    };
    let mut found = Vec::new();
    for model in models.into_iter().filter_map(|model| model.through(snapshot.last_write())) {
        if !found.contains(&model) && agrees(&model) {
            found.push(model);
        }
    }
    assert!(!found.is_empty(), "no history leads to {snapshot:?}, {partitions:?}, {schema:?}");
    found
}

/// Checks the present rows, and keeps the models that explain them.
pub fn present(snapshot: &Snapshot, models: &mut Vec<Model>, clock: i64) -> Result<()> {
    let found = rows_of(&snapshot.query().in_key_order().collect()?);
    shows_present(&found, models, clock);
    Ok(())
}

/// As [`present`], for rows in order of key that have been read.
pub fn shows_present(found: &[Row], models: &mut Vec<Model>, clock: i64) {
    keep_explaining("a read of the present", found, models, |model| {
        Some(model.present_rows(clock))
    });
    models.iter_mut().for_each(|model| model.note_missing(found, clock));
}

/// Keeps the models whose rows are those found, or that cannot say.
#[track_caller]
fn keep_explaining(
    what: &str,
    found: &[Row],
    models: &mut Vec<Model>,
    rows: impl Fn(&Model) -> Option<Vec<(u8, Row)>>,
) {
    let owed = |model: &Model| rows(model).map(|rows| model.owed(rows, found));
    let last = owed(&models[models.len() - 1]);
    models.retain(|model| owed(model).is_none_or(|owed| owed == found));
    if models.is_empty() {
        assert_same(what, found, &last.unwrap());
    }
}

/// Checks every kind of read of the present, and reads at other times.
pub fn everything(setup: &Setup, snapshot: &Snapshot, models: &mut Vec<Model>, reading: Reading) {
    let clock = reading.clock;
    present(snapshot, models, clock).expect("a scan failed");
    let rows = models[0].present_rows(clock);
    let all: Vec<_> = rows.iter().map(|(_, row)| *row).collect();
    let mut stored = scan(snapshot.query());
    stored.sort();
    assert_same("a scan in storage order", &stored, &all);
    stored.reverse();
    let mut backwards = scan(snapshot.query().descending());
    assert_same("a scan backwards", &backwards, &stored);
    backwards.reverse();
    backwards.sort_by_key(|row| std::cmp::Reverse(row.hits));
    backwards.truncate(5);
    assert_same(
        "the top rows",
        &scan(snapshot.query().order_by("hits").descending().limit(5)),
        &backwards,
    );
    let named: Vec<_> = all.iter().copied().filter(|row| row.key != GENERATED).collect();
    assert_same("a get", &rows_of(&snapshot.get_many(&setup.keys(0..KEYS)).unwrap()), &named);
    assert_eq!(snapshot.count().unwrap(), all.len() as u64, "the count");
    if setup.has_vectors {
        stored.sort_by_key(|row| row.serial);
        let origin = vec![0f32; DIMENSION as usize];
        let nearest = snapshot.query().search(&Search::near(origin).metric(Metric::L2).top(3));
        assert_same("a search", &rows_of(&nearest.unwrap()[0]), &stored[..stored.len().min(3)]);
    }
    for &partition in models[0].partitions.iter().skip(1) {
        let own: Vec<_> = rows.iter().filter(|row| row.0 == partition).map(|row| row.1).collect();
        let query = snapshot.query().partitions([partition_name(partition)]);
        assert_same("a scan of a partition", &scan(query.in_key_order()), &own);
    }

    let first = snapshot.oldest_readable();
    let writes: Vec<_> = models[0].write_times().filter(|at| *at >= first).collect();
    let some_write = writes.get(clock as usize / 7 % writes.len().max(1)).copied();
    let before = |at: Timestamp| Timestamp::from_raw(at.raw().saturating_sub(1));
    let ahead = Timestamp::from_unix_micros(clock + 4 * SECOND);
    for at in [ahead, before(first)].into_iter().chain(some_write).chain(some_write.map(before)) {
        past(setup, snapshot, models, reading, at);
    }
    oldest(setup, snapshot, models, reading);
}

/// Checks the oldest readable time, and the first write from there on.
pub fn oldest(setup: &Setup, snapshot: &Snapshot, models: &mut Vec<Model>, reading: Reading) {
    let oldest = snapshot.oldest_readable();
    let first_write = models[0].write_times().find(|at| *at > oldest);
    for at in [oldest].into_iter().chain(first_write.filter(|_| reading.was_put_back)) {
        past(setup, snapshot, models, reading, at);
    }
}

/// Checks a read as of a time, and keeps the models that explain it.
fn past(
    setup: &Setup,
    snapshot: &Snapshot,
    models: &mut Vec<Model>,
    reading: Reading,
    at: Timestamp,
) {
    if at < snapshot.oldest_readable() {
        return assert_eq!(snapshot.as_of(at).unwrap_err().kind(), ErrorKind::HistoryGone);
    }
    let found = scan(snapshot.as_of(at).unwrap().query().in_key_order());
    let shows_the_clock = !reading.was_put_back && !setup.has_host;
    keep_explaining(&format!("a read as of {}", at.raw()), &found, models, |model| {
        let shown = || model.time_shown_by(at).filter(|_| shows_the_clock);
        model.time_of_write(at).or_else(shown).map(|time| model.rows_at(time))
    });
}

/// Checks that every file that the manifest names is there whole, and returns the other files.
pub fn files(collection: &Collection) -> Vec<String> {
    let storage = collection.storage();
    let mut others: BTreeSet<_> = storage.list("").unwrap().into_iter().map(|f| f.0).collect();
    for segment in collection.segments() {
        for path in segment.paths() {
            assert!(others.remove(&path), "the manifest names {path}, which is missing");
        }
        for log in segment.logs() {
            let crc32 = crc32fast::hash(&storage.read(&log.path).unwrap());
            assert_eq!(crc32, log.crc32, "{} is not whole", log.path);
        }
    }
    others.into_iter().collect()
}

/// Whether a manifest has field 4, which names the checkpoint of an edit.
pub fn is_edit(manifest: &[u8]) -> bool {
    let mut rest = &manifest[12..];
    // The fields before it each have a length, as a varint.
    while let [0x0A | 0x12 | 0x1A, after_tag @ ..] = rest {
        let digits = 1 + after_tag.iter().position(|byte| byte & 0x80 == 0).unwrap();
        let length = after_tag[..digits]
            .iter()
            .rev()
            .fold(0, |high, byte| high << 7 | usize::from(byte & 0x7F));
        rest = &after_tag[digits + length..];
    }
    rest.first() == Some(&0x20)
}

/// Checks what a collection of garbage has left, when no snapshot or plan is held. `faults` are all
/// that the disk has had.
pub fn no_leftovers(collection: &Collection, faults: u64) {
    let mut others = files(collection);
    others.retain(|path| !["lock", "backups/", "duties/"].iter().any(|own| path.starts_with(own)));
    // The last checkpoint, the edits since, and at most a receipt for each.
    let manifests: Vec<_> = others.extract_if(.., |path| path.starts_with("manifest/0")).collect();
    let storage = collection.storage();
    let edits: Vec<_> =
        manifests.iter().map(|path| is_edit(&storage.read(path).unwrap())).collect();
    assert!(
        !edits[0] && !edits[1..].contains(&false),
        "old manifests are left over: {manifests:?}"
    );
    others.retain(|path| !manifests.contains(&path.replace("receipt/", "manifest/")));
    // The start of the log, and at most one file that a crash left without a record. A flush that
    // fails leaves an empty one too, until the next that succeeds.
    let logs: Vec<_> = others.extract_if(.., |path| path.starts_with("wal/")).collect();
    let empty = logs.iter().filter(|path| storage.read(path).unwrap().is_empty()).count();
    let logs = logs.len() - empty.min(faults as usize);
    let is_flushed = collection.flushed_timestamp() == collection.service_timestamp();
    assert!(!is_flushed || logs <= 2, "{logs} log files are left over");
    assert!(others.is_empty(), "these files are left over: {others:?}");
}

/// Checks that no row is stored which was dead a retention and a purge deadline ago.
pub fn purged(snapshot: &Snapshot, models: &[Model], clock: i64) {
    let overdue: Vec<_> = models.iter().map(|model| model.overdue(clock)).collect();
    let stored =
        |name| Vec::from_iter(snapshot.segments().iter().flat_map(|own| own.column(name).unwrap()));
    for (texts, hits) in stored("text").into_iter().zip(stored("hits")) {
        for (text, &hits) in
            texts.as_string::<i32>().iter().zip(hits.as_primitive::<Int64Type>().values())
        {
            let serial = text.unwrap().parse().unwrap();
            assert!(
                !overdue.iter().all(|all| all.contains(&(serial, hits))),
                "row {serial} is stored past its purge deadline"
            );
        }
    }
}

/// Checks that no row and no delete of some keys is stored, in a segment or in the log.
pub fn erased(collection: &Collection, keys: &Range<u8>) {
    let (snapshot, storage) = (collection.snapshot().unwrap(), collection.storage());
    let mut stored: Vec<_> =
        snapshot.segments().iter().flat_map(|s| s.column("id").unwrap()).collect();
    for log in collection.segments().iter().flat_map(|segment| segment.logs()) {
        if log.kind == LogKind::Delta {
            let binlog = Binlog::parse(storage.read(&log.path).unwrap()).unwrap();
            stored.push(binlog.read_deletes().unwrap().keys().clone());
        }
    }
    for column in stored {
        let left = (0..column.len()).map(|at| key_at(&column, at)).find(|key| keys.contains(key));
        assert_eq!(left, None, "an erased key is still stored");
    }
    assert_eq!(collection.flushed_timestamp(), collection.service_timestamp());
}
