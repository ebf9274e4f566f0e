//! What the readers of an input's files share: the options, what is expected, and the notes.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Input, ReadOptions, Treatment};
use crate::schema::conform::names::{fold, position_of};
use crate::schema::{Field, FieldId, Schema};

#[derive(Clone)]
pub struct Reading {
    pub options: ReadOptions,
    /// `None` while it is being inferred.
    pub schema: Option<Schema>,
    pub key: String,
    pub is_key_optional: bool,
    /// Whether all columns but the key may be left out.
    pub is_for_keys: bool,
    /// Whether a field that a row leaves out is to stay as it is.
    pub is_for_changes: bool,
    log: Arc<Mutex<Log>>,
}

#[derive(Default)]
struct Log {
    notes: Vec<String>,
    /// The positions of the options for columns that have met their column.
    matched: HashSet<usize>,
    omitted: HashSet<FieldId>,
}

impl Reading {
    pub fn of_sample(input: &Input, key: &str, is_key_optional: bool) -> Self {
        let log = Log { notes: input.notes.clone(), ..Log::default() };
        Self {
            options: input.options.clone(),
            schema: None,
            key: key.to_owned(),
            is_key_optional,
            is_for_keys: false,
            is_for_changes: false,
            log: Arc::new(Mutex::new(log)),
        }
    }

    pub fn of_rows(input: &Input, schema: &Schema) -> Self {
        let bare = Self::of_sample(input, schema.key().name(), schema.has_auto_id());
        Self { schema: Some(schema.clone()), ..bare }
    }

    pub fn of_keys(input: &Input, schema: &Schema) -> Self {
        Self { is_for_keys: true, is_key_optional: false, ..Self::of_rows(input, schema) }
    }

    pub fn of_changes(input: &Input, schema: &Schema) -> Self {
        Self { is_for_changes: true, is_key_optional: false, ..Self::of_rows(input, schema) }
    }

    /// The same with notes of its own, for rows that may turn out not to count.
    pub fn fork(&self) -> Self {
        Self { log: Arc::default(), ..self.clone() }
    }

    /// Takes over the notes of a fork.
    pub fn join(&self, fork: &Self) {
        let Log { notes, matched, omitted } = std::mem::take(&mut *fork.log.lock());
        notes.into_iter().for_each(|sentence| self.note(sentence));
        let mut log = self.log.lock();
        log.matched.extend(matched);
        log.omitted.extend(omitted);
    }

    /// Whether rows may come without this field.
    pub fn may_omit(&self, field: &Field) -> bool {
        match self.is_for_changes {
            true => field.name() != self.key,
            false => self.schema.as_ref().is_some_and(|schema| schema.may_omit(field)),
        }
    }

    pub fn note_omitted<'a>(&self, fields: impl Iterator<Item = &'a Field>) {
        let declared = fields.filter(|field| !field.is_dynamic() && field.name() != self.key);
        self.log.lock().omitted.extend(declared.map(Field::id));
    }

    pub fn omitted_fields(&self) -> Vec<String> {
        let (log, fields) = (self.log.lock(), self.schema.iter().flat_map(Schema::fields));
        fields.filter(|field| log.omitted.contains(&field.id)).map(|f| f.name.clone()).collect()
    }

    /// The declared field that a column of this name would feed.
    pub fn field(&self, column: &str) -> Option<&Field> {
        let fields = self.schema.as_ref()?.fields();
        fields.get(position_of(fields.iter().map(Field::name), column)?)
    }

    /// The dense vector field, if there is exactly one.
    pub fn only_vector_field(&self) -> Option<&Field> {
        let fields = self.schema.as_ref()?.fields().iter();
        let mut vectors = fields.filter(|field| field.data_type.dimension().is_some());
        vectors.next().filter(|_| vectors.next().is_none())
    }

    pub fn is_key(&self, column: &str) -> bool {
        fold(column) == fold(&self.key)
    }

    /// Whether a column of this name is known to have a place.
    pub fn expects(&self, column: &str) -> bool {
        self.is_key(column) || self.field(column).is_some()
    }

    /// What the options ask for each of these columns.
    pub fn treatments(&self, columns: &[&str]) -> Vec<Treatment> {
        let mut treatments = vec![Treatment::AsItIs; columns.len()];
        for (option, (name, treatment)) in self.options.columns.iter().enumerate() {
            let Some(found) = position_of(columns.iter().copied(), name) else { continue };
            self.log.lock().matched.insert(option);
            for at in (0..columns.len()).filter(|at| columns[*at] == columns[found]) {
                treatments[at] = treatment.clone();
            }
        }
        treatments
    }

    /// The positions of the columns that are not ignored.
    pub fn kept(&self, columns: &[&str]) -> Vec<usize> {
        let treatments = self.treatments(columns);
        (0..columns.len()).filter(|at| treatments[*at] != Treatment::Ignore).collect()
    }

    /// A sentence on each option that names a column which no table had.
    pub fn unmatched_options(&self) -> impl Iterator<Item = String> {
        let matched = self.log.lock().matched.clone();
        let options = self.options.columns.iter().enumerate();
        options.filter(move |(at, _)| !matched.contains(at)).map(|(_, (name, treatment))| {
            let flag =
                if *treatment == Treatment::Ignore { "--ignore-column" } else { "--column-type" };
            format!("{flag} names {name:?}, and there is no such column.")
        })
    }

    pub fn note(&self, sentence: String) {
        let notes = &mut self.log.lock().notes;
        if !notes.contains(&sentence) {
            notes.push(sentence);
        }
    }

    pub fn notes(&self) -> Vec<String> {
        self.log.lock().notes.clone()
    }
}

/// An option and its value, quoted for a shell where that is needed.
pub fn option(flag: &str, value: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "_=/.,-".contains(c);
    if !value.is_empty() && value.chars().all(is_plain) {
        return format!("{flag} {value}");
    }
    format!("{flag} '{}'", value.replace('\'', r"'\''"))
}

/// The option that gives a column a type.
pub fn type_option(column: &str, data_type: impl std::fmt::Display) -> String {
    option("--column-type", &format!("{column}={data_type}"))
}

/// The ways past a column that cannot be read as it is.
pub fn column_advice(column: &str) -> String {
    format!(
        "to leave the column out, give {}; to store it as another type, give {} to `create --like` \
         and `insert`",
        option("--ignore-column", column),
        type_option(column, "TYPE")
    )
}
