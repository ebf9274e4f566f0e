//! The writes that change part of a row.

use arrow::array::{Array, ArrayRef, RecordBatch};

use super::change::Change;
use super::search::Search;
use super::steps::Terms;
use super::{Draft, Write, Written};
use crate::error::{Error, Result};
use crate::filter::Filter;
use crate::schema::Value;

/// An update for [`Write::update_with`]: which rows, what changes, and on what condition. No other
/// write, from any process, comes between reading a row and storing it.
///
/// ```
/// use ebbstore::arrow::array::{ArrayRef, Int64Array, RecordBatch, create_array};
/// use ebbstore::{Collection, DataType, Field, Filter, Schema, Update};
///
/// # let folder = tempfile::tempdir()?;
/// let schema = Schema::builder()
///     .key(Field::new("user", DataType::VarChar))
///     .field(Field::new("calls", DataType::Int64))
///     .build()?;
/// let collection = Collection::create(&folder, &schema)?;
///
/// // A rate limit: count the call, unless there have been two already.
/// let user: ArrayRef = create_array!(Utf8, ["ann"]);
/// let call = Update::keys(&user).add("calls", 1).only_if(&Filter::parse("calls < 2")?).or_insert();
/// let mut allowed = Vec::new();
/// for _ in 0..3 {
///     allowed.push(collection.write().update_with(&call)?.rows());
/// }
/// assert_eq!(allowed, [1, 1, 0]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Update {
    rows: Chosen,
    values: Vec<RecordBatch>,
    amounts: Vec<(String, Value)>,
    condition: Option<Filter>,
    inserts_missing: bool,
}

#[derive(Clone, Debug)]
enum Chosen {
    Keys(ArrayRef),
    WithChanges(RecordBatch),
    Matching(Filter),
}

impl Update {
    /// An update of the rows with these keys.
    pub fn keys(keys: &dyn Array) -> Self {
        Self::of(Chosen::Keys(keys.slice(0, keys.len())))
    }

    /// An update of the keys in a batch, which sets its other columns. See [`Write::update`].
    pub fn rows(changes: &RecordBatch) -> Self {
        Self::of(Chosen::WithChanges(changes.clone()))
    }

    /// An update of every row that matches a filter at the moment of the write.
    pub fn matching(filter: &Filter) -> Self {
        Self::of(Chosen::Matching(filter.clone()))
    }

    fn of(rows: Chosen) -> Self {
        Self {
            rows,
            values: Vec::new(),
            amounts: Vec::new(),
            condition: None,
            inserts_missing: false,
        }
    }

    /// Sets the same values, a batch of one row, in each row.
    pub fn set(mut self, values: &RecordBatch) -> Self {
        self.values.push(values.clone());
        self
    }

    /// Adds to a number, once for each time that its key is given. NULL stays NULL. If any sum does
    /// not fit its field, nothing is written.
    pub fn add(mut self, field: impl Into<String>, amount: impl Into<Value>) -> Self {
        self.amounts.push((field.into(), amount.into()));
        self
    }

    /// Changes only those rows that match this, and any condition given before. For keys it costs
    /// no more than reading their rows, and one that fails it counts as [missing](Written::missing).
    pub fn only_if(self, condition: &Filter) -> Self {
        let all = self.condition.into_iter().chain([condition.clone()]);
        Self { condition: all.reduce(Filter::and), ..self }
    }

    /// Gives each key without a live row a new one, in the [write's partition](Write::partition).
    /// It has the values set and the amounts added, and no condition applies to it.
    pub fn or_insert(self) -> Self {
        Self { inserts_missing: true, ..self }
    }

    /// What to search for, unless it names its keys.
    pub(super) fn filter(&self) -> Option<Filter> {
        let Chosen::Matching(filter) = &self.rows else { return None };
        Some(self.condition.iter().cloned().fold(filter.clone(), Filter::and))
    }

