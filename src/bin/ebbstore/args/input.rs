//! How to read a file of rows or keys.

use std::io;
use std::path::Path;

use ebbstore::formats::{DateOrder, Input, InputFormat, ReadOptions};

use crate::failure::Result;

#[derive(clap::Args)]
#[command(next_help_heading = "Input")]
pub struct InputArgs {
    /// Read as parquet, arrow, jsonl, json, csv or tsv, whatever the content and name suggest
    #[arg(long, value_name = "FORMAT")]
    input_format: Option<InputFormat>,

    /// The encoding of text that is neither UTF-8 nor UTF-16, such as windows-1252
    #[arg(long, value_name = "LABEL")]
    encoding: Option<String>,

    /// The character between CSV cells, if the header does not show it
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    delimiter: Option<char>,

    /// The decimal mark of CSV numbers, "." or ","; the other one then groups thousands
    #[arg(long, value_name = "CHAR", value_parser = parse_decimal_mark)]
    decimal_mark: Option<char>,

    /// Accept dates that end with the year, as dmy or mdy
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,

    /// A word that stands for an empty CSV cell, such as NA
    #[arg(long, value_name = "WORD", allow_hyphen_values = true)]
    null: Option<String>,
}

impl InputArgs {
    pub fn is_stdin(file: &Path) -> bool {
        file == "-"
    }

    /// What messages call a file.
    pub fn name(file: &Path) -> String {
        if Self::is_stdin(file) { "stdin".to_owned() } else { crate::terminal::path(file) }
    }

    pub fn open(&self, file: &Path) -> Result<Input> {
        let options = self.options();
        if Self::is_stdin(file) {
            return Ok(Input::from_reader("stdin", io::stdin(), &options)?);
        }
        Ok(Input::open(file, &options)?)
    }

    fn options(&self) -> ReadOptions {
        let mut options = ReadOptions::new();
        options = self.input_format.into_iter().fold(options, ReadOptions::format);
        options = self.encoding.iter().fold(options, ReadOptions::encoding);
        options = self.delimiter.into_iter().fold(options, ReadOptions::delimiter);
        options = self.decimal_mark.into_iter().fold(options, ReadOptions::decimal_mark);
        options = self.date_order.into_iter().fold(options, ReadOptions::date_order);
        self.null.iter().fold(options, ReadOptions::null_text)
    }
}

fn parse_delimiter(text: &str) -> Result<char, &'static str> {
    match text {
        "\\t" | "tab" => Ok('\t'),
        _ => text.parse().map_err(|_| "a delimiter is one character, or tab"),
    }
}

fn parse_decimal_mark(text: &str) -> Result<char, &'static str> {
    text.parse().ok().filter(|mark| matches!(mark, '.' | ',')).ok_or("choose \".\" or \",\"")
}
