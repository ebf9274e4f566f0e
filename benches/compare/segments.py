"""Ingest 16 segments, compact them, and read what is left.

To compact is to merge the segments, drop the deleted and expired rows, and leave the result on
disk, synced. ebbstore, DuckDB and Polars sort their output; Lance and Delta Lake do not. Each
function imports its own system, so that a new process loads no other.
"""

import os
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import workload
from timing import Figures, Setup, Turn, command, expect, in_new_process, on_disk, repeated
from workload import DIMENSION, TODAY, Workload

ROWS = {"vectors": 1_000_000, "events": 10_000_000}
COMPACT, INGEST, SIZE = "Compact, s", "Ingest and flush, s", "On disk, MB"
COUNT, SEARCH, GET = "Filtered count, repeated, ms", "Exact top 10, repeated, ms", "Get by key, µs"


def turns(kind: str, setup: Setup) -> dict[str, Turn]:
    work = workload.load(kind, int(ROWS[kind] * setup.scale), setup.work)
    return {
        "ebbstore": partial(ebbstore_turn, setup, work),
        "Lance": partial(lance_turn, work),
        "Polars": partial(in_new_process, polars_compact, work),
        "DuckDB": partial(in_new_process, duckdb_compact, work),
        "Delta Lake": partial(delta_turn, work),
        "Floor": partial(floor, work),
    }


def key_turns(setup: Setup) -> dict[str, Turn]:
    """ebbstore alone, on `events` with keys of 32 hex digits.

    By default a large write is grouped by expiry, and makes ten segments in the place of one.
    """
    cases = (
        ("events", 10, False),
        ("hashes", 10, False),
        ("hashes", 2, False),
        ("hashes", 20, False),
        ("hashes", 20, True),
    )

    def turn(out: Path, check: bool) -> Figures:
        figures = {}
        for kind, millions, is_grouped in cases:
            work = workload.load(kind, int(millions * 1e6 * setup.scale), setup.work)
            segments = ebbstore_load(setup, work, out / "collection", is_grouped)
            keys = "Int64" if kind == "events" else "text"
            job = f"Compact {millions}M rows with {keys} keys, in {segments} segments, s"
            figures[job] = ebbstore_compact(setup, work, out / "collection", check)
            shutil.rmtree(out / "collection")
        return figures

    return {"ebbstore": turn}


def ebbstore_load(setup: Setup, work: Workload, folder: Path, is_grouped: bool) -> int:
    """Returns the number of segments with rows."""
    parts = sorted((work.folder / "input").iterdir())
    command(setup.ebbstore, "create", folder, "--like", parts[0], "--key=id", "--ttl-field=ttl")
    grouping = () if is_grouped else ("--no-grouping",)
    for part in parts:
        command(setup.ebbstore, "insert", folder, part, *grouping)
        command(setup.ebbstore, "flush", folder, *grouping)
    command(setup.ebbstore, "delete", folder, "--keys", work.folder / "deletes.parquet")
    command(setup.ebbstore, "flush", folder)
    return len(list(folder.glob("insert_log/*/*/*")))


def floor(work: Workload, out: Path, check: bool) -> Figures:
    """Write the surviving bytes once. Its size is that of Parquet with zstd."""
    block, size = memoryview(os.urandom(8 << 20)), work.live().nbytes

    def write() -> None:
        with open(out / "bytes", "wb", buffering=0) as file:
            file.writelines(block[: size - at] for at in range(0, size, len(block)))

    return {COMPACT: on_disk(write), SIZE: (work.folder / "live.parquet").stat().st_size}


def ebbstore_turn(setup: Setup, work: Workload, out: Path, check: bool) -> Figures:
    folder = out / "collection"
    figures = in_new_process(ebbstore_ingest, work, folder)
    figures[COMPACT] = ebbstore_compact(setup, work, folder, check)
    figures[SIZE] = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    return figures | in_new_process(ebbstore_reads, work, folder, check)


def ebbstore_ingest(work: Workload, folder: Path) -> Figures:
    import ebbstore

    parts = work.parts()
    with ebbstore.create(folder, like=parts[0][:1000], key="id", ttl_field="ttl") as collection:

        def ingest() -> None:
            for part in parts:
                collection.insert(part)
            collection.flush()

        seconds = on_disk(ingest)
        collection.delete(keys=work.deletes()["id"])
        collection.flush()
    return {INGEST: seconds}


def ebbstore_compact(setup: Setup, work: Workload, folder: Path, check: bool) -> float:
    import ebbstore

    seconds = on_disk(lambda: command(setup.ebbstore, "compact", "--force", folder))
    if check:
        with ebbstore.open(folder, read_only=True) as collection:
            status = collection.status()
            expect("ebbstore", "the dead rows left", status.expired_rows + status.deleted_rows, 0)
            work.check("ebbstore", collection.query().to_arrow())
    return seconds


