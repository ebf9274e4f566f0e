//! Describing a read, and running it.

use std::ops::Bound;

use arrow::array::{Array, RecordBatch};
use arrow::compute::concat_batches;

use super::key_walk::KeyWalk;
use super::picked::Picked;
use super::projection::Projection;
use super::scan::{ScanOrder, Window};
use super::top::Top;
use super::{AnySegment, Cursor, Located, Scan, Search, Selector, Snapshot};
use crate::error::{Error, Result};
use crate::filter::Filter;
use crate::parallel;
use crate::schema::{Field, Value, WRITTEN_FIELD_NAME};
use crate::segment::{KeyRef, Keys, Pick, Reuse};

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
    order: Order,
    is_descending: bool,
    /// Bounds on the key, in the direction of travel.
    pub(super) starts: Vec<Bound<Value>>,
    window: Window,
}

#[derive(Clone, Debug, PartialEq)]
enum Order {
    Stored,
    ByKey,
    ByField(String),
}

impl Query {
    pub(super) fn new(snapshot: Snapshot) -> Self {
        Self {
            snapshot,
            filter: None,
            fields: None,
            partitions: None,
            segments: None,
            order: Order::Stored,
            is_descending: false,
            starts: Vec::new(),
            window: Window { skip: 0, take: u64::MAX },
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
    /// member of `$meta`. `$written` is the time of the row's last insert or update, to the
    /// millisecond; a filter and an order can name it too.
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

    /// Scans in order of key, which no flush or compaction changes.
    ///
    /// Otherwise rows come in storage order: sealed segments by id, then growing ones, each in the
    /// order of its rows. That is quicker, and repeats for the same snapshot.
    pub fn in_key_order(self) -> Self {
        Self { order: Order::ByKey, ..self }
    }

    /// Scans in order of a field that holds numbers, text, times or booleans. NULLs come last, and
    /// equal values in ascending order of key, in either direction.
    ///
    /// With a [`limit`](Self::limit) only the best rows are kept. A scan fails if the rows to be
    /// ordered would pass the [memory budget](crate::Options::memory_budget).
    pub fn order_by(self, field: impl Into<String>) -> Self {
        let (field, key) = (field.into(), self.snapshot.schema().key().name());
        Self { order: if field == key { Order::ByKey } else { Order::ByField(field) }, ..self }
    }

    /// Scans from the greatest key down, or from the greatest value of [`order_by`](Self::order_by).
    pub fn descending(self) -> Self {
        Self { is_descending: true, ..self }.ordered()
    }

    /// Scans in key order from after a key, in the direction of travel. Pages taken this way neither
    /// skip nor repeat a row, whatever is written between them.
    pub fn after_key(mut self, key: impl Into<Value>) -> Self {
        self.starts.push(Bound::Excluded(key.into()));
        self.ordered()
    }

    /// As [`after_key`](Self::after_key), but the row of the key itself comes first, if it has one.
    pub fn starting_at_key(mut self, key: impl Into<Value>) -> Self {
        self.starts.push(Bound::Included(key.into()));
        self.ordered()
    }

    /// Scans in key order the keys of text that start with a prefix.
    pub fn key_prefix(self, prefix: &str) -> Self {
        let within = Filter::field(self.snapshot.schema().key().name()).starts_with(prefix);
        self.filter(within).ordered()
    }

    fn ordered(self) -> Self {
        if self.order == Order::Stored { self.in_key_order() } else { self }
    }

    /// Skips this many rows of a scan or count, or of each result of a search.
    pub fn offset(self, offset: u64) -> Self {
        Self { window: Window { skip: offset, ..self.window }, ..self }
    }

    /// Ends a scan, a count, or each result of a search after this many rows.
    pub fn limit(self, limit: u64) -> Self {
        Self { window: Window { take: limit, ..self.window }, ..self }
    }

    /// Streams the rows. Expiry is judged once, as the scan starts.
    pub fn scan(&self) -> Result<Scan> {
        self.start_scan(self.window.take == u64::MAX)
    }

    /// `is_whole` says that all the rows are likely to be read.
    pub(super) fn start_scan(&self, is_whole: bool) -> Result<Scan> {
        let (projection, store) = (self.projection()?, &self.snapshot.view.version.store);
        let order = match &self.order {
            Order::Stored => {
                let selector = self.selector()?;
                ScanOrder::stored(selector.segments(), selector, self.window)
            }
            Order::ByKey if is_whole && let Some(stored) = self.stored_in_key_order()? => stored,
            Order::ByKey => ScanOrder::ByKey(Box::new(self.key_walk(&projection)?)),
            Order::ByField(name) if self.starts.is_empty() => {
                let field = match name.as_str() {
                    WRITTEN_FIELD_NAME => &Field::timestamp(),
                    _ => self.snapshot.schema().require_field(name)?,
                };
                let selector = self.selector()?;
                let rows = store.overlapping(|| {
                    Top::rows(&selector, field, self.is_descending, self.window.end())
                })?;
                ScanOrder::Chosen { rows, done: 0, _selector: Box::new(selector) }
            }
            Order::ByField(name) => {
                return Err(Error::invalid(format!(
                    "rows in order of {name:?} cannot start from a key; use an offset, or filter on {name:?}"
                )));
            }
        };
        Ok(Scan::new(order, projection, self.window, store.clone()))
    }

    /// Sorted segments whose keys are apart need no walk, which would handle every row of them.
    fn stored_in_key_order(&self) -> Result<Option<ScanOrder>> {
        if self.is_descending || !self.starts.is_empty() {
            return Ok(None);
        }
        let selector = self.selector()?;
        let mut segments = selector.segments();
        if !segments.iter().all(|own| own.summary().is_some_and(|rows| rows.is_sorted)) {
            return Ok(None);
        }
        segments.sort_by_cached_key(|own| own.summary().map(|rows| rows.keys.min.clone()));
        let ranges = segments.iter().filter_map(|own| Some(&own.summary()?.keys));
        let are_apart = ranges.is_sorted_by(|a, b| a.max < b.min);
        Ok(are_apart.then(|| ScanOrder::stored(segments, selector, self.window)))
    }

    /// The walk takes one start that is a key by itself, which spares testing a filter on each row.
    fn key_walk(&self, projection: &Projection) -> Result<KeyWalk> {
        let (start, others) = match self.starts.split_last() {
            Some((last @ (Bound::Included(key) | Bound::Excluded(key)), others))
                if let Ok(key) = self.key_of(key) =>
            {
                (last.as_ref().map(|_| key.to_key()), others)
            }
            _ => (Bound::Unbounded, &self.starts[..]),
        };
        Ok(KeyWalk::new(
            self.selector_from(others)?,
            projection.fields(),
            self.is_descending,
            start,
        ))
    }

    /// A place among the rows in order of key, from which to take some at a time.
    pub fn cursor(&self) -> Result<Cursor> {
        Cursor::new(self.clone().ordered())
    }

    /// All the rows of a scan, in one batch.
    pub fn collect(&self) -> Result<RecordBatch> {
        let scan = self.scan()?;
        let schema = scan.schema();
        match <[_; 1]>::try_from(scan.collect::<Result<Vec<_>>>()?) {
            Ok([only]) => Ok(only),
            Err(batches) => Ok(concat_batches(&schema, &batches)?),
        }
    }

    /// The number of rows that a scan would give.
    pub fn count(&self) -> Result<u64> {
        let mut selector = self.selector()?;
        selector.reuse = Reuse::Unknown;
        let (whole, mixed): (Vec<_>, _) =
            selector.segments().into_iter().partition(|segment| selector.matches_all(segment));
        let (chunks, store) = (selector.chunks_of(mixed)?, &selector.view.version.store);
        let count_in = |located: &Located| Ok(selector.matching(located)?.count() as u64);
        let counted = store
            .overlapping(|| parallel::try_map_if(Selector::is_large(&chunks), &chunks, count_in))?;
        let count: u64 = whole.iter().map(AnySegment::rows).chain(counted).sum();
        Ok(count.saturating_sub(self.window.skip).min(self.window.take))
    }

    /// The row with a key, as a batch of one, if it matches.
    pub fn get(&self, key: impl Into<Value>) -> Result<Option<RecordBatch>> {
        let key = key.into();
        let (key, selector, projection) =
            (self.key_of(&key)?, self.selector()?, self.projection()?);
        selector.view.version.store.note_lookup();
        selector
            .find(key, projection.fields())?
            .map(|(reader, _, row)| projection.row(&reader, row))
            .transpose()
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
            let (mut rows, mut places) = (Picked::default(), Vec::new());
            for found in selector.find_each(&sorted)? {
                let place = |&(row, at): &(u32, u32)| {
                    (order[at as usize], Pick::new(rows.readers.len(), row as usize))
                };
                places.extend(found.rows.iter().map(place));
                rows.readers.push(found.reader);
            }
            places.sort_unstable_by_key(|place| place.0);
            places.dedup_by_key(|place| place.0);
            rows.picks.extend(places.iter().map(|place| place.1));
            let keys = keys.take(places.iter().map(|place| place.0)).to_array();
            store.overlapping(|| projection.take(&rows.readers, &rows.picks, Some(keys)))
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
            let span = { self.window }.admit(nearest.num_rows()).unwrap_or_default();
            nearest.slice(span.start, span.len())
        };
        let (selector, projection) = (self.selector()?, self.projection()?);
        let found =
            selector.view.version.store.overlapping(|| search.run(&selector, &projection))?;
        Ok(found.iter().map(page).collect())
    }

    fn key_of<'a>(&self, value: &'a Value) -> Result<KeyRef<'a>> {
        KeyRef::of_schema(self.snapshot.schema(), value)
    }

    pub(super) fn selector(&self) -> Result<Selector> {
        self.selector_from(&self.starts)
    }

    /// Some of its starts become part of the filter.
    fn selector_from(&self, starts: &[Bound<Value>]) -> Result<Selector> {
        let key = || Filter::field(self.snapshot.schema().key().name());
        let as_filter = |start: &Bound<Value>| match (start.clone(), self.is_descending) {
            (Bound::Included(start), false) => key().ge(start),
            (Bound::Excluded(start), false) => key().gt(start),
            (Bound::Included(start), true) => key().le(start),
            (Bound::Excluded(start), true) => key().lt(start),
            (Bound::Unbounded, _) => Filter::all(),
        };
        let filter =
            self.filter.iter().cloned().chain(starts.iter().map(as_filter)).reduce(Filter::and);
        Selector::new(&self.snapshot, filter.as_ref())?
            .within(self.partitions.as_deref(), self.segments.as_deref())
    }

    pub(super) fn projection(&self) -> Result<Projection> {
        Projection::new(self.snapshot.schema(), self.fields.as_deref())
    }
}
