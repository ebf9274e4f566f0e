//! Several inserts, updates and deletes, to be committed as one write.

use arrow::array::{Array, ArrayRef, RecordBatch, make_array};

use super::writer::{Draft, Search};
use crate::error::Result;
use crate::filter::Filter;
use crate::query::Snapshot;
use crate::versions::DEFAULT_PARTITION;

/// Inserts, updates and deletes that [`Write::apply`](super::Write::apply) commits together, under
/// one timestamp. No read, and no crash, finds only some of them.
///
/// Each step sees what the steps before it did, and works as the method of the same name on
/// [`Write`](super::Write) does. Nothing is checked until the batch is applied. It shares the arrays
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
    Insert { partition: Option<String>, rows: RecordBatch },
    Update(RecordBatch),
    UpdateKeys { keys: ArrayRef, values: RecordBatch },
    UpdateWhere { filter: Filter, values: RecordBatch },
    Delete(ArrayRef),
    DeleteWhere(Filter),
}

/// A step that is ready to be added to a draft, perhaps twice.
type Prepared<'a> = Box<dyn Fn(&mut Draft<'_>) -> Result<()> + 'a>;

impl WriteBatch {
    /// A batch without steps.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether it has no steps.
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    /// Writes rows to the [write's partition](super::Write::partition), or else the default one.
    pub fn insert(&mut self, rows: &RecordBatch) -> &mut Self {
        self.then(Step::Insert { partition: None, rows: rows.clone() })
    }

    /// Writes rows to a partition.
    pub fn insert_into(&mut self, partition: impl Into<String>, rows: &RecordBatch) -> &mut Self {
        self.then(Step::Insert { partition: Some(partition.into()), rows: rows.clone() })
    }

    /// Changes the columns given, for the keys given.
    pub fn update(&mut self, changes: &RecordBatch) -> &mut Self {
        self.then(Step::Update(changes.clone()))
    }

    /// Sets one row of values in the rows with these keys.
    pub fn update_keys(&mut self, keys: &dyn Array, values: &RecordBatch) -> &mut Self {
        self.then(Step::UpdateKeys { keys: make_array(keys.to_data()), values: values.clone() })
    }

    /// Sets one row of values in the rows that match.
    pub fn update_where(&mut self, filter: &Filter, values: &RecordBatch) -> &mut Self {
        self.then(Step::UpdateWhere { filter: filter.clone(), values: values.clone() })
    }

    /// Deletes the rows with these keys.
    pub fn delete(&mut self, keys: &dyn Array) -> &mut Self {
        self.then(Step::Delete(make_array(keys.to_data())))
    }

    /// Deletes the rows that match.
    pub fn delete_where(&mut self, filter: &Filter) -> &mut Self {
        self.then(Step::DeleteWhere(filter.clone()))
    }

    fn then(&mut self, step: Step) -> &mut Self {
        self.steps.push(step);
        self
    }

    /// Does what can be done while other writes go on: the first pass of each search.
    pub(super) fn prepare<'a>(
        &'a self,
        snapshot: &Snapshot,
        scope: Option<&'a str>,
    ) -> Result<Vec<Prepared<'a>>> {
        let prepare = |step: &'a Step| -> Result<Prepared<'a>> {
            Ok(match step {
                Step::Insert { partition, rows } => {
                    let partition = partition.as_deref().or(scope).unwrap_or(DEFAULT_PARTITION);
                    Box::new(move |draft| draft.insert(partition, rows))
                }
                Step::Update(changes) => Box::new(|draft| draft.update(changes)),
                Step::UpdateKeys { keys, values } => {
                    Box::new(move |draft| draft.update_keys(keys, values))
                }
                Step::UpdateWhere { filter, values } => {
                    let search = Search::new(snapshot, filter, scope)?;
                    Box::new(move |draft| draft.update_where(&search, values))
                }
                Step::Delete(keys) => Box::new(move |draft| draft.delete(keys)),
                Step::DeleteWhere(filter) => {
                    let search = Search::new(snapshot, filter, scope)?;
                    Box::new(move |draft| draft.delete_where(&search))
                }
            })
        };
        self.steps.iter().map(prepare).collect()
    }
}
