"""What DuckDB writes."""

from pathlib import Path

import duckdb
import pytest

from store import columns, load, run

UUID = "f81d4fae-7dec-11d0-a765-00a0c91e6bf6"


def copy(query: str, file: str, options: str = "") -> None:
    offline = {"autoinstall_known_extensions": False}
    with duckdb.connect(config=offline) as connection:
        connection.execute(f"copy ({query}) to '{file}' {options}")


@pytest.mark.parametrize(
    "file", ["f.parquet", "f.csv", "f.csv.gz", "f.csv.zst", "f.json", "f.json.gz", "f.jsonl.zst"]
)
def test_a_row_in_every_format(file: str) -> None:
    copy(
        f"""select '{UUID}'::uuid id, 1234567890123456789::decimal(20, 0) wide, 1.25 price,
            [0.5, 1]::float[2] vector, [1, null] holes, ['a', 'b, c', 'it''s'] tags,
            '{{"a": [1]}}'::json doc, timestamptz '2025-01-01 10:00:00+08' seen,
            18446744073709551615::ubigint hash, null::int "nothing" """,
        file,
    )
    # Its CSV leaves the strings of a list without quotes, so only a hint tells them from prose.
    load(file, "--key id --column-type 'tags=ARRAY<VARCHAR>'" if "csv" in file else "--key id")
    assert columns() == {
        "id": [UUID],
        "wide": [1234567890123456789],
        "price": [1.25],
        "vector": [[0.5, 1]],
        "holes": [[1, None]],
        "tags": [["a", "b, c", "it's"]],
        "doc": [{"a": [1]}],
        "seen": ["2025-01-01T02:00:00Z"],
        "hash": ["18446744073709551615"],
        "nothing": [None],
    }


def test_its_own_types() -> None:
    copy(
        f"""select 1 id, interval '14 months 3 days 4.5 seconds' span, '\\xAA\\x00'::blob blob,
            time '10:00:01.5' clock, ['{UUID}'::uuid] friends, map {{7: 0.5::float}} sparse,
            {{'who': '{UUID}'::uuid, 'spans': [interval 1 month], 'doc': '[1]'::json}} nested,
            timestamp_ns '2025-01-01 00:00:00.123456789' nanos, 'b'::enum('a', 'b') kind""",
        "f.parquet",
    )
    load("f.parquet")
    assert columns() == {
        "id": [1],
        "span": ["14 mons 3 days 4.500000000 secs"],
        "blob": [[0xAA, 0]],
        "clock": ["10:00:01.500"],
        "friends": [[UUID]],
        "sparse": [{"7": 0.5}],
        "nested": [{"who": UUID, "spans": ["1 mons"], "doc": [1]}],
        "nanos": ["2025-01-01T00:00:00.123456Z"],
        "kind": ["b"],
    }


def test_uuids_as_keys_to_delete() -> None:
    copy(f"select unnest(['{UUID}'::uuid, uuid()]) id", "all.parquet")
    copy(f"from 'all.parquet' where id != '{UUID}'", "others.parquet")
    load("all.parquet")
    run("delete c --keys others.parquet")
    assert columns() == {"id": [UUID]}


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_partitions(kind: str) -> None:
    copy(
        """from (values (1, 'de', date '2025-01-02', 5), (2, 'a/b c', date '2025-01-03', null),
            (3, null, date '2025-01-03', 7)) t(id, country, day, tenant)""",
        "hive",
        f"(format {kind}, partition_by (country, day, tenant))",
    )
    load("hive")
    expected = {
        "id": [1, 2, 3],
        "country": ["de", "a/b c", None],
        "day": ["2025-01-02T00:00:00Z", "2025-01-03T00:00:00Z", "2025-01-03T00:00:00Z"],
        "tenant": [5, None, 7],
    }
    assert columns() == expected

    run("delete c --filter true")
    run("insert c " + " ".join(f"'{part}'" for part in Path("hive").rglob(f"*.{kind}")))
    assert columns() == expected


def test_json_that_is_not_valid_is_kept_as_text() -> None:
    copy("select 1 id, '[NaN]'::json doc, {'doc': '[NaN]'::json} nested", "f.parquet")
    load("f.parquet")
    assert columns() == {"id": [1], "doc": ["[NaN]"], "nested": [{"doc": "[NaN]"}]}


def test_a_variant_is_not_decoded_and_a_note_says_so() -> None:
    copy("select 1 id, 5::variant anything", "f.parquet")
    assert "how the file stores its type VARIANT" in load("f.parquet")
