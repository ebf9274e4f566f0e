"""Whole commands beside DuckDB's: counts in a new process, and loading text files."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import workload
from timing import Figures, Setup, Turn, command, elapsed, expect, on_disk

# Ours, and DuckDB's.
FILTERS = {
    "Count, `tenant < 100`, ms": ("tenant < 100", "tenant < 100"),
    'Count, `like "%abc%"`, ms': ('text like "%abc%"', "text like '%abc%'"),
    "Count, two conditions on JSON, ms": (
        'meta["kind"] == "click" and meta["rank"] < 50',
        "(meta->>'kind') = 'click' and (meta->>'rank')::int < 50",
    ),
}
TEXT_FILES = {"CSV": "rows.csv", "JSON Lines": "rows.jsonl"}


def prepare(setup: Setup, rows: int, folder: Path) -> None:
    """A quarter of the rows have expired. The text files have the first third."""
    rng = np.random.default_rng(7)
    kinds = pa.array(["click", "view", "purchase", "share"]).take(rng.integers(0, 4, rows))
    ranks = pa.array(rng.integers(0, 100, rows)).cast(pa.string())
    session = workload.hex_digits(rng, rows, 12)
    pieces = '{"session":"', session, '","kind":"', kinds, '","rank":', ranks, "}"
    table = pa.table(
        {
            "id": rng.permutation(rows),
            "ttl": workload.expiries(rng, rows, 0.25),
            "tenant": rng.integers(0, 1000, rows, dtype=np.int32),
            "value": rng.standard_normal(rows),
            "text": pc.binary_join_element_wise("note ", workload.hex_digits(rng, rows, 32), ""),
            "meta": pc.binary_join_element_wise(*pieces, "").cast(pa.json_()),
        }
    )
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    source = folder / "source.parquet"
    pq.write_table(table, source)
    third = f"(from '{source}' limit {rows // 3})"
    copies = [f"copy {third} to '{folder / name}'" for name in TEXT_FILES.values()]
    copies.append(f"copy (from '{source}') to '{folder}/rows.parquet' (compression zstd)")
    command(setup.duckdb, "-c", ";".join(copies))
    create(setup, source, folder / "collection")
    command(setup.ebbstore, "insert", folder / "collection", source)
    (folder / "ready").touch()


def create(setup: Setup, source: Path, collection: Path) -> None:
    like = ("--like", source, "--key", "id", "--ttl-field", "ttl")
    command(setup.ebbstore, "create", collection, *like)


def turns(setup: Setup) -> dict[str, Turn]:
    rows = int(3_000_000 * setup.scale)
    folder = workload.folder_for("commands", rows, setup.work)
    if not (folder / "ready").exists():
        prepare(setup, rows, folder)
    unexpired = "(ttl is null or ttl > now())"

    def our_count(filter: str) -> str:
        query = "query", folder / "collection", "--count", "--filter", filter
        return command(setup.ebbstore, *query).strip()

    def their_count(filter: str) -> str:
        query = f"select count(*) from '{folder}/rows.parquet' where {unexpired} and {filter}"
        return command(setup.duckdb, "-csv", "-noheader", "-c", query).strip()

    def ours(out: Path, check: bool) -> Figures:
        figures = {job: elapsed(partial(our_count, both[0])) for job, both in FILTERS.items()}
        for kind, name in TEXT_FILES.items():
            created = on_disk(partial(create, setup, folder / name, out / name))
            inserted = on_disk(
                partial(command, setup.ebbstore, "insert", out / name, folder / name)
            )
            figures[f"Create and insert {kind}, s"] = created + inserted
            figures[f"The insert of {kind} alone, s"] = inserted
        if check:
            for job, (our_filter, their_filter) in FILTERS.items():
                expect("ebbstore", job, our_count(our_filter), their_count(their_filter))
            given = pq.read_table(folder / "source.parquet")[: rows // 3].sort_by("id")
            given = given.filter(pc.field("ttl").is_null() | (pc.field("ttl") > workload.TODAY))
            for name in TEXT_FILES.values():
                command(setup.ebbstore, "query", out / name, "-o", out / f"{name}.parquet")
                found = pq.read_table(out / f"{name}.parquet").sort_by("id").cast(given.schema)
                expect("ebbstore", f"the rows of {name} being equal", found.equals(given), True)
        return figures

    def theirs(out: Path, check: bool) -> Figures:
        figures = {job: elapsed(partial(their_count, both[1])) for job, both in FILTERS.items()}
        for kind, name in TEXT_FILES.items():
            copy = f"copy (from '{folder / name}') to '{out / name}.parquet'"
            copied = on_disk(partial(command, setup.duckdb, "-c", copy))
            figures[f"Create and insert {kind}, s"] = copied
            figures[f"The insert of {kind} alone, s"] = copied
        return figures

    return {"ebbstore": ours, "DuckDB": theirs}
