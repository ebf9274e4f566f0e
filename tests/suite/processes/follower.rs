//! A follower in another process, at each consistency level, against a live writer.

use std::sync::Arc;
use std::time::Duration;

use ebbstore::{Clock, Collection, Consistency, ErrorKind, ManualClock, Options, Timestamp};

use super::{Child, child_folder, say};
use crate::support::{Fixture, HOUR, SECOND, START, batch, contents, fields, rows, with_ttl_field};

/// Answers lines of `CLOCK LEVEL [TIMESTAMP]` with the keys that it sees.
#[test]
#[ignore = "runs as a child of another test"]
fn child_that_follows() {
    let Some(folder) = child_folder() else { return };
    let clock = Arc::new(ManualClock::new(START));
    let options = Options::default().clock(clock.clone());
    let open = |seconds| {
        options.clone().read_timeout(Duration::from_secs(seconds)).open_read_only(&folder)
    };
    let (hasty, patient, mut held) = (open(0).unwrap(), open(600).unwrap(), None);
    assert_eq!(Collection::open(&folder).unwrap_err().kind(), ErrorKind::Locked);
    assert_eq!(hasty.flush().unwrap_err().kind(), ErrorKind::ReadOnly);
    say("open");
    for line in std::io::stdin().lines().map(Result::unwrap) {
        let words: Vec<_> = line.split(' ').collect();
        clock.set(words[0].parse().unwrap());
        let timestamp = || Timestamp::from_raw(words[2].parse().unwrap());
        let snapshot = match words[1] {
            "strong" => hasty.snapshot_with(Consistency::Strong),
            "bounded" => hasty.snapshot_with(Consistency::Bounded),
            "eventually" => hasty.snapshot_with(Consistency::Eventually),
            "session" => hasty.snapshot_with(Consistency::Session(timestamp())),
            "guarantee" => hasty.snapshot_with(Consistency::Guarantee(timestamp())),
            "await" => {
                say("waiting");
                patient.snapshot_with(Consistency::Guarantee(timestamp()))
            }
            "hold" => Ok(held.insert(hasty.snapshot().unwrap()).clone()),
            _ => Ok(held.take().unwrap()),
        };
        let seen = snapshot.map(|snapshot| contents(&snapshot).into_keys().collect::<Vec<_>>());
        say(seen.map_or_else(|error| format!("{:?}", error.kind()), |keys| format!("{keys:?}")));
    }
}

fn follow(fixture: &Fixture) -> impl FnMut(&str) -> String {
    let mut child = Child::spawn("processes::follower::child_that_follows", fixture.folder.path());
    assert_eq!(child.hear().unwrap(), "open");
    move |request| {
        if !request.is_empty() {
            child.tell(&format!("{} {request}", fixture.clock.now_micros()));
        }
        child.hear().unwrap()
    }
}

#[test]
fn each_level_behaves_against_a_live_writer() {
    let fixture = Fixture::new(with_ttl_field());
    fixture.insert(&batch([(1, "", Some(START + HOUR))])).unwrap();
    let mut ask = follow(&fixture);

    fixture.insert(&rows([2], "")).unwrap();
    fixture.advance(5 * SECOND);
    assert_eq!([ask("eventually"), ask("bounded")], ["[1]", "[1]"]);
    fixture.advance(1);
    assert_eq!([ask("eventually"), ask("bounded")], ["[1]", "[1, 2]"]);

    fixture.seal(&rows([3], ""));
    assert_eq!(ask("strong"), "[1, 2, 3]");
    let own = fixture.insert(&rows([4], "")).unwrap().raw();
    assert_eq!(ask(&format!("session {}", own - 1)), "[1, 2, 3]");
    assert_eq!(ask(&format!("session {own}")), "[1, 2, 3, 4]");

    assert_eq!(ask(&format!("guarantee {}", own + 1)), "TimedOut");
    assert_eq!(ask(&format!("await {}", own + 1)), "waiting");
    fixture.insert(&rows([5], "")).unwrap();
    assert_eq!(ask(""), "[1, 2, 3, 4, 5]");

    // However stale its rows, a read has the clock's expiry.
    fixture.advance(HOUR);
    assert_eq!(ask("eventually"), "[2, 3, 4]");
}

#[test]
fn with_a_hosts_timestamps_the_levels_wait_for_ticks() {
    let fixture = Fixture::new(fields().host_timestamps());
    let at = |seconds: i64| Timestamp::from_unix_micros(START + seconds * SECOND);
    fixture.write().at(at(0)).insert(&rows([1], "")).unwrap();
    let mut ask = follow(&fixture);

    fixture.advance(5 * SECOND);
    assert_eq!([ask("strong"), ask("bounded")], ["TimedOut", "[1]"]);
    fixture.advance(SECOND);
    assert_eq!([ask("bounded"), ask("eventually")], ["TimedOut", "[1]"]);
    fixture.write().at(at(1)).insert(&rows([2], "")).unwrap();
    assert_eq!([ask("bounded"), ask("strong")], ["[1, 2]", "TimedOut"]);
    fixture.tick(at(6)).unwrap();
    assert_eq!(ask("strong"), "[1, 2]");
}

#[test]
fn a_snapshot_in_another_process_keeps_its_files_until_it_goes() {
    let fixture = Fixture::new(fields());
    fixture.seal(&rows([1, 2], ""));
    let mut ask = follow(&fixture);
    assert_eq!(ask("hold"), "[1, 2]");
    let files = fixture.data_files();
    fixture.delete(&crate::support::keys([1])).unwrap();
    fixture.compaction().force().run().unwrap();
    assert!(files.iter().all(|file| fixture.data_files().contains(file)));

    assert_eq!(ask("release"), "[1, 2]");
    assert_eq!(fixture.maintain().unwrap().freed.files, files.len() as u64);
    assert_eq!(ask("eventually"), "[2]", "with its files gone, it must move on");
}
