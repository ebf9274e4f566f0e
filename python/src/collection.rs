//! A handle on a collection, and the jobs that need none.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use ebbstore::arrow::array::RecordBatch;
use ebbstore::formats::{Input, ReadOptions};
use ebbstore::milvus::Import;
use ebbstore::{DataType, Maintenance, Options, Schema, Timestamp, Write};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::errors::Result;
use crate::owned::Owned;
use crate::query::Snapshot;
use crate::reports::{self, WriteReport};
use crate::schema::{SchemaBuilder, SchemaChange};
use crate::source::Source;
use crate::values::{HandleOptions, Place, Target, invalid};
use crate::work::{Bar, watched};

#[pyclass(frozen, module = "ebbstore._native")]
pub struct Collection {
    // First, so that it stops before the collection closes.
    maintenance: Owned<Option<Maintenance>>,
    collection: Owned<ebbstore::Collection>,
}

impl From<ebbstore::Collection> for Collection {
    fn from(collection: ebbstore::Collection) -> Self {
        Self { maintenance: Owned::new(None), collection: Owned::new(collection) }
    }
}

#[pymethods]
impl Collection {
    #[staticmethod]
    fn create(
        py: Python<'_>,
        place: Place,
        options: HandleOptions,
        schema: &SchemaBuilder,
        change: SchemaChange,
    ) -> Result<Self> {
        let is_dynamic = change.dynamic;
        let mut schema = change.prepare()?(schema.0.clone()).build()?;
        if is_dynamic && schema.dynamic_field().is_none() {
            schema = schema.to_builder().dynamic_field().build()?;
        }
        Ok(py.detach(|| Options::from(options).create(place.locate()?, &schema))?.into())
    }

    #[staticmethod]
    fn open(py: Python<'_>, place: Place, options: HandleOptions, read_only: bool) -> Result<Self> {
        let open = || match (Options::from(options), place.locate()?) {
            (options, location) if read_only => options.open_read_only(location),
            (options, location) => options.open(location),
        };
        Ok(py.detach(open)?.into())
    }

    fn close(&self, py: Python<'_>) -> Result<()> {
        let (maintenance, collection) = (self.maintenance.take(), self.collection.take());
        let close = || (maintenance.flatten().map_or(Ok(()), Maintenance::stop), drop(collection));
        Ok(py.detach(close).0?)
    }

    fn schema(&self) -> Result<String> {
        Ok(reports::schema(&self.collection.get()?.schema()))
    }

    fn partitions(&self) -> Result<Vec<String>> {
        Ok(self.collection.get()?.partitions())
    }

    fn create_partition(&self, py: Python<'_>, name: &str) -> Result<()> {
        self.brief(py, |collection| collection.create_partition(name))
    }

    fn drop_partition(&self, py: Python<'_>, name: &str) -> Result<()> {
        self.brief(py, |collection| collection.drop_partition(name))
    }

    fn snapshot(&self, py: Python<'_>) -> Result<Snapshot> {
        self.brief(py, ebbstore::Collection::snapshot).map(Snapshot::from)
    }

    fn snapshot_at_timestamp(&self, py: Python<'_>, raw: u64) -> Result<Snapshot> {
        self.brief(py, |it| it.snapshot_as_of(Timestamp::from_raw(raw))).map(Snapshot::from)
    }

    fn snapshot_at_micros(&self, py: Python<'_>, micros: i64) -> Result<Snapshot> {
        self.brief(py, |it| it.snapshot_as_of_micros(micros)).map(Snapshot::from)
    }

    /// Inserts, or else updates. Also returns the reader's notes, and the columns of times without a
    /// zone. It runs on the caller's thread, to which a generator or a database's cursor may be tied.
    fn write_rows(
        &self,
        data: &Bound<'_, PyAny>,
        options: &Bound<'_, PyDict>,
        is_update: bool,
        partition: Option<String>,
        bar: Bar,
    ) -> Result<(WriteReport, Vec<String>, Vec<String>)> {
        let collection = self.collection.get()?;
        let schema = collection.schema();
        let times = schema.fields().iter().filter(|f| *f.data_type() == DataType::Timestamptz);
        let time_fields = times.map(|field| field.name().to_owned()).collect();
        let Source { input, raised, naive } = Source::open(data, options, time_fields)?;
        raised.or(data.py().detach(|| {
            let read = if is_update { Input::changes } else { Input::rows };
            let mut rows = read(input, &schema)?;
            let (write, batches) =
                (write_to(&collection, partition), raised.watch(&mut rows, &bar));
            let written =
                if is_update { write.update_all(batches) } else { write.insert_all(batches) }?;
            Ok((reports::written(&written), rows.notes(), naive))
        }))
    }

    /// `row` is JSON with the values, and any key.
    fn set_values(
        &self,
        py: Python<'_>,
        target: Target,
        row: Vec<u8>,
        partition: Option<String>,
        bar: Bar,
    ) -> Result<WriteReport> {
        self.long(py, &bar, |collection| {
            let (values, write) =
                (values_of(row, &collection.schema())?, write_to(collection, partition));
            match target {
                Target::Keys(keys) => write.update_keys(&keys.into_array(), &values),
                Target::Matching(filter) => write.update_where(&filter.parse()?, &values),
            }
            .map(|written| reports::written(&written))
        })
    }

