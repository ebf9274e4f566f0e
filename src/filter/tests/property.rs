//! Random filters on random rows, against the model.

use std::ops::{Bound, RangeBounds};

use fastrand::Rng;
use proptest::prelude::{ProptestConfig, any, prop_assert, prop_assert_eq, proptest};
use serde_json::{Value as Json, json};

use super::model::{Claim, Term};
use super::{Table, array_of, parse};
use crate::schema::{DataType, Value};

#[derive(Clone, Copy, PartialEq)]
enum Sort {
    Number,
    Text,
    Flag,
    Any,
}

/// Draws from small pools, rich in extremes, so that equal and nearly equal values meet often.
struct Generator {
    random: Rng,
    key: Sort,
}

impl Generator {
    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())].clone()
    }

    fn several<T>(&mut self, least: usize, most: usize, make: impl Fn(&mut Self) -> T) -> Vec<T> {
        (0..self.random.usize(least..=most)).map(|_| make(self)).collect()
    }

    fn int(&mut self) -> i64 {
        match self.random.u8(..4) {
            0 => self.pick(&[i64::MIN, i64::MAX, 1 << 53, (1 << 53) + 1, 127, 128, -128, -129]),
            _ => self.random.i64(-4..9),
        }
    }

    fn value(&mut self, sort: Sort) -> Json {
        match sort {
            Sort::Number if self.random.u8(..3) > 0 => json!(self.int()),
            Sort::Number => json!(self.int() as f64 * self.pick(&[1.0, 0.5, -1.0])),
            Sort::Text => {
                let letters = ["a", "a", "b", "é", "%", "\0", "\u{10FFFF}", &"a".repeat(32)];
                json!(self.several(0, 3, |it| it.pick(&letters)).concat())
            }
            Sort::Flag => json!(self.random.bool()),
            Sort::Any => {
                let sort = self.pick(&[Sort::Number, Sort::Number, Sort::Text, Sort::Flag]);
                self.value(sort)
            }
        }
    }

    fn row(&mut self) -> Json {
        let mut row = json!({
            "small": self.int() as i8,
            "big": self.int(),
            "d": self.value(Sort::Number).as_f64(),
            "flag": self.value(Sort::Flag),
            "s": self.value(Sort::Text),
            "nums": self.several(0, 3, |it| it.int() as i16),
            "tags": self.several(0, 3, |it| it.value(Sort::Text)),
            "doc": {"k": self.value(Sort::Any), "o": {"l": self.several(0, 3, |it| it.value(Sort::Any))}},
            "$meta": {"extra": self.value(Sort::Any)},
        });
        self.make_holes(&mut row);
        row["id"] = if self.key == Sort::Text { self.value(Sort::Text) } else { json!(self.int()) };
        row
    }

    fn make_holes(&mut self, value: &mut Json) {
        let Some(members) = value.as_object_mut() else { return };
        members.retain(|_, _| self.random.u8(..8) > 0);
        for member in members.values_mut() {
            if self.random.u8(..8) == 0 { *member = Json::Null } else { self.make_holes(member) }
        }
    }

    fn place(&mut self, sort: Sort) -> Term {
        let json = [
            ("doc['k']", "/doc/k"),
            ("doc['o']['l'][1]", "/doc/o/l/1"),
            ("extra", "/$meta/extra"),
            ("doc['o']", "/doc/o"),
        ];
        let (text, pointer) = match sort {
            _ if sort == self.key && self.random.u8(..3) == 0 => ("id", "/id"),
            _ if sort == Sort::Any || self.random.u8(..5) == 0 => self.pick(&json),
            Sort::Number => self.pick(&[
                ("small", "/small"),
                ("big", "/big"),
                ("d", "/d"),
                ("nums[1]", "/nums/1"),
            ]),
            Sort::Text => self.pick(&[("s", "/s"), ("tags[0]", "/tags/0")]),
            _ => ("flag", "/flag"),
        };
        Term::Place(text, pointer)
    }

    fn array(&mut self) -> (Term, Sort) {
        self.pick(&[
            (Term::Place("nums", "/nums"), Sort::Number),
            (Term::Place("tags", "/tags"), Sort::Text),
            (Term::Place("doc['o']['l']", "/doc/o/l"), Sort::Any),
        ])
    }

    /// A term that depends on the row.
    fn term(&mut self, sort: Sort) -> Term {
        match self.random.u8(..10) {
            0 if sort == Sort::Number => Term::Length(Box::new(self.array().0)),
            1 | 2 if sort == Sort::Number => {
                let (a, b) = (Box::new(self.term(sort)), Box::new(self.side(sort)));
                let is_zero = matches!(&*b, Term::Constant(value) if value.as_f64() == Some(0.0));
                let operator = self.pick(&["+", "-", "*", "/", "%"]);
                if is_zero {
                    Term::Arithmetic(b, operator, a)
                } else {
                    Term::Arithmetic(a, operator, b)
                }
            }
            _ => self.place(sort),
        }
    }

    fn side(&mut self, sort: Sort) -> Term {
        if self.random.u8(..4) == 0 { self.term(sort) } else { Term::Constant(self.value(sort)) }
    }

    fn claim(&mut self, depth: u8) -> Claim {
        let sort =
            self.pick(&[Sort::Number, Sort::Number, self.key, Sort::Text, Sort::Flag, Sort::Any]);
        let sign = self.pick(&["==", "==", "!=", "<", "<=", ">", ">="]);
        match self.random.u8(..if depth == 0 { 10 } else { 22 }) {
            0 | 1 => Claim::Compare(self.term(sort), sign, self.side(sort)),
            2 => Claim::Compare(self.side(sort), sign, self.term(sort)),
            3 => Claim::Between(self.side(sort), self.term(sort), self.side(sort)),
            4 | 5 => {
                let most = self.pick(&[3, 40]);
                Claim::In(self.term(sort), self.several(0, most, |it| it.value(sort)))
            }
            6 => {
                let pieces = ["a", "a", "b", "é", "%", "%", "_", r"\%", "\u{10FFFF}"];
                Claim::Like(
                    self.place(Sort::Text),
                    self.several(0, 4, |it| it.pick(&pieces)).concat(),
                )
            }
            7 => Claim::IsNull(self.term(sort)),
            8 => Claim::Exists(self.place(Sort::Any)),
            9 => {
                let (array, sort) = self.array();
                let wanted = self.several(0, 2, |it| it.value(sort));
                Claim::Contains { array, all: self.random.bool(), wanted }
            }
            10..14 => Claim::Not(Box::new(self.claim(depth - 1))),
            14..18 => Claim::And(self.several(2, 3, |it| it.claim(depth - 1))),
            _ => Claim::Or(self.several(2, 3, |it| it.claim(depth - 1))),
        }
    }
}

