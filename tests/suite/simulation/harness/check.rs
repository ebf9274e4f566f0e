//! What must be true of snapshots and of the files on disk.

use std::collections::BTreeSet;

use ebbstore::arrow::array::AsArray;
use ebbstore::{Collection, ErrorKind, Query, Result, Snapshot, Timestamp};

use super::history::Setup;
use super::model::{KEYS, Model, Row, SECOND, Time};
use super::table::{partition_name, rows_of};

fn scan(query: Query) -> Vec<Row> {
    rows_of(&query.collect().expect("a scan failed"))
}

fn expected(model: &Model, time: Time) -> Vec<Row> {
    model.rows_at(time).into_iter().map(|(_, row)| row).collect()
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
        model.horizon.order == snapshot.oldest_readable()
            && model.partitions.iter().map(|p| partition_name(*p)).eq(&partitions)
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
    let last = models[models.len() - 1].clone();
    models.retain(|model| expected(model, model.now(clock)) == found);
    if models.is_empty() {
        assert_same("a read of the present", &found, &expected(&last, last.now(clock)));
    }
    Ok(())
}

/// Checks every kind of read of the present, and reads at other times.
pub fn everything(setup: &Setup, snapshot: &Snapshot, models: &mut Vec<Model>, clock: i64) {
    present(snapshot, models, clock).expect("a scan failed");
    let (rows, now) = (models[0].rows_at(models[0].now(clock)), models[0].now(clock));
    let all = expected(&models[0], now);
    let mut stored = scan(snapshot.query());
    stored.sort();
    assert_same("a scan in storage order", &stored, &all);
    assert_same("a get", &rows_of(&snapshot.get_many(&setup.keys(0..KEYS)).unwrap()), &all);
    assert_eq!(snapshot.count().unwrap(), all.len() as u64, "the count");
    for &partition in models[0].partitions.iter().skip(1) {
        let own: Vec<_> = rows.iter().filter(|row| row.0 == partition).map(|row| row.1).collect();
        let query = snapshot.query().partitions([partition_name(partition)]);
        assert_same("a scan of a partition", &scan(query.in_key_order()), &own);
    }

    let oldest = snapshot.oldest_readable();
    let writes: Vec<_> = models[0].write_times().filter(|at| *at >= oldest).collect();
    let some_write = writes.get(clock as usize / 7 % writes.len().max(1)).copied();
    let before = |at: Timestamp| Timestamp::from_raw(at.raw().saturating_sub(1));
    let ahead = Timestamp::from_unix_micros(now.order.unix_micros() + 4 * SECOND);
    for at in [oldest, ahead].into_iter().chain(some_write).chain(some_write.map(before)) {
        past(snapshot, models, at);
    }
    past(snapshot, models, before(oldest));
}

/// Checks a read as of a time, and keeps the models that explain it.
pub fn past(snapshot: &Snapshot, models: &mut Vec<Model>, at: Timestamp) {
    if at < snapshot.oldest_readable() {
        return assert_eq!(snapshot.as_of(at).unwrap_err().kind(), ErrorKind::HistoryGone);
    }
    let found = scan(snapshot.as_of(at).unwrap().query().in_key_order());
    let last = expected(&models[models.len() - 1], Time::of(at));
    models.retain(|model| expected(model, Time::of(at)) == found);
    if models.is_empty() {
        assert_same(&format!("a read as of {}", at.raw()), &found, &last);
    }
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

/// Checks what a collection of garbage has left, when no snapshot or plan is held.
pub fn no_leftovers(collection: &Collection) {
    let mut others = files(collection);
    others.retain(|path| path != "lock");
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
    // At most the log file that the next write goes to, if a crash left it without a record.
    let logs = others.extract_if(.., |path| path.starts_with("wal/")).count();
    let is_flushed = collection.flushed_timestamp() == collection.service_timestamp();
    assert!(!is_flushed || logs <= 1, "{logs} log files are left over");
    assert!(others.is_empty(), "these files are left over: {others:?}");
}

/// Checks that no row is stored which was dead a retention and a purge deadline ago.
pub fn purged(snapshot: &Snapshot, models: &[Model], clock: i64) {
    let settings = models[0].settings;
    let Some(deadline) = settings.purge_within else { return };
    let overdue = |model: &Model| model.now(clock).seconds_earlier(settings.retention + deadline);
    let allowed: BTreeSet<_> = models.iter().flat_map(|m| m.serials_from(overdue(m))).collect();
    for column in snapshot.segments().iter().flat_map(|segment| segment.column("text").unwrap()) {
        for text in column.as_string::<i32>().iter().flatten() {
            let serial = text.parse().unwrap();
            assert!(allowed.contains(&serial), "row {serial} is stored past its purge deadline");
        }
    }
}
