//! Columns whose values stand in the names of folders, as in `country=de/part-0.parquet`.

use std::iter::repeat_n;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use arrow::datatypes::{DataType as Arrow, Field as ArrowField};
use percent_encoding::percent_decode_str;

use crate::formats::read::reading::Reading;
use crate::schema::conform::names::position_of;
use crate::schema::{DYNAMIC_FIELD_NAME, DataType};

const HIVE_NULL: &str = "__HIVE_DEFAULT_PARTITION__";

#[derive(Clone)]
pub struct FolderValue {
    pub name: String,
    text: String,
    /// Whether the folder is below the one that was asked for. One at or above that may have its
    /// name for another reason, so it never gets in the way.
    is_below: bool,
}

/// Those of the `depth` folders above a file, and of any that follow on from there, outermost first.
pub fn values(file: &Path, depth: usize) -> Vec<FolderValue> {
    let decode = |text| percent_decode_str(text).decode_utf8().unwrap_or(text.into()).into_owned();
    let mut values: Vec<FolderValue> = Vec::new();
    for (height, folder) in file.ancestors().skip(1).enumerate() {
        let pair = folder.file_name().and_then(|name| name.to_str()?.split_once('='));
        let is_below = height < depth;
        match pair.filter(|(name, _)| !name.is_empty()) {
            Some((name, _)) if values.iter().any(|inner| inner.name == decode(name)) => {}
            Some((name, text)) => {
                values.push(FolderValue { name: decode(name), text: decode(text), is_below });
            }
            None if is_below => {}
            None => break,
        }
    }
    values.reverse();
    values
}

/// The values that rows with the columns `own` get. A column of their own wins.
pub fn folder_columns<'a>(
    values: &'a [FolderValue],
    own: &[&str],
    reading: &Reading,
) -> Vec<&'a FolderValue> {
    let takes_any = reading.schema.as_ref().is_none_or(|schema| {
        schema.dynamic_field().is_some() && !own.contains(&DYNAMIC_FIELD_NAME)
    });
    let has_place = |name: &str| match reading.is_key(name) {
        true => !reading.is_key_optional,
        false => takes_any || reading.expects(name),
    };
    let names: Vec<_> = values.iter().map(|value| value.name.as_str()).collect();
    let kept = reading.kept(&names).into_iter().map(|at| &values[at]);
    let lacked = kept.filter(|value| position_of(own.iter().copied(), &value.name).is_none());
    let taken: Vec<_> = lacked.filter(|value| value.is_below || has_place(&value.name)).collect();
    for FolderValue { name, .. } in &taken {
        reading.note(format!("{name:?} comes from the name of a folder."));
    }
    taken
}

impl FolderValue {
    /// `None` for NULL.
    pub fn text(&self, reading: &Reading) -> Option<&str> {
        let is_textual = reading
            .field(&self.name)
            .is_none_or(|field| matches!(field.data_type, DataType::VarChar | DataType::Text));
        let is_null = self.text == HIVE_NULL
            || Some(&self.text) == reading.options.null_text.as_ref()
            || (self.text.is_empty() && !is_textual);
        (!is_null).then_some(&self.text)
    }

    pub fn column(&self, rows: usize, reading: &Reading) -> (ArrowField, ArrayRef) {
        let values: StringArray = repeat_n(self.text(reading), rows).collect();
        (ArrowField::new(&self.name, Arrow::Utf8, true), Arc::new(values))
    }
}