fn table(key: Sort, rows: &[Json]) -> Table {
    use DataType::{Bool, Double, Int8, Int16, Int64, VarChar};
    let fields = [
        ("id", if key == Sort::Text { VarChar } else { Int64 }),
        ("small", Int8),
        ("big", Int64),
        ("d", Double),
        ("flag", Bool),
        ("s", VarChar),
        ("nums", array_of(Int16)),
        ("tags", array_of(VarChar)),
        ("doc", DataType::Json),
        ("$meta", DataType::Json),
    ];
    Table::new(&fields, rows)
}

fn ends_before(high: &Bound<Value>, low: &Bound<Value>) -> bool {
    matches!((high, low), (Bound::Included(high) | Bound::Excluded(high), Bound::Included(low)) if high < low)
}

proptest! {
    #![proptest_config(ProptestConfig { max_shrink_iters: 0, ..ProptestConfig::default() })]

    #[test]
    fn filters_agree_with_the_model(seed in any::<u64>(), text_key in any::<bool>()) {
        let key = if text_key { Sort::Text } else { Sort::Number };
        let mut generator = Generator { random: Rng::with_seed(seed), key };
        // Few rows give narrow bounds; many fill whole words of a bitmap.
        let (skipped, count) = (generator.pick(&[0, 3]), generator.pick(&[0, 1, 1, 2, 3, 20, 131]));
        let rows = generator.several(skipped + count, skipped + count, Generator::row);
        let mut table = table(key, &rows);
        table.columns.iter_mut().for_each(|column| *column = column.slice(skipped, count));
        let rows = &rows[skipped..];

        for depth in [0, 1, 2, 3].repeat(6) {
            let claim = generator.claim(depth);
            let expected = Vec::from_iter((0..count).filter(|row| claim.truth(&rows[*row]) == Some(true)));
            let filter = parse(&claim.to_string());
            prop_assert_eq!(&table.matches(&filter), &expected, "{}", claim);

            let printed = parse(&filter.to_string());
            prop_assert_eq!(printed.to_string(), filter.to_string());
            prop_assert_eq!(&table.matches(&printed), &expected, "{}", printed);

            if let Some(all) = table.verdict(&filter) {
                prop_assert_eq!(expected.len(), if all { count } else { 0 }, "{}", claim);
            }
            if let Some(ranges) = table.bind(&filter).key_ranges() {
                prop_assert!(ranges.array_windows().all(|[a, b]| ends_before(&a.1, &b.0)), "{claim}");
                for id in expected.iter().map(|row| &rows[*row]["id"]) {
                    let key = id.as_str().map_or_else(|| id.as_i64().unwrap().into(), Value::from);
                    prop_assert!(ranges.iter().any(|range| range.contains(&key)), "{claim}: {key}");
                }
            }
        }
    }
}
