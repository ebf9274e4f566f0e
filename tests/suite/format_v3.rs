//! The format promise for version 3. Never write `tests/data/format-v3` again.
//!
//! `history` is the collection that version 1 has. `patches` has what only version 3 can hold:
//! patch logs, folded and not, and each kind of part in the log.

use std::path::{Path, PathBuf};

use ebbstore::repair::verify;
use ebbstore::{Update, WriteBatch};

use crate::format_v1::{
    assert_goes_on, assert_history, assert_is_rebuilt, at_day, copy_of, write_history,
};
use crate::support::*;

fn stored(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/format-v3").join(name)
}

#[test]
#[ignore = "wrote tests/data/format-v3, and refuses to run while that exists"]
fn generate() {
    write_history(&stored("history"));

    let collection = at_day(0).create(stored("patches"), &with_hits().build().unwrap()).unwrap();
    let hit = |id| Update::keys(&keys([id])).add("hits", 1).set(&expiring_at(None));
    let texts = Vec::from_iter((0..20).map(long_text));
    collection
        .insert(&batch((0..).zip(&texts).map(|(id, text)| (id, &**text, Some(START + 10 * DAY)))))
        .unwrap();
    for id in [1; 8].into_iter().chain([2]) {
        collection.write().update_with(&hit(id)).and_then(|_| collection.compact()).unwrap();
    }
    let mut steps = WriteBatch::new();
    steps.update_with(&hit(3)).delete(&keys([2])).insert(&rows([20], "logged"));
    collection.write().apply(&steps).unwrap();
}

#[test]
fn its_history_reads_as_that_of_version_1() {
    for check in [assert_history, assert_goes_on, assert_is_rebuilt] {
        check(copy_of(&stored("history")));
    }
}

#[test]
fn its_patches_hold_the_same_values() {
    let folder = copy_of(&stored("patches"));
    let found = verify(&folder).unwrap();
    assert!(found.is_sound() && found.logged_writes == 1, "{found:?}");
    let collection = at_day(1000).open(&folder).unwrap();
    for _ in 0..2 {
        assert_eq!(ids(collection.snapshot().unwrap().query()), [1, 3, 20]);
        assert_eq!(hits(&collection), [8, 1, 0].map(Some));
        collection.compaction().force().run().unwrap();
    }
}
