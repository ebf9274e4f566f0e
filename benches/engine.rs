//! Compaction, visibility and queries on the reference workloads.

mod workload;

use std::cell::LazyCell;
use std::time::Duration;

use criterion::{BatchSize, Criterion, SamplingMode, Throughput};
use ebbstore::{Filter, Search, Timestamp};
use workload::{EVENTS, NOW, VECTORS, Workload, copy_folder, options, scratch};

fn bench(criterion: &mut Criterion, name: &str, workload: Workload) {
    // Lazy, so that a filter on the command line spares the loading.
    let loaded = LazyCell::new(|| {
        let folder = scratch();
        workload.load(folder.path());
        folder
    });
    let fresh_copy = || {
        let folder = scratch();
        copy_folder(loaded.path(), folder.path());
        (options().open(&folder).unwrap(), folder)
    };
    let compacted = LazyCell::new(|| {
        let (collection, folder) = fresh_copy();
        collection.compaction().force().run().unwrap();
        (collection.snapshot().unwrap(), folder)
    });

    let mut group = criterion.benchmark_group(name);
    group
        .sample_size(10)
        .sampling_mode(SamplingMode::Flat)
        .warm_up_time(Duration::from_millis(200));
    group
        .measurement_time(Duration::from_secs(2))
        .throughput(Throughput::Elements(workload.rows as u64));
    group.bench_function("compact", |bencher| {
        let compact = |(collection, _): &mut (ebbstore::Collection, _)| {
            collection.compaction().force().run().unwrap()
        };
        bencher.iter_batched_ref(fresh_copy, compact, BatchSize::PerIteration);
    });
    group.bench_function("visibility/resolve deletes", |bencher| {
        let open = || options().open_read_only(loaded.path()).unwrap().snapshot().unwrap();
        bencher.iter_batched_ref(
            open,
            |snapshot| snapshot.count().unwrap(),
            BatchSize::PerIteration,
        );
    });
    group.bench_function("visibility/expiry straddled", |bencher| {
        let in_a_month = Timestamp::from_unix_micros(NOW + 30 * 86_400_000_000);
        let later = compacted.0.as_of(in_a_month).unwrap();
        bencher.iter(|| later.count().unwrap());
    });
    group.bench_function("filtered count", |bencher| {
        let query = compacted.0.query().filter(Filter::field("tenant").lt(100));
        bencher.iter(|| query.count().unwrap());
    });
    if let Some(dimension) = workload.dimension {
        group.bench_function("top 10", |bencher| {
            let (query, search) =
                (compacted.0.query(), Search::near(vec![1.0; dimension as usize]));
            bencher.iter(|| query.search(&search).unwrap());
        });
    }
    group.throughput(Throughput::Elements(1)).bench_function("get", |bencher| {
        let keys = compacted.0.query().fields(["id"]).collect().unwrap();
        let keys = ebbstore::arrow::array::Int64Array::from(keys["id"].to_data());
        let mut rng = fastrand::Rng::with_seed(1);
        bencher.iter(|| compacted.0.get(keys.value(rng.usize(..keys.len()))).unwrap().unwrap());
    });
    group.finish();
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    bench(&mut criterion, "vectors", VECTORS);
    bench(&mut criterion, "events", EVENTS);
    criterion.final_summary();
}
