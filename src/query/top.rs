//! The first rows in the order of one field.
//!
//! Only that field is read of the candidates. Whenever they are half too many the worst are let
//! go, and the last one kept is then the *bar* that later rows, and the bounds of chunks, must reach.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef, Scalar, UInt32Array};
use arrow::compute::kernels::cmp;
use arrow::compute::{SortColumn, SortOptions, concat, lexsort_to_indices, sort_to_indices, take};

use super::Located;
use super::picked::Picked;
use super::selector::{Matching, Selector};
use crate::error::{Error, Result};
use crate::parallel;
use crate::schema::{Bounds, DataType, Field, Value};
use crate::segment::Reader;
use crate::segment::columns::column_bytes;
use crate::visibility::Mask;

/// Below this many candidates, letting some go saves less than it costs.
const LEAST_TRIMMED_ROWS: usize = 1024;

/// What sorting takes for a candidate besides two copies of its value, if its key is short.
const SORT_BYTES_PER_ROW: usize = 64;

pub(super) struct Top<'a> {
    selector: &'a Selector,
    field: &'a Field,
    options: SortOptions,
    wanted: usize,
    candidates: Picked,
    /// Those of the candidates, end to end.
    values: Vec<ArrayRef>,
    /// One value, never NULL.
    bar: Option<ArrayRef>,
}

impl<'a> Top<'a> {
    /// The first `wanted` matching rows, in order. NULLs come last, and ties go by key.
    pub fn rows(
        selector: &'a Selector,
        field: &'a Field,
        is_descending: bool,
        wanted: u64,
    ) -> Result<Picked> {
        use DataType::{
            Bool, Double, Float, Int8, Int16, Int32, Int64, Text, Timestamptz, VarChar,
        };
        if !matches!(
            field.data_type(),
            Bool | Int8 | Int16 | Int32 | Int64 | Float | Double | VarChar | Text | Timestamptz
        ) {
            let (name, data_type) = (field.name(), field.data_type());
            return Err(Error::invalid(format!(
                "cannot order by {name:?}: a {data_type} has no order"
            )));
        }
        let mut top = Self {
            selector,
            field,
            options: SortOptions { descending: is_descending, nulls_first: false },
            wanted: usize::try_from(wanted).unwrap_or(usize::MAX),
            candidates: Picked::default(),
            values: Vec::new(),
            bar: None,
        };
        if wanted > 0 {
            top.visit_chunks()?;
            top.trim()?;
        }
        Ok(top.candidates)
    }

    /// The most promising first, so that the bar soon rules out the rest.
    fn visit_chunks(&mut self) -> Result<()> {
        let chunks = self.selector.chunks()?;
        let is_large = Selector::is_large(&chunks);
        let best_of =
            |located: &'_ Located| Ok(self.best(self.selector.bounds(located, self.field)?));
        let bests = chunks.iter().map(best_of).collect::<Result<Vec<_>>>()?;
        let mut chunks: Vec<_> = bests.into_iter().zip(&chunks).collect();
        chunks.sort_by(|a, b| match (&a.0, &b.0) {
            (Some(a), Some(b)) => self.order(a, b),
            (a, b) => a.is_some().cmp(&b.is_some()),
        });
        for some in chunks.chunks(if is_large { parallel::threads() } else { 1 }) {
            let bar =
                self.bar.as_ref().and_then(|bar| Bounds::of(bar, self.field.data_type()).range);
            // The bounds of text are not exact, so the bar's lenient one is taken.
            let bar = bar.map(|(low, high)| if self.options.descending { low } else { high });
            let falls_short = |best: &Option<Value>| {
                best.as_ref()
                    .zip(bar.as_ref())
                    .is_some_and(|(best, bar)| self.order(best, bar).is_gt())
            };
            let some: Vec<_> = some.iter().filter(|(best, _)| !falls_short(best)).collect();
            if some.is_empty() {
                break;
            }
            for (reader, rows, values) in
                parallel::try_map_if(is_large, some, |own| self.candidates_in(own.1))?
                    .into_iter()
                    .flatten()
            {
                self.candidates.add(reader, rows);
                self.values.push(values);
            }
            // Among many rows, a bar that rises soon spares whole chunks.
            let least = if is_large { 0 } else { LEAST_TRIMMED_ROWS };
            if self.candidates.picks.len() > self.wanted.saturating_add(self.wanted / 2).max(least)
            {
                self.trim()?;
            }
            self.check_budget()?;
        }
        Ok(())
    }

