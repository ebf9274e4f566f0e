//! Writing delta logs: a segment's own, those added to it later, and L0 segments.

use std::sync::Arc;

use super::{Output, RowWriter};
use crate::binlog;
use crate::error::Result;
use crate::parallel;
use crate::schema::Field;
use crate::segment::columns::timestamps_of;
use crate::segment::{
    Chunk, DeleteSet, DeleteSource, DeltaInfo, Keys, Merge, MergeLimits, Segment, SegmentInfo,
};
use crate::storage::layout::{Address, LOGS_PER_JOB};
use crate::time::TimeRange;
use crate::visibility::Mask;

/// Collects deletes into delta logs of one segment, each sorted and as large as a chunk may be.
pub(crate) struct DeltaWriter {
    output: Arc<Output>,
    address: Address,
    first_log_id: i64,
    buffered: Vec<DeleteSet>,
    buffered_size: (usize, u64),
    logs: Vec<Arc<DeltaInfo>>,
}

impl DeltaWriter {
    pub fn new(output: Arc<Output>, address: Address, first_log_id: i64) -> Self {
        Self {
            output,
            address,
            first_log_id,
            buffered: vec![],
            buffered_size: (0, 0),
            logs: vec![],
        }
    }

    /// Adds at most a chunk's worth of deletes.
    pub fn add(&mut self, deletes: DeleteSet) -> Result<()> {
        let grown = |(entries, bytes)| (entries + deletes.len(), bytes + deletes.bytes() as u64);
        let (entries, bytes) = grown(self.buffered_size);
        if !self.output.limits.allow(entries, bytes) {
            self.write_log()?;
        }
        self.buffered_size = grown(self.buffered_size);
        self.buffered.push(deletes);
        Ok(())
    }

    pub fn finish(mut self) -> Result<Vec<Arc<DeltaInfo>>> {
        self.write_log()?;
        Ok(self.logs)
    }

    fn write_log(&mut self) -> Result<()> {
        if self.buffered.is_empty() {
            return Ok(());
        }
        let set = DeleteSet::union(&std::mem::take(&mut self.buffered))?;
        self.buffered_size = (0, 0);
        let Some((keys, _)) = set.keys.survey() else { return Ok(()) };
        let times = TimeRange::of(&set.timestamps);
        let origin = self.output.origin(self.address, times);
        let encoded = binlog::encode_delta(&origin, &set.keys.to_array(), &set.timestamps)?;
        let log_id = self.first_log_id + self.logs.len() as i64;
        let file =
            self.output.put(&self.address.delta_log(log_id), &encoded.parts, encoded.crc32)?;
        self.logs.push(Arc::new(DeltaInfo { log_id, entries: set.len(), times, keys, file }));
        Ok(())
    }
}

/// Writes, as new delta logs of `target`, exactly those deletes in `new` that hide one of its rows
/// sooner than any in `known` does.
pub(crate) fn record_deletes(
    output: &Arc<Output>,
    job: i64,
    target: &Segment,
    new: &[DeleteSource],
    known: &[DeleteSource],
) -> Result<Vec<Arc<DeltaInfo>>> {
    let find = |chunk: &Arc<Chunk>| {
        let row_deletes = chunk.find_new_row_deletes(new, known)?;
        if row_deletes.is_empty() {
            return Ok(None);
        }
        let keys = Keys::new(&chunk.keys_of(&output.store.key, &row_deletes)?)?;
        Ok(Some(DeleteSet::new(keys, row_deletes.iter().map(|delete| delete.at.raw()).collect())))
    };
    if !target.may_be_hit_by(new) {
        return Ok(Vec::new());
    }
    // A job may come to a segment more than once.
    let earlier = target.info.deltas.iter().filter(|log| log.log_id / LOGS_PER_JOB == job).count();
    let first_log_id = job * LOGS_PER_JOB + earlier as i64;
    let mut writer = DeltaWriter::new(output.clone(), target.info.address, first_log_id);
    let at_once = output.store.overlapping(|| 4 * parallel::threads());
    for chunks in target.chunks()?.chunks(at_once) {
        let sets = output.store.overlapping(|| parallel::try_map_isolated(chunks, find))?;
        sets.into_iter().flatten().try_for_each(|set| writer.add(set))?;
    }
    writer.finish()
}

/// Writes the selected keys of some chunks as an L0 segment, if there are any. They are merged
/// first, so that the logs cover disjoint ranges and a reader of one chunk loads few of them.
pub(crate) fn write_level_zero(
    mut writer: RowWriter<'_>,
    chunks: &[Arc<Chunk>],
    limits: MergeLimits,
    select: impl Fn(usize) -> Mask + Send + Sync,
) -> Result<Vec<SegmentInfo>> {
    let fields = vec![writer.output.store.key.clone(), Field::timestamp()];
    let mut merge = Merge::new(chunks.to_vec(), fields, limits, |at| Ok(select(at).into()));
    loop {
        let pieces = parallel::isolated(|| merge.next_pieces())?;
        if pieces.is_empty() {
            return writer.finish();
        }
        for piece in pieces {
            let columns = parallel::isolated(|| piece.columns(merge.fields()))?;
            writer.delete(DeleteSet::new(Keys::new(&columns[0])?, timestamps_of(&columns[1])))?;
        }
    }
}
