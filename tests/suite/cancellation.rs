//! Work that is cancelled fails as a whole, and leaves the handle usable.

use ebbstore::{Cancellation, ErrorKind, Filter, Result};

use crate::support::{Fixture, fields, rows};

#[test]
fn cancelled_work_changes_nothing_and_can_be_done_again() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows(0..50, "a"));
    fixture.seal(&rows(25..75, "b"));
    let (before, filter) = (fixture.live(), Filter::parse("id % 2 == 0").unwrap());
    let elsewhere = tempfile::tempdir().unwrap();
    let jobs: [(_, &dyn Fn() -> Result<()>); 6] = [
        ("count", &|| fixture.snapshot()?.query().filter(filter.clone()).count().map(drop)),
        ("scan", &|| fixture.snapshot()?.query().in_key_order().collect().map(drop)),
        ("verify", &|| ebbstore::repair::verify(&fixture.folder).map(drop)),
        ("backup", &|| fixture.backup(&elsewhere).map(drop)),
        ("compact", &|| fixture.compaction().force().run().map(drop)),
        ("delete", &|| fixture.write().delete_where(&filter).map(drop)),
    ];
    let cancellation = Cancellation::new();
    cancellation.cancel();
    for (name, job) in jobs {
        assert_eq!(
            cancellation.run(job).map_err(|e| e.kind()),
            Err(ErrorKind::Cancelled),
            "{name}"
        );
        assert_eq!(fixture.live(), before, "{name}");
        job().unwrap();
    }
    assert_eq!(fixture.live_ids(), Vec::from_iter((1..75).step_by(2)));
}

#[test]
fn a_flush_is_finished_all_the_same() {
    let fixture = Fixture::new(fields());
    fixture.insert(&rows(0..50, "a")).unwrap();
    let cancellation = Cancellation::new();
    cancellation.cancel();
    cancellation.run(|| fixture.flush()).unwrap();
    assert_eq!(fixture.reopen().segments().len(), 1);
}
