//! Several inserts, updates and deletes, to be committed as one write.

use arrow::array::{Array, ArrayRef, RecordBatch};

use super::search::Search;
use super::{Draft, Update, Write, Written};
use crate::error::Result;
use crate::filter::Filter;
use crate::schema::Value;

/// Inserts, updates, deletes and guards that [`Write::apply`] commits together, under
/// one timestamp. No read, and no crash, finds only some of them.
///
/// Each step sees what the steps before it did, and works as the method of the same name on
/// [`Write`] does. Nothing is checked until the batch is applied. It shares the arrays
/// that it is given, and copies none.
///
/// ```
/// use ebbstore::arrow::array::{ArrayRef, Int64Array, RecordBatch, create_array};
/// use ebbstore::{Collection, DataType, Field, Schema, WriteBatch};
///
/// # let folder = tempfile::tempdir()?;
/// let schema = Schema::builder()
///     .key(Field::new("id", DataType::Int64))
///     .field(Field::new("state", DataType::VarChar))
///     .build()?;
/// let collection = Collection::create(&folder, &schema)?;
/// collection.create_partition("archive")?;
/// let row = |id: i64, state: &str| {
///     let ids: ArrayRef = create_array!(Int64, [id]);
///     RecordBatch::try_from_iter([("id", ids), ("state", create_array!(Utf8, [state]))])
/// };
/// collection.insert(&row(1, "new")?)?;
/// collection.insert(&row(2, "new")?)?;
///
/// let mut batch = WriteBatch::new();
/// batch.update(&row(1, "open")?).delete(&Int64Array::from(vec![2]));
/// batch.insert_into("archive", &row(3, "done")?);
/// assert_eq!(collection.write().apply(&batch)?.rows(), 3);
/// assert_eq!(collection.snapshot()?.count()?, 2);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct WriteBatch {
    steps: Vec<Step>,
}

#[derive(Clone, Debug)]
enum Step {
    Insert { partition: Option<String>, rows: RecordBatch, if_absent: bool },
    Update(Update),
    Delete { keys: ArrayRef, counts: bool },
    DeleteWhere(Filter),
    Require(Value, Option<Filter>),
}

impl WriteBatch {
    /// A batch without steps.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether it has no steps.
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    /// Writes rows to the [write's partition](Write::partition), or else the default one.
    pub fn insert(&mut self, rows: &RecordBatch) -> &mut Self {
        self.then(Step::Insert { partition: None, rows: rows.clone(), if_absent: false })
    }

    /// Writes rows to a partition.
    pub fn insert_into(&mut self, partition: impl Into<String>, rows: &RecordBatch) -> &mut Self {
        self.then(Step::Insert {
            partition: Some(partition.into()),
            rows: rows.clone(),
            if_absent: false,
        })
    }

    /// As [`insert`](Self::insert), for those rows whose key has no live row.
    pub fn insert_if_absent(&mut self, rows: &RecordBatch) -> &mut Self {
        self.then(Step::Insert { partition: None, rows: rows.clone(), if_absent: true })
    }

    /// As [`insert_into`](Self::insert_into), for those rows whose key has no live row.
    pub fn insert_if_absent_into(
        &mut self,
        partition: impl Into<String>,
        rows: &RecordBatch,
    ) -> &mut Self {
        self.then(Step::Insert {
            partition: Some(partition.into()),
            rows: rows.clone(),
            if_absent: true,
        })
    }

    /// Changes the columns given, for the keys given.
    pub fn update(&mut self, changes: &RecordBatch) -> &mut Self {
        self.then(Step::Update(Update::rows(changes)))
    }

    /// Sets one row of values in the rows with these keys.
    pub fn update_keys(&mut self, keys: &dyn Array, values: &RecordBatch) -> &mut Self {
        self.then(Step::Update(Update::keys(keys).set(values)))
    }

    /// Sets one row of values in the rows that match.
    pub fn update_where(&mut self, filter: &Filter, values: &RecordBatch) -> &mut Self {
        self.then(Step::Update(Update::matching(filter).set(values)))
    }

