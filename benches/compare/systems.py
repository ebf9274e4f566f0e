"""Each system's run of the jobs. A run returns seconds by job, and bytes under "bytes".

The compaction job: merge the 16 segments, drop the deleted and expired rows, and leave the
result on disk, synced. ebbstore, DuckDB and Polars sort their output; Lance and Delta Lake do not.
Reads are warm: the median of five after one that is not timed.
"""

import fcntl
import json
import os
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import duckdb
import lance
import numpy as np
import polars as pl
import pyarrow.parquet as pq
from deltalake import DeltaTable, write_deltalake
from workload import DIMENSION, NOW, Workload

Figures = dict[str, float]

WARM_BYTES = 3 << 29


def elapsed(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def on_disk(job: Callable[[], object]) -> float:
    os.sync()
    # A virtual machine gives idle memory back to its host, and then pays to touch it again. Each
    # job gets the same stock of pages that were in use a moment ago.
    np.ones(WARM_BYTES, np.uint8)
    return elapsed(job) + elapsed(os.sync)


def warm(job: Callable[[], object]) -> float:
    job()
    return statistics.median(elapsed(job) for _ in range(5))


def expect(system: str, what: str, found: object, expected: object) -> None:
    if found != expected:
        raise SystemExit(f"{system} gives {found} as {what}, not {expected}")


def floor(work: Workload, out: Path, check: bool) -> Figures:
    """Write the surviving bytes once. Also the size of Parquet with zstd of the same rows."""
    block = memoryview(os.urandom(8 << 20))

    def write() -> None:
        with open(out / "bytes", "wb", buffering=0) as file:
            file.writelines(
                block[: work.live.nbytes - at] for at in range(0, work.live.nbytes, len(block))
            )

    figures = {"compact": on_disk(write)}
    if check:
        pq.write_table(work.live, out / "live.parquet", compression="zstd")
        figures["bytes"] = (out / "live.parquet").stat().st_size
    return figures


@dataclass
class Ebbstore:
    command: str
    measure: str

    def __call__(self, work: Workload, out: Path, check: bool) -> Figures:
        folder = out / "collection"

        def run(*arguments: str | Path) -> bytes:
            return subprocess.run(arguments, check=True, capture_output=True).stdout

        figures: Figures = json.loads(run(self.measure, "ingest", work.folder, folder))
        at_now = (self.command, "--now", NOW.isoformat())
        compact = (*at_now, "compact", "--force")
        spare = shutil.copytree(folder, out / "spare")
        # No peer removes its inputs. A reader's lock on the manifest makes ebbstore keep them too.
        with max((spare / "manifest").iterdir()).open() as manifest:
            fcntl.flock(manifest, fcntl.LOCK_SH)
            figures["compact"] = on_disk(lambda: run(*compact, spare))
        shutil.rmtree(spare)
        figures["compact and free"] = on_disk(lambda: run(*compact, folder))
        figures["bytes"] = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
        reads = json.loads(run(self.measure, "reads", folder))
        counted, nearest = reads.pop("counted"), reads.pop("nearest", None)
        if check:
            run(*at_now, "query", folder, "-o", out / "live.parquet")
            work.check("ebbstore", pq.read_table(out / "live.parquet"))
            expect("ebbstore", "the count", counted, work.filtered_count())
            if nearest:
                expect("ebbstore", "the nearest", nearest, work.nearest())
        figures.update(reads)
        return figures


def duckdb_peer(work: Workload, out: Path, check: bool) -> Figures:
    unexpired = f"(ttl is null or ttl > '{NOW.isoformat()}'::timestamptz)"
    compact = f"""
        copy (select * from '{work.folder}/input/*.parquet'
              anti join '{work.folder}/deletes.parquet' using (id) where {unexpired} order by id)
        to '{out}/out.parquet' (compression zstd, compression_level 1)"""
    count = f"select count(*) from '{out}/out.parquet' where tenant < 100 and {unexpired}"
    figures = {"compact": on_disk(lambda: duckdb.sql(compact))}
    figures["count"] = warm(lambda: duckdb.sql(count).fetchall())
    if check:
        work.check("DuckDB", pq.read_table(out / "out.parquet"))
        expect("DuckDB", "the count", duckdb.sql(count).fetchall()[0][0], work.filtered_count())
    return figures


def polars_peer(work: Workload, out: Path, check: bool) -> Figures:
    plan = (
        pl.scan_parquet(work.folder / "input/*.parquet")
        .filter(pl.col("ttl").is_null() | (pl.col("ttl") > NOW))
        .join(pl.scan_parquet(work.folder / "deletes.parquet"), on="id", how="anti")
        .sort("id")
    )
    target = out / "out.parquet"
    seconds = on_disk(lambda: plan.sink_parquet(target, compression="zstd", compression_level=1))
    if check:
        work.check("Polars", pq.read_table(target))
    return {"compact": seconds}


def lance_peer(work: Workload, out: Path, check: bool) -> Figures:
    folder = out / "table"
    ingest = on_disk(lambda: [lance.write_dataset(p, folder, mode="append") for p in work.parts])
    table = lance.dataset(folder)
    table.merge_insert("id").when_matched_delete().execute(work.deletes)

    def compact() -> None:
        table.delete(f"ttl <= timestamp '{NOW:%Y-%m-%d %H:%M:%S}'")
        table.optimize.compact_files(target_rows_per_fragment=10**8)

    figures = {"ingest": ingest, "compact": on_disk(compact)}
    table = lance.dataset(folder)
    figures["count"] = warm(lambda: table.count_rows("tenant < 100"))
    table.create_scalar_index("id", "BTREE")
    keys = work.sample_keys()
    figures["get"] = warm(lambda: [table.to_table(filter=f"id = {k}") for k in keys]) / len(keys)
    if "vec" in work.live.column_names:
        near = {"column": "vec", "q": np.ones(DIMENSION, np.float32), "k": 10}
        figures["search"] = warm(lambda: table.to_table(columns=["id", "_distance"], nearest=near))
    if check:
        work.check("Lance", table.to_table())
        expect("Lance", "the count", table.count_rows("tenant < 100"), work.filtered_count())
    return figures


def delta_peer(work: Workload, out: Path, check: bool) -> Figures:
    folder = out / "table"

    def ingest() -> None:
        for part in work.parts:
            write_deltalake(folder, part, mode="append")

    def compact() -> None:
        merge = table.merge(work.deletes, "t.id = s.id", source_alias="s", target_alias="t")
        expired = f"t.ttl <= '{NOW.isoformat()}'"
        merge.when_matched_delete().when_not_matched_by_source_delete(expired).execute()

    figures = {"ingest": on_disk(ingest)}
    table = DeltaTable(folder)
    figures["compact"] = on_disk(compact)
    if check:
        work.check("Delta Lake", pq.read_table(table.file_uris(), schema=work.live.schema))
    return figures
