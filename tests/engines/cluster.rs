//! A Ballista scheduler with two executor processes.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread;

use datafusion::prelude::SessionContext;
use ebbstore::ballista::Cluster;
use ebbstore::compaction::{Executor, Plan};
use ebbstore::datafusion::Table;
use ebbstore::segment::Level;
use ebbstore::{Collection, DataType, ErrorKind, Field, Summary};
use tempfile::{TempDir, tempdir};
use tokio::runtime::Runtime;

use crate::support::rows::{
    Events, HOUR, QUERIES, contents, ids, keys, plain, plain_schema, reference,
};
use crate::support::s3::{Fault, KEY_ID, S3, URL, always, once};
use crate::support::{Process, failure_of, query, stdout_of};

/// Each executor has credentials of its own, so the S3 server can tell them apart.
const EXECUTORS: [&str; 2] = ["executor-one-key", "executor-two-key"];

struct Servers {
    executors: Vec<Process>,
    _scheduler: Process,
    address: String,
    s3: S3,
    _work: TempDir,
}

/// Returns once the server has said that it is ready, with the last word that it said.
fn serve(command: &mut Command) -> (Process, String) {
    let (mut process, mut line) =
        (Process(command.stderr(Stdio::piped()).spawn().unwrap()), String::new());
    BufReader::new(process.0.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
    assert!(line.contains("ready"), "{line}");
    (process, line.split_whitespace().last().unwrap().to_owned())
}

impl Servers {
    fn start() -> Self {
        let (s3, work) = (S3::start(), tempdir().unwrap());
        let arguments = ["scheduler", "--port", "0", "--executor-timeout", "10s"];
        let (scheduler, address) = serve(s3.ebbstore(KEY_ID).args(arguments));
        assert!(address.starts_with("127.0.0.1:"), "{address}");
        let executor = |key_id| {
            let arguments = ["executor", "--scheduler", &address, "--slots", "1", "--work-dir"];
            serve(s3.ebbstore(key_id).args(arguments).arg(work.path())).0
        };
        let executors = EXECUTORS.map(executor).into();
        Self { executors, _scheduler: scheduler, address, s3, _work: work }
    }

    fn cluster(&self) -> Cluster {
        Cluster::new(&self.address).unwrap()
    }

    fn session(&self, table: Table) -> SessionContext {
        let session = self.cluster().session().unwrap();
        session.register_table("t", Arc::new(table)).unwrap();
        session
    }

    /// Runs `work`, and kills the first executor while one of its requests is under way.
    fn kill_during<T: Send>(&mut self, request: Fault, work: impl FnOnce() -> T + Send) -> T {
        self.s3.inject(Fault { key_id: EXECUTORS[0], ..request });
        thread::scope(|scope| {
            let work = scope.spawn(work);
            self.s3.await_fault();
            drop(self.executors.remove(0));
            self.s3.heal();
            work.join().unwrap()
        })
    }
}

fn row_counts(Summary { plans, report, .. }: Summary) -> [u64; 5] {
    [plans, report.rows_in, report.rows_deleted, report.rows_expired, report.rows_out]
}

/// By the executors' own clocks, all but a fifth of these rows expired long ago.
#[tokio::test]
async fn queries_on_two_executors_equal_the_local_ones() {
    let servers = Servers::start();
    let Events { collection, .. } = Events::create(servers.s3.location());
    let reference = reference(&collection.snapshot().unwrap());
    for key_id in EXECUTORS {
        servers.s3.inject(Fault { key_id, ..once("watch", "GET", "/insert_log/") });
    }
    let sessions =
        [true, false].map(|on| servers.session(Table::new(collection.clone()).pushdown(on)));
    // The tables keep the columns that they were made with.
    collection.alter(|schema| schema.field(Field::new("late", DataType::Bool).nullable())).unwrap();
    collection.insert(&collection.snapshot().unwrap().get(4).unwrap().unwrap()).unwrap();
    for session in &sessions {
        for sql in QUERIES {
            assert_eq!(query(session, sql).await, query(&reference, sql).await, "{sql}");
        }
    }
    assert_eq!(servers.s3.heal(), 2, "both executors must have read");
}

#[tokio::test]
async fn a_shared_folder_serves_too_and_the_client_writes_an_insert() {
    let (servers, folder) = (Servers::start(), tempdir().unwrap());
    let collection = Collection::create(&folder, &plain_schema()).unwrap();
    let session = servers.session(Table::new(collection.clone()));
    assert_eq!(query(&session, "SELECT count(*) FROM t").await, ["0"]);
    let first = collection.insert(&plain([1], "a")).unwrap();
    collection.flush().unwrap();
    // More than gRPC's usual limit on a message, and all unflushed.
    for start in [0, 1000, 2000] {
        collection.insert(&plain(start + 2..start + 1002, &"b".repeat(7000))).unwrap();
    }
    assert_eq!(query(&session, "INSERT INTO t SELECT -1, count(*) FROM t").await, ["1"]);
    assert_eq!(query(&session, "SELECT * FROM t WHERE id < 2").await, ["-1|3001", "1|a"]);
    Table::new(collection.clone()).register(&session, "u").unwrap();
    assert_eq!(query(&session, "DELETE FROM u WHERE id > 1").await, ["3000"]);
    assert_eq!(query(&session, "UPDATE u SET text = text || '!' WHERE id = 1").await, ["1"]);
    assert_eq!(contents(&collection), ["-1|3001", "1|a!"]);
    let past = Table::of_snapshot(collection.snapshot().unwrap().as_of(first).unwrap());
    assert_eq!(query(&servers.session(past), "SELECT * FROM t").await, ["1|a"]);
}

#[test]
fn a_query_keeps_its_snapshot_while_the_rows_are_compacted_away() {
    let servers = Servers::start();
    let Events { collection, clock, .. } = Events::create(servers.s3.location());
    let (expected, session) =
        (contents(&collection), servers.session(Table::new(collection.clone())));
    for key_id in EXECUTORS {
        servers.s3.inject(Fault { key_id, ..always("hold", "GET", "_log/") });
    }
    let rows = thread::spawn(move || Runtime::new().unwrap().block_on(query(&session, QUERIES[0])));
    servers.s3.await_fault();
    clock.advance(10 * HOUR);
    collection.delete(&keys(0..1000)).unwrap();
    collection.compaction().force().run().unwrap();
    assert!(collection.segments().is_empty());
    servers.s3.heal();
    assert_eq!(rows.join().unwrap(), expected);
    collection.collect_garbage().unwrap();
    assert_eq!(servers.s3.keys("insert_log"), [""; 0]);
}

#[test]
fn a_query_survives_an_executor_that_is_killed_part_way() {
    let mut servers = Servers::start();
    let Events { collection, .. } = Events::create(servers.s3.location());
    let (runtime, sql) = (Runtime::new().unwrap(), QUERIES[4]);
    let expected = runtime.block_on(query(&reference(&collection.snapshot().unwrap()), sql));
    let session = servers.session(Table::new(collection));
    let third_read = Fault { skip: 2, ..once("hold", "GET", "_log/") };
    assert_eq!(
        servers.kill_during(third_read, || runtime.block_on(query(&session, sql))),
        expected
    );
}

#[test]
fn a_compaction_equals_the_local_one_even_if_an_executor_is_killed_part_way() {
    let (mut servers, folder) = (Servers::start(), tempdir().unwrap());
    let (local, remote) = (Events::create(&folder), Events::create(servers.s3.location()));
    let cluster = servers.cluster();
    let compact = || cluster.compact(&remote.collection.compaction().force()).unwrap();
    for is_killed in [false, true] {
        let summary = match is_killed {
            false => compact(),
            true => servers
                .kill_during(Fault { skip: 3, ..once("hold", "PUT", "/insert_log/") }, compact),
        };
        let expected = local.collection.compaction().force().run().unwrap();
        assert!(expected.plans >= 2 && expected.report.rows_expired > 0);
        assert_eq!(row_counts(summary), row_counts(expected));
        assert_eq!(contents(&remote.collection), contents(&local.collection));
        [&local.clock, &remote.clock].iter().for_each(|clock| clock.advance(HOUR));
    }
    remote.collection.collect_garbage().unwrap();
    let needed: usize = remote.collection.segments().iter().map(|info| info.paths().len()).sum();
    assert_eq!((servers.s3.keys("_log/").len(), servers.s3.keys("scratch").len()), (needed, 0));
}

#[test]
fn a_task_that_runs_twice_or_late_does_no_harm() {
    let s3 = S3::start();
    let collection = Collection::create(s3.location(), &plain_schema()).unwrap();
    collection.insert(&plain(0..5, "a")).unwrap();
    collection.flush().unwrap();
    let plans = collection.compaction().force().plan().unwrap();
    let sent = plans[0].to_bytes();
    let run = || Executor::new(s3.storage()).execute(&Plan::from_bytes(&sent).unwrap());
    let (first, second) = (run().unwrap(), run().unwrap());
    collection.delete(&keys([2])).unwrap();
    collection.commit(&second).unwrap();
    assert_eq!(collection.commit(&first).unwrap_err().kind(), ErrorKind::Stale);
    drop(plans);
    collection.collect_garbage().unwrap();
    run().unwrap_err();
    assert_eq!(ids(&Collection::open(s3.location()).unwrap().snapshot().unwrap()), [0, 1, 3, 4]);
}

#[test]
fn a_damaged_segment_fails_only_its_own_plan() {
    let (servers, folder) = (Servers::start(), tempdir().unwrap());
    let Events { collection, .. } = Events::create(&folder);
    collection.flush().unwrap();
    let sealed = || collection.segments().into_iter().filter(|info| info.level() == Level::L1);
    let (victim, newest) = (sealed().next().unwrap(), sealed().next_back().unwrap().id());
    let file = folder
        .path()
        .join(&victim.logs().iter().find(|log| log.path.contains("/104/")).unwrap().path);
    fs::remove_file(&file).unwrap();
    let error = servers.cluster().compact(&collection.compaction().force()).unwrap_err();
    assert_eq!((error.kind(), error.file()), (ErrorKind::Corrupt, file.to_str()));
    let untouched: Vec<_> = sealed().map(|info| info.id()).filter(|&id| id <= newest).collect();
    assert_eq!(untouched, [victim.id()]);
}

#[test]
fn the_commands_take_a_cluster() {
    let servers = Servers::start();
    let collection = Collection::create(servers.s3.location(), &plain_schema()).unwrap();
    collection.insert(&plain(0..5, "a")).unwrap();
    collection.delete(&keys([4])).unwrap();
    drop(collection);
    let on_cluster = |arguments: &[&str]| {
        let mut command = servers.s3.ebbstore(KEY_ID);
        command.args(arguments).args(["--cluster", &servers.address]);
        command
    };
    servers.s3.inject(Fault { key_id: "executor-", ..once("watch", "PUT", "/insert_log/") });
    stdout_of(&mut on_cluster(&["compact", URL, "--force"]));
    servers.s3.inject(Fault { key_id: "executor-", ..once("watch", "GET", "/insert_log/") });
    let sum =
        stdout_of(&mut on_cluster(&["sql", URL, "SELECT sum(id) AS s FROM t", "--format", "csv"]));
    assert_eq!((&*sum, servers.s3.heal()), ("s\n6\n", 2));
    let failure = failure_of(&mut on_cluster(&["sql", URL, "SELECT 1 / id FROM t"]));
    assert!(failure.replace(' ', "").contains("Divide"), "{failure}");
}