    fn delete(
        &self,
        py: Python<'_>,
        target: Target,
        partition: Option<String>,
        bar: Bar,
    ) -> Result<WriteReport> {
        let written = match target {
            Target::Keys(keys) => {
                self.brief(py, |it| write_to(it, partition).delete(&keys.into_array()))
            }
            Target::Matching(filter) => {
                self.long(py, &bar, |it| write_to(it, partition).delete_where(&filter.parse()?))
            }
        };
        Ok(reports::written(&written?))
    }

    fn erase(&self, py: Python<'_>, target: Target, dry_run: bool, bar: Bar) -> Result<String> {
        let erased = self.long(py, &bar, |collection| {
            let erasure =
                if dry_run { collection.erasure().dry_run() } else { collection.erasure() };
            match target {
                Target::Keys(keys) => erasure.keys(&keys.into_array()),
                Target::Matching(filter) => erasure.matching(&filter.parse()?),
            }
        });
        Ok(reports::erased(&erased?))
    }

    fn alter(&self, py: Python<'_>, change: SchemaChange) -> Result<()> {
        self.brief(py, |collection| collection.alter(change.prepare()?).map(drop))
    }

    fn flush(&self, py: Python<'_>) -> Result<()> {
        self.brief(py, ebbstore::Collection::flush)
    }

    fn compact(&self, py: Python<'_>, force: bool, bar: Bar) -> Result<String> {
        let collection = self.collection.get()?;
        let summary = watched(py, &bar, |meter| {
            let compaction = collection.compaction().on_progress(move |progress| {
                meter.set(progress.rows_done, progress.rows_total);
                ControlFlow::Continue(())
            });
            if force { compaction.force().run() } else { compaction.run() }
        });
        Ok(reports::compacted(&summary?))
    }

    fn start_maintenance(&self, py: Python<'_>, interval: Duration) -> Result<()> {
        self.stop_maintenance(py)?;
        let started = self.brief(py, |collection| collection.start_maintenance(interval))?;
        Ok(self.maintenance.with(|slot| slot.replace(started)).map(drop)?)
    }

    fn stop_maintenance(&self, py: Python<'_>) -> Result<()> {
        let running = self.maintenance.with(Option::take)?;
        Ok(py.detach(|| running.map_or(Ok(()), Maintenance::stop))?)
    }

    fn check_maintenance(&self) -> Result<()> {
        let error = self.maintenance.with(|slot| slot.as_ref()?.take_error())?;
        Ok(error.map_or(Ok(()), Err)?)
    }

    fn status(&self, py: Python<'_>) -> Result<String> {
        Ok(reports::status(&self.long(py, &None, ebbstore::Collection::status)?))
    }

    fn backup(&self, py: Python<'_>, to: Place, bar: Bar) -> Result<String> {
        Ok(reports::backed_up(&self.long(py, &bar, |collection| collection.backup(to.locate()?))?))
    }
}

impl Collection {
    /// For work that cannot be cancelled, or is not worth a thread.
    fn brief<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&ebbstore::Collection) -> ebbstore::Result<T> + Send,
    ) -> Result<T> {
        Ok(py.detach(|| work(&self.collection.get()?))?)
    }

    fn long<T: Send>(
        &self,
        py: Python<'_>,
        bar: &Bar,
        work: impl FnOnce(&ebbstore::Collection) -> ebbstore::Result<T> + Send,
    ) -> Result<T> {
        let collection = self.collection.get()?;
        watched(py, bar, |_| work(&collection))
    }
}

fn write_to(collection: &ebbstore::Collection, partition: Option<String>) -> Write<'_> {
    partition.into_iter().fold(collection.write(), Write::partition)
}

/// Reads one row of changes, and takes its key away.
fn values_of(row: Vec<u8>, schema: &Schema) -> ebbstore::Result<RecordBatch> {
    let input = Input::from_reader("set", std::io::Cursor::new(row), &ReadOptions::new())?;
    let mut values =
        input.changes(schema)?.next().ok_or_else(|| invalid("there is no value"))??;
    values.remove_column(values.schema().index_of(schema.key().name())?);
    Ok(values)
}

#[pyfunction]
pub fn verify(py: Python<'_>, place: Place, bar: Bar) -> Result<String> {
    Ok(reports::verified(&watched(py, &bar, |_| ebbstore::repair::verify(place.locate()?))?))
}

#[pyfunction]
pub fn import_milvus(
    py: Python<'_>,
    places: (Place, Place),
    options: HandleOptions,
    collection: Option<String>,
    schema: Option<String>,
    etcd: Option<PathBuf>,
    bar: Bar,
) -> Result<String> {
    let (source, target) = places;
    let imported = watched(py, &bar, |meter| {
        let mut import = Import::new(source.locate()?).options(options.into());
        import = collection.into_iter().fold(import, Import::collection);
        import = schema.into_iter().fold(import, Import::schema_json);
        import = etcd.into_iter().fold(import, Import::etcd);
        let import = import.on_progress(move |progress| {
            meter.set(progress.bytes_read, progress.bytes_total);
            ControlFlow::Continue(())
        });
        import.run(target.locate()?)
    });
    Ok(reports::imported(&imported?))
}
