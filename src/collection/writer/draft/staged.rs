//! What the steps of a draft have written so far, in memory or under `scratch/`.
//!
//! The number of its step stands in for each row's timestamp. So the joins that find replaced rows
//! in a collection find them here too.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::take;

use crate::collection::writer::Writer;
use crate::error::{Error, ErrorKind, Result};
use crate::schema::{Field, Schema};
use crate::segment::{
    ALL_PARTITIONS, Chunk, ChunkLimits, ChunkList, Columns, DeleteSource, KeyRef, Merge, Output,
    RowWriter, Segment, Store, same_timestamp,
};
use crate::storage::layout::scratch_folder;
use crate::time::Timestamp;
use crate::versions::WriteJob;
use crate::visibility::{Mask, Rows};

/// Stands in the place of a partition for the keys that are deleted.
const DELETED: i64 = ALL_PARTITIONS;

pub(super) struct Staged<'a> {
    writer: &'a Writer,
    pub schema: Schema,
    step: Timestamp,
    /// By partition.
    buffered: BTreeMap<i64, ChunkList>,
    buffered_bytes: u64,
    may_spill: bool,
    scratch: Option<(Arc<WriteJob>, Arc<Store>)>,
    spilled: Vec<Segment>,
}

impl<'a> Staged<'a> {
    pub fn new(writer: &'a Writer, schema: &Schema, may_spill: bool) -> Self {
        Self {
            writer,
            schema: schema.clone(),
            step: Timestamp::default(),
            buffered: BTreeMap::new(),
            buffered_bytes: 0,
            may_spill,
            scratch: None,
            spilled: Vec::new(),
        }
    }

    /// What is added from now on replaces what was added before. A step adds each key only once.
    pub fn next_step(&mut self) {
        self.step = self.step.next();
    }

    pub fn add_rows(&mut self, partition: i64, rows: &RecordBatch) -> Result<()> {
        let steps = same_timestamp(self.step, rows.num_rows());
        self.add(partition, Columns::of_rows(&self.schema, rows, steps)?)
    }

    pub fn add_deletes(&mut self, keys: ArrayRef) -> Result<()> {
        let steps = same_timestamp(self.step, keys.len());
        self.add(DELETED, Columns::of_keys(&self.schema, keys, steps)?)
    }

    /// Whether it was meant for the log, and is too large for that.
    pub fn has_overflowed(&self) -> bool {
        !self.may_spill && self.buffered_bytes >= self.writer.direct_write_bytes()
    }

    fn add(&mut self, partition: i64, columns: Columns) -> Result<()> {
        let (options, list) =
            (&self.writer.shared.options, self.buffered.entry(partition).or_default());
        for chunk in columns.into_chunks(options.chunk_limits()) {
            self.buffered_bytes += chunk.memory_bytes;
            list.push(chunk, options.chunk_limits());
        }
        if self.has_overflowed() {
            return Err(Error::new(ErrorKind::Cancelled, "the write is too large for the log"));
        }
        // The load that follows takes half of the budget, and sorting takes some.
        if self.may_spill && self.buffered_bytes >= options.memory_budget / 8 {
            self.spill()?;
        }
        Ok(())
    }

    fn spill(&mut self) -> Result<()> {
        let Self { writer, .. } = *self;
        let (options, view) = (&writer.shared.options, writer.shared.view());
        let (job, store) = match &self.scratch {
            Some(scratch) => scratch,
            None => {
                let job = writer.versions.start_job();
                let folder = scratch_folder(writer.versions.reserve(&job, 1)?);
                let store = writer.shared.store.cached_scratch(&folder, options.memory_budget / 8);
                self.scratch.insert((job, store))
            }
        };
        let keys_alone = Schema::builder().key(self.schema.key().clone()).build()?;
        for (partition, list) in std::mem::take(&mut self.buffered) {
            let schema = if partition == DELETED { &keys_alone } else { &self.schema };
            let output = Output::new(store.clone(), schema, options.chunk_limits(), self.step);
            let address = view.catalog().address(partition, writer.versions.reserve(job, 1)?);
            let (mut rows, all) = (RowWriter::new(&output, address, 0), |_| Ok(Mask::All.into()));
            let merge =
                Merge::new(list.chunks, output.fields(), writer.shared.options.merge_limits(), all);
            rows.write_merged(merge, || Ok(()))?;
            let written = rows.finish()?.into_iter();
            self.spilled.extend(written.map(|info| Segment::open(store, Arc::new(info))));
        }
        self.buffered_bytes = 0;
        Ok(())
    }