    /// Makes an update that adds, has a condition, or inserts missing keys.
    pub fn update_with(&mut self, update: &Update) -> &mut Self {
        self.then(Step::Update(update.clone()))
    }

    /// Deletes the rows with these keys.
    pub fn delete(&mut self, keys: &dyn Array) -> &mut Self {
        self.then(Step::Delete { keys: keys.slice(0, keys.len()), counts: false })
    }

    /// Deletes the rows with these keys, and counts the keys that have none.
    pub fn delete_counting(&mut self, keys: &dyn Array) -> &mut Self {
        self.then(Step::Delete { keys: keys.slice(0, keys.len()), counts: true })
    }

    /// Deletes the rows that match.
    pub fn delete_where(&mut self, filter: &Filter) -> &mut Self {
        self.then(Step::DeleteWhere(filter.clone()))
    }

    /// Fails the whole batch with [`Conflict`](crate::ErrorKind::Conflict), unless a key has a live
    /// row that matches a filter.
    pub fn require(&mut self, key: impl Into<Value>, filter: &Filter) -> &mut Self {
        self.then(Step::Require(key.into(), Some(filter.clone())))
    }

    /// Fails the whole batch with [`Conflict`](crate::ErrorKind::Conflict), if a key has a live row.
    pub fn require_absent(&mut self, key: impl Into<Value>) -> &mut Self {
        self.then(Step::Require(key.into(), None))
    }

    fn then(&mut self, step: Step) -> &mut Self {
        self.steps.push(step);
        self
    }
}

impl Write<'_> {
    /// Commits the steps of a batch as one write: all of them, or if one fails, none.
    pub fn apply(self, batch: &WriteBatch) -> Result<Written> {
        let filter_of = |step: &Step| match step {
            Step::Update(update) => update.filter(),
            Step::DeleteWhere(filter) => Some(filter.clone()),
            _ => None,
        };
        let Some(searches) = self.first_passes(batch.steps.iter().map(filter_of))? else {
            return Ok(self.replayed());
        };
        let is_blind = |step: &Step| {
            matches!(
                step,
                Step::Insert { if_absent: false, .. } | Step::Delete { counts: false, .. }
            )
        };
        self.run(!batch.steps.iter().all(is_blind), |draft| {
            batch
                .steps
                .iter()
                .zip(&searches)
                .try_for_each(|(step, search)| self.take_step(draft, step, search.as_ref()))
        })
    }

    /// Searches for each filter while other writes go on. `None` if the write is a replay.
    pub(super) fn first_passes(
        &self,
        filters: impl Iterator<Item = Option<Filter>>,
    ) -> Result<Option<Vec<Option<Search>>>> {
        let (writer, mut snapshot, mut searches) = (self.collection.writer()?, None, Vec::new());
        for filter in filters {
            let Some(filter) = filter else {
                searches.push(None);
                continue;
            };
            let snapshot = match &snapshot {
                Some(snapshot) => snapshot,
                None => {
                    snapshot.insert(writer.judged_for(writer.handle.snapshot()?, self.timestamp))
                }
            };
            if writer.is_replay(&snapshot.view, self.timestamp)? {
                return Ok(None);
            }
            searches.push(Some(Search::new(snapshot, &filter, self.partition.as_deref())?));
        }
        Ok(Some(searches))
    }

    fn take_step(&self, draft: &mut Draft<'_>, step: &Step, search: Option<&Search>) -> Result<()> {
        match step {
            Step::Insert { partition, rows, if_absent } => {
                let partition = self.partition_in(draft, partition.as_deref())?;
                match if_absent {
                    true => draft.insert_if_absent(partition, rows),
                    false => draft.next_step().and_then(|()| draft.insert(partition, rows)),
                }
            }
            Step::Update(update) => update.make(self, draft, search),
            Step::Delete { keys, counts: true } => draft.delete_counting(keys),
            Step::Delete { keys, counts: false } => draft.delete(keys),
            Step::DeleteWhere(_) => search.map_or(Ok(()), |search| draft.delete_where(search)),
            Step::Require(key, filter) => draft.require(key, filter.as_ref()),
        }
    }
}