    pub(super) fn make(
        &self,
        write: &Write<'_>,
        draft: &mut Draft<'_>,
        search: Option<&Search>,
    ) -> Result<()> {
        let (schema, mut change) = (draft.schema(), Change::default());
        self.values.iter().try_for_each(|values| change.set_same(schema, values))?;
        self.amounts.iter().try_for_each(|(name, amount)| change.add(schema, name, amount))?;
        let inserts_into =
            self.inserts_missing.then(|| write.partition_in(draft, None)).transpose()?;
        let terms = Terms { condition: self.condition.as_ref(), inserts_into };
        match (&self.rows, search) {
            (Chosen::Keys(keys), _) => {
                draft.in_pieces(keys, |draft, keys| draft.update_keys(&keys, &change, terms))
            }
            (Chosen::WithChanges(changes), _) => {
                let keys = change.set_each(schema, changes)?;
                draft.update_keys(&keys, &change, terms)
            }
            (Chosen::Matching(_), Some(search)) if !self.inserts_missing => {
                draft.update_where(search, &change)
            }
            _ => Err(Error::invalid("an update by a filter has no keys to insert")),
        }
    }

    fn check_partition(&self, write: &Write<'_>) -> Result<()> {
        let has_use = self.inserts_missing || matches!(self.rows, Chosen::Matching(_));
        if has_use { Ok(()) } else { write.refuse_partition("update") }
    }
}

impl Write<'_> {
    /// Changes the columns given, for the keys given. Other fields keep their values, and each row
    /// stays in its partition. Of two changes to one field of a key, the last wins.
    ///
    /// NULL sets NULL. Undeclared columns, and the members of `$meta`, are merged into the row's
    /// own. A key without a live row is skipped, and counted as [missing](Written::missing): an
    /// update never brings back a row that has expired or was deleted.
    ///
    /// No other write comes between reading a row and storing it, so none is lost. An update starts
    /// a collection TTL afresh. Unless it changes a vector or most of the row, it stores only the key
    /// and the new values.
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
        self.update_with(&Update::rows(changes))
    }

    /// Makes a stream of [updates](Self::update) as one write, within the memory budget. The
    /// batches may differ in their columns. If the stream yields an error, nothing is written.
    ///
    /// The stream is read to its end first, while other writes go on.
    pub fn update_all(
        self,
        batches: impl IntoIterator<Item = Result<RecordBatch>>,
    ) -> Result<Written> {
        self.update_all_with(batches, |update| update)
    }

    /// As [`update_all`](Self::update_all), where `refine` adds to the [`Update::rows`] of each batch.
    pub fn update_all_with(
        self,
        batches: impl IntoIterator<Item = Result<RecordBatch>>,
        refine: impl Fn(Update) -> Update,
    ) -> Result<Written> {
        refine(Update::keys(&arrow::array::NullArray::new(0))).check_partition(&self)?;
        self.run_spooled(batches, |draft, changes| {
            refine(Update::rows(changes)).make(&self, draft, None)
        })
    }

    /// As [`update`](Self::update), but sets the same `values`, a batch of one row, for every key.
    pub fn update_keys(self, keys: &dyn Array, values: &RecordBatch) -> Result<Written> {
        self.update_with(&Update::keys(keys).set(values))
    }

    /// As [`update`](Self::update), but sets the same `values`, a batch of one row, in every row
    /// that matches a filter at the moment of the write. It stays within the memory budget.
    pub fn update_where(self, filter: &Filter, values: &RecordBatch) -> Result<Written> {
        self.update_with(&Update::matching(filter).set(values))
    }

    /// Makes an update that may add to numbers, have a condition, or insert the keys that are missing.
    pub fn update_with(self, update: &Update) -> Result<Written> {
        update.check_partition(&self)?;
        let Some(mut searches) = self.first_passes([update.filter()].into_iter())? else {
            return Ok(self.replayed());
        };
        self.run(true, |draft| update.make(&self, draft, searches.pop().flatten().as_ref()))
    }
}