    /// All that is staged now. It does not change with what is added later.
    pub fn layers(&self) -> Result<Layers> {
        let mut chunks = Vec::new();
        for segment in &self.spilled {
            let partition = segment.info.partition_id();
            chunks.extend(segment.chunks()?.iter().map(|chunk| (partition, chunk.clone())));
        }
        for (&partition, list) in &self.buffered {
            chunks.extend(list.chunks.iter().map(|chunk| (partition, chunk.clone())));
        }
        chunks.sort_by_key(|(partition, _)| *partition);
        let keys = chunks.iter().map(|(_, chunk)| DeleteSource::Chunk(chunk.clone())).collect();
        Ok(Layers { schema: self.schema.clone(), chunks, keys })
    }
}

impl Drop for Staged<'_> {
    /// What cannot be removed is left to the next sweep.
    fn drop(&mut self) {
        let Some((job, store)) = &self.scratch else { return };
        let files = store.storage.list(store.locate("").trim_end_matches('/'));
        let remove = |(path, _): &(String, u64)| store.storage.remove(path);
        if files.and_then(|files| files.iter().try_for_each(remove)).is_ok() {
            job.leaves_no_orphans();
        }
    }
}

/// A row of a chunk, and its partition.
pub(super) type Found<'a> = (i64, &'a Chunk, usize);

/// Staged chunks, by partition. Of the rows and deletes of a key, that of the latest step counts.
pub(super) struct Layers {
    schema: Schema,
    chunks: Vec<(i64, Arc<Chunk>)>,
    keys: Vec<DeleteSource>,
}

impl Layers {
    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub fn row_chunks(&self) -> impl Iterator<Item = (i64, &Chunk)> {
        let all = self.chunks.iter().map(|(partition, chunk)| (*partition, &**chunk));
        all.filter(|(partition, _)| *partition != DELETED)
    }

    /// The rows of one of its chunks that no later step has replaced or deleted.
    pub fn current(&self, chunk: &Chunk) -> Result<Mask> {
        let replaced = chunk.find_row_deletes(&self.keys)?.into_iter().map(|delete| delete.row);
        Ok(Mask::All.without(chunk.rows, replaced))
    }

    /// Those of some keys that no step has written.
    pub fn untouched(&self, keys: ArrayRef) -> Result<Mask> {
        let before_all = same_timestamp(Timestamp::default(), keys.len());
        let whole = ChunkLimits { rows: usize::MAX, bytes: u64::MAX };
        let probe = Columns::of_keys(&self.schema, keys, before_all)?.into_chunks(whole);
        probe.first().map_or(Ok(Mask::All), |probe| self.current(probe))
    }

    /// The row that the steps have left a key with, if any.
    pub fn find(&self, key: KeyRef<'_>) -> Result<Option<Found<'_>>> {
        let (mut latest, mut found) = (0, None);
        for (partition, chunk) in &self.chunks {
            if !chunk.keys.contains(key) || !chunk.may_contain([key].into_iter())? {
                continue;
            }
            let index = chunk.key_index()?;
            for row in index.sorted.span_of(key).map(|at| index.row(at)) {
                let step = chunk.timestamps()?[row];
                if step > latest {
                    (latest, found) = (step, Some((*partition, &**chunk, row)));
                }
            }
        }
        Ok(found.filter(|(partition, ..)| *partition != DELETED))
    }

    /// Hands over the rows that the draft comes down to, partition by partition.
    pub fn final_rows(&self, mut take: impl FnMut(i64, RecordBatch) -> Result<()>) -> Result<()> {
        for (partition, chunk) in self.row_chunks() {
            if let Some(columns) = self.current_columns(chunk, self.schema.fields())? {
                take(partition, RecordBatch::try_new(self.schema.to_arrow(), columns)?)?;
            }
        }
        Ok(())
    }

    /// Hands over the keys that the draft leaves deleted.
    pub fn final_deletes(&self, take: &mut dyn FnMut(ArrayRef) -> Result<()>) -> Result<()> {
        for (_, chunk) in self.chunks.iter().filter(|(partition, _)| *partition == DELETED) {
            let keys = self.current_columns(chunk, std::slice::from_ref(self.schema.key()))?;
            keys.into_iter().flatten().try_for_each(&mut *take)?;
        }
        Ok(())
    }

    /// Copies, since a staged column may be a slice that keeps a whole stored one alive.
    fn current_columns(&self, chunk: &Chunk, fields: &[Field]) -> Result<Option<Vec<ArrayRef>>> {
        let current = self.current(chunk)?.into_bits(chunk.rows);
        let rows = UInt32Array::from_iter_values(current.set_indices_u32());
        let column = |field| Ok(take(&chunk.column_once(field)?, &rows, None)?);
        (!rows.is_empty()).then(|| fields.iter().map(column).collect()).transpose()
    }
}
