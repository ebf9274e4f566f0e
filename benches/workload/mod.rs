//! The reference workloads and their variants, generated one segment at a time.
//!
//! Keys are interleaved over 16 segments. At `NOW`, 27% of the rows have expired, and 10% are deleted.
#![allow(dead_code, reason = "each benchmark uses a part")]

use std::path::Path;
use std::sync::Arc;

use ebbstore::arrow::array::{
    ArrayRef, FixedSizeListArray, Float32Array, Float64Array, Int32Array, Int64Array, RecordBatch,
    StringArray, TimestampMicrosecondArray,
};
use ebbstore::arrow::datatypes::{DataType as Arrow, Field as ArrowField};
use ebbstore::compaction::Policy;
use ebbstore::{Collection, DataType, Field, ManualClock, Options, Schema};
use fastrand::Rng;

/// 2026-01-01T00:00:00Z, in microseconds.
pub const NOW: i64 = 1_767_225_600_000_000;
const DAY: i64 = 86_400_000_000;

#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub rows: i64,
    pub segments: i64,
    /// `None` for a Double in place of the vector.
    pub dimension: Option<u32>,
    pub has_text_keys: bool,
    /// Lets each write be split by expiry, as it is by default once it is large enough.
    pub is_grouped: bool,
    /// Gives each segment a range of keys of its own, and lets no row die.
    pub is_disjoint: bool,
}

pub const VECTORS: Workload = Workload {
    rows: 1_000_000,
    segments: 16,
    dimension: Some(128),
    has_text_keys: false,
    is_grouped: false,
    is_disjoint: false,
};

pub const EVENTS: Workload = Workload { rows: 10_000_000, dimension: None, ..VECTORS };

pub fn options() -> Options {
    Options::default().clock(Arc::new(ManualClock::new(NOW)))
}

impl Workload {
    pub fn times(self, factor: i64) -> Self {
        Self { rows: self.rows * factor, ..self }
    }

    pub fn schema(&self) -> Schema {
        let key = if self.has_text_keys { DataType::VarChar } else { DataType::Int64 };
        let payload = match self.dimension {
            Some(dimension) => Field::new("vec", DataType::FloatVector(dimension)),
            None => Field::new("value", DataType::Double),
        };
        Schema::builder()
            .key(Field::new("id", key))
            .field(Field::new("ttl", DataType::Timestamptz).nullable())
            .field(Field::new("tenant", DataType::Int32))
            .field(Field::new("label", DataType::VarChar))
            .field(payload)
            .ttl_field("ttl")
            .build()
            .unwrap()
    }

    /// Creates the collection, with each segment flushed and the deletes in L0.
    pub fn load(&self, folder: &Path) -> Collection {
        // Large enough that each write makes one segment, at ten times the size too.
        let policy = Policy::default().group_by_expiry(self.is_grouped);
        let collection =
            options().memory_budget(2 << 30).policy(policy).create(folder, &self.schema()).unwrap();
        let mut rng = Rng::with_seed(7);
        let mut members = vec![Vec::new(); self.segments as usize];
        for id in 0..self.rows {
            let segment = match self.is_disjoint {
                true => id * self.segments / self.rows,
                false => rng.i64(0..self.segments),
            };
            members[segment as usize].push(id);
        }
        for ids in members {
            collection.insert(&self.batch(&ids, &mut rng)).unwrap();
            collection.flush().unwrap();
        }
        if !self.is_disjoint {
            let deleted: Vec<_> = (0..self.rows).filter(|_| rng.u8(..10) == 0).collect();
            collection.delete(&self.keys(&deleted)).unwrap();
            collection.flush().unwrap();
        }
        drop(collection);
        options().open(folder).unwrap()
    }

    pub fn batch(&self, ids: &[i64], rng: &mut Rng) -> RecordBatch {
        let earliest = if self.is_disjoint { DAY } else { -30 * DAY };
        let expiry = |_| (rng.u8(..10) > 0).then(|| NOW + rng.i64(earliest..70 * DAY));
        let ttl = ids.iter().map(expiry).collect::<TimestampMicrosecondArray>();
        let tenant = Int32Array::from_iter_values(ids.iter().map(|_| rng.i32(0..1000)));
        let labels = ids.iter().map(|_| format!("sensor/reading-{}", rng.u32(..1_000_000)));
        let label = StringArray::from_iter_values(labels);
        let payload: ArrayRef = match self.dimension {
            Some(dimension) => {
                let values = (0..ids.len() * dimension as usize).map(|_| rng.f32() * 4.0 - 2.0);
                let values = Arc::new(Float32Array::from_iter_values(values));
                let element = Arc::new(ArrowField::new_list_field(Arrow::Float32, true));
                Arc::new(FixedSizeListArray::new(element, dimension as i32, values, None))
            }
            None => {
                Arc::new(Float64Array::from_iter_values(ids.iter().map(|_| rng.f64() * 4.0 - 2.0)))
            }
        };
        let ttl = Arc::new(ttl.with_timezone("UTC"));
        let columns = vec![self.keys(ids), ttl, Arc::new(tenant), Arc::new(label), payload];
        RecordBatch::try_new(self.schema().to_arrow(), columns).unwrap()
    }

    fn keys(&self, ids: &[i64]) -> ArrayRef {
        match self.has_text_keys {
            true => Arc::new(StringArray::from_iter_values(
                ids.iter().map(|id| format!("user/{id:012}")),
            )),
            false => Arc::new(Int64Array::from(ids.to_vec())),
        }
    }
}

/// Copies a closed collection, and waits for the disk.
pub fn copy_folder(from: &Path, to: &Path) {
    use ebbstore::storage::{LocalStorage, Storage};
    let (source, target) = (LocalStorage::new(from), LocalStorage::new(to));
    for (path, _) in source.list("").unwrap() {
        target.write(&path, &[source.read(&path).unwrap()]).unwrap();
    }
    settle();
}

/// A virtual machine gives idle memory back to its host, and then pays to touch it again. This
/// leaves the next job a stock of pages that were in use a moment ago. They are huge pages, as
/// the page cache takes large blocks.
pub fn warm_memory(bytes: usize) {
    let mut memory = memmap2::MmapMut::map_anon(bytes).unwrap();
    // Refused where the kernel has no huge pages.
    #[cfg(target_os = "linux")]
    let _ = memory.advise(memmap2::Advice::HugePage);
    std::hint::black_box(&mut memory).fill(1);
}

/// Waits until the disk has no writes outstanding.
pub fn settle() {
    assert!(std::process::Command::new("sync").status().unwrap().success());
}

/// A folder on the disk that holds the build; `/tmp` may be memory.
pub fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}
