//! Several steps as one write.

use std::collections::{BTreeMap, BTreeSet};

use ebbstore::repair::{Repair, verify};
use ebbstore::{ErrorKind, Filter, Timestamp, WriteBatch};

use crate::support::{Fixture, contents, fields, ids, keys, rows};
use crate::updates::{small, texts};

#[test]
fn each_step_sees_those_before_it_and_all_have_one_timestamp() {
    // In units of `size` keys, so that the same batch is logged, and is spilled.
    for (size, shards) in [(2, 1), (1500, 1), (1500, 2)] {
        let unit = |number: i64| number * size..(number + 1) * size;
        let fixture = Fixture::with_options(fields().shards(shards), small());
        fixture.create_partition("cold").unwrap();
        fixture.seal(&rows(0..3 * size, "old"));
        let (before, follower) = (fixture.live(), fixture.follower());

        let mut batch = WriteBatch::new();
        batch.delete(&keys(unit(0).chain(unit(1)))).update(&texts(unit(0), "missing"));
        batch.insert_into("cold", &rows(unit(1), "back")).insert(&rows(3 * size..6 * size, "new"));
        batch.update(&texts(unit(4), "doomed")).delete(&keys(unit(5)));
        batch.delete_where(&Filter::field("text").eq("doomed"));
        let edited = texts([0], "edited").project(&[1]).unwrap();
        batch.update_where(&Filter::field("text").is_in(["back", "old"]), &edited);
        let written = fixture.write().apply(&batch).unwrap();
        assert_eq!((written.rows(), written.missing()), (11 * size as u64, size as u64));
        assert_eq!(fixture.flushed_timestamp() == written.timestamp(), size > 2);

        let text = |id| (id, if unit(3).contains(&id) { "new" } else { "edited" }.to_owned());
        let after: BTreeMap<_, _> = (size..4 * size).map(text).collect();
        let snapshot = follower.snapshot().unwrap();
        let just_before = Timestamp::from_raw(written.timestamp().raw() - 1);
        assert_eq!(contents(&snapshot.as_of(just_before).unwrap()), before);
        assert_eq!(contents(&snapshot), after);
        assert_eq!(ids(snapshot.query().partitions(["cold"])), Vec::from_iter(unit(1)));
        assert_eq!(fixture.files("scratch"), []);
        assert!(verify(&fixture.folder).unwrap().is_sound());

        // Nothing but the segments and the log is needed to tell what it did.
        let Fixture { collection, options, folder, .. } = fixture;
        drop((collection, follower, snapshot));
        for records in ["manifest", "receipt"] {
            std::fs::remove_dir_all(folder.path().join(records)).unwrap();
        }
        Repair::plan(&folder).unwrap().apply().unwrap();
        let repaired = options.open(&folder).unwrap();
        assert_eq!(contents(&repaired.snapshot().unwrap()), after);
        repaired.compaction().force().run().unwrap();
        assert_eq!(contents(&repaired.snapshot().unwrap()), after);
    }
}

#[test]
fn a_step_that_fails_undoes_those_before_it() {
    for count in [2, 5000] {
        let fixture = Fixture::with_options(fields(), small());
        fixture.insert(&rows([-1], "a")).unwrap();
        let mut batch = WriteBatch::new();
        batch
            .delete(&keys([-1]))
            .insert(&rows(0..count, "b"))
            .insert_into("nowhere", &rows([0], "c"));
        assert_eq!(fixture.write().apply(&batch).unwrap_err().kind(), ErrorKind::NotFound);
        assert_eq!(fixture.files("scratch"), []);
        fixture.insert(&rows([-2], "a")).unwrap();
        assert_eq!(fixture.reopen().live_ids(), [-2, -1]);
    }
}

#[test]
fn growing_segments_that_one_write_starts_have_ids_of_their_own() {
    let fixture = Fixture::new(fields().auto_id());
    let mut batch = WriteBatch::new();
    for name in ["a", "b", "c"] {
        fixture.create_partition(name).unwrap();
        batch.insert_into(name, &rows([0], name).project(&[1]).unwrap());
    }
    let written = fixture.write().apply(&batch).unwrap();
    assert_eq!(Vec::from_iter(written.generated_keys()), [1, 2, 3]);
    let snapshot = fixture.snapshot().unwrap();
    let segments: BTreeSet<_> = snapshot.segments().iter().map(|segment| segment.id()).collect();
    let counts = segments.iter().map(|&id| snapshot.query().segments([id]).count().unwrap());
    assert_eq!(Vec::from_iter(counts), [1, 1, 1]);
}
