//! Reads by key, beside fjall with a cache as large as the default one.

use std::path::Path;
use std::time::{Duration, Instant};

use ebbstore::arrow::array::AsArray;
use ebbstore::arrow::datatypes::Int64Type;
use ebbstore::storage::{LocalStorage, Storage};
use ebbstore::{Collection, Durability, Options};
use fjall::{Database, Keyspace, KeyspaceCreateOptions};
use serde_json::{Value, json};

use crate::harness::{quantile, round, timed};
use crate::rows::{plain, scattered, schema, text};

const CACHE_BYTES: u64 = 512 << 20;
const WARMING_GETS: usize = 250_000;

fn keyspace(folder: &Path) -> (Database, Keyspace) {
    let database = Database::builder(folder).cache_size(CACHE_BYTES).open().unwrap();
    let keyspace = database.keyspace("rows", KeyspaceCreateOptions::default).unwrap();
    (database, keyspace)
}

fn compacted(folder: &Path, keys: &[i64]) -> Collection {
    let options = Options::default().durability(Durability::Buffered);
    let collection = options.create(folder, &schema(0).build().unwrap()).unwrap();
    collection.write().insert_all(keys.chunks(100_000).map(|keys| Ok(plain(keys)))).unwrap();
    collection.compact().unwrap();
    collection
}

fn megabytes(folder: &Path) -> u64 {
    LocalStorage::new(folder).list("").unwrap().iter().map(|(_, size)| size).sum::<u64>() >> 20
}

fn any_of(keys: &[i64]) -> i64 {
    keys[fastrand::usize(..keys.len())]
}

/// The mean microseconds of a get of a random key, over half a second.
fn mean_micros(keys: &[i64], get: impl Fn(i64)) -> f64 {
    let (start, mut count) = (Instant::now(), 0);
    while start.elapsed() < Duration::from_millis(500) {
        get(any_of(keys));
        count += 1;
    }
    start.elapsed().as_secs_f64() * 1e6 / f64::from(count)
}

pub fn past_the_cache() -> Value {
    random_gets(10_000_000)
}

pub fn within_the_cache() -> Value {
    random_gets(1_000_000)
}

/// After gets enough to fill the caches, the two take seven turns, whose median counts.
fn random_gets(rows: i64) -> Value {
    let folder = tempfile::tempdir().unwrap();
    let (ours, theirs) = (folder.path().join("ebbstore"), folder.path().join("fjall"));
    let mut keys = scattered(0..rows);
    keys.sort_unstable();
    drop(compacted(&ours, &keys));
    let (_database, keyspace) = keyspace(&theirs);
    let mut ingestion = keyspace.start_ingestion().unwrap();
    keys.iter().for_each(|&key| ingestion.write(key.to_be_bytes(), text(key)).unwrap());
    ingestion.finish().unwrap();

    let snapshot = Collection::open_read_only(&ours).unwrap().snapshot().unwrap();
    let get = |key| {
        let row = snapshot.get(key).unwrap().unwrap();
        assert_eq!(row["id"].as_primitive::<Int64Type>().value(0), key);
    };
    let their_get = |key: i64| assert!(keyspace.get(key.to_be_bytes()).unwrap().is_some());
    (0..WARMING_GETS).for_each(|_| get(any_of(&keys)));
    (0..WARMING_GETS).for_each(|_| their_get(any_of(&keys)));
    let turns = (0..7).map(|_| (mean_micros(&keys, get), mean_micros(&keys, their_get)));
    let (micros, their_micros): (Vec<_>, Vec<_>) = turns.unzip();
    let (micros, their_micros) = (quantile(micros, 0.5), quantile(their_micros, 0.5));
    json!({
        "get_us": micros,
        "fjall_get_us": their_micros,
        "ratio": round(micros / their_micros),
        "mb": megabytes(&ours),
        "fjall_mb": megabytes(&theirs),
    })
}

/// The seconds that each write and each get took.
#[derive(Default)]
struct Latencies {
    writes: Vec<f64>,
    gets: Vec<f64>,
}

impl Latencies {
    /// Runs rounds of a write and a get for four seconds.
    fn take_turn(&mut self, mut round: impl FnMut() -> (f64, f64)) {
        let start = Instant::now();
        while start.elapsed() < Duration::from_secs(4) {
            let (write, get) = round();
            self.writes.push(write * 1e6);
            self.gets.push(get * 1e6);
        }
    }

    fn summary(&self) -> Value {
        let of = |micros: &[f64]| {
            let [p50, p99, worst] = [0.5, 0.99, 1.0].map(|share| quantile(micros.to_vec(), share));
            let mean = round(micros.iter().sum::<f64>() / micros.len() as f64);
            json!({ "mean": mean, "p50": p50, "p99": p99, "worst": worst })
        };
        json!({ "write_us": of(&self.writes), "get_us": of(&self.gets) })
    }
}

/// Over a million rows, writes of 100 random keys, each followed by a get, with maintenance on.
/// Nothing syncs, on either side. Each has three turns.
pub fn between_writes() -> Value {
    let folder = tempfile::tempdir().unwrap();
    let keys = scattered(0..1_000_000);
    let hundred = || Vec::from_iter((0..100).map(|_| any_of(&keys)));
    let collection = compacted(&folder.path().join("ebbstore"), &keys);
    let (database, keyspace) = keyspace(&folder.path().join("fjall"));
    keys.iter().for_each(|&key| keyspace.insert(key.to_be_bytes(), text(key)).unwrap());

    let (mut ours, mut theirs) = (Latencies::default(), Latencies::default());
    for _ in 0..3 {
        let maintenance = collection.start_maintenance(Duration::from_millis(200)).unwrap();
        ours.take_turn(|| {
            let (rows, key) = (plain(&hundred()), any_of(&keys));
            let write = timed(|| collection.insert(&rows).unwrap());
            (write, timed(|| collection.snapshot().unwrap().get(key).unwrap().unwrap()))
        });
        maintenance.stop().unwrap();
        theirs.take_turn(|| {
            let (mut batch, key) = (database.batch(), any_of(&keys));
            hundred().into_iter().for_each(|k| batch.insert(&keyspace, k.to_be_bytes(), text(k)));
            let write = timed(|| batch.commit().unwrap());
            (write, timed(|| keyspace.get(key.to_be_bytes()).unwrap().unwrap()))
        });
    }
    assert_eq!(collection.snapshot().unwrap().count().unwrap(), keys.len() as u64);
    let ratio = quantile(ours.gets.clone(), 0.5) / quantile(theirs.gets.clone(), 0.5);
    json!({ "ebbstore": ours.summary(), "fjall": theirs.summary(), "median_ratio": round(ratio) })
}
