//! Filters judged a row at a time, sharing no code with the real thing.

use std::cmp::Ordering;
use std::fmt;

use serde_json::{Value as Json, json};

#[derive(Clone, Debug)]
pub enum Term {
    Constant(Json),
    /// Its text in a filter, and the JSON pointer to it in a row.
    Place(&'static str, &'static str),
    Length(Box<Term>),
    Arithmetic(Box<Term>, &'static str, Box<Term>),
}

#[derive(Clone, Debug)]
pub enum Claim {
    Compare(Term, &'static str, Term),
    Between(Term, Term, Term),
    In(Term, Vec<Json>),
    Like(Term, String),
    IsNull(Term),
    Exists(Term),
    Contains { array: Term, all: bool, wanted: Vec<Json> },
    Not(Box<Claim>),
    And(Vec<Claim>),
    Or(Vec<Claim>),
}

impl Term {
    fn value(&self, row: &Json) -> Json {
        match self {
            Self::Constant(value) => value.clone(),
            Self::Place(_, pointer) => row.pointer(pointer).cloned().unwrap_or_default(),
            Self::Length(array) => json!(array.value(row).as_array().map(Vec::len)),
            Self::Arithmetic(a, operator, b) => {
                calculate(&a.value(row), operator, &b.value(row)).unwrap_or_default()
            }
        }
    }
}

fn calculate(a: &Json, operator: &str, b: &Json) -> Option<Json> {
    macro_rules! apply {
        ($a:expr, $b:expr) => {
            match operator {
                "+" => $a + $b,
                "-" => $a - $b,
                "*" => $a * $b,
                "/" => $a / $b,
                _ => $a % $b,
            }
        };
    }
    if "/%".contains(operator) && b.as_f64()? == 0.0 {
        return None;
    }
    Some(match (a.as_i64(), b.as_i64()) {
        (Some(a), Some(b)) => json!(i64::try_from(apply!(i128::from(a), i128::from(b))).ok()?),
        _ => json!(apply!(a.as_f64()?, b.as_f64()?)),
    })
}

fn order(a: &Json, b: &Json) -> Option<Ordering> {
    // A number's whole part and its fraction are each exact.
    let split = |number: &Json| match number.as_i64() {
        Some(whole) => Some((i128::from(whole), 0.0)),
        None => number.as_f64().map(|float| (float.trunc() as i128, float.fract())),
    };
    match (a, b) {
        (Json::String(a), Json::String(b)) => Some(a.cmp(b)),
        (Json::Bool(a), Json::Bool(b)) => Some(a.cmp(b)),
        (Json::Number(_), Json::Number(_)) if a.is_f64() && b.is_f64() => {
            a.as_f64().partial_cmp(&b.as_f64())
        }
        _ => split(a)?.partial_cmp(&split(b)?),
    }
}

fn like(text: &[char], pattern: &[char]) -> bool {
    match (text, pattern) {
        (_, []) => text.is_empty(),
        (_, ['%', rest @ ..]) => (0..=text.len()).any(|skip| like(&text[skip..], rest)),
        ([], _) => false,
        ([_, text @ ..], ['_', rest @ ..]) => like(text, rest),
        ([first, text @ ..], ['\\', letter, rest @ ..] | [letter, rest @ ..]) => {
            first == letter && like(text, rest)
        }
    }
}

impl Claim {
    /// `None` is unknown.
    pub fn truth(&self, row: &Json) -> Option<bool> {
        let equal = |a: &Json, b: &Json| order(a, b) == Some(Ordering::Equal);
        // With false, unknown and true as 0, 1 and 2, `and` is the least and `or` the greatest.
        let rank = |claim: &Self| claim.truth(row).map_or(1, |truth| 2 * u8::from(truth));
        let unrank = |rank: u8| (rank != 1).then_some(rank == 2);
        match self {
            Self::Compare(a, sign, b) => Some(match order(&a.value(row), &b.value(row))? {
                Ordering::Less => ["<", "<=", "!="].contains(sign),
                Ordering::Equal => ["<=", "==", ">="].contains(sign),
                Ordering::Greater => [">", ">=", "!="].contains(sign),
            }),
            Self::Between(a, b, c) => Self::And(vec![
                Self::Compare(a.clone(), "<", b.clone()),
                Self::Compare(b.clone(), "<=", c.clone()),
            ])
            .truth(row),
            Self::In(term, list) => {
                let value = term.value(row);
                let known = !value.is_null() && !value.is_object() && list.is_empty()
                    || list.iter().any(|item| order(item, &value).is_some());
                known.then(|| list.iter().any(|item| equal(item, &value)))
            }
            Self::Like(term, pattern) => {
                let text = Vec::from_iter(term.value(row).as_str()?.chars());
                Some(like(&text, &Vec::from_iter(pattern.chars())))
            }
            Self::IsNull(term) => Some(term.value(row).is_null()),
            Self::Exists(term) => {
                Some(matches!(term, Term::Place(_, pointer) if row.pointer(pointer).is_some()))
            }
            Self::Contains { array, all, wanted } => {
                let items = array.value(row).as_array()?.clone();
                let has = |one| items.iter().any(|item| equal(item, one));
                Some(if *all { wanted.iter().all(has) } else { wanted.iter().any(has) })
            }
            Self::Not(claim) => claim.truth(row).map(|truth| !truth),
            Self::And(claims) => unrank(claims.iter().map(rank).min()?),
            Self::Or(claims) => unrank(claims.iter().map(rank).max()?),
        }
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Constant(value) => value.fmt(f),
            Self::Place(text, _) => text.fmt(f),
            Self::Length(array) => write!(f, "array_length({array})"),
            Self::Arithmetic(a, operator, b) => write!(f, "({a} {operator} {b})"),
        }
    }
}

impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let join =
            |claims: &[Self], word| Vec::from_iter(claims.iter().map(Self::to_string)).join(word);
        match self {
            Self::Compare(a, sign, b) => write!(f, "{a} {sign} {b}"),
            Self::Between(a, b, c) => write!(f, "{a} < {b} <= {c}"),
            Self::In(term, list) => write!(f, "{term} in {}", json!(list)),
            Self::Like(term, pattern) => write!(f, "{term} like {}", json!(pattern)),
            Self::IsNull(term) => write!(f, "{term} is null"),
            Self::Exists(term) => write!(f, "exists {term}"),
            Self::Contains { array, all, wanted } => {
                let which = if *all { "all" } else { "any" };
                write!(f, "array_contains_{which}({array}, {})", json!(wanted))
            }
            Self::Not(claim) => write!(f, "not ({claim})"),
            Self::And(claims) => join(claims, " and ").fmt(f),
            Self::Or(claims) => write!(f, "({})", join(claims, " or ")),
        }
    }
}
