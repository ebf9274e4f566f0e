//! Describing a read, and running it.

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::compute::concat_batches;

use super::projection::Projection;
use super::selector::{Keeping, Located, Selector};
use super::{AnySegment, Scan, Search, Snapshot};
use crate::error::{Error, Result};
use crate::filter::Filter;
use crate::parallel;
use crate::schema::{DataType, Value};
use crate::segment::{KeyRef, Keys, ReadOnce};
use crate::time::Timestamp;
use crate::visibility::by_timestamp;

/// A read of a [`Snapshot`]: narrow it down, then [`scan`](Self::scan), [`count`](Self::count),
/// [`get`](Self::get) or [`search`](Self::search).
#[derive(Clone, Debug)]
#[must_use]
pub struct Query {
    snapshot: Snapshot,
    filter: Option<Filter>,
    fields: Option<Vec<String>>,
    partitions: Option<Vec<String>>,
    segments: Option<Vec<i64>>,
    pub(super) is_in_key_order: bool,
    pub(super) offset: u64,
    pub(super) limit: u64,
}

impl Query {
    pub(super) fn new(snapshot: Snapshot) -> Self {
        Self {
            snapshot,
            filter: None,
            fields: None,
            partitions: None,
            segments: None,
            is_in_key_order: false,
            offset: 0,
            limit: u64::MAX,
        }
    }

    /// Keeps only the rows that match this, and any filter given before.
    pub fn filter(mut self, filter: Filter) -> Self {
        self.filter = Some(match self.filter {
            Some(earlier) => earlier.and(filter),
            None => filter,
        });
        self
    }

    /// Returns these fields, in this order. With a dynamic field, an undeclared name selects that
    /// member of `$meta`.
    pub fn fields(self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { fields: Some(names.into_iter().map(Into::into).collect()), ..self }
    }

    /// Reads only these partitions.
    pub fn partitions(self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { partitions: Some(names.into_iter().map(Into::into).collect()), ..self }
    }

    /// Reads only the segments with these [ids](super::SegmentView::id). An id that the snapshot
    /// lacks, say from before a compaction, is [`NotFound`](crate::ErrorKind::NotFound).
    pub fn segments(self, ids: impl IntoIterator<Item = i64>) -> Self {
        let mut ids: Vec<_> = ids.into_iter().collect();
        ids.sort_unstable();
        ids.dedup();
        Self { segments: Some(ids), ..self }
    }

    /// Scans in ascending order of key, which no flush or compaction changes.
    ///
    /// Otherwise rows come in storage order: sealed segments by id, then growing ones, each in the
    /// order of its rows. That is quicker, and repeats for the same snapshot.
    pub fn in_key_order(self) -> Self {
        Self { is_in_key_order: true, ..self }
    }

    /// Scans in key order from after a key. Pages taken this way neither skip nor repeat a row,
    /// whatever is written between them.
    pub fn after_key(self, key: impl Into<Value>) -> Self {
        let after = Filter::field(self.snapshot.schema().key().name()).gt(key);
        self.filter(after).in_key_order()
    }

    /// Skips this many rows of a scan or count, or of each result of a search.
    pub fn offset(self, offset: u64) -> Self {
        Self { offset, ..self }
    }

    /// Ends a scan, a count, or each result of a search after this many rows.
    pub fn limit(self, limit: u64) -> Self {
        Self { limit, ..self }
    }

    /// Streams the rows. Expiry is judged once, as the scan starts.
    pub fn scan(&self) -> Result<Scan> {
        Scan::new(self, self.selector()?, self.projection()?)
    }

    /// All the rows of a scan, in one batch.
    pub fn collect(&self) -> Result<RecordBatch> {
        let scan = self.scan()?;
        let schema = scan.schema();
        Ok(concat_batches(&schema, &scan.collect::<Result<Vec<_>>>()?)?)
    }

    /// The number of rows that a scan would give.
    pub fn count(&self) -> Result<u64> {
        let mut selector = self.selector()?;
        selector.keeps_columns = Keeping::FromSecondPass;
        let (whole, mixed): (Vec<_>, _) =
            selector.segments().into_iter().partition(|segment| selector.matches_all(segment));
        let (chunks, store) = (selector.chunks_of(mixed)?, &selector.view.version.store);
        let count_in =
            |located: &Located| Ok(selector.matching(located)?.count(located.chunk.rows) as u64);
        let counted = store.overlapping(|| parallel::try_map(&chunks, count_in))?;
        let count: u64 = whole.iter().map(AnySegment::rows).chain(counted).sum();
        Ok(count.saturating_sub(self.offset).min(self.limit))
    }