    fn best(&self, bounds: Option<Bounds>) -> Option<Value> {
        bounds?.range.map(|(low, high)| if self.options.descending { high } else { low })
    }

    fn order(&self, one: &Value, other: &Value) -> Ordering {
        let ascending = one.partial_cmp(other).unwrap_or(Ordering::Equal);
        if self.options.descending { ascending.reverse() } else { ascending }
    }

    fn candidates_in(&self, located: &Located) -> Result<Option<(Reader, Vec<u32>, ArrayRef)>> {
        let Matching { reader, mut rows } = self.selector.matching(located)?;
        let (all, count) = (reader.chunk.rows, rows.count(reader.chunk.rows));
        if count > LEAST_TRIMMED_ROWS {
            let own_bar = || self.bar_of_sample(&reader, &rows, count);
            if let Some(bar) = self.bar.clone().map_or_else(own_bar, |bar| Ok(Some(bar)))? {
                rows = rows.and(self.reaching(&reader.column(self.field)?, &bar)?);
            }
        }
        let rows: Vec<_> = rows.into_bits(all).set_indices_u32().collect();
        let values = (!rows.is_empty()).then(|| reader.take(self.field, &rows)).transpose()?;
        Ok(values.map(|values| (reader, rows, values)))
    }

    /// Spares sorting all of the first chunks. The sample is about as large as what its bar lets through.
    fn bar_of_sample(
        &self,
        reader: &Reader,
        rows: &Mask,
        count: usize,
    ) -> Result<Option<ArrayRef>> {
        let step = (count / self.wanted).isqrt();
        if step < 2 {
            return Ok(None);
        }
        let bits = rows.clone().into_bits(reader.chunk.rows);
        self.bar_among(
            &reader.take(self.field, &Vec::from_iter(bits.set_indices_u32().step_by(step)))?,
        )
    }

    /// The last of some values that would be wanted, if there are so many besides NULLs.
    fn bar_among(&self, values: &ArrayRef) -> Result<Option<ArrayRef>> {
        if values.len() - values.null_count() < self.wanted {
            return Ok(None);
        }
        let last = sort_to_indices(values, Some(self.options), Some(self.wanted))?
            .slice(self.wanted - 1, 1);
        Ok(Some(take(values, &last, None)?))
    }

    fn reaching(&self, values: &ArrayRef, bar: &ArrayRef) -> Result<Mask> {
        let compare = if self.options.descending { cmp::gt_eq } else { cmp::lt_eq };
        let (bits, nulls) = compare(values, &Scalar::new(bar))?.into_parts();
        Ok(Mask::Bits(bits).and(nulls.map_or(Mask::All, |nulls| Mask::Bits(nulls.into_inner()))))
    }

    /// Keeps the candidates that are wanted, in order. Keys are read only of those that reach the bar.
    fn trim(&mut self) -> Result<()> {
        if self.values.is_empty() {
            return Ok(());
        }
        let mut values =
            concat(&self.values.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?;
        let (options, limit) = (Some(self.options), Some(self.wanted.min(values.len())));
        self.bar = self.bar_among(&values)?;
        if let Some(bar) = &self.bar {
            let reaching = self.reaching(&values, bar)?.into_bits(values.len());
            values =
                self.keep(&values, &UInt32Array::from_iter_values(reaching.set_indices_u32()))?;
        }
        let keys = self
            .candidates
            .columns(std::slice::from_ref(self.selector.view.schema().key()), false)?
            .remove(0);
        let columns = [
            SortColumn { values: values.clone(), options },
            SortColumn { values: keys, options: None },
        ];
        self.values = vec![self.keep(&values, &lexsort_to_indices(&columns, limit)?)?];
        Ok(())
    }

    /// Keeps the candidates at some positions, and returns their values.
    fn keep(&mut self, values: &ArrayRef, kept: &UInt32Array) -> Result<ArrayRef> {
        let picks = &mut self.candidates.picks;
        *picks = kept.values().iter().map(|&at| picks[at as usize]).collect();
        Ok(take(values, kept, None)?)
    }

    fn check_budget(&self) -> Result<()> {
        let values: usize = self.values.iter().map(|values| column_bytes(values)).sum();
        let bytes = 2 * values + self.candidates.picks.len() * SORT_BYTES_PER_ROW;
        let budget = self.selector.view.version.store.memory_budget;

        if bytes as u64 <= budget || self.candidates.picks.len() <= LEAST_TRIMMED_ROWS {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "ordering so many rows by {:?} would pass the memory budget of {budget} bytes; \
             set a lower limit, narrow the filter, or raise the budget",
            self.field.name()
        )))
    }
}
