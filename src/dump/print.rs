//! Writing facts and values as indented text, or as JSON. Control characters are escaped in both.

use std::io::Write;

use super::file::Values;
use super::node::{Node, Record};
use crate::error::Result;
use crate::formats::{OutputFormat, Writer};
use crate::schema::conform::encode::{label, push_document, push_string, push_visible};

/// Values are turned into text this many rows at a time.
const PAGE_ROWS: usize = 256;
const INDENT: &str = "  ";

/// Writes objects piece by piece, so that their values can stream.
pub(super) struct Printer<'a> {
    out: &'a mut dyn Write,
    is_json: bool,
    /// Whether an item has been written at this level, so that the next needs a separator.
    follows: bool,
}

impl<'a> Printer<'a> {
    pub fn new(out: &'a mut dyn Write, is_json: bool) -> Self {
        Self { out, is_json, follows: false }
    }

    /// Starts an object with these facts.
    pub fn open(&mut self, facts: Record) -> Result<()> {
        let mut text = String::new();
        if self.is_json {
            text.extend(self.follows.then_some(','));
            json(&Node::Record(facts), &mut text);
            text.pop();
        } else {
            text.extend(self.follows.then_some('\n'));
            lines(&facts, "", &mut text);
        }
        self.follows = true;
        self.put(&text)
    }

    /// As text, starts with these lines in place of any facts.
    pub fn open_with_text(&mut self, text: &str) -> Result<()> {
        self.follows = true;
        self.put(text)
    }

    /// Ends the object that was opened last. As text, errors are left to the caller.
    pub fn close(&mut self, errors: Node) -> Result<()> {
        let mut text = String::new();
        if self.is_json {
            text.push_str(",\"errors\":");
            json(&errors, &mut text);
            text.push('}');
        }
        self.put(&text)
    }

    pub fn open_list(&mut self, name: &str) -> Result<()> {
        self.follows = !self.is_json;
        if self.is_json { self.put(&format!(",{}[", label(name))) } else { Ok(()) }
    }

    pub fn close_list(&mut self) -> Result<()> {
        self.follows = true;
        if self.is_json { self.put("]") } else { Ok(()) }
    }

    /// Writes each row as a JSON object on a line of its own, whichever the format.
    pub fn values(&mut self, all: impl Iterator<Item = Values>) -> Result<()> {
        self.open_list("values")?;
        let mut separator = if self.is_json { "\n" } else { "values:\n" };
        for Values { rows, fields } in all {
            for start in (0..rows.num_rows()).step_by(PAGE_ROWS) {
                let mut page =
                    Writer::new(Vec::new(), OutputFormat::JsonLines, &rows.schema(), &fields);
                page.write(&rows.slice(start, PAGE_ROWS.min(rows.num_rows() - start)))?;
                for line in String::from_utf8_lossy(&page.finish()?).lines() {
                    match self.is_json {
                        true => write!(self.out, "{separator}{line}")?,
                        false => writeln!(self.out, "{separator}{INDENT}{line}")?,
                    }
                    separator = if self.is_json { ",\n" } else { "" };
                }
            }
        }
        self.close_list()
    }

    pub fn finish(mut self) -> Result<()> {
        self.put(if self.is_json { "\n" } else { "" })?;
        Ok(self.out.flush()?)
    }

    fn put(&mut self, text: &str) -> Result<()> {
        Ok(self.out.write_all(text.as_bytes())?)
    }
}

fn json(node: &Node, out: &mut String) {
    match node {
        Node::Null => out.push_str("null"),
        Node::Flag(flag) => out.push_str(&flag.to_string()),
        Node::Number(number) => out.push_str(&number.to_string()),
        Node::Text(text) => push_string(text, out),
        Node::Time(time) => out.push_str(&format!(r#"{{"raw":{},"utc":"{time}"}}"#, time.raw())),
        Node::Json(text) => push_document(text, out),
        Node::List(items) => {
            out.push('[');
            for (position, item) in items.iter().enumerate() {
                out.extend((position > 0).then_some(','));
                json(item, out);
            }
            out.push(']');
        }
        Node::Record(facts) => {
            out.push('{');
            for (position, (name, value)) in facts.iter().enumerate() {
                out.extend([if position > 0 { "," } else { "" }, &label(name)]);
                json(value, out);
            }
            out.push('}');
        }
    }
}

/// A fact a line, with what it holds indented below it. Facts without a value are left out.
fn lines(facts: &Record, indent: &str, out: &mut String) {
    let inner = format!("{indent}{INDENT}");
    for (name, value) in facts {
        let name = name.replace('_', " ");
        match (inline(value), value) {
            (Some(text), _) if text.is_empty() => {}
            (Some(text), _) => out.push_str(&format!("{indent}{name}: {text}\n")),
            (None, Node::List(items)) => {
                out.push_str(&format!("{indent}{name}:\n"));
                list(items, &inner, out);
            }
            (None, Node::Record(facts)) => {
                out.push_str(&format!("{indent}{name}:\n"));
                lines(facts, &inner, out);
            }
            (None, _) => {}
        }
    }
}

/// Records as a table if each fits a line, and otherwise as a block each.
fn list(items: &[Node], indent: &str, out: &mut String) {
    let records: Vec<_> = (items.iter())
        .filter_map(|item| if let Node::Record(facts) = item { Some(facts) } else { None })
        .collect();
    let cells = |facts: &&Record| facts.iter().map(|(_, value)| inline(value)).collect();
    if let (Some(rows), Some(first)) = (records.iter().map(cells).collect(), records.first()) {
        return table(first, rows, indent, out);
    }
    for facts in records {
        let mut block = String::new();
        lines(facts, &format!("{indent}{INDENT}"), &mut block);
        out.extend([indent, "- ", block.trim_start()]);
    }
}

fn table(first: &Record, rows: Vec<Vec<String>>, indent: &str, out: &mut String) {
    let mut lines = vec![indent.to_owned(); rows.len() + 1];
    for (position, (name, sample)) in first.iter().enumerate() {
        let name = name.replace('_', " ");
        let cells = || rows.iter().map(|row| row.get(position).map_or("", String::as_str));
        let Some(widest) = cells().map(|cell| cell.chars().count()).max().filter(|n| *n > 0) else {
            continue;
        };
        for (line, cell) in lines.iter_mut().zip([name.as_str()].into_iter().chain(cells())) {
            let padding = " ".repeat(widest.max(name.len()) - cell.chars().count());
            match sample {
                Node::Number(_) => line.extend([&padding, cell, INDENT]),
                _ => line.extend([cell, &padding, INDENT]),
            }
        }
    }
    lines.iter().for_each(|line| out.extend([line.trim_end(), "\n"]));
}

/// The value on one line, unless it holds a record.
fn inline(node: &Node) -> Option<String> {
    Some(match node {
        Node::Null => String::new(),
        Node::Flag(flag) => if *flag { "yes" } else { "no" }.into(),
        Node::Number(number) => number.to_string(),
        Node::Text(text) | Node::Json(text) => {
            let mut shown = String::new();
            text.chars().for_each(|c| push_visible(c, &mut shown));
            shown
        }
        // Milvus's streaming writer leaves 0 or 1 where a time belongs.
        Node::Time(time) if time.unix_millis() == 0 => time.raw().to_string(),
        Node::Time(time) => format!("{time} ({})", time.raw()),
        Node::List(items) => items.iter().map(inline).collect::<Option<Vec<_>>>()?.join(", "),
        Node::Record(_) => return None,
    })
}
