mod language;
mod model;
mod property;
mod refusals;
mod skipping;

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Float64Array, Int64Array, ListArray, StringArray};
use arrow::buffer::OffsetBuffer;
use arrow::compute::cast;
use arrow::datatypes::Field as ArrowField;
use serde_json::Value as Json;

use super::{Filter, Predicate};
use crate::schema::{Bounds, DataType, Field, Schema};

/// Columns, in the order of the schema's fields.
struct Table {
    schema: Schema,
    columns: Vec<ArrayRef>,
}

impl Table {
    /// From objects with a member for each field that is not NULL. The first field is the key.
    fn new(fields: &[(&str, DataType)], rows: &[Json]) -> Self {
        let mut builder = Schema::builder().key(Field::new(fields[0].0, fields[0].1.clone()));
        for (name, data_type) in &fields[1..] {
            builder = builder.field(Field::new(*name, data_type.clone()).nullable());
        }
        let schema = builder.build().unwrap();
        let cells = |name| rows.iter().map(|row| &row[name]).collect::<Vec<_>>();
        let columns = schema.fields().iter().map(|it| column(it.data_type(), &cells(it.name())));
        Self { columns: columns.collect(), schema }
    }

    fn rows(&self) -> usize {
        self.columns[0].len()
    }

    fn bind(&self, filter: &Filter) -> Predicate {
        Predicate::bind(filter, &self.schema).unwrap_or_else(|error| panic!("{filter}: {error}"))
    }

    fn column(&self, field: &Field) -> ArrayRef {
        self.columns[self.schema.fields().iter().position(|it| it == field).unwrap()].clone()
    }

    fn matches(&self, filter: &Filter) -> Vec<usize> {
        let bits = self.bind(filter).evaluate(self.rows(), &|field| Ok(self.column(field)));
        assert_eq!(bits.as_ref().unwrap().len(), self.rows());
        bits.unwrap().set_indices().collect()
    }

    fn verdict(&self, filter: &Filter) -> Option<bool> {
        self.bind(filter).verdict(self.rows(), &|id| {
            let field = self.schema.field_by_id(id)?;
            Some(Bounds::of(&self.column(field), field.data_type()))
        })
    }

    /// Checks the rows that each filter matches, as written and as printed.
    #[track_caller]
    fn check(&self, cases: &[(&str, &[usize])]) {
        for (text, expected) in cases {
            let filter = parse(text);
            assert_eq!(self.matches(&filter), *expected, "{text}");
            assert_eq!(self.matches(&parse(&filter.to_string())), *expected, "{filter}");
        }
    }
}

fn parse(text: &str) -> Filter {
    Filter::parse(text).unwrap_or_else(|error| panic!("{error}"))
}

fn array_of(element: DataType) -> DataType {
    DataType::Array(Box::new(element))
}

/// Floats that JSON lacks, and times, may be given as strings.
fn column(data_type: &DataType, cells: &[&Json]) -> ArrayRef {
    let each = cells.iter().map(|cell| Some(*cell).filter(|cell| !cell.is_null()));
    let wide: ArrayRef = match data_type {
        DataType::Bool => Arc::new(BooleanArray::from_iter(each.map(|it| it?.as_bool()))),
        DataType::Float | DataType::Double => Arc::new(Float64Array::from_iter(
            each.map(|it| it?.as_f64().or_else(|| it?.as_str()?.parse().ok())),
        )),
        DataType::VarChar => Arc::new(StringArray::from_iter(each.map(|it| it?.as_str()))),
        DataType::Json => Arc::new(StringArray::from_iter(each.map(|it| Some(it?.to_string())))),
        DataType::Array(element) => {
            let lists: Vec<_> = each.map(|it| it?.as_array()).collect();
            let items: Vec<_> = lists.iter().flatten().copied().flatten().collect();
            Arc::new(ListArray::new(
                Arc::new(ArrowField::new_list_field(element.to_arrow(), true)),
                OffsetBuffer::from_lengths(lists.iter().map(|it| it.map_or(0, Vec::len))),
                column(element, &items),
                Some(lists.iter().map(Option::is_some).collect()),
            ))
        }
        _ if data_type.is_vector() => {
            arrow::array::new_null_array(&data_type.to_arrow(), cells.len())
        }
        _ => Arc::new(Int64Array::from_iter(each.map(|it| {
            let time = || Some(it?.as_str()?.parse::<jiff::Timestamp>().ok()?.as_microsecond());
            it?.as_i64().or_else(time)
        }))),
    };
    cast(&wide, &data_type.to_arrow()).unwrap()
}

fn sample() -> Table {
    use DataType::{Bool, Double, Float, FloatVector, Int8, Int64, Timestamptz, VarChar};
    let fields = [
        ("id", Int64),
        ("small", Int8),
        ("big", Int64),
        ("f", Float),
        ("d", Double),
        ("flag", Bool),
        ("label", VarChar),
        ("t", Timestamptz),
        ("doc", DataType::Json),
        ("nums", array_of(Int8)),
        ("tags", array_of(VarChar)),
        ("vector", FloatVector(2)),
    ];
    let rows = serde_json::json!([
        {"id": 0, "small": -128, "big": i64::MIN, "f": 0.1, "d": -0.0, "flag": true, "label": "a%b",
         "t": "2025-01-31T00:00:00Z", "doc": {"k": 1, "a": {"b": [1, [2, 3], "x"]}},
         "nums": [1, 2], "tags": ["x"]},
        {"id": 1, "small": 8, "big": 9_007_199_254_740_993_i64, "f": 2.5,
         "d": 9_007_199_254_740_992.0, "flag": false, "label": "añb\n🙂",
         "t": "2025-03-01T12:00:00Z", "doc": {"k": "1", "a": null}, "nums": [], "tags": ["y", "x"]},
        {"id": 2, "small": 127, "big": i64::MAX, "f": "NaN", "d": "inf", "flag": true, "label": "",
         "t": i64::MAX, "doc": [1.5, true], "nums": [2, 2, 3], "tags": []},
        {"id": 3},
    ]);
    Table::new(&fields, rows.as_array().unwrap())
}
