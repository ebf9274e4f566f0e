//! The writes that change part of a row, and batches.

use arrow::array::{Array, RecordBatch};

use super::write::Start;
use super::writer::Draft;
use super::{Write, WriteBatch, Written};
use crate::error::Result;
use crate::filter::Filter;

impl Write<'_> {
    /// Changes the columns given, for the keys given. Other fields keep their values, and each row
    /// stays in its partition. Of two changes to one field of a key, the last wins.
    ///
    /// NULL sets NULL. Undeclared columns, and the members of `$meta`, are merged into the row's
    /// own. A key without a live row is skipped, and counted as [missing](Written::missing): an
    /// update never brings back a row that has expired or was deleted.
    ///
    /// No other write comes between reading a row and storing it, so none is lost. The row is
    /// written anew, which starts a collection TTL afresh.
    ///
    /// ```
    /// use ebbstore::arrow::array::{ArrayRef, RecordBatch, create_array};
    /// use ebbstore::{Collection, DataType, Field, Filter, Schema};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// let schema = Schema::builder()
    ///     .key(Field::new("id", DataType::Int64))
    ///     .field(Field::new("text", DataType::VarChar))
    ///     .field(Field::new("expires", DataType::Timestamptz).nullable())
    ///     .ttl_field("expires")
    ///     .build()?;
    /// let collection = Collection::create(&folder, &schema)?;
    /// let texts = |ids: ArrayRef, texts| RecordBatch::try_from_iter([("id", ids), ("text", texts)]);
    /// collection.insert(&texts(create_array!(Int64, [1]), create_array!(Utf8, ["tpyo"]))?)?;
    ///
    /// let fixes = texts(create_array!(Int64, [1, 2]), create_array!(Utf8, ["typo", "none"]))?;
    /// let written = collection.write().update(&fixes)?;
    /// assert_eq!((written.rows(), written.missing()), (1, 1));
    ///
    /// let expires: ArrayRef = create_array!(Utf8, ["2999-01-01"]);
    /// let renewal = RecordBatch::try_from_iter([("expires", expires)])?;
    /// let written = collection.write().update_where(&Filter::parse("text == 'typo'")?, &renewal)?;
    /// assert_eq!(written.rows(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn update(self, changes: &RecordBatch) -> Result<Written> {
        self.update_all([Ok(changes.clone())])
    }

    /// Makes a stream of [updates](Self::update) as one write, within the memory budget. The
    /// batches may differ in their columns. If the stream yields an error, nothing is written.
    ///
    /// From 16 MiB on, other writes wait until the stream ends. So it must not itself write to this
    /// collection.
    pub fn update_all(
        self,
        batches: impl IntoIterator<Item = Result<RecordBatch>>,
    ) -> Result<Written> {
        self.refuse_partition("update")?;
        let writer = match self.start()? {
            Start::Replayed(written) => return Ok(written),
            Start::Fresh(writer) => writer,
        };
        // Read before other writes have to wait, since the stream may be slow.
        let (mut rest, mut head, mut bytes) = (batches.into_iter().fuse(), Vec::new(), 0);
        while bytes < writer.direct_write_bytes()
            && let Some(batch) = rest.next().transpose()?
        {
            bytes = bytes.saturating_add(heap_bytes(&batch));
            head.push(batch);
        }
        self.draft(bytes < writer.direct_write_bytes(), |draft| {
            head.iter().try_for_each(|changes| draft.update(changes))?;
            rest.try_for_each(|changes| draft.update(&changes?))
        })
    }

    /// As [`update`](Self::update), but sets the same `values`, a batch of one row, for every key.
    pub fn update_keys(self, keys: &dyn Array, values: &RecordBatch) -> Result<Written> {
        self.refuse_partition("update")?;
        self.apply(WriteBatch::new().update_keys(keys, values))
    }

    /// As [`update`](Self::update), but sets the same `values`, a batch of one row, in every row
    /// that matches a filter at the moment of the write. It stays within the memory budget.
    pub fn update_where(self, filter: &Filter, values: &RecordBatch) -> Result<Written> {
        self.apply(WriteBatch::new().update_where(filter, values))
    }

    /// Commits the steps of a batch as one write: all of them, or if one fails, none.
    pub fn apply(self, batch: &WriteBatch) -> Result<Written> {
        let writer = match self.start()? {
            Start::Replayed(written) => return Ok(written),
            Start::Fresh(writer) => writer,
        };
        let steps = batch
            .prepare(&writer.snapshot_for_write(self.timestamp)?, self.partition.as_deref())?;
        self.draft(true, |draft| steps.iter().try_for_each(|step| step(draft)))
    }

    /// See [`Writer::write_draft`](super::writer::Writer::write_draft).
    pub(crate) fn draft(
        &self,
        may_be_small: bool,
        fill: impl FnMut(&mut Draft<'_>) -> Result<()>,
    ) -> Result<Written> {
        let written = self.collection.writer()?.write_draft(self.timestamp, may_be_small, fill)?;
        Ok(written.unwrap_or_else(|| self.stamped(None, Written::default())))
    }
}

/// Of the batch's own rows, though it may be a slice of larger arrays.
fn heap_bytes(batch: &RecordBatch) -> u64 {
    let size = |column: &dyn Array| {
        column.to_data().get_slice_memory_size().unwrap_or_else(|_| column.get_array_memory_size())
    };
    batch.columns().iter().map(|column| (size(column) + size_of::<RecordBatch>()) as u64).sum()
}
