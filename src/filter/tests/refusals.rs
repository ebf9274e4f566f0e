//! What bad filters are told.

use proptest::prelude::*;

use super::{parse, sample};
use crate::error::ErrorKind;
use crate::filter::syntax::MAX_DEPTH;
use crate::filter::{Filter, Predicate};

fn refusal(filter: crate::Result<Filter>) -> String {
    let error = filter.and_then(|filter| Predicate::bind(&filter, &sample().schema)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    error.to_string()
}

#[test]
fn a_typo_gets_a_caret_and_the_nearest_name() {
    let expected = "bad filter at line 2, column 7: there is no field \"lable\"; \
        did you mean \"label\"?\n    and lable == 'x'\n        ^";
    assert_eq!(refusal(Filter::parse("id > 0\n  and lable == 'x'")), expected);
    let joined = Filter::field("id").gt(0).and(parse("id > 1")).and(parse("smal > 0"));
    assert!(refusal(Ok(joined)).ends_with("\"small\"?\n  smal > 0\n  ^"));
    assert!(refusal(Ok(Filter::field("smal").gt(0))).ends_with("did you mean \"small\"?"));
}

#[test]
fn each_fault_is_named_at_its_column() {
    for (text, column, cause) in [
        ("id = 1", 4, "equality is `==`"),
        ("id <> 1", 4, "`!=`"),
        ("id >", 5, "the filter ends"),
        ("(id > 1", 8, "expected `)`"),
        ("id in (1, 2)", 9, "write a list as"),
        ("id in 1", 7, "expected a list"),
        ("id in [1 2]", 10, "`,` or `]`"),
        ("id in [1, 'a']", 11, "cannot compare an integer with a string"),
        ("id in [small]", 8, "expected a constant"),
        ("id > 1 And id < 3", 8, "all upper case"),
        ("not id > 1", 8, "write `not (a > 1)`"),
        ("id & 1 == 1", 4, "`(a & 1) == 1`"),
        ("1 < id > 2", 8, "the same way"),
        ("id == null", 7, "`is null`"),
        ("id == 09", 7, "octal"),
        ("id == 9223372036854775808", 7, "64 bits"),
        ("id == 9223372036854775807 + 1", 27, "out of range"),
        ("id / 0 == 1", 4, "division by zero"),
        ("f % (1.0 - 1) == 1", 3, "division by zero"),
        ("f >> 1 == 1", 3, "needs an integer"),
        ("id + 1", 4, "expected a condition"),
        ("label == 'a", 10, "closing '"),
        (r"label == '\d'", 10, r"bad escape \d"),
        (r"label like 'a\\'", 12, "ends with a backslash"),
        ("label not like 'a'", 7, "not (...)"),
        ("label + 'a' == 'b'", 7, "needs a number"),
        ("label == id", 7, "cannot compare a string with an integer"),
        ("id like 'a'", 1, "needs a string"),
        ("doc.k == 1", 4, "write a path as"),
        ("nums[-1] == 1", 6, "an index from 0"),
        ("nums['a'] == 1", 1, "one index"),
        ("nums < [1]", 6, "no order"),
        ("exists id", 8, "JSON path"),
        ("array_contains(id, 1)", 16, "expected an array"),
        ("array_contains(nums)", 1, "takes an array and a value"),
        ("vector == [1, 2]", 11, "FLOAT_VECTOR(2)"),
        ("t > 5", 5, "write ISO"),
        ("t > ISO '2025-02-30'", 5, "not a time"),
        ("t + INTERVAL '1 day' > t", 5, "not an interval"),
        ("id + INTERVAL 'P1D' > 0", 4, "moves a time"),
        ("id == {x}", 7, "{x} was given no value"),
        ("text_match(label, 'a')", 1, "text_match is not supported"),
        ("ST_WITHIN(label, 'a')", 1, "ST_WITHIN is not supported"),
        ("label =~ 'a'", 7, "regular expressions"),
    ] {
        let message = refusal(Filter::parse(text));
        assert!(message.contains(cause), "{message}");
        assert!(message.ends_with(&format!("\n {:column$}^", "")), "{message}");
    }
    assert!(refusal(Filter::parse(" ")).contains("empty"));
    assert!(refusal(Ok(Filter::field("d").eq(f64::NAN))).contains("NaN"));
    assert!(refusal(parse("id == {x}").with_value("y", 1)).contains("no placeholder {y}"));
}

#[test]
fn limits_are_refused_briefly() {
    let many = |piece: &str| piece.repeat(100_000);
    for (text, cause) in [
        (many("("), "64 levels"),
        (many("["), "64 levels"),
        (many("not "), "64 levels"),
        (many("+"), "64 levels"),
        (many("id + ") + "1 > 0", "64 levels"),
        (format!("doc{} > 0", many("[0]")), "64 levels"),
        (many("a") + " > 0", "at most 1024"),
        (" ".repeat((16 << 20) + 1), "longer than"),
        (format!("id in [{}]", "1,".repeat(1_000_000)), "2000000 tokens"),
    ] {
        let message = refusal(Filter::parse(&text));
        assert!(message.contains(cause) && message.len() < 400, "{message:.400}");
    }
    let nested = (0..100_000).fold(Filter::all(), |inner, _| (!inner).or(Filter::none()));
    assert!(refusal(Ok(nested)).contains("64 levels"));
}

#[test]
fn the_deepest_filters_print_parse_and_run() {
    let negated = (1..MAX_DEPTH).fold(Filter::field("id").eq(-1), |inner, _| !inner);
    let nested =
        |open: &str| format!("{}id{} >= 0", open.repeat(MAX_DEPTH - 1), ")".repeat(MAX_DEPTH - 1));
    for text in [negated.to_string(), nested("1 * ("), nested("-(").replace(">=", "<=")] {
        sample().check(&[(&text, &[0, 1, 2, 3])]);
    }
    assert!(refusal(Ok(!negated)).contains("64 levels"));
}

const WORDS: &str = "id small f label doc nums t flag vector doc['k'] nums[0] 0 1 -1 2.5 1e999 'a' \
    '%' [] [1] ( ) [ ] , + - * / % ** << ~ & < <= == != and or not in like is null exists true \
    array_length( array_contains( ISO'2025-01-01' INTERVAL'P1M' {x} ' \\ é `";

proptest! {
    #![proptest_config(ProptestConfig::with_cases(4000))]

    #[test]
    fn word_salad_runs_or_is_refused(
        words in prop::collection::vec(prop::sample::select(Vec::from_iter(WORDS.split(' '))), 1..6),
    ) {
        let Ok(filter) = Filter::parse(&words.join(" ")) else { return Ok(()) };
        let printed = parse(&filter.to_string());
        prop_assert_eq!(printed.to_string(), filter.to_string());
        let table = sample();
        if Predicate::bind(&filter, &table.schema).is_ok() {
            prop_assert_eq!(table.matches(&printed), table.matches(&filter));
        }
    }
}
