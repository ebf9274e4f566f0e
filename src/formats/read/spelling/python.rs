//! Lists and dicts as Python, NumPy and DuckDB print them, turned into JSON.
//!
//! A data frame saved as CSV has these in its cells: `['a', 'b']`, `{'k': None}`, `[0.5 1. ]`,
//! `[np.float32(0.5)]`. Parsers of Python's literals take only the first two.

use crate::schema::conform::encode::push_string;
use crate::schema::conform::json_text::MAX_DEPTH;

/// `None` unless the whole text is one list, tuple, array or dict. NaN and the infinities become
/// strings, as in our own JSON.
pub fn to_json(text: &str) -> Option<String> {
    let rest = text.trim();
    if !(rest.starts_with(['[', '(', '{']) || rest.starts_with("array(")) {
        return None;
    }
    let mut printed = Printed { rest, json: String::new() };
    printed.value(0)?;
    printed.rest.is_empty().then_some(printed.json)
}

/// A list of strings that are quoted only where they must be, as in DuckDB's `[a, 'b, c', NULL]`.
pub fn bare_strings_to_json(text: &str) -> Option<String> {
    let mut printed = Printed { rest: text.trim().strip_prefix('[')?, json: "[".to_owned() };
    loop {
        printed.skip_space();
        if printed.rest.starts_with('\'') {
            printed.string()?;
        } else {
            let (word, rest) = printed.rest.split_at(printed.rest.find([',', ']'])?);
            match word.trim_end() {
                word if word.is_empty() || word.contains(['\'', '"', '[', '{']) => return None,
                "NULL" => printed.json.push_str("null"),
                word => push_string(word, &mut printed.json),
            }
            printed.rest = rest;
        }
        if !printed.eat(',') {
            return (printed.rest == "]").then(|| printed.json + "]");
        }
        printed.json.push(',');
    }
}

/// Whether NumPy left out the middle of this array, as it does beyond 1,000 elements.
pub fn is_shortened(text: &str) -> bool {
    let is_dots = |word: &str| word.trim_end_matches(',') == "...";
    text.starts_with('[') && text.contains("...") && text.split_whitespace().any(is_dots)
}

struct Printed<'a> {
    rest: &'a str,
    json: String,
}

impl<'a> Printed<'a> {
    /// Whether there was any.
    fn skip_space(&mut self) -> bool {
        let before = self.rest.len();
        self.rest = self.rest.trim_start();
        self.rest.len() < before
    }

    fn eat(&mut self, mark: char) -> bool {
        self.rest.strip_prefix(mark).map(|rest| self.rest = rest).is_some()
    }

    fn value(&mut self, depth: usize) -> Option<()> {
        self.skip_space();
        let depth = Some(depth + 1).filter(|depth| *depth <= MAX_DEPTH)?;
        match self.rest.chars().next()? {
            '[' => self.items(['[', ']'], |printed| printed.value(depth)),
            '(' => self.items(['(', ')'], |printed| printed.value(depth)),
            '{' => self.items(['{', '}'], |printed| printed.member(depth)),
            '\'' | '"' => self.string(),
            _ => self.word(depth),
        }
    }

    /// Items are parted by commas throughout, or by spaces throughout.
    fn items(
        &mut self,
        [open, close]: [char; 2],
        item: impl Fn(&mut Self) -> Option<()>,
    ) -> Option<()> {
        self.eat(open);
        self.json.push(if open == '{' { '{' } else { '[' });
        self.skip_space();
        let mut uses_commas = None;
        while !self.eat(close) {
            item(self)?;
            let (has_space, has_comma) = (self.skip_space(), self.eat(','));
            self.skip_space();
            if self.rest.starts_with(close) {
                // `(1,)` is a tuple, and the header of a `.npy` file ends with a comma.
                (!has_comma || open != '[').then_some(())?;
                continue;
            }
            let is_parted = has_comma || (has_space && open == '[');
            (is_parted && *uses_commas.get_or_insert(has_comma) == has_comma).then_some(())?;
            self.json.push(',');
        }
        self.json.push(if open == '{' { '}' } else { ']' });
        Some(())
    }

    /// `'k': 1`, `7: 0.5`, or DuckDB's `7=0.5`.
    fn member(&mut self, depth: usize) -> Option<()> {
        let start = self.json.len();
        self.value(depth)?;
        match self.json.as_bytes().get(start)? {
            b'"' => {}
            b'[' | b'{' => return None,
            _ => {
                let name = self.json.split_off(start);
                push_string(&name, &mut self.json);
            }
        }
        self.skip_space();
        (self.eat(':') || self.eat('=')).then_some(())?;
        self.json.push(':');
        self.value(depth)
    }

    fn string(&mut self) -> Option<()> {
        let (mut characters, mut content) = (self.rest.chars(), String::new());
        let quote = characters.next()?;
        loop {
            content.push(match characters.next()? {
                end if end == quote => break,
                '\\' => match characters.next()? {
                    'n' => '\n',
                    'r' => '\r',
                    't' => '\t',
                    'x' => code_point(&mut characters, 2)?,
                    'u' => code_point(&mut characters, 4)?,
                    'U' => code_point(&mut characters, 8)?,
                    same @ ('\\' | '\'' | '"') => same,
                    _ => return None,
                },
                other => other,
            });
        }
        self.rest = characters.as_str();
        push_string(&content, &mut self.json);
        Some(())
    }

    fn word(&mut self, depth: usize) -> Option<()> {
        let word = self.take_word();
        if self.eat('(') {
            // `np.float32(0.5)` and `array([1, 2], dtype=int8)` stand for their first argument.
            let is_time = word.starts_with("np.datetime") || word.starts_with("np.timedelta");
            (word == "array" || (word.starts_with("np.") && !is_time)).then_some(())?;
            self.value(depth)?;
            self.rest = self.rest.split_once(')')?.1;
            return Some(());
        }
        match word {
            "None" | "NULL" | "null" => self.json.push_str("null"),
            "True" | "true" | "np.True_" => self.json.push_str("true"),
            "False" | "false" | "np.False_" => self.json.push_str("false"),
            "nan" | "NaN" => self.json.push_str("\"NaN\""),
            "inf" | "Infinity" => self.json.push_str("\"Infinity\""),
            "-inf" | "-Infinity" => self.json.push_str("\"-Infinity\""),
            _ => return self.number(word),
        }
        Some(())
    }

    fn take_word(&mut self) -> &'a str {
        let ends_word = |c: char| !(c.is_ascii_alphanumeric() || "._+-".contains(c));
        let (word, rest) = self.rest.split_at(self.rest.find(ends_word).unwrap_or(self.rest.len()));
        self.rest = rest;
        word
    }

    /// NumPy prints `1.` and `1.e-05`, where JSON wants a digit after the point.
    fn number(&mut self, word: &str) -> Option<()> {
        let start = self.json.len();
        match word.split_once('.') {
            Some((whole, rest)) if rest.is_empty() || rest.starts_with('e') => {
                self.json.extend([whole, ".0", rest]);
            }
            _ => self.json.push_str(word),
        }
        serde_json::from_str::<f64>(&self.json[start..]).ok().map(drop)
    }
}

fn code_point(characters: &mut std::str::Chars, digits: usize) -> Option<char> {
    let code =
        (0..digits).try_fold(0, |code, _| Some(code << 4 | characters.next()?.to_digit(16)?));
    char::from_u32(code?)
}
