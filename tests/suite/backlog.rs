//! Small writes that nobody reads for a while, and which are then unpacked together.

use std::collections::BTreeMap;

use ebbstore::{Collection, Durability, Options, Snapshot};

use crate::format_v1::every_type;
use crate::support::*;

fn unsynced() -> Options {
    Options::default().durability(Durability::Buffered)
}

#[test]
fn every_snapshot_has_the_writes_before_it_in_whatever_order_they_are_read() {
    let folder = tempfile::tempdir().unwrap();
    let schema = every_type::schema().build().unwrap();
    let collection = unsynced().create(&folder, &schema).unwrap();
    collection.create_partition("other").unwrap();
    let mut rng = fastrand::Rng::with_seed(7);
    let (mut model, mut unread) = (BTreeMap::new(), Vec::new());
    for _ in 0..300 {
        let some = Vec::from_iter((0..rng.usize(1..3)).map(|_| (rng.i64(0..40), rng.u8(..100))));
        match rng.usize(..10) {
            0 | 1 => {
                collection.delete(&keys(some.iter().map(|row| row.0))).unwrap();
                some.iter().for_each(|(key, _)| _ = model.remove(key));
            }
            kind => {
                let write =
                    collection.write().partition(if kind == 2 { "other" } else { "_default" });
                write.insert(&every_type::rows(&some)).unwrap();
                model.extend(some);
            }
        }
        if rng.usize(..8) == 0 {
            unread.push((collection.snapshot().unwrap(), Vec::from_iter(model.clone())));
        }
    }
    unread.push((collection.snapshot().unwrap(), Vec::from_iter(model.clone())));
    let replayed = Collection::open_read_only(&folder).unwrap().snapshot().unwrap();
    unread.push((replayed, Vec::from_iter(model)));

    rng.shuffle(&mut unread);
    for (snapshot, expected) in unread {
        let rows = every_type::rows(&expected);
        assert_eq!(snapshot.query().in_key_order().collect().unwrap().columns(), rows.columns());
        let found = snapshot.query().get_many(&keys(0..40)).unwrap();
        assert_eq!(found.columns(), rows.columns());
    }
}

#[test]
fn a_read_of_the_past_tells_apart_writes_that_were_unpacked_together() {
    let db = Fixture::with_options(fields(), unsynced());
    let times = Vec::from_iter((0..100).map(|id| db.insert(&rows([id], "")).unwrap()));
    let snapshot: Snapshot = db.snapshot().unwrap();
    for (id, time) in (0..).zip(times) {
        assert_eq!(ids(snapshot.as_of(time).unwrap().query()), Vec::from_iter(0..=id));
    }
}

#[test]
fn a_change_of_fields_a_flush_and_a_backup_each_take_in_the_writes_before_them() {
    let db = Fixture::with_options(fields(), unsynced());
    let write =
        |ids: std::ops::Range<i64>| ids.for_each(|id| _ = db.insert(&rows([id], "")).unwrap());
    write(0..5);
    db.alter(|schema| {
        schema.field(ebbstore::Field::new("added", ebbstore::DataType::Int64).nullable())
    })
    .unwrap();
    write(5..10);
    db.flush().unwrap();
    write(10..15);
    let copy = tempfile::tempdir().unwrap();
    db.backup(&copy).unwrap();
    let copied = Collection::open_read_only(&copy).unwrap().snapshot().unwrap();
    assert_eq!([db.live_ids(), ids(copied.query())], [(); 2].map(|()| Vec::from_iter(0..15)));
}
