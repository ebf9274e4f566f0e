//! A child of `fork` that uses the handle of its parent.

use std::io::Read;

use ebbstore::{Collection, ErrorKind};

use super::{Child, child_folder, say};
use crate::support::*;

#[test]
#[ignore = "runs as a child of another test"]
#[expect(unsafe_code)]
fn child_that_forks() {
    let Some(folder) = child_folder() else { return };
    let collection = Collection::create(&folder, &fields().build().unwrap()).unwrap();
    collection.insert(&rows([1], "")).unwrap();
    let (mut hearing, telling) = std::io::pipe().unwrap();
    // SAFETY: no other thread of this process is in a call of the crate or of the test harness.
    let is_parent = unsafe { libc::fork() } != 0;
    if is_parent {
        collection.insert(&rows([2], "")).unwrap();
        std::mem::forget(collection);
        return drop(telling);
    }
    drop(telling);
    hearing.read_to_end(&mut Vec::new()).unwrap();
    let refusal = collection.insert(&rows([3], "")).unwrap_err();
    drop(collection);
    say(refusal.kind() == ErrorKind::MustReopen && !refusal.is_in_doubt());
    std::process::exit(0);
}

#[test]
fn a_child_writes_nothing_over_what_its_parent_has_logged_since() {
    let folder = tempfile::tempdir().unwrap();
    let mut child = Child::spawn("processes::forked::child_that_forks", folder.path());
    assert_eq!(child.hear().unwrap(), "true");
    let reader = Collection::open_read_only(&folder).unwrap();
    assert_eq!(ids(reader.snapshot().unwrap().query()), [1, 2]);
}