def ebbstore_reads(work: Workload, folder: Path, check: bool) -> Figures:
    import ebbstore

    keys = work.sample_keys()
    with ebbstore.open(folder) as table:
        figures = {COUNT: repeated(lambda: table.count("tenant < 100"))}
        figures[GET] = repeated(lambda: [table.get(key) for key in keys]) / len(keys)
        if any(field.name == "vec" for field in table.schema.fields):
            search = partial(table.search, np.ones(DIMENSION, np.float32), fields="id")
            figures[SEARCH] = repeated(lambda: search().to_arrow())
            if check:
                expect("ebbstore", "the nearest", [hit["id"] for hit in search()], work.nearest())
        expect("ebbstore", "the count", table.count("tenant < 100"), work.filtered_count())
    return figures


def duckdb_compact(work: Workload, out: Path, check: bool) -> Figures:
    import duckdb

    unexpired = "(ttl is null or ttl > now())"
    compact = f"""
        copy (select * from '{work.folder}/input/*.parquet'
              anti join '{work.folder}/deletes.parquet' using (id) where {unexpired} order by id)
        to '{out}/out.parquet' (compression zstd, compression_level 1)"""
    count = f"select count(*) from '{out}/out.parquet' where tenant < 100 and {unexpired}"
    duckdb.execute("set enable_progress_bar = false")
    figures = {COMPACT: on_disk(lambda: duckdb.execute(compact))}
    figures[COUNT] = repeated(lambda: duckdb.execute(count).fetchall())
    if check:
        work.check("DuckDB", pq.read_table(out / "out.parquet"))
        expect("DuckDB", "the count", duckdb.execute(count).fetchall()[0][0], work.filtered_count())
    return figures


def polars_compact(work: Workload, out: Path, check: bool) -> Figures:
    import polars as pl

    plan = (
        pl.scan_parquet(work.folder / "input/*.parquet")
        .filter(pl.col("ttl").is_null() | (pl.col("ttl") > TODAY))
        .join(pl.scan_parquet(work.folder / "deletes.parquet"), on="id", how="anti")
        .sort("id")
    )
    target = out / "out.parquet"
    seconds = on_disk(lambda: plan.sink_parquet(target, compression="zstd", compression_level=1))
    if check:
        work.check("Polars", pq.read_table(target))
    return {COMPACT: seconds}


def lance_turn(work: Workload, out: Path, check: bool) -> Figures:
    return in_new_process(lance_ingest, work, out) | in_new_process(lance_rest, work, out, check)


def lance_ingest(work: Workload, out: Path) -> Figures:
    import lance

    parts = work.parts()
    lance.write_dataset(parts[0][:0], out)
    seconds = on_disk(lambda: [lance.write_dataset(part, out, mode="append") for part in parts])
    lance.dataset(out).merge_insert("id").when_matched_delete().execute(work.deletes())
    return {INGEST: seconds}


def lance_rest(work: Workload, out: Path, check: bool) -> Figures:
    import lance

    def compact() -> None:
        table = lance.dataset(out)
        table.delete(f"ttl <= timestamp '{TODAY:%Y-%m-%d %H:%M:%S}'")
        table.optimize.compact_files(target_rows_per_fragment=10**8)

    figures = {COMPACT: on_disk(compact)}
    table, keys = lance.dataset(out), work.sample_keys()
    figures[COUNT] = repeated(lambda: table.count_rows("tenant < 100"))
    table.create_scalar_index("id", "BTREE")
    figures[GET] = repeated(lambda: [table.to_table(filter=f"id = {k}") for k in keys]) / len(keys)
    if "vec" in table.schema.names:
        near = {"column": "vec", "q": np.ones(DIMENSION, np.float32), "k": 10}
        search = partial(table.to_table, columns=["id", "_distance"], nearest=near)
        figures[SEARCH] = repeated(search)
    if check:
        work.check("Lance", table.to_table())
        expect("Lance", "the count", table.count_rows("tenant < 100"), work.filtered_count())
    return figures


def delta_turn(work: Workload, out: Path, check: bool) -> Figures:
    return in_new_process(delta_ingest, work, out) | in_new_process(delta_compact, work, out, check)


def delta_ingest(work: Workload, out: Path) -> Figures:
    from deltalake import write_deltalake

    def ingest() -> None:
        for part in parts:
            write_deltalake(out, part, mode="append")

    parts = work.parts()
    return {INGEST: on_disk(ingest)}


def delta_compact(work: Workload, out: Path, check: bool) -> Figures:
    from deltalake import DeltaTable

    def compact() -> None:
        merge = table.merge(deletes, "t.id = s.id", source_alias="s", target_alias="t")
        expired = f"t.ttl <= '{TODAY.isoformat()}'"
        merge.when_matched_delete().when_not_matched_by_source_delete(expired).execute()

    table, deletes = DeltaTable(out), work.deletes()
    seconds = on_disk(compact)
    if check:
        work.check("Delta Lake", pq.read_table(table.file_uris(), schema=work.live().schema))
    return {COMPACT: seconds}