    /// The row with a key, as a batch of one, if it matches.
    pub fn get(&self, key: impl Into<Value>) -> Result<Option<RecordBatch>> {
        let (key, field) = (key.into(), self.snapshot.schema().key());
        let is_int = *field.data_type() == DataType::Int64;
        let Some(key) = KeyRef::of(&key).filter(|key| matches!(key, KeyRef::Int(_)) == is_int)
        else {
            return Err(Error::invalid(format!("{key} is not a {} key", field.data_type())));
        };
        let (selector, projection) = (self.selector()?, self.projection()?);
        selector.view.version.store.note_lookup();
        selector.find(key, projection.fields())?.map(|row| projection.take(&[row])).transpose()
    }

    /// The matching rows with these keys, in the same order. Other keys are skipped.
    pub fn get_many(&self, keys: &dyn Array) -> Result<RecordBatch> {
        let keys = Keys::new(&self.snapshot.schema().conform_keys(keys)?)?;
        let (selector, projection) = (self.selector()?, self.projection()?);
        selector.view.version.store.note_lookup();
        // In order of key, so that each page is loaded once however small the cache.
        let order = keys.sort_order();
        let sorted: Vec<_> = order.iter().map(|&at| keys.get(at as usize)).collect();
        let store = &selector.view.version.store;
        let read = || {
            let mut found = selector.find_each(&sorted)?;
            found.sort_unstable_by_key(|&(position, _)| order[position]);
            found.dedup_by_key(|(position, _)| *position);
            let keys = keys.take(found.iter().map(|&(position, _)| order[position])).to_array();
            let rows: Vec<_> = found.into_iter().map(|(_, row)| row).collect();
            store.overlapping(|| projection.take_knowing(&rows, Some((&store.key, keys))))
        };
        const KEYS_FOR_MORE_THREADS: usize = 256;
        match store.is_remote() || keys.len() < KEYS_FOR_MORE_THREADS {
            true => read(),
            false => parallel::on_disk(read),
        }
    }

    /// The nearest matching rows, exactly: a batch for each query vector, best first, with equal
    /// distances in order of key. The last column is `distance`, or `_distance` if a field has
    /// that name.
    pub fn search(&self, search: &Search) -> Result<Vec<RecordBatch>> {
        let page = |nearest: &RecordBatch| {
            let rows = nearest.num_rows() as u64;
            let start = self.offset.min(rows);
            nearest.slice(start as usize, self.limit.min(rows - start) as usize)
        };
        let (selector, projection) = (self.selector()?, self.projection()?);
        let found =
            selector.view.version.store.overlapping(|| search.run(&selector, &projection))?;
        Ok(found.iter().map(page).collect())
    }

    /// Hands over the keys of the matching rows that were written after a time, a chunk's worth at
    /// once. It holds a few chunks in memory, and leaves the cache as it is.
    pub(crate) fn for_each_key_after(
        &self,
        after: Timestamp,
        mut take: impl FnMut(ArrayRef) -> Result<()>,
    ) -> Result<()> {
        let mut selector = self.selector()?;
        selector.keeps_columns = Keeping::Never;
        let keys_of = |located: &Located| {
            let chunk = &*located.chunk;
            let mut rows = selector.matching(located)?;
            if chunk.times.first <= after {
                rows = rows.and_then(|| {
                    by_timestamp(&ReadOnce(chunk), &(0..chunk.rows), |at| after < at)
                })?;
            }
            if rows.count(chunk.rows) == 0 {
                return Ok(None);
            }
            let keys = chunk.column_once(self.snapshot.schema().key())?;
            Ok(Some(arrow::compute::filter(&keys, &rows.into_bits(chunk.rows).into())?))
        };
        for segment in selector.segments() {
            if segment.summary().is_none_or(|rows| after < rows.times.last) {
                let mut chunks = selector.chunks_of(vec![segment])?;
                chunks.retain(|located| after < located.chunk.times.last);
                let store = &selector.view.version.store;
                for some in chunks.chunks(store.overlapping(parallel::threads)) {
                    store
                        .overlapping(|| parallel::try_map_isolated(some, keys_of))?
                        .into_iter()
                        .flatten()
                        .try_for_each(&mut take)?;
                }
            }
        }
        Ok(())
    }

    fn selector(&self) -> Result<Selector> {
        Selector::new(&self.snapshot, self.filter.as_ref())?
            .within(self.partitions.as_deref(), self.segments.as_deref())
    }

    fn projection(&self) -> Result<Projection> {
        Projection::new(self.snapshot.schema(), self.fields.as_deref())
    }
}
