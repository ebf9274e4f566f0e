//! What a scan takes over from DataFusion: only conditions that mean exactly the same to both.

use arrow::datatypes::SchemaRef;
use datafusion::common::{ScalarValue, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::{BinaryExpr, Expr, Like, Operator, TableProviderFilterPushDown};

use crate::{DataType, Field, Filter, Query, Schema, Snapshot, Value};

/// Within the limits of the filter language, with room for the joining of conditions.
const MAX_DEPTH: usize = 24;
const MAX_LIST_VALUES: usize = 100_000;
/// The years 1 to 9998, in microseconds: times that a filter can spell.
const SPELLABLE: std::ops::Range<i64> = -62_135_596_800_000_000..253_370_764_800_000_000;

#[derive(Clone, Debug)]
pub(crate) struct Pushdown {
    pub schema: Schema,
    pub is_on: bool,
}

/// What one scan reads.
#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub columns: SchemaRef,
    pub filter: Option<Filter>,
    /// For each partition.
    pub limit: Option<usize>,
}

impl Request {
    pub fn query(&self, snapshot: &Snapshot) -> Query {
        let query = snapshot.query().fields(self.columns.fields().iter().map(|field| field.name()));
        let query = self.filter.iter().cloned().fold(query, Query::filter);
        query.limit(self.limit.map_or(u64::MAX, |limit| limit as u64))
    }
}

impl std::fmt::Display for Request {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let names: Vec<_> = self.columns.fields().iter().map(|field| &**field.name()).collect();
        write!(f, "fields=[{}]", names.join(", "))?;
        self.filter.iter().try_for_each(|filter| write!(f, ", filter={filter}"))?;
        self.limit.iter().try_for_each(|limit| write!(f, ", limit={limit}"))
    }
}

impl Pushdown {
    pub fn support(&self, conditions: &[&Expr]) -> Vec<TableProviderFilterPushDown> {
        let support = |condition: &&Expr| match self.is_on && self.filter(condition, 0).is_some() {
            true => TableProviderFilterPushDown::Exact,
            false => TableProviderFilterPushDown::Unsupported,
        };
        conditions.iter().map(support).collect()
    }

    pub fn request(
        &self,
        projection: Option<&Vec<usize>>,
        conditions: &[Expr],
        limit: Option<usize>,
    ) -> Result<Request> {
        let all = self.schema.to_arrow();
        let columns = projection.map(|chosen| all.project(chosen)).transpose()?;
        let filter = |condition| {
            let refused = || internal_datafusion_err!("{condition} cannot be pushed down");
            self.filter(condition, 0).ok_or_else(refused)
        };
        let filters = conditions.iter().map(filter).collect::<Result<Vec<_>>>()?;
        Ok(Request {
            columns: columns.map_or(all, SchemaRef::new),
            filter: filters.into_iter().reduce(Filter::and),
            limit: limit.filter(|_| self.is_on),
        })
    }

    /// Both languages have the same three-valued logic, so exact parts make an exact whole.
    fn filter(&self, condition: &Expr, depth: usize) -> Option<Filter> {
        let inner = |inner| self.filter(inner, Some(depth + 1).filter(|&d| d <= MAX_DEPTH)?);
        let negate_if = |negated: bool, filter: Filter| if negated { !filter } else { filter };
        match condition {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
                Operator::And => Some(inner(left)?.and(inner(right)?)),
                Operator::Or => Some(inner(left)?.or(inner(right)?)),
                _ => (self.comparison(left, *op, right))
                    .or_else(|| self.comparison(right, op.swap()?, left)),
            },
            Expr::Not(negated) => Some(!inner(negated)?),
            Expr::IsNull(column) => Some(Filter::field(self.field(column)?.name()).is_null()),
            Expr::IsNotNull(column) => Some(!Filter::field(self.field(column)?.name()).is_null()),
            Expr::Column(_) => {
                let flag = self.field(condition).filter(|f| *f.data_type() == DataType::Bool)?;
                Some(Filter::field(flag.name()).eq(true))
            }
            Expr::InList(InList { expr, list, negated }) => {
                let field = self.field(expr).filter(|field| is_ordered(field))?;
                let list = Some(list).filter(|list| (1..=MAX_LIST_VALUES).contains(&list.len()))?;
                let values = list.iter().map(|item| value(field, item));
                let values = values.collect::<Option<Vec<_>>>()?;
                Some(negate_if(*negated, Filter::field(field.name()).is_in(values)))
            }
            Expr::Like(Like {
                negated,
                expr,
                pattern,
                escape_char: None,
                case_insensitive: false,
            }) => {
                let field = self.field(expr)?;
                // The two differ on a backslash before a letter, or at the end.
                match value(field, pattern)? {
                    Value::String(pattern) if !pattern.contains('\\') => {
                        Some(negate_if(*negated, Filter::field(field.name()).like(pattern)))
                    }
                    _ => None,
                }
            }
            _ => None,
        }
    }

    fn comparison(&self, column: &Expr, operator: Operator, constant: &Expr) -> Option<Filter> {
        let field = self.field(column)?;
        let (path, value) = (Filter::field(field.name()), value(field, constant)?);
        match operator {
            Operator::Eq => Some(path.eq(value)),
            Operator::NotEq => Some(path.ne(value)),
            _ if !is_ordered(field) => None,
            Operator::Lt => Some(path.lt(value)),
            Operator::LtEq => Some(path.le(value)),
            Operator::Gt => Some(path.gt(value)),
            Operator::GtEq => Some(path.ge(value)),
            _ => None,
        }
    }

    /// SQL sees a JSON field as text, and a filter as the value that it spells.
    fn field(&self, column: &Expr) -> Option<&Field> {
        let Expr::Column(column) = column else { return None };
        self.schema.field(&column.name).filter(|field| *field.data_type() != DataType::Json)
    }
}

/// Floats are not: DataFusion puts NaN above or below all numbers, and a filter nowhere.
fn is_ordered(field: &Field) -> bool {
    !matches!(field.data_type(), DataType::Bool | DataType::Float | DataType::Double)
}

/// A constant of the field's own type, so that neither side rounds it. Never NULL, NaN or infinite.
fn value(field: &Field, constant: &Expr) -> Option<Value> {
    use ScalarValue as Sql;
    let Expr::Literal(constant, _) = constant else { return None };
    match (field.data_type(), constant) {
        (DataType::Bool, Sql::Boolean(value)) => value.map(Value::from),
        (DataType::Int8, Sql::Int8(value)) => value.map(Value::from),
        (DataType::Int16, Sql::Int16(value)) => value.map(Value::from),
        (DataType::Int32, Sql::Int32(value)) => value.map(Value::from),
        (DataType::Int64, Sql::Int64(value)) => value.map(Value::from),
        (DataType::Float, Sql::Float32(value)) => value.filter(|v| v.is_finite()).map(Value::from),
        (DataType::Double, Sql::Float64(value)) => value.filter(|v| v.is_finite()).map(Value::from),
        (DataType::Timestamptz, Sql::TimestampMicrosecond(micros, Some(_))) => {
            micros.filter(|micros| SPELLABLE.contains(micros)).map(Value::Timestamptz)
        }
        (
            DataType::VarChar | DataType::Text,
            Sql::Utf8(text) | Sql::Utf8View(text) | Sql::LargeUtf8(text),
        ) => text.clone().map(Value::from),
        _ => None,
    }
}
